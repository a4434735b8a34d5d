"""Intervals of slopes and contrasts, and the Wald, likelihood-ratio and score tests.

The latent outcome is x + error. The exposure g, which is 1 in a share of the rows, has no effect.
"""

import warnings

import numpy as np

import cpmcore
from cells import Study, asked, covers, detects, errs, rejects
from cells._records import OTHER_LINKS, as_columns, fitted, recorded, row

TESTS = {"wald": "Wald", "lr": "likelihood-ratio", "score": "score"}


@as_columns
def slopes(rng, n, exposed=0.5, **setting):
    X = np.column_stack([rng.normal(size=n), np.arange(n) < max(1, round(exposed * n))])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = fitted(rng, X, X[:, 0], **setting)
    # Separation excuses the Wald answers. The others are meant to hold despite it.
    excuses = [one for one in caught if one.category is not cpmcore.SeparationWarning]
    repeat(excuses)
    yield
    for test in ("lr", "score"):
        if asked(TESTS[test]):
            real, null = result.anova(test)["p_value"]
            yield f"exposure, {TESTS[test]} test", rejects(null)
            yield f"slope, {TESTS[test]} test", detects(real)
    if asked("profile"):
        yield "slope, profile interval", covers(row(result.profile_intervals("x1"), 0), 1.0)
    repeat(caught)
    yield
    table = result.tidy()
    yield "exposure, Wald test", rejects(table["p_value"][1])
    yield "slope, Wald test", detects(table["p_value"][0])
    yield "slope, Wald interval", covers(row(table, 0), 1.0)
    yield "contrast", covers(result.contrast([0, 0], [2, 1]), 2.0)


def repeat(caught):
    for one in caught:
        warnings.warn(one.message, stacklevel=1)


@as_columns
def variables(rng, n, **record):
    """In x * site, a factor of three levels has no effect: a test on 4 degrees of freedom."""
    x, site = rng.normal(size=n), np.array(["a", "b", "c"])[np.arange(n) % 3]
    y = recorded(rng, x + rng.logistic(size=n), **record)
    result = cpmcore.cpm("y ~ x * site", {"x": x, "site": site}, context={"y": y})
    yield
    for test, name in TESTS.items():
        if asked(name):
            p_values = result.anova(test, by="variable")["p_value"]
            yield f"site, {name} test", rejects(p_values[1])
            yield f"x, {name} test", detects(p_values[0])


@as_columns
def past_a_limit(rng, size, effect, censored):
    """Two groups, of which the second often lies wholly under the limit."""
    g = np.arange(2 * size) % 2
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cpmcore.SeparationWarning)
        result = fitted(rng, g, effect * g, censored=censored)
    if asked("profile"):
        yield "profile interval", covers(result.profile_intervals(), effect)
    p = result.anova()["p_value"]
    yield "likelihood-ratio test", detects(p) if effect else rejects(p)
    yield "share of fits that are separated", errs(float(not result.converged), 0.0)


def study(quick=0, **setting):
    return Study(slopes, setting, 400 if setting["n"] == 2000 else 800, quick)


STUDIES = [
    *(
        study(n=n, censored=censored, quick=40 if (n, censored) == (50, 0.5) else 0)
        for n in (20, 50, 200, 2000)
        for censored in (0, 0.5, 0.9)
    ),
    *(study(n=50, censored=0.5, limits=limits) for limits in ("upper", "several", "both")),
    study(n=200, censored=0.9, limits="both"),
    *(study(n=50, outcome=outcome) for outcome in ("rounded", "twofold")),
    study(n=200, censored=0.5, limits="several", outcome="twofold"),
    *(
        study(n=200, censored=censored, exposed=exposed)
        for exposed in (0.005, 0.025)
        for censored in (0, 0.5, 0.9)
    ),
    *(study(n=50, censored=0.5, limits="several", link=link) for link in OTHER_LINKS),
    *(study(n=200, exposed=0.015, link=link) for link in ("logit", *OTHER_LINKS)),
    study(n=200, exposed=0.06, link="cauchit"),
    *(
        Study(variables, {"n": n, "censored": censored}, 500)
        for n, censored in ((50, 0), (50, 0.5), (200, 0.5), (200, 0.9))
    ),
    *(
        Study(past_a_limit, {"size": size, "effect": effect, "censored": censored}, 500)
        for size, effect, censored in ((20, -3, 0.5), (10, -2, 0.5), (20, 0, 0.9), (100, -2, 0.9))
    ),
]
