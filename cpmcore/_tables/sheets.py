"""Workbooks: xlsx through openpyxl, and xls through xlrd."""

from __future__ import annotations

import datetime
import io
import re
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from cpmcore._errors import InputError, listed, optional
from cpmcore._tables.grid import Cell, Flaw, Grid, Row
from cpmcore._tables.number_formats import marks_limits, shown, shown_text
from cpmcore._tables.opening import damaged
from cpmcore._typing import Array, Bools, Ints

_MERGE = re.compile(rb"<(?:\w+:)?mergeCell\s[^>]*?ref=[\"']([A-Z]+\d+:[A-Z]+\d+)")

_RULES = re.compile(
    rb"(?s)<(?:\w+:)?conditionalFormatting\s[^>]*?sqref=[\"']([^\"']+)(.*?)Formatting>"
)
_HIDDEN = "Numbers that their format hides are read as blank, as the sheet shows them."


class SheetGrid(Grid):
    def __init__(self, rows: Iterable[list[Cell | None]]) -> None:
        """None stands for a number that its format hides."""
        self._rows: list[list[Cell]] = []
        lines, self.flaws = [], []
        for line, given in enumerate(rows, 1):
            cells = ["" if cell is None else cell for cell in given]
            self.flaws += [Flaw(line, k, _HIDDEN, False) for k, c in enumerate(given) if c is None]
            while cells and cells[-1] == "":
                cells.pop()
            if cells:
                self._rows.append(cells)
                lines.append(line)
        self._width = max(map(len, self._rows), default=0)
        self.lines = np.array(lines, dtype=np.int64)
        self.widths = np.full(len(lines), self._width)
        self.filled = np.array([len(row) - row.count("") for row in self._rows], dtype=np.int64)
        self.apart = np.diff(self.lines, prepend=0) > 1

    def rows(self, at: Ints, most: int | None = None) -> list[Row]:
        width = min(self._width, most or self._width)
        padded = ((self._rows[k] + [""] * width)[:width] for k in at)
        return list(map(Row, self.lines[at].tolist(), padded, self.apart[at].tolist()))

    def columns(
        self, at: Ints, wanted: Sequence[int], numeric: Collection[int] = (), mark: str = "."
    ) -> dict[int, Array]:
        rows = [self._rows[k] for k in at]
        return {
            k: np.array([row[k] if k < len(row) else "" for row in rows], dtype=object)
            for k in wanted
        }

    def alike(self, at: Ints, row: int) -> Bools:
        return np.array([self._rows[k] == self._rows[row] for k in at], dtype=bool)

    def hashed(self, at: Ints) -> Bools:
        return np.array([str(self._rows[k][0]).startswith("#") for k in at], dtype=bool)

    def holds_anything(self, at: Ints, column: int) -> bool:
        return any(self._rows[k][column : column + 1] not in ([], [""]) for k in at)

    def note_merge(self, top: int, bottom: int, column: int, span: str) -> None:
        """In a cell merged down over several rows, all but the first would pass for blanks."""
        first, end = np.searchsorted(self.lines, [top, bottom + 1])
        if first < end and self.lines[first] == top and self.holds_anything(np.r_[first], column):
            message = f"Cells {span} are merged. Unmerge them, and fill in every row."
            self.flaws += [Flaw(line, column, message) for line in self.lines[first + 1 : end]]

    def note_rule(self, span: str, left: int, top: int, right: int, bottom: int) -> None:
        """Only a spreadsheet program can tell to which cells a conditional rule applies."""
        message = (
            f"Cells {span} have a conditional formatting rule that shows limits. Save the sheet "
            "as CSV, which keeps what it shows."
        )
        lines = self.lines[(self.lines >= (top or 1)) & (self.lines <= (bottom or np.inf))]
        columns = range((left or 1) - 1, min(right or self._width, self._width))
        self.flaws += [Flaw(line, k, message) for line in lines.tolist() for k in columns]


def read_xlsx(content: bytes, sheet: str | int | None) -> SheetGrid:
    openpyxl = optional("openpyxl", "excel")
    load = partial(openpyxl.load_workbook, read_only=True)
    with damaged("plain .xlsx workbook"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions
        book = load(io.BytesIO(content), data_only=True)
        unset: dict[str, set[str]] = {}

        def read(name: str) -> SheetGrid:
            return SheetGrid(_xlsx_rows(book[name], unset.setdefault(name, set())))

        visible = {page.title: page.sheet_state == "visible" for page in book.worksheets}
        name, grid = _choose_sheet(visible, sheet, read)
        with book[name]._get_source() as source:  # a read-only sheet does not list its merges
            xml = source.read()
        for span in map(bytes.decode, _MERGE.findall(xml)):
            left, top, _, bottom = openpyxl.utils.range_boundaries(span)
            grid.note_merge(top, bottom, left - 1, span)
        for spans, rules in _RULES.findall(xml):
            styles = (
                book._differential_styles[int(k)] for k in re.findall(rb"dxfId=.(\d+)", rules)
            )
            if any(style.numFmt and marks_limits(style.numFmt.formatCode) for style in styles):
                for span in spans.decode().split():
                    grid.note_rule(span, *openpyxl.utils.range_boundaries(span))
        if unset[name] and re.search(rb"<(\w+:)?f[ >/]", xml):
            grid.flaws += _uncalculated(load(io.BytesIO(content))[name], unset[name])
    return grid


def _xlsx_rows(page: Any, unset: set[str]) -> Iterator[list[Cell | None]]:
    """The rows, while `unset` collects the cells that were written but have no value."""
    page.reset_dimensions()  # some programs record a wrong size, which would cut the table short
    for row in page.iter_rows():
        blank = (cell for cell in row if cell.value is None and cell.data_type == "n")
        unset.update(cell.coordinate for cell in blank if cell.number_format is not None)
        yield ["" if cell.value is None else _cell(cell.value, cell.number_format) for cell in row]


def _uncalculated(page: Any, unset: set[str]) -> Iterator[Flaw]:
    """Formulas that were never calculated, which would pass for blanks."""
    page.reset_dimensions()
    for cell in (cell for row in page.iter_rows() for cell in row if cell.data_type == "f"):
        if cell.coordinate in unset:
            yield Flaw(
                cell.row,
                cell.column - 1,
                f"Cell {cell.coordinate} has a formula with no stored result. "
                "Open the workbook in a spreadsheet program and save it again.",
            )


def read_xls(content: bytes, sheet: str | int | None) -> SheetGrid:
    xlrd = optional("xlrd", "excel")
    with damaged("plain .xls workbook"):
        book = xlrd.open_workbook(
            file_contents=content, formatting_info=True, ragged_rows=True, logfile=io.StringIO()
        )

        def cell(raw: Any) -> Cell | None:
            value, style = raw.value, book.format_map.get(book.xf_list[raw.xf_index].format_key)
            if raw.ctype == xlrd.XL_CELL_DATE:
                value = xlrd.xldate_as_datetime(value, book.datemode)
                value = value.time() if 0 <= raw.value < 1 else value
            elif raw.ctype == xlrd.XL_CELL_BOOLEAN:
                value = bool(value)
            elif raw.ctype == xlrd.XL_CELL_ERROR:
                value = xlrd.error_text_from_code[value]
            elif raw.ctype == xlrd.XL_CELL_NUMBER and value.is_integer() and abs(value) < 2**53:
                value = int(value)
            return _cell(value, style and style.format_str)

        def read(name: str) -> SheetGrid:
            return SheetGrid(list(map(cell, row)) for row in book.sheet_by_name(name).get_rows())

        name, grid = _choose_sheet({p.name: not p.visibility for p in book.sheets()}, sheet, read)
        for top, end, left, right in book.sheet_by_name(name).merged_cells:
            span = f"{xlrd.cellname(top, left)}:{xlrd.cellname(end - 1, right - 1)}"
            grid.note_merge(top + 1, end, left, span)
    return grid


def _cell(value: Any, code: str | None) -> Cell | None:
    if type(value) in (int, float):
        return None if (cell := shown(value, code or "General")) == "" else cell
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    return shown_text(str(value), code or "General")


def _choose_sheet(
    visible: dict[str, bool], sheet: str | int | None, read: Callable[[str], SheetGrid]
) -> tuple[str, SheetGrid]:
    names = list(visible)
    if sheet is not None:
        name = names[sheet] if isinstance(sheet, int) and 0 <= sheet < len(names) else sheet
        if name not in names:
            raise InputError(f"There is no sheet {sheet!r}. Pass sheet= one of {listed(names)}.")
        return str(name), read(str(name))
    grids = {name: read(name) for name in names if visible[name]}
    used = [name for name, grid in grids.items() if len(grid.lines)]
    tables = [name for name in used if _holds_table(grids[name])] or used
    if len(tables) > 1:
        raise InputError(f"Several sheets hold data. Pass sheet= one of {listed(tables)}.")
    if not tables:
        raise InputError("The file is empty.")
    return tables[0], grids[tables[0]]


def _holds_table(grid: SheetGrid) -> bool:
    """Whether a sheet is more than a few lines of notes."""
    return len(grid.lines) > 1 and (len(grid.lines) > 5 or grid.filled.max() > 1)
