"""Intervals where few rows reach past a limit that the others share."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from textbook import simulate

import cpmcore
from cpmcore import InferenceWarning, Outcome
from cpmcore._model.at_risk import Knots
from cpmcore._predictions import unseen

ENDS = ["conf_low", "conf_high"]
MEASURED = [str(value) for value in range(21, 71)]
ONE_UNDER = ["<20"] * 50 + ["19"] + MEASURED[:-1]
TWO_LOWER = ["<5"] * 2 + ["<20"] * 48 + MEASURED


@pytest.fixture
def by_the_delta_method(monkeypatch):
    """Asks a question with no room in any gap."""

    def ask(question):
        with monkeypatch.context() as patch:
            patch.setattr(unseen, "_gaps", lambda model, level, tail: empty(tail))
            return question()

    def empty(tail):
        return unseen.Gaps(tail, np.empty(0, np.int64), np.empty(0), np.empty(0))

    return ask


def two_limits(past, n=500, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    y, limit = x + rng.logistic(size=n), np.where(np.arange(n) < past, -1.5, 0.0)
    return x, np.maximum(y, limit), y < limit


def test_non_detects_do_not_count_as_measured_at_the_one_value_under_them():
    result = cpmcore.fit(None, ONE_UNDER)
    table = result.cdf(None, [15, 19])
    assert table["estimate"].tolist() == pytest.approx([0, 0.51])
    assert table["conf_high"][0] == pytest.approx(0.6, abs=0.01)
    assert table["conf_low"][1] == pytest.approx(0.51 * 0.025, rel=0.1)
    quantile = result.quantile(None, 0.3).iloc[0]
    assert (quantile.conf_low_side, quantile.conf_high) == (-1, 20)


def test_two_rows_do_not_pin_the_cdf_in_a_gap():
    result = cpmcore.fit(None, TWO_LOWER)
    table = result.cdf(None, [5, 10, 20])
    assert_allclose(table["estimate"], 0.5)
    assert_allclose(table["conf_low"], [0.5 * 0.025**0.5] * 2 + [0.4032], rtol=0.07)
    quantile = result.quantile(None, 0.4).iloc[0]
    assert (quantile.label, quantile.conf_high, quantile.conf_high_side) == ("<5", 20, 0)
    mean = result.mean(None, clip=(5, None)).iloc[0]
    assert mean.conf_high > mean.estimate + 15 * (0.5 - table["conf_low"][0])


def test_one_result_over_a_limit_bounds_neither_the_tail_nor_the_mean():
    law = stats.lognorm(1, scale=24)
    y, limit = law.ppf((np.arange(1000) + 0.5) / 1000), np.full(1000, 40.0)
    y[-1], limit[-1] = 43, np.inf
    result = cpmcore.fit(None, Outcome.from_limits(y, upper=limit))
    assert result.exceedance(None, 100)["conf_high"][0] > law.sf(40) > law.sf(100)
    with pytest.warns(InferenceWarning, match="over a limit.*clip="):
        assert result.mean(None)["conf_high"][0] == np.inf
    advised = result.mean(None, clip=(None, 200)).iloc[0]
    assert advised.conf_low < law.expect(lambda y: min(y, 200)) < advised.conf_high < 200


@pytest.mark.parametrize("under, over", [(1, 0), (3, 0), (2, 1), (5, 1), (8, 2), (12, 0)])
def test_the_lower_band_is_near_the_exact_binomial_one(under, over):
    """So many rows lie at the common limit that only the few past it leave any doubt."""
    y = ["<5"] * under + ["10"] * over + ["<20", "30"]
    result = cpmcore.fit(None, y, weights=[1] * (under + over) + [1e5, 1e5])
    exact = 0.5 * stats.beta.ppf(0.025, under, over + 1)
    assert result.cdf(None, 7)["conf_low"][0] == pytest.approx(exact, rel=0.12)


def test_without_covariates_the_numbers_are_kaplan_and_meiers():
    rng = np.random.default_rng(1)
    y, limit = rng.normal(size=80), rng.choice([-0.5, 0.3, 1.0, 9.0], 80)
    y, above = np.minimum(y, limit), y > limit
    knots = Knots._make(cpmcore.fit(None, y, above=above)._model.at_risk.T)
    assert len(knots.value) > 30
    known_over = (y > knots.value[:, None]) | (y == knots.value[:, None])
    assert_allclose(knots.at_risk, known_over.sum(axis=1), rtol=1e-6)
    survival = stats.ecdf(stats.CensoredData.right_censored(y, above)).sf
    before = survival.evaluate(knots.value - 1e-9)
    assert_allclose(knots.at_risk / knots.visible, 80 * before, rtol=1e-6)


def test_rows_that_were_bound_to_lie_under_their_limit_say_little():
    """Ten rows from a lab whose results are far lower tell less than ten like the others."""
    ends = []
    for shift in (0.0, -4.0):
        y = ["<5"] * 10 + ["<20"] * 100 + [str(21 + k) for k in range(100)]
        result = cpmcore.fit(None, y, offset=[shift] * 10 + [0.0] * 200)
        ends.append(result.cdf(None, 10, offset=0)["conf_low"][0])
    assert ends[1] < 0.01 and ends[0] > 0.3


def test_a_gap_inside_a_bracket():
    low, high = [-np.inf, 5, 8, 12, 20], [5, 20, 8, 12, np.inf]
    result = cpmcore.fit(None, Outcome.from_intervals(low, high), weights=[100, 98, 1, 1, 100])
    table = result.cdf(None, [6, 15])
    assert_allclose(table["estimate"], [1 / 3, 2 / 3], rtol=1e-6)
    assert table["conf_high"][0] > 0.5 > table["conf_low"][1] > 0.2


@pytest.mark.parametrize("link, mirrored", [("logit", "logit"), ("loglog", "cloglog")])
def test_the_upper_tail_mirrors_the_lower(link, mirrored):
    x, y, below = two_limits(20)
    lower = cpmcore.fit(x, y, below=below, link=link)
    upper = cpmcore.fit(x, -y, above=below, link=mirrored)
    at, new = np.array([-1.4, -0.7, -0.1, 0.5]), [-1, 0.5]
    assert_allclose(lower.cdf(new, at)[ENDS], upper.exceedance(new, -at)[ENDS], rtol=1e-6)
    means = lower.mean(new, clip=(-1.5, 2)), upper.mean(new, clip=(-2, 1.5))
    assert_allclose(means[0][ENDS], -means[1][ENDS[::-1]], rtol=1e-6)


def test_a_quantiles_interval_inverts_the_bands():
    x, y, below = two_limits(12, seed=3)
    result, grid = cpmcore.fit(x, y, below=below), np.unique(y)
    band = result.cdf([0.3], grid)["conf_low"].to_numpy()
    for p in (0.05, 0.15, 0.25, 0.32):
        end = result.quantile([0.3], p, "step")["conf_high"][0]
        assert end == grid[np.argmax(band >= p)]


QUESTIONS = {
    "cdf": lambda fit, x: fit.cdf([0, 2], [-1.4, -0.7, -0.05]),
    "averaged cdf": lambda fit, x: fit.cdf(x, [-1.4, -0.05], average=True),
    "quantile": lambda fit, x: fit.quantile([0], [0.35, 0.45]),
    "mean": lambda fit, x: fit.mean([0, 2], clip=(-1.5, 3)),
    "averaged mean": lambda fit, x: fit.mean(x, clip=(-1.5, 3), average=True),
    "difference": lambda fit, x: fit.difference([0], [2], cdf=-0.05),
    "difference of means": lambda fit, x: fit.difference([0], [2], mean=True, clip=(-1.5, 3)),
}


@pytest.mark.parametrize("name", QUESTIONS)
def test_the_room_fades_as_the_rows_at_risk_grow(name, by_the_delta_method):
    growth = []
    for past, n in ((4, 500), (200, 500), (600, 2000)):
        x, y, below = two_limits(past, n)
        result = cpmcore.fit(x, y, below=below)
        ask = partial(QUESTIONS[name], result, x)
        table, bare = ask(), by_the_delta_method(ask)
        assert table["estimate"].equals(bare["estimate"])
        wide, narrow = (np.ptp(each[ENDS].to_numpy(), axis=1) for each in (table, bare))
        growth.append((wide / narrow.clip(1e-9)).max())
    assert growth[0] > 1.1 and max(growth[1:]) < 1.05


def test_one_limit_leaves_no_gap():
    X, y, _ = simulate(200, limits=False)
    result = cpmcore.fit(X, Outcome.from_limits(y, lower=np.median(y), upper=np.sort(y)[-20]))
    assert result._model.at_risk.shape == (0, len(Knots._fields))


def test_copies_of_rows_in_a_cluster_and_sampling_weights_add_no_rows_at_risk():
    x, y, below = two_limits(6, 200)
    once = cpmcore.fit(x, y, below=below, cov="sandwich").cdf([0], -0.05)
    thrice = np.arange(200).repeat(3)
    copied = cpmcore.fit(x[thrice], y[thrice], below=below[thrice], cluster=thrice)
    weighted = cpmcore.fit(x, y, below=below, weights=np.full(200, 50.0), cov="sandwich")
    for result in (copied, weighted):
        assert_allclose(result.cdf([0], -0.05)[ENDS], once[ENDS], rtol=1e-3)


def test_each_stratum_has_its_own_gaps():
    y, strata = TWO_LOWER + ["<5"] * 50 + MEASURED, ["few"] * 100 + ["all"] * 100
    result = cpmcore.fit(None, y, strata=strata)
    for name, own in (("few", y[:100]), ("all", y[100:])):
        alone = cpmcore.fit(None, own).cdf(None, 10)
        pd.testing.assert_frame_equal(result.cdf(None, 10, strata=name), alone)
        pd.testing.assert_frame_equal(result.stratum(name).cdf(None, 10), alone)
    both = np.empty((2, 0))
    mixed = result.quantile(both, 0.35, strata=["few", "all"], average=True)
    assert (mixed["label"][0], mixed["conf_high"][0]) == ("<5", 20)


@pytest.mark.parametrize("y", [ONE_UNDER, TWO_LOWER])
@pytest.mark.parametrize("lacking", [(), ("at_risk",), ("at_risk", "counts")])
def test_saved_models_keep_the_rule_even_without_the_table(y, lacking, tmp_path):
    """Files of version 2 lack the table, and those of version 1 the counts too."""
    result = cpmcore.fit(None, y)
    result.save(tmp_path / "model.cpm")
    loaded = cpmcore.load(tmp_path / "model.cpm")
    vars(loaded._model).update(dict.fromkeys(lacking))
    at = [10, 19, 19.5, 25]
    assert_allclose(loaded.cdf(None, at)[ENDS], result.cdf(None, at)[ENDS], rtol=1e-6)
