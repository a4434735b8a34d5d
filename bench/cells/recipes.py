"""The interval of the manual's adjusted Spearman correlation, whose code is read from its page."""

import functools
import re
from pathlib import Path

import numpy as np
from scipy import special, stats

import cpmcore
from cells import Study, covers

PAGE = Path(__file__).parents[2] / "docs" / "building.md"
SLOPES = np.array([[1.0, 0.5], [0.8, -0.5]])


@functools.cache
def _recipe():
    space = {"np": np, "stats": stats, "cpmcore": cpmcore}
    exec(re.search(r"^def spearman.*?\n\n\n", PAGE.read_text("utf-8"), re.M | re.S)[0], space)
    return space["spearman"]


def _drawn(rng, n, copula):
    """Covariates, and two linear predictors and uniform ranks, which a normal copula joins."""
    X = np.column_stack([rng.normal(size=n), rng.choice([-1.0, 1.0], n)])
    u = special.ndtr(rng.multivariate_normal([0, 0], [[1, copula], [copula, 1]], n).T)
    return X, SLOPES @ X.T, u


@functools.cache
def _truth(copula, limit):
    """The correlation of the true residuals, from a sample so large that its error is 0.001."""
    _, eta, u = _drawn(np.random.default_rng(0), 1_000_000, copula)
    hidden = special.expit(limit - eta)
    return np.corrcoef(np.where(u < hidden, hidden - 1, 2 * u - 1))[0, 1] if copula else 0.0


def spearman(rng, n, copula, limit):
    """A limit of -1.2 hides about 27% of each outcome, and one of 0.5 about 60%."""
    X, eta, u = _drawn(rng, n, copula)
    outcomes = [cpmcore.Outcome.from_limits(y, lower=limit) for y in eta + special.logit(u)]
    _, low, high = _recipe()(X, outcomes)
    yield "interval", covers((low, high), _truth(copula, limit))


STUDIES = [
    Study(spearman, {"n": n, "copula": copula, "limit": limit}, quick=40 * (n == 200 and limit > 0))
    for n in (100, 200, 1000)
    for copula, limit in ((0.0, -1.2), (0.6, -1.2), (0.6, 0.5))
]
