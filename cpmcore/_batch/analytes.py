"""Split long or wide data into one formula fit for each analyte."""

from __future__ import annotations

import copy
import re
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

from cpmcore import _formula
from cpmcore._batch import fit_table
from cpmcore._columns import Frame, Matrix, has_rows, several, spelled_alike
from cpmcore._core.problem import Coded
from cpmcore._errors import DataWarning, InputError, listed, rows_at, warn
from cpmcore._estimation import Settings


class Analyte(NamedTuple):
    label: Any
    parsed: _formula.Parsed
    frame: Frame
    options: dict[str, Any]
    levels: dict[str, list[Any]]  # of each column that is a factor, in the whole of the data


def long(
    formula: str,
    frame: Frame,
    by: Any,
    options: dict[str, Any],
    scope: Mapping[str, Any],
    scale: Any,
) -> list[Analyte]:
    if not isinstance(by, str):
        raise InputError(f"by must be the name of a column, not {type(by).__name__}.")
    if not _formula.sides(formula)[0].strip():
        raise InputError("With by=, the formula needs the column of results on its left side.")
    parsed = _formula.parse(formula, frame, {by, *_formula.named_columns(options)}, scope, scale)
    levels = _formula.check(parsed, frame, options)
    labels = frame.column(by, coded=True).labels()
    if (blank := labels.codes < 0).any():
        warn(f"Column {by!r} is missing in {rows_at(blank)}, which no fit includes.", DataWarning)
    if alike := spelled_alike(labels.names):
        warn(f"The values {listed(alike)} of {by!r} differ only in case or spacing.", DataWarning)
    return [
        Analyte(name, parsed, frame.take(rows), options, levels) for name, rows in labels.rows()
    ]


def wide(
    formula: str,
    frame: Frame,
    outcomes: Any,
    options: dict[str, Any],
    scope: Mapping[str, Any],
    scale: Any,
) -> list[Analyte]:
    left, right = _formula.sides(formula)
    if left.strip():
        raise InputError(f"With outcomes=, the formula has no left side: write '~{right}'.")
    labels = several(outcomes, "outcomes")
    own = {}
    for option in ("below", "above", "limit"):
        values = options[option]
        if isinstance(values, Mapping):
            own[option] = values
            if unknown := [label for label in values if label not in labels]:
                raise InputError(f"{option} has {listed(unknown)}, which is not an outcome.")
        elif has_rows(values) and Matrix(values, option).shape != (frame.n, 1):
            raise InputError(
                f"{option} must have one value per row. To give each outcome its own, pass a dict "
                f"such as {option}={{{labels[0]!r}: ...}}."
            )
    each = [
        options | {option: values.get(label) for option, values in own.items()} for label in labels
    ]
    reserved = set(map(str, labels)).union(*map(_formula.named_columns, each))
    found = []
    for label, its in zip(labels, each, strict=True):
        frame.raw(str(label))
        parsed = _formula.parse(f"Q({str(label)!r}) ~{right}", frame, reserved, scope, scale)
        found.append(Analyte(label, parsed, frame, its, _formula.check(parsed, frame, its)))
    return found


def fit_some(
    analytes: list[Analyte], missing: str, penalty: Any, settings: Callable[[int], Settings],
    level: float, some: slice,
) -> list[fit_table.Fitted]:  # fmt: skip
    def task(one: Analyte) -> fit_table.Task:
        parsed = copy.deepcopy(one.parsed)  # its transforms learn from these rows
        try:
            X, factor, rows, design, doubts = _formula.bind(
                parsed, one.frame, one.options, missing, penalty
            )
        except InputError as error:
            if one.frame.n == one.frame.n_given or not re.search(r"\brows? \d", str(error)):
                raise
            raise InputError(f"{error} (These count among the rows of {one.label!r}.)") from None
        doubts += _other_references(getattr(design.scale, "levels", {}) | design.levels, one.levels)
        columns = X if factor is None else Coded(X, factor)
        return columns, rows, design, settings(len(design.names)), doubts

    return [fit_table.attempt(partial(task, one), level) for one in analytes[some]]


def _other_references(own: dict[str, list[Any]], whole: dict[str, list[Any]]) -> Iterator[str]:
    for text in own.keys() & whole.keys():
        if own[text][0] != whole[text][0]:
            yield (
                f"No row has the level {whole[text][0]!r} of {text}, so these slopes compare with "
                f"{own[text][0]!r} instead."
            )
