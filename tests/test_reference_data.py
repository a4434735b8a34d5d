"""Public data sets, against an independent implementation. They are not part of the project."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cpmcore

FOLDER = Path(__file__).parents[2] / "shared" / "data"
if not (FOLDER / "expected.json").exists():
    pytest.skip("the reference data are not beside this checkout", allow_module_level=True)
EXPECTED = json.loads((FOLDER / "expected.json").read_text())
EXTENSIONS = json.loads((FOLDER / "expected_extensions.json").read_text())
PAIR = ["estimate", "std_error"]
INTERVAL = ["estimate", "conf_low", "conf_high"]


def fitted(file, link):
    data = pd.read_csv(FOLDER / file)
    above = "above" if "above" in data else None
    return data, cpmcore.cpm(EXPECTED[file]["formula"], data, below="below", above=above, link=link)


@pytest.mark.parametrize("file", EXPECTED)
def test_fit(file, link, kernels):
    _, result = fitted(file, link)
    expected = EXPECTED[file]["links"][link]
    assert list(result.names) == EXPECTED[file]["names"]
    assert (result.n_obs, len(result.alpha)) == (EXPECTED[file]["n_obs"], EXPECTED[file]["n_alpha"])
    assert abs(result.loglik - expected["loglik"]) < 1e-6
    assert np.abs((result.beta - expected["beta"]) / result.beta_se).max() < 1e-5
    assert_allclose(result.beta_se, expected["beta_se"], rtol=1e-5)
    assert_allclose(result.alpha[[0, -1]], expected["alpha_first_last"], rtol=1e-5)


@pytest.mark.parametrize("file", EXPECTED)
def test_predictions(file):
    data, result = fitted(file, "logit")
    expected = EXPECTED[file]["links"]["logit"]["first_row"]
    for question, options in (("cdf", {}), ("quantile", {"method": "weighted"})):
        asked = list(map(float, expected[question]))
        answer = getattr(result, question)(data[:1], asked, **options)
        assert_allclose(answer[INTERVAL], list(expected[question].values()), rtol=1e-5)


def test_averages():
    expected = EXTENSIONS["average"]
    data, result = fitted(expected["file"], expected["link"])
    rows = {density: data.assign(pop_density=density) for density in (2, 12)}
    for density, new in rows.items():
        answer = result.exceedance(new, 5, average=True)[PAIR]
        assert_allclose(answer, [expected[f"exceedance_5_with_pop_density_{density}"]], rtol=1e-5)
    answer = result.difference(rows[2], rows[12], exceedance=5, average=True)[PAIR]
    assert_allclose(answer, [expected["difference"]], rtol=1e-5)
