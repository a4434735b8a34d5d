"""Name the columns that leave a likelihood without a unique, finite maximum."""

from __future__ import annotations

import numpy as np

from cpmcore._core.problem import Problem
from cpmcore._typing import Floats, Ints

_COLLINEAR = 3e-5  # a column's relative distance from the others: a little over the solver's limit
_ROUNDING = 1e-9  # on the scale of X, whose columns have a spread near 1


def _unpenalised(problem: Problem) -> Ints:
    if problem.penalty is None:
        return np.arange(problem.n_slopes)
    return np.flatnonzero(problem.penalty == 0)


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


def collinear_groups(problem: Problem, most: int = 3) -> list[list[int]]:
    """Each group ends with a column that its other members and the intercepts reproduce."""
    columns, rows = _unpenalised(problem), problem.informative()
    weights = problem.row_weights()[rows]
    X = problem.dense().X[rows][:, columns[: len(weights) + most]]
    X = centred(X, weights, problem.stratum_of(problem.first[rows])) * np.sqrt(weights)[:, None]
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
    problem = problem.dense()
    pairs = _OrderedPairs(problem)
    alone = [k for k in _unpenalised(problem).tolist() if pairs.ordered_by(problem.X[:, k])]
    rest = np.setdiff1d(_unpenalised(problem), alone)
    while len(rest) > 1 and (used := _separating_blend(problem.X[:, rest], pairs)) is not None:
        alone += rest[used].tolist()
        rest = np.delete(rest, used)
    return sorted(alone)


class _OrderedPairs:
    """All pairs of rows of one stratum in which the first one's range lies wholly under the
    second one's."""

    def __init__(self, problem: Problem) -> None:
        stratum, bounds = problem.stratum_of(problem.first), problem.bounds()
        self.by_last = np.argsort(problem.last, kind="stable")
        self.stratum = stratum[self.by_last]
        lasts, firsts = problem.last[self.by_last], np.sort(problem.first)
        starts = lasts.searchsorted(bounds)  # of each stratum's rows, in either order
        self.stop = lasts.searchsorted(problem.first)  # in `by_last`, of the rows under each
        n_under = self.stop - starts[stratum]
        n_over = starts[stratum + 1] - firsts.searchsorted(problem.last, "right")
        self.upper = np.flatnonzero(n_under)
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

    def ordered_by(self, score: Floats) -> bool:
        rise = float(score @ self.balance)
        return abs(rise) > _ROUNDING and self.falls(np.sign(rise) * score)[0].max() <= _ROUNDING


def _separating_blend(X: Floats, pairs: _OrderedPairs) -> Ints | None:
    """Maximise the rises over sum |d| <= 1, which favours few columns. The linear programme has a
    constraint for every pair, so add only those that its answers break."""
    from scipy.optimize import linprog

    p = X.shape[1]
    rises = pairs.balance @ X
    constraints = np.empty((0, p))
    for _ in range(100 + 10 * p):
        answer = linprog(
            np.append(-rises, rises),
            A_ub=np.vstack([np.hstack([constraints, -constraints]), np.ones(2 * p)]),
            b_ub=np.append(np.zeros(len(constraints)), 1.0),
            options={"primal_feasibility_tolerance": 1e-10},
        )
        if not answer.success:
            return None
        d = answer.x[:p] - answer.x[p:]
        if np.abs(d).sum() < 0.5 or rises @ d <= _ROUNDING:
            return None
        fall, lower = pairs.falls(X @ d)
        if fall.max() <= _ROUNDING:
            return np.flatnonzero(np.abs(d) > 1e-7)
        worst = np.argsort(-fall)[: 20 + p]
        worst = worst[fall[worst] > _ROUNDING]
        broken = X[lower[worst]] - X[pairs.upper[worst]]
        constraints = np.vstack([constraints, broken / np.abs(broken).max(axis=1, keepdims=True)])
    return None
