"""The log-likelihood's quadratic model, and its maximum among steps that keep the cuts in order.

With the information [[A, -Z], [-Z', D]], D = L L' and Y = Z inverse(L'), the slopes drop out. What
is left is to maximise g' d - d' (A - Y Y') d / 2 over the moves d of the cuts, such that no gap
turns negative. Guess which gaps are *shut*, and solve with their cuts tied. Then shut those that
came out negative, reopen those whose cuts pull apart, and solve again: a primal-dual active set.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cpmcore._core import border, products, tridiagonal
from cpmcore._core.border import Border, inner
from cpmcore._core.links import Terms
from cpmcore._core.problem import Problem
from cpmcore._core.scale_effects import ScaleTerms
from cpmcore._core.springs import Indefinite, Operator, Springs, conjugate_gradients, dots
from cpmcore._intervals import support
from cpmcore._typing import Bools, Floats

_REOPENINGS = 4  # solves after which gaps are only shut, which must come to an end
_ALL_BUT_SHUT = 1e-4  # the share of a gap that a step leaves, if it is on its way to zero


class Step(NamedTuple):
    cut: Floats  # (K + 1,)
    beta: Floats  # (p,)
    shut: Bools  # (K,): the gaps that it leaves at zero
    slope: float  # of the objective along it


class Quadratic:
    """Raises `Indefinite` wherever it finds that the model has no maximum."""

    def __init__(
        self, problem: Problem, terms: Terms, scale: ScaleTerms | None, beta: Floats
    ) -> None:
        self.A = Springs.of(problem, terms).finite()
        self.g_cut, self.strain = support.forces(problem, terms)
        self.closable = ~support.covered_alone(problem)
        Z, D, g_beta = Border.of(problem, terms, scale)
        self.squares = D.diagonal()
        if problem.penalty is not None:
            D, g_beta = D + np.diag(problem.penalty), g_beta - problem.penalty * beta
        self.per_L = np.linalg.inv(_root(D))
        self.Y, self.h = _times(Z, self.per_L.T), self.per_L @ g_beta
        self.g = self.g_cut + products.times(self.Y, self.h)
        self.unit = float(problem.row_weights().mean())

    def step(self, gap: Floats, precision: float) -> Step:
        """The best step from cuts with these gaps, or failing that a good one."""
        g, precondition = self.g[:, None], self.A.preconditioner()
        self.enough = precision**2 * dots(g, precondition(g))
        free = conjugate_gradients(_less(self.A, self.Y), precondition, g, self.enough)[:, 0]

        d, shut, least = free, np.zeros(len(gap), dtype=bool), _ALL_BUT_SHUT * gap
        for solves in range(len(gap) + _REOPENINGS):
            changed = self.closable & ~shut & (gap + np.diff(d) <= (0.0 if solves else least))
            if 0 < solves < _REOPENINGS:
                changed |= support.gaining(~shut, self._forces(d), self.strain, self.unit)
            if not changed.any():
                break
            shut = shut ^ changed
            d = self._with_ties(shut, gap, d)
        if inner(self.g + self._forces(d), d) < -self.enough[0]:  # twice the model's gain
            d, shut = self._to_first_contact(gap, free)
        beta = self.per_L.T @ (self.h + inner(self.Y, d))
        return Step(d, beta, shut, float(inner(self.g, d) + self.h @ self.h))

    def _to_first_contact(self, gap: Floats, d: Floats) -> tuple[Floats, Bools]:
        """A step that is sure to gain: tie only cuts that touch already, and go until more do."""
        shut = np.zeros(len(gap), dtype=bool)
        while (closing := (gap == 0) & ~shut & (np.diff(d) <= 0)).any():
            shut |= closing
            d = self._with_ties(shut, gap, d)
        crossing = np.flatnonzero(self.closable & ~shut & (gap + np.diff(d) <= 0))
        if len(crossing):
            shares = gap[crossing] / -np.diff(d)[crossing]
            d, shut[crossing[shares.argmin()]] = shares.min() * d, True
        return d, shut

    def _forces(self, d: Floats) -> Floats:
        """The model's gradient, after the step d."""
        return self.g - _less(self.A, self.Y)(d[:, None])[:, 0]

    def _with_ties(self, shut: Bools, gap: Floats, near: Floats) -> Floats:
        """The best step that shuts these gaps, from a step `near` it."""
        run, starts = support.under(~shut), np.flatnonzero(np.append(True, ~shut))
        height = np.append(0.0, np.cumsum(np.where(shut, gap, 0.0)))
        height -= height[starts][run]  # of each cut over the first of its run
        level = np.bincount(run, near + height) / np.bincount(run)
        forces = np.add.reduceat(self._forces(level[run] - height), starts)[:, None]
        A, Y = self.A.tied(run), np.zeros((len(starts), self.Y.shape[1]))
        tridiagonal.scatter(run, np.ones(len(run)), self.Y, Y)
        level += conjugate_gradients(_less(A, Y), A.preconditioner(), forces, self.enough)[:, 0]
        return level[run] - height

    def covariance(self) -> tuple[Floats, float]:
        """The slopes' block of the inverse information, and the Newton decrement."""
        forms = self._forms()
        per_root = np.linalg.inv(_root(np.eye(len(self.h)) - forms[:-1, :-1]))
        score, half = per_root @ (self.h + forms[:-1, -1]), per_root @ self.per_L
        return half.T @ half, float(forms[-1, -1] + score @ score)

    def least_pivot(self) -> float:
        """The least share of a column's sum of squares that neither the cuts nor the columns before
        it explain."""
        root = _root(np.eye(len(self.h)) - self._forms()[:-1, :-1])
        return float(((root.diagonal() / self.per_L.diagonal()) ** 2 / self.squares).min(initial=1))

    def _forms(self) -> Floats:
        """B' inverse(A) B, where B holds Y and the cuts' gradient."""
        B, precondition = np.column_stack([self.Y, self.g_cut]), self.A.preconditioner()
        M = conjugate_gradients(self.A.times, precondition, B, 1e-15 * dots(B, precondition(B)))
        return inner(B, M) + inner(M, B - self.A.times(M))  # its error is the square of M's


def _less(A: Springs, Y: Floats) -> Operator:
    """The product of A - Y Y' with one column."""
    return lambda d: A.times(d) - products.times(Y, inner(Y, d[:, 0]))[:, None]


def _times(A: Floats, B: Floats) -> Floats:
    """A B, in C order."""
    return A @ B if A.shape[1] > border.WIDE else products.times(np.ascontiguousarray(A), B)


def _root(matrix: Floats) -> Floats:
    try:
        root = np.asarray(np.linalg.cholesky(matrix), np.float64)
    except np.linalg.LinAlgError:
        raise Indefinite from None
    if not np.isfinite(root).all():
        raise Indefinite
    return root
