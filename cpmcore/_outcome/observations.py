"""What a fit is given row by row, apart from X: y with its flags, weights and the like."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from cpmcore import _censoring as censoring
from cpmcore._columns import (
    as_array,
    as_floats,
    as_groups,
    as_vector,
    as_weights,
    is_missing,
    one_per_row,
)
from cpmcore._errors import InputError, rows_at
from cpmcore._outcome.outcome import RECORD, Outcome, as_values, kinds_from_flags
from cpmcore._typing import Array, Bools, Floats, Ints


class Observations(NamedTuple):
    """Every array keeps the length of the caller's input, and `used` says which rows to fit."""

    outcome: Outcome
    weights: Floats | None = None
    offset: Floats | None = None
    cluster: Ints | None = None
    used: Ints | None = None  # None for all
    n_dropped: int = 0

    @classmethod
    def checked(
        cls,
        y: Any,
        *,
        weights: Any,
        offset: Any,
        cluster: Any,
        n: int | None = None,
        **reading: Any,
    ) -> Observations:
        """`reading` goes to `as_outcome`. Rows of weight zero are left out."""
        outcome = as_outcome(y, **reading)
        if n not in (None, len(outcome)):
            raise InputError(f"The outcome has {len(outcome):,} values, but data has {n:,} rows.")
        n = len(outcome)
        weights = None if weights is None else as_weights(weights, n)
        return cls(
            outcome,
            weights,
            None if offset is None else as_vector(offset, "offset", n),
            None if cluster is None else as_groups(cluster, "cluster", n),
            None if weights is None or weights.all() else np.flatnonzero(weights),
        )

    def without(self, missing: Bools) -> Observations:
        """Drop these rows, and count them."""
        if not missing.any():
            return self
        used = np.flatnonzero(~missing) if self.used is None else self.used[~missing[self.used]]
        return self._replace(used=used, n_dropped=int(missing.sum()))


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
    valid = np.where(
        kind == censoring.BETWEEN, values < high, (kind >= 0) & (kind < censoring.BETWEEN)
    )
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
    differs = (y.below & (flags != censoring.BELOW)) | (y.above & (flags != censoring.ABOVE))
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
    if not y.below.any() and (under := censoring.is_under(y.values, limits)).any():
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
