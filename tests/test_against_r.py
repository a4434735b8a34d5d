"""Stored answers from R on simulated data. data/make_r_answers.R holds the calls."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from textbook import errors

import cpmcore
from cpmcore._formula.transforms import default_knots

DATA = pd.read_csv(Path(__file__).parent / "data" / "simulated.csv")
R = json.loads((Path(__file__).parent / "data" / "r_answers.json").read_text())
TIMES = cpmcore.Outcome.from_limits(DATA.y, upper=DATA.end)


def assert_matches(result, answers):
    for name, value in answers.items():
        assert_allclose(getattr(result, name), value, rtol=1e-6, err_msg=name)


@pytest.mark.parametrize("name", R["orm"])
def test_orm_with_one_limit(name):
    y = cpmcore.Outcome.from_limits(DATA.y, lower=0.5)
    assert_matches(cpmcore.fit(DATA[["x", "g"]], y, link=name), R["orm"][name])


@pytest.mark.parametrize("name", R["clm"])
def test_clm_with_weights(name):
    assert_matches(cpmcore.cpm("grade ~ x + g", DATA, weights="w", link=name), R["clm"][name])


def test_spline_coefficients_compare():
    assert_matches(cpmcore.cpm("y ~ rcs(age, 4) + x", DATA), R["spline"])


@pytest.mark.parametrize(
    "case", R["knots"], ids=lambda c: f"{c['column']}-{c['rows']}-{c['count']}"
)
def test_default_knots(case):
    x = DATA[case["column"]].to_numpy()[: case["rows"]]
    assert_allclose(default_knots(x, case["count"]), case["knots"], rtol=1e-10)


def test_robcov():
    assert_allclose(
        errors(cpmcore.cpm("grade ~ x + g", DATA, cluster="id")), R["robcov"], rtol=1e-6
    )


def test_likelihood_ratios_and_profiles():
    result = cpmcore.cpm("grade ~ x + g", DATA)
    assert_allclose(result.anova()["statistic"], R["drop1"], rtol=1e-8)
    # R interpolates its profile with a spline.
    assert_allclose(result.profile_intervals()[["conf_low", "conf_high"]], R["profile"], atol=1e-4)


def test_kaplan_meier_with_greenwoods_errors(link):
    answers = R["kaplan_meier"]
    found = cpmcore.fit(None, TIMES, link=link).exceedance(None, answers["time"])
    assert_allclose(found["estimate"], answers["survival"], atol=1e-10)
    assert_allclose(found["std_error"][:-1], answers["std_error"][:-1], rtol=1e-7)


def test_kaplan_meier_reversed_for_lower_limits():
    answers = R["reverse_kaplan_meier"]
    result = cpmcore.fit(None, cpmcore.Outcome.from_limits(DATA.y, lower=DATA.limit))
    found = result.cdf(None, np.array(answers["value"]) - 1e-6)["estimate"]
    assert_allclose(found, answers["under"], atol=1e-10)


def test_cloglog_is_close_to_cox():
    result, cox = cpmcore.fit(DATA[["x", "g"]], TIMES, link="cloglog"), R["cox"]
    assert np.abs((result.beta + cox["beta"]) / result.beta_se).max() < 0.1
    assert_allclose(result.beta_se, cox["beta_se"], rtol=0.02)


def test_concordance():
    assert_allclose(cpmcore.fit(DATA.x, TIMES).concordance(), R["concordance"], rtol=1e-10)
