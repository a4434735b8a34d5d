"""The cells of the calibration table, a module for each subject. `calibration.py` runs them.

A module lists `STUDIES`. A study calls its trial many times with a seeded generator and its
settings. The trial simulates one data set, and yields a name and a verdict for each cell:

    def slopes(rng, n):
        x = rng.normal(size=n)
        result = cpmcore.fit(x, x + rng.logistic(size=n))
        yield  # warnings so far count for every cell; later ones, for the next cell alone
        yield "Wald interval", covers(result.tidy(), 1.0)

    STUDIES = [Study(slopes, {"n": n}, quick=100 if n == 50 else 0) for n in (20, 50, 200)]
"""

import warnings
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

import cpmcore

LEAST_COVERAGE, MOST_SIZE = 0.92, 0.08


class Verdict(NamedTuple):
    measure: str
    value: float  # what is averaged; NaN where cpmcore gave no answer
    width: float = np.nan
    least: float = -np.inf  # the cell passes if the average lies between these
    most: float = np.inf


def covers(table: Any, truth: Any, most: float = 1.0) -> Verdict:
    """Whether 95% intervals hold the truth. `table` has `conf_low` and `conf_high`, or is a pair.
    An end whose `_side` points outward is open. Several rows are averaged."""
    if isinstance(table, tuple):
        table = dict(zip(("conf_low", "conf_high"), table, strict=True))
    if isinstance(table["conf_low"], float):  # one interval, which needs no arrays
        low = -np.inf if table.get("conf_low_side", 0) < 0 else table["conf_low"]
        high = np.inf if table.get("conf_high_side", 0) > 0 else table["conf_high"]
        if np.ndim(truth) == 0 and low < high:
            return Verdict(
                "coverage", float(low <= truth <= high), high - low, LEAST_COVERAGE, most
            )
    low, high = (np.atleast_1d(np.asarray(table[end], float)) for end in ("conf_low", "conf_high"))
    if "conf_low_side" in table:
        low = np.where(np.asarray(table["conf_low_side"]) < 0, -np.inf, low)
        high = np.where(np.asarray(table["conf_high_side"]) > 0, np.inf, high)
    answered = ~np.isnan(low) & ~np.isnan(high)
    if not answered.any():
        return Verdict("coverage", np.nan, np.nan, LEAST_COVERAGE, most)
    hit = ((low <= truth) & (truth <= high))[answered]
    width = np.subtract(high, low, out=np.zeros(len(low)), where=high > low)[answered]
    return Verdict("coverage", hit.mean(), width.mean(), LEAST_COVERAGE, most)


def rejects(p_values: Any, alpha: float = 0.05, most: float = MOST_SIZE) -> Verdict:
    """Whether tests of a true hypothesis reject it. Several p-values are averaged."""
    return Verdict("size", _share_under(p_values, alpha), most=most)


def detects(p_values: Any, alpha: float = 0.05) -> Verdict:
    """Whether tests of a false hypothesis reject it. Power is reported, not judged."""
    return Verdict("power", _share_under(p_values, alpha))


def errs(estimate: float, truth: float) -> Verdict:
    """An estimate's error. Its average, the bias, is reported, not judged."""
    return Verdict("bias", estimate - truth)


def _share_under(p_values: Any, alpha: float) -> float:
    p = np.atleast_1d(np.asarray(p_values, float))
    p = p[~np.isnan(p)]
    return (p < alpha).mean() if len(p) else np.nan


class Study(NamedTuple):
    trial: Callable[..., Iterator[tuple[str, Verdict] | None]]
    settings: dict[str, Any]
    replications: int = 1000
    quick: int = 0  # replications under pytest

    @property
    def setting(self) -> str:
        return " ".join(f"{name}={value}" for name, value in self.settings.items())

    def run(self, replications: int) -> list[dict[str, Any]]:
        """A row of the table for each cell. The seed depends on this study alone."""
        rng = np.random.default_rng(zlib.crc32(f"{self.trial.__name__} {self.setting}".encode()))
        cells, refused = defaultdict(list), 0
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            for _ in range(replications):
                try:
                    for name, verdict, warned in _watched(self.trial(rng, **self.settings), caught):
                        cells[name].append((verdict, warned))
                except cpmcore.InputError:
                    refused += 1
        if refused == replications and not cells:
            raise RuntimeError(
                f"Every data set of {self.trial.__name__} {self.setting} was refused."
            )
        head = {"study": self.trial.__name__, "setting": self.setting}
        return [head | {"cell": name} | _tally(seen, replications) for name, seen in cells.items()]


def _watched(trial: Iterator[Any], caught: list[Any]) -> Iterator[tuple[str, Verdict, bool]]:
    """Each verdict, and whether cpmcore warned the user about it."""
    caught.clear()
    standing = False
    for item in trial:
        warned = standing or any(map(_excuses, caught))
        caught.clear()
        if item is None:
            standing = warned
        else:
            yield *item, warned


def _excuses(caught: Any) -> bool:
    """A question on how the limits were written says nothing of an interval's level."""
    on_reading = "every measured value" in str(caught.message)
    return issubclass(caught.category, UserWarning) and not on_reading


def _tally(seen: list[tuple[Verdict, bool]], replications: int) -> dict[str, Any]:
    """A cell is "ok" if it holds its level, and "warned" if it does so only when the wrong answers
    that came with a warning are forgiven. Data sets that got no answer are counted apart."""
    measure, _, _, least, most = seen[0][0]
    value, width, warned = np.array([(v.value, v.width, w) for v, w in seen], float).T
    answered = ~np.isnan(value)
    count = int(answered.sum())
    rate = error = median_width = np.nan
    status = "warned" if warned.all() else "FAILS"
    if count:
        value = value[answered]
        rate, error = value.mean(), value.std() / np.sqrt(count)
        median_width = np.median(width[answered])
        forgiven = np.where(warned[answered], float(measure == "coverage"), value).mean()
        excused = least <= forgiven if rate < least else measure == "size" and forgiven <= most
        status = "ok" if least <= rate <= most else "warned" if excused else "FAILS"
    return {
        "measure": measure,
        "rate": rate,
        "mc_error": error,
        "width": median_width,
        "warned": warned.mean(),
        "unanswered": 1 - count / replications,
        "replications": replications,
        "least": least,
        "most": most,
        "status": status if measure in ("coverage", "size") else "",
    }
