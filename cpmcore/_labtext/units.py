"""Units of measure: which words are units, and which units are metric multiples of each other."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np

from cpmcore._labtext.lexicon import word_key
from cpmcore._labtext.numerals import plain
from cpmcore._typing import Floats

# Units are listed, not guessed: any other word after a number may be a warning about it.
_MEASURE = (
    r"(?:[fpnumcdk]?(?:g|l|mol|iu|u|eq|m[23²³]?|kat|osm|bq|ci|s)|copies|c|cells?|cfu|pfu|mpn|geq?"
    r"|gc|[abe]u|bau|counts?|cpm|rlu|mfi|od|pp[mbt]|[nf]tu|mmhg|sec|min|hr?|d|day|[hl]pf|%|‰)"
)
_SCALE = r"(?:log(?:10|2)?|[x*]?10(?:\^|\*\*?|e)\d{1,2}|[x*]?10[⁰¹²³⁴⁵⁶⁷⁸⁹]{1,2}|k)"
_UNIT = re.compile(rf"{_SCALE}?{_MEASURE}?(?:/(?:\d{{1,3}}|1000|1\.73)?{_MEASURE}){{0,3}}")
_SCALED_UNIT = re.compile(r"log|[x*]?10|k/|[%‰]$")
_UNIT_SPELLINGS = {"mcg": "ug", "mcl": "ul", "cps/": "copies/", "cp/": "copies/", "per": "/"}
_UNIT_SPELLINGS |= {"m**": "m", "m^": "m", "mhos": "s", "mho": "s", "siemens": "s", "/cc": "/ml"}
_UNIT_SPELLINGS |= {
    "micro": "u",
    "milli": "m",
    "nano": "n",
    "grams": "g",
    "liter": "l",
    "litre": "l",
}

_PREFIXES = {"f": -15, "p": -12, "n": -9, "u": -6, "m": -3, "c": -2, "d": -1, "": 0, "k": 3}
_METRIC = re.compile(
    r"(?:[x*]?10(?:\^|\*\*?|e)(?P<power>\d\d?)|1(?P<zeros>0{0,6}))?"
    r"(?:(?P<prefix>[fpnumcdk]?)(?P<base>mol|osm|kat|eq|iu|bq|ci|m3|[glums])|(?P<other>[a-z]*))"
)
_PARTS_PER = {"ppm": -6, "ppb": -9}  # a ppt is a part per thousand to some, and per trillion


class Scale(NamedTuple):
    """A unit as 10**power of a base, such as -3 and "g/l". Equal scales are the same unit."""

    base: str
    power: int = 0


def is_scaled(unit: str) -> bool:
    """Whether a unit changes the scale, so that a bare number beside it cannot be trusted."""
    return _SCALED_UNIT.match(unit) is not None


def known_unit(text: str) -> str | None:
    """The one spelling of a listed unit, or None for any other text."""
    key = word_key(text)
    if re.search(r"(?<!log)(?<!per)(?<=[a-z])[ ,;:(\[_-]+(?!per)[a-z]", text.lower()):
        return None  # two words: "U g/L" is a flag and a unit, not ug/L
    if re.match(r"/(?!100ml)(\d|u$)", key):
        return None  # a fraction or a flag: 1/2 g, 20/U
    key = _standard(key)
    # A lone letter is more often a flag: H for high, L for low.
    lone_letter = len(key) == 1 and key.isalpha()
    return key.lstrip("x*") if _UNIT.fullmatch(key) and not lone_letter else None


def _standard(key: str) -> str:
    for spelling, standard in _UNIT_SPELLINGS.items():
        key = key.replace(spelling, standard)
    return key


def scale_of(unit: str) -> Scale:
    """Any text as a unit. One that is not understood is a multiple of nothing but itself."""
    text = re.sub(r"^([fpnum]?)M$", r"\1mol/L", plain(unit).strip())
    # What follows the unit, as in "mg/L as N", belongs to its base.
    measure, *note = re.split(
        r"(?<=[a-zA-Z])(?<!\bper)\s+(?!per\b)(?=[a-zA-Z@(])", text, maxsplit=1
    )
    key, rest = _standard(word_key(measure)).replace("³", "3"), word_key("".join(note))
    if key in _PARTS_PER:
        return Scale(f"parts {rest}", _PARTS_PER[key])
    bases, power = [], 0
    for at, part in enumerate(key.split("/")):
        if (found := _METRIC.fullmatch(part)) is None or part.startswith("log"):
            return Scale(_standard(word_key(text)))
        base, own = found["base"] or found["other"], _PREFIXES[found["prefix"] or ""]
        if base == "m3":
            base, own = "l", 3 * own + 3
        own += int(found["power"] or 0) + len(found["zeros"] or "")
        bases.append(base)
        power += -own if at else own
    return Scale(f"{'/'.join(bases)} {rest}", power)


def shifted(values: Floats, power: int) -> Floats:
    """`values` times 10**power, as if they had been written so: 0.07 becomes 70, not 70.00…01."""
    distinct, at = np.unique(values, return_inverse=True)
    parts = (repr(value).partition("e") for value in distinct.tolist())
    texts = (
        digits if digits == "nan" else f"{digits}e{int(exponent or 0) + power}"
        for digits, _, exponent in parts
    )
    return np.fromiter(map(float, texts), np.float64, len(distinct))[at]
