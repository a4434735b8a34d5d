"""A fitted model as inference sees it, on the solver's own scale.

The solver works with z = (x - centre) / scale and with offset - offset_centre. Its slopes are the
user's times `scale`, and its cuts are the user's intercepts less `shift`. Predictions stay on
that scale, where a calendar year among the covariates costs no digits.

Whatever takes another pass over the rows is computed when first asked for, and then kept.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from cpmcore._columns import Design, Variable, aligned, number_variable
from cpmcore._core import solver, threads
from cpmcore._core.information import Information
from cpmcore._core.leverage import Leverage, Regression, carriers
from cpmcore._core.problem import Problem, Status
from cpmcore._core.variance import Curvature, CutVariance, Jackknife, Sandwich, regression, row_dots
from cpmcore._errors import ConvergenceWarning, InputError, warn
from cpmcore._outcome import Anchors, Outcome, tally_limits
from cpmcore._typing import Floats, Ints

_BLOCK = 1 << 20  # numbers in a block of rows x functionals


class Sample(NamedTuple):
    """The rows that were fitted, in the solver's order."""

    problem: Problem
    unreduced: Problem  # with the categories that came out empty, which another fit may need
    outcome: Outcome
    rows: Ints  # each row's position in the caller's input
    n_input: int
    cluster: Ints | None  # 0, 1, 2, ...
    n_threads: int | None

    def refit(self, problem: Problem, start: Any = None) -> solver.Optimum | None:
        """Solve a variation on `unreduced`, or warn and give None if that fails."""
        count = threads.for_shape(problem.X.shape, self.n_threads)
        with suppress(solver.Collinear):
            optimum = solver.solve(problem, count, start=start)
            if optimum.solution.status == Status.CONVERGED:
                return optimum
        warn("A refit did not converge, so what rests on it is NaN.", ConvergenceWarning)
        return None

    def best_loglik(self, problem: Problem, start: Any = None) -> float:
        optimum = self.refit(problem, start)
        return np.nan if optimum is None else optimum.solution.loglik


class Weighting(NamedTuple):
    total: float
    inflation: float  # of the model's variances that sampling weights would call for
    whole: bool


@dataclass(eq=False)
class Model:
    link: str
    anchors: Anchors
    design: Design
    cut: Floats  # (K + 1,), from -inf to +inf
    beta: Floats  # (p,)
    bread: Floats  # (p, p): the slopes' block of the inverse information
    centre: Floats  # (p,)
    scale: Floats  # (p,)
    offset_centre: float | None  # None without an offset
    penalty: Floats | None  # (p,), as in Problem
    loglik: float
    n_obs: int
    n_dropped: int
    n_iter: int
    robust: bool
    n_clusters: int | None
    fault: Warning | None  # why the fit did not converge
    sample: Sample | None  # None in a loaded model
    jackknife: bool = False  # if robust: by the jackknife, not the sandwich
    counted: bool = False  # whether cov="model" vouched that the weights are counts

    def __getstate__(self) -> dict[str, Any]:
        bulky = ("information", "_influence", "_cuts_on_slopes")  # and quick to make again
        return {name: value for name, value in vars(self).items() if name not in bulky}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({name: aligned(value) for name, value in state.items()})

    def rows(self, purpose: str) -> Sample:
        if self.sample is None:
            raise InputError(
                f"{purpose} needs the fitted rows, which a saved model leaves out. Fit it again."
            )
        return self.sample

    @property
    def shift(self) -> float:
        return float(self.centre @ self.slopes()) + (self.offset_centre or 0.0)

    def scaled(self, X: Floats) -> Floats:
        return (X - self.centre) / self.scale

    def slopes(self) -> Floats:
        """On the user's scale, as are `slope_errors`."""
        return self.beta / self.scale

    def slope_errors(self) -> Floats:
        return np.sqrt(self.beta_cov.diagonal()) / self.scale

    @property
    def beta_cov(self) -> Floats:
        return self.robust_cov if self.robust else self.bread

    @cached_property
    def robust_cov(self) -> Floats:
        return self._robust("A robust covariance").beta_cov()

    @property
    def units(self) -> Ints:
        """For each row, the independent unit that it belongs to."""
        cluster = self.rows("A robust interval for this quantity").cluster
        return np.arange(self.n_obs, dtype=np.int64) if cluster is None else cluster

    def _robust(self, purpose: str) -> Sandwich:
        problem = self.rows(purpose).problem
        kind = Jackknife if self.jackknife else Sandwich
        return kind(problem, self.cut, self.beta, self.bread, self.units)

    @cached_property
    def cut_variance(self) -> CutVariance:
        purpose = "The variance of the intercepts"
        if self.robust:
            return self._robust(purpose).cut_variance()
        curvature = Curvature(self.rows(purpose).problem, self.cut, self.beta)
        return curvature.cut_variance(self.bread)

    @cached_property
    def information(self) -> Information:
        return Information(self.cut_variance.springs)

    def variance(self, h: Floats, x: Floats) -> Floats:
        """Var(h cut - x beta) for each row of h (m, K + 1) and x (m, p), however the fit's errors
        are made. h is 0 at the infinite cuts. A row costs O(K p), or O(n p) if they are robust."""
        if not self.robust:
            direct = np.einsum("ij,ji->i", h, self.information.solve(h.T.copy()))
            through = h @ self._cuts_on_slopes - x
            return direct + row_dots(through @ self.bread, through)
        found, step = np.empty(len(h)), max(1, _BLOCK // self.n_obs)
        for start in range(0, len(h), step):
            rows = slice(start, start + step)
            found[rows] = (self._influence.moves(h[rows], x[rows]) ** 2).sum(axis=0)
        return found

    @cached_property
    def _cuts_on_slopes(self) -> Floats:
        return np.linalg.solve(self.bread, self.cut_variance.with_beta.T).T

    @cached_property
    def _influence(self) -> Sandwich:
        return self._robust("A robust interval for this quantity (level=None skips it)")

    def df(self, x: Floats, level: Floats | float = 0.0) -> Floats:
        """The degrees of freedom of h cut - x beta for each row of x, where `level` is the sum of
        h: 0 for a contrast, and 1 for a probability. With strata it is (m, strata), a sum for each.

        They are infinite but for the jackknife, and 0 where one cluster alone knows the answer."""
        if not self.jackknife:
            return np.full(len(x), np.inf)
        if self.leverage is None:
            return np.full(len(x), np.nan)
        shape = (len(x), len(self.leverage.whitener) - x.shape[1])
        levels = np.broadcast_to(np.reshape(level, (-1, 1)) if np.ndim(level) < 2 else level, shape)
        return self.leverage.df(np.hstack([x, -levels]))

    def joint_df(self, columns: Sequence[int]) -> float:
        """The degrees of freedom of these slopes' covariance."""
        if not self.jackknife:
            return np.inf
        if self.leverage is None:
            return np.nan
        return self.leverage.joint_df(np.eye(len(self.leverage.whitener))[columns])

    @cached_property
    def leverage(self) -> Leverage | None:
        """None unless errors are by the jackknife, and exist."""
        if not self.jackknife or np.isnan(self.bread).any():
            return None
        return Leverage.of(self._regression(), self.units)

    @cached_property
    def carriers(self) -> Floats:
        """For each slope, the effective number of independent units that inform it."""
        return carriers(self._regression(), self.units, len(self.beta))

    def _regression(self) -> Regression:
        problem = self.rows("The clusters' leverage").problem
        linear = regression(problem, self.cut, problem.terms(self.cut, self.beta))
        return linear.sampled(problem.weights)

    @cached_property
    def weighting(self) -> Weighting | None:
        weights = self.rows("The weights").problem.weights
        if weights is None:
            return None
        total = float(weights.sum())
        return Weighting(total, float(weights @ (weights / total)), not (weights % 1).any())

    @cached_property
    def loglik_null(self) -> float:
        sample = self.rows("The null model")
        return sample.best_loglik(sample.unreduced.keep_columns(np.empty(0, np.int64)))

    @cached_property
    def limits(self) -> list[tuple[str, int]]:
        return tally_limits(self.rows("The count of limits").outcome, self.anchors.text)

    @cached_property
    def variables(self) -> dict[str, Variable]:
        """What `grid` varies: a formula's variables, or else the columns of X."""
        if self.design.variables is not None:
            return self.design.variables
        problem = self.rows("A grid").problem
        return {
            name: number_variable(problem.X[:, k] * self.scale[k] + self.centre[k], problem.weights)
            for k, name in enumerate(self.design.names)
        }

    @property
    def aic(self) -> float:
        """Counts the intercepts and the slopes, of which a penalty leaves an effective number."""
        shrunk = 0.0 if self.penalty is None else float(self.bread.diagonal() @ self.penalty)
        return 2 * (len(self.anchors) - 1 + len(self.beta) - shrunk - self.loglik)
