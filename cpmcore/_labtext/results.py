"""Lab results as text, turned into values and limits: the work behind `Outcome.parse`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from cpmcore._censoring import ABOVE, AT_LEAST, AT_MOST, BELOW, BETWEEN, MEASURED, is_under
from cpmcore._columns import as_array, as_floats, is_missing, one_per_row
from cpmcore._errors import InputError, listed, rows_at
from cpmcore._labtext.numerals import Readings, check_decimal, other_mark
from cpmcore._labtext.shapes import Scan, as_text, factorize, scan
from cpmcore._labtext.words import Claim, Vocabulary, is_scaled
from cpmcore._typing import Array, Bools, Codes, Floats

_DOWN = Claim.LESS | Claim.AT_MOST | Claim.UNDETECTED | Claim.UNQUANTIFIED
_UP = Claim.GREATER | Claim.AT_LEAST | Claim.OVER_RANGE
_CONTRADICTIONS = (
    (_DOWN, _UP),
    (Claim.EQUAL, _DOWN | _UP),
    (Claim.LESS, Claim.AT_MOST),
    (Claim.GREATER, Claim.AT_LEAST),
    (Claim.DETECTED, Claim.UNDETECTED | Claim.AT_MOST),
)
_TEACH = "Correct that, or say what it means, as in vocabulary={'neg': 'below'}."


class _Column(NamedTuple):
    """The results and remarks as they were given, for the messages."""

    cells: Array
    remarks: Array | None = None

    def quote(self, rows: Bools) -> str:
        """Such as "'ND', 'BDL' in rows 2, 5"."""
        texts = _as_texts(self.cells[rows])
        if self.remarks is not None:
            pairs = zip(texts, _as_texts(self.remarks[rows]), strict=True)
            texts = [f"{text} [{remark}]".strip() if remark else text for text, remark in pairs]
        short = (text if len(text) <= 40 else text[:37] + "..." for text in dict.fromkeys(texts))
        return f"{listed(short)} in {rows_at(rows)}"

    def refuse(self, rows: Bools, message: str) -> None:
        """Raise `message` if there are such rows, with their texts in place of its "%s"."""
        if rows.any():
            raise InputError(message.replace("%s", self.quote(rows), 1))


class _Limits(NamedTuple):
    """One limit per row of each sort, or None for a sort that was not given."""

    detection: Floats | None
    quantitation: Floats | None
    upper: Floats | None


def parse_results(
    texts: Any,
    *,
    limit: Any = None,
    upper_limit: Any = None,
    quantitation_limit: Any = None,
    remarks: Any = None,
    decimal: str | None = None,
    vocabulary: Mapping[str, str] | None = None,
) -> tuple[Floats, Codes, Floats | None]:
    """Each row's value, its kind, and the upper ends if any row lies between two limits."""
    check_decimal(decimal)
    words = Vocabulary(vocabulary)
    cells = _as_cells(texts, "texts", None)
    n = len(cells)
    limits = _Limits(
        _as_limit(limit, "limit", n),
        _as_limit(quantitation_limit, "quantitation_limit", n),
        _as_limit(upper_limit, "upper_limit", n),
    )
    column = _Column(cells, None if remarks is None else _as_cells(remarks, "remarks", n))

    found = scan(cells, words)
    others = "" if found.complete else ", among others"
    _Column(cells).refuse(found.has(Claim.UNKNOWN), f"Cannot read the result %s{others}. {_TEACH}")
    if column.remarks is not None:
        found.claims |= _read_remarks(column.remarks, words)
    found.overrule(found.has(Claim.VOID), Claim.NOTHING)
    _check_units(found, _Column(cells))
    values = found.readings.under(_decimal_mark(found.readings, decimal, _Column(cells)))
    column.refuse(np.isinf(values), "The result %s is infinite or too large. Correct that.")

    kind = _kinds(found, column)
    _check_zeros(found, values, column)
    high = _fill_between(found, values, kind, limits, column)
    _fill_below(found, values, kind, limits, column)
    _fill_above(found, values, kind, limits, column)
    return values, kind, high


def _as_cells(cells: Any, name: str, n: int | None) -> Array:
    # Straight to objects: NumPy would otherwise pad every text to the length of the longest.
    array = np.array(cells, dtype=object) if isinstance(cells, list | tuple) else cells
    array = one_per_row(as_array(array, name), name, n)
    if array.dtype.kind in "mM":
        raise InputError(f"{name} holds {array.dtype} values, not lab results.")
    return array.astype(object, copy=False)


def _as_texts(cells: Array) -> list[str]:
    return list(map(as_text, np.where(is_missing(cells), "", cells).tolist()))


def _as_limit(limit: Any, name: str, n: int) -> Floats | None:
    return None if limit is None else one_per_row(as_floats(limit, name), name, n, scalar=True)


def _read_remarks(remarks: Array, words: Vocabulary) -> Array:
    codes, distinct = factorize(_as_texts(remarks))
    claims = np.array([words.read_remark(text) for text in distinct], dtype=np.int32)[codes]
    unknown = claims & int(Claim.UNKNOWN | Claim.UNIT) != 0
    _Column(remarks).refuse(unknown, f"Cannot read the remark %s. {_TEACH}")
    return claims


def _check_units(found: Scan, column: _Column) -> None:
    """Refuse two units in one column. A bare number is taken to share the others' unit."""
    numbered = found.has(Claim.NUMBER)
    named = {unit: np.concatenate(parts) for unit, parts in found.units.items()}
    groups = {unit: rows[numbered[rows]] for unit, rows in named.items() if numbered[rows].any()}
    bare = np.flatnonzero(numbered & ~found.has(Claim.UNIT))
    if len(bare) and any(map(is_scaled, groups)):
        groups[""] = bare
    if len(groups) > 1:
        examples = np.zeros(len(numbered), dtype=bool)
        examples[[rows.min() for rows in groups.values()]] = True
        column.refuse(examples, "The results mix units, as do %s. Convert them to one unit.")


def _decimal_mark(readings: Readings, decimal: str | None, column: _Column) -> str:
    """The one mark that reads the whole column."""
    if decimal is not None:
        column.refuse(
            readings.proving(other_mark(decimal)),
            f"With decimal={decimal!r}, the result %s is not a number. Correct one or the other.",
        )
        return decimal
    proven = readings.proven()
    if len(proven) == 2:
        point, comma = (column.quote(readings.proving(mark)) for mark in ".,")
        raise InputError(
            f"The results mix decimal marks: a point for {point}, and a comma for {comma}. "
            "Write them all one way; decimal= cannot serve both."
        )
    if not proven:
        column.refuse(
            readings.doubtful(","),
            "The comma of %s may mark decimals or thousands. Pass decimal=',' if it marks "
            "decimals, or decimal='.' if thousands.",
        )
    return proven.pop() if proven else "."


def _kinds(found: Scan, column: _Column) -> Codes:
    has = found.has
    for one, other in _CONTRADICTIONS:
        column.refuse(
            has(one) & has(other),
            "The result %s contradicts itself or its remark. Correct one of them.",
        )
    column.refuse(
        has(Claim.DETECTED) & ~has(Claim.NUMBER | Claim.UNQUANTIFIED | _UP),
        "The result %s is detected but has no number. Fill it in, or map the remark to "
        "'between' or 'missing' with vocabulary=.",
    )
    cases = {
        BETWEEN: has(Claim.DETECTED) & has(_DOWN),
        AT_MOST: has(Claim.AT_MOST),
        AT_LEAST: has(Claim.AT_LEAST),
        BELOW: has(_DOWN),
        ABOVE: has(_UP),
    }
    return np.select(list(cases.values()), list(cases), MEASURED).astype(np.int8)


def _check_zeros(found: Scan, values: Floats, column: _Column) -> None:
    """Refuse "0 ND": that zero is a filler, and "below 0" would rank under every true limit."""
    worded = found.has(Claim.UNDETECTED | Claim.UNQUANTIFIED | Claim.OVER_RANGE)
    signed = found.has(Claim.LESS | Claim.AT_MOST | Claim.GREATER | Claim.AT_LEAST)
    column.refuse(
        (values == 0) & worded & ~signed & ~found.has(Claim.DETECTED),
        "The zero of %s looks like a filler, not a limit. Leave it blank and pass the limit, "
        "or write the limit with its sign.",
    )


def _limit_at(rows: Bools, limit: Floats | None, name: str, column: _Column) -> Floats:
    """The limits of `rows`, each of which must have one."""
    if limit is None:
        column.refuse(rows, f"The result %s needs a limit. Pass {name}=, a number or one per row.")
        return np.empty(0)
    column.refuse(
        rows & ~np.isfinite(limit),
        f"The result %s needs a limit, but {name} is missing or infinite there. Fill it in.",
    )
    return limit[rows]


def _fill_between(
    found: Scan, values: Floats, kind: Codes, limits: _Limits, column: _Column
) -> Floats | None:
    """Give the detected but unquantified rows their lower ends, and return their upper ends."""
    rows = kind == BETWEEN
    if not rows.any():
        return None
    # In "<20 detected" the number is the upper end; in "3 DNQ" it is only a rough reading.
    stated = rows & found.has(Claim.NUMBER) & found.has(Claim.LESS)
    high = np.where(stated, values, np.nan)
    values[rows] = _limit_at(rows, limits.detection, "limit", column)
    rest = rows & ~stated
    high[rest] = _limit_at(rest, limits.quantitation, "quantitation_limit", column)
    column.refuse(
        rows & ~is_under(values, high),
        "The result %s lies between the detection and the quantitation limit, but limit= is "
        "not the lower of the two. Pass the detection limit as limit=.",
    )
    return high


def _fill_below(found: Scan, values: Floats, kind: Codes, limits: _Limits, column: _Column) -> None:
    rows = ((kind == BELOW) | (kind == AT_MOST)) & ~found.has(Claim.NUMBER)
    if limits.quantitation is not None:
        own = rows & found.has(Claim.UNQUANTIFIED) & ~found.has(Claim.UNDETECTED)
        values[own] = _limit_at(own, limits.quantitation, "quantitation_limit", column)
        rows &= ~own
    values[rows] = _limit_at(rows, limits.detection, "limit", column)


def _fill_above(found: Scan, values: Floats, kind: Codes, limits: _Limits, column: _Column) -> None:
    rows = ((kind == ABOVE) | (kind == AT_LEAST)) & ~found.has(Claim.NUMBER)
    limit = limits.detection
    if limits.upper is not None or limit is None or not rows.any():
        values[rows] = _limit_at(rows, limits.upper, "upper_limit", column)
        return
    column.refuse(
        rows & ~(np.isfinite(limit) & _could_be_upper(limit, limits.quantitation, values, kind)),
        "The result %s needs an upper limit, and limit= does not look like one. "
        "Pass upper_limit=, a number or one per row.",
    )
    values[rows] = limit[rows]


def _could_be_upper(
    limit: Floats, quantitation: Floats | None, values: Floats, kind: Codes
) -> Bools:
    """Where nothing in the column shows `limit` to be a lower limit."""
    lower = np.isin(kind, (BELOW, AT_MOST, BETWEEN))
    could = limit > values[lower].max(initial=-np.inf)
    if quantitation is not None:
        could &= ~(limit <= quantitation)
    measured = (kind == MEASURED) & ~np.isnan(values)
    if measured.any():
        # A value over its own row's limit shows that the column holds lower limits too.
        could &= limit >= values[measured & (values > limit)].max(initial=-np.inf)
        could &= limit >= np.median(values[measured])
    return could
