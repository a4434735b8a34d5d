"""A rising transform of the outcome, together with its limits, changes no slope by any route."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import cpmcore
from cpmcore import InputError, Outcome, cpm
from cpmcore.sklearn import CPMRegressor

pytestmark = pytest.mark.filterwarnings("error", "ignore:The lower limit")

COHORT = cpmcore.datasets.viral_load(600)
TRANSFORMS = ["log({})", "log10({})", "sqrt({})", "I(1000 * {})", "I({} / 50)", "I(-1 / {})"]
FILLERS = {"limit": 1.0, "half": 0.5, "zero": 0.0, "blank": np.nan}


def applied(transform, values):
    space = {"log": np.log, "log10": np.log10, "sqrt": np.sqrt, "I": lambda v: v, "v": values}
    return eval(transform.format("v"), space)


def sample(seed, unit):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=60)
    raw = unit * np.exp(x + rng.logistic(size=60)).round(2)
    limit = unit * rng.choice([0.25, 0.5, 1.0], 60)
    return pd.DataFrame({"x": x, "y": np.maximum(raw, limit), "nd": raw < limit, "limit": limit})


cases = st.tuples(
    st.integers(0, 10**6), st.sampled_from([0.01, 1, 40]), st.sampled_from(TRANSFORMS)
)


@given(cases)
def test_by_any_route(case):
    data, transform = sample(*case[:2]), case[2]
    expected = cpmcore.fit(data.x, data.y, below=data.nd).beta
    y, limit, left = (
        applied(transform, data.y),
        applied(transform, data.limit),
        transform.format("y"),
    )
    texts = np.where(data.nd, "<", "") + y.map(repr)
    routes = [
        cpmcore.fit(data.x, y.mask(data.nd), below=data.nd, limit=limit),
        cpmcore.fit(data.x, Outcome.from_limits(y.mask(data.nd, -np.inf), lower=limit)),
        cpmcore.fit(data.x, Outcome.from_intervals(y.mask(data.nd, -np.inf), y)),
        cpmcore.fit(data.x, texts),
        cpm(f"{left} ~ x", data, below="nd"),
        cpm(f"{left} ~ x", data, below="nd", limit="limit"),
        cpm(f"{left} ~ x", data, below="nd", limit=limit),
        cpm(f"Outcome({left}, below=nd) ~ x", data),
        CPMRegressor().fit(data[["x"]], Outcome(y, below=data.nd)).result_,
    ]
    tables = [
        cpmcore.fit_many(data.x, y.to_frame(), below=data[["nd"]]),
        cpmcore.cpm_many(f"{left} ~ x", data.assign(a=1), by="a", below="nd", limit="limit"),
    ]
    for found in [route.beta for route in routes] + [table["estimate"] for table in tables]:
        assert_allclose(found, expected, rtol=1e-7)


@given(cases, st.sampled_from(list(FILLERS)), st.booleans())
def test_limits_on_either_scale_whatever_stands_in_the_flagged_rows(case, filler, moved):
    data, transform = sample(*case[:2]), case[2]
    expected = cpmcore.fit(data.x, data.y, below=data.nd).beta
    data["y"] = data.y.mask(data.nd, FILLERS[filler] * data.limit)
    limit = applied(transform, data.limit) if moved else data.limit
    try:
        found = cpm(f"{transform.format('y')} ~ x", data, below="nd", limit=limit).beta
    except InputError as error:
        assert filler != "limit" and "could be on the scale" in str(error)
    else:
        assert_allclose(found, expected, rtol=1e-7)


@pytest.mark.parametrize("filler", FILLERS)
@pytest.mark.parametrize("limit", [COHORT.limit, np.log10(COHORT.limit)])
def test_a_logarithm_with_limits_is_never_refused(filler, limit):
    expected = cpm("viral_load ~ year", COHORT, below="undetectable").beta
    load = COHORT.viral_load.mask(COHORT.undetectable, FILLERS[filler] * COHORT.limit)
    found = cpm("log10(load) ~ year", COHORT.assign(load=load), below="undetectable", limit=limit)
    assert_allclose(found.beta, expected)


def test_the_limit_follows_its_variable_into_a_ratio():
    options = {"below": "undetectable"}
    found = cpm("log(viral_load / age) ~ year", COHORT, limit="limit", **options)
    assert_allclose(found.beta, cpm("I(viral_load / age) ~ year", COHORT, **options).beta)


@pytest.mark.parametrize("filler", ["half", "zero", "blank"])
def test_a_rank_does_not_say_where_a_limit_would_fall(filler):
    load = COHORT.viral_load.mask(COHORT.undetectable, FILLERS[filler] * COHORT.limit)
    with pytest.raises(InputError, match="could be on the scale"):
        cpm("load.rank() ~ year", COHORT.assign(load=load), below="undetectable", limit="limit")


def test_a_transform_that_does_not_rise_is_warned_of():
    for left in ("I(-log10(viral_load))", "I(1 / viral_load)"):
        with pytest.warns(UserWarning, match="turns the flags round"):
            cpm(f"{left} ~ year", COHORT, below="undetectable")
    with pytest.warns(UserWarning, match="does not rise"):
        cpm("abs(viral_load - 500) ~ year", COHORT, below="undetectable")
    turned = cpm("I(-viral_load) ~ year", COHORT, above="undetectable")
    assert_allclose(turned.beta, -cpm("viral_load ~ year", COHORT, below="undetectable").beta)
