"""Variances of the estimates: from the information, by the sandwich, or by the jackknife.

The information is [[A, -Z], [-Z', D]], where Z gathers e x at the cuts. With M = inverse(A) Z and
V the inverse of the Schur complement, a score (s_cut, s_beta) moves the estimates by

    d_beta = V (s_beta + M' s_cut),    d_cut = inverse(A) s_cut + M d_beta.

The sandwich is the sum, over independent units, of the squares of those moves. The jackknife's
moves are a Newton step without the unit's own information, which leverage.py allows for.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cpmcore._core import tridiagonal
from cpmcore._core.information import Information, Springs, at_cuts, scores_along
from cpmcore._core.links import Terms
from cpmcore._core.problem import Problem
from cpmcore._covariance import leverage
from cpmcore._typing import Floats, Ints


class Unformed:
    """A matrix that is known by its products, and is written out only if it must be."""

    def __init__(self, times: Callable[[Floats], Floats], width: int) -> None:
        self.times, self.width = times, width

    def __getitem__(self, rows: slice) -> Unformed:
        return Unformed(lambda B: self.times(B)[rows], self.width)

    @cached_property
    def whole(self) -> Floats:
        return self.times(np.eye(self.width))


class CutVariance(NamedTuple):
    variance: Floats  # (K + 1,)
    with_beta: Floats | Unformed  # (K + 1, p): covariances with the slopes
    springs: Springs

    def written_out(self) -> Floats:
        return self.with_beta.whole if isinstance(self.with_beta, Unformed) else self.with_beta

    def with_rows(self, X: Floats) -> tuple[Floats, Floats]:
        """Two matrices whose product C L' is the covariance of each cut with each row's x beta."""
        if isinstance(self.with_beta, Unformed) and len(X) < self.with_beta.width / 2:
            return self.with_beta.times(X.T), np.eye(len(X))
        return self.written_out(), X

    def within(self, cuts: slice) -> CutVariance:
        """The part that concerns one stratum."""
        e, c, span_cuts, span_c = self.springs
        own = (cuts.start <= span_cuts[:, 0]) & (span_cuts[:, 0] < cuts.stop)
        springs = Springs(e[cuts], c[cuts], span_cuts[own] - cuts.start, span_c[own])
        return CutVariance(self.variance[cuts], self.with_beta[cuts], springs)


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
        return self.curvature.A.direct(self.curvature.problem, self.curvature.terms, values)


class Jackknife(Sandwich):
    """(G - 1) / G times the sum of the squared moves on leaving out each of G units.

    A unit with an even share of the information moves the estimates G / (G - 1) times as far as
    the sandwich has it. To that are added its `further` moves of the slopes, and its `lift` of all
    the cuts of each stratum.
    """

    def __init__(self, problem: Problem, cut: Floats, beta: Floats, V: Floats, units: Ints) -> None:
        super().__init__(problem, cut, beta, V, units)
        terms, G = self.curvature.terms, len(self.d_beta)
        self.inflation, self.stratum = G / (G - 1), problem.stratum_of(np.arange(len(cut)))
        linear = regression(problem, terms)
        scores = by_unit(terms.g_eta[:, None] * linear.rows(slice(None)), units)
        moves = leverage.further_moves(linear, units, scores, 1 / (G - 1)) / self.inflation
        self.further, self.lift = moves[:, : len(beta)], -moves[:, len(beta) :]

    def beta_cov(self) -> Floats:
        whole = self.d_beta + self.further
        return self.inflation * (whole.T @ whole)

    def cut_variance(self) -> CutVariance:
        plain = super().cut_variance()
        variance, with_beta = plain.variance, plain.written_out()
        M, stratum, lift, units = self.curvature.M, self.stratum, self.lift, self.units
        with_beta += self._direct(self.further[units]) + M @ (self.d_beta.T @ self.further)
        with_beta += (lift.T @ (self.d_beta + self.further))[stratum]
        own_lift = lift[units, stratum[self.curvature.problem.first], None]
        with_lift = self._direct(own_lift)[:, 0] + row_dots(M, (lift.T @ self.d_beta)[stratum])
        variance = variance + 2 * with_lift + (lift**2).sum(axis=0)[stratum]
        return CutVariance(self.inflation * variance, self.inflation * with_beta, plain.springs)

    def moves(self, h: Floats, x: Floats) -> Floats:
        further = self.lift @ by_unit(h.T, self.stratum) - self.further @ x.T
        return np.sqrt(self.inflation) * (super().moves(h, x) + further)


def regression(problem: Problem, terms: Terms) -> leverage.Regression:
    """The linear regression whose information is the problem's, in the slopes and the levels."""
    X, n, n_strata = problem.matrix(), len(problem.first), len(problem.bounds()) - 1
    if problem.factor is None and problem.strata is None:
        T = np.column_stack([X, np.ones(n)])
    else:
        from scipy.sparse import csr_array, hstack

        stratum = problem.stratum_of(problem.first)
        levels = csr_array((np.ones(n), stratum, np.arange(n + 1)), (n, n_strata))
        T = csr_array(hstack([csr_array(X), levels], "csr"))
    penalty = np.zeros(T.shape[1])
    penalty[:-n_strata] = 0.0 if problem.penalty is None else problem.penalty
    # Under the cauchit, a row far out in a tail has negative curvature.
    return leverage.Regression(T, np.abs(terms.e_low + terms.e_high), penalty)


def by_unit(scores: Floats, units: Ints) -> Floats:
    totals = np.zeros((int(units.max()) + 1, scores.shape[1]))
    tridiagonal.scatter(units, np.ones(len(units)), np.ascontiguousarray(scores), totals)
    return totals


def blocks(count: int, width: int, most: int = 1 << 20) -> Iterator[slice]:
    """Slices of `count` rows, so that a block of rows x `width` holds at `most` so many numbers."""
    step = max(1, most // max(width, 1))
    return (slice(start, start + step) for start in range(0, count, step))


def row_dots(a: Floats, b: Floats) -> Floats:
    return np.einsum("ij,ij->i", a, b)
