"""A text file or a worksheet as rows of cells, before anything is made of them."""

from __future__ import annotations

import codecs
import csv
import datetime
import io
import re
import unicodedata
import warnings
from collections import Counter
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple

from cpmcore._errors import InputError, listed, optional, warn

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # first, since it starts with UTF-16's
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old .xls or a password-protected workbook",
    b"\x1f\x8b": "compressed",
    b"%PDF": "a PDF",
    b"PAR1\x15": "a Parquet file",
}
_CONTROL = re.compile("[\x00-\x08\x0e-\x1f]")
_WESTERN = frozenset("àáâãäåæçèéêëìíîïñòóôõöøùúûüýßœµ°±²³×·–—‘’“”„€£§‰…©®™ºª\u00a0")
_SEPARATORS = "\t;|,"  # the comma last, since it also turns up in numbers and titles
_SAMPLE = 200  # lines from which the separator is told
_PADDING = " \t\r\n\f\v\u00a0\u2007\u2009\u202f\u3000\u200b\ufeff"

Cell = str | int | float  # a blank is ""


class Row(NamedTuple):
    """The cells of one line, which is counted from 1 as editors and spreadsheets do."""

    line: int
    cells: list[Cell]

    @property
    def filled(self) -> int:
        return len(self.cells) - self.cells.count("")


class Grid(NamedTuple):
    """The rows that hold anything, and the separator if they come from a text file."""

    rows: list[Row]
    sep: str | None


def read_grid(path: Path, sheet: str | int | None, encoding: str | None, sep: str | None) -> Grid:
    """Read a file by its content, whatever its name ends in."""
    content = _read_bytes(path)
    for signature, what in _OTHER_FORMATS.items():
        if content.startswith(signature):
            raise InputError(f"The file is {what}. Save it as CSV or as a plain .xlsx.")
    if content.startswith(b"PK\x03\x04"):
        return Grid(_read_workbook(content, sheet), None)
    if sheet is not None:
        raise InputError("The file is text, and has no sheets. Leave sheet= out.")
    return _read_text(_decode(content, encoding), sep)


def _read_bytes(path: Path) -> bytes:
    try:
        if path.is_dir():
            raise InputError("This is a directory. Name a file in it.")
        return path.read_bytes()
    except FileNotFoundError:
        raise InputError("There is no such file. Check the path.") from None
    except OSError as error:
        raise InputError(f"The file cannot be opened: {error.strerror}.") from None


def _decode(content: bytes, encoding: str | None) -> str:
    encoding = encoding or _marked_encoding(content)
    try:
        text = content.decode(encoding or "utf-8")
    except (LookupError, TypeError):
        raise InputError(f"encoding={encoding!r} is unknown. Try 'utf-8' or 'cp1252'.") from None
    except UnicodeError:
        if encoding is not None:
            raise InputError(
                f"The file is not valid {encoding} text. Pass its encoding=, or save it as UTF-8."
            ) from None
        text = _decode_western(content)
    return _plain_text(text)


def _plain_text(text: str) -> str:
    text = text.removeprefix("\ufeff").rstrip("\x1a")  # DOS ends a file with Ctrl-Z
    if _CONTROL.search(text):
        raise InputError(
            "The file holds binary data, not CSV, TSV or xlsx. If it is text, pass encoding=."
        )
    if re.match(r"\s*(<(!doctype|\?xml|html|table)|\[?\s*\{\s*\")", text, re.IGNORECASE):
        raise InputError("The file holds HTML, XML or JSON. Save it as CSV or .xlsx.")
    return _one_spelling(text)


def _one_spelling(text: str) -> str:
    """Text without the invisible differences that would split one level into two."""
    return unicodedata.normalize("NFC", text).replace("\u00a0", " ").replace("\u202f", " ")


def _marked_encoding(content: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return encoding
    # In UTF-16, every digit and separator has a zero byte, always on the same side.
    start = content[:4096]
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 8 > 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _decode_western(content: bytes) -> str:
    """Text in Windows-1252, unless it looks like another code page or like damaged UTF-8."""
    text = _plain_text(content.decode("cp1252", errors="replace"))
    words = set(re.findall(r"[A-Za-z]*[^\x00-\x7f][A-Za-z\x80-\uffff]*", text))
    letters = {char.lower() for word in words for char in word if not char.isascii()}
    partly_utf8 = not content.decode(errors="ignore").isascii()
    if partly_utf8 or not letters <= _WESTERN or re.search("[À-ÿ]{3}", text):
        raise InputError(
            "The file is not UTF-8, and does not say which code page it uses. "
            "Pass encoding=, such as 'cp1250', 'cp1251' or 'cp932'."
        )
    warn(
        f"The file is not UTF-8. Read as Windows-1252 it has {listed(sorted(words), 3)}. "
        "Pass encoding='cp1252' to confirm that, or name another encoding."
    )
    return text


def _read_text(text: str, sep: str | None) -> Grid:
    if sep is not None and not (isinstance(sep, str) and len(sep) == 1 and sep not in '"\r\n'):
        raise InputError(f"sep must be one character, such as ';' or '\\t', not {sep!r}.")
    if declared := re.match(r'"?sep=([^"\r\n])"?\1*[ ]*(?=[\r\n])', text, re.IGNORECASE):
        text, sep = text[declared.end() :], sep or declared[1]
    sep = sep or _find_separator(text)
    # A strict reader notices a quote left open, but also objects to spaces after a closed one.
    if '" ' in text and sep != " ":
        text = re.sub(r'("[^"]*")[ ]*', lambda quoted: _unpadded(quoted, sep), text)
    reader = csv.reader(
        io.StringIO(text, newline=None), delimiter=sep, skipinitialspace=True, strict=True
    )
    rows, line = [], 1
    try:
        for fields in reader:
            cells: list[Cell] = [field.strip(_PADDING) for field in fields]
            if any(cells):
                rows.append(Row(line, cells))
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"Line {line} has a stray or unclosed quote ({error}). Correct it, or pass sep=."
        ) from None
    return Grid(rows, sep)


def _unpadded(quoted: re.Match[str], sep: str) -> str:
    ends_field = quoted.string[quoted.end() : quoted.end() + 1] in (sep, "\r", "\n", "")
    return quoted[1] if ends_field else quoted[0]


def _find_separator(text: str) -> str:
    """The separator that splits the most lines into the same number of fields."""
    unquoted = re.sub(r'"[^"]*"', "q", text[:2_000_000])
    lines = list(islice(filter(str.strip, io.StringIO(unquoted, newline=None)), _SAMPLE))
    regular = {sep: _regular_lines(lines, sep) for sep in _SEPARATORS}
    if not any(re.search(r"(?<!\d),|,(?!\d)|^[^\W\d]\w*,", line) for line in lines):
        regular[","] = []  # only ever inside numbers, where a header's commas would not be
    best = max(regular.values(), key=len)
    for sep, found in regular.items():
        # Decimal commas can outnumber semicolons, but they do not split the header.
        if found and (found == best or (2 * len(found) >= len(best) and found[0] not in best)):
            return sep
    return "\t"  # a single column


def _regular_lines(lines: list[str], sep: str) -> list[int]:
    """The lines that `sep` splits into its most usual number of fields."""
    counts = [line.count(sep) for line in lines]
    usual = Counter(filter(None, counts)).most_common(1)
    found = [at for at, count in enumerate(counts) if usual and count == usual[0][0]]
    if len(found) > 1 or not counts:
        return found
    return [0] if counts[0] else []  # one split line further down is only a cell's own text


def _read_workbook(content: bytes, sheet: str | int | None) -> list[Row]:
    openpyxl = optional("openpyxl", "excel")
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions
            values = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            name, rows = _choose_sheet(values, sheet)
            written = openpyxl.load_workbook(io.BytesIO(content))[name]
            _check_formulas(values[name], written)
            _check_merges(written, rows)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # zipfile, the XML parser and openpyxl each have their own
        raise InputError(
            f"The file is damaged or is not an .xlsx workbook ({type(error).__name__}). "
            "Save it again as .xlsx or CSV."
        ) from error
    return rows


def _choose_sheet(book: Any, sheet: str | int | None) -> tuple[str, list[Row]]:
    names = [page.title for page in book.worksheets]
    if sheet is not None:
        name = names[sheet] if isinstance(sheet, int) and 0 <= sheet < len(names) else sheet
        if name not in names:
            raise InputError(f"There is no sheet {sheet!r}. Pass sheet= one of {listed(names)}.")
        return str(name), _sheet_rows(book[name])
    visible = [page for page in book.worksheets if page.sheet_state == "visible"]
    used = {page.title: rows for page in visible if (rows := _sheet_rows(page))}
    tables = [name for name, rows in used.items() if _holds_table(rows)] or list(used)
    if len(tables) > 1:
        raise InputError(f"Several sheets hold data. Pass sheet= one of {listed(tables)}.")
    return (tables[0], used[tables[0]]) if tables else (names[0], [])


def _holds_table(rows: list[Row]) -> bool:
    """Whether a sheet is more than a few lines of notes."""
    return len(rows) > 1 and (len(rows) > 5 or any(row.filled > 1 for row in rows))


def _sheet_rows(page: Any) -> list[Row]:
    page.reset_dimensions()  # some programs record a wrong size, which would cut the table short
    rows = [Row(line, list(map(_cell, cells))) for line, cells in enumerate(page.iter_rows(), 1)]
    rows = [row for row in rows if row.filled]
    width = max((len(row.cells) for row in rows), default=0)
    return [Row(line, cells + [""] * (width - len(cells))) for line, cells in rows]


def _cell(cell: Any) -> Cell:
    value = cell.value
    if value is None:
        return ""
    if type(value) in (int, float):
        # Some labs store 20 and let the cell's format show it as <20.
        shown = re.match(r'(?:\[[^\]]*\])*["\\]?([<>]\\?=?|[≤≥])[^;]*$', cell.number_format or "")
        return shown[1].replace("\\", "") + repr(value) if shown else value
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    return _one_spelling(str(value).strip(_PADDING))


def _check_formulas(values: Any, written: Any) -> None:
    """Refuse formulas that were never calculated, which would pass for blanks."""
    for cell in chain.from_iterable(values.iter_rows()):
        unset = cell.value is None and cell.data_type == "n" and hasattr(cell, "coordinate")
        if unset and written[cell.coordinate].data_type == "f":
            raise InputError(
                f"Cell {cell.coordinate} has a formula with no stored result. "
                "Open the workbook in a spreadsheet program and save it again."
            )


def _check_merges(written: Any, rows: list[Row]) -> None:
    """Refuse a cell merged down over several rows: all but the first would pass for blanks."""
    lines = {row.line for row in rows}
    for span in written.merged_cells.ranges:
        covers_rows = not lines.isdisjoint(range(span.min_row + 1, span.max_row + 1))
        if covers_rows and written.cell(span.min_row, span.min_col).value is not None:
            raise InputError(f"Cells {span} are merged. Unmerge them, and fill in every row.")
