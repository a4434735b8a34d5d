"""The delta method for predictions that rest on many rows or many cuts."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from cpmcore import _tidy as tidy
from cpmcore._covariance.variance import blocks
from cpmcore._predictions.newrows import NewRows, slope_variance
from cpmcore._typing import Floats, Ints


class Gradient(NamedTuple):
    """Of q predictions. They change by  h d(cut) - w d(eta) + s d(sd),  where sd is the spread of
    the random intercept, and eta is that of the new rows."""

    h: Any  # (q, K + 1), dense or sparse
    s: Floats  # (q,)
    by_eta: tuple[tuple[Any, NewRows], ...]  # for each set of m rows, a sparse w of (q, m)

    @classmethod
    def at(cls, new: NewRows, cuts: Ints, t: Floats) -> Gradient:
        """Of P(Y <= y) in each row, or of its average, where t is the row's cut less its eta."""
        from scipy.sparse import csr_array

        rows, size = np.arange(len(new), dtype=np.int64), len(new.model.cut)
        f, s = new.law.band.density(t, rows), new.law.band.by_sd(t, rows)
        if new.share is None:
            return cls.of(new, csr_array((f, (rows, cuts)), (len(new), size)), f, s)
        return cls.of(new, csr_array(np.bincount(cuts, f * new.share, size)[None]), f, s)

    @classmethod
    def of(cls, new: NewRows, h: Any, w: Floats, s: Floats) -> Gradient:
        """From each row's own w and s. For an average, h is already averaged."""
        from scipy.sparse import csr_array

        m = len(new)
        if new.share is None:
            return cls(h, s, ((csr_array((w, np.arange(m), np.arange(m + 1)), (m, m)), new),))
        row = csr_array((w * new.share, np.arange(m), [0, m]), (1, m))
        return cls(h, np.array([s @ new.share]), ((row, new),))

    def times(self, factor: Floats) -> Gradient:
        from scipy.sparse import csr_array

        q = len(factor)
        D = csr_array((factor, np.arange(q), np.arange(q + 1)), (q, q))
        return Gradient(D @ self.h, factor * self.s, tuple((D @ w, new) for w, new in self.by_eta))

    def minus(self, other: Gradient) -> Gradient:
        negated = tuple((-w, new) for w, new in other.by_eta)
        return Gradient(self.h - other.h, self.s - other.s, self.by_eta + negated)

    def density(self) -> Floats:
        """How fast each prediction changes when all the cuts rise together."""
        return np.ravel(self.h.sum(axis=1))

    def _x(self) -> Floats:
        return np.sum([w @ new.Z for w, new in self.by_eta], axis=0)

    def error(self) -> Floats:
        new, h = self.by_eta[0][1], self.h
        if new.group is not None:
            return tidy.root(self._variance_with_effects())
        model, x = new.model, self._x()
        if model.groups is None and not isinstance(h, np.ndarray) and (np.diff(h.indptr) < 2).all():
            # One cut each, so a saved model knows enough, and a row costs no pass over the cuts.
            variance = model.cut_variance.variance
            covariance, loadings = model.cut_variance.with_rows(x)
            mixed = np.einsum("ij,ij->i", h @ covariance, loadings)
            return tidy.root((h * h) @ variance - 2 * mixed + slope_variance(model, x))
        found = np.empty(len(x))
        for rows in blocks(len(x), len(model.cut)):
            if model.groups is None:
                found[rows] = model.variance(self._dense(rows), x[rows])
            else:
                found[rows] = model.groups.variance(self._dense(rows), x[rows], self.s[rows])
        return tidy.root(found)

    def _variance_with_effects(self) -> Floats:
        """Each row's group has an effect of its own, which is uncertain too."""
        from scipy.sparse import hstack

        sets = [new for _, new in self.by_eta]
        model, Z = sets[0].model, np.vstack([new.Z for new in sets])
        assert model.groups is not None
        law = model.groups.law("group", np.concatenate([np.asarray(new.group) for new in sets]))
        w, found = hstack([w for w, _ in self.by_eta], format="csr"), np.empty(len(self.s))
        for rows in blocks(len(found), len(model.cut)):
            found[rows] = law.variance(self._dense(rows), w[rows], self.s[rows], Z)
        return found

    def _dense(self, rows: slice) -> Floats:
        return self.h[rows] if isinstance(self.h, np.ndarray) else self.h[rows].toarray()

    def critical(self, level: Any) -> Floats:
        """The multiple of the standard error that an interval takes."""
        model = self.by_eta[0][1].model
        if not model.jackknife:
            return np.full(len(self.s), tidy.critical_or_nan(level))
        sums = self.density()
        if model.strata is not None:
            spans = map(model.strata.cuts, range(len(model.strata.names)))
            sums = np.column_stack([self.h[:, span].sum(axis=1) for span in spans])
        x = self._x()
        fixed = ~x.any(axis=1) & ~np.reshape(sums, (len(x), -1)).any(axis=1)
        return tidy.critical_values(level, np.where(fixed, np.inf, model.df(x, sums)))
