"""Find which categories have mass, when some are measured by no row of their own.

Such a *soft* category may have mass zero at the maximum, where Newton's method cannot go. So give
each an imaginary row of weight mu. That adds mu log(mass) to the objective: a logarithmic barrier,
fitted by the ordinary solver. As mu falls, a real mass settles and an empty one falls with it.

An offset keeps each imaginary row at the middle of its category. Far out in a loglog's tail, even
a tiny mu would otherwise pull on the cuts harder than the data do.

That gives a good guess. Rounds without the barrier then drop each category whose gap closes, and
restore each that would gain from mass, until the Karush-Kuhn-Tucker conditions hold.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cpmcore._core.links import Terms
from cpmcore._core.newton import maximize
from cpmcore._core.problem import Problem, Solution, Status
from cpmcore._core.start import starting_values
from cpmcore._typing import Bools, Floats, Ints

_LAST_MU = 1e-11  # as a share of the total weight
_SETTLED = 0.6  # a tenth of mu leaves an empty gap 0.1 of itself, or 0.32 in the degenerate case
_CLOSED = 1e-6  # a gap that one round shrinks to this share is on its way to zero
_MOST_ROUNDS = 100


class Support(NamedTuple):
    problem: Problem  # without the empty categories
    kept: Bools
    rows: Ints
    start: tuple[Floats, Floats]
    certain: bool  # whether `start` is known to be the maximum over all categories


def find(problem: Problem, threads: int) -> Support:
    fit, kept = _under_barrier(problem, threads)
    cut, idle = fit.cut[np.append(kept, True)], 0
    for _ in range(_MOST_ROUNDS):
        smaller, rows = reduced(problem, kept)
        fit = maximize(smaller, cut.copy(), fit.beta, 15, threads)
        converged, tied = fit.status == Status.CONVERGED, fit.cut[under(kept)]
        found = Support(smaller, kept, rows, (fit.cut, fit.beta), False)
        if converged:
            gaining = wanted(problem, kept, problem.terms(tied, fit.beta))
            if not gaining.any():
                return found._replace(certain=True)
            kept = kept | gaining
            cut, over = tied[np.append(kept, True)], np.flatnonzero(gaining[kept]) + 1
            cut[over] += 1e-3 * np.minimum(cut[over + 1] - cut[over], 1.0)
        else:
            is_open = np.abs(np.diff(fit.cut)) >= _CLOSED * np.abs(np.diff(cut))
            kept = covering(problem, kept & is_open[under(kept)[:-1]])
            cut = tied[np.append(kept, True)]
            idle += np.array_equal(kept, found.kept)
            if idle > 5:
                break
    return found


def wanted(problem: Problem, kept: Bools, terms: Terms) -> Bools:
    """Dropped categories that would gain from mass: the likeliest in each run of them.

    The cuts of a run are tied, and the forces on them sum to zero. A category gains if those
    under it pull down, and so those over it up."""
    run, size = under(kept), len(kept) + 1
    low = np.bincount(problem.first, terms.g_low, size)
    high = np.bincount(problem.last + 1, terms.g_high, size)
    pull = -np.cumsum(low + high)
    pull -= np.append(0.0, pull)[run.searchsorted(run)]
    noise = 1e-7 * (np.bincount(run, high - low)[run] + problem.row_weights().mean())
    excess = np.where(np.append(kept, True), 0.0, pull - noise)
    by_run = np.lexsort((-excess, run))
    best = by_run[np.diff(run[by_run], prepend=-1) > 0]
    return np.isin(np.arange(len(kept)), best[excess[best] > 0])


def _under_barrier(problem: Problem, threads: int) -> tuple[Solution, Bools]:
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
        solution = maximize(barrier, cut, beta, 100, threads, 1e-5)
        if solution.status == Status.CONVERGED:
            break

    imaginary, barrier_weights = np.flatnonzero(rows >= n), barrier.row_weights()
    offset, own = barrier.eta(np.zeros(problem.n_slopes)), barrier.first[imaginary]
    barrier = barrier._replace(offset=offset)
    while True:
        before = np.diff(solution.cut)[soft]
        barrier_weights[imaginary] /= 10
        offset[imaginary] = (solution.cut[own] + solution.cut[own + 1]) / 2
        solution = maximize(barrier, solution.cut, solution.beta, 100, threads, 1e-5)
        least = barrier_weights[imaginary[0]] <= _LAST_MU * weights.sum()
        if least or solution.status != Status.CONVERGED:
            break

    kept = np.ones(problem.n_categories, dtype=bool)
    kept[soft] = np.diff(solution.cut)[soft] > _SETTLED * before
    return solution, covering(problem, kept)


def covering(problem: Problem, kept: Bools) -> Bools:
    """`kept`, and the last category of any row that has none, as one lighter than mu may not."""
    count = under(kept)
    bare = count[problem.first] == count[problem.last + 1]
    return kept | (np.bincount(problem.last[bare], minlength=len(kept)) > 0)


def reduced(problem: Problem, kept: Bools) -> tuple[Problem, Ints]:
    count = under(kept)
    smaller = problem._replace(first=count[problem.first], last=count[problem.last + 1] - 1)
    strata = None if problem.strata is None else np.append(count, count[-1] + 1)[problem.strata]
    return smaller._replace(n_categories=int(count[-1]), soft=None, strata=strata).arranged()


def under(kept: Bools) -> Ints:
    """For each cut, the number of kept categories under it."""
    return np.append(0, np.cumsum(kept, dtype=np.int64))
