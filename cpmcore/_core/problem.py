"""What the solver is given, and what it returns.

There are K categories. `cut` holds K + 1 numbers: -inf, the K - 1 intercepts alpha, and +inf.
A row whose outcome lies in the categories first, ..., last has the probability

    F(cut[last + 1] - eta) - F(cut[first] - eta),    eta = x beta + offset.

A row's *top* is the index of the highest finite cut that it uses. Most rows use that cut alone,
or it and the one under it. These form the *chain*, and come first, in order of their tops.
A *span* uses two finite cuts that are not neighbours. Spans follow the chain, with equal ranges
together. A row that covers every category says nothing, and may stand at either end of the chain.
"""

from __future__ import annotations

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from cpmcore._core import links
from cpmcore._typing import Bools, Floats, Ints


class Problem(NamedTuple):
    link: str
    n_categories: int
    first: Ints  # (n,)
    last: Ints  # (n,)
    X: Floats  # (n, p), C order, roughly centred
    weights: Floats | None = None  # (n,), positive
    offset: Floats | None = None  # (n,)
    penalty: Floats | None = None  # (p,): the objective is loglik - sum(penalty * beta**2) / 2
    soft: Ints | None = None  # categories that no row covers alone; see support.py

    def take(self, rows: Ints) -> Problem:
        """The problem on some of the rows, given by position."""
        return self._replace(
            first=self.first[rows],
            last=self.last[rows],
            X=self.X.take(rows, axis=0),
            weights=None if self.weights is None else self.weights[rows],
            offset=None if self.offset is None else self.offset[rows],
        )

    def arranged(self) -> tuple[Problem, Ints]:
        """The problem with its rows in the order that the solver needs, and that order."""
        spans = self.spans()
        key = 2 * self.tops() + (self.first < self.last)
        key[spans] = (self.first[spans] + 2) * self.n_categories + self.last[spans]
        rows = np.argsort(key, kind="stable")
        return self.take(rows), rows

    def keep_columns(self, columns: Ints | Bools) -> Problem:
        """The problem with the other slopes fixed at zero."""
        return self._replace(
            X=np.ascontiguousarray(self.X[:, columns]),
            penalty=None if self.penalty is None else self.penalty[columns],
        )

    def row_weights(self) -> Floats:
        return np.ones(len(self.first)) if self.weights is None else self.weights

    def tops(self) -> Ints:
        return np.where(self.last < self.n_categories - 1, self.last + 1, self.first)

    def informative(self) -> Bools:
        """The rows that do not cover every category."""
        return (self.first > 0) | (self.last < self.n_categories - 1)

    def spans(self) -> Bools:
        return (self.first < self.last) & (self.first > 0) & (self.last < self.n_categories - 1)

    def eta(self, beta: Floats) -> Floats:
        return self.X @ beta if self.offset is None else self.X @ beta + self.offset

    def terms(self, cut: Floats, beta: Floats) -> links.Terms:
        """Each row's log-probability and its derivatives, times its weight."""
        terms = links.terms(self.link, cut[1:][self.last], cut[self.first], self.eta(beta))
        if self.weights is not None:
            for term in terms:
                term *= self.weights
        return terms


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
