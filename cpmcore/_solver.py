"""Maximise the likelihood, and where that fails find out why."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from cpmcore._core import identification, newton
from cpmcore._core.problem import Problem, Solution, Spread, Status
from cpmcore._core.scale_effects import Origin
from cpmcore._core.start import starting_values
from cpmcore._intervals import active_set, barrier, support
from cpmcore._typing import Bools, Floats, Ints

MAX_ITER = 100

# A column with less than this share of its sum of squares to itself would leave the standard
# errors with fewer than about five digits.
_LEAST_PIVOT = 1e-10

# Most fits take under ten steps. After this many, look for separation before going on.
_PATIENCE = 30

# With more distinct spans than this, the compiled solver's joints cost more than the active set.
_FEW_SPANS = 100

_AS_GOOD = 1e-6  # a difference of log-likelihoods
_FAINT = 1e-11  # a ridge, as a share of the total weight, that is still far over rounding

# These are in units of a row's weight. A scale effect that runs off stops under the light ridge,
# which then gives it a variance of 30 or more.
_BOUNDLESS = 1e3  # a variance that puts a converged fit in doubt
_LIGHT_RIDGE, _LOOSE = 1e-3, 10.0

Start = tuple[Floats, Floats]  # cuts and slopes


class Collinear(Exception):
    """`groups` lists sets of columns, of which the last is made by the others and a constant."""

    def __init__(self, groups: list[list[int]]) -> None:
        self.groups = groups


class Optimum(NamedTuple):
    problem: Problem  # as given, less any categories that have no mass
    solution: Solution
    separating: list[int]  # the effects that run off to infinity
    kept: Bools | None = None  # which of the given categories remain; None if all
    rows: Ints | None = None  # the given row that each row is; None if the order is the same


def solve(
    problem: Problem,
    threads: int = 1,
    max_iter: int = MAX_ITER,
    start: Start | None = None,
) -> Optimum:
    """Fit from `start`, a pair of cuts and slopes, or from scratch if there is none or it fails."""
    n, p = len(problem.first), problem.n_slopes
    if p >= n and (groups := identification.collinear_groups(problem)):
        raise Collinear(groups)  # before the p x p matrices can exhaust the memory
    if start is not None and len(start[0]) != problem.n_categories + 1:
        start = None  # from a fit without the empty categories
    if problem.spread is not None:
        return _with_scale_effects(problem, problem.spread, threads, max_iter, start)
    return _by_best_method(problem, threads, max_iter, start)


def _by_best_method(problem: Problem, threads: int, max_iter: int, start: Start | None) -> Optimum:
    if _has_many_spans(problem) or (problem.soft is not None and problem.spread is not None):
        return _by_active_set(problem, threads, max_iter, start)
    if problem.soft is not None:
        return _from_guess(problem, threads, max_iter)
    starts = starting_values(problem, threads)
    return _climb(newton.maximize, problem, threads, max_iter, start, starts)


def _with_scale_effects(
    problem: Problem, spread: Spread, threads: int, max_iter: int, start: Start | None
) -> Optimum:
    origin, p = Origin.of(problem, spread), problem.n_slopes
    centred = problem._replace(spread=origin.centred(spread))
    optimum = _by_best_method(centred, threads, max_iter, start and origin.start(*start))
    unit = 1.0 if problem.weights is None else float(problem.weights.mean())
    bounded = (unit * optimum.solution.beta_cov.diagonal()[p:] < _BOUNDLESS).all()
    if optimum.solution.status != Status.CONVERGED or not bounded:
        columns = problem._replace(X=spread.Z, penalty=None, spread=None)
        if groups := identification.collinear_groups(columns):
            raise Collinear([[p + k for k in group] for group in groups])
        optimum = _with_scale_reined_in(centred, unit, threads, max_iter) or optimum
    spread = spread if optimum.rows is None else spread.take(optimum.rows)
    return optimum._replace(
        problem=optimum.problem._replace(spread=spread, penalty=problem.penalty),
        solution=origin.restored(optimum.solution),
    )


def _with_scale_reined_in(
    problem: Problem, unit: float, threads: int, max_iter: int
) -> Optimum | None:
    """No linear programme finds the scale effects that run off, so see which a ridge has to hold.
    Then go on towards the supremum, under fainter ones."""

    def under(size: float, start: Start | None) -> Optimum:
        ridge = np.zeros(problem.n_effects) if problem.penalty is None else problem.penalty.copy()
        ridge[problem.n_slopes :] = size * unit
        return _by_best_method(problem._replace(penalty=ridge), threads, max_iter, start)

    held, p = under(_LIGHT_RIDGE, None), problem.n_slopes
    loose = p + np.flatnonzero(unit * held.solution.beta_cov.diagonal()[p:] > _LOOSE)
    if not (len(loose) and held.solution.decrement < _LIGHT_RIDGE * unit):
        return None
    separating = held.separating + loose.tolist()
    for size in _LIGHT_RIDGE / 30, _LIGHT_RIDGE / 1000:
        cut, beta, _, loglik, *_ = held.solution
        further = under(size, (cut if held.kept is None else cut[support.under(held.kept)], beta))
        if not (further.solution.loglik > loglik and np.isfinite(further.solution.decrement)):
            break
        held = further
    failed = held.solution._replace(status=Status.OUT_OF_STEPS)
    return held._replace(solution=failed, separating=separating)


def maximize(problem: Problem, cut: Floats, beta: Floats, max_iter: int, *rest: Any) -> Solution:
    """`newton.maximize`, or its equal for problems whose spans would make that slow."""
    method = active_set.maximize if _has_many_spans(problem) else newton.maximize
    return method(problem, cut, beta, max_iter, *rest)


def _has_many_spans(problem: Problem) -> bool:
    first, last = problem.first, problem.last
    if not 0 < first.item(-1) < last.item(-1) < problem.n_categories - 1:
        return False  # spans come last
    fresh = np.append(True, (first[1:] != first[:-1]) | (last[1:] != last[:-1]))
    return int(np.count_nonzero(fresh & problem.spans())) > _FEW_SPANS


def _from_guess(problem: Problem, threads: int, max_iter: int) -> Optimum:
    """Fit on a guess of the support. Unless that proves to be the maximum, search on from there."""
    if support.covered_alone(problem).mean() > 0.5 and not problem.spans().any():
        kept = support.fewest(problem)  # a few limits cross, among many measured values
        smaller, rows = support.reduced(problem, kept)
        cut, beta = next(starting_values(smaller, threads))
    else:
        fit, kept = barrier.guess(problem, threads, max_iter)
        smaller, rows = support.reduced(problem, kept)
        cut, beta = fit.cut[np.append(kept, True)], fit.beta
    steps = min(max_iter, _PATIENCE // 2)
    solution = newton.maximize(smaller, cut, beta, steps, threads, 0.0, _LEAST_PIVOT)
    tied = solution.cut[support.under(kept)]
    converged = solution.status == Status.CONVERGED
    if converged and not support.wanted(problem, kept, problem.terms(tied, solution.beta)).any():
        return Optimum(smaller, solution, [], kept, rows)
    return _by_active_set(problem, threads, max_iter, (tied, solution.beta))


def _by_active_set(problem: Problem, threads: int, max_iter: int, start: Start | None) -> Optimum:
    starts = active_set.starting_values(problem, threads)
    optimum = _climb(active_set.maximize, problem, threads, max_iter, start, starts)
    if problem.soft is None:
        return optimum
    cut = optimum.solution.cut
    kept = support.covering(problem, support.with_mass(problem, cut))
    smaller, rows = support.reduced(problem, kept)
    solution = optimum.solution._replace(cut=cut[np.append(kept, True)])
    return Optimum(smaller, solution, optimum.separating, kept, rows)


def _climb(
    maximize: Callable[..., Solution],
    problem: Problem,
    threads: int,
    max_iter: int,
    start: Start | None,
    starts: Iterator[Start],
) -> Optimum:
    """Try `start` and then `starts` for a few steps each. Go on with the best if that can help."""
    steps = min(max_iter, _PATIENCE)
    given = [] if start is None else [(start[0].copy(), start[1])]
    failures = []
    for cut, beta in chain(given, starts):
        solution = maximize(problem, cut, beta, steps, threads, 0.0, _LEAST_PIVOT)
        if solution.status == Status.CONVERGED:
            return Optimum(problem, solution, [])
        failures.append(solution)

    # A head start leaves a separated fit further out, where its other slopes have fewer digits.
    solution = max(failures, key=lambda failure: np.fmax(failure.loglik, -np.inf))
    if failures[-1].loglik > solution.loglik - _AS_GOOD:
        solution = failures[-1]
    if solution.status == Status.SINGULAR and (groups := identification.collinear_groups(problem)):
        raise Collinear(groups)
    separating = identification.separating_columns(problem)
    left = max_iter - solution.n_iter
    if solution.status == Status.BAD_START or not left:
        return Optimum(problem, solution, separating)
    if not separating:
        rest = maximize(problem, solution.cut, solution.beta, left, threads)
        solution = rest._replace(n_iter=solution.n_iter + rest.n_iter)
    elif not solution.decrement < 0.01:
        solution = _reined_in(problem, solution, separating, min(left, _PATIENCE), threads)
    return Optimum(problem, solution, separating)


def _reined_in(
    problem: Problem, stuck: Solution, separating: list[int], steps: int, threads: int
) -> Solution:
    """The information along a separating direction may sink under its rounding, even before the
    other slopes are found. A faint ridge on its columns gives those slopes and their errors."""
    ridge = np.zeros(problem.n_effects) if problem.penalty is None else problem.penalty.copy()
    ridge[separating] = _FAINT * problem.row_weights().sum()
    climb = maximize if problem.soft is None else active_set.maximize
    held = climb(problem._replace(penalty=ridge), stuck.cut.copy(), stuck.beta, steps, threads)
    if held.loglik > stuck.loglik:
        return held._replace(n_iter=stuck.n_iter + held.n_iter, status=stuck.status)
    return stuck._replace(beta_cov=held.beta_cov)
