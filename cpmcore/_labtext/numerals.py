"""Numbers as people write them, and the choice between a decimal point and a decimal comma."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np

from cpmcore._errors import InputError
from cpmcore._labtext.digits import decimal_values
from cpmcore._typing import Array, Bools, Floats

# Unicode's own normal forms will not do: they move characters, and turn 10³ into 103.
_PLAIN = (
    {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}  # full-width forms
    | dict.fromkeys(map(ord, "\u00a0\u2007\u2009\u202f\u3000\u200b\ufeff"), ord(" "))
    | str.maketrans("−–’﹤﹥≦≧⩽⩾µμ×", "--'<>≤≥≤≥uux")
)
_LOWERED = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻", "0123456789+-")

_POWER = r"10\s*(?:(?:\^|\*\*)\s*(?P<power>[+-]?\d+)|(?P<raised>[⁺⁻]?[⁰¹²³⁴⁵⁶⁷⁸⁹]+))"
_NUMERAL = re.compile(
    rf"""(?P<sign>[+-]?) (?=[.,]?\d)
    (?: (?!10\s*(?:\^|\*\*|[⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻]))
        (?P<digits>[.,]?\d+ (?:[.,]\d+ | [ ']\d{{3}}(?!\d))* (?:\.(?!\d))?) )?
    # In blood counts, such as 5.2 x10^3/uL, the power belongs to the unit.
    (?: (?: (?(digits) \s*e (?P<exponent>[+-]?\d+) | (?!))
          | (?(digits) \s*[x*·]\s*) {_POWER} (?!\s*/\s*(?:l|ul|mcl|mm)) )
        (?![\d⁰¹²³⁴⁵⁶⁷⁸⁹]) )?""",
    re.VERBOSE | re.ASCII | re.IGNORECASE,
)
_UNGROUPED = {mark: re.compile(rf"\d*[{mark}]?\d*") for mark in ".,"}
_GROUPED = {
    # In threes, or in the Indian way: 12,34,567.
    ".": re.compile(r"([1-9]\d{0,2}([, '])\d{3}(\2\d{3})*|[1-9]\d?(,\d\d)+,\d{3})(\.\d*)?"),
    ",": re.compile(r"[1-9]\d{0,2}([. '])\d{3}(\1\d{3})*(,\d*)?"),
}

# A number in Python's syntax: each item is a character, or the position of a digit in the text.
Spelling = list[int | str]


class Numeral(NamedTuple):
    """Where a number stands in a text, and how each decimal mark reads it, if it can."""

    start: int
    end: int
    by_point: Spelling | None
    by_comma: Spelling | None


def plain(text: str) -> str:
    """`text` with typographic variants replaced, each character keeping its position."""
    return text if text.isascii() else text.translate(_PLAIN)


def find_numeral(text: str) -> Numeral | None:
    """The first number in a plain text."""
    match = _NUMERAL.search(text)
    if match is None or not (match["digits"] or match["power"] or match["raised"]):
        return None
    return Numeral(*match.span(), _spell(match, "."), _spell(match, ","))


def _spell(match: re.Match[str], mark: str) -> Spelling | None:
    def copied(group: str) -> Spelling:
        characters = enumerate(match[group] or "", match.start(group))
        kept = {mark: ".", "-": "-"}
        return [kept.get(char, at) for at, char in characters if char.isdigit() or char in kept]

    exponent = [*copied("exponent"), *copied("power"), *(match["raised"] or "").translate(_LOWERED)]
    digits = match["digits"] or ""
    if not _UNGROUPED[mark].fullmatch(digits) and (
        exponent or not _GROUPED[mark].fullmatch(digits)
    ):
        return None
    return copied("sign") + (copied("digits") or ["1"]) + (["e", *exponent] if exponent else [])


def evaluate(spelling: Spelling | None, characters: Array) -> Floats:
    """The numbers in texts that share a spelling, given as one row of code points each."""
    if spelling is None:
        return np.full(len(characters), np.nan)
    digits = [item for item in spelling if isinstance(item, int)]
    if 0 < len(digits) <= 18 and "e" not in spelling:
        decimals = len(spelling) - spelling.index(".") - 1 if "." in spelling else 0
        values = decimal_values(characters, np.array(digits, np.int64), decimals)
        return -values if spelling[0] == "-" else values
    columns = [item if isinstance(item, int) else 0 for item in spelling]
    letters = np.ascontiguousarray(characters.take(columns, axis=1), dtype=np.uint8)
    for column, item in enumerate(spelling):
        if isinstance(item, str):
            letters[:, column] = ord(item)
    return np.fromiter(map(float, letters.view(f"S{len(spelling)}").ravel().tolist()), np.float64)


class Readings(NamedTuple):
    """A column's numbers under each decimal mark, with NaN where that mark cannot read one."""

    by_point: Floats
    by_comma: Floats

    def under(self, mark: str) -> Floats:
        return self.by_point if mark == "." else self.by_comma

    def proving(self, mark: str) -> Bools:
        """The rows that only `mark` can read: 0.5 and 1,000,000 prove the point."""
        return ~np.isnan(self.under(mark)) & np.isnan(self.under(other_mark(mark)))

    def proven(self) -> set[str]:
        """The marks that some row proves. Two are a contradiction."""
        return {mark for mark in ".," if self.proving(mark).any()}

    def doubtful(self, mark: str) -> Bools:
        """The rows in which `mark` may as well group thousands, such as 1,200 for the comma."""
        return np.abs(self.under(mark)) < np.abs(self.under(other_mark(mark)))


def other_mark(mark: str) -> str:
    """The comma for the point, and the point for the comma."""
    return "," if mark == "." else "."


def check_decimal(decimal: object) -> None:
    """Refuse a `decimal=` that is not a decimal mark."""
    if decimal is not None and not (isinstance(decimal, str) and decimal in (".", ",")):
        raise InputError(f"decimal must be '.' or ',', not {decimal!r}.")
