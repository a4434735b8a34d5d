from dataclasses import replace
from functools import partial
from pkgutil import resolve_name

import numpy as np
import pytest
from numpy.testing import assert_allclose
from textbook import gradient

import cpmcore
from comparison.checks import CHECKS
from comparison.dense import Dense
from comparison.draws import OPTIONS, THRESHOLDS, Draw
from comparison.verdicts import checks_of, compare

QUICK = range(150)
USUAL = {name: max(weights, key=weights.get) for name, weights in OPTIONS.items()}
CORNERS = [
    {"effects": 1, "slopes": 0},
    {"effects": 1, "slopes": 2, "cov": "jackknife", "clusters": 12},
    {"effects": 1, "slopes": 2, "cov": "sandwich", "saved": True},
    {"effects": 2, "slopes": 1, "values": 6, "group_sd": 1.5},
    {"effects": 2, "slopes": 1, "values": 6, "group_sd": 0.0},
    {"scale": 2, "slopes": 2, "cov": "sandwich", "penalty": "one"},
]


@pytest.mark.parametrize("seed", [*QUICK, 17503])  # the last starts from a closed gap
def test_a_model_drawn_at_random_is_the_dense_fit(seed):
    print(draw := Draw(seed))
    compare(draw)


@pytest.mark.parametrize("options", CORNERS, ids=str)
def test_a_corner_that_few_seeds_reach_passes_every_check(options):
    assert compare(Draw(0, **USUAL | options), CHECKS) == "compared"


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


def spoiled(member):
    right = getattr(cpmcore.CPMResult, member)
    return cpmcore.CPMResult, member, property(lambda result: right.fget(result) * 1.003)


def refusal(*_, **__):
    raise cpmcore.InputError("Column x1 is constant.")


@pytest.mark.parametrize("effects", [0, 1])
@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (spoiled("loglik"), "loglik"),
        (spoiled("beta"), "beta"),
        (spoiled("alpha_se"), "error of alpha"),
        ((cpmcore, "fit", refusal), "wrongly refused"),
        ((cpmcore, "fit", partial(cpmcore.fit, max_iter=1)), "the dense fit converges"),
    ],
)
def test_a_fault_is_seen(monkeypatch, fault, message, effects):
    draw = Draw(0, **USUAL | {"slopes": 2, "effects": effects})
    assert compare(draw) == "compared"
    monkeypatch.setattr(*fault)
    with pytest.raises(AssertionError, match=message):
        compare(draw)


def test_the_dense_derivatives_are_those_of_its_likelihood(link):
    """With scale effects and a random slope at once, which takes in every term."""
    rows = Draw(3, **USUAL | {"effects": 2, "slopes": 1, "values": 3}).rows[:16]
    rows = replace(rows, S=np.cos(np.arange(len(rows)))[:, None])
    model = Dense(rows, link, penalty=1.0)
    theta = model.start() + 0.1
    point = model.at(theta)
    model.grid = lambda _: (point.z, point.log_prior)
    assert_allclose(point.gradient, gradient(lambda t: model.at(t).objective, theta), atol=1e-7)
    assert_allclose(point.information, -gradient(lambda t: model.at(t).gradient, theta), atol=1e-7)
