"""Comparisons of two settings of the covariates, on the scale of the link."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from cpmcore import _tidy as tidy
from cpmcore._columns import require_same_order
from cpmcore._core import links
from cpmcore._covariance import dense
from cpmcore._errors import InputError
from cpmcore._model import Model
from cpmcore._predictions.newrows import (
    as_frame,
    dot_rows,
    require_given,
    require_pairs,
)
from cpmcore._typing import Floats, MaybeSparse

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
    estimate = dot_rows(Z, model.beta)
    columns = tidy.with_interval(estimate, *_error_and_critical(model, Z, level))
    shown = tidy.exponentiated(columns) if exponentiate else columns
    return tidy.frame({"row": np.arange(len(estimate))} | shown)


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
    x = np.column_stack([dense(Z), by_sd / np.maximum(slope, 1e-300)]) if sd else Z
    error, critical = _error_and_critical(model, x, level)
    reach = critical * error
    ends = {"conf_low": at(delta - reach)[0], "conf_high": at(delta + reach)[0]}
    columns = {"row": np.arange(len(index)), "estimate": index, "std_error": slope * error}
    return tidy.frame(columns | ends)


def _between(model: Model, a: Any, b: Any) -> tuple[MaybeSparse, Any]:
    """x_b - x_a on the solver's scale, and the difference of the offsets that the rows carry."""
    require_same_order(a=a, b=b)
    (A, offset_a), (B, offset_b) = model.design.coded(a, "a"), model.design.coded(b, "b")
    require_pairs(A.shape[0], B.shape[0])
    if model.strata is not None and (column := model.design.strata_name) is not None:
        frames, names = (as_frame(a, "a"), as_frame(b, "b")), list(model.strata.names)
        codes = [f.column(column).among(names) for f in frames if f is not None and column in f]
        if len(codes) == 2 and (codes[0] != codes[1]).any():
            raise InputError(
                f"a and b lie in different strata of {column!r}, which no slope compares. "
                "Put them in one stratum, or use difference()."
            )
    shift = 0.0 if offset_a is None or offset_b is None else offset_b - offset_a
    A, B = model.scaled(A), model.scaled(B)
    if isinstance(A, np.ndarray) and isinstance(B, np.ndarray):
        return B - A, shift
    from scipy.sparse import csr_array

    pairs = np.arange(max(A.shape[0], B.shape[0]))
    return csr_array(B)[pairs % B.shape[0]] - csr_array(A)[pairs % A.shape[0]], shift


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
