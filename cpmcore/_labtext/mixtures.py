"""Columns that show the results to be a mixture: of several units, or of several analytes."""

from __future__ import annotations

import re
from collections.abc import Iterator
from itertools import islice, pairwise

import numpy as np

from cpmcore._errors import listed
from cpmcore._labtext.headings import hints, subject
from cpmcore._labtext.limits import limits_for
from cpmcore._labtext.neighbours import FEW, Finding, Neighbours
from cpmcore._labtext.units import known_unit, scale_of
from cpmcore._typing import Bools, Ints


def are_units(texts: list[str], name: str) -> bool:
    texts = [text for text in texts if text][:FEW]
    # The first word, since more may follow, as in "mg/L as N".
    known = [bool(known_unit(text) or known_unit(text.split()[0])) for text in texts]
    if hints(name, "unit"):  # which may be a hospital's
        return any(known) or any(re.match(r"(?i)deg|°|log|\w{1,4}/", text) for text in texts)
    return all(known) and any(re.search(r"/|^pp[mb]$", text) for text in texts)


def units(near: Neighbours, censored: Bools, limits: list[str]) -> Iterator[Finding]:
    """A column with several units, or one that puts the `limits` in a unit of their own. Where
    names do not tell, a unit belongs to the column before it."""
    given = list(near.given.get("units", ()))
    before = {name: previous for previous, name in pairwise(near.columns)}
    holding = [name for name in near.unused if are_units(near.coded(name)[1], name)]
    named = [name for name in holding if near.hints(name, "limit")]
    others = [name for name in holding if name not in named]
    own = given[:1] or [name for name in others if _are_its(near, name)][:1]
    for_limits = named + [n for n in others if before.get(n) in limits and n not in own]
    if for_limits and not own:
        own = [n for n in others if before.get(n) == near.outcome] or (others if named else [])
    at_limit = censored if limits else censored & near.blank
    for name in own if len(own) == 1 and len(given) < 2 else ():
        found = (
            _mixture(near, name, for_limits[:1], rows, censored, at_limit) for rows in near.parts()
        )
        yield from islice(filter(None, found), 1)


def _are_its(near: Neighbours, name: str) -> bool:
    """Whether the name is about nothing else, or else the results' size goes with the unit."""
    if near.hints(name, "unit") and not subject(name, near.outcome):
        return True
    usual = {}
    for text in near.texts(name, valued := near.values > 0):
        usual[scale_of(text)] = np.median(
            np.log10(near.values[valued & near.where(name, text.__eq__)])
        )
    if len({scale.base for scale in usual}) > 1:
        return _separation(near, name) > 0.3
    converted = [size + scale.power for scale, size in usual.items()]
    return len(usual) > 1 and np.ptp(converted) < np.ptp(list(usual.values()))


def _mixture(
    near: Neighbours, name: str, for_limits: list[str], rows: Ints, censored: Bools, at_limit: Bools
) -> Finding | None:
    def spellings(column: str, which: Bools) -> dict[object, str]:
        """One of each unit."""
        texts = near.texts(column, rows[which[rows]])
        return {scale_of(text): text for text in texts if text.lower() != "none"}

    results, stated = spellings(name, ~near.blank & ~censored), spellings(name, censored)
    every, beside = results | stated, stated or results
    apart = spellings(for_limits[0], at_limit) if for_limits else {}
    mend = [("units", column) for column in (name, *for_limits[: bool(apart)])]
    if len(every) > 1 and not near.given.get("units"):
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


def _separation(near: Neighbours, name: str) -> float:
    """The share of the variance of the results' ranks that lies between a column's cells."""
    codes, counts = near.coded(name)[0][~near.blank], np.bincount(near.piles.places)
    ranks = (counts.cumsum() - counts / 2)[near.piles.places]
    for_group = near.groups[~near.blank]
    ranks -= (np.bincount(for_group, ranks) / np.maximum(np.bincount(for_group), 1))[for_group]
    between = np.bincount(codes, ranks) ** 2 / np.maximum(np.bincount(codes), 1)
    return between.sum() / max(ranks @ ranks, 1)


def stacks(near: Neighbours) -> Iterator[str]:
    """Columns that may say what each row measures, the likeliest first. Under a mute name, its
    words must set the results far apart, or each occur once for a sample."""
    named = [name for name in near.unused if hints(name, "analyte")]
    yield from (
        n for n in named if not re.search(r"(?i)placebo|vehicle", " ".join(near.coded(n)[1]))
    )
    n = len(near.values)
    for name in () if named or near.groups.any() else near.unused:
        codes, texts = near.coded(name)
        if not 1 < len(texts) <= n / 8 or "" in texts or np.isfinite(near.numbers(name)).any():
            continue
        if are_units(texts, name):
            continue
        samples = (own for own, ids in map(near.coded, near.columns) if 8 <= len(ids) <= n / 1.9)
        if _separation(near, name) > 0.5 or any(
            len(np.unique(own * len(texts) + codes)) == n for own in samples
        ):
            yield name


def analytes(near: Neighbours, censored: Bools) -> Iterator[Finding]:
    """A column that names several analytes, whose results would be pooled."""
    for name in stacks(near):
        codes, start = near.coded(name)[0], f"Column {name!r} was not used, but"
        if hints(name, "analyte"):
            present = (near.texts(name, rows[~near.blank[rows]]) for rows in near.parts())
            if several := next((names for names in present if len(names) > 1), None):
                fact = f"it names {len(several):,} analytes, {listed(several, 3)}"
                yield Finding(
                    f"{start} {fact}, and their results are fitted as one.", [("by", name)]
                )
                return
            continue
        # Treatments and visits share their limits, and analytes do not.
        if len(mixed := np.intersect1d(codes[censored], codes[~censored & ~near.blank])) < 2:
            continue
        limits, apart = near.values, 1.05
        if not (limits[censored] > 0).any():  # then a column of limits shows them, or else roughly
            stated = limits_for(near, censored)
            limits, apart = (near.numbers(stated[0]), apart) if stated else (limits, 1.5)
        own = (limits[(codes == k) & (limits > 0)] for k in mixed)
        floors = [values.min() for values in own if len(values)]
        if len(floors) < 2 or max(floors) <= apart * min(floors):
            continue
        # A grade that was made from the results cuts them into ranges, with no gap between.
        measured = ~censored & ~near.blank
        parts = (np.unique(near.values[measured & (codes == k)]) for k in mixed)
        pairs = list(pairwise(sorted(parts, key=lambda part: part[0])))
        gaps = np.array([high[0] - low[-1] for low, high in pairs])
        steps = np.array([np.ptp(low) / len(low) for low, _ in pairs])
        ranges = bool((gaps >= 0).all())
        if not (ranges and (gaps <= 5 * steps).all()):
            fact = (
                f"{start} its {listed(near.coded(name)[1], 3)} each have limits of their own, and "
                "are fitted as one. Only you can know whether they are different analytes"
            )
            fact += ", to be fitted apart, or grades made from the results." if ranges else "."
            yield Finding(fact, [] if ranges else [("by", name)], sure=False)
            return
