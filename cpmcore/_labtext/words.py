"""The signs, words and units that stand beside a lab result's number, or in its place."""

from __future__ import annotations

import re
from collections.abc import Mapping
from enum import IntFlag, auto
from typing import NamedTuple

from cpmcore._errors import InputError, listed
from cpmcore._labtext.numerals import Numeral, find_numeral, plain


class Claim(IntFlag):
    """What one part of a result says. A row's claims are those of its text and its remark."""

    NOTHING = 0
    NUMBER = auto()
    LESS = auto()
    AT_MOST = auto()
    GREATER = auto()
    AT_LEAST = auto()
    EQUAL = auto()
    UNDETECTED = auto()
    UNQUANTIFIED = auto()
    OVER_RANGE = auto()
    DETECTED = auto()
    NOTED = auto()  # a qualifier that leaves the number as it is, such as "estimated"
    VOID = auto()  # the user's word for a result to leave out
    UNIT = auto()
    UNKNOWN = auto()


class Notation(NamedTuple):
    """One result, taken apart."""

    claims: Claim
    numeral: Numeral | None = None
    unit: str = ""


def word_key(text: str) -> str:
    """A word without its case, spacing and punctuation: "N.D." and "n d" are both "nd"."""
    # Points and hyphens go only after a letter, since elsewhere they may belong to a number.
    word = "".join(plain(text).lower().split())
    word = re.sub(r"(?<=[a-z])(\.|[-_](?=[a-z]))", "", word)
    return re.sub(r"[()\[\];:]|,(?!\d)", "", word) or word


def _table(entries: Mapping[Claim, str]) -> dict[str, Claim]:
    return {word_key(word): claim for claim, words in entries.items() for word in words.split(",")}


def _phrases(sides: str, limits: str) -> str:
    return ",".join(side + limit for side in sides.split(",") for limit in limits.split(","))


_UNDER, _OVER = "<, below, below the, less than", ">, above, above the, greater than"
_DETECTION = "LOD, LLOD, LLD, LDL, DL, MDL, RL, detection, detection limit, limit of detection"
_QUANTITATION = (
    "LOQ, LLOQ, LLQ, QL, quantitation limit, quantification limit, "
    "limit of quantitation, limit of quantification"
)
_UPPER = "ULOQ, ULQ, UDL, ULOD, range, upper limit, upper limit of quantitation"

_BLANKS = frozenset(("", ".", "na", "n/a", "#n/a", "<na>", "nan", "null", "missing"))
_SIGNS = _table(
    {
        Claim.LESS: "<, less than, below",
        Claim.AT_MOST: "<=, =<, ≤, </=, < or =",
        Claim.GREATER: ">, greater than, more than, above",
        Claim.AT_LEAST: ">=, =>, ≥, >/=, > or =",
        Claim.EQUAL: "=",
        Claim.NOTED: "~, ≈, ∼",
    }
)
# These need a number beside them: alone, a U may as well stand for "unknown".
_FLAGS = _table(
    {
        Claim.UNDETECTED: "U, UJ",
        Claim.NOTED: "J, E, est, estimated",
        Claim.DETECTED: "detected",
    }
)
_WORDS = _table(
    {
        Claim.UNDETECTED: "ND, BDL, BLD, BLOD, TND, not detected, target not detected, "
        "none detected, non-detect, non-detected, not detectable, non-detectable, undetected, "
        "undetectable, OOR <, < OOR, below range," + _phrases(_UNDER, _DETECTION),
        Claim.UNDETECTED | Claim.AT_MOST: _phrases("<=, ≤", _DETECTION),
        Claim.UNQUANTIFIED: "BLQ, BLOQ, BQL, BLLOQ," + _phrases(_UNDER, _QUANTITATION),
        Claim.UNQUANTIFIED | Claim.AT_MOST: _phrases("<=, ≤", _QUANTITATION),
        Claim.OVER_RANGE: "ALQ, ALOQ, AQL, TNTC, too numerous to count, OOR >, > OOR, over range,"
        + _phrases(_OVER, _UPPER),
        Claim.OVER_RANGE | Claim.AT_LEAST: _phrases(">=, ≥", _UPPER),
        Claim.DETECTED | Claim.UNQUANTIFIED: "DNQ, detected not quantified, "
        "detected but not quantified, detected not quantifiable, detected but not quantifiable,"
        + _phrases("detected <, detected below", _QUANTITATION)
        + ", <LOQ detected, <LLOQ detected",
    }
)
_MEANINGS = {
    "below": Claim.UNDETECTED,
    "above": Claim.OVER_RANGE,
    "between": Claim.DETECTED | Claim.UNQUANTIFIED,
    "measured": Claim.NOTED,
    "missing": Claim.VOID,
    "unit": Claim.UNIT,
}

# Units are listed, not guessed: any other word after a number may be a warning about it.
_MEASURE = (
    r"(?:[fpnumcdk]?(?:g|l|mol|iu|u|eq|m[23²³]?|kat|osm|bq|ci|s)|copies|c|cells?|cfu|pfu|mpn|geq?"
    r"|gc|[abe]u|bau|counts?|cpm|rlu|mfi|od|pp[mbt]|[nf]tu|mmhg|sec|min|hr?|d|day|[hl]pf|%|‰)"
)
_SCALE = r"(?:log(?:10|2)?|[x*]?10(?:\^|\*\*?|e)\d{1,2}|[x*]?10[⁰¹²³⁴⁵⁶⁷⁸⁹]{1,2}|k)"
_UNIT = re.compile(rf"{_SCALE}?{_MEASURE}?(?:/(?:\d{{1,3}}|1000|1\.73)?{_MEASURE}){{0,3}}")
_SCALED_UNIT = re.compile(r"log|[x*]?10|k/|[%‰]$")
_UNIT_SPELLINGS = {"mcg": "ug", "mcl": "ul", "cps/": "copies/", "cp/": "copies/", "per": "/"}

_LONGEST = 200  # no result is longer, and free text is slow to take apart


def is_scaled(unit: str) -> bool:
    """Whether a unit changes the scale, so that a bare number beside it cannot be trusted."""
    return _SCALED_UNIT.match(unit) is not None


def shape_of(text: str) -> str:
    """`text` with every digit made a zero."""
    return re.sub("[1-9]", "0", text)


class Vocabulary:
    """The built-in words together with the user's, which take precedence."""

    def __init__(self, entries: Mapping[str, str] | None = None) -> None:
        entries = {} if entries is None else entries
        if not isinstance(entries, Mapping):
            raise InputError("vocabulary must be a dictionary, such as {'neg': 'below'}.")
        self.own: dict[str, Claim] = {}
        for word, meaning in entries.items():
            if not isinstance(meaning, str) or meaning not in _MEANINGS:
                raise InputError(
                    f"vocabulary maps {word!r} to {meaning!r}. Use one of {listed(_MEANINGS, 6)}."
                )
            if not word_key(str(word)):
                raise InputError("vocabulary has a blank word. Explain blanks with remarks=.")
            if self.own.setdefault(word_key(str(word)), _MEANINGS[meaning]) != _MEANINGS[meaning]:
                raise InputError(
                    f"vocabulary gives {word!r} two meanings; case and spacing do not tell "
                    "words apart. Keep one."
                )
        self._words = _WORDS | self.own
        self._qualifiers = _FLAGS | self._words
        self._shapes = {shape_of(word) for word in self.own if "0" in shape_of(word)}

    def resembles_code(self, text: str) -> bool:
        """Whether other digits could make `text` one of the user's codes, such as 1:20."""
        return bool(self._shapes) and shape_of(word_key(text)) in self._shapes

    def read_remark(self, text: str) -> Claim:
        """The claims of a cell in the column of remarks."""
        key = word_key(text)
        if key in _BLANKS:
            return self.own.get(key, Claim.NOTHING)
        return self._qualifiers.get(key, _SIGNS.get(key, Claim.UNKNOWN))

    def read_result(self, text: str) -> Notation:
        """Take a result apart into what it claims, its number and its unit."""
        if len(text.strip()) > _LONGEST:
            return Notation(Claim.UNKNOWN)
        text, key = plain(text), word_key(text)
        word = self._words.get(key)
        if word is not None and word not in (Claim.NOTED, Claim.UNIT):
            # A voided result is simply blank, so that its remark can still speak.
            return Notation(Claim.NOTHING if word == Claim.VOID else word)
        if key in _BLANKS:
            return Notation(Claim.NOTHING)
        numeral = find_numeral(text)
        if numeral is None or not (numeral.by_point or numeral.by_comma):
            return Notation(Claim.UNKNOWN)
        head, tail = text[: numeral.start], text[numeral.end :]
        if _runs_together(head, text[numeral.start], tail):
            return Notation(Claim.UNKNOWN)
        if "(" in head:  # ND (<20)
            tail = tail.replace(")", " ", 1)
        after, unit = self._read_tail(tail)
        return Notation(Claim.NUMBER | self._read_head(word_key(head)) | after, numeral, unit)

    def _read_head(self, key: str) -> Claim:
        """What stands before the number: a word, a sign, or a word and then a sign."""
        for cut in range(len(key), -1, -1):
            word = self._qualifiers.get(key[:cut]) if cut else Claim.NOTHING
            sign = _SIGNS.get(key[cut:]) if key[cut:] else Claim.NOTHING
            if word is not None and sign is not None and word != Claim.UNIT:
                return word | sign
        return Claim.UNKNOWN

    def _read_tail(self, tail: str) -> tuple[Claim, str]:
        """What stands after the number: a word, a unit, or both in either order."""
        parts = tail.split()
        if not parts:
            return Claim.NOTHING, ""
        for cut in range(len(parts), 0, -1):
            first, second = " ".join(parts[:cut]), " ".join(parts[cut:])
            if second.startswith("/"):
                continue  # the U of "20 U / mL" is part of the unit
            for word, unit in (first, second), (second, first):
                claim = self._qualifiers.get(word_key(word)) if word else Claim.NOTHING
                name = self._unit_name(unit) if unit else ""
                if claim is not None and claim != Claim.UNIT and name is not None:
                    return claim | (Claim.UNIT if name else Claim.NOTHING), name
        return Claim.UNKNOWN, ""

    def _unit_name(self, text: str) -> str | None:
        key = word_key(text)
        if self.own.get(key) == Claim.UNIT:
            return key
        if re.search(r"(?<!log)(?<!per)(?<=[a-z])[ ,;:(\[_-]+(?!per)[a-z]", text.lower()):
            return None  # two words: "U g/L" is a flag and a unit, not ug/L
        if re.match(r"/(?!100ml)(\d|u$)", key):
            return None  # a fraction or a flag: 1/2 g, 20/U
        for spelling, standard in _UNIT_SPELLINGS.items():
            key = key.replace(spelling, standard)
        # A lone letter is more often a flag: H for high, L for low.
        lone_letter = len(key) == 1 and key.isalpha()
        return key.lstrip("x*") if _UNIT.fullmatch(key) and not lone_letter else None


def _runs_together(head: str, first: str, tail: str) -> bool:
    """Whether it is unclear where the number starts or ends, as in ND-5, E-3 and 3.2E."""
    if head[-1:].isalpha() and first in "+-,.":
        return not (head.strip().lower() == "e" and first == ".")
    return tail.rstrip().lower() == "e"
