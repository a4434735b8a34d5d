"""Take one result apart: the signs, words and unit beside its number, or in its place."""

from __future__ import annotations

import re
from collections.abc import Mapping
from functools import reduce
from operator import or_
from typing import NamedTuple

from cpmcore._errors import InputError, listed
from cpmcore._labtext.lexicon import BLANKS, FLAGS, MEANINGS, REMARKS, SIGNS, WORDS, Claim, word_key
from cpmcore._labtext.numerals import Numeral, find_numeral, plain
from cpmcore._labtext.units import known_unit

_TITRE = re.compile(r"(?P<sign>[^\d.,+-]*)(?P<one>1\s*[:/]\s*)[1-9][\d,.]*\s*")
_LONGEST = 200  # no result is longer, and free text is slow to take apart


class Notation(NamedTuple):
    """One result, taken apart."""

    claims: Claim
    numeral: Numeral | None = None
    unit: str = ""


def shape_of(text: str) -> str:
    """`text` with every digit made a zero."""
    return re.sub("[1-9]", "0", text)


class Vocabulary:
    """The built-in words together with the user's, which take precedence."""

    def __init__(self, entries: Mapping[str, str] | None = None, unit: str | None = None) -> None:
        entries = {} if entries is None else entries
        if not isinstance(entries, Mapping):
            raise InputError("vocabulary must be a dictionary, such as {'neg': 'below'}.")
        self.own: dict[str, Claim] = {}
        for word, meaning in entries.items():
            if not isinstance(meaning, str) or meaning not in MEANINGS:
                raise InputError(
                    f"vocabulary maps {word!r} to {meaning!r}. Use one of {listed(MEANINGS, 6)}."
                )
            if not word_key(str(word)):
                raise InputError("vocabulary has a blank word. Explain blanks with remarks=.")
            if self.own.setdefault(word_key(str(word)), MEANINGS[meaning]) != MEANINGS[meaning]:
                raise InputError(
                    f"vocabulary gives {word!r} two meanings; case and spacing do not tell "
                    "words apart. Keep one."
                )
        if unit is not None:
            self.own.setdefault(word_key(unit), Claim.UNIT)
        self._words = WORDS | self.own
        self._qualifiers = FLAGS | self._words
        self._shapes = {shape_of(word) for word in self.own if "0" in shape_of(word)}
        # A user who gives 1:10 a meaning does not take it for a titre.
        self._titres = not any(_TITRE.fullmatch(str(word)) for word in entries)

    def resembles_code(self, text: str) -> bool:
        """Whether other digits could make `text` one of the user's codes, such as 1:20."""
        return bool(self._shapes) and shape_of(word_key(text)) in self._shapes

    def read_remark(self, text: str) -> Claim:
        """The claims of a cell in the column of remarks."""
        key = word_key(text.strip("'\"") or text)  # a sign may be quoted, lest a spreadsheet run it
        if key in BLANKS:
            return self.own.get(key, Claim.NOTHING)
        for known in self._qualifiers, SIGNS, REMARKS:
            if key in known:
                return known[key]
        codes = _codes_in(text)
        return reduce(or_, map(self.read_remark, codes)) if len(codes) > 1 else Claim.UNKNOWN

    def unknown_codes(self, remark: str) -> list[str]:
        return [code for code in _codes_in(remark) if Claim.UNKNOWN in self.read_remark(code)]

    def read_result(self, text: str) -> Notation:
        """Take a result apart into what it claims, its number and its unit."""
        if len(text.strip()) > _LONGEST:
            return Notation(Claim.UNKNOWN)
        text, key = plain(text), word_key(text)
        word = self._words.get(key)
        if word is not None and word not in (Claim.NOTED, Claim.UNIT):
            # A voided result is simply blank, so that its remark can still speak.
            return Notation(Claim.NOTHING if word == Claim.VOID else word)
        if key in BLANKS:
            return Notation(Claim.NOTHING)
        if self._titres and (titre := _TITRE.fullmatch(text)):
            found = self.read_result(text.replace(titre["one"], " " * len(titre["one"]), 1))
            return found._replace(claims=found.claims | Claim.TITRE)
        numeral = find_numeral(text)
        if numeral is None or not (numeral.by_point or numeral.by_comma):
            return Notation(Claim.UNKNOWN)
        head, tail = text[: numeral.start], text[numeral.end :]
        if _runs_together(head, text[numeral.start], tail):
            return Notation(Claim.UNKNOWN)
        if "(" in head:  # ND (<20)
            tail = tail.replace(")", " ", 1)
        after, unit = self._read_tail(tail.rstrip("↓↑") if head.strip() in ("<", ">") else tail)
        if tail.strip().lower() == "u" and "u" not in self.own:
            after |= Claim.LONE_U
        return Notation(Claim.NUMBER | self._read_head(word_key(head)) | after, numeral, unit)

    def _read_head(self, key: str) -> Claim:
        """What stands before the number: a word, a sign, or a word and then a sign."""
        for cut in range(len(key), -1, -1):
            word = self._qualifiers.get(key[:cut]) if cut else Claim.NOTHING
            sign = SIGNS.get(key[cut:]) if key[cut:] else Claim.NOTHING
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
            return known_unit(text) or key
        return known_unit(text)


def _codes_in(remark: str) -> list[str]:
    """A remark may have several, as in "U;J"."""
    return [code.strip() for code in remark.split(";" if ";" in remark else ",")]


def _runs_together(head: str, first: str, tail: str) -> bool:
    """Whether it is unclear where the number starts or ends, as in ND-5, E-3 and 3.2E."""
    if head[-1:].isalpha() and first in "+-,.":
        return not (head.strip().lower() == "e" and first == ".")
    return tail.rstrip().lower() == "e"


BUILT_IN = Vocabulary()  # with none of the user's own words
