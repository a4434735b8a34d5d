"""A table whose names are known, and whose columns are read and interpreted only on request."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from functools import cached_property
from itertools import chain, compress
from typing import Any, NamedTuple, TypeVar

import numpy as np

from cpmcore._errors import DataWarning, InputError, nearest, warn
from cpmcore._tables.columns import Column, Numbers, check_doubts, plain_under, shared_mark
from cpmcore._tables.grid import Cell, Grid, Repeated, in_full, lines_at
from cpmcore._tables.layout import Layout, limit_under
from cpmcore._tables.number_formats import undressed
from cpmcore._typing import Array, Bools, Ints

T = TypeVar("T", bound="Table")


class Request(NamedTuple):
    """Columns, by their positions among a table's names."""

    typed: Sequence[int]
    labels: Collection[int] = ()  # typed ones that stay text if numbers would merge two cells
    texts: Collection[int] = ()  # typed ones that stay text whatever they hold
    coded: Collection[int] = ()  # typed ones that keep their codes in place of value labels
    written: Sequence[int] = ()  # wanted as they stand, and never a cause for refusal
    kept: Mapping[int, Collection[str]] = {}  # words such as NA that are not missing in a column
    compact: bool = False  # whether typed text may come as codes, which a fit reads more quickly
    browsing: bool = False  # whether a written column that cannot be read may come back blank


class Contents(NamedTuple):
    typed: dict[str, Any]
    written: dict[int, Array]
    decimal: str | None


class Table(ABC):
    names: list[str]  # of which two may be the same
    rows: Ints  # those that are kept, counted from 0 under the header

    @abstractmethod
    def read(self, request: Request) -> Contents:
        """These columns, in the kept rows."""

    def stated_limit(self, name: str) -> tuple[int, str] | None:
        """The line and the cell, if a line that was left out gives this column a limit."""
        return None

    @cached_property
    def _positions(self) -> dict[str, list[int]]:
        found: dict[str, list[int]] = {}
        for at, name in enumerate(self.names):
            found.setdefault(name, []).append(at)
        return found

    def __contains__(self, name: object) -> bool:
        return name in self._positions

    def position(self, name: str) -> int:
        if name not in self:
            self.check_text()
            raise InputError(f"data has no column {name!r}. {nearest(name, self.names)}")
        if len(self._positions[name]) > 1:
            raise InputError(
                f"The header repeats the column name {name!r}. Rename the duplicates, or pass "
                "the right line as header_row=."
            )
        return self._positions[name][0]

    def keeping(self: T, which: Bools | Ints | slice) -> T:
        """The table with only some of its rows."""
        table = copy.copy(self)
        table.rows = self.rows[which]
        return table

    def check_text(self, *columns: Array) -> None:  # noqa: B027
        """Refuse, or warn of, names and these cells if they may have been decoded wrongly."""


class GridTable(Table):
    """A table in a text file or a worksheet, whose cells have no declared type."""

    def __init__(self, grid: Grid, layout: Layout, decimal: str | None) -> None:
        self.grid, self.layout, self.decimal = grid, layout, decimal
        cells = layout.header.cells
        self.names = [" ".join(str(cells[k]).split()) or f"Unnamed: {k}" for k in layout.columns]
        self.rows = np.arange(len(layout.body))
        count = int(np.clip(200_000 // len(cells), 10, 200))
        self._top = [row.cells for row in grid.rows(layout.body[:count])]
        self._check_spaces()

    def sample(self, column: int) -> list[Cell]:
        return [cells[self.layout.columns[column]] for cells in self._top]

    def stated_limit(self, name: str) -> tuple[int, str] | None:
        return limit_under(self.layout.header, name, self.layout.skipped)

    def check_text(self, *columns: Array) -> None:
        self.grid.vouch(chain(self.layout.header.cells, *columns))

    def _check_spaces(self) -> None:
        """Refuse to make a single column of a table that is laid out with spaces."""
        if len(self.names) == 1 and " " in self.names[0]:
            cells = np.array(self.sample(0), dtype=object)
            counts = {len(str(cell).split()) for cell in cells}
            numbers = Column("", cells, self.rows).has_numbers
            if counts == {len(self.names[0].split())} and not numbers:
                raise InputError("The columns seem to be separated by spaces. Pass sep=' '.")

    def read(self, request: Request) -> Contents:
        at = self.layout.body[self.rows]
        self._check_flaws(at, request.typed)
        textual = {*request.labels, *request.texts, *request.written, *request.kept}
        samples = {k: self.sample(k) for k in request.typed if k not in textual}
        guess = self.decimal or self._likely_mark(list(samples.values()))
        numeric = [k for k, sample in samples.items() if plain_under(sample, guess)]
        found = self._fetch(at, [*request.typed, *request.written], numeric, guess)
        lines = self.grid.lines[at]

        def column(k: int) -> Column | Numbers:
            if not isinstance(cells := found[k], Repeated):
                if cells.dtype != object:
                    return Numbers(self.names[k], cells, samples[k], guess)
                cells = cells if k in request.texts else undressed(cells)
            return Column(self.names[k], cells, lines, k in request.labels, request.kept.get(k, ()))

        columns = {k: column(k) for k in request.typed}
        mark = self.decimal
        if mark is None:
            # A number that was read under the guess is looked at again if anything is against it.
            evidence = [own for k, own in columns.items() if k not in request.texts]
            if not self._confirms(evidence, guess):
                again = [k for k, c in columns.items() if isinstance(c, Numbers) and c.in_doubt]
                found |= self._fetch(at, again)
                columns |= {k: column(k) for k in again}
            evidence = [own for k, own in columns.items() if k not in request.texts]
            mark = shared_mark(evidence)
        names = [self.layout.header.cells[self.layout.columns[k]] for k in request.typed]
        words = [c.cells for c in columns.values() if isinstance(c, Column)]
        self.grid.vouch(chain(names, *words))
        if self.decimal is None:
            check_doubts(evidence, mark, self.grid.sep)

        def typed(k: int, own: Column | Numbers) -> Any:
            if isinstance(own, Numbers):
                return own.values
            return (
                own.texts()
                if k in request.texts
                else own.typed(self.decimal, mark, compact=request.compact)
            )

        values = {self.names[k]: typed(k, own) for k, own in columns.items()}
        return Contents(values, {k: in_full(found[k]) for k in request.written}, mark)

    def _fetch(
        self, at: Ints, wanted: list[int], numeric: Sequence[int] = (), mark: str = "."
    ) -> dict[int, Array | Repeated]:
        place = self.layout.columns
        unique = sorted({place[k] for k in wanted})
        found = self.grid.columns(at, unique, [place[k] for k in numeric], mark)
        return {k: found[place[k]] for k in wanted}

    def _likely_mark(self, samples: list[list[Cell]]) -> str:
        commas = (plain_under(s, ",") and not plain_under(s, ".") for s in samples)
        return "," if self.grid.sep != "," and any(commas) else "."

    def _confirms(self, columns: list[Column | Numbers], guess: str) -> bool:
        """Whether `guess` is the mark, beyond any need to look at a number such as 1.200."""
        if not any(column.marks for column in columns):
            return guess == "." and self.grid.sep in (",", None)
        return shared_mark(columns) == guess and (guess == "." or self.grid.sep == ";")

    def _check_flaws(self, at: Ints, used: Sequence[int]) -> None:
        places = {self.layout.columns[k] for k in used}
        flaws = [flaw for flaw in self.grid.flaws if flaw.column in places]
        if flaws:
            flaws = list(compress(flaws, np.isin([f.line for f in flaws], self.grid.lines[at])))
        for flaw in (flaw for flaw in flaws if flaw.fatal):
            raise InputError(flaw.message)
        if flaws:
            warn(
                f"{flaws[0].message} See {lines_at(sorted({flaw.line for flaw in flaws}))}.",
                DataWarning,
            )
