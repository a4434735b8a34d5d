import os
import signal

import pytest
from hypothesis import HealthCheck, settings

from cpmcore._core import links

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
