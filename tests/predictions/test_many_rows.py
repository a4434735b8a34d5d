"""Answers for many rows take short cuts, which must give what each row gets alone."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import CubicSpline
from textbook import LAWS, gradient, simulate

import cpmcore
from cpmcore import DataWarning, InputError
from cpmcore._covariance import Covariance
from cpmcore._predictions import means, newrows, quantiles
from cpmcore._predictions.chebyshev import Curve

pytestmark = pytest.mark.filterwarnings("ignore:The mean", "ignore:Too few")
COLUMNS = ["estimate", "std_error", "conf_low", "conf_high"]
N = 600
SOME = np.arange(0, N, 50)
KINDS = {
    "plain": ({}, {}),
    "sandwich": ({"cov": "sandwich"}, {}),
    "jackknife": ({"cluster": "cluster", "cov": "jackknife"}, {}),
    "strata": ({"strata": "lab"}, {}),
    "robust strata": ({"strata": "lab", "cluster": "cluster", "cov": "jackknife"}, {}),
    "population": ({}, {"given": "population"}),
    "group": ({}, {"given": "group"}),
}


def fitted(kind, link="logit"):
    X, y, _ = simulate(N, link=link, limits=False)
    rng, (options, about) = np.random.default_rng(1), KINDS[kind]
    data = pd.DataFrame({"x": X[:, 0], "z": X[:, 1], "cluster": np.arange(N) // 10})
    data["y"] = y + bool(about) * rng.normal(size=N)[data.cluster]
    data["lab"] = rng.choice(["a", "b"], N)
    formula = "y ~ x + z" + " + (1 | cluster)" * bool(about)
    return cpmcore.cpm(formula, data, link=link, **options), data, about


def assert_alike(many, few):
    change = many[COLUMNS].to_numpy()[SOME] - few[COLUMNS].to_numpy()
    assert np.abs(change / few[["std_error"]].to_numpy()).max() < 1e-6


@pytest.mark.parametrize("kind", KINDS)
def test_means_and_their_differences(kind):
    result, data, about = fitted(kind)
    other = data.assign(x=data.x + 0.3, lab=data.lab[::-1].to_numpy())
    assert_alike(result.mean(data, **about), result.mean(data.iloc[SOME], **about))
    assert_alike(
        result.difference(data, other, mean=True, **about),
        result.difference(data.iloc[SOME], other.iloc[SOME], mean=True, **about),
    )


@pytest.mark.parametrize("kind", [*KINDS, "intervals", "robust intervals"])
def test_differences_of_quantiles_need_no_pass_for_each_row(kind, monkeypatch):
    result, data, about = fitted(kind if kind in KINDS else "plain")
    if kind not in KINDS:
        ends = (data.y.mask(data.index % 5 == 0, np.floor(data.y) + k) for k in (0, 1))
        context, cov = {"v": cpmcore.Outcome.from_intervals(*ends)}, "sandwich" * ("robust" in kind)
        result = cpmcore.cpm("v ~ x + z", data, context=context, cov=cov or None)
    other = data.assign(x=data.x + 0.3, lab=data.lab[::-1].to_numpy())
    other.loc[::4, "z"] = 0.0
    few = result.difference(data.iloc[SOME], other.iloc[SOME], quantile=0.5, **about)
    if kind != "robust intervals":
        monkeypatch.delattr(Covariance, "_one_by_one")
    many = result.difference(data, other, quantile=0.5, **about)
    assert_allclose(many[COLUMNS].iloc[SOME], few[COLUMNS], rtol=1e-7, atol=1e-9)


def test_means_under_each_link(link):
    result, data, _ = fitted("plain", link)
    assert_alike(result.mean(data, clip=(-2, 3)), result.mean(data.iloc[SOME], clip=(-2, 3)))


def test_means_of_rows_that_share_no_law(monkeypatch):
    result, data, _ = fitted("plain")
    few = result.mean(data.iloc[SOME])
    monkeypatch.setattr(newrows.Law, "common", None)
    assert means._are_many([newrows.NewRows.of(result._model, data, newrows.About())])
    assert_alike(result.mean(data), few)


def test_bands_that_stride_cross_where_they_would_step_by_step(link, monkeypatch):
    X, y, flags = simulate(3000, link=link)
    result, p = cpmcore.fit(X, y, link=link, **flags), [0.02, 0.3, 0.5, 0.97]
    striding = result.quantile(3 * X[:200], p)
    monkeypatch.setattr(quantiles, "_STRIDE_FROM", np.inf)
    assert result.quantile(3 * X[:200], p).equals(striding)


def test_the_secant_finds_what_bisection_does_across_strata(monkeypatch):
    X, y, flags = simulate(6000)
    strata, p = np.arange(6000) % 3, [0.01, 0.2, 0.5, 0.7, 0.999]
    result = cpmcore.fit(X, y + strata, strata=strata, **flags)
    quick = result.quantile(X + 0.5, p, strata=strata, average=True)
    monkeypatch.setattr(quantiles, "_SECANT_FROM", np.inf)
    assert result.quantile(X + 0.5, p, strata=strata, average=True).equals(quick)


def test_a_curve_is_right_wherever_it_is_asked():
    curve, rng = Curve(np.arctan), np.random.default_rng(0)
    for centre in (0, 5, -30, 300):
        x = np.append(centre + 3 * rng.normal(size=500), [np.inf, np.nan] * (centre < 0))
        assert_allclose(curve(x), np.arctan(x), atol=1e-10)


@pytest.mark.parametrize("m", [7, 500])
def test_the_index_of_two_mixtures_is_the_mean_over_all_pairs(link, m):
    X, y, flags = simulate(500, link=link)
    result, weights = cpmcore.fit(X, y, link=link, **flags), 1 + np.arange(m) % 3
    a, b = X[:m], X[-m:] * [1, 2] + [0.4, 0]
    errors = LAWS[link].ppf((np.arange(20_000) + 0.5) / 20_000)
    deltas = np.linspace(-12, 12, 193)
    indices = [LAWS[link].cdf(errors + delta).mean() for delta in deltas]

    def index(beta):
        pairs = CubicSpline(deltas, indices)(b @ beta - (a @ beta)[:, None])
        return weights @ pairs @ weights / weights.sum() ** 2

    found = result.prob_index(a, b, average=True, weights=weights).iloc[0]
    slopes = np.ravel(gradient(index, result.beta))
    assert found.estimate == pytest.approx(index(result.beta), abs=2e-5)
    assert found.std_error == pytest.approx(np.sqrt(slopes @ result.beta_cov @ slopes), rel=1e-3)
    assert found.conf_high - found.conf_low == pytest.approx(3.92 * found.std_error, rel=0.01)


@pytest.mark.parametrize("kind", ["jackknife", "population"])
def test_the_index_of_one_row_each_needs_no_average(kind):
    result, data, _ = fitted(kind)
    a, b = data[:1], data[1:2]
    assert_allclose(result.prob_index(a, b, average=True), result.prob_index(a, b), rtol=1e-9)
    assert_allclose(
        result.prob_index(data, data, average=True)[COLUMNS], [[0.5, 0, 0.5, 0.5]], atol=1e-9
    )


def test_the_index_of_mixtures_is_for_one_stratum():
    result, data, _ = fitted("strata")
    with pytest.raises(InputError, match="several strata"):
        result.prob_index(data, data.assign(x=1), average=True)
    with pytest.raises(InputError, match="Add average=True"):
        result.prob_index(data, data, weights="z")
    own = data[data.lab == "b"]
    table = result.prob_index(own, own.assign(x=1), average=True)
    assert table.equals(result.stratum("b").prob_index(own, own.assign(x=1), average=True))


@pytest.mark.filterwarnings("error")
def test_rows_that_differ_only_in_their_group_are_warned_of():
    result, data, _ = fitted("population")
    a = data[:1]
    b = a.assign(cluster=7)
    for ask in (result.contrast, result.prob_index, lambda a, b: result.difference(a, b, cdf=0)):
        with pytest.warns(DataWarning, match="differ only in 'cluster'.*given='group'"):
            ask(a, b)
        ask(a, a), ask(a, b.assign(x=5))
    advised = result.difference(a, b, cdf=0, given="group")["estimate"][0]
    own = result.cdf(pd.concat([a, b]), 0, given="group")["estimate"]
    assert advised == pytest.approx(own[1] - own[0]) and advised != 0


@pytest.mark.filterwarnings("error")
def test_an_average_that_drops_the_fits_weights_is_warned_of():
    x, y, weights = (
        np.repeat([0, 1], 100),
        np.r_[[0, 0, 0, 1] * 25, [0, 1, 1, 1] * 25],
        np.repeat([9.0, 1], 100),
    )
    sampled, counted = (
        cpmcore.fit(x, y, weights=weights, cov=cov) for cov in ("sandwich", "model")
    )
    for result in (sampled, counted):
        with pytest.warns(DataWarning, match="counts every row of new alike"):
            result.exceedance(x, 0, average=True)
        for given, share in ((weights, np.average(y, weights=weights)), (1, 0.5)):
            table = result.exceedance(x, 0, average=True, weights=given)
            assert table["estimate"][0] == pytest.approx(share)
    counted.exceedance([0, 1], 0, average=True)
    cpmcore.fit(x, y, weights=np.full(200, 3.0), cov="sandwich").exceedance(x, 0, average=True)
