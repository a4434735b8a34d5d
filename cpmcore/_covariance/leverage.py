"""How much of the information each cluster holds: for the jackknife and its degrees of freedom.

Leaving out cluster g takes its share of the information along with its score. Most of the cuts'
directions are spread evenly over the clusters, but a slope, or the level of all the cuts, may rest
on a few. In those q directions the information is that of a weighted linear regression: the sum of
w t t' over the rows, where t is a row's covariates and an indicator of its stratum.

In coordinates that make the whole of it I, cluster g holds J_g. With B_g = inverse(I - J_g) - I,
the cluster's score u_g moves the estimates by u_g + B_g u_g, where the sandwich counts u_g alone.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cpmcore._core.links import Terms
from cpmcore._core.problem import Problem
from cpmcore._covariance.arrays import blocks, by_unit, dense, one_hot, row_dots
from cpmcore._typing import Bools, Floats, Ints, MaybeSparse

_ALONE = 1 - 1e-9  # a cluster with this share of a direction is the only one that knows of it
_MANY = 2  # times q^2 functionals, from which their degrees of freedom share one form
_MOST_KEPT = 300  # clusters that count one by one towards degrees of freedom

# These links bound a row's score, so its square varies less than a normal one's. In simulations,
# single rows then gave the sandwich the coverage that half as many clusters again would.
_STEADIER = {"logit": 1 / 3, "cauchit": 1 / 3}


class Regression(NamedTuple):
    T: MaybeSparse  # (n, q): sparse if most columns are indicators
    w: Floats  # (n,), 0 or more
    g: Floats  # (n,): a row's score is g t
    penalty: Floats  # (q,)
    weights: Floats | None  # (n,): the sampling weights, which w and g already hold

    @classmethod
    def of(cls, problem: Problem, terms: Terms) -> Regression:
        X, n_strata = problem.matrix(), len(problem.bounds()) - 1
        if problem.factor is None and problem.strata is None:
            T = np.column_stack([X, np.ones(len(X))])
        else:
            from scipy.sparse import csr_array, hstack

            levels = one_hot(problem.stratum_of(problem.first), n_strata)
            T = csr_array(hstack([csr_array(X), levels], "csr"))
        penalty = np.zeros(T.shape[1])
        if problem.penalty is not None:
            penalty[:-n_strata] = problem.penalty[: problem.n_slopes]
        # Under the cauchit, a row far out in a tail has negative curvature.
        return cls(T, np.abs(terms.e_low + terms.e_high), terms.g_eta, penalty, problem.weights)

    def decorrelated(self, groups: Ints, loadings: Floats) -> Regression:
        """By generalised least squares, where each group adds `loadings` (n, d) times d standard
        normal effects of its own. Its rows lose a part of their own fit to those loadings."""
        T = dense(self.T)
        gram = np.stack([by_unit(loadings, groups, self.w * z) for z in loadings.T], axis=1)
        values, vectors = np.linalg.eigh(gram)
        root, turned = np.sqrt(1 + values), np.einsum("id,ide->ie", loadings, vectors[groups])
        lost, g = np.zeros_like(T), self.g.copy()
        for z, r in zip(turned.T, root.T, strict=True):
            lost += z[:, None] * (by_unit(T, groups, self.w * z) / (r * (1 + r))[:, None])[groups]
            g += self.w * z * (np.bincount(groups, self.g * z) / (1 + r))[groups]
        return Regression(T - lost, self.w, g, self.penalty, None)

    def whitener(self) -> Floats:
        """(q, q): W' N W = I for the information N, in the directions that have any."""
        N = dense(self.T.T @ (self.T * self.w[:, None])) + np.diag(self.penalty)
        size = np.sqrt(np.maximum(N.diagonal(), 1e-300))
        values, vectors = np.linalg.eigh(N / size / size[:, None])
        return vectors / size[:, None] / np.sqrt(np.where(values > 1e-13, values, np.inf))

    def sampled(self) -> Regression:
        """A row's share of a variance goes with the square of its sampling weight."""
        if self.weights is None:
            return self
        relative = self.weights / self.weights.max()
        return self._replace(w=self.w * relative / np.average(relative, weights=relative))

    def whitened(self, W: Floats, rows: Ints) -> Iterator[tuple[Ints, Floats]]:
        """t W for `rows` (m, size), as (m, some, q), a few of each cluster's rows at a time."""
        for some in blocks(rows.shape[1], len(rows) * len(W)):
            part = rows[:, some]
            yield part, (self.T[part.ravel()] @ W).reshape(*part.shape, -1)


class Shares(NamedTuple):
    """Some clusters of one size. J_g is U[g]' U[g], and the rows of U[g] are orthogonal."""

    clusters: Ints  # (m,)
    rows: Ints  # (m, size)
    U: Floats  # (m, rank, q)
    share: Floats  # (m, rank): their squared lengths, and so J_g's eigenvalues

    @property
    def alone(self) -> Bools:
        return self.share > _ALONE

    def factors(self) -> Floats:
        """F, with B_g = F[g]' F[g], but for the directions that g holds alone."""
        return self.U / np.sqrt(np.where(self.alone, np.inf, 1 - self.share))[..., None]


def _shares(regression: Regression, W: Floats, units: Ints) -> Iterator[Shares]:
    sizes, order = np.bincount(units), np.argsort(units, kind="stable")
    starts, root_w = np.cumsum(sizes) - sizes, np.sqrt(regression.w)
    for size in np.unique(sizes).tolist():
        alike = np.flatnonzero(sizes == size)
        for some in blocks(len(alike), size * len(W)):
            rows = order[starts[alike[some], None] + np.arange(size)]
            parts = (root_w[part, None] * t for part, t in regression.whitened(W, rows))
            if size > len(W):
                values, vectors = np.linalg.eigh(sum(U.swapaxes(1, 2) @ U for U in parts))
                U = np.sqrt(values.clip(0))[..., None] * vectors.swapaxes(1, 2)
            else:
                U = np.concatenate(list(parts), axis=1)
                if size > 1:
                    U = np.linalg.eigh(U @ U.swapaxes(1, 2))[1].swapaxes(1, 2) @ U
            yield Shares(alike[some], rows, U, np.einsum("grq,grq->gr", U, U))


def further_residuals(regression: Regression, W: Floats, units: Ints) -> Floats:
    """(n,): numbers r for which the sum of r t W over a cluster's rows is its B_g u_g.

    That is J_g z, where z is inverse(I - J_g) u_g without the directions that g holds alone."""
    found = np.empty(len(units))
    for shares in _shares(regression, W, units):
        parts = regression.whitened(W, shares.rows)
        u = np.sum([np.einsum("gi,giq->gq", regression.g[rows], t) for rows, t in parts], axis=0)
        gain = 1 / np.where(shares.alone, -shares.share, 1 - shares.share)
        z = u + np.einsum("gr,grq->gq", gain * np.einsum("grq,gq->gr", shares.U, u), shares.U)
        for rows, t in regression.whitened(W, shares.rows):
            found[rows] = regression.w[rows] * np.einsum("giq,gq->gi", t, z)
    return found


def carriers(regression: Regression, problem: Problem, units: Ints) -> Floats:
    """For each slope, and then for the level of each stratum's cuts, the number of equal clusters
    that would give as steady a sandwich."""
    linear, steadier = regression.sampled(), _STEADIER.get(problem.link, 0.0)
    W, found = linear.whitener(), np.empty(problem.n_slopes)
    for k in range(len(found)):
        held = linear.w * (linear.T @ (W @ W[k])) ** 2
        found[k] = 1 / (_concentration(held, units) - steadier * _concentration(held))
    levels = _level_carriers(linear.w, problem.stratum_of(problem.first), units, steadier)
    return np.append(found, levels)


def _level_carriers(w: Floats, stratum: Ints, units: Ints, steadier: float) -> Floats:
    """It is vast for a stratum with no weight."""
    G = int(units.max()) + 1
    shares = w / np.maximum(np.bincount(stratum, w), 1e-300)[stratum]
    cells, cell = np.arange(G), units
    if stratum.any():
        cells, cell = np.unique(stratum * G + units, return_inverse=True)
    by_cluster = np.bincount(cells // G, np.bincount(cell, shares) ** 2)
    return 1 / np.maximum(by_cluster - steadier * np.bincount(stratum, shares**2), 1e-300)


def _concentration(values: Floats, units: Ints | None = None) -> float:
    """The sum of the squares of the rows' or units' shares: 1 / G if G of them hold the same."""
    totals = values if units is None else np.bincount(units, values)
    shares = totals / max(totals.sum(), 1e-300)
    return max(float(shares @ shares), 1e-300)


class Leverage(NamedTuple):
    """What degrees of freedom need to know of the clusters.

    Under the regression, a jackknife variance is a sum of squares of correlated normal variables.
    Satterthwaite's degrees of freedom are those of the chi-squared law with its mean and variance.
    """

    whitener: Floats  # (q, q)
    factors: Floats  # (rows, q): F of the clusters with the most leverage, one after another
    owners: Ints  # (rows,), rising
    alone: Floats  # (any, q)
    rest: Floats  # (q, q): the sum of the other clusters' B_g
    n_rest: Floats  # (1,): how many equal clusters those are worth

    @classmethod
    def of(cls, regression: Regression, units: Ints) -> Leverage:
        """The clusters come a block at a time, and each may displace one that was kept."""
        W, count = regression.whitener(), int(units.max()) + 1
        F, owners, size = np.empty((0, len(W))), np.empty(0, np.int64), np.full(count, -1.0)
        alone, rest, squares = [], np.zeros((len(W), len(W))), np.zeros(len(W))
        for shares in _shares(regression, W, units):
            fresh = shares.factors()
            size[shares.clusters] = np.einsum("grq,grq->g", fresh, fresh)
            alone.append(shares.U[shares.alone])
            F = np.vstack([F, fresh.reshape(-1, len(W))])
            owners = np.append(owners, shares.clusters.repeat(fresh.shape[1]))
            present = np.unique(owners)
            kept = np.isin(owners, present[np.argsort(-size[present], kind="stable")[:_MOST_KEPT]])
            if len(others := F[~kept]):
                firsts = np.flatnonzero(np.diff(owners[~kept], prepend=-1))
                squares += (np.add.reduceat(others**2, firsts) ** 2).sum(axis=0)
                rest += others.T @ others
            F, owners = F[kept], owners[kept]
        concentration = squares / np.maximum(rest.diagonal() ** 2, 1e-300)
        rising, n_rest = np.argsort(owners, kind="stable"), 1 / max(concentration.max(), 1e-300)
        ranks = np.unique(owners[rising], return_inverse=True)[1].astype(np.int64)
        return cls(W, F[rising], ranks, np.concatenate(alone), rest, np.array([n_rest]))

    def df(self, functionals: Floats) -> Floats:
        """For each row of (m, q). It is 0 where a cluster alone knows part of the answer."""
        L = functionals @ self.whitener
        length = np.linalg.norm(L, axis=1)
        L /= np.where(length > 0, length, 1.0)[:, None]
        rest, q = row_dots(L @ self.rest, L), len(self.whitener)
        mean = row_dots(L @ (self.factors.T @ self.factors), L) + rest
        # The quartic's coefficients would cancel if a cluster held nearly all of a direction.
        many = len(L) > _MANY * q * q and q <= 40 and np.abs(self.factors).max() < 5
        spread = (self._quartic(L) if many else self._spread(L)) + rest**2 / self.n_rest[0]
        df = np.divide(mean**2, spread, out=np.full(len(L), np.inf), where=spread > 0)
        return np.where(self._rests_on_one(L), 0.0, df)

    def _spread(self, L: Floats) -> Floats:
        """With b_g = B_g l: the sum of (l b_g)^2 over clusters, and of (b_g b_h)^2 over pairs."""
        found = np.empty(len(L))
        for some in blocks(len(L), (int(self.owners[-1]) + 1) * L.shape[1]):
            b = self._times(L[some]).swapaxes(0, 1)  # (m, G, q)
            own, squares = np.einsum("mgq,mq->mg", b, L[some]), np.einsum("mgq,mgq->mg", b, b)
            gram = b @ b.swapaxes(1, 2) if b.shape[1] < b.shape[2] else b.swapaxes(1, 2) @ b
            found[some] = (own**2 - squares**2).sum(axis=1) + np.einsum("mij,mij->m", gram, gram)
        return found

    def _quartic(self, L: Floats) -> Floats:
        """The same as a quadratic form in the products l_i l_j, whatever the number of clusters."""
        q = L.shape[1]
        B, (i, j), found = self._times(np.eye(q)), np.triu_indices(q), np.empty(len(L))
        gram = np.tensordot(B, B, (0, 0)).swapaxes(1, 2).reshape(q * q, q, q)
        own, squares, grams = ((S[:, i, j] + S[:, j, i]) / (1 + (i == j)) for S in (B, B @ B, gram))
        form = own.T @ own - squares.T @ squares + grams.T @ grams
        for some in blocks(len(L), 16 * len(i)):
            products = L[some][:, i] * L[some][:, j]
            found[some] = row_dots(products @ form, products)
        return found

    def joint_df(self, functionals: Floats) -> float:
        """The degrees of freedom of the Wishart law that matches the k functionals' covariance in
        its mean and its total variance, as Pustejovsky and Tipton (2018) proposed."""
        L, k = np.linalg.qr((functionals @ self.whitener).T)[0].T, len(functionals)
        if self._rests_on_one(L).any():
            return 0.0
        mean = L @ (self.factors.T @ self.factors + self.rest) @ L.T
        L = np.linalg.solve(np.linalg.cholesky(mean), L)
        b = self._times(L)  # (G, k, q)
        rest = L @ self.rest @ L.T
        spread = (np.trace(rest) ** 2 + (rest**2).sum()) / self.n_rest[0]
        for g, own in enumerate(b):
            covariance = -(b.reshape(-1, b.shape[2]) @ own.T).reshape(-1, k, k)
            covariance[g] = own @ L.T
            spread += (np.einsum("hss->h", covariance) ** 2).sum()
            spread += np.einsum("hst,hts->", covariance, covariance)
        return float(k * (k + 1) / spread)

    def _times(self, L: Floats) -> Floats:
        """(G, m, q): B_g times each row of L."""
        parts = np.split(self.factors, np.flatnonzero(np.diff(self.owners)) + 1)
        return np.array([(L @ F.T) @ F for F in parts])

    def _rests_on_one(self, unit_vectors: Floats) -> Bools:
        # The variance along such a direction goes unseen, which matters unless it is a small part.
        return ((unit_vectors @ self.alone.T) ** 2).sum(axis=1) > 0.1
