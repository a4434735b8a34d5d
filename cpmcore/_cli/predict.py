"""`cpmcore predict`: the rows of a file with their predictions beside them, or their average."""

from __future__ import annotations

import os
from argparse import Namespace
from typing import Any

import pandas as pd

from cpmcore._cli import console, inputs, outputs
from cpmcore._cli.options import as_number
from cpmcore._cli.predictions import Questions
from cpmcore._errors import ConvergenceWarning, InputError, warn
from cpmcore._model import Model
from cpmcore._predictions.spreads import time_name
from cpmcore._result import load
from cpmcore._tables.reader import about
from cpmcore._tables.table import Request, Table
from cpmcore._typing import Array

_ROW_WISE = ("offset", "strata", "groups", "weights")


def run(options: Namespace) -> None:
    paths = outputs.checked_outputs({"--output": options.output}, [options.model, options.file])
    questions = Questions.of(options)
    if options.weights and not options.average:
        raise InputError("--weights is for an average. Add --average.")
    if options.level and not questions.have_intervals:
        raise InputError("--probabilities have no intervals for --level to set. Leave it out.")
    result = load(os.path.expanduser(options.model))
    if not result.converged:
        warn(f"This model did not converge. {result._model.fault}", ConvergenceWarning)
    groups = result._model.groups
    if result.formula is None and (result.scale_names or (groups and groups.slope)):
        raise InputError(
            "This model was fitted to arrays, with scale= or random_slope=, so it has no names for "
            "their columns. Fit it with a formula, or predict in Python."
        )
    table = inputs.opened(options)
    data, written, _ = inputs.read(table, _request(result._model, table, options), options)
    shared = {name: data[own] for name in _ROW_WISE if (own := getattr(options, name)) is not None}
    new = pd.DataFrame(data, index=range(len(table.rows)))

    if options.average:
        columns = questions.averaged(result, new, **shared)
    else:
        with about(options.file):
            table.check_text(*written.values())
        answers = questions.row_by_row(result, new, **shared)
        while any(name in table for name in answers):
            answers = {f"predicted_{name}": cells for name, cells in answers.items()}
        as_json = bool(paths) and paths["--output"].suffix.lower() == ".json"
        columns = [(name, _echo(written[k], as_json)) for k, name in enumerate(table.names)]
        columns += answers.items()
    if paths:
        outputs.write_table(columns, paths["--output"])
    else:
        console.say(console.aligned(columns))


def _request(model: Model, table: Table, options: Namespace) -> Request:
    """The columns that the model reads. Labels that were text in the fit stay text."""
    design = model.design
    names = list(design.variables or design.names)
    if options.offset is not None or design.offset_name not in table:
        names = [name for name in names if name != design.offset_name or name in design.names]
    levels: dict[Any, list[Any]] = {k: own.values for k, own in (design.variables or {}).items()}
    if model.strata is not None:
        levels[options.strata or design.strata_name] = list(model.strata.names)
    if model.groups is not None and options.given == "group":
        levels[options.groups or design.groups_name] = list(model.groups.names)
    if (time := time_name(model)) is not None and options.given != "typical":
        names.append(time)
    names += [name for name in levels if name is not None and name != design.offset_name]
    names = [name for name in names if name != (options.difference or [None])[0]]
    names += filter(None, (getattr(options, option) for option in _ROW_WISE))
    texts = [name for name in names if any(isinstance(own, str) for own in levels.get(name, ()))]
    typed, as_text = (list(map(table.position, dict.fromkeys(own))) for own in (names, texts))
    written = () if options.average else range(len(table.names))
    kept = {table.position(name): levels[name] for name in texts}  # NA may be one of the levels
    return Request(typed, texts=as_text, written=written, kept=kept)


def _echo(cells: Array, as_json: bool) -> list[Any]:
    """A column as it was written. JSON gets numbers if none of them is spelled another way so."""
    texts = [None if cell == "" else str(cell) for cell in cells.tolist()]
    if as_json:
        numbers = {text: _exact_number(text) for text in set(texts) if text is not None}
        if None not in numbers.values():
            return [None if text is None else numbers[text] for text in texts]
    return texts


def _exact_number(text: str) -> int | float | None:
    if (number := as_number(text)) is None or abs(number) >= 2**53:
        return None
    return next((own for own in (int(number), number) if repr(own) == text), None)
