"""One answer for each new row, at a value that may be the row's own."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from cpmcore._columns import Frame, index_of, read, require_same_order
from cpmcore._errors import InputError, listed
from cpmcore._model import Model
from cpmcore._predictions import means, probabilities, quantiles
from cpmcore._predictions.newrows import About, NewRows, as_frame, outcome_values

if TYPE_CHECKING:
    import pandas as pd


def predict(
    model: Model, new: Any, about: About, asked: dict[str, Any], clip: Any, method: str, level: Any
) -> pd.DataFrame:
    """`asked` holds the arguments exceedance, cdf, quantile and mean."""
    import pandas as pd

    if all(value is None or value is False for value in asked.values()):
        asked = asked | {"quantile": 0.5}
    name, value = quantity(asked, clip, "predict takes at most")
    if method != "auto" and name != "quantile":
        raise InputError(f"method= goes with quantile=, not with {name}=.")
    rows = NewRows.of(model, new, about)
    if name == "mean":
        table = means.mean(rows, clip, level).drop(columns="row")
        return table.set_axis(index_of_rows(model, new, len(rows)))

    if not _is_level(model, new, name, value):
        value = column_or_values(new, value, name)
    require_same_order(new=new, **{name: value})
    column = read(value, name)
    if own := column.values.ndim > 0:
        column = column.per_row(len(rows))
    column.complete()
    if name == "quantile":
        p = quantiles.probabilities_asked(column, name)
        found = quantiles.find(rows, p[:, None] if own else p, method, level)._asdict()
        del found["least"], found["most"]
        columns = {"p": np.resize(p, len(rows))} | found | {"label": found["label"].tolist()}
    else:
        y, shown = outcome_values(model, column)
        tails = probabilities.tails(rows, y[:, None] if own else y, level, name == "exceedance")
        columns = {"y": np.resize(shown, len(rows))}
        columns |= zip(probabilities.COLUMNS, tails, strict=True)
    return pd.DataFrame(columns, index_of_rows(model, new, len(rows)))


def quantity(asked: dict[str, Any], clip: Any, rule: str) -> tuple[str, Any]:
    """The one of exceedance, cdf, quantile and mean that is asked for, and its value."""
    if not isinstance(asked["mean"], (bool, np.bool_, type(None))):
        raise InputError(f"mean must be True or False, not {asked['mean']!r}. A range is clip=.")
    named = [name for name, value in asked.items() if value is not None and name != "mean"]
    named += ["mean"] * bool(asked["mean"])
    if len(named) != 1:
        raise InputError(
            f"{rule} one of exceedance=y, cdf=y, quantile=p and mean=True"
            + (f", but has {listed(named)}." if named else ".")
        )
    if clip is not None and named != ["mean"]:
        raise InputError(f"clip= goes with mean=True, not with {named[0]}=.")
    return named[0], asked[named[0]]


def column_or_values(new: Any, value: Any, argument: str) -> Any:
    """An argument that goes row by row, which text names a column of `new` for."""
    if not isinstance(value, str):
        return value
    frame = as_frame(new, "new")
    if value not in (frame or ()) and value.lstrip("-").replace(".", "", 1).isdigit():
        return value
    if frame is None:
        raise InputError(
            f"{argument}={value!r} would name a column, but new is an array. Pass the values."
        )
    return frame.raw(value)


def _is_level(model: Model, new: Any, name: str, value: Any) -> bool:
    """Whether text stands for a level of an ordered outcome, and not for a column."""
    levels = model.chains[0].levels
    if name == "quantile" or levels is None or not isinstance(value, str):
        return False
    is_column = value in (as_frame(new, "new") or ())
    if is_column and value in levels:
        raise InputError(
            f"{name}={value!r} is both a level of the outcome and a column of new. Pass the column "
            "itself, or drop it from new."
        )
    return not is_column


def index_of_rows(model: Model, new: Any, n: int) -> Any:
    """That of the new rows. A series is one row, unless it is the one column of an array fit."""
    index, design = index_of(new), model.design
    if index is None:
        index = None if as_frame(new, "new") is None else Frame(new, "new").index
    elif new.ndim == 1 and (design.formula is not None or len(design.names) != 1):
        index = None if new.name is None else [new.name]
    return range(n) if index is None else index
