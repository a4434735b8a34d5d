"""Tables whose columns have declared types and value labels: Parquet, Stata, SAS and SPSS."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cpmcore._columns import as_floats
from cpmcore._errors import DataWarning, InputError, listed, warn
from cpmcore._labtext.lexicon import DOWN, NO_ANSWER, UP, Claim, word_key
from cpmcore._labtext.vocabulary import BUILT_IN
from cpmcore._tables.grid import tidy_text
from cpmcore._tables.table import Contents, Request, Table
from cpmcore._typing import Array

_YES_NO = {"yes", "no"}  # labels that say more than their codes, which may be 1 and 2


class Stored(NamedTuple):
    values: pd.Series
    labels: Mapping[Any, str] = {}  # by value, or by a missing code such as ".a"
    absent: pd.Series | None = None  # in the rows that have a missing code, that code
    unordered: bool = False  # whether its levels had an order, which the file has lost


class StoredTable(Table):
    decimal: str | None = None  # of any lab text

    def __init__(self, names: list[str], n: int, load: Callable[[int], Stored]) -> None:
        if not n or not names:
            raise InputError("The file is empty.")
        self.names, self.rows = names, np.arange(n)
        self._load = lru_cache(maxsize=8)(load)

    def read(self, request: Request) -> Contents:
        typed = {}
        for k in request.typed:
            if self._load(k).unordered and k not in (*request.texts, *request.labels):
                raise InputError(
                    f"Column {self.names[k]!r} had ordered levels, but the file has lost their "
                    "order. Save it again as plain numbers, or as text levels with a dictionary."
                )
            values = self._column(k, k in request.coded, True, request.kept.get(k, ()))
            if k in request.texts:
                values = pd.Series(_written(values)).where(values.notna())
            typed[self.names[k]] = values
        written = dict.fromkeys(request.written, np.full(len(self.rows), "", dtype=object))
        for k in request.written:
            with suppress(*[InputError] * request.browsing):
                written[k] = _written(self._column(k))
        return Contents(typed, written, self.decimal)

    def _column(
        self, k: int, coded: bool = False, report: bool = False, taught: Collection[str] = ()
    ) -> pd.Series:
        values, labels, absent, _ = self._load(k)
        values = _tidied(values.iloc[self.rows].reset_index(drop=True))
        if absent is not None:
            absent = absent.iloc[self.rows].reset_index(drop=True)
            values = values.where(absent.isna())
        if not labels or (coded and not {str(own).lower() for own in labels.values()} >= _YES_NO):
            return values
        return _labelled(values, labels, absent, self.names[k] if report else None, taught)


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
    if content != "decimal":
        return values
    numbers, present = values.astype(np.float64), values.dropna()
    if numbers.abs().max() < 2**53 or any(cell != int(cell) for cell in present):
        return numbers
    return pd.Series([None if cell is None else int(cell) for cell in values], dtype=object)  # ids


def _written(values: pd.Series) -> Array:
    def text(cell: Any) -> str:
        if isinstance(cell, pd.Timestamp):
            return str(cell).removesuffix(" 00:00:00")
        if isinstance(cell, pd.Timedelta):
            minutes, seconds = divmod(abs(cell).total_seconds(), 60)
            clock = f"{minutes // 60:02.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
            return "-" * (cell.days < 0) + clock.removesuffix(".000000")
        return repr(cell).removesuffix(".0") if isinstance(cell, float) else str(cell)

    pairs = zip(values.tolist(), values.isna().tolist(), strict=True)
    return np.array(["" if gap else text(cell) for cell, gap in pairs], dtype=object)


def _labelled(
    values: pd.Series,
    labels: Mapping[Any, str],
    absent: pd.Series | None,
    name: str | None,
    taught: Collection[str],
) -> pd.Series:
    """Levels, if every value has a label. Else numbers, with text for a label such as "<LOD",
    or one whose key the user has `taught`."""
    labels = {code: tidy_text(label) for code, label in labels.items()}
    present = sorted(values.dropna().unique().tolist())
    claims = {code: BUILT_IN.read_result(text).claims for code, text in labels.items()}
    limits = {code: labels[code] for code in labels if claims[code] & (DOWN | UP)}
    codes = values if absent is None else absent.where(absent.notna(), values)
    if present and all(labels.get(code) for code in present):
        past = [] if absent is None else [c for c in absent.dropna().unique() if c in limits]
        low, high = ([code for code in past if claims[code] & side] for side in (DOWN, UP))
        named = {code: labels[code] for code in (*low, *present, *high)}
        levels = list(dict.fromkeys(named.values()))
        return pd.Series(pd.Categorical(codes.map(named), levels, ordered=True))
    limits |= {code: text for code, text in labels.items() if word_key(text) in taught}
    gone = [] if absent is None else absent.dropna().unique().tolist()
    # In a language that is not known, such a label may speak of a limit.
    unread = [
        f"{code} = {labels[code]}"
        for code in gone
        if code in labels.keys() - limits.keys()
        and Claim.UNKNOWN in claims[code]
        and not NO_ANSWER.match(labels[code])
    ]
    if unread and name is not None:
        warn(
            f"Column {name!r} has codes that are read as missing, {listed(unread, 3)}. Only you "
            "can know whether they lie past a limit. If so, label them as '<LOD' or '>ULOQ' in the "
            "file, or tell the command what each label means with --vocabulary.",
            DataWarning,
        )
    kept = [f"{code} = {labels[code]}" for code in present if code in labels and code not in limits]
    if kept and name is not None:
        warn(
            f"Column {name!r} has labels for only some of its values, {listed(kept, 3)}, so all "
            "are read as they are stored. If those are missing codes, declare them so in the file.",
            DataWarning,
        )
    texts = codes.map(limits)
    return values.astype(object).where(texts.isna(), texts) if texts.notna().any() else values
