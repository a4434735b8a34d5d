"""`fit_many`, alone and on a Dask cluster."""

import os
import threading
import time

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

import cpmcore
from cpmcore import InputError


def panel(n=200, count=12):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, 2))
    Y = X[:, :1] * np.linspace(0, 0.6, count) + rng.logistic(size=(n, count))
    Y[rng.random(Y.shape) < 0.05] = np.nan
    limits = rng.uniform(-2, 0, count)
    return X, np.maximum(Y, limits), limits > Y


def test_each_outcome_is_its_own_fit(link):
    X, Y, below = panel()
    cluster = np.arange(200) // 4
    table = cpmcore.fit_many(X, Y, below=below, link=link, cluster=cluster)
    for k in (0, 11):
        rows = ~np.isnan(Y[:, k])
        one = cpmcore.fit(
            X[rows], Y[rows, k], below=below[rows, k], link=link, cluster=cluster[rows]
        )
        own = table[table.outcome == k]
        assert_allclose(own[one.tidy().columns], one.tidy(), rtol=1e-9)
        assert own[["n_obs", "n_censored"]].iloc[0].tolist() == [rows.sum(), below[:, k].sum()]


def test_failures_are_reported_and_left_out_of_the_adjustment():
    X, Y, below = panel()
    Y[:, 1], Y[:, 2], Y[:, 3], Y[0, 4], below[:, 1:5] = 5, X[:, 0], np.nan, np.inf, False
    table = cpmcore.fit_many(X, pd.DataFrame(Y).add_prefix("a"), below=below, names=["u", "v"])
    table = table[table.term == "u"].set_index("outcome")
    assert table["status"][:6].tolist() == ["ok", "error", "separation", "error", "error", "ok"]
    assert "one category" in table["message"]["a1"] and "'u'" in table["message"]["a2"]
    assert_array_equal(table["p_adjusted"].isna(), table["status"] != "ok")
    p = table["p_value"].dropna().sort_values()
    expected = np.minimum.accumulate((p * 8 / np.arange(1, 9))[::-1])
    assert_allclose(table["p_adjusted"][expected.index], expected)


def test_lab_text_with_a_limit_for_each_outcome():
    X, Y, below = panel(count=3)
    texts = np.where(below, "ND", np.where(np.isnan(Y), "", Y.astype(str)))
    found = cpmcore.fit_many(X, texts, limit=np.nanmin(Y, axis=0))
    assert_frame_equal(found, cpmcore.fit_many(X, Y, below=below))


def test_faults_common_to_all_outcomes_stop_the_call():
    X, Y, below = panel()
    with pytest.raises(InputError, match="below has shape"):
        cpmcore.fit_many(X, Y, below=below[:, 0])
    with pytest.raises(InputError, match="another order"):
        cpmcore.fit_many(X, pd.DataFrame(Y), below=pd.DataFrame(below).iloc[:, ::-1])
    with pytest.raises(InputError, match="'x1' of X is missing"):
        cpmcore.fit_many(Y, Y)


def test_workers_and_progress(capsys):
    X, Y, below = panel()
    serial = cpmcore.fit_many(X, Y, below=below)
    assert capsys.readouterr().err == ""
    assert cpmcore.fit_many(X, Y, below=below, n_jobs=2, progress=True).equals(serial)
    assert "12/12" in capsys.readouterr().err
    with joblib.parallel_config("loky"):
        assert cpmcore.fit_many(X, Y, below=below, n_jobs=2).equals(serial)


@pytest.fixture
def client():
    distributed = pytest.importorskip("distributed")
    import dask

    with (
        # By default the cluster gives up a killed worker if its restart takes over 15 s.
        dask.config.set({"distributed.deploy.lost-worker-timeout": "120s"}),
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


def test_dask_gives_the_serial_results_even_if_a_worker_is_killed(client):
    X, Y, below = panel(3000, 600)
    result = cpmcore.fit(X, np.nan_to_num(Y[:, 0]))
    serial, draws = cpmcore.fit_many(X, Y, below=below), result.bootstrap(600, seed=1)
    scheduler = client.cluster.scheduler

    def while_a_worker_dies(call):
        client.wait_for_workers(2, timeout=120)
        pids, killed, done = client.run(os.getpid), [], threading.Event()

        def kill_a_busy_worker():
            while not killed and not done.is_set():
                for address, worker in list(scheduler.workers.items()):
                    if worker.processing and address in pids and not killed:
                        os.kill(pids[address], 9)
                        killed.append(address)
                time.sleep(0.002)

        killer = threading.Thread(target=kill_a_busy_worker)
        killer.start()
        try:
            answer = call()
        finally:
            done.set()
            killer.join()
        assert killed and killed[0] not in scheduler.workers
        return answer

    with joblib.parallel_config("dask"):
        assert cpmcore.fit_many(X, Y, below=below, n_jobs=-1).equals(serial)
        assert while_a_worker_dies(lambda: cpmcore.fit_many(X, Y, below=below, n_jobs=-1)).equals(
            serial
        )
        assert_array_equal(
            while_a_worker_dies(lambda: result.bootstrap(600, seed=1, n_jobs=-1)).beta, draws.beta
        )
