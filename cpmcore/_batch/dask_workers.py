"""Give each Dask worker one copy of what all the tasks share.

Scattered data would be lost with the workers that hold it, and would draw every task to them. A
plugin stays with the scheduler, which hands it to each worker, also to one that starts later.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any
from uuid import uuid4

from distributed import WorkerPlugin, get_worker

# joblib runs the tasks in the caller, and on no worker, if the cluster has one thread in all.
_callers_own: dict[str, Callable[[Any], Any]] = {}


class _Shared(WorkerPlugin):
    def __init__(self, work: Callable[[Any], Any]) -> None:
        self.work = work


@contextmanager
def on_every_worker(client: Any, work: Callable[[Any], Any]) -> Iterator[Callable[[Any], Any]]:
    """A stand-in for `work` that weighs nothing, and calls the copy on its own worker."""
    name = f"cpmcore-{uuid4().hex}"
    _callers_own[name] = work
    try:
        try:
            client.register_plugin(_Shared(work), name=name)
        except OSError:  # a worker died meanwhile, and the others may not have it yet
            client.register_plugin(_Shared(work), name=name)
        yield partial(_call, name)
    finally:
        del _callers_own[name]
        with suppress(OSError, KeyError, ValueError):  # a worker may have died, or never had it
            client.unregister_worker_plugin(name)


def _call(name: str, batch: Any) -> Any:
    try:
        plugins: Any = get_worker().plugins
    except ValueError:
        return _callers_own[name](batch)
    return plugins[name].work(batch)
