"""Columns of a pandas frame, a polars frame or a dict, in four plain forms.

Whatever its dtype, a column becomes floats, flags, or a categorical of text or of the user's own
categories, with a fresh index. So formulaic never sees a missing value or an unusual dtype.
"""

from __future__ import annotations

import difflib
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cpmcore._columns.arrays import as_array, as_floats, is_missing, one_per_row
from cpmcore._columns.design import Variable, number_variable
from cpmcore._errors import InputError, listed, rows_at
from cpmcore._typing import Bools, Floats, Ints


class Frame:
    def __init__(self, data: Any, name: str) -> None:
        if isinstance(data, pd.Series):  # one row
            data = data.to_dict()
        if isinstance(data, list) and all(isinstance(row, Mapping) for row in data):
            data = pd.DataFrame(data)
        if isinstance(data, Mapping):
            labels = list(data)
            sizes = [len(column) for column in data.values() if np.ndim(column)]
            self.n = sizes[0] if sizes else 1
        elif hasattr(data, "columns") and hasattr(data, "__len__"):
            labels, self.n = list(data.columns), len(data)
        else:
            kind = type(data).__name__
            raise InputError(f"{name} must be a data frame or a dict of columns, not {kind}.")
        self.data, self.name = data, name
        self.labels: dict[str, list[Any]] = {}
        for label in labels:
            self.labels.setdefault(str(label), []).append(label)

    def __contains__(self, column: object) -> bool:
        return column in self.labels

    def absent(self, column: str) -> InputError:
        by_lower = {name.lower(): name for name in self.labels}
        close = [by_lower[name] for name in difflib.get_close_matches(column.lower(), by_lower, 1)]
        hint = f"Did you mean {close[0]!r}?" if close else f"It has {listed(self.labels, 12)}."
        return InputError(f"{self.name} has no column {column!r}. {hint}")

    def raw(self, column: str) -> Any:
        if column not in self.labels:
            raise self.absent(column)
        if len(self.labels[column]) > 1:
            raise InputError(f"{self.name} has two columns named {column!r}. Rename one.")
        values = self.data[self.labels[column][0]]
        if isinstance(self.data, Mapping):
            array = one_per_row(as_array(values, column), repr(column), self.n, scalar=True)
            return values if hasattr(values, "dtype") and np.ndim(values) == 1 else array
        return values

    def column(self, name: str) -> Column:
        return Column.of(self.raw(name), f"Column {name!r} of {self.name}")


class Column(NamedTuple):
    kind: str  # as in Variable
    values: Any  # floats, booleans or a pandas Categorical
    missing: Bools

    @classmethod
    def of(cls, raw: Any, name: str) -> Column:
        dtype: Any = getattr(raw, "dtype", None)
        if isinstance(dtype, pd.CategoricalDtype) or type(dtype).__name__ == "Enum":
            if isinstance(dtype, pd.CategoricalDtype):
                coded = pd.Categorical(raw)
            else:
                coded = pd.Categorical(raw.to_list(), list(dtype.categories), ordered=True)
            coded = coded.rename_categories(plain_levels(coded.categories))
            return cls("ordered" if coded.ordered else "category", coded, coded.isna())

        array = one_per_row(as_array(raw, name), name, None)
        if array.dtype.kind in "UST":
            array = array.astype(object)
        missing = is_missing(array)
        content = pd.api.types.infer_dtype(array[~missing]) if array.dtype == object else ""
        if array.dtype == bool or content == "boolean":
            return cls("flag", np.where(missing, False, array).astype(bool), missing)
        if content in ("string", "mixed", "mixed-integer", "bytes"):
            texts = array if content == "string" else np.where(missing, "", array.astype(str))
            codes, levels = pd.factorize(texts, sort=True)
            coded = pd.Categorical.from_codes(codes, pd.Index(levels, dtype=object))
            coded = coded.remove_categories([level for level in levels if not level.strip()])
            return cls("text", coded, coded.isna())
        numbers = as_floats(array, name)
        if (infinite := np.isinf(numbers)).any():
            raise InputError(f"{name} is infinite in {rows_at(infinite)}. Correct those rows.")
        return cls("number", numbers, np.isnan(numbers))

    def take(self, rows: Ints) -> Column:
        return Column(self.kind, self.values[rows], self.missing[rows])

    def series(self) -> pd.Series:
        """As an expression in a formula sees it."""
        series = pd.Series(self.values, copy=True)
        return series.astype(object) if self.kind == "text" else series

    def describe(self, weights: Floats | None, as_factor: bool) -> Variable:
        if self.kind == "number" and not as_factor:
            return number_variable(self.values, weights)
        coded = pd.Categorical(self.values)
        levels = coded.categories.tolist()
        counts = np.bincount(coded.codes, weights, len(levels))
        if self.kind != "ordered":  # an ordered variable may be compared with any of its levels
            levels, counts = [levels[k] for k in np.flatnonzero(counts)], counts[counts > 0]
        return Variable(self.kind, levels[counts.argmax()], levels)

    def like(self, variable: Variable, name: str) -> Column:
        """A column of new data in the form that the fit had."""
        if variable.kind == "number":
            return Column("number", as_floats(np.asarray(self.values), name), self.missing)
        if variable.kind == "flag":
            coded = recode(self.values, [False, True], name)
            return Column("flag", np.asarray(coded.codes == 1), self.missing)
        coded = recode(self.values, variable.values, name)
        return Column(
            variable.kind,
            coded.set_categories(coded.categories, variable.kind == "ordered"),
            self.missing,
        )


def plain_levels(levels: Any) -> list[Any]:
    """Levels as text, flags or numbers, with whole numbers as integers."""
    items = pd.Index(levels).tolist()
    if all(isinstance(item, float) and item.is_integer() for item in items):
        return list(map(int, items))
    return [item if isinstance(item, (str, int, float)) else str(item) for item in items]


def recode(values: Any, levels: list[Any], name: str) -> pd.Categorical:
    """`values` as a categorical with exactly these levels. Any other value is an error."""
    own = pd.Categorical(values)
    place = {**{str(level): k for k, level in enumerate(levels)}}
    place.update({level: k for k, level in enumerate(levels)})
    found = [place.get(item, place.get(str(item), -1)) for item in plain_levels(own.categories)]
    codes = np.array([*found, -1])[own.codes]
    if (unseen := codes < 0).any():
        raise InputError(
            f"{name} has {listed(plain_levels(own[unseen].unique()))} in {rows_at(unseen)}, which "
            f"is not among its levels in the fit: {listed(levels, 10)}."
        )
    return pd.Categorical.from_codes(codes, pd.Index(levels, dtype=object))
