"""The bootstrap's tables, and what it draws from each kind of fit."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from textbook import simulate

import cpmcore
from cpmcore import InputError

pytestmark = pytest.mark.filterwarnings("ignore:Nearly all")

X, Y, FLAGS = simulate(200)
RESULT = cpmcore.fit(X, Y, **FLAGS)


def current_status(seed, n=200):
    rng = np.random.default_rng(seed)
    x, visit = rng.normal(size=n), rng.uniform(-4, 4, n)
    before = x + rng.logistic(size=n) < visit
    return cpmcore.fit(x, visit, below=before, above=~before)


def test_a_statistic_has_a_table_of_its_own():
    def statistic(refit):
        return pd.Series({"sum": refit.beta.sum(), "first": refit.beta[0]})

    draws = RESULT.bootstrap(30, seed=1, statistic=statistic)
    table, sums = draws.tidy(0.8, statistic=True), draws.beta.sum(axis=1)
    expected = [RESULT.beta.sum(), sums.std(ddof=1), *np.quantile(sums, [0.1, 0.9])]
    assert_allclose(table.loc["sum"], expected)
    assert_allclose(table.loc["first"], draws.tidy(0.8).loc["x1"])
    with pytest.raises(InputError, match="Pass statistic="):
        RESULT.bootstrap(3, seed=1).tidy(statistic=True)


def test_labelled_numbers_are_matched_by_their_labels():
    def sizes(refit):
        return refit.tidy()[["estimate", "std_error"]].abs().mul([1, 2], axis=0)

    plain = RESULT.bootstrap(20, seed=1, statistic=sizes).tidy(statistic=True)
    draws = RESULT.bootstrap(20, seed=1, statistic=lambda r: sizes(r).sort_values("estimate"))
    assert 0 < np.mean(draws.statistic[:, 0, 0] < draws.statistic[:, 1, 0]) < 1
    assert_allclose(draws.tidy(statistic=True).loc[plain.index], plain)
    assert plain.index[1] == "std_error[x1]"
    with pytest.raises(InputError, match="gave the labels"):
        RESULT.bootstrap(20, seed=1, statistic=lambda r: sizes(r)["estimate"].nlargest(1))


def test_a_statistic_that_goes_wrong_says_why():
    with pytest.raises(InputError, match="must return numbers"):
        RESULT.bootstrap(3, statistic=lambda refit: {"slope": refit.beta[0]})
    with pytest.raises(InputError, match="same numbers each time"):
        RESULT.bootstrap(9, seed=1, statistic=lambda refit: refit.alpha)
    with pytest.warns(UserWarning, match="3 error.*has no strata"):
        RESULT.bootstrap(3, statistic=lambda refit: refit.stratum("a").beta)
    with pytest.warns(UserWarning, match=r"'statistic\[1\]' is NaN"):
        RESULT.bootstrap(3, statistic=lambda refit: [1, np.nan])


def test_infinite_draws_leave_an_end_open():
    draws = RESULT.bootstrap(9, seed=1, statistic=lambda refit: 1.0)
    draws = replace(draws, statistic=np.r_[1:8, np.inf, np.inf])
    assert draws.tidy(statistic=True).iloc[0, 2:].tolist() == pytest.approx([1.2, np.inf])


def test_intervals_of_an_interval_fit_are_corrected_for_bias():
    draws = current_status(0).bootstrap(3, seed=1)
    assert draws.bias_corrected and not RESULT.bootstrap(3, seed=1).bias_corrected
    # Resamples that lie 0.4 too high say that the estimate does too.
    normal = draws.estimate + 0.4 + stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000)
    table = replace(draws, beta=normal[:, None], status=("ok",) * 20_000).tidy()
    assert_allclose(table.iloc[0, 2:], draws.estimate - 0.4 + [-1.96, 1.96], atol=0.01)


@pytest.mark.parametrize("seed", range(4))
def test_links_of_an_interval_fit_are_ranked_by_likelihood(seed):
    table = current_status(seed).compare_links()
    assert table["loglik"].is_monotonic_decreasing
    assert_allclose(table["delta_aic"], 2 * (table["loglik"].max() - table["loglik"]), atol=1e-9)


def test_a_few_hundred_single_inspections_bring_a_warning():
    with pytest.warns(UserWarning, match="too steep.*bootstrap"):
        current_status(0)


def test_strata_keep_their_own_scales():
    lab = np.arange(200) % 2
    same, other = (
        cpmcore.fit(X, Y * unit**lab, strata=lab, **FLAGS).bootstrap(60, seed=1) for unit in (1, 99)
    )
    assert_allclose(same.beta, other.beta, rtol=1e-7)
    errors = cpmcore.fit(X, Y, strata=lab, **FLAGS).beta_se
    assert_allclose(same.tidy()["std_error"], errors, rtol=0.3)


def test_a_group_drawn_twice_is_two_groups():
    groups = np.arange(200) // 5
    y = X[:, 0] + 2 * np.random.default_rng(1).normal(size=40)[groups] + simulate(200, seed=5)[1]
    result = cpmcore.fit(X, y, groups=groups)
    draws = result.bootstrap(4, seed=1, statistic=lambda refit: [refit.n_groups, refit.n_obs])
    assert draws.statistic.tolist() == [[40, 200]] * 4


def test_few_clusters_or_rows_bring_a_warning():
    with pytest.warns(UserWarning, match="only 20 clusters.*jackknife"):
        cpmcore.fit(X, Y, cluster=np.arange(200) % 20, **FLAGS).bootstrap(2, seed=1)
    with pytest.warns(UserWarning, match="Few rows"):
        cpmcore.fit(X[:15], Y[:15]).bootstrap(2, seed=1)
