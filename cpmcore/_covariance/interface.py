"""What any covariance can be asked. The package's docstring defines the words."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cpmcore._covariance import arrays, quadratic_forms
from cpmcore._covariance.arrays import blocks, dense, one_hot, padded, row_dots
from cpmcore._covariance.derivatives import Derivatives
from cpmcore._covariance.leverage import Leverage
from cpmcore._typing import Floats, Ints, MaybeSparse

_MOST_SHARED = 2048  # cuts whose covariances with each other are written out
_PAIRS_FROM = 50  # rows and cuts, from which pairs of cuts do without a pass for each


class Pivots(NamedTuple):
    """The variance of cut - x border for any cut, in a few multiplications: for answer i it is

    variance[cut] - 2 covariance[cut] . loadings[rows[i]] + own[rows[i]]."""

    variance: Floats  # (J,)
    covariance: Floats  # (J, q)
    loadings: Floats  # (m, q)
    own: Floats  # (m,): the variance of x border
    rows: Ints  # the row of x for each answer

    def within(self, span: slice) -> Pivots:
        return self._replace(variance=self.variance[span], covariance=self.covariance[span])

    def mixed(self, cuts: Ints) -> Floats:
        """Each answer's covariance of its cut with its x border."""
        found = np.empty(len(cuts))
        for some in blocks(len(cuts), 16 * self.loadings.shape[1]):  # that stay in the cache
            found[some] = row_dots(self.covariance[cuts[some]], self.loadings[self.rows[some]])
        return found

    def error(self, cuts: Ints) -> Floats:
        total = self.variance[cuts] + self.own[self.rows] - 2 * self.mixed(cuts)
        return np.sqrt(np.maximum(total, 0.0))


class Covariance(ABC):
    """A kind of errors gives the abstract members, and the rest follow from them."""

    student = False  # whether tests and intervals take Student's law, with `df`

    def __init__(self, fit: Derivatives, bounds: Ints) -> None:
        """Stratum s has the cuts bounds[s] : bounds[s + 1]."""
        self.fit, self.bounds, self.size = fit, bounds, int(bounds[-1])

    @cached_property
    @abstractmethod
    def border(self) -> Floats:
        """(k, k)"""

    @cached_property
    @abstractmethod
    def cut_variances(self) -> Floats:
        """(J,)"""

    @abstractmethod
    def cut_covariances(self, j: Ints, k: Ints) -> Floats:
        """Of many pairs of finite cuts. It is NaN for those that need a pass of their own."""

    @abstractmethod
    def times(self, h: Floats | None, b: Floats) -> tuple[Floats, Floats]:
        """The covariance times q vectors, each in two parts: h (J, q), or None for 0; b (k, q)."""

    @abstractmethod
    def quadratic(self, h: Floats, b: Floats) -> Floats:
        """(q,): the variance of h' cut + b' border, for each such vector."""

    @abstractmethod
    def within(self, stratum: int) -> Covariance:
        """Of one stratum's cuts, and the border."""

    # Variances of many gradients

    @cached_property
    def with_border(self) -> Floats | None:
        """(J, k): the cuts' covariances with the border, unless a large factor rules that out."""
        return None if self.fit.inverse.M is None else self.times(None, np.eye(len(self.border)))[0]

    def of_border(self, x: MaybeSparse) -> Floats:
        """Var(x border) for each row of x."""
        return _quadratic_forms(x, self.border[: x.shape[1], : x.shape[1]])

    def variance(self, h: MaybeSparse, x: MaybeSparse) -> Floats:
        """Var(h cut - x border) for each row of h (m, J) and x. A row of h costs a pass over the
        cuts or the fitted rows, unless it has one or two entries, or shares its cuts with many."""
        m = h.shape[0]
        if not isinstance(h, np.ndarray):
            used, single = _used(h), bool((np.diff(h.indptr) < 2).all())
            if single and (self.with_border is not None or len(used) > len(self.border)):
                return self._of_single_cuts(h, x)
            if min(m, len(used)) > _PAIRS_FROM and (np.diff(h.indptr) < 3).all():
                return self._of_pairs(h, x)
            if len(used) < min(m, _MOST_SHARED):
                return self.spanned(self.products(one_hot(used, self.size)), h[:, used], x)
        return self._one_by_one(h, x)

    def _one_by_one(self, h: MaybeSparse, x: MaybeSparse) -> Floats:
        found = np.empty(h.shape[0])
        for some in blocks(len(found), self.size):
            found[some] = self.quadratic(dense(h[some]).T, -padded(x[some], len(self.border)).T)
        return found

    def products(self, H: MaybeSparse) -> tuple[Floats, Floats]:
        """The covariances of H cut with itself (r, r) and with the border (r, k), at the cost of a
        pass for each row of H."""
        r, k = H.shape[0], len(self.border)
        among, across = np.empty((r, r)), np.empty((r, k))
        for some in blocks(r, self.size):
            h = dense(H[some]).T
            d_cut, d_border = self.times(h, np.zeros((k, h.shape[1])))
            among[:, some], across[some] = H @ d_cut, d_border.T
        return among, across

    def spanned(self, products: tuple[Floats, Floats], w: MaybeSparse, x: MaybeSparse) -> Floats:
        """`variance(w @ H, x)`, from the `products` of H."""
        (among, across), found = products, self.of_border(x)
        for some in blocks(len(found), 16 * len(among)):  # that stay in the cache
            partners = w[some] @ among - 2 * (x[some] @ across[:, : x.shape[1]].T)
            found[some] += row_dots(partners, dense(w[some]))
        return found

    def _of_single_cuts(self, h: MaybeSparse, x: MaybeSparse) -> Floats:
        cuts, w = np.zeros(h.shape[0], np.int64), np.ravel(h.sum(axis=1))
        cuts[np.diff(h.indptr) > 0] = h.indices
        found = w * w * self.cut_variances[cuts]
        for rows in self.parts(x):
            pivots = self.pivots(x[rows], np.arange(len(rows)))
            found[rows] += pivots.own - 2 * w[rows] * pivots.mixed(cuts[rows])
        return found

    def _of_pairs(self, h: MaybeSparse, x: MaybeSparse) -> Floats:
        entries, places = np.diff(h.indptr), h.indptr[:-1] + np.arange(2)[:, None]
        cuts = h.indices.take(places, mode="clip").astype(np.int64)
        w = h.data.take(places, mode="clip") * (entries > [[0], [1]])
        found = (w * w * self.cut_variances[cuts]).sum(axis=0)
        found += 2 * w[0] * w[1] * self.cut_covariances(cuts[0], cuts[1])
        for rows in self.parts(x):
            pivots = self.pivots(x[rows], np.arange(len(rows)))
            mixed = w[0, rows] * pivots.mixed(cuts[0, rows]) + w[1, rows] * pivots.mixed(
                cuts[1, rows]
            )
            found[rows] += pivots.own - 2 * mixed
        if len(left := np.flatnonzero(np.isnan(found) & np.isfinite(w).all(axis=0))):
            found[left] = self._one_by_one(h[left], x[left])
        return found

    def parts(self, x: MaybeSparse) -> Iterator[Ints]:
        """The rows of x, in sets for which `pivots` makes no large array. Where x has a factor's
        sparse columns, each set has the rows of a few levels."""
        m, k = x.shape
        if isinstance(x, np.ndarray) or not x.nnz:
            return iter([np.arange(m, dtype=np.int64)])
        counts = np.bincount(x.indices, minlength=k)
        rank = np.argsort(np.argsort(counts, kind="stable"))  # the rarest column first
        rarest = np.minimum.reduceat(np.append(rank[x.indices], k), x.indptr[:-1])
        width = max(arrays.BLOCK // max(self.size, m), 2 * int(np.diff(x.indptr).max()))
        part = (np.cumsum(np.bincount(rarest) > 0) - 1)[rarest] // width
        order = np.argsort(part, kind="stable")
        return iter(np.split(order, np.flatnonzero(np.diff(part[order])) + 1))

    def pivots(self, x: MaybeSparse, rows: Ints) -> Pivots:
        """For answers that each rest on one of the `rows` of x."""
        used: Ints | slice = slice(x.shape[1])
        if not isinstance(x, np.ndarray):
            used = _used(x)
            x = x[:, used].toarray()
        own = _quadratic_forms(x, self.border[used][:, used])
        if self.with_border is not None:
            covariance = self.with_border[:, used]
        elif len(x) < x.shape[1]:
            b = np.zeros((len(self.border), len(x)))
            b[used], x = x.T, np.eye(len(x))
            covariance = self.times(None, b)[0]
        else:
            covariance = self.times(None, np.eye(len(self.border))[:, used])[0]
        covariance, x = np.ascontiguousarray(covariance), np.ascontiguousarray(x)
        return Pivots(self.cut_variances, covariance, x, own, rows)

    def errors_at(self, x: MaybeSparse, rows: Ints, cuts: Ints) -> Floats:
        """The standard error of cut - x border, for pairs of a row of x and a cut."""
        if isinstance(x, np.ndarray):
            return self.pivots(x, rows).error(cuts)
        return np.sqrt(np.maximum(self.variance(one_hot(cuts, self.size), x[rows]), 0.0))

    # Degrees of freedom

    def df(self, x: MaybeSparse, h: MaybeSparse | None = None) -> Floats:
        """Of h cut - x border, row by row. It is 0 where one unit alone knows the answer."""
        return np.full(x.shape[0], np.inf)

    def df_at(self, x: MaybeSparse, cuts: Ints) -> Floats:
        """The same for a single cut in each row. Only its stratum matters."""
        return self.df(x, one_hot(cuts, self.size) if self.student else None)

    @property
    def units_df(self) -> float:
        """Of a parameter after the slopes, to which all the units are taken to add alike."""
        return np.inf

    def joint_df(self, columns: Sequence[int]) -> float:
        """Of the covariance of these slopes."""
        return np.inf

    @cached_property
    def leverage(self) -> Leverage | None:
        """What finite degrees of freedom rest on."""
        return None

    @cached_property
    def carriers(self) -> Floats | None:
        """If these errors are too small where few units carry an estimate: the effective number
        behind each slope, and then behind the cuts of each stratum."""
        return None


def _quadratic_forms(x: MaybeSparse, V: Floats) -> Floats:
    V = np.ascontiguousarray(V)
    if not isinstance(x, np.ndarray):
        x = x.tocsr()
        columns, starts = (np.asarray(part, np.int64) for part in (x.indices, x.indptr))
        return quadratic_forms.of_sparse(x.data, columns, starts, V)
    if len(V) <= 32:
        return quadratic_forms.of_dense(np.ascontiguousarray(x), V)
    found = np.empty(len(x))
    for some in blocks(len(found), len(V)):
        found[some] = row_dots(x[some] @ V, x[some])
    return found


def _used(matrix: MaybeSparse) -> Ints:
    """The columns in which a sparse array has entries."""
    return np.flatnonzero(np.bincount(matrix.indices))
