"""A saved formula never learns from new rows, whatever has become of formulaic."""

import json
import zipfile

import pytest
from formulaic.utils.stateful_transforms import stateful_transform
from numpy.testing import assert_allclose, assert_array_equal

import cpmcore
from cpmcore import InputError
from cpmcore._formula.expressions import FUNCTIONS

DATA = cpmcore.datasets.viral_load(200)


@stateful_transform
def renamed(x, _state=None):
    return x - _state.setdefault("mean", x.mean())


@stateful_transform
def redefined(x, _state=None):
    return _state["center"] - x


def saved(term, path, change=lambda formula: None):
    result = cpmcore.cpm(f"viral_load ~ {term}", DATA)
    result.save(path)
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    document = json.loads(members["model.json"])
    change(document["formula"])
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in (members | {"model.json": json.dumps(document)}).items():
            archive.writestr(name, content)
    return result


def as_in_version_1(formula):
    del formula["checks"], formula["repeats"]


@pytest.mark.parametrize(
    "center, change",
    [
        (renamed, lambda formula: None),
        (renamed, as_in_version_1),
        (redefined, lambda formula: None),
    ],
)
def test_a_changed_transform_is_caught(center, change, tmp_path, monkeypatch):
    result = saved("center(age)", tmp_path / "model.cpm", change)
    assert cpmcore.load(tmp_path / "model.cpm").cdf(DATA, 99).equals(result.cdf(DATA, 99))
    monkeypatch.setitem(FUNCTIONS, "center", center)
    loaded = cpmcore.load(tmp_path / "model.cpm")
    assert_array_equal(loaded.beta, result.beta)
    with pytest.raises(InputError, match=r"center\(age\) no longer gives"):
        loaded.cdf(DATA[:3], 99)


def test_a_model_in_memory_does_not_relearn_either(monkeypatch):
    result = cpmcore.cpm("viral_load ~ center(age)", DATA)
    monkeypatch.setitem(FUNCTIONS, "center", renamed)
    for _ in range(2):
        with pytest.raises(InputError, match="no longer gives"):
            result.cdf(DATA[:3], 99)


@pytest.mark.parametrize("old", [False, True])
@pytest.mark.parametrize(
    "term", ["scale(age)", "poly(age, 2)", "bs(age, df=4)", "rcs(age, 3)", "C(center(age) > 0)"]
)
def test_a_lost_state_is_caught(term, old, tmp_path):
    def lose(formula):
        for _, state in formula["factors"][term]["states"]["pairs"]:
            state["pairs"].clear()
        if old:
            as_in_version_1(formula)

    saved(term, tmp_path / "model.cpm", lose)
    with pytest.raises(InputError, match="no longer gives"):
        cpmcore.load(tmp_path / "model.cpm").cdf(DATA, 99)


def test_a_harmless_addition_to_a_state_is_accepted(tmp_path, monkeypatch):
    result = saved("center(age)", tmp_path / "model.cpm")
    chatty = stateful_transform(
        lambda x, _state=None: _state.setdefault("v", 1) * x - _state["center"]
    )
    monkeypatch.setitem(FUNCTIONS, "center", chatty)
    assert_array_equal(cpmcore.load(tmp_path / "model.cpm").beta, result.beta)
    found = cpmcore.load(tmp_path / "model.cpm").linear_predictor(DATA)
    assert_allclose(found, result.beta * (DATA.age - DATA.age.mean()), atol=1e-12)
