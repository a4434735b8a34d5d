"""Arguments that many functions share are explained once, and `explained` copies each entry into
the docstrings that need it, so that ``help()`` and the reference are whole."""

from __future__ import annotations

import inspect
import re
from collections.abc import Callable
from types import FunctionType
from typing import Any, TypeVar

T = TypeVar("T")

_SHARED = """
new
    New rows: a frame or a dict of columns for a formula fit, and an array for an array fit. None
    serves a fit without covariates. `grid` makes typical ones.
a, b
    Two sets of new rows, which are compared row by row. Either may be a single row.
y
    One or more values of the outcome.
p
    One or more probabilities, such as 0.5 for the median.
level
    The intervals' confidence level. In predictions, None skips the intervals and their cost.
exponentiate
    Whether to give exp of each estimate and of its interval: under the logit, an odds ratio.
clip
    ``(low, high)``, for the mean of the outcome clipped to that range. Either end may be None.
below, above
    True where a new value is a limit that the result lies strictly below, or above.
limit
    The limit of new results such as ``"ND"``: one for all, or one for each row.
offset
    The new rows' offset, one for all or one for each, unless they have the fit's column for it.
strata
    The new rows' strata, one for all or one for each, unless they have the fit's column for them.
groups
    The new rows' groups for ``given="group"``, unless they have the fit's column for them.
scale
    For an array fit with scale effects, their columns: one row for all, or one for each. Where `a`
    and `b` are compared, a tuple of two gives each its own.
random_slope
    The new rows' values of the variable with a random slope, unless they have the fit's column for
    it. It takes the same forms as `scale`.
given
    With random effects: ``"population"`` averages over them, ``"typical"`` sets them to 0, and
    ``"group"`` uses what the data say of each row's own group.
average
    Whether to give one answer for the mixture of all the rows, whose covariates count as fixed.
weights
    With `average`: the rows' sampling weights, or the name of a column of them. The weights of the
    fit are not used unless they are given here.
seed
    An integer or a NumPy generator, to make the random draws repeatable.
n_jobs
    The number of workers, or -1 for one on each CPU. They are threads, unless
    ``joblib.parallel_config`` chooses a backend.
progress
    Whether to show a bar. By default, when a person may be watching and tqdm is installed.
result
    A fit, from `cpmcore.fit`, `cpmcore.cpm` or `cpmcore.load`.
log
    Whether the outcome's axis is logarithmic. By default it is if the outcome is positive and
    spans two orders of magnitude.
ax
    The axes to draw on. By default, those of a new figure.
"""
_HEADING = "Parameters\n----------\n"
_ENTRY = re.compile(r"^(\S.*)\n((?: .*\n)+)", re.M)
_NEXT_PART = re.compile(r"^(?:\w[\w ]*\n-{3,}\n|>>> )|\Z", re.M)


def explained(like: Any = None) -> Callable[[T], T]:
    """Complete the Parameters of a function, or of each public method of a class.

    An argument with no entry of its own takes that of the function `like`, or of the method with
    the same name if `like` is a class, or else the shared one. Given a function, a class completes
    its own Parameters too.
    """

    def decorate(item: Any) -> Any:
        if not isinstance(item, type):
            _complete(item, like)
            return item
        if isinstance(like, FunctionType):
            _complete(item, like)
        for name, member in vars(item).items():
            if isinstance(member, FunctionType) and not name.startswith("_"):
                _complete(member, getattr(like, name, None))
        return item

    return decorate


def _complete(function: Any, like: Any) -> None:
    if not function.__doc__:  # as under python -OO
        return
    opening, own, rest = _parts(function.__doc__)
    known = _SHARED_ENTRIES | (_parts(like.__doc__)[1] if like else {}) | own
    names: dict[str, list[str]] = {}  # by their explanation
    for name in inspect.signature(function).parameters:
        if name in known:
            names.setdefault(known[name], []).append(name)
    entries = "".join(f"{', '.join(alike)}\n{text}" for text, alike in names.items())
    rest = f"Examples\n--------\n{rest}" if rest.startswith(">>>") else rest
    parts = opening, entries and _HEADING + entries, rest
    function.__doc__ = "\n\n".join(part.rstrip() for part in parts if part)


def _parts(docstring: str) -> tuple[str, dict[str, str], str]:
    """What stands before the parameters, their entries by name, and what follows."""
    opening, found, rest = (inspect.cleandoc(docstring) + "\n").partition(_HEADING)
    section, rest = _split(rest if found else opening)
    return (opening, _entries(section), rest) if found else (section, {}, rest)


def _split(text: str) -> tuple[str, str]:
    start = next(_NEXT_PART.finditer(text)).start()
    return text[:start], text[start:]


def _entries(section: str) -> dict[str, str]:
    found = _ENTRY.findall(section)
    return {name.strip("* "): text for names, text in found for name in names.split(",")}


_SHARED_ENTRIES = _entries(_SHARED)
