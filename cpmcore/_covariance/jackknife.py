"""The jackknife: (G - 1) / G times the sum of the squared moves on leaving out each of G units.

A unit with an even share of the information moves the estimates G / (G - 1) times as far as the
sandwich has it. One with more moves the slopes further, and lifts all the cuts of each stratum;
leverage.py says by how much.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from cpmcore._covariance.arrays import blocks, by_unit, dense, one_hot
from cpmcore._covariance.leverage import Leverage, Regression, further_residuals
from cpmcore._covariance.sandwich import Robust, Sandwich
from cpmcore._covariance.scores import Scores
from cpmcore._typing import Floats, Ints, MaybeSparse


class Jackknife(Robust):
    student = True

    @cached_property
    def sandwich(self) -> Sandwich:
        return Sandwich(self.fit, self.bounds, self.clusters)

    @cached_property
    def _strata(self) -> MaybeSparse:
        """(J, strata): 1 where a finite cut lies in a stratum."""
        sizes, finite = np.diff(self.bounds), np.ones(self.size)
        finite[self.bounds[:-1]] = finite[self.bounds[1:] - 1] = 0.0
        return one_hot(np.repeat(np.arange(len(sizes)), sizes), len(sizes), finite)

    @property
    def _inflation(self) -> float:
        return self.scores.n_units / (self.scores.n_units - 1)

    @cached_property
    def _linear(self) -> tuple[Regression, Floats]:
        """The regression whose fit to each unit's `g` is that unit's further move, and its W."""
        linear, units = self.fit.regression, self.scores.units
        W = linear.whitener()
        further = further_residuals(linear, W, units) - linear.g / (self.scores.n_units - 1)
        return linear._replace(g=further / self._inflation), W

    @cached_property
    def held_out(self) -> Scores:
        """To first order, as they would be at the fit without each row's own unit."""
        linear, terms = self.fit.regression, self.scores.terms
        further = further_residuals(linear, linear.whitener(), self.scores.units)
        fall = np.divide(
            further, linear.w, out=np.zeros(len(further)), where=linear.w > 0
        )  # of eta
        low, high, root = terms.e_low * fall, terms.e_high * fall, np.sqrt(self._inflation)
        moved = terms._replace(
            g_low=(terms.g_low - low) / root,
            g_high=(terms.g_high - high) / root,
            g_eta=(terms.g_eta + low + high) / root,
        )
        return self.scores._replace(terms=moved)

    def _further(self, functionals: Floats) -> Floats:
        """(units, m): the further moves of functionals (q, m) of the regression's coefficients."""
        linear, W = self._linear
        return by_unit(linear.T @ (W @ (W.T @ functionals)), self.scores.units, linear.g)

    @cached_property
    def _carried(self) -> Floats:
        """(k, q): how the border moves with the regression's coefficients, which are the slopes
        and minus each stratum's cuts."""
        inverse, p = self.fit.inverse, self.scores.X.shape[1]
        carried = np.eye(len(inverse.V), p + self._strata.shape[1])
        carried[p:] = 0.0
        if inverse.M is not None and len(own := np.flatnonzero(inverse.share != 1)):
            # Such a direction measures how far the cuts lie from where the slopes would take them.
            forces = inverse.springs.finite().times(inverse.M[:, own] * (1 - inverse.share[own])).T
            carried[own] = -np.hstack([forces @ inverse.M[:, :p], forces @ self._strata])
        return carried

    def moves(self, h: Floats | None, b: Floats) -> Floats:
        functionals = self._carried.T @ b
        if h is not None:
            functionals[self.scores.X.shape[1] :] -= self._strata.T @ h
        return np.sqrt(self._inflation) * (self.sandwich.moves(h, b) + self._further(functionals))

    def gathered(self, values: Floats) -> tuple[Floats, Floats]:
        linear, W = self._linear
        further = W @ (W.T @ (linear.T.T @ (linear.g[:, None] * values[self.scores.units])))
        d_cut, d_border = self.sandwich.gathered(values)
        d_cut -= self._strata @ further[self.scores.X.shape[1] :]
        d_border += self._carried @ further
        return np.sqrt(self._inflation) * d_cut, np.sqrt(self._inflation) * d_border

    @cached_property
    def cut_variances(self) -> Floats:
        found, count = self.sandwich.cut_variances.copy(), len(self.bounds) - 1
        levels = np.eye(len(self._linear[1]))[:, -count:]
        for some in blocks(count, len(self.scores.units)):
            lifts = -self._further(levels[:, some])
            added = 2 * self.sandwich.gathered(lifts)[0] + (lifts**2).sum(axis=0)
            found += (added * dense(self._strata[:, some])).sum(axis=1)
        return self._inflation * found

    def cut_covariances(self, j: Ints, k: Ints) -> Floats:
        found, count = self.sandwich.cut_covariances(j, k), len(self.bounds) - 1
        levels = np.eye(len(self._linear[1]))[:, -count:]
        of_j, of_k = self.bounds.searchsorted([j, k], "right") - 1
        for stratum in np.union1d(of_j, of_k):
            lift = -self._further(levels[:, [stratum]])
            # One cut's lift with the other's move by the sandwich, and with half of its lift.
            whole = self.gathered(lift)[0] / np.sqrt(self._inflation)
            added = (self.sandwich.gathered(lift)[0] + whole)[:, 0] / 2
            found += (of_j == stratum) * added[k] + (of_k == stratum) * added[j]
        return self._inflation * found

    @cached_property
    def leverage(self) -> Leverage | None:
        if np.isnan(self.fit.V).any():
            return None
        return Leverage.of(self.fit.regression.sampled(), self.scores.units)

    def df(self, x: MaybeSparse, h: MaybeSparse | None = None) -> Floats:
        found = np.full(x.shape[0], np.nan)
        if self.leverage is None:
            return found
        q = len(self.leverage.whitener)
        p = q - self._strata.shape[1]
        for some in blocks(len(found), q):
            functionals = np.zeros((len(found[some]), q))
            functionals[:, :p] = dense(x[some])[:, :p]
            if h is not None:
                functionals[:, p:] = dense(h[some] @ self._strata)
            found[some] = self.leverage.df(functionals)
        return found

    @property
    def units_df(self) -> float:
        return np.nan if self.clusters is None else float(self.clusters.max())

    def joint_df(self, columns: Sequence[int]) -> float:
        if self.leverage is None:
            return np.nan
        return self.leverage.joint_df(np.eye(len(self.leverage.whitener))[columns])
