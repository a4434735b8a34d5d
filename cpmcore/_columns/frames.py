"""Several columns: a `Frame` finds them by name, and a `Matrix` by position."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Mapping, Set, ValuesView
from functools import partial
from typing import Any

import numpy as np

from cpmcore._columns.column import Column, as_float64
from cpmcore._columns.containers import (
    from_pandas,
    index_of,
    is_a,
    is_dask,
    is_sparse,
    loaded,
    read,
    wrapped,
)
from cpmcore._columns.containers import require_same_order as same_order
from cpmcore._errors import InputError, nearest
from cpmcore._typing import Array, Floats, Ints


def _named_columns(data: Any) -> tuple[list[Any], Callable[[int], Any], int | None] | None:
    """The labels of a frame or a dict, a way to get column k, and the number of rows if known."""
    if is_a(data, "pandas", "DataFrame"):  # whose labels may repeat, which narwhals refuses
        labels = data.columns.to_numpy(object).tolist()
        return labels, partial(_pandas_column, data, labels), len(data)
    if isinstance(data, Mapping):
        return list(data), list(data.values()).__getitem__, None
    if isinstance(data, np.ndarray) and (fields := data.dtype.names) and data.ndim == 1:
        return list(fields), [data[field] for field in fields].__getitem__, len(data)
    if (table := wrapped(data)) is not None and len(table.shape) == 2:
        return table.columns, partial(_named_column, data, table.columns), len(table)
    return None


def _pandas_column(data: Any, labels: list[Any], k: int) -> Any:
    by_name = data.columns.is_unique and data.columns.nlevels == 1
    return data[labels[k]] if by_name else data.iloc[:, k]


def _named_column(data: Any, labels: list[str], k: int) -> Any:
    return wrapped(data).get_column(labels[k]).to_native()


def has_rows(value: Any) -> int | None:
    """The length of a sequence, and None for a single value."""
    if isinstance(value, (str, bytes)) or callable(value):
        return None
    try:
        return value.shape[0] if is_sparse(value) else len(value)
    except TypeError:
        return None


def several(values: Any, name: str) -> list[Any]:
    """One value or a sequence of them, as a list of plain values."""
    unlisted = isinstance(values, (Set, Iterator, ValuesView))
    column = read(list(values) if unlisted else values, name)
    return column.per_row(1 if column.values.ndim == 0 else None, scalar=True).cells().tolist()


class Frame:
    """A data frame of any library, a dict of columns, a list of rows, or one row. `index` and
    `n_given` are those of all its rows, also after `take`."""

    def __init__(self, data: Any, name: str) -> None:
        if is_a(data, "pandas", "Series"):
            data = dict(zip(data.index, data.to_numpy(), strict=True))
        if isinstance(data, list) and all(isinstance(row, Mapping) for row in data):
            keys = dict.fromkeys(key for row in data for key in row)
            data = {key: [row.get(key) for row in data] for key in keys}
        if (found := _named_columns(data)) is None:
            kind = type(data).__name__
            raise InputError(f"{name} must be a data frame or a dict of columns, not {kind}.")
        labels, self._get, n = found
        self.name, self.index = name, index_of(data)
        if n is None:
            same_order(**{name: data})
            n = next((size for size in map(has_rows, data.values()) if size is not None), 1)
            self.index = next((i for i in map(index_of, data.values()) if i is not None), None)
        self.n = self.n_given = n
        self.labels: dict[str, list[int]] = {}
        for k, label in enumerate(labels):
            self.labels.setdefault(str(label), []).append(k)
        self._rows: Ints | None = None
        self._read: dict[tuple[Any, ...], Any] = {}  # each column, in each way it was asked for

    def __contains__(self, column: object) -> bool:
        return column in self.labels

    def take(self, rows: Ints) -> Frame:
        """Some of the rows. Each column is still read once only."""
        part = copy.copy(self)
        part._rows, part.n = rows if self._rows is None else self._rows[rows], len(rows)
        return part

    def own_rows(self, whole: Any) -> Any:
        """Of a Column or an Outcome with a value for each row given, those of this frame."""
        if len(whole) != self.n_given:
            raise InputError(
                f"The outcome has {len(whole):,} values, but {self.name} has {self.n_given:,} rows."
            )
        return whole if self._rows is None else whole[self._rows]

    def absent(self, column: str) -> InputError:
        hint = nearest(column, self.labels)
        return InputError(f"{self.name} has no column {column!r}. {hint}")

    def raw(self, column: str) -> Any:
        """The user's own object, with all its rows."""
        if column not in self.labels:
            raise self.absent(column)
        if len(self.labels[column]) > 1:
            raise InputError(f"{self.name} has two columns named {column!r}. Rename one.")
        if (column,) not in self._read:
            self._read[column,] = self._get(self.labels[column][0])
        return self._read[column,]

    def column(self, name: str, *, coded: bool = False) -> Column:
        if (name, coded) not in self._read:
            found = _read(self.raw(name), f"Column {name!r} of {self.name}", coded)
            self._read[name, coded] = found.per_row(self.n_given, scalar=True)
        return self.own_rows(self._read[name, coded])

    def dated(self, name: str, order: str | None) -> Column:
        """A column as dates. All the rows given have a say in the order of day and month."""
        if (name, "dated", order) not in self._read:
            self.column(name, coded=True)
            self._read[name, "dated", order] = self._read[name, True].dated(order)
        return self.own_rows(self._read[name, "dated", order])


def _read(values: Any, name: str, coded: bool = False) -> Column:
    if is_a(values, "pandas", "Series"):
        return from_pandas(values, name, coded)
    return read(values, name, coded=coded)


class Matrix:
    """An array, a sparse or out-of-core matrix, or a frame. A vector is one column.

    `names` is None unless the columns have names of their own.
    """

    def __init__(self, data: Any, name: str) -> None:
        self.name, self.index, self.names = name, index_of(data), None
        self._array: Any = None
        self._first = 0  # the column of `_array` at which this matrix starts
        if type(data) is np.ndarray and data.dtype.names is None:
            self._keep(data)
        elif is_sparse(data):
            self._keep((data.reshape(-1, 1) if data.ndim == 1 else data).tocsc())
        elif found := _named_columns(data):
            self.names, self._get, n = found
            if n is None:
                frame = Frame(data, name)
                n, self.index = frame.n, frame.index
            self.shape, self.ndim = (n, len(self.names)), 2
            pandas = is_a(data, "pandas", "DataFrame")
            if pandas and len(kinds := set(data.dtypes)) == 1 and _is_plain(*kinds):
                self._array = data.to_numpy()
        elif (series := wrapped(data)) is not None:
            self.shape, self.ndim, self._get = (len(series), 1), 1, [data].__getitem__
            self.names = [series.name] if isinstance(series.name, str) and series.name else None
        elif isinstance(data, np.ndarray) or getattr(data, "chunks", None) is not None:
            self._keep(np.asarray(data) if isinstance(data, np.matrix) else data)
        else:
            self._keep(read(data, name).cells())

    def _keep(self, array: Any) -> None:
        self.ndim = len(array.shape)
        if self.ndim > 2:
            raise InputError(
                f"{self.name} must have rows and columns, but has shape {array.shape}."
            )
        if not isinstance(sum(array.shape), (int, np.integer)):
            raise InputError(f"{self.name} has chunks of unknown size. Call compute_chunk_sizes().")
        self._array = array if self.ndim == 2 else loaded(array).reshape(-1, 1)
        self.shape = self._array.shape

    def __len__(self) -> int:
        return self.shape[0]

    @property
    def chunk_width(self) -> int | None:
        """The columns in each chunk of an array that Dask, Zarr or HDF5 keeps."""
        chunks = getattr(self._array, "chunks", None)
        return None if chunks is None else int(np.max(chunks[1]))

    def part(self, start: int, stop: int) -> Matrix:
        """Some columns, to be sent to a worker: what is stored elsewhere stays unread."""
        if self._array is None:
            return Matrix(self.block(start, stop), self.name)
        if self.chunk_width is None or is_dask(self._array):
            return Matrix(self._array[:, start:stop], self.name)
        part = copy.copy(self)  # slicing would read it
        part._first, part.shape = self._first + start, (len(self), min(stop, self.shape[1]) - start)
        return part

    def column(self, k: int) -> Column:
        label = f"Column {self.names[k]!r} of {self.name}" if self.names else self.name
        values = self._get(k) if self._array is None else self._stored(k, k + 1)
        return _read(values, label).per_row(len(self), scalar=True)

    def columns(self, start: int, stop: int) -> list[Column]:
        if self._array is None:
            return [self.column(k) for k in range(start, min(stop, self.shape[1]))]
        return [read(values, self.name) for values in self._stored(start, stop).T.copy()]

    def _stored(self, start: int, stop: int) -> Array:
        return loaded(self._array[:, self._first + start : self._first + min(stop, self.shape[1])])

    def block(self, start: int, stop: int) -> Array:
        """Some columns as numbers, with NaN where one is missing, and dates as decimal years.
        Numbers that NumPy holds keep their dtype, and are not copied."""
        if self._array is not None:
            part = self._stored(start, stop)
            if _is_plain(part.dtype) and not (
                type(part) is not np.ndarray and np.ma.is_masked(part)
            ):
                return np.asarray(part)
            return _covariate(read(part, self.name))
        columns = range(start, min(stop, self.shape[1]))
        block = np.empty((len(self), len(columns)), order="F")
        for k in columns:
            block[:, k - start] = _covariate(self.column(k))
        return block

    def numbers(self) -> Floats:
        whole = self._array
        if type(whole) is np.ndarray and whole.dtype.kind == "f":
            return as_float64(whole)
        return as_float64(self.block(0, self.shape[1]))

    def ranked(self) -> dict[int, list[Any]]:
        """The levels of each column that stands for its positions among them."""
        if self._array is not None:
            return {}
        columns = map(self.column, range(self.shape[1]))
        return {k: column.labels().names for k, column in enumerate(columns) if _is_ranked(column)}


def _is_plain(dtype: Any) -> bool:
    return isinstance(dtype, np.dtype) and dtype.kind in "fiub"


def _is_ranked(column: Column) -> bool:
    """Whether levels such as "3" < "2" < "1" would lose their order if read as numbers."""
    if column.kind != "ordered" or column.rises():
        return False
    column.numbers()  # names such as "mild" are refused, since their spacing would be a guess
    return True


def _covariate(column: Column) -> Floats:
    if column.kind == "category":
        column = read(column.cells(), column.name)
    if column.kind == "number":
        return column.values  # a covariate meets no limit, so a float32 needs no decimal
    if _is_ranked(column):
        return np.where(column.missing, np.nan, column.values)
    return column.numbers(dates=True)
