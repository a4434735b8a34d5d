"""The rows that a model was fitted to, kept for the questions that need another pass over them."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from cpmcore import _solver as solver
from cpmcore._columns import aligned
from cpmcore._core.problem import Problem, Status
from cpmcore._core.scale_effects import FarOrigin
from cpmcore._errors import ConvergenceWarning, warn
from cpmcore._outcome import Outcome
from cpmcore._threads import threads
from cpmcore._typing import Ints

if TYPE_CHECKING:
    from cpmcore._groups import Groups


class Weighting(NamedTuple):
    total: float
    inflation: float  # of the model's variances that sampling weights would call for
    whole: bool


@dataclass(eq=False)
class Sample:
    """In the solver's order."""

    problem: Problem
    unreduced: Problem  # with the categories that came out empty, which a refit may need
    outcome: Outcome
    rows: Ints  # each row's position in the caller's input
    n_input: int
    cluster: Ints | None  # 0, 1, 2, ...
    n_threads: int | None
    groups: Groups | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({name: aligned(value) for name, value in state.items()})

    def refit(self, problem: Problem, start: Any = None) -> solver.Optimum | None:
        """Solve a variation on `unreduced`, or warn and give None if that fails. With groups or
        scale effects, a separated problem gives its supremum."""
        count = threads.for_shape(problem.X.shape, self.n_threads)
        with suppress(solver.Collinear, FarOrigin):
            if self.groups is None:
                optimum = solver.solve(problem, count, start=start)
            else:
                optimum = self.groups.refit(problem, start)
            at_supremum = optimum.separating and (self.groups or self.problem.spread)
            if optimum.solution.status == Status.CONVERGED or at_supremum:
                return optimum
        warn("A refit did not converge, so what rests on it is NaN.", ConvergenceWarning)
        return None

    def best_loglik(self, problem: Problem, start: Any = None) -> float:
        optimum = self.refit(problem, start)
        return np.nan if optimum is None else optimum.solution.loglik

    def weighting(self) -> Weighting | None:
        if (weights := self.problem.weights) is None:
            return None
        total = float(weights.sum())
        return Weighting(total, float(weights @ (weights / total)), not (weights % 1).any())
