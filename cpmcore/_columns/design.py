"""How new rows become columns like those of the fit. This is the case without a formula."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from cpmcore._columns.arrays import as_floats, require_finite
from cpmcore._errors import InputError, listed
from cpmcore._typing import Floats


class Variable(NamedTuple):
    """What is remembered of a covariate."""

    kind: str  # "number", "flag", "text", or "category" or "ordered" for a pandas categorical
    typical: Any  # the median or the mode
    values: list[Any]  # the levels; for a number, the least and the greatest value
    discrete: bool = True


def number_variable(values: Floats, weights: Floats | None) -> Variable:
    if weights is None:
        median = np.median(values)
    else:
        order = np.argsort(values)
        under = np.cumsum(weights[order])
        middle = [under.searchsorted(under[-1] / 2), under.searchsorted(under[-1] / 2, "right")]
        median = values[order[middle]].mean()
    ends = [float(values.min()), float(values.max())]
    return Variable("number", float(median), ends, bool(np.isin(values, ends).all()))


class Design:
    """Columns given as an array: each is a term of its own."""

    formula: str | None = None
    outcome_name: str = "y"
    offset_name: str | None = None
    variables: dict[str, Variable] | None = None
    notes: tuple[str, ...] = ()  # on how the inputs were read, for the summary

    def __init__(self, names: tuple[str, ...], named: bool) -> None:
        self.names = names
        self.named = named  # whether a frame's columns are to be matched by name

    @classmethod
    def of(cls, X: Any, p: int, names: Sequence[str] | None) -> Design:
        own = list(X.columns) if hasattr(X, "columns") else None
        if own is None and isinstance(getattr(X, "name", None), str) and X.name:  # a series
            own = [X.name]
        if names is None and own is None:
            return _unnamed(p)
        if isinstance(names, str):
            names = [names]
        chosen = tuple(map(str, own or () if names is None else names))
        if len(chosen) != p:
            raise InputError(f"names has {len(chosen)} entries, but X has {p} columns.")
        if repeated := [name for name, count in Counter(chosen).items() if count > 1]:
            raise InputError(f"The column name {listed(repeated)} is used twice. Rename one.")
        return cls(chosen, True)

    @property
    def terms(self) -> dict[str, list[int]]:
        """Each term's columns."""
        return {name: [k] for k, name in enumerate(self.names)}

    @property
    def curves(self) -> dict[str, list[int]]:
        """For each term with a spline in it, the columns that a straight line would not need."""
        return {}

    def matrix(self, new: Any, name: str = "new") -> tuple[Floats, Floats | None]:
        """The columns for new rows, and their offset if the rows carry it."""
        p = len(self.names)
        if new is None and p == 0:
            return np.empty((1, 0)), None
        X = as_floats(self._in_order(new, name) if self.named and p else new, name)
        if X.ndim < 2:
            X = X.reshape(-1, 1) if p == 1 else X.reshape(1, -1)
        if X.ndim != 2 or X.shape[1] != p:
            raise InputError(f"{name} has shape {X.shape}, but needs the fit's {p} columns.")
        require_finite_columns(X, self.names, name)
        return X, None

    def _in_order(self, new: Any, name: str) -> Any:
        """The fit's columns of anything that has names for its own."""
        one_row = hasattr(new, "iloc") and new.ndim == 1 and len(self.names) > 1
        own = new.keys() if one_row or isinstance(new, Mapping) else getattr(new, "columns", None)
        if own is None:
            return new
        labels = {str(label): label for label in own}
        if absent := [column for column in self.names if column not in labels]:
            raise InputError(
                f"{name} has no column {listed(absent)}, which the fit used. "
                "Rename its columns, or pass an array in the fit's order."
            )
        if isinstance(new, Mapping):
            return as_floats([new[labels[column]] for column in self.names], name).T
        return new[[labels[column] for column in self.names]]

    def assemble(self, columns: dict[str, Any], n: int) -> Any:
        """Variables' values, as the kind of object that `matrix` takes."""
        return np.array([as_floats(v, name) for name, v in columns.items()]).reshape(-1, n).T


@lru_cache(maxsize=16)
def _unnamed(p: int) -> Design:
    return Design(tuple(f"x{k + 1}" for k in range(p)), False)


def as_matrix(X: Any, n: int) -> Floats:
    """The X of a fit as an (n, p) array. Its values are not checked yet."""
    matrix = np.empty((n, 0)) if X is None else as_floats(X, "X")
    if matrix.ndim == 1:
        matrix = matrix[:, None]
    if matrix.ndim != 2:
        raise InputError(f"X must have rows and columns, but has shape {matrix.shape}.")
    if len(matrix) != n:
        raise InputError(f"X has {len(matrix):,} rows, but y has {n:,}. Pass one row per result.")
    return matrix


def require_finite_columns(X: Floats, names: Sequence[str], name: str) -> None:
    if not np.isfinite(X).all():
        for column, label in zip(X.T, names, strict=True):
            require_finite(column, f"Column {label!r} of {name}")
