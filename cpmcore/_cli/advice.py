"""Warnings that the options given do not fit what the file holds."""

from __future__ import annotations

import numpy as np

from cpmcore._censoring import MEASURED, is_under
from cpmcore._cli.console import flag
from cpmcore._cli.study import Study
from cpmcore._errors import InputError, listed, rows_at, warn
from cpmcore._labtext import beside
from cpmcore._typing import Array, Codes, Floats, Ints


def on_neighbours(study: Study, values: Floats, kind: Codes, groups: list[Ints]) -> None:
    """Say what the unused columns hold, with the options that would use it."""
    options, outcome = study.options, study.parsed.outcome.variables[0]
    columns = {name: cells for name, cells in study.written.items() if name not in options.remarks}
    used = {"limit": [options.limit] * (options.limit is not None), "units": options.units}
    for sentence, mend in beside.search(outcome, values, kind, columns, study.names, used, groups):
        words = [
            flag(option, value or "LIMIT" * ("limit" in option))
            for option, value in mend
            if option != "units" or value not in options.units
        ]
        twice = any(study.names.count(value) > 1 for _, value in mend)
        verb = "Give it a name of its own, and add" if twice else "Add"
        warn(" ".join([sentence, *[verb] * bool(words), *words]).strip())


def hint(study: Study, texts: Array, error: InputError) -> str:
    """What the command line can add to an error in reading results."""
    if "needs a limit. Pass limit=" in str(error):
        names = beside.limit_columns(study.outcome, study.names)
        return f" The file has {listed(names, 3)}." * bool(names)
    wordy = not any(char.isdigit() for text in texts[:1000] for char in str(text))
    return " Named grades need --ordinal." * (wordy and "Cannot read the result" in str(error))


def on_idle_limits(study: Study, values: Floats, kind: Codes) -> None:
    """A limit censors no plain number unless --censor asks it to."""
    if study.options.censor:
        return
    low, high = (study.limit(name) for name in ("limit", "upper_limit"))
    if low is not None and not kind.any():
        if (under := is_under(values, np.broadcast_to(low, values.shape))).any():
            raise InputError(
                f"{study.outcome} is under --limit in {rows_at(under)}, but no row is flagged "
                "below. Pass --below, or censor those values with --censor."
            )
        warn(
            f"--limit has no effect, since no row of {study.outcome!r} is marked. "
            "Flag them by --below."
        )
    if (
        high is not None
        and (
            over := (kind == MEASURED) & is_under(np.broadcast_to(high, values.shape), values)
        ).any()
    ):
        warn(
            f"{study.outcome} is over --upper-limit in {rows_at(over)}, and is read as measured "
            "there. Add --censor to censor those values."
        )
