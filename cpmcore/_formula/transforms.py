"""The transforms that cpmcore adds to formulas: restricted cubic splines, and decimal years."""

from __future__ import annotations

from typing import Any

import numpy as np
from formulaic.utils.stateful_transforms import stateful_transform

from cpmcore._columns import read, require_choice
from cpmcore._typing import Floats

_HEAP = 0.05  # the share of the rows from which one value counts as a heap
_BLOCK = 4096  # rows at a time, which stay in the cache


def decimal_year(date: Any, order: str | None = None) -> Floats:
    """The year, plus the share of it that has passed. `order` says how to read 01/02/2021."""
    if order is not None:
        require_choice(order, "The order of decimal_year", ("dmy", "mdy", "ymd"))
    column = read(date, "The date of decimal_year")
    if column.values.ndim == 0:
        return column.per_row(1, scalar=True).dated(order).numbers(dates=True)[0]
    return column.per_row().dated(order).numbers(dates=True)


@stateful_transform
def rcs(x: Any, knots: Any = 5, _state: Any = None) -> dict[int, Floats]:
    """The columns of a spline that is cubic between its knots and straight beyond them.

    `knots` is their number or their places. Column 1 is x, and k knots add k - 2 more. The
    default knots and the scaling are those of R's rms.
    """
    x = np.asarray(x, dtype=np.float64)
    if "knots" not in _state:
        chosen = default_knots(x, knots) if np.ndim(knots) == 0 else np.unique(knots)
        if len(chosen) < 3 or not np.isfinite(chosen).all():
            raise ValueError("rcs needs 3 distinct, finite knots or more; list them in the call")
        _state["knots"] = chosen.tolist()
    knots = np.array(_state["knots"])
    bends = np.empty((len(knots) - 2, len(x)))
    for start in range(0, len(x), _BLOCK):
        bends[:, start : start + _BLOCK] = _bends(x[start : start + _BLOCK], knots)
    return dict(enumerate([x, *bends], 1))


def _bends(x: Floats, t: Floats) -> Floats:
    inside = np.minimum(x, t[-1])  # past the last knot the cubes cancel, so go on straight
    u = np.maximum(inside - t[:-1, None], 0.0)
    # Dividing by the square of the knots' range leaves every column in the units of x.
    cubes = (u / (t[-1] - t[0])) ** 2 * (u + 3 * (x - inside))
    return cubes[:-1] - cubes[-1] * ((t[-1] - t[:-2, None]) / (t[-1] - t[-2]))


def default_knots(x: Floats, count: Any) -> Floats:
    """Evenly spaced quantiles (Harrell, Regression Modeling Strategies, section 2.4.6)."""
    if count != int(count) or count < 3:
        raise ValueError(f"rcs needs a whole number of knots, 3 or more, not {count}")
    if len(x) < 6:
        raise ValueError("rcs needs 6 rows or more to place its knots")
    x = np.sort(x)
    fresh = np.append(True, x[1:] != x[:-1])
    values = x if fresh.all() else x[fresh]
    if len(values) <= count + 2:
        return values[1:-1]
    margin = 0.1 if count == 3 else 0.05 if count <= 6 else 0.025

    # A heap at either end, such as the zeros of a dose, gets a knot at the next value inward.
    run = int(np.ceil(_HEAP * len(x)))
    heaps = np.unique(x[run - 1 :][x[run - 1 :] == x[: len(x) - run + 1]])
    low, high = (end in heaps and bool(np.isin(heaps, x[[0, -1]]).all()) for end in x[[0, -1]])
    start = x.searchsorted(values[1], "right") if low else 0
    rest = x[start : x.searchsorted(values[-2]) if high else len(x)]
    free = int(count) - low - high
    shares = np.linspace(margin if free > 2 else 0.5, 1 - margin, free)
    places = shares * (len(rest) - 1)
    under, over = rest[np.floor(places).astype(int)], rest[np.ceil(places).astype(int)]
    knots = under + (places % 1) * (over - under)
    if free > 1 and 5 <= len(rest) < 100:  # in a small sample, the fifth value from each end
        knots[0], knots[-1] = knots[0] if low else rest[4], knots[-1] if high else rest[-5]
    return np.unique(np.concatenate([knots, values[[1, -2]][[low, high]]]))
