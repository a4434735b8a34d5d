"""Conditional quantiles: section 2.4 of the paper. docs/method.md states the rules in full."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Callable
from functools import cache, partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from cpmcore import _tidy as tidy
from cpmcore._columns import require_choice
from cpmcore._errors import InputError, listed
from cpmcore._model import Model
from cpmcore._outcome import Anchors
from cpmcore._predictions import masses, probabilities, unseen
from cpmcore._predictions.bands import crossings, errors
from cpmcore._predictions.latent import Each, Mixture
from cpmcore._predictions.newrows import Chain, NewRows, numbers_asked
from cpmcore._typing import Array, Floats, Ints

if TYPE_CHECKING:
    import pandas as pd

METHODS = ("auto", "weighted", "step", "lower", "upper")

# On the link scale. A cumulative probability that equals p, as 2/4 does 0.5, must count as
# reaching it whichever way it was rounded.
_ROUNDING = 1e-11

# "auto" interpolates only between values up to this `masses.heaviness`. An interval is stricter,
# since a shift of a whole standard error would cost it its coverage.
_LIGHT_FOR_ESTIMATES, _LIGHT_FOR_INTERVALS = 1.0, 1 / 3
_FEW = 4  # values from an end of the data
_SECANT_FROM = 4000  # places
_STRIDE_FROM = 4  # (answers)^2 / K, from which the walks of bands.pyx cost more than its blocks


class Found(NamedTuple):
    """Quantiles, or one end of their intervals."""

    value: Floats
    side: Ints  # -1 under the value, +1 over it
    wide: Ints  # which of the wide categories the answer is, or -1


class Quantiles(NamedTuple):
    """The columns of the table, and the range in which each estimate lies."""

    estimate: Floats
    conf_low: Floats
    conf_high: Floats
    estimate_side: Ints
    conf_low_side: Ints
    conf_high_side: Ints
    label: Array
    least: Floats
    most: Floats

    @classmethod
    def blank(cls, count: int) -> Quantiles:
        numbers, sides = np.full((5, count), np.nan), np.zeros((3, count), np.int64)
        return cls._make([*numbers[:3], *sides, np.empty(count, object), *numbers[3:]])


def quantile(new: NewRows, p: Any, method: str, level: Any) -> pd.DataFrame:
    asked = probabilities_asked(p, "p")
    columns = find(new, asked, method, level)._asdict()
    del columns["least"], columns["most"]
    keys = {"row": new.pairs(len(asked)), "p": np.tile(asked, new.n_answers)}
    return tidy.frame(keys | columns | {"label": columns["label"].tolist()})


def probabilities_asked(p: Any, name: str) -> Floats:
    asked = numbers_asked(p, name)
    if (outside := (asked <= 0) | (asked >= 1)).any():
        raise InputError(
            f"{name} must lie strictly between 0 and 1, but has {listed(asked[outside])}."
        )
    return asked


def find(new: NewRows, p: Floats, method: str, level: Any, *, labelled: bool = True) -> Quantiles:
    """p is (values,), or (rows, 1) for each row's own."""
    require_choice(method, "method", METHODS)
    tidy.critical_or_nan(level)
    if np.isnan(new.model.bread).any():
        level = None
    count, chains = p.shape[-1], new.chains()
    found = Quantiles.blank(new.n_answers * count)
    if not len(found.estimate):
        return found
    if new.share is not None and len(chains) > 1:
        return _across_strata(new, chains, p, method, level)
    if new.share is not None or len(new) == 1:
        return _in_chain(new, chains[0], p, method, level, labelled)
    for chain in chains:
        for some in new.model.covariance.parts(new.Z[chain.rows]):
            rows = chain.rows[some]
            rows = rows[np.argsort(new.eta[rows])]  # so that they visit the cuts in order
            places = (rows[:, None] * count + np.arange(count)).ravel()
            part = _in_chain(
                new.take(rows), chain, p[rows] if p.ndim == 2 else p, method, level, labelled
            )
            for column, values in zip(found, part, strict=True):
                column[places] = values
    return found


def _in_chain(
    new: NewRows, chain: Chain, asked: Floats, method: str, level: Any, labelled: bool
) -> Quantiles:
    model, anchors = chain.model, chain.model.anchors
    method = "step" if anchors.discrete else method  # there is nothing between two levels
    rows, p = new.pairs(asked.shape[-1]), (asked + np.zeros((new.n_answers, 1))).ravel()

    def read(
        law: Each | Mixture, t: Floats, curve: Callable[[Ints], Floats], j: Ints, light: float
    ) -> Found:
        if method == "step":
            return _category(anchors, j, anchors.values[j], np.ones(len(j), bool))
        reached = curve(np.full_like(j, len(anchors) - 1)) <= t + _ROUNDING * model.unit
        return _between(
            model, lambda cuts: law.cdf(curve(cuts), rows), j, p, reached, method, light
        )

    def category_of(t: Floats) -> Ints:
        return (
            model.cut.searchsorted(t - _ROUNDING * model.unit)
            .clip(1, len(anchors))
            .astype(np.int64)
            - 1
        )

    latent = Each(new, new.law) if new.share is None else Mixture(new)
    t = latent.quantile(p, rows)
    estimate = read(latent, t, model.cut.__getitem__, category_of(t), _LIGHT_FOR_ESTIMATES)
    low = high = absent = Found(np.full(len(p), np.nan), np.zeros_like(rows), np.full(len(p), -1))
    if level is not None:
        band = latent.band
        t = t if band is latent else band.quantile(p, rows)
        pivots, critical = band.pivots(t, rows, level)
        pivots = pivots.within(chain.span)
        target, start = t - _ROUNDING * model.unit, category_of(t)
        stride = len(t) ** 2 > _STRIDE_FROM * len(anchors)

        def curve(z: Floats, cuts: Ints) -> Floats:
            return model.cut[cuts] + z * errors(*pivots, cuts)

        def bound(direction: int) -> Found:
            z, gaps = -direction * critical, unseen.Gaps.of(model, level, -direction)
            j = crossings(*pivots, gaps.moved(model.cut), target, start, np.nan_to_num(z), stride)
            end = read(band, t, partial(curve, z), j, _LIGHT_FOR_INTERVALS)
            if method == "auto":
                end = _held_back(model, end, j, direction)
            if gaps.room.any():
                at = j + (direction > 0)
                spare = direction * (curve(z, at) - t)
                end = _across_gap(end, gaps.reached(at, spare), direction)
            return _outermost(end, estimate, direction)

        low, high = _from_lower_end(anchors, bound(-1)), bound(+1)
        low, high = _opened(anchors, low, -1), _opened(anchors, high, +1)
        if (unknown := np.isnan(critical)).any():
            low, high = _either(unknown, absent, low), _either(unknown, absent, high)
    ends = np.vstack([anchors.ends, [0, 0]])[estimate.wide].T
    least, most = np.where(estimate.wide >= 0, ends, estimate.value)
    label = _labels(anchors, estimate) if labelled else np.empty(len(p), object)
    values, sides, _ = zip(estimate, low, high, strict=True)
    return Quantiles._make([*values, *sides, label, least, most])


def _between(
    model: Model,
    cdf: Callable[[Ints], Floats],
    j: Ints,
    p: Floats,
    reached: Array,
    method: str,
    light: float,
) -> Found:
    """The paper's interpolation in a CDF, given at cuts, which reaches p in category j. `reached`
    says where p is at or over the CDF at the last finite cut."""
    a, last = model.anchors.values, len(model.anchors) - 1
    before, after = np.maximum(j - 1, 0), np.minimum(j + 1, last)
    at_first = (j == 0) & (method != "upper")
    at_last = ((j == last) | ((j == last - 1) & reached)) & ~at_first & (method != "lower")
    if method == "auto":
        heaviness = masses.heaviness(model)
        before, after = (
            np.where(np.maximum(heaviness[j], heaviness[k]) > light, j, k) for k in (before, after)
        )
        at_last &= after == last
    f = _share(p, cdf(j), cdf(j + 1))
    Q1, Q2 = a[j] - (1 - f) * (a[j] - a[before]), a[j] + f * (a[after] - a[j])
    w: Any = float(method == "upper")
    if method in ("auto", "weighted"):
        w = _share(p, cdf(np.ones_like(j)), cdf(np.full_like(j, last)))
    j = np.where(at_last, last, j)
    whole = at_first | at_last | ((j > 0) & (j < last) & (model.anchors.wide_index(j) >= 0))
    return _category(model.anchors, j, np.where(whole, a[j], Q1 + w * (Q2 - Q1)), whole)


def _category(anchors: Anchors, j: Ints, value: Floats, whole: Array) -> Found:
    """`whole` marks the answers that are category j itself, not a point between two."""
    wide = np.where(whole, anchors.wide_index(j), -1)
    sides = np.where(np.isinf(anchors.ends[:, 1]), 1, -1).astype(np.int64)
    return Found(value, np.append(sides, 0)[wide], wide)


def _share(p: Floats, start: Floats, stop: Floats) -> Floats:
    """How far p lies along the way from start to stop, between 0 and 1."""
    inside = (start < p) & (p < stop)
    return np.divide(p - start, stop - start, out=1.0 * (p > start), where=inside)


def _either(where: Array, these: Found, others: Found) -> Found:
    return Found._make(np.where(where, a, b) for a, b in zip(these, others, strict=True))


def _outermost(bound: Found, estimate: Found, direction: int) -> Found:
    """The interpolation weights differ between the curves, so a bound may fall a little short."""
    short = direction * bound.value < direction * estimate.value
    short |= (bound.value == estimate.value) & (direction * bound.side < direction * estimate.side)
    return _either(short, estimate, bound)


def _held_back(model: Model, bound: Found, j: Ints, direction: int) -> Found:
    """A lower bound among the few highest values rests on a count so small that the band is too
    narrow, by about one value against the binomial law. So too an upper bound among the lowest."""
    a, last = model.anchors.values, len(model.anchors) - 1
    heaviness, next_in = masses.heaviness(model), (j + direction).clip(0, last)
    inner = np.where(heaviness[j] <= _LIGHT_FOR_INTERVALS, next_in, j)
    inner = np.maximum(inner, last - _FEW) if direction < 0 else np.minimum(inner, _FEW)
    beyond = (bound.wide < 0) & (direction * bound.value <= direction * a[inner])
    thin = np.isfinite(heaviness[last if direction < 0 else 0])  # a limit may hold many rows
    return _either(beyond & thin, _category(model.anchors, inner, a[inner], beyond), bound)


def _across_gap(bound: Found, knot: Floats, direction: int) -> Found:
    """Where few rows are at risk, a band may reach p only at a limit inside a gap."""
    further = direction * knot > direction * bound.value
    return _either(further, Found(knot, np.zeros_like(bound.side), np.full(len(knot), -1)), bound)


def _from_lower_end(anchors: Anchors, bound: Found) -> Found:
    """A lower bound that falls in a category such as [20, 50) is 20."""
    ends = np.vstack([anchors.ends, [-np.inf, np.inf]])[bound.wide]
    closed = np.isfinite(ends).all(axis=1)
    value, side = np.where(closed, ends[:, 0], bound.value), np.where(closed, 0, bound.side)
    return Found(value, side, bound.wide)


def _opened(anchors: Anchors, bound: Found, direction: int) -> Found:
    """An interval that reaches the outermost measured value, or bracket, may go on past it."""
    if anchors.discrete or direction * np.inf in anchors.ends:
        return bound
    outermost = (direction * np.append(anchors.values[[0, -1]], anchors.ends)).max()
    reaches = direction * bound.value >= outermost
    return bound._replace(side=np.where(reaches, direction, bound.side))


def number_labels(values: Floats) -> list[str]:
    """Four digits, but whole numbers up to a billion are not turned into exponents."""
    labels = ("%.4g " * len(values) % tuple(values.tolist())).split()  # the quickest way
    for k in np.flatnonzero((np.abs(values) >= 9999) & (np.abs(values) < 1e9)).tolist():
        labels[k] = f"{values[k]:.0f}"
    return labels


def _texts(anchors: Anchors) -> Callable[[Floats], list[str]]:
    return number_labels if anchors.levels is None else lambda v: list(map(anchors.text, v))


def _labels(anchors: Anchors, found: Found) -> Array:
    labels, wide = np.empty(len(found.wide), object), found.wide >= 0
    labels[~wide] = _texts(anchors)(found.value[~wide])
    labels[wide] = np.array(anchors.wide_labels(), dtype=object)[found.wide[wide]]
    return labels


def _across_strata(
    new: NewRows, chains: list[Chain], asked: Floats, method: str, level: Any
) -> Quantiles:
    """A mixture of strata has no one set of cuts, so search all their values with its CDF.

    The search is on a grid of the values and of a point in each gap between them. Where limits
    differ, the CDF may be known only between bounds, and the quantile only within a range."""
    if method not in ("auto", "step"):
        raise InputError(f"method={method!r} does not work for an average over strata. Use 'step'.")
    each = [chain.model.anchors for chain in chains]
    marks = [np.append(a.values, a.ends) for a in each]
    if level is not None:
        marks += [gaps.values for chain in chains for gaps in unseen.gaps(chain.model, level)]
    values = np.unique(np.concatenate(marks))
    values = values[np.isfinite(values)]
    grid = np.empty(2 * len(values) + 1)
    grid[1::2], grid[2:-1:2] = values, values[:-1] / 2 + values[1:] / 2
    grid[[0, -1]] = -1e308, 1e308
    ends, search = np.r_[-np.inf, values, np.inf], _Search(len(grid) - 1)

    def cdf(cuts: Floats) -> float:
        return new.average(new.law.cdf(cuts[new.stratum] - new.eta, np.arange(len(new))))

    @cache
    def bounds(k: int) -> list[float]:
        places = probabilities.Places.of(new, grid[[k]], None)
        least, most = (new.model.cut[table[:, 0]] for table in places[:2])
        return [cdf(least)] * 2 if np.array_equal(least, most) else [cdf(least), cdf(most)]

    @cache
    def bands(k: int) -> list[float]:
        return probabilities.tails(new, grid[[k]], level, False)[2:, 0].tolist()

    def between(curves: Callable[[int], list[float]], p: float) -> tuple[float, float]:
        """The start of the first place where the upper curve reaches p, and the end of the first
        where the lower one does."""
        high = search.first(lambda k: curves(k)[0], p - _ROUNDING)
        low = search.first(lambda k: curves(k)[1], p - _ROUNDING)
        return ends[(low + 1) // 2], ends[high // 2 + 1]

    found = Quantiles.blank(len(asked))
    for k, p in enumerate(asked):
        least, most = found.least[k], found.most[k] = between(bounds, p)
        if level is not None:
            low, high = between(bands, p)
            low, high = min(low, least), max(high, most)
            found.conf_low[k], found.conf_high[k] = np.clip([low, high], values[0], values[-1])
            open_ = not each[0].discrete
            found.conf_low_side[k] = -int(low < values[0] or (open_ and low == values[0]))
            found.conf_high_side[k] = int(high > values[-1] or (open_ and high == values[-1]))
    estimate, side, label = shown(found.least, found.most, _texts(each[0]))
    return found._replace(estimate=estimate, estimate_side=side, label=label)


class _Search:
    """Of costly curves that rise from 0 to 1 over `size` places, and lie near each other."""

    def __init__(self, size: int) -> None:
        self.size, self.start, self.slope = size, size // 2, 1 / size

    def first(self, curve: Callable[[int], float], p: float) -> int:
        """The first place at which the curve reaches p, or `size`. Over many places a CDF is nearly
        smooth, so a few steps of the secant method close in on it before any bisection."""
        low, high, k = 0, self.size, self.start
        for _ in range(12 if self.size > _SECANT_FROM else 0):
            if low == high or np.isnan(value := curve(k)):
                break
            low, high = (low, k) if value >= p else (k + 1, high)
            step = np.copysign(max(abs(p - value) / self.slope, 1), -1 if value >= p else 1)
            onward = int(np.clip(np.rint(k + step), low, max(low, high - 1)))
            if low < high and abs(onward - k) > 100:
                self.slope = max((curve(onward) - value) / (onward - k), 0.01 / self.size)
            k = onward
        found = bisect_left(range(self.size), p, low, high, key=curve)
        self.start = min(found, self.size - 1)
        return found


def shown(
    least: Floats, most: Floats, text: Callable[[Floats], list[str]]
) -> tuple[Floats, Ints, Array]:
    """The estimates, sides and labels of quantities that are known to lie in these ranges."""

    def texts(values: Floats) -> Array:
        return np.array(text(values), dtype=object)

    exact, floor, ceiling = least == most, np.isfinite(least), np.isfinite(most)
    under, over, both = ceiling & ~floor, floor & ~ceiling, floor & ceiling & ~exact
    label = np.full(len(least), "unknown", object)
    label[exact] = texts(least[exact])
    label[under], label[over] = "<" + texts(most[under]), ">" + texts(least[over])
    label[both] = texts(least[both]) + " to " + texts(most[both])
    estimate = np.select([exact | over, under], [least, most], np.nan)
    return estimate, over.astype(np.int64) - under, label
