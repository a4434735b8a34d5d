"""Warnings that the options given do not fit what the file holds."""

from __future__ import annotations

import re

import numpy as np

from cpmcore._censoring import ABOVE, MEASURED, is_under
from cpmcore._cli.console import flag
from cpmcore._cli.fit_columns import Study
from cpmcore._columns import Column
from cpmcore._errors import DataWarning, InputError, listed, rows_at, warn
from cpmcore._labtext import unused_columns
from cpmcore._labtext.neighbours import Neighbours
from cpmcore._typing import Array, Codes, Floats, Ints

_NO_ANSWER = re.compile(r"(?i)(don.?t|do not) know|refused|missing|unknown|not appl|no answer")


def on_results(study: Study, values: Floats, kind: Codes, groups: list[Ints]) -> None:
    """Say what the unused columns hold, with the options that would use it."""
    options, outcome = study.options, study.parsed.outcome.variables[0]
    columns = {name: cells for name, cells in study.written.items() if name not in options.remarks}
    used = {"limit": [options.limit] * (options.limit is not None), "units": options.units}
    near = Neighbours(outcome, values, kind, columns, study.names, used)
    findings = list(unused_columns.search(near, groups))
    for sentence, mend in findings:
        words = [
            flag(option, value or "LIMIT" * ("limit" in option))
            for option, value in mend
            if option != "units" or value not in options.units
        ]
        twice = any(study.names.count(value) > 1 for _, value in mend)
        verb = "Give it a name of its own, and add" if twice else "Add"
        warn(" ".join([sentence, *[verb] * bool(words), *words]).strip(), DataWarning)
    if not any(option == "limit" for _, mend in findings for option, _ in mend):
        _on_codes(near)


def _on_codes(near: Neighbours) -> None:
    """A number that stands for something else: -999 among positive results, or a Ct of 0."""
    values = near.values[near.plain & ~near.blank]
    least = values.min(initial=np.inf)
    is_ct = least == 0 and re.search(r"\b(ct|cq)\b", near.heading.words)
    if (is_ct or re.fullmatch("-9+", f"{least:g}")) and (values[values > least] > 0).all():
        side = "above" if is_ct else "below"
        warn(
            f"{near.outcome!r} is {least:g} in {(values == least).sum():,} of its rows, and "
            f"positive in the rest. If that is a code, add "
            f"{flag('vocabulary', f'{least:g}=missing')}, or the same with ={side} and the limit.",
            DataWarning,
        )


def on_levels(study: Study, y: Column) -> None:
    """Value labels make an outcome ordinal, with any label for no answer among its levels."""
    odd = [level for level in y.levels or () if _NO_ANSWER.match(str(level))]
    if odd and not study.options.ordinal:
        leave = flag("where", f"{study.outcome}!={odd[0]}")
        warn(
            f"{listed(odd)} is ranked as a level of {study.outcome!r}. If it is none, add {leave}",
            DataWarning,
        )


def hint(study: Study, texts: Array, error: InputError) -> str:
    """What the command line can add to an error in reading results."""
    if "needs a limit. Pass limit=" in str(error):
        names = unused_columns.limit_columns(study.outcome, study.names)
        return f" The file has {listed(names, 3)}." * bool(names)
    if "has no unit, and the others" in str(error) and len(study.options.units) == 1:
        names = unused_columns.limit_columns(study.outcome, study.names, units=True)
        return "".join(f" For the limits' own units, add {flag('units', n)}" for n in names[:1])
    wordy = not any(char.isdigit() for text in texts[:1000] for char in str(text))
    return " Named grades need --ordinal." * (wordy and "Cannot read the result" in str(error))


def on_idle_limits(study: Study, values: Floats, kind: Codes) -> None:
    """A limit censors no plain number unless --censor asks it to, and no blank without --blank."""
    options, blank = study.options, np.isnan(values)
    low, high = (study.limit(name) for name in ("limit", "upper_limit"))
    # A row's own limit is in its own unit, while the values may have been converted.
    converted = bool(options.units or options.unit)
    if low is not None and not (kind.any() or options.censor):
        if not (converted and np.ndim(low)) and (under := is_under(values, low + 0 * values)).any():
            raise InputError(
                f"{study.outcome} is under --limit in {rows_at(under)}, but no row is flagged "
                "below. Pass --below, or censor those values with --censor."
            )
        warn(
            f"--limit has no effect, since no row of {study.outcome!r} is marked. Flag them by "
            f"--below{', or by --blank below if the blanks are non-detects' * bool(blank.any())}.",
            DataWarning,
        )
    if high is None:
        return
    over = (kind == MEASURED) & is_under(high + 0 * values, values)
    if over.any() and not (options.censor or (converted and np.ndim(high))):
        warn(
            f"{study.outcome} is over --upper-limit in {rows_at(over)}, and is read as measured "
            "there. Add --censor to censor those values.",
            DataWarning,
        )
    elif blank.any() and not (kind == ABOVE).any():
        warn(
            f"--upper-limit has no effect, and {study.outcome} has no value in {rows_at(blank)}. "
            "If those lie over the limit, add --blank above.",
            DataWarning,
        )
