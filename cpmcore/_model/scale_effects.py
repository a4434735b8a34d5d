"""A fit's scale effects. Their columns are divided by a `scale`, as those of X are, but they are
not centred: the cuts and the slopes are on the scale at z = 0."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from cpmcore._columns import Design
from cpmcore._core.problem import Problem, Solution
from cpmcore._covariance import leverage
from cpmcore._typing import Bools, Floats, Ints


class ScaleEffects(NamedTuple):
    design: Design  # of the columns z
    gamma: Floats  # (q,): a row's spread is exp(z gamma)
    scale: Floats  # (q,)
    centre: Floats  # (q,): the mean of the fitted rows, on the solver's scale
    bread: Floats  # (p + q, p + q): the inverse information's block for the slopes and gamma
    reach: Floats  # (q,): how far 0 lies outside each column's range, in widths of that range
    carriers: Floats  # (q,): as in Covariance; infinite unless the errors are robust

    @classmethod
    def of(
        cls, design: Design, scale: Floats, problem: Problem, solution: Solution, units: Ints | None
    ) -> ScaleEffects:
        """`units` has each row's, if the errors are robust."""
        assert problem.spread is not None
        Z, carriers = problem.spread.Z, np.full(len(scale), np.inf)
        low, high = np.array([(z.min(), z.max()) for z in Z.T]).T
        reach = np.maximum(np.maximum(low, -high), 0.0) / np.maximum(high - low, 1e-100)
        if units is not None:  # every row says about as much of its spread
            rows, w = problem._replace(X=Z, spread=None, link="probit"), problem.row_weights()
            T = np.column_stack([Z, np.ones(len(Z))])
            linear = leverage.Regression(T, w, w, np.zeros(T.shape[1]), problem.weights)
            carriers = leverage.carriers(linear, rows, units)[: len(scale)]
        gamma = solution.beta[problem.n_slopes :]
        return cls(design, gamma, scale, Z.mean(axis=0), solution.beta_cov, reach, carriers)

    def matrix(self, new: Any, name: str = "new") -> Floats:
        """New rows' z on the solver's scale."""
        return self.design.matrix(new, name) / self.scale

    @property
    def far(self) -> Bools:
        return self.reach > 1
