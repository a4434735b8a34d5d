"""A typed column, and the ways in which it can be read: as numbers, flags, levels or dates."""

from __future__ import annotations

import itertools
import sys
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np

from cpmcore._columns.dates import MOMENT, decimal_years, parse_dates
from cpmcore._columns.decimals import widen
from cpmcore._errors import InputError, listed, missing_error, rows_at
from cpmcore._typing import Array, Bools, Floats, Ints

Kind = Literal["number", "integer", "flag", "date", "text", "category", "ordered", "other"]

XPT_ZERO = 16.0**-65  # what pandas makes of a zero in a SAS transport file
_BLANKS = ("", ".")  # the second is how SAS and Stata write a missing value
_NEVER = np.array("NaT", MOMENT)
_FLAGS: dict[Any, bool] = {
    **dict.fromkeys([1, "1", "1.0", "true", "t", "yes", "y"], True),
    **dict.fromkeys([0, XPT_ZERO, "0", "0.0", "false", "f", "no", "n"], False),
}


class Labels(NamedTuple):
    """Row i has the label names[codes[i]], or none if its code is -1."""

    codes: Ints
    names: list[Any]

    def rows(self) -> list[tuple[Any, Ints]]:
        """Each label that occurs, with its rows."""
        order = np.argsort(self.codes, kind="stable")
        parts = np.split(order, self.codes[order].searchsorted(np.arange(len(self.names))))[1:]
        return [(name, rows) for name, rows in zip(self.names, parts, strict=True) if len(rows)]


@dataclass(eq=False, slots=True)
class Column:
    """What `values` holds depends on the kind, and means nothing where `missing` is true.

    number     floats of the user's own width, NaN where missing
    integer    exact integers, as identifiers need
    flag       booleans
    date       datetime64, as the clock on the wall showed it
    text       objects, of which some are text; or codes, if there are `levels`
    category   codes into `levels`, which the user declared
    ordered    the same, where their order means something
    other      whatever else, such as durations
    """

    name: str  # as messages call it
    kind: Kind
    values: Array
    missing: Bools
    levels: list[Any] | None = None
    index: Any = None  # of a pandas object
    decimal: str | None = None  # the decimal mark of its text, as `read_table` found it

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: Any) -> Column:
        return replace(self, values=self.values[rows], missing=self.missing[rows], index=None)

    def per_row(self, n: int | None = None, *, scalar: bool = False) -> Column:
        """As a vector, of length `n` if given. With `scalar`, one value serves every row."""
        values = _per_row(self.values, self.name, n, scalar=scalar)
        if values is self.values:
            return self
        missing = _per_row(self.missing, self.name, n, scalar=scalar)
        return replace(self, values=values, missing=missing)

    def complete(self) -> Column:
        """Itself, if no value is missing."""
        if np.count_nonzero(self.missing):
            raise missing_error(self.name, np.atleast_1d(self.missing))
        return self

    def cells(self) -> Array:
        """The values as they were given, with NaN, NaT or None for a missing one."""
        if self.levels is not None:
            return np.fromiter([*self.levels, None], object)[self.values]
        if self.kind in ("number", "date") or not self.missing.any():
            return self.numbers() if self.kind == "number" else self.values
        return np.where(self.missing, np.array(None), self.values.astype(object))

    def numbers(self, *, dates: bool = False) -> Floats:
        """As float64, with NaN where missing. With `dates`, a date is its decimal year."""
        values = self.values
        if self.kind == "number":
            if values.itemsize < 8:
                return widen(values)
            values = as_float64(values)
            stray = values == XPT_ZERO
            return np.where(stray, 0.0, values) if np.count_nonzero(stray) else values
        if self.kind == "date" and dates:
            return decimal_years(values)
        if values.dtype.kind not in "biuO":
            raise InputError(f"{self.name} holds {values.dtype} values. Convert them to numbers.")
        if self.levels is not None or values.dtype == object:
            return self._spelled_numbers()
        numbers = values.astype(np.float64)
        numbers[self.missing] = np.nan
        return numbers

    def _spelled_numbers(self) -> Floats:
        cells = np.where(self.missing, np.nan, self.cells().astype(object))
        if self.kind != "other":
            try:
                return cells.astype(np.float64)
            except (TypeError, ValueError, OverflowError):
                pass
        cells = np.atleast_1d(cells)
        bad = ~np.vectorize(_is_number, otypes=[bool])(cells)
        if not bad.any():
            return cells.astype(np.float64).reshape(self.values.shape)
        raise InputError(
            f"{self.name} must hold numbers, but has {listed(dict.fromkeys(map(str, cells[bad])))} "
            f"in {rows_at(bad)}. Correct or encode those values."
        )

    def flags(self) -> Column:
        """A vector as true or false. Other codes are refused, since their direction is a guess."""
        if self.kind == "flag":
            return self
        if self.kind in ("number", "integer") and self.values.dtype != object:
            true, missing = self.values == 1, self.missing
            bad = ~(true | missing | (np.abs(self.values) <= XPT_ZERO))
        else:
            codes, names = self.labels()
            keys = [name.strip().lower() if isinstance(name, str) else name for name in names]
            meaning = np.array([*(_FLAGS.get(key, -1) for key in keys), 0])[codes]
            true, bad, missing = meaning == 1, meaning < 0, codes < 0
        if bad.any():
            raise InputError(
                f"{self.name} must be true/false, yes/no or 1/0, but has "
                f"{listed(dict.fromkeys(self.cells()[bad].tolist()))} in {rows_at(bad)}. "
                "Recode it so that true marks a value that is a limit."
            )
        return Column(self.name, "flag", true, missing)

    def labels(self, keep: Any = ()) -> Labels:
        """A vector's distinct values: declared levels in their order, and others sorted. Blank
        text counts as missing, unless it is among those to `keep`."""
        codes, names = self._distinct() if self.levels is None else (self.values, self.levels)
        if self.kind == "ordered":
            return Labels(codes, plain_levels(names))
        kept = [
            k
            for k, name in enumerate(names if self.kind in ("text", "category") else ())
            if not isinstance(name, str) or name.strip() not in _BLANKS or name in keep
        ]
        if self.kind == "text":
            kept.sort(key=names.__getitem__)
        elif self.kind != "category":
            return Labels(codes, names)
        if kept == list(range(len(names))):
            return Labels(codes, plain_levels(names))
        place = np.full(len(names) + 1, -1, np.int64)
        place[kept] = np.arange(len(kept))
        return Labels(place[codes], plain_levels([names[k] for k in kept]))

    def _distinct(self) -> tuple[Ints, list[Any]]:
        present = self.values[~self.missing] if self.missing.any() else self.values
        if self.kind == "number":
            present = self._exact_floats(present)
        if self.kind in ("text", "other"):
            codes, names = _factorized(np.fromiter(map(as_text, present), object, len(present)))
        else:
            distinct, codes = _unique(present)
            names = _date_texts(distinct) if self.kind == "date" else distinct.tolist()
        if len(present) < len(self):
            codes, found = np.full(len(self), -1, np.int64), codes
            codes[~self.missing] = found
        are_plain = self.kind == "integer" and present.dtype != object
        return codes.astype(np.int64, copy=False), names if are_plain else plain_levels(names)

    def _exact_floats(self, present: Array) -> Floats:
        size = np.abs(present[np.isfinite(present)]).max(initial=0)
        if size >= 2.0 ** (np.finfo(present.dtype).nmant + 1):
            raise InputError(
                f"{self.name} holds floats as large as {size:.3g}, in which different labels may "
                "have been rounded to one. Read it as text, or as integers such as pandas' Int64."
            )
        return replace(self, values=present).numbers()

    def coded(self, keep: Any = ()) -> Column:
        """As codes into levels."""
        codes, names = self.labels(keep)
        kind: Kind = self.kind if self.kind in ("category", "ordered") else "text"
        return Column(self.name, kind, codes, codes < 0, names, decimal=self.decimal)

    def among(self, levels: list[Any]) -> Ints:
        """Each value's place among `levels`, where "3" is 3. Any other value is an error."""
        codes, names = self.labels(levels)
        if (codes < 0).any():
            raise missing_error(self.name, codes < 0)
        place = {str(level): k for k, level in enumerate(levels)}
        place.update({level: k for k, level in enumerate(levels)})
        found = np.array([place.get(name, place.get(str(name), -1)) for name in names], np.int64)
        if np.array_equal(found, np.arange(len(found))):
            return codes
        if (unseen := (places := found[codes]) < 0).any():
            raise InputError(
                f"{self.name} has {listed(names[k] for k in dict.fromkeys(codes[unseen]))} in "
                f"{rows_at(unseen)}, which is not among its levels in the fit: "
                f"{listed(levels, 10)}."
            )
        return places

    def dated(self, order: str | None = None) -> Column:
        """A vector as dates. Numbers that could be decimal years stay as they are."""
        if self.kind == "date":
            return self
        if self.kind in ("number", "integer"):
            numbers = self.numbers()
            if not ((numbers < 1000) | (numbers > 3000)).any():
                return self
            if 20_000 < np.nanmin(numbers) <= np.nanmax(numbers) < 80_000:
                raise InputError(
                    f"{self.name} has numbers such as {np.nanmin(numbers):.0f}, which may be a "
                    "spreadsheet's count of days. Write them as dates, such as 2021-07-02."
                )
        codes, names = self.labels()
        dates = np.append(parse_dates(list(map(str, names)), self.name, order), _NEVER)
        return Column(self.name, "date", dates[codes], codes < 0)

    def rises(self) -> bool:
        """Whether the declared levels are numbers in rising order, or texts of such numbers."""
        levels = self.levels or []
        return all(map(_is_number, levels)) and bool((np.diff(np.array(levels, float)) > 0).all())


def as_float64(array: Array) -> Floats:
    """As compiled code can read it, and not copied if it is so already."""
    return array.astype(np.float64, copy=not array.flags.aligned)


def _per_row(array: Array, name: str, n: int | None, *, scalar: bool = False) -> Array:
    if scalar and array.ndim == 0 and n is not None:
        return np.full(n, array)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        raise InputError(f"{name} must have one value per row, but has shape {array.shape}.")
    if n is not None and len(array) != n:
        raise InputError(f"{name} has {len(array):,} values for {n:,} rows. Pass one per row.")
    return array


def plain_levels(levels: list[Any]) -> list[Any]:
    """Levels as text, flags or numbers, with whole numbers as integers."""
    items = [item.item() if isinstance(item, np.generic) else item for item in levels]
    if all(isinstance(item, float) and item.is_integer() for item in items):
        return list(map(int, items))
    return [item if isinstance(item, (str, int, float)) else as_text(item) for item in items]


def spelled_alike(labels: list[Any]) -> list[str]:
    """The first set of labels that differ only in case or spacing, if there is one."""
    spellings: dict[str, list[str]] = {}
    for label in itertools.takewhile(lambda label: isinstance(label, str), labels):
        spellings.setdefault(" ".join(label.casefold().split()), []).append(label)
    return next((alike for alike in spellings.values() if len(alike) > 1), [])


def as_text(cell: object) -> str:
    return cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)


def _is_number(item: Any) -> bool:
    try:
        float(item)
    except (TypeError, ValueError, OverflowError):
        return False
    return not isinstance(item, (np.timedelta64, np.datetime64, np.complexfloating))


def _unique(values: Array) -> tuple[Array, Ints]:
    """As `np.unique`, but without a sort for integers that lie close together."""
    least = int(values.min(initial=0)) if values.dtype.kind == "i" else None
    if least is None or int(values.max(initial=0)) - least >= len(values):
        return np.unique(values, return_inverse=True)
    shifted = values.astype(np.int64) - least
    seen = np.bincount(shifted) > 0
    return np.flatnonzero(seen) + least, (np.cumsum(seen) - 1)[shifted]


def _factorized(texts: Array) -> tuple[Ints, list[Any]]:
    if pandas := sys.modules.get("pandas"):
        codes, distinct = pandas.factorize(texts)
        return codes, distinct.tolist()
    places: dict[str, int] = {}
    codes = np.array([places.setdefault(text, len(places)) for text in texts], np.int64)
    return codes, list(places)


def _date_texts(dates: Array) -> list[str]:
    texts = np.datetime_as_string(dates).tolist()
    return [t.removesuffix(".000000").removesuffix("T00:00:00").replace("T", " ") for t in texts]
