"""From a user's object to a `Column`. No code outside this package asks what an object is.

Lists and NumPy's arrays are read with NumPy alone. narwhals reads the series and frames of other
libraries, apart from what it has no words for: pandas' index, and the codes of categories.
"""

from __future__ import annotations

import datetime
import sys
from collections.abc import Iterator, Mapping, Set, ValuesView
from contextlib import suppress
from dataclasses import replace
from decimal import Decimal
from numbers import Integral, Real
from typing import Any

import numpy as np

from cpmcore._columns.column import Column, Kind, Labels
from cpmcore._columns.dates import MOMENT
from cpmcore._columns.decimals import widen
from cpmcore._columns.texts import factorize
from cpmcore._errors import InputError
from cpmcore._typing import Array, Bools, DecimalMark, Ints

_NUMPY_ALONE = (np.ndarray, list, tuple, range, dict, str, bytes, int, float, np.generic, Column)
_KINDS: dict[str, Kind] = {"i": "integer", "u": "integer", "b": "flag"}


def read(values: Any, name: str, *, coded: bool = False) -> Column:
    """Any value, sequence, array or series, or a frame of one column. `coded` lets text come as
    codes and levels, where that is quicker."""
    if type(values) is np.ndarray:
        return _from_array(values, name)
    if isinstance(values, Column):
        return replace(values, name=name)
    if isinstance(values, Labels):
        return Column(name, "ordered", values.codes, values.codes < 0, values.names)
    if (table := wrapped(values)) is None:
        return _from_array(_as_array(values, name), name)
    if len(table.shape) == 1:
        return _from_series(table, name, coded)
    if table.shape[1] != 1:
        raise InputError(f"{name} must have one value per row, but has shape {table.shape}.")
    return _from_series(table[:, 0], name, coded)


def wrapped(data: Any) -> Any:
    """A series or a frame as narwhals sees it, and None for anything else."""
    if data is None or isinstance(data, _NUMPY_ALONE):
        return None
    if is_a(data, "pandas", "Index") or is_a(data, "pandas.api.extensions", "ExtensionArray"):
        data = sys.modules["pandas"].Series(data).reset_index(drop=True)
    elif is_a(data, "pyarrow", "Array"):
        data = sys.modules["pyarrow"].chunked_array([data])
    elif is_a(data, "pyarrow", "RecordBatch"):
        data = sys.modules["pyarrow"].Table.from_batches([data])
    import narwhals.stable.v1 as nw

    try:
        found = nw.from_native(data, pass_through=True, allow_series=True)
    except ValueError as error:  # such as two columns of one name
        raise InputError(f"Cannot read the {type(data).__name__}: {error}") from None
    if not isinstance(found, (nw.Series, nw.DataFrame, nw.LazyFrame)):
        return None
    if nw.get_level(found) != "full":  # a query, whose rows may come in a new order each time
        raise InputError(
            f"A lazy {type(data).__name__} has no rows yet. Make it a pandas, polars or Arrow "
            "frame, as with collect(), compute() or df()."
        )
    return found


def is_a(item: Any, module: str, kind: str) -> bool:
    """`isinstance`, without importing a library of which the caller has no objects."""
    return isinstance(item, getattr(sys.modules.get(module), kind, ()))


def is_sparse(item: Any) -> bool:
    return is_a(item, "scipy.sparse", "spmatrix") or is_a(item, "scipy.sparse", "sparray")


def is_dask(item: Any) -> bool:
    return is_a(item, "dask.array", "Array")


def loaded(array: Any) -> Array:
    """Any kind of array as NumPy's, with its mask if it has one."""
    if is_dask(array):
        array = array.compute(scheduler="sync" if _pool_may_be_dead() else None)
    return array.toarray() if is_sparse(array) else np.asanyarray(array)


def _pool_may_be_dead() -> bool:
    """A forked worker inherits Dask's pool without its threads, and would wait on it for ever."""
    from multiprocessing import parent_process

    from dask.base import get_scheduler

    return parent_process() is not None and get_scheduler() is None


def _is_missing(values: Array) -> Bools:
    """Where an array holds NaN, None, or one of pandas' marks for a missing value."""
    if values.dtype.kind in "fmM":
        return np.asarray(np.isnan(values))
    if values.dtype.kind != "O":
        return np.zeros(values.shape, dtype=bool)
    if "pandas" in sys.modules:
        return np.asarray(sys.modules["pandas"].isna(values))
    found = [item is None or np.all(item != item) for item in values.flat]
    return np.array(found, dtype=bool).reshape(values.shape)


def _as_array(values: Any, name: str) -> Array:
    if is_sparse(values) or isinstance(values, np.ma.MaskedArray) or is_dask(values):
        return loaded(values)
    if isinstance(values, (Set, Iterator, ValuesView)):
        raise InputError(f"{name} must be a list or an array, not a {type(values).__name__}.")
    if isinstance(values, (list, tuple)):
        types = set(map(type, values))
        # NumPy would round large integers beside a NaN, and turn a NaN beside text into "nan".
        if not (types <= {float} or types & {list, tuple, np.ndarray}):
            return np.fromiter(values, object, len(values))
    try:
        array = np.asarray(values)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not a rectangular array: {error}") from None
    return np.asarray(values, dtype=object) if array.dtype.kind == "U" else array


def _from_array(array: Array, name: str) -> Column:
    if type(array) is not np.ndarray:  # it is masked
        hidden = np.ma.getmaskarray(array)
        if hidden.dtype == bool and hidden.any():
            return _scattered(_from_array(np.asarray(array)[~hidden], name), hidden)
        array = np.asarray(array)
    code = array.dtype.kind
    if code in "OUST":
        return _from_objects(array.astype(object, copy=False), name)
    if code == "M":
        return Column(name, "date", array.astype(MOMENT), _is_missing(array))
    kind = "number" if code == "f" else _KINDS.get(code, "other")
    return Column(name, kind, array, _is_missing(array))


def _from_objects(cells: Array, name: str) -> Column:
    """The narrowest kind that holds every cell."""
    types = set(map(type, cells.flat))
    missing = np.zeros(cells.shape, bool) if types == {str} else _is_missing(cells)
    if type(np.ma.masked) in types:
        missing = missing | np.reshape([cell is np.ma.masked for cell in cells.flat], cells.shape)
    present, none = cells[~missing], missing[~missing]
    if missing.any():
        types = set(map(type, present))

    def all_are(*kinds: type) -> bool:
        return all(issubclass(one, kinds) and one is not np.timedelta64 for one in types)

    if types & {np.float32, np.float16}:
        present = np.fromiter(map(_widened, present), object, len(present))
    if any(issubclass(one, (str, bytes)) for one in types):
        return _scattered(Column(name, "text", present, none), missing)
    kind: Kind = "other"
    if types and all_are(bool, np.bool_):
        kind, present = "flag", present.astype(bool)
    elif types and (all_are(Integral) or (all_are(Decimal) and all(map(_is_whole, present)))):
        kind, present = "integer", _integers(present)
    elif all_are(Real, Decimal, np.bool_):
        with suppress(OverflowError):
            kind, present = "number", present.astype(np.float64)
    elif all_are(datetime.date, np.datetime64):
        kind, present = "date", np.array(list(map(_on_the_wall, present)), MOMENT)
    return _scattered(Column(name, kind, present, none), missing)


def _widened(cell: Any) -> Any:
    return float(widen(np.array(cell))) if isinstance(cell, (np.float32, np.float16)) else cell


def _is_whole(number: Decimal) -> bool:
    return number.is_finite() and number == number.to_integral_value()


def _integers(cells: Array) -> Array:
    exact = list(map(int, cells))
    fits = min(exact) >= -(2**63) and max(exact) < 2**63
    return np.array(exact, np.int64 if fits else object)


def _on_the_wall(moment: Any) -> Any:
    return moment.replace(tzinfo=None) if isinstance(moment, datetime.datetime) else moment


def _scattered(present: Column, absent: Bools) -> Column:
    """A column of the values that are present, with the absent ones put back as missing."""
    values, missing = present.values, np.array(absent)
    missing[~absent] = present.missing
    if not absent.any():
        return replace(present, values=values.reshape(absent.shape), missing=missing)
    filler = {"f": np.nan, "M": "NaT", "m": "NaT", "O": None}.get(values.dtype.kind, 0)
    whole = np.full(absent.shape, filler, values.dtype)
    whole[~absent] = values
    return replace(present, values=whole, missing=missing)


def _from_series(series: Any, name: str, coded: bool) -> Column:
    native = series.to_native()
    if is_a(native, "pandas", "Series"):
        return from_pandas(native, name, coded)
    if is_a(native, "pyarrow", "ChunkedArray"):
        return _from_arrow(native, name)
    return _from_typed(series, name)


def from_pandas(series: Any, name: str, coded: bool) -> Column:
    pandas, dtype = sys.modules["pandas"], series.dtype
    if isinstance(dtype, pandas.CategoricalDtype):
        codes = series.array.codes.astype(np.int64)
        levels = read(dtype.categories, name).cells().tolist()
        column = Column(name, "ordered" if dtype.ordered else "category", codes, codes < 0, levels)
    elif coded and pandas.api.types.is_string_dtype(series):
        codes, texts = _factorized(series.array)
        column = Column(name, "text", codes, codes < 0, texts)
    elif isinstance(dtype, np.dtype):
        column = _from_array(series.to_numpy(), name)
    elif isinstance(dtype, pandas.SparseDtype):  # whose fill value may widen a float32
        column = _from_array(series.to_numpy(dtype.subtype if dtype.kind == "f" else None), name)
    elif isinstance(dtype, pandas.ArrowDtype):
        column = _from_arrow(series.array.__arrow_array__(), name)
    else:
        column = _from_typed(wrapped(series), name)
    column.index, column.decimal = series.index, decimal_of(series)
    return column


def _factorized(texts: Any) -> tuple[Ints, list[Any]]:
    """Of a pandas array."""
    if is_a(texts, "pandas.arrays", "ArrowExtensionArray"):
        chunks = texts.__arrow_array__()
        whole = len(texts) and chunks.num_chunks == 1 and not chunks.null_count
        if whole and str(chunks.type) == "large_string":
            (_, offsets, data), skipped = chunks.chunk(0).buffers(), chunks.chunk(0).offset
            offsets = np.frombuffer(offsets, np.int64, len(texts) + 1, 8 * skipped)
            letters = np.frombuffer(data or b"", np.uint8)
            if offsets.flags.aligned and (found := factorize(offsets, letters)):
                return found
    codes, distinct = texts.factorize()
    return codes, np.asarray(distinct, object).tolist()


def _from_typed(series: Any, name: str) -> Column:
    """A series whose missing values are marked apart from its values."""
    import narwhals.stable.v1 as nw

    dtype = series.dtype
    if dtype == nw.Categorical or dtype == nw.Enum:
        return _from_categories(series.to_native(), name)
    if dtype == nw.Datetime and dtype.time_zone is not None:
        series = series.dt.replace_time_zone(None)
    absent = np.asarray(series.is_null().to_numpy(), bool)
    inexact = dtype in (nw.Decimal, nw.Int128, nw.UInt128, nw.Object, nw.Unknown, nw.Time)
    if inexact or dtype in (nw.String, nw.Binary) or dtype.is_nested() or absent.all():
        return _from_objects(np.fromiter(series.to_list(), object, len(series)), name)
    present = series.drop_nulls() if absent.any() else series
    return _scattered(_from_array(present.to_numpy(), name), absent)


def _from_categories(series: Any, name: str) -> Column:
    """Of polars. The order of its unordered categories is an accident, so they are text."""
    if not is_a(series.dtype, "polars", "Enum"):
        return read(series.to_list(), name)
    return _ordered(series.to_list(), series.dtype.categories.to_list(), name)


def _from_arrow(chunks: Any, name: str) -> Column:
    """Encoded values are read as plain ones of their type, but for an order that they declare."""
    import pyarrow as pa
    import pyarrow.compute as pc

    if pa.types.is_run_end_encoded(chunks.type):
        return _from_arrow(pc.run_end_decode(chunks), name)
    if not pa.types.is_dictionary(chunks.type):
        return _from_typed(wrapped(chunks), name)
    plain = chunks.type.value_type
    if not chunks.type.ordered:
        if plain in (pa.float16(), pa.float32()):
            return _from_arrow(chunks.cast(plain), name)
        return read(chunks.to_pylist(), name)
    levels = _dictionary(chunks, name)
    column = _ordered(chunks.to_pylist(), levels, name)
    if pa.types.is_floating(plain):
        column.levels = read(np.array(levels, plain.to_pandas_dtype()), name).cells().tolist()
    return column


def _ordered(cells: list[Any], levels: list[Any], name: str) -> Column:
    place = {level: k for k, level in enumerate(levels)}
    codes = np.array([place.get(cell, -1) for cell in cells], np.int64)
    return Column(name, "ordered", codes, codes < 0, levels)


def _dictionary(chunks: Any, name: str) -> list[Any]:
    """The longest of the chunks' dictionaries, if the others keep its order."""
    orders = [part.dictionary.drop_null().to_pylist() for part in chunks.chunks]
    levels: list[Any] = max(orders, key=len, default=[])
    if any(order != [level for level in levels if level in order] for order in orders):
        raise InputError(f"The chunks of {name} order its levels differently. Give them one order.")
    return levels


def index_of(item: Any) -> Any:
    """The index of a pandas series or frame, and None for what has none."""
    if type(item) is np.ndarray:
        return None
    if isinstance(item, Column):
        return item.index
    return item.index if is_a(item, "pandas.core.generic", "NDFrame") else None


def decimal_of(item: Any) -> DecimalMark | None:
    """The decimal mark that `read_table` left on a frame, and pandas on each of its columns."""
    return item.attrs.get("decimal") if is_a(item, "pandas.core.generic", "NDFrame") else None


def require_same_order(index: Any = None, whose: str = "the fitted rows", /, **inputs: Any) -> None:
    """Rows are matched by position, so refuse pandas objects that hold them in different orders.
    An input may be a dict of columns. `index` is one that all must agree with."""
    if "pandas" not in sys.modules:
        return
    seen = {} if index is None else {whose: index}
    for name, item in inputs.items():
        if item is None or type(item) is np.ndarray:
            continue
        parts = item if isinstance(item, Mapping) else {None: item}
        for key, part in parts.items():
            index = index_of(part)
            if index is None or any(index.equals(other) for other in seen.values()):
                continue
            label = name if key is None else f"{name}[{key!r}]"
            for first, other in seen.items():
                if len(index) == len(other) and index.isin(other).all() and other.isin(index).all():
                    raise InputError(
                        f"{label} has the index of {first} in another order, and rows are matched "
                        f"by position. Put them in the same order, or pass {label}.to_numpy()."
                    )
            seen[label] = index
