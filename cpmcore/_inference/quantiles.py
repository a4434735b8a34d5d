"""Conditional quantiles: section 2.4 of the paper. docs/method.md states the rules in full."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from cpmcore._columns import as_vector, require_choice
from cpmcore._core import links
from cpmcore._errors import InputError, listed
from cpmcore._inference import tidy
from cpmcore._inference.bands import crossings
from cpmcore._inference.newrows import NewRows, error_at, slope_variance
from cpmcore._model import Model
from cpmcore._outcome import Anchors
from cpmcore._typing import Floats, Ints

if TYPE_CHECKING:
    import pandas as pd

METHODS = ("weighted", "step", "lower", "upper")

# On the link scale. A cumulative probability that equals p, as 2/4 does 0.5, must count as
# reaching it whichever way it was rounded.
_ROUNDING = 1e-11


class Quantiles(NamedTuple):
    value: Floats
    side: Ints  # -1 under the value, +1 over it
    wide: Ints  # which of the wide categories the answer is, or -1


def quantile(model: Model, new: NewRows, p: Any, method: str, level: Any) -> pd.DataFrame:
    require_choice(method, "method", METHODS)
    z, asked = tidy.critical_or_nan(level), as_vector(np.atleast_1d(p), "p")
    if (outside := (asked <= 0) | (asked >= 1)).any():
        raise InputError(f"p must lie strictly between 0 and 1, but has {listed(asked[outside])}.")
    if model.anchors.levels is not None:
        method = "step"  # there is nothing between two levels
    rows, m = new.pairs(len(asked)), len(new.eta)
    p, eta = np.tile(asked, m), new.eta[rows]
    t = np.tile(links.quantile(model.link, asked), m)
    target = t + eta - _ROUNDING
    category = model.cut.searchsorted(target).clip(1, len(model.anchors)) - 1

    def read(curve: Callable[[Ints], Floats], j: Ints) -> Quantiles:
        return _read(model, lambda cuts: curve(cuts) - eta, j, p, t, method)

    def bound(z: float) -> Quantiles:
        variance, with_beta, _ = model.cut_variance
        own = slope_variance(model, new.Z)
        j = crossings(model.cut, variance, with_beta, new.Z, own, rows, target, category, z)
        return read(lambda cuts: model.cut[cuts] + z * error_at(model, new.Z, rows, cuts), j)

    estimate = read(model.cut.__getitem__, category)
    low = high = Quantiles(np.full(len(p), np.nan), np.zeros_like(rows), np.full(len(p), -1))
    if level is not None and not np.isnan(model.bread).any():
        low = _from_lower_end(model.anchors, _outermost(bound(z), estimate, -1))
        high = _outermost(bound(-z), estimate, +1)
    return tidy.frame(
        {
            "row": rows,
            "p": p,
            "estimate": estimate.value,
            "conf_low": low.value,
            "conf_high": high.value,
            "estimate_side": estimate.side,
            "conf_low_side": low.side,
            "conf_high_side": high.side,
            "label": _labels(model.anchors, estimate),
        }
    )


def _read(
    model: Model, curve: Callable[[Ints], Floats], j: Ints, p: Floats, t: Floats, method: str
) -> Quantiles:
    """The p-th quantile of the CDF F(curve), which reaches p = F(t) in category j."""
    a, last = model.anchors.values, len(model.anchors) - 1
    whole = np.ones(len(j), dtype=bool)  # where the answer is a category, not a point between two
    value = a[j]
    if method != "step":
        t_last = curve(np.full_like(j, last))
        P_first, P_last = links.cdf(model.link, [curve(np.ones_like(j)), t_last])
        f = _share(p, *links.cdf(model.link, [curve(j), curve(j + 1)]))
        Q1 = a[j] - (1 - f) * (a[j] - a[np.maximum(j - 1, 0)])
        Q2 = a[j] + f * (a[np.minimum(j + 1, last)] - a[j])
        w = _share(p, P_first, P_last) if method == "weighted" else float(method == "upper")
        at_first = (j == 0) & (method != "upper")
        at_last = (j == last) | ((j == last - 1) & (t_last <= t + _ROUNDING))
        at_last &= ~at_first & (method != "lower")
        j = np.where(at_last, last, j)
        whole = at_first | at_last | ((j > 0) & (j < last) & (model.anchors.wide_index(j) >= 0))
        value = np.where(whole, a[j], Q1 + w * (Q2 - Q1))
    wide = np.where(whole, model.anchors.wide_index(j), -1)
    sides = np.where(np.isinf(model.anchors.ends[:, 1]), 1, -1)
    return Quantiles(value, np.append(sides, 0)[wide], wide)


def _share(p: Floats, start: Floats, stop: Floats) -> Floats:
    """How far p lies along the way from start to stop, between 0 and 1."""
    inside = (start < p) & (p < stop)
    return np.divide(p - start, stop - start, out=1.0 * (p > start), where=inside)


def _outermost(bound: Quantiles, estimate: Quantiles, direction: int) -> Quantiles:
    """The interpolation weights differ between the curves, so a bound may fall a little short."""
    short = direction * bound.value < direction * estimate.value
    short |= (bound.value == estimate.value) & (direction * bound.side < direction * estimate.side)
    return Quantiles._make(np.where(short, e, b) for b, e in zip(bound, estimate, strict=True))


def _from_lower_end(anchors: Anchors, bound: Quantiles) -> Quantiles:
    """A lower bound that falls in a category such as [20, 50) is 20."""
    ends = np.vstack([anchors.ends, [-np.inf, np.inf]])[bound.wide]
    closed = np.isfinite(ends).all(axis=1)
    value, side = np.where(closed, ends[:, 0], bound.value), np.where(closed, 0, bound.side)
    return Quantiles(value, side, bound.wide)


def _labels(anchors: Anchors, found: Quantiles) -> list[str]:
    if anchors.levels is None:
        # Four digits, but whole numbers up to a billion are not turned into exponents.
        labels = [f"{v:.0f}" if 1e3 <= abs(v) < 1e9 else f"{v:.4g}" for v in found.value.tolist()]
    else:
        labels = list(map(anchors.text, found.value))
    wide = anchors.wide_labels()
    for answer in np.flatnonzero(found.wide >= 0).tolist():
        labels[answer] = wide[found.wide[answer]]
    return labels
