"""Maximise the likelihood, and where that fails find out why."""

from __future__ import annotations

from itertools import chain
from typing import NamedTuple

import numpy as np

from cpmcore._core import diagnosis, support
from cpmcore._core.newton import maximize
from cpmcore._core.problem import Problem, Solution, Status
from cpmcore._core.start import starting_values
from cpmcore._typing import Bools, Floats, Ints

MAX_ITER = 100

# A column with less than this share of its sum of squares to itself would leave the standard
# errors with fewer than about five digits.
_LEAST_PIVOT = 1e-10

# Most fits take under ten steps. After this many, look for separation before going on.
_PATIENCE = 30


class Collinear(Exception):
    """`groups` lists sets of columns, of which the last is made by the others and a constant."""

    def __init__(self, groups: list[list[int]]) -> None:
        self.groups = groups


class Optimum(NamedTuple):
    problem: Problem  # as given, less any categories that have no mass
    solution: Solution
    separating: list[int]  # the columns whose slopes run off to infinity
    kept: Bools | None = None  # which of the given categories remain; None if all
    rows: Ints | None = None  # the given row that each row is; None if the order is the same


def solve(
    problem: Problem,
    threads: int = 1,
    max_iter: int = MAX_ITER,
    start: tuple[Floats, Floats] | None = None,
) -> Optimum:
    """Fit from `start`, a pair of cuts and slopes, or from scratch if there is none or it fails."""
    n, p = len(problem.first), problem.n_slopes
    if p >= n and (groups := diagnosis.collinear_groups(problem)):
        raise Collinear(groups)  # before the p x p matrices can exhaust the memory
    if problem.soft is not None:
        found = support.find(problem, threads)
        optimum = solve(found.problem, threads, max_iter, found.start)
        solution = optimum.solution
        if solution.status == Status.CONVERGED and not found.certain:
            solution = solution._replace(status=Status.STALLED)
        return optimum._replace(solution=solution, kept=found.kept, rows=found.rows)

    steps = min(max_iter, _PATIENCE)
    given = [] if start is None else [(start[0].copy(), start[1])]
    failures = []
    for cut, beta in chain(given, starting_values(problem, threads)):
        solution = maximize(problem, cut, beta, steps, threads, 0.0, _LEAST_PIVOT)
        if solution.status == Status.CONVERGED:
            return Optimum(problem, solution, [])
        failures.append(solution)

    solution = max(failures, key=lambda failure: np.fmax(failure.loglik, -np.inf))
    if solution.status == Status.SINGULAR and (groups := diagnosis.collinear_groups(problem)):
        raise Collinear(groups)
    separating = diagnosis.separating_columns(problem)
    if not separating and solution.status != Status.BAD_START and solution.n_iter < max_iter:
        rest = maximize(problem, solution.cut, solution.beta, max_iter - solution.n_iter, threads)
        solution = rest._replace(n_iter=solution.n_iter + rest.n_iter)
    return Optimum(problem, solution, separating)
