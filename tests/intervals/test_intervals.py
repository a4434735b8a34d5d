"""Results known only to lie between two limits."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from optimality import assert_no_cut_can_gain
from scipy import linalg, optimize
from textbook import LAWS, Textbook, ends, errors, simulate, theta

import cpmcore
from cpmcore import InputError, Outcome
from cpmcore import _solver as solver


@pytest.fixture(params=["barrier", "active set"])
def method(request, monkeypatch):
    """Each of the two searches for the support, whatever the number of spans."""
    monkeypatch.setattr(solver, "_has_many_spans", lambda _: request.param == "active set")


def blurred(y, share, seed=0, digits=1):
    """Replace a share of the values by intervals around them, some of them open."""
    rng = np.random.default_rng(seed)
    step = 10.0**-digits
    low = (np.floor(y / step) - rng.integers(0, 12, len(y))) * step
    high = (np.floor(y / step) + rng.integers(1, 12, len(y))) * step
    side, hidden = rng.random(len(y)), rng.random(len(y)) < share
    low, high = (
        np.where(side < 0.1, -np.inf, low.round(digits)),
        np.where(side > 0.9, np.inf, high.round(digits)),
    )
    return np.where(hidden, low, y), np.where(hidden, high, y)


def cells(low, high):
    """A point in every stretch between the ends, and at each end; and the rows that cover each."""
    points = np.unique(np.r_[low, high].clip(-1e3, 1e3))
    points = np.sort(np.r_[points, (points[1:] + points[:-1]) / 2])
    return points, (points == low[:, None]) | ((low[:, None] <= points) & (points < high[:, None]))


@pytest.mark.parametrize("share", [0.3, 0.8, 1.0])
def test_turnbulls_estimate(share, method):
    low, high = blurred(np.random.default_rng(1).normal(size=80), share)
    outcome = Outcome.from_intervals(low, high)
    result = cpmcore.fit(None, outcome)
    _, covers = cells(low, high)
    mass = np.full(covers.shape[1], 1 / covers.shape[1])
    for _ in range(40_000):  # self-consistency
        mass *= (1 / (covers @ mass)) @ covers / 80
    P = np.exp(result.log_likelihood(np.empty((80, 0)), outcome))
    assert_allclose(np.log(P).sum(), result.loglik)
    assert_allclose(P, covers @ mass, atol=1e-4)
    # At the maximum, no point anywhere would gain from more mass.
    assert ((1 / P) @ covers).max() <= 80 * (1 + 1e-7)
    assert_allclose(result.compare_links()["loglik"], result.loglik)


@pytest.mark.filterwarnings("ignore:Values in x were outside bounds")
@pytest.mark.parametrize("share", [0.6, 1.0])
def test_covariates_against_a_constrained_optimiser(link, share):
    X, y, _ = simulate(50, link=link, limits=False, seed=1)
    low, high = blurred(y.clip(-4, 4), share)
    result = cpmcore.fit(X, Outcome.from_intervals(low, high), link=link)
    covers = cells(low, high)[1]
    covers = covers[:, np.r_[True, (covers[:, 1:] != covers[:, :-1]).any(axis=0)]]
    # Every cell may have mass, but for those beyond all rows' ends, whose cuts would be infinite.
    first, last = ends(covers)
    book = Textbook(X, *ends(covers[:, last.min() : first.max() + 1]), link)
    from_gaps = linalg.block_diag(np.tri(book.K - 1), np.eye(2))

    def cost(at):
        return -book.loglik(from_gaps @ at), -book.scores(from_gaps @ at).sum(axis=0) @ from_gaps

    start = np.r_[-2, np.full(book.K - 2, 4 / book.K), 0, 0]
    bounds = [(None, None)] + [(1e-10, None)] * (book.K - 2) + [(None, None)] * 2
    with np.errstate(all="ignore"):
        best = optimize.minimize(
            cost,
            start,
            jac=True,
            method="SLSQP",
            bounds=bounds,
            tol=1e-12,
            options={"maxiter": 2000},
        )
    assert_allclose(result.loglik, -best.fun, atol=1e-6)
    assert_allclose(result.beta, best.x[-2:], atol=1e-4)


@pytest.mark.parametrize("strength", [3, 10, 30])
def test_strong_effects_still_find_the_support(link, strength, method):
    rng = np.random.default_rng(strength)
    x = rng.normal(size=5000)
    y = strength * x + LAWS[link].ppf(rng.random(5000))
    marks = np.sort(np.quantile(y, rng.random((10, 30))))  # each of ten labs reports on its own
    own = np.pad(marks, [(0, 0), (1, 1)], constant_values=(-np.inf, np.inf))[np.arange(5000) % 10]
    place = np.arange(5000), (own <= y[:, None]).sum(axis=1) - 1
    assert_no_cut_can_gain(x, own[place], own[:, 1:][place], link)


@pytest.mark.parametrize("seed", range(4))
def test_a_large_fit_recovers_from_a_subsample_that_says_little(link, seed):
    rng = np.random.default_rng(seed)
    y = LAWS[link].ppf(rng.random(40_000)).round()
    visit, x = rng.permutation(y).clip(-20, 20), rng.normal(size=40_000)
    ends = np.where(y < visit, -np.inf, visit), np.where(y < visit, visit, np.inf)
    assert_no_cut_can_gain(x, *ends, link)


@pytest.mark.parametrize("cluster", [None, np.arange(150) % 40])
@pytest.mark.parametrize("share", [0.1, 0.7])
def test_variances_match_dense_algebra(link, cluster, share, method):
    X, y, _ = simulate(150, link=link, limits=False)
    outcome = Outcome.from_intervals(*blurred(y, share))
    result = cpmcore.fit(X, outcome, link=link, cluster=cluster)
    book = Textbook(X, *result._model.anchors.ranges(outcome), link)
    assert_allclose(book.step(theta(result)) / errors(result), 0, atol=1e-8)
    assert_allclose(
        errors(result), np.sqrt(book.covariance(theta(result), cluster).diagonal()), rtol=1e-6
    )


def test_refits_choose_their_own_support(method):
    X, y, _ = simulate(120, limits=False)
    outcome = Outcome.from_intervals(*blurred(y + 2 * X[:, 0], 0.9))
    large, small = cpmcore.fit(X, outcome), cpmcore.fit(X[:, 1], outcome)
    assert large.labels != small.labels
    assert_allclose(large.anova().loc["x1"], large.lr_test(small), rtol=1e-8)
    assert_allclose(
        large.anova("score").loc["x1", "statistic"], small.score_scan(X[:, 0])["statistic"]
    )
    assert_allclose(large.loglik_null, cpmcore.fit(None, outcome).loglik)


def test_an_empty_category_is_dropped(method):
    low, high = [0, 0, 0, 0, 2, 4, 4, 4], [1, 1, 1, 3, 5, 5, 5, 5]
    result = cpmcore.fit(None, Outcome.from_intervals(low, high))
    assert result.labels == ("[0, 1)", "[4, 5)")
    assert_allclose(result.alpha, 0, atol=1e-10)


def test_nothing_is_invented_inside_an_interval():
    result = cpmcore.fit(None, ["ND", "<20 detected", "<20 detected", "25", "40"], limit=10)
    assert result.labels == ("<10", "[10, 20)", "25", "40")
    table = result.cdf(None, [9, 15, 20, 10])
    assert_allclose(table["estimate"], [np.nan, np.nan, 0.6, 0.2])
    assert table["conf_high"][1] == table["conf_high"][2]
    median = result.quantile(None, 0.5).iloc[0]
    assert (median.label, median.estimate, median.estimate_side) == ("[10, 20)", 20, -1)
    assert "2 at [10, 20)" in str(result.summary())


def test_without_intervals_the_fit_is_the_ordinary_one(link):
    X, y, flags = simulate(200, link=link)
    outcome = Outcome(y, **flags)
    plain = cpmcore.fit(X, outcome, link=link)
    result = cpmcore.fit(X, Outcome.from_intervals(outcome.low, outcome.high), link=link)
    assert_array_equal(result.anchors, plain.anchors)
    assert_allclose(errors(result), errors(plain), rtol=1e-9)


def test_current_status_data_give_the_isotonic_estimate():
    rng = np.random.default_rng(0)
    visit = np.sort(rng.random(3000))
    under = rng.random(3000) < visit
    outcome = Outcome.from_intervals(
        np.where(under, -np.inf, visit), np.where(under, visit, np.inf)
    )
    P = np.exp(cpmcore.fit(None, outcome).log_likelihood(np.empty((3000, 0)), outcome))
    hull = np.r_[0, np.cumsum(under)]
    slopes = (hull[None, 1:] - hull[:-1, None]) / np.maximum(
        np.arange(1, 3001) - np.arange(3000)[:, None], 1
    )
    slopes[np.tril_indices(3000, -1)] = np.inf
    least = np.minimum.accumulate(slopes[:, ::-1], axis=1)[:, ::-1]
    assert_allclose(np.where(under, P, 1 - P), np.triu(least).max(axis=0), atol=1e-8)


@pytest.mark.parametrize("measured", [0.0, 0.003, 0.5])
def test_a_large_fit_equals_a_small_one_with_weights(link, measured):
    """The large fit starts from a subsample, in which a narrow interval holds no category."""
    X, y, _ = simulate(15_000, link=link, limits=False)
    rng = np.random.default_rng(0)
    grid = np.r_[-np.inf, np.linspace(-2, 2, 41), np.inf]
    cell, shift = grid.searchsorted(y, "right") - 1, rng.integers(0, 2, len(y))
    start = (cell + shift) // 2 * 2 - shift
    exact = rng.random(len(y)) < np.where(np.abs(y) < 1, 0.003 * (measured > 0), measured)
    ends = (np.where(exact, y, grid[k.clip(0, 42)]) for k in (start, start + 2))
    outcome, rows = Outcome.from_intervals(*ends), np.arange(45_000) % 15_000
    small = cpmcore.fit(X, outcome, link=link, weights=np.full(15_000, 3))
    large = cpmcore.fit(X[rows], outcome[rows], link=link)
    assert large.labels == small.labels
    assert_allclose(theta(large), theta(small), rtol=1e-7, atol=1e-9)
    assert_allclose(errors(large), errors(small), rtol=1e-6)


@pytest.mark.parametrize(
    "low, high, message",
    [(2, 1, "low exceeds high"), (np.nan, 1, "one end"), (-np.inf, np.inf, "both ends")],
)
def test_bad_intervals(low, high, message):
    with pytest.raises(InputError, match=f"row 1, .*{message}"):
        Outcome.from_intervals([0, low], [1, high])
