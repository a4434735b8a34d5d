"""One prediction against another: b - a, or b / a with its interval made on the log scale."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from cpmcore import _tidy as tidy
from cpmcore._columns import require_same_order
from cpmcore._errors import InputError
from cpmcore._model import Model
from cpmcore._predictions import link_intervals, masses, means, probabilities, quantiles, unseen
from cpmcore._predictions.delta_method import Gradient
from cpmcore._predictions.newrows import (
    About,
    NewRows,
    doubt_groups,
    doubt_units,
    outcome_values,
    require_pairs,
)
from cpmcore._predictions.paired import quantity
from cpmcore._typing import Array, Bools, Floats, Ints

if TYPE_CHECKING:
    import pandas as pd

Columns = dict[str, Any]


def difference(
    model: Model,
    rows_a: Any,
    rows_b: Any,
    about: About,
    asked: dict[str, Any],
    clip: Any,
    ratio: bool,
    level: Any,
) -> pd.DataFrame:
    """`asked` holds the arguments exceedance, cdf, quantile and mean."""
    tidy.critical_or_nan(level)
    if not isinstance(ratio, (bool, np.bool_)):
        raise InputError(f"ratio must be True or False, not {ratio!r}.")
    name, value = quantity(asked, clip, "difference needs exactly")
    require_same_order(a=rows_a, b=rows_b)
    a, b = _paired(NewRows.of(model, rows_a, about, "a"), NewRows.of(model, rows_b, about, "b"))
    if (a.stratum[: a.n_answers] != b.stratum[: a.n_answers]).any():
        doubt_units(a.model, "difference")
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        if name == "mean":
            columns = _of_means(a, b, clip, ratio, level)
        elif name == "quantile":
            p = _one(quantiles.probabilities_asked(value, name), name)
            columns = _of_quantiles(a, b, p, ratio, level)
        else:
            y = _one(outcome_values(a.model, value)[0], name)
            columns = _of_probabilities(a, b, y, name == "exceedance", ratio, level)
    if (same := a.same_as(b)).any():
        if about.given != "group":
            doubt_groups(model, rows_a, rows_b, same)
        columns = _without_change(columns, same, ratio, level)
    return tidy.frame({"row": np.arange(a.n_answers)} | columns)


def _without_change(columns: Columns, same: Bools, ratio: bool, level: Any) -> Columns:
    """A row does not differ from itself, however little is known of it."""
    none, spread = int(ratio), np.nan if level is None else 0.0
    exact: Columns = tidy.with_interval(np.array(none), np.array(spread), 0.0) | {
        "label": str(none)
    }
    return {key: np.where(same, exact.get(key, 0), column) for key, column in columns.items()}


def _one(values: Floats, name: str) -> Floats:
    if len(values) != 1:
        raise InputError(f"{name} must be one value, not {len(values)}. Ask for each in turn.")
    return values


def _paired(a: NewRows, b: NewRows) -> tuple[NewRows, NewRows]:
    if a.share is not None or len(a) == len(b):
        return a, b
    require_pairs(len(a), len(b))
    if len(a) == 1:
        return a.take(np.zeros(len(b), np.int64)), b
    return a, b.take(np.zeros(len(a), np.int64))


def _columns(found: Floats, ratio: bool) -> Columns:
    columns = dict(zip(probabilities.COLUMNS, found, strict=True))
    return tidy.exponentiated(columns) if ratio else columns


def _of_means(a: NewRows, b: NewRows, asked: Any, ratio: bool, level: Any) -> Columns:
    clip = means.Clip.of([a, b], asked)
    found, lacking = np.empty((4, a.n_answers)), np.zeros(a.n_answers)
    for answers, sets in means.parts([a, b]):
        A, B = means.smooth(sets, clip, level)
        if ratio:
            _require_positive([A.value, B.value], "means")
        found[:, answers] = link_intervals.compared(A, B, ratio, level, _separate(*sets))
        for sign, part, side in zip((-1, 1), sets, (A, B), strict=True):
            lacking[answers] += sign * means.shortfall(part, clip) / (side.value if ratio else 1)
    if level is not None and (open_ := means.unbounded([a, b], clip)).any():
        found[2:] = np.where(open_.any(axis=0), [[-np.inf], [np.inf]], found[2:])
    else:
        means.caution(b, lacking, found[1])
    return _columns(found, ratio)


def _separate(a: NewRows, b: NewRows) -> Bools:
    """For each answer, whether its two sides lie in different strata."""
    if a.share is None:
        return a.stratum != b.stratum
    return np.array([not np.array_equal(np.unique(a.stratum), np.unique(b.stratum))])


def _require_positive(values: Any, what: str) -> None:
    if (np.asarray(values) <= 0).any():
        raise InputError(f"ratio=True needs positive {what}, and these are not. Use ratio=False.")


def _of_probabilities(
    a: NewRows, b: NewRows, y: Floats, upper: bool, ratio: bool, level: Any
) -> Columns:
    A, B = (_probability(new, y, upper, level) for new in (a, b))
    found = link_intervals.compared(A, B, ratio, level, _separate(a, b))
    # Inside a limit or beyond the data a side has no standard error, but it has bounds.
    bounded = ~((np.minimum(A.value, B.value) > 0) & (np.maximum(A.value, B.value) < 1))
    if level is not None and bounded.any():
        ends = np.array([probabilities.tails(new, y, level, upper)[2:] for new in (a, b)])
        of_a, of_b = np.log(ends) if ratio else ends
        found[2:] = np.where(bounded, of_b - of_a[::-1], found[2:])
    return _columns(found, ratio)


def _probability(new: NewRows, y: Floats, upper: bool, level: Any) -> link_intervals.Smooth:
    places, rows = probabilities.Places.of(new, y, level).pick(new.stratum), np.arange(len(new))
    t = np.where(places.least == places.most, new.model.cut[places.least] - new.eta, np.nan)

    def at(rise: Any, lean: float = 0.0) -> Floats:
        room = lean and lean * (places.up if lean > 0 else places.down)
        return new.answers((new.law.survival if upper else new.law.cdf)(t + room + rise, rows))

    gradient = None if level is None else _gradient(new, places.least)
    leans = frozenset(way for way, room in ((-1, places.down), (1, places.up)) if room.any())
    return link_intervals.Smooth(at, at(0.0), gradient, leans=leans)


def _gradient(new: NewRows, cuts: Ints) -> Gradient:
    return Gradient.at(new, cuts, new.model.cut[cuts] - new.eta)


def _of_quantiles(a: NewRows, b: NewRows, p: Floats, ratio: bool, level: Any) -> Columns:
    """Each quantile's own interval gives its spread on either side, with no need for a density.
    They are combined as variances are (Zou and Donner's method of variance estimates recovery)."""
    if any(chain.model.anchors.levels for new in (a, b) for chain in new.chains()):
        raise InputError("Ordered levels cannot be subtracted. Use exceedance= or cdf=.")
    found = [quantiles.find(new, p, "auto", level, labelled=False) for new in (a, b)]
    if ratio:
        _require_positive([each.most for each in found], "quantiles")
    A, B = (_outline(each, ratio) for each in found)
    least, most = B[1] - A[2], B[2] - A[1]
    low = high = error = np.full(len(least), np.nan)
    if level is not None:
        rho = _correlation(a, b, found, level)
        low = least - _combined(B[1] - B[0], A[3] - A[2], rho)
        high = most + _combined(B[3] - B[2], A[1] - A[0], rho)
        low, high = np.where(np.isinf(least), least, low), np.where(np.isinf(most), most, high)
        error = _combined(B[3] - B[0], A[3] - A[0], rho) / (2 * tidy.critical_value(level))
    scale = np.exp if ratio else np.asarray

    def text(values: Floats) -> list[str]:
        return quantiles.number_labels(scale(values))

    estimate, side, label = quantiles.shown(least, most, text)
    return {
        "estimate": scale(estimate),
        "std_error": np.where((least == most) & np.isfinite(error), error, np.nan),
        "conf_low": scale(low),
        "conf_high": scale(high),
        "estimate_side": side,
        "conf_low_side": -np.isinf(low).astype(np.int64),
        "conf_high_side": np.isinf(high).astype(np.int64),
        "label": label.tolist(),
    }


def _outline(found: quantiles.Quantiles, ratio: bool) -> Floats:
    """(4, answers): the interval's low end, the estimate's range, and the interval's high end."""
    low = np.where(found.conf_low_side < 0, -np.inf, found.conf_low)
    high = np.where(found.conf_high_side > 0, np.inf, found.conf_high)
    outline = np.array([low, found.least, found.most, high])
    return np.log(outline.clip(0)) if ratio else outline


def _combined(x: Floats, y: Floats, rho: Floats) -> Floats:
    """The spread of a difference, from those of its two terms."""
    total = np.hypot(x - y, np.sqrt(2 * (1 - rho) * x) * np.sqrt(y))
    return np.where(np.isinf(x) | np.isinf(y), np.inf, total)


def _correlation(a: NewRows, b: NewRows, found: list[quantiles.Quantiles], level: Any) -> Floats:
    """That of the CDFs at the two estimates. A quantile that moves in jumps does not follow its
    CDF smoothly, so there a positive correlation is not counted on."""
    (of_a, smooth_a), (of_b, smooth_b) = map(_standardised, (a, b), found, (level, level))
    rho = np.clip(1 - of_b.minus(of_a).error() ** 2 / 2, -1, 1)
    return np.where(smooth_a & smooth_b, rho, np.minimum(rho, 0))


def _standardised(new: NewRows, found: quantiles.Quantiles, level: Any) -> tuple[Gradient, Array]:
    """The gradient of the CDF at each estimate, of variance 1, and whether the values around the
    estimate are all light, and clear of gaps with few rows at risk."""
    at = np.nan_to_num(np.where(np.isinf(found.least), found.most, found.least))
    at, low, high = (np.broadcast_to(v, len(new)) for v in (at, found.conf_low, found.conf_high))
    cuts, smooth = np.empty(len(new), np.int64), np.empty(len(new), bool)
    for rows, model, span in new.chains():
        values, K = model.anchors.values, len(model.anchors)
        cuts[rows] = span.start + values.searchsorted(at[rows], "right").clip(1, K - 1)
        jumps = masses.heaviness(model) > 1
        for gaps in unseen.gaps(model, level):
            beside = gaps.cuts[gaps.room > 0]
            jumps[beside] = jumps[beside - 1] = True
        heavy = values[jumps]
        inside = heavy.searchsorted(low[rows]) != heavy.searchsorted(high[rows], "right")
        smooth[rows] = ~inside & (not model.anchors.discrete)
    gradient = _gradient(new, cuts)
    error = gradient.error()
    smooth = (smooth if new.share is None else smooth.all()) & (error > 0)
    return gradient.times(np.nan_to_num(1 / error, posinf=0.0)), smooth
