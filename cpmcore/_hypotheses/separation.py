"""The model that a separated one tends to, whose maximum is the other's supremum.

Along a separating direction d, rows with different x d move ever further apart, until no intercept
concerns them both. So in the limit each value of x d is a stratum. One whose results cannot be
ordered has a likelihood of 1, and a column that is constant within strata has no more effect.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cpmcore._core import identification
from cpmcore._core.problem import Problem
from cpmcore._model import stratified
from cpmcore._outcome import Outcome
from cpmcore._typing import Floats, Ints

_TIED = 1e-7  # on the scale of X, whose columns have a spread near 1


class Limit(NamedTuple):
    problem: Problem
    rows: Ints | slice = slice(None)  # the given row that each row is
    columns: Ints | slice = slice(None)  # and likewise each column


def limit(problem: Problem, outcome: Outcome) -> Limit | None:
    """A problem that is not separated, or None if the columns order all the results."""
    rows, columns = np.arange(len(outcome)), np.arange(problem.n_slopes)
    while (d := identification.separating_direction(problem)) is not None:
        codes = _levels(problem.times(d), problem.stratum_of(problem.first))
        count = int(codes.max()) + 1
        highest, lowest = np.zeros(count, np.int64), np.full(count, problem.n_categories)
        np.maximum.at(highest, codes, problem.first)
        np.minimum.at(lowest, codes, problem.last)
        kept = np.flatnonzero((lowest < highest)[codes])
        if not len(kept):
            return None
        bare, order, *_ = stratified(
            problem.link, outcome[rows[kept]], codes[kept], range(count), 1
        )
        rows, taken = rows[kept[order]], problem.take(kept[order])
        problem = bare._replace(
            X=taken.X, factor=taken.factor, weights=taken.weights, offset=taken.offset
        )
        idle = [group[-1] for group in identification.collinear_groups(problem, problem.n_slopes)]
        problem = problem.keep_columns(np.delete(np.arange(problem.n_slopes), idle))
        columns = np.delete(columns, idle)
    return Limit(problem, rows, columns)


def way_of(problem: Problem, outcome: Outcome, k: int) -> float:
    """1 or -1 if slope k runs off that way, 0 if it is finite, and NaN if any value is as good."""
    rest = limit(problem.keep_columns(np.delete(np.arange(problem.n_slopes), k)), outcome)
    if rest is None:
        return np.nan
    X = np.column_stack([rest.problem.X, problem.column(k)[rest.rows]])
    if identification.collinear_groups(wider := rest.problem._replace(X=np.ascontiguousarray(X))):
        return np.nan
    d = identification.separating_direction(wider)
    return 0.0 if d is None else float(np.sign(d[-1]))


def _levels(score: Floats, stratum: Ints) -> Ints:
    """A code for each distinct score of each stratum."""
    order = np.lexsort((score, stratum))
    fresh = (np.diff(score[order]) > _TIED) | (np.diff(stratum[order]) > 0)
    codes = np.zeros(len(order), np.int64)
    codes[order[1:]] = np.cumsum(fresh)
    return codes
