"""A fitted formula as plain data, for a saved model, and back again without running any of it.

Transforms such as `center` and `bs` keep what they learned under formulaic's own keys. Should a
later formulaic not find them, it would learn afresh from the new rows. So the record holds each
factor's values on a few made-up rows, and loading checks that they come out the same. Where it
holds none, as in version 1, `Expression` refuses a transform that adds to what it had learned.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from cpmcore._columns import Frame, Variable
from cpmcore._errors import InputError
from cpmcore._formula import coding, factors, variables
from cpmcore._formula.design import FormulaDesign
from cpmcore._formula.expressions import Coded, Expression
from cpmcore._typing import Floats

_ROWS = 7


def to_record(design: Any) -> dict[str, Any]:
    for factor in design.factors.values():
        if part := factor.unsafe_part():
            raise InputError(
                f"Cannot save {factor.text}: loading runs no code, and {part!r} is not among the "
                "functions and syntax allowed in a file. Make it a column before fitting."
            )
    fields = {
        text: {
            "is_column": factor.is_column,
            "counts_flags": factor.counts_flags,
            "variables": factor.variables,
            "constants": _plain(factor.context),
            "states": _plain(factor.states),
        }
        for text, factor in design.factors.items()
    }
    return {
        "text": design.formula,
        "outcome": design.outcome_name,
        "offset": design.offset_name,
        "factors": fields,
        "terms": design.products,
        "widths": design.widths,
        "levels": design.levels,
        "entangled": design.entangled,
        "repeats": design.repeats,
        "day_orders": design.day_orders,
        "checks": _checks(design) if design.checks is None else design.checks,
    }


def from_record(
    record: dict[str, Any], names: tuple[str, ...], known: dict[str, Variable]
) -> FormulaDesign:
    found = {}
    for text, fields in record["factors"].items():
        found[text] = factor = Expression(text, fields["is_column"], fields["variables"])
        factor.context, factor.states = _revived(fields["constants"]), _revived(fields["states"])
        factor.learned, factor.counts_flags = True, fields.get("counts_flags", False)
        if part := factor.unsafe_part():
            raise InputError(f"The saved formula uses {part!r}, which is not allowed in a file.")
        if not set(factor.variables) <= known.keys():
            raise ValueError(f"{text} uses an unknown variable")
    terms, widths = record["terms"], record["widths"]
    used = {text for term in terms for text in term}
    if used != found.keys() or len(terms) != len(widths) or sum(widths) != len(names):
        raise ValueError("the terms do not match the factors and columns")
    design = FormulaDesign(str(record["text"]), record["outcome"], record["offset"], found, terms)
    design.names, design.widths, design.variables = names, widths, known
    design.levels, design.entangled = record["levels"], record["entangled"]
    design.repeats, design.checks = record.get("repeats", {}), record.get("checks")
    design.day_orders = record.get("day_orders", {})
    if not set(design.day_orders.values()) <= {"dmy", "mdy"}:
        raise ValueError("an order of day and month is unknown")
    if not {name for rule in design.repeats.values() for name in rule} <= {*names, ""}:
        raise ValueError("a repeated column refers to an unknown one")
    design.changed = next((t for t in design.checks or () if not _unchanged(design, t)), None)
    return design


def _checks(design: FormulaDesign) -> dict[str, Any]:
    found = {text: _sampled(design, factor) for text, factor in design.factors.items()}
    return {text: values.tolist() for text, values in found.items() if values is not None}


def _unchanged(design: Any, text: str) -> bool:
    """Whether a factor gives its saved values. If so, whatever its transforms have added to their
    states is harmless, and they may keep it."""
    factor, saved = design.factors[text], np.array(design.checks[text], np.float64)
    factor.learned = False
    values = _sampled(design, factor)
    if values is None or values.shape != saved.shape:
        return False
    size = np.abs(saved[np.isfinite(saved)]).max(initial=0.0)
    return np.allclose(values, saved, 1e-8, 1e-10 * size, equal_nan=True)


def _sampled(design: FormulaDesign, factor: Expression) -> Floats | None:
    """A numeric factor's columns on the made-up rows, if it can be evaluated there."""
    if factor.is_column:
        return None
    rows = Frame(
        {v: variables.made_up(design.variables[v], _ROWS) for v in factor.variables}, "new"
    )
    try:
        value = factors.evaluate(factor, design.columns(rows, factor.variables), _ROWS)
    except InputError:
        return None
    if isinstance(value, Coded):
        return None
    return coding.filled(coding.slots_of([[factor.text]], {factor.text: value}), _ROWS)


def _plain(value: Any) -> Any:
    """For JSON, which has neither arrays nor keys that are numbers."""
    if isinstance(value, dict):
        return {"pairs": [[_plain(key), _plain(item)] for key, item in value.items()]}
    if isinstance(value, (np.ndarray, np.generic)) and value.dtype.kind in "fiubU":
        return {"array": value.tolist()} if value.ndim else value.item()
    if isinstance(value, (list, tuple, range)):
        return list(map(_plain, value))
    if value is None or isinstance(value, (str, int, float)):
        return value
    raise InputError(f"Cannot save the formula: it holds a {type(value).__name__}. Use a list.")


def _revived(value: Any) -> Any:
    if isinstance(value, list):
        return list(map(_revived, value))
    if not isinstance(value, dict):
        return value
    if "array" in value:
        return np.array(value["array"])
    return {key: _revived(item) for key, item in value["pairs"]}
