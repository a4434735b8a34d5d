"""The bootstrap, by rows or by clusters. A resample is the same rows with other weights."""

from __future__ import annotations

import copy
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from cpmcore import _tidy as tidy
from cpmcore._batch import statistics, workers
from cpmcore._columns import Labels, as_count, frozen
from cpmcore._core.problem import Coded
from cpmcore._docstrings import explained
from cpmcore._errors import InferenceWarning, InputError, SeparationWarning, warn
from cpmcore._estimation import Settings
from cpmcore._hypotheses import small_samples
from cpmcore._model import Model
from cpmcore._outcome import Observations
from cpmcore._predictions.newrows import outcome_values
from cpmcore._typing import Floats, Ints

if TYPE_CHECKING:
    import pandas as pd

_MOST_VALUES = 1000  # at which intercepts are kept, unless the caller chooses
_FEW_UNITS = 30  # clusters or groups
_FEW_ROWS = 60  # as scarcity.py counts them; under that, percentile intervals cover about 90%


@dataclass(frozen=True, eq=False)
class Bootstrap:
    """What `CPMResult.bootstrap` returns. Row b of each array is resample b, NaN if it failed.

    Attributes
    ----------
    names, estimate
        The columns, and the slopes of the original fit. Any scale effects follow the slopes, here
        and in `beta`.
    beta
        The slopes of each resample.
    at, alpha
        Values of the outcome, and each resample's intercept there. It is infinite where the
        resample's CDF is 0 or 1, and NaN where a limit hides it. With strata there are none.
    statistic
        What the `statistic` function gave for each resample, or None.
    status
        For each resample, "ok", "separation", "not converged" or "error".
    statistic_names, statistic_estimate
        Names for the numbers that `statistic` gives, and what it gave for the original fit.
    bias_corrected
        Whether `tidy` gives a normal interval, moved against the resamples' bias. It does so where
        the fit had to choose which categories hold mass, as with intervals that overlap.

    Examples
    --------
    >>> cohort = cpmcore.datasets.viral_load(500)
    >>> result = cpmcore.cpm("viral_load ~ age + sex", cohort, below="undetectable")
    >>> draws = result.bootstrap(50, seed=1)
    >>> draws.beta.shape, draws.n_failed
    ((50, 2), 0)
    """

    __module__ = "cpmcore"

    names: tuple[str, ...]
    estimate: Floats
    beta: Floats
    at: Floats
    alpha: Floats
    statistic: Floats | Any  # or None, which a caller who asked for one need not rule out
    status: tuple[str, ...]
    statistic_names: tuple[str, ...] = ()
    statistic_estimate: Floats | None = None
    bias_corrected: bool = False

    @property
    def n_failed(self) -> int:
        """The number of resamples that gave no fit."""
        return len(self.status) - self.status.count("ok")

    @explained()
    def tidy(
        self, level: float = 0.95, exponentiate: bool = False, *, statistic: bool = False
    ) -> pd.DataFrame:
        """By term: `estimate`, and the resamples' `std_error`, `conf_low` and `conf_high`.

        The interval is between percentiles of the resamples that did not fail.

        Parameters
        ----------
        statistic
            Whether the rows are the numbers of the `statistic` function, named as in the Series
            that it gave.

        Examples
        --------
        >>> x = np.arange(30.0)
        >>> draws = cpmcore.fit(x, x % 7).bootstrap(20, seed=1, statistic=lambda r: 10 * r.beta)
        >>> list(draws.tidy(statistic=True).columns)
        ['estimate', 'std_error', 'conf_low', 'conf_high']
        """
        z = tidy.critical_value(level)
        names, estimate, draws = self.names, self.estimate, self.beta
        if statistic:
            if self.statistic is None or self.statistic_estimate is None:
                raise InputError("There is no statistic to show. Pass statistic= to bootstrap().")
            names, estimate = self.statistic_names, self.statistic_estimate.ravel()
            draws = self.statistic.reshape(len(self.status), -1)
        draws = draws[np.equal(self.status, "ok")]
        if len(draws) < 2:
            raise InputError(
                f"An interval needs two resamples at least. There are {len(self.status)}, of "
                f"which {self.n_failed} failed."
            )
        with np.errstate(invalid="ignore"):  # a statistic may be infinite
            error = draws.std(axis=0, ddof=1)
            if self.bias_corrected:
                centre = 2 * estimate - np.median(draws, axis=0)
                low, high = centre - z * error, centre + z * error
            else:
                low, high = _percentiles(draws, (1 - level) / 2)
        columns = {"estimate": estimate, "std_error": error, "conf_low": low, "conf_high": high}
        return tidy.frame(tidy.exponentiated(columns) if exponentiate else columns, names)

    def __repr__(self) -> str:
        return f"<Bootstrap of {len(self.status):,} resamples, {self.n_failed:,} failed>"


def _percentiles(draws: Floats, tail: float) -> Floats:
    """Next to an infinite draw nothing can be interpolated, so the outer neighbour is taken."""
    outer = [
        np.quantile(draws, tail, axis=0, method="lower"),
        np.quantile(draws, 1 - tail, axis=0, method="higher"),
    ]
    between = np.quantile(draws, [tail, 1 - tail], axis=0)
    return np.where(np.isnan(between), outer, between)


class _Resampler:
    """The fitted rows, on the user's scale again, and all else that a refit needs."""

    def __init__(self, model: Model, at: Floats, statistic: Callable[[Model], Any] | None) -> None:
        sample = model.rows("The bootstrap")
        problem, self.factor = sample.problem, sample.problem.factor
        coded = slice(0) if self.factor is None else self.factor.columns
        self.X = problem.X * np.delete(model.scale, coded) + np.delete(model.centre, coded)
        self.rows = Observations(
            sample.outcome,
            problem.weights,
            None if problem.offset is None else problem.offset + (model.offset_centre or 0.0),
            sample.cluster,
            strata=_labels(problem.stratum_of(problem.first), model.strata),
            groups=_labels(model.groups and model.groups.codes, model.groups),
            random_slope=None if model.groups is None else model.groups.time,
            scale=None
            if problem.spread is None
            else problem.spread.Z * model.effect_scale[len(model.beta) :],
        )
        self.design, self.settings = copy.copy(model.design), Settings.of(model, 1)
        self.design.index = None  # a resample's rows are in another order
        self.at, self.statistic = at, statistic

    def __call__(self, seeds: list[np.random.SeedSequence]) -> list[tuple[Any, ...]]:
        return [self._one(np.random.default_rng(seed)) for seed in seeds]

    def _one(self, rng: np.random.Generator) -> tuple[Any, ...]:
        draw = self._reweighted if self.rows.groups is None else self._regrouped
        model, status, message = workers.attempt(lambda: (*draw(rng), self.design, self.settings))
        if model is None:
            return status, message, None, None, None
        alpha = self.at
        if len(self.at):
            least, most = model.anchors.cdf_cuts(self.at)
            alpha = np.where(least == most, model.cut[least] + model.shift, np.nan)
        try:
            extra = None if self.statistic is None else copy.copy(self.statistic(model))
        except InputError as error:
            return "error", str(error), None, None, None
        return status, "", model.effects / model.effect_scale, alpha, extra

    def _reweighted(self, rng: np.random.Generator) -> tuple[Floats | Coded, Observations]:
        rows = self.rows
        if rows.weights is not None and not self.settings.robust:  # each repeat is drawn singly
            total = rows.weights.sum()
            weights = 1.0 * rng.multinomial(round(total), rows.weights / total)
        else:
            units = np.arange(len(self.X)) if rows.cluster is None else rows.cluster
            weights = _times_drawn(rng, units) * (1.0 if rows.weights is None else rows.weights)
        X = self.X if self.factor is None else Coded(self.X, self.factor)
        return X, rows._replace(weights=weights, used=np.flatnonzero(weights), cluster=None)

    def _regrouped(self, rng: np.random.Generator) -> tuple[Floats | Coded, Observations]:
        """A group that is drawn twice is two groups, which no weight can say."""
        rows, groups, strata = self.rows, self.rows.groups, self.rows.strata
        assert groups is not None
        times = _times_drawn(rng, groups.codes if rows.cluster is None else rows.cluster)
        drawn = np.repeat(np.arange(len(times)), times)
        which_copy = np.arange(len(drawn)) - drawn.searchsorted(drawn)
        names, codes = np.unique(
            which_copy * len(groups.names) + groups.codes[drawn], return_inverse=True
        )
        X, factor = self.X[drawn], self.factor
        return (
            X if factor is None else Coded(X, factor._replace(codes=factor.codes[drawn])),
            Observations(
                rows.outcome[drawn],
                None if rows.weights is None else rows.weights[drawn],
                None if rows.offset is None else rows.offset[drawn],
                strata=strata and Labels(strata.codes[drawn], strata.names),
                groups=Labels(codes.astype(np.int64), names.tolist()),
                random_slope=None if rows.random_slope is None else rows.random_slope[drawn],
            ),
        )


def _labels(codes: Any, owner: Any) -> Labels | None:
    return None if owner is None else Labels(codes, list(owner.names))


def _times_drawn(rng: np.random.Generator, units: Ints) -> Ints:
    """For each row, how often its unit comes up in as many draws as there are units."""
    count = int(units.max()) + 1
    return np.bincount(rng.integers(count, size=count), minlength=count)[units]


def bootstrap(
    model: Model,
    n_resamples: int,
    seed: Any,
    at: Any,
    statistic: Callable[[Model], Any] | None,
    n_jobs: int | None,
    progress: bool | None,
) -> Bootstrap:
    count = as_count(n_resamples, "n_resamples")
    require_resamples(model)
    at, original = _kept_values(model, at), None
    if statistic is not None:
        with suppress(InputError):
            original = statistic(model)
        statistics.numbers(original)  # raises before any resample is fitted

    status, messages, beta, alpha, extra = refitted(
        model, count, seed, at, statistic, n_jobs, progress
    )
    remedy = "use profile_intervals(), or fit with penalty="
    report_failures(status, messages, "intervals are too narrow", remedy)
    _caution(model)

    drawn, names, estimate = statistics.gathered(original, extra) if statistic else (None, (), None)
    return Bootstrap(
        model.design.effect_names, frozen(model.effects / model.effect_scale),
        statistics.stacked(beta, model.effects.shape),
        frozen(at.copy()), statistics.stacked(alpha, at.shape), drawn, status, names, estimate,
        bias_corrected=model.rows("The bootstrap").unreduced.soft is not None,
    )  # fmt: skip


def refitted(
    model: Model,
    count: int,
    seed: Any,
    at: Floats,
    statistic: Callable[[Model], Any] | None,
    n_jobs: int | None,
    progress: bool | None,
) -> list[tuple[Any, ...]]:
    """The resamples' statuses, messages, slopes, intercepts at `at`, and statistics."""
    # Each resample has a stream of its own, so no result depends on who computes it.
    seeds = np.random.SeedSequence(np.random.default_rng(seed).integers(2**63, size=2)).spawn(count)
    batches = (seeds[batch] for batch in workers.slices(count, model.n_obs))
    refits = workers.each(_Resampler(model, at, statistic), batches, count, n_jobs, progress)
    return list(zip(*refits, strict=True))


def require_resamples(model: Model) -> None:
    weights = model.rows("The bootstrap").problem.weights
    if weights is not None and not model.robust and (weights % 1).any():
        raise InputError(
            "Weights that are not whole numbers cannot be resampled as repeats. "
            "For sampling weights, fit with cov='sandwich'."
        )
    if isinstance(model.fault, SeparationWarning):
        raise InputError(f"Every resample of a separated fit would fail. {model.fault}")


def _kept_values(model: Model, at: Any) -> Floats:
    """The outcome values at which each resample's intercepts are kept."""
    if model.strata is not None:
        if at is not None:
            raise InputError(
                "at= is not offered with strata=, where each stratum has its own intercepts. "
                "Pass a statistic= that asks result.stratum(name) for its cdf."
            )
        return np.empty(0)
    if at is None:
        return model.anchors.values[:-1][:: -(-(len(model.anchors) - 1) // _MOST_VALUES)]
    return outcome_values(model, at)[0]


def _caution(model: Model) -> None:
    units = model.n_clusters or (model.groups and model.groups.count)
    if units and units < _FEW_UNITS:
        what = "clusters" if model.n_clusters else "groups"
        remedy = model.few_units_remedy if model.groups is None else "Use profile_intervals()."
        warn(
            f"With only {units} {what}, the bootstrap's intervals are too narrow. {remedy}",
            InferenceWarning,
        )
    elif not model.robust:
        remedy = "The fit's own intervals are nearer their level."
        small_samples.caution(
            model, [1], "the bootstrap's intervals miss too often", remedy, _FEW_ROWS
        )


def report_failures(
    status: tuple[str, ...], messages: tuple[str, ...], fault: str, remedy: str
) -> None:
    if failures := Counter(reason for reason in status if reason != "ok"):
        reasons = ", ".join(f"{number} {reason}" for reason, number in failures.items())
        advice = f" Separated resamples are the most extreme, so {fault} without them: {remedy}."
        warn(
            f"{failures.total()} of {len(status)} resamples failed ({reasons}), and are left out."
            + (advice if "separation" in failures else "")
            + (f" The first error: {messages[status.index('error')]}" if "error" in status else ""),
            InferenceWarning,
        )
