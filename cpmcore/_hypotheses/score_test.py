"""Score tests of candidate columns, each added alone to one fit.

A candidate g has the score sum(g_eta g). Its information is sum(e g^2), less what the cuts explain,
less what the slopes explain. All three are sums over rows, so no candidate needs a refit.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from cpmcore._columns import aligned
from cpmcore._core.information import at_tops
from cpmcore._core.problem import Problem
from cpmcore._covariance import RowDerivatives
from cpmcore._hypotheses import candidates, saddlepoint
from cpmcore._typing import Array, Floats, Ints

_WIDEST = 96  # columns that the kernel can keep in the first-level cache

STATUSES = ("ok", "missing or infinite values", "no information")


class Scores(NamedTuple):
    """By candidate. The numbers are NaN unless the status is 0."""

    estimate: Floats
    std_error: Floats
    statistic: Floats
    status: Ints  # among STATUSES


class Scorer:
    """A fit's side of those sums. `rows` gives the row of G that each row of `problem` is, and V is
    the slopes' block of the inverse information."""

    def __init__(self, problem: Problem, cut: Floats, beta: Floats, V: Floats, rows: Ints) -> None:
        fit = RowDerivatives(problem, cut, beta, V)
        terms, M, A = fit.terms, fit.inverse.M, fit.inverse.A
        assert M is not None
        self.rows, self.up, self.per_pivot = rows.astype(np.int64), A.up, A.per_pivot
        self.row_weights = problem.row_weights()
        self.law = saddlepoint.ScoreLaw(problem, terms.g_eta)
        chain, self.tops = ~problem.spans(), problem.tops().astype(np.int64) * problem.informative()
        e_at_tops = at_tops(problem, terms.e_low * chain, terms.e_high * chain)
        self.springs = np.column_stack([*e_at_tops, terms.e_low + terms.e_high, self.law.weights])
        self.joints = None
        if len(A.joints):
            self.joints = A.R_inverse, A.by_joint(problem, terms.e_low, terms.e_high).T.tocsr()

        # Each row's score, and its tie to each slope when the cuts are free to follow.
        ties = terms.e_low[:, None] * (problem.X - M[problem.first])
        ties += terms.e_high[:, None] * (problem.X - M[problem.last + 1])
        self.weights = np.ascontiguousarray(np.vstack([terms.g_eta, ties.T]))
        # The solver's V is from before its last step. Unrefined, it would leave a copy of a
        # covariate some information of its own.
        self.V = 2 * V - V @ (ties.T @ problem.X) @ V

    def __call__(self, G: Array) -> Scores:
        G = G.view(np.uint8) if G.dtype == bool else G
        G = aligned(G) if G.dtype in candidates.DTYPES else G.astype(np.float64)
        # The median of a few rows: the common value, if a candidate is rare.
        base = np.sort(G[self.rows[np.linspace(0, len(self.rows) - 1, 9).astype(int)]], axis=0)[4]
        with np.errstate(invalid="ignore", over="ignore", divide="ignore"):
            score, information, squares, cubes = self._sums(G, base.astype(np.float64))
            faults = [~np.isfinite(cubes), ~(np.abs(information) > 1e-10 * np.abs(squares))]
            status = np.select(faults, [1, 2], 0)
            information[(status != 0) | (information < 0)] = np.nan  # the cauchit's can be negative
            estimate, error = score / information, information**-0.5
            statistic = score * estimate

            skewness = self.law.third_moment * cubes * error**3
            checked = np.flatnonzero((status == 0) & saddlepoint.in_doubt(statistic, 1, skewness))
            if len(checked):
                saddle, variance = self.law.test(G[:, checked].take(self.rows, 0), base[checked])
                moved = saddlepoint.overrules(saddle, statistic[checked])
                k, saddle, variance = checked[moved], saddle[moved], variance[moved]
                statistic[k], estimate[k] = saddle, score[k] / variance
                error[k] = np.where(saddle > 0, np.abs(estimate[k]) / saddle**0.5, variance**-0.5)
        return Scores(estimate, error, statistic, status)

    def _sums(self, G: Array, base: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """Each candidate's score and information, its sum(e g^2), and its sum(w |g|^3)."""
        fit = self.rows, self.tops, self.springs, self.weights, self.up, self.per_pivot
        parts = (slice(start, start + _WIDEST) for start in range(0, G.shape[1], _WIDEST))
        sums = np.hstack([candidates.sums(G[:, k], base[k], *fit) for k in parts])
        squares, cubes, by_cuts, score = sums[:4]
        information = squares - by_cuts - _quadratic(self.V, sums[4:])
        if self.joints is not None:
            R_inverse, at_joints = self.joints
            information -= _quadratic(R_inverse, at_joints @ (G[self.rows] - base))
        return score, information, squares, cubes


def _quadratic(V: Any, columns: Floats) -> Floats:
    return ((V @ columns) * columns).sum(axis=0)
