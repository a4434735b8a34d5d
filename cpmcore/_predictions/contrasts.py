"""Comparisons of two settings of the covariates, on the scale of the link."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from cpmcore import _tidy as tidy
from cpmcore._columns import as_vector, require_same_order
from cpmcore._core import links
from cpmcore._covariance import blocks, dense
from cpmcore._errors import InputError, rows_at
from cpmcore._model import Model
from cpmcore._predictions import unlike_spreads
from cpmcore._predictions.chebyshev import Curve, Panels
from cpmcore._predictions.laws import beside
from cpmcore._predictions.newrows import (
    About,
    NewRows,
    as_frame,
    dot_rows,
    doubt_groups,
    require_average,
    require_given,
    require_pairs,
)
from cpmcore._predictions.spreads import law_of
from cpmcore._typing import Bools, Floats, Ints, MaybeSparse

if TYPE_CHECKING:
    import pandas as pd

# The law and the scale of a difference of two errors. The logit's is none of these.
_DIFFERENCES = {
    "probit": ("probit", 2**0.5),
    "loglog": ("logit", 1.0),
    "cloglog": ("logit", 1.0),
    "cauchit": ("cauchit", 2.0),
}


def contrast(
    model: Model, a: Any, b: Any, level: Any, exponentiate: bool, scale: Any
) -> pd.DataFrame:
    Z, _, sets = _between(model, a, b, About(given="typical", scale=scale))
    doubt_groups(model, a, b, _is_zero(Z))
    estimate = dot_rows(Z, model.beta)
    if (of_a := sets[0]) is not None and (of_b := sets[1]) is not None:
        if (unlike := (of_a != of_b).any(axis=1)).any():
            raise InputError(
                f"a and b differ in their scale in {rows_at(unlike)}, so no one ratio compares "
                "them. Use difference() at a chosen value or quantile, or prob_index()."
            )
        z = np.broadcast_to(of_a if len(of_a) > 1 else of_b, (len(estimate), of_a.shape[1]))
        spread = law_of(model, z, "population").spread
        assert spread is not None
        estimate = estimate / spread
        Z = np.hstack([dense(Z) / spread[:, None], -estimate[:, None] * z])
    columns = tidy.with_interval(estimate, *_error_and_critical(model, Z, level))
    shown = tidy.exponentiated(columns) if exponentiate else columns
    return tidy.frame({"row": np.arange(len(estimate))} | shown)


class Index:
    """The index as a function of eta_b - eta_a, with its derivatives by that and by sd. In the
    population, a and b come from two groups, whose effects differ by sd * `apart`."""

    def __init__(self, model: Model, given: str) -> None:
        require_given(model, given)
        if given == "group":
            raise InputError(
                "prob_index does not take given='group'. Use 'typical' for two rows of one group, "
                "or 'population' for rows of two."
            )
        self.link = model.link
        self.sd = model.groups.sd if model.groups is not None and given == "population" else 0.0
        z = np.linspace(-8, 8, 2 * int(16 + 32 * self.sd) + 1) if self.sd else np.zeros(1)
        self.apart, weights = 2**0.5 * z, np.exp(-z * z / 2) / np.exp(-z * z / 2).sum()
        self.value = Curve(lambda delta: self._over_groups(delta, 0, weights))
        self.slope = Curve(lambda delta: self._over_groups(delta, 1, weights))
        self.by_sd = Curve(lambda delta: self._over_groups(delta, 1, weights * self.apart))

    def _over_groups(self, delta: Floats, derivative: int, weights: Floats) -> Floats:
        found = np.empty(len(delta))
        for some in blocks(len(delta), len(weights)):
            each = index_of(self.link, delta[some, None] + self.sd * self.apart)[derivative]
            found[some] = each @ weights
        return found


def prob_index(model: Model, a: Any, b: Any, level: Any, about: About) -> pd.DataFrame:
    index = Index(model, about.given)
    require_average(about)
    at, x, slope, further = (_of_mixtures if about.average else _of_pairs)(
        model, a, b, about, index
    )
    if further is not None:
        x = beside(x, further / np.maximum(slope, 1e-300)[:, None])
    error, critical = _error_and_critical(model, x, level)
    estimate, low, high = (
        at(way * critical * error if way else 0.0).clip(0, 1) for way in (0, -1, 1)
    )
    columns = {"row": np.arange(len(slope)), "estimate": estimate, "std_error": slope * error}
    return tidy.frame(columns | {"conf_low": low, "conf_high": high})


class _Linear(NamedTuple):
    """Indices, to first order. They rise with x beta as they do with a common rise of eta_b."""

    at: Callable[[Any], Floats]  # the indices after such a rise
    x: MaybeSparse
    slope: Floats
    further: Floats | None  # their gradients in the border after the slopes


def _of_pairs(model: Model, a: Any, b: Any, about: About, index: Index) -> _Linear:
    Z, shift, sets = _between(model, a, b, about)
    if about.offset is not None:  # it serves both, in place of their own
        shift = 0 * as_vector(about.offset, "offset", Z.shape[0], scalar=True)
    doubt_groups(model, a, b, _is_zero(Z) & (shift == 0))
    delta = dot_rows(Z, model.beta) + shift
    if _have_own_spreads(model, about):
        of_a, of_b = (law_of(model, W, about.given) for W in sets)
        pairs = unlike_spreads.Pairs(of_a, of_b, partial(index_of, model.link))
        return _Linear(lambda rise: pairs.at(delta + rise)[0], Z, *pairs.at(delta)[1:])
    by_sd = index.by_sd(delta)[:, None] if index.sd else None
    return _Linear(lambda rise: index.value(delta + rise), Z, index.slope(delta), by_sd)


def _have_own_spreads(model: Model, about: About) -> bool:
    if (groups := model.groups) is None:
        return model.scale_effects is not None
    return (
        about.given == "population" and groups.slope is not None and bool(groups.findings.L.any())
    )


def _of_mixtures(model: Model, a: Any, b: Any, about: About, index: Index) -> _Linear:
    """The mean over all pairs of a row of a and a row of b, for which nodes of eta stand in."""
    require_same_order(a=a, b=b)
    if model.strata is not None:
        if len({k for codes in _strata(model, a, b) for k in np.unique(codes)}) > 1:
            raise InputError(
                f"a and b have rows in several strata of {model.design.strata_name!r}, which no "
                "slope compares. Ask within each stratum, or use difference()."
            )
        about = about._replace(strata=model.strata.names[0])  # it is the same in all
    sets = NewRows.of(model, a, about, "a"), NewRows.of(model, b, about, "b")
    doubt_groups(model, a, b, sets[0].same_as(sets[1]))
    if _have_own_spreads(model, about):
        at, slope, gradient = unlike_spreads.of_mixtures(*sets)
        return _Linear(at, gradient / np.maximum(slope, 1e-300), slope, None)
    panels = [Panels(new.eta) for new in sets]
    in_a, in_b = (own.gather(np.asarray(new.share)) for own, new in zip(panels, sets, strict=True))

    def sums(curve: Curve, rise: Any = 0.0) -> tuple[Floats, Floats]:
        """At each node of a, the mean over b; and at each node of b, the mean over a."""
        over_b, over_a = np.empty(len(in_a)), np.zeros(len(in_b))
        for some in blocks(len(in_a), len(in_b)):
            pairs = curve(panels[1].nodes + rise - panels[0].nodes[some, None])
            over_b[some], over_a = pairs @ in_b, over_a + in_a[some] @ pairs
        return over_b, over_a

    def mean(curve: Curve, rise: Any = 0.0) -> Floats:
        return np.array([sums(curve, rise)[0] @ in_a])

    slopes = sums(index.slope)
    slope = np.array([slopes[0] @ in_a])
    of_a, of_b = (
        (own.spread(each) * np.asarray(new.share)) @ new.Z
        for own, each, new in zip(panels, slopes, sets, strict=True)
    )
    x = (of_b - of_a)[None] / np.maximum(slope, 1e-300)
    by_sd = mean(index.by_sd)[:, None] if index.sd else None
    return _Linear(lambda rise: mean(index.value, rise), x, slope, by_sd)


def _is_zero(Z: MaybeSparse) -> Bools:
    return np.ravel(abs(Z).sum(axis=1)) == 0


def _strata(model: Model, a: Any, b: Any) -> list[Ints]:
    """Those of the rows, for each of a and b that has their column."""
    column = model.design.strata_name
    if model.strata is None or column is None:
        return []
    frames, names = (as_frame(a, "a"), as_frame(b, "b")), list(model.strata.names)
    return [f.column(column).among(names) for f in frames if f is not None and column in f]


def _between(
    model: Model, a: Any, b: Any, about: About
) -> tuple[MaybeSparse, Any, list[Floats | None]]:
    """x_b - x_a on the solver's scale, the difference of the offsets that the rows carry, and what
    sets the spreads of each."""
    require_same_order(a=a, b=b)
    (A, offset_a), (B, offset_b) = model.design.coded(a, "a"), model.design.coded(b, "b")
    require_pairs(A.shape[0], B.shape[0])
    if len(codes := _strata(model, a, b)) == 2 and (codes[0] != codes[1]).any():
        raise InputError(
            f"a and b lie in different strata of {model.design.strata_name!r}, which no slope "
            "compares. Put them in one stratum, or use difference()."
        )
    shift = 0.0 if offset_a is None or offset_b is None else offset_b - offset_a
    A, B = model.scaled(A), model.scaled(B)
    sets = [about.spreads(model, a, "a", A.shape[0]), about.spreads(model, b, "b", B.shape[0])]
    if isinstance(A, np.ndarray) and isinstance(B, np.ndarray):
        return B - A, shift, sets
    from scipy.sparse import csr_array

    pairs = np.arange(max(A.shape[0], B.shape[0]))
    return csr_array(B)[pairs % B.shape[0]] - csr_array(A)[pairs % A.shape[0]], shift, sets


def _error_and_critical(model: Model, x: MaybeSparse, level: Any) -> tuple[Floats, Floats]:
    if level is None:
        return np.full(x.shape[0], np.nan), np.full(x.shape[0], np.nan)
    covariance = model.covariance
    return tidy.root(covariance.of_border(x)), tidy.critical_values(level, covariance.df(x))


def index_of(link: str, delta: Floats) -> tuple[Floats, Floats]:
    """P(e1 - e2 < delta) for two independent errors of the link, and its derivative."""
    if link != "logit":
        law, scale = _DIFFERENCES[link]
        return links.cdf(law, delta / scale), links.density(law, delta / scale) / scale

    # e^d (e^d - d - 1) / (e^d - 1)^2, taken in the lower tail, and as a series near its 0 / 0.
    small = np.abs(delta) < 0.1
    d, s = np.where(small, -1.0, -np.abs(delta)), np.where(small, delta, 0.0)
    rise = np.expm1(d)
    tail = np.exp(d) * (rise - d) / rise**2
    slope = np.exp(d) * (d * (rise + 2) - 2 * rise) / rise**3
    series = np.polynomial.Polynomial(
        [1 / 2, 1 / 6, 0, -1 / 180, 0, 1 / 5040, 0, -1 / 151200, 0, 1 / 4790016]
    )
    index = np.where(small, series(s), np.where(delta < 0, tail, 1 - tail))
    return index, np.where(small, series.deriv()(s), slope)
