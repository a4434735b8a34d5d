"""The cells of the calibration table, a module for each subject. `calibration.py` runs them.

A module lists `STUDIES`. A study calls its trial many times with a seeded generator and its
settings. The trial simulates one data set, and yields a name and a verdict for each cell:

    def slopes(rng, n):
        x = rng.normal(size=n)
        result = cpmcore.fit(x, x + rng.logistic(size=n))
        yield  # warnings so far count for every cell; later ones, for the next cell alone
        yield "Wald interval", covers(result.tidy(), 1.0)

    STUDIES = [Study(slopes, {"n": n}, quick=100 if n == 50 else 0) for n in (20, 50, 200)]

A study stops early if its cells are clear of their bounds, and goes on for those that are near one.
Such a trial ends at the last cell that is still open, so yield the costly cells last, or put them
under `if asked(...)`.
"""

import warnings
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, suppress
from typing import Any, NamedTuple

import numpy as np

import cpmcore
from cells._tally import Row, added, is_open, tally

LEAST_COVERAGE, MOST_SIZE = 0.92, 0.08
LOOKS = (
    0.25,
    0.5,
    1,
    2,
    4,
)  # times a study's replications: it stops at the first with no open cell
FEWEST = 100  # replications at the first look, unless the study asks for fewer
_OPEN: list[str] = []  # the cells for which the present look is taken; none at the first


class Verdict(NamedTuple):
    measure: str
    value: float  # what is averaged; NaN where cpmcore gave no answer
    width: float = np.nan
    least: float = -np.inf  # the cell passes if the average lies between these
    most: float = np.inf
    answers: int = 1  # of which `value` is the average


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
    return Verdict("coverage", hit.mean(), width.mean(), LEAST_COVERAGE, most, len(hit))


def rejects(p_values: Any, alpha: float = 0.05, most: float = MOST_SIZE) -> Verdict:
    """Whether tests of a true hypothesis reject it. Several p-values are averaged."""
    return Verdict("size", _share_under(p_values, alpha), most=most, answers=np.size(p_values))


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


def asked(*words: str) -> bool:
    """Whether this look needs a cell whose name holds one of the words."""
    return not _OPEN or any(word in name for name in _OPEN for word in words)


class Study(NamedTuple):
    trial: Callable[..., Iterator[tuple[str, Verdict] | None]]
    settings: dict[str, Any]
    replications: int = 1000  # the middle one of its `looks`
    quick: int = 0  # replications under pytest

    @property
    def setting(self) -> str:
        return " ".join(f"{name}={value}" for name, value in self.settings.items())

    def run(self, replications: int, earlier: Sequence[Row] = ()) -> list[Row]:
        """A row of the table for each cell. Each replication's seed depends on this study alone.

        With `earlier` rows it goes on from those, for the open cells and any that come free."""
        seed = zlib.crc32(f"{self.trial.__name__} {self.setting}".encode())
        done = max((row["replications"] for row in earlier), default=0)
        cells, count = defaultdict(list), replications - done
        _OPEN[:] = [row["cell"] for row in earlier if is_open(row)]
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            for k in range(done, replications):
                trial = self.trial(np.random.default_rng([seed, k]), **self.settings)
                left = set(_OPEN)
                with closing(trial), suppress(cpmcore.InputError):
                    for name, verdict, warned in _watched(trial, caught):
                        cells[name].append((verdict, warned))
                        left.discard(name)
                        if _OPEN and not left:
                            break
        if earlier:
            return [
                added(row, cells[row["cell"]], count) if cells[row["cell"]] or is_open(row) else row
                for row in earlier
            ]
        if not cells:
            raise RuntimeError(
                f"Every data set of {self.trial.__name__} {self.setting} was refused."
            )
        head = {"study": self.trial.__name__, "setting": self.setting}
        return [head | {"cell": name} | tally(seen, count) for name, seen in cells.items()]

    def next_look(self, rows: Sequence[Row]) -> int | None:
        """The replications up to which to run now, or None if the study is over."""
        done = max((row["replications"] for row in rows), default=0)
        least = min(self.replications, FEWEST)
        ahead = [count for share in LOOKS if done < (count := round(share * self.replications))]
        if any(row["status"] for row in rows):
            return ahead[0] if ahead and any(map(is_open, rows)) else None
        if rows:  # nothing is judged, so nothing says when to stop
            return self.replications if done < self.replications else None
        return next(count for count in ahead if count >= least)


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
    """A doubt about how the data were read says nothing of an interval's level."""
    doubts = cpmcore.InferenceWarning, cpmcore.ConvergenceWarning, cpmcore.SeparationWarning
    return issubclass(caught.category, doubts)
