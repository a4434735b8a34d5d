import os
import signal

import pytest
from hypothesis import HealthCheck, settings

from cpmcore._core import links
from cpmcore._threads.machine import usable_cpus

os.environ["MPLBACKEND"] = "agg"
settings.register_profile(
    "quick",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=60,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("quick")


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_auto_num_workers():
    """For `-n auto`: a worker for each CPU that may be used, so that BLAS has none to spare."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    return int(os.environ.get("PYTEST_XDIST_AUTO_NUM_WORKERS") or usable_cpus())


@pytest.fixture(scope="session", autouse=True)
def outside_the_checkout(tmp_path_factory):
    """A Python that a test started there would import the source folder, built or not."""
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("work"))
        yield


@pytest.fixture(params=links.LINKS)
def link(request):
    return request.param


@pytest.fixture(params=["best", "portable"])
def kernels(request):
    """Run a test on the processor's vector kernels, and again on the portable ones."""
    before = links.instruction_set()
    links.use_portable(request.param == "portable")
    yield
    links.use_portable(before == "portable")


@pytest.fixture
def ctrl_c():
    """Python's own handler of SIGINT, which a job in the background starts without."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)
