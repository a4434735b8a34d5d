"""Find which categories have mass, when some are measured by no row of their own.

Such a *soft* category may have mass zero at the maximum, where Newton's method cannot go. So give
each an imaginary row of weight mu. That adds mu log(mass) to the objective: a logarithmic barrier,
fitted by the ordinary solver. As mu falls, a real mass settles and an empty one falls with it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cpmcore._core.newton import maximize
from cpmcore._core.problem import Problem, Status
from cpmcore._core.start import starting_values
from cpmcore._typing import Bools, Floats, Ints

_LAST_MU = 1e-11  # as a share of the total weight; it bounds what dropping a category can cost
_SETTLED = 0.6  # a tenth of mu leaves an empty gap 0.1 of itself, or 0.32 in the degenerate case


class Support(NamedTuple):
    problem: Problem  # without the empty categories
    kept: Bools
    rows: Ints
    start: tuple[Floats, Floats]
    certain: bool


def find(problem: Problem, threads: int) -> Support:
    soft = problem.soft
    assert soft is not None
    n, p = problem.X.shape
    weights, extra = problem.row_weights(), len(soft)
    barrier, rows = problem._replace(
        first=np.append(problem.first, soft),
        last=np.append(problem.last, soft),
        X=np.vstack([problem.X, np.zeros((extra, p))]),
        weights=np.append(weights, np.full(extra, weights.mean())),
        offset=None if problem.offset is None else np.append(problem.offset, np.zeros(extra)),
    ).arranged()
    imaginary, barrier_weights = np.flatnonzero(rows >= n), barrier.row_weights()

    solution = maximize(barrier, *starting_values(barrier, threads), 100, threads, 1e-5)
    while True:
        before = np.diff(solution.cut)[soft]
        barrier_weights[imaginary] /= 10
        solution = maximize(barrier, solution.cut, solution.beta, 100, threads, 1e-5)
        certain = solution.status == Status.CONVERGED
        if not certain or barrier_weights[imaginary[0]] <= _LAST_MU * weights.sum():
            break

    kept = np.ones(problem.n_categories, dtype=bool)
    kept[soft] = np.diff(solution.cut)[soft] > _SETTLED * before
    under = np.append(0, np.cumsum(kept))  # kept categories under each cut
    reduced, rows = problem._replace(
        n_categories=int(under[-1]),
        first=under[problem.first],
        last=under[problem.last + 1] - 1,
        soft=None,
    ).arranged()
    start = solution.cut[np.append(kept, True)], solution.beta
    return Support(reduced, kept, rows, start, certain)
