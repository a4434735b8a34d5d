"""Outcomes in which every row has an interval of its own."""

import signal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from optimality import assert_no_cut_can_gain
from textbook import LAWS, Textbook, errors, theta

import cpmcore
from cpmcore import ConvergenceWarning, InputError, Outcome, SeparationWarning
from cpmcore import _solver as solver
from cpmcore._core import banded, information
from cpmcore._core.information import Information, Springs
from cpmcore._covariance import cluster_squares
from cpmcore._covariance.scores import Scores
from cpmcore._intervals import active_set


def visited(y, every=0.5, exact=0.0, seed=0):
    """The ends of each row's interval between visits, which start at a time of its own."""
    rng = np.random.default_rng(seed)
    shift, known = every * rng.random(len(y)), rng.random(len(y)) < exact
    low = (y - shift) // every * every + shift
    high = low + every * rng.choice([1, 1, 2, np.inf], len(y), p=[0.5, 0.3, 0.15, 0.05])
    return np.where(known, y, low), np.where(known, y, high)


def cohort(n, link="logit", exact=0.0, every=0.5):
    rng = np.random.default_rng(n)
    X = rng.normal(size=(n, 2))
    y = (X @ [1, -0.5] + LAWS[link].ppf(rng.random(n))).clip(-8, 8)
    return X, Outcome.from_intervals(*visited(y, every, exact))


def both_ways(monkeypatch, fit):
    """By the active set, and by the barrier and the compiled solver."""
    many = fit()
    monkeypatch.setattr(solver, "_FEW_SPANS", np.inf)
    return many, fit()


@pytest.mark.parametrize("days", [True, False])
def test_a_registry_meets_the_optimality_conditions(link, days):
    rng = np.random.default_rng(1)
    x = rng.normal(size=10_000)
    low, high = visited(x + LAWS[link].ppf(rng.random(10_000)).clip(-9, 9), 0.91)
    assert_no_cut_can_gain(x, *((low.round(2), high.round(2)) if days else (low, high)), link)


def test_a_trial_with_quarterly_visits_counted_in_days():
    rng = np.random.default_rng(0)
    x = rng.normal(size=1000)
    low, high = np.round(visited(700 * np.exp(x / 2) * rng.exponential(size=1000), 91))
    assert len(np.unique([low, high], axis=1).T) > 636
    assert_no_cut_can_gain(x, low, high, "cloglog")


@pytest.mark.parametrize("clusters", [None, 20, 700])
@pytest.mark.parametrize("exact", [0.0, 0.3])
def test_variances_across_several_blocks_match_dense_algebra(exact, clusters, monkeypatch):
    monkeypatch.setattr(cluster_squares, "_NUMBERS", 1)
    X, outcome = cohort(1000, "cloglog", exact, every=0.1)
    cluster = clusters and np.arange(1000) % clusters
    result = cpmcore.fit(X, outcome, link="cloglog", cluster=cluster)
    book = Textbook(X, *result._model.anchors.ranges(outcome), "cloglog")
    assert len(result._model.covariance.fit.inverse.A.R_inverse.blocks) > 1
    assert_allclose(book.step(theta(result)) / errors(result), 0, atol=1e-8)
    expected = np.sqrt(book.covariance(theta(result), cluster).diagonal())
    assert_allclose(errors(result), expected, rtol=1e-7)


def test_fewer_joints_cost_little_accuracy(link, monkeypatch):
    X, outcome = cohort(3000, link, exact=0.7, every=2.0)
    model = cpmcore.fit(X, outcome, link=link)._model
    problem, cluster = model.sample.problem, np.arange(3000) % 100
    terms = problem.terms(model.cut, model.beta)
    whole = Information(Springs.of(problem, terms))
    monkeypatch.setattr(information, "_WORK", 0)
    thinned = Information(whole.springs)
    assert whole.exact and whole.definite and len(thinned.joints) < len(whole.joints) / 2
    B = np.random.default_rng(0).normal(size=(len(model.cut), 2))
    assert_allclose(thinned.solve(B.copy()), whole.solve(B), rtol=1e-7, atol=1e-8)
    assert_allclose(thinned.diagonal(), whole.diagonal(), rtol=1e-4)
    scores = Scores.of_rows(problem, terms).merged(cluster, 100)
    squares = (cluster_squares.cluster_squares(A, scores) for A in (thinned, whole))
    assert_allclose(*squares, rtol=2e-3)


@pytest.mark.parametrize("spans", [[], [[1, 3]]])
def test_information_knows_whether_it_is_definite(spans):
    cuts = np.array(spans, np.int64).reshape(-1, 2)
    for e, definite in (0.1, True), (-0.1, True), (-5.0, False):
        ground, chain = np.array([np.inf, e, 1, 1, np.inf]), np.array([0.0, 1, 1, 0, 0])
        assert Information(Springs(ground, chain, cuts, np.ones(len(cuts)))).definite == definite


def test_too_many_joints_are_refused_by_name(monkeypatch):
    monkeypatch.setattr(information, "_LARGEST_BLOCK", 10)
    with pytest.raises(InputError, match="coarser common grid"):
        cpmcore.fit(*cohort(500)).alpha_se  # noqa: B018


@pytest.mark.parametrize("exact", [0.0, 0.2])
def test_weights_offsets_and_a_penalty(exact, monkeypatch):
    (X, outcome), rng = cohort(300, "probit", exact), np.random.default_rng(0)
    options = {"weights": rng.integers(1, 9, 300), "offset": 9 * X[:, 0] + rng.normal(size=300)}
    many, few = both_ways(
        monkeypatch, lambda: cpmcore.fit(X, outcome, link="probit", penalty=3.0, **options)
    )
    assert many.labels == few.labels
    assert_allclose(theta(many), theta(few), atol=1e-8)
    assert_allclose(errors(many), errors(few), rtol=1e-6)


@pytest.mark.parametrize(("n", "extra"), [(25_000, 8), (10_003, 45), (3000, 0)])
def test_the_threads_of_blas_change_no_bit(n, extra):
    """The last case has long intervals, and so a wide band."""
    limits, rng = pytest.importorskip("threadpoolctl").threadpool_limits, np.random.default_rng(0)
    X, outcome = cohort(n, exact=0.5)
    X, fits = np.c_[X, rng.normal(size=(n, extra))], []
    if not extra:
        t, wide = rng.exponential(np.exp(X[:, 0])), rng.random(n) < 0.7
        low, high = rng.uniform(0.5, 1, n) ** wide, rng.uniform(1, 2, n) ** wide
        outcome = cpmcore.Outcome.from_intervals(t * low, t * high)
    for count in 1, 2:
        with limits(count):
            fits.append(cpmcore.fit(X, outcome))
    for name in "alpha", "beta", "beta_cov", "loglik":
        assert_array_equal(*(getattr(fit, name) for fit in fits))


def test_a_coded_factor_is_its_columns():
    X, outcome = cohort(1500, exact=0.1)
    data = pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "site": np.arange(1500) % 60})
    coded = cpmcore.cpm("outcome ~ a + C(site) + b", data)
    columns = np.c_[X[:, 0], np.eye(60)[data["site"], 1:], X[:, 1]]
    dense = cpmcore.fit(columns, outcome)
    assert_allclose(coded.loglik, dense.loglik)
    assert_allclose(np.sort(errors(coded)), np.sort(errors(dense)), rtol=1e-7)


@pytest.mark.parametrize("exact", [0.0, 0.2])
def test_copies_as_strata_are_one_stratum_with_weights(exact, monkeypatch):
    X, outcome = cohort(200, exact=exact)
    rows, lab = np.arange(600) % 200, np.repeat(["a", "b", "c"], 200)
    scale = np.repeat([1.0, 2.0, 64.0], 200)
    copies = Outcome.from_intervals(outcome.low[rows] * scale, outcome.high[rows] * scale)
    one = cpmcore.fit(X, outcome, weights=np.full(200, 3))
    for result in both_ways(monkeypatch, lambda: cpmcore.fit(X[rows], copies, strata=lab)):
        assert_allclose(result.loglik, one.loglik)
        assert_allclose(np.r_[result.beta, result.beta_se], np.r_[one.beta, one.beta_se], rtol=1e-6)
        assert_allclose(result.stratum("c").alpha, one.alpha, atol=1e-7)


def test_refits_scans_and_saved_models(tmp_path):
    X, outcome = cohort(2000, exact=0.1)
    X[:, 1] = np.random.default_rng(0).normal(size=2000)
    large, small = cpmcore.fit(X, outcome), cpmcore.fit(X[:, 0], outcome)
    assert_allclose(large.anova().loc["x2", "statistic"], 2 * (large.loglik - small.loglik), 1e-6)
    score = large.anova("score").loc["x2", "statistic"]
    book = Textbook(X, *small._model.anchors.ranges(outcome))
    null = np.r_[theta(small), 0.0]
    assert_allclose(score, book.step(null) @ book.scores(null).sum(axis=0), rtol=1e-6)
    assert_allclose(small.score_scan(X[:, 1])["statistic"], score, rtol=1e-6)
    large.save(tmp_path / "model.cpm")
    loaded = cpmcore.load(tmp_path / "model.cpm")
    pd.testing.assert_frame_equal(loaded.cdf(X[:3], [0, 1]), large.cdf(X[:3], [0, 1]))


def test_collinear_and_separating_columns_are_named():
    X, outcome = cohort(500)
    with pytest.raises(InputError, match="'x3' is collinear with 'x1'"):
        cpmcore.fit(np.c_[X, 2 * X[:, 0] + 1], outcome)
    with pytest.warns(SeparationWarning, match="'x3'"):
        cpmcore.fit(np.c_[X, outcome.low > 1], outcome)


@pytest.mark.parametrize("n", [60, 2000])
def test_max_iter_bounds_the_search(n):
    with pytest.warns(ConvergenceWarning, match="in 1 steps: it ran out"):
        cpmcore.fit(*cohort(n), max_iter=1)


def test_ctrl_c_stops_the_search(monkeypatch, ctrl_c):
    steps, search_line = [], active_set._Climb.search_line

    def interrupted(climb, step):
        steps.append(step)
        signal.raise_signal(signal.SIGINT)
        return search_line(climb, step)

    monkeypatch.setattr(active_set._Climb, "search_line", interrupted)
    with pytest.raises(KeyboardInterrupt):
        cpmcore.fit(*cohort(2000))
    assert len(steps) == 1


@pytest.mark.parametrize("link", ["probit", "loglog", "cloglog"])
@pytest.mark.parametrize("seed", range(4))
def test_nearly_deterministic_effects_converge(link, seed):
    """The maximum is finite if a single pair of rows is out of order, and otherwise it is not."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=1000)
    y, visit = 30 * x + LAWS[link].ppf(rng.random(1000)), 30 * rng.normal(size=1000)
    ends = np.where(y < visit, -np.inf, visit), np.where(y < visit, visit, np.inf)
    early = y < visit
    if ((visit[early, None] <= visit[~early]) & (x[early, None] > x[~early])).any():
        assert_no_cut_can_gain(x, *ends, link)
    else:
        with pytest.warns(SeparationWarning):
            cpmcore.fit(x, Outcome.from_intervals(*ends), link=link)


@pytest.mark.parametrize(("m", "width"), [(1, 2), (9, 2), (9, 12), (60, 37)])
def test_the_band_solver_is_dense_algebra(m, width):
    rng = np.random.default_rng(m)
    band, B = rng.uniform(-1, 1, (m, width)), rng.normal(size=(3, m))
    band[:, 0] = 2 * width
    upper = sum(np.diag(band[: m - k, k], k) for k in range(min(m, width)))
    expected = np.linalg.solve(upper + np.triu(upper, 1).T, B.T).T
    assert not banded.factor(-band) and banded.factor(band)
    banded.solve(band, B)
    assert_allclose(B, expected, rtol=1e-11)
