"""Intervals of means and of differences, made on the link's scale.

A prediction's error is put as a common shift of all the cuts, which is nearly normal where the
prediction itself is skewed or bounded. The interval's ends are the prediction at shifted cuts.
Where few rows are at risk, the cuts there also *lean* into the room that unseen.py gives them.
"""

from __future__ import annotations

from typing import Any, NamedTuple, Protocol

import numpy as np

from cpmcore import _tidy as tidy
from cpmcore._predictions.delta_method import Gradient
from cpmcore._typing import Bools, Floats

_STEP = 0.45  # in radians, between the points of a parabola that finds an end on the ellipse
_PARTS = (1 / 3, 1.0)  # of the room. A difference may be greatest part of the way.


class Shifted(Protocol):
    def __call__(self, rise: Any, lean: float = 0.0) -> Floats:
        """Predictions if every cut rises by this much, for each answer. The cuts also take the
        share `lean` of their room: up if it is positive, and down if it is negative. `rise` may
        have a row for each of several tries, and the answer then has too."""


class Smooth(NamedTuple):
    """Predictions that are smooth in the estimates."""

    at: Shifted
    value: Floats
    gradient: Gradient | None  # of the values or their negatives; None if no interval is wanted
    unit: float = 1.0  # of the gradient
    leans: frozenset[int] = frozenset()  # the signs of `lean` for which there is any room


def interval(one: Smooth, level: Any) -> Floats:
    """(4, answers): the estimate, its standard error, and the ends of its interval."""
    found = _without_interval(one.value)
    if one.gradient is not None:
        error = one.gradient.error()
        reach = _over(one.gradient.critical(level) * error, one.gradient.density())
        ends = [one.at(way * reach, way * (way in one.leans)) for way in (-1, 1)]
        found[1], found[2:] = one.unit * error, np.sort(ends, axis=0)
    return found


def compared(a: Smooth, b: Smooth, ratio: bool, level: Any, separate: Bools) -> Floats:
    """As `interval`, for b - a or log(b / a). The ends are its least and greatest value on the
    ellipse of the two shifts whose radius is z standard errors. The two sides lean together, and
    where they lie in `separate` strata each leans alone too."""

    def change(of_a: Floats, of_b: Floats) -> Floats:
        return np.log(of_b.clip(0)) - np.log(of_a.clip(0)) if ratio else of_b - of_a

    found = _without_interval(change(a.value, b.value))
    if a.gradient is None or b.gradient is None:
        return found
    A, B = a.gradient, b.gradient
    if ratio:
        A, B = A.times(_over(a.unit, a.value)), B.times(_over(b.unit, b.value))
    both = B.minus(A)
    error, z, variance = both.error(), both.critical(level), A.error() ** 2
    # The error in a has a part that goes with the change's own, and a part that it shares with b.
    along = _over(B.error() ** 2 - variance - error**2, 2 * error)
    shared, per_a, per_b = tidy.root(variance - along**2), *(_over(1, g.density()) for g in (A, B))

    def at(angles: Floats, lean: tuple[float, float]) -> Floats:
        """(2, ...): on the lower half of the ellipse, and on the upper. The angle is 0 where the
        change would be least, or greatest, if it were linear."""
        cos, way = np.cos(angles), np.reshape([-1, 1], (2, 1, 1)) * z
        in_a = along * cos + shared * np.sin(angles)
        rise_a, rise_b = way * in_a * per_a, way * (in_a + error * cos) * per_b
        return change(a.at(rise_a, lean[0]), b.at(rise_b, lean[1]))

    # Where the two shifts differ most, which decides whether the interval holds no change.
    apart = np.arctan2(shared * (per_b - per_a), along * (per_b - per_a) + error * per_b)
    signs = sorted(a.leans | b.leans)
    leans = [(0.0, 0.0), *((sign * part,) * 2 for sign in signs for part in _PARTS)]
    if separate.any():
        leans += [*((sign, 0.0) for sign in a.leans), *((0.0, sign) for sign in b.leans)]
    low = high = found[0]
    for lean in leans:
        tried = at(np.array([[-_STEP], [0.0], [_STEP]]), lean)
        left, middle, right = tried.swapaxes(0, 1)
        vertex = np.nan_to_num(_STEP / 2 * (left - right) / (left - 2 * middle + right))
        last = at(np.stack(np.broadcast_arrays(vertex.clip(-1.5, 1.5), apart), axis=1), lean)
        counted = np.concatenate([tried, last], axis=1).reshape(10, len(z))
        counted[:, ~separate & (lean[0] != lean[1])] = np.nan
        low, high = np.fmin(low, np.fmin.reduce(counted)), np.fmax(high, np.fmax.reduce(counted))
    spread = [error * (1.0 if ratio else a.unit), low, high]
    found[1:] = np.where(np.isfinite(found[0] + error), spread, np.nan)
    found[2:, np.isnan(z)] = np.nan
    return found


def _without_interval(value: Floats) -> Floats:
    return np.vstack([value, np.full((3, len(value)), np.nan)])


def _over(x: Any, y: Floats) -> Floats:
    """x / y, but 0 where a prediction is too far out in a tail to move."""
    return np.divide(x, y, out=np.zeros(len(y)), where=~(y < 1e-300))
