"""What every plot shares: its axes, its legend, and users' text as plain text."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, ScalarFormatter

from cpmcore._errors import InputError
from cpmcore._model import Model
from cpmcore._result import CPMResult
from cpmcore._typing import Floats

GUIDE: dict[str, Any] = {"color": "0.45", "linewidth": 0.8, "linestyle": "--", "zorder": 1}
MOST_POINTS = 1000  # of a curve; more would not show
MOST_NAMED = 10  # curves in a legend


def model_of(result: CPMResult) -> Model:
    if not isinstance(result, CPMResult):
        raise InputError(f"result must be a CPMResult, not {type(result).__name__}.")
    return result._model


def require_named_columns(model: Model) -> None:
    """Rows made for a plot carry their stratum, and what sets their spread, in their columns."""
    unnamed = model.groups and model.groups.slope and model.groups.slope.name is None
    if unnamed or (model.scale_effects is not None and model.design.formula is None):
        raise InputError(
            f"This plot needs {'random_slope' if unnamed else 'scale'}= to be a column of a "
            "formula's data. Fit with cpm(), or draw the table of a prediction yourself."
        )
    if model.strata is not None and not (model.design.formula and model.design.strata_name):
        raise InputError(
            "The strata of this fit are no column of a formula's data. Plot result.stratum(name)."
        )


def axes(ax: Axes | None, model: Model | None = None, size: Any = None) -> Axes:
    """`ax` or new axes, marked if the model did not converge."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.figure(figsize=size, layout="constrained").add_subplot()
        ax.spines[["top", "right"]].set_visible(False)
    if model is not None and model.fault is not None:
        ax.set_title("The fit did not converge", loc="right", color="firebrick", size="medium")
    return ax


def literal(text: object) -> str:
    """Text that matplotlib shows as it is. It takes a pair of dollar signs for mathematics."""
    return str(text).replace("$", r"\$") if matplotlib.rcParams["text.parse_math"] else str(text)


def entry(text: object) -> str:
    """A label for the legend, which would leave out one that starts with an underscore."""
    return " " * str(text).startswith("_") + literal(text)


def legend(ax: Axes, **placing: Any) -> None:
    if ax.get_legend_handles_labels()[1]:
        ax.legend(frameon=False, fontsize="small", **placing)


def shown(value: Any) -> str:
    """A number with up to six digits; anything else as it is."""
    if not isinstance(value, (float, np.floating)):
        return str(value)
    return f"{value:,.0f}" if 1e4 <= abs(float(value)) < 1e10 else f"{value + 0.0:.6g}"


def setting(values: Mapping[str, Any]) -> str:
    """Such as "age = 30, sex = male"."""
    return ", ".join(f"{name} = {shown(value)}" for name, value in values.items())


def name_ticks(ax: Axes, names: list[str]) -> None:
    """Names at 0, 1, 2, ... on the x axis, slanted if they are long or many."""
    crowded = len(names) * max(map(len, names)) > 13 * ax.bbox.width / ax.figure.dpi
    slant: dict[str, Any] = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"}
    ax.set_xticks(range(len(names)), map(literal, names), **(slant if crowded else {}))
    ax.set_xlim(-0.5, len(names) - 0.5)


def round_ticks(ax: Axes, integer: bool = False) -> None:
    """Numbers on the x axis that are shown whole, so that a year looks like one."""
    ax.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=integer))
    ax.xaxis.set_major_formatter(ScalarFormatter(useOffset=False))


def bars(ax: Axes, x: Floats, low: Any, high: Any, **style: Any) -> None:
    """Upright intervals. They are one broken line, since a legend steers clear of lines."""
    ax.plot(np.repeat(x, 3), np.c_[low, high, np.full(len(x), np.nan)].ravel(), **style)


def dodge(k: int, count: int) -> float:
    """How far the k-th of several sets of points is moved aside."""
    return (k - (count - 1) / 2) * min(0.15, 0.6 / count)
