"""Rubin's rules, where a covariate is missing more often at high outcomes."""

import numpy as np
from scipy.special import ndtr, ndtri

import cpmcore
from cells import Study, asked, covers, detects, rejects
from cells._records import as_columns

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


@as_columns
def effects(rng, n, m, missing, weighted=False, step=0.0):
    """A treatment goes more often to rows with a high x, which is imputed. With `weighted`, the
    fits leave x out, and weigh by a propensity score that is estimated in each copy. The
    covariates count as fixed, so an average's truth is that of the complete rows."""
    treated = np.arange(n) % 2
    x = rng.normal(size=n) + 0.6 * (treated - 0.5)
    latent = 0.6 * x + 0.5 * treated + rng.normal(size=n)
    values = np.ceil(latent / step) * step if step else latent
    y = cpmcore.Outcome.from_limits(np.exp(values), lower=np.exp(-1.0))
    gaps = rng.random(n) < 2 * missing * ndtr(latent / 2)
    predictors = np.column_stack([np.ones(n), latent, treated])
    copies = [np.column_stack([_drawn(rng, x, gaps, predictors), treated]) for _ in range(m)]
    if weighted:
        fits = [
            cpmcore.fit(
                treated, y, link="probit", weights=_inverse_propensity(*X.T), cov="sandwich"
            )
            for X in copies
        ]
        pooled = cpmcore.pool(fits)
        yield
        index = ndtr(0.5 / np.sqrt(2 * (1 + 0.36 * 1.09)))  # x is all but normal
        yield "index", covers(pooled.prob_index([0], [1]), index)
        return
    pooled = cpmcore.pool(cpmcore.fit(X, y, link="probit") for X in copies)
    yield

    def quantile(eta, p):
        t = eta + ndtri(p)
        return np.exp(np.ceil(t / step) * step if step else t)

    a, b = np.array([0.2, 0.0]), np.array([1.2, 1.0])
    for p in (0.2, 0.5, 0.9):
        yield f"quantile {p}", covers(pooled.quantile(a, p), quantile(0.12, p))
    ratio = quantile(1.22, 0.5) / quantile(0.12, 0.5)
    yield "ratio of medians", covers(pooled.difference(a, b, quantile=0.5, ratio=True), ratio)
    if step:
        return
    grid = np.exp(1.22 + ndtri((np.arange(2000) + 0.5) / 2000))
    yield "mean", covers(pooled.mean(b, clip=(0.5, 5)), grid.clip(0.5, 5).mean())
    yield "index", covers(pooled.prob_index(a, b), ndtr(1.1 / np.sqrt(2)))
    arms = [[np.column_stack([X[:, 0], np.full(n, arm)]) for X in copies] for arm in (0, 1)]
    risks = ndtr(0.6 * x + [[0], [0.5]] - np.log(2)).mean(axis=1)
    yield "average exceedance", covers(pooled.exceedance(arms[1], 2.0, average=True), risks[1])
    found = pooled.difference(*arms, exceedance=2.0, average=True)
    yield "average difference", covers(found, risks[1] - risks[0])


def _inverse_propensity(x, treated):
    """Within each arm x is normal, so the log odds are those of the linear discriminant."""
    means = np.array([x[treated == arm].mean() for arm in (0, 1)])
    odds = np.exp(np.diff(means) * (x - means.mean()) / np.var(x - means[treated.astype(int)]))
    return 1 + np.where(treated, 1 / odds, odds)


STUDIES = [
    Study(imputed, {"n": 50, "m": 5, "missing": 0.3}, 600),
    Study(imputed, {"n": 200, "m": 3, "missing": 0.3}, 600, quick=60),
    Study(imputed, {"n": 200, "m": 10, "missing": 0.5}, 400),
    Study(imputed, {"n": 2000, "m": 5, "missing": 0.3}, 400),
    Study(imputed, {"n": 50, "m": 5, "missing": 0.3, "cov": "jackknife"}, 400),
    Study(effects, {"n": 60, "m": 5, "missing": 0.3}, 200),
    Study(effects, {"n": 400, "m": 5, "missing": 0.5}, 200),
    Study(effects, {"n": 200, "m": 5, "missing": 0.3, "step": 0.7}, 200),
    Study(effects, {"n": 200, "m": 5, "missing": 0.3, "weighted": True}, 200),
]
