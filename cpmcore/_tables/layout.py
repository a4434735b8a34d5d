"""Find the table among a file's rows: its header, its data, and what does not belong."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cpmcore._errors import DataWarning, InputError, warn
from cpmcore._labtext.headings import hints
from cpmcore._tables.cell_types import (
    LEFTMOST,
    NEARBY,
    cells_of,
    is_number,
    is_word,
    mostly_numbers,
)
from cpmcore._tables.footers import footer_lines
from cpmcore._tables.grid import Grid, Row, lines_at
from cpmcore._typing import Bools, Ints

_COMMENT = re.compile(r"#(?! ?\d|N/A|[A-Z/0]+[!?])")  # but not #12, or an error such as #DIV/0!


class Layout(NamedTuple):
    header: Row
    columns: list[int]  # those that have a name, or hold anything
    body: Ints  # the grid's rows of data
    skipped: list[Row]  # a few of those that were left out on request


def find_table(
    grid: Grid, header_row: int | None, skip: list[range] | None, wanted: Sequence[str]
) -> Layout:
    """The table in this grid. An empty `skip` vouches that every later row is data. The
    names that are `wanted`, with any outcome first, serve only to advise."""
    kept = np.flatnonzero(~_among(grid.lines, skip or []))
    if not len(kept) and header_row is None:
        raise InputError("The file is empty.")
    at = _find_header(grid, kept) if header_row is None else _given_header(grid, kept, header_row)
    (header,), body = grid.rows(kept[at : at + 1]), kept[at + 1 :]
    body = body[~grid.alike(body, kept[at])]  # exports of several pages repeat the header
    if skip != []:
        body = _without_comments(grid, body)
    top = grid.rows(body[: NEARBY + 1], LEFTMOST)
    if top and all(re.fullmatch(r"\d+[sdn]", str(cell)) for cell in top[0].cells):
        body, top = body[1:], top[1:]  # the widths and types of a USGS RDB file
    if not len(body):
        raise InputError(f"No rows follow the header in line {header.line}.")
    if skip != []:
        _check_other_lines(grid, kept[at], body, top, skip or [], wanted)
    width = _check_lengths(grid, header, body)
    if len(header.cells) == 1:
        _report_empty_lines(grid, body, skip or [])
    named = enumerate(header.cells[:width])
    columns = [k for k, name in named if name != "" or grid.holds_anything(body, k)]
    skipped = np.flatnonzero(_among(grid.lines, skip or []))
    return Layout(header, columns, body, grid.rows(np.union1d(skipped[:NEARBY], skipped[-NEARBY:])))


def limit_under(header: Row, name: str, rows: list[Row]) -> tuple[int, str] | None:
    """The line and the cell of a column's limit, if one row, such as "LOD,0.4,0.3", gives it."""
    places = [k for k, cell in enumerate(header.cells) if cell == name]
    cells = [
        (row.line, cell)
        for row in rows
        if _has_limits(row)
        for k in places
        for cell in cells_of([row], k)
    ]
    found = [
        (line, str(cell).replace(",", ".")) for line, cell in cells if cell and is_number(cell)
    ]
    return found[0] if len({cell for _, cell in found}) == 1 else None


def _has_limits(row: Row) -> bool:
    labels = [str(cell) for cell in row.cells[:LEFTMOST] if cell != ""][:1]
    return any(hints(label, "limit") and not re.search(r"(?i)\d|upper", label) for label in labels)


def _among(lines: Ints, spans: list[range]) -> Bools:
    found = np.zeros(len(lines), dtype=bool)
    bounds = np.searchsorted(lines, [(span.start, span.stop) for span in spans])
    for start, stop in bounds:
        found[start:stop] = True
    return found


def _given_header(grid: Grid, kept: Ints, header_row: int) -> int:
    if not len(at := np.flatnonzero(grid.lines[kept] == header_row)):
        raise InputError(
            f"header_row={header_row!r} is not a line that holds anything. Lines count from 1."
        )
    return int(at[0])


def _find_header(grid: Grid, kept: Ints) -> int:
    """The first row that spans the table and is not a title."""
    first = max(0, int(grid.hashed(kept).argmin()) - 1)  # past all but the last of any comments
    kept = kept[first:]
    top, filled = grid.rows(kept[:NEARBY], LEFTMOST), grid.filled[kept[: 4 * NEARBY]].tolist()
    usual = Counter(count for count in filled if count > 1).most_common(1)
    width = usual[0][0] if usual else 1
    at = next((at for at, row in enumerate(top) if _spans(row, filled[at], width)), 0)
    while at + 2 < len(top) and _is_title(top[at], top[at + 1], top[at + 2 :]):
        at += 1
    if any(map(is_number, top[at].cells)) and not _names_despite_numbers(top[at], top[at + 1 :]):
        raise InputError(
            f"Line {top[at].line} has numbers where column names should be. Add a header, or "
            "pass its line as header_row=, or the separator as sep=."
        )
    return first + at


def _names_despite_numbers(row: Row, rest: list[Row]) -> bool:
    """Some names may be numbers, if words stand over two columns of numbers, or beside years."""
    words = sum(is_word(cell) and mostly_numbers(rest, at) for at, cell in enumerate(row.cells))
    numbers = (str(cell) for cell in row.cells if is_number(cell))
    return words > (0 if all(re.fullmatch(r"(19|20)\d\d", cell) for cell in numbers) else 1)


def _spans(row: Row, filled: int, width: int) -> bool:
    # A saved pandas index has no name, so a header over two columns may hold just one.
    return 2 * filled > width or (filled == 1 and row.cells[0] == "" and width == 2)


def _is_title(row: Row, following: Row, rest: list[Row]) -> bool:
    """Whether the next row makes a better header."""
    if not _looks_like_names(following, rest):
        return False
    unnamed_index = row.cells[0] == "" and following.filled == row.filled + 1
    set_apart = following.apart and not rest[0].apart
    return (
        (following.filled > row.filled and not unnamed_index)
        or (following.filled == row.filled and set_apart)
        or re.match(r"#.|.*:$", str(row.cells[0])) is not None
        or any(map(is_number, row.cells))
    )


def _looks_like_names(row: Row, rest: list[Row]) -> bool:
    """Whether a row has words over the columns of numbers, and nothing that recurs below."""
    if any(map(is_number, row.cells)):
        return False
    numeric = [cell for at, cell in enumerate(row.cells) if mostly_numbers(rest, at)]
    pairs = (pair for other in rest for pair in zip(row.cells, other.cells, strict=False))
    recurs = any(cell == below != "" for cell, below in pairs)
    return any(map(is_word, numeric)) and not recurs


def _is_heading(row: Row, rest: list[Row]) -> bool:
    """Whether a row holds units, limits or further names, over the columns of numbers."""
    numeric = [cell for at, cell in enumerate(row.cells) if mostly_numbers(rest, at)]
    if any(map(is_number, row.cells)):
        labels = [str(cell) for cell in cells_of(rest, 0)]
        return _has_limits(row) and all(is_word(c) and not hints(c, "limit") for c in labels)
    return sum(map(is_word, numeric)) > 1


def _check_other_lines(
    grid: Grid, first: int, body: Ints, top: list[Row], skip: list[range], wanted: Sequence[str]
) -> None:
    """Refuse further headers and a footer, all at once. `top` are the first rows of `body`."""
    rest = top[min(len(top) // 2, 12) :]
    count = next(
        (
            at
            for at, row in enumerate(top)
            if not _is_heading(row, rest if at < len(top) - len(rest) else top[at + 1 :])
        ),
        0,
    )
    stack = grid.rows(np.r_[first, body[:count]])
    lines = footer_lines(grid, body[count:], stack[0].filled)
    if not count and not lines:
        return
    footer = grid.rows(np.flatnonzero(np.isin(grid.lines, lines[:NEARBY])))

    def merit(row: Row) -> tuple[int, bool]:
        return len({*wanted} & {*row.cells}), len({*row.cells} - {""}) == row.filled

    header = max(stack, key=merit)
    seen = []
    if count:
        seen += [f"There seem to be several headers, in {lines_at([row.line for row in stack])}."]
    if lines:
        label = next(str(cell) for cell in footer[0].cells if cell != "")
        seen += [
            f"The table seems to end with totals or notes in {lines_at(lines)} ({label[:40]!r})."
        ]
    before = grid.lines[_among(grid.lines, skip)].tolist()
    lines = sorted({*before, *lines, *(row.line for row in stack if row.line > header.line)})
    mend = f"header_row={header.line} " * bool(count) + f"skip_rows={lines} " * bool(lines)
    seen += [f"Pass {mend}to leave that out, or skip_rows=[] to keep it."]
    if wanted and (limit := limit_under(header, wanted[0], stack + footer)):
        seen += [
            f"Line {limit[0]} has limits. If readings of {wanted[0]!r} under its own are to be "
            f"censored, use Outcome.from_limits(values, lower={limit[1]}). If its blanks are "
            f"non-detects, flag them with below= and pass limit={limit[1]}."
        ]
    raise InputError(" ".join(seen))


def _without_comments(grid: Grid, body: Ints) -> Ints:
    """Leave out the lines that begin with # and do not fill the table's columns."""
    hashed = body[grid.hashed(body)]
    if not len(hashed) or (2 * len(hashed) > len(body) and len(hashed) > 4 * NEARBY):
        return body  # such as ids
    starts = [str(row.cells[0]) for row in grid.rows(hashed, 1)]
    hashed = hashed[[_COMMENT.match(start) is not None for start in starts]]
    usual = np.bincount(grid.widths[body]).argmax()
    lone = (grid.filled[hashed] == 1) | (grid.widths[hashed] != usual)
    if len(doubtful := hashed[~lone]) and 2 * len(doubtful) <= len(body):
        lines = grid.lines[doubtful].tolist()
        warn(
            f"Kept as data, despite the #: {lines_at(lines)}. Pass skip_rows= to leave that out, "
            "or skip_rows=[] to confirm it.",
            DataWarning,
        )
    return np.setdiff1d(body, hashed[lone], assume_unique=True)


def _check_lengths(grid: Grid, header: Row, body: Ints) -> int:
    """Refuse ragged rows: after a lost or extra separator, cells sit under the wrong names."""
    width, widths = len(header.cells), grid.widths[body]
    named = max((at for at, cell in enumerate(header.cells, 1) if cell != ""), default=0)
    counts = np.bincount(widths)
    usual = int(widths[(counts[widths] == counts.max()).argmax()])
    # Some programs end every data row with a separator, or only the header.
    regular = body[widths == usual]
    padded = usual >= named and not any(
        grid.holds_anything(regular, k) for k in range(width, usual)
    )
    expected = usual if padded else width
    if len(ragged := body[widths != expected]):
        raise InputError(
            f"The header in line {header.line} has {width} fields, but the rows are ragged in "
            f"{lines_at(grid.lines[ragged].tolist())} (the first has {grid.widths[ragged[0]]}). "
            "Correct them, or pass sep=, header_row= or skip_rows=."
        )
    return expected


def _report_empty_lines(grid: Grid, body: Ints, skip: list[range]) -> None:
    """In a single column, an empty line may be a missing value."""
    after = body[1:][grid.apart[body[1:]]]
    empty = grid.lines[after] - 1
    if lines := empty[~_among(empty, skip)].tolist():
        warn(
            f"Left out as empty: {lines_at(lines)}. With one column, write NA if missing.",
            DataWarning,
        )
