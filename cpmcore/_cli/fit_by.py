"""`cpmcore fit --by`: one fit for each value of a column, in one table and one plot."""

from __future__ import annotations

import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any

import pandas as pd

from cpmcore._batch.many import cpm_many
from cpmcore._cli import console, outputs
from cpmcore._cli.outcome import Prepared
from cpmcore._columns import read
from cpmcore._errors import DataWarning, InputError, listed, warn

_LONGEST = 40  # characters of a label that are printed in the table


def run(
    options: Namespace, given: Prepared, arguments: dict[str, Any], paths: dict[str, Path]
) -> None:
    members = dict(read(given.data[options.by], options.by, coded=True).labels().rows())
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "See the message column")  # they are all printed
        table = cpm_many(
            options.formula, given.data, by=options.by, level=options.level, context={}, **arguments
        )
    messages = []
    for group, status, message in zip(
        *(table[k] for k in ("outcome", "status", "message")), strict=True
    ):
        message = message.replace(f" (These count among the rows of {group!r}.)", "")
        own = console.renumbered(message, members[group])
        notes = given.notes.get(group, []) if status == "ok" else []
        text = given.faults.get(group) or " ".join([*notes, own]).strip()
        messages.append(console.reworded(text, options.file, options.rows))
    if len(doubted := table["outcome"][(table["status"] == "ok") & (table["message"] != "")]):
        warn(
            f"There are warnings on {listed(doubted.unique())}. See the notes under the table.",
            DataWarning,
        )
    table = outputs.with_ratios(table.assign(message=messages), options)
    fitted = table[table["status"] == "ok"]
    console.say(_report(table, fitted, options))
    if fitted.empty:
        raise InputError(
            f"No value of {options.by!r} could be fitted.{' No file was written.' * bool(paths)}"
        )
    if options.table:
        outputs.write_table(outputs.columns_of(table), paths["--table"])
    if options.plot:
        from cpmcore.plots import _forest as forest

        size = forest.figure_size(min(len(fitted), forest.MOST_LINES), fitted["outcome"])
        with outputs.drawing(paths["--plot"], size) as ax:
            forest.of_table(table, None, options.link, options.level, ax)


def _report(table: pd.DataFrame, fitted: pd.DataFrame, options: Namespace) -> str:
    groups = table.drop_duplicates("outcome")
    count = fitted["outcome"].nunique()
    lines = [
        f"Cumulative probability models, {options.link} link: {options.formula}"
        + f", with the scale {options.scale}" * bool(options.scale),
        f"{count:,} of {len(groups):,} values of {options.by} fitted. Intervals are "
        f"{100 * options.level:g}%, and p_adjusted is Benjamini and Hochberg's for each term.",
    ]
    if count:
        shown = ["term", "estimate", "std_error", "conf_low", "conf_high", "p_value", "p_adjusted"]
        columns = [(options.by, [_short(str(label)) for label in fitted["outcome"]])]
        columns += outputs.columns_of(fitted[[*shown, "n_obs", "n_censored"]])
        lines += ["", console.aligned(columns)]
    for title, ok in ("Notes:", True), ("Not fitted:", False):
        rows = groups[((groups["status"] == "ok") == ok) & (groups["message"] != "")]
        if len(rows):
            lines += ["", title]
        for message, labels in rows.groupby("message", sort=False)["outcome"]:
            lines.append(f"  {listed(labels, 20)}: {message}")
    return "\n".join(lines)


def _short(label: str) -> str:
    """Without its middle, since long names often differ at their ends."""
    return label if len(label) <= _LONGEST else f"{label[: _LONGEST - 15]}...{label[-12:]}"
