"""Work that goes on meanwhile. Importing pandas and formulaic takes as long as reading and
surveying a large file, which frees the GIL."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import Future
from threading import Thread
from typing import TypeVar

T = TypeVar("T")


def start(work: Callable[[], T]) -> Future[T]:
    """Unlike a pool's, this thread does not hold up a command that fails or is interrupted."""
    future: Future[T] = Future()

    def run() -> None:
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    try:
        Thread(target=run, daemon=True).start()
    except RuntimeError:  # no thread can start here
        run()
    return future
