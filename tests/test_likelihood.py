"""`Likelihood` against the dense textbook model."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from textbook import Textbook, ends, ranges, simulate, theta

import cpmcore
from cpmcore import InputError, Likelihood, Outcome


def intervals(n, link):
    """X, an outcome of overlapping intervals among measured values, and a test of each's range."""
    X, y, _ = simulate(n, 2, link, limits=False)
    reach = np.random.default_rng(1).uniform(0, 1, (2, n)) * (np.arange(n) % 4 > 0)
    low, high = y - reach[0], y + reach[1]
    return X, Outcome.from_intervals(low, high), lambda a: (
        (low[:, None] < a) & (a <= high[:, None]) | (high[:, None] == a)
    )  # fmt: skip


@pytest.mark.parametrize("kind", ["limits", "intervals"])
def test_it_is_the_textbooks_away_from_the_maximum(link, kind):
    rng = np.random.default_rng(0)
    weights, offset = rng.uniform(0.5, 2, 80), rng.normal(0, 0.3, 80)
    if kind == "limits":
        X, y, flags = simulate(80, 2, link, digits=1)
    else:
        (X, y, covers), flags = intervals(80, link), {}
    X = X * [1, 30] + [0, 100]
    likelihood = Likelihood(X, y, link=link, weights=weights, **flags)
    categories = ranges(y, **flags) if flags else ends(covers(likelihood.anchors))
    book = Textbook(X, *categories, link, weights, offset)
    params = np.r_[np.linspace(-1.5, 1.5, book.K - 1) - 0.5, 0.4, -0.005]
    here, information = likelihood.at(params, offset), book.information(params)
    assert_allclose(here.loglik, book.loglik(params), rtol=1e-12)
    assert_allclose(here.gradient, book.scores(params).sum(axis=0), rtol=1e-8, atol=1e-9)
    assert_allclose(here.information.toarray(), information, rtol=1e-8, atol=1e-7)
    v = rng.normal(size=(len(params), 2))
    assert_allclose(here.solve(v), np.linalg.solve(information, v), rtol=1e-6, atol=1e-9)
    assert_allclose(here.solve(v[:, 0]), here.solve(v)[:, 0], rtol=1e-9)

    def rows(shift):
        return weights * np.log(
            Textbook(X, *categories, link, None, offset + shift)._parts(params)[2]
        )

    assert_allclose(here.row_loglik, rows(0), rtol=1e-10)
    assert_allclose(here.eta_gradient, (rows(1e-5) - rows(-1e-5)) / 2e-5, atol=1e-7)
    assert_allclose(
        here.eta_information, (2 * rows(0) - rows(1e-3) - rows(-1e-3)) / 1e-6, atol=1e-5
    )


def test_at_a_fit_it_gives_that_fits_errors_even_with_a_far_origin(link):
    X, y, flags = simulate(3000, 2, link)
    X[:, 1] += 1e6
    result = cpmcore.fit(X, y, link=link, **flags)
    likelihood = Likelihood(X, y, link=link, **flags)
    here = likelihood.at(theta(result))
    assert_array_equal(likelihood.anchors, result.anchors)
    assert_allclose(here.loglik, result.loglik, rtol=1e-9)
    assert_allclose(here.solve(np.eye(len(here.gradient))[:, -2:])[-2:], result.beta_cov, rtol=1e-5)


def test_empty_categories_take_equal_intercepts():
    X, y, _ = intervals(200, "logit")
    result, likelihood = cpmcore.fit(X, y), Likelihood(X, y)
    kept = np.isin(likelihood.labels, result.labels)
    assert kept.sum() == len(result.labels) < len(kept)
    here = likelihood.at(np.r_[result.alpha[np.cumsum(kept)[:-1] - 1], result.beta])
    assert_allclose(here.loglik, result.loglik, rtol=1e-12)
    assert_allclose(here.gradient[-2:], 0, atol=1e-8)
    with pytest.raises(InputError, match="categories that it finds empty"):
        likelihood.at(theta(result))


def test_rows_of_weight_zero_get_zero_and_make_no_category():
    likelihood = Likelihood([0, 1, 2, 3], [4, 9, 2, 3], weights=[1, 0, 2, 1])
    here = likelihood.at([-1, 1, 0.5], offset=[0, 50, 0, 0])
    without = Likelihood([0, 2, 3], [4, 2, 3], weights=[1, 2, 1]).at([-1, 1, 0.5])
    assert_allclose(here.row_loglik, np.insert(without.row_loglik, 1, 0))
    assert_allclose(here.gradient, without.gradient)


@pytest.mark.parametrize("alpha", [[1, -1], [0, 0]])
def test_intercepts_out_of_order_have_no_likelihood(link, alpha):
    here = Likelihood(None, [1, 2, 3], link=link).at(alpha)
    assert here.loglik == -np.inf and not np.isfinite(here.gradient).any()
    with pytest.raises(InputError, match="loglik is -inf"):
        here.solve([1, 1])


def test_a_disorder_that_no_row_spans_alone_is_seen():
    y = Outcome.from_intervals([0, 1.5, 3, 4.5], [2, 3.5, 5, 6])
    assert np.isfinite(Likelihood(None, y).at([0.0, 0.0]).loglik)
    assert Likelihood(None, y).at([0.1, 0.0]).loglik == -np.inf


def test_bad_input_is_named():
    x = pd.Series([0.0, 2, 1, 3])
    likelihood = Likelihood(x, [1, 2, 3, 3])
    here = likelihood.at([0, 1, 0])
    for message, call in {
        r"params has shape \(2,\), but needs \(3,\): 2 intercepts": lambda: likelihood.at([0, 1]),
        r"params has shape \(3, 1\)": lambda: likelihood.at(np.ones((3, 1))),
        r"params has shape \(\)": lambda: likelihood.at(1.0),
        "not at position 1": lambda: likelihood.at([0, np.nan, 0]),
        "offset": lambda: likelihood.at([0, 1, 0], [1, 2]),
        "another order": lambda: likelihood.at([0, 1, 0], x[::-1]),
        r"v has shape \(1, 3\), but needs \(3,\) or \(3, m\)": lambda: here.solve([[1, 2, 3]]),
        "link must be": lambda: Likelihood(x, x, link="log"),
        "singular": lambda: Likelihood(np.c_[x, 2 * x], x).at([0, 1, 2, 0, 0]).solve(np.ones(5)),
    }.items():
        with pytest.raises(InputError, match=message):
            call()


def test_threads_may_share_it_and_it_keeps_its_own_rows():
    X, y, flags = simulate(20_000, 3)
    likelihood = Likelihood(X, y, **flags)
    alpha = np.linspace(-3, 3, len(likelihood.anchors) - 1)

    def step(slope, own=likelihood):
        here = own.at(np.r_[alpha, slope, 0, 0])
        return here.solve(here.gradient)

    alone = list(map(step, slopes := np.linspace(-1, 1, 12)))
    X[:], y[:] = 0, 0
    with ThreadPoolExecutor(4) as pool:
        assert_array_equal(list(pool.map(step, slopes)), alone)
    assert_array_equal(step(-1.0, pickle.loads(pickle.dumps(likelihood))), alone[0])
