"""Whether the slopes stay the same across cut-points.

The wider model lets each slope be a broken line in the cut, with a value of its own at a few
knots. It is never fitted: its score at the fit gives the test, and one Newton step the slopes at
the knots. Fitting a binary model at each knot instead would mislead when limits differ, since
which rows can be placed on one side of a knot then depends on their outcomes.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from cpmcore._core.information import at_cuts
from cpmcore._core.variance import Curvature, by_unit
from cpmcore._data.arrays import as_count
from cpmcore._errors import InputError
from cpmcore._inference import hypotheses, tables
from cpmcore._model import Model
from cpmcore._typing import Floats, Ints

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False)
class SlopeCheck:
    """What `CPMResult.check_slopes` returns.

    Attributes
    ----------
    tests
        By term, and last for all terms together: `df`, `statistic`, `p_value`.
    slopes
        For each column and knot: `term`, `y`, `estimate`, `std_error`, `conf_low`, `conf_high`,
        and the fit's own slope as `constant`.

    Examples
    --------
    >>> cohort = cpmcore.datasets.viral_load()
    >>> check = cpmcore.cpm("viral_load ~ age + sex", cohort, below="undetectable").check_slopes()
    >>> list(check.tests.index)
    ['age', 'sex', '(all)']
    """

    __module__ = "cpmcore"

    tests: pd.DataFrame
    slopes: pd.DataFrame

    def __repr__(self) -> str:
        return f"Score tests that the slopes are the same at every cut-point\n{self.tests}"


def check_slopes(model: Model, n_knots: int, level: float) -> SlopeCheck:
    z, p = tables.critical_value(level), len(model.beta)
    if p == 0 or len(model.anchors) < 3 or model.fault or model.penalty is not None:
        raise InputError(
            "Checking slopes needs a converged fit without a penalty, "
            "with a slope and three categories at least."
        )
    knots = _knots(model, as_count(n_knots, "n_knots", 2))
    S, scores = _wider_model(model, knots)
    U = scores.sum(axis=0)
    # Under the cauchit the wider model's information may be indefinite; the sandwich still holds.
    robust = model.robust or model.link == "cauchit"
    units = by_unit(scores, model.units) if robust else None

    # The first p parameters are the slopes at the first knot, and the rest the changes from it.
    adjust = np.vstack([-np.linalg.solve(S[:p, :p], S[:p, p:]), np.eye(len(S) - p)])
    u = U @ adjust
    spread = adjust.T @ (S if units is None else units.T @ units) @ adjust
    df, statistic = [], []
    groups = {**model.design.terms, "(all)": list(range(p))}
    for columns in groups.values():
        own = (p * np.arange(len(knots) - 1)[:, None] + columns).ravel()
        hypotheses.require_enough_clusters(model, len(own))
        inverse, known = _inverse(spread[np.ix_(own, own)], S.diagonal()[p + own])
        df.append(round(np.trace(known)))
        statistic.append(u[own] @ inverse @ u[own] if df[-1] else np.nan)

    inverse, known = _inverse(S, S.diagonal())
    cov = inverse if units is None else inverse @ units.T @ units @ inverse
    at_knots = np.kron(
        np.eye(len(knots)) + np.eye(len(knots))[0] * (np.arange(len(knots)) > 0)[:, None], np.eye(p)
    )
    identified = np.abs(at_knots @ known - at_knots).max(axis=1) < 1e-6
    scale, constant = np.tile(model.scale, len(knots)), np.tile(model.slopes(), len(knots))
    estimate = np.where(identified, constant + at_knots @ inverse @ U / scale, np.nan)
    error = np.where(
        identified, tables.root((at_knots @ cov * at_knots).sum(axis=1)) / scale, np.nan
    )
    slopes = tables.frame(
        {"term": model.design.names * len(knots), "y": model.anchors.values[knots - 1].repeat(p)}
        | tables.with_interval(estimate, error, z)
        | {"constant": constant}
    )
    by_term = np.arange(len(slopes)).reshape(-1, p).T.ravel()
    tests = tables.frame(tables.chi_squared_columns(df, statistic), groups)
    return SlopeCheck(tests, slopes.iloc[by_term].reset_index(drop=True))


def _knots(model: Model, count: int) -> Ints:
    """Cuts spread evenly over the rows that lie between two finite cuts."""
    problem, K = model.rows("Checking slopes").problem, len(model.anchors)
    if count + 1 >= K:
        return np.arange(1, K)
    inner = (problem.first > 0) & (problem.last < K - 1)
    under = np.cumsum(np.bincount(problem.last[inner], problem.row_weights()[inner], K - 1))
    knots = np.unique(under.searchsorted(np.linspace(0.1, 0.9, count) * under[-1]) + 1)
    return knots if len(knots) > 1 else np.array([1, K - 1])


def _wider_model(model: Model, knots: Ints) -> tuple[Floats, Floats]:
    """The information of its slopes with the cuts eliminated, and each row's score for them."""
    problem = model.rows("Checking slopes").problem
    curvature = Curvature(problem, model.cut, model.beta)
    terms, X = curvature.terms, problem.X
    heights = np.eye(len(knots))
    heights[0] = 1.0
    shapes = [np.interp(model.cut, model.cut[knots], height) for height in heights]
    # What each parameter adds to eta at a row's lower cut, and at its upper one.
    low = np.hstack([X * shape[problem.first, None] for shape in shapes])
    high = np.hstack([X * shape[problem.last + 1, None] for shape in shapes])
    rise, none = high - low, np.zeros(len(X))

    Z = at_cuts(problem, -terms.c, terms.c, rise)
    Z += at_cuts(problem, terms.e_low, none, low) + at_cuts(problem, none, terms.e_high, high)
    M = curvature.A.solve(Z.copy())
    parts = (terms.c, rise), (terms.e_low, low), (terms.e_high, high)
    S = sum(part.T @ (stiffness[:, None] * part) for stiffness, part in parts) - Z.T @ M
    return S, curvature.along(M, low) - terms.g_high[:, None] * rise


def _inverse(S: Floats, size: Floats) -> tuple[Floats, Floats]:
    """A generalised inverse, and the projection on the directions that the data speak to. A site
    whose limit lies over a knot, for one, says nothing of its slope there."""
    unit = 1 / np.sqrt(np.maximum(np.abs(size), 1e-12 * np.abs(size).max() + 1e-300))
    values, vectors = np.linalg.eigh(S * np.outer(unit, unit))
    kept = np.abs(values) > 1e-9
    basis = unit[:, None] * vectors[:, kept]
    inverse = basis / values[kept] @ basis.T
    return inverse, inverse @ S
