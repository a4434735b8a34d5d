"""The files that a command writes."""

from __future__ import annotations

import csv
import io
import json
import math
import os
import re
from argparse import Namespace
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cpmcore._errors import InputError
from cpmcore._replacing import replacing
from cpmcore._reports.summary import RATIOS

# Names, which may repeat, each with plain Python values and None for a missing one.
Columns = list[tuple[str, list[Any]]]

_TABLES = (".csv", ".json")
_SUFFIXES = {"--table": _TABLES, "--output": _TABLES, "--plot": (".png", ".svg", ".pdf")}


def checked_outputs(outputs: Mapping[str, str | None], inputs: list[str]) -> dict[str, Path]:
    """The path of each option that was given, once it is known that writing there is safe."""
    taken = {Path(os.path.expanduser(name)): "an input" for name in inputs}
    paths = {}
    for option, name in outputs.items():
        if name is None:
            continue
        path = Path(os.path.expanduser(name))
        if fault := _fault(path, taken, _SUFFIXES.get(option)):
            raise InputError(f"{option} {name!r} {fault}.")
        paths[option], taken[path] = path, f"the file of {option}"
    return paths


def _fault(path: Path, taken: dict[Path, str], suffixes: tuple[str, ...] | None) -> str | None:
    real = Path(os.path.realpath(path))
    for other, role in taken.items():
        linked = path.exists() and other.exists() and path.samefile(other)
        if linked or real == Path(os.path.realpath(other)):
            return f"would overwrite {role}. Choose another name"
    if path.is_dir():
        return "is a folder. Name a file"
    if suffixes and path.suffix.lower() not in suffixes:
        return f"must end in {' or '.join(suffixes)}"
    if path.exists() and not os.access(path, os.W_OK):
        return "is read-only"
    if path.exists() and not path.is_file():  # a pipe or a device, which is written in place
        return None
    if not real.parent.is_dir():
        return "is in a folder that does not exist"
    return None if os.access(real.parent, os.W_OK) else "is in a read-only folder"


def plain(column: Any) -> list[Any]:
    """A pandas column as Python values."""
    return [None if gap else cell for cell, gap in zip(column.tolist(), column.isna(), strict=True)]


def columns_of(table: pd.DataFrame) -> Columns:
    return [(name, plain(table[name])) for name in table]


def with_ratios(table: pd.DataFrame, options: Namespace) -> pd.DataFrame:
    """A table of slopes, with odds or hazard ratios if the model has them."""
    if options.link in RATIOS and options.scale is None:
        words, sign = RATIOS[options.link]
        name, (low, high) = words.replace(" ", "_"), ("conf_low", "conf_high")[::sign]
        with np.errstate(over="ignore"):
            for ending, column in (("", "estimate"), ("_low", low), ("_high", high)):
                table[name + ending] = np.exp(sign * table[column])
    return table


@contextmanager
def drawing(path: Path, size: tuple[float, float]) -> Iterator[Any]:
    """Axes, which are saved once they are drawn."""
    from matplotlib.figure import Figure  # not pyplot, which may look for a screen

    figure = Figure(size, layout="constrained")
    ax = figure.add_subplot()
    ax.spines[["top", "right"]].set_visible(False)
    yield ax
    with replacing(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=150)


def write_table(columns: Columns, path: Path) -> None:
    text = _json(columns) if path.suffix.lower() == ".json" else _csv(columns)
    with replacing(path) as file:
        file.write(text.encode())


def _json(columns: Columns) -> str:
    """A list of rows, one to a line. JSON has no infinity, so that too is null."""

    def finite(cell: Any) -> Any:
        return None if isinstance(cell, float) and not math.isfinite(cell) else cell

    seen: Counter[str] = Counter()
    keys = []
    for name, _ in columns:  # an object cannot repeat a key
        seen[name] += 1
        keys.append(name if seen[name] == 1 else f"{name} ({seen[name]})")
    rows = (
        json.dumps(dict(zip(keys, map(finite, row), strict=True)))
        for row in zip(*(cells for _, cells in columns), strict=True)
    )
    return "[\n" + ",\n".join(rows) + "\n]\n"


def _csv(columns: Columns) -> str:
    buffer = io.StringIO()
    rows = zip(*([name, *cells] for name, cells in columns), strict=True)
    csv.writer(buffer).writerows(map(_inert, row) for row in rows)
    text = buffer.getvalue()
    return text if text.isascii() else "\ufeff" + text  # Excel needs the mark to read UTF-8


def _inert(cell: Any) -> Any:
    """An apostrophe keeps a spreadsheet from running text as a formula."""
    if isinstance(cell, str) and cell.startswith(tuple("=+-@\t\r")):
        return cell if re.fullmatch(r"[-+][.,]?\d[\d.,]*([eE][-+]?\d+)?", cell) else "'" + cell
    return cell
