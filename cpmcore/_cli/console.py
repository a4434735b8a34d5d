"""Text for the terminal: written whatever its encoding, and in the command line's own words."""

from __future__ import annotations

import errno
import os
import re
import shlex
import stat
import sys
from collections.abc import Sequence
from contextlib import suppress
from itertools import groupby
from typing import Any, TextIO

from cpmcore._typing import Ints

_OPTIONS = (
    "below|above|limit|upper_limit|quantitation_limit|remarks|vocabulary|weights|offset|cluster|"
    "cov|penalty|max_iter|level|sheet|encoding|sep|decimal|header_row|skip_rows|units|unit|strata|"
    "by|given|groups|method"
)
_QUOTED = r"""(?<!\w)(?:'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*")"""

# Patterns in the library's messages, and what they become. `{file}` is the input's name.
_WORDING = {
    r"vocabulary=\{'([^']*)': '(\w+)'\}": lambda m: flag("vocabulary", f"{m[1]}={m[2]}"),
    r"skip_rows=\[\]": "--skip-rows none",
    r"skip_rows=\[([\d, ]+)\]": lambda m: "--skip-rows " + _ranges(m[1]),
    r"a number or one per row": "a number or a column",
    r"Outcome\.from_limits\(values, lower=([^()]+)\)(, giving the non-detects as -inf)?": (
        lambda m: f"{flag('limit', m[1])} --censor"
    ),
    r"flag them with below= and pass limit=(\S+)(?=\.$)": (
        lambda m: f"use {flag('limit', m[1])} --blank below"
    ),
    r"negative='below'": "--negative below",
    r"Outcome\.from_limits": "--censor",
    r"an ordered categorical": "--ordinal",
    r" Use Outcome\.from_intervals\.": "",
    r"quantile\(\)": "--quantile",
    r"cdf\(\)": "--cdf",
    r"probabilities\(\)": "--probabilities",
    r"clip=\(([^,()]+), ([^,()]+)\)": lambda m: f"--clip {m[1].lower()} {m[2].lower()}",
    r"leave them blank so that limit= is used": "add --censor",
    r"ratio=True": "--ratio",
    r"Use ratio=False": "Leave it out",
    r"\b(exceedance|cdf|clip)=": lambda m: flag(m[1]),
    r", as one label or one for each row": " COLUMN",
    r"The likelihood-ratio tests of anova[^.]*\. ": "",  # `fit` prints them
    r"(?<=leaves out\. )Fit it again\.": "Ask for it in 'cpmcore fit', with --average.",
    r"^clip must be \(low, high\) with low under high.*": "--clip needs LOW under HIGH.",
    r"level=None": "--no-intervals",
    r"^below and above\b": "--below and --above",
    rf"(?<![\w-])({_OPTIONS})=({_QUOTED}|\d+)?": lambda m: f"{flag(m[1])} {m[2] or ''}".rstrip(),
    rf"(?:^|(?<=but ))({_OPTIONS})(?= (?:is|has|must|maps) )": lambda m: flag(m[1]),
    r"(?<=Raise )max_iter": "--max-iter",
    r"^(?:data|new)(?= has | gives )|(?<=['\"] of )(?:data|new|a|b)\b": "{file}",
}


def flag(argument: str, value: str = "") -> str:
    """The option for one of Python's arguments, with its value as a shell would take it."""
    option = "--" + argument.replace("_", "-")
    return (
        option + ("=" if value.startswith("-") else " ") + shlex.quote(value) if value else option
    )


def _ranges(lines: str) -> str:
    """Such as 2,10-12 for "2, 10, 11, 12"."""
    numbered = enumerate(map(int, lines.split(",")))
    runs = [[n for _, n in run] for _, run in groupby(numbered, lambda pair: pair[1] - pair[0])]
    return ",".join(f"{r[0]}-{r[-1]}" if len(r) > 2 else ",".join(map(str, r)) for r in runs)


def renumbered(message: str, rows: Ints) -> str:
    """A message about some of a table's `rows`, with the numbers that they have in the whole."""

    def replace(found: re.Match[str]) -> str:
        own = list(map(int, found[2].split(", "))) if found[2] else []
        if not own or max(own) >= len(rows):
            return found[0]
        return found[1] + ", ".join(map(str, rows[own]))

    return re.sub(rf"{_QUOTED}|((?<![\w-])rows? )(\d+(?:, \d+)*)", replace, message)


def reworded(message: str, file: str, rows: Ints | None = None) -> str:
    """A message on one line, with options for Python's arguments. Quoted text is the user's."""
    message = message if rows is None else renumbered(message, rows)
    prefix = f"{file}: " if message.startswith(f"{file}: ") else ""
    text = " ".join(message.removeprefix(prefix).splitlines())

    def replace(found: re.Match[str]) -> str:
        for pattern, new in _WORDING.items():
            if own := re.compile(pattern).match(text, found.start()):
                return new(own) if callable(new) else str(new).replace("{file}", file)
        return found[0]

    text = re.sub("|".join([*_WORDING, _QUOTED]), replace, text)
    if re.search(r"(?<![\w-])rows? \d", text):
        text += " (Rows count from 0, under the header.)"
    return prefix + text


def say(text: object) -> None:
    _write(sys.stdout, str(text))


def complain(text: str) -> None:
    with suppress(OSError):  # there is nowhere left to report that
        _write(sys.stderr, text)


def _write(stream: TextIO | None, text: str) -> None:
    if stream is None:
        return
    encoding = getattr(stream, "encoding", None) or "utf-8"
    # A file's cells may hold control codes, which a terminal would obey.
    text = re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", lambda m: ascii(m[0])[1:-1], text)
    try:
        stream.write(text.encode(encoding, "backslashreplace").decode(encoding) + "\n")
        stream.flush()
    except OSError as error:
        # What is still in the buffer would fail again as Python exits.
        to_file = False
        with suppress(OSError, AttributeError), open(os.devnull, "w") as nowhere:
            to_file = stat.S_ISREG(os.fstat(stream.fileno()).st_mode)
            os.dup2(nowhere.fileno(), stream.fileno())
        # A reader such as `head` may stop early, which Windows reports as an invalid argument.
        if not isinstance(error, BrokenPipeError) and (error.errno != errno.EINVAL or to_file):
            raise


def aligned(columns: Sequence[tuple[str, list[Any]]]) -> str:
    """A table with a line for each row. A missing value is blank."""
    texts = [[name, *map(_cell, cells)] for name, cells in columns]
    widths = [max(map(len, column)) for column in texts]
    return "\n".join("  ".join(map(str.rjust, row, widths)) for row in zip(*texts, strict=True))


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.0f}" if 1e3 <= abs(value) < 1e15 else f"{value:.4g}"
    return "" if value is None else " ".join(str(value).splitlines())
