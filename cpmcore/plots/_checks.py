"""Plots that show whether the model is right."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from cpmcore._checks.constant_slopes import SlopeCheck
from cpmcore._core import links
from cpmcore._docstrings import explained
from cpmcore._errors import InputError, listed
from cpmcore._result import CPMResult
from cpmcore.plots import _canvas as canvas


@explained()
def qq(result: CPMResult, *, seed: Any = None, ax: Axes | None = None) -> Axes:
    """Randomised quantile residuals against the normal. Under a right model they follow the line.

    Rows count by their weights. A loaded model has no rows, and so no residuals.

    >>> residuals = cpmcore.plots.qq(result, seed=1).lines[0].get_ydata()
    >>> bool(np.asarray(residuals)[-1] == result.residuals("quantile", seed=1).max())
    True
    """
    model = canvas.model_of(result)
    sample = model.rows("A Q-Q plot")
    residuals = result.residuals("quantile", seed=seed)[sample.rows]
    order = np.argsort(residuals)
    weights = sample.problem.row_weights()[order]
    expected = links.quantile("probit", (np.cumsum(weights) - weights / 2) / weights.sum())
    if len(order) > 2 * canvas.MOST_POINTS:  # even steps along the axis keep the tails whole
        along = np.linspace(expected[0], expected[-1], 2 * canvas.MOST_POINTS)
        kept = np.unique(expected[:-1].searchsorted(along))
        order, expected = order[kept], expected[kept]

    ax = canvas.axes(ax, model)
    ax.plot(expected, residuals[order], "o", markersize=3, markeredgewidth=0)
    ax.axline((0, 0), slope=1, **canvas.GUIDE)
    ax.set(xlabel="Standard normal quantile", ylabel="Randomised quantile residual")
    return ax


@explained()
def slopes(check: SlopeCheck, term: str, *, ax: Axes | None = None) -> Axes:
    """A slope at each cut-point of `CPMResult.check_slopes`, beside the fit's one slope, dashed.

    The cut-points are evenly spaced.

    Parameters
    ----------
    check
        What `cpmcore.CPMResult.check_slopes` returned.
    term
        A term of the formula, or one of its columns.

    Examples
    --------
    >>> cpmcore.plots.slopes(result.check_slopes(), "age").get_ylabel()
    'Slope of age'
    """
    if not isinstance(check, SlopeCheck):
        raise InputError(f"check must come from check_slopes(), not be a {type(check).__name__}.")
    columns = dict(list(check.slopes.groupby("term", sort=False)))
    chosen = [term] if term in columns else [name for name in columns if _is_of(name, term)]
    if not chosen:
        raise InputError(
            f"The check has no term {term!r}. It has {listed(check.tests.index[:-1], 20)}."
        )
    ax = canvas.axes(ax)
    for k, name in enumerate(chosen):
        rows = columns[name]
        x = np.arange(len(rows)) + canvas.dodge(k, len(chosen))
        label = canvas.entry(name) if len(chosen) > 1 else ""
        (line,) = ax.plot(x, rows["estimate"].to_numpy(), "o-", linewidth=1, label=label)
        color = line.get_color()
        canvas.bars(ax, x, rows["conf_low"], rows["conf_high"], color=color)
        ax.axhline(rows["constant"].iloc[0], **canvas.GUIDE).set_color(color)
    canvas.name_ticks(ax, list(map(canvas.shown, rows["y"])))
    ax.set(xlabel="Cut-point", ylabel=canvas.literal(f"Slope of {term}"))
    if term in check.tests.index and np.isfinite(p := check.tests["p_value"][term]):
        verdict = "p < 0.001" if p < 0.001 else f"p = {p:.2g}"
        ax.set_title(f"Test that it is constant: {verdict}", loc="left", size="medium")
    canvas.legend(ax, loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def _is_of(column: str, term: str) -> bool:
    """Whether a column such as "site[T.east]:age" belongs to a term such as "site:age"."""
    factors = [rf"{re.escape(factor)}(\[(?:(?!\]:).)*\])?" for factor in str(term).split(":")]
    return re.fullmatch(":".join(factors), column, re.DOTALL) is not None
