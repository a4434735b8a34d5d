"""A fitted formula as plain data, for a saved model, and back again without running any of it."""

from __future__ import annotations

from typing import Any

import numpy as np

from cpmcore._columns import Variable
from cpmcore._errors import InputError
from cpmcore._formula.design import FormulaDesign
from cpmcore._formula.expressions import Expression


def to_record(design: Any) -> dict[str, Any]:
    for factor in design.factors.values():
        if part := factor.unsafe_part():
            raise InputError(
                f"Cannot save {factor.text}: loading runs no code, and {part!r} is not among the "
                "functions and syntax allowed in a file. Make it a column before fitting."
            )
    factors = {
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
        "factors": factors,
        "terms": design.products,
        "widths": design.widths,
        "levels": design.levels,
        "entangled": design.entangled,
    }


def from_record(
    record: dict[str, Any], names: tuple[str, ...], variables: dict[str, Variable]
) -> FormulaDesign:
    factors = {}
    for text, fields in record["factors"].items():
        factors[text] = factor = Expression(text, fields["is_column"], fields["variables"])
        factor.context, factor.states = _revived(fields["constants"]), _revived(fields["states"])
        if part := factor.unsafe_part():
            raise InputError(f"The saved formula uses {part!r}, which is not allowed in a file.")
        if not set(factor.variables) <= variables.keys():
            raise ValueError(f"{text} uses an unknown variable")
    terms, widths = record["terms"], record["widths"]
    used = {text for term in terms for text in term}
    if used != factors.keys() or len(terms) != len(widths) or sum(widths) != len(names):
        raise ValueError("the terms do not match the factors and columns")
    design = FormulaDesign(str(record["text"]), record["outcome"], record["offset"], factors, terms)
    design.names, design.widths, design.variables = names, widths, variables
    design.levels, design.entangled = record["levels"], record["entangled"]
    return design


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
