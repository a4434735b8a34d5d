"""Comparisons of two settings of the covariates, on the scale of the link."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from cpmcore import _tidy as tidy
from cpmcore._columns import require_same_order
from cpmcore._core import links
from cpmcore._covariance.variance import blocks
from cpmcore._errors import InputError
from cpmcore._model import Model
from cpmcore._predictions.newrows import (
    as_frame,
    dot_rows,
    require_given,
    require_pairs,
    slope_variance,
)
from cpmcore._typing import Floats

if TYPE_CHECKING:
    import pandas as pd

# The law and the scale of a difference of two errors. The logit's is none of these.
_DIFFERENCES = {
    "probit": ("probit", 2**0.5),
    "loglog": ("logit", 1.0),
    "cloglog": ("logit", 1.0),
    "cauchit": ("cauchit", 2.0),
}


def contrast(model: Model, a: Any, b: Any, level: Any, exponentiate: bool) -> pd.DataFrame:
    Z, _ = _between(model, a, b)
    error = np.full(len(Z), np.nan) if level is None else tidy.root(slope_variance(model, Z))
    columns = tidy.with_interval(dot_rows(Z, model.beta), error, _critical(model, Z, level))
    shown = tidy.exponentiated(columns) if exponentiate else columns
    return tidy.frame({"row": np.arange(len(Z))} | shown)


def prob_index(model: Model, a: Any, b: Any, level: Any, given: str) -> pd.DataFrame:
    """In the population, a and b come from two groups, whose effects differ by sd * apart."""
    require_given(model, given)
    if given == "group":
        raise InputError(
            "prob_index does not take given='group'. Use 'typical' for two rows of one group, "
            "or 'population' for rows of two."
        )
    Z, shift = _between(model, a, b)
    sd = model.groups.sd if model.groups is not None and given == "population" else 0.0
    z = np.linspace(-8, 8, 2 * int(16 + 32 * sd) + 1) if sd else np.zeros(1)
    apart, weights = 2**0.5 * z, np.exp(-z * z / 2) / np.exp(-z * z / 2).sum()

    def at(delta: Floats) -> tuple[Floats, ...]:
        index, slope = index_of(model.link, delta[:, None] + sd * apart)
        return index @ weights, slope @ weights, slope @ (weights * apart)

    delta = dot_rows(Z, model.beta) + shift
    index, slope, by_sd = at(delta)
    error = np.full(len(Z), np.nan) if level is None else tidy.root(slope_variance(model, Z))
    if model.groups is not None and sd and level is not None:
        s = by_sd / np.maximum(slope, 1e-300)
        for rows in blocks(len(Z), len(model.cut)):
            still = np.zeros((len(s[rows]), len(model.cut)))
            error[rows] = tidy.root(model.groups.variance(still, -Z[rows], s[rows]))
    reach = _critical(model, Z, level) * error
    ends = {"conf_low": at(delta - reach)[0], "conf_high": at(delta + reach)[0]}
    columns = {"row": np.arange(len(Z)), "estimate": index, "std_error": slope * error}
    return tidy.frame(columns | ends)


def _between(model: Model, a: Any, b: Any) -> tuple[Floats, Any]:
    """x_b - x_a on the solver's scale, and the difference of the offsets that the rows carry."""
    require_same_order(a=a, b=b)
    (A, offset_a), (B, offset_b) = model.design.matrix(a, "a"), model.design.matrix(b, "b")
    require_pairs(len(A), len(B))
    if model.strata is not None and (column := model.design.strata_name) is not None:
        frames, names = (as_frame(a, "a"), as_frame(b, "b")), list(model.strata.names)
        codes = [f.column(column).among(names) for f in frames if f is not None and column in f]
        if len(codes) == 2 and (codes[0] != codes[1]).any():
            raise InputError(
                f"a and b lie in different strata of {column!r}, which no slope compares. "
                "Put them in one stratum, or use difference()."
            )
    shift = 0.0 if offset_a is None or offset_b is None else offset_b - offset_a
    return np.ascontiguousarray((B - A) / model.scale), shift


def _critical(model: Model, Z: Floats, level: Any) -> Floats:
    return tidy.critical_values(level, np.where(Z.any(axis=1), model.df(Z), np.inf))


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
