"""`read_table`: a file as a data frame."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from numbers import Integral

import pandas as pd

from cpmcore._errors import InputError
from cpmcore._labtext.numerals import check_decimal
from cpmcore._tables import opening, parquet, sheets, statistical
from cpmcore._tables.grid import Grid
from cpmcore._tables.layout import find_table
from cpmcore._tables.table import GridTable, Request, Table
from cpmcore._tables.text import TextGrid
from cpmcore._typing import DecimalMark


def read_table(
    path: str | os.PathLike[str],
    *,
    columns: Iterable[str] | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    sep: str | None = None,
    decimal: DecimalMark | None = None,
    header_row: int | None = None,
    skip_rows: Iterable[int] | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel, Parquet, Stata, SAS or SPSS file as people save it.

    The encoding, the separator, the decimal mark and the header are found from the content, and
    an `InputError` names the option to set where the file leaves one in doubt. Columns of
    numbers become numbers, and columns of true and false become booleans. All others stay text,
    lab results included; ``frame.attrs["decimal"]`` holds their decimal mark, if it is known,
    and fits use it.

    Parameters
    ----------
    path
        A local file, which may be compressed. Workbooks need the ``excel`` extra, Parquet the
        ``parquet`` extra, and SAS and SPSS the ``stats`` extra.
    columns
        Read and interpret only these, in this order. What the others hold then has no effect.
    sheet
        A sheet's name, or its position from 0. Needed if several sheets hold tables, or if a SAS
        transport file holds several data sets.
    encoding, sep, decimal
        Such as ``"cp1250"``, ``";"`` and ``","``.
    header_row
        The line that holds the column names, counted from 1 as editors and spreadsheets do.
    skip_rows
        Lines to leave out, counted likewise. An empty list keeps rows that look like totals.

    >>> from pathlib import Path
    >>> _ = Path("lab.csv").write_text("Run 7\\n\\nlead;dose\\n<0,5;1,5\\n1,250;2\\n")
    >>> frame = cpmcore.read_table("lab.csv")
    >>> frame
        lead  dose
    0   <0,5   1.5
    1  1,250   2.0
    >>> cpmcore.Outcome.parse(frame["lead"])
    Outcome([<0.5, 1.25])
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be the name of a file, not a {type(path).__name__}.")
    wanted, skip = _names(columns), _line_ranges(skip_rows)
    with about(path):
        table = open_table(
            opening.load(path), sheet, encoding, sep, decimal, header_row, skip, wanted or ()
        )
        found = table.read(Request([table.position(name) for name in wanted or table.names]))
    frame = pd.DataFrame(found.typed, copy=False)
    if found.decimal is not None:
        frame.attrs["decimal"] = found.decimal
    return frame


def open_table(
    loaded: tuple[bytes, str],
    sheet: str | int | None,
    encoding: str | None,
    sep: str | None,
    decimal: str | None,
    header_row: int | None,
    skip: list[range] | None,
    wanted: Sequence[str],
) -> Table:
    """The table in what `opening.load` gave, with none of its columns interpreted yet."""
    check_decimal(decimal)
    if header_row is not None and not isinstance(header_row, Integral):
        raise InputError(f"header_row must be a line, counted from 1, not {header_row!r}.")
    content, kind = loaded
    grid: Grid
    if kind == "text":
        if sheet is not None:
            raise InputError("The file is text, and has no sheets. Leave sheet= out.")
        grid = TextGrid(content, encoding, sep, max(header_row or 1, _first_kept(skip or [])))
    elif kind in ("xlsx", "xls"):
        grid = (sheets.read_xlsx if kind == "xlsx" else sheets.read_xls)(content, sheet)
    else:
        unusable: dict[str, object] = {"sep": sep, "header_row": header_row, "skip_rows": skip}
        unusable |= {"sheet": sheet} if kind != "xport" else {}
        unusable |= {"encoding": encoding} if kind in ("parquet", "dta") else {}
        for option in (option for option, value in unusable.items() if value is not None):
            raise InputError(f"A {kind} file describes its own table. Leave {option}= out.")
        if kind in ("parquet", "dta"):
            table = (parquet.read if kind == "parquet" else statistical.read_stata)(content)
        else:
            table = statistical.read_sas_or_spss(content, kind, encoding, sheet)
        table.decimal = decimal
        return table
    return GridTable(grid, find_table(grid, header_row, skip, wanted), decimal)


@contextmanager
def about(path: str | os.PathLike[str]) -> Iterator[None]:
    """Put the file's name before any error."""
    try:
        yield
    except InputError as error:
        message = str(error)
        joined = message[4:] if message.startswith("data has ") else f": {message}"
        raise InputError(os.fspath(path) + joined) from error.__cause__


def _first_kept(skip: list[range]) -> int:
    line = 1
    for span in sorted(skip, key=lambda span: span.start):
        line = span.stop if line in span else line
    return line


def _names(columns: Iterable[str] | None) -> list[str] | None:
    if columns is None:
        return None
    names = (
        list(columns)
        if isinstance(columns, Iterable) and not isinstance(columns, str)
        else [columns]
    )
    if not names or not all(isinstance(name, str) for name in names):
        raise InputError("columns must be a list of names, such as ['lead', 'age'].")
    return list(dict.fromkeys(names))


def _line_ranges(lines: Iterable[int] | None) -> list[range] | None:
    if lines is None:
        return None
    if isinstance(lines, range) and lines and lines.step == 1 and lines.start > 0:
        return [lines]
    numbers = list(lines) if isinstance(lines, Iterable) else [0]
    if not all(isinstance(line, Integral) and line > 0 for line in numbers):
        raise InputError("skip_rows must be a list of lines, counted from 1, such as [2, 40].")
    return [range(line, line + 1) for line in numbers]
