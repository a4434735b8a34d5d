"""Bind a formula to data: find each input, and drop incomplete rows from all of them together."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from cpmcore._columns import Column, Frame, as_floats, has_rows, read, require_same_order
from cpmcore._core.problem import Coded, Factor
from cpmcore._errors import InputError, rows_at
from cpmcore._formula import advice, factors, variables
from cpmcore._formula.design import FormulaDesign
from cpmcore._formula.left_side import outcome_of
from cpmcore._formula.parsing import Parsed
from cpmcore._labtext.unused_columns import dropped_marks
from cpmcore._outcome import Observations, Outcome
from cpmcore._outcome.observations import require_one_slope
from cpmcore._threads.threads import mapped
from cpmcore._typing import Bools, Floats

_FLAGS, _LABELS = ("below", "above"), ("cluster", "strata", "groups")


class Bound(NamedTuple):
    X: Floats  # of the rows that are used
    factor: Factor | None  # one with many levels, whose columns are not in X
    rows: Observations
    design: FormulaDesign
    doubts: list[str]  # to warn of


def named_columns(options: dict[str, Any]) -> set[str]:
    """Those that are spent. A random slope's may be a covariate too."""
    return {v for option, v in options.items() if isinstance(v, str) and option != "random_slope"}


def check(parsed: Parsed, frame: Frame, options: dict[str, Any]) -> dict[str, list[Any]]:
    """Raise what would stop a fit to any part of the rows. Return the levels that occur in each
    factor which is a column, and takes its first level as the reference."""
    if not parsed.terms:
        raise InputError("The formula has no covariate, so there are no slopes to report.")
    require_same_order(frame.index, "data", **options)
    for option, value in options.items():
        if isinstance(value, str):
            advice.require_column(frame, option, value)
    for name in {
        *parsed.outcome.variables,
        *named_columns(options),
        parsed.groups,
        parsed.slope,
    } - {None}:
        frame.raw(str(name))
    for option, value in options.items():
        if has_rows(value) is not None:
            read(value, option).per_row(frame.n)
    dates = variables.dates_in(parsed.all_factors)
    columns = {name: variables.in_data(frame, name, dates) for name in parsed.covariates}
    levels = {}
    for text, factor in parsed.all_factors.items():
        column = columns[factor.variables[0]]
        if text == f"C({factor.coded})" or (factor.is_column and column.levels is not None):
            codes, names = column.labels()
            levels[text] = [names[k] for k in np.unique(codes[codes >= 0])]
    return levels


def bind(
    parsed: Parsed,
    frame: Frame,
    options: dict[str, Any],
    missing: str,
    penalty: Any,
    threads: int = 1,
) -> Bound:
    """`options` are those that go row by row: each None, a column's name or an array."""
    if parsed.groups is not None:
        if options["groups"] is not None:
            raise InputError(f"The formula has (1 | {parsed.groups}). Leave out groups=.")
        options = options | {"groups": parsed.groups}
    if parsed.slope is not None:
        if options["random_slope"] is not None:
            raise InputError("The formula has a random slope. Leave out random_slope=.")
        options = options | {"random_slope": parsed.slope}
    require_same_order(frame.index, "data", **options)
    columns = _covariates(parsed, frame, threads)
    given = {k: _option(frame, k, value) for k, value in options.items() if value is not None}
    gaps = {f"Column {name!r}": column.missing for name, column in columns.items()}
    gaps |= {option: column.missing for option, column in given.items() if option != "limit"}
    dropped = reduce(np.logical_or, gaps.values(), np.zeros(frame.n, bool))

    name, doubts = parsed.outcome.text, list[str]()
    inputs = dict.fromkeys(options) | {k: _stood_in(k, column) for k, column in given.items()}
    marks = {option: inputs.pop(option) for option in (*_FLAGS, "limit")}
    marks |= {"strata": given.get("strata"), "dropped": dropped}
    outcome = outcome_of(parsed.outcome, frame, marks, doubts)
    gaps[f"The outcome {name!r}"] = unknown = np.isnan(outcome.values)
    for what, gap in gaps.items():
        if missing == "raise" and gap.any():
            raise InputError(f"{what} is missing in {rows_at(gap)}. Fill it in, or drop the rows.")
    rows = Observations.of(outcome, **inputs).without(dropped | unknown)
    if rows.n_dropped:
        for flag in given.keys() & _FLAGS:
            doubts += _blank_flags(given[flag], ~unknown)
        doubts += _lost_results(name, outcome, unknown, dropped)
        if parsed.outcome.is_column:
            single = [label for label, places in frame.labels.items() if len(places) == 1]
            spent = {*parsed.covariates, *named_columns(options)}
            doubts += dropped_marks(
                name, outcome.values, single, spent, lambda label: frame.column(label).cells()
            )

    used = np.arange(frame.n) if rows.used is None else rows.used
    if not len(used):
        worst = max(gaps, key=lambda what: gaps[what].sum())
        cause = f" {worst} is missing in {gaps[worst].sum():,} rows." if gaps[worst].any() else ""
        raise InputError(f"There are no rows to fit.{cause}")
    design = _design(parsed, options, frame)
    if design.offset_name is not None:
        columns.setdefault(design.offset_name, variables.in_data(frame, design.offset_name, {}))
    if rows.used is not None:
        columns = {name: column[used] for name, column in columns.items()}
    weights = None if rows.weights is None else rows.weights[used]
    doubts += rows.reviewed(design, (column.values for column in columns.values()))
    penalised = penalty is not None and bool(as_floats(penalty, "penalty").any())
    X, factor = design.learn(columns, used, weights, penalised, threads)
    for text, levels in design.levels.items():
        doubts += factors.doubts(parsed.factors[text], levels, columns)
    if parsed.scale is not None:
        own = design.scale = _design(parsed.scale, dict.fromkeys(options), frame)
        Z, coded = own.learn(
            {v: columns[v] for v in parsed.scale.covariates}, used, weights, False, threads
        )
        rows = rows._replace(scale=Z if coded is None else Coded(Z, coded).written_out())
        in_slopes = parsed._replace(scale=None).covariates
        design.variables |= {v: kind for v, kind in own.variables.items() if v not in in_slopes}
        design.notes += tuple(f"In scale: {note}" for note in own.notes)
        for text in own.levels.keys() - design.levels.keys():
            doubts += factors.doubts(own.factors[text], own.levels[text], columns)
    return Bound(X, factor, rows, design, doubts)


def _covariates(parsed: Parsed, frame: Frame, threads: int) -> dict[str, Column]:
    """Only the caller's thread touches the frame itself, or reads dates, which may warn."""
    names, dates = list(parsed.covariates), variables.dates_in(parsed.all_factors)
    for name in names:
        frame.raw(name)
    found = mapped(
        lambda name: variables.in_data(frame, name, dates), names, 1 if dates else threads
    )
    return dict(zip(names, found, strict=True))


def _design(parsed: Parsed, options: dict[str, Any], frame: Frame) -> FormulaDesign:
    offset, strata, groups = (
        options[k] if isinstance(options[k], str) else None for k in ("offset", "strata", "groups")
    )
    design = FormulaDesign(parsed.text, parsed.outcome.text, offset, parsed.factors, parsed.terms)
    design.strata_name, design.groups_name, design.index = strata, groups, frame.index
    if isinstance(slope := options["random_slope"], str):
        design.random_slope_name = slope
    marks = {name: options[name] for name in (*_FLAGS, "limit") if options[name] is not None}
    if parsed.outcome.is_column and all(isinstance(mark, str) for mark in marks.values()):
        design.result_columns = {"outcome": parsed.outcome.text} | marks
    design.day_orders = variables.day_orders(frame, parsed.factors)
    return design


def _option(frame: Frame, option: str, value: Any) -> Column:
    coded, is_time = option in _LABELS, option == "random_slope"
    if is_time and not isinstance(value, str):
        require_one_slope(value)
    if isinstance(value, str):
        advice.require_column(frame, option, value)
        column = replace(frame.column(value, coded=coded), name=option)
    elif isinstance(value, list) and 0 < len(value) < frame.n and str(value[0]) in frame:
        raise InputError(f"{option} takes the name of one column, not a list. Combine them first.")
    else:
        column = read(value, option, coded=coded)
        column = frame.own_rows(column.per_row(frame.n_given, scalar=option in (*_FLAGS, "limit")))
    if option in _FLAGS:
        return column.flags()
    return column.coded() if coded else read(column.numbers(dates=is_time), option)


def _stood_in(option: str, column: Column) -> Any:
    """A stand-in for each missing value lets the rest be checked in place, so that errors give
    the caller's rows."""
    if option == "limit":
        return column
    values = (
        np.where(column.missing, False, column.values) if column.missing.any() else column.values
    )
    if option in _LABELS:
        levels = column.levels or [0]
        return Column(option, "ordered", values, np.zeros(len(values), bool), levels)
    return values


def _blank_flags(flag: Column, known: Bools) -> Iterator[str]:
    if (blank := flag.missing & known).any():
        count = int(blank.sum())
        fact = f"{flag.name} is blank in {count:,} row{'s' * (count > 1)} with a result"
        mend = "If a blank means measured, fill in 0 or false there."
        if (flag.values | flag.missing).all():
            raise InputError(f"{fact} ({rows_at(blank)}), and is false in none. {mend}")
        yield f"{fact} ({rows_at(blank)}), which the fit drops. {mend}"


def _lost_results(name: str, y: Outcome, unknown: Bools, dropped: Bools) -> Iterator[str]:
    """Dropping rows does harm where it takes the results past a limit."""
    censored = y.below | y.above
    if (lost := unknown & censored).any():
        yield (
            f"{name} is flagged as a limit but has no value in {rows_at(lost)}. Dropping censored "
            "rows biases a fit: give their limits as the values, or with limit=."
        )
    gone, kept = censored[dropped & ~unknown], censored[~dropped & ~unknown]
    if gone.sum() > 1 and len(kept) and gone.mean() > max(0.5, kept.mean() + 0.2):
        yield (
            f"Of the {len(gone):,} results dropped for a missing value in another column, "
            f"{gone.sum():,} are non-detects or otherwise past a limit, against {kept.mean():.0%} "
            "of those kept. That can bias the fit: fill in those values if you can."
        )
