"""`pool`: one set of answers from fits to several imputed copies of the data."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from cpmcore import _tidy as tidy
from cpmcore._columns import frozen
from cpmcore._core import links
from cpmcore._docstrings import explained
from cpmcore._errors import InputError
from cpmcore._hypotheses import anova_table, slope_tests
from cpmcore._model import Model
from cpmcore._pooling import rubin
from cpmcore._pooling.comparability import require_alike
from cpmcore._reports import summary
from cpmcore._result import CPMResult
from cpmcore._result.maketables import InMakeTables
from cpmcore._typing import By, Floats

if TYPE_CHECKING:
    import pandas as pd

_MIRROR = {"loglog": "cloglog", "cloglog": "loglog"}  # the link of minus the error


def pool(results: Iterable[CPMResult]) -> Pooled:
    """Combine fits of one model to imputed copies of the same rows, by Rubin's rules.

    The result has `summary`, `tidy`, `anova`, `contrast`, `cdf` and `exceedance`. Its tables add
    `df`, Barnard and Rubin's degrees of freedom, and `fmi`, the fraction of missing information.
    Fits that differ in anything but the values of their covariates are refused.

    Parameters
    ----------
    results
        Two or more fits, one to each imputed copy.

    Examples
    --------
    >>> y = ["<1", "2", "5", "3", "8", "4", "9"]
    >>> fits = [cpmcore.fit([0, 2, 1, guess, 5, 4, 3], y) for guess in (1, 2, 4)]
    >>> list(cpmcore.pool(fits).tidy().columns)
    ['estimate', 'std_error', 'statistic', 'p_value', 'conf_low', 'conf_high', 'df', 'fmi']
    """
    fits = list(results) if isinstance(results, Iterable) else [results]
    if strange := [fit for fit in fits if not isinstance(fit, CPMResult)]:
        raise InputError(f"results must hold CPMResults, not {type(strange[0]).__name__}.")
    if len(fits) < 2:
        raise InputError(f"pool needs fits to two or more imputed data sets, and has {len(fits)}.")
    require_alike([fit._model for fit in fits])
    return Pooled(fits)


@explained(like=CPMResult)
class Pooled(InMakeTables):
    """What `pool` returns. Its methods take what those of `CPMResult` take.

    Attributes
    ----------
    beta, beta_se, beta_cov
        The pooled slopes, their standard errors and their total covariance.
    names, link, n_obs
        Those of each fit.

    Examples
    --------
    The examples pool these fits, in which each of three guesses fills one gap.

    >>> y = ["<1", "2", "5", "3", "8", "4", "9"]
    >>> pooled = cpmcore.pool(cpmcore.fit([0, 2, 1, guess, 5, 4, 3], y) for guess in (1, 2, 4))
    >>> pooled
    <Pooled: 3 fits, logit, 7 rows, 1 slopes>
    """

    __module__ = "cpmcore"

    def __init__(self, results: Sequence[CPMResult]) -> None:
        self._results, self._models = tuple(results), tuple(fit._model for fit in results)
        self._model = self._models[0]  # for what all the fits share
        self._slopes = np.array([fit.beta for fit in results])
        self._within = np.mean([fit.beta_cov for fit in results], axis=0)
        m, apart = len(results), self._slopes - self._slopes.mean(axis=0)
        self.names, self.link, self.n_obs = results[0].names, results[0].link, results[0].n_obs
        self.beta = frozen(self._slopes.mean(axis=0))
        self.beta_cov = frozen(self._within + (1 + 1 / m) * apart.T @ apart / (m - 1))
        self.beta_se = frozen(np.sqrt(self.beta_cov.diagonal()))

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
            "contrast, cdf or exceedance."
        )

    def summary(self, level: float = 0.95) -> summary.Summary:
        """The main facts and the pooled slopes.

        >>> print(pooled.summary())
        Cumulative probability model, logit link...
        """
        everything = [range(len(self.names))]
        return summary.of_pool(
            self._models, self._columns(level), lambda: ("Wald", self._tests(everything)), level
        )

    def tidy(self, level: float = 0.95, exponentiate: bool = False) -> pd.DataFrame:
        """The slopes with t tests and intervals, `df` and `fmi`.

        >>> list(pooled.tidy().columns[-2:])
        ['df', 'fmi']
        """
        columns = self._columns(level)
        return tidy.frame(tidy.exponentiated(columns) if exponentiate else columns, self.names)

    def _columns(self, level: float) -> dict[str, Floats]:
        errors = np.array([fit.beta_se for fit in self._results])
        found = rubin.combine(self._slopes, errors, self._complete_df(np.eye(len(self.names))))
        return tidy.t_columns(found.estimate, found.error, found.df, level) | {"fmi": found.fmi}

    def anova(
        self, test: Literal["wald"] = "wald", *, nonlinear: bool = False, by: By = "term"
    ) -> pd.DataFrame:
        """Wald F tests of each term, or of each variable.

        Parameters
        ----------
        test
            Only ``"wald"``: likelihoods of different copies cannot be compared.

        >>> list(pooled.anova().index)
        ['x1']
        """
        if test != "wald":
            raise InputError(f"Pooled fits offer test='wald' only, not {test!r}.")
        return anova_table.table(self._models[0].design, nonlinear, by, self._tests)

    def _tests(self, tested: Iterable[Sequence[int]]) -> dict[str, Any]:
        found = np.array([self._test(list(columns)) for columns in tested]).reshape(-1, 3)
        return tidy.f_columns(found[:, 0].astype(np.int64), found[:, 1], found[:, 2])

    def _test(self, columns: list[int]) -> tuple[int, float, float]:
        k, first = len(columns), self._models[0]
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
        statistic, denominator = rubin.joint_test(self._slopes[:, columns] / size, within, df)
        return k, denominator, shrink * statistic

    def contrast(
        self, a: Any, b: Any, level: float | None = 0.95, exponentiate: bool = False
    ) -> pd.DataFrame:
        """(x_b - x_a) beta, row by row.

        >>> bool(np.isclose(pooled.contrast([0], [2])["estimate"][0], 2 * pooled.beta[0]))
        True
        """
        tables = [fit.contrast(a, b) for fit in self._results]
        design = self._models[0].design
        df = self._complete_df(design.matrix(b, "b") - design.matrix(a, "a"))
        found = rubin.combine(_stacked(tables, "estimate"), _stacked(tables, "std_error"), df)
        error = found.error if level is not None else np.full_like(found.error, np.nan)
        columns = tidy.with_interval(found.estimate, error, tidy.critical_values(level, found.df))
        columns = tidy.exponentiated(columns) if exponentiate else columns
        return tables[0].assign(**columns, df=found.df, fmi=found.fmi)

    def cdf(self, new: Any, y: Any, level: float | None = 0.95, **options: Any) -> pd.DataFrame:
        """P(Y <= y), pooled on the scale of the link.

        Parameters
        ----------
        **options
            Those of `CPMResult.cdf`.

        >>> pooled.cdf([2], [3, 5])["y"].tolist()
        [3.0, 5.0]
        """
        tables = [fit.cdf(new, y, level, **options) for fit in self._results]
        return self._probability(tables, self.link, level)

    def exceedance(
        self, new: Any, y: Any, level: float | None = 0.95, **options: Any
    ) -> pd.DataFrame:
        """P(Y > y), in the form of `cdf`.

        Parameters
        ----------
        **options
            Those of `CPMResult.exceedance`.

        >>> pooled.exceedance([1, 2], 3)["row"].tolist()
        [0, 1]
        """
        tables = [fit.exceedance(new, y, level, **options) for fit in self._results]
        return self._probability(tables, _MIRROR.get(self.link, self.link), level)

    def _probability(self, tables: list[pd.DataFrame], link: str, level: Any) -> pd.DataFrame:
        """Where some fit gives 0, 1 or NaN, the interval is the one that holds those of all."""
        P, low, high = (_stacked(tables, key) for key in ("estimate", "conf_low", "conf_high"))
        inside = ((P > 0) & (P < 1)).all(axis=0)
        t = links.quantile(link, np.where(inside, P, 0.5))
        errors = _stacked(tables, "std_error") / np.maximum(links.density(link, t), 1e-300)
        least_df = self._complete_df(np.eye(len(self.names)))
        df = min(_units_less_parameters(self._models[0]), least_df[least_df > 0].min(initial=1e18))
        found = rubin.combine(t, errors, df)
        reach = tidy.critical_values(level, found.df) * found.error
        reach[np.isnan(low).any(axis=0)] = np.nan
        plain = rubin.combine(P, _stacked(tables, "std_error"), df)
        pairs = {
            "estimate": (links.cdf(link, found.estimate), plain.estimate),
            "std_error": (links.density(link, found.estimate) * found.error, plain.error),
            "conf_low": (links.cdf(link, found.estimate - reach), low.min(axis=0)),
            "conf_high": (links.cdf(link, found.estimate + reach), high.max(axis=0)),
            "df": (found.df if level is not None else np.nan, np.nan),
            "fmi": (found.fmi if level is not None else np.nan, np.nan),
        }
        return tables[0].assign(**{key: np.where(inside, *pair) for key, pair in pairs.items()})

    def _complete_df(self, X: Floats) -> Floats:
        """The degrees of freedom of each row of X times the slopes, were nothing missing."""
        most = np.full(len(X), _units_less_parameters(self._models[0]))
        each = np.mean([model.covariance.df(X / model.scale) for model in self._models], axis=0)
        return np.where(np.isinf(each), most, each)


def _units_less_parameters(model: Model) -> float:
    """As in a linear model. The intercepts count as one for each stratum."""
    units = model.n_clusters or (model.groups and model.groups.count)
    if units:
        return units - 1.0
    rows = model.n_obs if model.robust or model.weighting is None else model.weighting.total
    return float(max(rows - len(model.beta) - len(model.chains), 1))


def _stacked(tables: list[pd.DataFrame], column: str) -> Floats:
    return np.array([table[column].to_numpy() for table in tables], np.float64)
