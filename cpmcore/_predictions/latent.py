"""The latent outcome, whose CDF at a cut is a prediction: of each new row, or of their mixture.

The p-th quantile lies in the category whose cuts enclose the latent quantile t. So its interval
is made of the cuts that are within z standard errors of t, and `pivots` gives those errors.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from cpmcore import _tidy as tidy
from cpmcore._covariance import Pivots, dense, row_dots
from cpmcore._model import Model
from cpmcore._predictions.delta_method import Gradient
from cpmcore._predictions.newrows import NewRows
from cpmcore._typing import Floats, Ints, MaybeSparse


class Each:
    def __init__(self, new: NewRows, law: Any) -> None:
        self.new, self.law = new, law

    @property
    def band(self) -> Each:
        return self if self.law.band is self.law else Each(self.new, self.law.band)

    def cdf(self, t: Floats, rows: Ints) -> Floats:
        return self.law.cdf(t - self.new.eta[rows], rows)

    def quantile(self, p: Floats, rows: Ints) -> Floats:
        return self.law.quantile(p, rows) + self.new.eta[rows]

    def pivots(self, t: Floats, rows: Ints, level: Any) -> tuple[Pivots, Floats]:
        """Also the z of each answer."""
        new = self.new
        x, which, doubt = new.law.pivot(new.Z, rows, t - new.eta[rows])
        z = None if new.law.z is None else new.law.z[rows]
        pivots = _pivots(new.model, x, which, t, z)
        return pivots._replace(own=pivots.own + doubt), tidy.critical_values(level, new.df())[rows]


class Mixture:
    """Of rows in one stratum. To first order its quantile moves as does that of one row: the mean
    of the rows, weighted by their densities there."""

    def __init__(self, new: NewRows) -> None:
        self.new, self.all = new, np.arange(len(new), dtype=np.int64)

    @property
    def band(self) -> Mixture:
        return self

    def _at(self, t: float) -> float:
        return self.new.average(self.new.law.cdf(t - self.new.eta, self.all))

    def cdf(self, t: Floats, rows: Ints) -> Floats:
        distinct, which = np.unique(t, return_inverse=True)
        return np.array(list(map(self._at, distinct)))[which]

    def quantile(self, p: Floats, rows: Ints) -> Floats:
        return np.array(list(map(self._solve, p)))

    def _solve(self, p: float) -> float:
        from scipy.optimize import brentq

        rows = self.all[:1] if self.new.law.common is self.new.law else self.all
        each = self.new.law.quantile(np.full(len(rows), p), rows) + self.new.eta
        low, high = each.min(), each.max()
        if low == high or self._at(low) >= p:
            return low
        if self._at(high) <= p:
            return high
        return brentq(lambda t: self._at(t) - p, low, high, xtol=2e-12 * self.new.model.unit)

    def pivots(self, t: Floats, rows: Ints, level: Any) -> tuple[Pivots, Floats]:
        gradients = [self._gradient(one) for one in t]
        x, answers = np.vstack([g.x for g in gradients]), np.arange(len(t), dtype=np.int64)
        z = None if self.new.law.z is None else np.array(list(map(self._mean_z, t)))
        pivots = _pivots(self.new.model, x, answers, t, z)
        own = pivots.own + np.hstack([gradient.doubt() for gradient in gradients])
        return pivots._replace(own=own), np.hstack([g.critical(level) for g in gradients])

    def _mean_z(self, t: float) -> Floats:
        law, share = self.new.law, self.new.share
        assert law.z is not None and share is not None
        weights = share * law.density(t - self.new.eta, self.all)
        return weights @ law.z / max(weights.sum(), 1e-300)

    def _gradient(self, t: float) -> Gradient:
        """Of the quantile, if it lies at t."""
        any_cut = np.full(len(self.new), self.new.chains()[0].span.start + 1, np.int64)
        gradient = Gradient.at(self.new, any_cut, t - self.new.eta)
        return gradient.times(1 / np.maximum(gradient.density(), 1e-300))


def _pivots(model: Model, x: MaybeSparse, which: Ints, t: Floats, z: Floats | None) -> Pivots:
    """With scale effects, a cut's error grows with its distance from t, where x was taken: it is
    that of cut - x border - (cut - t) z gamma. Its terms in the cut are further columns."""
    covariance = model.covariance
    if z is None:
        return covariance.pivots(x, which)
    x, own = dense(x).copy(), slice(-z.shape[1], None)
    x[:, own] -= t[:, None] * z
    plain, with_z = covariance.pivots(x, which), z @ covariance.border[own]
    cut = np.where(np.isinf(model.cut), 0.0, model.cut)[:, None]
    by_cut = plain.covariance, cut * plain.covariance[:, own], cut, cut**2
    by_row = x, z, -row_dots(with_z, x), -row_dots(with_z[:, own], z) / 2
    across, loadings = (np.ascontiguousarray(np.column_stack(own)) for own in (by_cut, by_row))
    return plain._replace(covariance=across, loadings=loadings)
