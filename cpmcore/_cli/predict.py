"""`cpmcore predict`: the rows of a file, each with its predictions beside it."""

from __future__ import annotations

import os
from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd

from cpmcore._cli import console, outputs
from cpmcore._cli.options import as_number
from cpmcore._columns.frames import Frame
from cpmcore._errors import InputError, listed, warn
from cpmcore._outcome import Anchors
from cpmcore._result import CPMResult, load

_ENDINGS = {"estimate": "", "conf_low": "_low", "conf_high": "_high"}


def run(options: Namespace) -> None:
    paths = outputs.checked_outputs({"--output": options.output}, [options.model, options.file])
    result = load(os.path.expanduser(options.model))
    if not result.converged:
        warn(f"This model did not converge. {result._model.fault}")
    data = outputs.read(options)
    frame = Frame(data, "data")
    new = data
    if result.formula is None:  # by name even so, since a file's order of columns proves nothing
        new = pd.DataFrame({name: frame.raw(name) for name in result.names}, index=data.index)
    columns = predictions(
        result,
        new,
        quantile=options.quantile,
        cdf=options.cdf,
        exceedance=options.exceedance,
        mean=options.mean,
        level=None if options.no_intervals else options.level,
        offset=None if options.offset is None else frame.raw(options.offset),
    )
    while any(name in frame for name in columns):
        columns = {f"predicted_{name}": cells for name, cells in columns.items()}
    given = {name: outputs.plain(data[name]) for name in data}
    if options.output:
        outputs.write_table(given | columns, paths["--output"])
    else:
        whole = {name: list(map(_in_full, cells)) for name, cells in given.items()}
        console.say(console.aligned(whole | columns))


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
) -> outputs.Columns:
    """A column for each estimate, and for each end of its interval."""
    anchors = result._model.anchors
    columns: outputs.Columns = {}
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


def _in_full(cell: Any) -> Any:
    """The file's own numbers are not rounded as predictions are."""
    return repr(cell).removesuffix(".0") if isinstance(cell, float) else cell
