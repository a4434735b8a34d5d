from pkgutil import resolve_name

import pytest

from comparison.checks import CHECKS
from comparison.draws import OPTIONS, THRESHOLDS, Draw
from comparison.verdicts import checks_of, compare

QUICK = range(150)


@pytest.mark.parametrize("seed", QUICK)
def test_a_model_drawn_at_random_is_the_dense_fit(seed):
    print(draw := Draw(seed))
    compare(draw)


def test_the_quick_run_has_every_check_and_every_common_option():
    assert {check for seed in QUICK for check in checks_of(seed)} == set(CHECKS)
    drawn = [vars(Draw(seed).options) for seed in QUICK]
    for name, weights in OPTIONS.items():
        common = {
            value for value, weight in weights.items() if weight >= sum(weights.values()) / 20
        }
        assert common <= {options[name] for options in drawn}, name


@pytest.mark.parametrize("name", THRESHOLDS)
def test_each_threshold_is_there_to_be_set(name):
    assert resolve_name(f"cpmcore.{name}") != THRESHOLDS[name]
