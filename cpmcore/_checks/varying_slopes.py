"""The score and information of a model whose slopes vary with the cut, taken at the fit.

Each slope is a broken line in the cut, with a value of its own at a few knots. The first p
parameters are the slopes at the first knot, and the rest their changes from there to each other
knot. The cuts move as a broken line too, through a finer set of *edges*, and are eliminated. All
strata's cuts lie on one scale, that of eta, so they share the knots, and each has its own edges.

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

from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from cpmcore._core import links
from cpmcore._core.links import Terms
from cpmcore._core.problem import Coded, Factor, Problem
from cpmcore._covariance.arrays import one_hot
from cpmcore._typing import Bools, Floats, Ints

_MOST_ODD = 0.05  # the share of rows that may not fit the series of questions
_BLOCK = 1 << 15  # numbers in a block of rows x edges
_REACH = {"loglog": (-30.0, np.inf), "cloglog": (-np.inf, 30.0)}  # beyond it the hazard overflows


class Blocks(NamedTuple):
    """The information [[A, -Z], [-Z', D]] of the edges and the slopes' parameters."""

    A: Floats
    Z: Floats
    D: Floats

    def plus(self, other: Blocks) -> Blocks:
        return Blocks(*map(np.add, self, other))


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
    """With the cuts eliminated, `scores` gives the rows' scores, and S is their information.

    With `hold_factor`, the slopes of the problem's coded factor stay constant, and are eliminated
    too. The other p slopes vary."""

    def __init__(
        self, problem: Problem, cut: Floats, beta: Floats, knots: Floats, hold_factor: bool
    ) -> None:
        from scipy.sparse import block_diag, csr_array

        self.held = problem.factor if hold_factor else None
        eta, self.terms = problem.eta(beta), problem.terms(cut, beta)
        self.problem = problem = problem._replace(factor=None) if hold_factor else problem
        self.shapes = _hats(cut, knots).toarray()
        self.shapes[:, 0] = 1.0
        P = len(knots) * problem.n_slopes
        size = P + (0 if self.held is None else self.held.n_columns)

        S, self.size, self.expected = np.zeros((size, size)), np.zeros(P), True
        # Of each stratum: its cuts by its edges, and those by the parameters.
        hats, follow = [], list[Floats]()
        for rows, cuts, own in _strata(problem):
            if own.n_categories < 2:
                hats.append(csr_array((2, 1)))
                follow.append(np.zeros((1, size)))
                continue
            held = self.held and self.held._replace(codes=self.held.codes[rows])
            terms = Terms(*(term[rows] for term in self.terms))
            stratum = _Stratum(own, cut[cuts], eta[rows], terms, self.shapes[cuts], held)
            edges, expected, (A, Z, D) = stratum.information(knots)
            hats.append(_hats(cut[cuts], cut[cuts][edges]))
            follow.append(np.linalg.lstsq(A, Z, rcond=1e-14)[0])
            S += D - Z.T @ follow[-1]
            self.size += D.diagonal()[:P]
            self.expected &= expected

        M, levels = np.vstack(follow), np.linalg.solve(S[P:, P:], S[P:, :P])
        self.S = S[:P, :P] - S[:P, P:] @ levels
        self._hats = hats[0] if len(hats) == 1 else csr_array(block_diag(hats, "csr"))
        self._edges, self._levels = M[:, :P] - M[:, P:] @ levels, np.pad(levels, ((1, 0), (0, 0)))

    def total_score(self) -> Floats:
        problem, terms = self.problem, self.terms
        ends = (problem.first, terms.g_low), (problem.last + 1, terms.g_high)
        at_cuts = np.sum([np.bincount(cuts, g, len(self.shapes)) for cuts, g in ends], axis=0)
        at_knots = np.add(*(self.shapes.take(cuts, axis=0) * g[:, None] for cuts, g in ends))
        found = (self._hats.T @ at_cuts) @ self._edges - (problem.matrix().T @ at_knots).T.ravel()
        if self.held is not None:
            found -= np.bincount(self.held.codes, terms.g_eta, len(self._levels)) @ self._levels
        return found

    def scores(self, terms: Terms, rows: Ints) -> Floats:
        """(rows, parameters), if the rows' scores for their cuts and their eta are `terms`."""
        problem, g_low, g_high = self.problem.take(rows), terms.g_low[rows], terms.g_high[rows]
        low, high = problem.first, problem.last + 1
        at_edges = self._hats[low].multiply(g_low[:, None])
        at_edges += self._hats[high].multiply(g_high[:, None])
        at_knots = self.shapes[low] * g_low[:, None] + self.shapes[high] * g_high[:, None]
        found = _products(at_knots, _written_out(problem)) - at_edges @ self._edges
        if self.held is not None:
            found += terms.g_eta[rows, None] * self._levels[self.held.codes[rows]]
        return np.negative(found, out=found)


def _strata(problem: Problem) -> Iterator[tuple[Any, slice, Problem]]:
    """Each stratum's rows and cuts, and its own problem."""
    if problem.strata is None:
        yield slice(None), slice(None), problem
        return
    stratum = problem.stratum_of(problem.first)
    members = np.split(np.argsort(stratum, kind="stable"), np.cumsum(np.bincount(stratum))[:-1])
    for rows, (low, high) in zip(members, pairwise(problem.strata.tolist()), strict=True):
        own = problem.take(rows)._replace(n_categories=high - low - 1, strata=None)
        yield rows, slice(low, high), own._replace(first=own.first - low, last=own.last - low)


def _written_out(few_rows: Problem) -> Floats:
    factor = few_rows.factor
    return few_rows.X if factor is None else Coded(few_rows.X, factor).written_out()


def _products(at_knots: Floats, X: Floats) -> Floats:
    """(rows, parameters): each row's value at each knot, times each of its columns."""
    return (at_knots[:, :, None] * X[:, None, :]).reshape(len(X), -1)


class _Stratum(NamedTuple):
    """Rows that share their cuts. In their information, any `held` slopes come last."""

    problem: Problem
    cut: Floats
    eta: Floats
    terms: Terms
    shapes: Floats  # (K + 1, knots): how much of each knot's parameters a slope has at each cut
    held: Factor | None

    def information(self, knots: Floats) -> tuple[Ints, bool, Blocks]:
        """The edges, whether the information is the expected one, and its blocks."""
        problem = self.problem
        # A knot from another stratum needs an edge on both sides. Or else the cuts could not follow
        # its bend, and the answer would depend on where each covariate has its zero.
        beside = self.cut.searchsorted(knots), self.cut.searchsorted(knots, "right") - 1
        at_knots = np.concatenate(beside).clip(1, problem.n_categories - 1)
        pivot, odd = _pivot(problem)
        weights = problem.row_weights() * problem.informative()
        if weights @ odd > _MOST_ODD * weights.sum():
            # With free cuts, one to a row, it would seem that they could absorb any change.
            count = 2 + round(between(problem).sum() ** (1 / 3))
            edges = np.union1d(at_knots, spread_over(problem, np.linspace(0, 1, count)))
            return edges, False, self._observed(edges, np.arange(len(weights)))
        edges = np.union1d(np.append(at_knots, pivot), _edges(problem))
        found = self._expected(edges, int(edges.searchsorted(pivot)), weights * ~odd)
        if odd.any():
            found = found.plus(self._observed(edges, np.flatnonzero(odd)))
        return edges, True, found

    def _in_blocks(self, rows: Ints, width: int) -> Iterator[tuple[Ints, Floats]]:
        """A few of the rows at a time, with their columns."""
        step = max(64, _BLOCK // max(width, self.problem.n_slopes))
        for start in range(0, len(rows), step):
            some = rows[start : start + step]
            yield some, _written_out(self.problem.take(some))

    def _by_level(self, rows: Ints, X: Floats, ties: Floats, at_knots: Floats) -> Floats:
        """The ties of each held slope to the edges, to the other parameters and to itself, from
        those of each row's eta to the edges and to the knots."""
        assert self.held is not None
        levels = one_hot(self.held.codes[rows], self.held.n_columns + 1).T
        return (levels @ np.hstack([ties, _products(at_knots, X), at_knots[:, :1]]))[1:]

    def _with_held(self, blocks: Blocks, by_level: Any) -> Blocks:
        if self.held is None:
            return blocks
        A, Z, D = blocks
        edges, across, own = np.split(by_level, [len(A), -1], axis=1)
        return Blocks(A, np.c_[Z, edges.T], np.block([[D, across.T], [across, np.diag(own[:, 0])]]))

    def _observed(self, edges: Ints, chosen: Ints) -> Blocks:
        moves, J, terms = _hats(self.cut, self.cut[edges]), len(edges), self.terms
        P = self.shapes.shape[1] * self.problem.n_slopes
        by_level: Any = 0.0
        found = Blocks(np.zeros((J, J)), np.zeros((J, P)), np.zeros((P, P)))
        for rows, X in self._in_blocks(chosen, P // 4):
            ends = self.problem.first[rows], self.problem.last[rows] + 1
            low, high = ((moves[cuts], self.shapes[cuts]) for cuts in ends)
            rise = high[0] - low[0], high[1] - low[1]
            c, e_low, e_high = (k[rows, None] for k in (terms.c, terms.e_low, terms.e_high))
            for k, (a, shapes) in (c, rise), (e_low, low), (e_high, high):
                b = _products(shapes, X)
                found = found.plus(Blocks((a.T @ (a * k)).toarray(), a.T @ (b * k), b.T @ (b * k)))
            if self.held is not None:
                ties = (low[0] * e_low + high[0] * e_high).toarray()
                by_level += self._by_level(rows, X, ties, low[1] * e_low + high[1] * e_high)
        return self._with_held(found, by_level)

    def _expected(self, edges: Ints, pivot: int, weights: Floats) -> Blocks:
        J, p, shapes = len(edges), self.problem.n_slopes, self.shapes[edges]
        by_level: Any = 0.0
        moments = np.zeros((2 * J - 1, p + 1, p + 1))  # of 1 and x: at each edge, then between them
        sides = [_Side.of(self.problem, self.cut, way, weights > 0) for way in (-1, 1)]
        for rows, X in self._in_blocks(np.flatnonzero(weights), J):
            information = self._answers(self.cut[edges], pivot, sides, rows) * weights[rows]
            moments += _moments(information, np.column_stack([np.ones(len(rows)), X]))
            if self.held is not None:
                ties, band = information[:J].T.copy(), information[J:].T
                ties[:, :-1] += band
                ties[:, 1:] += band
                by_level += self._by_level(rows, X, ties, ties @ shapes)

        j = np.arange(J)
        left, right = np.r_[j, j[:-1], j[1:]], np.r_[j, j[1:], j[:-1]]
        moments = np.concatenate([moments, moments[J:]])
        A, Z = np.zeros((J, J)), np.zeros((J, shapes.shape[1], p))
        A[left, right] = moments[:, 0, 0]
        np.add.at(Z, left, shapes[right, :, None] * moments[:, None, 0, 1:])
        D = np.tensordot(shapes[left, :, None] * shapes[right, None], moments[:, 1:, 1:], (0, 0))
        D = D.transpose(0, 2, 1, 3).reshape(Z[0].size, -1)
        return self._with_held(Blocks(A, Z.reshape(J, -1), D), by_level)

    def _answers(self, at: Floats, pivot: int, sides: list[_Side], rows: Ints) -> Floats:
        """(2 J - 1, rows): a row's information on cut - eta at the J edges is tridiagonal, and this
        is its diagonal and then the band beside it."""
        found, central = np.zeros((2 * len(at) - 1, len(rows))), np.ones(len(rows))
        for way, reached, censored, clear in sides:
            ends, diagonal = (
                at[pivot::way, None],
                found[: len(at)][pivot::way],
            )  # from the centre out
            band = found[len(at) + pivot :] if way > 0 else found[len(at) :][:pivot][::-1]
            past, hazard = _past(self.problem.link, ends, way, self.eta[rows])
            # Short of the first limit, the chance of being asked is known, and is steadier.
            asked, known = past[:-1].copy(), np.count_nonzero(way * ends[1:] <= clear)
            # A row whose limit lies between two edges was asked a part of that question.
            progress = (reached[rows] - ends[known:-1]) / np.diff(ends[known:], axis=0)
            asked[known:] = np.where(censored[rows], np.clip(progress, 0, 1), progress >= 0)
            no = np.maximum(past[:-1] - past[1:], 1e-12 * past[1:] + 1e-300)
            odds = asked * (past[1:] / no)  # of a yes
            near, far = odds * hazard[:-1], odds * hazard[1:]
            diagonal[:-1] += near * hazard[:-1]
            diagonal[1:] += far * hazard[1:]
            band -= near * hazard[1:]
            central *= hazard[0]
        found[pivot] += central
        return found


def _moments(weights: Floats, X: Floats) -> Floats:
    """(m, p, p): the sums of the columns' products, under each of m sets of weights."""
    p = X.shape[1]
    columns, found = np.ascontiguousarray(X.T), np.empty((len(weights), p, p))
    for k, column in enumerate(columns):
        found[:, k, k:] = found[:, k:, k] = weights @ (column * columns[k:]).T
    return found


def _past(link: str, cuts: Floats, way: int, eta: Floats) -> tuple[Floats, Floats]:
    """(cuts, rows): the probability of lying past a cut, and the hazard there."""
    t = np.clip(cuts - eta, *_REACH[link]) if link in _REACH else cuts - eta
    own, end = t.ravel(), np.broadcast_to(way * np.inf, t.size)
    high, low = (end, own) if way > 0 else (own, end)
    terms = links.terms(link, high, low, np.broadcast_to(0.0, t.size))
    return np.exp(terms.log_p).reshape(t.shape), np.abs(terms.g_eta).reshape(t.shape)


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


def _hats(cut: Floats, knots: Floats) -> Any:
    """Sparse (cuts, knots): broken lines, each 1 at its knot, 0 at the others, level outside."""
    from scipy.sparse import csr_array

    place = np.interp(cut, knots, np.arange(len(knots)))
    left = place.astype(np.int64)
    right = np.minimum(left + 1, len(knots) - 1)
    heights, columns = np.c_[left + 1 - place, place - left], np.c_[left, right]
    starts = np.arange(0, 2 * len(cut) + 1, 2)
    return csr_array((heights.ravel(), columns.ravel(), starts), (len(cut), len(knots)))
