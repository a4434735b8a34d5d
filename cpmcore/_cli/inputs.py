"""The file that a command reads, and the rows of it that --where keeps."""

from __future__ import annotations

import re
from argparse import Namespace

import numpy as np

from cpmcore._cli.options import as_number
from cpmcore._errors import DataWarning, InputError, listed, nearest, warn
from cpmcore._labtext.scanning import distinct_texts
from cpmcore._tables.grid import tidy_text
from cpmcore._tables.reader import about, open_table
from cpmcore._tables.table import Contents, Request, Table
from cpmcore._typing import Array, Bools

MOST_SEARCHED = 10_000  # of a column's distinct cells, for the one that was meant
_READING = ("sheet", "encoding", "sep", "decimal", "header_row")


def opened(options: Namespace) -> Table:
    """The table. `options.rows` then says which of the file's rows it has, for the messages."""
    with about(options.file):
        loaded = vars(options).pop("loading").result()  # which `main` started
        words = re.findall(r"`([^`]+)`|([^\W\d][\w.]*)(?![\w.(])", getattr(options, "formula", ""))
        wanted = [quoted or bare for quoted, bare in words]
        reading = {name: getattr(options, name) for name in _READING}
        table = open_table(loaded, **reading, skip=options.skip_rows, wanted=wanted)
        if options.where:
            asked = conditions(table, options.where, "--where")
            places = [table.position(name) for name, _ in asked]
            cells = table.read(Request((), written=places)).written
            tests = [
                _matching(name, cells[table.position(name)], values) == keep
                for (name, keep), values in asked.items()
            ]
            table = table.keeping(np.logical_and.reduce(tests))
            if not len(table.rows):
                raise InputError("No row meets every --where. Leave one out.")
            options.rows = table.rows
    return table


def read(table: Table, request: Request, options: Namespace) -> Contents:
    with about(options.file):
        return table.read(request)


def conditions(table: Table, texts: list[str], option: str) -> dict[tuple[str, bool], list[str]]:
    """The values that texts such as "site=north" give each column, with False for "site!=north".
    Both the name and the value may hold a = too."""
    found: dict[tuple[str, bool], list[str]] = {}
    for text in texts:
        signs = list(re.finditer("!?=", text))
        sign = next((own for own in signs if _name(text[: own.start()]) in table), None)
        if sign is None and (not signs or re.search("[<>]=", text)):
            other = " or COLUMN!=VALUE" * (option == "--where")
            raise InputError(f"{option} {text!r} is not of the form COLUMN=VALUE{other}.")
        sign = sign or signs[0]
        table.position(name := _name(text[: sign.start()]))
        found.setdefault((name, sign[0] == "="), []).append(tidy_text(text[sign.end() :]))
    return found


def _name(text: str) -> str:
    return tidy_text(text).strip("`")


def _exact(text: str) -> float | None:
    """As a number. Floats would merge long identifiers."""
    return int(text) if re.fullmatch(r"[0-9]{16,99}", text) else as_number(text)


def _matching(name: str, cells: Array, values: list[str]) -> Bools:
    """The rows that have any of these values, as written or else as a number."""
    codes, texts = distinct_texts(cells)
    kept = np.zeros(len(texts), dtype=bool)
    for value in values:
        same = np.array([text == value for text in texts])
        if (number := _exact(value)) is not None and not same.any():
            same = np.array([_exact(text) == number for text in texts])
        if not same.any():
            hint = nearest(value, texts, MOST_SEARCHED)
            raise InputError(f"No row has {value!r} in column {name!r}. {hint}")
        kept |= same
    folded = {value.casefold() for value in values}
    numbers = set(map(_exact, values)) - {None}
    others = (text for text, keep in zip(texts, kept, strict=True) if not keep)
    if near := [text for text in others if text.casefold() in folded or _exact(text) in numbers]:
        warn(
            f"--where does not match the rows whose {name!r} is written {listed(near)}. "
            "If it should, give a --where for each spelling.",
            DataWarning,
        )
    return kept[codes]
