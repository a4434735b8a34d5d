"""The errors and warnings that cpmcore raises, and the wording they share."""

from __future__ import annotations

import importlib
import os
import sys
import warnings
from collections.abc import Callable, Collection, Iterable
from contextvars import ContextVar
from functools import wraps
from itertools import islice
from types import FrameType, ModuleType
from typing import ParamSpec, TypeVar

import numpy as np

from cpmcore._typing import Array

P = ParamSpec("P")
T = TypeVar("T")

_record: ContextVar[list[Warning] | None] = ContextVar("warnings", default=None)


class InputError(ValueError):
    """Input that cannot be used. The message names the cause and the mend.

    >>> cpmcore.fit(None, [1.0, float("nan"), 3.0])
    Traceback (most recent call last):
    cpmcore.InputError: y is missing in row 1. ...
    """

    __module__ = "cpmcore"


class DataWarning(UserWarning):
    """A doubt about the data, or about how they were read.

    >>> import warnings
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always")
    ...     result = cpmcore.fit(None, [1, 2, 3, 5, 5], strata=list("aaabb"))
    >>> caught[0].category.__name__
    'DataWarning'
    """

    __module__ = "cpmcore"


class InferenceWarning(UserWarning):
    """A doubt about an interval or a test.

    >>> import warnings
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always")
    ...     result = cpmcore.fit([0, 2, 1, 3], [1, 2, 3, 4], cluster=list("abab"))
    >>> print(caught[0].message)
    With only 2 clusters, ...
    """

    __module__ = "cpmcore"


class ConvergenceWarning(UserWarning):
    """A fit stopped short of the maximum, and its ``converged`` is False.

    >>> import warnings
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always")
    ...     result = cpmcore.fit([0, 2, 1, 3], [1, 2, 3, 4], max_iter=1)
    >>> result.converged, caught[0].category.__name__
    (False, 'ConvergenceWarning')
    """

    __module__ = "cpmcore"


class SeparationWarning(ConvergenceWarning):
    """Some columns order the outcome perfectly, so their slopes have no finite estimate.

    >>> import warnings
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always")
    ...     result = cpmcore.fit([0, 0, 1, 1], [1, 2, 3, 4], names=["dose"])
    >>> print(caught[0].message)
    Separation by 'dose': ...
    """

    __module__ = "cpmcore"


CATEGORIES = (DataWarning, InferenceWarning, ConvergenceWarning, SeparationWarning)


def listed(items: Iterable[object], most: int = 5) -> str:
    """The first few items, quoted, and a count of the rest."""
    items = [item.item() if isinstance(item, np.generic) else item for item in items]
    text = ", ".join(map(repr, items[:most]))
    return text if len(items) <= most else f"{text} and {len(items) - most:,} more"


def nearest(value: str, texts: Collection[str], most: int | None = None) -> str:
    """A hint at which of the texts was meant. Only the first `most` are searched."""
    import difflib

    by_lower = {text.lower(): text for text in islice(texts, most)}
    close = difflib.get_close_matches(value.lower(), by_lower, 1)
    return f"Did you mean {by_lower[close[0]]!r}?" if close else f"It has {listed(texts, 12)}."


def rows_at(mask: Array) -> str:
    """The first rows where `mask` is true, counted from 0, such as "rows 3, 8"."""
    rows = np.unique(np.nonzero(mask)[0])
    return f"row{'s' if len(rows) > 1 else ''} {listed(rows.tolist())}"


def missing_error(name: str, missing: Array) -> InputError:
    """The error for missing values where none may be."""
    return InputError(f"{name} is missing in {rows_at(missing)}. Fill in or remove those rows.")


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the line of the first caller outside this package."""
    if (record := _record.get()) is not None:
        record.append(category(message))
    warnings.warn(message, category, stacklevel=outside_caller()[1])


def outside_caller() -> tuple[FrameType, int]:
    """The nearest frame that is not this package's, and its level if the caller's is 1."""
    package = os.path.dirname(__file__) + os.sep
    frame, level = sys._getframe(1), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    return frame, level


def records_warnings(function: Callable[P, T]) -> Callable[P, T]:
    """Unlike `warnings.catch_warnings`, this is safe among threads, and ignores the filters."""

    @wraps(function)
    def recording(*arguments: P.args, **options: P.kwargs) -> T:
        token = _record.set([])
        try:
            return function(*arguments, **options)
        finally:
            _record.reset(token)

    return recording


def recorded() -> tuple[Warning, ...]:
    """What `warn` has given so far in the innermost call of a function that records warnings."""
    return tuple(_record.get() or ())


def optional(module: str, extra: str) -> ModuleType:
    """Import a module that one of the extras brings."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(f"This needs {package}: install cpmcore's '{extra}' extra.") from error
