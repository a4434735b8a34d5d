"""Probabilities of the outcome, its mean, and the likelihood of new rows."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from cpmcore._columns import missing_error
from cpmcore._core import links
from cpmcore._core.variance import Curvature, by_unit
from cpmcore._errors import InputError, listed
from cpmcore._inference import tidy
from cpmcore._inference.newrows import NewRows, error_at, outcome_values, slope_variance
from cpmcore._model import Model
from cpmcore._outcome import Outcome
from cpmcore._typing import Floats

if TYPE_CHECKING:
    import pandas as pd

_BLOCK = 1 << 20  # numbers in a block of rows x cuts


def probability(model: Model, new: NewRows, y: Any, level: Any, upper: bool) -> pd.DataFrame:
    """P(Y <= y), or with `upper` P(Y > y), with an interval made on the link scale."""
    z = tidy.critical_or_nan(level)
    values, shown = outcome_values(model, y)
    rows = new.pairs(len(values))
    # Inside a wide category the data give only bounds: the cuts on either side of it.
    least, most = (np.tile(cuts, len(new.eta)) for cuts in model.anchors.cdf_cuts(values))
    t_least, t_most = model.cut[least] - new.eta[rows], model.cut[most] - new.eta[rows]
    t = np.where(least == most, t_least, np.nan)

    tail = links.survival if upper else links.cdf
    error = low = high = np.full(len(rows), np.nan)
    if level is not None:
        spread = error_at(model, new.Z, rows, least)
        error = links.density(model.link, t) * spread
        low = tail(model.link, t_least - z * spread)
        high = tail(model.link, t_most + z * error_at(model, new.Z, rows, most))
    return tidy.frame(
        {
            "row": rows,
            "y": np.tile(shown, len(new.eta)),
            "estimate": tail(model.link, t),
            "std_error": error,
            "conf_low": high if upper else low,
            "conf_high": low if upper else high,
        }
    )


def mean(model: Model, new: NewRows, level: Any) -> pd.DataFrame:
    """The first anchor, plus each rise to the next times the probability of passing it."""
    z, anchors = tidy.critical_or_nan(level), model.anchors
    if len(anchors.wide):
        raise InputError(
            "The mean is not defined: the data do not say where in "
            f"{listed(anchors.wide_labels())} the results lie. Use quantile()."
        )
    if anchors.levels is not None:
        raise InputError("Ordered levels have no mean. Use quantile() or cdf().")
    m, rises = len(new.eta), np.diff(anchors.values)
    estimate, variance = np.empty(m), np.full(m, np.nan)
    unit = rises.sum()  # so that the squares of huge or tiny outcomes stay in range
    spread = None if level is None else _robust_spread(model) if model.robust else _spread(model)
    step = max(1, _BLOCK // (model.n_obs if spread and model.robust else len(rises)))
    for start in range(0, m, step):
        rows = slice(start, start + step)
        t = model.cut[1:-1] - new.eta[rows, None]
        estimate[rows] = anchors.values[0] + (links.survival(model.link, t) * rises).sum(axis=1)
        if spread:
            h = np.pad(links.density(model.link, t) * (rises / unit), ((0, 0), (1, 1)))
            variance[rows] = spread(h, h.sum(axis=1, keepdims=True) * new.Z[rows])
    columns = tidy.with_interval(estimate, unit * tidy.root(variance), z)
    return tidy.frame({"row": np.arange(m)} | columns)


def _spread(model: Model) -> Any:
    """A function for Var(h cut - x beta), row by row, in the notation of _core/variance.py."""
    M = np.linalg.solve(model.bread, model.cut_variance.with_beta.T).T

    def variance(h: Floats, x: Floats) -> Floats:
        direct = np.einsum("ij,ji->i", h, model.information.solve(h.T.copy()))
        return direct + slope_variance(model, h @ M - x)

    return variance


def _robust_spread(model: Model) -> Any:
    problem = model.rows("A robust interval for the mean (level=None skips it)").problem
    curvature, units = Curvature(problem, model.cut, model.beta), model.units

    def variance(h: Floats, x: Floats) -> Floats:
        d_beta = model.bread @ (h @ curvature.M - x).T
        d_cut = curvature.A.solve(h.T.copy()) + curvature.M @ d_beta
        return (by_unit(curvature.along(d_cut, problem.X @ d_beta), units) ** 2).sum(axis=0)

    return variance


def log_likelihood(model: Model, new: NewRows, outcome: Outcome) -> Floats:
    if len(outcome) != len(new.eta):
        raise InputError(f"y has {len(outcome):,} values for {len(new.eta):,} rows of new.")
    if (missing := np.isnan(outcome.values)).any():
        raise missing_error("y", missing)
    if outcome._levels != model.anchors.levels:
        raise InputError("y must have the levels of the fitted outcome, in the same order.")
    first, last = model.anchors.ranges(outcome)
    return links.terms(model.link, model.cut[last + 1], model.cut[first], new.eta).log_p.copy()
