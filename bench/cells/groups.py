"""Random effects: slopes, the spread, predictions, and dropout that follows high results."""

import warnings

import numpy as np
from cases import LAWS
from scipy import optimize, special

import cpmcore
from cells import Study, covers, detects, errs, rejects

BETA = np.array([1.0, -0.5, 0.0])
MOST = 0.98  # an interval that covers more than this is too wide
NODES = np.linspace(-7, 7, 281)
PRIOR = special.softmax(-(NODES**2) / 2)


def _population_cdf(t, sd, link):
    return LAWS[link].cdf(t - sd * NODES) @ PRIOR


def _cohort(rng, groups, size, sd, censored, link, values="distinct"):
    """The columns vary within groups, between them, and within them to no effect. Each group has
    one of two limits, and the outcome is the latent value."""
    sizes = rng.geometric(0.25, groups) if size == "uneven" else size
    group = np.arange(groups).repeat(sizes)
    n, effects = len(group), sd * rng.normal(size=groups)
    X = np.column_stack([rng.normal(size=n), group % 2, rng.normal(size=n)])
    y = X @ BETA + effects[group] + LAWS[link].ppf(rng.random(n))
    y = np.ceil(y) if values == "whole" else y
    lower = None
    if censored:
        limits = np.quantile(y, [censored - 0.05, censored + 0.05], method="lower")
        lower = rng.choice(limits, groups)[group]
    return X, cpmcore.Outcome.from_limits(y, lower=lower), group, effects


def mixed(rng, groups, size, sd, censored, link="logit", values="distinct"):
    X, y, group, _ = _cohort(rng, groups, size, sd, censored, link, values)
    result = cpmcore.fit(X, y, groups=group, link=link)
    yield
    table = result.tidy()
    yield "slope within groups", covers(table[:1], BETA[0], MOST)
    yield "slope between groups", covers(table[1:2], BETA[1], MOST)
    yield "null slope", rejects(table["p_value"].iloc[2])
    yield (
        "standard deviation",
        covers(result._model.groups.sd_interval(0.95, result._model.covariance), sd, MOST),
    )
    yield "standard deviation's bias", errs(result.group_sd, sd)
    at = np.ceil(1 + sd / 2) if censored > 0.5 else 1.0  # over the limits
    cdf = result.cdf([[0, 0, 0], [1, 1, 0]], at)
    yield "population CDF", covers(cdf[:1], _population_cdf(at, sd, link), MOST)
    yield "population CDF, exposed", covers(cdf[1:], _population_cdf(at - 0.5, sd, link), MOST)


def questions(rng, groups, size, sd):
    """The other tests and predictions."""
    X, y, group, effects = _cohort(rng, groups, size, sd, 0.3, "logit")
    result, new, some = cpmcore.fit(X, y, groups=group), np.array([0.5, 0, 0]), np.arange(10)
    yield
    smaller = cpmcore.fit(X[:, :2], y, groups=group)
    yield "null slope, LR", rejects(result.lr_test(smaller)["p_value"])
    yield "contrast", covers(result.contrast(0 * new, np.ones(3)), BETA.sum())
    upper = optimize.brentq(lambda t: _population_cdf(t, sd, "logit") - 0.75, 0, 20)
    yield "population 75th percentile", covers(result.quantile(new, 0.75), 0.5 + upper)
    yield "typical CDF", covers(result.cdf(new, 1.0, given="typical"), special.expit(0.5))
    yield "typical median", covers(result.quantile(new, 0.5, given="typical"), 0.5)
    rows, own = np.tile(new, (len(some), 1)), {"given": "group", "groups": some}
    yield "a group's CDF", covers(result.cdf(rows, 1.0, **own), special.expit(0.5 - effects[some]))
    yield "a group's median", covers(result.quantile(rows, 0.5, **own), 0.5 + effects[some])
    found = result.group_effects()
    ends = found["estimate"].to_numpy() + np.outer([-1.96, 1.96], found["std_error"])
    yield "a group's effect", covers(tuple(ends), effects)


def boundary(rng, groups, size, sd, censored):
    """The test against no random intercept, and the interval for a spread at or near zero."""
    X, y, group, _ = _cohort(rng, groups, size, sd, censored, "logit")
    result = cpmcore.fit(X, y, groups=group)
    yield
    found = result._model.groups
    yield "test of no spread", (detects if sd else rejects)(found.boundary_test()[1])
    yield "standard deviation", covers(found.sd_interval(0.95, result._model.covariance), sd)
    yield "slope between groups", covers(result.tidy()[1:2], BETA[1])


def in_clusters(rng, clusters):
    """Four groups to a cluster share half of the variance of their effects."""
    X, _, group, _ = _cohort(rng, 4 * clusters, 3, 0.0, 0, "logit")
    cluster = group // 4
    X[:, 1] = cluster % 2
    effects = rng.normal(size=4 * clusters)[group] + rng.normal(size=clusters)[cluster]
    y = cpmcore.Outcome.from_limits(X @ BETA + effects + rng.logistic(size=len(X)), lower=-1.0)
    result, sd = cpmcore.fit(X, y, groups=group, cluster=cluster), np.sqrt(2.0)
    yield
    table = result.tidy()
    yield "slope within groups", covers(table[:1], BETA[0])
    yield "slope between clusters", covers(table[1:2], BETA[1])
    yield (
        "standard deviation",
        covers(result._model.groups.sd_interval(0.95, result._model.covariance), sd),
    )
    yield "population CDF", covers(result.cdf([0, 0, 0], 1.0), _population_cdf(1.0, sd, "logit"))


def dropout(rng, groups):
    """Nothing changes over five visits, but after a result over 1, half of the patients leave. The
    plain fit's rows are shown for contrast, and are not judged."""
    latent = 1.5 * rng.normal(size=(groups, 1)) + rng.logistic(size=(groups, 5))
    leaves = (latent > 1) & (rng.random(latent.shape) < 0.5)
    group, visit = np.nonzero(np.cumsum(leaves, axis=1) == leaves)
    y = cpmcore.Outcome.from_limits(latent[group, visit], lower=-1.0)
    share = 1 - _population_cdf(1.0, 1.5, "logit")
    for name, how in (("", {"groups": group}), ("plain fit: ", {"cluster": group})):
        result = cpmcore.fit(visit, y, **how)
        trend, last = result.tidy(), result.exceedance([4], 1.0)
        for cell, table, truth in (("trend", trend, 0.0), ("share high at the end", last, share)):
            yield f"{name}{cell}, bias", errs(table["estimate"].iloc[0], truth)
            verdict = covers(table, truth, MOST)
            yield name + cell, verdict._replace(measure="share covered") if name else verdict


def few_units(rng, clusters, groups_each, slope_sd=0.0):
    """The jackknife, by clusters of groups or by single groups. Each cluster has its own departure
    from the slope within groups, which the model leaves out."""
    X, _, group, _ = _cohort(rng, groups_each * clusters, 5, 0.0, 0, "logit")
    cluster, count = group // groups_each, groups_each * clusters
    X[:, 1], time = cluster % 2, np.arange(len(X)) % 5 - 2.0
    effects = rng.normal(size=count)[group] + rng.normal(size=clusters)[cluster]
    effects += 0.5 * rng.normal(size=clusters)[cluster] * X[:, 2]
    effects += slope_sd * rng.normal(size=count)[group] * time
    y = cpmcore.Outcome.from_limits(X @ BETA + effects + rng.logistic(size=len(X)), lower=-1.0)
    units = {"groups": group, "cluster": cluster if groups_each > 1 else None}
    result = cpmcore.fit(X, y, **units, random_slope=time if slope_sd else None, cov="jackknife")
    yield
    table = result.tidy()
    yield "null slope within groups", rejects(table["p_value"].iloc[2])
    yield "slope between clusters", covers(table[1:2], BETA[1])


def _trial(rng, patients, slope_sd, dropout=False, censored=0.3, link="logit", visits=5):
    """Time runs from 0 to 4, and the columns are time, treatment and their product, which has no
    effect. With `dropout`, half of the patients leave after a result in the top quarter."""
    own = rng.multivariate_normal([0, 0], [[1, -0.3], [-0.3, 1]], patients) * [1.5, slope_sd]
    time, treated = np.linspace(0, 4, visits), np.arange(patients) % 2
    latent = (own[:, 0] + 0.5 * treated)[:, None] + np.outer(own[:, 1] - 0.2, time)
    latent += LAWS[link].ppf(rng.random(latent.shape))
    limit, high = np.quantile(latent, [censored, 0.75])
    leaves = dropout & (latent > high) & (rng.random(latent.shape) < 0.5)
    group, visit = np.nonzero(np.cumsum(leaves, axis=1) == leaves)
    X = np.column_stack([time[visit], treated[group], time[visit] * treated[group]])
    return X, cpmcore.Outcome.from_limits(latent[group, visit], lower=limit), group, own


def own_slopes(rng, patients, slope_sd, dropout):
    X, y, group, own = _trial(rng, patients, slope_sd, dropout)
    result = cpmcore.fit(X, y, groups=group, random_slope=X[:, 0])
    yield
    table, groups = result.tidy(), result._model.groups
    yield "null treatment by time", rejects(table["p_value"].iloc[2])
    yield "slope in time", covers(table[:1], -0.2)
    if not slope_sd:
        yield "test of no random slope", rejects(groups.boundary_test()[1])
        return
    found = result.group_effects()
    ends = found["slope"].to_numpy() + np.outer([-1.96, 1.96], found["slope_std_error"])
    yield "a patient's slope", covers(tuple(ends), own[:, 1])
    if patients == 50 and not dropout:
        interval = groups.sd_interval(0.95, result._model.covariance, 1)
        yield "slopes' standard deviation", covers(interval, slope_sd)


def too_small_errors(rng, patients, slope_sd, **how):
    """The warning of a fit with a random intercept alone. Over 9 visits, slopes with a standard
    deviation of 1.3 double the error of the treatment by time."""
    X, y, group, _ = _trial(rng, patients, slope_sd, **how)
    with warnings.catch_warnings():  # it is the answer here, and must not excuse itself
        warnings.simplefilter("ignore", cpmcore.InferenceWarning)
        result = cpmcore.fit(X, y, groups=group, link=how.get("link", "logit"))
    silent = float(not any("are too small" in str(warning) for warning in result.warnings))
    yield "warning", detects(silent) if slope_sd else rejects(silent, most=0.05)


USUAL = {"groups": 50, "size": 5, "sd": 1.5, "censored": 0.3}
VARIANTS = [
    {"censored": 0},
    {"censored": 0.7},
    {"censored": 0.7, "sd": 4.0},
    {"censored": 0.7, "size": "uneven", "values": "whole"},
    {"censored": 0.7, "groups": 200, "size": 2},
    *({"link": link} for link in LAWS if link != "logit"),
]

RIGHT = [{}, {"censored": 0.7, "dropout": True}, {"link": "cloglog"}, {"patients": 15}]

STUDIES = [
    Study(mixed, USUAL, quick=40),
    *(Study(mixed, USUAL | variant) for variant in VARIANTS),
    Study(questions, {"groups": 50, "size": 5, "sd": 1.5}),
    Study(questions, {"groups": 50, "size": 30, "sd": 1.5}),
    Study(questions, {"groups": 50, "size": 4, "sd": 0.5}, 500),
    Study(boundary, {"groups": 50, "size": 5, "sd": 0.0, "censored": 0.3}),
    Study(boundary, {"groups": 50, "size": 5, "sd": 0.0, "censored": 0.7}, 500),
    Study(boundary, {"groups": 50, "size": 5, "sd": 0.6, "censored": 0.3}, 500),
    Study(in_clusters, {"clusters": 50}, 500),
    Study(dropout, {"groups": 200}, 500),
    Study(few_units, {"clusters": 10, "groups_each": 4}, 500),
    Study(few_units, {"clusters": 10, "groups_each": 1}, 500),
    Study(few_units, {"clusters": 10, "groups_each": 3, "slope_sd": 0.6}, 400),
    Study(own_slopes, {"patients": 50, "slope_sd": 0.7, "dropout": False}, 400),
    Study(own_slopes, {"patients": 50, "slope_sd": 0.7, "dropout": True}, 500),
    Study(own_slopes, {"patients": 50, "slope_sd": 0.0, "dropout": False}, 400),
    *(Study(too_small_errors, {"patients": 50, "slope_sd": 0.0} | how, 400) for how in RIGHT),
    Study(too_small_errors, {"patients": 50, "slope_sd": 1.3, "visits": 9}, 200),
]
