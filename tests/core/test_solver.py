"""The compiled solver against finite differences and dense algebra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from textbook import LAWS, Textbook, errors, gradient, ranges, simulate, theta

import cpmcore
from cpmcore import _solver as solver
from cpmcore._core import links
from cpmcore._core.newton import maximize
from cpmcore._core.problem import Problem, Status
from cpmcore._outcome.sort import sort


def test_derivatives_match_finite_differences(link, kernels):
    def terms(at):  # high, low, eta
        return links.terms(link, *at[:, None])

    def score(at):
        return np.ravel(terms(at)[1:4])

    for at in np.array(
        [[0.9, -0.4, 0.3], [2.0, 1.9, 0.5], [np.inf, 0.2, 1.0], [0.1, -np.inf, 0.7]]
    ):
        assert_allclose(score(at), gradient(lambda x: terms(x).log_p[0], at), atol=1e-8)
        t = terms(at)
        springs = (t.c, [1, -1, 0]), (t.e_high, [1, 0, -1]), (t.e_low, [0, 1, -1])
        information = sum(k * np.outer(d, d) for k, d in springs)
        assert_allclose(-information, gradient(score, at), atol=1e-7)


def test_the_textbook_agrees_with_finite_differences(link):
    X, y, flags = simulate(25, link=link)
    book, at = Textbook(X, *ranges(y, **flags), link), theta(cpmcore.fit(X, y, link=link, **flags))
    at[-1] += 0.1
    assert_allclose(book.scores(at).sum(0), gradient(book.loglik, at), atol=1e-7)
    assert_allclose(-book.information(at), gradient(lambda x: book.scores(x).sum(0), at), atol=1e-6)


@pytest.mark.parametrize("p", [0, 1, 3, 4, 7, 13, 26])
def test_estimates_and_variances_match_dense_algebra(link, kernels, p):
    X, y, flags = simulate(300, p, link, seed=p, digits=2)
    rng = np.random.default_rng(1)
    extras = {"weights": rng.uniform(0.5, 3, 300), "offset": rng.normal(size=300) / 3}
    result = cpmcore.fit(X, y, link=link, cov="model", **flags, **extras)
    book, at = Textbook(X, *ranges(y, **flags), link, **extras), theta(result)
    V = book.covariance(at)
    assert_allclose(book.step(at), 0, atol=1e-9)
    assert_allclose(result.loglik, book.loglik(at), rtol=1e-12)
    assert_allclose(errors(result), np.sqrt(V.diagonal()), rtol=1e-7)
    assert_allclose(result.beta_cov, V[book.K - 1 :, book.K - 1 :], rtol=1e-7, atol=1e-10)


@pytest.mark.parametrize("p", [47, 48, 49, 110])
def test_wide_fits_match_dense_algebra(kernels, p):
    """Past the sizes of a panel and of a step of Cholesky's method."""
    rng = np.random.default_rng(p)
    X = rng.normal(size=(1000, p)) + rng.normal(size=(1000, 1))
    y = (X[:, 0] + rng.logistic(size=1000)).round(1)
    result, category = cpmcore.fit(X, y), np.unique(y, return_inverse=True)[1]
    book, at = Textbook(X, category, category), theta(result)
    assert_allclose(book.step(at), 0, atol=1e-9)
    assert_allclose(result.beta_cov, book.covariance(at)[-p:, -p:], rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("digits", [0, 2])
def test_one_step_across_many_segments_is_newtons(kernels, digits):
    """With no digits, single categories fill several segments."""
    X, y, flags = simulate(13_000, 3, digits=digits)
    first, last = ranges(y, **flags)
    problem, _ = Problem("logit", last.max() + 1, first, last, X).arranged()
    book, start = Textbook(X, first, last), theta(cpmcore.fit(X, y, **flags)) * 0.97
    cut = np.r_[-np.inf, start[:-3], np.inf]
    decrement = maximize(problem, cut.copy(), start[-3:], 0).decrement
    assert_allclose(decrement, book.scores(start).sum(0) @ book.step(start), rtol=1e-9)
    moved = maximize(problem, cut, start[-3:], 1, threads=2)
    assert moved.status == Status.OUT_OF_STEPS
    assert_allclose(np.r_[moved.cut[1:-1], moved.beta], start + book.step(start), atol=1e-10)


@pytest.mark.parametrize(
    "ranges",
    [
        [(0, 0), (2, 2), (1, 1), (3, 3)],
        [(0, 0), (1, 1), (1, 2), (2, 2), (3, 3)],  # a span inside the chain
        [(0, 0), (1, 1), (2, 1), (2, 2), (3, 3)],
        [(0, 0), (2, 2), (3, 3)],  # a cut that is no row's top
        [(0, 0), (1, 1)],
        [(0, 0), (1, 1), (2, 2), (3, 3), (1, 5)],
        [(1, 1), (0, 3), (0, 0), (1, 1), (2, 2), (3, 3)],
    ],
)
def test_the_core_refuses_rows_out_of_order(ranges):
    first, last = np.array(ranges, np.int64).T.copy()
    problem = Problem("logit", 4, first, last, np.empty((len(first), 0)))
    with pytest.raises(RuntimeError, match="out of order"):
        maximize(problem, np.array([-np.inf, -1, 0, 1, np.inf]), np.empty(0), 5)


@pytest.mark.parametrize("limits", [False, True])
def test_a_large_fit_is_at_the_maximum(link, limits):
    """Past the size at which a subsample gives the start."""
    X, y, flags = simulate(60_000, 3, link, limits=limits)
    result = cpmcore.fit(X, y, link=link, **flags)
    again = cpmcore.fit(X, y, link=link, **flags, start=np.zeros(3))
    assert result.n_iter < again.n_iter
    assert np.abs((result.beta - again.beta) / result.beta_se).max() < 1e-8
    assert_allclose(result.beta_se, again.beta_se, rtol=1e-7)
    assert (
        np.abs((result.beta - np.linspace(0.9, -0.5, 3) / np.sqrt(1.5)) / result.beta_se).max() < 4
    )


def test_intercept_variances_stay_accurate_with_a_million_anchors():
    n = 1_000_000
    result = cpmcore.fit(None, np.random.default_rng(0).random(n))
    P = np.arange(1, n) / n
    assert_allclose(result.alpha, np.log(P / (1 - P)), atol=1e-9)
    assert_allclose(result.alpha_se, (n * P * (1 - P)) ** -0.5, rtol=1e-9)
    assert_allclose(result.loglik, -n * np.log(n), rtol=1e-13)


@pytest.mark.parametrize("distance", [18, 20, 22])
def test_a_last_step_that_moves_a_cut_far_is_checked(distance):
    """The highest row lies far over the rest, so next to nothing holds the cut under it. A whole
    Newton step sends that cut down into the cloglog's steep tail."""
    n = 100
    offset = np.append(np.zeros(n - 1), distance)
    problem = Problem(
        "cloglog", n, *np.tile(np.arange(n, dtype=np.int64), (2, 1)), np.empty((n, 0))
    )
    problem, none = problem._replace(offset=offset), np.empty(0)
    best = solver.solve(problem).solution
    for lift in np.linspace(0, 1, 21):
        cut = best.cut + lift * (np.arange(n + 1) == n - 1)
        found = maximize(problem, cut, none, 100, 1, 1e-4)
        reached = problem.terms(found.cut, none).log_p.sum()
        assert found.status == Status.CONVERGED
        assert_allclose([found.loglik, reached], best.loglik, rtol=0, atol=1e-6)


def test_the_cauchit_recovers_from_an_indefinite_start():
    X, y, flags = simulate(200, link="cauchit", seed=3)
    book = Textbook(X, *ranges(y, **flags), "cauchit")
    best = cpmcore.fit(X, y, link="cauchit", **flags)
    start = np.r_[best.alpha, 6.0, 6.0]
    assert np.linalg.eigvalsh(book.information(start))[0] < 0
    problem, _ = Problem("cauchit", book.K, *ranges(y, **flags), X).arranged()
    found = maximize(problem, np.r_[-np.inf, best.alpha, np.inf], start[-2:], 100)
    assert found.status == Status.CONVERGED
    assert_allclose(found.beta, best.beta, rtol=1e-8)


@pytest.mark.parametrize("truth", ["probit", "cauchit"])
@pytest.mark.parametrize("strength", [1, 30])
def test_strong_effects_and_wrong_links_converge(link, truth, strength):
    rng = np.random.default_rng(2)
    X = np.c_[rng.normal(size=2000), rng.exponential(size=2000), rng.random(2000) < 0.01]
    y = X @ [strength, 1, 2] + LAWS[truth].ppf(rng.random(2000))
    assert cpmcore.fit(X, y, link=link).converged


def test_the_cauchit_crosses_a_long_indefinite_stretch():
    """Fully stiffened steps do not get there in a hundred."""
    rng = np.random.default_rng(1)
    X = 5 * rng.lognormal(size=(2000, 1))
    y = (30 * X[:, 0] + rng.logistic(size=2000)).round()
    outcome = cpmcore.Outcome.from_limits(y, lower=rng.permutation(y))
    result = cpmcore.fit(X, outcome, link="cauchit")
    book = Textbook(X, *ranges(outcome.values, outcome.below), "cauchit")
    assert_allclose(book.step(theta(result)) / errors(result), 0, atol=1e-5)


@pytest.mark.parametrize("size", [40, 700, 1e9])
def test_a_row_far_out_on_its_own_side_changes_nothing(link, size):
    X, y, _ = simulate(200, 1, link, limits=False, digits=0)
    result = cpmcore.fit(np.r_[X, [[size]]], np.r_[y, y.max()], link=link)
    plain = cpmcore.fit(X, y, link=link)
    if link != "cauchit":  # whose tails are too heavy to forget a row
        assert_allclose(result.beta, plain.beta, rtol=1e-8)
        assert_allclose(result.loglik, plain.loglik, rtol=1e-10)
    assert result.converged


@pytest.mark.parametrize("size", [40, 700])
@pytest.mark.parametrize("sign", [-1, 1])
def test_a_wild_offset_is_fitted_without_clipping(link, size, sign):
    X, y, _ = simulate(100, 1, link, limits=False)
    offset = np.where(np.arange(100) == 7, sign * size, 0.0)
    result = cpmcore.fit(X, y, link=link, offset=offset)
    assert np.isfinite(result.loglik)
    assert_allclose(result.log_likelihood(X, y, offset=offset).sum(), result.loglik, rtol=1e-10)


@pytest.mark.parametrize("n", [1, 30, 5000, 70_000])
def test_the_sort_is_stable_for_any_spread_of_values(n):
    rng = np.random.default_rng(n)
    for y in (
        rng.normal(size=n),
        rng.integers(-3, 3, n) * 1.0,
        np.r_[1e6 + rng.random(n - 1) * 1e-6, -1e300],
        rng.choice([-1, 1], n) * 10.0 ** rng.uniform(-320, 308, n),
        rng.choice([-0.0, 0.0], n),
        np.arange(2.0 * n)[::-2],
    ):
        for threads in (1, 3):
            assert_array_equal(sort(y, threads)[1], np.argsort(y, kind="stable"))
    for bad in (np.nan, -np.nan, np.inf, -np.inf):
        assert sort(np.r_[rng.normal(size=n), bad], 2) is None
