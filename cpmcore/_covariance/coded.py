"""The variances of variance.py where a factor is held as codes.

There M and the cuts' covariances with the slopes would each be as large as the factor's columns. So
neither is formed. A product with one takes a pass over the rows and a solve with A.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from cpmcore._core.information import Information, Springs, at_cuts, scores_along
from cpmcore._core.problem import Problem
from cpmcore._covariance.variance import CutVariance, Unformed, blocks, by_unit, row_dots
from cpmcore._typing import Floats, Ints

_BLOCK = 1 << 20  # numbers in a block of rows x slopes


class CodedVariance:
    """From the information alone, or with `units` by the sandwich."""

    def __init__(
        self, problem: Problem, cut: Floats, beta: Floats, V: Floats, units: Ints | None
    ) -> None:
        self.problem, self.V, self.units = problem, V, units
        self.terms, self.X = problem.terms(cut, beta), problem.matrix()
        self.A = Information(Springs.of(problem, self.terms))

    @cached_property
    def beta_cov(self) -> Floats:
        if self.units is None:
            return self.V
        meat_V = np.empty_like(self.V)
        for some in self._blocks(len(self.V)):
            moves = self._moves(self.V[:, some])[self.units]
            # The steps of `_moves` transposed, which take the units' moves back to the slopes.
            meat_V[:, some] = self.X.T @ (self.terms.g_eta[:, None] * moves)
            meat_V[:, some] += self._on_slopes(self._direct(moves))
        cov = self.V @ meat_V
        return (cov + cov.T) / 2

    def cut_variance(self) -> CutVariance:
        if self.units is None:
            variance = self.A.diagonal().copy()
        else:
            variance = self.A.cluster_squares(self.problem, self.terms, self.units)
        eye = np.eye(len(self.V))
        for some in self._blocks(len(eye)):
            through, direct = self._parts(eye[:, some])
            variance += row_dots(self._follow(eye[:, some]), through + 2 * direct)
        return CutVariance(variance, Unformed(self._with_beta, len(eye)), self.A.springs)

    def variance(self, h: Floats, x: Floats) -> Floats:
        """Of h cut - x beta, for each row of h and x."""
        found = np.empty(len(h))
        for rows in self._blocks(len(h)):
            pushed = self.A.solve(h[rows].T.copy())
            through = self._on_slopes(pushed) - x[rows].T
            if self.units is None:
                found[rows] = row_dots(h[rows], pushed.T) + row_dots(through.T @ self.V, through.T)
            else:
                found[rows] = (self._moves(self.V @ through, pushed) ** 2).sum(axis=0)
        return found

    def _blocks(self, count: int) -> Iterator[slice]:
        return blocks(count, len(self.problem.first), _BLOCK)

    def _with_beta(self, B: Floats) -> Floats:
        """The cuts' covariances with B' beta."""
        found = np.empty((self.problem.n_categories + 1, B.shape[1]))
        for some in self._blocks(B.shape[1]):
            found[:, some] = np.add(*self._parts(B[:, some]))
        return found

    def _parts(self, B: Floats) -> tuple[Floats, Floats | float]:
        """Of those covariances: through the slopes, and by the units' own scores for the cuts."""
        direct = 0.0 if self.units is None else self._direct(self._moves(self.V @ B)[self.units])
        return self._follow(self.beta_cov @ B), direct

    def _follow(self, d_beta: Floats) -> Floats:
        """M d_beta"""
        d_eta = np.ascontiguousarray(self.X @ d_beta)
        return self.A.solve(at_cuts(self.problem, self.terms.e_low, self.terms.e_high, d_eta))

    def _on_slopes(self, d_cut: Floats) -> Floats:
        """Z' d_cut"""
        low, high = d_cut[self.problem.first], d_cut[self.problem.last + 1]
        return self.X.T @ (self.terms.e_low[:, None] * low + self.terms.e_high[:, None] * high)

    def _moves(self, d_beta: Floats, d_cut: Floats | float = 0.0) -> Floats:
        """Each unit's score along d_beta, as the cuts follow it and move by d_cut besides."""
        assert self.units is not None
        along = self._follow(d_beta) + d_cut, self.X @ d_beta
        return by_unit(scores_along(self.problem, self.terms, *along), self.units)

    def _direct(self, values: Floats) -> Floats:
        return self.A.direct(self.problem, self.terms, values)
