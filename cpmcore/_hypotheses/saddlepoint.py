"""The tails of a score's distribution, where the normal approximation fails.

The score for a new column g is sum(g r), where r is a row's score for its eta. If a few rows carry
g, or few are measured, that sum is far from normal, and the observed information may be near zero.
So take each r as a draw from those of rows that were about as likely to be censored, and find the
tail of the sum by a saddlepoint approximation (Barndorff-Nielsen's r*).

The result is put as the chi-squared statistic that has the same p-value. It replaces the usual one
only when it is clearly smaller, so no test rejects more often for it.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from cpmcore._core.problem import Problem
from cpmcore._hypotheses import cumulants
from cpmcore._hypotheses.projection import Projection, column_blocks
from cpmcore._typing import Array, Bools, Floats, Ints, MaybeSparse

_ATOMS = 48  # values that stand for the r of one kind of row
_MOST_KINDS = 8
_CHECKED_UNDER = 0.1  # larger p-values are left as they are
_NEGLIGIBLE = 0.02  # as a share of a statistic, or of a variance


def _slack(statistic: Any) -> Any:
    """A change of a statistic that is not worth making: at most 1.6-fold in p, down to 5e-8."""
    return 0.3 + _NEGLIGIBLE * statistic


def overrules(saddle: Any, usual: Any) -> Bools:
    """Where the saddlepoint's statistic is to be reported. The usual one may be NaN."""
    return ~(np.asarray(usual) <= saddle + _slack(saddle))


def in_doubt(usual: Any, df: int, skewness: Any) -> Bools:
    """Where that much skewness could matter to a small p-value, or the usual statistic is NaN."""
    from scipy.special import chdtri

    usual = np.asarray(usual)
    matters = skewness * usual**1.5 / 3 > _slack(usual)  # the leading term of the correction
    return np.isnan(usual) | (matters & (usual > chdtri(df, _CHECKED_UNDER)))


class ScoreLaw:
    """The distribution of scores at a fit. Arrays go by the rows of `problem`."""

    def __init__(self, problem: Problem, g_eta: Floats) -> None:
        self.g_eta, self.weights = g_eta, problem.row_weights() * problem.informative()
        r = g_eta / problem.row_weights()
        self.third_moment = float(np.average(np.abs(r) ** 3, weights=self.weights))

        self.kind = _kinds(problem, self.weights)
        self.values, self.shares = _laws(r, self.kind, self.weights)
        self.variances = self.weights * (self.values**2 * self.shares).sum(axis=1)[self.kind]
        self.projection = Projection(problem, self.variances)

    def test(self, G: Array, base: Array) -> tuple[Floats, Floats]:
        """The statistic and the score's variance for each column of G, which is often `base`."""
        from scipy.sparse import csr_array
        from scipy.special import ndtri_exp

        rows, columns = np.divmod(np.flatnonzero(np.not_equal(G, base)), G.shape[1])
        g = np.subtract(G[rows, columns], base[columns], dtype=np.float64)
        carried = csr_array((g, (columns, rows)), G.shape[::-1])
        variance = carried.power(2) @ self.variances
        explained = self.projection.explained(carried)

        # A rare column needs no adjustment, and without one only its carriers count.
        rare = explained < (_NEGLIGIBLE - 1e-12) * variance  # 2 of 100 is not, however it rounds
        statistic = np.empty(len(variance))
        own = carried[rare]
        statistic[rare] = self._statistics(own.indptr, own.indices, own.data, own @ self.g_eta)
        if not rare.all():
            rest = self.projection.residuals(G[:, ~rare].astype(np.float64))
            statistic[~rare], variance[~rare] = self._of_columns(rest), self.variances @ rest**2
        # Each carrier is one of N rows, whatever the model says, so p is at least N^-carriers.
        carriers = np.bincount(columns, self.weights[rows], len(variance))
        log_least = -carriers * np.log(self.weights.sum())
        return np.minimum(statistic, ndtri_exp(log_least - np.log(2)) ** 2), variance

    def joint_test(self, G: MaybeSparse, usual: float) -> float:
        """The `usual` statistic of several columns, or the sum over uncorrelated parts of them."""
        if not in_doubt(usual, G.shape[1], np.inf):
            return usual
        rest, variances = self.projection.residuals, self.variances[:, None]
        covariance = np.hstack([G.T @ (variances * rest(g)) for g in column_blocks(G)])
        turn = np.linalg.inv(np.linalg.cholesky(covariance)).T
        cubes = max((self.weights @ np.abs(rest(g)) ** 3).max() for g in column_blocks(G, turn))
        if not in_doubt(usual, G.shape[1], self.third_moment * cubes):
            return usual
        saddle = float(sum(self._of_columns(rest(g)).sum() for g in column_blocks(G, turn)))
        return saddle if overrules(saddle, usual) else usual

    def _of_columns(self, G: Floats) -> Floats:
        n, q = G.shape
        rows = np.tile(np.arange(n), q)
        return self._statistics(n * np.arange(q + 1), rows, G.T.ravel(), self.g_eta @ G)

    def _statistics(self, starts: Ints, rows: Ints, g: Floats, scores: Floats) -> Floats:
        from scipy.special import log_ndtr, ndtri_exp

        starts, rows = (np.asarray(indices, np.int64) for indices in (starts, rows))
        w, u = cumulants.solve(
            starts, rows, g, scores, self.kind, self.weights, self.values, self.shares
        )
        with np.errstate(divide="ignore", invalid="ignore"):
            # At the greatest score that can occur r* fails, and Chernoff's bound is exact.
            log_tail = np.fmin(log_ndtr(-w - np.log(u / w) / w), -(w**2) / 2)
        deviate = np.where(w < 0.1, w, -ndtri_exp(log_tail))  # r* is 0 / 0 at the centre
        return np.maximum(deviate, 0.0) ** 2


def _kinds(problem: Problem, weights: Floats) -> Ints:
    """Classes of rows by a linear guess at the side on which they are censored. The guess finds
    both the effect of eta and limits that go with a covariate."""
    side = 1.0 * problem.open_above() - problem.open_below()
    totals = np.bincount(side.astype(np.int64) + 1, weights)
    count = int(np.clip((totals.sum() - totals.max()) // 5, 1, _MOST_KINDS))
    if problem.offset is not None:
        problem = problem._replace(X=np.column_stack([problem.X, problem.offset]))
    guess = Projection(problem, weights).fitted((weights * side)[:, None])[:, 0].round(10)
    # A few rounds of k-means, which unlike quantiles keep a small lab with a high limit apart.
    centres = np.unique(np.linspace(guess.min(), guess.max(), count))
    for _ in range(5):
        kind = ((centres[:-1] + centres[1:]) / 2).searchsorted(guess)
        mass, total = np.bincount(kind, weights), np.bincount(kind, weights * guess)
        centres = total[mass > 0] / mass[mass > 0]
    return kind.astype(np.int64)


def _laws(r: Floats, kind: Ints, weights: Floats) -> tuple[Floats, Floats]:
    """(kinds, atoms): the values that each kind's r takes, in order, and their shares."""
    least, most, size = r[weights > 0].min(), r[weights > 0].max(), (kind.max() + 1) * _ATOMS
    edges = (1 - np.cos(np.pi * np.arange(1, _ATOMS) / _ATOMS)) / 2  # closest at the two ends
    cell = kind * _ATOMS + (least + (most - least) * edges).searchsorted(r)
    mass, total = (np.bincount(cell, w, size).reshape(-1, _ATOMS) for w in (weights, weights * r))
    # One more row, spread like all the rows, makes every value possible for every kind.
    mass, total = (part + part.sum(axis=0) / np.count_nonzero(weights) for part in (mass, total))
    mass, total = mass[:, mass[0] > 0], total[:, mass[0] > 0]
    values = total / mass
    values[:, 0], values[:, -1] = least, most
    # Under the model r has mean zero in every row, so weigh each side against the other.
    down, up = ((mass * np.maximum(sign * values, 0)).sum(1, keepdims=True) for sign in (-1, 1))
    shares = mass * np.where(values > 0, down, up)
    return np.ascontiguousarray(values), np.ascontiguousarray(shares / shares.sum(1, keepdims=True))
