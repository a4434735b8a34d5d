"""A group wholly past a limit has a likelihood-ratio test and a one-sided interval."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import cpmcore

pytestmark = pytest.mark.filterwarnings("ignore::cpmcore.SeparationWarning")

RESULTS = ["<1"] * 24 + [str(k) for k in range(2, 18)]
SITE = np.repeat([0, 1], 20)


def multinomial_loglik(*counts):
    return special.xlogy(counts, np.divide(counts, sum(counts))).sum()


def test_the_warning_names_what_still_holds():
    with pytest.warns(cpmcore.SeparationWarning, match="likelihood-ratio.*one-sided"):
        result = cpmcore.fit(SITE, RESULTS)
    assert "LR chi-squared 33.82" in str(result.summary())
    with pytest.warns(UserWarning, match="Wald tests cannot be trusted"):
        result.anova("wald")
    with pytest.raises(cpmcore.InputError, match="Every resample"):
        result.bootstrap()


def test_a_reference_level_past_the_limit_is_named():
    with pytest.warns(cpmcore.SeparationWarning, match="'site', so look at its reference level"):
        cpmcore.cpm("y ~ site", {"y": RESULTS, "site": ["a"] * 20 + ["b", "c"] * 10})


def test_a_column_that_a_factor_or_the_strata_already_hold():
    data = {"y": np.arange(60) % 7, "x": np.cos(range(60)), "site": list("abc") * 20}
    with pytest.raises(cpmcore.InputError, match=r"one value of it.*\(1 \| site\)"):
        cpmcore.cpm("y ~ x + site + depth", data | {"depth": [1, 5, 7] * 20})
    with pytest.raises(cpmcore.InputError, match=r"x \+ x:stratum"):
        cpmcore.cpm("y ~ x * site", data, strata="site")


@pytest.mark.parametrize("way", [1, -1])
def test_the_test_comes_from_the_supremum(link, way):
    y = cpmcore.Outcome.from_limits(
        way * np.r_[np.zeros(24), 2:18], **{"lower" if way > 0 else "upper": way}
    )
    result = cpmcore.fit(SITE, y, link=link)
    expected = 2 * (multinomial_loglik(4, *[1] * 16) - multinomial_loglik(24, *[1] * 16))
    assert expected == pytest.approx(33.825, abs=5e-4)
    assert_allclose(result.anova()["statistic"], expected, rtol=1e-6)
    assert_allclose(result.lr_test(cpmcore.fit(None, y, link=link))["statistic"], expected, 1e-6)

    estimate, *ends = result.profile_intervals().iloc[0]
    finite, endless = ends[::way]
    assert estimate == endless == way * np.inf
    held = cpmcore.fit(None, y, link=link, offset=finite * SITE)
    gain = 2 * (multinomial_loglik(4, *[1] * 16) - held.loglik)
    assert_allclose(gain, stats.chi2.ppf(0.95, 1), rtol=1e-5)


@pytest.mark.filterwarnings("ignore:Few rows")
def test_a_two_by_two_table_against_a_direct_profile():
    def loglik(slope):  # none of 20 detected, against 6 of 20
        def loss(a):
            return -special.log_expit([-a, a + slope, -a - slope]) @ [20, 6, 14]

        return -optimize.minimize_scalar(loss).fun

    least = multinomial_loglik(6, 14) - stats.chi2.ppf(0.9, 1) / 2
    found = cpmcore.fit(SITE, np.arange(40) >= 34).profile_intervals(level=0.9)
    assert_allclose(found["conf_low"], optimize.brentq(lambda b: loglik(b) - least, 0, 9), 1e-6)


@pytest.mark.parametrize(
    ("hidden", "link"), [("a", "probit"), ("c", "loglog"), ("ab", "logit"), ("ab", "cauchit")]
)
def test_the_other_slopes_are_those_of_the_other_rows(hidden, link):
    rng = np.random.default_rng(0)
    x, site = rng.normal(size=160), np.array(list("abcd")).repeat(40)
    seen = ~np.isin(site, list(hidden))
    y = np.where(seen, x + rng.logistic(size=160), -9).round(2)
    data = {"y": y.clip(-1), "x": x, "site": site, "low": y < -1}
    whole, rest = (
        cpmcore.cpm("y ~ x + site", {k: v[rows] for k, v in data.items()}, below="low", link=link)
        for rows in (slice(None), seen)
    )
    for test in ("lr", "score"):
        assert_allclose(whole.anova(test).loc["x"], rest.anova(test).loc["x"], rtol=1e-6)
    found = whole.profile_intervals()
    assert_allclose(found.loc["x"], rest.profile_intervals().loc["x"], rtol=1e-5)
    expected = {"a": [np.inf] * 3, "c": [0, -np.inf, 0], "ab": [np.nan, np.inf, np.inf]}[hidden]
    estimates = found["estimate"][1:]
    assert_allclose(np.where(np.isfinite(estimates), 0, estimates), expected)


def test_groups_that_do_not_overlap_are_strata_in_the_limit():
    rng = np.random.default_rng(0)
    x, a, b = rng.normal(size=80), rng.integers(0, 2, 80), rng.integers(0, 2, 80)
    y, weights = x + rng.logistic(size=80) + 100 * (a - b), rng.integers(1, 4, 80)
    result = cpmcore.fit(np.c_[x, a, b], y, weights=weights)
    strata = cpmcore.fit(np.c_[x, a], y, weights=weights, strata=a - b)
    assert_allclose(result.anova().iloc[0], strata.anova().iloc[0], rtol=1e-6)
    found = result.profile_intervals()
    assert_allclose(found.iloc[0], strata.profile_intervals().iloc[0], rtol=1e-6)
    assert found["estimate"].tolist()[1:] == [np.inf, -np.inf]


def test_a_column_that_orders_every_result():
    y = np.arange(30.0)
    result = cpmcore.fit(np.c_[y, np.cos(y)], y)
    null = cpmcore.fit(np.cos(y), y)
    assert_allclose(result.anova()["statistic"], [-2 * null.loglik, 0])
    assert_allclose(result.profile_intervals("x2").iloc[0], [np.nan, -np.inf, np.inf])


def test_robust_errors_leave_a_separated_fit_without_a_test():
    with pytest.warns(cpmcore.SeparationWarning) as caught:
        result = cpmcore.fit(SITE, RESULTS, cov="sandwich")
    assert "one-sided" not in str(caught[0].message)
    with pytest.raises(cpmcore.InputError, match="robust"):
        result.profile_intervals()
