"""One fit among many, whose failure stops no other, and the table that they make together."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from cpmcore import _tidy as tidy
from cpmcore._batch import workers
from cpmcore._columns import Design
from cpmcore._core.problem import Coded
from cpmcore._errors import DataWarning, listed, warn
from cpmcore._estimation import Settings
from cpmcore._outcome import Observations
from cpmcore._reports import cautions
from cpmcore._typing import Floats

if TYPE_CHECKING:
    import pandas as pd

Task = tuple["Floats | Coded", Observations, Design, Settings, list[str]]  # and what to warn of

_COLUMNS = ("estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high")


class Fitted(NamedTuple):
    names: tuple[str, ...]  # none if the fit failed
    slopes: dict[str, Floats]
    n_obs: int
    n_censored: int
    status: str
    message: str


def attempt(task: Callable[[], Task], level: float) -> Fitted:
    doubts: list[str] = []

    def arguments() -> tuple[Any, ...]:
        *given, found = task()
        doubts.extend(found)
        return tuple(given)

    model, status, message = workers.attempt(arguments)
    if model is None:
        return Fitted((), {}, 0, 0, status, " ".join([message, *doubts]))
    censored = int(np.count_nonzero(model.rows("A count").outcome._kind))
    message = " ".join([*doubts, *map(str, cautions.of(model))])
    slopes = tidy.slope_columns(model, level)
    if model.groups is not None:
        slopes["group_sd"] = np.full(len(model.beta), model.groups.sd)
    return Fitted(model.design.effect_names, slopes, model.n_obs, censored, status, message)


def table(labels: Sequence[Any], fits: list[Fitted], names: Sequence[str]) -> pd.DataFrame:
    """A row for each outcome and slope. A failed fit has one for each of `names`, or else for each
    slope that another fit has."""
    names = names or list(dict.fromkeys(name for fit in fits for name in fit.names)) or [""]
    sizes = [len(fit.names or names) for fit in fits]
    terms = np.array([name for fit in fits for name in fit.names or names], object)
    failed = np.full(len(names), np.nan)
    slopes = {
        key: np.concatenate([[], *(fit.slopes[key] if fit.names else failed for fit in fits)])
        for key in next((fit.slopes for fit in fits if fit.names), _COLUMNS)
    }
    if doubted := [x for x, fit in zip(labels, fits, strict=True) if fit.names and fit.message]:
        first = next(fit.message for fit in fits if fit.names and fit.message)
        warn(f"See the message column for {listed(doubted)}. The first says: {first}", DataWarning)
    return tidy.frame(
        {"outcome": [label for label, size in zip(labels, sizes, strict=True) for _ in range(size)]}
        | {"term": terms.tolist()}
        | slopes
        | {"p_adjusted": _adjusted(slopes["p_value"], terms)}
        | {k: np.repeat([getattr(fit, k) for fit in fits], sizes) for k in Fitted._fields[2:]}
    )


def _adjusted(p_values: Floats, terms: Any) -> Floats:
    """Benjamini and Hochberg's, for each term across the outcomes that fitted."""
    from scipy.stats import false_discovery_control

    adjusted, rows_of = p_values.copy(), defaultdict(list)
    for row in np.flatnonzero(~np.isnan(p_values)):
        rows_of[terms[row]].append(row)
    for rows in rows_of.values():
        adjusted[rows] = false_discovery_control(p_values[rows])
    return adjusted
