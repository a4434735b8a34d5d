"""A fitted model as inference sees it, on the solver's own scale.

The solver works with z = (x - centre) / scale and with offset - offset_centre. Its slopes are the
user's times `scale`, and its cuts are the user's intercepts less `shift`. Predictions stay on
that scale, where a calendar year among the covariates costs no digits.

Whatever takes another pass over the rows is computed when first asked for, and then kept.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from cpmcore._columns import Design, Variable, aligned, number_variable
from cpmcore._core import solver, threads
from cpmcore._core.information import Information
from cpmcore._core.problem import Problem, Status
from cpmcore._core.variance import CutVariance, cut_variance, sandwich
from cpmcore._errors import ConvergenceWarning, InputError, warn
from cpmcore._outcome import Anchors, Outcome, tally_limits
from cpmcore._typing import Floats, Ints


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

    def __setstate__(self, state: dict[str, Any]) -> None:
        state.pop("information", None)  # quick to make again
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
        sample = self.rows("A robust covariance")
        return sandwich(sample.problem, self.cut, self.beta, self.bread, self.units)

    @property
    def units(self) -> Ints:
        """For each row, the independent unit that it belongs to."""
        cluster = self.rows("A robust interval for this quantity").cluster
        return np.arange(self.n_obs) if cluster is None else cluster

    @cached_property
    def cut_variance(self) -> CutVariance:
        problem = self.rows("The variance of the intercepts").problem
        units = self.units if self.robust else None
        return cut_variance(problem, self.cut, self.beta, self.bread, units)

    @cached_property
    def information(self) -> Information:
        return Information(self.cut_variance.springs)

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
