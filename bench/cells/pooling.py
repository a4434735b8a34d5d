"""Rubin's rules, where a covariate is missing more often at high outcomes."""

import numpy as np
from scipy.special import ndtr

import cpmcore
from cells import Study, asked, covers, detects, rejects

BETA = np.array([0.5, 0.4, 0.0, 0.0])


def _drawn(rng, x, missing, predictors):
    """A proper imputation from the normal linear model of x."""
    known, A = x[~missing], predictors[~missing]
    inverse = np.linalg.inv(A.T @ A)
    fitted = inverse @ A.T @ known
    sd = np.sqrt(((known - A @ fitted) ** 2).sum() / rng.chisquare(len(A) - A.shape[1]))
    slopes = fitted + sd * np.linalg.cholesky(inverse) @ rng.normal(size=len(fitted))
    return np.where(missing, predictors @ slopes + sd * rng.normal(size=len(x)), x)


def imputed(rng, n, m, missing, cov=None):
    """Everything is jointly normal, so the imputer's model is right. It sees the latent outcome,
    and the fits see exp of it with a fifth under a limit. The last two columns form one term."""
    X = rng.normal(size=(n, 4)) + 0.6 * rng.normal(size=(n, 1))
    latent = X @ BETA + rng.normal(size=n)
    y = cpmcore.Outcome.from_limits(np.exp(latent), lower=0.3)
    gaps = rng.random(n) < 2 * missing * ndtr(latent / 2)
    predictors, fits = np.column_stack([np.ones(n), latent, X[:, 1:]]), []
    for _ in range(m):
        filled = np.column_stack([_drawn(rng, X[:, 0], gaps, predictors), X[:, 1:]])
        fits.append(cpmcore.fit(filled, y, link="probit", cov=cov))
    pooled = cpmcore.pool(fits)
    yield
    table, new = pooled.tidy(), np.array([1.0, 0, 0, 0])
    yield "imputed slope", covers(table[:1], BETA[0])
    yield "complete slope", covers(table[1:2], BETA[1])
    yield "null slopes", rejects(table["p_value"][2:])
    yield "power", detects(table["p_value"].iloc[0])
    if asked("joint"):
        yield "joint null test", rejects(pooled._tests([[2, 3]])["p_value"])
    if asked("contrast"):
        yield "contrast", covers(pooled.contrast(0 * new, np.ones(4)), BETA.sum())
    yield "exceedance", covers(pooled.exceedance(new, 2.0), ndtr(BETA[0] - np.log(2)))


STUDIES = [
    Study(imputed, {"n": 50, "m": 5, "missing": 0.3}, 600),
    Study(imputed, {"n": 200, "m": 3, "missing": 0.3}, 600, quick=60),
    Study(imputed, {"n": 200, "m": 10, "missing": 0.5}, 400),
    Study(imputed, {"n": 2000, "m": 5, "missing": 0.3}, 400),
    Study(imputed, {"n": 50, "m": 5, "missing": 0.3, "cov": "jackknife"}, 400),
]
