"""The delta method for predictions that rest on many rows or many cuts."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from cpmcore import _tidy as tidy
from cpmcore._covariance import Covariance, dense
from cpmcore._covariance.arrays import one_hot
from cpmcore._model import Model
from cpmcore._predictions.newrows import NewRows
from cpmcore._typing import Floats, Ints, MaybeSparse


@dataclass(eq=False)
class Basis:
    """A few gradients in the cuts, of which those of many predictions are combinations. Each takes
    one pass over the cuts or the fitted rows, however many variances rest on it."""

    model: Model
    H: Floats  # (r, J)

    @cached_property
    def products(self) -> tuple[Floats, Floats]:
        return self.model.covariance.products(self.H)

    @cached_property
    def sums(self) -> Floats:
        """(r, strata): over the cuts of each."""
        return np.add.reduceat(self.H, self.model.bounds[:-1], axis=1)

    def variance(self, h: Floats, x: MaybeSparse) -> Floats:
        """Var(h H cut - x border)"""
        return self.model.covariance.spanned(self.products, h, x)

    def lumped(self, h: Floats) -> MaybeSparse:
        """h H, with all that falls in a stratum on one of its cuts."""
        from scipy.sparse import csr_array

        return csr_array(h @ self.sums) @ one_hot(self.model.bounds[:-1] + 1, self.H.shape[1])


class Gradient(NamedTuple):
    """Of q predictions, which change by h d(cut) - x d(border) - effects u. The u are independent
    and standard normal: what is not known of each group's own effect."""

    covariance: Covariance
    h: MaybeSparse  # (q, J); with a basis (q, r), the coefficients of its rows
    x: MaybeSparse  # (q, at most k)
    effects: MaybeSparse | None  # (q, groups), sparse
    basis: Basis | None = None

    @classmethod
    def at(cls, new: NewRows, cuts: Ints, t: Floats) -> Gradient:
        """Of P(Y <= y) in each row, or of its average, where t is the row's cut less its eta."""
        from scipy.sparse import csr_array

        rows, size = np.arange(len(new), dtype=np.int64), len(new.model.cut)
        f, s = new.law.band.density(t, rows), new.law.band.by_spread(t, rows)
        if new.share is None:
            return cls.of(new, one_hot(cuts, size, f), f, s)
        return cls.of(new, csr_array(np.bincount(cuts, f * new.share, size)[None]), f, s)

    @classmethod
    def of(cls, new: NewRows, h: MaybeSparse, w: Floats, s: Floats) -> Gradient:
        """From each row's own derivatives: w by minus its eta, and s by its spread. For an
        average, h is already averaged."""
        from scipy.sparse import csr_array

        m = len(new)
        if new.share is None:
            by_row = one_hot(np.arange(m), m, w)
            x = by_row @ new.Z
        else:
            by_row = csr_array((w * new.share, np.arange(m), [0, m]), (1, m))
            x, s = dense(by_row @ new.Z), s * new.share
        return cls(new.model.covariance, h, *new.law.on_border(x, s, by_row))

    def times(self, factor: Floats) -> Gradient:
        D = one_hot(np.arange(len(factor)), len(factor), factor)
        effects = None if self.effects is None else D @ self.effects
        return self._replace(h=D @ self.h, x=D @ self.x, effects=effects)

    def minus(self, other: Gradient) -> Gradient:
        effects = None if self.effects is None else self.effects - other.effects
        return self._replace(h=self.h - other.h, x=self.x - other.x, effects=effects)

    def density(self) -> Floats:
        """How fast each prediction changes when all the cuts rise together."""
        if self.basis is not None:
            return self.h @ self.basis.sums.sum(axis=1)
        return np.ravel(self.h.sum(axis=1))

    def doubt(self) -> Floats:
        """The variance that comes from the groups' own effects."""
        if self.effects is None:
            return np.zeros(self.h.shape[0])
        return np.ravel((self.effects * self.effects).sum(axis=1))

    def error(self) -> Floats:
        return tidy.root((self.basis or self.covariance).variance(self.h, self.x) + self.doubt())

    def critical(self, level: Any) -> Floats:
        """The multiple of the standard error that an interval takes."""
        h = self.basis.lumped(self.h) if self.basis and self.covariance.student else self.h
        return tidy.critical_values(level, self.covariance.df(self.x, h))
