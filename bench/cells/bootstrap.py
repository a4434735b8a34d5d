"""Percentile intervals of two slopes, and of a statistic. To save time they rest on 200 resamples,
which costs about one point of coverage against the default of 1,000."""

import numpy as np
from scipy.special import logit, ndtr

import cpmcore
from cells import Study, covers
from cells._records import recorded
from cells.intervals import observed

BETA = np.array([1.0, -0.5])


def resampled(rng, n, clusters=0, strata=0, design=None, resamples=200, **record):
    """With clusters, each one's rows share their covariates and half of their error's variance."""
    unit = np.arange(n) % (clusters or n)
    X, shared = rng.normal(size=(n, 2))[unit], rng.normal(size=n)[unit]
    latent = X @ BETA + logit(ndtr((shared + rng.normal(size=n)) / np.sqrt(2)))
    result = cpmcore.fit(
        X,
        observed(rng, latent, design) if design else recorded(rng, latent, **record),
        cluster=unit if clusters else None,
        strata=np.arange(n) % strata if strata else None,
    )
    draws = result.bootstrap(resamples, seed=rng, statistic=lambda r: r.beta.sum(), progress=False)
    yield
    yield "slopes", covers(draws.tidy(), BETA)
    yield "their sum, as a statistic", covers(draws.tidy(statistic=True), BETA.sum())


STUDIES = [
    Study(resampled, {"n": 20}, 60),
    Study(resampled, {"n": 50, "censored": 0.5, "limits": "several"}, 150),
    Study(resampled, {"n": 200, "outcome": "twofold"}, 150, quick=5),
    Study(resampled, {"n": 200, "censored": 0.9}, 150),
    Study(resampled, {"n": 150, "clusters": 10}, 60),
    Study(resampled, {"n": 150, "clusters": 50}, 150),
    Study(resampled, {"n": 150, "strata": 3}, 100),
    Study(resampled, {"n": 200, "design": "status", "resamples": 100}, 120),
]
