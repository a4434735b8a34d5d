"""Name the columns that leave a likelihood without a unique, finite maximum."""

from __future__ import annotations

from typing import Any

import numpy as np

from cpmcore._core.problem import Problem
from cpmcore._typing import Floats, Ints

_COLLINEAR = 3e-5  # a column's relative distance from the others: a little over the solver's limit
_ROUNDING = 1e-9  # on the scale of X, whose columns have a spread near 1


def _unpenalised(problem: Problem) -> Ints:
    if problem.penalty is None:
        return np.arange(problem.n_slopes)
    return np.flatnonzero(problem.penalty[: problem.n_slopes] == 0)


def centred(X: Floats, weights: Floats, stratum: Ints) -> Floats:
    """X less its weighted mean in each stratum: what the intercepts cannot stand in for."""
    if len(X) == 0 or stratum.min() == stratum.max():
        X = X - X[:1]  # so that a constant becomes exactly zero
        return X - weights @ X / max(weights.sum(), 1e-300)
    from scipy.sparse import csr_array

    _, firsts, stratum = np.unique(stratum, return_index=True, return_inverse=True)
    X = X - X[firsts][stratum]
    shares = weights / np.maximum(np.bincount(stratum, weights), 1e-300)[stratum]
    return X - (csr_array((shares, (stratum, np.arange(len(X))))) @ X)[stratum]


def centred_squares(problem: Problem, weights: Floats) -> Floats:
    """(p, p): the weighted sums of squares and products of the columns, each centred in the strata.
    Those in `problem.X` must be so already."""
    columns, factor = problem.matrix(), problem.factor
    if factor is None:
        return columns.T @ (columns * weights[:, None])
    from scipy.sparse import csr_array

    squares = (columns.T @ (columns * weights[:, None])).toarray()
    # Once centred, two levels have minus the product `shared`. A level's products with all the
    # levels sum to zero, which gives its own square without a subtraction.
    stratum = problem.stratum_of(problem.first)
    shape = len(problem.bounds()) - 1, factor.n_columns + 1
    shares = weights / np.sqrt(np.maximum(np.bincount(stratum, weights), 1e-300))[stratum]
    cells = csr_array((shares, (stratum, factor.codes)), shape)
    shared = (cells.T @ cells).toarray()
    np.fill_diagonal(shared, 0.0)
    squares[factor.columns, factor.columns] = (np.diag(shared.sum(axis=1)) - shared)[1:, 1:]
    return squares


def _root_of_squares(problem: Problem) -> Floats:
    """A matrix whose columns have those sums. With a factor it is p x p, and good to half the
    digits."""
    weights = problem.row_weights()
    X = centred(problem.X, weights, problem.stratum_of(problem.first))
    if problem.factor is None:
        return X * np.sqrt(weights)[:, None]
    squares = centred_squares(problem._replace(X=X), weights)
    lengths = np.sqrt(squares.diagonal())
    units = np.where(lengths > 0, lengths, 1.0)
    values, vectors = np.linalg.eigh(squares / units / units[:, None])
    return np.sqrt(np.maximum(values, 0.0))[:, None] * vectors.T * lengths


def collinear_groups(problem: Problem, most: int = 3) -> list[list[int]]:
    """Each group ends with a column that its other members and the intercepts reproduce."""
    rows = np.flatnonzero(problem.informative())
    columns = _unpenalised(problem)[: len(rows) + most]
    X = _root_of_squares(problem.take(rows).keep_columns(columns))
    R = np.asarray(np.linalg.qr(X / np.maximum(np.linalg.norm(X, axis=0), 1e-300), mode="r"))

    basis = np.empty((len(R), 0))
    free: list[int] = []
    groups = []
    for k, column in enumerate(R.T):
        rest = column - basis @ (basis.T @ column)
        rest -= basis @ (basis.T @ rest)
        if np.linalg.norm(rest) > _COLLINEAR:
            basis = np.column_stack([basis, rest / np.linalg.norm(rest)])
            free.append(k)
            continue
        shares = np.abs(np.linalg.lstsq(R[:, free], column, rcond=None)[0])
        members = [j for j, share in zip(free, shares, strict=True) if share > 1e-4]
        groups.append(columns[[*members, k]].tolist())
        if len(groups) == most:
            break
    return groups


def separating_columns(problem: Problem) -> list[int]:
    """The columns of directions d along which the likelihood rises for ever.

    That happens when x d never falls from one row to a row whose outcome is surely higher. The
    test is exact, and does not depend on the link or on where Newton's method stopped.
    """
    pairs, free = _OrderedPairs(problem), _unpenalised(problem)
    alone = [k for k in free.tolist() if pairs.ordered_by(problem.column(k))]
    X, rest = problem.matrix(), np.setdiff1d(free, alone)
    while len(rest) > 1 and (d := _separating_blend(X[:, rest], pairs)) is not None:
        alone += rest[d != 0].tolist()
        rest = rest[d == 0]
    return sorted(alone)


def separating_direction(problem: Problem) -> Floats | None:
    """One such d, if there is any, for a problem without a penalty."""
    pairs, columns = _OrderedPairs(problem), map(problem.column, range(problem.n_slopes))
    d = np.array([np.sign(x @ pairs.balance) * pairs.ordered_by(x) for x in columns])
    if d.any():
        return d
    return _separating_blend(problem.matrix(), pairs) if len(d) > 1 else None


class _OrderedPairs:
    """All pairs of rows of one stratum in which the first one's range lies wholly under the
    second one's."""

    def __init__(self, problem: Problem) -> None:
        stratum, bounds = problem.stratum_of(problem.first), problem.bounds()
        self.by_last = np.argsort(problem.last, kind="stable")
        self.stratum = stratum[self.by_last]
        self.by_first = np.argsort(problem.first, kind="stable")
        lasts, firsts = problem.last[self.by_last], problem.first[self.by_first]
        starts = lasts.searchsorted(bounds)  # of each stratum's rows, in either order
        self.stop = lasts.searchsorted(problem.first)  # in `by_last`, of the rows under each
        self.start = firsts.searchsorted(problem.last, "right")  # in `by_first`, of those over it
        n_under, n_over = self.stop - starts[stratum], starts[stratum + 1] - self.start
        self.upper, self.lower = np.flatnonzero(n_under), np.flatnonzero(n_over)
        self.balance = (n_under - n_over) / len(n_over)  # score @ balance sums the rises

    def falls(self, score: Floats) -> tuple[Floats, Ints]:
        """For each row in `upper`: the most by which a row under it scores more, and that row."""
        ordered = score[self.by_last]
        if self.stratum[0] != self.stratum[-1]:  # complex numbers order by their real part first
            ordered = self.stratum + 1j * ordered
        leads = ordered == np.maximum.accumulate(ordered)
        holder = np.maximum.accumulate(np.where(leads, np.arange(len(leads)), 0))
        best = self.by_last[holder[self.stop[self.upper] - 1]]
        return score[best] - score[self.upper], best

    def neighbours(self, most: int) -> tuple[Ints, Ints]:
        """Pairs from samples of the rows: with the row just over each, and with that just under."""
        lower, upper = (rows[:: 1 + len(rows) // most] for rows in (self.lower, self.upper))
        under, over = self.by_last[self.stop[upper] - 1], self.by_first[self.start[lower]]
        return np.append(lower, under), np.append(over, upper)

    def ordered_by(self, score: Floats) -> bool:
        rise = float(score @ self.balance)
        return abs(rise) > _ROUNDING and self.falls(np.sign(rise) * score)[0].max() <= _ROUNDING


def _separating_blend(X: Any, pairs: _OrderedPairs) -> Floats | None:
    """Maximise the rises over sum |d| <= 1, which favours few columns. The linear programme has a
    constraint for every pair, so begin with a sample, and add those that its answers break."""
    from scipy.optimize import linprog
    from scipy.sparse import csr_array, hstack, vstack

    def falls_between(lower: Ints, upper: Ints) -> Any:
        """Constraints, each scaled to a largest entry of 1. A fall of mere rounding is none."""
        falls = csr_array(X[lower] - X[upper])
        size = abs(falls).max(axis=1).toarray().reshape(-1, 1)
        falls = falls * ((size > _ROUNDING) / np.maximum(size, _ROUNDING))
        return hstack([falls, -falls])

    p = X.shape[1]
    rises = pairs.balance @ X
    if not len(pairs.upper):
        return None
    # A dummy is held only by the few pairs in which it differs, so it needs a larger sample.
    crowded = isinstance(X, np.ndarray) and np.count_nonzero(X) > X.size / 4
    sample = pairs.neighbours(p if crowded else 10 * p)
    constraints = vstack([csr_array(np.ones((1, 2 * p))), falls_between(*sample)])
    for _ in range(100 + 10 * p):
        answer = linprog(
            np.append(-rises, rises),
            A_ub=constraints,
            b_ub=np.eye(1, constraints.shape[0])[0],
            options={"primal_feasibility_tolerance": 1e-10},
        )
        if not answer.success:
            return None
        d = answer.x[:p] - answer.x[p:]
        if np.abs(d).sum() < 0.5 or rises @ d <= _ROUNDING:
            return None
        fall, lower = pairs.falls(X @ d)
        if fall.max() <= _ROUNDING:
            return np.where(np.abs(d) > 1e-7, d, 0.0)
        worst = np.argsort(-fall)[: 20 + p]
        worst = worst[fall[worst] > _ROUNDING]
        constraints = vstack([constraints, falls_between(lower[worst], pairs.upper[worst])])
    return None
