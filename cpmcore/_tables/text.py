"""Delimited text. `records` finds the rows, and `fields` reads their cells."""

from __future__ import annotations

import csv
import io
import re
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from itertools import islice

import numpy as np
import pandas as pd

from cpmcore._errors import InputError
from cpmcore._tables import fields
from cpmcore._tables.encodings import Cleaner, as_utf8
from cpmcore._tables.grid import MISSING, Cell, Flaw, Grid, Repeated, Row, in_full
from cpmcore._tables.records import survey
from cpmcore._threads import threads
from cpmcore._typing import Array, Bools, Ints

_SEPARATORS = "\t;|,"  # the comma last, since it also turns up in numbers and titles
_SAMPLE = 200  # lines from which the separator is told
_BLOCK = 300_000  # cells that a thread reads at a time
_MOST_THREADS = 8
_DECLARED = re.compile(rb'"?sep=([^"\r\n])"?\1*[ ]*\r?\n', re.IGNORECASE)
# All but the last line of a block of comments, since that one may be the header.
_COMMENTS = re.compile(rb"(?:#(?!\d)[^\n]*\n\s*?(?=#(?!\d|N/A)))*")


class TextGrid(Grid):
    sep: str

    def __init__(self, content: bytes, encoding: str | None, sep: str | None, first: int) -> None:
        """Lines before the `first` are known not to belong to the table."""
        if sep is not None and not (isinstance(sep, str) and len(sep) == 1 and sep not in '"\r\n'):
            raise InputError(f"sep must be one character, such as ';' or '\\t', not {sep!r}.")
        content, start = _regular(as_utf8(content, encoding)), 0
        if declared := _DECLARED.match(content):
            start, sep = declared.end(), sep or declared[1].decode("cp1252", errors="replace")
        for _ in range(first - 1 - bool(declared)):
            if not (start := content.find(b"\n", start) + 1):
                start = len(content)
                break
        if first == 1 and (comments := _COMMENTS.match(content, start)):
            start = comments.end()
        sep = sep or _find_separator(content[start : start + 2_000_000].decode(errors="replace"))
        if not sep.isascii() or sep == "\0":
            content, sep = content[:start] + content[start:].replace(sep.encode(), b"\x1f"), "\x1f"

        line = content.count(b"\n", 0, start) + 1
        self._spans, facts, self._last, strays, unclosed = survey(content, start, line, ord(sep))
        quote = "Line {} has a stray or unclosed quote. Correct it, or pass sep=."
        if unclosed:
            raise InputError(quote.format(unclosed))
        self.flaws = [Flaw(line, column, quote.format(line)) for line, column in strays]
        self.lines, self.widths, self.filled, apart = facts.T
        self.sep, self.apart = sep, apart.astype(bool)
        self._content, self._cleaner = content, Cleaner()

    def rows(self, at: Ints, most: int | None = None) -> list[Row]:
        texts = (self._content[a:b].decode(errors="surrogateescape") for a, b in self._spans[at])
        before = csv.field_size_limit(2**31 - 1)
        try:
            split = [self._split(text, most)[:most] for text in texts]
        finally:
            csv.field_size_limit(before)
        cells = (self._cleaner.tidied(np.array(own, dtype=object)).tolist() for own in split)
        return list(map(Row, self.lines[at].tolist(), cells, self.apart[at].tolist()))

    def _split(self, record: str, most: int | None) -> list[str]:
        if most and '"' not in record and self.sep != " ":  # spares a wide file's other cells
            return record.split(self.sep, most)
        return next(csv.reader([record], delimiter=self.sep, skipinitialspace=True))

    def columns(
        self, at: Ints, wanted: Sequence[int], numeric: Collection[int] = (), mark: str = "."
    ) -> dict[int, Array | Repeated]:
        if not wanted or not len(at):
            return {k: np.empty(0, dtype=object) for k in wanted}
        plain = [k for k in numeric if self._last[1, k] < self.lines[at[0]] and mark != self.sep]
        worded = sorted({*wanted} - {*plain})
        slots = np.full(max(wanted) + 1, -1, np.int32)
        slots[plain + worded] = np.arange(len(plain) + len(worded))
        numbers = np.empty((len(plain), len(at)))
        bounds = np.empty((len(worded), len(at), 2), np.int64)
        starts, size = self._spans[at, 0], max(100, _BLOCK // len(slots))

        def fill(first: int) -> Array:
            rules = ord(self.sep), ord(mark), MISSING
            rows = starts, first, min(first + size, len(at))
            return fields.split(self._content, *rows, *rules, slots, numbers, bounds)

        blocks = range(0, len(at), size)
        count = min(len(blocks), threads.available(None), _MOST_THREADS)
        kinds = [fields.KINDS[kind] for kind in np.max(threads.mapped(fill, blocks, count), axis=0)]
        found: dict[int, Array | Repeated] = {
            k: own.astype(np.int64) if kind == "whole" else own
            for k, kind, own in zip(plain, kinds, numbers, strict=True)
        }
        found.update(zip(worded, threads.mapped(self._repeated, list(bounds), count), strict=True))
        # What was not plain numbers after all is read again, as text.
        again = [k for k, kind in zip(plain, kinds, strict=True) if kind == "text"]
        return found | self.columns(at, again)

    def _repeated(self, bounds: Ints) -> Repeated:
        codes, texts = fields.distinct(self._content, bounds)
        cells = np.array(texts, dtype=object)
        if (tidy := self._cleaner.tidied(cells)) is cells:
            return Repeated(codes, cells)
        places, cells = pd.factorize(tidy)
        return Repeated(places[codes], cells)

    def vouch(self, cells: Iterable[Cell]) -> None:
        self._cleaner.vouch(cells)

    def alike(self, at: Ints, row: int) -> Bools:
        """Only rows that begin with the same cell are split, to be compared in full."""
        sep, text = self.sep.encode(), np.frombuffer(self._content, np.uint8)
        padding = b' "\xef\xbb\xbf' + sep  # with a byte-order mark
        own = self._content[slice(*self._spans[row])].lstrip(padding)
        name = re.split(b'["\r\n%s]' % re.escape(sep), own)[0].rstrip(b" ")
        places, found = _past(padding, text, self._spans[at, 0]), np.arange(len(at))
        for offset, byte in enumerate(name):
            found = found[text[places[found] + offset] == byte]
        after = _past(b' "'.replace(sep, b""), text, places[found] + len(name))
        # A name with a separator or a quote in it has ended at that.
        found = found[np.isin(text[after], list(b"\r\n" + sep)) | (text[after - 1] == ord('"'))]
        header, *rows = (row.cells for row in self.rows(np.append(row, at[found])))
        same = np.zeros(len(at), bool)
        same[found] = [cells == header for cells in rows]
        return same

    def hashed(self, at: Ints) -> Bools:
        return np.frombuffer(self._content, np.uint8)[self._spans[at, 0]] == ord("#")

    def holds_anything(self, at: Ints, column: int) -> bool:
        last = self._last[0, column]
        if last < self.lines[at[0]] or last in self.lines[at]:
            return bool(last >= self.lines[at[0]])
        return bool((in_full(self.columns(at, [column])[column]) != "").any())


def _past(padding: bytes, text: Array, places: Ints) -> Ints:
    """From each place, the next that holds none of these bytes. A newline ends the text."""
    is_padding, places = np.isin(np.arange(256), list(padding)), places.copy()
    moving = np.flatnonzero(is_padding[text[places]])
    while len(moving):
        places[moving] += 1
        moving = moving[is_padding[text[places[moving]]]]
    return places


def _regular(content: bytes) -> bytes:
    """Text whose every line ends in a newline."""
    if b"\r" in content and content.count(b"\r") != content.count(b"\r\n"):
        content = content.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if b"\0" in content:  # at which pandas, in comparing cells, would end one
        content = content.replace(b"\0", b"\1")
    if b"\xc2" in content:
        content = content.replace("\u00a0".encode(), b" ")
    if content.endswith(b"\n"):
        return content
    return content + (b"\r\n" if b"\r\n" in content[:100_000] else b"\n")


def _find_separator(text: str) -> str:
    """The separator that splits the most lines into the same number of fields."""
    unquoted = re.sub(r'"[^"]*"', "q", text)
    lines = list(islice(filter(str.strip, io.StringIO(unquoted, newline=None)), _SAMPLE))
    lines = [line for line in lines if not line.startswith("# ")] or lines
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
