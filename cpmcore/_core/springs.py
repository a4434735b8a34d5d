"""The block A of the information that belongs to the cuts, and how to solve without factoring it.

Many spans make A too costly to factor at each step, but a product with A takes one pass over them.
So use conjugate gradients, with a band of A as the preconditioner. A span that is left out of the
band still adds to its diagonal. Little is lost by that: long spans are weak, and short ones fit.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cpmcore._core import banded, spans, tridiagonal
from cpmcore._core.links import Terms
from cpmcore._core.problem import Problem
from cpmcore._typing import Floats, Ints

Operator = Callable[[Floats], Floats]

SLACK = 1e-200  # as in src_c/kernels.h
_BAND_WORK = 2e7  # cuts x width^2
_MOST_ITERATIONS = 2000


class Indefinite(Exception):
    """A matrix that should be positive definite is not."""


class Springs(NamedTuple):
    e: Floats  # (K + 1,); infinite at the infinite cuts, which nothing can move
    c: Floats  # (K + 1,): between each cut and the next
    span_cuts: Ints  # (spans, 2)
    span_c: Floats  # (spans,)

    @classmethod
    def of(cls, problem: Problem, terms: Terms) -> Springs:
        size, wide = problem.n_categories + 1, problem.spans()
        low, high = problem.first, problem.last + 1
        e = np.bincount(low, terms.e_low, size) + np.bincount(high, terms.e_high, size)
        c = np.asarray(np.bincount(low, np.where(wide, 0.0, terms.c), size), np.float64)
        ends = np.column_stack([low[wide], high[wide]])
        merged = spans.merge(ends, terms.c[wide], np.arange(size, dtype=np.int64), c)
        return cls(np.where(problem.infinite(), np.inf, e), c, *merged)

    def finite(self) -> Springs:
        """With any ordinary stiffness at the infinite cuts, for use where no force acts on them."""
        return self._replace(e=np.where(np.isinf(self.e), 1.0, self.e))

    def tied(self, run: Ints) -> Springs:
        """The springs between runs of cuts that move as one. `run` numbers them from 0."""
        c = np.append(self.c[:-1][run[1:] > run[:-1]], 0.0)
        e = np.asarray(np.bincount(run, self.e), np.float64)
        return Springs(e, c, *spans.merge(self.span_cuts, self.span_c, run, c))

    def times(self, X: Floats) -> Floats:
        """A X, for finite springs."""
        return spans.times(*self, np.ascontiguousarray(X))

    def preconditioner(self) -> Operator:
        """A function that applies the inverse of a band of A."""
        m, lengths = len(self.e), self.span_cuts[:, 1] - self.span_cuts[:, 0]
        e = self.e + spans.at_ends(self.span_cuts, self.span_c, m)
        inside = np.flatnonzero(lengths <= np.sqrt(_BAND_WORK / m))
        if self.span_c[inside].sum() > 0.8 * self.span_c.sum():
            return _banded(
                e, self.c, self.span_cuts[inside, 0], lengths[inside], self.span_c[inside]
            )
        up, _, per_pivot, _ = tridiagonal.factor(e, self.c)
        if not (per_pivot > 0).all():
            raise Indefinite

        def solve(B: Floats) -> Floats:
            tridiagonal.solve(up, per_pivot, B := B.copy())
            return B

        return solve


def _banded(e: Floats, c: Floats, lows: Ints, lengths: Ints, span_c: Floats) -> Operator:
    m, width = len(e), int(lengths.max()) + 1
    band = np.bincount(lows * width + lengths, -span_c, m * width).astype(np.float64, copy=False)
    band = band.reshape(m, width)
    band[:, 0] = e + SLACK + (1 + 1e-14) * (c + np.roll(c, 1))  # a margin for the rounding of c
    band[:, 1] = -c
    if not banded.factor(band):
        raise Indefinite

    def solve(B: Floats) -> Floats:
        banded.solve(band, rows := B.T.copy())
        return np.ascontiguousarray(rows.T)

    return solve


def conjugate_gradients(
    times: Operator, precondition: Operator, B: Floats, enough: Floats | float
) -> Floats:
    """Solve for each column of B, until its residual r has r' precondition(r) at most `enough`."""
    X, residual = np.zeros_like(B), B.copy()
    direction = precondition(residual)
    size = dots(residual, direction)
    for _ in range(_MOST_ITERATIONS):
        if not (going := size > enough).any():
            return X
        product = times(direction)
        curvature = np.where(going, dots(direction, product), np.inf)
        if not (curvature > 0).all():
            break
        X += size / curvature * direction
        residual -= size / curvature * product
        better, before = precondition(residual), np.where(going, size, np.inf)
        size = dots(residual, better)
        direction = better + size / before * direction
    raise Indefinite  # or too nearly singular to tell


def dots(A: Floats, B: Floats) -> Floats:
    """The inner products of matching columns."""
    return np.einsum("ij,ij->j", A, B)
