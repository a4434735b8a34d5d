"""`cpmcore predict`: the rows of a file, each with its predictions beside it."""

from __future__ import annotations

import os
from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd

from cpmcore._cli import console, inputs, outputs
from cpmcore._cli.options import as_number
from cpmcore._errors import InputError, listed, warn
from cpmcore._outcome import Anchors
from cpmcore._result import CPMResult, load
from cpmcore._tables.table import Request, Table
from cpmcore._typing import Array

_ENDINGS = {"estimate": "", "conf_low": "_low", "conf_high": "_high"}


def run(options: Namespace) -> None:
    paths = outputs.checked_outputs({"--output": options.output}, [options.model, options.file])
    result = load(os.path.expanduser(options.model))
    if not result.converged:
        warn(f"This model did not converge. {result._model.fault}")
    table = inputs.opened(options)
    needed = _needed(result, table, options)
    variables = result._model.design.variables or {}
    texts = [
        k for name, k in needed.items() if name in variables and variables[name].kind == "text"
    ]
    request = Request(list(needed.values()), (), texts, (), range(len(table.names)))
    data, written, _ = inputs.read(table, request, options)
    new = pd.DataFrame(data, index=range(len(table.rows)))
    if result.formula is None:  # by name even so, since a file's order of columns proves nothing
        new = new[list(result.names)]
    columns = predictions(
        result,
        new,
        quantile=options.quantile,
        cdf=options.cdf,
        exceedance=options.exceedance,
        mean=options.mean,
        level=None if options.no_intervals else options.level,
        offset=None if options.offset is None else data[options.offset],
    )
    while any(name in table for name in columns):
        columns = {f"predicted_{name}": cells for name, cells in columns.items()}
    as_json = bool(options.output) and paths["--output"].suffix.lower() == ".json"
    given = [(name, _echo(written[k], as_json)) for k, name in enumerate(table.names)]
    if options.output:
        outputs.write_table([*given, *columns.items()], paths["--output"])
    else:
        console.say(console.aligned([*given, *columns.items()]))


def _needed(result: CPMResult, table: Table, options: Namespace) -> dict[str, int]:
    """The columns that the model reads, with their positions."""
    design = result._model.design
    names = list(design.variables or result.names)
    if options.offset is not None or design.offset_name not in table:
        names = [name for name in names if name != design.offset_name or name in result.names]
    return {name: table.position(name) for name in [*names, options.offset] if name is not None}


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


def predictions(
    result: CPMResult,
    new: Any,
    *,
    quantile: list[float],
    cdf: list[str],
    exceedance: list[str],
    mean: bool = False,
    level: float | None = 0.95,
    offset: Any = None,
) -> dict[str, list[Any]]:
    """A column for each estimate, and for each end of its interval."""
    anchors = result._model.anchors
    columns: dict[str, list[Any]] = {}
    parts = list(_ENDINGS)[: 1 if level is None else 3]
    for p in quantile or ([] if cdf or exceedance or mean else [0.5]):
        table = result.quantile(new, p, level=level, offset=offset)
        name = "median" if p == 0.5 else f"quantile_{p}"
        columns |= {name + _ENDINGS[part]: _quantiles(anchors, table, part) for part in parts}

    tables = {}
    for name, texts in (("cdf", cdf), ("exceedance", exceedance)):
        for text in texts:
            y = _outcome_value(anchors, f"--{name}", text)
            tables[f"{name}_{text}"] = table = getattr(result, name)(new, y, level, offset=offset)
            if table["estimate"].isna().any():
                warn(f"A limit hides --{name} {text}, so it has bounds but no estimate.")
    if mean:
        tables["mean"] = result.mean(new, level, offset=offset)
    for name, table in tables.items():
        columns |= {name + _ENDINGS[part]: outputs.plain(table[part]) for part in parts}
    return columns


def _outcome_value(anchors: Anchors, option: str, text: str) -> str | float:
    if anchors.levels is not None:
        if text not in anchors.levels:
            raise InputError(f"{option} {text!r} is not among {listed(anchors.levels, 10)}.")
        return text
    if (number := as_number(text)) is None:
        raise InputError(f"{option} {text!r} is not a number such as 0.5.")
    return number


def _quantiles(anchors: Anchors, table: pd.DataFrame, part: str) -> list[Any]:
    """Numbers, but text for a level and for what lies past a limit."""
    cells, sides = outputs.plain(table[part]), table[f"{part}_side"].tolist()
    keys = zip(anchors.values[anchors.wide], np.isinf(anchors.ends[:, 1]), strict=True)
    wide = dict(zip(keys, anchors.wide_labels(), strict=True))
    for row, (cell, side) in enumerate(zip(cells, sides, strict=True)):
        if side:
            cells[row] = wide[cell, side > 0]
        elif anchors.levels is not None and cell is not None:
            cells[row] = anchors.text(cell)
    return cells
