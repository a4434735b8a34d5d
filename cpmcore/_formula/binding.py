"""Bind a formula to data: find each input, and drop incomplete rows from all of them together."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from cpmcore._columns import as_array, is_missing, one_per_row, require_same_order
from cpmcore._columns.frames import Frame
from cpmcore._errors import InputError, rows_at, warn
from cpmcore._formula import design as formulas
from cpmcore._formula.expressions import Expression
from cpmcore._outcome import Observations
from cpmcore._typing import Bools, Floats


def bind(
    formula: str, data: Any, inputs: dict[str, Any], missing: str, scope: Mapping[str, Any]
) -> tuple[Floats, Observations, formulas.FormulaDesign]:
    """`inputs` holds the row-wise options, each None, a column's name or an array."""
    frame = Frame(data, "data")
    named = {option: value for option, value in inputs.items() if isinstance(value, str)}
    parsed = formulas.parse(formula, frame, set(named.values()), scope)
    require_same_order(data=data, **inputs)
    inputs = {**inputs, **{option: frame.raw(column) for option, column in named.items()}}
    variables = [name for factor in parsed.factors.values() for name in factor.variables]
    columns = {name: frame.column(name) for name in dict.fromkeys(variables)}

    gaps = {f"Column {name!r}": column.missing for name, column in columns.items()}
    for option in ("below", "above", "weights", "offset", "cluster"):
        if inputs[option] is not None:
            flag = option in ("below", "above")
            array = one_per_row(as_array(inputs[option], option), option, frame.n, scalar=flag)
            gaps[option] = gap = is_missing(array)
            # A stand-in lets the rest be checked in place, so that errors give the caller's rows.
            inputs[option] = np.where(gap, 0, array) if gap.any() else array
    dropped = np.logical_or.reduce([np.zeros(frame.n, bool), *gaps.values()])

    name = parsed.outcome.text
    y, blank = _outcome_values(parsed.outcome, frame)
    decimal = getattr(data, "attrs", {}).get("decimal")
    rows = Observations.checked(y, name=name, decimal=decimal, dropped=dropped, n=frame.n, **inputs)
    gaps[f"The outcome {name!r}"] = unknown = np.isnan(rows.outcome.values)
    if blank is not None and (undefined := unknown & ~blank).any():
        raise InputError(f"{name} is not a number in {rows_at(undefined)}. Correct those rows.")
    for what, gap in gaps.items():
        if missing == "raise" and gap.any():
            raise InputError(f"{what} is missing in {rows_at(gap)}. Fill it in, or drop the rows.")
    if (lost := unknown & (rows.outcome.below | rows.outcome.above)).any():
        warn(
            f"{name} is flagged as a limit but has no value in {rows_at(lost)}. Dropping censored "
            "rows biases a fit: give their limits as the values, or with limit=."
        )

    rows = rows.without(dropped | unknown)
    used = np.arange(frame.n) if rows.used is None else rows.used
    if not len(used):
        worst = max(gaps, key=lambda what: gaps[what].sum())
        cause = f" {worst} is missing in {gaps[worst].sum():,} rows." if gaps[worst].any() else ""
        raise InputError(f"There are no rows to fit.{cause}")
    if "offset" in named:
        columns.setdefault(named["offset"], frame.column(named["offset"]))
    design = formulas.FormulaDesign(
        formula, name, named.get("offset"), parsed.factors, parsed.terms
    )
    weights = None if rows.weights is None else rows.weights[used]
    X = design.learn({name: column.take(used) for name, column in columns.items()}, used, weights)
    return X, rows, design


def _outcome_values(outcome: Expression, frame: Frame) -> tuple[Any, Bools | None]:
    """The left side on every row and, if it is arithmetic on numbers, where they are missing."""
    if outcome.is_column:
        return frame.raw(outcome.text), None
    columns = {name: frame.column(name) for name in outcome.variables}
    try:
        y = outcome.evaluate(lambda name: columns[name].series())
    except InputError as error:
        texts = [name for name, column in columns.items() if column.kind == "text"]
        if not texts or "Outcome" in outcome.names:
            raise
        raise InputError(
            f"Cannot evaluate {outcome.text!r}, since {texts[0]!r} is text. Only the order of the "
            "outcome matters, so leave the transform out."
        ) from error
    if not columns or "Outcome" in outcome.names:
        return y, None
    return y, np.logical_or.reduce([column.missing for column in columns.values()])
