import os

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
