"""Read a column of lab text quickly.

A million results may all differ, but they are written in few shapes: "<0.25 mg/L" and
"<1.75 mg/L" differ only in their digits. One text of each shape is taken apart in Python, and
the digits of all the others are then read from the same positions, as columns of an array.
"""

from __future__ import annotations

import re
import sys
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from itertools import count
from numbers import Real
from typing import Any

import numpy as np

from cpmcore._columns import read
from cpmcore._labtext.digits import code_points, shape_codes
from cpmcore._labtext.lexicon import Claim
from cpmcore._labtext.numerals import Readings, evaluate, plain
from cpmcore._labtext.vocabulary import Notation, Vocabulary
from cpmcore._typing import Array, Bools, Floats, Ints

_BATCH = 1 << 15  # texts at a time, so that their characters stay in the cache
_PATIENCE = 200  # unreadable texts, after which a column is plainly not one of results


@dataclass
class Scan:
    """What each row of a column says."""

    claims: Array  # the bits of `Claim`
    readings: Readings
    unit: Array  # the one that each row names, as a place among `units`, or -1
    units: dict[str, str] = field(default_factory=dict)  # each with a spelling from the texts
    complete: bool = True  # False if there was too much unknown text to go on

    def __getitem__(self, rows: Ints) -> Scan:
        readings = Readings(*(reading[rows] for reading in self.readings))
        return Scan(self.claims[rows], readings, self.unit[rows], self.units, self.complete)

    def has(self, claims: Claim) -> Bools:
        """The rows that make any of these claims."""
        return self.claims & int(claims) != 0

    def plain_numbers(self) -> Floats:
        """NaN for a row that is anything but a number, with or without a unit."""
        by_point, by_comma = self.readings
        numbers = np.where(np.isnan(by_point), by_comma, by_point)
        return np.where(self.claims & ~int(Claim.UNIT) == Claim.NUMBER, numbers, np.nan)

    def overrule(self, rows: Bools, claims: Claim) -> None:
        """Take away these rows' numbers, and let them claim something else."""
        self.claims[rows] = claims
        for reading in self.readings:
            reading[rows] = np.nan


def scan(cells: Array, vocabulary: Vocabulary) -> Scan:
    """Read an array of floats, or an object array of texts, real numbers and missing values."""
    n = len(cells)
    found = Scan(
        np.zeros(n, np.int32), Readings(*np.full((2, n), np.nan)), np.full(n, -1, np.int32)
    )
    rows, texts = np.arange(n), [] if cells.dtype.kind == "f" else cells.tolist()
    if cells.dtype.kind == "f":
        found.claims[~np.isnan(cells)] = Claim.NUMBER
        found.readings = Readings(cells.copy(), cells.copy())
    elif not set(map(type, texts)) <= {str}:
        rows, texts = _set_numbers_aside(cells, found)
    unreadable = 0
    for members, notation, characters in _notations(texts, vocabulary):
        _record(found, rows[members], notation, characters)
        unreadable += Claim.UNKNOWN in notation.claims
        if unreadable > _PATIENCE:
            found.complete = False
            break
    _apply_codes(found, vocabulary)
    return found


def factorize(items: Sequence[Hashable]) -> tuple[Ints, list[Any]]:
    """A code for each item, and the distinct items in order of appearance."""
    codes: dict[Hashable, int] = defaultdict(count().__next__)
    return np.fromiter(map(codes.__getitem__, items), np.int64, len(items)), list(codes)


def as_text(cell: object) -> str:
    """Any cell that is not missing, as text."""
    return cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)


def distinct_texts(cells: Array) -> tuple[Ints, list[str]]:
    """A code for each cell, and the distinct cells as text, with "" for a missing one."""
    if pandas := sys.modules.get("pandas"):  # which is several times as fast
        codes, distinct = pandas.factorize(cells)
        if (missing := codes < 0).any():
            codes[missing], distinct = len(distinct), [*distinct, ""]
    else:
        missing = read(cells, "cells").missing
        codes, distinct = factorize(np.where(missing, "", cells.astype(object)).tolist())
    return codes, [as_text(cell).strip() for cell in distinct]


def _set_numbers_aside(cells: Array, found: Scan) -> tuple[Ints, list[str]]:
    """Record the real numbers, which need no decimal mark. Return the other rows, as text."""
    codes, types = factorize(list(map(type, cells.tolist())))
    is_text = np.array([kind is str for kind in types])[codes]
    is_real = np.array([issubclass(kind, Real | Decimal) and kind is not bool for kind in types])
    present = np.ones(len(cells), dtype=bool)
    present[~is_text] = ~read(cells[~is_text], "texts").missing
    real = present & is_real[codes]
    numbers = np.fromiter(map(_as_float, cells[real].tolist()), np.float64)
    texts = cells.copy()
    other = present & ~real & ~is_text
    texts[other] = [str.__str__(as_text(cell)) for cell in cells[other]]  # not a subclass
    found.claims[real] = Claim.NUMBER
    for reading in found.readings:
        reading[real] = numbers
    rows = np.flatnonzero(present & ~real)
    return rows, texts[rows].tolist()


def _apply_codes(found: Scan, vocabulary: Vocabulary) -> None:
    """Match a code such as -999 by its value, since it may arrive as -999.0 or as a number."""
    for word in vocabulary.own:
        meaning = vocabulary.read_result(word).claims
        if Claim.NUMBER not in meaning and re.fullmatch(r"-?\d+(\.\d+)?", word):
            found.overrule(found.plain_numbers() == float(word), meaning)


def _as_float(number: Any) -> float:
    try:
        return float(number)
    except OverflowError:
        return np.inf


def _same_shapes(texts: list[str]) -> Iterator[Ints]:
    """Batches of rows whose texts differ only in their digits."""
    codes = shape_codes(texts)
    counts = np.bincount(codes)
    order = np.argsort(codes.astype(np.min_scalar_type(len(counts))), kind="stable")
    start = 0
    for end in np.cumsum(counts).tolist():
        for first in range(start, end, _BATCH):
            yield order[first : min(first + _BATCH, end)]
        start = end


def _notations(texts: list[str], vocabulary: Vocabulary) -> Iterator[tuple[Ints, Notation, Array]]:
    """Rows that share one notation, with that notation and their code points."""
    for rows in _same_shapes(texts):
        characters = code_points(texts, rows)
        while len(rows):
            text = texts[rows[0]]
            notation = vocabulary.read_result(text)
            alike = _alike(characters, notation, vocabulary.resembles_code(text))
            if alike.all():
                yield rows, notation, characters
                break
            yield rows[alike], notation, characters[alike]
            rows, characters = rows[~alike], characters[~alike]


def _alike(characters: Array, notation: Notation, exactly: bool) -> Bools:
    """Which texts of one shape are written like the first.

    Digits outside the number matter (10^3/uL and 10^6/uL), and so does a leading zero, since
    0,500 has a decimal comma and 1,500 may not.
    """
    first, numeral = characters[0], notation.numeral
    if numeral is None or exactly or Claim.UNKNOWN in notation.claims:
        return (characters == first).all(axis=1)
    spelling = numeral.by_point or numeral.by_comma or []
    free = [item for item in spelling if isinstance(item, int)]
    fixed = (first >= ord("0")) & (first <= ord("9"))
    fixed[free] = False
    alike = (characters[:, fixed] == first[fixed]).all(axis=1)
    if free:
        alike &= (characters[:, free[0]] == ord("0")) == (first[free[0]] == ord("0"))
    return alike


def _record(found: Scan, rows: Ints, notation: Notation, characters: Array) -> None:
    found.claims[rows] = notation.claims
    if notation.unit:
        written = re.search(re.escape(notation.unit), "".join(map(chr, characters[0])), re.I)
        found.units.setdefault(notation.unit, written[0] if written else notation.unit)
        found.unit[rows] = list(found.units).index(notation.unit)
    if (numeral := notation.numeral) is None:
        return
    wide = np.flatnonzero(characters[0] > 127)
    if any(at in (numeral.by_point or numeral.by_comma or []) for at in wide.tolist()):
        characters = characters.copy()  # full-width digits, the same in every text of a shape
        characters[:, wide] = [ord(plain(chr(point))) for point in characters[0, wide]]
    by_point = evaluate(numeral.by_point, characters)
    same = numeral.by_comma == numeral.by_point
    found.readings.by_point[rows] = by_point
    found.readings.by_comma[rows] = by_point if same else evaluate(numeral.by_comma, characters)
