"""Whatever a fit is given as y, with its flags and limit, as an Outcome."""

from __future__ import annotations

from typing import Any

import numpy as np

from cpmcore._data import kinds
from cpmcore._data.arrays import as_array, as_floats, is_missing, one_per_row
from cpmcore._data.outcome import RECORD, Outcome, as_values, kinds_from_flags
from cpmcore._errors import InputError, rows_at
from cpmcore._typing import Array, Bools


def as_outcome(
    y: Any,
    below: Any = None,
    above: Any = None,
    limit: Any = None,
    *,
    name: str = "y",
    decimal: str | None = None,
    dropped: Bools | None = None,
) -> Outcome:
    """The values may share memory with `y`. The flags of `dropped` rows are not cross-checked."""
    if not isinstance(y, Outcome):
        y, levels = (y, None) if type(y) is np.ndarray else _ordinal(y, name)
        array = as_array(y, name)
        if array.dtype.names == RECORD.names:
            y = _from_records(one_per_row(array, name, None).astype(RECORD), name)
        elif array.dtype.kind != "f" and _holds_text(array):
            y, limit = _parsed(one_per_row(array, name, None), limit, decimal), None
        else:
            values = as_values(array, name)
            outcome = Outcome._of(values, kinds_from_flags(len(values), below, above), None, levels)
            return outcome if limit is None else _at_limit(outcome, limit, name)
    if limit is not None:
        raise InputError(f"{name} is an Outcome, which has its limits already. Leave out limit=.")
    return y if below is None and above is None else _flagged(y, below, above, name, dropped)


def _from_records(records: Array, name: str) -> Outcome:
    """Undo `np.asarray(outcome)`, through which tools such as scikit-learn may pass one."""
    values, kind, high = (records[field].copy() for field in ("value", "kind", "high"))
    valid = np.where(kind == kinds.BETWEEN, values < high, (kind >= 0) & (kind < kinds.BETWEEN))
    if not valid.all():
        raise InputError(f"{name} has records that no Outcome made, in {rows_at(~valid)}.")
    return Outcome._of(as_values(values, name), kind, None if np.isneginf(high).all() else high)


def _parsed(texts: Array, limit: Any, decimal: str | None) -> Outcome:
    try:
        return Outcome.parse(texts, limit=limit, decimal=decimal)
    except InputError as error:
        if any(character.isdigit() for text in texts[:1000] for character in str(text)):
            raise
        raise InputError(f"{error} Named grades need an ordered categorical.") from None


def _flagged(y: Outcome, below: Any, above: Any, name: str, dropped: Bools | None) -> Outcome:
    """Flags may add limits to an outcome that marks its own, but not contradict them."""
    flags = kinds_from_flags(len(y), below, above)
    differs = (y.below & (flags != kinds.BELOW)) | (y.above & (flags != kinds.ABOVE))
    spoken_for = (y.below & (below is not None)) | (y.above & (above is not None)) | (flags != 0)
    clash = (differs | y.between) & spoken_for
    if dropped is not None:
        clash &= ~dropped
    if clash.any():
        raise InputError(
            f"{name} says which results are limits, and below= or above= disagrees in "
            f"{rows_at(clash)}. Leave the flags out, or correct them."
        )
    return Outcome._of(y._values, np.where(y._kind, y._kind, flags), y._high, y._levels)


def _at_limit(y: Outcome, limit: Any, name: str) -> Outcome:
    """With numbers, `limit` gives the limit of the rows flagged below, whatever stands there."""
    limits = one_per_row(as_floats(limit, "limit"), "limit", len(y), scalar=True)
    if not y.below.any() and (under := kinds.is_under(y.values, limits)).any():
        raise InputError(
            f"{name} is under limit= in {rows_at(under)}, but no row is flagged below. "
            "Pass below=, or censor those values with Outcome.from_limits."
        )
    values = np.where(y.below & np.isfinite(limits), limits, y.values)
    return Outcome._of(values, y._kind, None, y._levels)


def _holds_text(array: Array) -> bool:
    if array.dtype.kind == "O":
        return any(isinstance(item, (str, bytes)) for item in array.flat)
    return array.dtype.kind in "UST"


def _ordinal(y: Any, name: str) -> tuple[Any, tuple[str, ...] | None]:
    """An ordered categorical, from pandas or polars, as codes and levels. Levels that are rising
    numbers stand for themselves, and anything else comes back as it is."""
    dtype: Any = getattr(y, "dtype", None)
    if not (getattr(dtype, "ordered", False) or type(dtype).__name__ == "Enum"):
        return y, None
    levels = list(dtype.categories)
    if all(isinstance(level, (int, float)) for level in levels) and levels == sorted(levels):
        return y, None
    array = as_array(y, name)
    position = {level: code for code, level in enumerate(levels)}
    codes = np.full(len(array), np.nan)
    known = ~is_missing(array)
    codes[known] = [position[item] for item in array[known].tolist()]
    return codes, tuple(map(str, levels))
