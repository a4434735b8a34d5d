"""Refuse, before they are built, designs that the user cannot have meant."""

from __future__ import annotations

import os
import re
from typing import Any

from cpmcore._errors import InputError, listed

_NUMERAL = re.compile(r"\s*[-+−]?[.,]?\d[\d.,\s]*([eE][-+]?\d+)?\s*")


def has_rows(value: Any, n: int) -> bool:
    return not callable(value) and hasattr(value, "__len__") and len(value) == n


def check_factor(name: str, levels: list[Any], n: int, implicit: bool) -> None:
    """`implicit` means a column of text, which became a factor without the user saying so."""
    count = len(levels)
    if count < 2:
        raise InputError(f"{name!r} is constant: its one level is {listed(levels)}. Drop the term.")
    if hidden := [level for level in levels if str(level).startswith("__")]:
        # formulaic would leave such a level out without a word.
        raise InputError(f"Rename the level {listed(hidden)} of {name!r}: it starts with '__'.")
    if implicit:
        words = [level for level in levels if not _NUMERAL.fullmatch(level)]
        numerals = count - len(words)
        if numerals >= (max(4, 2 * len(words)) if words else 20):
            stray = f" because of {listed(words)}" if words else ""
            raise InputError(
                f"Column {name!r} looks numeric, but is text{stray}. Correct or convert it; "
                f"for a factor with {count:,} levels write C({name})."
            )
    if count > (min(500, max(20, n / 2)) if implicit else max(50, 0.9 * n)):
        mend = f"; for a factor all the same, write C({name})" if implicit else ""
        raise InputError(
            f"{name!r} has {count:,} levels in {n:,} rows, like an identifier. "
            f"Drop the term or pass it as cluster={mend}."
        )


def check_size(widths: dict[str, int], n: int) -> None:
    """`widths` bounds the number of columns of each term."""
    p = sum(widths.values())
    needed = 8 * (3 * n * p + 10 * p * p)  # copies of X, and of the slopes' information
    if needed > 0.75 * _memory():
        widest = max(widths, key=widths.__getitem__)
        raise InputError(
            f"The term {widest!r} makes up to {widths[widest]:,} columns, and the fit would need "
            f"{needed / 1e9:,.0f} GB of memory. Drop the term, or merge its levels."
        )


def _memory() -> float:
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):
        return 32e9  # Windows does not say
