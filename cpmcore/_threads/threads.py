"""How many threads a fit uses."""

from __future__ import annotations

import os
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager, suppress
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from types import ModuleType
from typing import Any, TypeVar

from cpmcore._threads import parallel
from cpmcore._threads.crew import Crew
from cpmcore._threads.machine import usable_cpus
from cpmcore._version import __version__

# pandas is loaded late and needs this, which cannot be imported once the main thread has ended.
with suppress(RuntimeError):
    import concurrent.futures.thread  # noqa: F401

T = TypeVar("T")

_SERIAL_UNDER = 150_000  # rows times (columns + 10): less work than waking threads repays
_limit: int | None = None  # set through threadpoolctl


def available(requested: int | None) -> int:
    """`requested`, or else threadpoolctl's limit, or else OMP_NUM_THREADS, but no more than the
    CPUs that this process may use."""
    cpus = usable_cpus()
    return min(requested or _limit or _from_environment() or cpus, cpus)


def for_shape(shape: tuple[int, ...], requested: int | None) -> int:
    n, p = shape
    return 1 if n * (p + 10) < _SERIAL_UNDER else available(requested)


def for_columns(n: int, requested: int | None) -> int:
    """For work on whole columns of n rows, which is shared out by `mapped`."""
    return 1 if n < _SERIAL_UNDER else available(requested)


def mapped(function: Callable[[Any], T], items: Iterable[Any], count: int) -> list[T]:
    """`map` on threads, for a function that spends its time in NumPy or Arrow."""
    with meanwhile(function, items, count) as answers:
        return list(answers)


@contextmanager
def meanwhile(
    function: Callable[[Any], T], items: Iterable[Any], count: int
) -> Iterator[Iterator[T]]:
    """As `mapped`, on the other threads while the caller's goes on with the block. It joins in
    when it asks for the answers."""
    if count == 1:
        yield map(function, items)
        return
    with closing(Crew(function, items, helpers=count - 1)) as crew:
        yield crew.answers()


def _from_environment() -> int | None:
    setting = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    return int(setting) if setting.isdecimal() else None


def _set_limit(count: int) -> None:
    """threadpoolctl lifts a limit by setting the count that it found, which means none."""
    global _limit
    _limit = None
    if count > 0 and count != available(None):
        _limit = count


def _register(threadpoolctl: Any) -> None:
    if not hasattr(threadpoolctl, "register"):  # before its version 3.2
        return

    class Controller(threadpoolctl.LibController):
        user_api = "openmp"  # its name for the threads of loops, as against those of BLAS
        internal_api = "cpmcore"
        filename_prefixes = (os.path.basename(parallel.__file__).lower(),)
        check_symbols = ("cpmcore_threads",)

        def get_num_threads(self) -> int:
            return available(None)

        def set_num_threads(self, num_threads: int) -> None:
            _set_limit(num_threads)

        def get_version(self) -> str:
            return __version__

    threadpoolctl.register(Controller)


class _OnImport:
    """Registers with threadpoolctl when someone imports it.

    It limits only the libraries that it knows beforehand, so a fit is too late to register. Nor
    may cpmcore import it, since that sets a variable which changes how Intel's OpenMP behaves.
    """

    searching = False
    loader: Any = None

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        if name != "threadpoolctl" or self.searching:
            return None
        self.searching = True
        try:
            spec = find_spec(name)
        finally:
            self.searching = False
        if spec is not None and hasattr(spec.loader, "exec_module"):
            self.loader, spec.loader = spec.loader, self  # type: ignore[assignment]
        return spec

    def create_module(self, spec: ModuleSpec) -> ModuleType | None:
        return self.loader.create_module(spec)

    def exec_module(self, module: Any) -> None:
        module.__loader__ = module.__spec__.loader = self.loader
        self.loader.exec_module(module)
        _register(module)


if "threadpoolctl" in sys.modules:
    _register(sys.modules["threadpoolctl"])
else:
    sys.meta_path.insert(0, _OnImport())
