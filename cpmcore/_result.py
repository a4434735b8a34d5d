"""`CPMResult`: the public face of a fitted model. The work is done in `_inference`."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from cpmcore._batch.bootstrap import Bootstrap, bootstrap
from cpmcore._batch.scan import score_scan
from cpmcore._columns import frozen, require_same_order
from cpmcore._errors import InputError
from cpmcore._inference import (
    contrasts,
    differences,
    hypotheses,
    means,
    probabilities,
    quantiles,
    refits,
    tidy,
)
from cpmcore._inference.concordance import fit_concordance
from cpmcore._inference.constancy import SlopeCheck, check_slopes
from cpmcore._inference.newrows import About, NewRows, error_at, linear_predictor
from cpmcore._inference.residuals import residuals
from cpmcore._inference.summary import Summary
from cpmcore._model import Model
from cpmcore._outcome import Outcome, as_outcome
from cpmcore._typing import Floats

if TYPE_CHECKING:
    import pandas as pd


def _member(meaning: str, read: Callable[[Model], Any]) -> Any:
    def get(result: CPMResult) -> Any:
        value = read(result._model)
        return frozen(value) if isinstance(value, np.ndarray) else value

    return property(get, doc=meaning)


def _alpha(model: Model) -> Floats:
    return model.cut[1 : len(model.anchors)] + model.shift


def _of_groups(meaning: str, name: str) -> Any:
    return _member(meaning, lambda m: None if m.groups is None else getattr(m.groups, name))


def _alpha_se(model: Model) -> Floats:
    cuts = np.arange(1, len(model.anchors))
    return error_at(model, model.scaled(np.zeros((1, len(model.beta)))), 0 * cuts, cuts)


class CPMResult:
    """A fitted model, as `fit`, `cpm` and `load` return it. It is immutable and picklable.

    In predictions, `new` is a frame for a formula fit and an array for an array fit, and `row`
    counts its rows from 0. ``level=None`` skips the intervals. Predictions share these options:

    offset, strata, groups
        The new rows' offset and labels, one for all or one for each, unless they carry them in the
        columns that the fit named.
    given
        With a random intercept: "population" averages over it, "typical" sets it to 0, and "group"
        uses what the data say of each row's own group.
    average, weights
        ``average=True`` gives one answer for the mixture of all the rows, whose covariates count as
        fixed. `weights` are their sampling weights, or the name of a column of them.

    The examples use this fit:

    >>> cohort = cpmcore.datasets.viral_load()
    >>> result = cpmcore.cpm("viral_load ~ age + prior_aids", cohort, below="undetectable")
    >>> result.names, result.labels[0], result.converged
    (('age', 'prior_aids'), '<20', True)
    """

    __module__ = "cpmcore"
    __slots__ = ("_model",)

    def __init__(self, model: Model) -> None:
        self._model = model

    alpha: Floats = _member("The K - 1 intercepts.", _alpha)
    alpha_se: Floats = _member("The intercepts' standard errors.", _alpha_se)
    beta: Floats = _member("The slopes; positive means higher outcomes.", lambda m: m.slopes())
    beta_se: Floats = _member("The slopes' standard errors.", lambda m: m.slope_errors())
    beta_cov: Floats = _member(
        "The slopes' covariance.", lambda m: m.beta_cov / m.scale / m.scale[:, None]
    )
    names: tuple[str, ...] = _member("The columns' names.", lambda m: m.design.names)
    anchors: Floats = _member("The K categories, or their limits.", lambda m: m.anchors.values)
    labels: tuple[str, ...] = _member("The K categories as text.", lambda m: m.anchors.labels)
    link: str = _member("The name of the link.", lambda m: m.link)
    formula: str | None = _member("The formula, if there is one.", lambda m: m.design.formula)
    loglik: float = _member("The log-likelihood, without any penalty.", lambda m: m.loglik)
    loglik_null: float = _member("The log-likelihood with no slopes.", lambda m: m.loglik_null)
    aic: float = _member("Akaike's criterion, counting intercepts and slopes.", lambda m: m.aic)
    n_obs: int = _member("The number of rows fitted, whatever they weigh.", lambda m: m.n_obs)
    n_dropped: int = _member("The number of rows with a missing value.", lambda m: m.n_dropped)
    n_clusters: int | None = _member("The number of clusters, if any.", lambda m: m.n_clusters)
    converged: bool = _member("Whether the maximum was reached.", lambda m: m.fault is None)
    n_iter: int = _member("The number of Newton steps on all rows.", lambda m: m.n_iter)
    strata: tuple[Any, ...] | None = _member(
        "The strata's names, if any.", lambda m: None if m.strata is None else tuple(m.strata.names)
    )
    n_groups: int | None = _of_groups("The number of groups with a random intercept.", "count")
    group_sd: float | None = _of_groups("The random intercept's standard deviation.", "sd")
    group_sd_se: float | None = _of_groups("The standard error of `group_sd`.", "sd_se")

    def __repr__(self) -> str:
        K = self._model.n_categories
        return (
            f"<CPMResult: {self.link}, {self.n_obs:,} rows, {K:,} categories, "
            f"{len(self.names)} slopes{'' if self.converged else ', NOT converged'}>"
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return CPMResult, (self._model,)

    def summary(self, level: float = 0.95) -> Summary:
        """The main facts of the fit and its slopes, to print or to show in a notebook.

        >>> print(result.summary())
        Cumulative probability model, logit link
        ...
        """
        return Summary(self._model, level)

    def tidy(self, level: float = 0.95, exponentiate: bool = False) -> pd.DataFrame:
        """The slopes with Wald tests and intervals. `exponentiate` gives exp(beta) and its
        interval, and leaves the standard error on the scale of beta.

        >>> list(result.tidy().columns)
        ['estimate', 'std_error', 'statistic', 'p_value', 'conf_low', 'conf_high']
        """
        columns = tidy.slope_columns(self._model, level)
        return tidy.frame(tidy.exponentiated(columns) if exponentiate else columns, self.names)

    def stratum(self, name: Any) -> CPMResult:
        """One stratum of a fit with ``strata=``: its own intercepts, and the shared slopes.

        >>> both = cpmcore.fit(None, [1, 2, 3, 10, 20], strata=list("aaabb"))
        >>> both.strata, both.stratum("b").labels
        (('a', 'b'), ('10', '20'))
        """
        if self._model.strata is None:
            raise InputError("This fit has no strata. Fit with strata= to have them.")
        return CPMResult(self._model.stratum(self._model.strata.index(name)))

    def group_effects(self) -> pd.DataFrame:
        """Each group's random intercept: its posterior mean and standard deviation.

        >>> visits = cpmcore.fit(None, [1, 3, 2, 6, 4, 7, 5, 8], groups=list("aabbccdd"))
        >>> visits.group_effects()["n_obs"].to_dict()
        {'a': 2, 'b': 2, 'c': 2, 'd': 2}
        """
        groups = self._model.groups
        if groups is None:
            raise InputError("This fit has no random intercept. Fit with (1 | group) to have one.")
        return tidy.frame(groups.effects(), groups.names, self._model.design.groups_name or "group")

    def grid(self, /, **values: Any) -> Any:
        """New rows: each combination of the given values, with other variables at their median
        or mode. The last one named varies fastest.

        >>> result.grid(age=[30, 50])
           age  prior_aids
        0   30         0.0
        1   50         0.0
        """
        return contrasts.grid(self._model, values)

    def cdf(
        self,
        new: Any,
        y: Any,
        level: float | None = 0.95,
        *,
        offset: ArrayLike | None = None,
        strata: Any = None,
        groups: Any = None,
        given: str = "population",
        average: bool = False,
        weights: Any = None,
    ) -> pd.DataFrame:
        """P(Y <= y) for each row and each y. Where a limit hides it, the estimate is NaN and the
        interval covers all that the data allow.

        >>> result.cdf(result.grid(), [10, 1000])[["y", "estimate", "conf_low"]].round(2)
                y  estimate  conf_low
        0    10.0       NaN      0.00
        1  1000.0      0.87      0.86
        """
        rows = NewRows.of(self._model, new, About(offset, strata, groups, given, average, weights))
        return probabilities.probability(rows, y, level, upper=False)

    def exceedance(
        self,
        new: Any,
        y: Any,
        level: float | None = 0.95,
        *,
        offset: ArrayLike | None = None,
        strata: Any = None,
        groups: Any = None,
        given: str = "population",
        average: bool = False,
        weights: Any = None,
    ) -> pd.DataFrame:
        """P(Y > y), in the form of `cdf`.

        >>> result.exceedance(result.grid(prior_aids=[0, 1]), 1000)["estimate"].round(2).tolist()
        [0.13, 0.19]
        """
        rows = NewRows.of(self._model, new, About(offset, strata, groups, given, average, weights))
        return probabilities.probability(rows, y, level, upper=True)

    def quantile(
        self,
        new: Any,
        p: ArrayLike,
        method: str = "auto",
        level: float | None = 0.95,
        *,
        offset: ArrayLike | None = None,
        strata: Any = None,
        groups: Any = None,
        given: str = "population",
        average: bool = False,
        weights: Any = None,
    ) -> pd.DataFrame:
        """Quantiles for each row and each p. A `_side` of -1 or +1 marks a limit, or an end of the
        data, past which the quantile or its interval goes on.

        "weighted" is the paper's interpolation. "auto" is the same, except that it does not move
        off a value that many rows share, or towards a limit. There are also "step", "lower" and
        "upper".

        >>> result.quantile(result.grid(), 0.25)[["estimate", "estimate_side", "label"]]
           estimate  estimate_side label
        0      20.0             -1   <20
        """
        rows = NewRows.of(self._model, new, About(offset, strata, groups, given, average, weights))
        return quantiles.quantile(rows, p, method, level)

    def mean(
        self,
        new: Any,
        level: float | None = 0.95,
        *,
        clip: tuple[Any, Any] | None = None,
        offset: ArrayLike | None = None,
        strata: Any = None,
        groups: Any = None,
        given: str = "population",
        average: bool = False,
        weights: Any = None,
    ) -> pd.DataFrame:
        """The mean of each row, if no category lies past a limit. It costs O(K) a row.

        ``clip=(low, high)`` gives the mean of the outcome clipped to that range, which limits
        outside the range leave known. Either end may be None.

        >>> cpmcore.fit(None, ["<1", "2", "6"]).mean(None, clip=(1, None))["estimate"].round(6)
        0    3.0
        Name: estimate, dtype: float64
        """
        rows = NewRows.of(self._model, new, About(offset, strata, groups, given, average, weights))
        return means.mean(rows, clip, level)

    def probabilities(
        self,
        new: Any,
        *,
        offset: ArrayLike | None = None,
        strata: Any = None,
        groups: Any = None,
        given: str = "population",
        average: bool = False,
        weights: Any = None,
    ) -> pd.DataFrame:
        """Each category's probability, rows by `labels`, for an outcome with few categories.

        >>> cpmcore.fit(None, ["<1", "2", "2", "4"]).probabilities(None).round(6).to_dict("list")
        {'<1': [0.25], '2': [0.5], '4': [0.25]}
        """
        rows = NewRows.of(self._model, new, About(offset, strata, groups, given, average, weights))
        return probabilities.by_category(rows)

    def difference(
        self,
        a: Any,
        b: Any,
        *,
        exceedance: Any = None,
        cdf: Any = None,
        quantile: float | None = None,
        mean: bool = False,
        average: bool = False,
        ratio: bool = False,
        level: float | None = 0.95,
        clip: tuple[Any, Any] | None = None,
        offset: ArrayLike | None = None,
        strata: Any = None,
        groups: Any = None,
        given: str = "population",
        weights: Any = None,
    ) -> pd.DataFrame:
        """One prediction at b less the same at a, row by row or between their averages.

        Name one of ``exceedance=y``, ``cdf=y``, ``quantile=p`` and ``mean=True``. `ratio` gives
        b / a, with the standard error of its logarithm. The other options serve both a and b.
        Quantiles add `_side` columns and a `label`, since one past a limit gives only a bound.

        >>> without, with_aids = (cohort.assign(prior_aids=x) for x in (0, 1))
        >>> result.difference(without, with_aids, exceedance=1000, average=True).round(2)
           row  estimate  std_error  conf_low  conf_high
        0    0      0.07       0.01      0.05       0.09
        """
        require_same_order(a=a, b=b)
        about = About(offset, strata, groups, given, average, weights)
        left, right = NewRows.of(self._model, a, about, "a"), NewRows.of(self._model, b, about, "b")
        asked = {"exceedance": exceedance, "cdf": cdf, "quantile": quantile, "mean": mean}
        return differences.difference(left, right, asked, clip, ratio, level)

    def linear_predictor(
        self,
        new: Any,
        *,
        offset: ArrayLike | None = None,
        groups: Any = None,
        given: str = "population",
    ) -> Floats:
        """x beta + offset for each row, and with ``given="group"`` its group's effect.

        >>> result.linear_predictor({"age": 0, "prior_aids": 1}).round(6) == result.beta[1].round(6)
        array([ True])
        """
        return linear_predictor(self._model, new, About(offset, None, groups, given))

    def log_likelihood(
        self,
        new: Any,
        y: ArrayLike | Outcome,
        *,
        below: ArrayLike | None = None,
        above: ArrayLike | None = None,
        limit: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        strata: Any = None,
        groups: Any = None,
        given: str = "population",
    ) -> Floats:
        """Each new row's log-probability. A value that is no anchor counts as the next anchor up,
        or as the highest. So compare only fits that have the same anchors.

        >>> rows = result.log_likelihood(cohort, cohort.viral_load, below=cohort.undetectable)
        >>> bool(np.isclose(rows.sum(), result.loglik))
        True
        """
        require_same_order(new=new, y=y, below=below, above=above, limit=limit, offset=offset)
        rows = NewRows.of(self._model, new, About(offset, strata, groups, given))
        return probabilities.log_likelihood(rows, as_outcome(y, below, above, limit))

    def contrast(
        self, a: Any, b: Any, level: float | None = 0.95, exponentiate: bool = False
    ) -> pd.DataFrame:
        """(x_b - x_a) beta, row by row; either side may be one row. Under the logit,
        `exponentiate` makes it the odds ratio of b against a.

        >>> ten_years = result.contrast(result.grid(age=30), result.grid(age=40))
        >>> bool(np.isclose(ten_years["estimate"][0], 10 * result.beta[0]))
        True
        """
        return contrasts.contrast(self._model, a, b, level, exponentiate)

    def prob_index(
        self, a: Any, b: Any, level: float | None = 0.95, *, given: str = "population"
    ) -> pd.DataFrame:
        """P(Y_a < Y_b) for independent outcomes, on the model's continuous scale. With a random
        intercept they come from two groups, or with ``given="typical"`` from one.

        >>> index = result.prob_index(result.grid(prior_aids=0), result.grid(prior_aids=1))
        >>> index["estimate"].round(2).tolist()
        [0.58]
        """
        return contrasts.prob_index(self._model, a, b, level, given)

    def anova(self, test: str = "lr", *, nonlinear: bool = False, by: str = "term") -> pd.DataFrame:
        """For each term, the "lr", "wald" or "score" test that its own columns are not needed.
        `nonlinear` adds a test of each ``rcs`` or ``poly`` term against a straight line.

        ``by="variable"`` tests each variable together with every term that holds it. By term, a
        `note` column marks the rows of terms that an interaction also holds.

        >>> result.anova()["df"].to_dict()
        {'age': 1, 'prior_aids': 1}
        """
        return hypotheses.anova(self._model, test, nonlinear, by)

    def lr_test(self, other: CPMResult) -> pd.Series:
        """The likelihood-ratio test between this fit and a smaller or larger one to the same rows.
        Against a fit without the random intercept, the p-value allows for the boundary.

        >>> smaller = cpmcore.cpm("viral_load ~ age", cohort, below="undetectable")
        >>> list(result.lr_test(smaller).index)
        ['df', 'statistic', 'p_value']
        """
        if not isinstance(other, CPMResult):
            raise InputError(f"other must be a CPMResult, not {type(other).__name__}.")
        return hypotheses.nested(self._model, other._model)

    def profile_intervals(
        self,
        names: str | Sequence[str] | None = None,
        level: float = 0.95,
        exponentiate: bool = False,
    ) -> pd.DataFrame:
        """Profile-likelihood intervals for the named slopes, or for all. A slope that separates the
        outcome gets an infinite estimate and a one-sided interval.

        >>> list(result.profile_intervals("age").columns)
        ['estimate', 'conf_low', 'conf_high']
        """
        return refits.profile(self._model, names, level, exponentiate)

    def compare_links(self) -> pd.DataFrame:
        """The `loglik`, `aic` and `delta_aic` of this model under each link, the best first.

        >>> sorted(result.compare_links().index)
        ['cauchit', 'cloglog', 'logit', 'loglog', 'probit']
        """
        return refits.compare_links(self._model)

    def score_scan(
        self,
        G: ArrayLike,
        names: Sequence[str] | None = None,
        *,
        fill_missing: bool = False,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """The score test of adding each column of G alone, with a one-step `estimate`.

        G has a row for each row given to the fit. It may be a frame, or a sparse, memory-mapped,
        Dask or Zarr array, and is read in blocks. Small p-values of rare candidates come from a
        saddlepoint approximation. A candidate with nothing that the model lacks gets NaN and says
        so in `status`; so does one with a missing value, unless `fill_missing` puts its mean there.
        `n_jobs` and `progress` are as in `fit_many`, but all cores are used by default.

        >>> list(result.score_scan(cohort[["year", "cd4"]]).columns)
        ['estimate', 'std_error', 'statistic', 'p_value', 'status']
        """
        return score_scan(self._model, G, names, fill_missing, n_jobs, progress)

    def residuals(self, kind: str = "probability", *, seed: Any = None) -> Floats:
        """One residual for each row given to the fit, NaN where the row was left out.

        "probability" gives P(lower) - P(higher), which has mean zero under a right model.
        "quantile" gives randomised quantile residuals, which are then standard normal.

        >>> bool(abs(result.residuals().mean()) < 1e-9)
        True
        """
        return residuals(self._model, kind, seed)

    def check_slopes(self, n_knots: int = 4, level: float = 0.95) -> SlopeCheck:
        """Test whether the slopes stay constant across cut-points, and estimate them at a few.

        >>> result.check_slopes(3).tests["df"].tolist()
        [2, 2, 4]
        """
        return check_slopes(self._model, n_knots, level)

    def concordance(self) -> float:
        """Of the pairs of fitted rows whose order is certain, the share that the fit orders right.

        >>> round(result.concordance(), 2)
        0.56
        """
        return fit_concordance(self._model)

    def bootstrap(
        self,
        n_resamples: int = 1000,
        *,
        seed: Any = None,
        at: ArrayLike | None = None,
        statistic: Callable[[CPMResult], ArrayLike] | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Bootstrap:
        """Refit to resamples of the rows, or of the clusters if the fit has them.

        `at` gives the values at which intercepts are kept: by default the anchors, thinned to
        1,000. `statistic` takes each resample's result and returns numbers to keep. `n_jobs` and
        `progress` are as in `fit_many`. Failures are counted, with a warning.

        >>> typical = result.grid()
        >>> p90 = lambda refit: refit.quantile(typical, 0.9, level=None)["estimate"]
        >>> result.bootstrap(20, seed=1, statistic=p90).statistic.shape
        (20, 1)
        """
        on_model = None if statistic is None else partial(_on_result, statistic)
        return bootstrap(self._model, n_resamples, seed, at, on_model, n_jobs, progress)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model, without its rows, for `load`. A failure leaves an old file as it was.

        >>> result.save("model.cpm")
        """
        from cpmcore import _storage

        _storage.save(self._model, path)


def _on_result(statistic: Callable[[CPMResult], Any], model: Model) -> Any:
    return statistic(CPMResult(model))


def load(path: str | os.PathLike[str]) -> CPMResult:
    """Read a model that `CPMResult.save` wrote. No code from the file is run.

    >>> cpmcore.fit(None, ["<1", "2", "3"]).save("small.cpm")
    >>> cpmcore.load("small.cpm").labels
    ('<1', '2', '3')
    """
    from cpmcore import _storage

    return CPMResult(_storage.load(path))
