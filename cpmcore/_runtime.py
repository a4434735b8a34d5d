"""What this build can do on this machine."""

from __future__ import annotations

from typing import Any

from cpmcore._columns import as_count
from cpmcore._core import links
from cpmcore._threads import threads
from cpmcore._version import __version__


def runtime_info(n_threads: int | None = None) -> dict[str, Any]:
    """The `instruction_set` and the number of `threads` that a large fit would use now.

    Also gives the `version`, and `openmp`, which is False: cpmcore has threads of its own.

    Parameters
    ----------
    n_threads
        As it would be passed to that fit.

    Examples
    --------
    >>> cpmcore.runtime_info()["instruction_set"] in ("avx2", "neon", "portable")
    True
    """
    requested = None if n_threads is None else as_count(n_threads, "n_threads")
    return {
        "instruction_set": links.instruction_set(),
        "threads": threads.available(requested),
        "openmp": False,
        "version": __version__,
    }
