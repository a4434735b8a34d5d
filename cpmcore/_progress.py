"""The progress bar of work that takes many fits. It needs tqdm, and without that there is none."""

from __future__ import annotations

import sys
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from typing import Any, TypeVar

from cpmcore._errors import optional

T = TypeVar("T")
U = TypeVar("U")

_PATIENCE = 1.0  # seconds before a bar that nobody asked for appears


@contextmanager
def bar(total: int, unit: str, wanted: bool | None, **style: Any) -> Iterator[Callable[[int], Any]]:
    """Gives a function to call with each number of items done. If `wanted` is None, the bar shows
    only in a terminal or a notebook."""
    if not (wanted or (wanted is None and find_spec("tqdm"))):
        yield lambda _: None
        return
    tqdm = optional("tqdm.auto", "parallel").tqdm
    with tqdm(total=total, unit=unit, disable=None if wanted is None else False, **style) as shown:
        yield shown.update


def mapped(work: Callable[[T], U], items: Collection[T], unit: str) -> list[U]:
    """`work` on each item in turn. On a terminal, slow work shows a bar until it is done."""
    terminal, found = getattr(sys.stderr, "isatty", bool)(), []
    with bar(len(items), unit, None if terminal else False, delay=_PATIENCE, leave=False) as done:
        for item in items:
            found.append(work(item))
            done(1)
    return found
