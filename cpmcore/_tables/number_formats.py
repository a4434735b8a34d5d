"""What a workbook's number format makes a cell say.

Laboratories store 5 and let the format show "<5" or "5.0 U". So the format's words count. Its
rounding does not: the number keeps all the digits that were stored.
"""

from __future__ import annotations

import operator
import re
from decimal import Decimal
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from cpmcore._labtext.lexicon import DOWN, UP, Claim
from cpmcore._labtext.vocabulary import BUILT_IN
from cpmcore._tables.grid import Cell, tidy_text
from cpmcore._typing import Array

_TOKEN = re.compile(
    r'"(?P<quoted>[^"]*)"?|\\(?P<escaped>.)|(?P<padding>[_*].)|\[(?P<bracket>[^\]]*)\]'
    r"|(?P<digits>general|[0#?.,]*[0#?][0#?.,]*(?:e[+-][0#]+)?)|(?P<other>.)",
    re.IGNORECASE | re.DOTALL,
)
_CONDITION = re.compile(r"(<=|>=|<>|<|>|=)\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)", re.I)
_COMPARE = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "=": operator.eq,
    "<>": operator.ne,
}
_ORNAMENT = re.compile(r"[\s()+\-−–—$€£¥]*")
_DASHES = ("-", "--", "−", "–", "—")


class Dressed(str):
    """A number as shown, with words that may be no more than the whole column's unit."""

    number: int | float
    dress: str


class _Section(NamedTuple):
    """One of a format's parts, which semicolons divide."""

    condition: tuple[str, float] | None
    before: str
    digits: str  # such as "0.0"; empty if the section does not show the number
    after: str
    percent: bool


@lru_cache(maxsize=1024)
def _sections(code: str) -> list[_Section]:
    sections = [_Section(None, "", "", "", False)]
    for token in _TOKEN.finditer(code):
        last, text = sections[-1], token["quoted"] or token["escaped"] or token["other"] or ""
        if currency := re.match(r"\$([^-]*)", token["bracket"] or ""):  # as in [$€-407]
            text = currency[1]
        if token["other"] == ";":
            sections.append(_Section(None, "", "", "", False))
        elif condition := _CONDITION.fullmatch(token["bracket"] or ""):
            sections[-1] = last._replace(condition=(condition[1], float(condition[2])))
        elif token["digits"] or token["other"] == "@":
            # Text between two groups of digits, as in a fraction, is part of the number.
            sections[-1] = last._replace(digits=last.digits + token[0], after="")
        else:
            side = "after" if last.digits else "before"
            last = last._replace(percent=last.percent or token["other"] == "%")
            sections[-1] = last._replace(**{side: getattr(last, side) + text})
    return sections


def _section_for(number: float, code: str) -> _Section | None:
    sections = _sections(code)[:3]
    sections = [s for s in sections if s.digits != "@"] or sections
    usual = [(">" if len(sections) > 2 else ">=", 0.0), ("<", 0.0)]
    for at, section in enumerate(sections):
        if section.condition is None and at == len(sections) - 1:
            return section
        sign, bound = section.condition or usual[at]
        if _COMPARE[sign](number, bound):
            return section
    return None


def _drops_minus(section: _Section, code: str) -> bool:
    """A section for negative numbers alone shows no sign, so 0.0;"<"0.0 makes "<5" of -5. If its
    words are those of the positive numbers, a colour is what shows the sign."""
    if re.search(r"[-−]\s*$|^\s*\(\s*$", section.before) or section.after.endswith(("-", "−")):
        return False
    bounds = [own.condition[1] for own in _sections(code) if own.condition]
    positives = [
        _section_for(abs(bound) * k + 1e-300, code) for bound in (1, *bounds) for k in (0, 2)
    ]
    if any(own is section for own in positives):
        return False
    words = {(own.before.strip(), own.after.strip()) for own in positives if own}
    return (section.before.strip(), section.after.strip()) not in words or marks_limits(code)


def shown(number: int | float, code: str) -> Cell:
    """A number under a format: itself, a result such as "<5", `Dressed`, or blank if hidden."""
    if code == "General" or (section := _section_for(number, code)) is None:
        return number
    _, before, digits, after, percent = section
    if not digits:  # but a dash is how accounts show a zero
        return number if not number and before.strip(" $€£¥") in _DASHES else tidy_text(before)
    if _ORNAMENT.fullmatch(before + after):
        written = repr(number).removesuffix(".0")
        padded = re.fullmatch("0{2,}", digits) and written.isdecimal()
        return _dressed(written.zfill(len(digits)), number, "") if padded else number
    if number < 0 and _drops_minus(section, code):
        number = -number
    elif number < 0:
        before = re.sub(r"[-−]\s*$", "", before)
    written = repr(number).removesuffix(".0")
    if percent:
        written = f"{Decimal(written).scaleb(2):f}"
    text = tidy_text(before + written + after)
    if BUILT_IN.read_result(text).claims & (DOWN | UP):
        return text
    return _dressed(text, number, f"{before.strip()}0{after.strip()}")


def marks_limits(code: str) -> bool:
    """Whether a format shows some numbers as results past a limit."""
    texts = (own.before + "1" * bool(own.digits) + own.after for own in _sections(code))
    return any(BUILT_IN.read_result(tidy_text(text)).claims & (DOWN | UP) for text in texts)


def shown_text(text: str, code: str) -> str:
    """Text under a format such as "<"@."""
    section = _sections(code)[-1] if "@" in code else None
    if section is not None and section.digits == "@" and text.strip():
        text = section.before + text + section.after
    return tidy_text(text)


def _dressed(text: str, number: int | float, dress: str) -> Dressed:
    cell = Dressed(text)
    cell.number, cell.dress = number, dress
    return cell


def undressed(cells: Array) -> Array:
    """A column with its stored numbers, unless their formats tell some from the others."""
    worn = [cell for cell in cells.tolist() if isinstance(cell, Dressed)]
    if not worn:
        return cells
    dresses = {cell.dress for cell in worn} - {""}
    others = {cell for cell in cells.tolist() if not isinstance(cell, Dressed)}
    claims = {BUILT_IN.read_result(dress).claims for dress in dresses}
    if any("%" in dress for dress in dresses):  # beside the text "<1%", 0.05 must be 5%
        plain = len(dresses) == 1 and not any(
            isinstance(cell, str) and re.search(r"\d", cell) for cell in others
        )
    elif any(isinstance(cell, str) and BUILT_IN.read_result(cell).unit for cell in others):
        plain = not dresses
    elif all(Claim.UNKNOWN not in claim for claim in claims):
        plain = len({BUILT_IN.read_result(dress).unit for dress in dresses} - {""}) <= 1
    else:
        plain = len(dresses) == 1 and all(isinstance(cell, str) for cell in others)
    return np.array(
        [(c.number if plain else str(c)) if isinstance(c, Dressed) else c for c in cells.tolist()],
        dtype=object,
    )
