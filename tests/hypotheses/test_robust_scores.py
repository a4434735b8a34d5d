"""Score tests with the sandwich and the jackknife, against dense algebra."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from textbook import Textbook, ranges, simulate, theta, unit_scores

import cpmcore

N = 240
RNG = np.random.default_rng(0)
DESIGNS = {
    "rows": {},
    "clusters": {"cluster": RNG.integers(0, 40, N)},
    "weights": {"weights": RNG.uniform(1, 5, N)},
    "both": {"cluster": np.arange(N) // 4, "weights": RNG.uniform(1, 5, N)},
}


def dense_test(X, G, y, flags, link, cov, cluster=None, weights=None):
    """The one-step estimate, its covariance and the statistic."""
    null, q = cpmcore.fit(X, y, link=link, weights=weights, cov="model", **flags), G.shape[1]
    book = Textbook(np.c_[X, G], *ranges(y, **flags), link, weights)
    at = np.r_[theta(null), np.zeros(q)]
    units = unit_scores(book, at, np.c_[X, np.ones(N)], cluster, cov == "jackknife")
    step = np.linalg.inv(book.information(at))[-q:]
    estimate, covariance = step @ book.scores(at).sum(axis=0), step @ units.T @ units @ step.T
    return estimate, covariance, estimate @ np.linalg.solve(covariance, estimate)


@pytest.mark.parametrize("cov", ["sandwich", "jackknife"])
@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("link", ["logit", "cloglog"])
def test_against_dense_algebra(link, design, cov):
    X, y, flags = simulate(N, link=link, digits=1)
    G, options = np.random.default_rng(3).normal(3, size=(N, 3)), DESIGNS[design]
    scan = cpmcore.fit(X, y, link=link, cov=cov, **options, **flags).score_scan(G)
    for k, found in scan.iterrows():
        estimate, variance, statistic = dense_test(X, G[:, [k]], y, flags, link, cov, **options)
        wanted = [estimate.item(), variance.item() ** 0.5, statistic]
        assert_allclose(found[["estimate", "std_error", "statistic"]].tolist(), wanted, rtol=1e-5)

    data = pd.DataFrame({"y": y, "a": X[:, 0], "b": X[:, 1], "g": G[:, 0], "h": np.arange(N) % 3})
    fits = [
        cpmcore.cpm(f"y ~ a + {term} + b", data, link=link, cov=cov, **options, **flags)
        for term in ("g", "C(h)")
    ]
    single, joint = (fit.anova("score")["statistic"].iloc[1] for fit in fits)
    dummies = np.eye(3)[data["h"], 1:]
    assert_allclose(single, scan["statistic"][0], rtol=1e-5)
    assert_allclose(joint, dense_test(X, dummies, y, flags, link, cov, **options)[2], rtol=1e-5)


@pytest.mark.parametrize("cov", ["sandwich", "jackknife"])
def test_carriers_that_are_all_under_a_high_limit_are_no_finding(cov):
    """It happens a third of the time, yet their scores are all alike."""
    y = cpmcore.Outcome.from_limits(np.arange(2000), lower=1900)
    level = np.select([np.arange(2000) < 20, np.arange(2000) % 2 == 0], [1, 2])
    scan = cpmcore.fit(None, y, cov=cov).score_scan(level == 1)
    assert 0.2 < scan["p_value"][0] < 0.5
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of the separation
        factor = cpmcore.cpm("y ~ C(level)", {"level": level}, context={"y": y}, cov=cov)
    assert factor.anova("score")["p_value"].iloc[0] > 0.3


def test_the_raised_variance_is_that_of_rows_with_one_correlation():
    rng, cluster = np.random.default_rng(0), np.arange(600) // 3
    latent = rng.normal(size=200)[cluster] + rng.normal(size=600)
    detected, same = latent > 1.8, cluster[:, None] == cluster
    g = np.isin(cluster, np.flatnonzero(np.bincount(cluster, detected) == 0)[:15])
    r, rest = detected - detected.mean(), g - g.mean()
    pairs = np.outer(r, r)[same & ~np.eye(600, dtype=bool)].mean()
    working = np.where(np.eye(600), r.var(), pairs * same)
    scan = cpmcore.fit(None, detected, cluster=cluster).score_scan(g)
    assert_allclose(scan["statistic"], (r @ g) ** 2 / (rest @ working @ rest))


def test_the_scale_of_sampling_weights_does_not_matter():
    X, y, flags = simulate(N)
    G, weights = np.random.default_rng(1).random((N, 200)) < 0.05, DESIGNS["weights"]["weights"]
    a, b = (
        cpmcore.fit(X, y, weights=k * weights, cov="sandwich", **flags).score_scan(G)
        for k in (1, 1000)
    )
    assert_allclose(a["statistic"], b["statistic"], rtol=1e-5)


def test_many_slopes_for_the_clusters_bring_a_warning():
    rng, cluster = np.random.default_rng(0), np.arange(300) // 10
    X, y = rng.normal(size=(30, 8))[cluster], rng.normal(size=300)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        between, within = (cpmcore.fit(x, y, cluster=cluster) for x in (X, rng.permutation(X)))
    with pytest.warns(cpmcore.InferenceWarning, match="30% of the noise of its 30 clusters"):
        between.score_scan(np.cos(cluster))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        within.score_scan(np.cos(cluster))
        cpmcore.fit(X, y, cluster=cluster, cov="jackknife").score_scan(np.cos(cluster))
