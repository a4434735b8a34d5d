"""Whether the slopes stay the same across cut-points.

The model of `varying_slopes` is never fitted: its score at the fit gives the test, and one step
of Fisher scoring the slopes at the knots. Fitting a binary model at each knot instead would mislead
when limits differ, since which rows can be placed on one side of a knot then depends on their
outcomes.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from cpmcore import _tidy as tidy
from cpmcore._checks.varying_slopes import WiderModel, spread_over
from cpmcore._columns import as_count
from cpmcore._core.problem import Problem
from cpmcore._covariance import by_unit
from cpmcore._errors import InputError, listed
from cpmcore._hypotheses import refits, slope_tests
from cpmcore._model import Model, Stratum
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
    notes
        What to do about a factor that the tests flag.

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
    notes: tuple[str, ...] = ()

    def __repr__(self) -> str:
        title = "Score tests that the slopes are the same at every cut-point"
        return "\n".join([title, str(self.tests), *self.notes])


class _Evidence(NamedTuple):
    """On the wider model's parameters, with the cuts eliminated."""

    U: Floats  # the score
    S: Floats  # the information
    spread: Floats  # the variance of U
    size: Floats  # the diagonal of the information before that elimination


def check_slopes(model: Model, n_knots: int, level: float) -> SlopeCheck:
    z = tidy.critical_value(level)
    _require_checkable(model)
    problem = model.rows("Checking slopes").problem.dense()
    knots = _knots(problem, as_count(n_knots, "n_knots", 2))
    wider = WiderModel(problem, model.cut, model.beta, knots)
    scores, spread = wider.scores(), wider.S
    if model.robust:
        cluster = model.rows("Checking slopes").cluster
        units = scores if cluster is None else by_unit(scores, cluster)
        spread = units.T @ units
    elif model.link == "cauchit" and not wider.expected:  # whose observed S may be indefinite
        spread = scores.T @ (scores / problem.row_weights()[:, None])
    evidence = _Evidence(scores.sum(axis=0), wider.S, spread, wider.size)
    tests = _tests(model, evidence)
    return SlopeCheck(tests, _slopes(model, evidence, knots, z), _remedies(model, tests, level))


def _require_checkable(model: Model) -> None:
    refits.require_no_groups(model, "check_slopes", "Check the fit with cluster= in its place.")
    if model.strata is not None or isinstance(model, Stratum):
        raise InputError(
            "check_slopes is not offered with strata=, since strata share no cut-points. "
            "Fit one stratum's rows alone, and check that fit."
        )
    if model.jackknife:
        raise InputError(
            "check_slopes is not offered with cov='jackknife'. Use cov='sandwich': its score "
            "tests do not share the faults of its Wald tests."
        )
    if model.fault is not None:
        raise InputError(f"Checking slopes needs a fit that converged. {model.fault}")
    if not len(model.beta) or len(model.anchors) < 3 or model.penalty is not None:
        raise InputError(
            "Checking slopes needs a fit without a penalty, with a slope and three categories at "
            "least."
        )


def _remedies(model: Model, tests: pd.DataFrame, level: float) -> tuple[str, ...]:
    X, p_values = model.rows("Checking slopes").problem.dense().X, np.asarray(tests["p_value"])
    formula: Any = model.design if model.design.formula is not None else None
    factors = [
        term
        for (term, columns), p in zip(model.design.terms.items(), p_values, strict=False)
        if p < 1 - level
        and (
            (formula is not None and term in formula.levels)
            or (len(columns) == 1 and len(np.unique(X[:, columns[0]])) == 2)
        )
    ]
    if not factors:
        return ()
    return (
        f"The slopes of {listed(factors, 20)} seem to vary. To free a factor, drop it from the "
        "covariates and pass it as strata=: each level then has its own intercepts.",
    )


def _tests(model: Model, wider: _Evidence) -> pd.DataFrame:
    p, S = len(model.beta), wider.S
    adjust = np.vstack([-np.linalg.solve(S[:p, :p], S[:p, p:]), np.eye(len(S) - p)])
    u, spread = wider.U @ adjust, adjust.T @ wider.spread @ adjust
    if not model.robust:  # as in least squares, p slopes fit some of the noise of n rows
        n = model.n_obs if model.weighting is None else max(model.weighting.total, model.n_obs)
        spread *= n / (n - p)
    groups = {**model.design.terms, "(all)": list(range(p))}
    df, statistic = [], []
    for columns in groups.values():
        own = np.arange(len(u)).reshape(-1, p)[:, columns].ravel()
        slope_tests.require_enough_clusters(model, len(own))
        values, basis = _spectrum(spread[np.ix_(own, own)], wider.size[p + own])
        df.append(len(values))
        statistic.append(((u[own] @ basis) ** 2 / values).sum() if len(values) else np.nan)
    return tidy.frame(tidy.chi_squared_columns(df, statistic), groups)


def _slopes(model: Model, wider: _Evidence, knots: Ints, z: float) -> pd.DataFrame:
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


def _knots(problem: Problem, count: int) -> Ints:
    """Cuts from the 10th to the 90th percentile of the rows that lie between two finite cuts."""
    K = problem.n_categories
    if count + 1 >= K:
        return np.arange(1, K)
    knots = spread_over(problem, np.linspace(0.1, 0.9, count))
    return knots if len(knots) > 1 else np.array([1, K - 1])


def _spectrum(S: Floats, size: Floats) -> tuple[Floats, Floats]:
    """Eigenvalues and vectors of S, in units of `size`, but not for directions that the data say
    nothing of: a group's slope at a cut under that group's limit, for one."""
    unit = 1 / np.sqrt(np.maximum(np.abs(size), 1e-12 * np.abs(size).max() + 1e-300))
    values, vectors = np.linalg.eigh(S * np.outer(unit, unit))
    kept = np.abs(values) > 1e-9
    return values[kept], unit[:, None] * vectors[:, kept]
