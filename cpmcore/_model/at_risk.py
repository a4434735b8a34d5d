"""How many rows are at risk in each gap between limits.

Under a limit, only rows that are known to lie at or under y say anything of P(Y <= y). They are the
rows *at risk* at y, as in Kaplan and Meier's estimate. Their number steps up at each *knot*: a
measured value, or a limit. Over a limit it is the same, mirrored.

With covariates some rows tell more than others. What counts is the likelihood's slope against a
move of mass from under y to just over it, which is the sum of the scores for the cut of the rows
that end at or under y. Over the score of one typical row, that is the number at risk: without
covariates, exactly Kaplan and Meier's.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from cpmcore import _censoring as censoring
from cpmcore._core import links
from cpmcore._core.problem import Problem
from cpmcore._outcome import Outcome
from cpmcore._typing import Array, Bools, Codes, Floats, Ints

if TYPE_CHECKING:
    from cpmcore._model.model import Model

LOWER, UPPER = -1, 1  # the tails
MIRRORED = {"loglog": "cloglog", "cloglog": "loglog"}  # the law of minus the error, if another

# One more result is lost in the standard error from about 4 sqrt(rows) at risk. Knots that surely
# have this many times sqrt(rows) are left out, so a large fit pays for few of its rows.
_PLENTY = 30


class Knots(NamedTuple):
    """The columns of the table. Each tail's knots run from its far end inward."""

    cut: Floats  # the index of the cut that gives the CDF beside the knot
    tail: Floats
    value: Floats
    weight: Floats  # of the rows that end at it
    at_risk: Floats
    visible: Floats  # their share of all the rows in that tail; limits hide the others
    position: Floats  # the CDF of all the rows is about the link's at cut / stretch + a constant:
    stretch: Floats  # here at `position`, which is mirrored in the upper tail
    error: Floats  # Greenwood's standard error, on the scale of the cuts


def link_of(link: str, tail: int) -> str:
    """The link whose lower tail is this one's `tail`."""
    return link if tail == LOWER else MIRRORED.get(link, link)


def tabulate(model: Model) -> Floats:
    """(knots, columns), for the cuts that some row's range lies across."""
    sample = model.rows("The number at risk")
    return tabulate_rows(model, sample.problem, sample.outcome, model.beta)


def tabulate_rows(model: Model, problem: Problem, outcome: Outcome, beta: Floats) -> Floats:
    tables = [np.empty((0, len(Knots._fields)))]
    with np.errstate(all="ignore"):
        for tail in (LOWER, UPPER):
            rows = _Tail(model, problem, outcome, tail)
            if (doubtful := rows.doubtful()).any():
                tables.append(np.column_stack(rows.knots(doubtful, problem.eta(beta) / model.unit)))
    table = np.vstack(tables)
    return table[np.isfinite(table).all(axis=1)]


class _Tail:
    """The rows, mirrored if need be so that the tail is the lower one."""

    def __init__(self, model: Model, problem: Problem, outcome: Outcome, tail: int) -> None:
        self.model, self.problem, self.outcome, self.tail = model, problem, outcome, tail
        self.link, self.size = link_of(model.link, tail), len(model.cut)
        self.cut, self.spreads = -tail * model.cut[::-tail] / model.unit, np.ones(1)
        if problem.spread is not None and model.scale_effects is not None:
            self.spreads = np.exp(problem.spread.log(model.scale_effects.gamma)) / model.unit
        self.spreads = np.broadcast_to(self.spreads, len(problem.first))

    def ranges(self, rows: Ints | slice) -> tuple[Ints, Ints]:
        """The cuts under and over each row."""
        first, last = self.problem.first[rows], self.problem.last[rows]
        if self.tail == LOWER:
            return first, last + 1
        return self.size - 2 - last, self.size - 1 - first

    def ends(self, rows: Ints) -> Floats:
        """The most that each row may be. Under an ordered level is at most the one before it."""
        own = self.outcome[rows]
        if self.tail == UPPER:
            return -own.low
        return own.high - (own.below & ~own.inclusive & (own._levels is not None))

    def categories(self) -> tuple[Floats, Bools]:
        """For each cut, where the category under it ends, and whether that is a bracket."""
        tops, brackets = [], []
        for anchors in self.model.chains[:: -self.tail]:
            top, bracket = anchors.values.copy(), np.zeros(len(anchors), bool)
            top[anchors.wide] = anchors.ends[:, int(self.tail == LOWER)]
            bracket[anchors.wide] = np.isfinite(anchors.ends).all(axis=1)
            tops += [np.full(1, np.inf), -self.tail * top[:: -self.tail]]
            brackets += [np.zeros(1, bool), bracket[:: -self.tail]]
        return np.concatenate(tops), np.concatenate(brackets)

    def doubtful(self) -> Bools:
        """The cuts that some row's range lies across, and where few rows may be at risk."""
        kind = self.outcome._kind
        rows = np.flatnonzero((kind == censoring.BETWEEN) | self._facing(kind))
        if not len(rows):
            return np.zeros(self.size, bool)
        low, high = self.ranges(rows)
        past = censoring.is_under(self.categories()[0][high], self.ends(rows))
        stop = np.where(np.isfinite(self.cut[high]), high + past, low + 1)
        steps = np.bincount(low + 1, minlength=self.size + 1)
        across = np.cumsum(steps - np.bincount(stop, minlength=self.size + 1))[:-1] > 0
        # A measured row's score is about the inverse of its category's width.
        broad = np.diff(self.cut, prepend=0.0) * _PLENTY * np.sqrt(len(kind)) > 1
        return across & broad

    def _facing(self, kind: Codes) -> Bools:
        if self.tail == LOWER:
            return (kind == censoring.BELOW) | (kind == censoring.AT_MOST)
        return (kind == censoring.ABOVE) | (kind == censoring.AT_LEAST)

    def knots(self, doubtful: Bools, eta: Floats) -> Knots:
        tops = self.ranges(slice(None))[1]
        rows = np.flatnonzero(doubtful[tops])
        ends = self.ends(rows)
        order = np.lexsort((ends, tops[rows]))
        rows, ends = rows[order], ends[order]
        fresh = np.append(True, (np.diff(tops[rows]) > 0) | censoring.is_under(ends[:-1], ends[1:]))
        starts, weights = np.flatnonzero(fresh), self.problem.row_weights()
        cuts = tops[rows[starts]]
        strata = np.cumsum(np.isneginf(self.cut))[cuts]

        def so_far(values: Floats) -> Floats:
            """The sum over the rows of its own cut that end at or under each knot."""
            return _running(np.add.reduceat(values, starts), cuts)

        def earlier(values: Floats) -> Floats:
            """The sum over the rows of its stratum that end under each knot's cut."""
            totals = np.bincount(tops, values, self.size)
            return (_running(totals, np.cumsum(np.isneginf(self.cut))) - totals)[cuts]

        scores = so_far(self._scores(rows, eta) * weights[rows]).clip(1e-12 * weights[rows].min())
        centre, stretch = self._spread(eta, cuts)
        position = (self.cut[cuts] - centre) / stretch
        share = links.cdf(self.link, position)
        hazard = links.density(self.link, position) / share / stretch
        at_risk = scores / hazard
        if (bracket := self.categories()[1][cuts]).any():  # no row need be alone in one
            at_risk = np.where(bracket, np.maximum(at_risk, earlier(weights)), at_risk)
        if self._is_sampled():  # one more result is one more row, of a weight like theirs
            at_risk *= earlier(weights) + so_far(weights[rows])
            at_risk /= earlier(weights**2) + so_far(weights[rows] ** 2)
        at_risk /= self._design_effect()

        # Going outward, each limit hides its share of the rows at risk.
        kept = np.where(np.diff(cuts, append=-1) == 0, scores / np.roll(scores, -1), 1.0)
        visible = np.exp(_running(np.log(kept)[::-1], strata[::-1])[::-1])
        # Greenwood's variance of the log CDF: the binomial one, and what the hidden rows cost it.
        under = links.cdf(self.link, (self.cut[cuts - 1] - centre) / stretch)
        step = np.where((np.diff(cuts, prepend=-1) != 0) & (under > 0), share / under - 1, 0.0)
        cost = np.nan_to_num(step * (1 - visible) / at_risk, posinf=0.0)
        variance = (1 - share) * visible / at_risk + _running(cost[::-1], strata[::-1])[::-1] - cost
        return Knots(
            1.0 * (cuts if self.tail == LOWER else self.size - 1 - cuts),
            np.full(len(cuts), float(self.tail)),
            -self.tail * ends[starts],
            np.add.reduceat(weights[rows], starts),
            at_risk,
            visible,
            position,
            stretch * self.model.unit,
            np.sqrt(variance.clip(0)) / hazard * self.model.unit,
        )

    def _scores(self, rows: Ints, eta: Floats) -> Floats:
        """For the cut over each row. A random intercept is taken to stretch the link."""
        stretch, (low, high) = np.hypot(self.spreads[rows], self._group_spread()), self.ranges(rows)
        ends = self.cut[high], self.cut[low], -self.tail * eta[rows]
        return links.terms(self.link, *(end / stretch for end in ends)).g_high / stretch

    def _group_spread(self) -> float:
        return (
            0.0 if self.model.groups is None else self.model.groups.overall_sd / self._link_spread()
        )

    def _link_spread(self) -> float:
        """The standard deviation of a normal law with the link's quartiles."""
        return float(np.ptp(links.quantile(self.link, [0.25, 0.75]))) / 1.349

    def _spread(self, eta: Floats, cuts: Ints) -> tuple[Floats, Floats]:
        """The mean of eta in each cut's stratum, and how far its spread stretches the link."""
        problem = self.problem
        if problem.strata is None:
            mean = np.average(eta, weights=problem.weights, keepdims=True)
            variance = np.average((eta - mean) ** 2, weights=problem.weights, keepdims=True)
        else:
            strata, weights = problem.stratum_of(problem.first), problem.row_weights()
            totals = np.bincount(strata, weights)
            mean = np.bincount(strata, weights * eta) / totals
            variance = np.bincount(strata, weights * (eta - mean[strata]) ** 2) / totals
        own = problem.stratum_of(cuts if self.tail == LOWER else self.size - 1 - cuts)
        errors = np.average(self.spreads**2, weights=problem.weights) + self._group_spread() ** 2
        stretch = np.sqrt(errors + variance / self._link_spread() ** 2)
        return -self.tail * mean[own], stretch[own]

    def _is_sampled(self) -> bool:
        """Whether weights are sampling weights or proportions, and not counts of rows."""
        weighting = self.model.weighting
        return weighting is not None and (self.model.robust or weighting.total < self.model.n_obs)

    def _design_effect(self) -> float:
        """How many rows of a cluster are worth one independent row, by their scores for eta."""
        sample = self.model.sample
        if sample is None or sample.cluster is None or self.model.groups is not None:
            return 1.0
        scores = self.problem.terms(self.model.cut, self.model.effects).g_eta
        return max(1.0, (np.bincount(sample.cluster, scores) ** 2).sum() / (scores @ scores))


def _running(values: Array, sets: Array) -> Floats:
    """A cumulative sum that starts afresh wherever `sets` changes."""
    totals, fresh = np.cumsum(values), np.append(True, np.diff(sets) != 0)
    return totals - (totals - values)[fresh][np.cumsum(fresh) - 1]
