"""Variances of the estimates: from the information, by the sandwich, or by the jackknife.

The information is [[A, -Z], [-Z', D]], where Z gathers e x at the cuts. With M = inverse(A) Z and
V the inverse of the Schur complement, a score (s_cut, s_beta) moves the estimates by

    d_beta = V (s_beta + M' s_cut),    d_cut = inverse(A) s_cut + M d_beta.

The sandwich is the sum, over independent units, of the squares of those moves. The jackknife's
moves are a Newton step without the unit's own information, which leverage.py allows for.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cpmcore._core import leverage, path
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

    def cut_variance(self, V: Floats) -> CutVariance:
        """From the information alone."""
        with_beta = self.M @ V
        variance = self.A.diagonal() + row_dots(self.M, with_beta)
        return CutVariance(variance, with_beta, self.A.springs)


class Sandwich:
    """Robust variances, from how far each unit moves the estimates."""

    def __init__(self, problem: Problem, cut: Floats, beta: Floats, V: Floats, units: Ints) -> None:
        self.curvature, self.V, self.units = Curvature(problem, cut, beta), V, units
        self.d_beta = self.curvature.slope_moves(V, units)

    def beta_cov(self) -> Floats:
        return self.d_beta.T @ self.d_beta

    def cut_variance(self) -> CutVariance:
        A, M = self.curvature.A, self.curvature.M
        direct = self._direct(self.d_beta[self.units])
        with_beta = direct + M @ (self.d_beta.T @ self.d_beta)
        squares = A.cluster_squares(self.curvature.problem, self.curvature.terms, self.units)
        return CutVariance(squares + row_dots(M, with_beta + direct), with_beta, A.springs)

    def moves(self, h: Floats, x: Floats) -> Floats:
        """(units, m): how far each unit moves h cut - x beta."""
        curvature = self.curvature
        d_beta = self.V @ (h @ curvature.M - x).T
        d_cut = curvature.A.solve(h.T.copy()) + curvature.M @ d_beta
        return by_unit(curvature.along(d_cut, curvature.problem.X @ d_beta), self.units)

    def _direct(self, values: Floats) -> Floats:
        """The sum over rows of inverse(A) s_cut times the row's `values`."""
        problem, terms = self.curvature.problem, self.curvature.terms
        return self.curvature.A.solve(at_cuts(problem, terms.g_low, terms.g_high, values))


class Jackknife(Sandwich):
    """(G - 1) / G times the sum of the squared moves on leaving out each of G units.

    A unit with an even share of the information moves the estimates G / (G - 1) times as far as
    the sandwich has it. To that are added its `further` moves of the slopes, and its `lift` of all
    the cuts of each chain.
    """

    def __init__(self, problem: Problem, cut: Floats, beta: Floats, V: Floats, units: Ints) -> None:
        super().__init__(problem, cut, beta, V, units)
        terms, G = self.curvature.terms, len(self.d_beta)
        self.inflation, self.chain = G / (G - 1), chain_of(cut)
        linear = regression(problem, cut, terms)
        scores = by_unit(terms.g_eta[:, None] * linear.T, units)
        moves = leverage.further_moves(linear, units, scores, 1 / (G - 1)) / self.inflation
        self.further, self.lift = moves[:, : len(beta)], moves[:, len(beta) :]

    def beta_cov(self) -> Floats:
        whole = self.d_beta + self.further
        return self.inflation * (whole.T @ whole)

    def cut_variance(self) -> CutVariance:
        variance, with_beta, springs = super().cut_variance()
        M, chain, lift, units = self.curvature.M, self.chain, self.lift, self.units
        with_beta += self._direct(self.further[units]) + M @ (self.d_beta.T @ self.further)
        with_beta += (lift.T @ (self.d_beta + self.further))[chain]
        own_lift = lift[units, chain[self.curvature.problem.first], None]
        with_lift = self._direct(own_lift)[:, 0] + row_dots(M, (lift.T @ self.d_beta)[chain])
        variance = variance + 2 * with_lift + (lift**2).sum(axis=0)[chain]
        return CutVariance(self.inflation * variance, self.inflation * with_beta, springs)

    def moves(self, h: Floats, x: Floats) -> Floats:
        further = self.lift @ by_unit(h.T, self.chain) - self.further @ x.T
        return np.sqrt(self.inflation) * (super().moves(h, x) + further)


def chain_of(cut: Floats) -> Ints:
    """For each cut, the chain that it belongs to: 0, unless there are strata."""
    return np.cumsum(cut == -np.inf) - 1


def regression(problem: Problem, cut: Floats, terms: Terms) -> leverage.Regression:
    """The linear regression whose information is the problem's, in the slopes and the levels."""
    chain, (n, p) = chain_of(cut), problem.X.shape
    T = np.zeros((n, p + chain[-1] + 1))
    T[:, :p] = problem.X
    T[np.arange(n), p + chain[problem.first]] = -1.0
    penalty = np.zeros(T.shape[1])
    penalty[:p] = 0.0 if problem.penalty is None else problem.penalty
    # Under the cauchit, a row far out in a tail has negative curvature.
    return leverage.Regression(T, np.abs(terms.e_low + terms.e_high), penalty)


def by_unit(scores: Floats, units: Ints) -> Floats:
    totals = np.zeros((int(units.max()) + 1, scores.shape[1]))
    path.scatter(units, np.ones(len(units)), np.ascontiguousarray(scores), totals)
    return totals


def row_dots(a: Floats, b: Floats) -> Floats:
    return np.einsum("ij,ij->i", a, b)
