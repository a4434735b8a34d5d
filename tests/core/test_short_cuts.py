"""What only makes the solver quicker: each against dense algebra, and where it must stand back."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from textbook import Textbook, ranges, simulate, theta

import cpmcore
from cpmcore._core import marginal, ranks, start, thinning
from cpmcore._core.newton import maximize
from cpmcore._core.problem import Problem, Status


def problem_of(X, y, link="logit", weights=None, **flags):
    first, last = (ends.astype(np.int64) for ends in ranges(y, **flags))
    return Problem(link, int(last.max()) + 1, first, last, X, weights).arranged()[0]


def textbook_of(problem):
    return Textbook(problem.X, problem.first, problem.last, problem.link, problem.weights)


def marginal_start(problem):
    return marginal.cuts_of(problem.link, marginal.masses(problem)), np.zeros(problem.n_slopes)


@pytest.mark.parametrize(
    ("link", "n", "p", "weighted"),
    [("logit", 1300, 27, False), ("probit", 500, 5, True), ("cloglog", 500, 0, False)],
)
def test_a_step_over_runs_of_distinct_values_is_newtons(kernels, link, n, p, weighted):
    """Limits and a tie break the runs, and the longest case has two segments."""
    X, y, flags = simulate(n, p, link)
    y[np.abs(y - 0.5) < 0.01] = 0.5
    weights = np.random.default_rng(0).uniform(0.2, 5, n) if weighted else None
    problem = problem_of(X + 2, y, link, weights, **flags)
    best = maximize(problem, *marginal_start(problem), 50)
    book, at = textbook_of(problem), 0.97 * np.r_[best.cut[1:-1], best.beta]
    cut, beta, V = np.r_[-np.inf, at[: book.K - 1], np.inf], at[book.K - 1 :], book.covariance(at)
    here, step = maximize(problem, cut.copy(), beta, 0), book.step(at)
    assert_allclose(here.loglik, book.loglik(at), rtol=1e-12)
    assert_allclose(here.decrement, book.scores(at).sum(0) @ step, rtol=1e-8)
    assert_allclose(here.beta_cov, V[book.K - 1 :, book.K - 1 :], rtol=1e-7, atol=1e-11)
    moved = maximize(problem, cut, beta, 1)
    assert_allclose(np.r_[moved.cut[1:-1], moved.beta], at + step, atol=1e-8)


def test_a_product_of_tiny_probabilities_does_not_underflow(kernels):
    n, gap = 300, 1e-40
    category = np.arange(n, dtype=np.int64)
    problem = Problem("logit", n, category, category, np.empty((n, 0)))
    cut = np.r_[-np.inf, gap * np.arange(n - 1), np.inf]
    expected = 2 * np.log(0.5) + (n - 2) * np.log(gap / 4)
    assert_allclose(maximize(problem, cut, np.empty(0), 0).loglik, expected, rtol=1e-13)


@pytest.mark.parametrize("penalty", [None, 30.0])
@pytest.mark.parametrize("digits", [1, None])
def test_a_wide_fit_coasts_to_the_maximum_in_fewer_steps(digits, penalty):
    X, y, flags = simulate(1100, 70, digits=digits)
    problem = problem_of(X, y, **flags)._replace(penalty=penalty and np.full(70, penalty))
    coasted = maximize(problem, *marginal_start(problem), 50)
    (cut, beta), steps = marginal_start(problem), 1  # a lone step is Newton's own
    while (plain := maximize(problem, cut, beta, 1)).status != Status.CONVERGED:
        cut, beta, steps = plain.cut, plain.beta, steps + 1
    assert coasted.status == Status.CONVERGED and coasted.n_iter < steps
    book, at = textbook_of(problem), np.r_[coasted.cut[1:-1], coasted.beta]
    ridge = np.r_[np.zeros(book.K - 1), np.full(70, penalty or 0.0)]
    V = np.linalg.inv(book.information(at) + np.diag(ridge))
    assert_allclose(V @ (book.scores(at).sum(0) - ridge * at), 0, atol=1e-9)
    assert_allclose(coasted.beta_cov, V[-70:, -70:], rtol=1e-6, atol=1e-10)


@pytest.mark.parametrize("link", ["logit", "probit"])
@pytest.mark.parametrize(("limits", "digits"), [(False, None), (True, None), (False, 0)])
def test_the_ranks_give_most_of_the_gain(link, limits, digits):
    X, y, flags = simulate(2000, 5, link, limits=limits, digits=digits)
    problem = problem_of(X + 1, y, link, **flags)
    starts = list(start.starting_values(problem, 1))
    best, ranked, null = (
        maximize(problem, cut.copy(), beta, steps).loglik
        for (cut, beta), steps in zip([starts[1], *starts], (50, 0, 0), strict=True)
    )
    assert best - ranked < (best - null) / 4


def test_the_ranks_give_no_start_from_rows_that_miss_a_column():
    X, y, _ = simulate(2000, 2, limits=False)
    X[:, 1] = np.argsort(np.argsort(y)) == 1001
    problem = problem_of(X, y)
    assert ranks.regress(problem, marginal.masses(problem), marginal_start(problem)[0]) is None


@pytest.mark.parametrize("link", ["logit", "probit"])
def test_a_wild_row_that_the_ranks_skip_leaves_the_maximum(link):
    X, y, _ = simulate(600, 2, link, limits=False, digits=1)
    X[np.argsort(y, kind="stable")[300], 0] = 1e5
    result = cpmcore.fit(X, y, link=link)
    assert_allclose(Textbook(X, *ranges(y), link).step(theta(result)), 0, atol=1e-8)


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
def test_a_separated_fit_keeps_the_digits_of_its_other_slope(link):
    rng = np.random.default_rng(0)
    x, a, b = rng.normal(size=3000), rng.integers(0, 2, 3000), rng.integers(0, 2, 3000)
    y = x + rng.logistic(size=3000) + 100 * (a - b)
    with pytest.warns(cpmcore.SeparationWarning):
        result = cpmcore.fit(np.c_[x, a, b], y, link=link)
    limit = cpmcore.fit(np.c_[x, a], y, link=link, strata=a - b)
    assert_allclose(result.beta[0], limit.beta[0], rtol=1e-9)


@pytest.mark.parametrize("link", ["logit", "cloglog"])
@pytest.mark.parametrize("censored", [False, True])
def test_settling_the_tails_reaches_the_same_maximum_sooner(link, censored):
    rng = np.random.default_rng(1)
    X = rng.lognormal(size=(5000, 2))
    y = X @ [1, -1] + np.log(rng.exponential(size=5000))
    flags = {"below": rng.random(5000) < 0.2 * censored}
    flags["below"][np.argsort(y)[[0, -1]]] = False
    problem = problem_of(X, y, link, rng.uniform(0.5, 2, 5000) if censored else None, **flags)
    best = maximize(problem, *marginal_start(problem), 100)
    cut, beta, steps = best.cut.copy(), best.beta, 1
    cut[[1, -2]] += [-6, 6]
    settled = maximize(problem, cut.copy(), beta, 100)
    while (plain := maximize(problem, cut, beta, 1)).status != Status.CONVERGED:
        cut, beta, steps = plain.cut, plain.beta, steps + 1
    assert settled.status == Status.CONVERGED and settled.n_iter <= steps - 2
    for found in best, settled:
        assert_allclose(np.r_[found.cut, found.beta], np.r_[plain.cut, plain.beta], atol=1e-6)


def test_interpolated_cuts_keep_their_gaps():
    mass = np.random.default_rng(0).exponential(size=5000)
    exact = stats.norm.ppf(np.cumsum(mass)[:-1] / mass.sum())
    cut = marginal.cuts_of("probit", np.append(mass, mass.sum()), None, 0.1)[1:-1]
    assert 1e-3 < np.abs(np.diff(cut) / np.diff(exact) - 1).max() < 0.06


@pytest.mark.parametrize("sizes", [[0, 3, 639, 640, 5003], [400_001]])
def test_a_sample_stands_for_every_row_once_and_keeps_the_tails(sizes):
    rows, counts = thinning.thinned(np.array(sizes, np.int64))
    stops = np.cumsum(counts)
    assert ((stops - counts <= rows) & (rows < stops)).all() and len(rows) < sum(sizes) / 3
    ends = np.cumsum(sizes)
    assert np.isin(ends[ends > 0], stops).all() and np.isin(ends[-1] - np.arange(1, 9), rows).all()


def test_a_sample_keeps_the_categories_that_it_measures_in_any_order():
    """Two strata, of the categories 0 to 5 and 7 to 10."""
    given = [(1, 1), (0, 2), (5, 5), (4, 4), (2, 3), (3, 5), (8, 8), (8, 8), (9, 10), (7, 7)]
    kept = [(0, 0), (0, 0), (2, 2), (1, 1), (1, 1), (1, 2), (5, 5), (5, 5), (5, 5), (4, 4)]
    first, last, bounds = thinning.merged(*np.array(given, np.int64).T.copy(), np.int64([0, 7, 12]))
    assert_array_equal(np.c_[first, last], kept)
    assert_array_equal(bounds, [0, 4, 7])
