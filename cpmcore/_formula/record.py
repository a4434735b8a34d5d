"""A fitted formula as plain data, for a saved model, and back again without running any of it.

Transforms such as `center` and `bs` keep what they learned under formulaic's own keys. Should a
later formulaic not find them, it would learn afresh from the new rows. So the record holds each
factor's values on a few made-up rows, and loading checks that they come out the same.
"""

from __future__ import annotations

import copy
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
        "checks": _checks(design) if design.checks is None else design.checks,
    }


def from_record(
    record: dict[str, Any], names: tuple[str, ...], known: dict[str, Variable]
) -> FormulaDesign:
    found = {}
    for text, fields in record["factors"].items():
        found[text] = factor = Expression(text, fields["is_column"], fields["variables"])
        factor.context, factor.states = _revived(fields["constants"]), _revived(fields["states"])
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
    if not {name for rule in design.repeats.values() for name in rule} <= {*names, ""}:
        raise ValueError("a repeated column refers to an unknown one")
    design.changed = next((text for text in found if not _unchanged(design, text)), None)
    return design


def _checks(design: FormulaDesign) -> dict[str, Any]:
    found = {text: _sampled(design, copy.deepcopy(f), _ROWS) for text, f in design.factors.items()}
    return {text: values.tolist() for text, values in found.items() if values is not None}


def _unchanged(design: FormulaDesign, text: str) -> bool:
    """Whether a factor gives its saved values, and gives them whatever rows are with them. The
    second test serves files that hold no such values too."""
    factor, saved = design.factors[text], (design.checks or {}).get(text)
    some = _sampled(design, copy.deepcopy(factor), _ROWS - 2)
    values = _sampled(design, copy.deepcopy(factor), _ROWS)
    if values is None or some is None:
        return saved is None
    return _agree(values[: len(some)], some) and (saved is None or _agree(values, np.array(saved)))


def _sampled(design: FormulaDesign, factor: Expression, n: int) -> Floats | None:
    """A numeric factor's columns on the first n made-up rows, if it can be evaluated there."""
    if factor.is_column:
        return None
    rows = {v: variables.made_up(design.variables[v], _ROWS)[:n] for v in factor.variables}
    try:
        value = factors.evaluate(factor, design.columns(Frame(rows, "new"), factor.variables), n)
    except InputError:
        return None
    if isinstance(value, Coded):
        return None
    return coding.filled(coding.slots_of([[factor.text]], {factor.text: value}), n)


def _agree(a: Floats, b: Floats) -> bool:
    size = np.abs(b[np.isfinite(b)]).max(initial=0.0)
    return a.shape == b.shape and np.allclose(a, b, 1e-8, 1e-10 * size, equal_nan=True)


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
