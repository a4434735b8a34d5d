"""Whether a column marks an outcome's results as past a limit, and in which rows.

A cell alone proves little, since ND is also a state and U an unknown sex. So a column is judged by
its name, by its other cells, and by the results in the rows that it would mark.
"""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np

from cpmcore._labtext.lexicon import DOWN, UP, Claim, word_key
from cpmcore._labtext.neighbours import FEW, Neighbours
from cpmcore._labtext.scanning import scan
from cpmcore._labtext.vocabulary import BUILT_IN
from cpmcore._typing import Bools

Options = list[tuple[str, str]]  # each with its value, or "" if that is for the user to find

_AMBIGUOUS = {"below", "above", "over", "undetermined", "notpresent", "bld", "tnd", "overflow"}
# Marks that the vocabulary lacks. They are believed only with more to go on.
_COMPOUND = re.compile(r"[A-Z*+]{0,2}U[A-Z*+ -]{0,3}")  # such as UB and U*
_PHRASE = re.compile(
    r"(?i)<\s*[a-z]+|lo[dq]"
    r"|.*(\b(not|non|un)[ -]?detect|(\bbelow|\bunder|less than|<).*\b(limit|l?lo[dq])).*"
)
_NEGATIVE = re.compile(r"(?i)neg(ative)?|absent|non-?reactive|no growth|n\.n\.")
_YES = {"1", "1.0", "true", "t", "y", "yes"}
_NO = {"0", "0.0", "false", "f", "n", "no"}
_ALSO_YES, _ALSO_NO = {"x", "*", "-1", "left", "censored"}, {"none"}  # which below= does not take


class Marks(NamedTuple):
    rows: Bools
    options: Options  # none if the column should be the outcome itself
    upward: bool = False
    unknown: tuple[str, ...] = ()  # other codes, whose meaning the user must give


def marks_in(near: Neighbours, name: str) -> Marks | None:
    return _flags(near, name) or _remarks(near, name) or _twin(near, name)


def _flags(near: Neighbours, name: str) -> Marks | None:
    """Yes or no, to the question that the column's name asks."""
    heading = near.heading_of(name)
    detected = heading.surely("detected") and not heading.surely("nondetect")
    if not (detected or near.may_be(name, "nondetect") or near.may_be(name, "censored")):
        return None
    texts = [text for text in near.coded(name)[1] if text]
    if not {text.lower() for text in texts} <= _YES | _NO | _ALSO_YES | _ALSO_NO:
        return None
    marking = _NO if detected else _YES | _ALSO_YES
    rows = near.where(name, lambda text: text.lower() in marking)
    if not rows.any() or rows.all() or (side := _side(near, name, rows)) is None:
        return None
    if not detected and near.where(name, lambda text: text.lower() in _YES | _NO).all():
        return Marks(rows, [(side, name)], side == "above")
    words = [f"{text}={side if text.lower() in marking else 'measured'}" for text in texts]
    return Marks(rows, [("remarks", name), *(("vocabulary", w) for w in words)], side == "above")


def _side(near: Neighbours, name: str, rows: Bools) -> str | None:
    """Where the flagged results lie. A column called censored may be about follow-up instead."""
    heading = near.heading_of(name)
    its_own = heading.subject <= near.heading.subject
    if heading.surely("censored") and its_own and near.heading.is_duration:
        return "above"
    if near.look_censored(rows):
        return "below"
    if heading.surely("censored") and near.look_censored(rows, upward=True):
        return "above"
    # Many limits may be spread widely among the measured values.
    error = (len(rows) / (12 * rows.sum() * (~rows).sum())) ** 0.5
    enough = 0.5 if heading.surely("nondetect") else max(0.7, 0.5 + 3 * error)
    return "below" if its_own and near.lowness(rows) > enough else None


def _remarks(near: Neighbours, name: str) -> Marks | None:
    """Signs, codes and words."""
    texts, heading = near.coded(name)[1], near.heading_of(name)
    if len(texts) > FEW and not near.may_be(name, "remark"):
        return None
    claims = {text: BUILT_IN.read_remark(text) for text in texts}
    others = [text for text in texts if Claim.UNKNOWN in claims[text]]
    if any(re.match(r"[<>=≤≥ ]*-?[.,]?\d[\d.,]*$", text) for text in others):
        return None  # with numbers, it holds results
    jobs = "remark", "censored", "nondetect"
    sure = any(map(heading.surely, jobs))
    hinted = any(near.may_be(name, job) for job in (*jobs, "detected"))
    known = [t for t, c in claims.items() if c & (DOWN | UP) and Claim.NUMBERLESS not in c]
    taught = [t for t in others[:FEW] if t not in known and _is_unlisted_mark(near, name, t, sure)]
    if not (marking := {*known, *taught}):
        return None

    rows, keys = near.where(name, marking.__contains__), list(map(word_key, known))
    sides = {bool(claims[text] & UP) for text in marking}
    upward = sides == {True}
    if sure or taught or any(not key.isalpha() for key in keys):  # the last is a sign
        believed = True
    elif any(len(key) > 2 and key not in _AMBIGUOUS for key in keys):
        believed = hinted or near.look_censored(rows, upward)
    else:
        believed = len(sides) == 1 and (hinted or not (others or heading.describes))
        believed = believed and near.look_censored(rows, upward, surely=bool(others))
    if not believed:
        return None
    words = [("vocabulary", f"{text}=below") for text in taught[:5]]
    codes = [code for t in others if t not in taught for code in BUILT_IN.unknown_codes(t)]
    return Marks(rows, [("remarks", name), *words], upward, tuple(dict.fromkeys(codes)))


def _is_unlisted_mark(near: Neighbours, name: str, text: str, sure: bool) -> bool:
    if sure and _COMPOUND.fullmatch(text):
        return True
    if _PHRASE.fullmatch(text[:300]):
        return near.look_censored(near.where(name, text.__eq__))
    # A negative test may be of anything, unless its rows are just those without a value.
    return bool(_NEGATIVE.fullmatch(text)) and near.are_the_blanks(near.where(name, text.__eq__))


def _twin(near: Neighbours, name: str) -> Marks | None:
    """The same results as text, with the signs and words that the numbers have lost."""
    codes, texts = near.coded(name)
    marked = scan(np.array(texts, dtype=object), BUILT_IN).has(DOWN | UP)
    if not marked.any():
        return None
    numbers = near.numbers(name)
    both = np.isfinite(numbers) & ~near.blank
    same = np.isclose(numbers[both], near.values[both], rtol=1e-6, atol=0)
    return Marks(marked[codes], []) if len(same) > 1 and same.mean() > 0.9 else None
