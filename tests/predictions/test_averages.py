"""Averages, differences, clipped means and tables of probabilities, against dense algebra."""

import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from textbook import LAWS, Textbook, gradient, ranges, simulate, theta

import cpmcore
from cpmcore import InputError

pytestmark = pytest.mark.filterwarnings("ignore:The mean.* rests on")

Z = 1.959963984540054
COLUMNS = ["estimate", "std_error", "conf_low", "conf_high"]
CLIP = (-0.3, 1.5)
A = np.random.default_rng(1).normal(size=(7, 2))
B, WEIGHTS = A + np.array([0.5, -0.4]), np.arange(1.0, 8)


class Dense:
    """A fit, and its predictions as plain functions of all the parameters."""

    def __init__(self, link="logit", cluster=None, n=80):
        X, y, flags = simulate(n, link=link)
        self.result = cpmcore.fit(X, y, link=link, cluster=cluster, **flags)
        self.theta, self.law = theta(self.result), LAWS[link]
        self.V = Textbook(X, *ranges(y, **flags), link).covariance(self.theta, cluster)

    def masses(self, at, X):
        return np.diff(self.law.cdf(np.r_[-np.inf, at[:-2], np.inf] - (X @ at[-2:])[:, None]))

    def quantity(self, name, X, weights=None):
        anchors = self.result.anchors
        values = {"cdf": anchors <= 0.5, "exceedance": anchors > 0.5, "mean": anchors.clip(*CLIP)}
        shares = np.eye(len(X)) if weights is None else weights[None] / weights.sum()
        return lambda at: shares @ self.masses(at, X) @ values[name]

    def check(self, table, function, scale=np.asarray):
        J = gradient(function, self.theta, 1e-4)
        assert_allclose(table["estimate"], scale(function(self.theta)), rtol=1e-9)
        assert_allclose(table["std_error"], np.sqrt((J @ self.V * J).sum(axis=1)), rtol=1e-5)


@pytest.mark.parametrize("cluster", [None, np.arange(80) // 2])
def test_averages(link, cluster):
    dense = Dense(link, cluster)
    result, options = dense.result, {"average": True, "weights": WEIGHTS}
    tables = {
        "cdf": result.cdf(A, 0.5, **options),
        "exceedance": result.exceedance(A, 0.5, **options),
        "mean": result.mean(A, clip=CLIP, **options),
    }
    for name, table in tables.items():
        dense.check(table, dense.quantity(name, A, WEIGHTS))
        assert table.conf_low[0] < table.estimate[0] < table.conf_high[0]


@pytest.mark.parametrize("name", ["cdf", "exceedance", "mean"])
@pytest.mark.parametrize("weights", [None, WEIGHTS])
@pytest.mark.parametrize("cluster", [None, np.arange(80) // 2])
def test_differences_and_ratios(name, weights, cluster):
    dense = Dense(cluster=cluster)
    a, b = (dense.quantity(name, X, weights) for X in (A / 4, B / 4))
    asked = {"mean": True, "clip": CLIP} if name == "mean" else {name: 0.5}
    asked |= {"average": weights is not None, "weights": weights}
    table = dense.result.difference(A / 4, B / 4, **asked)
    assert list(table) == list(dense.result.contrast(A, B))
    dense.check(table, lambda at: b(at) - a(at))
    table = dense.result.difference(A / 4, B / 4, ratio=True, **asked)
    dense.check(table, lambda at: np.log(b(at) / a(at)), np.exp)


@pytest.mark.parametrize("ratio", [False, True])
def test_a_differences_ends_are_its_extremes_on_the_ellipse_of_the_link_scale(ratio):
    dense = Dense()
    J = np.zeros((2, len(dense.theta)))
    J[:, (dense.result.anchors <= 0.5).sum() - 1], J[:, -2:] = 1, [-A[0], -B[0]]
    angle = np.linspace(0, 2 * np.pi, 2000)
    moves = Z * np.linalg.cholesky(J @ dense.V @ J.T) @ [np.cos(angle), np.sin(angle)]
    a, b = dense.law.sf((J @ dense.theta)[:, None] + moves)
    found = dense.result.difference(A[0], B[0], exceedance=0.5, ratio=ratio).iloc[0]
    change = b / a if ratio else b - a
    ends = [change.min(), change.max()]
    assert_allclose(found[["conf_low", "conf_high"]], ends, atol=0.001 * np.ptp(change))


@pytest.mark.parametrize("ratio", [False, True])
def test_a_difference_excludes_no_change_just_when_the_contrast_does(ratio):
    result = cpmcore.fit([0] * 20 + [1] * 20, [1] * 10 + [0] * 10 + [1] * 16 + [0] * 4)
    level = 1 - result.tidy()["p_value"].iloc[0]
    table = result.difference([0], [1], exceedance=0, ratio=ratio, level=level)
    assert table["conf_low"][0] == pytest.approx(int(ratio), abs=1e-9)


def test_a_mean_clipped_beyond_the_data_has_width():
    result = cpmcore.fit(None, ["<1", "<1", "2", "3", "4"])
    most = 5 + 15 * result.exceedance(None, 5)["conf_high"][0]
    assert_allclose(result.mean(None, clip=(5, 20))[COLUMNS], [[5, 0, 5, most]])
    assert result.mean(None, clip=(5, None))["conf_high"][0] == np.inf


def test_in_large_samples_intervals_are_the_estimate_and_z_errors():
    X, y, _ = simulate(80, limits=False)
    result = cpmcore.fit(X, y, weights=np.full(80, 10**6))
    for table in (result.mean(A), result.difference(A, B, mean=True, average=True)):
        assert_allclose(table.conf_high - table.estimate, Z * table.std_error, rtol=1e-3)
        assert_allclose(table.estimate - table.conf_low, Z * table.std_error, rtol=1e-3)


def test_the_mean_of_two_values_has_the_interval_of_its_probability():
    X, y, _ = simulate(80, limits=False)
    result = cpmcore.fit(X, 1.0 * (y > 0))
    assert_allclose(result.mean(3 * A)[COLUMNS], result.exceedance(3 * A, 0)[COLUMNS])


def test_a_mean_that_reaches_beyond_the_data_warns():
    X, y, _ = simulate(200, limits=False)
    result, rows = cpmcore.fit(X, y), [[0, 0], [6, 0]]
    with pytest.warns(UserWarning, match="mean in row 1 rests on.*clip="):
        result.mean(rows)
    with pytest.warns(UserWarning, match="mean rests on"):
        result.difference(*rows, mean=True)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result.mean(rows, clip=(None, 2))
        result.mean(X, average=True)
        result.mean(rows, level=None)


def test_an_average_of_copies_is_the_row_itself(link):
    result, copies = Dense(link).result, np.tile(A[0], (3, 1))
    for ask in (
        lambda new, **o: result.cdf(new, [-9, -0.5, 0.5, 9], **o),
        lambda new, **o: result.quantile(new, [0.01, 0.3, 0.5, 0.99], **o),
        lambda new, **o: result.mean(new, clip=CLIP, **o),
        lambda new, **o: result.probabilities(new, **o),
    ):
        pd.testing.assert_frame_equal(ask(copies, average=True), ask(A[0]), rtol=1e-8)


def test_weights_repeat_rows_and_may_be_a_column():
    data = pd.DataFrame(A, columns=["u", "v"]).assign(y=np.arange(7), w=WEIGHTS)
    result = cpmcore.cpm("y ~ u", data)
    expected = result.quantile(data.loc[data.index.repeat(data.w)], 0.5, average=True)
    pd.testing.assert_frame_equal(result.quantile(data, 0.5, average=True, weights="w"), expected)


def test_an_averaged_quantile_inverts_the_averaged_cdf_and_its_bands():
    dense = Dense(n=400)
    result, anchors = dense.result, dense.result.anchors
    P = (WEIGHTS @ dense.masses(dense.theta, A)).cumsum() / WEIGHTS.sum()
    options, p = {"average": True, "weights": WEIGHTS}, np.array([0.4, 0.5, 0.6])
    table = result.quantile(A, p, "step", **options)
    assert_array_equal(table["estimate"], anchors[P.searchsorted(p)])
    w = (p - P[0]) / (P[-2] - P[0])
    papers = (1 - w) * np.interp(p, P, anchors) + w * np.interp(p, np.r_[0, P[:-1]], anchors)
    assert_allclose(result.quantile(A, p, **options)["estimate"], papers)
    bands = result.cdf(A, anchors[1:-1], **options)
    for end, band in (("conf_low", "conf_high"), ("conf_high", "conf_low")):
        places = 1 + bands[band].searchsorted(p)
        assert np.abs(anchors.searchsorted(table[end]) - places).max() <= 1


def test_a_large_averaged_mean_needs_no_rows_by_cuts_array(link):
    X, y, _ = simulate(2500, link=link, limits=False)
    result = cpmcore.fit(X, y, link=link)
    rows = np.tile(A, (3000, 1))
    expected = result.mean(A, clip=(-5, 5), average=True)
    tracemalloc.start()
    table = result.mean(rows, clip=(-5, 5), average=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < len(rows) * len(y) * 8 / 20
    assert_allclose(table[COLUMNS], expected[COLUMNS], rtol=1e-8)
    assert_allclose(table["estimate"], result.mean(A, clip=(-5, 5))["estimate"].mean(), rtol=1e-8)


def test_a_difference_of_medians():
    X, y, _ = simulate(4000, limits=False)
    result = cpmcore.fit(X, np.exp(y))
    a, b = (result.quantile(x, 0.5)["estimate"][0] for x in (A[0], B[0]))
    table = result.difference(A[0], B[0], quantile=0.5)
    assert table["estimate"][0] == pytest.approx(b - a)
    ratio = result.difference(A[0], B[0], quantile=0.5, ratio=True).iloc[0]
    assert ratio.estimate == pytest.approx(b / a)
    assert ratio.conf_low < np.exp((B[0] - A[0]) @ [0.9, -0.5]) < ratio.conf_high
    back = result.difference(B[0], A[0], quantile=0.5)
    assert_allclose(back[["conf_high", "conf_low"]], -table[["conf_low", "conf_high"]])


def test_a_difference_with_a_quantile_past_a_limit_is_a_bound():
    X, y, _ = simulate(400, limits=False)
    result = cpmcore.fit(X, cpmcore.Outcome.from_limits(np.exp(y), lower=1.0))
    low, high = [-2, 0], [2, 0]
    median = result.quantile(high, 0.5)["estimate"][0]
    a, b = [low, high, low], [high, low, [-3, 0]]
    up, down, neither = result.difference(a, b, quantile=0.5).iloc
    assert (up.estimate, up.estimate_side, up.label[0]) == (median - 1, 1, ">")
    assert 0 < up.conf_low < up.estimate and (up.conf_high, up.conf_high_side) == (np.inf, 1)
    assert (down.estimate, down.estimate_side, down.conf_low) == (1 - median, -1, -np.inf)
    assert np.isnan(neither.estimate) and neither.label == "unknown"
    ratio = result.difference(high, low, quantile=0.5, ratio=True).iloc[0]
    assert (ratio.estimate_side, ratio.conf_low) == (-1, 0)
    assert ratio.estimate == pytest.approx(1 / median)


def test_a_difference_inside_a_limit_or_beyond_the_data_has_bounds():
    X, y, _ = simulate(100, limits=False)
    result = cpmcore.fit(X, cpmcore.Outcome.from_limits(y, lower=0.0))
    hidden, beyond = (result.difference(A[0], B[0], exceedance=y).iloc[0] for y in (-1, 99))
    assert np.isnan(hidden.estimate) and beyond.estimate == 0
    assert hidden.conf_low < 0 < hidden.conf_high and beyond.conf_low < 0 < beyond.conf_high


@pytest.mark.parametrize("asked", [{"quantile": 0.5}, {"quantile": 0.01}, {"exceedance": 99}])
def test_a_row_does_not_differ_from_itself(asked):
    result, ends = Dense().result, ["estimate", "conf_low", "conf_high"]
    table = result.difference(A[:2], [A[0], B[1]], **asked)
    assert table[ends].iloc[0].tolist() == [0, 0, 0] and table.conf_low[1] < table.conf_high[1]
    assert result.difference(A, A, average=True, **asked)[ends].iloc[0].tolist() == [0, 0, 0]


def test_clipped_means():
    result = cpmcore.fit(None, ["<1", "<1", "2", "5", ">8"])
    assert result.mean(None, clip=(1, 8))["estimate"][0] == pytest.approx(17 / 5)
    assert result.mean(None, clip=(3, 4))["estimate"][0] == pytest.approx(17 / 5)
    with pytest.raises(InputError, match=r"clip=\(1, 8\)"):
        result.mean(None)
    with pytest.raises(InputError, match="where in '>8' the"):
        result.mean(None, clip=(1, None))
    with pytest.raises(InputError, match="where in '<1' the"):
        result.mean(None, clip=(0, 8))


def test_probabilities():
    dense = Dense()
    table = dense.result.probabilities(A)
    assert tuple(table) == dense.result.labels
    assert_allclose(table, dense.masses(dense.theta, A), atol=1e-14)
    assert (dense.result.probabilities(-60 * A[:1]) > 0).all(axis=None)
    with pytest.raises(InputError, match="cdf"):
        cpmcore.fit(None, np.arange(300)).probabilities(None)


def test_a_saved_robust_model_averages_and_subtracts_probabilities(tmp_path):
    result = Dense(cluster=np.arange(80) // 2).result
    result.save(tmp_path / "model.cpm")
    for ask in (
        lambda fit: fit.difference(A, B, exceedance=0.5, average=True),
        lambda fit: fit.quantile(A, 0.5, average=True),
    ):
        pd.testing.assert_frame_equal(ask(cpmcore.load(tmp_path / "model.cpm")), ask(result))


def test_the_jackknife_widens_every_interval_by_students_t():
    X, y, _ = simulate(60, limits=False)
    result = cpmcore.fit(X, y, cluster=np.arange(60) // 10, cov="jackknife")
    slopes = result.tidy()[["conf_low", "conf_high"]]
    assert_allclose(result.contrast([0, 0], np.eye(2))[list(slopes)], slopes)
    for table in (result.mean(A), result.difference(A, B, cdf=0, average=True)):
        assert np.median((table.conf_high - table.conf_low) / table.std_error) > 2 * 2.5
    one = result.cdf(A[0], 0).iloc[0]
    error = one.std_error / (one.estimate * (1 - one.estimate))
    assert LAWS["logit"].ppf(one.conf_high) - LAWS["logit"].ppf(one.estimate) > 2.5 * error
    assert_allclose(result.cdf(A[[0, 0]], 0, average=True)[COLUMNS], [one[COLUMNS]])


@pytest.mark.parametrize(
    "ask, message",
    [
        (lambda r: r.difference(A, B), "exactly one"),
        (lambda r: r.difference(A, B, cdf=0, quantile=0.5), "'cdf', 'quantile'"),
        (lambda r: r.difference(A, B, cdf=[0, 1]), "one value"),
        (lambda r: r.difference(A, B, cdf=0, clip=CLIP), "clip= goes with"),
        (lambda r: r.difference(A, B, mean=CLIP), "clip="),
        (lambda r: r.difference(A, B[:2], cdf=0), "equal numbers"),
        (lambda r: r.difference([-1, 0], [1, 0], quantile=0.5, ratio=True), "positive"),
        (lambda r: r.cdf(A, 0, weights=WEIGHTS), "average=True"),
        (lambda r: r.cdf(A, 0, average=WEIGHTS), "True or False"),
        (lambda r: r.cdf(A, 0, average=True, weights=-WEIGHTS), "negative"),
        (lambda r: r.cdf(A, 0, average=True, weights=0 * WEIGHTS), "no rows"),
        (lambda r: r.cdf(A[:0], 0, average=True), "no rows"),
        (lambda r: r.cdf(A, 0, given="typical"), "random intercept"),
        (lambda r: r.cdf(A, 0, groups=1), "given='group'"),
        (lambda r: r.cdf(A, 0, strata=1), "no strata"),
        (lambda r: r.mean(A, clip=(2, 1)), "low under high"),
        (lambda r: r.mean(A, clip=(np.nan, 1)), "low under high"),
        (lambda r: r.cdf(None, 0, average=True), "Give rows"),
        (lambda r: r.cdf(A, "<1"), "number alone"),
        (lambda r: r.mean(A, clip=1), "low, high"),
    ],
)
def test_bad_questions(ask, message):
    with pytest.raises(InputError, match=message):
        ask(Dense().result)
