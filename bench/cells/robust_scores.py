"""Score tests with robust errors, and `check_slopes` with those or with strata."""

import numpy as np
from cases import LAWS
from scipy import special

import cpmcore
from cells import Study, covers, detects, rejects
from cells._records import as_columns, recorded
from cells.checks import BETA, covariates
from cpmcore._hypotheses import slope_tests

SIZE = 8  # rows in a cluster


def sampled(rng, X, eta, cov, clusters=0, censored=0.0, weights=None, link="logit", strata=None):
    """A fit, and the rows that it has. A cluster's errors have a normal correlation of 0.4. Weights
    are "uneven", or "inverse" to the chance of being drawn, which is a third for low results."""
    n = len(eta)
    noise, cluster = rng.normal(size=n), np.arange(n) * clusters // n
    if clusters:
        noise = 0.4**0.5 * rng.normal(size=clusters)[cluster] + 0.6**0.5 * noise
    latent = eta + LAWS[link].ppf(special.ndtr(noise))
    w = {"uneven": rng.lognormal(0, 0.7, n), "inverse": np.where(latent < 1, 3.0, 1.0)}.get(weights)
    rows = np.flatnonzero(rng.random(n) < 1 / w) if weights == "inverse" else np.arange(n)
    options = {"weights": w, "cluster": cluster if clusters else None, "strata": strata}
    options = {name: value[rows] for name, value in options.items() if value is not None}
    y = recorded(rng, latent[rows], link, censored)
    return cpmcore.fit(X[rows], y, link=link, cov=cov, **options), rows


def adjusters(rng, n, count):
    """One varies from row to row, and `count` are the same throughout each run of SIZE rows."""
    return np.c_[rng.normal(size=n), rng.normal(size=(n // SIZE, count)).repeat(SIZE, axis=0)]


@as_columns
def scans(rng, n, shared=1, **setting):
    """A replication is one fit, and 20 candidates of each kind."""
    X = adjusters(rng, n, shared)
    result, rows = sampled(rng, X, X[:, :2] @ [0.8, 0.6], **setting)

    def carried(by, of):
        return rng.permuted(np.tile(np.arange(of)[:, None] < by, 20), axis=0).repeat(n // of, 0)

    kinds = {
        "normal, by row": rng.normal(size=(n, 20)),
        "normal, by cluster": adjusters(rng, n, 20)[:, 1:],
        "5 rows": carried(5, n),
        "20 rows": carried(20, n),
        "5 clusters": carried(5, n // SIZE),
        "a third of the clusters": carried(n // SIZE // 3, n // SIZE),
    }
    p = result.score_scan(np.hstack(list(kinds.values()))[rows], n_jobs=1)["p_value"]
    yield
    for name, own in zip(kinds, p.reshape(-1, 20), strict=True):
        yield name, rejects(own)
    yield "all, at 0.001", rejects(p, 1e-3, most=3e-3)


@as_columns
def factors(rng, n, exposed, **setting):
    """The test that anova("score") makes of a factor by cluster. Its three last levels each have
    the share `exposed`."""
    level = np.minimum(np.arange(n // SIZE) // round(exposed * n / SIZE), 3).repeat(SIZE)
    X = np.c_[adjusters(rng, n, 1), np.eye(4)[level, :3]]
    result, _ = sampled(rng, X, X[:, :2] @ [0.8, 0.6], **setting)
    p = special.chdtrc(3, slope_tests._score(result._model, [2, 3, 4]))
    yield "a factor of four levels", rejects(p)


@as_columns
def power(rng, n, **setting):
    X = np.c_[rng.normal(size=n), np.arange(n) < n / 2]
    result, _ = sampled(rng, X, X @ [0.8, 18 / n**0.5], **setting)
    yield "the score test", detects(special.chdtrc(1, slope_tests._score(result._model, [1])))
    yield "the Wald test", detects(result.tidy()["p_value"][1])


@as_columns
def slope_checks(rng, n, exposed=0.5, strata=0, **setting):
    X, lab = covariates(rng, n, exposed), np.arange(n) % strata if strata else None
    shift = np.linspace(-1, 1, strata)[lab] if strata else 0.0
    check = sampled(rng, X, X @ BETA + shift, strata=lab, **setting)[0].check_slopes()
    p_values = check.tests["p_value"]
    yield
    yield "all terms", rejects(p_values[-1])
    yield "a continuous term", rejects(p_values[:3])
    yield "the exposure", rejects(p_values[3])
    yield "slopes at the knots", covers(check.slopes, BETA.repeat(len(check.slopes["y"]) // 4))


def clustered(count, **setting):
    return {"n": SIZE * count, "clusters": count} | setting


def both(trial, replications, settings):
    kinds = ("sandwich", "jackknife")
    return [Study(trial, own | {"cov": cov}, replications) for own in settings for cov in kinds]


STUDIES = [
    *both(scans, 40, [
        *(clustered(count, censored=share) for count in (12, 40, 200) for share in (0, 0.9)),
        clustered(30, shared=8),
        clustered(40, censored=0.5, weights="uneven"),
        *(clustered(40, censored=0.8, link=link) for link in ("cloglog", "cauchit")),
        {"n": 48, "weights": "uneven"},
        *({"n": 800, "censored": 0.9, "weights": kind} for kind in ("uneven", "inverse")),
    ]),
    Study(scans, clustered(60, censored=0.8, cov="jackknife"), 40, quick=10),
    *both(factors, 200, [
        clustered(20, exposed=0.25),
        clustered(100, exposed=0.05, censored=0.9),
        {"n": 400, "exposed": 0.06, "censored": 0.8, "weights": "uneven"},
    ]),
    *(Study(power, clustered(count, cov="jackknife"), 200) for count in (12, 40)),
    *(Study(slope_checks, setting, 200) for setting in [
        {"n": 400, "strata": 2, "cov": "model"},
        {"n": 400, "strata": 3, "censored": 0.7, "cov": "model"},
        {"n": 400, "strata": 16, "cov": "model"},
        clustered(50, strata=2, cov="sandwich"),
        clustered(20, cov="jackknife"),
        clustered(50, censored=0.5, cov="jackknife"),
        {"n": 400, "weights": "uneven", "cov": "jackknife"},
        {"n": 400, "exposed": 0.05, "censored": 0.85, "cov": "jackknife"},
    ]),
]  # fmt: skip
