"""The covariance of the cuts, the slopes and sd, in a form that needs no rows.

The estimates' errors are written as L xi plus a remainder. The *factors* xi are a few dozen
independent standard normal variables: one for each of curvature.py's directions, then one for each
slope and for sd. The remainder touches the cuts alone, and is what inverse(A) has outside those
directions. So the cuts' block of the inverse information is

    inverse(A) + L diag(share) L',

where a direction's share is its eigenvalue, and a slope's is 1. For a robust fit, xi has instead
the covariance that its independent units show.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from cpmcore._columns import aligned
from cpmcore._core.information import Information, Springs, scores_along
from cpmcore._core.links import Terms
from cpmcore._core.problem import Problem
from cpmcore._covariance.variance import by_unit, row_dots
from cpmcore._errors import InputError
from cpmcore._groups.curvature import Curvature
from cpmcore._typing import Floats, Ints


class Scores(NamedTuple):
    """What robust errors are made of."""

    problem: Problem  # with dense X
    terms: Terms  # posterior means
    units: Ints  # (n,): each row's independent unit
    sd_scores: Floats  # (units,)

    def along(self, d_cut: Floats, d_slopes: Floats) -> Floats:
        """(units, q): each unit's score in q directions of the cuts, and of the slopes and sd."""
        scores = np.outer(self.sd_scores, d_slopes[-1])
        for start in range(0, d_cut.shape[1], 8):
            some = slice(start, start + 8)
            d_eta = self.problem.X @ d_slopes[:-1, some]
            by_row = scores_along(self.problem, self.terms, d_cut[:, some], d_eta)
            scores[:, some] += by_unit(by_row, self.units)
        return scores


@dataclass(eq=False)
class Covariance:
    springs: Springs  # A
    L: Floats  # (K + 1, k): how the cuts move with the factors
    L_slopes: Floats  # (p + 1, k): and how the slopes and sd do
    share: Floats  # (k,)
    variance: Floats  # (K + 1,): the cuts'
    with_factors: Floats  # (K + 1, k): the cuts' covariances with the factors; L unless robust
    factor_cov: Floats  # (k, k): the identity unless robust
    robust: bool = False
    scores: Scores | None = None
    cuts: slice | None = None  # the stratum that `variance`, `with_factors` and any h are for

    @classmethod
    def of(cls, curvature: Curvature, scores: Scores | None) -> Covariance:
        V, shares = curvature.directions.V, curvature.shares
        root = np.linalg.cholesky(np.linalg.inv(curvature.S))
        on_V = np.hstack([curvature.turn / np.sqrt(1 - shares), curvature.F @ curvature.VB @ root])
        L = V.T @ on_V
        L[:, len(V) :] += curvature.W @ root
        L_slopes = np.hstack([np.zeros((len(root), len(V))), root])
        A, share = curvature.A, np.append(shares, np.ones(len(root)))
        if scores is None:
            variance = A.diagonal() + np.einsum("jk,jk,k->j", L, L, share)
            return cls(A.springs, L, L_slopes, share, variance, L, np.eye(len(share)))

        problem, terms, units, _ = scores
        xi = scores.along(L, L_slopes)
        factor_cov = xi.T @ xi
        direct = A.direct(problem, terms, xi[units])
        with_factors = direct + (L * share) @ factor_cov
        variance = A.cluster_squares(problem, terms, units)
        variance += row_dots(L * share, with_factors + direct)
        return cls(A.springs, L, L_slopes, share, variance, with_factors, factor_cov, True, scores)

    @classmethod
    def unknown(cls, size: int, p: int) -> Covariance:
        """For a fit that did not converge."""
        springs = Springs(np.ones(size), np.zeros(size), np.empty((0, 2), np.int64), np.empty(0))
        L, L_slopes = np.full((size, 1), np.nan), np.full((p + 1, 1), np.nan)
        return cls(springs, L, L_slopes, np.ones(1), L[:, 0].copy(), L, np.eye(1))

    def __setstate__(self, state: dict[str, Any]) -> None:
        state.pop("A", None)  # quick to make again
        vars(self).update({name: aligned(value) for name, value in state.items()})

    def within(self, cuts: slice) -> Covariance:
        own = self.variance[cuts], self.with_factors[cuts]
        return replace(self, variance=own[0], with_factors=own[1], cuts=cuts)

    @cached_property
    def A(self) -> Information:
        return Information(self.springs)

    def of_slopes(self) -> Floats:
        """(p + 1, p + 1), with sd last."""
        return self.L_slopes @ self.factor_cov @ self.L_slopes.T

    def of_loadings(self, loadings: Floats) -> Floats:
        """Var(loadings xi), row by row."""
        return row_dots(loadings @ self.factor_cov if self.robust else loadings, loadings)

    def of_functionals(self, h: Floats, loadings: Floats) -> Floats:
        """Var(h cut - loadings xi), row by row."""
        if self.cuts is not None:
            h = np.pad(h, ((0, 0), (self.cuts.start, len(self.L) - self.cuts.stop)))
        hL, pushed = h @ self.L, self.A.solve(np.array(h.T, order="C"))
        if not self.robust:
            rest = row_dots(h, pushed.T) - row_dots(hL * (1 - self.share), hL)
            return np.maximum(rest, 0.0) + self.of_loadings(hL - loadings)
        if self.scores is None:
            raise InputError(
                "A robust interval for this quantity (level=None skips it) needs the fitted rows, "
                "which a saved model leaves out. Fit it again."
            )
        on_factors = (hL * self.share - loadings).T
        moves = self.scores.along(pushed + self.L @ on_factors, self.L_slopes @ on_factors)
        return (moves**2).sum(axis=0)
