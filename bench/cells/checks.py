"""`check_slopes` on right models, and on models whose error has the scale exp(spread x)."""

import numpy as np

import cpmcore
from cells import Study, covers, detects, rejects
from cells._records import OTHER_LINKS, as_columns, fitted
from cells.intervals import observed

BETA = np.array([0.8, 0.5, -0.3, 0.0])


def covariates(rng, n, exposed=0.5):
    """Two normal columns, a skewed one, and an exposure."""
    normal, skewed = rng.normal(size=(n, 2)), rng.exponential(size=n) - 1
    return np.column_stack([normal, skewed, np.arange(n) < exposed * n])


def verdicts(check, n):
    p_values = check.tests["p_value"]
    yield "all terms", rejects(p_values[-1])._replace(least=0.03 if n >= 200 else 0.0)
    yield "a continuous term", rejects(p_values[:3])
    yield "the exposure", rejects(p_values[3])
    yield "slopes at the knots", covers(check.slopes, BETA.repeat(len(check.slopes["y"]) // 4))


@as_columns
def right_model(rng, n, exposed=0.5, **setting):
    X = covariates(rng, n, exposed)
    check = fitted(rng, X, X @ BETA, **setting).check_slopes()
    yield
    yield from verdicts(check, n)


@as_columns
def right_model_of_intervals(rng, n, design):
    X = covariates(rng, n)
    check = cpmcore.fit(X, observed(rng, X @ BETA + rng.logistic(size=n), design)).check_slopes()
    yield
    yield from verdicts(check, n)


@as_columns
def wrong_model(rng, n, spread, **setting):
    X = covariates(rng, n)
    result = fitted(rng, X, X @ BETA, scale=np.exp(spread * X[:, 0]), **setting)
    p_values = result.check_slopes().tests["p_value"]
    yield "all terms", detects(p_values[-1])
    yield "the term at fault", detects(p_values[0])


def right(quick=0, **setting):
    return Study(right_model, setting, 300 if setting["n"] > 250 else 600, quick)


STUDIES = [
    *(right(n=n, censored=share) for n in (20, 50, 200, 2000) for share in (0, 0.5, 0.9)),
    right(n=250, censored=0.8, limits="several", quick=60),
    right(n=200, censored=0.5, limits="both"),
    right(n=200, censored=0.9, limits="upper"),
    right(n=200, censored=0.5, limits="several", outcome="twofold"),
    *(right(n=200, censored=share, exposed=0.03) for share in (0, 0.8)),
    *(right(n=200, censored=share, cov="sandwich") for share in (0, 0.8)),
    *(right(n=200, censored=share, link=link) for link in OTHER_LINKS for share in (0, 0.8)),
    *(
        Study(right_model_of_intervals, {"n": 200, "design": design}, 300)
        for design in ("visits", "grid", "status")
    ),
    *(
        Study(wrong_model, {"n": 1000, "spread": 0.3, "censored": 0.3, "link": link}, 100)
        for link in ("logit", *OTHER_LINKS)
    ),
    *(
        Study(wrong_model, {"n": n, "spread": 0.5, "censored": share}, 100)
        for n, share in ((200, 0), (200, 0.8), (2000, 0.8))
    ),
]
