"""The value of one factor of a formula: numbers, several columns of them, or categories."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from cpmcore._columns import Column, is_date, plain_levels, read, several, spelled_alike
from cpmcore._errors import InputError, listed
from cpmcore._formula.expressions import Coded, Expression
from cpmcore._threads.machine import usable_memory
from cpmcore._typing import Array, Ints

_NUMERAL = re.compile(r"\s*[-+−]?[.,]?\d[\d.,\s]*([eE][-+]?\d+)?\s*")


def evaluate(factor: Expression, columns: dict[str, Column], n: int) -> Any:
    """A vector, a `Coded` whose data is a Column, or a basis as its transform gave it."""
    if factor.is_column:
        column = columns[factor.text]
        return Coded(column) if column.levels is not None else column.numbers(dates=True)
    value = factor.evaluate(columns)
    if isinstance(value, Coded):
        value = value._replace(data=read(value.data, factor.text))
    if (table := as_table(value)).shape[:1] != (n,) or table.ndim > 2 - isinstance(value, Coded):
        raise InputError(f"{factor.text} must give one value per row.")
    if isinstance(value, Coded) or table.ndim > 1:
        return value
    column = read(value if isinstance(value, (pd.Series, pd.Categorical)) else table, factor.text)
    is_level = column.kind == "text" or column.levels is not None or table.dtype == object
    return Coded(column) if is_level else column.numbers(dates=True)


def as_table(value: Any) -> Array:
    """Its shape is that of the value. For a basis, whose parts are not stacked, the last part."""
    if isinstance(value, dict):  # formulaic keeps its own notes under keys that start with __
        parts = [part for key, part in value.items() if str(key)[:2] != "__"]
        return np.asarray(parts[-1])[:, None]
    return value.data.values if isinstance(value, Coded) else np.asarray(value)


def levels_of(factor: Expression, value: Coded, from_text: bool, rows: Ints) -> list[Any]:
    """The levels that occur, in order, unless the formula lists them."""
    codes, names = value.data.labels()
    if (missing := codes < 0).any():
        raise InputError(f"{factor.text} is missing in rows {listed(rows[missing])}.")
    if value.levels is None:
        levels = plain_levels([names[k] for k in np.flatnonzero(np.bincount(codes))])
    else:
        levels = plain_levels(several(list(value.levels), "levels"))
    _check_levels(factor.text, levels, len(rows), from_text and "C" not in factor.names)
    return levels


def mixes_rows(factor: Expression, value: Any, columns: dict[str, Column]) -> bool:
    """Whether a row gets another value by itself, as with `x - x.mean()` or a rank. The rows
    tried are the last, and those with the least and the greatest value."""
    if factor.unsafe_part() is None:  # then all its functions go row by row
        return False
    coded = isinstance(value, Coded)
    key = (
        value.data.labels().codes
        if coded
        else as_table(value).T.reshape(-1, len(as_table(value)))[-1]
    )
    for row in {key.argmin(), key.argmax(), len(key) - 1}:
        one = {name: columns[name][[row]] for name in factor.variables}
        try:
            alone = evaluate(factor, one, 1)
        except InputError:
            return True
        if coded:
            same = str(alone.data.cells()[0]) == str(value.data[[row]].cells()[0])
        else:
            atol = 1e-12 * np.abs(key).max()
            same = np.allclose(as_table(alone)[0], as_table(value)[row], rtol=1e-9, atol=atol)
        if not same:
            return True
    return False


def _check_levels(name: str, levels: list[Any], n: int, implicit: bool) -> None:
    """`implicit` means a column of text, which became a factor without the user saying so."""
    count = len(levels)
    if count < 2:
        raise InputError(f"{name!r} is constant: its one level is {listed(levels)}. Drop the term.")
    if implicit and (fault := _numbers_as_text(name, levels, levels)):
        raise InputError(fault)
    if count > (min(500, max(20, n / 2)) if implicit else max(50, 0.9 * n)):
        if implicit and _are_dates(levels):
            raise InputError(_dates_as_levels(name, count))
        mend = f"; for a factor all the same, write C({name})" if implicit else ""
        raise InputError(
            f"{name!r} has {count:,} levels in {n:,} rows, like an identifier. "
            f"Drop the term or pass it as cluster={mend}."
        )


def _numbers_as_text(name: str, levels: list[Any], cells: Any) -> str | None:
    """`cells` are the column's distinct texts, among which those that are no numbers are sought."""
    words = [cell for cell in cells if not _NUMERAL.fullmatch(str(cell))]
    if len(cells) - len(words) < (max(4, 2 * len(words)) if words else 20) or _are_dates(levels):
        return None
    stray = f" because of {listed(words)}" if words else ""
    return (
        f"Column {name!r} looks numeric, but is text{stray}. Correct or convert it; "
        f"for a factor with {len(levels):,} levels write C({name})."
    )


def doubts(factor: Expression, levels: list[Any], columns: dict[str, Column]) -> Iterator[str]:
    """Signs that the user did not mean these levels."""
    if factor.is_column and _are_dates(levels):
        yield _dates_as_levels(factor.text, len(levels))
    # The stray word may stand in a row that is not fitted.
    is_text = factor.is_column and columns[factor.text].kind == "text"
    if is_text and (fault := _numbers_as_text(factor.text, levels, columns[factor.text].levels)):
        yield fault
    if alike := spelled_alike(levels):
        yield (
            f"The levels {listed(alike)} of {factor.text!r} differ only in case or spacing, "
            "and each gets a slope of its own. If they are one level, spell them one way."
        )


def _are_dates(levels: list[Any]) -> bool:
    texts = [str(level) for level in levels[:20]]
    return 2 * sum(map(is_date, texts)) > len(texts) and not all(map(str.isdigit, texts))


def _dates_as_levels(name: str, count: int) -> str:
    written = name if name.isidentifier() else f"`{name}`"
    return (
        f"{name!r} holds dates as text, which make a factor with {count:,} levels. For a trend "
        f"write decimal_year({written}), and for a factor C({written})."
    )


def check_size(widths: dict[str, int], n: int, coded: int) -> None:
    """`widths` bounds the number of columns of each term. Of those, `coded` take no room in X."""
    p = sum(widths.values())
    needed = 8 * (3 * n * (p - coded) + 10 * p * p)  # copies of X, and of the slopes' information
    if needed > 0.75 * usable_memory():
        widest = max(widths, key=widths.__getitem__)
        raise InputError(
            f"The term {widest!r} makes up to {widths[widest]:,} columns, and the fit would need "
            f"{needed / 1e9:,.0f} GB of memory. Drop the term, or merge its levels."
        )
