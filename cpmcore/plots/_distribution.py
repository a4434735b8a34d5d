"""Step functions of the outcome: conditional CDFs, and the estimated transformation."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from cpmcore._columns import Frame
from cpmcore._docstrings import explained
from cpmcore._errors import InputError
from cpmcore._model import Model
from cpmcore._outcome import Anchors
from cpmcore._predictions.grids import variables
from cpmcore._predictions.newrows import About, NewRows
from cpmcore._predictions.probabilities import probability
from cpmcore._result import CPMResult
from cpmcore._typing import Floats, Given
from cpmcore.plots import _canvas as canvas
from cpmcore.plots._scales import OutcomeAxis, outcome_wants_log, shared

_MOST_CURVES = 200


@explained()
def cdf(
    result: CPMResult,
    new: Any = None,
    *,
    level: float | None = 0.95,
    log: bool | None = None,
    offset: ArrayLike | None = None,
    given: Given = "population",
    average: bool = False,
    weights: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """The CDF of each row of `new`, or of the typical row, with pointwise intervals.

    Up to ten curves are named by the variables in which they differ.

    Parameters
    ----------
    new
        New rows, as `cpmcore.CPMResult.cdf` takes them. By default, the typical row.

    Examples
    --------
    >>> ax = cpmcore.plots.cdf(result, result.grid(age=[20, 70]))
    >>> ax.get_legend_handles_labels()[1]
    ['age = 20', 'age = 70']
    """
    model = canvas.model_of(result)
    canvas.require_named_columns(model)
    if new is None and average:
        raise InputError("average=True needs the rows to average over. Give them as new.")
    if new is None and model.strata is not None:
        column = str(model.design.strata_name)
        new = result.grid(**{column: variables(model)[column].values})
    elif new is None and variables(model):
        new = result.grid()
    labels = [""] if average else _row_labels(model, new)
    rows = NewRows.of(model, new, About(offset, None, None, given, average, weights))
    each = [chain.model.anchors for chain in rows.chains()]
    anchors = shared(each)
    log = outcome_wants_log(anchors, log)
    y = np.unique(np.concatenate([_corners(own, log) for own in each]))
    table = probability(
        rows, y if anchors.levels is None else list(map(anchors.text, y)), level, False
    )

    ax = canvas.axes(ax, model)
    OutcomeAxis(ax, "x", anchors, y, log)
    if not any(-np.inf in own.ends for own in each):  # the first step rises from zero
        y = np.append(y[0], y)
    for label, (_, curve) in zip(labels, table.groupby("row"), strict=True):
        columns = curve[["estimate", "conf_low", "conf_high"]].to_numpy().T
        estimate, low, high = np.pad(columns, ((0, 0), (len(y) - len(curve), 0)))
        (line,) = ax.step(y, estimate, where="post", label=canvas.entry(label))
        gaps = np.isnan(np.pad(estimate, 1, mode="edge"))
        if (alone := gaps[2:] & gaps[:-2] & ~gaps[1:-1]).any():  # as at the ends of brackets
            ax.plot(y[alone], estimate[alone], "o", color=line.get_color(), markersize=4)
        if level is not None:
            ax.fill_between(y, low, high, step="post", color=line.get_color(), alpha=0.2, lw=0)
    name = canvas.literal(model.design.outcome_name)
    ax.set(xlabel=name, ylabel="Cumulative probability", ylim=(0, 1.02))
    canvas.legend(ax, loc="lower right")
    return ax


@explained()
def transformation(result: CPMResult, *, log: bool | None = None, ax: Axes | None = None) -> Axes:
    """The intercepts against the outcome: the transformation under which the model is linear.

    A straight line on a log axis means that a logarithm would have served. Each stratum has a line.

    >>> ax = cpmcore.plots.transformation(result)
    >>> bool(np.asarray(ax.lines[0].get_ydata())[-2] == result.alpha[-1])
    True
    """
    model = canvas.model_of(result)
    fits = {"": model}
    if (strata := model.strata) is not None:
        fits = {canvas.shown(strata.names[k]): model.stratum(k) for k in strata.informative}
    anchors = shared([fit.anchors for fit in fits.values()])
    log = outcome_wants_log(anchors, log)
    corners = [_corners(fit.anchors, log) for fit in fits.values()]

    ax = canvas.axes(ax, model)
    OutcomeAxis(ax, "x", anchors, np.concatenate(corners), log)
    for (label, fit), y in zip(fits.items(), corners, strict=True):
        least, most = fit.anchors.cdf_cuts(y)
        alpha = np.where(least == most, np.r_[np.nan, CPMResult(fit).alpha, np.nan][least], np.nan)
        style: dict[str, Any] = {"marker": "o" if len(y) <= 30 else "", "markersize": 4}
        ax.step(y, alpha, where="post", label=canvas.entry(label), **style)
    if 1 < len(fits) <= canvas.MOST_NAMED:
        canvas.legend(ax, title=canvas.literal(model.design.strata_name or "stratum"))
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
    X = model.design.matrix(new)
    if not 0 < len(X) <= _MOST_CURVES:
        raise InputError(
            f"new has {len(X):,} rows, and each makes a curve. Give 1 to {_MOST_CURVES} rows, "
            "such as those of result.grid()."
        )
    if not 1 < len(X) <= canvas.MOST_NAMED:
        return [""] * len(X)
    if model.design.formula is None:
        columns = dict(zip(model.design.names, X.T.tolist(), strict=True))
    else:
        frame = Frame(new, "new")
        names = [*variables(model), model.design.groups_name]
        columns = {
            k: frame.column(k).cells().tolist() for k in names if k is not None and k in frame
        }
    varied = {name: values for name, values in columns.items() if len(set(values)) > 1}
    if not 0 < len(varied) <= 3:
        return [f"row {k}" for k in range(len(X))]
    return [canvas.setting({name: varied[name][k] for name in varied}) for k in range(len(X))]
