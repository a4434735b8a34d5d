"""A model with random effects the slow, plain way: textbook formulas on one wide fixed grid."""

from functools import cached_property

import numpy as np
from comparison.dense import LAWS
from scipy import special

import cpmcore


def simulate(seed, sizes, sd=1.0, link="logit", censored=0.3, decimals=None):
    """Arguments for `fit`. The first column varies within groups, and the second between them."""
    rng = np.random.default_rng(seed)
    groups = np.repeat(np.arange(len(sizes)), sizes)
    X = np.column_stack([rng.normal(size=len(groups)), rng.normal(size=len(sizes))[groups]])
    y = X @ [1.0, -0.5] + sd * rng.normal(size=len(sizes))[groups]
    y += LAWS[link].ppf(rng.random(len(y)))
    y = y if decimals is None else y.round(decimals)
    limit = np.quantile(y, censored, method="lower")
    return {"X": X, "y": np.maximum(y, limit), "below": y < limit, "groups": groups, "link": link}


class BruteForce:
    """The model of a fit, in theta = (the finite cuts, the slopes, sd) on the solver's scale. With
    a random slope, theta ends in the lower triangle of the root of `group_cov` instead."""

    def __init__(self, result: cpmcore.CPMResult, nodes=401, reach=9.0):
        self.model = model = result._model
        self.problem, self.codes = model.sample.problem.dense(), model.groups.codes
        self.law, self.finite = LAWS[model.link], np.isfinite(model.cut)
        self.z = np.linspace(-reach, reach, nodes)
        self.log_prior = special.log_softmax(-(self.z**2) / 2)
        spread, self.by_spread = [model.groups.sd], self.z[None, None]  # (entries, rows, nodes)
        if (time := model.groups.time) is not None:
            (a, b), (_, c) = model.groups.cov
            spread = [a**0.5, b / a**0.5, max(c - b * b / a, 0.0) ** 0.5]
            self.z = np.array([z.ravel() for z in np.meshgrid(self.z, self.z)])
            self.log_prior = special.log_softmax(-(self.z**2).sum(axis=0) / 2)
            self.by_spread = np.array([time**0, time, time])[..., None] * self.z[[0, 0, 1], None]
        self.theta = np.r_[model.cut[self.finite], model.beta, spread]
        self.slopes = slice(self.finite.sum(), -len(spread))
        self.members = 1.0 * (self.codes == np.arange(self.codes.max() + 1)[:, None])
        self.members *= self.problem.row_weights()

    def cut(self, theta):
        cut = self.model.cut.copy()
        cut[self.finite] = theta[: self.slopes.start]
        return cut

    def _rows(self, theta):
        """Each row's two arguments of F at each node, and its probability there."""
        problem, cut = self.problem, self.cut(theta)
        eta = problem.eta(theta[self.slopes])[:, None]
        eta = eta + np.einsum("k,knq->nq", theta[self.slopes.stop :], self.by_spread)
        high, low = cut[problem.last + 1, None] - eta, cut[problem.first, None] - eta
        F, S = self.law.cdf, self.law.sf
        with np.errstate(all="ignore"):
            P = np.where(low > 0, S(low) - S(high), F(high) - F(low))
        return high, low, np.maximum(P, 1e-300)

    def _log_joint(self, theta):
        return self.members @ np.log(self._rows(theta)[2]) + self.log_prior

    def loglik(self, theta):
        return special.logsumexp(self._log_joint(theta), axis=1).sum()

    def posterior(self, theta):
        return special.softmax(self._log_joint(theta), axis=1)

    def scores(self, theta):
        """(groups, parameters)"""
        high, low, P = self._rows(theta)
        posterior = special.softmax(self.members @ np.log(P) + self.log_prior, axis=1)
        weight, problem = posterior[self.codes] / P, self.problem
        with np.errstate(all="ignore"):
            up, down = (np.nan_to_num(self.law.pdf(t)) * weight for t in (high, low))
        by_cut, rows = np.zeros((len(P), len(self.finite))), np.arange(len(P))
        by_cut[rows, problem.last + 1], by_cut[rows, problem.first] = up.sum(1), -down.sum(1)
        by_beta = (down - up).sum(1)[:, None] * problem.X
        by_spread = ((down - up) * self.by_spread).sum(axis=2).T
        return self.members @ np.c_[by_cut[:, self.finite], by_beta, by_spread]

    def gradient(self, theta):
        gradient = self.scores(theta).sum(axis=0)
        if self.problem.penalty is not None:
            gradient[self.slopes] -= self.problem.penalty * theta[self.slopes]
        return gradient

    def derivative(self, f):
        """Of a function of theta, by central differences: (outputs, parameters)."""
        steps = 1e-6 * np.eye(len(self.theta))
        return np.column_stack([(f(self.theta + h) - f(self.theta - h)) / 2e-6 for h in steps])

    @cached_property
    def bread(self):
        return np.linalg.inv(-self.derivative(self.gradient))

    def covariance(self, units=None):
        """The inverse information; or the sandwich, given each group's independent unit."""
        if units is None:
            return self.bread
        moves = (units == np.unique(units)[:, None]) @ self.scores(self.theta) @ self.bread
        return moves.T @ moves
