"""Text in any encoding as UTF-8, and what to make of bytes whose encoding nothing states."""

from __future__ import annotations

import codecs
import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from cpmcore._errors import DataWarning, InputError, listed, warn
from cpmcore._tables.grid import tidy_text
from cpmcore._tables.records import all_tidy
from cpmcore._typing import Array

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # first, since it starts with UTF-16's
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CONTROL = re.compile("[\x00-\x08\x0e-\x1f]")
_STRAY = re.compile("[\udc80-\udcff]")  # how Python keeps a byte that is not UTF-8
_WESTERN = frozenset("àáâãäåæçèéêëìíîïñòóôõöøùúûüýßœµ°±²³×·–—‘’“”„€£§‰…©®™ºª\u00a0")
_BINARY = "The file holds binary data, not a table. If it is text, pass encoding=."


def as_utf8(content: bytes, encoding: str | None) -> bytes:
    """The content in UTF-8. If nothing states its encoding, stray bytes stay, for `Cleaner`."""
    if encoding := encoding or _marked_encoding(content):
        try:
            content = content.decode(encoding).encode()
        except UnicodeError:
            raise InputError(
                f"The file is not valid {encoding} text. Pass its encoding=, or save it as UTF-8."
            ) from None
        except (LookupError, TypeError, ValueError):
            raise InputError(
                f"encoding={encoding!r} is unknown. Try 'utf-8' or 'cp1252'."
            ) from None
    content = content.removeprefix(codecs.BOM_UTF8).rstrip(b"\x1a")  # DOS ends a file with Ctrl-Z
    start = content[:4096].decode(errors="replace")
    if len(_CONTROL.findall(start)) > 2 + len(start) / 50:
        raise InputError(_BINARY)
    if re.match(r"\s*(<(!doctype|\?xml|html|table)|\[?\s*\{\s*\")", start, re.IGNORECASE):
        raise InputError("The file holds HTML, XML or JSON. Save it as CSV or .xlsx.")
    return content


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


class Cleaner:
    """Tidies cells, and reads those that are not UTF-8 as Windows-1252.

    It objects to nothing until `vouch` is told which cells are used.
    """

    def __init__(self) -> None:
        self._guessed: set[str] = set()
        self._binary: set[str] = set()

    def tidied(self, cells: Array) -> Array:
        if all_tidy(texts := cells.tolist()):
            return cells
        tidy = {cell: self._tidy(cell) for cell in set(texts)}
        return np.fromiter(map(tidy.__getitem__, texts), object, len(texts))

    def _tidy(self, cell: str) -> str:
        if guessed := _STRAY.search(cell):
            cell = cell.encode(errors="surrogateescape").decode("cp1252", errors="replace")
        text = tidy_text(cell)
        if guessed:
            self._guessed.add(text)
        if _CONTROL.search(text):
            self._binary.add(text)
        return text

    def vouch(self, cells: Iterable[Any]) -> None:
        """Refuse control codes, and what looks like another code page or like damaged UTF-8."""
        used = set(cells) if self._guessed or self._binary else set()
        if binary := sorted(used & self._binary):
            raise InputError(f"The cell {binary[0][:40]!r} has a control code. {_BINARY}")
        if not (guessed := used & self._guessed):
            return
        text = "\n".join(guessed)
        words = set(re.findall(r"[A-Za-z]*[^\x00-\x7f][A-Za-z\x80-\uffff]*", text))
        letters = {char.lower() for word in words for char in word if not char.isascii()}
        partly_utf8 = any(not cell.isascii() for cell in used - guessed)
        if partly_utf8 or not letters <= _WESTERN or re.search("[À-ÿ]{3}", text):
            raise InputError(
                "The file is not UTF-8, and does not say which code page it uses. "
                "Pass encoding=, such as 'cp1250', 'cp1251' or 'cp932'."
            )
        if words:
            warn(
                f"The file is not UTF-8. Read as Windows-1252 it has {listed(sorted(words), 3)}. "
                "Pass encoding='cp1252' to confirm that, or name another encoding.",
                DataWarning,
            )
