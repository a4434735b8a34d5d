"""Sandwich errors and the bootstrap."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import cho_factor, cho_solve
from textbook import LAWS, Textbook, errors, ranges, simulate, theta

import cpmcore
from cpmcore import InputError


@pytest.mark.parametrize("digits", [None, 0, 1])
@pytest.mark.parametrize("size", [1, 5])
def test_every_variance_matches_the_dense_sandwich(link, digits, size):
    X, y, flags = simulate(200, link=link, digits=digits)
    rng = np.random.default_rng(0)
    cluster, weights = rng.permutation(200) // size, rng.uniform(0.5, 3, 200)
    options = {"cov": "sandwich"} if size == 1 else {"cluster": [f"id{k}" for k in cluster]}
    result = cpmcore.fit(X, y, link=link, weights=weights, **flags, **options)
    V = Textbook(X, *ranges(y, **flags), link, weights).covariance(theta(result), cluster)
    assert_allclose(errors(result), np.sqrt(V.diagonal()), rtol=1e-6)
    assert_allclose(result.beta_cov, V[-2:, -2:], rtol=1e-6)
    assert_allclose(
        result.anova("wald")["statistic"], result.beta**2 / V.diagonal()[-2:], rtol=1e-6
    )


def test_robust_intercepts_stay_accurate_with_many_anchors():
    """With no covariates, the sandwich is the binomial variance again."""
    y = np.random.default_rng(0).random(200_000)
    assert_allclose(
        cpmcore.fit(None, y, cov="sandwich").alpha_se, cpmcore.fit(None, y).alpha_se, rtol=1e-8
    )


def test_sampling_weights_may_have_any_scale():
    X, y, flags = simulate(100)
    weights = np.random.default_rng(0).uniform(1, 9, 100)
    fits = [cpmcore.fit(X, y, weights=k * weights, cov="sandwich", **flags) for k in (1e-6, 1e6)]
    assert_allclose(errors(fits[0]), errors(fits[1]), rtol=1e-7)


def test_what_a_robust_fit_refuses():
    X, y, flags = simulate(100, 4)
    with pytest.warns(UserWarning, match="only 2 clusters"):
        result = cpmcore.cpm(
            "y ~ poly(x, 4)", {"y": y, "x": X[:, 0]}, cluster=np.arange(100) % 2, **flags
        )
    with pytest.raises(InputError, match="4 slopes needs more than 4 clusters"):
        result.anova("wald")
    assert "not tested" in str(result.summary())
    with pytest.raises(InputError, match="4 slopes needs more than 4 clusters"):
        result.anova("score")
    for ask in (result.anova, result.profile_intervals):
        with pytest.raises(InputError, match="independent rows"):
            ask()


def clustered(rng, clusters=100):
    cluster = np.arange(clusters).repeat(5)
    x = rng.normal(size=clusters)[cluster]
    y = x + 0.8 * rng.normal(size=clusters)[cluster] + 0.6 * rng.normal(size=len(x))
    return x, cpmcore.Outcome.from_limits(y, lower=rng.choice([-1.5, -0.5], len(x))), cluster


def test_cluster_intervals_cover_where_the_models_own_do_not():
    rng, hits = np.random.default_rng(0), []
    for _ in range(4000):
        x, y, cluster = clustered(rng, 200)
        fits = [cpmcore.fit(x, y, link="probit", cluster=c) for c in (cluster, None)]
        hits.append([abs(fit.beta[0] - 1) < 1.96 * fit.beta_se[0] for fit in fits])
    robust, naive = np.mean(hits, axis=0)
    assert 0.93 <= robust <= 0.97 and naive < 0.85


def test_the_bootstrap_agrees_with_the_matching_formula():
    x, y, cluster = clustered(np.random.default_rng(1))
    for options in ({"cluster": cluster}, {"cov": "sandwich"}, {"weights": 1 + cluster % 4}):
        result = cpmcore.fit(x, y, link="probit", **options)
        table = result.bootstrap(400, seed=0).tidy()
        assert_allclose(table["std_error"], result.beta_se, rtol=0.2)
        assert (table.conf_low < result.beta).all() and (result.beta < table.conf_high).all()


def test_the_bootstrap_is_seeded_whoever_computes_it():
    result = cpmcore.fit(*clustered(np.random.default_rng(1), 20)[:2])
    draws = result.bootstrap(40, seed=5)
    assert_array_equal(result.bootstrap(40, seed=5, n_jobs=2).alpha, draws.alpha)
    assert_array_equal(result.bootstrap(10, seed=5).beta, draws.beta[:10])
    assert (result.bootstrap(40, seed=6).beta != draws.beta).all()


def test_resamples_are_aligned_by_value_and_failures_counted():
    result = cpmcore.fit(None, ["<1", "<1", "<1", "2", "3"])
    with pytest.warns(UserWarning, match="of 200 resamples failed"):
        draws = result.bootstrap(200, seed=0, statistic=lambda r: r.cdf(None, [1, 2])["estimate"])
    assert_array_equal(draws.at, [1, 2])
    # A resample fails if it has one category: 0.6^5 + 2 * 0.2^5, or about 8% of them.
    assert 5 < draws.n_failed == np.isnan(draws.alpha).all(axis=1).sum() < 30
    shares = 1 / (1 + np.exp(-draws.alpha))
    assert_allclose(shares, draws.statistic)
    assert_allclose(5 * shares, np.round(5 * shares), atol=1e-9)
    assert (shares[:, 0] == shares[:, 1]).any() and (shares[:, 1] == 1).any()


@pytest.mark.parametrize("middle", [False, True])
@pytest.mark.parametrize("distance", [12, 15, 18])
def test_a_cut_that_the_data_barely_hold_keeps_its_digits(distance, middle):
    """One row, or half of them, lies so far over the rest that a cut floats between them."""
    X, y, _ = simulate(200, 1, "probit", limits=False, digits=1)
    far = np.arange(200) < (100 if middle else 1)
    cluster, offset = np.arange(200) % 20, (distance + 3) * far
    result = cpmcore.fit(X, y + offset, link="probit", offset=offset, cluster=cluster)
    book = Textbook(X, *ranges(y + offset), "probit", offset=offset)
    # Cholesky's method, since pivoting would mix that cut's tiny row with the others.
    moves = cho_solve(cho_factor(book.information(theta(result))), book.scores(theta(result)).T)
    by_cluster = moves @ (cluster[:, None] == np.arange(20))
    assert_allclose(errors(result), np.linalg.norm(by_cluster, axis=1), rtol=1e-6)
    between = (distance + 3) / 2
    slopes = LAWS["probit"].pdf(result.alpha - between) * np.diff(result.anchors)
    error = result.mean([0], offset=between)["std_error"]
    assert_allclose(error, np.linalg.norm(slopes @ by_cluster[:-1]), rtol=1e-6)
