"""Text for the terminal: written whatever its encoding, and in the command line's own words."""

from __future__ import annotations

import os
import re
import sys
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, TextIO

_OPTIONS = (
    "below|above|limit|upper_limit|quantitation_limit|remarks|vocabulary|weights|offset|cluster|"
    "cov|penalty|max_iter|level|sheet|encoding|sep|decimal|header_row|skip_rows"
)
_QUOTED = r"""(?<!\w)(?:'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*")"""

# Patterns in the library's messages, and what they become. `{file}` is the input's name.
_WORDING = {
    r"vocabulary=\{'neg': 'below'\}": "--vocabulary neg=below",
    r"skip_rows=\[\]": "--skip-rows none",
    r"skip_rows=\[([\d, ]+)\]": lambda m: "--skip-rows " + m[1].replace(" ", ""),
    r"a number or one per row": "a number or a column",
    r", or censor those values with Outcome\.from_limits": ", or write those results as '<limit'",
    r" Use Outcome\.from_intervals\.": "",
    r"quantile\(\)": "--quantile",
    r"cdf\(\)": "--cdf",
    r"level=None": "--no-intervals",
    r"^below and above\b": "--below and --above",
    rf"\b({_OPTIONS})=({_QUOTED}|\d+)?": lambda m: f"{_flag(m[1])} {m[2] or ''}".rstrip(),
    rf"(?:^|(?<=but ))({_OPTIONS})(?= (?:is|has|must|maps) )": lambda m: _flag(m[1]),
    r"(?<=Raise )max_iter": "--max-iter",
    r"^(?:data|new)(?= has | gives )|(?<=['\"] of )(?:data|new)\b": "{file}",
}


def _flag(argument: str) -> str:
    return "--" + argument.replace("_", "-")


def reworded(message: str, file: str) -> str:
    """A message on one line, with options for Python's arguments. Quoted text is the user's."""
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
        with open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())
        if not isinstance(error, BrokenPipeError):  # a reader such as `head` may stop early
            raise


def aligned(columns: Mapping[str, list[Any]]) -> str:
    """A table with a line for each row. A missing value is blank."""
    texts = [[name, *map(_cell, cells)] for name, cells in columns.items()]
    widths = [max(map(len, column)) for column in texts]
    return "\n".join("  ".join(map(str.rjust, row, widths)) for row in zip(*texts, strict=True))


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.0f}" if 1e3 <= abs(value) < 1e15 else f"{value:.4g}"
    return "" if value is None else " ".join(str(value).splitlines())
