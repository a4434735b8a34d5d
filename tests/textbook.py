"""The model written out the plain way, with dense matrices and none of cpmcore's code."""

import numpy as np
from scipy import stats

LAWS = {
    "logit": stats.logistic,
    "probit": stats.norm,
    "loglog": stats.gumbel_r,
    "cloglog": stats.gumbel_l,
    "cauchit": stats.cauchy,
}
SLOPE_OF_LOG_DENSITY = {
    "logit": lambda t: -np.tanh(t / 2),
    "probit": lambda t: -t,
    "loglog": lambda t: np.exp(-t) - 1,
    "cloglog": lambda t: 1 - np.exp(t),
    "cauchit": lambda t: -2 * t / (1 + t * t),
}


def simulate(n, p=2, link="logit", seed=0, limits=True, digits=None):
    """X, y and the flags, with three lower and two upper limits."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, p))
    y = X @ np.linspace(0.9, -0.5, p) / np.sqrt(max(p, 2) / 2) + LAWS[link].ppf(rng.random(n))
    y = y if digits is None else y.round(digits)
    if not limits:
        return X, y, {}
    lower, upper = rng.choice([-2.0, -1.0, -0.3], n), rng.choice([1.5, 2.5], n)
    return X, y.clip(lower, upper), {"below": y < lower, "above": y > upper}


def ranges(y, below=None, above=None):
    """Each row's first and last category, by the paper's definition."""
    below = np.zeros(len(y), bool) if below is None else below
    above = np.zeros(len(y), bool) if above is None else above
    points = sorted(set(y[~below & ~above]))
    if below.any() and y[below].min() <= points[0]:
        points.insert(0, y[below].min() - 1e-9)
    if above.any() and y[above].max() >= points[-1]:
        points.append(y[above].max() + 1e-9)
    points, z = np.array(points), y[:, None]
    return ends(
        np.where(below[:, None], points < z, np.where(above[:, None], points > z, points == z))
    )


def ends(covers):
    return covers.argmax(axis=1), covers.shape[1] - 1 - covers[:, ::-1].argmax(axis=1)


class Textbook:
    """The parameters theta are the intercepts and then the slopes."""

    def __init__(self, X, first, last, link="logit", weights=None, offset=None):
        self.link, self.law, self.K = link, LAWS[link], last.max() + 1
        self.w = np.ones(len(X)) if weights is None else weights
        self.offset = np.zeros(len(X)) if offset is None else offset
        unit = np.eye(self.K + 1)[:, 1:-1]
        self.high, self.low = np.c_[unit[last + 1], -X], np.c_[unit[first], -X]
        self.has_high, self.has_low = last < self.K - 1, first > 0

    def _parts(self, theta):
        u, v = self.high @ theta - self.offset, self.low @ theta - self.offset
        top, bottom = np.where(self.has_high, u, np.inf), np.where(self.has_low, v, -np.inf)
        law = self.law
        P = np.where(bottom > 0, law.sf(bottom) - law.sf(top), law.cdf(top) - law.cdf(bottom))
        return u, v, P, law.pdf(u) * self.has_high / P, law.pdf(v) * self.has_low / P

    def loglik(self, theta):
        return self.w @ np.log(self._parts(theta)[2])

    def scores(self, theta):
        *_, a, b = self._parts(theta)
        return self.w[:, None] * (a[:, None] * self.high - b[:, None] * self.low)

    def information(self, theta):
        u, v, _, a, b = self._parts(theta)
        slope, scores = SLOPE_OF_LOG_DENSITY[self.link], self.scores(theta)
        bend = self.high.T * (self.w * a * slope(u)) @ self.high
        bend -= self.low.T * (self.w * b * slope(v)) @ self.low
        return scores.T / self.w @ scores - bend

    def step(self, theta):
        return np.linalg.solve(self.information(theta), self.scores(theta).sum(axis=0))

    def covariance(self, theta, cluster=None):
        bread = np.linalg.inv(self.information(theta))
        if cluster is None:
            return bread
        totals = (np.unique(cluster)[:, None] == cluster) @ self.scores(theta)
        return bread @ totals.T @ totals @ bread


class ScaledTextbook(Textbook):
    """With the spread exp(Z gamma), where gamma ends theta."""

    def __init__(self, X, Z, *rest):
        super().__init__(X, *rest)
        self.Z, self.k = Z, self.high.shape[1]

    def _parts(self, theta):
        spread, law = np.exp(self.Z @ theta[self.k :]), self.law
        u, v = ((end @ theta[: self.k] - self.offset) / spread for end in (self.high, self.low))
        top, bottom = np.where(self.has_high, u, np.inf), np.where(self.has_low, v, -np.inf)
        P = np.where(bottom > 0, law.sf(bottom) - law.sf(top), law.cdf(top) - law.cdf(bottom))
        return u, v, P, law.pdf(u) * self.has_high / P, law.pdf(v) * self.has_low / P

    def _ends(self, theta):
        """The gradients of u and v."""
        u, v, *_ = self._parts(theta)
        spread = np.exp(self.Z @ theta[self.k :])[:, None]
        return [
            np.c_[end / spread, -t[:, None] * self.Z] for end, t in ((self.high, u), (self.low, v))
        ]

    def scores(self, theta):
        (*_, a, b), (du, dv) = self._parts(theta), self._ends(theta)
        return self.w[:, None] * (a[:, None] * du - b[:, None] * dv)

    def information(self, theta):
        (u, v, _, a, b), scores = self._parts(theta), self.scores(theta)
        total, z = scores.T / self.w @ scores, np.pad(self.Z, ((0, 0), (self.k, 0)))
        for t, share, dt in zip((u, v), (self.w * a, -self.w * b), self._ends(theta), strict=True):
            mixed = (dt + t[:, None] * z / 2).T * share @ z
            total += mixed + mixed.T - dt.T * (share * SLOPE_OF_LOG_DENSITY[self.link](t)) @ dt
        return total


def theta(result):
    return np.r_[result.alpha, result.beta]


def errors(result):
    return np.r_[result.alpha_se, result.beta_se]


def gradient(f, at, h=1e-5):
    """Fourth-order central differences, with the variable along the last axis."""
    return np.stack(
        [
            (8 * (f(at + d) - f(at - d)) - f(at + 2 * d) + f(at - 2 * d)) / (12 * h)
            for d in h * np.eye(len(at))
        ],
        axis=-1,
    )


def unit_scores(book, theta, T, cluster=None, jackknife=False):
    """Each cluster's scores. For the jackknife they are taken, to first order, where eta would be
    without that cluster, had the model been the weighted regression on the columns of T."""
    n, offset = len(T), book.offset
    members = np.eye(n) if cluster is None else 1.0 * (np.unique(cluster)[:, None] == cluster)
    if not jackknife:
        return members @ book.scores(theta)

    def moved(by, f):
        book.offset = offset + by
        found, book.offset = f(theta), offset
        return found

    def of_eta(theta):
        *_, a, b = book._parts(theta)
        return book.w * (b - a)

    w = np.abs(gradient(lambda h: moved(h, of_eta), np.zeros(1))[:, 0])
    shift = sum(
        own * (T @ np.linalg.solve(T.T * (w * (1 - own)) @ T, T.T @ (own * of_eta(theta))))
        for own in members
    )
    change = gradient(lambda h: moved(-h * shift, book.scores), np.zeros(1))[..., 0]
    return members @ (book.scores(theta) + change) * np.sqrt(1 - 1 / len(members))
