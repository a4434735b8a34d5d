"""Python threads that share a list of calls with the thread that started them.

A `ThreadPoolExecutor` raises an error once the main thread has ended, or if the system refuses it a
thread. Here the caller then makes all the calls itself.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from itertools import count
from threading import Lock, Thread
from typing import Any, Generic, TypeVar

T = TypeVar("T")
_END = object()


class Crew(Generic[T]):
    """Items are drawn in order, one at a time, and none after a call has failed."""

    def __init__(self, function: Callable[[Any], T], items: Iterable[Any], helpers: int) -> None:
        self._function, self._items, self._places = function, iter(items), count()
        self._answers: dict[int, T] = {}
        self._errors: dict[int, BaseException] = {}
        self._drawing, self._closed = Lock(), False
        self._helpers: list[Thread] = []
        with suppress(RuntimeError):
            for _ in range(helpers):
                (helper := Thread(target=self._help)).start()
                self._helpers.append(helper)

    def answers(self) -> Iterator[T]:
        """In the items' order, up to the first error, which is raised."""
        for place in count():
            while place not in self._answers and self._call_next(caught=Exception):
                pass
            if place not in self._answers:
                self.close()
            if place in self._errors:
                raise self._errors.pop(place)
            if place not in self._answers:
                return
            yield self._answers.pop(place)

    def close(self) -> None:
        """Wait for the calls under way, and start no more."""
        self._closed = True
        for helper in self._helpers:
            helper.join()

    def _help(self) -> None:
        while self._call_next(caught=BaseException):
            pass

    def _call_next(self, caught: type[BaseException]) -> bool:
        try:
            with self._drawing:
                place = next(self._places)
                item = _END if self._closed else next(self._items, _END)
            if item is not _END:
                self._answers[place] = self._function(item)
                return True
        except caught as error:
            self._errors[place], self._closed = error, True
        return False
