"""The transforms that cpmcore adds to formulas: restricted cubic splines, and decimal years."""

from __future__ import annotations

from typing import Any

import numpy as np
from formulaic.utils.stateful_transforms import stateful_transform

from cpmcore._columns import aligned, read, require_choice
from cpmcore._formula.splines import bends
from cpmcore._typing import Floats

_HEAP = 0.05  # the share of the rows from which one value counts as a heap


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
    x = aligned(np.asarray(x, dtype=np.float64, order="C"))
    if "knots" not in _state:
        chosen = default_knots(x, knots) if np.ndim(knots) == 0 else np.unique(knots)
        if len(chosen) < 3 or not np.isfinite(chosen).all():
            raise ValueError("rcs needs 3 distinct, finite knots or more; list them in the call")
        _state["knots"] = chosen.tolist()
    return dict(enumerate([x, *bends(x, np.array(_state["knots"], np.float64))], 1))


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
    low, high = bool(x[0] == x[run - 1]), bool(x[-1] == x[-run])
    if low or high:
        heaps = x[run - 1 :][x[run - 1 :] == x[: len(x) - run + 1]]
        if ((x[0] < heaps) & (heaps < x[-1])).any():  # unless there are heaps in between too
            low = high = False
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
