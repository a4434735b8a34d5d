"""Arguments, checked. Nothing here changes its input."""

from __future__ import annotations

from typing import Any

import numpy as np

from cpmcore._columns.column import Labels
from cpmcore._columns.containers import read
from cpmcore._errors import InputError, listed, missing_error, rows_at
from cpmcore._typing import Array, Bools, Floats


def as_floats(values: Any, name: str) -> Floats:
    """Real numbers of any shape as float64, with NaN where one is missing."""
    return read(values, name).numbers()


def as_vector(values: Any, name: str, n: int | None = None, *, scalar: bool = False) -> Floats:
    """One finite number per row."""
    vector = read(values, name).per_row(n, scalar=scalar).numbers()
    require_finite(vector, name)
    return vector


def as_weights(values: Any, n: int) -> Floats:
    """One finite, non-negative weight per row."""
    weights = as_vector(values, "weights", n)
    if (weights < 0).any():
        raise InputError(f"weights is negative in {rows_at(weights < 0)}. Use 0 or more.")
    return weights


def as_flags(values: Any, name: str, n: int) -> Bools:
    """One true or false per row."""
    return read(values, name).per_row(n, scalar=True).flags().complete().values


def as_labels(values: Any, name: str, n: int) -> Labels:
    """One label per row."""
    labels = read(values, name, coded=True).per_row(n).labels()
    if (missing := labels.codes < 0).any():
        raise missing_error(name, missing)
    return labels


def require_finite(values: Floats, name: str) -> None:
    """Refuse a vector with a missing or infinite value."""
    if np.isfinite(values).all():
        return
    if np.isinf(values).any():
        raise InputError(f"{name} is infinite in {rows_at(np.isinf(values))}. Correct those rows.")
    raise missing_error(name, np.isnan(values))


def as_count(value: Any, name: str, least: int = 1) -> int:
    """A whole number, `least` or more."""
    if type(value) is int and least <= value < 2**31:
        return value
    if not isinstance(value, (int, np.integer)) or isinstance(value, bool) or value < least:
        raise InputError(f"{name} must be a whole number, {least} or more, not {value!r}.")
    return min(int(value), 2**31 - 1)


def require_choice(value: Any, name: str, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {listed(choices, 10)}, not {value!r}.")


def aligned(item: Any) -> Any:
    """An array, or a named tuple of them, at addresses that compiled code can read. Dask and the
    like unpickle an array where it lies in a message, which may be at any byte."""
    if isinstance(item, np.ndarray):
        return item if item.flags.aligned else item.copy()
    return item._make(map(aligned, item)) if hasattr(item, "_make") else item


def frozen(array: Array) -> Array:
    """`array` itself, made read-only."""
    array.setflags(write=False)
    return array
