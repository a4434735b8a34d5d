"""Robust errors: the sum, over independent units, of the squares of how far each moves an estimate.

By the sandwich, a unit's move is the inverse information times its score.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from cpmcore._covariance import leverage
from cpmcore._covariance.arrays import blocks, one_hot, row_dots
from cpmcore._covariance.cluster_squares import cluster_squares
from cpmcore._covariance.derivatives import Derivatives
from cpmcore._covariance.interface import Covariance
from cpmcore._covariance.pairs import cluster_products
from cpmcore._covariance.scores import Scores
from cpmcore._typing import Floats, Ints, MaybeSparse


class Robust(Covariance):
    """The covariance is U'U, where U has a row of moves for each unit."""

    def __init__(self, fit: Derivatives, bounds: Ints, clusters: Ints | None = None) -> None:
        """`clusters` has each row's, as 0, 1, 2, ... Without them the units are the fit's own."""
        super().__init__(fit, bounds)
        self.clusters = clusters

    @abstractmethod
    def moves(self, h: Floats | None, b: Floats) -> Floats:
        """(units, q): U times q vectors."""

    @abstractmethod
    def gathered(self, values: Floats) -> tuple[Floats, Floats]:
        """U' values, on the cuts and on the border."""

    @cached_property
    def scores(self) -> Scores:
        own, clusters = self.fit.scores, self.clusters
        return own if clusters is None else own.merged(clusters, int(clusters.max()) + 1)

    @cached_property
    def held_out(self) -> Scores:
        """The scores whose squares estimate the variance of any score, also of a new parameter."""
        return self.scores

    def _columns(self) -> list[slice]:
        """The border, in blocks for which an array of the rows may be made."""
        X, k = self.scores.X, len(self.fit.V)
        return [slice(0, k)] if isinstance(X, np.ndarray) else list(blocks(k, X.shape[0]))

    def _border_moves(self, columns: slice) -> Floats:
        eye = np.eye(len(self.fit.V))
        return (
            self._all_border_moves
            if columns == slice(0, len(eye))
            else self.moves(None, eye[:, columns])
        )

    @cached_property
    def _all_border_moves(self) -> Floats:
        return self.moves(None, np.eye(len(self.fit.V)))

    @cached_property
    def border(self) -> Floats:
        if len(columns := self._columns()) == 1:
            return self._all_border_moves.T @ self._all_border_moves
        found = np.hstack([self.gathered(self._border_moves(some))[1] for some in columns])
        return (found + found.T) / 2

    @cached_property
    def with_border(self) -> Floats | None:
        if self.fit.inverse.M is None:
            return None
        return np.hstack([self.gathered(self._border_moves(some))[0] for some in self._columns()])

    def times(self, h: Floats | None, b: Floats) -> tuple[Floats, Floats]:
        if h is None and self.with_border is not None:
            return self.with_border @ b, self.border @ b  # which a saved model knows too
        d_cut, d_border = np.empty((self.size, b.shape[1])), np.empty(b.shape)
        for some in blocks(b.shape[1], len(self.scores.units)):
            moves = self.moves(None if h is None else h[:, some], b[:, some])
            d_cut[:, some], d_border[:, some] = self.gathered(moves)
        return d_cut, d_border

    def quadratic(self, h: Floats, b: Floats) -> Floats:
        found = np.empty(b.shape[1])
        for some in blocks(len(found), len(self.scores.units)):
            moves = self.moves(h[:, some], b[:, some]).T
            found[some] = row_dots(moves, moves)
        return found

    def within(self, stratum: int) -> Covariance:
        return OneStratum(self, stratum)


class Sandwich(Robust):
    def moves(self, h: Floats | None, b: Floats) -> Floats:
        return self.scores.along(*self.fit.inverse.times(h, b))

    def gathered(self, values: Floats) -> tuple[Floats, Floats]:
        return self.fit.inverse.times(*self.scores.weighted(values, len(self.fit.V)))

    @cached_property
    def cut_variances(self) -> Floats:
        own = cluster_squares(self.fit.inverse.A, self.scores)
        return self._with_shared(own, slice(None), slice(None))

    def cut_covariances(self, j: Ints, k: Ints) -> Floats:
        return self._with_shared(cluster_products(self.fit.inverse.A, self.scores, j, k), j, k)

    def _with_shared(self, found: Floats, j: Ints | slice, k: Ints | slice) -> Floats:
        """A unit moves a cut directly, by its own score for the cuts, and through the border.
        `found` has the products of the direct moves of cuts j and k; add the rest."""
        scores, inverse = self.scores, self.fit.inverse
        for some in self._columns():
            direct = inverse.A.solve(scores.on_cuts(self._border_moves(some)[scores.units]))
            through = inverse.follow(inverse.share[:, None] * self.border[:, some])
            shared = inverse.shared(some)
            found += row_dots(shared[j], through[k])
            found += row_dots(shared[j], direct[k]) + row_dots(direct[j], shared[k])
        return found

    @cached_property
    def carriers(self) -> Floats | None:
        return leverage.carriers(self.fit.regression, self.scores.problem, self.scores.units)


class OneStratum(Covariance):
    """A unit may have rows in any stratum, so each question goes to the whole."""

    def __init__(self, whole: Covariance, stratum: int) -> None:
        low, high = whole.bounds[stratum : stratum + 2].tolist()
        super().__init__(whole.fit, np.array([0, high - low]))
        self.whole, self.cuts, self.student = whole, slice(low, high), whole.student

    @cached_property
    def border(self) -> Floats:
        return self.whole.border

    @cached_property
    def cut_variances(self) -> Floats:
        return self.whole.cut_variances[self.cuts]

    def cut_covariances(self, j: Ints, k: Ints) -> Floats:
        return self.whole.cut_covariances(j + self.cuts.start, k + self.cuts.start)

    @cached_property
    def with_border(self) -> Floats | None:
        return None if self.whole.with_border is None else self.whole.with_border[self.cuts]

    @cached_property
    def carriers(self) -> Floats | None:
        return self.whole.carriers

    def _placed(self, h: Floats) -> Floats:
        return np.pad(h, ((self.cuts.start, self.whole.size - self.cuts.stop), (0, 0)))

    def times(self, h: Floats | None, b: Floats) -> tuple[Floats, Floats]:
        d_cut, d_border = np.empty((self.size, b.shape[1])), np.empty(b.shape)
        for some in blocks(b.shape[1], self.whole.size):
            force = None if h is None else self._placed(h[:, some])
            moved, d_border[:, some] = self.whole.times(force, b[:, some])
            d_cut[:, some] = moved[self.cuts]
        return d_cut, d_border

    def quadratic(self, h: Floats, b: Floats) -> Floats:
        parts = blocks(b.shape[1], self.whole.size)
        return np.hstack([self.whole.quadratic(self._placed(h[:, k]), b[:, k]) for k in parts])

    def within(self, stratum: int) -> Covariance:
        return self

    def df(self, x: MaybeSparse, h: MaybeSparse | None = None) -> Floats:
        if h is None or not self.student:
            return self.whole.df(x)
        any_cut = np.full(x.shape[0], self.cuts.start + 1)
        return self.whole.df(x, one_hot(any_cut, self.whole.size, np.ravel(h.sum(axis=1))))

    @property
    def units_df(self) -> float:
        return self.whole.units_df

    def joint_df(self, columns: Sequence[int]) -> float:
        return self.whole.joint_df(columns)
