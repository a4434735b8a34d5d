"""What `joblib.parallel_config` asks for is done, and shared rows travel once."""

import os
import sys
import threading

import joblib
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal
from textbook import simulate

import cpmcore
from cpmcore._batch import bootstrap, pickling

X, Y, FLAGS = simulate(200)
RESULT = cpmcore.fit(X, Y, **FLAGS)
G = np.random.default_rng(1).binomial(2, 0.1, (200, 400)).astype(np.int8)


def test_the_configured_number_of_workers_is_used():
    meeting = threading.Barrier(2, timeout=30)

    def in_pairs(refit):
        return -1 if threading.current_thread() is threading.main_thread() else meeting.wait()

    with joblib.parallel_config(n_jobs=2):
        assert sorted(RESULT.bootstrap(4, seed=1, statistic=in_pairs).statistic) == [0, 0, 1, 1]
        assert (RESULT.bootstrap(4, seed=1, statistic=in_pairs, n_jobs=1).statistic == -1).all()


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_the_multiprocessing_backend():
    serial = RESULT.bootstrap(8, seed=1), RESULT.score_scan(G), cpmcore.fit_many(X, G[:, :4])
    with joblib.parallel_config("multiprocessing", n_jobs=2):
        draws = RESULT.bootstrap(8, seed=1, statistic=lambda refit: os.getpid())
        assert_frame_equal(RESULT.score_scan(G), serial[1])
        assert_frame_equal(cpmcore.fit_many(X, G[:, :4]), serial[2])
    assert_array_equal(draws.beta, serial[0].beta)
    assert os.getpid() not in draws.statistic


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("backend", ["loky", "multiprocessing"])
def test_views_of_memory_maps_reach_processes_as_they_are(tmp_path, backend):
    def mapped(array, name, mode="r"):
        np.save(tmp_path / name, array)
        return np.load(tmp_path / name, mmap_mode=mode)

    edited = mapped(0 * G, "edited.npy", "c")
    edited[:] = G
    views = [
        mapped(G.T.copy(), "by_variant.npy").T,
        np.asarray(mapped(G[::-1, ::-1].copy(), "reversed.npy"))[::-1, ::-1],
        mapped(np.asfortranarray(np.vstack([G, G]).T), "fortran.npy")[:, 200:].T,
        edited,
    ]
    covariates = mapped(np.asfortranarray(X.T), "x.npy").T
    scan, many = RESULT.score_scan(G), cpmcore.fit_many(X, G[:, :4])
    with joblib.parallel_config(backend, n_jobs=2):
        for view in views:
            assert_frame_equal(RESULT.score_scan(view), scan)
            assert_frame_equal(cpmcore.fit_many(covariates, view[:, :4]), many)


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_worker_reads_a_dask_array_after_its_parent_has():
    chunked = pytest.importorskip("dask.array").from_array(G, (100, 50))
    serial = RESULT.score_scan(chunked, n_jobs=1)
    with joblib.parallel_config("multiprocessing", n_jobs=2):
        assert_frame_equal(RESULT.score_scan(chunked), serial)


def test_shared_rows_go_to_each_dask_worker_once(monkeypatch):
    distributed, array = pytest.importorskip("distributed"), pytest.importorskip("dask.array")
    copies = []

    def arrive(resampler, state):
        copies.append(vars(resampler).update(state))

    monkeypatch.setattr(bootstrap._Resampler, "__setstate__", arrive, raising=False)
    serial = RESULT.bootstrap(32, seed=1), RESULT.score_scan(G)
    options = {"host": "127.0.0.1", "dashboard_address": None, "protocol": "tcp://"}
    with (
        distributed.LocalCluster(n_workers=2, processes=False, **options) as cluster,
        distributed.Client(cluster) as client,
        joblib.parallel_config("dask", n_jobs=-1),
    ):
        assert_array_equal(RESULT.bootstrap(32, seed=1).beta, serial[0].beta)
        assert len(copies) == 2
        assert_frame_equal(RESULT.score_scan(array.from_array(G, (100, 50))), serial[1])
        left = client.run(lambda dask_worker: [n for n in dask_worker.plugins if "cpmcore" in n])
        assert list(left.values()) == [[], []]


@pytest.mark.parametrize("n_jobs", [0, 1.5, True, "all"])
def test_a_number_of_workers_that_is_none(n_jobs):
    with pytest.raises(cpmcore.InputError, match="n_jobs"):
        RESULT.score_scan(G, n_jobs=n_jobs)


def test_a_dask_cluster_with_one_thread_in_all():
    distributed = pytest.importorskip("distributed")
    serial = RESULT.score_scan(G)
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with (
        distributed.LocalCluster(n_workers=1, processes=False, protocol="tcp://", **options) as one,
        distributed.Client(one),
        joblib.parallel_config("dask", n_jobs=-1),
    ):
        assert_frame_equal(RESULT.score_scan(G), serial)


def map_and_rival(folder):
    np.save(folder / "g.npy", G)
    np.save(folder / "other.npy", G[::-1])
    return np.load(folder / "g.npy", mmap_mode="r")


@pytest.mark.skipif(sys.platform == "win32", reason="a mapped file is locked")
@pytest.mark.parametrize("fate", ["replaced", "removed"])
def test_a_map_is_read_and_not_the_file_that_has_its_name(tmp_path, fate):
    mapped, scan = map_and_rival(tmp_path), RESULT.score_scan(G)
    (tmp_path / "g.npy").unlink()
    if fate == "replaced":
        (tmp_path / "other.npy").rename(tmp_path / "g.npy")
    with joblib.parallel_config("loky", n_jobs=2):
        assert_frame_equal(RESULT.score_scan(mapped), scan)


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere a map is copied or locked")
def test_a_map_travels_by_name_and_a_file_replaced_on_the_way_is_noticed(tmp_path):
    opened, (data, [(whole, view)]) = pickling.Parcel(map_and_rival(tmp_path)[:, 3:9]).__reduce__()

    def arrive():
        again = np.load(whole.filename, mmap_mode="r")
        return pickling.call(pickling.Parcel(np.array), opened(data, [(again, view)]))

    assert_array_equal(arrive(), G[:, 3:9])
    (tmp_path / "other.npy").replace(tmp_path / "g.npy")
    with pytest.raises(cpmcore.InputError, match="replaced"):
        arrive()
