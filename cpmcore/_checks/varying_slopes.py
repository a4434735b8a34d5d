"""The score and information of a model whose slopes vary with the cut, taken at the fit.

Each slope is a broken line in the cut, with a value of its own at a few knots. The first p
parameters are the slopes at the first knot, and the rest their changes from there to each other
knot. The cuts move as a broken line too, through a finer set of *edges*, and are eliminated.

The observed information rests on the few measured rows near each knot, and is too erratic to test
with. The expected information needs every row's limits, which a measured row does not tell. So a
result is read as the answers to a series of questions. Is it over a central edge? If so, is it over
the next edge up? And so on outward, either way, until the answer is no or a limit is met. Each
question that a row was asked adds its expected information, as each risk set does in a log-rank
test; as far out as the first limit, it counts by the chance of being asked. That needs an edge with
no lower limit over it and no upper limit under it. Without one, as with intervals, the observed
information has to serve.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from cpmcore._core import links
from cpmcore._core.problem import Problem
from cpmcore._typing import Bools, Floats, Ints

_MOST_ODD = 0.05  # the share of rows that may not fit the series of questions
_BLOCK = 1 << 17  # numbers in a block of rows x edges
_REACH = {"loglog": (-30.0, np.inf), "cloglog": (-np.inf, 30.0)}  # beyond it the hazard overflows


class Blocks(NamedTuple):
    """The information [[A, -Z], [-Z', D]] of the edges and the slopes' parameters."""

    A: Floats
    Z: Floats
    D: Floats


class _Side(NamedTuple):
    """The way down from the central edge, or up."""

    way: int  # -1 or 1
    reached: Floats  # (n,): the last cut that a row is known to be past
    censored: Bools  # (n,): whether it may be past any of the others
    clear: float  # `way` times the first limit that is met

    @classmethod
    def of(cls, problem: Problem, cut: Floats, way: int, used: Bools) -> _Side:
        reached = cut[problem.first if way > 0 else problem.last + 1]
        censored = problem.open_above() if way > 0 else problem.open_below()
        return cls(way, reached, censored, (way * reached[censored & used]).min(initial=np.inf))


class WiderModel:
    """With the cuts eliminated, `scores` gives each row's score, and S is their information."""

    def __init__(self, problem: Problem, cut: Floats, beta: Floats, knots: Ints) -> None:
        self.problem, self.cut, self.eta = problem, cut, problem.eta(beta)
        self.terms = problem.terms(cut, beta)
        self.shapes = _hats(cut, knots).toarray()
        self.shapes[:, 0] = 1.0

        pivot, odd = _pivot(problem)
        weights = problem.row_weights() * problem.informative()
        self.expected = weights @ odd <= _MOST_ODD * weights.sum()
        if self.expected:
            edges = np.union1d(np.append(knots, pivot), _edges(problem))
            A, Z, D = self._expected(edges, int(edges.searchsorted(pivot)), weights * ~odd)
            if odd.any():
                A, Z, D = map(np.add, (A, Z, D), self._observed(edges, np.flatnonzero(odd)))
        else:  # with free cuts, one to a row, it would seem that they could absorb any change
            count = 2 + round(between(problem).sum() ** (1 / 3))
            edges = np.union1d(knots, spread_over(problem, np.linspace(0, 1, count)))
            A, Z, D = self._observed(edges, np.arange(len(weights)))

        M = np.linalg.lstsq(A, Z, rcond=1e-14)[0]
        self.S, self.size, self._moved = D - Z.T @ M, D.diagonal(), _hats(cut, edges) @ M

    def scores(self) -> Floats:
        ends = self.problem.first, self.problem.last + 1
        low, high = (self._moved[cuts] - self._columns(cuts, slice(None)) for cuts in ends)
        return self.terms.g_high[:, None] * (high - low) - self.terms.g_eta[:, None] * low

    def _columns(self, cuts: Ints, rows: Any) -> Floats:
        """What each of the slopes' parameters adds to the eta of these rows, at one cut of each."""
        X = self.problem.X[rows]
        return (self.shapes[cuts, :, None] * X[:, None, :]).reshape(len(X), -1)

    def _observed(self, edges: Ints, rows: Ints) -> Blocks:
        moves, terms = _hats(self.cut, edges), self.terms
        ends = self.problem.first[rows], self.problem.last[rows] + 1
        low, high = ((moves[cuts], self._columns(cuts, rows)) for cuts in ends)
        rise = high[0] - low[0], high[1] - low[1]
        stiffness = (k[rows, None] for k in (terms.c, terms.e_low, terms.e_high))
        springs = list(zip(stiffness, (rise, low, high), strict=True))
        return Blocks(
            np.sum([(a.T @ (a * k)).toarray() for k, (a, _) in springs], axis=0),
            np.sum([a.T @ (b * k) for k, (a, b) in springs], axis=0),
            np.sum([b.T @ (b * k) for k, (_, b) in springs], axis=0),
        )

    def _expected(self, edges: Ints, pivot: int, weights: Floats) -> Blocks:
        n, p = self.problem.X.shape
        J, step = len(edges), max(1, _BLOCK // len(edges))
        moments = np.zeros((2 * J - 1, p + 1, p + 1))  # of 1 and x: at each edge, then between them
        sides = [_Side.of(self.problem, self.cut, way, weights > 0) for way in (-1, 1)]
        for start in range(0, n, step):
            rows = start + np.flatnonzero(weights[start : start + step])
            X = np.column_stack([np.ones(len(rows)), self.problem.X[rows]])
            information = self._answers(self.cut[edges], pivot, sides, rows) * weights[rows]
            moments += [(X.T * own) @ X for own in information]

        j = np.arange(J)
        left, right = np.r_[j, j[:-1], j[1:]], np.r_[j, j[1:], j[:-1]]
        moments, shapes = np.concatenate([moments, moments[J:]]), self.shapes[edges]
        A, Z = np.zeros((J, J)), np.zeros((J, shapes.shape[1], p))
        A[left, right] = moments[:, 0, 0]
        np.add.at(Z, left, shapes[right, :, None] * moments[:, None, 0, 1:])
        D = np.tensordot(shapes[left, :, None] * shapes[right, None], moments[:, 1:, 1:], (0, 0))
        return Blocks(A, Z.reshape(J, -1), D.transpose(0, 2, 1, 3).reshape(Z[0].size, -1))

    def _answers(self, at: Floats, pivot: int, sides: list[_Side], rows: Ints) -> Floats:
        """(2 J - 1, rows): a row's information on cut - eta at the J edges is tridiagonal, and this
        is its diagonal and then the band beside it."""
        diagonal, band = np.zeros((len(at), len(rows))), np.zeros((len(at) - 1, len(rows)))
        central = np.ones(len(rows))
        for way, reached, censored, clear in sides:
            outward = np.arange(pivot, len(at) if way > 0 else -1, way)
            near, far, ends = outward[:-1], outward[1:], at[outward, None]
            log_past, hazard = _past(self.problem.link, ends, way, self.eta[rows])
            # A row whose limit lies between two edges was asked a part of that question.
            progress = (reached[rows] - ends[:-1]) / np.diff(ends, axis=0)
            asked = np.where(censored[rows], np.clip(progress, 0, 1), progress >= 0)
            # Short of the first limit, the chance of being asked is known, and is steadier.
            asked = np.where(way * ends[1:] <= clear, np.exp(log_past[:-1]), asked)
            odds = asked / np.expm1(np.clip(log_past[:-1] - log_past[1:], 1e-12, 600))  # of a yes
            diagonal[near] += odds * hazard[:-1] ** 2
            diagonal[far] += odds * hazard[1:] ** 2
            band[np.minimum(near, far)] = -odds * hazard[:-1] * hazard[1:]
            central *= hazard[0]
        diagonal[pivot] += central
        return np.vstack([diagonal, band])


def _past(link: str, cuts: Floats, way: int, eta: Floats) -> tuple[Floats, Floats]:
    """(cuts, rows): the log of the probability of lying past a cut, and the hazard there."""
    t = np.clip(cuts - eta, *_REACH.get(link, (-np.inf, np.inf)))
    own, end = t.ravel(), np.full(t.size, way * np.inf)
    high, low = (end, own) if way > 0 else (own, end)
    terms = links.terms(link, high, low, np.zeros(t.size))
    return terms.log_p.reshape(t.shape), np.abs(terms.g_eta).reshape(t.shape)


def between(problem: Problem) -> Floats:
    """The weight of each row that lies between two finite cuts, and 0 for the others."""
    return problem.row_weights() * ~(problem.open_below() | problem.open_above())


def spread_over(problem: Problem, shares: Floats) -> Ints:
    """The cuts that have these shares of the rows `between` under them."""
    under = np.cumsum(np.bincount(problem.last, between(problem), problem.n_categories))
    return np.unique(under.searchsorted(shares * under[-1]) + 1)


def _pivot(problem: Problem) -> tuple[int, Bools]:
    """The cut for the first question, and the rows that cannot answer the series from there."""
    K, weights = problem.n_categories, problem.row_weights() * problem.informative()
    first, stop = problem.first, problem.last + 1
    across = np.cumsum(np.bincount(first + 1, weights, K + 1) - np.bincount(stop, weights, K + 1))
    under = np.cumsum(np.bincount(stop, weights, K + 1))[1:K]
    best = across[1:K] <= across[1:K].min() + 1e-9 * weights.sum()
    pivot = 1 + int(np.argmin(np.where(best, np.abs(under - weights.sum() / 2), np.inf)))
    return pivot, (weights > 0) & (problem.spans() | ((first < pivot) & (pivot < stop)))


def _edges(problem: Problem) -> Ints:
    """Cuts that lose little information: closer in the tails, and at the commonest limits."""
    K = problem.n_categories
    limited = problem.informative() & (problem.open_below() | problem.open_above())
    counts = np.bincount(problem.tops()[limited], minlength=K)
    limits = np.argsort(-counts, kind="stable")[: min(8, np.count_nonzero(counts))]
    shares = (1 - np.cos(np.linspace(0, np.pi, 21))) / 2
    return np.concatenate([[1, K - 1], limits, spread_over(problem, shares)])


def _hats(cut: Floats, knots: Ints) -> Any:
    """Sparse (K + 1, knots): broken lines, each 1 at its knot, 0 at the others, level outside."""
    from scipy.sparse import csr_array

    place = np.interp(cut, cut[knots], np.arange(len(knots)))
    left = np.minimum(place.astype(np.int64), len(knots) - 2)
    heights, columns = np.c_[left + 1 - place, place - left], np.c_[left, left + 1]
    return csr_array((heights.ravel(), columns.ravel(), np.arange(0, 2 * len(cut) + 1, 2)))
