"""Columns of cells as numbers, booleans or text, and the decimal mark that they are read with."""

from __future__ import annotations

import re
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from cpmcore import _columns
from cpmcore._errors import DataWarning, InputError, listed, warn
from cpmcore._labtext.lexicon import Claim
from cpmcore._labtext.numerals import other_mark
from cpmcore._labtext.scanning import scan
from cpmcore._labtext.vocabulary import BUILT_IN
from cpmcore._tables.grid import MISSING, Cell, Repeated, lines_at
from cpmcore._typing import Array, Bools, Floats, Ints

_GLANCE = 1000  # distinct cells, which settle most columns that are not numeric
_PLAIN = {mark: re.compile(rf"[-+]?(\d+[{mark}]?\d*|[{mark}]\d+)([eE][-+]?\d+)?") for mark in ".,"}
_MAY_GROUP = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


def plain_under(sample: list[Cell], mark: str) -> bool:
    """Whether these cells are all missing, or numbers as a program writes them."""
    return all(cell in MISSING or _PLAIN[mark].fullmatch(str(cell)) for cell in sample)


class Numbers:
    """A column that the compiled reader took for plain numbers. `sample` has its first cells."""

    def __init__(self, name: str, values: Array, sample: list[Cell], mark: str) -> None:
        self.name, self.values = name, values
        cells = [str(cell) for cell in sample if cell not in MISSING]
        marked = [cell for cell in cells if mark in cell]
        self.marks = {mark} if any(not _MAY_GROUP.fullmatch(cell) for cell in marked) else set()
        self.convincing = _convincing(marked, len(cells))
        self.in_doubt = not self.marks and values.dtype.kind == "f"


def _convincing(marked: list[str], count: int) -> bool:
    """Whether cells with a comma are numbers, and not lists such as "1,2" among single codes."""
    return 2 * len(marked) > count or any(re.search(r"(?<![\d,])0,\d", cell) for cell in marked)


class Column:
    """A column's distinct cells, and what they would be as numbers or lab results."""

    is_numeric: bool
    has_numbers: bool
    marks: set[str]  # the decimal marks that its cells prove
    codes: Ints
    cells: Array

    def __init__(
        self,
        name: str,
        cells: Array | Repeated,
        lines: Ints,
        is_label: bool = False,
        kept: Collection[str] = (),
    ) -> None:
        """The words that are `kept` do not count as missing."""
        self.name, self.lines, self._kept = name, lines, MISSING.intersection(kept)
        self.codes, self.cells = cells if isinstance(cells, Repeated) else pd.factorize(cells)
        self._look_at(self.cells[:_GLANCE])
        if len(self.cells) > _GLANCE and (self.is_numeric or (self.has_numbers and not self.marks)):
            self._look_at(self.cells)
        if self.is_numeric and is_label:  # as ids, 1.1 and 1.10 differ
            numbers = np.fmin(*self.readings)[~self.blank]
            self.is_numeric = len(np.unique(numbers)) == len(numbers)

    def _look_at(self, cells: Array) -> None:
        found = scan(cells, BUILT_IN)
        self.readings = found.readings
        self.blank = (found.claims == Claim.NOTHING) & found.complete
        if self.blank.all():  # with no number in sight, "Na" and "missing" are words
            self.blank = np.array([cell in MISSING for cell in cells])
        plain = self.blank | (found.claims == Claim.NUMBER)
        self.is_numeric = bool(plain.all()) and not self._holds_codes(cells)
        if self._kept and not self._kept.isdisjoint(cells.tolist()):
            self.is_numeric, self.blank = False, np.zeros(len(cells), dtype=bool)
        # Free text proves nothing about numbers, but a few unknown words among results are usual.
        counts = np.bincount(self.codes)[: len(cells)]
        unknown = counts[found.has(Claim.UNKNOWN)].sum()
        self.has_numbers = found.complete and 2 * unknown < counts.sum()
        self.marks = self.readings.proven() if self.has_numbers else set()
        commas = [cell for cell in cells[:_GLANCE] if isinstance(cell, str) and "," in cell]
        self.convincing = _convincing(commas, found.has(Claim.NUMBER)[:_GLANCE].sum())

    def _holds_codes(self, cells: Array) -> bool:
        """Whether reading numbers would lose something, such as the zeros of 007."""
        sizes = np.fmax(*map(np.abs, self.readings))
        texts = "\n".join(cell for cell in cells.tolist() if isinstance(cell, str))
        if re.search(r"^0\d+$", texts, re.MULTILINE) or np.isinf(sizes).any():
            return True
        # A float holds every whole number only up to 2**53.
        long = [str(cell).lstrip("+-") for cell in cells[sizes >= 2.0**53]]
        return any(text.isdecimal() and int(text) != float(text) for text in long)

    def quote(self, which: Bools) -> str:
        """Such as "Column 'y' has '1,200' in line 2"."""
        codes = np.flatnonzero(which)
        lines = self.lines[np.isin(self.codes, codes)].tolist()
        return f"Column {self.name!r} has {listed(self.cells[codes], 3)} in {lines_at(lines)}"

    def refuse_doubt(self, mark: str) -> None:
        if (doubtful := self.readings.doubtful(mark)).any():
            raise InputError(
                f"{self.quote(doubtful)}, where {mark!r} may mark decimals or thousands. "
                "Pass decimal='.' or decimal=','."
            )

    def report_grouping(self) -> None:
        """Beside whole numbers such as 900, points before three digits may group thousands."""
        doubtful, numbers = self.readings.doubtful("."), self.readings.by_point
        if doubtful.any() and (numbers[~doubtful] >= 100).any():
            warn(
                f"{self.quote(doubtful)}, read as decimals, but each point has three digits after "
                "it. Pass decimal=',' if they group thousands, or decimal='.' to confirm.",
                DataWarning,
            )

    def typed(self, decimal: str | None, mark: str | None, *, compact: bool = False) -> Any:
        """As numbers, booleans or text. `decimal` was given; `mark` may be inferred. With
        `compact`, text that repeats comes as a typed column of codes."""
        if self.is_numeric:
            return self._narrowed(self._numbers(decimal, mark))[self.codes]
        if len(self.cells) <= _GLANCE:
            words = np.array([str(cell).lower() for cell in self.cells], dtype=object)
            if (self.blank | (words == "true") | (words == "false")).all():
                flags, blank = (words == "true")[self.codes], self.blank[self.codes]
                return pd.arrays.BooleanArray(flags, blank) if blank.any() else flags
        texts = self._distinct_texts(mark)
        if not compact or 2 * len(texts) > len(self.codes) or not {*map(type, self.cells)} <= {str}:
            return texts if len(texts) == len(self.codes) else texts[self.codes]
        present = ~pd.isna(texts)
        codes = np.where(present, present.cumsum() - 1, -1)[self.codes]
        return _columns.Column(self.name, "text", codes, codes < 0, texts[present].tolist())

    def _numbers(self, decimal: str | None, mark: str | None) -> Floats:
        own = decimal or min(self.marks, default=mark)
        if own is None:
            self.refuse_doubt(",")
            return self.readings.by_point
        if (other := self.readings.proving(other_mark(own))).any():
            raise InputError(
                f"{self.quote(other)}, but decimal={own!r}. Correct one or the other."
                if decimal
                else f"{self.quote(other)}, but decimal commas elsewhere. Write the column one way."
            )
        numbers, grouped = self.readings.under(own), self.readings.doubtful(other_mark(own))
        far_out = grouped.any() and not (abs(numbers[~grouped]) >= 100).any()
        if far_out and self.marks and not decimal:
            warn(
                f"{self.quote(grouped)}, read as thousands since {own!r} marks its other decimals. "
                f"The rest are under 100: correct that, or pass decimal={own!r} to confirm.",
                DataWarning,
            )
        return numbers

    def _narrowed(self, numbers: Floats) -> Array:
        """Integers if that is how they were written, as pandas would have it."""
        whole = (np.abs(numbers) < 2.0**63).all() and (numbers == np.round(numbers)).all()
        fraction = re.compile(r"[eE]|[.,](?!\d{3}\b)|^-0$", re.MULTILINE)
        if whole and not fraction.search("\n".join(map(str, self.cells))):
            return numbers.astype(np.int64)
        return numbers

    def texts(self, mark: str | None = None) -> Array:
        """As text, with NaN for a missing value."""
        return self._distinct_texts(mark)[self.codes]

    def _distinct_texts(self, mark: str | None) -> Array:
        cells = self.cells.tolist()
        levels = (cell for cell in cells if isinstance(cell, str) and cell not in MISSING)
        # Beside EU and AS, NA is North America.
        codes = not self.has_numbers and all(re.fullmatch("[A-Z]{2}", level) for level in levels)
        missing = (MISSING - {"NA"} if codes else MISSING) - self._kept
        # A workbook's own numbers stay numbers where writing them with a point would mislead.
        if set(map(type, cells)) != {str} and mark != "," and "," not in "".join(map(str, cells)):
            cells = list(map(str, cells))
        elif missing.isdisjoint(cells):
            return self.cells
        texts = [np.nan if cell in missing else cell for cell in cells]
        return np.array(texts, dtype=object)


def shared_mark(columns: list[Column | Numbers]) -> str | None:
    """The decimal mark that some columns prove, if it can be trusted for the others."""
    proven = set().union(*(column.marks for column in columns))
    if proven == {","} and not any(column.marks and column.convincing for column in columns):
        return None
    return proven.pop() if len(proven) == 1 else None


def check_doubts(columns: list[Column | Numbers], mark: str | None, sep: str | None) -> None:
    """Refuse a 1.200 that is in doubt, and say where another column has settled a 1,200."""
    proving = {own: column.name for column in columns for own in column.marks}
    unproven = [c for c in columns if isinstance(c, Column) and c.has_numbers and not c.marks]
    # Semicolons are the custom where 1.200 means twelve hundred. Between commas it seldom does.
    if (mark is None and (sep == ";" or "," in proving)) or (sep, mark) == (",", ","):
        for column in unproven:
            column.refuse_doubt(".")
    elif mark is None:
        for column in unproven:
            column.report_grouping()
    if mark is None or (sep, mark) in ((";", ","), (",", ".")):
        return
    for column in unproven:
        doubtful = column.readings.doubtful(",") | (column.readings.doubtful(".") & (mark == ","))
        if doubtful.any():
            warn(
                f"{column.quote(doubtful)}, read with decimal={mark!r} because column "
                f"{proving[mark]!r} is written so. Pass decimal= to confirm or to correct that.",
                DataWarning,
            )
