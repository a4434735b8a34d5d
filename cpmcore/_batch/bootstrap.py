"""The bootstrap, by rows or by clusters. A resample is the same rows with other weights."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from cpmcore._batch import workers
from cpmcore._columns import Design, as_count, frozen
from cpmcore._core.solver import MAX_ITER
from cpmcore._errors import InputError, warn
from cpmcore._estimation import Settings, variances
from cpmcore._inference import tidy
from cpmcore._inference.newrows import outcome_values
from cpmcore._model import Model
from cpmcore._outcome import Observations
from cpmcore._typing import Floats

if TYPE_CHECKING:
    import pandas as pd

_MOST_VALUES = 1000  # at which intercepts are kept, unless the caller chooses


@dataclass(frozen=True, eq=False)
class Bootstrap:
    """What `CPMResult.bootstrap` returns. Row b of each array is resample b, NaN if it failed.

    Attributes
    ----------
    names, estimate
        The columns, and the slopes of the original fit.
    beta
        The slopes of each resample.
    at, alpha
        Values of the outcome, and each resample's intercept there. It is infinite where the
        resample's CDF is 0 or 1, and NaN where a limit hides it.
    statistic
        What the `statistic` function gave for each resample, or None.
    status
        For each resample, "ok", "separation", "not converged" or "error".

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
    statistic: Floats | None
    status: tuple[str, ...]

    @property
    def n_failed(self) -> int:
        """The number of resamples that gave no fit."""
        return len(self.status) - self.status.count("ok")

    def tidy(self, level: float = 0.95, exponentiate: bool = False) -> pd.DataFrame:
        """By term: `estimate`, and the resamples' `std_error`, `conf_low` and `conf_high`.

        The interval is between percentiles of the resamples that did not fail.

        >>> x = np.arange(30.0)
        >>> list(cpmcore.fit(x, x % 7).bootstrap(20, seed=1).tidy().columns)
        ['estimate', 'std_error', 'conf_low', 'conf_high']
        """
        tidy.critical_value(level)
        draws = self.beta[np.equal(self.status, "ok")]
        if len(draws) < 2:
            raise InputError(f"{self.n_failed} of {len(self.status)} resamples failed: too many.")
        low, high = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
        columns = {"estimate": self.estimate, "std_error": draws.std(axis=0, ddof=1)}
        columns |= {"conf_low": low, "conf_high": high}
        return tidy.frame(tidy.exponentiated(columns) if exponentiate else columns, self.names)

    def __repr__(self) -> str:
        return f"<Bootstrap of {len(self.status):,} resamples, {self.n_failed:,} failed>"


@dataclass
class _Resampler:
    X: Floats
    rows: Observations
    design: Design
    settings: Settings
    at: Floats
    statistic: Callable[[Model], Any] | None

    def __call__(self, seeds: list[np.random.SeedSequence]) -> list[tuple[Any, ...]]:
        return [self._one(np.random.default_rng(seed)) for seed in seeds]

    def _one(self, rng: np.random.Generator) -> tuple[Any, ...]:
        model, status, _ = workers.attempt(
            lambda: (self.X, self._draw(rng), self.design, self.settings)
        )
        if model is None:
            return status, None, None, None
        least, most = model.anchors.cdf_cuts(self.at)
        alpha = np.where(least == most, model.cut[least] + model.shift, np.nan)
        try:
            extra = None if self.statistic is None else np.asarray(self.statistic(model), float)
        except InputError:
            return "error", None, None, None
        return status, model.slopes(), alpha, extra

    def _draw(self, rng: np.random.Generator) -> Observations:
        rows, n = self.rows, len(self.X)
        if rows.weights is not None and not self.settings.robust:  # each repeat is drawn singly
            total = rows.weights.sum()
            weights = 1.0 * rng.multinomial(round(total), rows.weights / total)
        else:
            units = np.arange(n) if rows.cluster is None else rows.cluster
            count = int(units.max()) + 1
            weights = 1.0 * np.bincount(rng.integers(count, size=count), minlength=count)[units]
            weights *= 1.0 if rows.weights is None else rows.weights
        return rows._replace(weights=weights, used=np.flatnonzero(weights), cluster=None)


def bootstrap(
    model: Model,
    n_resamples: int,
    seed: Any,
    at: Any,
    statistic: Callable[[Model], Any] | None,
    n_jobs: int | None,
    progress: bool | None,
) -> Bootstrap:
    count, sample = as_count(n_resamples, "n_resamples"), model.rows("The bootstrap")
    problem = sample.problem
    if problem.weights is not None and not model.robust and (problem.weights % 1).any():
        raise InputError(
            "Weights that are not whole numbers cannot be resampled as repeats. "
            "For sampling weights, fit with cov='sandwich'."
        )
    if at is None:
        at = model.anchors.values[:-1][:: -(-(len(model.anchors) - 1) // _MOST_VALUES)]
    else:
        at = outcome_values(model, at)[0]
    offset = None if problem.offset is None else problem.offset + (model.offset_centre or 0.0)
    penalty = (
        None if model.penalty is None else model.penalty / variances(problem.X, problem.weights)
    )
    resampler = _Resampler(
        problem.X * model.scale + model.centre,
        Observations(sample.outcome, problem.weights, offset, sample.cluster),
        model.design,
        Settings(model.link, model.robust, penalty, MAX_ITER, 1),
        at,
        statistic,
    )
    # Each resample has a stream of its own, so no result depends on who computes it.
    seeds = np.random.SeedSequence(np.random.default_rng(seed).integers(2**63, size=2)).spawn(count)
    batches = (seeds[batch] for batch in workers.slices(count, model.n_obs))
    refits = workers.each(resampler, batches, count, n_jobs, progress)
    status, beta, alpha, extra = zip(*refits, strict=True)

    if failures := Counter(reason for reason in status if reason != "ok"):
        reasons = ", ".join(f"{number} {reason}" for reason, number in failures.items())
        warn(f"{failures.total()} of {count} resamples failed ({reasons}), and are left out.")
    return Bootstrap(
        model.design.names,
        frozen(model.slopes()),
        _stacked(beta, model.beta.shape),
        frozen(at.copy()),
        _stacked(alpha, at.shape),
        None if statistic is None else _stacked(extra, ()),
        status,
    )


def _stacked(rows: tuple[Floats | None, ...], shape: tuple[int, ...]) -> Floats:
    failed = np.full(next((row.shape for row in rows if row is not None), shape), np.nan)
    return frozen(np.array([failed if row is None else row for row in rows]))
