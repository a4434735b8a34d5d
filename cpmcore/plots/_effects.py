"""A quantile or an exceedance probability against one covariate."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from cpmcore._columns import Frame, as_vector, several
from cpmcore._docstrings import explained
from cpmcore._errors import InputError, listed
from cpmcore._model import Model
from cpmcore._outcome import Anchors
from cpmcore._predictions.grids import variables, with_values
from cpmcore._predictions.newrows import numbers_asked
from cpmcore._result import CPMResult
from cpmcore._typing import Bools, Floats, Given
from cpmcore.plots import _canvas as canvas
from cpmcore.plots._scales import OutcomeAxis, outcome_wants_log, shared


@explained()
def quantile(
    result: CPMResult,
    variable: str,
    p: ArrayLike = 0.5,
    *,
    at: Mapping[str, Any] | None = None,
    level: float | None = 0.95,
    log: bool | None = None,
    offset: float | None = None,
    given: Given = "population",
    average: Any = None,
    weights: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """One or more quantiles of the outcome against a covariate, with pointwise intervals.

    A quantile past a limit has no number. It is drawn dotted, or hollow, along the middle of a
    shaded strip that the axis labels as ``<20``, say.

    Parameters
    ----------
    variable
        The covariate on the horizontal axis.
    at
        Values of variables, as for `CPMResult.grid`; the rest stay at their median or mode.
        Several values give a curve each, and values of `variable` itself replace its range.
        Each stratum has a curve, unless `at` chooses among them.
    offset
        For a fit whose offset was not a column.
    given
        As in predictions. With "group", name the groups in `at`.
    average, weights
        Rows to average over, and their sampling weights. Each point is then for the mixture of
        these rows, with `variable` and those in `at` set alike in all, and the rest as they are.

    Examples
    --------
    >>> ax = cpmcore.plots.quantile(result, "age", 0.9, at={"prior_aids": [0, 1]})
    >>> ax.get_ylabel(), ax.get_legend_handles_labels()[1]
    ('90th percentile of viral_load', ['prior_aids = 0', 'prior_aids = 1'])
    """
    model = canvas.model_of(result)
    sweep = _Sweep.of(model, variable, at, average, weights)
    asked = _several(numbers_asked(p, "p"), "p")
    ask = partial(result.quantile, level=level, offset=offset, given=given)
    curves = [
        (_label(_percentile(one), len(asked), fixed), table)
        for one in asked
        for fixed, table in sweep.tables(result, partial(ask, p=one))
    ]
    anchors = shared(sweep.anchors(model))
    log = outcome_wants_log(anchors, log)
    ax = canvas.axes(ax, model)
    scale = OutcomeAxis(ax, "y", anchors, _reach(anchors, [t for _, t in curves]), log)
    for k, (label, table) in enumerate(curves):
        y, low, high = table[_COLUMNS].to_numpy(copy=True).T
        hidden = table["estimate_side"].to_numpy() != 0
        for name in table["label"][hidden].unique():
            points = np.flatnonzero(table["label"] == name)
            if strip := scale.strips.get(name):
                y[points] = strip.middle
            else:  # strata with different limits have no strips
                sweep.note(ax, name, points[len(points) // 2], y)
        # An interval that is open at one end runs off the axes.
        low[table["conf_low_side"] < 0], high[table["conf_high_side"] > 0] = scale.far
        curve = _Curve(label, y, low, high, hidden)
        sweep.draw(ax, curve, canvas.dodge(k, len(curves)), anchors.discrete)
    name = model.design.outcome_name
    sweep.finish(ax, name if len(asked) > 1 else f"{_percentile(asked[0])} of {name}")
    return ax


@explained(like=quantile)
def exceedance(
    result: CPMResult,
    variable: str,
    y: Any,
    *,
    at: Mapping[str, Any] | None = None,
    level: float | None = 0.95,
    offset: float | None = None,
    given: Given = "population",
    average: Any = None,
    weights: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """P(Y > y) against a covariate, for one or more y.

    Where a limit hides y there is no estimate, and only the bounds are drawn.

    >>> cpmcore.plots.exceedance(result, "prior_aids", 1000).get_ylabel()
    'P(viral_load > 1000)'
    """
    model = canvas.model_of(result)
    sweep, name = _Sweep.of(model, variable, at, average, weights), model.design.outcome_name
    asked, curves = _several(y, "y"), []
    ask = partial(result.exceedance, level=level, offset=offset, given=given)
    tables = [(one, *found) for one in asked for found in sweep.tables(result, partial(ask, y=one))]
    for one, fixed, table in tables:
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
    average: Any  # rows, or None
    weights: Any

    @classmethod
    def of(
        cls, model: Model, variable: str, at: Mapping[str, Any] | None, average: Any, weights: Any
    ) -> _Sweep:
        canvas.require_named_columns(model)
        choices = variables(model)
        if not isinstance(variable, str) or variable not in choices:
            raise InputError(
                f"The model has no variable {variable!r}. It has {listed(choices, 20)}."
            )
        if not isinstance(at, Mapping | None):
            raise InputError("at must map variables to values, as in at={'age': 40}.")
        average = None if average is False else average
        if average is True or (average is None and weights is not None):
            raise InputError("Give the rows to average over, as in average=data.")
        others = {name: _several(v, f"at[{name!r}]") for name, v in (at or {}).items()}
        column = None if model.strata is None else model.design.strata_name
        if column is not None and column not in (variable, *others) and average is None:
            others[column] = choices[column].values
            if len(others[column]) > canvas.MOST_NAMED:
                raise InputError(f"There are too many strata to draw. Use at={{{column!r}: ...}}.")
        known, values = choices[variable], others.pop(variable, None)
        if values is None and known.discrete:
            # An ordered variable also lists levels that no row had, which have no slope.
            levels = getattr(model.design, "levels", {}) if known.kind == "ordered" else {}
            values = levels.get(variable, levels.get(f"C({variable})", known.values))
        elif values is None:
            values = np.linspace(
                known.values[0], known.values[1], 200 if average is None else 40
            ).tolist()
        elif not known.discrete:
            values = np.unique(as_vector(values, f"at[{variable!r}]")).tolist()
        return cls(variable, values, known.discrete or len(values) == 1, others, average, weights)

    def tables(self, result: CPMResult, ask: Callable[..., Any]) -> Iterator[tuple[str, Any]]:
        """For each curve, what sets it apart and its predictions."""
        for combination in itertools.product(*self.others.values()):
            fixed = dict(zip(self.others, combination, strict=True))
            own = {name: value for name, value in fixed.items() if len(self.others[name]) > 1}
            if self.average is None:
                table = ask(result.grid(**fixed | {self.variable: self.values}))
            else:
                settings = (fixed | {self.variable: value} for value in self.values)
                rows = (with_values(result._model, self.average, v, "average") for v in settings)
                points = [ask(new, average=True, weights=self.weights) for new in rows]
                table = pd.concat(points, ignore_index=True)
            yield canvas.setting(own), table

    def anchors(self, model: Model) -> list[Anchors]:
        """Those of each stratum that is drawn."""
        if model.strata is None:
            return [model.anchors]
        column = str(model.design.strata_name)
        names = (self.others | {self.variable: self.values}).get(column)
        if names is None:
            rows = Frame(self.average, "average").column(column)
            return [model.strata.anchors[k] for k in set(rows.among(list(model.strata.names)))]
        return [model.strata.anchors[model.strata.index(name)] for name in names]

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

    def note(self, ax: Axes, text: str, point: int, y: Floats) -> None:
        place = point if self.discrete else self.values[point], y[point]
        ax.annotate(canvas.literal(text), place, (4, 4), textcoords="offset points", size="small")

    def finish(self, ax: Axes, quantity: str) -> None:
        if self.discrete:
            canvas.name_ticks(ax, list(map(canvas.shown, self._tidy_values())))
        else:
            ax.margins(x=0)
            canvas.round_ticks(ax)
        quantity += "" if self.average is None else ", over all rows"
        ax.set(xlabel=canvas.literal(self.variable), ylabel=canvas.literal(quantity))
        canvas.legend(ax)

    def _tidy_values(self) -> list[Any]:
        """The values of an array fit are rebuilt from scaled ones, so 0 may come as 1e-17."""
        size = max((abs(v) for v in self.values if isinstance(v, float)), default=0.0)
        return [0.0 if isinstance(v, float) and abs(v) < 1e-14 * size else v for v in self.values]


def _reach(anchors: Anchors, tables: list[Any]) -> Floats:
    """The quantiles and their bounds, and both ends of any range in which a quantile lies."""
    labels = [label for table in tables for label in table["label"]]
    ends = anchors.ends[np.isin(anchors.wide_labels(), labels)]
    return np.append([table[_COLUMNS].to_numpy() for table in tables], ends[np.isfinite(ends)])


def _several(values: Any, name: str) -> list[Any]:
    items = several(values, name)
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
