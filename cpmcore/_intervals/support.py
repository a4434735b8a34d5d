"""The support: which categories have mass. Only a soft one can be without.

An empty category has its two cuts tied, so neighbouring ones make a *run* of cuts that move as one.
A fit on the other categories is the maximum over all if no run would gain from coming apart. These
are the Karush-Kuhn-Tucker conditions, and `wanted` checks them. `kept` flags the categories, and
is true at the empty places between strata.
"""

from __future__ import annotations

import numpy as np

from cpmcore._core.links import Terms
from cpmcore._core.problem import Problem
from cpmcore._typing import Bools, Floats, Ints

_NOISE = 1e-7  # the share of the forces on a run that a fit leaves unbalanced


def under(kept: Bools) -> Ints:
    """For each cut, the number of kept categories under it, which is also its run."""
    count = np.zeros(len(kept) + 1, np.int64)
    np.cumsum(kept, out=count[1:])
    return count


def with_mass(problem: Problem, cut: Floats) -> Bools:
    kept = np.ones(problem.n_categories, dtype=bool)
    if problem.soft is not None:
        kept[problem.soft] = cut[problem.soft] < cut[problem.soft + 1]
    return kept


def covered_alone(problem: Problem) -> Bools:
    """The categories that cannot be emptied: those that are all of some row's range."""
    infinite = problem.infinite()
    alone = infinite[:-1] | infinite[1:]
    alone[problem.first[problem.first == problem.last]] = True
    return alone


def wanted(problem: Problem, kept: Bools, terms: Terms) -> Bools:
    """Empty categories that would gain from mass, given the rows' terms at the tied cuts."""
    return gaining(kept, *forces(problem, terms), float(problem.row_weights().mean()))


def forces(problem: Problem, terms: Terms) -> tuple[Floats, Floats]:
    """At each cut: the log-likelihood's gradient, and the sum of the sizes of its rows' parts."""
    size = problem.n_categories + 1
    down = np.asarray(np.bincount(problem.first, terms.g_low, size), np.float64)
    up = np.asarray(np.bincount(problem.last + 1, terms.g_high, size), np.float64)
    return up + down, up - down


def gaining(kept: Bools, force: Floats, strain: Floats, unit: float) -> Bools:
    """In each run, the category that would gain most from mass, if any would.

    A category gains if the cuts under it pull down, and those over it up. `force` and `strain` are
    as `forces` gives them, and `unit` is a row's weight. The forces on a run sum to zero at a fit;
    until then, what they sum to is first taken from all its cuts alike."""
    run, starts = under(kept), np.flatnonzero(np.append(True, kept))
    total = np.add.reduceat(strain, starts)
    drift = np.add.reduceat(force, starts) / np.maximum(total, 1e-300)
    pull = np.cumsum(strain * drift[run] - force)
    pull -= np.append(0.0, pull)[starts][run]
    excess = np.where(np.append(kept, True), 0.0, pull - _NOISE * (total[run] + unit))
    best = np.flatnonzero((excess > 0) & (excess == np.maximum.reduceat(excess, starts)[run]))
    found = np.zeros(len(kept), dtype=bool)
    found[best[np.diff(run[best], prepend=-1) > 0]] = True
    return found


def _bare(problem: Problem, kept: Bools) -> Bools:
    """The rows that have no kept category."""
    count = under(kept)
    return count[problem.first] == count[problem.last + 1]


def covering(problem: Problem, kept: Bools) -> Bools:
    """`kept`, and the last category of any row that has none."""
    bare = _bare(problem, kept)
    return kept | (np.bincount(problem.last[bare], minlength=len(kept)) > 0)


def fewest(problem: Problem) -> Bools:
    """The fewest categories that leave every row one. Each is then all of some row's range."""
    kept, K = covered_alone(problem), problem.n_categories
    bare = _bare(problem, kept)
    soonest = np.full(K + 1, K)  # the first end of a bare row that starts here or later
    np.minimum.at(soonest, problem.first[bare], problem.last[bare])
    soonest = np.minimum.accumulate(soonest[::-1])[::-1]
    category = soonest[0]
    while category < K:
        kept[category], category = True, soonest[category + 1]
    return kept


def relabelled(problem: Problem, kept: Bools) -> Problem:
    """The problem on the kept categories, with its rows in their old order."""
    count = under(kept)
    return problem._replace(
        n_categories=int(count[-1]),
        first=count[problem.first],
        last=count[1:][problem.last] - 1,
        soft=None,
        strata=None if problem.strata is None else np.append(count, count[-1] + 1)[problem.strata],
    )


def reduced(problem: Problem, kept: Bools) -> tuple[Problem, Ints]:
    """The same in the solver's order, and that order."""
    return relabelled(problem, kept).arranged()
