"""Bring results that are in several units to one, or refuse them."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from cpmcore._errors import InputError, listed
from cpmcore._labtext.lexicon import BLANKS, DOWN, UP, Claim
from cpmcore._labtext.quoting import Quoted
from cpmcore._labtext.scanning import Scan, distinct_texts
from cpmcore._labtext.units import Scale, is_scaled, scale_of, shifted
from cpmcore._typing import Bools, Floats, Ints


def refuse_mixture(found: Scan, column: Quoted) -> str | None:
    """Refuse two units in one column, and return the one that it names, if any. A bare number is
    taken to share the others' unit."""
    numbered = found.has(Claim.NUMBER)
    named = {unit: numbered & (found.unit == k) for k, unit in enumerate(found.units)}
    groups = {unit: np.flatnonzero(rows) for unit, rows in named.items() if rows.any()}
    bare = np.flatnonzero(numbered & ~found.has(Claim.UNIT))
    if len(bare) and any(map(is_scaled, groups)):
        groups[""] = bare
    if len(groups) > 1:
        examples = np.zeros(len(numbered), dtype=bool)
        examples[[rows.min() for rows in groups.values()]] = True
        column.refuse(
            examples,
            "The results mix units, as do %s. Pass unit= the one to convert metric multiples to, "
            "or convert them yourself.",
        )
    return next(map(found.units.get, groups), None)


def convert(
    values: Floats,
    limits: dict[str, Floats],
    found: Scan,
    column: Quoted,
    unit: str | None,
    censor: bool,
    note: Callable[[str], object],
) -> tuple[Floats, dict[str, Floats]]:
    """The values and limits in `unit`, or in the commonest unit.

    `column` holds the results with their column of units. A row's own limit is in that row's
    unit, and a single limit for all rows is in `unit`.
    """
    codes, scales, names = _units_by_row(found, column)
    results = found.has(Claim.NUMBER | DOWN | UP)
    counts = np.bincount(codes[results & (codes >= 0)], minlength=len(scales))
    present = np.flatnonzero(counts).tolist()
    if not present:
        if unit is not None and results.any():
            raise InputError(f"No result has a unit to convert to {unit!r}. Pass units=.")
        return values, limits
    name = unit or names[counts.argmax()]
    target = scale_of(unit) if unit else scales[counts.argmax()]
    if foreign := [k for k in present if scales[k].base != target.base]:
        column.refuse(
            results & np.isin(codes, foreign),
            f"The results mix units: %s cannot be converted to {name!r}, since only metric "
            "multiples are. Convert them yourself, or fit them apart.",
        )

    wordy = results & ~found.has(Claim.NUMBER)
    if len(present) > 1:
        by_row = any(limit.ndim for limit in limits.values())
        column.refuse(
            (codes < 0) & (results if by_row else results & ~wordy),
            f"The result %s has no unit, and the others are in {listed(names[k] for k in present)}."
            " Fill it in.",
        )
        single = [option for option, limit in limits.items() if not limit.ndim]
        if single and unit is None and (censor or (wordy | found.has(Claim.READING)).any()):
            raise InputError(
                f"The results are in several units, so {single[0]}= could be in any. Pass unit=."
            )
    else:
        codes = np.full(len(codes), present[0])

    values = values.copy()
    limits = {option: limit.copy() for option, limit in limits.items()}
    changed = [k for k in present if scales[k] != target]
    for k in changed:
        for array in values, *(limit for limit in limits.values() if limit.ndim):
            rows = (codes == k) & np.isfinite(array)
            array[rows] = shifted(array[rows], scales[k].power - target.power)
    column.refuse(np.isinf(values), "The result %s is too large to convert. Correct that.")
    parts = ", ".join(f"{counts[k]:,} from {names[k]}" for k in changed)
    note(f"Results are in {name}" + (f"; converted {parts}." if changed else "."))
    return values, limits


def _units_by_row(found: Scan, column: Quoted) -> tuple[Ints, list[Scale], list[str]]:
    """Each row's unit as a code, or -1; and the scale and the first spelling of each code."""
    known: dict[Scale, int] = {}
    names: list[str] = []

    def code(text: str) -> int:
        if text.lower() in BLANKS | {"none"}:
            return -1
        if (scale := scale_of(text)) not in known:
            known[scale] = len(names)
            names.append(text)
        return known[scale]

    codes = np.full(len(found.claims), -1)
    if column.remarks is not None:
        at, texts = distinct_texts(column.remarks)
        codes = np.array(list(map(code, texts)), dtype=np.int64)[at]
    for place, text in enumerate(found.units):
        rows, own = found.unit == place, code(text)
        clash: Bools = np.zeros(len(codes), dtype=bool)
        # A unit in a result's own text has lost its case, so its nM is an nm.
        same = [k for k, name in enumerate(names) if name.lower() == text] or [own]
        clash[rows] = (codes[rows] >= 0) & ~np.isin(codes[rows], [own, *same])
        column.refuse(clash, "The result %s contradicts its unit. Correct one of them.")
        codes[rows] = np.where(codes[rows] < 0, same[0], codes[rows])
    return codes, list(known), names
