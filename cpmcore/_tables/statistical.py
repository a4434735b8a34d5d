"""The files of statistical programs: Stata through pandas, and SAS and SPSS through pyreadstat."""

from __future__ import annotations

import io
import re
import struct
import tempfile
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cpmcore._errors import InputError, listed, optional
from cpmcore._tables.opening import check_growth, damaged
from cpmcore._tables.typed_files import Stored, StoredTable

_KINDS = {"sav": "SPSS", "xport": "SAS transport", "sas7bdat": "SAS"}
_STATA_DOT = 2_147_483_621  # in a table of value labels, .a is one more, and so on
_RECORD = 80  # bytes, in a transport file
_CUT_SHORT = "The file is cut short: {}. Download or save it again."

# Formats of time, each with its unit in seconds, and its origin unless it is a duration.
_SAS_TIMES = {
    "TIME|TIMEAMPM|TOD|HHMM|HOUR|MMSS|NLTIM(E|AP)|(B|E|IS)8601(TM|TZ|LZ)": (1, None),
    r"DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|NLDATM\w*|EURDFDT"
    "|(B|E|IS)8601(D[TNXZ]|LX)": (1, "1960-01-01"),
    "DATE|DAY|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|YYMON|MONYY|MONNAME|MONTH|YEAR|QTRR?"
    r"|JUL(IAN|DAY)|(WEEK|WORD)DAT[EX]|WEEKDAY|DOWNAME|(YY)?WEEK[UVW]|NLDATE\w*|MINGUO|NENGO"
    "|EURDF(DD|DE|DN|DWN|MN|MY|WDX|WKX)|(B|E|IS)8601DA": (86_400, "1960-01-01"),
}
_SPSS_TIMES = {
    "[DM]?TIME": (1, None),
    "[AEJS]?DATE|DATETIME|YMDHMS|QYR|MOYR|WKYR": (1, "1582-10-14"),
}


def read_stata(content: bytes) -> StoredTable:
    def read(**options: Any) -> tuple[pd.DataFrame, dict[str, Any]]:
        with damaged("Stata file"), pd.read_stata(io.BytesIO(content), iterator=True) as reader:
            frame = reader.read(convert_categoricals=False, **options)
            tables = reader.value_labels()
            # pandas has no public way to say which table of labels a column uses.
            pairs = zip(frame, reader._lbllist, strict=False)
            return frame, {name: tables.get(table, {}) for name, table in pairs}

    with pd.option_context("future.infer_string", False):  # which would copy a shared long text
        frame, labels = read()
    texts = (frame[name].tolist() for name in frame if frame[name].dtype == object)
    check_growth(sum(len(cell) for own in texts for cell in own if type(cell) is str), len(content))

    def load(k: int) -> Stored:
        name = frame.columns[k]
        own = {_stata_code(int(code)): label for code, label in labels[name].items()}
        if not any(isinstance(code, str) for code in own):
            return Stored(frame[name], own)
        coded = read(columns=[name], convert_missing=True)[0][name]
        return Stored(frame[name], own, coded.map(str).where(frame[name].isna()))

    return StoredTable(list(map(str, frame)), len(frame), load)


def _stata_code(code: int) -> int | str:
    return code if code <= _STATA_DOT else "." + chr(ord("a") + code - _STATA_DOT - 1)


def read_sas_or_spss(
    content: bytes, kind: str, encoding: str | None, sheet: str | int | None
) -> StoredTable:
    read = getattr(optional("pyreadstat", "stats"), f"read_{kind}")
    options: dict[str, Any] = {"user_missing": True} if kind == "sav" else {}
    if kind == "xport":
        content = _member(content, sheet)
    elif content.startswith(b"$FL3"):  # it ends with where its last block goes, and that one's size
        start, _, size, _ = struct.unpack(
            "<qqii" if content[64:65] != b"\0" else ">qqii", content[-24:]
        )
        if 0 < size <= 1 << 22:
            check_growth(start + size, len(content))
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        (path := Path(folder, "data")).write_bytes(content)
        with damaged(f"{_KINDS[kind]} file in the encoding= that it states"):
            about = read(str(path), metadataonly=True, encoding=encoding)[1]
            stated = about.number_rows or 0
            check_growth(8 * stated * about.number_columns, len(content))
            if kind == "xport":
                stated = _transported_rows(content, sum(about.variable_storage_width.values()))
            frame, about = read(
                str(path), encoding=encoding, disable_datetime_conversion=True, **options
            )
    if len(frame) < stated:
        raise InputError(_CUT_SHORT.format(f"it has {len(frame):,} of its {stated:,} rows"))

    def load(k: int) -> Stored:
        values = frame.iloc[:, k]
        ranges = about.missing_ranges.get(values.name, ())
        labels = about.variable_value_labels.get(values.name, {})
        absent = _declared_missing(values, ranges) if ranges else None
        form = re.sub(r"[\d.]*$", "", about.original_variable_types.get(values.name) or "").upper()
        for pattern, scale in (_SPSS_TIMES if kind == "sav" else _SAS_TIMES).items():
            if re.fullmatch(pattern, form) and values.dtype.kind == "f":
                return Stored(
                    _times(values if absent is None else values.mask(absent.notna()), *scale)
                )
        return Stored(values, labels, absent)

    return StoredTable(list(map(str, frame)), len(frame), load)


def _times(values: pd.Series, unit: int, origin: str | None) -> pd.Series:
    seconds = values.to_numpy() * unit
    if (np.abs(seconds) > 1e12).any():
        raise InputError(
            f"Column {values.name!r} has a format of time, but numbers too large for one."
        )
    whole, gaps = np.floor(np.nan_to_num(seconds)), np.isnan(seconds)
    micro = whole.astype(np.int64) * 10**6 + np.round(
        (np.nan_to_num(seconds) - whole) * 1e6
    ).astype(np.int64)
    spans = np.where(gaps, np.timedelta64("NaT", "us"), micro.astype("timedelta64[us]"))
    return pd.Series(spans if origin is None else np.datetime64(origin, "us") + spans)


def _declared_missing(values: pd.Series, ranges: Sequence[Mapping[str, Any]]) -> pd.Series:
    inside = [values.between(span["lo"], span["hi"]) for span in ranges]
    return values.where(np.logical_or.reduce(inside))


def _headers(content: bytes, kinds: bytes) -> list[int]:
    """Where a transport file has header records of these kinds."""
    found = re.finditer(rb"HEADER RECORD\*{7}(%s) *HEADER RECORD!{7}" % kinds, content)
    return [own.start() for own in found if not own.start() % _RECORD]


def _member(content: bytes, sheet: str | int | None) -> bytes:
    """A transport file of one data set. pyreadstat would read any others as rows of the first."""
    if len(content) % _RECORD:
        raise InputError(_CUT_SHORT.format(f"its length is no multiple of {_RECORD} bytes"))
    starts = _headers(content, b"MEMBER|MEMBV8")
    width = 32 if b"LIBV8" in content[:_RECORD] else 8
    fields = (content[at + 168 : at + 168 + width] for at in starts)
    names = [field.decode(errors="replace").strip(" \0") for field in fields]
    if sheet is None and len(names) < 2:
        return content
    chosen = [k for k, name in enumerate(names) if sheet == k or str(sheet).upper() == name.upper()]
    if sheet is None or not chosen:
        fault = (
            "The file holds several data sets"
            if sheet is None
            else f"There is no data set {sheet!r}"
        )
        raise InputError(f"{fault}. Pass sheet= one of {listed(names, 20)}.")
    start, end = [*starts, len(content)][chosen[0] : chosen[0] + 2]
    return content[: starts[0]] + content[start:end]


def _transported_rows(content: bytes, width: int) -> int:
    """The rows that a transport file states, or 0. Only blanks may follow its last whole row."""
    if not (starts := _headers(content, b"OBS|OBSV8")):
        raise InputError(_CUT_SHORT.format("it ends before its rows begin"))
    spare = (len(content) - starts[0] - _RECORD) % max(width, 1)
    if spare >= _RECORD or content[len(content) - spare :].strip(b" \0"):
        raise InputError(_CUT_SHORT.format("it ends within a row"))
    stated = content[starts[0] + 48 : starts[0] + 63].strip()
    return int(stated) if b"LIBV8" in content[:_RECORD] and stated.isdigit() else 0
