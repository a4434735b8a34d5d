"""Arguments as checked NumPy arrays. Nothing here imports pandas, or changes its input."""

from __future__ import annotations

import sys
from typing import Any

import numpy as np

from cpmcore._errors import InputError, listed, rows_at
from cpmcore._typing import Array, Bools, Floats, Ints

_FLOAT = np.dtype(np.float64)


def as_array(values: Any, name: str) -> Array:
    """Any array-like as an array, in which a masked entry has become a missing one."""
    if type(values) is np.ndarray:
        return values
    if isinstance(values, np.ma.MaskedArray):
        if not np.ma.is_masked(values):
            return np.asarray(values)
        return np.where(np.ma.getmaskarray(values), np.array(None), values.data.astype(object))
    if hasattr(values, "toarray"):
        raise InputError(f"{name} is a sparse matrix. Pass {name}.toarray().")
    try:
        array = np.asarray(values)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not a rectangular array: {error}") from None
    # NumPy would turn the NaN in ["a", nan] into the text "nan".
    return np.asarray(values, dtype=object) if array.dtype.kind == "U" else array


def is_missing(values: Array) -> Bools:
    """Where an array holds NaN, None, or one of pandas' marks for a missing value."""
    if values.dtype.kind in "fmM":
        return np.isnan(values)
    if values.dtype.kind != "O":
        return np.zeros(values.shape, dtype=bool)
    if "pandas" in sys.modules:
        return sys.modules["pandas"].isna(values)
    found = [item is None or item != item for item in values.flat]
    return np.array(found, dtype=bool).reshape(values.shape)


def aligned(item: Any) -> Any:
    """An array, or a named tuple of them, at addresses that compiled code can read. Dask and the
    like unpickle an array where it lies in a message, which may be at any byte."""
    if isinstance(item, np.ndarray):
        return item if item.flags.aligned else item.copy()
    return item._make(map(aligned, item)) if hasattr(item, "_make") else item


def as_floats(values: Any, name: str) -> Floats:
    """Real numbers of any shape as float64, with NaN where one is missing."""
    if type(values) is np.ndarray and values.dtype is _FLOAT and values.flags.aligned:
        return values
    array = as_array(values, name)
    if array.dtype.kind in "fiub":
        return aligned(array.astype(np.float64, copy=False))
    if array.dtype.kind not in "OUST":
        raise InputError(f"{name} holds {array.dtype} values. Convert them to real numbers.")
    array = np.where(is_missing(array), np.nan, array.astype(object))
    try:
        return array.astype(np.float64)
    except (TypeError, ValueError, OverflowError):
        cells = np.atleast_1d(array)
        bad = np.array([not _is_number(item) for item in cells.flat]).reshape(cells.shape)
        raise InputError(
            f"{name} must hold numbers, but has {listed(dict.fromkeys(map(str, cells[bad])))} in "
            f"{rows_at(bad)}. Correct or encode those values."
        ) from None


def _is_number(item: Any) -> bool:
    try:
        float(item)
    except (TypeError, ValueError, OverflowError):
        return False
    return True


def one_per_row(array: Array, name: str, n: int | None, *, scalar: bool = False) -> Array:
    """`array` as a vector, of length `n` if given. With `scalar`, one value serves every row."""
    if scalar and array.ndim == 0 and n is not None:
        return np.full(n, array)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        raise InputError(f"{name} must have one value per row, but has shape {array.shape}.")
    if n is not None and len(array) != n:
        raise InputError(f"{name} has {len(array):,} values for {n:,} rows. Pass one per row.")
    return array


def require_finite(values: Floats, name: str) -> None:
    """Refuse a vector with a missing or infinite value."""
    if np.isfinite(values).all():
        return
    if np.isinf(values).any():
        raise InputError(f"{name} is infinite in {rows_at(np.isinf(values))}. Correct those rows.")
    raise missing_error(name, np.isnan(values))


def missing_error(name: str, missing: Bools) -> InputError:
    """The error for missing values where none may be."""
    return InputError(f"{name} is missing in {rows_at(missing)}. Fill in or remove those rows.")


def as_vector(values: Any, name: str, n: int | None = None, *, scalar: bool = False) -> Floats:
    """One finite number per row."""
    vector = one_per_row(as_floats(values, name), name, n, scalar=scalar)
    require_finite(vector, name)
    return vector


def as_weights(values: Any, n: int) -> Floats:
    """One finite, non-negative weight per row."""
    weights = as_vector(values, "weights", n)
    if (weights < 0).any():
        raise InputError(f"weights is negative in {rows_at(weights < 0)}. Use 0 or more.")
    return weights


def as_flags(values: Any, name: str, n: int) -> Bools:
    """One true or false per row. Other codes are refused, since their direction is a guess."""
    array = one_per_row(as_array(values, name), name, n, scalar=True)
    if array.dtype.kind == "b":
        return array
    if (missing := is_missing(array)).any():
        raise missing_error(name, missing)
    array = array if array.dtype.kind in "fiu" else array.astype(object)
    flags = array == 1
    if (bad := ~flags & (array != 0)).any():
        raise InputError(
            f"{name} must be true/false or 1/0, but has "
            f"{listed(dict.fromkeys(array[bad].tolist()))} in {rows_at(bad)}. "
            "Recode it so that true marks a value that is a limit."
        )
    return flags


def as_groups(values: Any, name: str, n: int) -> Ints:
    """One label per row, as the codes 0, 1, 2, ..."""
    array = one_per_row(as_array(values, name), name, n)
    if (missing := is_missing(array)).any():
        raise missing_error(name, missing)
    if array.dtype.kind != "O":
        return np.unique(array, return_inverse=True)[1].astype(np.int64, copy=False)
    codes: dict[object, int] = {}
    return np.array([codes.setdefault(item, len(codes)) for item in array], dtype=np.int64)


def frozen(array: Array) -> Array:
    """`array` itself, made read-only."""
    array.setflags(write=False)
    return array


def as_count(value: Any, name: str, least: int = 1) -> int:
    """A whole number, `least` or more."""
    if not isinstance(value, (int, np.integer)) or isinstance(value, bool) or value < least:
        raise InputError(f"{name} must be a whole number, {least} or more, not {value!r}.")
    return min(int(value), 2**31 - 1)


def require_choice(value: Any, name: str, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {listed(choices, 10)}, not {value!r}.")


def require_same_order(**inputs: Any) -> None:
    """Rows are matched by position, so refuse pandas objects that hold them in different orders."""
    indexed = [(name, item.index) for name, item in inputs.items() if hasattr(item, "iloc")]
    for name, index in indexed[1:]:
        first, other = indexed[0]
        shuffled = len(index) == len(other) and not index.equals(other)
        if shuffled and index.isin(other).all() and other.isin(index).all():
            raise InputError(
                f"{name} has the index of {first} in another order, and rows are matched by "
                f"position. Put them in the same order, or pass {name}.to_numpy()."
            )
