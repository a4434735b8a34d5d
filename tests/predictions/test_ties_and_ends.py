"""Quantiles of tied values and next to limits, and predictions at the ends of the data."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from textbook import simulate

import cpmcore
from cpmcore import Outcome

INTERVAL = ["estimate", "conf_low", "conf_high"]
SIDES = ["estimate_side", "conf_low_side", "conf_high_side"]
TITRES, COUNTS = [10, 20, 40, 80, 160, 320], [5, 10, 55, 15, 10, 5]
P = np.linspace(0.001, 0.999, 499)


@pytest.mark.parametrize(
    "y, weights, median, papers",
    [
        ([0] * 30 + [1] * 40 + [100] * 30, None, 1, 25.5),
        (np.repeat(TITRES, COUNTS), None, 40, 49.1),
        (TITRES, COUNTS, 40, 49.1),
    ],
)
def test_the_median_stays_on_a_heavy_value(y, weights, median, papers):
    result = cpmcore.fit(None, y, weights=weights)
    assert result.quantile(None, 0.5)[INTERVAL].to_numpy().tolist() == [[median] * 3]
    assert result.quantile(None, 0.5, "weighted")["estimate"][0] == pytest.approx(papers, abs=0.05)


def test_rare_titres_are_not_interpolated_either():
    result = cpmcore.fit(None, TITRES, weights=[3, 3, 2, 2, 1, 1])
    assert set(result.quantile(None, P)[INTERVAL].to_numpy().ravel()) == set(TITRES)


def test_counts_need_not_be_whole():
    result = cpmcore.fit(None, TITRES, weights=np.add(COUNTS, 0.5), cov="model")
    assert result.quantile(None, [0.5, 0.88])["estimate"].tolist() == [40, 160]


def test_the_scale_of_sampling_weights_changes_no_prediction():
    y, weights = np.arange(30.0), np.tile([1, 2, 3], 10)
    small, large = (cpmcore.fit(None, y, weights=k * weights, cov="sandwich") for k in (1, 1000))
    for ask in (lambda fit: fit.quantile(None, P[::7]), lambda fit: fit.cdf(None, [-1, 99])):
        pd.testing.assert_frame_equal(ask(small), ask(large))


def test_no_quantile_is_drawn_towards_a_limit():
    events = cpmcore.fit(None, ["2", "3", "5", "6", "8", "9"] + [">400"] * 5).quantile(None, P)
    assert events["estimate"][P <= 6 / 11].max() <= 9
    assert set(events["label"][P > 6 / 11]) == {">400"}
    low = cpmcore.fit(None, ["<1"] * 5 + ["400", "402", "405", "409"]).quantile(None, P)
    assert low["estimate"][P > 5 / 9].min() >= 400
    assert cpmcore.fit(None, ["2", "3", ">9", ">9"]).quantile(None, 0.5)["label"][0] == "3"


def test_auto_is_the_papers_rule_on_distinct_values(link):
    X, y, _ = simulate(40, link=link, limits=False)
    result = cpmcore.fit(X, y, link=link)
    auto, papers = (result.quantile(2 * X[:5], P, method) for method in ("auto", "weighted"))
    inside = (papers.conf_low <= result.anchors[-5]) & (papers.conf_high >= result.anchors[4])
    assert auto["estimate"].equals(papers["estimate"]) and auto[inside].equals(papers[inside])
    assert (auto.conf_low <= papers.conf_low).all() and (auto.conf_high >= papers.conf_high).all()


def test_bounds_of_extreme_quantiles_are_no_tighter_than_the_binomial_law_allows():
    n, tails = 200, np.array([0.0002, 0.001, 0.002, 0.004, 0.006])
    result = cpmcore.fit(None, np.arange(1, n + 1))
    exact = stats.binom.ppf(0.95, n, tails) + 1  # the rank that misses one time in twenty or less
    assert (result.quantile(None, tails)["conf_high"] >= exact).all()
    assert (result.quantile(None, 1 - tails)["conf_low"] <= n + 1 - exact).all()


def test_an_interval_is_open_at_the_outermost_bracket():
    brackets = Outcome.from_intervals([0, 10, 20], [10, 20, 30])
    table = cpmcore.fit(None, brackets, weights=[10, 80, 10]).quantile(None, [0.01, 0.5, 0.99])
    assert table[["conf_low", "conf_high"]].to_numpy().tolist() == [[0, 10], [10, 20], [20, 30]]
    assert table[SIDES[1:]].to_numpy().tolist() == [[-1, -1], [0, -1], [0, 1]]


def test_auto_steps_at_a_spike_and_interpolates_elsewhere():
    y = np.r_[np.zeros(120), np.random.default_rng(0).lognormal(size=80)]
    result = cpmcore.fit(None, y)
    auto, papers = (result.quantile(None, P, method)["estimate"] for method in ("auto", "weighted"))
    assert (auto[P <= 0.6] == 0).all() and auto[P > 0.6].min() >= y[120:].min()
    assert_array_equal(auto[P > 0.61], papers[P > 0.61])


@pytest.mark.parametrize("digits", [0, 1, 2])
def test_auto_rises_with_p_and_survives_saving(digits, tmp_path):
    X, y, flags = simulate(300, digits=digits)
    result = cpmcore.fit(X, y, **flags)
    result.save(tmp_path / "model.cpm")
    table = result.quantile(X[:4], P)
    assert (np.diff(table["estimate"].to_numpy().reshape(4, -1)) >= -1e-12).all()
    assert (table.conf_low <= table.estimate).all() and (table.estimate <= table.conf_high).all()
    assert cpmcore.load(tmp_path / "model.cpm").quantile(X[:4], P).equals(table)


@pytest.mark.parametrize("digits", [0, None])
def test_auto_without_the_counts_that_old_files_lack(digits):
    X, y, flags = simulate(300, digits=digits)
    whole, bare = cpmcore.fit(X, y, **flags), cpmcore.fit(X, y, **flags)
    vars(bare._model)["counts"] = None
    assert bare.quantile(X[:4], P).equals(whole.quantile(X[:4], P))


def test_an_interval_is_open_at_the_end_of_the_data():
    table = cpmcore.fit(None, np.arange(1, 21)).quantile(None, [0.001, 0.5, 0.999])
    assert table[SIDES].to_numpy().tolist() == [[0, -1, 0], [0, 0, 0], [0, 0, 1]]
    assert table["conf_high"][2] == 20


def test_a_probability_beyond_the_data_has_width():
    result = cpmcore.fit(None, ["<1"] * 12 + list("23456789"))
    beyond = result.exceedance(None, [8, 9, 10])
    assert beyond["estimate"][1:].tolist() == beyond["conf_low"][1:].tolist() == [0, 0]
    assert 1 - 0.025 ** (1 / 20) <= beyond["conf_high"][2] <= beyond["conf_high"][0]


@pytest.mark.parametrize("n", [10, 100, 10_000])
def test_a_heavy_last_value_leaves_little_beyond_it(n, link):
    """From about the exact binomial bound to a few times it, on either side."""
    result, exact = cpmcore.fit(None, [1, 2], weights=[n / 2] * 2, link=link), 1 - 0.025 ** (1 / n)
    for table in (result.exceedance(None, 2), result.cdf(None, 0.5)):
        assert 0.99 * exact <= table["conf_high"][0] <= 4 * exact


def test_declared_levels_stay_closed():
    grades = pd.Categorical(["a", "b", "c"] * 3, ordered=True)
    result = cpmcore.fit(None, grades)
    assert not result.quantile(None, [0.01, 0.99])[SIDES].to_numpy().any()
    assert result.cdf(None, "c")[INTERVAL].to_numpy().tolist() == [[1, 1, 1]]


def test_numeric_levels_have_a_level_for_a_median_and_a_mean():
    scores = pd.Categorical([1, 2, 2, 3, 4, 5], ordered=True)
    result = cpmcore.fit(None, scores)
    assert result.quantile(None, 0.55)["estimate"][0] == 3
    assert result.mean(None)["estimate"][0] == pytest.approx(17 / 6)
    assert_allclose(result.cdf(None, [2.5, 5])["estimate"], [0.5, 1])
    assert result.exceedance(None, 5)["conf_high"][0] == 0


def test_levels_that_fall_are_asked_for_by_name():
    grades = pd.Categorical(list("332211121323"), list("321"), ordered=True)
    result = cpmcore.fit(None, grades)
    for y in (["3", "2"], [3, 2], np.float32([3, 2])):
        assert_allclose(result.cdf(None, y)["estimate"], [1 / 3, 2 / 3])
    assert_allclose(result.log_likelihood(np.empty((2, 0)), ["3", "1"]), np.log(1 / 3))
    covariate = pd.DataFrame({"grade": grades})
    result = cpmcore.fit(covariate, np.arange(12))
    grid = result.grid(grade=["3", "2"])
    assert_allclose(result.linear_predictor(grid), result.linear_predictor(covariate[1:3]))


def test_the_cdf_at_every_end_of_brackets():
    brackets = Outcome.from_intervals([0, 10, 20, 30], [10, 20, 30, np.inf])
    table = cpmcore.fit(None, brackets, weights=[5, 20, 50, 25]).cdf(None, [0, 10, 20, 30, 35])
    assert_allclose(table["estimate"], [0, 0.05, 0.25, 0.75, np.nan])
    spread = stats.norm.ppf(0.975) / np.sqrt(100 * 0.75 * 0.25)
    assert table["conf_low"][3] == pytest.approx(stats.logistic.cdf(np.log(3) - spread))


def test_the_cdf_between_limits_that_cross():
    result = cpmcore.fit(None, ["1", "2", "11", "12"] + [">3"] * 20 + ["<10"] * 20)
    assert result.cdf(None, 10)["estimate"][0] == pytest.approx(10 / 11)


def test_float32_questions_stand_for_their_decimals():
    result = cpmcore.fit(None, np.float32([0.1, 0.1, 0.2, 0.3, 0.3]))
    for y in ([0.1, 0.2, 0.3], np.float32([0.1, 0.2, 0.3])):
        assert_allclose(result.exceedance(None, y)["estimate"], [0.6, 0.4, 0])
    assert result.quantile(None, np.float32(0.4), "step")["estimate"][0] == 0.1


@pytest.mark.filterwarnings("error")
def test_a_mean_of_few_results_is_warned_of():
    scores = [1, 2, 3, 4]
    with pytest.warns(UserWarning, match="only 20 usable"):
        cpmcore.fit(None, scores * 5).mean(None)
    assert cpmcore.fit(None, scores * 5).mean(None, level=None)["estimate"][0] == pytest.approx(2.5)
    assert cpmcore.fit(None, scores, weights=[25] * 4).mean(None)["conf_low"][0] < 2.5


@pytest.mark.parametrize("n, p", [(50, 0.99), (40, 0.95), (25, 0.99)])
@pytest.mark.parametrize("sign", ["<", ">"])
def test_an_extreme_quantile_may_lie_past_a_limit_that_hides_nearly_all(n, p, sign):
    """The count of measured results is binomial, and the quantile is only just past the limit."""
    from scipy.stats import binom

    way, end, missed = (1, "conf_low", 0.0) if sign == "<" else (-1, "conf_high", 0.0)
    for k in range(1, 9):
        y = [f"{sign}0"] * (n - k) + [str(way * (1 + i)) for i in range(k)]
        found = cpmcore.fit(None, y).quantile(None, p if way > 0 else 1 - p)
        missed += binom.pmf(k, n, 1 - p) * (found[f"{end}_side"][0] != -way)
    assert missed < 0.05  # the other end cannot miss, so this is all that the interval does
