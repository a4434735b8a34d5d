"""Find the table among a file's rows: its header, its data, and what does not belong."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from cpmcore._errors import InputError, listed, warn
from cpmcore._labtext.lexicon import Claim
from cpmcore._labtext.words import Vocabulary
from cpmcore._tables.cells import Cell, Row
from cpmcore._typing import Array

_NEARBY = 50  # rows at either end that are searched for a header or a footer
_SUMMARY = re.compile(
    r"(grand |sub-?)?(totals?|sum|mean|average|median|count|std|sd|min|max|summe|gesamt|somme)"
    r"( \w+)?\W*",
    re.IGNORECASE,
)
_WORDS = Vocabulary()


class Table(NamedTuple):
    """Columns of cells by name, and the line of the file that each row came from."""

    columns: dict[str, Array]
    lines: Array


def find_table(rows: list[Row], header_row: int | None, skip_rows: Collection[int] | None) -> Table:
    """The table in these rows. An empty `skip_rows` vouches that every later row is data."""
    skipped = set(skip_rows or ())
    rows = [row for row in rows if row.line not in skipped]
    if not rows:
        raise InputError("The file is empty.")
    at = _find_header(rows) if header_row is None else _given_header(rows, header_row)
    header = rows[at]
    # Exports of several pages repeat the header.
    body = [row for row in rows[at + 1 :] if row.cells != header.cells]
    if not body:
        raise InputError(f"No rows follow the header in line {header.line}.")
    if skip_rows is None or skipped:
        _check_second_header(header, body)
        _check_footer(header, body)
    _check_lengths(header, body)
    if len(header.cells) == 1:
        present = skipped | {row.line for row in rows}
        if empty := [line for line in range(body[0].line, body[-1].line) if line not in present]:
            warn(f"Left out as empty: {lines_at(empty)}. With one column, write NA if missing.")
    return Table(_columns(header, body), np.array([row.line for row in body]))


def lines_at(lines: Sequence[int]) -> str:
    """Such as "lines 3, 8"."""
    return f"line{'s' if len(lines) > 1 else ''} {listed(lines)}"


def _is_number(cell: Cell) -> bool:
    """Whether a cell is a number, perhaps with a sign such as < before it."""
    if not isinstance(cell, str):
        return True
    claims = _WORDS.read_result(cell).claims
    return Claim.NUMBER in claims and Claim.UNKNOWN not in claims and not cell[0].isalpha()


def _is_word(cell: Cell) -> bool:
    """Whether a cell is neither blank, a number nor a lab result."""
    return isinstance(cell, str) and Claim.UNKNOWN in _WORDS.read_result(cell).claims


def _mostly_numbers(rows: list[Row], column: int) -> bool:
    cells = [cell for row in rows[:_NEARBY] for cell in row.cells[column : column + 1]]
    return any(map(_is_number, cells)) and 10 * sum(map(_is_word, cells)) <= len(cells)


def _given_header(rows: list[Row], header_row: int) -> int:
    for at, row in enumerate(rows):
        if row.line == header_row:
            return at
    raise InputError(
        f"header_row={header_row!r} is not a line that holds anything. Lines count from 1."
    )


def _find_header(rows: list[Row]) -> int:
    """The first row that spans the table and is not a title."""
    top = rows[:_NEARBY]
    usual = Counter(row.filled for row in rows[: 4 * _NEARBY] if row.filled > 1).most_common(1)
    width = usual[0][0] if usual else 1
    at = next((at for at, row in enumerate(top) if _spans(row, width)), 0)
    while at + 2 < len(top) and _is_title(top[at], top[at + 1], top[at + 2 :]):
        at += 1
    if any(map(_is_number, top[at].cells)):
        raise InputError(
            f"Line {top[at].line} has numbers where column names should be. Add a header, or "
            "pass its line as header_row=, or the separator as sep=."
        )
    return at


def _spans(row: Row, width: int) -> bool:
    # A saved pandas index has no name, so a header over two columns may hold just one.
    return 2 * row.filled > width or (row.filled == 1 and row.cells[0] == "" and width == 2)


def _is_title(row: Row, following: Row, rest: list[Row]) -> bool:
    """Whether the next row makes a better header."""
    if not _looks_like_names(following, rest):
        return False
    unnamed_index = row.cells[0] == "" and following.filled == row.filled + 1
    set_apart = following.line > row.line + 1 and rest[0].line == following.line + 1
    return (
        (following.filled > row.filled and not unnamed_index)
        or (following.filled == row.filled and set_apart)
        or re.match(r"#.|.*:$", str(row.cells[0])) is not None
        or any(map(_is_number, row.cells))
    )


def _looks_like_names(row: Row, rest: list[Row]) -> bool:
    """Whether a row has words over the columns of numbers, and nothing that recurs below."""
    numeric = [cell for at, cell in enumerate(row.cells) if _mostly_numbers(rest, at)]
    pairs = (pair for other in rest for pair in zip(row.cells, other.cells, strict=False))
    recurs = any(cell == below != "" for cell, below in pairs)
    return any(map(_is_word, numeric)) and not any(map(_is_number, row.cells)) and not recurs


def _check_second_header(header: Row, body: list[Row]) -> None:
    """Refuse a row of units or further names, with words over every column of numbers."""
    first = body[0]
    numeric = [cell for at, cell in enumerate(first.cells) if _mostly_numbers(body[1:], at)]
    if sum(map(_is_word, numeric)) > 1 and not any(map(_is_number, first.cells)):
        raise InputError(
            f"Lines {header.line} and {first.line} both look like headers. Pass "
            f"header_row={first.line} or skip_rows=[{first.line}], or skip_rows=[] if it is data."
        )


def _check_footer(header: Row, body: list[Row]) -> None:
    """Refuse totals and notes under the data. Dropping them unasked could lose a real row."""
    end = len(body)
    while end > max(1, len(body) - _NEARBY) and _is_footer(header, body, end - 1):
        end -= 1
    if lines := [row.line for row in body[end:]]:
        label = next(str(cell) for cell in body[end].cells if cell != "")
        raise InputError(
            f"The table seems to end with totals or notes in {lines_at(lines)} ({label[:40]!r}). "
            f"Pass skip_rows={lines} to leave that out, or skip_rows=[] to keep it."
        )


def _is_footer(header: Row, body: list[Row], at: int) -> bool:
    row = body[at]
    column, label = next((j, cell) for j, cell in enumerate(row.cells) if cell != "")
    above = [cell for other in body[:at] for cell in other.cells[column : column + 1]]
    if not _is_word(label) or label in above:  # "Total" may be a level, as against "Dissolved"
        unlabelled = any(cell != "" for cell in body[at - 1].cells[:column])
        return unlabelled and _adds_up(row, body[:at])
    if _SUMMARY.fullmatch(str(label)) and not any(_is_word(c) for c in row.cells[column + 1 :]):
        return True
    if row.filled > 1 or header.filled == 1:
        return False
    # A lone cell may also be the name of a sample that has no results yet.
    wordier = str(label).count(" ") > max((str(cell).count(" ") for cell in above), default=0)
    set_apart = row.line > body[at - 1].line + 1
    return wordier or set_apart or _mostly_numbers(body[:at], column)


def _adds_up(row: Row, above: list[Row]) -> bool:
    """Whether a number in `row` is the sum of three or more above it."""
    for column, cell in enumerate(row.cells):
        if total := _rough_value(cell):
            parts = [_rough_value(c) for other in above for c in other.cells[column : column + 1]]
            if np.count_nonzero(parts) > 2 and abs(sum(parts) - total) < 1e-9 * abs(total):
                return True
    return False


def _rough_value(cell: Cell) -> float:
    try:
        return float(str(cell).replace(",", "."))
    except ValueError:
        return 0.0


def _check_lengths(header: Row, body: list[Row]) -> None:
    """Refuse ragged rows: after a lost or extra separator, cells sit under the wrong names."""
    width = len(header.cells)
    named = max(at for at, cell in enumerate(header.cells, 1) if cell != "")
    usual = Counter(len(row.cells) for row in body).most_common(1)[0][0]
    # Some programs end every data row with a separator, or only the header.
    padded = usual >= named and not any(any(row.cells[width:]) for row in body if usual > width)
    expected = usual if padded else width
    if ragged := [row for row in body if len(row.cells) != expected]:
        raise InputError(
            f"The header in line {header.line} has {width} fields, but the rows are ragged in "
            f"{lines_at([row.line for row in ragged])} (the first has {len(ragged[0].cells)}). "
            "Correct them, or pass sep=, header_row= or skip_rows=."
        )


def _columns(header: Row, body: list[Row]) -> dict[str, Array]:
    cells = np.array([row.cells for row in body], dtype=object)
    names = [" ".join(str(cell).split()) for cell in header.cells]
    columns = [
        (name or f"Unnamed: {at}", column)
        for at, (name, column) in enumerate(zip(names, cells.T, strict=False))
        if name or (column != "").any()
    ]
    counts = Counter(name for name, _ in columns)
    if repeated := [name for name, count in counts.items() if count > 1]:
        raise InputError(
            f"The header in line {header.line} repeats the column name {listed(repeated)}. "
            "Rename the duplicates, or pass the right line as header_row=."
        )
    return dict(columns)
