"""The model written out the plain way, with dense matrices and none of cpmcore's code.

    P(Y <= a_j | x, z) = F((alpha_j - x beta - offset - r L z) / exp(s gamma))

z is a group's standard normal effects, of which it has 0, 1 or 2, and r is 1 or (1, time). They are
integrated out on one fixed grid. theta holds alpha, beta, gamma and the lower triangle of L.
"""

from collections import namedtuple
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg, optimize, special

from comparison.categories import Categories

# `slope` is that of the log density. `bend` bounds a row's usual information, and F is analytic
# within `strip` of the real line: those two set the spacing of the grid.
Law = namedtuple("Law", "cdf sf pdf slope ppf bend strip")
LAWS = {
    "logit": Law(
        special.expit,
        lambda t: special.expit(-t),
        lambda t: 0.25 / np.cosh(t / 2) ** 2,
        lambda t: -np.tanh(t / 2),
        special.logit,
        0.5,
        2.5,
    ),
    "probit": Law(
        special.ndtr,
        lambda t: special.ndtr(-t),
        lambda t: np.exp(-t * t / 2) / np.sqrt(2 * np.pi),
        lambda t: -t,
        special.ndtri,
        1.0,
        np.inf,
    ),
    "loglog": Law(
        lambda t: np.exp(-np.exp(-t)),
        lambda t: -np.expm1(-np.exp(-t)),
        lambda t: np.exp(-t - np.exp(-t)),
        lambda t: np.expm1(-t.clip(-50)),
        lambda p: -np.log(-np.log(p)),
        1.5,
        1.1,
    ),
    "cloglog": Law(
        lambda t: -np.expm1(-np.exp(t)),
        lambda t: np.exp(-np.exp(t)),
        lambda t: np.exp(t - np.exp(t)),
        lambda t: -np.expm1(t.clip(None, 50)),
        lambda p: np.log(-np.log1p(-p)),
        1.5,
        1.1,
    ),
    "cauchit": Law(
        lambda t: np.arctan2(1, -t) / np.pi,
        lambda t: np.arctan2(1, t) / np.pi,
        lambda t: 1 / (np.pi * (1 + t * t)),
        lambda t: -2 * t / (1 + t * t),
        lambda p: np.tan(np.pi * (p - 0.5)),
        2.0,
        0.7,
    ),
}
MOST_NODES = 6000


class OutOfReach(Exception):
    """The dense fit finds no maximum."""


class TooWide(OutOfReach):
    """The groups lie so far apart that the grid would need too many nodes."""


@dataclass
class Rows:
    """Rows to fit or to predict for. Labels count from 0."""

    X: np.ndarray  # (n, p)
    S: np.ndarray  # (n, scale effects)
    R: np.ndarray  # (n, random effects)
    offset: np.ndarray
    weight: np.ndarray
    stratum: np.ndarray
    group: np.ndarray  # without random effects, each row has its own
    cluster: np.ndarray
    least: np.ndarray  # the range in which the result lies
    greatest: np.ndarray

    def __getitem__(self, which):
        return Rows(**{name: column[which] for name, column in vars(self).items()})

    def __len__(self):
        return len(self.X)


def totals(labels, values):
    """The sums of the rows of `values` for each label that occurs, in rising order."""
    order = np.argsort(labels, kind="stable")
    return np.add.reduceat(values[order], np.unique(labels[order], return_index=True)[1])


class Dense:
    def __init__(self, rows, link, penalty=0.0, categories=None):
        self.rows, self.link, self.law, self.penalty = rows, link, LAWS[link], penalty
        self.strata = [rows.stratum == s for s in range(rows.stratum.max() + 1)]
        self.categories = categories or [
            Categories.of(rows.least[own], rows.greatest[own]) for own in self.strata
        ]
        self.K = np.array([len(own.least) for own in self.categories])
        self.triangle = np.tril_indices(rows.R.shape[1])
        sizes = [*(self.K - 1), rows.X.shape[1], rows.S.shape[1], len(self.triangle[0])]
        ends = np.cumsum([0, *sizes])
        *self.alphas, self.beta, self.gamma, self.lower = map(slice, ends[:-1], ends[1:])
        self.size = ends[-1]
        self.ridge = np.zeros(self.size)
        centred = rows.X - rows.weight @ rows.X / rows.weight.sum()
        self.ridge[self.beta] = penalty * (rows.weight @ centred**2) / rows.weight.sum()
        self.first, self.last = np.empty((2, len(rows)), int)
        for own, found in zip(self.strata, self.categories, strict=True):
            self.first[own], self.last[own] = found.covered(rows.least[own], rows.greatest[own])
        self.group = np.unique(rows.group, return_inverse=True)[1]
        self.design = Design(self, rows, self.first, self.last)

    @property
    def is_concave(self):
        return self.link != "cauchit" and self.size == self.beta.stop

    def without_slopes(self):
        rows = self.rows
        return Dense(replace(rows, X=rows.X[:, :0], S=rows.S[:, :0]), self.link)

    def L(self, theta):
        L = np.zeros((self.rows.R.shape[1],) * 2)
        L[self.triangle] = theta[self.lower]
        return L

    def grid(self, theta):
        """Nodes (Q, effects) and the logarithms of their weights, by the trapezoid rule."""
        shifts, law = self.rows.R @ self.L(theta), self.law
        if not shifts.size:
            return np.empty((1, 0)), np.zeros(1)
        reach, coarse = (8.0, 0.9) if shifts.shape[1] == 1 else (6.0, 1.2)
        held = totals(self.group, self.rows.weight[:, None] * shifts**2).max(axis=0)
        sharpness = np.maximum(np.sqrt(1 + law.bend * held), 2.5 * abs(shifts).max(0) / law.strip)
        counts = np.ceil(reach * sharpness / coarse)
        if not (2 * counts).prod() < MOST_NODES:
            raise TooWide
        axes = [np.linspace(-reach, reach, 2 * int(count) + 1) for count in counts]
        z = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(axes))
        z = z[(z**2).sum(axis=1) <= reach**2]
        return z, special.log_softmax(-(z**2).sum(axis=1) / 2)

    def at(self, theta):
        return Point(self, theta)

    # The maximum

    @cached_property
    def gaps(self):
        """A row for each category between two intercepts, which gives its width."""
        unit = np.eye(self.size)
        return np.vstack([np.diff(unit[own], axis=0) for own in self.alphas])

    @cached_property
    def may_be_empty(self):
        """Those gaps that no result covers alone."""
        alone = self.first == self.last
        held = [
            np.isin(np.arange(1, K - 1), self.first[own & alone])
            for own, K in zip(self.strata, self.K, strict=True)
        ]
        return self.gaps[~np.concatenate(held)]

    def start(self):
        theta = np.zeros(self.size)
        for own, alpha, K in zip(self.strata, self.alphas, self.K, strict=True):
            counts = np.bincount(self.first[own], None, K) + np.bincount(self.last[own], None, K)
            share = np.cumsum(counts)[:-1] / counts.sum()
            theta[alpha] = self.law.ppf(0.05 + 0.9 * share) + self.rows.offset[own].mean()
        if self.rows.R.size:
            R = self.rows.R
            theta[self.lower] = np.linalg.cholesky(np.linalg.inv(R.T @ R) * len(R) / 2)[
                self.triangle
            ]
        return theta

    def maximum(self, theta=None, steps=80):
        """By Newton's method, with each step kept to where no gap is negative."""
        point = self.at(self.start() if theta is None else theta)
        for _ in range(steps):
            step = self._step(point)
            gain = step @ point.gradient
            moved = self.rows.X @ step[self.beta]
            if gain < 1e-13 and np.ptp(moved) + abs(step[self.beta.stop :]).sum() < 1e-5:
                return point
            point = self._along(point, step, gain)
        raise OutOfReach

    def _step(self, point):
        H, C, theta = point.information, self.may_be_empty, point.theta
        if not np.isfinite(H).all():
            raise OutOfReach
        shut = C[C @ theta < 1e-9]
        try:
            root = linalg.cholesky(H, lower=True, check_finite=False)
        except linalg.LinAlgError:
            root = definite_root(H + 10 * self.rows.weight.mean() * shut.T @ shut)
        pull = linalg.solve_triangular(root, point.gradient, lower=True, check_finite=False)
        if len(C):  # the dual of the quadratic programme
            A = linalg.solve_triangular(root, C.T, lower=True, check_finite=False)
            target = -pull - np.linalg.lstsq(A.T, C @ theta, rcond=None)[0]
            pull += A @ optimize.nnls(A, target, maxiter=100 * len(C))[0]
        return linalg.solve_triangular(root.T, pull, check_finite=False)

    def _along(self, point, step, gain):
        for length in 0.5 ** np.arange(40):
            theta = point.theta + length * step
            if (self.gaps @ theta > -1e-9).all():
                try:
                    trial = self.at(theta)
                except TooWide:
                    continue
                # A new grid may move the objective by more than the last steps gain.
                if trial.objective > point.objective + 0.1 * length * gain - 1e-9 or gain < 1e-5:
                    return trial
            if length < 1e-3 and self.rows.R.size:
                break
        raise OutOfReach

    def on_support(self, point):
        """The same maximum in the model that lacks the categories with no mass."""
        kept = [np.diff(point.theta[own], prepend=-np.inf) > 1e-8 for own in self.alphas]
        if all(own.all() for own in kept):
            return point
        categories = [c.keep(np.r_[k, True]) for c, k in zip(self.categories, kept, strict=True)]
        theta = point.theta[np.concatenate([*kept, np.ones(self.size - self.beta.start, bool)])]
        return Dense(self.rows, self.link, self.penalty, categories).at(theta)

    # Why there may be none

    def _limits(self):
        """Each row's widening with the intercepts and the slopes that have no penalty."""
        design, free = self.design, np.flatnonzero(self.ridge[: self.beta.stop] == 0)
        A = np.vstack([design.high[design.has_high], -design.low[design.has_low]])[:, free]
        size = abs(A).max(axis=0, initial=1e-300)
        return A / size, self.gaps[:, free]

    def is_collinear(self):
        A = self._limits()[0]
        return A.shape[1] > 0 and (not len(A) or np.linalg.matrix_rank(A, 1e-7) < A.shape[1])

    def is_separated(self):
        """Whether some direction widens a row, and narrows none."""
        A, gaps = self._limits()
        both = np.vstack([A, gaps])
        best = optimize.linprog(-A.sum(axis=0), -both, np.zeros(len(both)), bounds=(-1, 1))
        return -best.fun > 1e-6


def definite_root(H):
    """The Cholesky factor of H, once its negative curvatures have been turned over."""
    size = np.sqrt(abs(H.diagonal()).clip(1e-12))
    values, vectors = np.linalg.eigh(H / size / size[:, None])
    return size[:, None] * np.linalg.cholesky(vectors * abs(values).clip(1e-8) @ vectors.T)


class Design:
    """For rows that each cover a range of categories, the matrices (n, size) that take theta to
    alpha - x beta at either end, to the log of the spread, and to each effect's multiplier."""

    def __init__(self, model, rows, first, last):
        self.rows, self.law = rows, model.law
        self.has_high, self.has_low = last < model.K[rows.stratum] - 1, first > 0
        start = np.array([own.start for own in model.alphas])[rows.stratum]
        self.high, self.low, self.spread, *self.effects = np.zeros(
            (3 + rows.R.shape[1], len(rows), model.size)
        )
        self.high[self.has_high, (start + last)[self.has_high]] = 1
        self.low[self.has_low, (start + first - 1)[self.has_low]] = 1
        self.high[:, model.beta] = self.low[:, model.beta] = -rows.X
        self.spread[:, model.gamma] = rows.S
        for k, (i, j) in enumerate(zip(*model.triangle, strict=True), model.lower.start):
            self.effects[j][:, k] = rows.R[:, i]


class Terms:
    """Each row's probability P = F(u) - F(v) at each node, (n, Q), and the derivatives of log P."""

    def __init__(self, design, theta, z):
        self.design, self.z, law = design, z, design.law
        self.r = np.exp(-design.spread @ theta)[:, None]
        shift = design.rows.offset[:, None]
        for effect, nodes in zip(design.effects, z.T, strict=True):
            shift = shift + np.outer(effect @ theta, nodes)
        self.u, self.v = (
            self.r * ((end @ theta)[:, None] - shift) for end in (design.high, design.low)
        )
        top = np.where(design.has_high[:, None], self.u, np.inf)
        bottom = np.where(design.has_low[:, None], self.v, -np.inf)
        self.P, far = np.empty(top.shape), bottom > 0
        self.P[far] = law.sf(bottom[far]) - law.sf(top[far])
        self.P[~far] = law.cdf(top[~far]) - law.cdf(bottom[~far])
        self.P = self.P.clip(1e-300)

    @cached_property
    def by_ends(self):
        design, pdf = self.design, self.design.law.pdf
        return (
            design.has_high[:, None] * pdf(self.u) / self.P,
            design.has_low[:, None] * pdf(self.v) / -self.P,
        )

    @cached_property
    def by_ends_twice(self):
        (a, b), slope = self.by_ends, self.design.law.slope
        return a * (slope(self.u) - a), -a * b, b * (slope(self.v) - b)

    @cached_property
    def parts(self):
        """Each matrix of the design, how u and v move with its product, and how log P does."""
        design, r, (a, b) = self.design, self.r, self.by_ends
        parts = [(design.high, r, 0.0), (design.low, 0.0, r)]
        parts += [(M, -r * z, -r * z) for M, z in zip(design.effects, self.z.T, strict=True)]
        if design.rows.S.size:
            parts.append((design.spread, -self.u, -self.v))
        return [(M, du, dv, a * du + b * dv) for M, du, dv in parts]

    def gradients(self, weights):
        """(n, size): of each row's log P, summed over the nodes with these weights."""
        return sum((weights * g).sum(axis=1)[:, None] * M for M, _, _, g in self.parts)

    def hessian(self, weights):
        """Of log P, summed over the rows and the nodes with these weights."""
        uu, uv, vv = (weights * second for second in self.by_ends_twice)
        spread, total = self.design.spread, 0.0
        for M, du, dv, g in self.parts:
            hu, hv, right = uu * du + uv * dv, uv * du + vv * dv, 0.0
            for N, eu, ev, h in self.parts:
                second = hu * eu + hv * ev
                if M is spread or N is spread:  # u and v are not linear in the log of the spread
                    second -= weights * (h if M is spread else g)
                right += second.sum(axis=1)[:, None] * N
            total += M.T @ right
        return total


class Point:
    """The likelihood at one theta."""

    def __init__(self, model, theta):
        self.model, self.theta = model, theta
        self.z, self.log_prior = model.grid(theta)
        self.terms = Terms(model.design, theta, self.z)
        weight = model.rows.weight[:, None]
        joint = totals(model.group, weight * np.log(self.terms.P)) + self.log_prior
        peak = joint.max(axis=1, keepdims=True)
        mass = np.exp(joint - peak).sum(axis=1, keepdims=True)
        self.posterior = np.exp(joint - peak) / mass  # (groups, Q)
        self.weights = weight * self.posterior[model.group]
        self.loglik = (peak + np.log(mass)).sum()
        self.objective = self.loglik - model.ridge @ theta**2 / 2

    @cached_property
    def scores(self):
        """(groups, size)"""
        return totals(self.model.group, self.terms.gradients(self.weights))

    @cached_property
    def gradient(self):
        return self.scores.sum(axis=0) - self.model.ridge * self.theta

    def deviations(self):
        """For each group, its scores at the nodes less their posterior mean, (Q, size)."""
        model, parts = self.model, self.terms.parts
        matrices = np.vstack([part[0] for part in parts])
        factors = np.vstack([model.rows.weight[:, None] * part[3] for part in parts])
        group = np.tile(model.group, len(parts))
        for g, score in enumerate(self.scores):
            yield factors[group == g].T @ matrices[group == g] - score

    def effects(self):
        """Each group's posterior mean and variance of L z, and the gradient of the mean."""
        model = self.model
        values = self.z @ model.L(self.theta).T
        mean = self.posterior @ values
        gradients = np.array(
            [p * values.T @ d for p, d in zip(self.posterior, self.deviations(), strict=True)]
        )
        for k, (i, j) in enumerate(zip(*model.triangle, strict=True), model.lower.start):
            gradients[:, i, k] += self.posterior @ self.z[:, j]
        return mean, self.posterior @ values**2 - mean**2, gradients

    @cached_property
    def information(self):
        """By Louis's identity, with the penalty."""
        total = np.diag(self.model.ridge) - self.terms.hessian(self.weights)
        if self.z.size:
            for posterior, deviation in zip(self.posterior, self.deviations(), strict=True):
                weighted = np.sqrt(posterior)[:, None] * deviation
                total -= weighted.T @ weighted
        return total

    def probability(self, rows, first, last, given="population"):
        """That of a range of categories for each new row, and its gradient in theta."""
        z, weights = self.z, np.exp(self.log_prior)
        if given == "typical":
            z, weights = np.zeros((1, z.shape[1])), np.ones(1)
        elif given == "group":
            weights = self.posterior[np.unique(self.model.rows.group).searchsorted(rows.group)]
        terms = Terms(Design(self.model, rows, first, last), self.theta, z)
        return (weights * terms.P).sum(axis=1), terms.gradients(weights * terms.P)
