"""The border of the information [[A, -Z], [-Z', D]] written out, for work outside the solver."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cpmcore._core import products, tridiagonal
from cpmcore._core.information import at_cuts
from cpmcore._core.links import Terms
from cpmcore._core.problem import Problem
from cpmcore._core.scale_effects import ScaleTerms
from cpmcore._typing import Floats

WIDE = 64  # columns, over which BLAS is too much faster to go without


class Border(NamedTuple):
    """Of the slopes, and then of any scale effects."""

    Z: Floats  # (K + 1, k)
    D: Floats  # (k, k)
    g: Floats  # (k,): the gradient

    @classmethod
    def of(cls, problem: Problem, terms: Terms, scale: ScaleTerms | None = None) -> Border:
        X, e = problem.X, terms.e_low + terms.e_high
        dense = cls(ties(problem, terms, scale), inner(X, X * e[:, None]), inner(X, terms.g_eta))
        if scale is not None:
            return dense._with_scale_effects(problem, scale)
        return dense if problem.factor is None else dense._with_factor(problem, terms)

    def _with_scale_effects(self, problem: Problem, terms: ScaleTerms) -> Border:
        assert problem.spread is not None
        z = problem.spread.Z
        mixed = inner(problem.X, z * (terms.z_low + terms.z_high)[:, None])
        return Border(
            self.Z,
            np.block([[self.D, mixed], [mixed.T, inner(z, z * terms.d[:, None])]]),
            np.append(self.g, inner(z, terms.g)),
        )

    def _with_factor(self, problem: Problem, terms: Terms) -> Border:
        """A coded factor's columns are never written out."""
        assert problem.factor is not None
        (codes, n_columns, at), X, e = problem.factor, problem.X, terms.e_low + terms.e_high
        levels, p = n_columns + 1, X.shape[1]
        cells = np.concatenate([problem.first, problem.last + 1]) * levels + np.tile(codes, 2)
        own_Z = np.bincount(cells, np.append(terms.e_low, terms.e_high), len(self.Z) * levels)
        mixed = np.zeros((levels, p))
        tridiagonal.scatter(codes, e, X, mixed)
        Z = np.column_stack([self.Z, own_Z.reshape(-1, levels)[:, 1:]])
        own_D = np.diag(np.bincount(codes, e, levels)[1:])
        D = np.block([[self.D, mixed[1:].T], [mixed[1:], own_D]])
        g = np.append(self.g, np.asarray(np.bincount(codes, terms.g_eta, levels)[1:], float))
        order = np.insert(np.arange(p), at, np.arange(p, len(g)))
        return Border(Z[:, order], D[np.ix_(order, order)], g[order])


def ties(problem: Problem, terms: Terms, scale: ScaleTerms | None) -> Floats:
    """Z, but for a coded factor's columns."""
    Z = at_cuts(problem, terms.e_low, terms.e_high, problem.X)
    if scale is None or problem.spread is None:
        return Z
    return np.column_stack([Z, at_cuts(problem, scale.z_low, scale.z_high, problem.spread.Z)])


def inner(A: Floats, B: Floats) -> Floats:
    """A' B. BLAS would split so long a sum in a way that depends on its number of threads."""
    if B.ndim == 1:
        return np.einsum("i...,i->...", A, B)
    return A.T @ B if A.shape[1] > WIDE else products.inner(A.T, np.ascontiguousarray(B), 1)
