"""Predictions where rows have spreads of their own: by scale effects, or by a random slope."""

import numpy as np
from scipy import optimize, special

import cpmcore
from cells import Study, asked, covers
from cells._records import as_columns

NODES = np.linspace(-7, 7, 141)
PRIOR = special.softmax(-(NODES**2) / 2)
ERRORS = special.logit((np.arange(1000) + 0.5) / 1000)


@as_columns
def scaled(rng, n, limit):
    """Two groups with one median, of which one has twice the spread. The outcome is latent."""
    X = np.column_stack([np.arange(n) % 2, rng.normal(size=n)])
    spread = 1 + X[:, 0]
    y = cpmcore.Outcome.from_limits(X[:, 1] + spread * rng.logistic(size=n), lower=limit)
    result = cpmcore.fit(X, y, scale=X[:, 0])
    yield
    rows, z, s = np.array([[0, 0.5], [1, 0.5]]), np.array([0, 1]), np.array([1, 2])
    over = special.expit((0.5 - 2) / s)
    yield "exceedance", covers(result.exceedance(rows, 2.0, scale=z), over)
    yield "75th percentile", covers(result.quantile(rows, 0.75, scale=z), 0.5 + s * np.log(3))
    truth = (0.5 + s[:, None] * ERRORS).clip(0, 4).mean(axis=1)
    yield "mean", covers(result.mean(rows, clip=(0, 4), scale=z), truth)
    found = result.difference(*rows, exceedance=2.0, scale=(0, 1))
    yield "difference", covers(found, over[1] - over[0])
    found = result.difference(*rows, quantile=0.75, scale=(0, 1))
    yield "difference of 75th percentiles", covers(found, np.log(3))
    found = result.prob_index(rows[0], [1, 1.5], scale=(0, 1))
    yield "index", covers(found, special.expit((1 + ERRORS) / 2).mean())
    found = result.exceedance(X, 2.0, scale=X[:, 0], average=True)
    yield "average", covers(found, special.expit((X[:, 1] - 2) / spread).mean())


@as_columns
def own_slopes(rng, patients, visits, slope_sd):
    """Time runs from 0 to 1, and a quarter of the results lie under a limit. A forecast is for ten
    patients, at the last visit and a quarter past it."""
    patient, time = np.arange(patients).repeat(visits), np.tile(np.linspace(0, 1, visits), patients)
    effects = rng.normal(size=(patients, 2)) @ [[1.5, 0.3 * slope_sd], [0, 0.91**0.5 * slope_sd]]
    latent = time + effects[patient, 0] + effects[patient, 1] * time + rng.logistic(size=len(time))
    y = cpmcore.Outcome.from_limits(latent, lower=-1.2)
    result = cpmcore.fit(time, y, groups=patient, random_slope=time)
    yield
    some = np.arange(10)
    for when, name in ((1.0, "at the last visit"), (1.25, "after it")):
        own = {"given": "group", "groups": some, "random_slope": when}
        rows, level = np.full(10, when), when + effects[some] @ [1, when]
        yield (
            f"a group's CDF {name}",
            covers(result.cdf(rows, 1.0, **own), special.expit(1 - level)),
        )
        if asked("a group's 75th"):
            found = result.quantile(rows, 0.75, **own)
            yield f"a group's 75th percentile {name}", covers(found, level + np.log(3))

    def population(t, when):
        sd = np.sqrt(2.25 + 0.9 * slope_sd * when + (slope_sd * when) ** 2)
        return special.expit(t - when - sd * NODES) @ PRIOR

    truth = np.array([population(2.0, when) for when in (0, 1)])
    yield "population CDF", covers(result.cdf([0, 1], 2.0, random_slope=[0, 1]), truth)
    upper = optimize.brentq(lambda t: population(t, 1) - 0.75, 0, 20)
    yield "population 75th percentile", covers(result.quantile([1], 0.75, random_slope=1), upper)
    found = result.difference([0], [1], cdf=2.0, random_slope=(0, 1))
    yield "change in the population", covers(found, truth[1] - truth[0])


STUDIES = [
    Study(scaled, {"n": 60, "limit": -1.0}, 400),
    Study(scaled, {"n": 400, "limit": 0.0}, 400, quick=15),
    Study(own_slopes, {"patients": 50, "visits": 5, "slope_sd": 3.0}, 240),
    Study(own_slopes, {"patients": 50, "visits": 5, "slope_sd": 1.0}, 240),
]
