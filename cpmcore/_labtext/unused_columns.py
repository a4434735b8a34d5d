"""Search the columns beside an outcome for what its own column does not say.

Real exports keep the mark of a non-detect, its limit and its unit in other columns, and a fit that
overlooks them is wrong.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Iterator, Sequence
from itertools import compress, islice
from typing import NamedTuple

import numpy as np

from cpmcore._censoring import is_under
from cpmcore._columns import read as read_column
from cpmcore._errors import listed
from cpmcore._labtext.headings import Heading
from cpmcore._labtext.lexicon import FILLERS
from cpmcore._labtext.marks import Marks, Options, marks_in
from cpmcore._labtext.neighbours import FEW, Neighbours, describing
from cpmcore._labtext.units import known_unit, scale_of
from cpmcore._typing import Array, Bools, Floats, Ints

_NUMBER = re.compile(r"[-+]?\.?\d")


class Finding(NamedTuple):
    """What an unused column holds, and the options that would use it, if any would."""

    sentence: str
    options: Options


def could_matter(name: str, sample: Sequence[object], outcome: str, own: Sequence[object]) -> bool:
    """Whether a column is worth reading in full, by its name and its first cells. `own` are the
    outcome's."""
    its = Heading.of(name, outcome)
    if its.describes or its.names_analytes or its.subject == Heading.of(outcome).subject:
        return True
    numbered = [not isinstance(cell, str) or bool(_NUMBER.match(cell)) for cell in sample]
    if not any(numbered):
        return len(set(sample)) <= FEW
    same = [cell == other for cell, other in compress(zip(sample, own, strict=False), numbered)]
    return 2 * sum(same) > len(same)


def search(near: Neighbours, groups: Sequence[Ints]) -> Iterator[Finding]:
    """Results are compared only within `groups` of rows."""
    marked = list(_marked(near, near.plain))
    yield from (finding for _, finding in marked)
    if not marked and near.plain.all() and not near.used.get("limit"):
        yield from islice(_unmarked(near), 1)
    censored = np.logical_or.reduce([~near.plain, *(rows for rows, _ in marked)])
    yield from _units(near, censored, groups)
    yield from _analytes(near, groups)


def limit_columns(outcome: str, names: Sequence[str], units: bool = False) -> list[str]:
    """Those that may hold the outcome's limits, or the limits' `units`, by their names."""
    own = Heading.of(outcome)
    headings = {name: Heading.of(name, outcome) for name in describing(outcome, names, names)}
    limits = {name: its for name, its in headings.items() if its.may_be("limit", own)}
    return [name for name, its in limits.items() if its.surely("unit") == units]


def dropped_marks(
    outcome: str,
    values: Floats,
    names: Sequence[str],
    used: Collection[str],
    read: Callable[[str], Array],
) -> list[str]:
    """Warnings for `cpm`, where another column marks rows without a value as past a limit."""
    blank = np.isnan(values)
    if not blank.any():
        return []
    columns = {}
    for name in names:
        if name != outcome and name not in used:
            cells = read(name)
            some = cells[np.flatnonzero(blank)[:200]]
            some = some[~read_column(some, name).missing]
            if len(some) and could_matter(name, list(map(str, some)), outcome, ()):
                columns[name] = cells
    near = Neighbours(outcome, values, np.zeros(len(values), np.int8), columns, names, {})
    said = [f.sentence + _in_python(outcome, f.options) for _, f in _marked(near, blank)]
    for name in [] if said else [name for name in near.own if near.may_be(name, "limit")]:
        if near.are_the_blanks(stated := np.isfinite(near.numbers(name))):
            return [
                f"Column {name!r} has a limit just where {outcome!r} is blank, in "
                f"{_count(stated & blank)} that would be dropped. If those are non-detects, that "
                f"biases the fit: flag them with below=, and pass limit={name!r}."
            ]
    return said


def _in_python(outcome: str, options: Options) -> str:
    if not options:
        return ""
    words = dict(value.rsplit("=", 1) for option, value in options if option == "vocabulary")
    given = [(option, value) for option, value in options if option != "vocabulary"]
    if given[0][0] != "remarks":
        return f" Pass {', '.join(f'{o}={v!r}' if v else f'{o}=' for o, v in given)}."
    parts = [f"{option}=data[{value!r}]" if value else f"{option}=" for option, value in given]
    parts += [f"vocabulary={words}"] * bool(words)
    return f" Make the outcome with Outcome.parse(data[{outcome!r}], {', '.join(parts)})."


def _count(rows: Bools) -> str:
    return f"{rows.sum():,} row{'' if rows.sum() == 1 else 's'}"


def _marked(near: Neighbours, unexplained: Bools) -> Iterator[tuple[Bools, Finding]]:
    """The columns that mark these rows, each with the rows that no better column does."""
    found = [(name, marks) for name in near.own if (marks := marks_in(near, name))]
    for name, marks in sorted(found, key=lambda pair: (not pair[1].options, -pair[1].rows.sum())):
        if (rows := marks.rows & unexplained).any():
            unexplained = unexplained & ~rows
            yield rows, _of_marks(near, name, marks._replace(rows=rows))


def _of_marks(near: Neighbours, name: str, marks: Marks) -> Finding:
    rows, options = marks.rows, list(marks.options)
    fate = f"{near.outcome!r} is read as measured there"
    if lost := (rows & near.blank).sum():
        fate = f"{lost:,} with no value of {near.outcome!r} would be dropped"
    sentence = (
        f"Column {name!r} was not used, but it marks {_count(rows)} as past a limit "
        f"({listed(near.texts(name, rows), 3)}), and {fate}. That biases the fit."
    )
    if not options:
        return Finding(f"{sentence} Make {name!r} the outcome.", [])
    if marks.unknown:
        sentence += f" vocabulary= must also say what {listed(marks.unknown, 3)} means."
    fillers = [filler for filler in FILLERS if (near.values[rows] == filler).any()]
    if options[0][0] == "remarks":
        options += [("vocabulary", f"{filler}=missing") for filler in fillers]
    if (lost or fillers) and marks.upward:
        options.append(("upper_limit", ""))
    elif (lost or fillers) and not near.used.get("limit"):
        options.append(("limit", _limit_of(near, rows)))
    return Finding(sentence, options)


def _limit_of(near: Neighbours, rows: Bools) -> str:
    """The column that has limits for most of these rows, or "" if none has."""
    named = [name for name in near.own if near.may_be(name, "limit")]
    filled = {name: np.isfinite(near.numbers(name)[rows]).sum() for name in named}
    return max((name for name in named if filled[name]), key=filled.__getitem__, default="")


def _unmarked(near: Neighbours) -> Iterator[Finding]:
    """Nothing marks a non-detect, but results are blank beside a limit, or at it, or under it."""
    for name in near.own:
        heading = near.heading_of(name)
        its_own = near.may_be(name, "limit") and heading.subject <= near.heading.subject
        if not (its_own or heading.surely("detection limit")):
            continue
        limits = near.numbers(name)
        under, over = is_under(near.values, limits), is_under(limits, near.values)
        if not over.any() and not near.are_the_blanks(np.isfinite(limits)):
            continue  # an upper limit, or a limit of something else
        if set(np.unique(limits)) == {0, 1}:
            continue
        start = f"Column {name!r} was not used, but {near.outcome!r}"
        lost, at = near.blank & np.isfinite(limits), near.values == limits
        if under.any():
            fact = f"{start} lies under it in {_count(under)}, and is read as measured there."
            yield Finding(fact, [("limit", name), ("censor", "")])
        elif lost.any():
            fact = (
                f"{start} is blank beside that limit in {_count(lost)}, which would be dropped, "
                "and no result is marked as a non-detect. If the blanks are, that biases the fit."
            )
            yield Finding(fact, [("limit", name), ("blank", "below")])
        elif at.sum() > max(2, np.unique(near.values[~at], return_counts=True)[1].max(initial=0)):
            fact = (
                f"{start} equals it in {_count(at)}, and is read as measured there. If those are "
                "non-detects, that biases the fit: flag them in a column, and pass it as below=."
            )
            yield Finding(fact, [])


def _units(near: Neighbours, censored: Bools, groups: Sequence[Ints]) -> Iterator[Finding]:
    """A column with several units, or one that puts the limits in a unit of their own."""
    given = list(near.used.get("units", ()))
    holding = [name for name in near.unused if _holds_units(near, name)]
    for_results = [name for name in holding if name in near.own and not near.may_be(name, "limit")]
    for_limits = [name for name in holding if near.may_be(name, "limit") and len(given) < 2]
    for name in given[:1] or for_results:
        found = (_mixture(near, name, for_limits[:1], rows, censored) for rows in groups)
        yield from islice(filter(None, found), 1)


def _mixture(
    near: Neighbours, name: str, for_limits: list[str], rows: Ints, censored: Bools
) -> Finding | None:
    def spellings(column: str, which: Bools) -> dict[object, str]:
        """One of each unit."""
        texts = near.texts(column, rows[which[rows]])
        return {scale_of(text): text for text in texts if text.lower() != "none"}

    results, stated = spellings(name, ~near.blank & ~censored), spellings(name, censored)
    every, beside = results | stated, stated or results
    at_limit = censored if near.used.get("limit") else censored & near.blank
    apart = spellings(for_limits[0], at_limit) if for_limits else {}
    mend = [("units", column) for column in (name, *for_limits[: bool(apart)])]
    if len(every) > 1 and not near.used.get("units"):
        return Finding(
            f"Column {name!r} was not used, but it holds {len(every)} units, "
            f"{listed(every.values())}, and the results are compared as they stand.",
            mend,
        )
    if apart and beside and apart.keys() != beside.keys():
        return Finding(
            f"Column {for_limits[0]!r} was not used, but it gives the limits in "
            f"{listed(apart.values())}, beside results in {listed(beside.values())}.",
            mend,
        )
    return None


def _holds_units(near: Neighbours, name: str) -> bool:
    texts = [text for text in near.coded(name)[1] if text][:FEW]
    # The first word, since more may follow, as in "mg/L as N".
    known = [bool(known_unit(text) or known_unit(text.split()[0])) for text in texts]
    if near.may_be(name, "unit"):  # which may be a hospital's
        return any(known) or any(re.match(r"(?i)deg|°|log|\w{1,4}/", text) for text in texts)
    return all(known) and any(re.search(r"/|^pp[mb]$", text) for text in texts)


def _analytes(near: Neighbours, groups: Sequence[Ints]) -> Iterator[Finding]:
    """A column that names several analytes, whose results would be pooled."""
    for name in (name for name in near.unused if Heading.of(name).names_analytes):
        if any(re.search(r"(?i)placebo|vehicle", text) for text in near.coded(name)[1]):
            continue  # these compounds are treatments
        present = (near.texts(name, rows[~near.blank[rows]]) for rows in groups)
        if several := next((names for names in present if len(names) > 1), None):
            yield Finding(
                f"Column {name!r} was not used, but it names {len(several):,} analytes, "
                f"{listed(several, 3)}, and their results are fitted as one.",
                [("by", name)],
            )
