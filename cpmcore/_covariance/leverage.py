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
from typing import Any, NamedTuple

import numpy as np

from cpmcore._typing import Bools, Floats, Ints

_ALONE = 1 - 1e-9  # a cluster with this share of a direction is the only one that knows of it
_MOST_KEPT = 300  # clusters that count one by one towards degrees of freedom
_BLOCK = 1 << 21  # numbers in a block of clusters x functionals x q

# These links bound a row's score, so its square varies less than a normal one's. In simulations,
# single rows then gave the sandwich the coverage that half as many clusters again would.
_STEADIER = {"logit": 1 / 3, "cauchit": 1 / 3}


class Regression(NamedTuple):
    T: Any  # (n, q): an array, or a sparse one if most columns are indicators
    w: Floats  # (n,), 0 or more
    penalty: Floats  # (q,)

    def rows(self, which: Ints | slice) -> Floats:
        return _dense(self.T[which])

    def whitener(self) -> Floats:
        """(q, q): W' N W = I for the information N, in the directions that have any."""
        N = _dense(self.T.T @ (self.T * self.w[:, None])) + np.diag(self.penalty)
        size = np.sqrt(np.maximum(N.diagonal(), 1e-300))
        values, vectors = np.linalg.eigh(N / size / size[:, None])
        return vectors / size[:, None] / np.sqrt(np.where(values > 1e-13, values, np.inf))

    def sampled(self, weights: Floats | None) -> Regression:
        """A row's share of a variance goes with the square of its sampling weight."""
        if weights is None:
            return self
        relative = weights / weights.max()
        return self._replace(w=self.w * relative / np.average(relative, weights=relative))


def _dense(array: Any) -> Floats:
    return array if isinstance(array, np.ndarray) else array.toarray()


class Shares(NamedTuple):
    """Clusters of one size. B_g is F[g]' F[g], without the directions that g holds alone."""

    clusters: Ints  # (m,)
    F: Floats  # (m, rank, q)
    alone: Floats  # (any, q): unit vectors


def _shares(regression: Regression, W: Floats, units: Ints) -> Iterator[Shares]:
    sizes, order = np.bincount(units), np.argsort(units, kind="stable")
    starts, root_w = np.cumsum(sizes) - sizes, np.sqrt(regression.w)
    for size in np.unique(sizes):
        clusters = np.flatnonzero(sizes == size)
        rows = order[starts[clusters, None] + np.arange(size)]
        U = root_w[rows.ravel(), None] * (regression.T[rows.ravel()] @ W)
        U = U.reshape(*rows.shape, -1)
        # Turn U so that its rows are orthogonal: their squared lengths are then J_g's eigenvalues.
        if size > len(W):
            values, vectors = np.linalg.eigh(U.swapaxes(1, 2) @ U)
            U = np.sqrt(values.clip(0))[..., None] * vectors.swapaxes(1, 2)
        elif size > 1:
            U = np.linalg.eigh(U @ U.swapaxes(1, 2))[1].swapaxes(1, 2) @ U
        share = np.einsum("grq,grq->gr", U, U)
        alone = share > _ALONE
        yield Shares(clusters, U / np.sqrt(np.where(alone, np.inf, 1 - share))[..., None], U[alone])


def further_moves(regression: Regression, units: Ints, scores: Floats, even: float) -> Floats:
    """(G, q): each cluster's B_g u_g, less the `even` u_g that any cluster would add."""
    W = regression.whitener()
    u = scores @ W
    moves = -even * u
    for clusters, F, _ in _shares(regression, W, units):
        moves[clusters] += np.einsum("gr,grq->gq", np.einsum("grq,gq->gr", F, u[clusters]), F)
    return moves @ W.T


def carriers(regression: Regression, units: Ints, p: int, link: str) -> Floats:
    """For each slope, the number of equal clusters that would give as steady a sandwich."""
    W, steadier, found = regression.whitener(), _STEADIER.get(link, 0.0), np.empty(p)
    for k in range(p):
        held = regression.w * (regression.T @ (W @ W[k])) ** 2
        found[k] = 1 / (_concentration(held, units) - steadier * _concentration(held))
    return found


def level_carriers(w: Floats, stratum: Ints, units: Ints, link: str) -> Floats:
    """The same for the level of each stratum's cuts. It is vast for a stratum with no weight."""
    G = int(units.max()) + 1
    shares = w / np.maximum(np.bincount(stratum, w), 1e-300)[stratum]
    cells, cell = np.arange(G), units
    if stratum.any():
        cells, cell = np.unique(stratum * G + units, return_inverse=True)
    by_unit = np.bincount(cells // G, np.bincount(cell, shares) ** 2)
    by_row = np.bincount(stratum, shares**2)
    return 1 / np.maximum(by_unit - _STEADIER.get(link, 0.0) * by_row, 1e-300)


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
        W = regression.whitener()
        found = list(_shares(regression, W, units))
        F = np.concatenate([shares.F.reshape(-1, len(W)) for shares in found])
        owners = np.concatenate([shares.clusters.repeat(shares.F.shape[1]) for shares in found])
        size = np.bincount(owners, np.einsum("rq,rq->r", F, F))
        kept = np.isin(owners, np.argsort(-size, kind="stable")[:_MOST_KEPT])
        others = F[~kept]
        n_rest = 1 / max(_concentration(f * f, owners[~kept]) for f in others.T)
        rising = np.flatnonzero(kept)[np.argsort(owners[kept], kind="stable")]
        alone = np.concatenate([shares.alone for shares in found])
        ranks = np.unique(owners[rising], return_inverse=True)[1].astype(np.int64)
        return cls(W, F[rising], ranks, alone, others.T @ others, np.array([n_rest]))

    def df(self, functionals: Floats) -> Floats:
        """For each row of (m, q). It is 0 where a cluster alone knows part of the answer."""
        found = np.empty(len(functionals))
        step = max(1, _BLOCK // (_MOST_KEPT * len(self.whitener)))
        for start in range(0, len(found), step):
            found[start : start + step] = self._df(functionals[start : start + step])
        return found

    def _df(self, functionals: Floats) -> Floats:
        L = functionals @ self.whitener
        length = np.linalg.norm(L, axis=1)
        L /= np.where(length > 0, length, 1.0)[:, None]
        b = self._times(L).swapaxes(0, 1)  # (m, G, q)
        own, squares = np.einsum("mgq,mq->mg", b, L), np.einsum("mgq,mgq->mg", b, b)
        rest = np.einsum("mq,mq->m", L @ self.rest, L)
        gram = b @ b.swapaxes(1, 2) if b.shape[1] < b.shape[2] else b.swapaxes(1, 2) @ b
        spread = (own**2 - squares**2).sum(axis=1) + np.einsum("mij,mij->m", gram, gram)
        spread += rest**2 / self.n_rest[0]
        mean = own.sum(axis=1) + rest
        df = np.divide(mean**2, spread, out=np.full(len(L), np.inf), where=spread > 0)
        return np.where(self._rests_on_one(L), 0.0, df)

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
