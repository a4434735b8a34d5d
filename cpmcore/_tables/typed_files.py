"""Files whose columns have declared types: Parquet, Stata, SAS and SPSS."""

from __future__ import annotations

import io
import tempfile
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cpmcore._columns import as_floats
from cpmcore._errors import DataWarning, InputError, listed, optional, warn
from cpmcore._labtext.lexicon import DOWN, UP
from cpmcore._labtext.vocabulary import BUILT_IN
from cpmcore._tables.grid import tidy_text
from cpmcore._tables.opening import check_growth, damaged
from cpmcore._tables.table import Contents, Request, Table
from cpmcore._typing import Array

_KINDS = {"dta": "Stata", "sav": "SPSS", "xport": "SAS transport", "sas7bdat": "SAS"}
_STATA_DOT = 2_147_483_621  # in a table of value labels, .a is one more, and so on
_YES_NO = {"yes", "no"}  # labels that say more than their codes, which may be 1 and 2


class _Stored(NamedTuple):
    values: pd.Series
    labels: Mapping[Any, str] = {}  # by value, or by a missing code such as ".a"
    absent: pd.Series | None = None  # in the rows that have a missing code, that code


class StoredTable(Table):
    decimal: str | None = None  # of any lab text

    def __init__(self, names: list[str], n: int, load: Callable[[int], _Stored]) -> None:
        if not n or not names:
            raise InputError("The file is empty.")
        self.names, self.rows = names, np.arange(n)
        self._load = load

    def read(self, request: Request) -> Contents:
        typed = {}
        for k in request.typed:
            values = self._column(k, k in request.coded, report=True)
            if k in request.texts:
                values = pd.Series(_written(values)).where(values.notna())
            typed[self.names[k]] = values
        return Contents(
            typed, {k: _written(self._column(k)) for k in request.written}, self.decimal
        )

    def _column(self, k: int, coded: bool = False, report: bool = False) -> pd.Series:
        values, labels, absent = self._load(k)
        values = _tidied(values.iloc[self.rows].reset_index(drop=True))
        if absent is not None:
            absent = absent.iloc[self.rows].reset_index(drop=True)
            values = values.where(absent.isna())
        if not labels or (coded and not {str(own).lower() for own in labels.values()} >= _YES_NO):
            return values
        return _labelled(values, labels, absent, self.names[k] if report else None)


def _tidied(values: pd.Series) -> pd.Series:
    if values.dtype == np.float32:
        return pd.Series(as_floats(values.to_numpy(), "values"))
    if (
        isinstance(values.dtype, np.dtype)
        and values.dtype.kind in "iu"
        and values.dtype.itemsize < 8
    ):
        return values.astype(np.int64)  # a byte's square would overflow
    content = pd.api.types.infer_dtype(values, skipna=True)
    if content == "string":  # in which these programs have no missing value but a blank
        return values.map({cell: tidy_text(cell) or np.nan for cell in values.dropna().unique()})
    if content in ("date", "datetime"):
        return pd.Series(np.array(values.where(values.notna(), None).tolist(), "datetime64[us]"))
    return values.astype(np.float64) if content == "decimal" else values


def _written(values: pd.Series) -> Array:
    def text(cell: Any) -> str:
        if isinstance(cell, pd.Timestamp):
            return str(cell).removesuffix(" 00:00:00")
        return repr(cell).removesuffix(".0") if isinstance(cell, float) else str(cell)

    pairs = zip(values.tolist(), values.isna().tolist(), strict=True)
    return np.array(["" if gap else text(cell) for cell, gap in pairs], dtype=object)


def _labelled(
    values: pd.Series, labels: Mapping[Any, str], absent: pd.Series | None, name: str | None
) -> pd.Series:
    """Levels, if every value has a label. Else numbers, with text for a label such as "<LOD"."""
    labels = {code: tidy_text(label) for code, label in labels.items()}
    present = sorted(values.dropna().unique().tolist())
    if present and all(labels.get(code) for code in present):
        levels = list(dict.fromkeys(labels[code] for code in present))
        return pd.Series(pd.Categorical(values.map(labels), levels, ordered=True))
    limits = {
        c: text for c, text in labels.items() if BUILT_IN.read_result(text).claims & (DOWN | UP)
    }
    kept = [f"{code} = {labels[code]}" for code in present if code in labels and code not in limits]
    if kept and name is not None:
        warn(
            f"Column {name!r} has labels for only some of its values, {listed(kept, 3)}, so all "
            "are read as they are stored. If those are missing codes, declare them so in the file.",
            DataWarning,
        )
    codes = values if absent is None else absent.where(absent.notna(), values)
    texts = codes.map(limits)
    return values.astype(object).where(texts.isna(), texts) if texts.notna().any() else values


def read(content: bytes, kind: str, encoding: str | None, decimal: str | None) -> StoredTable:
    """The table in a file of one of these kinds, as `opening.load` names them."""
    if kind == "parquet":
        table = _parquet(content)
    else:
        table = _stata(content) if kind == "dta" else _sas_or_spss(content, kind, encoding)
    table.decimal = decimal
    return table


def _parquet(content: bytes) -> StoredTable:
    parquet, arrow = (optional(module, "parquet") for module in ("pyarrow.parquet", "pyarrow"))
    with damaged("Parquet file"):
        file = parquet.ParquetFile(io.BytesIO(content))
        fields = [own for own in file.schema_arrow if not own.name.startswith("__index_level_")]
        n, groups = file.metadata.num_rows, map(file.metadata.row_group, range(file.num_row_groups))
        check_growth(max(8 * n, sum(group.total_byte_size for group in groups)), len(content))
    loaded: dict[int, _Stored] = {}

    def load(k: int) -> _Stored:
        if k not in loaded:
            check_growth(8 * n * (len(loaded) + 1), len(content))
            with damaged("Parquet file"):
                column = file.read([fields[k].name]).column(0)
                # Whole numbers with a gap would become floats, which merge long ids.
                whole = column.null_count and arrow.types.is_integer(column.type)
                mapper = (lambda _: pd.Int64Dtype()) if whole else None
                loaded[k] = _Stored(column.to_pandas(date_as_object=False, types_mapper=mapper))
        return loaded[k]

    return StoredTable([own.name for own in fields], n, load)


def _stata(content: bytes) -> StoredTable:
    def read(**options: Any) -> tuple[pd.DataFrame, dict[str, Any]]:
        with damaged("Stata file"), pd.read_stata(io.BytesIO(content), iterator=True) as reader:
            frame = reader.read(convert_categoricals=False, **options)
            tables = reader.value_labels()
            # pandas has no public way to say which table of labels a column uses.
            pairs = zip(frame, reader._lbllist, strict=False)
            return frame, {name: tables.get(table, {}) for name, table in pairs}

    frame, labels = read()

    def load(k: int) -> _Stored:
        name = frame.columns[k]
        own = {_stata_code(int(code)): label for code, label in labels[name].items()}
        if not any(isinstance(code, str) for code in own):
            return _Stored(frame[name], own)
        coded = read(columns=[name], convert_missing=True)[0][name]
        return _Stored(frame[name], own, coded.map(str).where(frame[name].isna()))

    return _whole(frame, load)


def _stata_code(code: int) -> int | str:
    return code if code <= _STATA_DOT else "." + chr(ord("a") + code - _STATA_DOT - 1)


def _sas_or_spss(content: bytes, kind: str, encoding: str | None) -> StoredTable:
    read = getattr(optional("pyreadstat", "stats"), f"read_{kind}")
    options: dict[str, Any] = {"user_missing": True} if kind == "sav" else {}
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        (path := Path(folder, "data")).write_bytes(content)
        with damaged(f"{_KINDS[kind]} file in the encoding= that it states"):
            about = read(str(path), metadataonly=True, encoding=encoding)[1]
            check_growth(8 * (about.number_rows or 0) * about.number_columns, len(content))
            frame, about = read(str(path), encoding=encoding, **options)

    def load(k: int) -> _Stored:
        values = frame.iloc[:, k]
        ranges = about.missing_ranges.get(values.name, ())
        labels = about.variable_value_labels.get(values.name, {})
        return _Stored(values, labels, _declared_missing(values, ranges) if ranges else None)

    return _whole(frame, load)


def _declared_missing(values: pd.Series, ranges: Sequence[Mapping[str, Any]]) -> pd.Series:
    inside = [values.between(span["lo"], span["hi"]) for span in ranges]
    return values.where(np.logical_or.reduce(inside))


def _whole(frame: pd.DataFrame, load: Callable[[int], _Stored]) -> StoredTable:
    return StoredTable(list(map(str, frame)), len(frame), load)
