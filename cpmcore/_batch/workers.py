"""Run batches of work on threads or through joblib, in order, with a progress bar."""

from __future__ import annotations

import sys
from collections.abc import Callable, Generator, Iterable
from contextlib import ExitStack, closing
from itertools import islice
from typing import Any, TypeVar

import numpy as np

from cpmcore._errors import InputError, SeparationWarning, optional
from cpmcore._estimation import estimate
from cpmcore._model import Model
from cpmcore._progress import bar
from cpmcore._threads.machine import usable_cpus
from cpmcore._threads.threads import meanwhile

B = TypeVar("B")
T = TypeVar("T")


def each(
    work: Callable[[B], list[T]],
    batches: Iterable[B],
    total: int,
    n_jobs: int | None,
    progress: bool | None,
    *,
    usual_jobs: int = 1,
    unit: str = "fit",
) -> list[T]:
    """Join the lists `work(batch)`, which hold `total` items together.

    `work` holds what the batches share, and goes to each Dask worker once. `usual_jobs` applies
    if neither `n_jobs` nor ``joblib.parallel_config`` gives a number.
    """
    whole = isinstance(n_jobs, (int, np.integer)) and not isinstance(n_jobs, bool)
    if n_jobs is not None and not (whole and n_jobs):
        raise InputError(f"n_jobs must be a number of workers, or -1 for all, not {n_jobs!r}.")
    if _configured():
        answers = _through_joblib(work, batches, n_jobs, usual_jobs)
    else:  # joblib would add 10 ms of waiting
        answers = _on_threads(work, batches, n_jobs or usual_jobs)

    results: list[T] = []
    with closing(answers), bar(total, unit, progress) as done:
        for answer in answers:
            results += answer
            done(len(answer))
    return results


def _configured() -> bool:
    """Whether ``joblib.parallel_config`` asks for anything but threads of our own choosing."""
    if (parallel := sys.modules.get("joblib.parallel")) is None:
        return False
    backend = parallel.get_active_backend(prefer="threads")[0]
    return bool(parallel.get_active_backend()[1]) or type(backend) is not parallel.ThreadingBackend


def _through_joblib(
    work: Callable[[B], T], batches: Iterable[B], n_jobs: int | None, usual_jobs: int
) -> Generator[T, None, None]:
    joblib = optional("joblib", "parallel")
    # Threads suffice, since the solver frees the GIL, and a backend set by the caller wins. But
    # joblib forgets the configured n_jobs when it falls back on threads, so that is read apart.
    backend = joblib.parallel.get_active_backend(prefer="threads")[0]
    n_jobs = int(n_jobs or joblib.parallel.get_active_backend()[1] or usual_jobs)
    with ExitStack() as stack:
        if (client := getattr(backend, "client", None)) is not None:
            from cpmcore._batch.dask_workers import on_every_worker

            work = stack.enter_context(on_every_worker(client, work))
            tasks = (joblib.delayed(work)(batch) for batch in batches)
        else:
            from cpmcore._batch.pickling import Parcel, call

            shared = Parcel(work)
            tasks = (joblib.delayed(call)(shared, Parcel(batch)) for batch in batches)
        streams = backend.supports_return_generator  # all but "multiprocessing"
        parallel = joblib.Parallel(
            n_jobs, prefer="threads", return_as="generator" if streams else "list", batch_size=1
        )
        if streams:
            yield from parallel(tasks)
        else:
            with parallel:  # in rounds, so that the bar moves
                while some := list(islice(tasks, 8 * joblib.effective_n_jobs(n_jobs))):
                    yield from parallel(some)


def _on_threads(
    work: Callable[[B], T], batches: Iterable[B], count: int
) -> Generator[T, None, None]:
    """A count of -1 is every CPU, and -2 all but one, as in joblib."""
    count = count if count > 0 else max(1, usable_cpus() + 1 + count)
    with meanwhile(work, batches, count) as answers:
        yield from answers


def slices(count: int, rows: int) -> list[slice]:
    """Batches of fits, each large enough to be worth sending, and enough of them to share."""
    size = max(1, min(count // 16, 500_000 // max(rows, 1), 128))
    return [slice(start, start + size) for start in range(0, count, size)]


def attempt(arguments: Callable[[], tuple[Any, ...]]) -> tuple[Model | None, str, str]:
    """Fit to what `arguments` returns. Give the model if it converged, a status and a message."""
    try:
        model = estimate(*arguments())
    except InputError as error:
        return None, "error", str(error)
    if model.fault is None:
        return model, "ok", ""
    status = "separation" if isinstance(model.fault, SeparationWarning) else "not converged"
    return None, status, str(model.fault)
