"""Step functions of the outcome: conditional CDFs, and the estimated transformation."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from cpmcore._columns.frames import Frame
from cpmcore._errors import InputError
from cpmcore._model import Model
from cpmcore._outcome import Anchors
from cpmcore._result import CPMResult
from cpmcore._typing import Floats
from cpmcore.plots import _canvas as canvas
from cpmcore.plots._scales import OutcomeAxis, outcome_wants_log

_MOST_CURVES, _MOST_NAMED = 200, 10


def cdf(
    result: CPMResult,
    new: Any = None,
    *,
    level: float | None = 0.95,
    log: bool | None = None,
    offset: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The CDF of each row of `new`, or of the typical row, with pointwise intervals.

    Up to ten curves are named by the variables in which they differ. `log` is as in `quantile`.

    >>> ax = cpmcore.plots.cdf(result, result.grid(age=[20, 70]))
    >>> ax.get_legend_handles_labels()[1]
    ['age = 20', 'age = 70']
    """
    model = canvas.model_of(result)
    anchors, log = model.anchors, outcome_wants_log(model.anchors, log)
    if new is None and model.design.names:
        new = result.grid()
    labels = _row_labels(model, new)
    y = _corners(anchors, log)
    asked = y if anchors.levels is None else list(map(anchors.text, y))
    table = result.cdf(new, asked, level, offset=offset)

    ax = canvas.axes(ax, model)
    OutcomeAxis(ax, "x", anchors, y, log)
    if -np.inf not in anchors.ends:  # the first step rises from zero
        y = np.append(y[0], y)
    for label, (_, rows) in zip(labels, table.groupby("row"), strict=True):
        columns = rows[["estimate", "conf_low", "conf_high"]].to_numpy().T
        estimate, low, high = np.pad(columns, ((0, 0), (len(y) - len(rows), 0)))
        (line,) = ax.step(y, estimate, where="post", label=canvas.entry(label))
        if level is not None:
            ax.fill_between(y, low, high, step="post", color=line.get_color(), alpha=0.2, lw=0)
    name = canvas.literal(model.design.outcome_name)
    ax.set(xlabel=name, ylabel="Cumulative probability", ylim=(0, 1.02))
    canvas.legend(ax, loc="lower right")
    return ax


def transformation(result: CPMResult, *, log: bool | None = None, ax: Axes | None = None) -> Axes:
    """The intercepts against the outcome: the transformation under which the model is linear.

    A straight line on a log axis means that a logarithm would have served.

    >>> ax = cpmcore.plots.transformation(result)
    >>> bool(ax.lines[0].get_ydata()[-2] == result.alpha[-1])
    True
    """
    model = canvas.model_of(result)
    anchors, log = model.anchors, outcome_wants_log(model.anchors, log)
    y = _corners(anchors, log)
    least, most = anchors.cdf_cuts(y)
    alpha = np.where(least == most, np.r_[np.nan, result.alpha, np.nan][least], np.nan)

    ax = canvas.axes(ax, model)
    OutcomeAxis(ax, "x", anchors, y, log)
    ax.step(y, alpha, where="post", marker="o" if len(y) <= 30 else "", markersize=4)
    name = canvas.literal(model.design.outcome_name)
    ax.set(xlabel=name, ylabel=f"Intercept α, on the {model.link} scale")
    return ax


def _corners(anchors: Anchors, log: bool) -> Floats:
    """Where to evaluate a step function. Of many anchors, it keeps some evenly spread by rank and
    some evenly spread along the axis, so that neither a steep part nor a long tail is lost."""
    values, count = anchors.values, canvas.MOST_POINTS
    if len(values) > 2 * count:
        along = (np.geomspace if log else np.linspace)(values[0], values[-1], count)
        by_rank = np.linspace(0, len(values) - 1, count).astype(np.int64)
        values = values[np.union1d(by_rank, values[:-1].searchsorted(along))]
    if anchors.levels is not None:
        return np.unique(values)
    # A point just inside each range that has a lower end breaks the line there.
    low, high = anchors.ends[np.isfinite(anchors.ends[:, 0])].T
    inside = low + 32 * np.spacing(np.abs(low))
    return np.unique(np.concatenate([values, inside, high[np.isfinite(high)]]))


def _row_labels(model: Model, new: Any) -> list[str]:
    X = model.design.matrix(new)[0]
    if not 0 < len(X) <= _MOST_CURVES:
        raise InputError(
            f"new has {len(X):,} rows, and each makes a curve. Give 1 to {_MOST_CURVES} rows, "
            "such as those of result.grid()."
        )
    if not 1 < len(X) <= _MOST_NAMED:
        return [""] * len(X)
    if model.design.formula is None:
        columns = dict(zip(model.design.names, X.T.tolist(), strict=True))
    else:
        frame = Frame(new, "new")
        columns = {name: list(frame.raw(name)) for name in model.variables if name in frame}
    varied = {name: values for name, values in columns.items() if len(set(values)) > 1}
    if not 0 < len(varied) <= 3:
        return [f"row {k}" for k in range(len(X))]
    return [canvas.setting({name: varied[name][k] for name in varied}) for k in range(len(X))]
