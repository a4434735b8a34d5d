"""Slopes and predictions where results are intervals, current status, or limits that cross."""

import numpy as np
from cases import LAWS

import cpmcore
from cells import Study, asked, covers, detects, errs, rejects
from cells._records import as_columns, row

BETA = np.array([1.0, 0.0])
ROWS = np.array([[0.0, 0.0], [1.5, 0.0]])
SHARES = np.array([0.25, 0.5, 0.75])
PLACES = {"central": slice(3), "edge": slice(3, 6)}  # each row's answers in a table


def observed(rng, y, design):
    """The outcome that a design leaves of y. Visits and limits are independent of it."""
    n = len(y)
    if design == "crossing":  # each row has a narrow window in which it would be measured
        lower = rng.uniform(-3, 3, n)
        return cpmcore.Outcome.from_limits(y, lower=lower, upper=lower + 0.6)
    if design == "status":
        visits = rng.uniform(-4, 4, (n, 1))
    elif design == "grid":
        visits = np.tile(np.arange(-4.0, 5.0), (n, 1))
    else:
        visits = np.arange(-4.0, 4.0) + rng.random((n, 1))
    low = np.where(visits <= y[:, None], visits, -np.inf).max(axis=1)
    high = np.where(visits > y[:, None], visits, np.inf).min(axis=1)
    known = rng.random(n) < (0.2 if design == "mixed" else 0.0)
    return cpmcore.Outcome.from_intervals(np.where(known, y, low), np.where(known, y, high))


@as_columns
def intervals(rng, design, n, link):
    X, law = rng.normal(size=(n, 2)), LAWS[link]
    y = X @ BETA + law.ppf(rng.random(n))
    result = cpmcore.fit(X, observed(rng, y, design), link=link)
    yield
    table = result.tidy()
    yield "slope, Wald interval", covers(row(table, 0), BETA[0])
    yield "slope, bias", errs(result.beta[0], BETA[0])
    yield "null slope, Wald test", rejects(table["p_value"][1])
    if link == "logit" and asked("likelihood-ratio"):
        p_values = result.anova()["p_value"]
        yield "null slope, likelihood-ratio test", rejects(p_values[1])
        yield "slope, power", detects(p_values[0])
    eta, at = ROWS @ BETA, np.array([-1.0, 0.0, 1.0])
    if asked("CDF"):
        table, truth = result.cdf(ROWS, at), law.cdf(at - eta[:, None]).ravel()
        for place, own in PLACES.items():
            yield f"CDF, {place} row", covers(row(table, own), truth[own])
    table, truth = result.quantile(ROWS, SHARES), (eta[:, None] + law.ppf(SHARES)).ravel()
    for place, own in PLACES.items():
        yield f"quartiles, {place} row", covers(row(table, own), truth[own])


DESIGNS = "visits", "mixed", "grid", "status", "crossing"
STUDIES = [
    Study(
        intervals,
        {"design": design, "n": n, "link": "logit"},
        replications=200 if n == 2000 and design != "grid" else 400,
        quick=40 if (design, n) == ("mixed", 50) else 0,
    )
    for design in DESIGNS
    for n in (20, 50, 200, 2000)
] + [
    Study(intervals, {"design": design, "n": 200, "link": link}, replications=400)
    for design in ("visits", "status")
    for link in LAWS
    if link != "logit"
]
