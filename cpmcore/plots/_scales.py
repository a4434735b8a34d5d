"""An axis for the outcome, on which what lies past a limit is a named strip with no numbers."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis, XAxis
from matplotlib.ticker import FixedLocator, Formatter, Locator, LogLocator, MaxNLocator, NullLocator

from cpmcore._errors import InputError
from cpmcore._outcome import Anchors
from cpmcore._typing import Floats
from cpmcore.plots._canvas import literal

# As shares of the span of what is drawn.
_MARGIN, _STRIP = 0.05, 0.18

_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


class Strip(NamedTuple):
    """A wide category, such as `<20`, with an open end taken to far outside the view."""

    low: float
    high: float
    middle: float  # of the part in view
    named: bool  # whether it has room for its label


class OutcomeAxis:
    """Sets up `axis` of `ax` to show the outcome. `view` holds the ends of the axis, `far` two
    values well outside it, and `strips` the wide categories in view, by label."""

    forward: Callable[..., Any]  # from values to distances along the axis
    back: Callable[..., Any]

    def __init__(self, ax: Axes, axis: str, anchors: Anchors, values: Floats, log: bool) -> None:
        """`values` are to be in view, and so is the strip past any limit that they reach."""
        self.forward, self.back = (np.log, np.exp) if log else (np.asarray, np.asarray)
        in_use = ax.has_data() or not getattr(ax, f"get_autoscale{axis}_on")()
        earlier = np.array(getattr(ax, f"get_{axis}lim")() if in_use else ())
        start, stop = self._span(anchors, values, earlier[earlier > 0] if log else earlier)
        self.view = self.back([start, stop])
        with np.errstate(over="ignore"):
            self.far = self.back([4 * start - 3 * stop, 4 * stop - 3 * start]).clip(-1e300, 1e300)
        self.strips = self._strips(anchors, start, stop)

        ax.set(**{f"{axis}scale": "log" if log else "linear"})
        ax.set(**{f"{axis}lim": self.view})
        shade = ax.axvspan if axis == "x" else ax.axhspan
        for strip in self.strips.values():
            shade(strip.low, strip.high, facecolor="0.91", edgecolor="white", zorder=0)
        levels = {float(k): level for k, level in enumerate(anchors.levels or ())}
        if axis == "y":
            plain_ticks(ax.yaxis, self.strips, levels)
        else:  # where labels would run into the numbers, so they go inside the strips
            unnamed = {label: strip._replace(named=False) for label, strip in self.strips.items()}
            plain_ticks(ax.xaxis, unnamed, levels)
            self._label_inside(ax)

    def _label_inside(self, ax: Axes) -> None:
        for earlier in [text for text in ax.texts if text.get_gid() == "strip"]:
            earlier.remove()
        for label, strip in self.strips.items():
            if strip.named:
                text = ax.text(strip.middle, 0.96, literal(label), ha="center", va="top")
                text.set(transform=ax.get_xaxis_transform(), rotation=90 * (len(label) > 4))
                text.set(gid="strip", clip_on=True)

    def _span(self, anchors: Anchors, values: Floats, earlier: Floats) -> tuple[float, float]:
        """The ends of the axis, as distances. What it showed `earlier` stays in view."""
        start, stop = self.forward([np.nanmin(values), np.nanmax(values)])
        first, last = self.forward(anchors.values[[0, -1]])
        margin = _MARGIN * ((stop - start) or (last - first) or 1.0)
        ends = [start - margin, stop + margin, *self.forward(earlier)]
        start, stop = min(ends), max(ends)
        strip = _STRIP * (min(stop, last) - max(start, first) or margin)
        if -np.inf in anchors.ends and start < first:
            start = min(start, first - strip)
        if np.inf in anchors.ends and stop > last:
            stop = max(stop, last + strip)
        return start, stop

    def _strips(self, anchors: Anchors, start: float, stop: float) -> dict[str, Strip]:
        strips, span = {}, stop - start
        for label, ends in zip(anchors.wide_labels(), anchors.ends, strict=True):
            low, high = self.forward(ends.clip(*self.view))
            if low < high:
                middle = float(self.back((low + high) / 2))
                outer = np.where(np.isinf(ends), self.far, ends)
                strips[label] = Strip(outer[0], outer[1], middle, high - low > 0.06 * span)
        return strips


def shared(each: Sequence[Anchors]) -> Anchors:
    """The anchors of an axis for several strata. It has strips only if their limits agree."""
    first = each[0]
    if len(each) == 1:
        return first
    values = np.unique(np.concatenate([anchors.values for anchors in each]))
    alike = all(anchors.wide_labels() == first.wide_labels() for anchors in each)
    if not alike or np.isfinite(first.ends).all(axis=1).any():
        return Anchors(values, (), first.levels, first.discrete)
    table = first.table.copy()
    table[:, 0] = np.where(np.isinf(first.ends[:, 0]), 0, len(values) - 1)
    return Anchors(values, table, first.levels, first.discrete)


def wants_log(values: Floats, log: bool | None, name: str) -> bool:
    """By default, whether the values are positive and span two orders of magnitude."""
    positive = bool(values.min() > 0)
    if log and not positive:
        raise InputError(f"A log axis needs positive numbers, but {name} reaches {values.min():g}.")
    return positive and bool(values.max() / 100 >= values.min()) if log is None else bool(log)


def outcome_wants_log(anchors: Anchors, log: bool | None) -> bool:
    if anchors.levels is not None:
        if log:
            raise InputError("Ordered levels have no log axis. Leave out log=.")
        return False
    ends = anchors.ends[np.isfinite(anchors.ends)]
    return wants_log(np.append(anchors.values[[0, -1]], ends), log, "the outcome")


def plain_ticks(
    axis: Axis, strips: dict[str, Strip] | None = None, levels: dict[float, str] | None = None
) -> None:
    """Round numbers written out, or else `levels`, with only a label in each strip."""
    strips, levels = strips or {}, levels or {}
    names = {strip.middle: label for label, strip in strips.items() if strip.named}
    axis.set_major_locator(_Places(list(strips.values()), list(levels)))
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(_Names(levels | names))


class _Places(Locator):
    axis: Axis

    def __init__(self, strips: list[Strip], levels: list[float]) -> None:
        self.strips, self.levels = strips, levels

    def __call__(self) -> Sequence[float]:
        start, stop = sorted(self.axis.get_view_interval())
        ticks = [t for t in self._round_numbers(start, stop) if start <= t <= stop]
        outside = [t for t in ticks if not any(s.low < t < s.high for s in self.strips)]
        return sorted(outside + [strip.middle for strip in self.strips if strip.named])

    def _round_numbers(self, start: float, stop: float) -> Any:
        room = int(np.clip(self.axis.get_tick_space(), 3, 8))
        if self.levels:
            return FixedLocator(self.levels, nbins=20).tick_values(start, stop)
        if self.axis.get_scale() != "log" or stop < 8 * start:
            if isinstance(self.axis, XAxis) and max(-start, stop) >= 1e5:  # long labels
                room = max(2, room // 2)
            return MaxNLocator(room, steps=[1, 2, 5, 10]).tick_values(start, stop)
        decades = np.log10(stop) - np.log10(start)
        if 2 * decades > room:
            return LogLocator(numticks=room + 2).tick_values(start, stop)
        powers = 10.0 ** np.arange(np.floor(np.log10(start)), np.log10(stop))
        return np.outer(powers, (1, 2, 5) if 3 * decades <= room else (1, 3)).ravel()


class _Names(Formatter):
    axis: Axis

    def __init__(self, names: dict[float, str]) -> None:
        self.names = names

    def __call__(self, x: float, pos: int | None = None) -> str:
        if x in self.names:
            return literal(self.names[x])
        start, stop = sorted(self.axis.get_view_interval())
        longest = 1e5 if isinstance(self.axis, XAxis) else 1e7
        wide = self.axis.get_scale() == "log" and stop > 100 * start
        if wide and (stop >= longest or start < 1e-4) and not 0.1 <= x <= 100:
            digits, power = f"{x:e}".split("e")
            factor = "" if float(digits) == 1 else f"{float(digits):g}×"
            return f"{factor}10{str(int(power)).translate(_RAISED)}"
        return self.fix_minus(f"{x + 0.0:,.12g}" if abs(x) < 1e9 else f"{x:.6g}")
