"""What the solver is given, and what it returns. The package's docstring defines the words."""

from __future__ import annotations

from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple, Protocol

import numpy as np

from cpmcore._core import links, products
from cpmcore._typing import Bools, Floats, Ints, MaybeSparse


class Factor(NamedTuple):
    """Columns of zeros and ones, with at most one 1 in a row, neither centred nor scaled."""

    codes: Ints  # (n,): 0 for the reference level, and k for a 1 in the k-th column
    n_columns: int
    at: int  # the place of its first column among the slopes

    @property
    def columns(self) -> slice:
        return slice(self.at, self.at + self.n_columns)

    def among(self, dense: Floats, own: Floats | float) -> Floats:
        """A value for each slope, from those of the dense columns and those of the factor's."""
        return np.concatenate([dense[: self.at], np.full(self.n_columns, own), dense[self.at :]])

    def variances(self, weights: Floats | None) -> Floats:
        """Each column's variance, with the total weight as divisor."""
        totals = np.bincount(self.codes, weights, self.n_columns + 1)
        shares = totals[1:] / totals.sum()
        return shares * (1 - shares)

    def keep_columns(self, kept: Bools) -> Factor | None:
        """What is left with only the `kept` slopes. Other levels join the reference."""
        own = kept[self.columns]
        if not own.any():
            return None
        recoded = np.append(0, np.cumsum(own, dtype=np.int64) * own)
        return Factor(recoded[self.codes], int(own.sum()), int(kept[: self.at].sum()))


class Coded(NamedTuple):
    """Columns among which one factor is held as codes."""

    dense: Floats  # the other columns
    factor: Factor

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.dense), self.dense.shape[1] + self.factor.n_columns

    def written_out(self) -> Floats:
        (codes, _, at), stop = self.factor, self.factor.columns.stop
        X, rows = np.zeros(self.shape), np.flatnonzero(codes)
        X[:, :at], X[:, stop:] = self.dense[:, :at], self.dense[:, at:]
        X[rows, at - 1 + codes[rows]] = 1.0
        return X

    def sparse(self) -> MaybeSparse:
        from scipy.sparse import csr_array

        (codes, n_columns, at), (n, p) = self.factor, self.dense.shape
        own = np.arange(p + 1, dtype=np.int32)
        columns = np.tile(np.where(own > at, own + (n_columns - 1), own), (n, 1))
        columns[:, at] = at + np.maximum(codes - 1, 0)
        values = np.insert(self.dense, at, codes > 0, axis=1)
        X = csr_array((values.ravel(), columns.ravel(), (p + 1) * np.arange(n + 1)), self.shape)
        X.eliminate_zeros()
        return X


class Spread(NamedTuple):
    """The columns of scale effects. A row's spread is exp(z gamma + offset)."""

    Z: Floats  # (n, q), C order
    offset: Floats | None = None  # (n,)

    def take(self, rows: Ints) -> Spread:
        return Spread(self.Z.take(rows, axis=0), None if self.offset is None else self.offset[rows])

    def log(self, gamma: Floats) -> Floats:
        zeta = products.times(self.Z, gamma)
        return zeta if self.offset is None else zeta + self.offset


class Problem(NamedTuple):
    """With scale effects, `beta` and `penalty` hold all the *effects*: slopes, and then gamma."""

    link: str
    n_categories: int  # K, which with strata counts the empty places between them
    first: Ints  # (n,)
    last: Ints  # (n,)
    X: Floats  # (n, p less the factor's columns), C order, roughly centred
    weights: Floats | None = None  # (n,), positive
    offset: Floats | None = None  # (n,)
    penalty: Floats | None = None  # (p,): the objective is loglik - sum(penalty * beta**2) / 2
    soft: Ints | None = None  # the soft categories
    strata: Ints | None = None  # (S + 1,): stratum s has the cuts strata[s] : strata[s + 1]
    factor: Factor | None = None
    spread: Spread | None = None  # never beside a factor

    # The rows

    def take(self, rows: Ints) -> Problem:
        """The problem on some of the rows, given by position."""
        factor = self.factor
        return self._replace(
            first=self.first[rows],
            last=self.last[rows],
            X=self.X.take(rows, axis=0),
            weights=None if self.weights is None else self.weights[rows],
            offset=None if self.offset is None else self.offset[rows],
            factor=None if factor is None else factor._replace(codes=factor.codes[rows]),
            spread=self.spread and self.spread.take(rows),
        )

    def arranged(self) -> tuple[Problem, Ints]:
        """The problem with its rows in the order that the solver needs, and that order."""
        spans = self.spans()
        key = 2 * self.tops() + (self.first < self.last)
        key[spans] = (self.first[spans] + 2) * self.n_categories + self.last[spans]
        rows = np.argsort(key, kind="stable")
        return self.take(rows), rows

    def row_weights(self) -> Floats:
        return np.ones(len(self.first)) if self.weights is None else self.weights

    def open_below(self) -> Bools:
        return self.first == 0 if self.strata is None else self.infinite()[self.first]

    def open_above(self) -> Bools:
        if self.strata is None:
            return self.last == self.n_categories - 1
        return self.infinite()[1:][self.last]

    def tops(self) -> Ints:
        return np.where(self.open_above(), self.first, self.last + 1)

    def informative(self) -> Bools:
        """The rows that do not cover every category of their stratum."""
        return ~(self.open_below() & self.open_above())

    def spans(self) -> Bools:
        return (self.first < self.last) & ~(self.open_below() | self.open_above())

    # The cuts

    def bounds(self) -> Ints:
        """`strata`, or without them the bounds of a single stratum."""
        return (
            np.array([0, self.n_categories + 1], np.int64) if self.strata is None else self.strata
        )

    def infinite(self) -> Bools:
        """(K + 1,): the first and last cut of each stratum, which are no parameters."""
        bounds, infinite = self.bounds(), np.zeros(self.n_categories + 1, dtype=bool)
        infinite[bounds[:-1]] = infinite[bounds[1:] - 1] = True
        return infinite

    def stratum_of(self, cuts: Ints) -> Ints:
        """The stratum of each cut, or of each category. `stratum_of(first)` is each row's."""
        return self.bounds().searchsorted(cuts, "right") - 1

    @property
    def n_intercepts(self) -> int:
        n_strata = 1 if self.strata is None else len(self.strata) - 1
        return self.n_categories + 1 - 2 * n_strata

    # The columns

    @property
    def n_slopes(self) -> int:
        return self.X.shape[1] + (0 if self.factor is None else self.factor.n_columns)

    @property
    def n_effects(self) -> int:
        return self.n_slopes + (0 if self.spread is None else self.spread.Z.shape[1])

    def keep_columns(self, columns: Ints | Bools) -> Problem:
        """The problem with the other effects fixed at zero. With a factor or scale effects, the
        order must stay."""
        if self.spread is not None:
            chosen, p = np.arange(self.n_effects)[columns], self.n_slopes
            Z = np.ascontiguousarray(self.spread.Z[:, chosen[chosen >= p] - p])
            return self._replace(
                X=np.ascontiguousarray(self.X[:, chosen[chosen < p]]),
                penalty=None if self.penalty is None else self.penalty[chosen],
                spread=self.spread._replace(Z=Z) if Z.size else None,
            )
        dense, factor = columns, None
        if self.factor is not None:
            kept = np.zeros(self.n_slopes, dtype=bool)
            kept[columns] = True
            dense, factor = np.delete(kept, self.factor.columns), self.factor.keep_columns(kept)
        return self._replace(
            X=np.ascontiguousarray(self.X[:, dense]),
            penalty=None if self.penalty is None else self.penalty[columns],
            factor=factor,
        )

    def column(self, k: int) -> Floats:
        """The column of effect k."""
        if self.spread is not None and k >= self.n_slopes:
            return self.spread.Z[:, k - self.n_slopes]
        if self.factor is None or k < self.factor.at:
            return self.X[:, k]
        if k >= self.factor.columns.stop:
            return self.X[:, k - self.factor.n_columns]
        return (self.factor.codes == k - self.factor.at + 1).astype(np.float64)

    def dense(self) -> Problem:
        """The same problem with the factor's columns written out in X."""
        if self.factor is None:
            return self
        return self._replace(X=Coded(self.X, self.factor).written_out(), factor=None)

    def matrix(self) -> MaybeSparse:
        """All the columns: X itself, or with a factor a sparse array."""
        return self.X if self.factor is None else Coded(self.X, self.factor).sparse()

    def times(self, beta: Floats) -> Floats:
        """x beta for each row, without the offset. `beta` may be (p,) or (p, q). Equal rows
        give equal bits."""
        if self.factor is None:
            return products.times(self.X, beta)
        own = np.insert(beta[self.factor.columns], 0, 0.0, axis=0)
        dense = np.delete(beta, self.factor.columns, axis=0)
        return products.times(self.X, dense) + own[self.factor.codes]

    def eta(self, beta: Floats) -> Floats:
        eta = self.times(beta)
        return eta if self.offset is None else np.add(eta, self.offset, out=eta)

    def terms(self, cut: Floats, beta: Floats) -> links.Terms:
        """Each row's log-probability and its derivatives, times its weight."""
        if self.spread is None:
            terms = links.terms(self.link, cut[1:][self.last], cut[self.first], self.eta(beta))
        else:
            terms = self._scaled_terms(cut, beta, self.spread)
        if self.weights is not None:
            for term in terms:
                term *= self.weights
        return terms

    def from_base(self, cut: Floats) -> tuple[Floats, Floats, Floats]:
        """A finite cut of each row's, or 0, and the distances from it to the upper and lower cuts.
        These can be rescaled without loss to a narrow gap."""
        high, low = cut[1:][self.last], cut[self.first]
        base = np.where(low > -np.inf, low, np.where(high < np.inf, high, 0.0))
        return base, high - base, low - base

    def _scaled_terms(self, cut: Floats, beta: Floats, spread: Spread) -> links.Terms:
        (base, high, low), p = self.from_base(cut), self.n_slopes
        per = np.exp(-spread.log(beta[p:]))
        terms = links.terms(self.link, high * per, low, (self.eta(beta[:p]) - base) * per)
        for slope in terms.g_high, terms.g_low, terms.g_eta:
            slope *= per
        for spring in terms.e_high, terms.e_low, terms.c:
            spring *= per * per
        return terms


class Stratum(Protocol):
    """One stratum's rows in the solver's order, with its categories counted from 0."""

    @property
    def first(self) -> Ints: ...
    @property
    def last(self) -> Ints: ...
    @property
    def soft(self) -> Ints | None: ...


def joined(
    link: str, parts: Sequence[Stratum], sizes: Sequence[int]
) -> tuple[Problem, Ints | None]:
    """Strata with `sizes` categories as one problem, which has no columns yet.

    Its rows are those of the parts, end to end. If there are spans they must move to the end, and
    the second result gives the new order."""
    strata = np.append(0, np.cumsum(np.add(sizes, 1), dtype=np.int64))
    stops = np.cumsum([len(part.first) for part in parts]).tolist()
    first, last = np.empty((2, stops[-1]), np.int64)
    soft = []
    for part, lowest, stop in zip(parts, strata.tolist(), stops, strict=False):
        rows = slice(stop - len(part.first), stop)
        np.add(part.first, lowest, out=first[rows])
        np.add(part.last, lowest, out=last[rows])
        if part.soft is not None:
            soft.append(part.soft + lowest)
    problem = Problem(
        link, int(strata[-1]) - 1, first, last, np.empty((len(first), 0)),
        soft=np.concatenate(soft) if soft else None, strata=strata,
    )  # fmt: skip
    ends = problem.take(np.subtract(stops, 1))  # a part's spans come last, if it has any
    return problem.arranged() if ends.spans().any() else (problem, None)


class Status(IntEnum):
    CONVERGED = 0
    OUT_OF_STEPS = 1
    STALLED = 2  # no step along the Newton direction helps
    SINGULAR = 3  # the information has no inverse, even when stiffened
    BAD_START = 4  # the likelihood is zero at the starting values


class Solution(NamedTuple):
    cut: Floats  # (K + 1,)
    beta: Floats  # (p,)
    beta_cov: Floats  # (p, p); NaN unless the information is positive definite
    loglik: float  # without the penalty
    decrement: float  # g' H^-1 g at the last point evaluated: the score statistic there
    n_iter: int
    status: Status
