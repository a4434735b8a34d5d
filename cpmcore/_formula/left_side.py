"""The outcome of a formula, which may be a transform of a column that has limits."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from cpmcore._censoring import is_under
from cpmcore._columns import Column, Frame, index_of, read, require_same_order
from cpmcore._errors import InputError, rows_at
from cpmcore._formula.expressions import Coded, Expression
from cpmcore._outcome import Outcome, as_outcome
from cpmcore._typing import Bools, Floats

_NUMERIC = ("number", "integer")


def outcome_of(left: Expression, frame: Frame, marks: dict[str, Any], doubts: list[str]) -> Outcome:
    """`marks` holds the arguments of `as_outcome` that go row by row."""
    name = left.text

    def marked(y: Any, limit: Any = marks["limit"]) -> Outcome:
        return as_outcome(y, **marks | {"limit": limit}, name=name)

    if left.is_column:
        given = frame.raw(name)
        return marked(frame.own_rows(given) if isinstance(given, Outcome) else frame.column(name))
    require_same_order(frame.index, "data", **left.context)
    columns = {variable: frame.column(variable) for variable in left.variables}
    y = _evaluated(left, columns)
    if not columns or isinstance(y, Outcome):
        y = y if isinstance(y, Outcome) else read(y, name).per_row()
        return marked(y if columns else frame.own_rows(y))
    if isinstance(y, Coded):
        raise InputError(f"{name} has no order. Make the outcome an ordered categorical.")
    result = read(y, name).per_row(frame.n)
    inputs = {v: c.numbers() for v, c in columns.items() if c.kind in _NUMERIC}
    if result.kind not in _NUMERIC or not inputs:
        return marked(result)

    y, limit, notes = result.numbers(), marks["limit"], list[str]()
    if limit is not None:
        below = np.zeros(frame.n, bool) if marks["below"] is None else marks["below"]
        if variable := _whose_limit(left, columns, y, below, limit.numbers()):
            at_limit = _substituted(columns[variable], below, limit.numbers())
            columns, limit = columns | {variable: at_limit}, None
            inputs[variable], y = at_limit.values, read(_evaluated(left, columns), name).numbers()
            notes.append(f"The limits are taken as values of {variable}, and transformed with it.")
        else:  # a filler such as 0 may have no transform
            y = np.where(below & np.isfinite(limit.numbers()), np.nan, y)
    outcome = marked(result if marks["limit"] is None else y, limit)
    outcome._notes += tuple(notes)
    blank = np.logical_or.reduce([column.missing for column in columns.values()])
    if (undefined := np.isnan(outcome.values) & ~blank).any():
        raise InputError(f"{name} is not a number in {rows_at(undefined)}. Correct those rows.")
    doubts += _turned_flags(name, outcome, y, inputs)
    return outcome


def _evaluated(left: Expression, columns: dict[str, Column]) -> Any:
    # The columns get a fresh index, which pandas would align the caller's own series with.
    left.context = {
        key: value if index_of(value) is None or not columns else value.reset_index(drop=True)
        for key, value in left.context.items()
    }
    try:
        return left.evaluate(columns)
    except InputError as error:
        texts = [name for name, column in columns.items() if column.kind == "text"]
        if not texts or "Outcome" in left.names:
            raise
        raise InputError(
            f"Cannot evaluate {left.text!r}, since {texts[0]!r} is text. Only the order of the "
            "outcome matters, so leave the transform out."
        ) from error


def _substituted(column: Column, below: Bools, limit: Floats) -> Column:
    values = np.where(below & np.isfinite(limit), limit, column.numbers())
    return replace(column, kind="number", values=values, missing=np.isnan(values))


def _whose_limit(
    left: Expression, columns: dict[str, Column], y: Floats, below: Bools, limit: Floats
) -> str | None:
    """The variable on whose scale the limits are given, or None if it is the outcome's own.

    Flagged rows mostly hold their limit. Failing that, limits lie just under what was measured."""
    inputs = {v: c.numbers() for v, c in columns.items() if c.kind in _NUMERIC}
    flagged, measured = below & np.isfinite(limit), ~below & np.isfinite(limit) & np.isfinite(y)

    def matches(values: Floats) -> int:
        return int(np.isclose(values[flagged], limit[flagged], 1e-3, 0).sum())

    def under(values: Floats, limit: Floats = limit) -> float:
        return np.count_nonzero(is_under(values, limit)[measured]) / max(measured.sum(), 1)

    def at_limits(rows: Bools) -> Floats:
        changed = {variable: _substituted(columns[variable], rows, limit)}
        return read(_evaluated(left, columns | changed), left.text).numbers()

    variable = max(inputs, key=lambda name: matches(inputs[name]))
    x = inputs[variable]
    if not flagged.any():  # the limits then change nothing, unless results lie under them
        return variable if under(x) == 0 < under(y) else None
    if matches(x) != matches(y) and 2 * max(matches(x), matches(y)) >= flagged.sum():
        return variable if matches(x) > matches(y) else None
    moved = at_limits(np.ones_like(below))
    if np.array_equal(moved[flagged], limit[flagged]) or not np.isfinite(moved[flagged]).all():
        return None

    # Take the higher reading if no result lies under it, and the lower if most do.
    readings = [(None, under(y)), (variable, under(y, moved))]
    lower, higher = readings[::-1] if np.median((moved - limit)[flagged]) < 0 else readings
    chosen = higher if higher[1] == 0 else lower if higher[1] > 0.5 and lower[1] < 0.25 else None
    by_row = np.array_equal(moved[flagged], at_limits(below)[flagged])  # as a rank is not
    if chosen is not None and by_row and (len(inputs) == 1 or chosen[0] is None):
        return chosen[0]
    raise InputError(
        f"limit= could be on the scale of {variable!r} or of {left.text}. Put the limits in the "
        f"flagged rows of {variable!r}, and leave out limit=."
    )


def _turned_flags(name: str, outcome: Outcome, y: Floats, inputs: dict[str, Floats]) -> list[str]:
    """A transform that falls makes "under the limit" of what was over it."""
    values, below, above = outcome.values, outcome.below, outcome.above
    measured = ~(below | above | np.isnan(values))
    if not (measured.any() and (below | above).any()):
        return []
    # Lower limits that were rightly flagged as above are the highest of the transformed values.
    swapped = not below.any() and np.nanmedian(values[above]) > np.median(values[measured])
    for variable, x in inputs.items():
        known = np.isfinite(x) & np.isfinite(y)
        along = y[known][np.argsort(x[known])]
        falls, rises = is_under(along[1:], along[:-1]).any(), is_under(along[:-1], along[1:]).any()
        if falls and rises and len(inputs) == 1:
            return [
                f"{name} does not rise with {variable!r}, so a result past a limit of "
                f"{variable!r} need not lie past the transformed limit. Leave the transform out."
            ]
        if falls and not rises and not swapped:
            return [
                f"{name} falls as {variable!r} rises, which turns the flags round: a result below "
                "a limit is above the transformed limit. Unless you have swapped below= and "
                "above= for that, swap them or leave the transform out."
            ]
    return []
