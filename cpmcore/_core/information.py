"""The block A of the information that belongs to the cuts, factored for use after a fit.

Without spans A is tridiagonal. With them, call the cuts at their ends joints, as the solver does.
Holding the joints still leaves a tridiagonal matrix with inverse G, and

    inverse(A) = G + Phi inverse(R) Phi',

where column k of Phi is the shape that the cuts take when joint k alone moves by one (two entries
a row at most), and R = Phi' A Phi is sparse.

Tens of thousands of measured values under as many long spans make R too large. But then the chain
is far stiffer than the spans, and a cut all but follows the joints on either side of it. So only
some ends are made joints, and the formula holds nearly. `solve` corrects it to rounding error;
the cuts' own variances keep a small relative error, which docs/method.md gives.

Arrays over cuts have K + 1 entries, and are zero at the infinite ones.
"""

from __future__ import annotations

from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from cpmcore._core import block_inverse, spans, tridiagonal
from cpmcore._core.problem import Problem
from cpmcore._core.springs import SLACK, Indefinite, Springs, conjugate_gradients, dots
from cpmcore._errors import InputError
from cpmcore._typing import Floats, Ints

__all__ = ["Information", "Springs", "at_cuts", "at_tops"]

_WORK = 4e9  # the sum of the cubes of R's blocks that takes about a second
_GIVES = 10.0 ** np.arange(-10, -3.9, 0.5)  # to try in turn, for spans.thinned
_LARGEST_BLOCK = 12_000  # joints; each dense matrix then takes over a gigabyte


def at_cuts(problem: Problem, low: Floats, high: Floats, X: Floats) -> Floats:
    """(K + 1, q): row i adds low[i] X[i] at its lower cut, and high[i] X[i] at its upper one."""
    B = np.full((problem.n_categories + 1, X.shape[1]), 0.0)  # np.zeros would fault twice a page
    tridiagonal.scatter(problem.first, low, X, B)
    tridiagonal.scatter(problem.last, high, X, B[1:])
    return B


def at_tops(problem: Problem, low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """Rows' values at their lower and upper cuts, as values under and at their tops."""
    open_above = problem.open_above()
    return np.where(open_above, 0.0, low), np.where(open_above, low, high)


def _block_bounds(springs: Springs, joints: Ints) -> list[int]:
    """The blocks of R, in which a span ties the joints on either side of both its ends."""
    cuts, m = np.arange(len(springs.e)), len(joints)
    before, after = joints.searchsorted(cuts, "right") - 1, joints.searchsorted(cuts)
    low, high = springs.span_cuts.T
    return block_inverse.bounds_of(m, before[low], np.minimum(after[high], m - 1))


def _joints_among(ends: Ints, springs: Springs) -> Ints:
    """All the spans' ends if R is then cheap, and otherwise as many as are worth their cost."""

    def work(joints: Ints) -> float:
        return float((np.diff(_block_bounds(springs, joints)) ** 3.0).sum())

    if len(ends) ** 3 <= _WORK or work(ends) <= _WORK:
        return ends
    load = np.abs(springs.e) + spans.at_ends(springs.span_cuts, springs.span_c, len(springs.e))
    choices = [ends, *(spans.thinned(ends, load, springs.c, give) for give in _GIVES)]
    affordable = max(_WORK, 2 * work(choices[-1]))
    return next(joints for joints in choices if work(joints) <= affordable)


class Information:
    def __init__(self, springs: Springs) -> None:
        self.springs, ends = springs, np.flatnonzero(np.bincount(springs.span_cuts.ravel()))
        self.joints = joints = _joints_among(ends, springs)
        self.exact = len(joints) == len(ends)
        e, c = springs.e.copy(), springs.c.copy()
        e[joints + 1] += c[joints]
        e[joints - 1] += c[joints - 1]
        c[joints] = c[joints - 1] = 0.0
        still = np.concatenate([joints, np.flatnonzero(np.isinf(e)), [0, len(e) - 1]])
        e[still] = 1.0
        self.up, self.down, self.per_pivot, self.G = tridiagonal.factor(e, c)
        self.per_pivot[still] = self.G[still] = 0.0
        if len(joints):
            self._couple_joints()

    def _couple_joints(self) -> None:
        from scipy.sparse import csr_array, diags

        joints, m, (e, c, span_cuts, span_c) = self.joints, len(self.joints), self.springs.finite()
        bounds = _block_bounds(self.springs, joints)
        if (largest := np.diff(bounds).max()) > _LARGEST_BLOCK:
            raise InputError(
                f"The intervals of y tie {largest:,} intercepts together, and their variances can "
                f"be found for {_LARGEST_BLOCK:,}. Widen the intervals to a coarser common grid."
            )
        # Each cut follows the joint at or before it, and the joint after that one.
        self.shapes = np.zeros((len(e), 2))
        self.shapes[joints + 1, 0], self.shapes[joints - 1, 1] = c[joints], c[joints - 1]
        tridiagonal.solve(self.up, self.per_pivot, self.shapes)
        self.shapes[joints, 0] = 1.0
        before = joints.searchsorted(np.arange(len(e)), "right") - 1
        self.followed: Ints = np.clip(before[:, None] + [0, 1], 0, m - 1)
        starts = np.arange(0, 2 * len(e) + 1, 2)
        self.Phi = csr_array((self.shapes.flatten(), self.followed.flatten(), starts), (len(e), m))
        self.Phi.eliminate_zeros()

        ties = c[joints[1:] - 1] * self.shapes[joints[1:] - 1, 0]
        own = self.Phi.T @ e + SLACK + np.append(ties, 0.0) + np.append(0.0, ties)
        stretch = self.Phi[span_cuts[:, 1]] - self.Phi[span_cuts[:, 0]]
        R = diags([-ties, own, -ties], [-1, 0, 1]) + stretch.T @ (stretch * span_c[:, None])
        self.R_inverse = block_inverse.BlockInverse(csr_array(R), bounds)

    @cached_property
    def definite(self) -> bool:
        """Whether A is positive definite, as under the cauchit it need not be."""
        chain = bool((self.per_pivot >= 0).all() and np.isfinite(self.per_pivot).all())
        return chain and (not len(self.joints) or self.R_inverse.is_definite())

    def solve(self, B: Floats) -> Floats:
        """inverse(A) B, in place."""
        if self.exact:
            return self._nearly(B)
        given = B.copy()
        enough = 1e-22 * dots(given, self._nearly(B))
        with suppress(Indefinite):  # only after a fit that failed, and has said so
            times = self.springs.finite().times
            B += conjugate_gradients(
                times, lambda r: self._nearly(r.copy()), given - times(B), enough
            )
        return B

    def _nearly(self, B: Floats) -> Floats:
        """(G + Phi inverse(R) Phi') B, in place."""
        moved = self.Phi @ (self.R_inverse @ (self.Phi.T @ B)) if len(self.joints) else None
        tridiagonal.solve(self.up, self.per_pivot, B)
        if moved is not None:
            B += moved
        return B

    def diagonal(self) -> Floats:
        """The diagonal of inverse(A)."""
        if not len(self.joints):
            return self.G
        return self.G + self.spread(*self.R_inverse.near_diagonal())

    def spread(self, on: Floats, beside: Floats) -> Floats:
        """The diagonal of Phi V Phi', from the entries (j, j) and (j, j + 1) of V."""
        (a, b), (j, k) = self.shapes.T, self.followed.T
        return a * a * on[j] + 2 * a * b * beside[j] + b * b * on[k]

    def by_joint(self, problem: Problem, low: Floats, high: Floats) -> Any:
        """Sparse (n, joints): Phi' applied to each row's values at its two cuts."""
        lower, upper = self.Phi[problem.first], self.Phi[problem.last + 1]
        return (lower * low[:, None] + upper * high[:, None]).tocsr()
