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
from cpmcore._checks.varying_slopes import WiderModel, between, spread_over
from cpmcore._columns import as_count
from cpmcore._core.links import Terms
from cpmcore._core.problem import Problem
from cpmcore._covariance import blocks
from cpmcore._covariance.sandwich import Robust
from cpmcore._errors import InputError, listed
from cpmcore._hypotheses import refits, slope_tests
from cpmcore._model import Model
from cpmcore._typing import Floats, Ints

if TYPE_CHECKING:
    import pandas as pd

_MOST_LEVELS = 100  # of a factor whose slopes are checked: the work grows with their cube


@dataclass(frozen=True, eq=False)
class SlopeCheck:
    """What `CPMResult.check_slopes` returns.

    Attributes
    ----------
    tests
        By term, and last for all terms together: `df`, `statistic`, `p_value`.
    slopes
        For each column and knot: `term`, `y`, `estimate`, `std_error`, `conf_low`, `conf_high`,
        and the fit's own slope as `constant`. With strata, `y` is the share of the measured results
        under the knot, as text.
    notes
        What to do about a term that the tests flag, or that was too large to check.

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

    columns: Ints  # the slopes that vary
    U: Floats  # the score
    S: Floats  # the information
    spread: Floats  # the variance of U
    size: Floats  # the diagonal of the information before that elimination


def check_slopes(model: Model, n_knots: int, level: float) -> SlopeCheck:
    tidy.critical_value(level)
    problem = _checkable(model)
    knots, labels = _knots(model, problem, as_count(n_knots, "n_knots", 2))
    evidence = _evidence(model, problem, knots)
    tests = _tests(model, evidence)
    slopes = _slopes(model, evidence, labels, level)
    return SlopeCheck(tests, slopes, _notes(model, evidence.columns, tests, level))


def _checkable(model: Model) -> Problem:
    refits.require_no_groups(model, "check_slopes", "Check the fit with cluster= in its place.")
    if model.fault is not None:
        raise InputError(f"Checking slopes needs a fit that converged. {model.fault}")
    if not len(model.beta) or max(map(len, model.chains)) < 3 or model.penalty is not None:
        raise InputError(
            "Checking slopes needs a fit without a penalty, with a slope and three categories at "
            "least."
        )
    return model.rows("Checking slopes").problem


def _knots(model: Model, problem: Problem, count: int) -> tuple[Floats, list[Any]]:
    """Cuts from the 10th to the 90th percentile of the rows that lie between two finite cuts, and
    what to call them."""
    K, shares = problem.n_categories, np.linspace(0.1, 0.9, count)
    if model.strata is not None:
        return _shared_knots(problem, model.cut, shares)
    knots = np.arange(1, K) if count + 1 >= K else spread_over(problem, shares)
    knots = knots if len(knots) > 1 else np.array([1, K - 1])
    y = model.anchors.values[knots - 1].tolist()
    return model.cut[knots], y if model.anchors.levels is None else list(map(model.anchors.text, y))


def _shared_knots(problem: Problem, cut: Floats, shares: Floats) -> tuple[Floats, list[str]]:
    """The same over all the strata, where each row counts half at each of its cuts."""
    weights = between(problem)
    mass: Any = sum(
        np.bincount(end, weights, len(cut)) for end in (problem.first, problem.last + 1)
    )
    mass = mass if np.any(mass) else 1.0 * np.isfinite(cut)
    order = np.argsort(cut)[np.take(mass, np.argsort(cut)) > 0]
    under = np.cumsum(np.take(mass, order)) / np.sum(mass)
    chosen = order[under.searchsorted(shares)]
    chosen = chosen if cut[chosen[0]] < cut[chosen[-1]] else order[[0, -1]]
    knots = np.unique(cut[chosen])
    below = np.interp(knots, cut[order], under - np.take(mass, order) / np.sum(mass) / 2)
    return knots, [f"{share:.0%}" for share in below]


def _evidence(model: Model, problem: Problem, knots: Floats) -> _Evidence:
    factor, columns = problem.factor, np.arange(problem.n_slopes)
    if factor is not None and factor.n_columns >= _MOST_LEVELS and problem.X.shape[1]:
        columns = np.delete(columns, factor.columns)
    wider = WiderModel(problem, model.cut, model.beta, knots, len(columns) < problem.n_slopes)
    terms, rows, errors = wider.terms, np.arange(len(problem.first)), model.covariance
    spread: Floats = wider.S
    if isinstance(errors, Robust):
        spread = _squares(wider, errors.held_out.terms, errors.held_out.units)
    elif model.link == "cauchit" and not wider.expected:  # whose observed S may be indefinite
        spread = _squares(wider, Terms(*np.divide(terms, problem.row_weights() ** 0.5)), rows)
    return _Evidence(columns, wider.total_score(), wider.S, spread, wider.size)


def _squares(wider: WiderModel, terms: Terms, units: Ints) -> Floats:
    """The sum over units of the products of their scores."""
    order, size = np.argsort(units, kind="stable"), len(wider.S)
    found, unfinished, last = np.zeros((size, size)), np.zeros(size), -1
    for rows in (order[some] for some in blocks(len(order), 8 * size)):
        own, totals = units[rows], np.vstack([unfinished, wider.scores(terms, rows)])
        starts = np.append(0, 1 + np.flatnonzero(np.diff(own, prepend=last)))
        totals = np.add.reduceat(totals, starts) if len(starts) < len(totals) else totals
        found += totals[:-1].T @ totals[:-1]
        unfinished, last = totals[-1], own[-1]
    return found + np.outer(unfinished, unfinished)


def _notes(model: Model, varied: Ints, tests: pd.DataFrame, level: float) -> tuple[str, ...]:
    problem, terms = model.rows("Checking slopes").problem, model.design.terms
    formula: Any = model.design if model.design.formula is not None else None
    p_values = np.asarray(tests["p_value"])
    flagged = [term for term, p in zip(terms, p_values, strict=False) if p < 1 - level]
    factors = [
        term
        for term in flagged
        if (formula is not None and term in formula.levels)
        or (len(terms[term]) == 1 and len(np.unique(problem.column(terms[term][0]))) == 2)
    ]
    notes = []
    if factors:
        how = "pass it as strata=" if model.strata is None else "cross it with the strata"
        notes.append(
            f"The slopes of {listed(factors, 20)} seem to vary. To free a factor, drop it from the "
            f"covariates and {how}: each level then has its own intercepts."
        )
    if flagged:
        notes.append(
            f"If the slopes of {listed(flagged, 20)} rise or fall steadily across the cut-points, "
            "the spread may differ: fit with scale=, and compare by lr_test."
        )
    if len(varied) < len(model.beta):
        held = [term for term, columns in terms.items() if columns and columns[0] not in varied]
        notes.append(
            f"{listed(held)} has over {_MOST_LEVELS} levels, so its slopes are taken as constant, "
            "and are not checked. To see whether that matters, fit it as strata=."
        )
    return tuple(notes)


def _tests(model: Model, wider: _Evidence) -> pd.DataFrame:
    p, S = len(wider.columns), wider.S
    adjust = np.vstack([-np.linalg.solve(S[:p, :p], S[:p, p:]), np.eye(len(S) - p)])
    u, spread = wider.U @ adjust, adjust.T @ wider.spread @ adjust
    if not model.robust:  # as in least squares, the slopes fit some of the noise of n rows
        n = model.n_obs if model.weighting is None else max(model.weighting.total, model.n_obs)
        spread *= n / (n - len(model.beta) - (len(model.chains) - 1))
    groups: dict[str, Any] = {**model.design.terms, "(all)": wider.columns}
    df, statistic = [], []
    for columns in groups.values():
        own = np.arange(len(u)).reshape(-1, p)[:, np.isin(wider.columns, columns)].ravel()
        slope_tests.require_enough_clusters(model, len(own))
        values, basis = _spectrum(spread[np.ix_(own, own)], wider.size[p + own])
        df.append(len(values))
        statistic.append(((u[own] @ basis) ** 2 / values).sum() if len(values) else np.nan)
    return tidy.frame(tidy.chi_squared_columns(df, statistic), groups)


def _slopes(model: Model, wider: _Evidence, labels: list[Any], level: float) -> pd.DataFrame:
    p, count, columns = len(wider.columns), len(labels), wider.columns.repeat(len(labels))
    values, basis = _spectrum(wider.S, wider.size)
    inverse = basis / values @ basis.T
    heights = np.eye(count)
    heights[:, 0] = 1.0
    at_knots = np.kron(heights, np.eye(p))[np.arange(count * p).reshape(count, p).T.ravel()]
    known = np.abs(at_knots @ inverse @ wider.S - at_knots).max(axis=1) < 1e-5
    moves = np.where(known[:, None], at_knots @ inverse, np.nan) / model.scale[columns, None]
    constant, error = model.slopes()[columns], tidy.root((moves @ wider.spread * moves).sum(1))
    df = model.covariance.df(np.eye(len(model.beta))[wider.columns]).repeat(count)
    return tidy.frame(
        {"term": np.array(model.design.names)[columns], "y": labels * p}
        | tidy.with_interval(constant + moves @ wider.U, error, tidy.critical_values(level, df))
        | {"constant": constant}
    )


def _spectrum(S: Floats, size: Floats) -> tuple[Floats, Floats]:
    """Eigenvalues and vectors of S, in units of `size`, but not for directions that the data say
    nothing of: a group's slope at a cut under that group's limit, for one."""
    unit = 1 / np.sqrt(np.maximum(np.abs(size), 1e-12 * np.abs(size).max(initial=0.0) + 1e-300))
    values, vectors = np.linalg.eigh(S * np.outer(unit, unit))
    kept = np.abs(values) > 1e-9
    return values[kept], unit[:, None] * vectors[:, kept]
