"""The three covariances of a dense fit, as docs/clusters.md and docs/method.md define them."""

from functools import cached_property

import numpy as np

from comparison.dense import totals


class Errors:
    def __init__(self, point, kind):
        self.point, self.model, self.kind = point, point.model, kind
        size = np.sqrt(abs(point.information.diagonal()))
        scaled = point.information / size / size[:, None]
        self.least_curvature = np.linalg.eigvalsh(scaled).min(initial=1.0)
        self.bread = np.linalg.inv(scaled) / size / size[:, None]
        self.influence = point.scores @ self.bread  # (groups, size)
        self.cluster = np.zeros(len(self.influence), int)
        self.cluster[self.model.group] = self.model.rows.cluster

    @cached_property
    def covariance(self):
        if self.kind == "model":
            return self.bread
        moves = totals(self.cluster, self.influence)
        if self.kind == "jackknife":
            G = len(moves)
            moves = np.sqrt((G - 1) / G) * (G / (G - 1) * moves + self._further())
        return moves.T @ moves

    def of(self, gradients, covariance=None):
        """The standard error of each function whose gradient is a row."""
        covariance = self.covariance if covariance is None else covariance
        return np.sqrt(((gradients @ covariance) * gradients).sum(axis=-1).clip(0))

    # The jackknife

    @cached_property
    def directions(self):
        """(size, q): each slope, and the level of each stratum's intercepts."""
        model, unit = self.model, np.eye(self.model.size)
        levels = [unit[own].sum(axis=0) for own in model.alphas if own.stop > own.start]
        return np.vstack([unit[model.beta], *levels]).T

    def _regression(self, sampling=1.0):
        """In those directions: W, which whitens the information, the rows U that make it up, and
        each cluster's part J of it."""
        model, terms = self.model, self.point.terms
        uu, uv, vv = terms.by_ends_twice
        weight = abs((self.point.weights * (uu + 2 * uv + vv)).sum(axis=1)) * sampling
        design = model.design
        T = np.where(design.has_high[:, None], design.high, design.low) @ self.directions
        U, Z = (np.sqrt(weight)[:, None] * M for M in (T, model.rows.R @ model.L(self.point.theta)))
        for g in range(len(self.cluster) if Z.size else 0):  # generalised least squares
            own = model.group == g
            root = np.linalg.cholesky(np.eye(own.sum()) + Z[own] @ Z[own].T)
            U[own] = np.linalg.solve(root, U[own])
        whole = U.T @ U + self.directions.T * model.ridge @ self.directions
        W = np.linalg.inv(np.linalg.cholesky(whole)).T
        U = U @ W
        return W, U, totals(model.rows.cluster, U[:, :, None] * U[:, None, :])

    shares = cached_property(_regression)

    @cached_property
    def rests_on_one_cluster(self):
        """Whether the jackknife leaves out all that is known of some direction."""
        return self.kind == "jackknife" and np.linalg.eigvalsh(self.shares[2]).max() > 1 - 1e-6

    def _further(self):
        """What a step without the cluster's own information adds to one without an even share."""
        W, _, J = self.shares
        u = totals(self.cluster, self.point.scores) @ self.directions @ W
        step = np.linalg.solve(np.eye(len(W)) - J, u[..., None])[..., 0]
        return (step - len(u) / (len(u) - 1) * u) @ W.T @ self.directions.T

    def df(self):
        """Satterthwaite's for each slope, where a cluster's move is linear in normal errors."""
        rows = self.model.rows
        sampling = rows.weight / np.average(rows.weight, weights=rows.weight)
        W, U, J = self.shares if rows.R.size else self._regression(sampling)
        cluster = np.unique(rows.cluster, return_inverse=True)[1]
        found = []
        for pull in np.moveaxis(np.linalg.inv(np.eye(len(W)) - J) @ W[: rows.X.shape[1]].T, 2, 0):
            by_row = (U * pull[cluster]).sum(axis=1)
            fitted = totals(cluster, by_row[:, None] * U)
            C = np.diag(totals(cluster, by_row**2)) - fitted @ fitted.T
            found.append(np.trace(C) ** 2 / (C**2).sum())
        return np.array(found)
