"""The outcome of a formula, which may be a transform of a column that has limits."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from cpmcore._censoring import is_under
from cpmcore._columns import Column, Frame, index_of, read, require_same_order
from cpmcore._errors import InputError, rows_at
from cpmcore._formula.expressions import Expression
from cpmcore._outcome import Outcome, as_outcome
from cpmcore._typing import Bools, Floats

_NUMERIC = ("number", "integer")


def outcome_of(
    left: Expression, frame: Frame, marks: dict[str, Any], dropped: Bools, doubts: list[str]
) -> Outcome:
    """`marks` holds below, above and limit, each None or one value per row."""
    name = left.text

    def marked(y: Any, limit: Any = marks["limit"]) -> Outcome:
        flags = marks["below"], marks["above"]
        return as_outcome(y, *flags, limit, name=name, decimal=frame.decimal, dropped=dropped)

    if left.is_column:
        given = frame.raw(name)
        return marked(frame.own_rows(given) if isinstance(given, Outcome) else frame.column(name))
    require_same_order(frame.index, "data", **left.context)
    columns = {variable: frame.column(variable) for variable in left.variables}
    y = _evaluated(left, columns)
    if not columns or isinstance(y, Outcome):
        y = y if isinstance(y, Outcome) else read(y, name).per_row()
        return marked(y if columns else frame.own_rows(y))
    result = read(y, name).per_row(frame.n)
    inputs = {v: c.numbers() for v, c in columns.items() if c.kind in _NUMERIC}
    if result.kind not in _NUMERIC or not inputs:
        return marked(result)

    below, limit, notes = marks["below"], marks["limit"], list[str]()
    if limit is not None:
        flagged = np.zeros(frame.n, bool) if below is None else below
        if variable := _whose_limit(left, columns, result.numbers(), flagged, limit.numbers()):
            at_limit = _substituted(columns[variable], flagged, limit.numbers())
            columns, limit = columns | {variable: at_limit}, None
            result = read(_evaluated(left, columns), name)
            inputs[variable] = at_limit.values
            notes.append(f"The limits are taken as values of {variable}, and transformed with it.")
    outcome = marked(result, limit)
    outcome._notes += tuple(notes)
    blank = np.logical_or.reduce([column.missing for column in columns.values()])
    if (undefined := np.isnan(outcome.values) & ~blank).any():
        raise InputError(f"{name} is not a number in {rows_at(undefined)}. Correct those rows.")
    doubts += _turned_flags(name, outcome, inputs)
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

    def under(values: Floats) -> float:
        return np.count_nonzero(is_under(values, limit)[measured]) / max(measured.sum(), 1)

    variable = max(inputs, key=lambda name: matches(inputs[name]))
    x = inputs[variable]
    if not flagged.any():  # the limits then change nothing, unless results lie under them
        return variable if under(x) == 0 < under(y) else None
    if matches(x) != matches(y) and 2 * max(matches(x), matches(y)) >= flagged.sum():
        return variable if matches(x) > matches(y) else None
    at_limit = columns | {variable: _substituted(columns[variable], below, limit)}
    moved = read(_evaluated(left, at_limit), left.text).numbers()[flagged]
    if np.array_equal(moved, limit[flagged]) or not np.isfinite(moved).all():
        return None
    readings = [(variable, under(x)), (None, under(y))]
    (higher, its_misfit), (lower, other_misfit) = readings[
        :: 1 if np.median(moved - limit[flagged]) > 0 else -1
    ]
    if len(inputs) == 1 or under(y) == 0:
        if its_misfit == 0 and (len(inputs) == 1 or higher is None):
            return higher
        if its_misfit > 0.5 and other_misfit < 0.25:
            return lower
    raise InputError(
        f"limit= could be on the scale of {variable!r} or of {left.text}. Put the limits in the "
        f"flagged rows of {variable!r}, and leave out limit=."
    )


def _turned_flags(name: str, y: Outcome, inputs: dict[str, Floats]) -> Iterator[str]:
    """A transform that falls makes "under the limit" of what was over it."""
    measured = ~(y.below | y.above | np.isnan(y.values))
    if measured.all() or not measured.any():
        return
    for variable, x in inputs.items():
        known = np.isfinite(x) & np.isfinite(y.values)
        along = y.values[known][np.argsort(x[known])]
        falls, rises = is_under(along[1:], along[:-1]).any(), is_under(along[:-1], along[1:]).any()
        middle = np.median(y.values[measured])
        astray = (y.below & (y.values > middle)) | (y.above & (y.values < middle))
        if falls and rises and len(inputs) == 1:
            yield (
                f"{name} does not rise with {variable!r}, so a result past a limit of "
                f"{variable!r} need not lie past the transformed limit. Leave the transform out."
            )
        elif falls and not rises and 4 * astray.sum() > np.count_nonzero(y.below | y.above):
            yield (
                f"{name} falls as {variable!r} rises, which turns the flags round: a result below "
                "a limit is above the transformed limit. Swap below= and above=, or leave the "
                "transform out."
            )
