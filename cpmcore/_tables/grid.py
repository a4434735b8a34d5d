"""A text file or a worksheet as rows of cells, before anything is made of them."""

from __future__ import annotations

import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import NamedTuple

from cpmcore._errors import listed
from cpmcore._typing import Array, Bools, Ints

_PADDING = " \t\r\n\f\v\u00a0\u2007\u2009\u202f\u3000\u200b\ufeff"

Cell = str | int | float  # a blank is ""

# As programs write them. Among words the case matters: Na is sodium, and Nan a name.
MISSING = frozenset(("", ".", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL"))


class Row(NamedTuple):
    """The cells of one line, which is counted from 1 as editors and spreadsheets do."""

    line: int
    cells: list[Cell]
    apart: bool  # whether an empty line precedes it

    @property
    def filled(self) -> int:
        return len(self.cells) - self.cells.count("")


class Repeated(NamedTuple):
    """A column as its distinct cells, and each row's place among them."""

    codes: Ints
    cells: Array


def in_full(column: Array | Repeated) -> Array:
    return column.cells[column.codes] if isinstance(column, Repeated) else column


class Flaw(NamedTuple):
    """A cell that would be misread. It matters only if its row and its column are used."""

    line: int
    column: int
    message: str
    fatal: bool = True  # or else a warning


class Grid(ABC):
    """The rows that hold anything. Arrays have an entry for each, and `at` picks some of them."""

    sep: str | None = None
    lines: Ints
    widths: Ints  # the number of cells
    filled: Ints  # and of those that are not blank
    apart: Bools
    flaws: list[Flaw]

    @abstractmethod
    def rows(self, at: Ints, most: int | None = None) -> list[Row]:
        """A few rows, with their first `most` cells."""

    @abstractmethod
    def columns(
        self, at: Ints, wanted: Sequence[int], numeric: Collection[int] = (), mark: str = "."
    ) -> Mapping[int, Array | Repeated]:
        """Whole columns of cells, from rows of one width.

        A column among `numeric` may come back as numbers, if all its cells are plain ones under
        the decimal `mark`.
        """

    @abstractmethod
    def alike(self, at: Ints, row: int) -> Bools:
        """Which rows repeat this one."""

    @abstractmethod
    def hashed(self, at: Ints) -> Bools:
        """Which rows begin with a #."""

    @abstractmethod
    def holds_anything(self, at: Ints, column: int) -> bool:
        """Whether a column has a cell that is not blank."""

    def vouch(self, cells: Iterable[Cell]) -> None:  # noqa: B027
        """Refuse, or warn of, text that is about to be used and may have been decoded wrongly."""


def tidy_text(text: str) -> str:
    """Text without the invisible differences that would split one level into two."""
    text = text.strip(_PADDING).replace("\r\n", "\n")
    if text.isascii():
        return text
    return unicodedata.normalize("NFC", text).replace("\u00a0", " ").replace("\u202f", " ")


def lines_at(lines: Sequence[int]) -> str:
    """Such as "lines 3, 8"."""
    return f"line{'s' if len(lines) > 1 else ''} {listed(lines)}"
