"""The slopes and their intervals, one to a line."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from cpmcore._errors import InputError, listed
from cpmcore._inference.summary import RATIOS
from cpmcore._model import Model
from cpmcore._result import CPMResult
from cpmcore.plots import _canvas as canvas
from cpmcore.plots._scales import plain_ticks

_WIDEST = 1e12  # a ratio beyond this, as under separation, lies off the axis


def forest(
    result: CPMResult,
    terms: str | Sequence[str] | None = None,
    *,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Odds ratios under the logit, hazard ratios exp(-beta) under the cloglog, and else slopes.

    `terms` picks and orders terms of the formula, or single columns.

    >>> ax = cpmcore.plots.forest(result)
    >>> ax.get_xlabel(), ax.get_xscale()
    ('Odds ratio (95% interval)', 'log')
    """
    model = canvas.model_of(result)
    if level is None:
        raise InputError("A forest plot shows intervals. Give a level, such as 0.95.")
    table = result.tidy(level).iloc[_columns(model, terms)]
    numbers = table[["estimate", "conf_low", "conf_high"]].to_numpy()
    quantity, sign = RATIOS.get(model.link, ("slope", 0))
    places = numbers
    if sign:
        with np.errstate(over="ignore"):
            numbers = np.exp(sign * numbers)[:, [0, 1, 2] if sign > 0 else [0, 2, 1]]
        places = numbers.clip(1 / _WIDEST**2, _WIDEST**2)

    ax = canvas.axes(ax, model, figure_size(len(table)))
    lines = np.arange(len(table))
    (points,) = ax.plot(places[:, 0], lines, "o", markersize=5)
    ax.hlines(lines, places[:, 1], places[:, 2], color=points.get_color())
    ax.axvline(1 if sign else 0, **canvas.GUIDE)
    if sign:
        ax.set_xscale("log")
        reach = np.log(np.append(places[np.isfinite(places)], 1).clip(1 / _WIDEST, _WIDEST))
        margin = 0.05 * np.ptp(reach) or 1.0
        ax.set_xlim(np.exp(reach.min() - margin), np.exp(reach.max() + margin))
        plain_ticks(ax.xaxis)
    for line, (estimate, low, high) in enumerate(numbers):
        text = _in_words(float(estimate), float(low), float(high))
        ax.text(1.02, line, text, transform=ax.get_yaxis_transform(), va="center", size="small")
    ax.set_yticks(lines, map(canvas.literal, table.index))
    ax.tick_params(axis="y", length=0)
    ax.set_ylim(len(table) - 0.4, -0.6)
    ax.set_xlabel(f"{quantity.capitalize()} ({100 * level:g}% interval)")
    return ax


def figure_size(n_lines: int) -> tuple[float, float]:
    return 7.0, min(60.0, 1.2 + 0.3 * n_lines)


def _in_words(estimate: float, low: float, high: float) -> str:
    """Three digits, or as many as tell the ends of a narrow interval apart."""
    narrow = 0 < high - low < 0.02 * abs(estimate)
    digits = min(12, 3 + int(np.log10(abs(estimate) / (high - low)))) if narrow else 3
    middle, start, end = (
        f"{v:.0f}" if 10.0 ** (digits - 1) <= abs(v) < 1e6 else f"{v:#.{digits}g}".rstrip(".")
        for v in (estimate, low, high)
    )
    return f"{middle} ({'no interval' if np.isnan(low) else f'{start} to {end}'})"


def _columns(model: Model, terms: str | Sequence[str] | None) -> list[int]:
    names = model.design.names
    known = {name: [k] for k, name in enumerate(names)} | model.design.terms
    asked = list(names if terms is None else [terms] if isinstance(terms, str) else terms)
    if unknown := [term for term in asked if term not in known]:
        raise InputError(
            f"The model has no term {listed(unknown)}. It has {listed(model.design.terms, 20)}."
        )
    if not asked:
        raise InputError("There is no slope to plot.")
    return [k for term in asked for k in known[term]]
