"""Weighted least squares on a problem's columns and its strata, with a factor kept as codes."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from cpmcore._core import identification
from cpmcore._core.problem import Problem
from cpmcore._covariance import blocks, by_unit, dense
from cpmcore._covariance.arrays import one_hot
from cpmcore._typing import Floats, MaybeSparse


class Projection:
    """What the slopes and each stratum's level can stand in for. Arrays go by the rows."""

    def __init__(self, problem: Problem, weights: Floats) -> None:
        self.weights, self.stratum = weights, problem.stratum_of(problem.first)
        self.totals = np.maximum(np.bincount(self.stratum, weights), 1e-300)
        problem = problem._replace(X=identification.centred(problem.X, weights, self.stratum))
        self.X = problem.matrix()
        self.means: Floats = np.zeros((len(self.totals), problem.n_slopes))  # of X, in each stratum
        if problem.factor is not None:
            shares = one_hot(self.stratum, len(self.totals), weights / self.totals[self.stratum])
            self.means = dense(shares.T @ self.X)
        squares = identification.centred_squares(problem, weights)
        size = np.sqrt(np.maximum(squares.diagonal(), 1e-300))
        values, vectors = np.linalg.eigh(squares / size / size[:, None])
        kept = values > 1e-12
        self.whitener = vectors[:, kept] / size[:, None] / np.sqrt(values[kept])

    def fitted(self, weighted: Floats) -> Floats:
        """The fitted values of columns (n, q), which are given times the weights."""
        sums, W = by_unit(weighted, self.stratum), self.whitener
        slopes = W @ (W.T @ (self.X.T @ weighted - self.means.T @ sums))
        return self.X @ slopes + (sums / self.totals[:, None] - self.means @ slopes)[self.stratum]

    def residuals(self, G: Floats) -> Floats:
        G = G - G[:1]  # so that a constant becomes exactly zero
        return G - self.fitted(self.weights[:, None] * G)

    def explained(self, carried: MaybeSparse) -> Floats:
        """The weighted sum of squares of the fitted values, for each row of a sparse (m, n)."""
        weighted = carried.multiply(self.weights).tocsr()
        sums = weighted @ one_hot(self.stratum, len(self.totals))
        found = sums.power(2) @ (1 / self.totals)
        for some in blocks(len(found), self.X.shape[1]):
            products = dense(weighted[some] @ self.X) - sums[some] @ self.means
            found[some] += ((products @ self.whitener) ** 2).sum(axis=1)
        return found


def column_blocks(G: MaybeSparse, turn: Floats | None = None) -> Iterator[Floats]:
    """The columns of G, or of G @ turn, written out a few at a time."""
    n, q = G.shape
    turn = np.eye(q) if turn is None else turn
    return (G @ turn[:, some] for some in blocks(q, n))
