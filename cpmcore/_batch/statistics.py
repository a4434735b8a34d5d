"""What a caller's function gave for each resample, as one array with names."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np

from cpmcore._columns import frozen, index_of
from cpmcore._errors import InferenceWarning, InputError, listed, warn
from cpmcore._typing import Floats


def gathered(original: Any, drawn: Sequence[Any]) -> tuple[Floats, tuple[str, ...], Floats]:
    """The resamples' numbers, their names, and the original fit's. None stands for a failure."""
    first: Any = next((one for one in (original, *drawn) if one is not None), None)
    rows = [None if one is None else numbers(_aligned(one, first)) for one in drawn]
    table, names = stacked(rows, np.shape(first)), _names(first)
    gaps = np.isnan(table[[row is not None for row in rows]]).any(axis=0).ravel()
    if gaps.any():
        warn(
            f"{listed(np.array(names)[gaps])} is NaN in some resamples, so it has no interval.",
            InferenceWarning,
        )
    estimate = np.full(np.shape(first), np.nan) if original is None else numbers(original)
    return table, names, frozen(estimate)


def numbers(values: Any) -> Floats:
    try:
        return np.array(values, np.float64)
    except (TypeError, ValueError):
        raise InputError(
            f"statistic must return numbers only, and its {type(values).__name__} has something "
            "else. Return an array, a Series, or one column of a table."
        ) from None


def stacked(rows: Sequence[Floats | None], shape: tuple[int, ...]) -> Floats:
    if others := {row.shape for row in rows if row is not None} - {shape}:
        raise InputError(
            f"statistic gave the shape {shape} for one fit and {min(others)} for another. It must "
            "give the same numbers each time; anchors, for one, differ between resamples."
        )
    return frozen(np.array([np.full(shape, np.nan) if row is None else row for row in rows]))


def _axes(values: Any) -> list[Any]:
    """The labels of a Series or a frame."""
    return [] if index_of(values) is None else values.axes


def _aligned(values: Any, first: Any) -> Any:
    """Labelled numbers in the order of the `first` ones."""
    for axis, (own, wanted) in enumerate(zip(_axes(values), _axes(first), strict=False)):
        if own.equals(wanted):
            continue
        if not own.is_unique or set(own) != set(wanted):
            raise InputError(
                f"statistic gave the labels {listed(wanted)} for one fit and {listed(own)} for "
                "another. It must give the same ones each time."
            )
        values = values.take(own.get_indexer(wanted), axis=axis)
    return values


def _names(values: Any) -> tuple[str, ...]:
    """The numbers' labels, or else their places."""
    axes, size = _axes(values), np.size(values)
    if len(axes) == 2:
        return tuple(f"{column}[{row}]" for row, column in product(*axes))
    if axes and list(axes[0]) != list(range(size)):
        return tuple(map(str, axes[0]))
    return ("statistic",) if size == 1 else tuple(f"statistic[{k}]" for k in range(size))
