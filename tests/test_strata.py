"""Strata: intercepts of their own, and shared slopes."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import block_diag
from textbook import Textbook, ranges, simulate

import cpmcore
from cpmcore import InputError

FIXTURES = Path(__file__).parent / "data"
SHARED = Path(__file__).parents[2] / "shared" / "data"


def labs(n=180, link="logit", limits=True, digits=1):
    """Three labs in mixed order, of which one reports in other units."""
    X, y, flags = simulate(n, link=link, limits=limits, digits=digits)
    lab = np.random.default_rng(1).choice(["north", "east", "west"], n)
    return X, np.where(lab == "east", 1000 * np.exp(y / 9), y), flags, lab


def stacked(result):
    parts = [result.stratum(name) for name in result.strata]
    theta = np.concatenate([*(part.alpha for part in parts), result.beta])
    return theta, np.concatenate([*(part.alpha_se for part in parts), result.beta_se])


def textbook(X, y, flags, lab, names, link="logit", weights=None, offset=None):
    """A dense model whose rows each pick two intercepts of their own lab."""
    book = Textbook(X, *ranges(y), link, weights, offset)
    members = [np.flatnonzero(lab == name) for name in names]
    parts = [
        Textbook(X[rows], *ranges(y[rows], **{k: flag[rows] for k, flag in flags.items()}))
        for rows in members
    ]
    back = np.argsort(np.concatenate(members))
    for end in ("high", "low"):
        cuts = block_diag(*(getattr(part, end)[:, :-2] for part in parts))
        setattr(book, end, np.c_[cuts[back], -X])
        setattr(book, f"has_{end}", np.concatenate([getattr(p, f"has_{end}") for p in parts])[back])
    return book


@pytest.mark.parametrize("robust", [False, True])
def test_against_the_dense_model(link, robust):
    X, y, flags, lab = labs(link=link)
    rng = np.random.default_rng(0)
    weights, offset = 1.0 * rng.integers(1, 4, len(y)), rng.normal(size=len(y)) / 3
    cluster = np.arange(len(y)) % 60 if robust else None
    options = {"link": link, "weights": weights, "offset": offset}
    result = cpmcore.fit(X, y, strata=lab, cluster=cluster, **flags, **options)
    book = textbook(X, y, flags, lab, result.strata, **options)
    theta, errors = stacked(result)
    assert_allclose(result.loglik, book.loglik(theta), rtol=1e-12)
    assert np.abs(book.step(theta)).max() < 1e-6
    assert_allclose(errors, np.sqrt(book.covariance(theta, cluster).diagonal()), rtol=1e-6)
    assert_allclose(result.aic, 2 * (len(theta) - result.loglik))


@pytest.mark.parametrize("link", ["logit", "probit", "loglog", "cloglog"])
def test_against_clm_with_nominal_effects(link):
    """tests/data/make_strata_answers.R made the answers."""
    data = pd.read_csv(FIXTURES / "strata.csv")
    expected = json.loads((FIXTURES / "strata_answers.json").read_text())[link]
    result = cpmcore.cpm(
        "grade ~ x + treated", data, strata="lab", weights="w", offset="exposure", link=link
    )
    theta, errors = stacked(result)
    assert result.strata == ("a", "b", "c")
    assert_allclose(result.loglik, expected["loglik"], rtol=1e-9)
    assert_allclose(theta, expected["alpha"] + expected["beta"], atol=1e-7)
    assert_allclose(errors, expected["alpha_se"] + expected["beta_se"], rtol=1e-6)


@pytest.mark.skipif(not SHARED.exists(), reason="the reference data are not beside this checkout")
@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
def test_against_the_reference_answers(link):
    case = json.loads((SHARED / "expected_extensions.json").read_text())["strata"]
    data, expected = pd.read_csv(SHARED / case["file"]), case["links"][link]
    result = cpmcore.cpm(
        case["formula"], data, below="below", above="above", strata=case["strata"], link=link
    )
    assert abs(result.loglik - expected["loglik"]) < 1e-6
    assert np.abs((result.beta - expected["beta"]) / result.beta_se).max() < 1e-5
    assert_allclose(result.beta_se, expected["beta_se"], rtol=1e-5)
    cdf = result.cdf({"x": 0, "treated": 1, "site": result.strata[1]}, 1)
    found = cdf[["estimate", "std_error"]].iloc[0]
    assert_allclose(found, expected["cdf_1_at_x_0_treated_site_2"], rtol=1e-5)


@pytest.mark.parametrize("cov", ["model", "sandwich", "jackknife"])
def test_one_stratum_is_the_plain_fit(cov):
    X, y, flags = simulate(100, limits=False, digits=1)
    plain = cpmcore.fit(X, y, cov=cov, **flags)
    own = cpmcore.fit(X, y, cov=cov, strata=np.full(100, 7), **flags).stratum(7)
    assert_allclose(own.tidy(), plain.tidy(), rtol=1e-7)
    assert_allclose(own.cdf(X[:3], [0, 1]), plain.cdf(X[:3], [0, 1]), rtol=1e-7)
    assert_allclose(own.mean(X[:3]), plain.mean(X[:3]), rtol=1e-7)


@pytest.mark.parametrize("cov", ["model", "sandwich", "jackknife"])
def test_without_slopes_strata_are_separate_fits(cov):
    _, y, _, lab = labs(limits=False)
    result = cpmcore.fit(None, y, strata=lab, cov=cov)
    alone = {name: cpmcore.fit(None, y[lab == name], cov=cov) for name in result.strata}
    assert_allclose(result.loglik, sum(fit.loglik for fit in alone.values()))
    for name, fit in alone.items():
        own = result.stratum(name)
        assert (own.labels, own.n_obs) == (fit.labels, fit.n_obs)
        assert_allclose(own.alpha, fit.alpha, atol=1e-8)
        # The jackknife's (G - 1) / G counts the rows of all strata.
        assert_allclose(own.mean(None), fit.mean(None), rtol=0.03 if cov == "jackknife" else 1e-6)


def test_the_jackknife_is_close_to_leaving_each_cluster_out():
    X, y, flags, lab = labs(300, digits=None)
    y, cluster = cpmcore.Outcome(y, **flags), np.unique(lab, return_inverse=True)[1] * 8
    cluster += np.arange(300) % 8

    def answers(fit):
        return [*fit.beta, fit.stratum("west").cdf([0, 0], 0.5, None)["estimate"][0]]

    result = cpmcore.fit(X, y, strata=lab, cluster=cluster, cov="jackknife")
    refits = [cpmcore.fit(X[k], y[k], strata=lab[k]) for k in cluster != np.arange(24)[:, None]]
    moves = np.array(list(map(answers, refits))) - answers(result)
    found = [*result.beta_se, result.stratum("west").cdf([0, 0], 0.5)["std_error"][0]]
    assert_allclose(found, np.sqrt(23 / 24 * (moves**2).sum(axis=0)), rtol=0.08)
    assert (
        6 < result._model.stratum(2).covariance.df_at(np.zeros((1, 2)), np.array([1])) < 8
    )  # its own eight clusters


def test_a_penalty_and_a_warm_start():
    X, y, flags, lab = labs()
    result = cpmcore.fit(X, y, strata=lab, penalty=5, **flags)
    scores = textbook(X, y, flags, lab, result.strata).scores(stacked(result)[0]).sum(axis=0)
    assert_allclose(scores[:-2], 0, atol=1e-6)
    assert_allclose(scores[-2:], 5 * X.var(axis=0) * result.beta, rtol=1e-6)
    for start in (result, result.beta, cpmcore.fit(X, y, **flags)):
        again = cpmcore.fit(X, y, strata=lab, penalty=5, start=start, **flags)
        assert_allclose(again.beta, result.beta, rtol=1e-7)
    assert cpmcore.fit(X, y, start=result, **flags).converged


@pytest.mark.parametrize("cov", ["model", "sandwich"])
def test_intervals_in_two_copies_of_the_data(cov):
    """Two strata that hold the same rows give the slopes of one, with half the variance."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=150)
    y = x + rng.logistic(size=150)
    low, high = (
        np.floor(y - rng.random(150)),
        np.ceil(y + rng.random(150)) + rng.random(150).round(1),
    )
    one = cpmcore.fit(x, cpmcore.Outcome.from_intervals(low, high), cov=cov)
    both = cpmcore.Outcome.from_intervals(np.r_[low, 10 * low], np.r_[high, 10 * high])
    two = cpmcore.fit(np.r_[x, x], both, strata=np.arange(300) // 150, cov=cov)
    assert_allclose([two.loglik, two.beta[0]], [2 * one.loglik, one.beta[0]], rtol=1e-7)
    assert_allclose(two.beta_cov, one.beta_cov / 2, rtol=1e-6)
    assert_allclose(two.stratum(1).alpha, one.alpha, atol=1e-6)
    assert_allclose(two.stratum(1).anchors, 10 * one.anchors)
    assert_allclose(two.stratum(1).alpha_se, two.stratum(0).alpha_se, rtol=1e-6)


@pytest.mark.parametrize("name", ["a", "other", "zz"])
@pytest.mark.parametrize("cov", ["model", "sandwich", "jackknife"])
def test_a_stratum_with_no_information_is_reported(name, cov):
    X, y, flags, lab = labs()
    idle = np.arange(len(y)) < 12
    y = cpmcore.Outcome(y, below=flags["below"] | idle, above=flags["above"] & ~idle)
    with pytest.warns(UserWarning, match=f"Stratum '{name}' carries no information") as caught:
        result = cpmcore.fit(X, y, strata=np.where(idle, name, lab), cov=cov)
    assert len(caught) == 1
    without = cpmcore.fit(X[~idle], y[~idle], strata=lab[~idle], cov=cov)
    assert_allclose([result.loglik, result.aic], [without.loglik, without.aic])
    assert_allclose(stacked(without)[0][-2:], result.beta)
    for own in without.strata:
        assert_allclose(result.stratum(own).alpha_se, without.stratum(own).alpha_se, rtol=1e-3)
    assert name in result.strata and "no information" in str(result.summary())
    with pytest.raises(InputError, match="no information"):
        result.stratum(name)


def test_many_small_strata_bring_a_warning():
    X, y, _ = simulate(1000, 1, limits=False)
    with pytest.warns(UserWarning, match="200 strata have 5 rows on average.*'x1'"):
        result = cpmcore.fit(X, y, strata=np.arange(1000) % 200)
    assert result.beta[0] - 0.9 > result.beta_se[0]
    assert "too steep" not in str(cpmcore.fit(X, y, strata=np.arange(1000) % 5).summary())


def test_the_summaries():
    X, y, flags, lab = labs()
    data = pd.DataFrame({"x": X[:, 0], "y": y, "lab": lab, **flags})
    data.loc[data.index[~data.below & ~data.above][:3], "lab"] = None
    result = cpmcore.cpm("y ~ x", data, below="below", above="above", strata="lab")
    text, west = str(result.summary()), data[data.lab == "west"]
    assert "Strata:          3, by lab" in text and "177 (3 dropped" in text
    assert f"  west:          {(~west.below & ~west.above).sum()} measured; " in text
    own = pickle.loads(pickle.dumps(result.stratum("west")))
    assert f"west, with {len(west)} rows" in str(own.summary())
    assert_array_equal(own.tidy(), result.tidy())


def test_what_strata_refuse():
    X, y, flags, lab = labs()
    result = cpmcore.fit(X, y, strata=lab, **flags)
    for ask, message in [
        (lambda: result.stratum("south"), "no stratum 'south'"),
        (lambda: result.alpha, r"stratum\(name\)"),
        (lambda: result.stratum("west").residuals(), "whole fit"),
        (lambda: result.stratum("west").save("never"), "whole fit"),
        (lambda: cpmcore.fit(np.c_[X, lab == "west"], y, strata=lab), "constant within strata"),
        (lambda: cpmcore.fit(X, y, strata=np.arange(len(y))), "one category only in each"),
        (lambda: cpmcore.fit(X, np.where(y == y[9], np.nan, y), strata=lab), r"missing in .*\b9\b"),
        (lambda: result.lr_test(cpmcore.fit(X[:, :1], y, **flags)), "strata"),
    ]:
        with pytest.raises(InputError, match=message):
            ask()


def test_a_fit_with_strata_restarts_at_its_own_maximum():
    rng = np.random.default_rng(0)
    x, strata = rng.normal(size=200), np.arange(200) % 3
    y = x + strata + rng.standard_cauchy(200)
    result = cpmcore.fit(x, y, strata=strata, link="cauchit")
    assert cpmcore.fit(x, y, strata=strata, link="cauchit", start=result).n_iter == 1
    other = cpmcore.fit(x, y, strata=strata % 2, start=cpmcore.fit(x, y, strata=strata))
    assert_allclose(other.beta, cpmcore.fit(x, y, strata=strata % 2).beta, rtol=1e-9)


@pytest.mark.filterwarnings("error")
def test_small_weights_do_not_make_strata_small():
    rng = np.random.default_rng(0)
    x, options = rng.normal(size=200), {"strata": np.arange(200) % 2, "cov": "model"}
    y = x + rng.normal(size=200)
    light = cpmcore.fit(x, y, weights=np.full(200, 1 / 200), **options)
    assert_allclose(light.beta, cpmcore.fit(x, y, **options).beta, rtol=1e-9)
