"""The columns that a formula reads: in the fitted data, as remembered, and in new rows."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cpmcore._columns import Column, Frame, Variable, day_order, number_variable, read
from cpmcore._errors import InputError, rows_at
from cpmcore._formula.expressions import Expression
from cpmcore._typing import Floats


def dates_in(factors: dict[str, Expression]) -> dict[str, str | None]:
    """The columns that decimal_year reads, each with the order of its day and month if given."""
    return {name: order for factor in factors.values() for name, order in factor.dates.items()}


def day_orders(frame: Frame, factors: dict[str, Expression]) -> dict[str, str]:
    """The order of day and month of each column of text that settled it by itself."""
    unstated = [name for name, order in dates_in(factors).items() if order is None]
    texts = {name: frame.column(name, coded=True) for name in unstated}
    found = {
        name: day_order(list(map(str, column.labels().names)))
        for name, column in texts.items()
        if column.kind in ("text", "category", "ordered")
    }
    return {name: order for name, order in found.items() if order is not None}


def in_data(frame: Frame, name: str, dates: dict[str, str | None]) -> Column:
    if name in dates:
        return frame.dated(name, dates[name])
    column = frame.column(name, coded=True)
    if column.kind in ("text", "category", "ordered"):
        return column.coded()
    return _finite(column)


def in_new_rows(frame: Frame, name: str, known: Variable, order: str | None) -> Column:
    """In the form that the fit had."""
    column = frame.column(name, coded=True)
    if known.kind == "date":
        return column.dated(order).complete()
    if known.kind == "number":
        if column.kind == "date" and not 1000 <= min(known.values) <= max(known.values) <= 3000:
            raise InputError(f"{column.name} holds dates, but the fit had other numbers.")
        return _finite(column).complete()
    if known.kind == "flag":
        return column.flags().complete()
    codes = column.among(known.values)
    return replace(column, kind=known.kind, values=codes, missing=codes < 0, levels=known.values)  # type: ignore[arg-type]


def _finite(column: Column) -> Column:
    if column.kind not in ("number", "integer", "flag", "date"):
        column = read(column.numbers(), column.name)
    if column.kind == "number" and (infinite := np.isinf(column.values)).any():
        raise InputError(f"{column.name} is infinite in {rows_at(infinite)}. Correct those rows.")
    return column


def described(column: Column, weights: Floats | None, as_factor: bool, dated: bool) -> Variable:
    kind = "date" if dated else "number" if column.kind == "integer" else column.kind
    if kind in ("number", "date") and not as_factor:
        return number_variable(column.numbers(dates=True), weights)._replace(kind=kind)
    codes, levels = column.labels()
    counts = np.bincount(codes, weights, len(levels))
    if kind != "ordered":  # an ordered variable may be compared with any of its levels
        levels, counts = [levels[k] for k in np.flatnonzero(counts)], counts[counts > 0]
    return Variable(kind, levels[counts.argmax()], levels)


def made_up(known: Variable, n: int) -> list[object]:
    """Values that run over a variable's range or its levels."""
    if known.discrete:
        return [known.values[k * len(known.values) // n] for k in range(n)]
    low, high = known.values
    return [low, *(low + (high - low) * (k / (n - 1)) ** 2 for k in range(1, n - 1)), high]
