"""Restricted cubic splines, with the knots and scaling that R's rms uses by default."""

from __future__ import annotations

from typing import Any

import numpy as np
from formulaic.utils.stateful_transforms import stateful_transform

from cpmcore._typing import Floats

_HEAP = 0.05  # the share of the rows from which one value counts as a heap


@stateful_transform
def rcs(x: Any, knots: Any = 5, _state: Any = None) -> dict[int, Floats]:
    """The columns of a spline that is cubic between its knots and straight beyond them.

    `knots` is their number or their places. Column 1 is x, and k knots add k - 2 more.
    """
    x = np.asarray(x, dtype=np.float64)
    if "knots" not in _state:
        chosen = default_knots(x, knots) if np.ndim(knots) == 0 else np.unique(knots)
        if len(chosen) < 3 or not np.isfinite(chosen).all():
            raise ValueError("rcs needs 3 distinct, finite knots or more; list them in the call")
        _state["knots"] = chosen.tolist()
    t = _state["knots"]
    width = t[-1] - t[0]  # dividing by its square leaves every column in the units of x
    inside = np.minimum(x, t[-1])  # past the last knot the cubes cancel, so go on straight

    def cube(knot: float) -> Floats:
        u = np.maximum(inside - knot, 0.0) / width
        return u * u * (u * width + 3 * (x - inside))

    columns = {1: x}
    for j, knot in enumerate(t[:-2]):
        columns[j + 2] = cube(knot) - cube(t[-2]) * (t[-1] - knot) / (t[-1] - t[-2])
    return columns


def default_knots(x: Floats, count: Any) -> Floats:
    """Evenly spaced quantiles (Harrell, Regression Modeling Strategies, section 2.4.6)."""
    if count != int(count) or count < 3:
        raise ValueError(f"rcs needs a whole number of knots, 3 or more, not {count}")
    if len(x) < 6:
        raise ValueError("rcs needs 6 rows or more to place its knots")
    values, counts = np.unique(x, return_counts=True)
    if len(values) <= count + 2:
        return values[1:-1]
    margin = 0.1 if count == 3 else 0.05 if count <= 6 else 0.025

    # A heap at either end, such as the zeros of a dose, gets a knot at the next value inward.
    heaps = counts >= _HEAP * len(x)
    low, high = (bool(heap) and not heaps[1:-1].any() for heap in heaps[[0, -1]])
    rest = np.sort(x[((x > values[1]) | (not low)) & ((x < values[-2]) | (not high))])
    free = int(count) - low - high
    shares = np.linspace(margin if free > 2 else 0.5, 1 - margin, free)
    knots = np.quantile(rest, shares)
    if free > 1 and 5 <= len(rest) < 100:  # in a small sample, the fifth value from each end
        knots[0], knots[-1] = knots[0] if low else rest[4], knots[-1] if high else rest[-5]
    return np.unique(np.concatenate([knots, values[[1, -2]][[low, high]]]))
