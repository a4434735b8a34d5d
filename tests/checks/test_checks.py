"""Each check of a model passes a right one and flags a wrong one."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from textbook import LAWS, Textbook, ranges, simulate, theta, unit_scores

import cpmcore


def censored(y, seed=0):
    rng = np.random.default_rng(seed)
    return cpmcore.Outcome.from_limits(y, lower=rng.choice([-3, -1], len(y)), upper=4)


def test_probability_residuals_by_hand():
    result = cpmcore.fit(None, ["<1", "2", "3", ">4", "<9"])
    assert_allclose(result.residuals(), [-0.75, -0.25, 0.25, 0.75, 0], atol=1e-12)


def test_probability_residuals_show_a_missing_term(link):
    X, y, _ = simulate(2000, link=link, limits=False)
    square = X[:, 0] ** 2
    outcome = censored(y + 0.5 * square)
    wrong, right = (cpmcore.fit(x, outcome, link=link) for x in (X, np.c_[X, square]))
    assert stats.pearsonr(wrong.residuals(), square)[1] < 1e-6
    assert stats.pearsonr(right.residuals(), square)[1] > 0.05


def test_quantile_residuals_show_a_wrong_link(link):
    X, y, _ = simulate(4000, link=link, limits=False)
    outcome, other = censored(y + 2 * X[:, 0]), "loglog" if link == "cloglog" else "cloglog"
    right, wrong = (
        cpmcore.fit(X, outcome, link=k).residuals("quantile", seed=1) for k in (link, other)
    )
    assert stats.normaltest(right).pvalue > 0.05 and stats.kstest(right, "norm").pvalue > 0.05
    assert stats.normaltest(wrong).pvalue < 1e-4
    assert_array_equal(cpmcore.fit(X, outcome, link=link).residuals("quantile", seed=1), right)


@pytest.mark.parametrize("cov", ["model", "sandwich"])
def test_the_slope_check_has_its_size_and_power(link, cov):
    def p_values(seed, spread, n=1000):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(n, 2))
        y = X @ [1, -0.5] + LAWS[link].ppf(rng.random(n)) * np.exp(spread * X[:, 0])
        return cpmcore.fit(X, censored(y), link=link, cov=cov).check_slopes().tests["p_value"]

    assert stats.kstest([p_values(seed, 0)["(all)"] for seed in range(30)], "uniform").pvalue > 0.01
    assert p_values(0, 0.8, 3000)["x1"] < 1e-4


def test_with_few_categories_the_slope_check_is_the_classical_score_test():
    X, y, _ = simulate(300, 1, limits=False)
    y = np.digitize(y, [-1, 0, 1]) * 1.0
    result = cpmcore.fit(X, y)

    def book(k):
        wider = Textbook(X, *ranges(y))
        unit = np.eye(5)[:, 1:-1]
        wider.high = np.c_[unit[k + 1], -X, -X * (k[:, None] == [1, 2])]
        wider.low = np.c_[unit[k], -X, -X * (k[:, None] == [2, 3])]
        wider.has_high, wider.has_low = k < 3, k > 0
        return wider

    at, check, expected = np.r_[theta(result), 0, 0], result.check_slopes(), 0.0
    for k in range(4):  # the information that each row would give in each category, by its chance
        possible = book(np.full(300, k))
        expected += possible.scores(at).T * possible._parts(at)[2] @ possible.scores(at)
    score = book(y.astype(int)).scores(at).sum(axis=0)
    step = np.linalg.solve(expected, score)
    assert_allclose(check.tests.loc["x1", ["df", "statistic"]], [2, score @ step * 299 / 300])
    assert_allclose(check.slopes["estimate"], result.beta + step[3] + np.r_[0, step[4:]])


def test_a_slope_that_no_row_speaks_to_is_left_out():
    rng = np.random.default_rng(0)
    group = np.arange(600) % 2
    y = cpmcore.Outcome.from_limits(rng.integers(0, 4, 600), lower=2 * group)
    check = cpmcore.fit(group, y).check_slopes()
    assert check.tests["df"].tolist() == [1, 1]
    assert check.slopes["estimate"].isna().tolist() == [True, False, False]


@pytest.mark.parametrize("form", ["text", "numbers", "array"])
def test_a_flagged_factor_is_pointed_to_strata(form):
    rng = np.random.default_rng(0)
    x, lab = rng.normal(size=400), rng.integers(0, 2, 400)
    error = rng.logistic(size=400)

    def check(y):
        if form == "array":
            return cpmcore.fit(np.c_[x, lab], y, names=["x", "lab"]).check_slopes()
        labs = np.array(["old", "new"])[lab] if form == "text" else lab
        return cpmcore.cpm("y ~ x + lab", {"y": y, "x": x, "lab": labs}).check_slopes()

    assert "'lab' seem to vary" in (text := str(check(x + error * (1 + 2 * lab))))
    assert "strata=" in text and "strata=" not in str(check(x + error))
    assert "scale=" in text and "scale=" not in str(check(x + error))


def test_concordance_counts_the_pairs_whose_order_is_certain():
    X, y, flags = simulate(150, digits=1)
    X, weights = X.round(), np.random.default_rng(0).uniform(1, 3, 150)
    result = cpmcore.fit(X, y, weights=weights, cov="model", **flags)
    low = np.where(flags["below"], -np.inf, y + 1e-6 * flags["above"])
    high = np.where(flags["above"], np.inf, y - 1e-6 * flags["below"])
    pairs, eta = (high[:, None] < low) * np.outer(weights, weights), (X * result.beta).sum(axis=1)
    expected = (pairs * (1 + np.sign(eta - eta[:, None])) / 2).sum() / pairs.sum()
    assert_allclose(result.concordance(), expected)


def test_concordance_tells_signal_from_noise():
    X, y, flags = simulate(3000)
    noise = np.random.default_rng(1).normal(size=3000)
    assert cpmcore.fit(noise, y, **flags).concordance() < 0.53
    assert cpmcore.fit(X, y, **flags).concordance() > 0.65


def test_the_slope_check_on_wells_that_are_mostly_under_their_limits():
    """A parametric bootstrap gives p = 0.14."""
    path = Path(__file__).parents[3] / "shared" / "data" / "tce_wells.csv"
    if not path.exists():
        pytest.skip("the reference data are not beside this checkout")
    wells = cpmcore.cpm("tce ~ . - below", cpmcore.read_table(path), below="below")
    assert 0.05 < wells.check_slopes().tests["p_value"]["(all)"] < 0.3


@pytest.mark.parametrize("cov", ["model", "sandwich", "jackknife"])
@pytest.mark.parametrize("n_strata", [1, 2])
def test_the_slope_check_with_strata_and_robust_errors_against_dense_algebra(n_strata, cov):
    n, X, y = 300, *simulate(300, 1, limits=False)[:2]
    lab, cluster = np.arange(n) % n_strata, None if cov == "model" else np.arange(n) // 5
    y = np.digitize(y + 0.4 * lab, [-1, 0, 1])
    result = cpmcore.fit(X, y, strata=lab if n_strata > 1 else None, cov=cov, cluster=cluster)
    m, check = 3 * n_strata, result.check_slopes(3)
    alpha = knots = result.params[:m]
    if n_strata > 1:  # the 10th, 50th and 90th percentiles of the cuts around the middle categories
        middle = (3 * lab + y)[(y == 1) | (y == 2)]
        knots = np.quantile(
            alpha[np.r_[middle - 1, middle]], [0.1, 0.5, 0.9], method="inverted_cdf"
        )
    hats = np.array([np.interp(alpha, knots, height) for height in np.eye(3)[1:]]).T

    def book(k):
        wider = Textbook(X, y, y)
        low, high = 3 * lab + np.maximum(k - 1, 0), 3 * lab + np.minimum(k, 2)
        wider.low, wider.high = (np.c_[np.eye(m)[j], -X, -X * hats[j]] for j in (low, high))
        wider.has_high, wider.has_low = k < 3, k > 0
        return wider

    at = np.r_[alpha, result.beta, 0, 0]
    possible = [book(np.full(n, k)) for k in range(4)]
    expected = sum(b.scores(at).T * b._parts(at)[2] @ b.scores(at) for b in possible)
    inverse = covariance = np.linalg.inv(expected)
    if cov != "model":
        units = unit_scores(
            book(y), at, np.c_[X, np.eye(n_strata)[lab]], cluster, cov != "sandwich"
        )
        covariance = inverse @ units.T @ units @ inverse
    step = inverse @ book(y).scores(at).sum(axis=0)
    statistic = step[-2:] @ np.linalg.solve(covariance[-2:, -2:], step[-2:])
    shrunk = 1 - n_strata / n * (cov == "model")
    assert_allclose(check.tests.loc["x1", ["df", "statistic"]], [2, statistic * shrunk], rtol=1e-5)
    at_knots = np.c_[np.ones(3), np.eye(3)[:, 1:]]
    assert_allclose(check.slopes["estimate"], result.beta + at_knots @ step[m:], rtol=1e-5)
    errors = np.sqrt(np.diag(at_knots @ covariance[m:, m:] @ at_knots.T))
    assert_allclose(check.slopes["std_error"], errors, rtol=1e-5)


@pytest.mark.filterwarnings("ignore:Stratum 2 carries")
def test_strata_of_one_or_two_categories_do_not_stop_the_slope_check():
    X, y, _ = simulate(600, limits=False)
    lab = np.arange(600) % 3
    check = cpmcore.fit(X, np.choose(lab, [y, y > 0, 1]), strata=lab).check_slopes()
    assert check.tests["df"].tolist() == [3, 3, 6] and check.tests["p_value"].min() > 0.01
    assert check.slopes["y"][:4].tolist() == ["10%", "37%", "63%", "90%"]


def test_a_robust_check_finds_nothing_in_one_measured_result():
    y = np.arange(1000)
    exposed, outcome = (y < 29) | (y == 990), cpmcore.Outcome.from_limits(y, lower=900)
    assert (
        cpmcore.fit(exposed, outcome, cov="jackknife").check_slopes().tests["p_value"].min() > 0.5
    )


@pytest.mark.parametrize("cov", ["model", "jackknife"])
@pytest.mark.parametrize("intervals", [False, True])
def test_the_check_with_strata_does_not_depend_on_the_order_of_the_rows(intervals, cov):
    """The order moves the solver's centre of each column, and so its zero."""
    X, y, flags = simulate(400, digits=1)
    lab, width = np.arange(400) % 3, np.random.default_rng(1).integers(1, 3, 400)
    outcome = cpmcore.Outcome(y, **flags)
    if intervals:
        outcome = cpmcore.Outcome.from_intervals(y, (y + width).round(1))
    a, b = (
        cpmcore.fit(X[rows], outcome[rows], strata=names[rows], cov=cov).check_slopes()
        for rows, names in [(np.arange(400), lab), (np.argsort(X[:, 0]), -lab)]
    )
    assert_allclose(a.tests, b.tests, rtol=1e-6)
    assert_allclose(a.slopes[["estimate", "std_error"]], b.slopes[["estimate", "std_error"]], 1e-6)
