"""Robust errors: few clusters, few of them exposed, and sampling weights."""

import numpy as np
from cases import LAWS
from scipy import special

import cpmcore
from cells import Study, asked, covers, detects, rejects
from cells._records import as_columns, row

BETA = np.array([0.5, 0.7, 0.0])


def _outcome(rng, latent, censored, values):
    """Results under two lower limits, which hide the `censored` share."""
    y = np.floor(latent) if values == "two-fold" else latent
    if not censored:
        return cpmcore.Outcome(y)
    limits = np.quantile(y, [censored - 0.05, censored + 0.05], method="lower")
    return cpmcore.Outcome.from_limits(y, lower=rng.choice(limits, len(y)))


@as_columns
def clustered(
    rng, cov, clusters, exposed, censored=0.5, link="logit", sizes="5", values="distinct"
):
    """A normal copula correlates each cluster's errors by 0.4, and leaves each with the link's law.
    The columns are an exposure of whole clusters, one that varies within them, and a null one."""
    size = np.full(clusters, 5) if sizes == "5" else rng.geometric(0.1, clusters)
    cluster = np.arange(clusters).repeat(size)
    n, law = len(cluster), LAWS[link]
    mixed = rng.normal(size=(n, 3)) * 0.6**0.5 + rng.normal(size=(clusters, 3))[cluster] * 0.4**0.5
    X = np.column_stack([cluster < exposed, mixed[:, :2]])
    y = _outcome(rng, X @ BETA + law.ppf(special.ndtr(mixed[:, 2])), censored, values)
    if cov == "ignored":  # for contrast, and not judged
        naive = covers(row(cpmcore.fit(X, y, link=link).tidy(), 0), BETA[0])
        yield "exposure", naive._replace(measure="share covered")
        return
    result = cpmcore.fit(X, y, link=link, cluster=cluster, cov=cov)
    yield
    table = result.tidy()
    yield "exposure", covers(row(table, 0), BETA[0])
    yield "covariate", covers(row(table, 1), BETA[1])
    yield "null slope", rejects(table["p_value"][2])
    yield "power for the covariate", detects(table["p_value"][1])
    if values == "distinct" and censored <= 0.5:
        new, at = np.array([[0, 0.0, 0], [1, 0.5, 0]]), law.ppf(0.8) + 0.3
        if asked("CDF"):
            cdf, truth = result.cdf(new, at), law.cdf(at - new @ BETA)
            yield "CDF, unexposed", covers(row(cdf, 0), truth[0])
            yield "CDF, exposed", covers(row(cdf, 1), truth[1])
        if asked("contrast"):
            yield "contrast", covers(result.contrast(new[0], new[1]), new[1] @ BETA)
        yield "75th percentile", covers(result.quantile(new[0], 0.75), law.ppf(0.75))


@as_columns
def scattered(rng, clusters, link):
    """Five sites, of which the least has a tenth of the rows, lie across clusters of four rows. The
    sandwich holds here, so `warned` shows how often its warning is a false alarm."""
    cluster = np.arange(clusters).repeat(4)
    n = len(cluster)
    X = rng.choice(5, n, p=[0.2, 0.3, 0.15, 0.25, 0.1])[:, None] == np.arange(1, 5)
    mixed = rng.normal(size=n) * 0.6**0.5 + rng.normal(size=clusters)[cluster] * 0.4**0.5
    latent = 0.3 * X.sum(axis=1) + LAWS[link].ppf(special.ndtr(mixed))
    result = cpmcore.fit(X, _outcome(rng, latent, 0.5, "distinct"), link=link, cluster=cluster)
    yield
    yield "sites", covers(result.tidy(), 0.3)


@as_columns
def joint_test(rng, cov, clusters, arms):
    """Whole clusters are assigned in turn to arms that do not differ."""
    cluster = np.arange(clusters).repeat(5)
    latent = rng.normal(size=clusters)[cluster] + rng.normal(size=len(cluster))
    data = {"y": _outcome(rng, latent, 0.3, "distinct"), "arm": (cluster % arms).astype(str)}
    result = cpmcore.cpm("y ~ arm", data, link="probit", cluster=cluster, cov=cov)
    yield
    yield "Wald test", rejects(result.anova("wald")["p_value"])


@as_columns
def survey(rng, cov, n):
    """High results are drawn up to five times as often, and weights near 1,000 undo that."""
    X = np.column_stack([rng.random(12 * n) < 0.3, rng.normal(size=(12 * n, 2))])
    latent = X @ BETA + rng.logistic(size=12 * n)
    chance = 0.2 + 0.8 * special.ndtr(latent - 1)
    rows = np.flatnonzero(rng.random(12 * n) < chance)[:n]
    y = cpmcore.Outcome.from_limits(latent[rows], lower=0.0)
    result = cpmcore.fit(X[rows], y, weights=500 / chance[rows], cov=cov)
    yield
    table = result.tidy()
    yield "slopes", covers(row(table, slice(2)), BETA[:2])
    yield "null slope", rejects(table["p_value"][2])
    yield "CDF", covers(result.cdf([0, 0, 0], 1.0), special.expit(1.0))


DESIGNS = [(10, 2), (10, 5), (30, 2), (30, 3), (30, 15), (40, 1), (200, 3), (200, 10), (200, 100)]
VARIANTS = [
    *({"censored": share} for share in (0, 0.9)),
    *({"link": link} for link in LAWS if link != "logit"),
    {"sizes": "uneven"},
    {"values": "two-fold"},
]
COVS = ("jackknife", "sandwich")

STUDIES = [
    *(
        Study(
            clustered,
            {"cov": cov, "clusters": G, "exposed": exposed},
            600,
            quick=100 if (cov, G, exposed) == ("jackknife", 30, 3) else 0,
        )
        for cov in COVS
        for G, exposed in DESIGNS
    ),
    Study(clustered, {"cov": "ignored", "clusters": 200, "exposed": 100}, 300),
    *(
        Study(clustered, {"cov": "jackknife", "clusters": 30, "exposed": 5} | variant, 500)
        for variant in VARIANTS
    ),
    *(
        Study(scattered, {"clusters": G, "link": link}, 500)
        for G in (25, 50)
        for link in ("logit", "cauchit")
    ),
    *(
        Study(joint_test, {"cov": cov, "clusters": G, "arms": arms}, 500)
        for cov in COVS
        for G, arms in ((10, 3), (30, 4), (200, 4))
    ),
    *(Study(survey, {"cov": cov, "n": n}, 500) for cov in COVS for n in (50, 200, 2000)),
    Study(survey, {"cov": None, "n": 200}, 200),
]
