"""Whether the slopes stay the same across cut-points.

The wider model lets each slope be a broken line in the cut, with a value of its own at a few
knots. It is never fitted: its score at the fit gives the test, and one Newton step the slopes at
the knots. Fitting a binary model at each knot instead would mislead when limits differ, since
which rows can be placed on one side of a knot then depends on their outcomes.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from cpmcore._columns import as_count
from cpmcore._core.variance import by_unit
from cpmcore._errors import InputError
from cpmcore._inference import hypotheses, tidy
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
    z, p = tidy.critical_value(level), len(model.beta)
    if p == 0 or len(model.anchors) < 3 or model.fault or model.penalty is not None:
        raise InputError(
            "Checking slopes needs a converged fit without a penalty, "
            "with a slope and three categories at least."
        )
    knots = _knots(model, as_count(n_knots, "n_knots", 2), 0.1)
    wider = _WiderModel(model, knots)
    return SlopeCheck(_tests(model, wider), _slopes(model, wider, knots, z))


class _WiderModel:
    """Its first p parameters are the slopes at the first knot, and the rest their changes from
    there to each other knot. With the cuts eliminated, U is their score, S their information, and
    `spread` the variance of U.

    In that elimination the cuts may move only as a broken line too, though a finer one. Free cuts,
    one to a row, would seem able to absorb any change of slope, and leave S far too small.
    """

    def __init__(self, model: Model, knots: Ints) -> None:
        problem = model.rows("Checking slopes").problem
        terms, X = problem.terms(model.cut, model.beta), problem.X
        finer = np.union1d(knots, _knots(model, 6 + round(len(X) ** (1 / 3)), 0.0))
        shapes, moves = _hats(model.cut, knots).toarray(), _hats(model.cut, finer)
        shapes[:, 0] = 1.0

        def at(cuts: Ints) -> tuple[Any, Floats]:
            """What each parameter adds to a row's cut, and to its eta there."""
            return moves[cuts], (shapes[cuts, :, None] * X[:, None, :]).reshape(len(X), -1)

        low, high = at(problem.first), at(problem.last + 1)
        rise = high[0] - low[0], high[1] - low[1]
        springs = (terms.c, rise), (terms.e_low, low), (terms.e_high, high)
        A = np.sum([(a.T @ (a * k[:, None])).toarray() for k, (a, _) in springs], axis=0)
        Z = np.sum([a.T @ (b * k[:, None]) for k, (a, b) in springs], axis=0)
        D = np.sum([b.T @ (b * k[:, None]) for k, (_, b) in springs], axis=0)
        M = np.linalg.solve(A, Z)
        scores = terms.g_high[:, None] * (rise[0] @ M - rise[1])
        scores -= terms.g_eta[:, None] * (low[0] @ M - low[1])

        self.U, self.S, self.size = scores.sum(axis=0), D - Z.T @ M, D.diagonal()
        self.spread = self.S
        if model.robust:
            self.spread = (units := by_unit(scores, model.units)).T @ units
        elif model.link == "cauchit":  # whose observed information is erratic, even indefinite
            self.spread = scores.T @ (scores / problem.row_weights()[:, None])


def _tests(model: Model, wider: _WiderModel) -> pd.DataFrame:
    p, S = len(model.beta), wider.S
    adjust = np.vstack([-np.linalg.solve(S[:p, :p], S[:p, p:]), np.eye(len(S) - p)])
    u, spread = wider.U @ adjust, adjust.T @ wider.spread @ adjust
    groups = {**model.design.terms, "(all)": list(range(p))}
    df, statistic = [], []
    for columns in groups.values():
        own = np.arange(len(u)).reshape(-1, p)[:, columns].ravel()
        hypotheses.require_enough_clusters(model, len(own))
        values, basis = _spectrum(spread[np.ix_(own, own)], wider.size[p + own])
        df.append(len(values))
        statistic.append(((u[own] @ basis) ** 2 / values).sum() if len(values) else np.nan)
    return tidy.frame(tidy.chi_squared_columns(df, statistic), groups)


def _slopes(model: Model, wider: _WiderModel, knots: Ints, z: float) -> pd.DataFrame:
    p, count = len(model.beta), len(knots)
    values, basis = _spectrum(wider.S, wider.size)
    inverse = basis / values @ basis.T
    heights = np.eye(count)
    heights[:, 0] = 1.0
    at_knots = np.kron(heights, np.eye(p))[np.arange(count * p).reshape(count, p).T.ravel()]
    known = np.abs(at_knots @ inverse @ wider.S - at_knots).max(axis=1) < 1e-5
    moves = (
        np.where(known[:, None], at_knots @ inverse, np.nan) / model.scale.repeat(count)[:, None]
    )
    constant, error = (
        model.slopes().repeat(count),
        tidy.root((moves @ wider.spread * moves).sum(1)),
    )
    y = model.anchors.values[knots - 1].tolist()
    return tidy.frame(
        {"term": np.repeat(model.design.names, count)}
        | {"y": (y if model.anchors.levels is None else list(map(model.anchors.text, y))) * p}
        | tidy.with_interval(constant + moves @ wider.U, error, z)
        | {"constant": constant}
    )


def _knots(model: Model, count: int, margin: float) -> Ints:
    """Cuts spread evenly over the rows that lie between two finite cuts."""
    problem, K = model.rows("Checking slopes").problem, len(model.anchors)
    if count + 1 >= K:
        return np.arange(1, K)
    inner = (problem.first > 0) & (problem.last < K - 1)
    under = np.cumsum(np.bincount(problem.last[inner], problem.row_weights()[inner], K - 1))
    knots = np.unique(under.searchsorted(np.linspace(margin, 1 - margin, count) * under[-1]) + 1)
    return knots if len(knots) > 1 else np.array([1, K - 1])


def _hats(cut: Floats, knots: Ints) -> Any:
    """Sparse (K + 1, knots): broken lines, each 1 at its knot, 0 at the others, level outside."""
    from scipy.sparse import csr_array

    place = np.interp(cut, cut[knots], np.arange(len(knots)))
    left = np.minimum(place.astype(np.int64), len(knots) - 2)
    heights, columns = np.c_[left + 1 - place, place - left], np.c_[left, left + 1]
    return csr_array((heights.ravel(), columns.ravel(), np.arange(0, 2 * len(cut) + 1, 2)))


def _spectrum(S: Floats, size: Floats) -> tuple[Floats, Floats]:
    """Eigenvalues and vectors of S, in units of `size`, but not for directions that the data say
    nothing of: a group's slope at a cut under that group's limit, for one."""
    unit = 1 / np.sqrt(np.maximum(np.abs(size), 1e-12 * np.abs(size).max() + 1e-300))
    values, vectors = np.linalg.eigh(S * np.outer(unit, unit))
    kept = np.abs(values) > 1e-9
    return values[kept], unit[:, None] * vectors[:, kept]
