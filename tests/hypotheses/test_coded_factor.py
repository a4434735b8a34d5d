"""A factor that is held as codes gives the answers of its columns, and is never written out."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cpmcore
from cpmcore._checks import constant_slopes, varying_slopes
from cpmcore._covariance import arrays, inverse
from cpmcore._formula import design

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::RuntimeWarning")


def plates(n, levels):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(n, 2)), columns=["x", "z"])
    data["plate"], data["lab"] = np.arange(n) % levels, rng.integers(0, 2, n)
    data["clinic"], data["w"] = rng.integers(0, n // 4, n), rng.uniform(1, 3, n)
    data["y"] = data.x + np.sin(data.plate) / 2 + rng.logistic(size=n)
    data["low"] = data.y.round(1) - (rng.random(n) < 0.5) * rng.integers(0, 3, n) / 2
    data["apart"] = data.y.clip(-2).mask(data.plate.isin([3, 7]), -2)
    return data


KINDS = {
    "plain": {},
    "intervals": {"outcome": "between"},
    "strata": {"strata": "lab"},
    "sandwich": {"cluster": "clinic", "weights": "w"},
    "jackknife": {"cluster": "clinic", "cov": "jackknife", "strata": "lab"},
    "separated": {"outcome": "apart"},
}


def fitted(kind, data, terms="x + C(plate) + z"):
    options = dict(KINDS[kind])
    outcome = options.pop("outcome", "y")
    if kind == "intervals":
        between = cpmcore.Outcome.from_intervals(data.low, data.y.round(1))
        options["context"] = {"between": between}
    return cpmcore.cpm(f"{outcome} ~ {terms}", data, **options)


def questions(kind, data):
    result, smaller = fitted(kind, data), fitted(kind, data, "C(plate) + x")
    G = np.c_[np.cos(data.index), data.y > 5, data.y + 9 * data.z, data.plate == 2]
    yield lambda: result.anova("score")["statistic"]
    if kind not in ("sandwich", "jackknife"):
        yield lambda: result.lr_test(smaller)
    if kind == "separated":
        yield lambda: result.profile_intervals("C(plate)[T.3]")
    else:
        yield lambda: result.score_scan(G)[["estimate", "std_error", "statistic"]]
        yield lambda: (lambda c: np.r_[c.tests["statistic"], c.slopes["conf_low"]])(
            result.check_slopes(2)
        )


@pytest.mark.parametrize("kind", KINDS)
def test_codes_give_the_answers_of_columns(kind, monkeypatch):
    data = plates(500, 21)
    with monkeypatch.context() as patch:
        patch.setattr(design, "_MANY_LEVELS", 1000)
        wanted = [ask() for ask in questions(kind, data)]
    monkeypatch.setattr(arrays, "BLOCK", 5000)
    monkeypatch.setattr(varying_slopes, "_BLOCK", 5000)
    monkeypatch.setattr(inverse, "LARGE", 0)
    for ask, answer in zip(questions(kind, data), wanted, strict=True):
        assert_allclose(ask(), answer, rtol=2e-5, atol=1e-8)


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "separated"])
def test_a_large_factor_is_held_constant_in_the_check_of_the_others(kind, monkeypatch):
    result = fitted(kind, plates(500, 21))
    whole = result.check_slopes(2)
    monkeypatch.setattr(constant_slopes, "_MOST_LEVELS", 20)
    check = result.check_slopes(2)
    assert_allclose(check.tests.loc[["x", "z"]], whole.tests.loc[["x", "z"]], rtol=1e-6)
    assert check.tests["df"].tolist() == [1, 0, 1, 2] and set(check.slopes["term"]) == {"x", "z"}
    assert "'C(plate)' has over 20 levels" in check.notes[-1]


@pytest.mark.parametrize("kind", ["plain", "sandwich", "separated"])
def test_no_question_makes_an_array_of_rows_by_levels(kind, monkeypatch):
    n, levels = 12_000, 150
    monkeypatch.setattr(arrays, "BLOCK", 1 << 15)
    monkeypatch.setattr(varying_slopes, "_BLOCK", 1 << 15)
    monkeypatch.setattr(inverse, "LARGE", 0)
    for warm_up in questions(kind, plates(500, 21)):  # imports take memory too
        warm_up()
    for ask in questions(kind, plates(n, levels)):
        tracemalloc.start()
        try:
            ask()
            assert tracemalloc.get_traced_memory()[1] < 0.75 * 8 * n * levels
        finally:
            tracemalloc.stop()
