"""The groups' random effects."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes

from cpmcore import _tidy as tidy
from cpmcore._docstrings import explained
from cpmcore._errors import InputError
from cpmcore._result import CPMResult
from cpmcore.plots import _canvas as canvas

_MOST_NAMES = 40


@explained()
def group_effects(result: CPMResult, *, level: float = 0.95, ax: Axes | None = None) -> Axes:
    """Each group's estimated effect with an interval, from the lowest to the highest.

    The intervals are normal ones from `CPMResult.group_effects`. Up to 40 groups are named. Of more
    than 1,000, evenly spaced ranks are shown. With a random slope, each group's slope is drawn
    against its intercept.

    >>> visits = cpmcore.datasets.repeated_loads(30)
    >>> mixed = cpmcore.cpm("viral_load ~ month + (1 | patient)", visits, below="undetectable")
    >>> cpmcore.plots.group_effects(mixed).get_ylabel()
    'Random intercept (95% interval)'
    """
    model = canvas.model_of(result)
    if (groups := model.groups) is None:
        raise InputError("This fit has no groups. Give it (1 | group) in the formula, or groups=.")
    z, effects, count = tidy.critical_value(level), groups.effects(model.covariance), groups.count
    ranks = np.linspace(0, count - 1, min(count, canvas.MOST_POINTS)).round().astype(np.int64)
    shown = np.argsort(effects["estimate"], kind="stable")[ranks]
    estimate, reach = effects["estimate"][shown], z * effects["std_error"][shown]

    if groups.slope is not None:
        slope, rise = effects["slope"][shown], z * effects["slope_std_error"][shown]
        ax = canvas.axes(ax, model)
        (points,) = ax.plot(estimate, slope, "o", markersize=3, zorder=3)
        colour, faint = points.get_color(), min(0.4, 12 / len(shown))
        ax.errorbar(
            estimate, slope, rise, reach, "none", ecolor=colour, elinewidth=0.6, alpha=faint
        )
        ax.axhline(0, **canvas.GUIDE)
        ax.axvline(0, **canvas.GUIDE)
        of_time = canvas.literal(f" in {groups.slope.name}") if groups.slope.name else ""
        ax.set(
            xlabel=f"Random intercept ({100 * level:g}% intervals)", ylabel=f"Random slope{of_time}"
        )
        sds = np.sqrt(groups.cov.diagonal())
        ax.set_title(
            f"Standard deviations {sds[0]:.3g} and {sds[1]:.3g}", loc="left", size="medium"
        )
        return ax

    ax, named = canvas.axes(ax, model), count <= _MOST_NAMES
    x = ranks + (0.0 if named else 1.0)
    (points,) = ax.plot(x, estimate, "o", markersize=4 if named else 2, zorder=3)
    style = {"color": points.get_color(), "linewidth": 1.0 if named else 0.6, "alpha": 0.45}
    canvas.bars(ax, x, estimate - reach, estimate + reach, **style)
    ax.axhline(0, **canvas.GUIDE)
    name = canvas.literal(groups.name or "group")
    if named:
        canvas.name_ticks(ax, [canvas.shown(groups.names[k]) for k in shown.tolist()])
    else:
        canvas.round_ticks(ax, integer=True)
    some = f" ({len(ranks):,} of {count:,} shown)" if len(ranks) < count else ""
    ax.set_xlabel(name if named else f"Rank of {name}{some}")
    ax.set_ylabel(f"Random intercept ({100 * level:g}% interval)")
    ax.set_title(f"Standard deviation {groups.sd:.3g}", loc="left", size="medium")
    return ax
