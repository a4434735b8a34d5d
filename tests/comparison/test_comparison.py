from pkgutil import resolve_name

import pytest

from comparison.draws import THRESHOLDS, Draw
from comparison.verdicts import compare


@pytest.mark.parametrize("seed", range(10, 50))
def test_a_model_drawn_at_random_is_the_dense_fit(seed):
    print(draw := Draw(seed))
    compare(draw)


@pytest.mark.parametrize("name", THRESHOLDS)
def test_each_threshold_is_there_to_be_set(name):
    assert resolve_name(f"cpmcore.{name}") != THRESHOLDS[name]
