"""The jackknife, its degrees of freedom, and what a fit says of its clusters and weights."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from textbook import Textbook, errors, ranges, simulate, theta

import cpmcore
from cpmcore import InputError


def trial(clusters=40, treated=3, size=5, seed=0):
    rng = np.random.default_rng(seed)
    cluster = np.arange(clusters).repeat(size)
    X = np.column_stack([cluster < treated, rng.normal(size=len(cluster))])
    latent = 0.7 * X[:, 1] + 0.7 * rng.normal(size=clusters)[cluster] + rng.logistic(size=len(X))
    return X, cpmcore.Outcome.from_limits(latent, lower=-1.0), cluster


def fit(X, y, cluster, cov="jackknife", **options):
    return cpmcore.fit(X, y, cluster=cluster, cov=cov, names=["treated", "age"], **options)


@pytest.mark.parametrize("link", ["logit", "probit"])
@pytest.mark.parametrize("penalty", [0.0, 2.0])
def test_one_step_is_close_to_leaving_each_cluster_out(link, penalty):
    X, y, cluster = trial(size=8)
    result = fit(X, y, cluster, link=link, penalty=penalty)
    refits = [  # a penalty goes with each column's spread, which must not change here
        cpmcore.fit(X[keep], y[keep], link=link, penalty=penalty * X.var(0) / X[keep].var(0))
        for keep in cluster != np.arange(40)[:, None]
    ]
    moves = np.array([[*(r.beta - result.beta), r.alpha[0] - result.alpha[0]] for r in refits])
    exact = np.sqrt(39 / 40 * (moves**2).sum(axis=0))
    assert_allclose([*result.beta_se, result.alpha_se[0]], exact, rtol=0.05)


def test_a_share_gets_the_textbook_jackknife_and_t():
    """With equal clusters, that is the one-sample t interval of the clusters' own shares."""
    y, cluster = np.random.default_rng(0).integers(0, 2, 120), np.arange(120) // 10
    result = cpmcore.fit(None, y, cluster=cluster, cov="jackknife")
    shares = (y == 0).reshape(12, 10).mean(axis=1)
    assert_allclose(result.cdf(None, 0)["std_error"], stats.sem(shares))
    assert_allclose(result._model.covariance.df_at(np.empty((1, 0)), np.array([1])), 11)


def dense_jackknife(X, y, flags, cluster, result, weights):
    """The covariance, and the hat matrix's parts, with every matrix written out."""
    book = Textbook(X, *ranges(y, **flags), result.link, weights)
    at, K, G = theta(result), book.K - 1, cluster.max() + 1
    members = np.arange(G)[:, None] == cluster

    def g_eta(shift):  # the derivative of each row's log-likelihood in its eta
        book.offset = np.full(len(X), shift)
        return -book.scores(at)[:, :K].sum(axis=1)

    w = np.abs(g_eta(-1e-5) - g_eta(1e-5)) / 2e-5
    T = np.c_[X, np.ones(len(X))]
    u, N = members @ (g_eta(0.0)[:, None] * T), T.T * w @ T
    even = G / (G - 1)
    moves = even * np.linalg.solve(book.information(at), (members @ book.scores(at)).T).T
    for g, own in enumerate(members):
        extra = np.linalg.solve(N - T.T * (w * own) @ T, u[g]) - even * np.linalg.solve(N, u[g])
        moves[g] += np.r_[np.full(K, -extra[-1]), extra[:-1]]
    return moves.T @ moves / even, T, w


@pytest.mark.parametrize("size", [1, 2, 7])
def test_every_variance_matches_dense_algebra(link, size):
    X, y, flags = simulate(90, link=link, digits=1)
    rng = np.random.default_rng(0)
    cluster, weights = rng.permutation(90) // size, rng.uniform(0.5, 3, 90)
    result = fit(X, y, cluster if size > 1 else None, link=link, weights=weights, **flags)
    V = dense_jackknife(X, y, flags, cluster, result, weights)[0]
    assert_allclose(errors(result), np.sqrt(V.diagonal()), rtol=1e-5)
    assert_allclose(result.beta_cov, V[-2:, -2:], rtol=1e-5)
    model, h, x = result._model, rng.normal(size=(3, len(V) - 2)), rng.normal(size=(3, 2))
    z = (x - h.sum(axis=1, keepdims=True) * model.centre) / model.scale
    found = model.covariance.variance(np.pad(h, ((0, 0), (1, 1))), z)
    assert_allclose(found, (np.c_[h, -x] @ V @ np.c_[h, -x].T).diagonal(), rtol=1e-5)


@pytest.mark.parametrize("clusters", [12, 400])
def test_degrees_of_freedom_are_those_of_the_hat_matrix(clusters):
    """Bell and McCaffrey's construction, in n x n matrices. Past 300 clusters, those with the
    least leverage are taken together."""
    X, y, flags = simulate(480, digits=0)
    cluster = np.arange(480) % clusters
    X[:, 0] = cluster < 4
    result = fit(X, y, cluster, **flags)
    _, T, w = dense_jackknife(X, y, flags, cluster, result, None)
    U = np.sqrt(w)[:, None] * T
    residual, rows = np.eye(480) - U @ np.linalg.pinv(U), np.linalg.pinv(U)[:2]
    P = np.array(  # (clusters, n, 2): how each cluster's move depends on the errors
        [
            residual[:, own] @ np.linalg.solve(residual[np.ix_(own, own)], rows[:, own].T)
            for own in (cluster == g for g in range(clusters))
        ]
    )
    tolerance = 1e-6 if clusters < 300 else 0.01
    grams = [P[..., k] @ P[..., k].T for k in range(2)]
    df = [np.trace(gram) ** 2 / (gram**2).sum() for gram in grams]
    table = result.tidy()
    assert_allclose(table["df"], df, rtol=tolerance)
    t = stats.t(table["df"])
    assert_allclose(table["p_value"], 2 * t.sf(np.abs(result.beta / result.beta_se)))
    assert_allclose(table["conf_high"], result.beta + t.ppf(0.975) * result.beta_se)
    tests = result.anova("wald")
    assert_allclose(tests["statistic"], table["statistic"] ** 2)
    assert_allclose(tests[["p_value", "df_denominator"]], table[["p_value", "df"]], rtol=1e-6)

    P = P @ np.linalg.inv(np.linalg.cholesky(np.einsum("gis,git->st", P, P))).T
    cov = np.einsum("gis,hit->ghst", P, P, optimize=True)
    spread = (np.einsum("ghss->gh", cov) ** 2).sum() + np.einsum("ghst,ghts->", cov, cov)
    assert_allclose(result._model.covariance.joint_df([0, 1]), 6 / spread, rtol=tolerance)


def test_t_reaches_contrasts_predictions_and_the_summary():
    result = fit(*trial())
    table = result.tidy()
    assert table["df"]["treated"] < 3 and table["df"]["age"] > 20
    ends = ["conf_low", "conf_high"]
    assert_allclose(result.contrast([0, 0], [1, 0])[ends], table[ends][:1])
    cdf = result.cdf([[0, 0], [1, 0]], 0.5)
    width = stats.logistic.ppf(cdf["conf_high"]) - stats.logistic.ppf(cdf["estimate"])
    critical = width * cdf["estimate"] * (1 - cdf["estimate"]) / cdf["std_error"]
    assert 1.97 < critical[0] < 2.1 and critical[1] > 3
    text = str(result.summary())
    assert "jackknife" in text and "Wald F" in text and " df " in text


@pytest.mark.parametrize("treated", [1, 2, 5])
def test_the_sandwich_names_a_term_that_few_clusters_carry(treated):
    with pytest.warns(UserWarning, match="Few clusters carry 'treated': .*jackknife") as caught:
        result = fit(*trial(treated=treated), cov=None)
    assert len(caught) == 1 and str(caught[0].message) in str(result.summary())


@pytest.mark.parametrize("own", [1, 4])
def test_the_sandwich_names_a_stratum_that_few_clusters_carry(own, tmp_path):
    X, y, cluster = trial(treated=20, size=12)
    match = "Few clusters carry the intercepts and predictions of stratum 'small': .* of 40"
    with pytest.warns(UserWarning, match=match):
        result = fit(X, y, cluster, None, strata=np.where(cluster < own, "small", "large"))
    result.save(tmp_path / "model.cpm")
    assert "stratum 'small'" in str(cpmcore.load(tmp_path / "model.cpm").stratum("small").summary())


def test_the_sandwich_notices_a_cluster_that_holds_most_rows():
    _, y, cluster = trial()
    with pytest.warns(UserWarning, match="Few clusters carry the intercepts and predictions: "):
        cpmcore.fit(None, y, cluster=np.maximum(cluster, 20))


def test_a_joint_test_needs_more_clusters():
    _, y, cluster = trial(clusters=32)
    data = {"y": y, "arm": (cluster % 4).astype(str)}
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = cpmcore.cpm("y ~ arm", data, cluster=cluster)
        assert "Wald chi-squared" in str(result.summary())
    with pytest.warns(UserWarning, match="Too few clusters carry 'arm.*jointly.*jackknife"):
        result.anova("wald")


def test_one_cluster_alone_gets_no_test():
    with pytest.warns(UserWarning, match="One cluster alone carries 'treated',"):
        result = fit(*trial(treated=1))
    table = result.tidy()[["std_error", "p_value", "conf_low", "conf_high"]]
    assert table.loc["treated"].isna().all() and table.loc["age"].notna().all()
    assert result.anova("wald")["p_value"].isna().tolist() == [True, False]
    assert result.cdf([[0, 0], [1, 0]], 0.5)["conf_low"].isna().tolist() == [False, True]
    assert result.quantile([[0, 0], [1, 0]], 0.6)["conf_low"].isna().tolist() == [False, True]
    assert "not tested" in str(result.summary())


def test_ordinary_fits_are_silent():
    X, y, cluster = trial(treated=20)
    weights = np.random.default_rng(0).integers(1, 2000, len(X))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fit(X, y, cluster, cov=None)
        fit(*trial(clusters=8))
        counts = fit(X, y, None, cov=None, weights=weights)
        vouched = fit(X, y, None, cov="model", weights=weights + 0.5)
        sampled = fit(X, y, None, cov="sandwich", weights=weights + 0.5)
    assert f"as counts, as if there were {weights.sum():,} independent" in str(counts.summary())
    assert "as counts" in str(vouched.summary())
    assert "as sampling weights" in str(sampled.summary())
    assert "Weights" not in str(fit(X, y, cluster).summary())


@pytest.mark.parametrize(("scale", "way"), [(1000, "small"), (0.005, "large")])
def test_sampling_weights_taken_as_counts_bring_a_warning(scale, way):
    X, y, _ = trial(treated=20)
    weights = scale * np.random.default_rng(0).uniform(0.5, 1.5, len(X))
    with pytest.warns(UserWarning, match=f"sampling weights, .* too {way}") as caught:
        naive = cpmcore.fit(X, y, weights=weights)
    stated = float(str(caught[0].message).split("about ")[1].split()[0])
    ratio = cpmcore.fit(X, y, weights=weights, cov="sandwich").beta_se / naive.beta_se
    assert_allclose(np.maximum(ratio, 1 / ratio), stated, rtol=0.2)


def test_the_jackknife_ignores_the_scale_of_the_weights():
    X, y, cluster = trial()
    weights = np.random.default_rng(0).uniform(1, 9, len(X))
    small, large = (fit(X, y, cluster, weights=k * weights).tidy() for k in (1e-6, 1e6))
    assert_allclose(small, large, rtol=1e-6)


def test_many_rows_have_the_degrees_of_freedom_of_each_alone():
    X, y, cluster = trial()
    covariance, x = (
        fit(X, y, cluster)._model.covariance,
        np.random.default_rng(0).normal(size=(99, 2)),
    )
    cuts = np.ones(99, np.int64)
    alone = [covariance.df_at(row[None], cuts[:1])[0] for row in x]
    assert_allclose(covariance.df_at(x, cuts), alone, rtol=1e-9)


def test_what_the_jackknife_refuses():
    X, y, cluster = trial()
    with pytest.raises(InputError, match="independent rows"):
        fit(X, y, cluster).anova("lr")


@pytest.mark.parametrize("per_cluster", [1, 3])
def test_with_groups_it_is_near_leaving_each_cluster_out(per_cluster):
    """Three of twelve clusters are exposed, so the sandwich is far too small."""
    rng = np.random.default_rng(5)
    group = np.repeat(np.arange(12 * per_cluster), 24 // per_cluster)
    cluster = group // per_cluster
    X = np.c_[cluster < 3, rng.normal(size=len(group))]
    y = np.round(X @ [0.5, 0.5] + rng.normal(size=36)[group] + rng.logistic(size=len(group)))
    options = {"groups": group, "cluster": None if per_cluster == 1 else cluster}
    result = cpmcore.fit(X, y, cov="jackknife", **options)
    moves = [
        cpmcore.fit(X[kept], y[kept], groups=group[kept]).beta - result.beta
        for kept in (cluster != k for k in range(12))
    ]
    by_refits = np.sqrt(11 / 12 * np.sum(np.square(moves), axis=0))
    assert_allclose(result.beta_se, by_refits, rtol=0.03)
    with pytest.warns(cpmcore.InferenceWarning, match="Use cov='jackknife'"):
        assert cpmcore.fit(X, y, cov="sandwich", **options).beta_se[0] < 0.92 * by_refits[0]
    assert 2 < result.tidy()["df"].iloc[0] < 5


@pytest.mark.filterwarnings("ignore:Nearly all 200 results")
def test_interval_fits_compare_by_their_likelihoods():
    """Current-status data, where each link leaves other categories empty."""
    rng = np.random.default_rng(0)
    x, visit = rng.normal(size=200), rng.normal(size=200)
    early = x + rng.logistic(size=200) < visit
    y = cpmcore.Outcome.from_intervals(
        np.where(early, -np.inf, visit), np.where(early, visit, np.inf)
    )
    fits = [cpmcore.fit(x, y, link=link) for link in ("logit", "loglog", "cloglog")]
    null = cpmcore.fit(None, y)
    assert len({len(result.alpha) for result in [*fits, null]}) > 1
    counts = [result.aic / 2 + result.loglik - len(result.beta) for result in [*fits, null]]
    assert_allclose(counts, counts[0])
