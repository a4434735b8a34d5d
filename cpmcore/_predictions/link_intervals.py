"""Intervals of means and of differences, made on the link's scale.

A prediction's error is put as a common shift of all the cuts, which is nearly normal where the
prediction itself is skewed or bounded. The interval's ends are the prediction at shifted cuts.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from cpmcore import _tidy as tidy
from cpmcore._predictions.delta_method import Gradient
from cpmcore._typing import Floats

_STEP = 0.45  # in radians, between the points of a parabola that finds an end on the ellipse


class Smooth(NamedTuple):
    """Predictions that are smooth in the estimates."""

    at: Callable[[Any], Floats]  # their values if every cut rises by this much, for each answer
    value: Floats
    gradient: Gradient | None  # of the values or their negatives; None if no interval is wanted
    unit: float = 1.0  # of the gradient


def interval(one: Smooth, level: Any) -> Floats:
    """(4, answers): the estimate, its standard error, and the ends of its interval."""
    found = _without_interval(one.value)
    if one.gradient is not None:
        error = one.gradient.error()
        reach = _over(one.gradient.critical(level) * error, one.gradient.density())
        found[1], found[2:] = one.unit * error, np.sort([one.at(reach), one.at(-reach)], axis=0)
    return found


def compared(a: Smooth, b: Smooth, ratio: bool, level: Any) -> Floats:
    """As `interval`, for b - a or log(b / a). The ends are its least and greatest value on the
    ellipse of the two shifts whose radius is z standard errors."""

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

    def at(angle: Any, way: int) -> Floats:
        """The angle is 0 where the change would be greatest, or least, if it were linear."""
        in_a, own = along * np.cos(angle) + shared * np.sin(angle), error * np.cos(angle)
        return change(a.at(way * z * in_a * per_a), b.at(way * z * (in_a + own) * per_b))

    # Where the two shifts differ most, which decides whether the interval holds no change.
    apart = np.arctan2(shared * (per_b - per_a), along * (per_b - per_a) + error * per_b)
    ends = [found[0]]
    for way in (-1, 1):
        left, middle, right = (at(angle, way) for angle in (-_STEP, 0.0, _STEP))
        vertex = np.nan_to_num(_STEP / 2 * (left - right) / (left - 2 * middle + right))
        ends += [left, middle, right, at(vertex.clip(-1.5, 1.5), way), at(apart, way)]
    spread = [error * (1.0 if ratio else a.unit), np.fmin.reduce(ends), np.fmax.reduce(ends)]
    found[1:] = np.where(np.isfinite(found[0] + error), spread, np.nan)
    found[2:, np.isnan(z)] = np.nan
    return found


def _without_interval(value: Floats) -> Floats:
    return np.vstack([value, np.full((3, len(value)), np.nan)])


def _over(x: Any, y: Floats) -> Floats:
    """x / y, but 0 where a prediction is too far out in a tail to move."""
    return np.divide(x, y, out=np.zeros(len(y)), where=~(y < 1e-300))
