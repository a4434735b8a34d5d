"""Threads, processes, signals and imports."""

import os
import shutil
import subprocess
import sys
import textwrap
from concurrent.futures import ThreadPoolExecutor
from ctypes.util import find_library
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from textbook import simulate

import cpmcore
from cpmcore._core import links
from cpmcore._threads import machine

X, Y, FLAGS = simulate(70_000, 5)
linux = pytest.mark.skipif(sys.platform != "linux", reason="uses fork, signals or CPU affinity")
forks = pytest.mark.skipif(not hasattr(os, "fork"), reason="uses fork")


def python(code, first="cpmcore", **environment):
    run = subprocess.run(
        [sys.executable, "-c", f"import {first}, os, sys, numpy as np\n" + textwrap.dedent(code)],
        env={k: v for k, v in os.environ.items() if k != "OMP_NUM_THREADS"} | environment,
        cwd=Path(__file__).parents[1],
        capture_output=True,
        text=True,
        timeout=100,
    )
    assert run.returncode == 0, run.stderr
    return run.stdout.split()


def test_results_do_not_depend_on_the_number_of_threads(link, monkeypatch):
    monkeypatch.setattr("cpmcore._threads.threads.usable_cpus", lambda: 64)
    one, *others = (cpmcore.fit(X, Y, link=link, n_threads=k, **FLAGS) for k in (1, 2, 7))
    for other in others:
        for name in ("alpha", "beta", "beta_cov", "loglik"):
            assert_array_equal(getattr(one, name), getattr(other, name))


def test_a_formula_makes_the_same_columns_on_threads(monkeypatch):
    monkeypatch.setattr("cpmcore._threads.threads.usable_cpus", lambda: 3)
    monkeypatch.setattr("cpmcore._threads.threads._SERIAL_UNDER", 0)
    data = pd.DataFrame(X[:500, :3], columns=["a", "b", "y"])
    data["g"] = ["u", "v", "w", "v"] * 125
    one, three = (cpmcore.cpm("y ~ rcs(a, 3) + b * g", data, n_threads=k) for k in (1, 3))
    assert_array_equal(one.beta, three.beta)
    assert one._model.variables == three._model.variables
    with pytest.raises(cpmcore.InputError, match="'b' of data is infinite"):
        cpmcore.cpm("y ~ a + b", data.assign(b=float("inf")), n_threads=3)


def test_ties_and_column_order_in_a_threaded_fit():
    outcome = cpmcore.Outcome(Y.round(1), **FLAGS)
    one, two = cpmcore.fit(X, outcome, n_threads=1), cpmcore.fit(X.T.copy().T, outcome, n_threads=2)
    assert one.labels == two.labels
    assert_array_equal(one.beta, two.beta)


def test_vector_and_portable_kernels_agree(link, kernels):
    first = cpmcore.fit(X, Y, link=link, **FLAGS)
    links.use_portable(links.instruction_set() != "portable")
    second = cpmcore.fit(X, Y, link=link, **FLAGS)
    for name in ("beta", "beta_se", "loglik"):
        assert_allclose(getattr(first, name), getattr(second, name), rtol=1e-11, atol=1e-13)


def test_fits_from_several_python_threads():
    def slopes(k):
        return cpmcore.fit(X[k:], Y[k:]).beta

    with ThreadPoolExecutor(4) as pool:
        assert_array_equal(list(pool.map(slopes, range(8))), list(map(slopes, range(8))))


@linux
def test_thread_counts_and_the_portable_switch():
    most = machine.usable_cpus()
    code = """
        info = cpmcore.runtime_info
        print(info()["instruction_set"], info()["threads"], info(10**6)["threads"])
        del os.environ["OMP_NUM_THREADS"]
        print(info()["threads"], info(1)["threads"])
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
        print(info()["threads"], info(2)["threads"])
    """
    found = python(code, OMP_NUM_THREADS="1", CPMCORE_PORTABLE="1")
    assert found == ["portable", "1", str(most), str(most), "1", "1", "1"]


@pytest.mark.parametrize("first", ["cpmcore, threadpoolctl", "threadpoolctl, cpmcore"])
def test_threadpoolctl_limits_the_threads(first):
    pytest.importorskip("threadpoolctl", "3.2")
    code = """
        cpmcore._threads.threads.usable_cpus = lambda: 8
        def show(requested=None):
            print(cpmcore.runtime_info(requested)["threads"])
        with threadpoolctl.threadpool_limits(3):
            show()
            with threadpoolctl.threadpool_limits(1, user_api="openmp"):
                show(), show(2)
            show()
        with threadpoolctl.threadpool_limits(1, user_api="blas"):
            show()
        os.environ["OMP_NUM_THREADS"] = "5"  # a limit that was lifted leaves nothing behind
        show()
    """
    assert python(code, first) == ["3", "1", "2", "3", "8", "5"]


SHORT_OF_THREADS = {
    "after the main thread": """
        threading.Thread(target=lambda: (threading.main_thread().join(), work())).start()
    """,
    "none can start": """
        def refuse(self):
            raise RuntimeError("can't start new thread")

        threading.Thread.start = refuse
        work()
    """,
}


@pytest.mark.parametrize("case", SHORT_OF_THREADS)
def test_the_caller_does_the_work_where_a_pool_would_be_refused(case, tmp_path):
    data = pd.DataFrame(X[:, :3], columns=["a", "b", "y"]).round(6)
    data.to_csv(tmp_path / "rows.csv", index=False)
    code = """
        cpmcore._threads.threads.usable_cpus = lambda: 3
        cpmcore._threads.threads._SERIAL_UNDER = 0

        def work():
            data = cpmcore.read_table(os.environ["ROWS"])
            result = cpmcore.cpm("y ~ a + b", data)
            G = np.random.default_rng(0).integers(0, 3, (len(data), 200), np.int8)
            scan = result.score_scan(G)
            print(result.beta[0], scan.equals(result.score_scan(G, n_jobs=2)), len(scan))
    """
    found = python(code + SHORT_OF_THREADS[case], "cpmcore, threading", ROWS=f"{tmp_path}/rows.csv")
    assert found[1:] == ["True", "200"]
    assert_allclose(float(found[0]), cpmcore.cpm("y ~ a + b", data).beta[0])


FORKS = """
        import signal
        X = np.random.default_rng(0).normal(size=(60_000, 3))
        y = X[:, 0] + np.random.default_rng(1).logistic(size=len(X))

        def slopes():
            import cpmcore
            cpmcore._threads.threads.usable_cpus = lambda: 2
            return cpmcore.fit(X, y).beta.tolist()

        def in_child(check, fork=os.fork):
            if (child := fork()) == 0:
                signal.alarm(60)
                os._exit(0 if check() else 1)
            return os.waitpid(child, 0)[1] == 0
"""


@forks
def test_children_and_grandchildren_have_threads_whatever_the_parent_was_doing():
    code = """
        import ctypes, threading
        from cpmcore._threads.parallel import who_runs
        beta, busy = slopes(), True

        def sound():
            return slopes() == beta and any(who_runs(50, 2, 20_000).any() for _ in range(200))

        def keep_busy():
            while busy:
                who_runs(4, 2, 100)

        print(in_child(lambda: sound() and in_child(sound)))
        print(in_child(sound, ctypes.PyDLL(None).fork))  # of which Python is not told
        threading.Thread(target=keep_busy).start()
        print(all(in_child(sound) for _ in range(5)))
        busy = False
    """
    assert python(FORKS + code) == ["True"] * 3


@linux
def test_a_child_first_imports_cpmcore_after_its_parent_used_openmp():
    if not find_library("gomp"):
        pytest.skip("needs GNU OpenMP")
    code = """
        body = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(lambda _: None)
        ctypes.CDLL("libgomp.so.1").GOMP_parallel(body, None, 2, 0)
        print(in_child(lambda: abs(slopes()[0] - 1) < 0.05))
    """
    assert python(FORKS + code, "ctypes") == ["True"]


@linux
def test_a_signal_handler_forks_in_the_middle_of_a_loop():
    """Both processes go on with the fit."""
    code = """
        import signal
        from cpmcore._core.newton import maximize
        X = np.random.default_rng(0).normal(size=(200_000, 10))
        model = cpmcore.fit(X, np.arange(200_000.0))._model
        children = []

        def climb():
            found = maximize(model.sample.problem, model.cut.copy(), 9 * model.beta, 40, 2, 1e-100)
            return found.beta.tolist()

        beta = climb()
        signal.signal(signal.SIGVTALRM, lambda *_: (children.append(os.fork()), signal.alarm(60)))
        signal.setitimer(signal.ITIMER_VIRTUAL, 0.02)
        same = climb() == beta
        if children == [0]:
            os._exit(0 if same else 1)
        print(same, os.waitpid(children[0], 0)[1])
    """
    assert python(code) == ["True", "0"]


@linux
@pytest.mark.parametrize("threads", [1, 2])
def test_ctrl_c_stops_the_compiled_loop(threads):
    """The tolerance cannot be met, so only the signal ends this fit."""
    code = f"""
        import signal, threading
        from cpmcore._core.newton import maximize
        X = np.random.default_rng(0).normal(size=(300_000, 3))
        model = cpmcore.fit(X, np.arange(300_000.0))._model
        signal.signal(signal.SIGINT, signal.default_int_handler)
        threading.Timer(0.3, os.kill, (os.getpid(), signal.SIGINT)).start()
        try:
            maximize(model.sample.problem, model.cut, model.beta, 10**9, {threads}, 1e-100)
        except KeyboardInterrupt:
            print("stopped", cpmcore.fit(None, [1, 2]).converged)
    """
    assert python(code) == ["stopped", "True"]


def test_an_array_fit_imports_nothing_heavy():
    code = """
        X = np.random.default_rng(0).normal(size=(50_000, 31))
        cpmcore.fit(X[:, 1:], X.sum(axis=1)).beta_se
        result = cpmcore.fit([0, 2, 1, 3], ["<1", "2", "3", "4"])
        result.beta_se, result.alpha_se, result.loglik_null
        heavy = "pandas formulaic narwhals scipy matplotlib joblib threadpoolctl numpy".split()
        print(*set(heavy) & set(sys.modules))
    """
    assert python(code) == ["numpy"]


def test_an_unbuilt_source_folder_explains_itself(tmp_path):
    source = Path(cpmcore.__file__).parent
    shutil.copytree(source, tmp_path / "cpmcore", ignore=shutil.ignore_patterns("*.so", "*.pyd"))
    run = subprocess.run(
        [sys.executable, "-S", "-c", "import cpmcore"], cwd=tmp_path, capture_output=True
    )
    assert b"pip install -e ." in run.stderr
