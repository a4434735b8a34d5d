"""`score_scan` on rare candidates, missing values, and arrays that are stored elsewhere."""

import itertools
import threading

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import sparse, special, stats
from textbook import simulate

import cpmcore
from cpmcore._batch import scan
from cpmcore._threads import threads

X, Y, FLAGS = simulate(300)
RESULT = cpmcore.fit(X, Y, **FLAGS)
G = np.random.default_rng(1).binomial(2, 0.1, (300, 1000)).astype(np.int8)


def test_a_single_carrier_gets_the_p_value_of_its_rank():
    y = np.arange(2000)
    p = cpmcore.fit(None, y).score_scan(np.eye(2000, dtype=bool))["p_value"].to_numpy()
    exact = 2 * np.minimum(y + 1, 2000 - y) / 2000
    tail = (exact > 0.001) & (exact < 0.1)
    assert_allclose(p[tail], exact[tail], rtol=0.2)
    assert p.min() >= 0.001
    assert_allclose(cpmcore.fit(y == 1990, y).anova("score")["p_value"], p[1990])


def test_two_carriers_against_every_pair():
    pairs = np.array(list(itertools.combinations(range(100), 2)))
    carriers = np.zeros((100, len(pairs)), np.int8)
    carriers[pairs.T, np.arange(len(pairs))] = 1
    p = cpmcore.fit(None, np.arange(100)).score_scan(carriers)["p_value"]
    for alpha in (0.05, 0.01):
        assert 0.7 * alpha < (p < alpha).mean() < 1.3 * alpha
    assert p.min() >= 2 / len(pairs)


def test_carriers_among_a_few_detections_against_fishers_test(link):
    detected = np.arange(2000) >= 1900
    carriers = np.zeros((2000, 4))
    for k in range(4):
        carriers[np.r_[: 8 - k, 1950 : 1952 + k], k] = 1
    p = cpmcore.fit(None, detected, link=link).score_scan(carriers)["p_value"]
    at_least, more = (stats.hypergeom.sf(np.arange(4) + k, 2000, 100, 10) for k in (1, 2))
    assert (2 * more < p).all()
    # Under the cloglog a detection swells the observed information, and so the p-value.
    assert link == "cloglog" or (p < 2 * at_least).all()


def test_a_rare_level_of_a_factor_does_not_explode():
    y = np.arange(2000)
    levels = np.column_stack([y == 1990, y % 2])
    result = cpmcore.cpm("y ~ C(g)", {"y": y, "g": np.where(levels[:, 0], 2, levels[:, 1])})
    assert 0.01 < result.anova("score")["p_value"].iloc[0] < 0.1


@pytest.mark.parametrize("stratified", [False, True])
def test_carriers_in_a_small_lab_with_a_high_limit_keep_their_power(stratified):
    rng, lab = np.random.default_rng(0), np.arange(2000) < 200
    x, latent = rng.normal(size=2000), rng.logistic(size=2000)
    y = cpmcore.Outcome.from_limits(latent, lower=np.where(lab, 3, -3))
    g = np.zeros(2000)
    g[np.flatnonzero(~y.below)[:5]] = g[np.flatnonzero(y.below)[:5]] = 1
    whole = cpmcore.fit(x, y, strata=lab) if stratified else cpmcore.fit(np.c_[x, lab], y)
    alone = cpmcore.fit(x[lab], y[lab]).score_scan(g[lab])["p_value"][0]
    assert alone < 1e-3 and 1 / 4 < whole.score_scan(g)["p_value"][0] / alone < 4


def test_a_batch_as_strata_has_the_power_of_a_batch_as_a_covariate():
    rng, batch = np.random.default_rng(0), np.arange(2000) < 200
    x, g = rng.normal(size=2000), np.arange(2000) < 40
    latent = x + 2 * g + rng.logistic(size=2000)
    y = cpmcore.Outcome.from_limits(latent, lower=np.where(batch, 2.85, -2.55))
    fits = cpmcore.fit(x, y, strata=batch), cpmcore.fit(np.c_[x, batch], y)
    assert_allclose(*(fit.score_scan(g)["statistic"] for fit in fits), rtol=0.1)


def test_a_robust_scan_in_other_processes():
    joblib = pytest.importorskip("joblib")
    result = cpmcore.fit(X, Y, cluster=np.arange(300) // 3, cov="jackknife", **FLAGS)
    with joblib.parallel_config("loky", n_jobs=2):
        found = result.score_scan(G)
    assert_frame_equal(found, result.score_scan(G))


def test_a_p_value_too_small_for_a_float_comes_from_the_statistic():
    mpmath = pytest.importorskip("mpmath")
    high = np.arange(4000) >= 2000
    statistic = cpmcore.fit(None, high).score_scan(high)["statistic"][0]
    recipe = -(np.log(2) + special.log_ndtr(-np.sqrt(statistic))) / np.log(10)
    assert_allclose(recipe, float(-mpmath.log10(mpmath.erfc(mpmath.sqrt(4000 / 2)))))


def test_gaps_take_the_mean_of_the_fitted_rows():
    weights = np.arange(300) % 3
    result = cpmcore.fit(X, Y, weights=weights, **FLAGS)
    gaps = np.random.default_rng(0).random((300, 5)) < 0.1
    masked = np.ma.array(G[:, :5], mask=gaps)
    filled = np.where(gaps, np.ma.average(masked, 0, weights), G[:, :5])
    for form in (masked, np.where(gaps, np.nan, G[:, :5]).astype(np.float32)):
        assert_frame_equal(result.score_scan(form, fill_missing=True), result.score_scan(filled))
        with pytest.warns(UserWarning, match="fill_missing=True"):
            assert result.score_scan(form)["p_value"].isna().all()
    with pytest.warns(UserWarning, match="No test"):
        assert result.score_scan(np.full(300, np.nan), fill_missing=True)["status"][0] != "ok"


def test_sparse_candidates():
    assert_frame_equal(RESULT.score_scan(sparse.csr_array(G)), RESULT.score_scan(G))


@pytest.mark.parametrize("library", ["dask", "zarr"])
def test_a_stored_array_is_read_once_and_never_whole(library, monkeypatch, tmp_path):
    zarr = pytest.importorskip("zarr")
    stored = zarr.open(str(tmp_path / "g"), mode="w", shape=G.shape, chunks=(150, 50), dtype="i1")
    stored[:] = G
    sizes, read = [], type(stored).__getitem__

    def counted(array, part):
        sizes.append((block := read(array, part)).size)
        return block

    monkeypatch.setattr(type(stored), "__getitem__", counted)
    if library == "dask":
        stored = pytest.importorskip("dask.array").from_zarr(stored)
    assert_frame_equal(RESULT.score_scan(stored), RESULT.score_scan(G))
    assert sum(sizes) == G.size and max(sizes) <= G.size / 8


def test_a_scan_uses_every_core(monkeypatch):
    meeting, work = threading.Barrier(2, timeout=30), scan._scan

    def in_pairs(*arguments):
        meeting.wait()
        return work(*arguments)

    serial = RESULT.score_scan(G, n_jobs=1)
    monkeypatch.setattr(scan, "_scan", in_pairs)
    monkeypatch.setattr(threads, "available", lambda _: 2)
    assert_frame_equal(RESULT.score_scan(G), serial)


@pytest.mark.parametrize("kind", ["strata", "intervals", "offset"])
def test_the_scan_is_near_the_refit_of_any_kind_of_fit(kind):
    rng = np.random.default_rng(2)
    x, g, shift = rng.normal(size=(3, 3000))
    y = x + 0.1 * g + rng.logistic(size=3000)
    low = np.floor(y) - rng.integers(0, 2, 3000)
    options = {
        "strata": {"y": np.where(shift > 0, np.exp(y), y), "strata": shift > 0},
        "intervals": {"y": cpmcore.Outcome.from_intervals(low, low + 2)},
        "offset": {"y": y + shift, "offset": shift},
    }[kind]
    found, refit = cpmcore.fit(x, **options).score_scan(g), cpmcore.fit(np.c_[x, g], **options)
    columns = ["estimate", "std_error"]
    assert_allclose(found[columns].iloc[0], refit.tidy()[columns].iloc[1], rtol=0.01)
