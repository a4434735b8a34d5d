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
        reduced, rows = _reduced(problem, kept)
        fit = maximize(reduced, cut.copy(), fit.beta, 15, threads)
        converged, tied = fit.status == Status.CONVERGED, fit.cut[_under(kept)]
        found = Support(reduced, kept, rows, (fit.cut, fit.beta), False)
        if converged:
            wanted = _wanted(problem, kept, tied, fit.beta)
            if not wanted.any():
                return found._replace(certain=True)
            kept = kept | wanted
            cut, over = tied[np.append(kept, True)], np.flatnonzero(wanted[kept]) + 1
            cut[over] += 1e-3 * np.minimum(cut[over + 1] - cut[over], 1.0)
        else:
            is_open = np.diff(fit.cut) >= _CLOSED * np.diff(cut)
            kept = _covering(problem, kept & is_open[_under(kept)[:-1]])
            cut = tied[np.append(kept, True)]
            idle += np.array_equal(kept, found.kept)
            if idle > 5:
                break
    return found


def _wanted(problem: Problem, kept: Bools, cut: Floats, beta: Floats) -> Bools:
    """Dropped categories that would gain from mass: the likeliest in each run of them.

    The cuts of a run are tied, and the forces on them sum to zero. A category gains if those
    under it pull down, and so those over it up."""
    terms, run, size = problem.terms(cut, beta), _under(kept), len(cut)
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
    weights, extra = problem.row_weights(), len(soft)
    barrier, rows = problem._replace(
        first=np.append(problem.first, soft),
        last=np.append(problem.last, soft),
        X=np.vstack([problem.X, np.zeros((extra, p))]),
        weights=np.append(weights, np.full(extra, weights.mean())),
        offset=None if problem.offset is None else np.append(problem.offset, np.zeros(extra)),
    ).arranged()
    for cut, beta in starting_values(barrier, threads):
        solution = maximize(barrier, cut, beta, 100, threads, 1e-5)
        if solution.status == Status.CONVERGED:
            break

    imaginary, barrier_weights = np.flatnonzero(rows >= n), barrier.row_weights()
    offset, own = barrier.eta(np.zeros(p)), barrier.first[imaginary]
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
    return solution, _covering(problem, kept)


def _covering(problem: Problem, kept: Bools) -> Bools:
    """`kept`, and the last category of any row that has none, as one lighter than mu may not."""
    under = _under(kept)
    bare = under[problem.first] == under[problem.last + 1]
    return kept | (np.bincount(problem.last[bare], minlength=len(kept)) > 0)


def _reduced(problem: Problem, kept: Bools) -> tuple[Problem, Ints]:
    under = _under(kept)
    reduced = problem._replace(first=under[problem.first], last=under[problem.last + 1] - 1)
    return reduced._replace(n_categories=int(under[-1]), soft=None).arranged()


def _under(kept: Bools) -> Ints:
    """For each cut, the number of kept categories under it."""
    return np.append(0, np.cumsum(kept))
