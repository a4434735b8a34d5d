"""The random effects L z: whose they are, and the ways in which their covariance L L' can change.

With a slope, a row adds (1, t) L z to eta, where t is its time, centred and scaled. So nothing
depends on the origin or the unit of time. Any square root L of the covariance will do, and one of
its four entries is idle, since turning z changes nothing. A triangular L has that fixed for good,
and loses a further entry wherever the intercept's variance is near zero. So the three `Axes` are
chosen anew at each point, as those of a triangle in L's own principal directions.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cpmcore._groups.integrals import WIDEST
from cpmcore._typing import Floats, Ints

NOTHING = 1e-7  # a standard deviation under this is 0


class Members(NamedTuple):
    codes: Ints  # (n,): each row's group
    time: Floats | None = None  # (n,), centred and scaled; None without a random slope

    def take(self, rows: Ints | None) -> Members:
        if rows is None:
            return self
        return Members(self.codes[rows], None if self.time is None else self.time[rows])

    def design(self) -> Floats:
        """(n, d): what each row multiplies the effects by."""
        ones = np.ones((len(self.codes), 1))
        return ones if self.time is None else np.column_stack([ones, self.time])


class Axes(NamedTuple):
    """The k = 1 or 3 moves of L that stand as parameters."""

    moves: Floats  # (k, d, d)
    sds: Floats  # (k,): the standard deviation that each adds to; NaN for the shear

    @classmethod
    def of(cls, L: Floats, held: Floats | None = None) -> Axes:
        """The last axis is the lesser principal standard deviation. Or it is that of a combination
        of the effects, `held`, of length 1, which the other axes then leave as it is."""
        if len(L) == 1:
            return cls(np.ones((1, 1, 1)), L[0])
        u = np.linalg.svd(L)[0][:, 0] if held is None else held
        other_u = _across(u)
        first, second = u @ L, other_u @ L
        sd = float(np.hypot(*first))
        v = first / sd if sd >= NOTHING else _across(_unit(second))
        other_v = _across(v) * np.copysign(1.0, second @ _across(v))
        moves = np.array([np.outer(other_u, v), np.outer(u, v), np.outer(other_u, other_v)])
        order = [0, 1, 2] if held is None else [0, 2, 1]
        return cls(moves[order], np.array([np.nan, sd, second @ other_v])[order])

    def move(self, amounts: Floats) -> Floats:
        return np.einsum("k,kab->ab", amounts, self.moves)


def _across(u: Floats) -> Floats:
    return np.array([-u[1], u[0]])


def _unit(u: Floats) -> Floats:
    length = np.hypot(*u)
    return u / length if length else np.array([0.0, 1.0])


def extent(L: Floats) -> float:
    """The greater principal standard deviation; or more, if both are large, as the nodes are."""
    if len(L) == 1:
        return float(L[0, 0])
    greater, lesser = np.linalg.svd(L, compute_uv=False)
    return float(greater * max(1.0, lesser / 4))


def rounded(L: Floats) -> Floats:
    """With exactly 0 for a principal standard deviation that a step all but took there."""
    U, sds, V = np.linalg.svd(L)
    return L if sds[-1] >= NOTHING else (U * np.where(sds < NOTHING, 0.0, sds)) @ V + 0.0


def spreads(L: Floats, moves: Floats, combinations: Floats) -> tuple[Floats, Floats]:
    """The standard deviations of m combinations (m, d) of the effects, and their derivatives (m, k)
    along the moves of L. Where one is 0 it has none, and they are given as 0."""
    loadings = combinations @ L
    sd = np.sqrt((loadings**2).sum(axis=1))
    units = np.divide(loadings, sd[:, None], out=np.zeros_like(loadings), where=sd[:, None] > 0)
    return sd, np.einsum("ma,kab,mb->mk", combinations, moves, units)


def normal_nodes(link: str, sd: float) -> tuple[Floats, Floats]:
    """Even nodes of z and their weights, for the mean of the link's law at a shift of sd z."""
    step = 1 / max(sd / (0.8 * WIDEST[link]), 1.6)
    z = step * np.arange(-np.ceil(8.5 / step), np.ceil(8.5 / step) + 1)
    weights = np.exp(-(z**2) / 2)
    return z, weights / weights.sum()
