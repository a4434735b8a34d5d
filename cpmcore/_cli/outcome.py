"""The outcome of `cpmcore fit`: read as lab results, one analyte or stratum at a time."""

from __future__ import annotations

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from cpmcore._censoring import ABOVE, BELOW, BETWEEN
from cpmcore._cli import advice
from cpmcore._cli.console import flag, renumbered
from cpmcore._cli.fit_columns import Study
from cpmcore._cli.options import as_number
from cpmcore._columns import Column, Labels, read
from cpmcore._errors import InputError
from cpmcore._labtext.lexicon import BLANKS, FILLERS
from cpmcore._labtext.results import parse_results, remark_codes
from cpmcore._labtext.scanning import distinct_texts
from cpmcore._outcome import Outcome
from cpmcore._typing import Array, Bools, Codes, Floats, Ints

_PARSING = (
    "upper_limit",
    "quantitation_limit",
    "remarks",
    "vocabulary",
    "units",
    "unit",
    "censor",
    "blank",
    "negative",
)


class Prepared(NamedTuple):
    """Arguments for `cpm` or `cpm_many`, and what reading had to say of each value of --by."""

    data: dict[str, Any]
    inputs: dict[str, Any]
    notes: dict[Any, list[str]]
    faults: dict[Any, str]


def prepared(study: Study) -> Prepared:
    left, limit = study.parsed.outcome, study.limits["limit"]
    found = Prepared(dict(study.columns), study.row_wise | {"limit": limit}, {}, {})
    asked = [own for own in _PARSING if getattr(study.options, own) not in (None, False, [])]
    y = study.column(left.variables[0]) if len(left.variables) == 1 else None
    if asked and (y is None or y.kind == "ordered" or not left.is_column):
        raise InputError(f"For {flag(asked[0])}, {left.text!r} must be a plain column of results.")
    if y is None:
        return found
    by, strata = _labels(study, study.options.by), _labels(study, study.options.strata)
    flags, groups = _flags(study, len(y)), _comparable(by, strata, len(y))
    if left.is_column and (asked or y.kind in ("text", "category")):
        outcome = found.data[left.text] = _lab_results(study, y, flags, by, strata, found)
        outcome._limited_by(study.limit("limit"))
        values, kind = outcome._values, np.where(outcome._kind, outcome._kind, flags)
        del found.inputs["limit"]
        kept = {left.text, *study.parsed.covariates, *study.row_wise.values()}
        for name in set(study.limits.values()) - kept:  # which a formula's `.` must not take
            found.data.pop(str(name), None)
    elif y.kind in ("number", "integer"):
        values, kind = y.numbers(), flags
    else:
        advice.on_levels(study, y)
        return found
    advice.on_results(advice.Results(study, values, kind, groups))
    if left.is_column and not found.faults:
        advice.on_idle_limits(study, values, kind)
    return found


def _labels(study: Study, name: str | None) -> Labels | None:
    return None if name is None else study.column(name, coded=True).labels()


def _comparable(by: Labels | None, strata: Labels | None, n: int) -> Ints:
    """A code for each analyte in each stratum."""
    groups = np.zeros(n, np.int64)
    for codes, names in filter(None, (by, strata)):
        groups = groups * (len(names) + 1) + codes + 1
    return groups


def _flags(study: Study, n: int) -> Codes:
    """What --below and --above say. A blank is left for the fit to judge."""
    kind = np.zeros(n, np.int8)
    for option, side in ("below", BELOW), ("above", ABOVE):
        if (name := study.row_wise[option]) is not None:
            flags = read(study.columns[name], option).flags()
            kind[flags.values & ~flags.missing] = side
    return kind


def _lab_results(
    study: Study, y: Column, flags: Codes, by: Labels | None, strata: Labels | None, found: Prepared
) -> Outcome:
    """Under --by, each group is read by itself, and one that fails is left blank."""
    options, cells = study.options, y.cells()
    by_row: dict[str, Any] = {name: study.limit(name) for name in study.limits}
    remarks = [study.written[name] for name in options.remarks]
    if y.kind in ("number", "integer"):
        cells = y.numbers()
        if flags.any():
            cells, signs = _as_remarks(cells, flags, by_row)
            remarks.append(signs)
    if options.blank:
        remarks.append(_signs_of_blanks(options.blank, y.missing, by_row))
    by_row |= {"remarks": _joined(remarks), "units": _units(study, cells)}
    shared = {"unit": options.unit, "decimal": study.decimal, "censor": options.censor}
    shared |= {"vocabulary": dict(options.vocabulary or ()), "negative": options.negative}
    if options.vocabulary:
        shared["codes"] = remark_codes(
            by_row["remarks"]
        )  # of all the groups, since one may lack some

    @cache
    def hint(needs: str) -> str:
        return advice.hint(study, cells, _comparable(by, strata, len(y)), needs)

    results = y if y.kind == "text" else cells  # a column need not be looked over again

    def parsed(group: Any, rows: Ints | slice) -> tuple[Floats, Codes, Floats | None]:
        own = {name: item[rows] if np.ndim(item) else item for name, item in by_row.items()}
        within = strata and strata._replace(codes=strata.codes[rows])
        note = found.notes.setdefault(group, []).append
        try:
            return parse_results(results[rows], **own, **shared, within=within, note=note)
        except InputError as error:
            kind = next((own for own in advice.HINTED if own in str(error)), "")
            raise InputError(f"{error}{hint(kind)}") from None

    if by is None:
        return Outcome._of(*parsed(None, slice(None)), None, False, tuple(found.notes[None]))
    values, kind, high = np.full(len(y), np.nan), np.zeros(len(y), np.int8), np.full(len(y), np.nan)
    for group, rows in by.rows():
        try:
            values[rows], kind[rows], ends = parsed(group, rows)
            high[rows] = np.nan if ends is None else ends
        except InputError as error:
            found.faults[group] = renumbered(str(error), rows)
    return Outcome._of(values, kind, high if (kind == BETWEEN).any() else None)


def _as_remarks(values: Floats, flags: Codes, limits: dict[str, Any]) -> tuple[Floats, Array]:
    """Flagged numbers as results with signs. Where there is a limit, the number only stands in."""
    low, high = (np.isfinite(np.float64(limits[name])) for name in ("limit", "upper_limit"))
    stand_in = ((flags == BELOW) & low) | ((flags == ABOVE) & high & np.isnan(values))
    signs = np.array(["", "<", ">"], dtype=object)[flags * (stand_in | ~np.isnan(values))]
    return np.where(stand_in, np.nan, values), signs


def _signs_of_blanks(side: str, blank: Bools, limits: dict[str, Any]) -> Array:
    """A blank that has no limit stays missing."""
    option, sign = ("limit", "<") if side == "below" else ("upper_limit", ">")
    if limits[option] is None:
        raise InputError(f"--blank {side} needs {flag(option)}.")
    return np.where(blank & np.isfinite(limits[option]), sign, "").astype(object)


def _joined(remarks: list[Array]) -> Array | None:
    if len(remarks) < 2:
        return remarks[0] if remarks else None
    rows = zip(*(column.tolist() for column in remarks), strict=True)
    texts = (";".join(str(cell) for cell in row if str(cell).lower() not in BLANKS) for row in rows)
    return np.array(list(texts), dtype=object)


def _units(study: Study, y: Array) -> Array | None:
    """Each row's unit. A second column gives the limits', for the rows that have no number."""
    columns = [study.written[name] for name in study.options.units]
    if len(columns) < 2:
        return columns[0] if columns else None
    if len(columns) > 2:
        raise InputError("--units takes a column for the results, and at most one for the limits.")
    (codes, texts), (at, second) = distinct_texts(y), distinct_texts(columns[1])
    taught = {as_number(word) for word, _ in study.options.vocabulary or ()} & {*FILLERS}
    bare = [not any(map(str.isdigit, text)) or as_number(text) in taught for text in texts]
    wordy: Bools = np.array(bare)[codes]
    stated = np.array([text.lower() not in BLANKS for text in second])[at]
    units = np.where(wordy & stated, columns[1], columns[0])
    if study.options.censor and (stated & (units != columns[1])).any():
        raise InputError("--censor needs each limit in the unit of its result. Give --units once.")
    return units
