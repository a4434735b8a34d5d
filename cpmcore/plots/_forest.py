"""The slopes and their intervals, one to a line."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from cpmcore._docstrings import explained
from cpmcore._errors import InputError, listed
from cpmcore._model import Model
from cpmcore._reports.summary import RATIOS
from cpmcore._result import CPMResult
from cpmcore.plots import _canvas as canvas
from cpmcore.plots._scales import plain_ticks

_WIDEST = 1e12  # a ratio beyond this, as under separation, lies off the axis
_LONGEST = 48  # characters of an outcome's name
_NO_RATIO = "with scale effects"  # in place of a link
MOST_LINES = 150  # of a table of many fits


@explained()
def forest(
    result: CPMResult | pd.DataFrame,
    terms: str | Sequence[str] | None = None,
    *,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Odds ratios under the logit, hazard ratios exp(-beta) under the cloglog, and else slopes.

    With scale effects no one ratio holds, so they and the slopes are drawn as they are.

    Parameters
    ----------
    result
        A fit. Or the table from `cpmcore.fit_many` or `cpmcore.cpm_many`, which gives a line for
        each outcome, with its slope and interval.
    terms
        The terms of the formula, or single columns, to draw in this order. By default all.

    Examples
    --------
    >>> ax = cpmcore.plots.forest(result)
    >>> ax.get_xlabel(), ax.get_xscale()
    ('Odds ratio (95% interval)', 'log')
    """
    if isinstance(result, pd.DataFrame) and {"outcome", "term", "status"} <= set(result):
        if level != 0.95:
            raise InputError("A table has its intervals already. Pass level= to the fits instead.")
        return of_table(result, terms, None, None, ax)
    model = canvas.model_of(result)
    if level is None:
        raise InputError("A forest plot shows intervals. Give a level, such as 0.95.")
    table = result.tidy(level).iloc[_columns(model, terms)]
    link = model.link if model.scale_effects is None else _NO_RATIO
    return _draw(table, table.index, link, level, canvas.axes(ax, model, figure_size(len(table))))


def of_table(
    table: pd.DataFrame, terms: Any, link: str | None, level: float | None, ax: Axes | None
) -> Axes:
    """A line for each outcome that was fitted, term by term."""
    fitted = table[table["status"] == "ok"]
    known = list(dict.fromkeys(fitted["term"]))
    link = _NO_RATIO if any(str(term).startswith("scale: ") for term in known) else link
    asked = known if terms is None else [terms] if isinstance(terms, str) else list(terms)
    if unknown := [term for term in asked if term not in known]:
        raise InputError(f"No fit has the term {listed(unknown)}. They have {listed(known, 20)}.")
    if not asked:
        raise InputError("There is no slope to plot.")
    rows = pd.concat([fitted[fitted["term"] == term] for term in asked], ignore_index=True)
    notes = [] if len(asked) > 1 else [str(asked[0])]
    if failed := table["outcome"].nunique() - fitted["outcome"].nunique():
        notes.append(f"{failed:,} not fitted")
    if len(rows) > MOST_LINES:
        notes.append(f"the {MOST_LINES} smallest p-values of {len(rows):,}")
        rows = rows.nsmallest(MOST_LINES, "p_value").sort_index()
    names = [str(name) for name in rows["outcome"]]
    names = [n if len(n) <= _LONGEST else f"{n[: _LONGEST - 16]}…{n[-15:]}" for n in names]
    if len(asked) > 1:
        names = [f"{name}: {term}" for name, term in zip(names, rows["term"], strict=True)]
    ax = _draw(rows, names, link, level, canvas.axes(ax, None, figure_size(len(rows), names)))
    ax.set_title(canvas.literal("; ".join(notes)), loc="left", size="medium")
    return ax


def _draw(
    table: pd.DataFrame, names: Iterable[str], link: str | None, level: float | None, ax: Axes
) -> Axes:
    numbers = table[["estimate", "conf_low", "conf_high"]].to_numpy()
    quantity, sign = RATIOS.get(link or "", ("estimate" if link == _NO_RATIO else "slope", 0))
    places = numbers
    if sign:
        with np.errstate(over="ignore"):
            numbers = np.exp(sign * numbers)[:, [0, 1, 2] if sign > 0 else [0, 2, 1]]
        places = numbers.clip(1 / _WIDEST**2, _WIDEST**2)

    lines = np.arange(len(table))
    (points,) = ax.plot(places[:, 0], lines, "o", markersize=5)
    ax.hlines(lines, places[:, 1], places[:, 2], color=points.get_color())
    ax.axvline(1 if sign else 0, **canvas.GUIDE)
    if sign:
        ax.set_xscale("log")
        # An interval that says next to nothing runs off the axis, so as not to squeeze the others.
        telling = numbers[:, 2] / _WIDEST < numbers[:, 1]
        shown = places[telling] if telling.any() else places
        reach = np.log(np.append(shown[np.isfinite(shown)], 1).clip(1 / _WIDEST, _WIDEST))
        margin = 0.05 * np.ptp(reach) or 1.0
        ax.set_xlim(np.exp(reach.min() - margin), np.exp(reach.max() + margin))
        plain_ticks(ax.xaxis)
    for line, (estimate, low, high) in enumerate(numbers):
        text = _in_words(float(estimate), float(low), float(high))
        ax.text(1.02, line, text, transform=ax.get_yaxis_transform(), va="center", size="small")
    ax.set_yticks(lines, map(canvas.literal, names))
    ax.tick_params(axis="y", length=0)
    ax.set_ylim(len(table) - 0.4, -0.6)
    interval = "with its interval" if level is None else f"{100 * level:g}% interval"
    ax.set_xlabel(f"{quantity.capitalize()} ({interval})")
    return ax


def figure_size(n_lines: int, names: Iterable[object] = ()) -> tuple[float, float]:
    longest = min(_LONGEST, max((len(str(name)) for name in names), default=0))
    return 7.0 + 0.07 * longest, min(60.0, 1.2 + 0.3 * n_lines)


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
    names = model.design.effect_names
    known = {name: [k] for k, name in enumerate(names)} | model.design.effect_terms
    asked = list(names if terms is None else [terms] if isinstance(terms, str) else terms)
    if unknown := [term for term in asked if term not in known]:
        raise InputError(
            f"The model has no term {listed(unknown)}. "
            f"It has {listed(model.design.effect_terms, 20)}."
        )
    if not asked:
        raise InputError("There is no slope to plot.")
    return [k for term in asked for k in known[term]]
