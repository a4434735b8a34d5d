"""A quick guess at which soft categories have mass, for problems with few spans.

A soft category may have mass zero at the maximum, where the compiled solver cannot go. So give
each an imaginary row of weight mu. That adds mu log(mass) to the objective: a logarithmic barrier.
As mu falls, a real mass settles and an empty one falls with it.

An offset keeps each imaginary row at the middle of its category. Far out in a loglog's tail, even
a tiny mu would otherwise pull on the cuts harder than the data do.
"""

from __future__ import annotations

import numpy as np

from cpmcore._core.newton import maximize
from cpmcore._core.problem import Problem, Solution, Status
from cpmcore._core.start import starting_values
from cpmcore._intervals import support
from cpmcore._typing import Bools

_LAST_MU = 1e-11  # as a share of the total weight
_SETTLED = 0.6  # a tenth of mu leaves an empty gap 0.1 of itself, or 0.32 in the degenerate case


def guess(problem: Problem, threads: int, max_iter: int) -> tuple[Solution, Bools]:
    """The fit at the least mu, and the categories whose mass has stopped falling."""
    soft = problem.soft
    assert soft is not None
    n, p = problem.X.shape
    weights, extra, factor = problem.row_weights(), len(soft), problem.factor
    barrier, rows = problem._replace(
        first=np.append(problem.first, soft),
        last=np.append(problem.last, soft),
        X=np.vstack([problem.X, np.zeros((extra, p))]),
        weights=np.append(weights, np.full(extra, weights.mean())),
        offset=None if problem.offset is None else np.append(problem.offset, np.zeros(extra)),
        factor=factor and factor._replace(codes=np.pad(factor.codes, (0, extra))),
    ).arranged()
    for cut, beta in starting_values(barrier, threads):
        solution = maximize(barrier, cut, beta, max_iter, threads, 1e-5)
        if solution.status == Status.CONVERGED:
            break

    imaginary, barrier_weights = np.flatnonzero(rows >= n), barrier.row_weights()
    offset, own = barrier.eta(np.zeros(problem.n_slopes)), barrier.first[imaginary]
    barrier = barrier._replace(offset=offset)
    while True:
        before = np.diff(solution.cut)[soft]
        barrier_weights[imaginary] /= 10
        offset[imaginary] = (solution.cut[own] + solution.cut[own + 1]) / 2
        solution = maximize(barrier, solution.cut, solution.beta, max_iter, threads, 1e-5)
        least = barrier_weights[imaginary[0]] <= _LAST_MU * weights.sum()
        if least or solution.status != Status.CONVERGED:
            break

    kept = np.ones(problem.n_categories, dtype=bool)
    kept[soft] = np.diff(solution.cut)[soft] > _SETTLED * before
    return solution, support.covering(problem, kept)
