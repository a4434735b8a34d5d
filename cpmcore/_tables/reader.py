"""`read_table`: a CSV, TSV or xlsx file as a data frame."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from cpmcore._errors import InputError, listed
from cpmcore._labtext.lexicon import Claim
from cpmcore._labtext.numerals import check_decimal, other_mark
from cpmcore._labtext.shapes import scan
from cpmcore._labtext.words import Vocabulary
from cpmcore._tables.cells import read_grid
from cpmcore._tables.layout import Table, find_table, lines_at
from cpmcore._typing import Array, Bools, Floats

if TYPE_CHECKING:
    import pandas as pd

# As programs write them. Among words the case matters: Na is sodium, and Nan a name.
_MISSING = frozenset(("", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL"))
_TRUTH = {"true": True, "false": False}


def read_table(
    path: str | os.PathLike[str],
    *,
    sheet: str | int | None = None,
    encoding: str | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    header_row: int | None = None,
    skip_rows: Iterable[int] | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV or xlsx file as people save it.

    The encoding, the separator, the decimal mark and the header are found from the content, and
    an `InputError` names the option to set where the file leaves one in doubt. Columns of
    numbers become numbers, and columns of true and false become booleans. All others stay text,
    lab results included; ``frame.attrs["decimal"]`` holds their decimal mark, if it is known.

    Parameters
    ----------
    path
        A local file. Workbooks need the ``excel`` extra.
    sheet
        A sheet's name, or its position from 0. Needed if several sheets hold tables.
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
    >>> cpmcore.Outcome.parse(frame["lead"], decimal=frame.attrs["decimal"])
    Outcome([<0.5, 1.25])
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be the name of a file, not a {type(path).__name__}.")
    check_decimal(decimal)
    skipped = _line_numbers(skip_rows)
    try:
        grid = read_grid(Path(os.path.expanduser(path)), sheet, encoding, sep)
        return _frame(find_table(grid.rows, header_row, skipped), decimal, grid.sep)
    except InputError as error:
        raise InputError(f"{os.fspath(path)}: {error}") from error.__cause__


def _line_numbers(lines: Iterable[int] | None) -> list[int] | None:
    if lines is None:
        return None
    numbers = list(lines) if isinstance(lines, Iterable) else [0]
    if not all(isinstance(line, Integral) and line > 0 for line in numbers):
        raise InputError("skip_rows must be a list of lines, counted from 1, such as [2, 40].")
    return numbers


class _Column:
    """A column's cells, and what they would be as numbers or lab results."""

    def __init__(self, name: str, cells: Array, lines: Array) -> None:
        self.name, self.cells, self.lines = name, cells, lines
        found = scan(cells, Vocabulary())
        self.readings = found.readings
        self.blank = (found.claims == Claim.NOTHING) & found.complete
        if self.blank.all():  # with no number in sight, "Na" and "missing" are words
            self.blank = np.array([cell in _MISSING for cell in cells])
        plain = self.blank | (found.claims == Claim.NUMBER)
        self.is_numeric = bool(plain.all()) and not self._holds_codes()
        # Free text proves nothing about numbers, but a few unknown words among results are usual.
        self.has_numbers = found.complete and 2 * found.has(Claim.UNKNOWN).sum() < len(cells)
        self.marks = self.readings.proven() if self.has_numbers else set()

    def _holds_codes(self) -> bool:
        """Whether reading numbers would lose something, such as the zeros of 007."""
        sizes = np.fmax(*map(np.abs, self.readings))
        texts = "\n".join(cell for cell in self.cells.tolist() if isinstance(cell, str))
        if re.search(r"^0\d+$", texts, re.MULTILINE) or np.isinf(sizes).any():
            return True
        # A float holds every whole number only up to 2**53.
        long = [str(cell).lstrip("+-") for cell in self.cells[sizes >= 2.0**53]]
        return any(text.isdecimal() and int(text) != float(text) for text in long)

    def refuse(self, rows: Bools, fault: str) -> None:
        if rows.any():
            texts, lines = listed(dict.fromkeys(self.cells[rows]), 3), self.lines[rows].tolist()
            raise InputError(f"Column {self.name!r} has {texts} in {lines_at(lines)}, {fault}")


def _frame(table: Table, decimal: str | None, sep: str | None) -> pd.DataFrame:
    import pandas as pd

    columns = [_Column(name, cells, table.lines) for name, cells in table.columns.items()]
    _check_spaces(columns)
    proven = set().union(*(column.marks for column in columns))
    mark = decimal or (next(iter(proven)) if len(proven) == 1 else None)
    # Semicolons are the custom where 1.200 means twelve hundred. Between commas it seldom does,
    # and the "1,2" that seems to prove it may be a list.
    if decimal is None and ((sep, mark) in ((";", None), (",", ",")) or len(proven) == 2):
        for column in columns:
            if column.has_numbers and not column.marks:
                _refuse_doubt(column, ".")
    frame = pd.DataFrame({column.name: _typed(column, decimal, mark) for column in columns})
    if mark is not None:
        frame.attrs["decimal"] = mark
    return frame


def _check_spaces(columns: list[_Column]) -> None:
    """Refuse to make a single column of a table that is laid out with spaces."""
    only = columns[0]
    if len(columns) == 1 and not only.has_numbers and " " in only.name:
        counts = {len(str(cell).split()) for cell in only.cells}
        if counts == {len(only.name.split())}:
            raise InputError("The columns seem to be separated by spaces. Pass sep=' '.")


def _refuse_doubt(column: _Column, mark: str) -> None:
    column.refuse(
        column.readings.doubtful(mark),
        f"where {mark!r} may mark decimals or thousands. Pass decimal='.' or decimal=','.",
    )


def _typed(column: _Column, decimal: str | None, mark: str | None) -> Any:
    """A column as numbers, booleans or text. `decimal` was given; `mark` may be inferred."""
    if column.is_numeric:
        return _narrowed(_numbers(column, decimal, mark), column.cells)
    present = column.cells[~column.blank].tolist()
    if all(str(cell).lower() in _TRUTH for cell in present):
        return _booleans(column)
    return _texts(column, mark)


def _numbers(column: _Column, decimal: str | None, mark: str | None) -> Floats:
    own = decimal or min(column.marks, default=mark)
    if own is None:
        _refuse_doubt(column, ",")
        return column.readings.by_point
    column.refuse(
        column.readings.proving(other_mark(own)),
        f"but decimal={own!r}. Correct one or the other."
        if decimal
        else "but decimal commas elsewhere. Write the column one way.",
    )
    return column.readings.under(own)


def _narrowed(numbers: Floats, cells: Array) -> Array:
    """Integers if that is how they were written, as pandas would have it."""
    whole = (np.abs(numbers) < 2.0**63).all() and (numbers == np.round(numbers)).all()
    if whole and not re.search(r"[eE]|[.,](?!\d{3}\b)|^-0$", "\n".join(map(str, cells)), re.M):
        return numbers.astype(np.int64)
    return numbers


def _booleans(column: _Column) -> Any:
    import pandas as pd

    flags = np.array([str(cell).lower() == "true" for cell in column.cells])
    return pd.arrays.BooleanArray(flags, column.blank) if column.blank.any() else flags


def _texts(column: _Column, mark: str | None) -> list[Any]:
    cells = column.cells.tolist()
    words = {cell for cell in cells if isinstance(cell, str)}
    levels = words - _MISSING
    # Beside EU and AS, NA is North America.
    codes = all(re.fullmatch("[A-Z]{2}", level) for level in levels) and not column.has_numbers
    missing = _MISSING - {"NA"} if codes else _MISSING
    # A workbook's own numbers stay numbers where writing them with a point would mislead.
    keep = mark == "," or any("," in word for word in words)
    return [np.nan if cell in missing else cell if keep else str(cell) for cell in cells]
