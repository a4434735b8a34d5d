"""Scale effects: two groups, and a covariate that bears on both the location and the spread."""

import numpy as np
from cases import LAWS

import cpmcore
from cells import Study, covers, detects, errs, rejects
from cells._records import as_columns

BETA, GAMMA = np.array([0.0, 1.0]), np.array([np.log(2), 0.0])


@as_columns
def spreads(rng, n, censored=0.5, link="logit", share=0.5, cov=None):
    """A `share` of the rows have twice the spread of the others, about the same location."""
    X = np.column_stack([np.arange(n) < share * n, rng.normal(size=n)])
    latent = X @ BETA + np.exp(X @ GAMMA) * LAWS[link].ppf(rng.random(n))
    limit = np.quantile(latent, censored) if censored else -np.inf
    y = np.arcsinh(np.maximum(latent, limit))
    result = cpmcore.fit(X, y, below=latent < limit, scale=X, link=link, cov=cov)
    yield
    table = result.tidy()
    ends = np.column_stack([table["conf_low"], table["conf_high"]])
    p_values = np.asarray(table["p_value"])
    yield "null slope of the wider group", rejects(p_values[0])
    yield "slope", covers(tuple(ends[1]), BETA[1])
    yield "scale effect", covers(tuple(ends[2]), GAMMA[0])
    yield "scale effect's bias", errs(result.gamma[0], GAMMA[0])
    yield "null scale effect", rejects(p_values[3])
    yield "power", detects(p_values[2])
    if cov is None:
        p_values = np.asarray(result.anova()["p_value"])
        yield "null slope of the wider group, LR", rejects(p_values[0])
        yield "null scale effect, LR", rejects(p_values[3])
    if cov is None and link == "logit" and censored == share == 0.5 and n < 1000:
        yield "scale effect, profile", covers(result.profile_intervals("scale: z1"), GAMMA[0])


STUDIES = [
    *(Study(spreads, {"n": n}, 500, quick=60 if n == 200 else 0) for n in (50, 120, 200, 1000)),
    *(Study(spreads, {"n": n, "censored": 0}, 500) for n in (30, 60, 200)),
    Study(spreads, {"n": 200, "censored": 0.8}, 500),
    *(Study(spreads, {"n": 200, "share": share}, 500) for share in (0.03, 0.15)),
    *(Study(spreads, {"n": 200, "link": link}, 500) for link in LAWS if link != "logit"),
    *(Study(spreads, {"n": n, "cov": "sandwich"}, 500) for n in (50, 200)),
]
