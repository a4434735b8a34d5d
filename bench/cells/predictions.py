"""Intervals of predictions: quantiles, probabilities, means, and comparisons of two rows.

The latent outcome is x + 0.5 g + error, with x standard normal and g 0 or 1. The outcome is
exp(latent / 2), recorded exactly, rounded, in two-fold dilutions, or as a bracket. Predictions are
for a central row (x = 0) and a row at the edge (x = 2).
"""

import functools

import numpy as np
from cases import LAWS
from scipy import optimize, special

import cpmcore
from cells import Study, covers
from cells._records import as_columns

SLOPES = np.array([1.0, 0.5])
ROWS = {"centre": [0.0, 0.0], "edge": [2.0, 1.0]}
STEPS = {"distinct": 0.0, "rounded": 0.2, "twofold": 2 * np.log(2), "brackets": 1.0}
ETAS = np.linspace(-7, 7, 281)
ENDS = ("conf_low", "conf_high", "conf_low_side", "conf_high_side")
# The links' CDFs and quantiles, without the overhead of scipy.stats.
CDF = {
    "logit": special.expit,
    "probit": special.ndtr,
    "loglog": lambda t: np.exp(-np.exp(-np.maximum(t, -50))),
    "cloglog": lambda t: -np.expm1(-np.exp(np.minimum(t, 50))),
    "cauchit": lambda t: 0.5 + np.arctan(t) / np.pi,
}


class World:
    """One setting: how data arise, and the true answers for the outcome as it is recorded."""

    def __init__(self, link, outcome, censored, limits, exposed):
        self.link, self.kind, self.step, self.exposed = link, outcome, STEPS[outcome], exposed
        rng = np.random.default_rng(0)
        self.errors = LAWS[link].ppf((np.arange(4000) + 0.5) / 4000)
        self.latent = self.covariates(rng, 4000) @ SLOPES + rng.permutation(self.errors)
        spread = np.array([0.0] if limits in ("one", "upper") else [-0.5, 0.0, 0.5])
        shares = censored + spread * min(censored, 1 - censored)
        self.lower = self.upper = None
        if censored and limits != "upper":
            self.lower = self.at(shares / (2 if limits == "both" else 1))
        if censored and limits in ("upper", "both"):
            self.upper = self.at(1 - shares / (2 if limits == "both" else 1))

    def covariates(self, rng, n):
        g = np.arange(n) < max(2, round(self.exposed * n))
        return np.column_stack([rng.normal(size=n), g])

    @functools.cache  # noqa: B019
    def typical(self, share):
        return self.at(share)

    def at(self, share):
        """The recorded value under which about this share of the population lies."""
        return self.recorded(np.quantile(self.latent, share))

    def recorded(self, latent):
        """Values are rounded up, so Y <= y where the latent outcome is at most 2 log y."""
        latent = np.ceil(latent / self.step) * self.step if self.step else latent
        return np.exp(np.clip(latent, -1000, 1000) / 2)

    def fit(self, rng, n, uniform=None, **options):
        X = self.covariates(rng, n)
        errors = LAWS[self.link].ppf(rng.random(n) if uniform is None else uniform)
        y = self.recorded(X @ SLOPES + errors)
        if self.kind == "brackets":
            outcome = cpmcore.Outcome.from_intervals(y * np.exp(-self.step / 2), y)
        else:
            limits = {"lower": self.lower, "upper": self.upper}
            drawn = {side: rng.choice(v, n) for side, v in limits.items() if v is not None}
            outcome = cpmcore.Outcome.from_limits(y, **drawn) if drawn else y
        return X, cpmcore.fit(X, outcome, link=self.link, **options)

    def cdf(self, X, y):
        return CDF[self.link](2 * np.log(y) - np.atleast_2d(X) @ SLOPES).mean()

    def quantile(self, X, p):
        eta = np.atleast_2d(X) @ SLOPES
        t = optimize.brentq(lambda t: CDF[self.link](t - eta).mean() - p, -100, 100)
        return np.exp(t / 2) if self.kind == "brackets" else self.recorded(t)

    def mean(self, X, low, high):
        eta = np.atleast_2d(X) @ SLOPES
        return np.interp(eta, ETAS, self.means(low, high)).mean()

    @functools.cache  # noqa: B019
    def means(self, low, high):
        return self.recorded(ETAS[:, None] + self.errors).clip(low, high).mean(axis=1)

    def index(self, delta):
        return CDF[self.link](self.errors + delta).mean()

    def index_of_mixtures(self, A, B):
        """Each row is shared between the two nearest of `ETAS`."""
        a, b = (
            (1 - np.abs(ETAS - (X @ SLOPES)[:, None]) / 0.05).clip(0).mean(axis=0) for X in (A, B)
        )
        return np.convolve(b, a[::-1]) @ self.indices()

    @functools.cache  # noqa: B019
    def indices(self):
        return np.array([self.index(delta) for delta in np.linspace(-14, 14, 2 * len(ETAS) - 1)])

    @functools.cache  # noqa: B019
    def bounds(self):
        """A range in which the mean is known, since it leaves out every limit."""
        low = self.at(0.1) if self.lower is None else self.lower.max()
        high = self.at(0.97) if self.upper is None else self.upper.min()
        return (self.at(0.03) if self.lower is None and high <= low else low), high


WORLDS = {}


def world(link="logit", outcome="distinct", censored=0.0, limits="one", exposed=0.5):
    key = link, outcome, censored, limits, exposed
    if key not in WORLDS:
        WORLDS[key] = World(*key)
    return WORLDS[key]


def each(table, names, truths):
    """A cell for each row of a table. Recorded values are compared to within rounding."""
    columns = {end: table[end] for end in ENDS if end in table}
    columns["conf_low"] = columns["conf_low"] - 1e-12 * np.abs(columns["conf_low"])
    columns["conf_high"] = columns["conf_high"] + 1e-12 * np.abs(columns["conf_high"])
    for k, (name, truth) in enumerate(zip(names, truths, strict=True)):
        yield name, covers({end: column[k] for end, column in columns.items()}, truth)


TRUTHS = {}


@as_columns
def rows(rng, n, **setting):
    """Quantiles, probabilities and means of single rows, and contrasts between them."""
    w, new, ps, shares = world(**setting), list(ROWS.values()), (0.05, 0.5, 0.9, 0.99), (0.5, 0.95)
    a, b = new
    if w not in TRUTHS:
        ys, clip = w.at(shares), w.bounds()
        TRUTHS[w] = (
            ys,
            clip,
            [w.quantile(x, p) for x in new for p in ps],
            [w.cdf(x, y) for x in new for y in ys],
            [w.mean(x, *clip) for x in new],
            w.index(SLOPES @ b),
        )
    ys, clip, quantiles, cdfs, means, index = TRUTHS[w]
    _, result = w.fit(rng, n)
    yield
    names = [f"{p} quantile, {row}" for row in ROWS for p in ps]
    yield from each(result.quantile(new, ps), names, quantiles)
    names = [f"cdf at the overall {share} quantile, {row}" for row in ROWS for share in shares]
    yield from each(result.cdf(new, ys), names, cdfs)
    yield "contrast", covers(result.contrast(a, b), SLOPES @ b)
    yield "prob_index", covers(result.prob_index(a, b), index)
    if w.kind != "brackets":
        for (row, x), truth in zip(ROWS.items(), means, strict=True):  # each has its own warning
            yield f"clipped mean, {row}", covers(result.mean(x, clip=clip), truth)


@as_columns
def averages(rng, n, **setting):
    """Over the fitted rows, and with g set to 1 against 0 in all of them."""
    w = world(**setting)
    X, result = w.fit(rng, n)
    yield
    yield from _averaged(w, result, X, average=True)


@as_columns
def differences(rng, n, **setting):
    """Between two single rows, half a unit apart in g and in x."""
    w = world(**setting)
    _, result = w.fit(rng, n)
    yield
    yield from _comparisons(w, result, [0.0, 0.0], [0.5, 1.0])


@as_columns
def designs(rng, kind, units):
    """Weighted averages from fits with robust errors, a random intercept or strata. Units have five
    rows and one value of g, and but for strata their errors are correlated by 0.4."""
    w, unit = world("probit", censored=0.3), np.arange(units).repeat(5)
    shared = 0.0 if kind == "strata" else 0.4
    errors = shared**0.5 * rng.normal(size=units)[unit]
    errors += (1 - shared) ** 0.5 * rng.normal(size=len(unit))
    strata = {"strata": np.arange(len(unit)) % 3} if kind == "strata" else {}
    options = {"groups": unit} if kind == "groups" else strata or {"cluster": unit, "cov": kind}
    X, result = w.fit(rng, len(unit), special.ndtr(errors), **options)
    yield
    about = {"average": True, "weights": 1 + 2 * (X[:, 0] > 0), **strata}
    yield from _averaged(w, result, X, **about)


def _averaged(w, result, X, **about):
    y, clip, ps, rows = w.typical(0.75), w.bounds(), (0.5, 0.9), _weighted(X, about)
    yield "exceedance", covers(result.exceedance(X, y, **about), 1 - w.cdf(rows, y))
    a, b = X * [1, 0], X * [1, 0] + [0, 1]
    table = result.prob_index(a, b, average=True, weights=about.get("weights"))
    yield "prob_index", covers(table, w.index_of_mixtures(_weighted(a, about), _weighted(b, about)))
    truths = [w.quantile(rows, p) for p in ps]
    yield from each(result.quantile(X, ps, **about), ["median", "0.9 quantile"], truths)
    yield "clipped mean", covers(result.mean(X, clip=clip, **about), w.mean(rows, *clip))
    yield from _comparisons(w, result, a, b, **about)


def _weighted(X, about):
    return np.repeat(X, about["weights"], axis=0) if "weights" in about else X


def _comparisons(w, result, a, b, **about):
    y, clip = w.typical(0.75), w.bounds()
    questions = {
        "exceedances": ({"exceedance": y}, lambda X: 1 - w.cdf(X, y)),
        "medians": ({"quantile": 0.5}, lambda X: w.quantile(X, 0.5)),
        "clipped means": ({"mean": True, "clip": clip}, lambda X: w.mean(X, *clip)),
    }
    for name, (asked, truth) in questions.items():
        A, B = (truth(_weighted(X, about)) for X in (a, b))
        for word, value in (("difference", B - A), ("ratio", B / A)):
            table = result.difference(a, b, ratio=word == "ratio", **asked, **about)
            yield from each(table, [f"{word} of {name}"], [value])


@as_columns
def means(rng, n, sigma):
    """The plain mean of a normal outcome (sigma = 0), or of a lognormal one."""
    x = rng.normal(size=n)
    latent = x + rng.normal(size=n)
    result = cpmcore.fit(x, np.exp(sigma * latent) if sigma else latent, link="probit")
    yield
    for row, (at, _) in ROWS.items():
        truth = np.exp(sigma * at + sigma**2 / 2) if sigma else at
        yield f"mean, {row}", covers(result.mean([at]), truth)


@as_columns
def no_covariates(rng, n, censored):
    """A site's own percentiles, and its chance of passing a standard that few samples reach."""
    y = rng.normal(size=n)
    result = cpmcore.fit(
        None, cpmcore.Outcome.from_limits(y, lower=special.ndtri(censored or 1e-9))
    )
    ps = np.array([0.5, 0.95, 0.999])
    yield from each(result.quantile(None, ps), [f"{p} quantile" for p in ps], special.ndtri(ps))
    names = [f"exceedance of the {p} quantile" for p in ps]
    yield from each(result.exceedance(None, special.ndtri(ps)), names, 1 - ps)


SIZES, LIMITS = (20, 50, 200, 2000), ("several", "upper", "both")
SETTINGS = [
    *({"n": n, "censored": share} for n in SIZES for share in (0.0, 0.5, 0.9)),
    *({"n": n, "outcome": kind} for n in SIZES for kind in ("rounded", "twofold", "brackets")),
    *({"n": n, "outcome": "twofold", "censored": 0.5} for n in (50, 200)),
    *({"n": n, "censored": 0.5, "limits": k} for n in (50, 200) for k in LIMITS),
    *({"n": n, "censored": 0.5, "link": link} for n in (50, 200) for link in list(LAWS)[1:]),
    *({"n": n, "censored": 0.5, "exposed": 0.02} for n in (200, 2000)),
]  # fmt: skip
COMPARED = [
    *({"n": n, "censored": share} for n in (20, 50, 200) for share in (0.0, 0.5)),
    {"n": 2000, "censored": 0.3, "limits": "several"},
    {"n": 200, "censored": 0.9},
    {"n": 200, "outcome": "twofold"},
    {"n": 200, "outcome": "rounded", "link": "probit"},
    {"n": 200, "censored": 0.3, "exposed": 0.02},
]
DESIGNS = [
    *(("jackknife", units) for units in (10, 30)),
    ("sandwich", 200),
    ("groups", 50),
    ("strata", 40),
]
STUDIES = [
    *(Study(rows, s, 300, 150 * (s == {"n": 200, "outcome": "twofold"})) for s in SETTINGS),
    *(Study(no_covariates, {"n": n, "censored": c}, 400, 300 * (n == 20 and c == 0.5))
      for n in SIZES for c in (0.0, 0.5)),
    *(Study(means, {"n": n, "sigma": sigma}, 400) for n in SIZES for sigma in (0.0, 0.5, 1.0)),
    *(Study(differences, s, 200) for s in COMPARED),
    *(Study(averages, s, 200, 30 * (s == {"n": 200, "censored": 0.0})) for s in COMPARED),
    *(Study(designs, {"kind": kind, "units": units}, 200) for kind, units in DESIGNS),
]  # fmt: skip
