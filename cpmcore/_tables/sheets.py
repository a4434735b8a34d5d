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
from cpmcore._tables.opening import check_growth, damaged
from cpmcore._typing import Array, Bools, Ints

_MERGE = re.compile(rb"<(?:\w+:)?mergeCell\s[^>]*?ref=[\"']([A-Z]+\d+:[A-Z]+\d+)")

_RULES = re.compile(
    rb"(?s)<(?:\w+:)?conditionalFormatting\s[^>]*?sqref=[\"']([^\"']+)(.*?)Formatting>"
)
_LAST_LINE = 1_048_576
_HIDDEN = "Numbers that their format hides are read as blank, as the sheet shows them."


class SheetGrid(Grid):
    def __init__(self, rows: Iterable[tuple[int, dict[int, Cell | None]]], packed: int) -> None:
        """From each line's cells by their columns, in a file of `packed` bytes. None stands for a
        number that its format hides."""
        self._rows: list[list[Cell]] = []
        self._used: set[int] = set()  # the columns that hold anything
        lines: list[int] = []
        self.flaws, size = [], 0
        for line, given in rows:
            self.flaws += [Flaw(line, k, _HIDDEN, False) for k, c in given.items() if c is None]
            if not (cells := {k: c for k, c in given.items() if c is not None and c != ""}):
                continue
            if not line <= _LAST_LINE or (lines and line <= lines[-1]):
                raise InputError(
                    f"The sheet has a row {line:,}, out of order or past the {_LAST_LINE:,} that a "
                    "workbook can hold. Save it again, or as CSV."
                )
            size += 8 * max(cells) + sum(len(c) for c in cells.values() if isinstance(c, str))
            check_growth(size, packed)
            row: list[Cell] = [""] * (max(cells) + 1)
            for k, cell in cells.items():
                row[k] = cell
            self._rows.append(row)
            self._used.update(cells)
            lines.append(line)
        self._width = max(map(len, self._rows), default=0)
        self.lines = np.array(lines, dtype=np.int64)
        self.widths = np.full(len(lines), self._width)
        self.filled = np.array([len(row) - row.count("") for row in self._rows], dtype=np.int64)
        self.apart = np.diff(self.lines, prepend=0) > 1

    def rows(self, at: Ints, most: int | None = None) -> list[Row]:
        width = min(self._width, most or self._width)
        padded = ((self._rows[k][:width] + [""] * width)[:width] for k in at)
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
        cells = (self._rows[k][column : column + 1] for k in at)
        return column in self._used and any(own not in ([], [""]) for own in cells)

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
        columns = [k for k in self._used if (left or 1) <= k + 1 <= (right or self._width)]
        self.flaws += [Flaw(line, k, message) for line in lines.tolist() for k in columns]


def read_xlsx(content: bytes, sheet: str | int | None) -> SheetGrid:
    openpyxl = optional("openpyxl", "excel")
    load = partial(openpyxl.load_workbook, read_only=True)
    with damaged("plain .xlsx workbook"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions
        book = load(io.BytesIO(content), data_only=True)
        unset: dict[str, set[str]] = {}

        def read(name: str) -> SheetGrid:
            return SheetGrid(_xlsx_rows(book[name], unset.setdefault(name, set())), len(content))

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


def _written_cells(page: Any) -> Iterator[tuple[int, list[Any]]]:
    """Each line with the cells that the file holds. `iter_rows` would fill in all the others, and
    trust a stated size that some programs get wrong."""
    from openpyxl.cell.read_only import ReadOnlyCell
    from openpyxl.worksheet._reader import WorkSheetParser

    book = page.parent
    styles = {"date_formats": book._date_formats, "timedelta_formats": book._timedelta_formats}
    with page._get_source() as source:
        parser = WorkSheetParser(source, page._shared_strings, book.data_only, book.epoch, **styles)
        for line, cells in parser.parse():
            yield line, [ReadOnlyCell(page, **cell) for cell in cells]


def _xlsx_rows(page: Any, unset: set[str]) -> Iterator[tuple[int, dict[int, Cell | None]]]:
    """The rows, while `unset` collects the cells that were written but have no value."""
    for line, row in _written_cells(page):
        unset.update(c.coordinate for c in row if c.value is None and c.data_type == "n")
        held = (cell for cell in row if cell.value is not None)
        yield line, {cell.column - 1: _cell(cell.value, cell.number_format) for cell in held}


def _uncalculated(page: Any, unset: set[str]) -> Iterator[Flaw]:
    """Formulas that were never calculated, which would pass for blanks."""
    for cell in (cell for _, row in _written_cells(page) for cell in row if cell.data_type == "f"):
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
            page, empty = book.sheet_by_name(name), (xlrd.XL_CELL_EMPTY, xlrd.XL_CELL_BLANK)
            rows = (
                {
                    k: cell(page.cell(at, k))
                    for k, own in enumerate(page.row_types(at))
                    if own not in empty
                }
                for at in range(page.nrows)
            )
            return SheetGrid(enumerate(rows, 1), len(content))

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
