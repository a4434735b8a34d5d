"""The warnings that a fit with groups gives of its errors and its weights."""

import warnings

import numpy as np
import pytest
from brute_force import simulate

import cpmcore
from cpmcore._groups import misfit


def trial(seed, patients, slope_sd, visits=8):
    rng = np.random.default_rng(seed)
    groups, time = np.arange(patients).repeat(visits), np.tile(np.linspace(-1, 1, visits), patients)
    level, slope = (rng.normal(size=(patients, 2)) * [1.5, slope_sd])[groups].T
    y = level + slope * time + rng.logistic(size=len(time))
    X = np.column_stack([time, groups % 2, time * (groups % 2), rng.normal(size=len(time))])
    return {"X": X, "y": cpmcore.Outcome.from_limits(y, lower=-1.0), "groups": groups}


def test_slopes_of_their_own_are_warned_of_and_the_advice_works(tmp_path):
    data, file = trial(0, 80, 3.0), tmp_path / "fit.cpm"
    with pytest.warns(cpmcore.InferenceWarning, match="'x1', 'x3' .*slopes of their own") as w:
        result = cpmcore.fit(**data)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        robust = cpmcore.fit(**data, cov="sandwich")
        cpmcore.fit(**data, cov="jackknife")
        sloped = cpmcore.fit(**data, random_slope=data["X"][:, 0])
    ratios = robust.beta_se / result.beta_se
    assert f"up to {ratios.max():.2g} times" in str(w[0].message)
    assert result._model.groups.findings.understated[[0, 2]] == pytest.approx(ratios[[0, 2]], 1e-6)
    assert abs(sloped.beta[2] / sloped.beta_se[2] - robust.beta[2] / robust.beta_se[2]) < 0.5
    result.save(file)
    assert "slopes of their own" in " ".join(str(cpmcore.load(file).summary()).split())


def test_a_right_model_is_seldom_warned_of():
    assert sum(bool(cpmcore.fit(**trial(seed, 40, 0.0, 4)).warnings) for seed in range(40)) <= 2


def test_large_data_are_judged_on_a_sample_of_their_groups(monkeypatch):
    """Every other group is treated, so a sample at even steps could hold one arm alone."""
    monkeypatch.setattr(misfit, "_ENOUGH_ROWS", 0)
    assert not cpmcore.fit(**trial(1, 600, 0.0)).warnings
    with pytest.warns(cpmcore.InferenceWarning, match="slopes of their own"):
        cpmcore.fit(**trial(1, 600, 3.0))


@pytest.mark.parametrize("cov", ["sandwich", "jackknife"])
def test_sampling_weights_are_not_counts(cov):
    data = simulate(0, [4] * 40)
    with pytest.warns(cpmcore.InferenceWarning, match="taken as counts.*cluster="):
        cpmcore.fit(**data, weights=np.full(160, 1000), cov=cov)
    advised = data | {"groups": None, "cluster": data["groups"], "cov": cov}
    weighted, plain = cpmcore.fit(**advised, weights=np.full(160, 1000)), cpmcore.fit(**advised)
    assert weighted.beta_se == pytest.approx(plain.beta_se) and not weighted.warnings


def test_counts_of_a_few_grades_are_counts():
    data = simulate(0, [12] * 40, decimals=0)
    table = np.column_stack([data["X"][:, 0] > 0, data["y"].clip(max=2), data["groups"]])
    rows, counts = np.unique(table, axis=0, return_counts=True)
    assert counts.mean() > 2
    result = cpmcore.fit(rows[:, 0], rows[:, 1], groups=rows[:, 2], weights=counts, cov="sandwich")
    assert not result.warnings
