"""Every entry point, crossed with every form of the same data in tests/forms.py."""

import functools

import numpy as np
import pandas as pd
import pytest
from forms import DATA, FORMS, GRADES, REFERENCE
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import cpmcore
from cpmcore import InputError, Likelihood, Outcome, cpm, cpm_many, fit, fit_many, plots
from cpmcore.sklearn import CPMRegressor, log_score

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

R = REFERENCE
EVERY = ["y", "below", "x", "k", "site", "id", "day", "stage"]
GAPS = [f"{name}_gap" for name in EVERY]
WIDE = "y ~ x + C(k) + site + day + stage + I(limit > 0.3)"
ARRAYS = fit(R.matrix("x", "k"), R["y"], below=R["below"])
RANKED = fit(R.matrix("stage", "day"), R["y"])
FORMULA = cpm(WIDE, R.table(*EVERY, "limit"), below="below")
NEW = ("x", "k", "site", "day", "stage", "limit")


@functools.cache
def stratified():
    return cpm("y ~ x", R.table(*EVERY), below="below", strata="site")


@functools.cache
def grouped():
    return cpm("y ~ x + (1 | id)", R.table(*EVERY), below="below")


@functools.cache
def scaled():
    return fit(R["x"], R["y"], scale=R.matrix("z", "k"))


@functools.cache
def sloped():
    return fit(R["x"], R["y"], groups=R["id"], random_slope=R["z"])


@functools.cache
def a_parameter_a_row():
    return fit(R["x"], np.arange(len(R["x"])))


def regressor(f):
    return CPMRegressor().fit(f.matrix("x", "k"), f["y"], f["w"])


def evaluated(likelihood, p, offset=None):
    here = likelihood.at(np.r_[np.linspace(-2, 2, len(likelihood.anchors) - 1), [0.1] * p], offset)
    return [likelihood.labels, here.gradient, here.row_loglik]


def drawn(plot, *arguments):
    ax = plot(*arguments, ax=Figure().add_subplot())
    return [np.asarray(line.get_xydata(), float).ravel() for line in ax.lines]


ENTRIES = {
    "fit": lambda f: fit(f.matrix("x", "k"), f["y"], below=f["below"], weights=f["w"]),
    "fit, one column": lambda f: fit(f["x"], f["raw"], below=f["below"], limit=f["limit"]),
    "fit, lab text": lambda f: fit(f["k"], f["text"], limit=f["limit"], offset=f["z"]),
    "fit, ordered y": lambda f: fit(f["x"], f["grade"]),
    "fit, ordered and dated X": lambda f: fit(f.matrix("stage", "day"), f["y"]),
    "fit, clusters": lambda f: fit(f["x"], f["y"], above=f["below"], cluster=f["id"]),
    "fit, dated clusters": lambda f: fit(f["x"], f["y"], cluster=f["day"], cov="jackknife"),
    "fit, strata": lambda f: fit(f["x"], f["y"], strata=f["site"]),
    "fit, groups": lambda f: fit(f["x"], f["y"], groups=f["id"]),
    "fit, random slope": lambda f: (
        fit(f["x"], f["y"], groups=R["id"], random_slope=f["day"]).params
    ),
    "fit, scale": lambda f: fit(f["x"], f["y"], scale=f.matrix("k", "stage")).tidy(),
    "fit_many, scale": lambda f: fit_many(f["x"], f.matrix("y_gap"), scale=f["k"]),
    "cpm, scale": lambda f: cpm("y ~ x", f.table(*GAPS), scale="~ site + k").tidy(),
    "cpm": lambda f: cpm(WIDE, f.table(*EVERY, "limit"), below="below"),
    "cpm, gaps": lambda f: cpm("y ~ .", f.table(*GAPS), below="below", cluster="id"),
    "cpm, options apart": lambda f: cpm("y ~ x", f.table("y", "x"), cluster=f["day_gap"]),
    "cpm, identifiers": lambda f: cpm("y ~ C(id)", f.table("y", "id_gap"), penalty=1),
    "cpm, ordered y": lambda f: cpm("grade ~ decimal_year(day)", f.table("grade", "day")),
    "cpm, transformed y": lambda f: cpm(
        "log(y) ~ x", f.table(*EVERY, "limit"), below="below", limit="limit"
    ),
    "cpm, y from outside": lambda f: cpm("y ~ x", f.table("x"), context={"y": f["grade"]}),
    "cpm_many, long": lambda f: cpm_many("y ~ x", f.table(*GAPS), by="site", below="below"),
    "cpm_many, wide": lambda f: cpm_many(
        "~ x", f.table("x", "y", "grade"), outcomes=["y", "grade"]
    ),
    "fit_many": lambda f: fit_many(f.matrix("x", "k"), f.matrix("y_gap", "raw"), weights=f["w"]),
    "fit_many, limits": lambda f: fit_many(
        f["x"], f.matrix("raw"), below=f.matrix("below"), limit=f.matrix("limit")
    ),
    "fit_many, mixed": lambda f: fit_many(f["x"], f.table("grade", "text"), limit=0.2),
    "Likelihood": lambda f: evaluated(
        Likelihood(f.matrix("x", "k"), f["y"], below=f["below"], weights=f["w"]), 2, f["z"]
    ),
    "Likelihood, lab text": lambda f: evaluated(Likelihood(None, f["text"], limit=f["limit"]), 0),
    "Likelihood.at": lambda f: Likelihood(np.eye(90)[:, 1:], [0, 1] * 45).at(f["x"]).gradient,
    "Likelihood.at.solve": lambda f: (
        Likelihood(None, np.arange(91)).at(np.linspace(-2, 2, 90)).solve(f["x"])
    ),
    "Outcome": lambda f: Outcome(f["y_gap"], below=f["below"], inclusive=f["below"]),
    "Outcome, ordered": lambda f: Outcome(f["grade"], above=f["below"]),
    "Outcome.from_limits": lambda f: Outcome.from_limits(f["raw"], lower=f["limit"], upper=1.3),
    "Outcome.from_limits, one limit": lambda f: Outcome.from_limits(f["raw"], lower=0.7),
    "Outcome.from_intervals": lambda f: Outcome.from_intervals(f["y"], f["high"]),
    "Outcome.parse": lambda f: Outcome.parse(f["text"], limit=f["limit"]),
    "Outcome.parse, numbers": lambda f: Outcome.parse(f["y_gap"]),
    "score_scan": lambda f: ARRAYS.score_scan(f.matrix("z", "w", "x_gap")),
    "score_scan, ordered and dated": lambda f: ARRAYS.score_scan(f.matrix("stage", "day")),
    "new arrays": lambda f: ARRAYS.quantile(f.matrix("x", "k"), 0.6),
    "new ordered and dated arrays": lambda f: RANKED.linear_predictor(f.matrix("stage", "day")),
    "new frames": lambda f: FORMULA.cdf(f.table(*NEW), 1.0),
    "new offsets": lambda f: ARRAYS.linear_predictor(f.matrix("x", "k"), offset=f["z"]),
    "new strata": lambda f: stratified().exceedance(f.table("x", "site"), 1.0),
    "new groups": lambda f: grouped().cdf(f.table("x", "id"), 1.0, given="group"),
    "new scales": lambda f: scaled().cdf(f["x"], 1.0, scale=f.matrix("z", "k")),
    "new times": lambda f: sloped().cdf(f["x"], 1.0, random_slope=f["z"]),
    "model_matrix": lambda f: FORMULA.model_matrix(f.table(*NEW)),
    "influence": lambda f: a_parameter_a_row().influence(f.matrix("x", "k")),
    "covariance": lambda f: a_parameter_a_row().covariance() @ f["x"],
    "thresholds": lambda f: ARRAYS.exceedance([0, 0], f["y"]),
    "levels as thresholds": lambda f: fit(None, R["grade"]).cdf(None, f["grade"]),
    "probabilities of quantiles": lambda f: ARRAYS.quantile([0, 0], f["limit"]),
    "averages": lambda f: FORMULA.exceedance(f.table(*NEW), 1.0, average=True, weights=f["w"]),
    "probabilities": lambda f: RANKED.probabilities(f.matrix("stage", "day")).to_numpy(),
    "clipped means": lambda f: ARRAYS.mean(f.matrix("x", "k"), clip=(1.0, None)),
    "pool": lambda f: cpmcore.pool([FORMULA, FORMULA]).exceedance(f.table(*NEW), 1.0),
    "pool, copies": lambda f: cpmcore.pool([FORMULA] * 2).quantile([f.table(*NEW)] * 2, 0.6),
    "predict": lambda f: ARRAYS.predict(f.matrix("x", "k"), exceedance=f["y"]),
    "predict, a column": lambda f: FORMULA.predict(f.table(*NEW), quantile="limit"),
    "residuals": lambda f: ARRAYS.residuals(new=f.matrix("x", "k"), y=f["y_gap"], below=f["below"]),
    "simulate": lambda f: grouped().simulate(f.table("x", "id"), seed=1),
    "simulate, within": lambda f: FORMULA.simulate(f.table(*NEW), within=f["y_gap"], seed=1),
    "difference": lambda f: FORMULA.difference(FORMULA.grid(), f.table(*NEW), exceedance=1.0),
    "contrast": lambda f: FORMULA.contrast(FORMULA.grid(), f.table(*NEW)),
    "prob_index": lambda f: ARRAYS.prob_index([0, 0], f.matrix("x", "k")),
    "log_likelihood": lambda f: ARRAYS.log_likelihood(f.matrix("x", "k"), f["y"], below=f["below"]),
    "grid": lambda f: FORMULA.linear_predictor(FORMULA.grid(limit=f["limit"])),
    "grid of dates": lambda f: FORMULA.linear_predictor(FORMULA.grid(day=f["day"])),
    "bootstrap": lambda f: ARRAYS.bootstrap(2, seed=1, at=f["y"]).alpha,
    "CPMRegressor": lambda f: regressor(f).predict(f.matrix("x", "k")),
    "CPMRegressor.score": lambda f: regressor(R).score(R.matrix("x", "k"), f["y"], f["w"]),
    "log_score": lambda f: log_score(regressor(R), R.matrix("x", "k"), f["y"], f["w"]),
    "CPMRegressor, ordered": lambda f: (
        CPMRegressor().fit(f.matrix("stage"), f["grade"]).predict(f.matrix("stage"))
    ),
    "plots.limits": lambda f: drawn(plots.limits, f.table(*GAPS, "limit"), "limit", "day", "site"),
    "plots.calibration": lambda f: drawn(
        functools.partial(plots.calibration, outcome=f["y"], below=f["below"], weights=f["w"]),
        ARRAYS,
        1.0,
        f.matrix("x", "k"),
    ),
    "plots.cdf": lambda f: drawn(
        functools.partial(plots.cdf, level=None), ARRAYS, f.matrix("x", "k")
    ),
}

# Calls that every form must refuse, and what the error must say.
REFUSALS = {
    "X is missing in row 5": lambda f: fit(f.matrix("x_gap", "k"), f["y"]),
    "scale is missing in row 6": lambda f: fit(f["x"], f["y"], scale=f["k_gap"]),
    "y is missing in row 3": lambda f: fit(f["x"], f["y_gap"]),
    "below is missing in row 4": lambda f: fit(f["x"], f["y"], below=f["below_gap"]),
    "weights is missing in row 6": lambda f: fit(f["x"], f["y"], weights=f["k_gap"]),
    "cluster is missing in row 8": lambda f: fit(f["x"], f["y"], cluster=f["id_gap"]),
    "cluster is missing in row 9": lambda f: fit(f["x"], f["y"], cluster=f["day_gap"]),
    "strata is missing in row 7": lambda f: fit(f["x"], f["y"], strata=f["site_gap"]),
    "must hold numbers, but has": lambda f: fit(f.matrix("x", "site"), f["y"]),
    "weights (holds|must hold)": lambda f: fit(f["x"], f["y"], weights=f["day"]),
    "of new is missing in row 6": lambda f: ARRAYS.cdf(f.matrix("x", "k_gap"), 1.0),
    "of new is missing in row 7": lambda f: FORMULA.cdf(f.table(*NEW, "site_gap"), 1.0),
    "of new is missing in row 9": lambda f: FORMULA.cdf(f.table(*NEW, "day_gap"), 1.0),
    "of new is missing in row 10": lambda f: FORMULA.cdf(f.table(*NEW, "stage_gap"), 1.0),
    "NaN": lambda f: CPMRegressor().fit(f.matrix("x_gap", "k"), f["y"]),
    "ordered levels": lambda f: Outcome.from_limits(f["grade"], lower=2),
}


def parts(answer):
    """An answer as a list of arrays. Columns' names are left out, since arrays have none."""
    if isinstance(answer, cpmcore.CPMResult):
        counts = [answer.n_obs, answer.n_clusters or 0, answer.loglik]
        return parts([answer.beta, answer.beta_se, counts, () if answer.strata else answer.labels])
    if isinstance(answer, Outcome):
        return parts([answer.low, answer.high, answer.inclusive, repr(answer)])
    if isinstance(answer, pd.DataFrame):
        return parts([answer[c] for c in answer if c not in ("outcome", "term", "message")])
    return list(map(np.asarray, answer if isinstance(answer, list) else [answer]))


@functools.cache
def expected(entry):
    return parts(ENTRIES[entry](REFERENCE))


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("entry", ENTRIES)
def test_every_form_gives_the_reference_answer(entry, form):
    for found, wanted in zip(parts(ENTRIES[entry](FORMS[form])), expected(entry), strict=True):
        if wanted.dtype.kind == "f":
            assert_allclose(found, wanted, rtol=1e-9, atol=1e-12)
        else:
            assert_array_equal(found, wanted)


@pytest.mark.parametrize("message", REFUSALS)
def test_every_form_is_refused_alike(message):
    for form in (REFERENCE, *FORMS.values()):
        with pytest.raises(InputError, match=message):
            REFUSALS[message](form)


def test_the_reference_form_means_what_plain_floats_do():
    plain = {name: np.array(v, float) for name, (kind, v) in DATA.items() if kind == "float"}
    rank = {name: [GRADES.index(v) for v in DATA[name][1]] for name in ("grade", "stage")}
    years = [d.year + (d.timetuple().tm_yday - 1) / (365 + (d.year % 4 == 0)) for d in R["day"]]
    x, y = plain["x"], plain["y"]
    for entry, by_hand in {
        "fit, ordered y": fit(x, np.array(rank["grade"], float)),
        "fit, ordered and dated X": fit(np.c_[rank["stage"], years], y),
        "fit, clusters": fit(x, y, above=np.array(R["below"]), cluster=np.arange(90) // 3),
        "cpm, transformed y": fit(x, y, below=np.array(R["below"])),
    }.items():
        assert_allclose(expected(entry)[:2], parts(by_hand)[:2], rtol=1e-9)
    assert len(ENTRIES["cpm, identifiers"](R).names) == 29
    assert ENTRIES["cpm, gaps"](R).n_dropped == 8
    assert set(expected("CPMRegressor, ordered")[0]) <= set(GRADES)
