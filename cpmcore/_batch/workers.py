"""Run a list of tasks through joblib, in order, with a progress bar."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from importlib.util import find_spec
from typing import Any, TypeVar

from cpmcore._errors import InputError, SeparationWarning, optional
from cpmcore._estimation import estimate
from cpmcore._model import Model

T = TypeVar("T")


def run(
    tasks: Iterable[Callable[[], list[T]]],
    total: int,
    n_jobs: int | None,
    progress: bool | None,
) -> list[T]:
    """Join the lists that the tasks return, which hold `total` items together.

    A task carries its data inside itself. Passed as arguments, Dask would keep one copy of the
    data on a worker, and lose it with that worker.
    """
    if n_jobs is not None and (not isinstance(n_jobs, int) or n_jobs == 0):
        raise InputError(f"n_jobs must be a number of workers, or -1 for all, not {n_jobs!r}.")
    batches: Iterable[list[T]] = (task() for task in tasks)
    if n_jobs not in (None, 1) or find_spec("joblib"):
        joblib = optional("joblib", "parallel")
        # Threads suffice, since the solver frees the GIL. A backend set by the caller wins.
        parallel = joblib.Parallel(n_jobs, prefer="threads", return_as="generator", batch_size=1)
        batches = parallel(joblib.delayed(task)() for task in tasks)

    bar = None
    if progress or (progress is None and find_spec("tqdm")):
        quiet = None if progress is None else False  # None: only in a terminal or a notebook
        bar = optional("tqdm.auto", "parallel").tqdm(total=total, unit="fit", disable=quiet)
    results: list[T] = []
    try:
        for batch in batches:
            results += batch
            if bar is not None:
                bar.update(len(batch))
    finally:
        if bar is not None:
            bar.close()
    return results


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
