"""Saved models."""

import io
import json
import os
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from textbook import simulate

import cpmcore
from cpmcore import InputError

DATA = cpmcore.datasets.viral_load(200, seed=3)
FORMULA = (
    "viral_load ~ rcs(age, 3) + C(site, Treatment('east')) + sex * np.sqrt(cd4) + poly(year, 2)"
)
FIXTURES = Path(__file__).parent / "data"


def fit(formula=FORMULA, **options):
    return cpmcore.cpm(formula, DATA, below="undetectable", **options)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.cpm"


def between():
    hidden = DATA.viral_load.between(100, 600)
    ends = (DATA.viral_load.mask(hidden & (DATA.index % 2 == 0), end) for end in (100, 601))
    return cpmcore.cpm("y ~ age", DATA, context={"y": cpmcore.Outcome.from_intervals(*ends)})


def graded():
    grade = pd.cut(DATA.viral_load, [0, 100, 1000, np.inf], labels=["low", "mid", "high"])
    data = DATA.assign(grade=grade, stage=pd.cut(DATA.age, 3), flag=DATA.cd4 > 200)
    return cpmcore.cpm("grade ~ stage + flag", data)


@pytest.mark.parametrize(
    "make",
    [
        fit,
        lambda: fit(cluster=DATA.index // 4, link="cauchit", penalty=2),
        lambda: fit(
            "viral_load ~ bs(age, df=4) + cr(cd4, df=3, constraints='center') + scale(year)"
        ),
        lambda: fit(
            "viral_load ~ rcs(age, k)",
            context={"k": np.array([25, 35, 50])},
            offset="baseline_log10",
        ),
        lambda: fit(cluster=DATA.index // 9, cov="jackknife", weights=1 + DATA.age / 50),
        lambda: fit("viral_load ~ 1"),
        lambda: cpmcore.fit(DATA[["age", "cd4"]], DATA.viral_load, link="loglog"),
        between,
        graded,
    ],
)
@pytest.mark.filterwarnings("ignore:Too few clusters", "ignore:No test of nonlinearity")
def test_a_loaded_model_answers_exactly_as_the_fitted_one(make, path):
    result = make()
    result.save(path)
    loaded = cpmcore.load(path)
    for name, member in vars(cpmcore.CPMResult).items():
        if isinstance(member, property):
            assert_array_equal(getattr(loaded, name), getattr(result, name), name)
    new, y = loaded.grid(), result.labels[1] if make is graded else [10, 500]
    assert_array_equal(new, result.grid())
    assert loaded.cdf(new, y).equals(result.cdf(new, y))
    assert loaded.quantile(new, [0.3, 0.9]).equals(result.quantile(new, [0.3, 0.9]))
    assert loaded.anova("wald", nonlinear=True).equals(result.anova("wald", nonlinear=True))
    assert str(loaded.summary()) == str(result.summary())
    before = path.read_bytes()
    loaded.save(path)
    assert path.read_bytes() == before


@pytest.mark.filterwarnings("ignore:The mean in row")
def test_what_needs_the_rows_says_so(path):
    X, y, _ = simulate(300, limits=False, digits=0)
    result = cpmcore.fit(X, y)
    result.save(path)
    loaded = cpmcore.load(path)
    assert loaded.mean(X).equals(result.mean(X))
    with np.load(path) as archive:
        assert max(np.size(archive[name]) for name in archive) < 60
    cpmcore.fit(X, y, cov="sandwich").save(path)
    robust = cpmcore.load(path)
    assert_array_equal(robust.mean(X, level=None)["estimate"], result.mean(X)["estimate"])
    for ask in (loaded.anova, loaded.residuals, loaded.bootstrap, lambda: robust.mean(X)):
        with pytest.raises(InputError, match="saved model leaves out"):
            ask()


def test_a_failed_fit_stays_failed(path):
    with pytest.warns(cpmcore.SeparationWarning):
        cpmcore.fit([0, 0, 1, 1], [1, 2, 3, 4]).save(path)
    assert not cpmcore.load(path).converged


@pytest.mark.parametrize("name", ["formula", "intervals"])
def test_version_1_files_open(name):
    """These files are never made again: they stand for what users have saved."""
    loaded = cpmcore.load(FIXTURES / f"version_1_{name}.cpm")
    result = fit(cluster=DATA.index // 4) if name == "formula" else between()
    assert (loaded.names, loaded.labels) == (result.names, result.labels)
    assert_allclose(loaded.cdf(DATA, [50, 900]), result.cdf(DATA, [50, 900]), rtol=1e-6)


VISITS = cpmcore.datasets.repeated_loads(30, seed=3)
VERSION_2 = {
    "strata": (lambda: fit("viral_load ~ rcs(age, 3) + center(cd4)", strata="site"), DATA),
    "jackknife": (
        lambda: fit("viral_load ~ age * sex", cluster=DATA.index // 10, cov="jackknife"),
        DATA,
    ),
    "groups": (
        lambda: cpmcore.cpm("viral_load ~ month + (1 | patient)", VISITS, below="undetectable"),
        VISITS,
    ),
}


def kept_answers(result, new):
    tables = {"slopes": result.tidy()}
    for given in ("population", "typical", "group")[: 3 if result.n_groups else 1]:
        tables[given] = result.cdf(new[:40:13], 500, given=given)
    return tables


@pytest.mark.parametrize("name", VERSION_2)
def test_version_2_files_open(name):
    """Nor are these made again, or the answers that they gave when they were saved."""
    make, new = VERSION_2[name]
    loaded, result = cpmcore.load(FIXTURES / f"version_2_{name}.cpm"), make()
    stored = json.loads((FIXTURES / "version_2_answers.json").read_text())[name]
    fresh = kept_answers(result, new)
    for key, table in kept_answers(loaded, new).items():
        assert_allclose(table[list(stored[key])].T, list(stored[key].values()), rtol=1e-9)
        assert_allclose(table, fresh[key], rtol=1e-4, atol=1e-8)
    assert_allclose(*(r.quantile(new[:3], 0.9).estimate for r in (loaded, result)), rtol=1e-4)
    assert f"{result.loglik:,.3f}" in str(loaded.summary())


SLOPED = cpmcore.datasets.repeated_loads(30, slope_sd=0.1)
PLATED = DATA.assign(plate=DATA.index % 22)
VERSION_3 = {
    "plates": (
        lambda: cpmcore.cpm("viral_load ~ age + C(plate)", PLATED, below="undetectable"),
        PLATED,
    ),
    "scale": (lambda: fit("viral_load ~ age", scale="~ sex", strata="site", cov="sandwich"), DATA),
    "slopes": (
        lambda: cpmcore.cpm(
            "viral_load ~ month + (month | patient)", SLOPED, below="undetectable", cov="jackknife"
        ),
        SLOPED,
    ),
}


@pytest.mark.parametrize("name", VERSION_3)
def test_version_3_files_open(name):
    """Nor are these. The plates were saved as a large factor is, with the sparse Z."""
    make, new = VERSION_3[name]
    loaded = cpmcore.load(FIXTURES / f"version_3_{name}.cpm")
    stored = json.loads((FIXTURES / "version_3_answers.json").read_text())[name]
    fresh = kept_answers(make(), new)
    for key, table in kept_answers(loaded, new).items():
        assert_allclose(table[list(stored[key])].T, list(stored[key].values()), rtol=1e-9)
        assert_allclose(table, fresh[key], rtol=1e-4, atol=1e-8)


def rewrite(path, member, change):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    members[member] = change(members[member])
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)


@pytest.mark.parametrize(
    "code",
    [
        "open('made', 'w')",
        "__import__('os').mkdir('made')",
        "np.save('made', cd4)",
        "cd4.to_csv('made')",
        "np.sqrt.__class__",
        "[cd4 for _ in (1,)]",
        "(lambda: cd4)()",
        "scale(cd4, _state=1)",
        "Outcome(cd4)",
    ],
)
def test_loading_runs_no_code(path, code, monkeypatch):
    monkeypatch.chdir(path.parent)
    fit().save(path)
    rewrite(path, "model.json", lambda text: text.replace(b"np.sqrt(cd4)", code.encode()))
    with pytest.raises(InputError, match="not allowed"):
        cpmcore.load(path)
    assert os.listdir() == [path.name]


def as_npy(array):
    np.save(buffer := io.BytesIO(), array)
    return buffer.getvalue()


def test_damaged_and_newer_files(path):
    result = fit("viral_load ~ age")
    for member, change, message in [
        ("model.json", lambda t: json.dumps(json.loads(t) | {"version": 4}), "Upgrade"),
        ("model.json", lambda t: json.dumps(json.loads(t) | {"link": "x"}), "damaged"),
        ("model.json", lambda t: "[]", "damaged"),
        ("cut_variance.npy", lambda _: as_npy(np.ones(3)), "damaged"),
        ("beta.npy", lambda _: as_npy(np.array([None])), "damaged"),
    ]:
        result.save(path)
        rewrite(path, member, change)
        with pytest.raises(InputError, match=message):
            cpmcore.load(path)


def test_a_changed_byte_is_refused_or_harmless(path):
    result = cpmcore.fit(*simulate(40, limits=False)[:2])
    result.save(path)
    whole, refused = path.read_bytes(), 0
    for at in range(0, len(whole), 37):
        for damaged in (whole[:at], whole[:at] + bytes([whole[at] ^ 16]) + whole[at + 1 :]):
            path.write_bytes(damaged)
            try:
                assert_array_equal(cpmcore.load(path).alpha_se, result.alpha_se)
            except InputError:
                refused += 1
    assert refused > 1.5 * len(whole) / 37


def test_a_failed_save_leaves_the_old_file(path, monkeypatch):
    path.write_text("old")
    with pytest.raises(InputError, match="Cannot save mine"):
        fit("viral_load ~ mine(age)", context={"mine": np.log}).save(path)

    def full_disk(descriptor):
        raise OSError("no space left")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="no space"):
        fit().save(path)
    assert path.read_text() == "old" and os.listdir(path.parent) == [path.name]


def test_an_open_binary_file_serves_as_a_path_does(tmp_path):
    result = cpmcore.fit([0, 1, 0, 1, 1], ["<1", "2", "3", "2", "5"])
    result.save(tmp_path / "model.cpm")
    with open(tmp_path / "both", "ab") as file:
        file.write(b"heading")
        result.save(file)
        assert not file.closed
    with open(tmp_path / "both", "rb") as file:
        assert file.read(7) == b"heading"
        assert cpmcore.load(file).beta_se == result.beta_se
        with pytest.raises(cpmcore.InputError, match="seek"):
            cpmcore.load(file)
        with pytest.raises(cpmcore.InputError, match="opened with 'wb'"):
            result.save(file)
    assert (tmp_path / "both").read_bytes()[7:] == (tmp_path / "model.cpm").read_bytes()
    with pytest.raises(cpmcore.InputError, match="opened with 'rb'"):
        cpmcore.load(io.StringIO("text"))
    with pytest.raises(cpmcore.InputError, match="damaged"):
        cpmcore.load(io.BytesIO(b"text"))
