"""True and false mean the same in an expression as 1 and 0, whichever a column holds.

NumPy would take the sum of two flags for "or", and would refuse & between numbers.
"""

from __future__ import annotations

import ast
from typing import Any

import numpy as np


def _counted(value: Any) -> Any:
    return 1.0 * value if getattr(value, "dtype", None) == np.dtype(bool) else value


def _flagged(value: Any) -> Any:
    is_float = getattr(value, "dtype", None) == np.dtype(float)
    return value == 1 if is_float and np.isin(value, (0, 1)).all() else value


OPERANDS = {"_counted": _counted, "_flagged": _flagged}
_NEEDS = {
    **dict.fromkeys([ast.Add, ast.Sub, ast.USub], "_counted"),
    **dict.fromkeys([ast.BitAnd, ast.BitOr, ast.Invert], "_flagged"),
}


def convert_operands(tree: ast.expr) -> None:
    """Pass each operand through the one of `OPERANDS` that its operator needs."""
    for node in list(ast.walk(tree)):
        if isinstance(node, (ast.BinOp, ast.UnaryOp)) and (need := _NEEDS.get(type(node.op))):
            for side in set(node._fields) - {"op"}:
                setattr(node, side, ast.Call(ast.Name(need, ast.Load()), [getattr(node, side)], []))
