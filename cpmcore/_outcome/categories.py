"""Sort an outcome, choose its categories, and give each row its range of them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cpmcore import _censoring as censoring
from cpmcore._columns import aligned, missing_error
from cpmcore._core.problem import Problem
from cpmcore._errors import InputError
from cpmcore._outcome.anchors import Anchors
from cpmcore._outcome.encode import encode
from cpmcore._outcome.outcome import Outcome
from cpmcore._outcome.sort import sort
from cpmcore._typing import Codes, Floats, Ints


class Ranges(NamedTuple):
    order: Ints  # the rows of the outcome, in the solver's order; the rest follows that order
    outcome: Outcome
    first: Ints
    last: Ints
    anchors: Anchors
    soft: Ints | None = None


def ranges_of(outcome: Outcome, threads: int, lone: bool = False) -> Ranges:
    """With `lone`, as for one of several strata, a single category is no error."""
    if len(outcome) == 0:
        raise InputError("There are no rows to fit, once those missing or of weight zero are out.")
    has_intervals = outcome._high is not None and outcome.between.any()
    ranges = _by_turnbull(outcome) if has_intervals else _by_anchors(outcome, threads)
    if len(ranges.anchors) < 2 and not lone:
        raise InputError(
            f"The outcome has one category only, {ranges.anchors.labels[0]}. "
            "A fit needs results of which one is surely higher than another."
        )
    return ranges


def _by_anchors(outcome: Outcome, threads: int) -> Ranges:
    """The paper's categories: the measured values, and `<l` and `>u` where they are needed.
    These are Turnbull's too, unless limits cross."""
    found = sort(aligned(outcome._values), threads)
    if found is None:
        raise missing_error("y", ~np.isfinite(outcome._values))
    keys, order = found
    given = np.ascontiguousarray(outcome._kind)
    values, kind, first, last, points, lowest, highest = encode(keys, order, given, threads)
    ordered = outcome._with(values, kind, None)
    if kind is not given and _limits_cross(kind):
        ranges = _by_turnbull(ordered)
        return ranges._replace(order=order[ranges.order])
    wide = []
    if lowest >= 0:
        wide.append(
            (0, -np.inf, values.item(lowest), False, kind.item(lowest) == censoring.AT_MOST)
        )
    if highest >= 0:
        inclusive = kind.item(highest) == censoring.AT_LEAST
        wide.append((len(points) - 1, values.item(highest), np.inf, inclusive, False))
    anchors = Anchors(points, wide, outcome._levels, outcome._discrete)
    return Ranges(order, ordered, first, last, anchors)


def _limits_cross(kind: Codes) -> bool:
    """Whether, in sorted rows, one that is open below comes straight after one that is open above.
    Both allow the stretch between their limits, where nothing was measured."""
    codes = kind.tobytes()  # in which a search costs next to nothing
    if censoring.ABOVE not in codes and censoring.AT_LEAST not in codes:
        return False
    below = (kind == censoring.BELOW) | (kind == censoring.AT_MOST)
    return bool(np.count_nonzero(kind[:-1] * (below[1:] > below[:-1])))


def _by_levels(outcome: Outcome) -> Outcome:
    """Nothing lies between two ordered levels, so over one means at least the next."""
    if outcome._levels is None:
        return outcome
    values, kind = outcome._values, outcome._kind
    up = (kind == censoring.ABOVE) & (values < len(outcome._levels) - 1)
    down = (kind == censoring.BELOW) & (values > 0)
    kind = np.select([up, down], [censoring.AT_LEAST, censoring.AT_MOST], kind).astype(np.int8)
    return outcome._with(values + up - down, kind, None)


def on_grid(outcome: Outcome) -> tuple[Floats, Ints, Ints]:
    """The distinct ends, and each row's first and last place on a grid of them.

    Place 2v + 1 is end v itself, and place 2v the open stretch under it. The ends begin with -inf
    and finish with +inf.
    """
    if (missing := np.isnan(outcome.values)).any():
        raise missing_error("y", missing)
    n = len(outcome)
    both = np.concatenate([outcome.low, outcome.high, [-np.inf, np.inf]])
    ends, which = np.unique(both, return_inverse=True)
    fresh = np.append(True, censoring.is_under(ends[:-1], ends[1:]))
    place = 2 * np.cumsum(fresh, dtype=np.int64)[which] - 1
    strict = ~outcome.inclusive
    start = place[:n] + (outcome.below | (outcome.above & strict))
    stop = place[n:-2] - (outcome.above | outcome.between | (outcome.below & strict))
    return ends[fresh], start, np.maximum(start, stop)


def _by_turnbull(outcome: Outcome) -> Ranges:
    """Turnbull's innermost intervals: from a row's start to a row's stop, with neither between.
    The likelihood cannot gain from mass anywhere else."""
    ends, start, stop = on_grid(_by_levels(outcome))
    starts, stops = np.flatnonzero(np.bincount(start)), np.flatnonzero(np.bincount(stop))
    following = stops[stops.searchsorted(starts)]
    innermost = np.append(following[:-1] < starts[1:], True)
    left, right = starts[innermost], following[innermost]
    places = np.arange(2 * len(ends))
    first, last = left.searchsorted(places)[start], right.searchsorted(places, "right")[stop] - 1

    bare, order = Problem("", len(left), first, last, np.empty((len(first), 0))).arranged()
    soft = np.flatnonzero(np.bincount(first[first == last], minlength=len(left)) == 0)

    low, high = ends[(left - 1) // 2], ends[right // 2]
    table = np.column_stack([np.arange(len(low)), low, high, left % 2, right % 2])
    values = np.where(np.isinf(high), low, high)
    anchors = Anchors(values, table[low < high], outcome._levels, outcome._discrete)
    return Ranges(
        order, outcome[order], bare.first, bare.last, anchors, soft if len(soft) else None
    )
