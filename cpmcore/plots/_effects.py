"""A quantile or an exceedance probability against one covariate."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from cpmcore._columns import as_vector
from cpmcore._errors import InputError, listed
from cpmcore._model import Model
from cpmcore._result import CPMResult
from cpmcore._typing import Bools, Floats
from cpmcore.plots import _canvas as canvas
from cpmcore.plots._scales import OutcomeAxis, outcome_wants_log


def quantile(
    result: CPMResult,
    variable: str,
    p: ArrayLike = 0.5,
    *,
    at: Mapping[str, Any] | None = None,
    level: float | None = 0.95,
    log: bool | None = None,
    offset: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """One or more quantiles of the outcome against a covariate, with pointwise intervals.

    A quantile past a limit has no number. It is drawn dotted, or hollow, along the middle of a
    shaded strip that the axis labels as ``<20``, say.

    Parameters
    ----------
    at
        Values of variables, as for `CPMResult.grid`; the rest stay at their median or mode.
        Several values give a curve each, and values of `variable` itself replace its range.
    log
        Whether the outcome's axis is logarithmic. By default it is if the outcome is positive and
        spans two orders of magnitude.
    offset
        For a fit whose offset was not a column.

    Examples
    --------
    >>> ax = cpmcore.plots.quantile(result, "age", 0.9, at={"prior_aids": [0, 1]})
    >>> ax.get_ylabel(), ax.get_legend_handles_labels()[1]
    ('90th percentile of viral_load', ['prior_aids = 0', 'prior_aids = 1'])
    """
    model = canvas.model_of(result)
    sweep, log = _Sweep.of(model, variable, at), outcome_wants_log(model.anchors, log)
    asked = _several(as_vector(np.atleast_1d(p), "p"), "p")
    curves = [
        (_label(_percentile(one), len(asked), fixed), table)
        for one in asked
        for fixed, new in sweep.rows(result)
        for table in [result.quantile(new, one, level=level, offset=offset)]
    ]
    ax = canvas.axes(ax, model)
    scale = OutcomeAxis(ax, "y", model.anchors, _reach(model, [t for _, t in curves]), log)
    strips = list(scale.strips.values())
    for k, (label, table) in enumerate(curves):
        y, low, high = table[_COLUMNS].to_numpy(copy=True).T
        hidden = table["estimate_side"].to_numpy() != 0
        y[hidden] = [scale.strips[name].middle for name in table["label"][hidden]]
        if strips:  # an interval that is open at one end runs off the axes
            low[table["conf_low_side"] < 0] = strips[0].low
            high[table["conf_high_side"] > 0] = strips[-1].high
        curve = _Curve(label, y, low, high, hidden)
        sweep.draw(ax, curve, canvas.dodge(k, len(curves)), model.anchors.levels is not None)
    name = model.design.outcome_name
    sweep.finish(ax, name if len(asked) > 1 else f"{_percentile(asked[0])} of {name}")
    return ax


def exceedance(
    result: CPMResult,
    variable: str,
    y: Any,
    *,
    at: Mapping[str, Any] | None = None,
    level: float | None = 0.95,
    offset: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """P(Y > y) against a covariate, for one or more y. The options are those of `quantile`.

    Where a limit hides y there is no estimate, and only the bounds are drawn.

    >>> cpmcore.plots.exceedance(result, "prior_aids", 1000).get_ylabel()
    'P(viral_load > 1000)'
    """
    model = canvas.model_of(result)
    sweep, name = _Sweep.of(model, variable, at), model.design.outcome_name
    asked, curves = _several(y, "y"), []
    for one, (fixed, new) in itertools.product(asked, sweep.rows(result)):
        table = result.exceedance(new, one, level, offset=offset)
        estimate, low, high = table[_COLUMNS].to_numpy().T
        label = _label(f"{name} > {canvas.shown(one)}", len(asked), fixed)
        if np.isnan(estimate).all():
            if level is None:
                raise InputError(f"A limit hides y = {one}, so it has only bounds. Give a level.")
            label = f"{label} (bounds only)" if label else "Bounds only: a limit hides this value"
        curves.append(_Curve(label, estimate, low, high, np.zeros(len(low), bool)))
    ax = canvas.axes(ax, model)
    ax.set_autoscaley_on(True)
    for k, curve in enumerate(curves):
        sweep.draw(ax, curve, canvas.dodge(k, len(curves)))
    ax.set_ylim(0, min(1.0, 1.08 * ax.get_ylim()[1]))
    sweep.finish(ax, "Probability" if len(asked) > 1 else f"P({name} > {canvas.shown(asked[0])})")
    return ax


_COLUMNS = ["estimate", "conf_low", "conf_high"]


class _Curve(NamedTuple):
    label: str
    y: Floats
    low: Floats
    high: Floats
    hidden: Bools  # where y stands for a whole strip


class _Sweep(NamedTuple):
    """The covariate on the x axis, and the values at which the others are held."""

    variable: str
    values: list[Any]
    discrete: bool
    others: dict[str, list[Any]]

    @classmethod
    def of(cls, model: Model, variable: str, at: Mapping[str, Any] | None) -> _Sweep:
        if not isinstance(variable, str) or variable not in model.variables:
            raise InputError(
                f"The model has no variable {variable!r}. It has {listed(model.variables, 20)}."
            )
        if not isinstance(at, Mapping | None):
            raise InputError("at must map variables to values, as in at={'age': 40}.")
        others = {name: _several(v, f"at[{name!r}]") for name, v in (at or {}).items()}
        known, values = model.variables[variable], others.pop(variable, None)
        if values is None and known.discrete:
            # An ordered variable also lists levels that no row had, which have no slope.
            levels = getattr(model.design, "levels", {}) if known.kind == "ordered" else {}
            values = levels.get(variable, levels.get(f"C({variable})", known.values))
        elif values is None:
            values = np.linspace(known.values[0], known.values[1], 200).tolist()
        elif not known.discrete:
            values = np.unique(as_vector(values, f"at[{variable!r}]")).tolist()
        return cls(variable, values, known.discrete or len(values) == 1, others)

    def rows(self, result: CPMResult) -> list[tuple[str, Any]]:
        """For each curve, what sets it apart and its new rows."""
        found = []
        for combination in itertools.product(*self.others.values()):
            fixed = dict(zip(self.others, combination, strict=True))
            own = {name: value for name, value in fixed.items() if len(self.others[name]) > 1}
            found.append((canvas.setting(own), result.grid(**fixed | {self.variable: self.values})))
        return found

    def draw(self, ax: Axes, curve: _Curve, aside: float, steps: bool = False) -> None:
        label, y, low, high, hidden = curve
        x = np.arange(len(y)) + aside if self.discrete else np.array(self.values)
        style: dict[str, Any] = {"drawstyle": "steps-mid" if steps else "default"}
        if self.discrete:
            style = {"marker": "o", "linestyle": "none"}
        elif np.isnan(y).all():  # bounds only, for which the legend shows a piece of band
            style = {"linewidth": 8, "alpha": 0.2}
        (line,) = ax.plot(x, np.where(hidden, np.nan, y), label=canvas.entry(label), **style)
        color = line.get_color()
        if hidden.any():
            style |= {"markerfacecolor": "white"} if self.discrete else {"linestyle": ":"}
            ax.plot(x, np.where(hidden, y, np.nan), color=color, **style)
        if np.isnan(low).all():
            return
        if self.discrete:
            canvas.bars(ax, x, low, high, color=color, zorder=1.5, solid_capstyle="butt")
        else:
            step: Any = "mid" if steps else None
            ax.fill_between(x, low, high, step=step, color=color, alpha=0.2, linewidth=0)

    def finish(self, ax: Axes, quantity: str) -> None:
        if self.discrete:
            canvas.name_ticks(ax, list(map(canvas.shown, self._tidy_values())))
        else:
            ax.margins(x=0)
            canvas.round_ticks(ax)
        ax.set(xlabel=canvas.literal(self.variable), ylabel=canvas.literal(quantity))
        canvas.legend(ax)

    def _tidy_values(self) -> list[Any]:
        """The values of an array fit are rebuilt from scaled ones, so 0 may come as 1e-17."""
        size = max((abs(v) for v in self.values if isinstance(v, float)), default=0.0)
        return [0.0 if isinstance(v, float) and abs(v) < 1e-14 * size else v for v in self.values]


def _reach(model: Model, tables: list[Any]) -> Floats:
    """The quantiles and their bounds, and both ends of any range in which a quantile lies."""
    labels = [label for table in tables for label in table["label"]]
    ends = model.anchors.ends[np.isin(model.anchors.wide_labels(), labels)]
    return np.append([table[_COLUMNS].to_numpy() for table in tables], ends[np.isfinite(ends)])


def _several(values: Any, name: str) -> list[Any]:
    items = [values] if np.ndim(values) == 0 else list(values)
    if not items:
        raise InputError(f"{name} is empty. Give at least one value.")
    return items


def _label(quantity: str, count: int, fixed: str) -> str:
    return ", ".join(filter(None, [quantity if count > 1 else "", fixed]))


def _percentile(p: float) -> str:
    if p == 0.5:
        return "Median"
    number = f"{100 * p:.10g}"
    regular = "." in number or number in ("11", "12", "13")
    ending = "th" if regular else {"1": "st", "2": "nd", "3": "rd"}.get(number[-1], "th")
    return f"{number}{ending} percentile"
