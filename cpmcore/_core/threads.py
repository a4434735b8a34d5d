"""How many threads a fit uses."""

from __future__ import annotations

import os

from cpmcore._core import links

_SERIAL_UNDER = 400_000  # rows times (columns + 10): less work than starting threads repays
_forked = False


def _after_fork() -> None:
    # GNU OpenMP hangs in a child that asks for threads after its parent has had them.
    global _forked
    _forked = True


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def available(requested: int | None) -> int:
    """`requested`, or else OMP_NUM_THREADS, but no more than the CPUs that this process may use."""
    if _forked or not links.OPENMP:
        return 1
    cpus = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    if requested is None:
        setting = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
        requested = int(setting) if setting.isdecimal() else None
    return min(requested or cpus, cpus)


def for_shape(shape: tuple[int, ...], requested: int | None) -> int:
    n, p = shape
    return 1 if n * (p + 10) < _SERIAL_UNDER else available(requested)
