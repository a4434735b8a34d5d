"""Comparisons of two settings of the covariates, and grids of such settings."""

from __future__ import annotations

import itertools
from typing import TYPE_CHECKING, Any

import numpy as np

from cpmcore._core import links
from cpmcore._errors import InputError, listed
from cpmcore._inference import tidy
from cpmcore._inference.newrows import dot_rows, slope_variance
from cpmcore._model import Model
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
    columns, _ = _difference(model, a, b, level)
    shown = tidy.exponentiated(columns) if exponentiate else columns
    return tidy.frame({"row": np.arange(len(columns["estimate"]))} | shown)


def prob_index(model: Model, a: Any, b: Any, level: Any) -> pd.DataFrame:
    columns, shift = _difference(model, a, b, level)
    index, slope = index_of(model.link, columns["estimate"] + shift)
    ends = {end: index_of(model.link, columns[end] + shift)[0] for end in ("conf_low", "conf_high")}
    error = slope * columns["std_error"]
    return tidy.frame({"row": np.arange(len(index)), "estimate": index, "std_error": error} | ends)


def _difference(model: Model, a: Any, b: Any, level: Any) -> tuple[dict[str, Floats], Any]:
    """(x_b - x_a) beta with its interval, and the difference of the offsets that the rows carry."""
    z = tidy.critical_or_nan(level)
    (A, offset_a), (B, offset_b) = model.design.matrix(a, "a"), model.design.matrix(b, "b")
    if len(A) != len(B) and 1 not in (len(A), len(B)):
        raise InputError(f"a has {len(A)} rows and b has {len(B)}. Give equal numbers, or one row.")
    Z = np.ascontiguousarray((B - A) / model.scale)
    error = np.full(len(Z), np.nan) if level is None else tidy.root(slope_variance(model, Z))
    shift = 0.0 if offset_a is None or offset_b is None else offset_b - offset_a
    return tidy.with_interval(dot_rows(Z, model.beta), error, z), shift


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


def grid(model: Model, values: dict[str, Any]) -> Any:
    """Every combination of `values`, the last varying fastest, with the rest at typical values."""
    variables = model.variables
    if unknown := [name for name in values if name not in variables]:
        raise InputError(f"The model has no variable {listed(unknown)}: {listed(variables, 20)}.")
    choices = [[v] if np.ndim(v) == 0 else list(v) for v in values.values()]
    combinations = list(itertools.product(*choices))
    columns = {name: [variable.typical] * len(combinations) for name, variable in variables.items()}
    for k, name in enumerate(values):
        columns[name] = [combination[k] for combination in combinations]
    return model.design.assemble(columns, len(combinations))
