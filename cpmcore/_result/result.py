"""`CPMResult`: its estimates, tests and checks, and `load`."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from functools import partial
from typing import IO, TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from cpmcore import _tidy as tidy
from cpmcore._batch.bootstrap import Bootstrap, bootstrap
from cpmcore._batch.scan import score_scan
from cpmcore._batch.validation import validate
from cpmcore._checks.concordance import fit_concordance
from cpmcore._checks.constant_slopes import SlopeCheck, check_slopes
from cpmcore._checks.residuals import residuals
from cpmcore._columns import frozen
from cpmcore._docstrings import explained
from cpmcore._errors import InputError
from cpmcore._hypotheses import refits, slope_tests
from cpmcore._model import Model
from cpmcore._outcome import Outcome
from cpmcore._predictions.newrows import About
from cpmcore._reports import cautions
from cpmcore._reports.summary import Summary
from cpmcore._result.maketables import InMakeTables
from cpmcore._result.predictor import Predictor
from cpmcore._typing import By, Floats, Given, Link, ResidualKind, Test

if TYPE_CHECKING:
    import pandas as pd
    from scipy.sparse.linalg import LinearOperator


def _member(meaning: str, read: Callable[[Model], Any]) -> Any:
    def get(result: CPMResult) -> Any:
        value = read(result._model)
        return frozen(value) if isinstance(value, np.ndarray) else value

    return property(get, doc=meaning)


def _alpha(model: Model) -> Floats:
    return model.cut[1 : len(model.anchors)] + model.shift


def _of_groups(meaning: str, name: str) -> Any:
    return _member(meaning, lambda m: None if m.groups is None else getattr(m.groups, name))


def _of_scale(meaning: str, read: Callable[[Model], Any]) -> Any:
    """The part after the slopes of something that each effect has."""
    return _member(meaning, lambda m: None if m.scale_effects is None else read(m)[len(m.beta) :])


def _alpha_se(model: Model) -> Floats:
    cuts = np.arange(1, len(model.anchors))
    return model.covariance.errors_at(model.scaled(np.zeros((1, len(model.beta)))), 0 * cuts, cuts)


@explained()
class CPMResult(Predictor, InMakeTables):
    """A fitted model, as `fit`, `cpm` and `load` return it. It is immutable and picklable.

    In the tables of predictions, `row` counts the new rows from 0.

    The examples use this fit:

    >>> cohort = cpmcore.datasets.viral_load()
    >>> result = cpmcore.cpm("viral_load ~ age + prior_aids", cohort, below="undetectable")
    >>> result.names, result.labels[0], result.converged
    (('age', 'prior_aids'), '<20', True)
    """

    __module__ = "cpmcore"
    __slots__ = ()

    alpha: Floats = _member("The K - 1 intercepts.", _alpha)
    alpha_se: Floats = _member("The intercepts' standard errors.", _alpha_se)
    beta: Floats = _member("The slopes; positive means higher outcomes.", lambda m: m.slopes())
    beta_se: Floats = _member("The slopes' standard errors.", lambda m: m.slope_errors())
    beta_cov: Floats = _member(
        "The slopes' covariance.", lambda m: m.beta_cov / m.scale / m.scale[:, None]
    )
    names: tuple[str, ...] = _member("The columns' names.", lambda m: m.design.names)
    gamma: Floats | None = _of_scale(
        "The scale effects; positive means more spread.", lambda m: m.effects / m.effect_scale
    )
    gamma_se: Floats | None = _of_scale(
        "Their standard errors.", lambda m: np.sqrt(m.effect_cov.diagonal()) / m.effect_scale
    )
    scale_names: tuple[str, ...] | None = _member(
        "The names of their columns.", lambda m: m.design.scale and m.design.scale.names
    )
    anchors: Floats = _member("The K categories, or their limits.", lambda m: m.anchors.values)
    labels: tuple[str, ...] = _member("The K categories as text.", lambda m: m.anchors.labels)
    link: Link = _member("The name of the link.", lambda m: m.link)
    formula: str | None = _member("The formula, if there is one.", lambda m: m.design.formula)
    loglik: float = _member("The log-likelihood, without any penalty.", lambda m: m.loglik)
    loglik_null: float = _member("The log-likelihood with no slopes.", lambda m: m.loglik_null)
    aic: float = _member("Akaike's criterion, counting intercepts and slopes.", lambda m: m.aic)
    n_obs: int = _member("The number of rows fitted, whatever they weigh.", lambda m: m.n_obs)
    n_dropped: int = _member("The number of rows with a missing value.", lambda m: m.n_dropped)
    n_clusters: int | None = _member("The number of clusters, if any.", lambda m: m.n_clusters)
    converged: bool = _member("Whether the maximum was reached.", lambda m: m.fault is None)
    n_iter: int = _member("The number of Newton steps on all rows.", lambda m: m.n_iter)
    warnings: tuple[Warning, ...] = _member(
        "The warnings that the fit gave, in order.", lambda m: cautions.given_by(m.whole)
    )
    strata: tuple[Any, ...] | None = _member(
        "The strata's names, if any.", lambda m: None if m.strata is None else tuple(m.strata.names)
    )
    n_groups: int | None = _of_groups("The number of groups with a random intercept.", "count")
    group_sd: float | None = _of_groups("The random intercept's standard deviation.", "sd")
    group_cov: Floats | None = _of_groups(
        "The covariance of the random intercept and any random slope: 1 by 1, or 2 by 2.", "cov"
    )
    group_sd_se: float | None = _member(
        "The standard error of `group_sd`.", lambda m: m.groups and m.groups.sd_se(m.covariance)
    )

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
        return tidy.frame(
            tidy.exponentiated(columns) if exponentiate else columns,
            self._model.design.effect_names,
        )

    @property
    def params(self) -> Floats:
        """Every estimate: the intercepts, stratum by stratum; the slopes; any scale effects; any
        random effects' standard deviations, and then their correlation."""
        from cpmcore._model import parameters

        return frozen(parameters.values(self._model))

    def covariance(self) -> LinearOperator:
        """The covariance of `params`, with the fit's kind of errors, as a SciPy operator.

        It forms no square array: ``g @ result.covariance() @ g`` is the variance of a function
        whose gradient is g, and costs less than a fit. With robust errors, a saved model can do
        this only for a g that is 0 at the intercepts.

        >>> last = np.arange(len(result.params)) == len(result.params) - 1
        >>> bool(np.isclose(last @ result.covariance() @ last, result.beta_se[-1] ** 2))
        True
        """
        from cpmcore._model import parameters

        return parameters.CovarianceOperator(self._model)

    def influence(self, gradient: ArrayLike | None = None) -> Floats:
        """Each row's first-order share of the error in ``gradient.T @ params``.

        There is a row for each row given to the fit, in that order, with 0 where one was left out.
        With random effects there is one for each group, in the order of `group_effects`. Summed by
        cluster, their cross-product is the sandwich, whatever errors the fit has.

        Parameters
        ----------
        gradient
            A vector as long as `params`, or a matrix with one in each column. By default the
            result has a column for each slope.

        Examples
        --------
        >>> result.influence().shape == (len(cohort), 2)
        True
        """
        from cpmcore._model import parameters

        return parameters.influence(self._model, gradient)

    def stratum(self, name: Any) -> CPMResult:
        """One stratum of a fit with ``strata=``: its own intercepts, and the shared slopes.

        Parameters
        ----------
        name
            One of `strata`.

        Examples
        --------
        >>> both = cpmcore.fit(None, [1, 2, 3, 10, 20], strata=list("aaabb"))
        >>> both.strata, both.stratum("b").labels
        (('a', 'b'), ('10', '20'))
        """
        if self._model.strata is None:
            raise InputError("This fit has no strata. Fit with strata= to have them.")
        return CPMResult(self._model.stratum(self._model.strata.index(name)))

    def group_effects(self) -> pd.DataFrame:
        """Each group's random intercept: its posterior mean, and that estimate's standard error.

        A random slope adds the columns `slope` and `slope_std_error`. It is the group's departure
        from the common slope, and the intercept is then that where the slope's variable is 0.

        >>> visits = cpmcore.fit(None, [1, 3, 2, 6, 4, 7, 5, 8], groups=list("aabbccdd"))
        >>> visits.group_effects()["n_obs"].to_dict()
        {'a': 2, 'b': 2, 'c': 2, 'd': 2}
        """
        groups = self._model.groups
        if groups is None:
            raise InputError("This fit has no random intercept. Fit with (1 | group) to have one.")
        return tidy.frame(
            groups.effects(self._model.covariance),
            groups.names,
            self._model.design.groups_name or "group",
        )

    def anova(self, test: Test = "lr", *, nonlinear: bool = False, by: By = "term") -> pd.DataFrame:
        """For each term, a test that its own columns are not needed.

        Parameters
        ----------
        test
            ``"lr"`` for likelihood ratios, which refit the model, or ``"wald"`` or ``"score"``.
        nonlinear
            Whether to add a test of each ``rcs`` or ``poly`` term against a straight line.
        by
            ``"variable"`` tests each variable together with every term that holds it. By
            ``"term"``, a note under the table marks each term that an interaction also holds.

        Examples
        --------
        >>> result.anova()["df"].to_dict()
        {'age': 1, 'prior_aids': 1}
        """
        return slope_tests.anova(self._model, test, nonlinear, by)

    def lr_test(self, other: CPMResult) -> pd.Series:
        """The likelihood-ratio test between this fit and a smaller or larger one to the same rows.
        Against a fit without the random intercept, the p-value allows for the boundary.

        Parameters
        ----------
        other
            A fit whose model lies within this one, or holds it.

        Examples
        --------
        >>> smaller = cpmcore.cpm("viral_load ~ age", cohort, below="undetectable")
        >>> list(result.lr_test(smaller).index)
        ['df', 'statistic', 'p_value']
        """
        if not isinstance(other, CPMResult):
            raise InputError(f"other must be a CPMResult, not {type(other).__name__}.")
        return slope_tests.nested(self._model, other._model)

    def profile_intervals(
        self,
        names: str | Sequence[str] | None = None,
        level: float = 0.95,
        exponentiate: bool = False,
    ) -> pd.DataFrame:
        """Profile-likelihood intervals for the named columns or terms, or for all. A slope that
        separates the outcome gets an infinite estimate and a one-sided interval.

        Parameters
        ----------
        names
            Columns, or terms of the formula. By default all, which takes several refits for each.

        Examples
        --------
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

        Small p-values of rare candidates come from a saddlepoint approximation. A candidate with a
        missing value, or with nothing that the model lacks, gets NaN and says so in `status`.

        Parameters
        ----------
        G
            The candidates, with a row for each row given to the fit. It may be a frame, or a
            sparse, memory-mapped, Dask or Zarr array, and is read in blocks.
        names
            The candidates' names. By default a frame's own, or 0, 1, 2, ...
        fill_missing
            Whether to put a candidate's mean in its gaps.
        n_jobs
            The number of workers, by default one on each CPU. They are threads, unless
            ``joblib.parallel_config`` chooses a backend.

        Examples
        --------
        >>> list(result.score_scan(cohort[["year", "cd4"]]).columns)
        ['estimate', 'std_error', 'statistic', 'p_value', 'status']
        """
        return score_scan(self._model, G, names, fill_missing, n_jobs, progress)

    def residuals(
        self,
        kind: ResidualKind = "probability",
        *,
        seed: Any = None,
        new: Any = None,
        y: ArrayLike | Outcome | None = None,
        below: ArrayLike | None = None,
        above: ArrayLike | None = None,
        limit: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        strata: Any = None,
        groups: Any = None,
        scale: Any = None,
        random_slope: Any = None,
        given: Given = "population",
    ) -> Floats:
        """One residual for each row given to the fit, or for each new result. It is NaN where the
        row was left out, or the result is missing.

        Parameters
        ----------
        kind
            "probability" gives r = P(lower) - P(higher), which has mean zero under a right model;
            the result's percentile is 50 (1 + r). "quantile" gives a z-score, which is then
            standard normal. For a result that is tied or past a limit, it is drawn at random.
        new, y
            New rows and their results, in any form that a fit takes, or as the name of a column of
            `new`. With these, a saved model gives residuals too.
        below, above, limit
            Which of the new results are limits, as in `fit`. Each may name a column.

        Examples
        --------
        >>> bool(abs(result.residuals().mean()) < 1e-9)
        True
        >>> patients = {"age": 40, "prior_aids": [0, 1], "load": ["5000", "<50"]}
        >>> (50 * (1 + result.residuals(new=patients, y="load"))).round()
        array([94., 24.])
        """
        results = {"y": y, "below": below, "above": above, "limit": limit}
        about = About(offset, strata, groups, given, scale=scale, random_slope=random_slope)
        return residuals(self._model, kind, seed, new, about, results)

    def check_slopes(self, n_knots: int = 4, level: float = 0.95) -> SlopeCheck:
        """Test whether the slopes stay constant across cut-points, and estimate them at a few.

        Parameters
        ----------
        n_knots
            The number of cut-points at which each slope is estimated. It is linear between them.

        Examples
        --------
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

    def validate(
        self,
        n_resamples: int = 200,
        *,
        seed: Any = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """The concordance and the calibration slope, corrected for overfitting by the bootstrap.

        The columns are ``apparent``, on the fitted rows; ``optimism``; and ``corrected``, which is
        what to expect of fresh rows. A calibration slope under 1 means that predictions are too
        extreme. Resamples are of the clusters or groups, if the fit has them.

        Parameters
        ----------
        n_resamples
            How many resamples to fit. Those that fail are left out, with a warning.

        Examples
        --------
        >>> list(result.validate(20, seed=1).index)
        ['concordance', 'calibration_slope']
        """
        return validate(self._model, n_resamples, seed, n_jobs, progress)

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

        Parameters
        ----------
        n_resamples
            How many to draw. Those that fail to fit are counted, with a warning.
        at
            The values at which intercepts are kept: by default the anchors, thinned to 1,000.
        statistic
            A function that takes each resample's result, and returns numbers to keep.

        Examples
        --------
        >>> typical = result.grid()
        >>> p90 = lambda refit: refit.quantile(typical, 0.9, level=None)["estimate"]
        >>> result.bootstrap(20, seed=1, statistic=p90).statistic.shape
        (20, 1)
        """
        if statistic is not None and not callable(statistic):
            raise InputError(f"statistic must be a function of a result, not {statistic!r}.")
        on_model = None if statistic is None else partial(_on_result, statistic)
        return bootstrap(self._model, n_resamples, seed, at, on_model, n_jobs, progress)

    def save(self, path: str | os.PathLike[str] | IO[bytes]) -> None:
        """Write the model, without its rows, for `load`.

        Parameters
        ----------
        path
            A path, where a failure leaves an old file as it was; or an open binary file, which
            stays open.

        Examples
        --------
        >>> result.save("model.cpm")
        """
        from cpmcore import _storage

        _storage.save(self._model, path)


def _on_result(statistic: Callable[[CPMResult], Any], model: Model) -> Any:
    return statistic(CPMResult(model))


def load(path: str | os.PathLike[str] | IO[bytes]) -> CPMResult:
    """Read a model that `CPMResult.save` wrote. No code from the file is run.

    Parameters
    ----------
    path
        A path; or an open binary file, which is read from where it stands to its end.

    Examples
    --------
    >>> cpmcore.fit(None, ["<1", "2", "3"]).save("small.cpm")
    >>> cpmcore.load("small.cpm").labels
    ('<1', '2', '3')
    """
    from cpmcore import _storage

    return CPMResult(_storage.load(path))
