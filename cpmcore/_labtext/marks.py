"""Which column marks an outcome's results as past a limit, and in which rows.

The rows decide: those that are marked are blank, or pile up at one end, or stand on a column of
limits, and they fit no other column better. Known words and a telling name lower the evidence that
is needed, but prove little, since ND is also a state and U an unknown sex.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from difflib import SequenceMatcher
from typing import NamedTuple

import numpy as np

from cpmcore._censoring import ABOVE, AT_LEAST, AT_MOST, BELOW
from cpmcore._labtext.lexicon import DOWN, UP, Claim, word_key
from cpmcore._labtext.limits import StandIns, limits_for
from cpmcore._labtext.neighbours import FEW, Neighbours, overlap
from cpmcore._labtext.piles import Evidence, Piles, is_cut_short
from cpmcore._labtext.vocabulary import BUILT_IN
from cpmcore._typing import Bools, Floats

YES, NO = {"1", "1.0", "true", "t", "y", "yes"}, {"0", "0.0", "false", "f", "n", "no"}
ROLES = "censored", "undetected", "detected"  # that the name of a flag may hint at
_KINDS = {"below": (BELOW, AT_MOST), "above": (ABOVE, AT_LEAST)}
_AMBIGUOUS = {"below", "above", "over", "undetermined", "notpresent", "bld", "tnd", "overflow"}
_COMPOUND = re.compile(r"[A-Z*+]{0,2}U[A-Z*+ -]{0,3}")  # such as UB and U*
_PHRASE = re.compile(r"(?i)<\s*[^\W\d]|\b(not|non|un)[ -]?detect|\blo[dq]\b|(below|under).*limit")


class Marks(NamedTuple):
    name: str
    sides: dict[str, str]  # "below" or "above", for each cell that marks
    rows: Bools
    fit: float
    stated: bool  # whether the cells say so in words that are known


def best_marks(near: Neighbours, stand_ins: list[StandIns]) -> Iterator[Marks]:
    """The one column that fits best, and then any that marks the other side."""
    place = {name: k for k, name in enumerate(near.columns)}

    def merit(marks: Marks) -> tuple[float, int]:
        fit = marks.fit + _likeness(marks.name, near.outcome) + 0.3 * marks.rows.mean()
        fit += 0.5 * near.hints(marks.name, *ROLES)
        if not marks.stated:  # a lost sample is blank too
            fit -= 0.5 * np.isnan(near.values[marks.rows]).mean()
        return fit + 0.01 * marks.stated, -abs(place[marks.name] - place[near.outcome])

    found = [marks for name in near.unused if (marks := _marks_in(near, name, stand_ins))]
    sides: set[str] = set()
    for marks in sorted(found, key=merit, reverse=True):
        if sides.isdisjoint(marks.sides.values()) and not _fits_another(near, marks, place):
            sides.update(marks.sides.values())
            yield marks


def _marks_in(near: Neighbours, name: str, stand_ins: list[StandIns]) -> Marks | None:
    def evidence(cells: list[str], side: str) -> Evidence:
        rows = near.where(name, cells.__contains__) & near.plain
        codes = near.coded(name)[0]  # blanks that have a cell of their own are no counterexample
        others = near.plain & ~rows & np.isin(codes, codes[~near.blank])
        found = near.piles.evidence(rows, others, upward=side == "above")
        on_limits = (overlap(rows, own.rows & near.plain) for own in stand_ins if side == "below")
        return found._replace(piled=max([found.piled, *on_limits]))

    cells = near.texts(name, near.plain)
    if len(cells) > FEW and not near.hints(name, "remark"):
        return None
    if _holds_limits(near, name):
        return None
    worded, needed = _worded(near, name, cells)
    sides: dict[str, str] = {}
    fit = 0.0
    for side in "below", "above":
        if own := [cell for cell in worded if worded[cell] == side]:
            found = evidence(own, side)
            believed = found.score >= needed or found.is_outer or bool(sides)
        elif len(cells) <= 12:
            tries = [(evidence(own, side), own) for own in _tries(near, name, cells, side)]
            tries = [(found, own) for found, own in tries if not {*own} & {*worded, *sides}]
            tries = [pair for pair in tries if _suffices(near, name, *pair, side)]
            if believed := bool(tries):
                found, own = max(tries, key=lambda pair: pair[0].score + 0.05 * len(pair[1]))
        else:
            continue
        if believed:
            sides, fit = sides | dict.fromkeys(own, side), max(fit, found.fit)
    if not sides:
        return None
    rows = near.where(name, (sides := worded | sides).__contains__) & near.plain
    return Marks(name, sides, rows, fit, sides == worded)


def _holds_limits(near: Neighbours, name: str) -> bool:
    """No code is a fraction. Limits may be given just where the results are blank, as marks are."""
    stated = np.isfinite(numbers := near.numbers(name))
    if not stated.any() or stated.sum() < near.where(name, bool).sum():
        return False
    named = near.hints(name, "limit") and not near.hints(name, *ROLES)
    sparse = named and near.blank[stated].all() and (numbers > 1).any()
    return bool(sparse or (numbers % 1 > 0).any())


def _worded(near: Neighbours, name: str, cells: list[str]) -> tuple[dict[str, str], float]:
    """The cells whose signs or words speak of a limit, and the score that their rows must reach."""
    claims = {cell: BUILT_IN.read_remark(cell) for cell in cells[:500]}
    known = [c for c in claims if claims[c] & (DOWN | UP) and Claim.NUMBERLESS not in claims[c]]
    others = [cell for cell in claims if Claim.UNKNOWN in claims[cell] and cell not in known]
    if any(re.match(r"[<>=≤≥ ]*-?[.,]?\d[\d.,]*$", cell) for cell in others):
        return {}, 1  # results or codes
    named = near.hints(name, "remark", *ROLES)
    phrases = [c for c in others if _PHRASE.search(c[:300]) or (named and _COMPOUND.fullmatch(c))]
    sides = {cell: "above" if claims[cell] & UP else "below" for cell in (*known, *phrases[:5])}
    keys = list(map(word_key, known))
    if (named and known) or not all(key.isalpha() for key in keys):  # the second has a sign
        return sides, 0
    plain = any(len(key) > 2 and key not in _AMBIGUOUS for key in keys)
    sole = len({*sides.values()}) == 1 and (not others or (len(others) < 2 < len(cells)))
    return (sides, 0.6) if plain or phrases or sole else ({}, 1)


def _tries(near: Neighbours, name: str, cells: list[str], side: str) -> list[list[str]]:
    """Sets of cells that might mark: each by itself, all that are piled, and all that are blank."""
    cells = [cell for cell in cells if Claim.VOID not in BUILT_IN.read_remark(cell)]
    if near.hints(name, "undetected", "censored"):
        cells = [cell for cell in cells if cell.lower() not in NO]
    elif near.hints(name, "detected"):
        cells = [cell for cell in cells if cell.lower() not in YES and side == "below"]
    values = {cell: near.values[near.where(name, cell.__eq__) & ~near.blank] for cell in cells}
    piled = [cell for cell, own in values.items() if 0 < 3 * len(np.unique(own)) <= len(own)]
    blank = [cell for cell, own in values.items() if not len(own)]
    several = [piled] * (1 < len(piled) < len(cells)) + [blank] * (len(blank) > 1)
    return [[cell] for cell in cells] + several


def _suffices(near: Neighbours, name: str, found: Evidence, cells: list[str], side: str) -> bool:
    """Whether the rows alone show that these cells, which are no known words, mark a limit."""
    rows = near.where(name, cells.__contains__) & near.plain
    rest = near.values[near.plain & ~rows & ~near.blank]
    if not len(rest) or np.isin(near.kind, _KINDS[side]).any():  # the results have their flag
        return False
    values = near.values[rows & ~near.blank]
    if side == "above" and 2 * len(values) < rows.sum():
        return False
    roles = ROLES if side == "below" else ROLES[:1]
    if near.hints(name, *roles) and (_is_yes_no(near, name) or not near.hints(name, "limit")):
        # Those whose follow-up was censored may well have low results, but not piled ones.
        its_own = found.piled > 0.25 or near.outcome in name or not near.hints(name, "censored")
        return (found.score >= 0.6 and found.outer >= 0.55) or (found.is_outer and its_own)
    if rows.sum() < 3:
        return False
    # Blanks and zeros have other causes too, as has the lowest of a count.
    whole = not (rest % 1).any()
    if 2 * len(values) < rows.sum() or not values.any() or (whole and (values == 1).all()):
        if (found.piled < 0.6 or found.outer < 0.85) if len(values) else found.piled < 0.25:
            return False
        many = len(values) > 2 or rows.mean() >= 0.1 or is_cut_short(rest, int(rows.sum()))
        return (many and not whole) or bool(limits_for(near, rows))
    ends = values.min() <= rest.min() if side == "below" else values.max() >= rest.max()
    return found.piled >= 0.85 and found.outer >= (0.55 if ends else 0.75)


def _is_yes_no(near: Neighbours, name: str) -> bool:
    return {text.lower() for text in near.coded(name)[1]} <= {"", *YES, *NO}


def _likeness(one: str, other: str) -> float:
    """What it adds to a fit that two columns have similar names."""
    return 0.15 * SequenceMatcher(None, one.lower(), other.lower()).ratio()


def _fits_another(near: Neighbours, marks: Marks, place: dict[str, int]) -> bool:
    """Whether the column goes better with other results than with the outcome's."""
    side = min(marks.sides.values(), key=lambda side: side != "below")
    rows = near.where(marks.name, lambda cell: marks.sides.get(cell) == side)
    own = marks.fit + _likeness(marks.name, near.outcome)
    for name in near.columns.keys() - {marks.name, near.outcome}:
        values = near.numbers(name)
        stated = ~rows & np.isfinite(values)
        if len(np.unique(values[stated])) < 4 or _is_copy(near, values, stated):
            continue
        found = Piles(values, near.groups).evidence(rows, ~rows, upward=side == "above")
        nearer = abs(place[name] - place[marks.name]) <= abs(
            place[near.outcome] - place[marks.name]
        )
        if found.fit + _likeness(marks.name, name) > own + 0.015 and (found.score >= 0.6 or nearer):
            return True
    return False


def _is_copy(near: Neighbours, values: Floats, rows: Bools) -> bool:
    """Whether these rows have the outcome's results again, perhaps on another scale."""
    both = np.flatnonzero(rows & ~near.blank)[:2000]
    steps = np.diff(values[both][np.lexsort((values[both], near.values[both]))])
    return len(steps) > 3 and (steps >= 0).mean() > 0.98
