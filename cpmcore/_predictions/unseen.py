"""What may lie where no result was seen: beyond the data, and in the gaps between limits.

The fit has no mass there, and the delta method sees no doubt of it. But if none of the n rows at
risk in a tail fell in some part of it, that part may still hold a share 1 - 0.025^(1 / n) of the
tail, by the binomial bound. This is the one more result of Fay, Brittain and Proschan (2013).

Here that share becomes *room* on the link's scale, by which a band's cut moves before the band
adds its standard errors. Every prediction takes its intervals from those bands.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from cpmcore import _censoring as censoring
from cpmcore import _tidy as tidy
from cpmcore._core import links
from cpmcore._core.problem import Problem
from cpmcore._model import Model, Stratum, at_risk
from cpmcore._model.at_risk import LOWER, UPPER, Knots, link_of
from cpmcore._outcome import Outcome
from cpmcore._predictions import masses
from cpmcore._typing import Floats, Ints

TAILS = (LOWER, UPPER)


class Gaps(NamedTuple):
    """The room in one tail of one stratum: the lower tail's lowers the CDF's lower band, and the
    upper tail's raises its upper band. Each knot's room holds from it inward to the next knot."""

    tail: int
    cuts: Ints
    values: Floats
    room: Floats

    @classmethod
    def of(cls, model: Model, level: float, tail: int) -> Gaps:
        return _gaps(model, float(level), tail)

    def at(self, cuts: Ints, y: Floats) -> Floats:
        """The room at values of y, beside which the CDF is that at these cuts."""
        if not self.room.any():
            return np.zeros(len(y))
        first, last = self._knots_of(cuts)
        ranks = censoring.ulp_rank(-self.tail * self.values)
        knot = ranks.searchsorted(censoring.ulp_rank(-self.tail * y) + censoring.TIE, "right") - 1
        return np.where(first <= last, self.room[knot.clip(first, last)], 0.0)

    def _knots_of(self, cuts: Ints) -> tuple[Ints, Ints]:
        """The first and last knot of each cut. Where it has none, the last is before the first."""
        own, cuts = -self.tail * self.cuts, -self.tail * cuts
        return own.searchsorted(cuts), own.searchsorted(cuts, "right") - 1

    def moved(self, cut: Floats) -> Floats:
        """The cuts, each moved by the room at its last knot."""
        last = np.diff(self.cuts, append=-1) != 0
        cut = cut.copy()
        cut[self.cuts[last]] += self.tail * self.room[last]
        return cut

    def reached(self, cuts: Ints, spare: Floats) -> Floats:
        """The value of each cut's first knot whose room is at most `spare`, or else of its last.
        It is NaN where the cut has no room at all."""
        first, last = self._knots_of(cuts)
        knot, found = first.copy(), np.full(len(cuts), np.nan)
        open_ = np.flatnonzero((first <= last) & (np.append(self.room, 0.0)[first] > 0))
        todo = open_
        while len(todo := todo[(knot[todo] < last[todo]) & (self.room[knot[todo]] > spare[todo])]):
            knot[todo] += 1
        found[open_] = self.values[knot[open_]]
        return found


def _kept(function: Callable[..., Any]) -> Callable[..., Any]:
    """Remember the answers for a model while it lives."""
    known: WeakKeyDictionary[Model, dict[Any, Any]] = WeakKeyDictionary()

    def remembering(model: Model, *rest: Any) -> Any:
        own = known.setdefault(model, {})
        if rest not in own:
            own[rest] = function(model, *rest)
        return own[rest]

    return remembering


@_kept
def _gaps(model: Model, level: float, tail: int) -> Gaps:
    knots = _knots(model, tail)
    cuts = knots.cut.astype(np.int64)
    if not len(cuts):
        return Gaps(tail, cuts, knots.value, knots.value)
    with np.errstate(divide="ignore"):
        # The delta method serves a tail whose rows are all seen, so only the hidden part counts.
        left = 1 - _unseen_share(knots.at_risk / (1 - knots.visible).clip(0), level)
    link, cut = link_of(model.link, tail), -tail * model.cut[cuts]
    moved = links.quantile(link, links.cdf(link, knots.position) * left.clip(1e-12))
    floor = cut - np.where(left < 1, knots.stretch * (knots.position - moved), 0.0)
    # The CDF is no lower than it is further out.
    alone = np.abs(np.diff(cuts, prepend=-9)) > 1
    floor = np.where(alone, np.maximum(floor, -tail * model.cut[cuts + tail]), floor)
    bound = (cut - np.maximum.accumulate(floor)).clip(0, 1e15 * model.unit)
    room = _past_the_band(bound, tidy.critical_value(level) * knots.error)
    return Gaps(tail, cuts, knots.value, room)


def gaps(model: Model, level: float) -> list[Gaps]:
    """Those of the two tails that have any room."""
    return [found for tail in TAILS if (found := Gaps.of(model, level, tail)).room.any()]


def _unseen_share(at_risk: Floats, level: float) -> Floats:
    """The most of a tail that may lie where none of its rows at risk fell."""
    return -np.expm1(np.log((1 - level) / 2) / at_risk)


def _past_the_band(bound: Floats, reach: Floats) -> Floats:
    """How far a band that has this `reach` by the delta method must go on, if the binomial `bound`
    would be its reach with no other doubt.

    The log-likelihood falls as a parabola along the first, and as a line along the second. So a
    likelihood-ratio interval takes the parabola until that is as steep as the line. With many rows
    at risk it never is, and the band stays exactly as it was."""
    short = (2 * bound - reach).clip(0)
    return np.divide(short**2, 4 * bound, out=np.zeros(len(bound)), where=short > 0)


def beyond(model: Model, level: float, tail: int) -> float:
    """The room past the outermost finite cut, which leaves what may lie beyond the data. At risk
    there are the rows of the outermost category, but for those that a limit put in it."""
    link, cut = (
        link_of(model.link, tail),
        -tail * model.cut[1 if tail == LOWER else -2] / model.unit,
    )
    count = masses.counts(model)
    units = model.n_clusters or (model.n_obs if model.robust else count.sum())
    if model.groups is not None:
        units = min(units, model.groups.count)
    at_risk = outermost_count(model, tail) * min(1.0, units / max(count.sum(), 1.0))
    share = _unseen_share(np.maximum(at_risk, 1.0), level)
    room = cut - links.quantile(link, links.cdf(link, cut) * share)
    return model.unit * float(np.nan_to_num(room, posinf=0.0).clip(0))


def outermost_count(model: Model, tail: int) -> float:
    """How many results lie at the outermost value."""
    knots, end = _knots(model, tail), 1 if tail == LOWER else len(model.cut) - 2
    if len(knots.cut) and knots.cut[0] == end:
        return knots.weight[0] / masses.row_weight(model)
    return masses.counts(model)[0 if tail == LOWER else -1]


def is_thin(model: Model, tail: int) -> bool:
    """Whether limits hide so much of a tail, and so few results lie past them, that the outermost
    of those says nothing of where the tail ends."""
    knots = _knots(model, tail)
    dim = knots.visible <= 1 / 6
    seen, hidden = knots.at_risk[dim], (knots.at_risk * (1 / knots.visible - 1))[dim]
    return bool(dim.any() and seen.max() < 40 and hidden.max() >= 10)


@_kept
def _table(whole: Model) -> Floats:
    return _from_tallies(whole) if whole.at_risk is None else whole.at_risk


@_kept
def _knots(model: Model, tail: int) -> Knots:
    """Of one stratum, with its own numbers for the cuts."""
    knots = Knots._make(_table(model.whole).T)
    cuts = knots.cut - (model.cuts.start if isinstance(model, Stratum) else 0)
    own = (knots.tail == tail) & (cuts > 0) & (cuts < len(model.cut) - 1)
    return Knots._make(column[own] for column in knots._replace(cut=cuts))


def _from_tallies(model: Model) -> Floats:
    """Files of versions 1 and 2 keep no table. But they count the rows at each limit, if there are
    few limits. Those rows are taken to be typical ones."""
    parts, start, weight = [], 0, 1.0
    if model.weighting is not None:
        weight = model.weighting.total / model.n_obs
    for k, (anchors, tally) in enumerate(zip(model.chains, model.tallies, strict=True)):
        limits = tallied_limits(tally, anchors.levels)
        if len(limits) and len(anchors) > 1:
            own = model if model.strata is None else model.stratum(k)
            values, kinds, counts = limits.T
            first, last = anchors.ranges(Outcome._of(values, kinds.astype(np.int8), None, None))
            measured = masses.counts(own) * masses.row_weight(own) / weight
            alone = np.bincount(first, counts * (first == last), len(anchors))
            exact = model.counts is not None and model.weighting is None
            measured = np.where(alone > 0, (measured - alone).clip(1) if exact else 1, measured)
            narrow = np.setdiff1d(np.arange(len(anchors)), anchors.wide)
            rows = anchors.values[narrow], 0 * narrow, measured[narrow], narrow, narrow
            for part in (rows, (values, kinds, counts, first, last)):
                parts.append(np.column_stack(part) + np.array([0, 0, 0, start, start]))
        start += len(anchors) + 1
    values, kinds, counts, first, last = np.vstack([np.empty((0, 5)), *parts]).T
    ranges = first.astype(np.int64), last.astype(np.int64), np.empty((len(first), 0))
    bounds = None if model.strata is None else model.strata.bounds
    problem = Problem(model.link, start - 1, *ranges, counts * weight, strata=bounds)
    outcome = Outcome._of(values, kinds.astype(np.int8), None, model.chains[0].levels)
    return at_risk.tabulate_rows(model, problem, outcome, np.empty(0))


def tallied_limits(tally: list[tuple[str, int]], levels: tuple[str, ...] | None) -> Floats:
    """(limits, 3): each one's value, kind and count."""
    found = []
    for label, count in tally:
        if (match := re.fullmatch(r"([<>]=?)(.+)", label)) and not label.endswith(" limits)"):
            sign, text = match.groups()
            if levels is None or text in levels:
                value = float(text) if levels is None else levels.index(text)
                found.append((value, censoring.SIGNS.index(sign), count))
    return np.reshape(np.array(found, np.float64), (-1, 3))
