"""Search the columns beside an outcome for what its own column does not say.

Real exports keep the mark of a non-detect, its limit and its unit in other columns, and a fit that
overlooks them is wrong. A finding says what was seen, and what only the user can know.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace
from itertools import islice

import numpy as np

from cpmcore._censoring import BELOW, is_under
from cpmcore._errors import listed
from cpmcore._labtext import mixtures
from cpmcore._labtext.lexicon import DOWN, FILLERS, UP, Claim
from cpmcore._labtext.limits import SHARES, StandIns, comes_down_to, limits_for, stand_ins
from cpmcore._labtext.marks import NO, ROLES, YES, Marks, best_marks
from cpmcore._labtext.neighbours import FEW, NEARBY, Finding, Neighbours, Options, overlap
from cpmcore._labtext.piles import is_cut_short
from cpmcore._labtext.scanning import scan
from cpmcore._labtext.vocabulary import BUILT_IN
from cpmcore._typing import Array, Bools, Floats

_WHICH = (
    "Only you can know which of those, if any, are non-detects. To censor some, pass the column "
    "that marks them as remarks=, explain each of its cells with vocabulary=, and give limit=."
)
_DURATION = re.compile(r"(?i)time|days|weeks|months|years|surv|follow")


def search(near: Neighbours) -> list[Finding]:
    marked = _marked(near)
    for name in () if marked else islice(mixtures.stacks(near), 1):  # each analyte by itself
        codes, texts = near.coded(name)
        marked = _marked(replace(near, groups=near.groups * len(texts) + codes))
    marked = marked or list(islice(_unmarked(near), 1))
    censored = np.logical_or.reduce([~near.plain, *(rows for rows, _ in marked)])
    findings = [finding for _, finding in marked]
    advised = [value for own in findings for option, value in own.options if option == "limit"]
    units = mixtures.units(near, censored, [*near.given.get("limit", ()), *advised])
    return [*findings, *units, *mixtures.analytes(near, censored)]


def dropped_marks(
    outcome: str,
    values: Floats,
    names: Sequence[str],
    used: Collection[str],
    read: Callable[[str], Array],
) -> list[str]:
    """Warnings for `cpm`, where another column marks rows without a value as past a limit."""
    blank = np.isnan(values)
    lost, kept = (rows[:: 1 + len(rows) // 200] for rows in map(np.flatnonzero, (blank, ~blank)))

    def tells_them_apart(cells: Array) -> bool:
        if len(others := {*map(str, cells[kept].tolist())}) > min(FEW, len(kept) / 2 + 1):
            return False
        others |= {"nan", "None"}
        return 10 * sum(str(cell) not in others for cell in cells[lost].tolist()) >= len(lost)

    at = names.index(outcome) if outcome in names else 0
    names = names[max(at - NEARBY, 0) : at + NEARBY + 1]
    unused = [name for name in names if name != outcome and name not in used]
    if not len(lost) or not any(tells_them_apart(read(name)) for name in unused):
        return []
    columns = {name: read(name) for name in names} | {outcome: values}
    zeros = np.zeros(len(values), np.int8)
    near = Neighbours(outcome, values, zeros, columns, unused, zeros.astype(np.int64))
    found = _marked(near) or islice(_unmarked(near), 1)
    return [own.sentence + _in_python(outcome, own) for rows, own in found if blank[rows].any()]


def _in_python(outcome: str, finding: Finding) -> str:
    if not (options := finding.options):
        return ""
    words = dict(value.rsplit("=", 1) for option, value in options if option == "vocabulary")
    given = [pair for pair in options if pair[0] not in ("vocabulary", "censor")]
    start = " " if finding.sure else " If so: "
    if given[-1] == ("blank", "below"):
        return f"{start}Flag them with below=, and pass limit={given[0][1]!r}."
    if given[0][0] != "remarks":
        return f"{start}Pass {', '.join(f'{o}={v!r}' if v else f'{o}=' for o, v in given)}."
    parts = [
        f"{option}={value if re.fullmatch(r'[-+.e0-9]*', value) else f'data[{value!r}]'}"
        for option, value in given
    ]
    parts += [f"vocabulary={words}"] * bool(words)
    return f"{start}Make the outcome with Outcome.parse(data[{outcome!r}], {', '.join(parts)})."


def count(rows: Bools) -> str:
    return f"{rows.sum():,} row{'' if rows.sum() == 1 else 's'}"


def _marked(near: Neighbours) -> list[tuple[Bools, Finding]]:
    standing = list(stand_ins(near))
    found = [(marks.rows, _of_marks(near, marks, standing)) for marks in best_marks(near, standing)]
    twins = list(islice(_twins(near), 1))
    # The text is the better outcome if it has the limits that the numbers lack.
    return twins if twins and (not found or near.blank[twins[0][0]].any()) else found


def _of_marks(near: Neighbours, marks: Marks, standing: list[StandIns]) -> Finding:
    rows, values = marks.rows, np.unique(near.values[marks.rows & ~np.isnan(near.values)])
    rest = near.values[~rows & ~near.blank]
    ends = len(values) == 1 and values[0] != 0 and not near.blank[rows].any()
    alone = ends and ((rest > values[0]).all() or (rest < values[0]).all())
    seen = f"is read as measured there, at {listed(map(_number, values), 3)}"
    if (lost := (rows & np.isnan(near.values))).any():
        seen = f"has no value in {lost.sum():,} of them, which would be dropped"
    effect = "leaves the slopes as they are, but not the predictions" if alone else "biases the fit"
    sentences = [
        f"Column {marks.name!r} was not used, but it marks {count(rows)}"
        f"{' as past a limit' * marks.stated} ({listed(near.texts(marks.name, rows), 3)}), and "
        f"{near.outcome!r} {seen}."
    ]
    if _may_be_lost(near, marks, standing):
        others = [name for name in _sorting(near, near.blank) if name != marks.name]
        sentences += [f"See also {listed(others, 3)}."] * bool(others)
        return Finding(" ".join([*sentences, _WHICH]), [])
    sentences += [f"{'That' if marks.stated else 'If they lie past a limit, that'} {effect}."]
    options, unknown = _reading(near, marks)
    if unknown:
        sentences.append(
            f"Only you can know its other codes: vocabulary= must also say what "
            f"{listed(unknown, 3)} means."
        )
    for side, option in ("below", "limit"), ("above", "upper_limit"):
        own = rows & near.where(
            marks.name, {c for c in marks.sides if marks.sides[c] == side}.__contains__
        )
        if own.any() and not near.given.get(option):
            said, more = _limits(near, own, option, standing, options)
            sentences, options = sentences + said, options + more
    return Finding(" ".join(sentences), options)


def _may_be_lost(near: Neighbours, marks: Marks, standing: list[StandIns]) -> bool:
    """Blanks and zeros under an unknown mark are non-detects only if the results come down to a
    limit, and no other rows could be those that lie under it."""
    rows, empty = marks.rows, near.blank | (near.values == 0)
    if marks.stated or near.hints(marks.name, *ROLES) or empty[rows].mean() <= 0.5:
        return False
    names = [name for name in limits_for(near, rows) if name != marks.name]
    if len(names) != 1 or len(marks.sides) > 1 or any(own.rows.sum() > 4 for own in standing):
        return True
    limits, measured = near.numbers(names[0]), near.plain & (near.values > 0)
    if (empty & ~rows & np.isfinite(limits)).any():
        return True
    if np.isnan(limits[measured]).all():
        return bool(_sorting(near, rows, names[0]))
    return not comes_down_to(near.values[measured], limits[measured])


def _sorting(near: Neighbours, rows: Bools, limit: str = "") -> list[str]:
    """Columns that tell some of these blank rows from the rest, by a cell that no result has."""

    def sorts(name: str) -> bool:
        codes, texts = near.coded(name)
        own, rest = (np.bincount(codes[at], minlength=len(texts)) for at in (rows, ~near.blank))
        sizes = own[(rest == 0) & (own > 0) & (own < rows.sum())]
        rare = (near.blank.mean() ** sizes < 1e-3).any()  # as a matter of chance
        return len(texts) <= 12 and len(sizes) > 0 and bool(rare or np.count_nonzero(rest) == 1)

    return [name for name in near.unused if name != limit and sorts(name)]


def _number(value: float) -> float:
    return int(value) if value.is_integer() and abs(value) < 1e15 else float(value)


def _reading(near: Neighbours, marks: Marks) -> tuple[Options, list[str]]:
    """The options that read a column's marks, and its cells whose meaning the user must give."""
    name, sides = marks.name, marks.sides
    cells = near.texts(name, np.ones(len(near.values), bool))
    rest = [cell for cell in cells if cell not in sides]
    yes_no = {c.lower() for c in sides} <= YES and {c.lower() for c in rest} <= NO
    if yes_no and near.where(name, bool)[~np.isnan(near.values)].all():
        return [(min(sides.values()), name)], []
    unread = [cell for cell in cells if Claim.UNKNOWN in BUILT_IN.read_remark(cell)]
    words = {
        cell: side
        for cell, side in sides.items()
        if not BUILT_IN.read_remark(cell) & (DOWN if side == "below" else UP)
    }
    # In a column of unknown words, the one that most measured results carry says just that.
    measured = near.plain & ~marks.rows & ~near.blank
    for cell in rest if words else ():
        doubtful = cell in unread or BUILT_IN.read_remark(cell) & (DOWN | UP)
        if doubtful and 2 * (near.where(name, cell.__eq__) & measured).sum() > measured.sum():
            words[cell] = "measured"
    codes = [code for cell in unread if cell not in words for code in BUILT_IN.unknown_codes(cell)]
    taught = [("vocabulary", f"{cell}={meaning}") for cell, meaning in words.items()]
    return [("remarks", name), *taught], list(dict.fromkeys(codes))


def _limits(
    near: Neighbours, rows: Bools, option: str, standing: list[StandIns], reading: Options
) -> tuple[list[str], Options]:
    """What to say of the limits of marked rows, and the options that give them."""
    lower, as_remarks = option == "limit", reading[0][0] == "remarks"
    censor = [("censor", "")] * as_remarks
    fillers = [filler for filler in FILLERS if (near.values[rows] == filler).any()]
    empty = rows & (near.blank | np.isin(near.values, fillers))
    values = np.unique(near.values[rows & ~empty])
    if not empty.any():
        shares = {
            own.share: own.name for own in standing if lower and overlap(own.rows, rows) > 0.8
        }
        if 1 in shares or not lower:
            return [], []
        named = [name for name in limits_for(near, rows) if near.hints(name, "limit")]
        named = [name for name in named if is_under(near.values, near.numbers(name))[rows].all()]
        if name := next(iter([*shares.values(), *named]), None):
            return [f"Those values lie under {name!r}."], [("limit", name), *censor]
        # A gap over the lowest marked value suggests a stand-in. With several, the slopes change.
        measured = near.plain & ~rows & ~near.blank
        parts = [(near.values[at[rows[at]]], near.values[at[measured[at]]]) for at in near.parts()]
        parts = [(own, rest) for own, rest in parts if len(own)]
        apart = [(own, rest) for own, rest in parts if (rest > 1.3 * own.min()).all()]
        if 2 * len(apart) <= len(parts):
            return [], []
        doubt = "Only you can know whether such a value is the limit."
        if any(np.ptp(own) and len(rest) >= 10 for own, rest in apart):
            return [f"{doubt} If it is, leave out the limit."], [("limit", "")]
        return [f"{doubt} If not, give it as limit=."] * (len(values) > 1 or not as_remarks), []
    more = [("vocabulary", f"{filler}=missing") for filler in fillers if as_remarks]
    if any(value.startswith("0=") for _, value in reading) and 0 in fillers:
        more = more[1:] + censor
    names = [name for name in limits_for(near, empty) if lower and name != reading[0][1]]
    if len(names) == 1:
        said = f"Their limits seem to be in {names[0]!r}."
        return [said] * (not near.hints(names[0], "limit")), [*more, (option, names[0])]
    if not names and len(values) == 1 and (rows & ~empty).sum() > empty.sum():
        said = f"The other rows so marked have the limit {_number(values[0])}."
        return [said], [*more, (option, str(_number(values[0])))]
    which = f", which may be in {listed(names)}" * bool(names)
    return [f"Only you can know their limit{which}."], [*more, (option, "")]


def _twins(near: Neighbours) -> Iterator[tuple[Bools, Finding]]:
    """The same results as text, with the signs and words that the numbers have lost."""
    for name in near.unused:
        numbers = near.numbers(name)
        both = np.isfinite(numbers) & ~near.blank
        same = np.isclose(numbers[both], near.values[both], rtol=1e-6, atol=0)
        if len(same) > 1 and same.mean() > 0.9:
            codes, texts = near.coded(name)
            rows = scan(np.array(texts, dtype=object), BUILT_IN).has(DOWN | UP)[codes] & near.plain
            if rows.any():
                fact = (
                    f"Column {name!r} was not used, but it repeats {near.outcome!r}, and marks "
                    f"{count(rows)} as past a limit ({listed(near.texts(name, rows), 3)})."
                )
                yield rows, Finding(f"{fact} Make {name!r} the outcome.", [])


def _unmarked(near: Neighbours) -> Iterator[tuple[Bools, Finding]]:
    """No unused column marks a row, but results are blank beside a limit, or at it, or under it."""
    if near.given.get("limit"):
        return
    start = f"was not used, but {near.outcome!r}"
    doubt = "Only you can know whether those are non-detects."
    flagged, lost = near.kind == BELOW, near.blank & (near.kind == BELOW)
    for name, rows, share in sorted(stand_ins(near), key=lambda own: -own.rows.sum()):
        fact = f"Column {name!r} {start} {SHARES[share]} in {count(rows)}"
        mend = [("limit", name), ("censor", "")]
        if flagged.any() and overlap(rows, flagged) > 0.8:
            if share < 1 and len(np.unique(near.values[rows])) > 1:
                yield rows, Finding(f"{fact}, where that is taken as the limit.", mend)
            return
        rest = near.values[~rows & ~near.blank]
        piles = np.unique(near.values[rows], return_counts=True)[1]
        piled = piles.max() > max(2, np.unique(rest, return_counts=True)[1].max(initial=0))
        # A column of few values, most of which have a pile on them.
        varied = (
            1 < np.count_nonzero(piles > 2) >= 0.6 * len(near.coded(name)[1]) and (rest % 1).any()
        )
        if piled and not flagged.any() and (near.hints(name, "limit") or varied):
            fact = f"{fact}, and is read as measured there. {doubt}"
            if share < 1:
                yield rows, Finding(fact, mend, sure=False)
            yield rows, Finding(f"{fact} If so, flag them in a column, and pass it as below=.", [])
    if lost.any():
        said, mend = _limits(near, flagged, "limit", [], [("below", "")])
        fact = f"{near.outcome!r} has no value in {count(lost)} flagged as below a limit."
        yield lost, Finding(" ".join([fact, *said]), mend)
    if (
        not near.plain.all() or (near.values[near.blank] < 0).any()
    ):  # a code must be explained first
        return
    for name in (name for name in near.unused if near.hints(name, "limit")):
        limits = near.numbers(name)
        under = is_under(near.values, limits)
        if 0 < under.sum() < 4 * is_under(limits, near.values).sum() and (limits != 0).all():
            fact = f"Column {name!r} {start} lies under it in {count(under)}, and is read as "
            doubt = "measured there. Only you can know whether those are to be censored."
            yield under, Finding(fact + doubt, [("limit", name), ("censor", "")], sure=False)
    names = limits_for(near, blank) if (blank := near.blank).any() else []
    for name in names[:1]:
        stated = np.isfinite(limits := near.numbers(name))
        rows, ratios = blank & stated, (near.values / limits)[~near.blank & stated]
        cut = overlap(stated, rows) > 0.8 or is_cut_short(ratios, int(blank.sum()))
        if not (cut or near.hints(name, "limit")):
            continue
        fact = (
            f"Column {name!r} {start} is blank beside it in {count(rows)}, which would be dropped."
        )
        if others := names[1:] or _sorting(near, rows, name):
            yield rows, Finding(f"{fact} They differ in {listed(others, 3)}. {_WHICH}", [])
        doubt = "Only you can know whether all those are non-detects, and none was lost."
        yield rows, Finding(f"{fact} {doubt}", [("limit", name), ("blank", "below")], sure=False)
    for name in near.unused if _DURATION.search(near.outcome) else ():
        rows = near.where(name, lambda cell: cell.lower() in YES)
        if near.hints(name, "censored") and rows.any():
            fact = f"Column {name!r} was not used. Only you can know whether its {count(rows)} of "
            yield (
                rows,
                Finding(f"{fact}yes were followed up no longer.", [("above", name)], sure=False),
            )
