"""The value of one factor of a formula: numbers, several columns of them, or categories."""

from __future__ import annotations

import os
import re
from typing import Any

import numpy as np
import pandas as pd

from cpmcore._columns.frames import Column, plain_levels
from cpmcore._errors import InputError, listed
from cpmcore._formula.expressions import Coded, Expression
from cpmcore._typing import Array, Ints


def evaluate(factor: Expression, columns: dict[str, Column], n: int) -> Any:
    """A vector, a `Coded`, or a basis in whatever form its transform gave."""
    if factor.is_column:
        kind, values, _ = columns[factor.text]
        return 1.0 * values if kind in ("number", "flag") else Coded(values)
    value = factor.evaluate(lambda name: columns[name].series())
    table = as_table(value)
    if table.shape[:1] != (n,):
        raise InputError(f"{factor.text} must give one value per row.")
    if isinstance(value, Coded):
        return value._replace(data=pd.Series(value.data).array)
    if table.ndim > 1:
        return value
    if table.dtype.kind in "OUS" or isinstance(getattr(value, "dtype", None), pd.CategoricalDtype):
        return Coded(pd.Series(value).array)
    return table.astype(np.float64)


def as_table(value: Any) -> Array:
    if isinstance(value, dict):  # formulaic keeps its own notes under keys that start with __
        return np.column_stack([part for key, part in value.items() if str(key)[:2] != "__"])
    return np.asarray(value.data if isinstance(value, Coded) else value)


def levels_of(
    factor: Expression, value: Coded, columns: dict[str, Column], rows: Ints
) -> list[Any]:
    """The levels that occur, in order, unless the formula lists them."""
    coded = pd.Categorical(value.data).remove_unused_categories()
    if (missing := coded.isna()).any():
        raise InputError(f"{factor.text} is missing in rows {listed(rows[missing])}.")
    levels = plain_levels(coded.categories if value.levels is None else value.levels)
    from_text = any(columns[name].kind == "text" for name in factor.variables)
    check_factor(factor.text, levels, len(rows), from_text and "C" not in factor.names)
    return levels


def mixes_rows(factor: Expression, value: Any, columns: dict[str, Column]) -> bool:
    """Whether a row gets another value by itself, as with `x - x.mean()` or a rank. The rows
    tried are the last, and those with the least and the greatest value."""
    if factor.is_column:
        return False
    table, coded = as_table(value), isinstance(value, Coded)
    key = pd.Categorical(value.data).codes if coded else table.reshape(len(table), -1)[:, -1]
    for row in {key.argmin(), key.argmax(), len(table) - 1}:
        one = {name: columns[name].take(np.array([row])) for name in factor.variables}
        try:
            alone = as_table(evaluate(factor, one, 1))[0]
        except InputError:
            return True
        if coded:
            same = str(alone) == str(table[row])
        else:
            same = np.allclose(alone, table[row], rtol=1e-9, atol=1e-12 * np.abs(key).max())
        if not same:
            return True
    return False


_NUMERAL = re.compile(r"\s*[-+−]?[.,]?\d[\d.,\s]*([eE][-+]?\d+)?\s*")


def has_rows(value: Any, n: int) -> bool:
    return not callable(value) and hasattr(value, "__len__") and len(value) == n


def check_factor(name: str, levels: list[Any], n: int, implicit: bool) -> None:
    """`implicit` means a column of text, which became a factor without the user saying so."""
    count = len(levels)
    if count < 2:
        raise InputError(f"{name!r} is constant: its one level is {listed(levels)}. Drop the term.")
    if hidden := [level for level in levels if str(level).startswith("__")]:
        # formulaic would leave such a level out without a word.
        raise InputError(f"Rename the level {listed(hidden)} of {name!r}: it starts with '__'.")
    if implicit:
        words = [level for level in levels if not _NUMERAL.fullmatch(level)]
        numerals = count - len(words)
        if numerals >= (max(4, 2 * len(words)) if words else 20):
            stray = f" because of {listed(words)}" if words else ""
            raise InputError(
                f"Column {name!r} looks numeric, but is text{stray}. Correct or convert it; "
                f"for a factor with {count:,} levels write C({name})."
            )
    if count > (min(500, max(20, n / 2)) if implicit else max(50, 0.9 * n)):
        mend = f"; for a factor all the same, write C({name})" if implicit else ""
        raise InputError(
            f"{name!r} has {count:,} levels in {n:,} rows, like an identifier. "
            f"Drop the term or pass it as cluster={mend}."
        )


def check_size(widths: dict[str, int], n: int) -> None:
    """`widths` bounds the number of columns of each term."""
    p = sum(widths.values())
    needed = 8 * (3 * n * p + 10 * p * p)  # copies of X, and of the slopes' information
    if needed > 0.75 * _memory():
        widest = max(widths, key=widths.__getitem__)
        raise InputError(
            f"The term {widest!r} makes up to {widths[widest]:,} columns, and the fit would need "
            f"{needed / 1e9:,.0f} GB of memory. Drop the term, or merge its levels."
        )


def _memory() -> float:
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):
        return 32e9  # Windows does not say
