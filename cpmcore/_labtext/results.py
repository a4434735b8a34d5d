"""Lab results as text, turned into values and limits: the work behind `Outcome.parse`."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Mapping
from typing import Any, Literal, NamedTuple

import numpy as np

from cpmcore._censoring import ABOVE, AT_LEAST, AT_MOST, BELOW, BETWEEN, MEASURED, is_under
from cpmcore._columns import Column, Labels, read
from cpmcore._errors import DataWarning, InputError, listed, warn
from cpmcore._labtext.conversion import convert, refuse_mixture
from cpmcore._labtext.lexicon import DOWN, FILLERS, UP, Claim, word_key
from cpmcore._labtext.numerals import Readings, check_decimal, other_mark
from cpmcore._labtext.quoting import Quoted
from cpmcore._labtext.scanning import Scan, distinct_texts, scan
from cpmcore._labtext.vocabulary import BUILT_IN, Vocabulary
from cpmcore._typing import Array, Bools, Codes, Floats, Ints

_SIGNED = Claim.LESS | Claim.AT_MOST | Claim.GREATER | Claim.AT_LEAST
_CODE = re.compile(r"\d+(\.\d+)?")
_MOST_CYCLES = 60  # of any PCR
_CONTRADICTIONS = (
    (DOWN, UP),
    (Claim.EQUAL, DOWN | UP),
    (Claim.LESS, Claim.AT_MOST),
    (Claim.GREATER, Claim.AT_LEAST),
    (Claim.DETECTED, Claim.UNDETECTED | Claim.AT_MOST),
)
_TEACH = "Correct that, or say what it means, as in vocabulary={'neg': 'below'}."


class _Limits(NamedTuple):
    """One limit per row of each sort, or None for a sort that was not given."""

    detection: Floats | None
    quantitation: Floats | None
    upper: Floats | None


class _Part(NamedTuple):
    """Results that are to be compared with each other, and so must share a unit."""

    found: Scan
    column: Quoted
    units: Array | None
    limits: dict[str, Floats]

    def take(self, rows: Ints) -> _Part:
        def own(array: Any) -> Any:
            return array[rows] if np.ndim(array) else array

        column = Quoted(self.column.cells[rows], own(self.column.remarks), rows)
        limits = {name: own(limit) for name, limit in self.limits.items()}
        return _Part(self.found[rows], column, own(self.units), limits)


def parse_results(
    texts: Any,
    *,
    limit: Any = None,
    upper_limit: Any = None,
    quantitation_limit: Any = None,
    remarks: Any = None,
    units: Any = None,
    unit: str | None = None,
    decimal: str | None = None,
    vocabulary: Mapping[str, str] | None = None,
    negative: Literal["below"] | None = None,
    censor: bool = False,
    codes: Collection[float] | None = None,
    within: Labels | None = None,
    note: Callable[[str], object] = lambda sentence: None,
) -> tuple[Floats, Codes, Floats | None]:
    """Each row's value, its kind, and the upper ends if any row lies between two limits.

    With `censor`, a number under `limit` or over `upper_limit` is censored there. `within` gives
    strata, each with units of its own; a row in none has no value. `note` is told of any change of
    scale, in a sentence for the summary. `codes` are the `remark_codes` of a whole column.
    """
    check_decimal(decimal)
    if unit is not None and not (isinstance(unit, str) and unit.strip()):
        raise InputError(f"unit must be text such as 'ug/L', not {unit!r}.")
    if negative is not None and not (isinstance(negative, str) and negative == "below"):
        raise InputError(f"negative must be 'below' or None, not {negative!r}.")
    words = Vocabulary(vocabulary, unit)
    column = Quoted(_as_cells(texts, "texts", None))
    n = len(column.cells)
    given = {"limit": limit, "quantitation_limit": quantitation_limit, "upper_limit": upper_limit}
    limits = {name: _as_limit(own, name, n) for name, own in given.items() if own is not None}
    remarks = None if remarks is None else _as_cells(remarks, "remarks", n)
    units = None if units is None else _as_cells(units, "units", n)

    # A number that is a code among the remarks, such as 1, is an ordinary one among the results.
    numbers = {word: float(word) for word in words.own if _CODE.fullmatch(word)}
    if numbers and remarks is not None:
        codes = remark_codes(remarks) if codes is None else codes
        own = {
            w: m
            for w, m in (vocabulary or {}).items()
            if numbers.get(word_key(str(w))) not in codes
        }
        found = _scanned(texts, column.cells, Vocabulary(own, unit))
        _report_codes(column, {numbers[word] for word in numbers} - {*codes})
    else:
        found = _scanned(texts, column.cells, words)
    others = "" if found.complete else ", among others"
    column.refuse(found.has(Claim.UNKNOWN), f"Cannot read the result %s{others}. {_TEACH}")
    if remarks is not None:
        found.claims |= _read_remarks(remarks, words)
    found.overrule(found.has(Claim.VOID), Claim.NOTHING)
    if found.has(Claim.TITRE).any():
        note("Titres are read as their reciprocals: 1:40 is 40.")
        decimal = decimal or min(found.readings.proven(), default=".")  # 1:1,280
    mark = _decimal_mark(found.readings, decimal, column)
    if negative:
        _read_negatives(found, mark, column.beside(remarks))
    whole = _Part(found, column.beside(remarks), units, limits)
    if within is None:
        return _resolved(whole, mark, unit, censor, note)

    values, kind, high = np.full(n, np.nan), np.zeros(n, np.int8), np.full(n, np.nan)
    notes: dict[str, list[Any]] = {}
    for name, rows in within.rows():
        said: list[str] = []
        values[rows], kind[rows], ends = _resolved(
            whole.take(rows), mark, unit, censor, said.append
        )
        high[rows] = np.nan if ends is None else ends
        for sentence in said:
            notes.setdefault(sentence, []).append(name)
    for sentence, names in notes.items():
        note(f"{'Stratum' if len(names) == 1 else 'Strata'} {listed(names)}: {sentence}")
    return values, kind, high if (kind == BETWEEN).any() else None


def _resolved(
    part: _Part, mark: str, unit: str | None, censor: bool, note: Callable[[str], object]
) -> tuple[Floats, Codes, Floats | None]:
    found, column, units, given = part
    _check_titres(found, column.beside(None))
    _check_lone_u(found, column.beside(None))
    values = found.readings.under(mark)
    column.refuse(np.isinf(values), "The result %s is infinite or too large. Correct that.")
    if units is None and unit is None:
        named = refuse_mixture(found, column.beside(None))
        if named and column.places is not None:  # one stratum's, which another's may differ from
            note(f"Results are in {named}.")
    else:
        values, given = convert(values, given, found, column.beside(units), unit, censor, note)
    by_row = {name: np.broadcast_to(limit, len(values)) for name, limit in given.items()}
    limits = _Limits(*map(by_row.get, ("limit", "quantitation_limit", "upper_limit")))

    kind = _kinds(found, column)
    if not (censor and limits.detection is not None):
        _check_fillers(found, values, column)
    _lift_readings(found, values, kind, limits)
    high = _fill_between(found, values, kind, limits, column)
    _fill_below(found, values, kind, limits, column)
    _fill_above(found, values, kind, limits, column)
    column.refuse(
        found.has(Claim.NO_CYCLE) & (values > _MOST_CYCLES),
        "The result %s would be a Ct past the last cycle, but its limit is too high for a Ct. "
        "Say what it means, as in vocabulary={'Undetermined': 'below'}.",
    )
    if censor:
        _censor(values, kind, limits, column)
    elif limits.detection is not None and column.remarks is not None:
        _report_stand_ins(values, limits.detection, (kind == BELOW) & found.has(Claim.NUMBER))
    return values, kind, high


def _scanned(texts: Any, cells: Array, words: Vocabulary) -> Scan:
    """Where the results come as codes, each distinct one is read once."""
    if (
        isinstance(texts, Column)
        and texts.kind == "text"
        and len(texts.levels or cells) < len(cells)
    ):
        return scan(np.array([*(texts.levels or ()), None], dtype=object), words)[texts.values]
    return scan(cells, words)


def _as_cells(cells: Any, name: str, n: int | None) -> Array:
    # Straight to objects: NumPy would otherwise pad every text to the length of the longest.
    array = np.array(cells, dtype=object) if isinstance(cells, list | tuple) else cells
    array = read(array, name).per_row(n).cells()
    if array.dtype.kind in "mM":
        raise InputError(f"{name} holds {array.dtype} values, not lab results.")
    return array if array.dtype.kind == "f" else array.astype(object, copy=False)


def _as_limit(limit: Any, name: str, n: int) -> Floats:
    """One number for all rows, or one for each."""
    column = read(limit, name)
    return (column.per_row(n) if column.values.ndim else column).numbers()


def _read_remarks(remarks: Array, words: Vocabulary) -> Array:
    codes, distinct = distinct_texts(remarks)
    claims = np.array([words.read_remark(text) for text in distinct], dtype=np.int32)[codes]
    unknown = claims & int(Claim.UNKNOWN | Claim.UNIT) != 0
    Quoted(remarks).refuse(unknown, f"Cannot read the remark %s. {_TEACH}")
    return claims


def remark_codes(remarks: Array | None) -> set[float]:
    """The numbers that stand among the remarks."""
    texts = () if remarks is None else distinct_texts(remarks)[1]
    return {float(code) for text in texts for code in text.split(";") if _CODE.fullmatch(code)}


def _report_codes(column: Quoted, codes: set[float]) -> None:
    """A code that no remark has may be meant for the remarks even so, unless it is such as 999."""
    doubtful = [code for code in codes if set(f"{code:.0f}") != {"9"} and code]
    if doubtful and (rows := np.isin(scan(column.cells, BUILT_IN).plain_numbers(), doubtful)).any():
        warn(
            f"vocabulary= changes the result {column.quote(rows)}, since no remark has that code. "
            "Leave the word out if that is a measured value.",
            DataWarning,
        )


def _read_negatives(found: Scan, mark: str, column: Quoted) -> None:
    """Read -0.5 as <0.5."""
    values = found.readings.under(mark)
    rows = values < 0
    for filler in FILLERS[1:]:
        column.refuse(
            values == filler,
            "The result %s looks like a code for no value, and not a limit. Pass "
            f"vocabulary={{'{filler}': 'missing'}}, or write a limit as <{-filler}.",
        )
    highest = values[values > 0].max(initial=0)
    if highest and (far := values < -3 * highest).any():
        warn(
            f"The result {column.quote(far)} is read as a limit, but lies far over every measured "
            "value. Only you can know whether it is a code, which vocabulary= must then explain.",
            DataWarning,
        )
    found.claims[rows & ~found.has(Claim.AT_MOST)] |= Claim.LESS
    for reading in found.readings:
        reading[rows] *= -1


def _check_titres(found: Scan, column: Quoted) -> None:
    """1:40 is a titre only in a column of titres. Among numbers it may be a time or a ratio."""
    titres = found.has(Claim.TITRE)
    if (found.has(Claim.NUMBER) & ~titres).any():
        column.refuse(
            titres,
            "Cannot read the result %s. It would be a titre, but other results are plain numbers. "
            "Write them all one way.",
        )


def _check_lone_u(found: Scan, column: Quoted) -> None:
    """As a flag, U makes a sign needless, and seldom follows every one of many numbers."""
    lone = found.has(Claim.LONE_U)
    if not lone.any():
        return
    signed = lone & found.has(_SIGNED)
    numbers = np.fmax(*found.readings)[lone]
    everywhere = (lone == found.has(Claim.NUMBER)).all() and len(np.unique(numbers)) > 6
    if everywhere or (signed.any() and (lone & ~signed).any()) or (lone & found.has(UP)).any():
        column.refuse(
            lone,
            "The U of %s may be a unit here, and not the flag for undetected. Pass "
            "vocabulary={'U': 'unit'} if it is, or vocabulary={'U': 'below'} if it is the flag.",
        )


def _decimal_mark(readings: Readings, decimal: str | None, column: Quoted) -> str:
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


def _kinds(found: Scan, column: Quoted) -> Codes:
    has = found.has
    for one, other in _CONTRADICTIONS:
        column.refuse(
            has(one) & has(other),
            "The result %s contradicts itself or its remark. Correct one of them.",
        )
    column.refuse(
        has(Claim.DETECTED) & ~has(Claim.NUMBER | Claim.UNQUANTIFIED | UP),
        "The result %s is detected but has no number. Fill it in, or map the remark to "
        "'between' or 'missing' with vocabulary=.",
    )
    column.refuse(
        has(Claim.NUMBERLESS) & has(Claim.NUMBER),
        f"The remark of %s usually stands in place of a number. {_TEACH}",
    )
    cases = {
        BETWEEN: has(Claim.DETECTED) & has(DOWN),
        AT_MOST: has(Claim.AT_MOST),
        AT_LEAST: has(Claim.AT_LEAST),
        BELOW: has(DOWN),
        ABOVE: has(UP),
    }
    return np.select(list(cases.values()), list(cases), MEASURED).astype(np.int8)


def _lift_readings(found: Scan, values: Floats, kind: Codes, limits: _Limits) -> None:
    """A plate reader's "0.2, Below Detection Range" is under the limit, not under 0.2."""
    rough = found.has(Claim.READING) & found.has(Claim.NUMBER) & ~found.has(_SIGNED)
    lower = limits.detection
    if limits.quantitation is not None:
        other = np.nan if lower is None else lower
        lower = np.where(found.has(Claim.UNDETECTED), other, limits.quantitation)
    for side, limit, nearer in (BELOW, lower, np.fmax), (ABOVE, limits.upper, np.fmin):
        if limit is not None:
            rows = rough & (kind == side) & np.isfinite(limit)
            values[rows] = nearer(values[rows], limit[rows])


def _censor(values: Floats, kind: Codes, limits: _Limits, column: Quoted) -> None:
    """Censor the readings, and any stand-ins, that lie outside their limits."""
    low, high = (
        np.full(len(values), np.nan) if limit is None else limit
        for limit in (limits.detection, limits.upper)
    )
    column.refuse(low > high, "The limit of %s exceeds its upper limit. Swap the limits.")
    if (codes := np.isin(values, FILLERS[1:]) & (values < low) & (kind == MEASURED)).any():
        warn(
            f"The result {column.quote(codes)} is censored, but looks like a code. Only you can "
            "know what it means: map it to 'missing' or 'below' with vocabulary=.",
            DataWarning,
        )
    for side, limit, past in (
        (BELOW, low, is_under(values, low)),
        (ABOVE, high, is_under(high, values)),
    ):
        rows = past & ((kind == MEASURED) | (kind == side)) & np.isfinite(limit)
        values[rows], kind[rows] = limit[rows], side


def _check_fillers(found: Scan, values: Floats, column: Quoted) -> None:
    """In "0 ND" or "-999 ND" the number is no limit, and would rank under every true one."""
    worded = found.has(Claim.UNDETECTED | Claim.UNQUANTIFIED | Claim.OVER_RANGE)
    rows = worded & ~found.has(_SIGNED | Claim.DETECTED)
    for filler in (own for own in FILLERS if (values[rows] == own).any()):
        message = (
            f"The number {filler} beside a word such as ND looks like a filler, not a limit. Write "
            f"the limit with its sign, or pass limit= and vocabulary={{'{filler}': 'missing'}}."
        )
        if filler == 0:
            column.refuse(rows & (values == 0), f"{message} See %s.")
        warn(message, DataWarning)


def _report_stand_ins(values: Floats, limits: Floats, marked: Bools) -> None:
    """A number that is marked as below is taken as the limit, but some labs write half of that."""
    rows = marked & (limits > 0)
    shares = values[rows] / limits[rows]
    for share, words in (0, "zero"), (0.5, "half their limit"), (0.5**0.5, "their limit over √2"):
        if len(shares) > 2 and np.mean(np.abs(shares - share) < 0.01) > 0.9:
            warn(
                f"The numbers that are marked as below are {words}, and are themselves taken as "
                "the limits. If they only stand in, leave them blank so that limit= is used.",
                DataWarning,
            )


def _limit_at(rows: Bools, limit: Floats | None, name: str, column: Quoted) -> Floats:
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
    found: Scan, values: Floats, kind: Codes, limits: _Limits, column: Quoted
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


def _fill_below(found: Scan, values: Floats, kind: Codes, limits: _Limits, column: Quoted) -> None:
    rows = ((kind == BELOW) | (kind == AT_MOST)) & ~found.has(Claim.NUMBER)
    if limits.quantitation is not None:
        own = rows & found.has(Claim.UNQUANTIFIED) & ~found.has(Claim.UNDETECTED)
        values[own] = _limit_at(own, limits.quantitation, "quantitation_limit", column)
        rows &= ~own
    if limits.detection is None and limits.upper is not None:
        column.refuse(
            rows,
            "The result %s needs a limit. Pass limit=, a number or one per row; or, for a Ct, "
            "say that it lies over the upper limit, as in vocabulary={'Not detected': 'above'}.",
        )
    values[rows] = _limit_at(rows, limits.detection, "limit", column)


def _fill_above(found: Scan, values: Floats, kind: Codes, limits: _Limits, column: Quoted) -> None:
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
