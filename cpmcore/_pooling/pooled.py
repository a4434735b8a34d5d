"""`pool`: one set of answers from fits to several imputed copies of the data."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from cpmcore import _tidy as tidy
from cpmcore._columns import frozen
from cpmcore._docstrings import explained
from cpmcore._errors import InputError
from cpmcore._hypotheses import anova_table, slope_tests
from cpmcore._model import Model
from cpmcore._model.at_risk import MIRRORED
from cpmcore._pooling import copies, predictions, rubin
from cpmcore._pooling.comparability import require_alike
from cpmcore._predictions import means, quantiles
from cpmcore._predictions.newrows import About, NewRows
from cpmcore._reports import summary
from cpmcore._result import CPMResult
from cpmcore._result.maketables import InMakeTables
from cpmcore._typing import By, Floats, QuantileMethod

if TYPE_CHECKING:
    import pandas as pd


def pool(results: Iterable[CPMResult]) -> Pooled:
    """Combine fits of one model to imputed copies of the same rows, by Rubin's rules.

    Parameters
    ----------
    results
        Two or more fits, or saved models. They may differ only in the values of their covariates,
        and in weights that were estimated in each copy.

    Examples
    --------
    >>> y = ["<1", "2", "5", "3", "8", "4", "9"]
    >>> fits = [cpmcore.fit([0, 2, 1, guess, 5, 4, 3], y) for guess in (1, 2, 4)]
    >>> list(cpmcore.pool(fits).tidy().columns)
    ['estimate', 'std_error', 'statistic', 'p_value', 'conf_low', 'conf_high', 'df', 'fmi']
    """
    return Pooled(results)


@explained(like=CPMResult)
class Pooled(InMakeTables):
    """What `pool` returns: the answers of `CPMResult`, combined over the fits.

    Tables add `df`, Barnard and Rubin's degrees of freedom, and `fmi`, the fraction of missing
    information.

    New rows are the same for every fit, or a list with each fit's own copy, which an average over
    the imputed rows needs. An option that goes row by row, such as `weights`, may be such a list.

    Attributes
    ----------
    beta, beta_se, beta_cov
        The pooled slopes, their standard errors and their total covariance.
    gamma, gamma_se
        The pooled scale effects and their standard errors, or None.
    names, scale_names, link, n_obs
        Those of each fit.

    Examples
    --------
    The examples pool these fits, to three copies in which some ages differ.

    >>> copies = [cohort.assign(age=cohort.age + cohort.index % k) for k in (2, 3, 4)]
    >>> formula = "viral_load ~ age + prior_aids"
    >>> pooled = cpmcore.pool(cpmcore.cpm(formula, c, below="undetectable") for c in copies)
    >>> pooled.exceedance(copies, 1000, average=True)["estimate"].round(2).tolist()
    [0.15]
    """

    __module__ = "cpmcore"

    def __init__(self, results: Iterable[CPMResult]) -> None:
        results = list(results) if isinstance(results, Iterable) else [results]
        if strange := [fit for fit in results if not isinstance(fit, CPMResult)]:
            raise InputError(f"results must hold CPMResults, not {type(strange[0]).__name__}.")
        if len(results) < 2:
            raise InputError(
                f"pool needs fits to two or more imputed data sets, and has {len(results)}."
            )
        require_alike([fit._model for fit in results])
        self._results, self._models = tuple(results), tuple(fit._model for fit in results)
        self._model = self._models[0]  # for what all the fits share
        first, self._names = results[0], self._model.design.effect_names
        self._effects = np.array([model.effects / model.effect_scale for model in self._models])
        self._covs = [m.effect_cov / m.effect_scale / m.effect_scale[:, None] for m in self._models]
        self._within, mean = np.mean(self._covs, axis=0), self._effects.mean(axis=0)
        m, p, apart = len(results), len(first.names), self._effects - mean
        total = frozen(self._within + (1 + 1 / m) * apart.T @ apart / (m - 1))
        mean, errors = frozen(mean), frozen(np.sqrt(total.diagonal()))
        self.names, self.link, self.n_obs = first.names, first.link, first.n_obs
        self.beta, self.beta_se, self.beta_cov = mean[:p], errors[:p], total[:p, :p]
        self.scale_names = first.scale_names
        self.gamma: Floats | None = mean[p:] if self.scale_names else None
        self.gamma_se: Floats | None = errors[p:] if self.scale_names else None

    def __repr__(self) -> str:
        return (
            f"<Pooled: {len(self._results)} fits, {self.link}, {self.n_obs:,} rows, "
            f"{len(self.names)} slopes>"
        )

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(CPMResult, name):
            return object.__getattribute__(self, name)
        raise AttributeError(
            f"Pooled fits do not offer {name}. Ask each fit, or use summary, tidy, anova, "
            "contrast, cdf, exceedance, quantile, mean, difference or prob_index."
        )

    def summary(self, level: float = 0.95) -> summary.Summary:
        """The main facts and the pooled slopes.

        >>> print(pooled.summary())
        Cumulative probability model, logit link, pooled by Rubin's rules
        ...
        """
        everything = [range(len(self._names))]
        return summary.of_pool(
            self._models, self._columns(level), lambda: ("Wald", self._tests(everything)), level
        )

    def tidy(self, level: float = 0.95, exponentiate: bool = False) -> pd.DataFrame:
        """The slopes with t tests and intervals, `df` and `fmi`.

        >>> list(pooled.tidy().columns[-2:])
        ['df', 'fmi']
        """
        columns = self._columns(level)
        return tidy.frame(tidy.exponentiated(columns) if exponentiate else columns, self._names)

    def _columns(self, level: float) -> dict[str, Floats]:
        errors = np.sqrt([cov.diagonal() for cov in self._covs])
        found = rubin.combine(self._effects, errors, self._complete_df(np.eye(len(self._names))))
        return tidy.t_columns(found.estimate, found.error, found.df, level) | {"fmi": found.fmi}

    def anova(
        self,
        test: Literal["wald"] = "wald",
        *,
        nonlinear: bool = False,
        by: By = "term",
    ) -> pd.DataFrame:
        """Wald F tests of each term, or of each variable.

        Parameters
        ----------
        test
            Only ``"wald"``: likelihoods of different copies cannot be compared.

        Examples
        --------
        >>> pooled.anova()["df"].tolist()
        [1, 1]
        """
        if test != "wald":
            raise InputError(f"Pooled fits offer test='wald' only, not {test!r}.")
        return anova_table.table(self._model.design, nonlinear, by, self._tests)

    def _tests(self, tested: Iterable[Sequence[int]]) -> dict[str, Any]:
        found = np.array([self._test(list(columns)) for columns in tested]).reshape(-1, 3)
        return tidy.f_columns(found[:, 0].astype(np.int64), found[:, 1], found[:, 2])

    def _test(self, columns: list[int]) -> tuple[int, float, float]:
        k, first = len(columns), self._model
        if not k:
            return 0, np.nan, np.nan
        slope_tests.wald(first, columns)  # refuses a test that the clusters cannot bear
        df, shrink = _units_less_parameters(first), 1.0
        if first.covariance.student:  # as in tidy.wald_test_columns
            whole = float(np.mean([model.covariance.joint_df(columns) for model in self._models]))
            df = max(whole - k + 1, 0.0)
            shrink = df / whole if df else np.nan
        size = np.sqrt(self._within.diagonal()[columns])
        within = self._within[np.ix_(columns, columns)] / size / size[:, None]
        statistic, denominator = rubin.joint_test(self._effects[:, columns] / size, within, df)
        return k, denominator, shrink * statistic

    def contrast(
        self,
        a: Any,
        b: Any,
        level: float | None = 0.95,
        exponentiate: bool = False,
        *,
        scale: Any = None,
    ) -> pd.DataFrame:
        """(x_b - x_a) beta, row by row.

        >>> pooled.contrast(result.grid(age=30), result.grid(age=40))["estimate"].round(2).tolist()
        [-0.08]
        """
        calls = copies.calls(self._models, {"a": a, "b": b}, {"scale": scale})
        fits = self._asked(CPMResult.contrast, calls)
        (a, b), design = calls[0][0], self._model.design
        df = self._complete_df(design.matrix(b, "b") - design.matrix(a, "a"))
        found = rubin.combine(fits["estimate"], fits["std_error"], df)
        error = found.error if level is not None else np.full_like(found.error, np.nan)
        columns = tidy.with_interval(found.estimate, error, tidy.critical_values(level, found.df))
        columns = tidy.exponentiated(columns) if exponentiate else columns
        return tidy.frame({"row": fits["row"][0]} | columns | {"df": found.df, "fmi": found.fmi})

    def cdf(self, new: Any, y: Any, level: float | None = 0.95, **options: Any) -> pd.DataFrame:
        """P(Y <= y), pooled on the scale of the link.

        Parameters
        ----------
        **options
            Those of `CPMResult.cdf`, such as `average` and `given`.

        Examples
        --------
        >>> pooled.cdf(result.grid(), 1000)["estimate"].round(2).tolist()
        [0.87]
        """
        calls = copies.calls(self._models, {"new": new}, options)
        fits = self._asked(CPMResult.cdf, calls, y=y, level=level)
        return _table(predictions.probabilities(fits, self.link, self._rules(level)))

    def exceedance(
        self, new: Any, y: Any, level: float | None = 0.95, **options: Any
    ) -> pd.DataFrame:
        """P(Y > y), in the form of `cdf`.

        Parameters
        ----------
        **options
            Those of `CPMResult.exceedance`, such as `average` and `given`.

        Examples
        --------
        >>> pooled.exceedance(result.grid(), 1000)["estimate"].round(2).tolist()
        [0.13]
        """
        calls = copies.calls(self._models, {"new": new}, options)
        fits = self._asked(CPMResult.exceedance, calls, y=y, level=level)
        link = MIRRORED.get(self.link, self.link)
        return _table(predictions.probabilities(fits, link, self._rules(level)))

    def quantile(
        self,
        new: Any,
        p: ArrayLike,
        method: QuantileMethod = "auto",
        level: float | None = 0.95,
        **options: Any,
    ) -> pd.DataFrame:
        """Quantiles, pooled by their places among the anchors. Where some fit's lies past a limit,
        the estimate is the median of the fits', and the interval holds those of all.

        Parameters
        ----------
        **options
            Those of `CPMResult.quantile`, such as `average` and `given`.

        Examples
        --------
        >>> pooled.quantile(result.grid(), 0.25)["label"].tolist()
        ['<20']
        """
        calls = copies.calls(self._models, {"new": new}, options)
        sets = [
            NewRows.of(model, rows, About(**own))
            for model, ([rows], own) in zip(self._models, calls, strict=True)
        ]
        asked = quantiles.probabilities_asked(p, "p")
        return _table(predictions.of_quantiles(sets, asked, method, self._rules(level)))

    def mean(self, new: Any, level: float | None = 0.95, **options: Any) -> pd.DataFrame:
        """The mean, if no category lies past a limit, or with `clip`.

        Parameters
        ----------
        **options
            Those of `CPMResult.mean`, such as `clip` and `average`.

        Examples
        --------
        >>> pooled.mean(result.grid(), clip=(20, 1000))["estimate"].round().tolist()
        [212.0]
        """
        fits = self._asked(
            CPMResult.mean, copies.calls(self._models, {"new": new}, options), level=level
        )
        ends = np.clip(
            [chain.values[[0, -1]] for chain in self._model.chains],
            *means.Clip.of([], options.get("clip"))[:2],
        )
        bounds = ends.min(), ends.max()
        return _table(predictions.numbers(fits, predictions.AS_IT_IS, self._rules(level), bounds))

    def difference(
        self, a: Any, b: Any, *, ratio: bool = False, level: float | None = 0.95, **options: Any
    ) -> pd.DataFrame:
        """One prediction at b less the same at a, row by row or between their averages.

        Parameters
        ----------
        **options
            Those of `CPMResult.difference`: one of `exceedance`, `cdf`, `quantile` and `mean`, and
            others such as `average`.

        Examples
        --------
        >>> a, b = (result.grid(prior_aids=x) for x in (0, 1))
        >>> pooled.difference(a, b, exceedance=1000)["estimate"].round(2).tolist()
        [0.06]
        """
        calls = copies.calls(self._models, {"a": a, "b": b}, options)
        fits = self._asked(CPMResult.difference, calls, ratio=ratio, level=level)
        chances = options.get("exceedance") is not None or options.get("cdf") is not None
        most = 1.0 if chances and not ratio else np.inf
        scale = predictions.LOG if ratio else predictions.AS_IT_IS
        return _table(predictions.numbers(fits, scale, self._rules(level), (-most, most)))

    def prob_index(
        self, a: Any, b: Any, level: float | None = 0.95, **options: Any
    ) -> pd.DataFrame:
        """P(Y_a < Y_b) for independent outcomes, pooled on the logit scale.

        Parameters
        ----------
        **options
            Those of `CPMResult.prob_index`, such as `average` and `given`.

        Examples
        --------
        >>> a, b = (result.grid(prior_aids=x) for x in (0, 1))
        >>> pooled.prob_index(a, b)["estimate"].round(2).tolist()
        [0.58]
        """
        calls = copies.calls(self._models, {"a": a, "b": b}, options)
        fits = self._asked(CPMResult.prob_index, calls, level=level)
        scale = predictions.Scale.of_link("logit")
        return _table(predictions.numbers(fits, scale, self._rules(level), (0.0, 1.0)))

    def _asked(
        self, method: Callable[..., Any], calls: list[copies.Call], /, **same: Any
    ) -> predictions.Columns:
        pairs = zip(self._results, calls, strict=True)
        return predictions.stacked(
            [method(fit, *rows, **own, **same) for fit, (rows, own) in pairs]
        )

    def _rules(self, level: Any) -> predictions.Rules:
        """A prediction takes the least degrees of freedom that any slope has."""
        first, each = self._model, self._complete_df(np.eye(len(self._names)))
        df = min(_units_less_parameters(first), each[each > 0].min(initial=1e18))
        return predictions.Rules(level, df, first.covariance.student)

    def _complete_df(self, X: Floats) -> Floats:
        """The degrees of freedom of each row of X times the slopes, were nothing missing."""
        most = np.full(len(X), _units_less_parameters(self._model))
        each = np.mean(
            [model.covariance.df(X / model.effect_scale[: X.shape[1]]) for model in self._models],
            axis=0,
        )
        return np.where(np.isinf(each), most, each)


def _units_less_parameters(model: Model) -> float:
    """As in a linear model. The intercepts count as one for each stratum."""
    units = model.n_clusters or (model.groups and model.groups.count)
    if units:
        return units - 1.0
    rows = model.n_obs if model.robust or model.weighting is None else model.weighting.total
    return float(max(rows - len(model.effects) - len(model.chains), 1))


def _table(columns: predictions.Columns) -> pd.DataFrame:
    labels = {"label": columns["label"].tolist()} if "label" in columns else {}
    return tidy.frame(columns | labels)
