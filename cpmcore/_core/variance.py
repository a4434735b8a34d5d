"""Variances of the estimates, from the information or by the sandwich.

The information is [[A, -Z], [-Z', D]], where Z gathers e x at the cuts. With M = inverse(A) Z and
V the inverse of the Schur complement, a score (s_cut, s_beta) moves the estimates by

    d_beta = V (s_beta + M' s_cut),    d_cut = inverse(A) s_cut + M d_beta.

The sandwich is the sum, over independent units, of the squares of those moves.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cpmcore._core import path
from cpmcore._core.information import Information, Springs, at_cuts, scores_along
from cpmcore._core.links import Terms
from cpmcore._core.problem import Problem
from cpmcore._typing import Floats, Ints


class CutVariance(NamedTuple):
    variance: Floats  # (K + 1,)
    with_beta: Floats  # (K + 1, p): covariances with the slopes
    springs: Springs


class Curvature:
    """The derivatives of a problem at given estimates."""

    def __init__(self, problem: Problem, cut: Floats, beta: Floats) -> None:
        self.problem = problem
        self.terms: Terms = problem.terms(cut, beta)
        self.A = Information(Springs.of(problem, self.terms))
        self.M = self.A.solve(at_cuts(problem, self.terms.e_low, self.terms.e_high, problem.X))

    def along(self, d_cut: Floats, d_eta: Floats) -> Floats:
        return scores_along(self.problem, self.terms, d_cut, d_eta)

    def slope_moves(self, V: Floats, units: Ints) -> Floats:
        """(units, p): d_beta for each unit's score."""
        return by_unit(self.along(self.M, self.problem.X), units) @ V


def by_unit(scores: Floats, units: Ints) -> Floats:
    totals = np.zeros((int(units.max()) + 1, scores.shape[1]))
    path.scatter(units, np.ones(len(units)), np.ascontiguousarray(scores), totals)
    return totals


def sandwich(problem: Problem, cut: Floats, beta: Floats, V: Floats, units: Ints) -> Floats:
    """The robust covariance of the slopes."""
    moves = Curvature(problem, cut, beta).slope_moves(V, units)
    return moves.T @ moves


def cut_variance(
    problem: Problem, cut: Floats, beta: Floats, V: Floats, units: Ints | None
) -> CutVariance:
    """The cuts' variances, and their covariances with the slopes; robust if `units` are given."""
    curvature = Curvature(problem, cut, beta)
    A, M, terms = curvature.A, curvature.M, curvature.terms
    if units is None:
        with_beta = M @ V
        return CutVariance(A.diagonal() + _row_dots(M, with_beta), with_beta, A.springs)
    moves = curvature.slope_moves(V, units)
    direct = A.solve(at_cuts(problem, terms.g_low, terms.g_high, moves[units]))
    with_beta = direct + M @ (moves.T @ moves)
    variance = A.cluster_squares(problem, terms, units) + _row_dots(M, with_beta + direct)
    return CutVariance(variance, with_beta, A.springs)


def _row_dots(a: Floats, b: Floats) -> Floats:
    return np.einsum("ij,ij->i", a, b)
