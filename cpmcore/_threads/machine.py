"""The processors and the memory that this process may use.

A container's limits are those of its Linux control group, and of each group above it.
"""

from __future__ import annotations

import math
import os
import sys
import time
from collections.abc import Iterator
from functools import lru_cache

_ROOT = ""  # of the file system


def usable_cpus() -> int:
    """Those that the process is bound to, or its container's quota rounded up if that is less."""
    cpus = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(1, math.ceil(min(cpus, _cpu_quota(int(time.monotonic())))))


def usable_memory() -> float:
    """In bytes: the machine's memory, or the container's limit if less. Infinite if unknown."""
    return min(_installed_memory(), _memory_limit(int(time.monotonic())))


# Limits can change under a running process, but reading them costs as much as a small fit. So they
# are read once in each `second`.
@lru_cache(1)
def _cpu_quota(second: int) -> float:
    shares = [math.inf]
    for group in _groups("cpu"):
        words = _read(f"{group}/cpu.max") or (
            f"{_read(f'{group}/cpu.cfs_quota_us')} {_read(f'{group}/cpu.cfs_period_us')}"
        )
        match words.split():
            case quota, period if quota.isdecimal() and period.isdecimal() and int(period):
                shares.append(int(quota) / int(period))
    return min(shares)


@lru_cache(1)
def _memory_limit(second: int) -> float:
    limits = (
        _read(f"{group}/{name}").strip()
        for group in _groups("memory")
        for name in ("memory.max", "memory.limit_in_bytes")
    )
    return min((int(limit) for limit in limits if limit.isdecimal()), default=math.inf)


def _groups(controller: str) -> Iterator[str]:
    """The folders of this process's group and those above it, in either version of cgroups.

    A container often sees its own group at the top, and the folders under it are then absent.
    """
    for line in _read("/proc/self/cgroup").splitlines():
        controllers, _, path = line.partition(":")[2].partition(":")
        if not controllers or controller in controllers.split(","):
            top = f"/sys/fs/cgroup/{controller}" if controllers else "/sys/fs/cgroup"
            steps = path.rstrip("/").split("/")
            yield from (top + "/".join(steps[: depth + 1]) for depth in range(len(steps)))


def _read(path: str) -> str:
    try:
        with open(_ROOT + path, "rb") as file:
            return os.fsdecode(file.read())
    except OSError:
        return ""


def _installed_memory() -> float:
    if sys.platform == "win32":
        import ctypes

        status = (ctypes.c_uint64 * 8)(64)  # MEMORYSTATUSEX: its own size, then the total
        return status[1] if ctypes.windll.kernel32.GlobalMemoryStatusEx(status) else math.inf
    try:
        pages = os.sysconf("SC_PHYS_PAGES")
        return pages * os.sysconf("SC_PAGE_SIZE") if pages > 0 else math.inf
    except (AttributeError, OSError, ValueError):
        return math.inf
