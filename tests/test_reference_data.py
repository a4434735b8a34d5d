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


@pytest.mark.parametrize("given", ["population", "typical"])
def test_the_cdf_with_a_random_intercept(given):
    expected = EXTENSIONS["random_intercept"]
    data = pd.read_csv(FOLDER / expected["file"])
    result = cpmcore.cpm(expected["formula"], data, below="below", above="above")
    answer = result.cdf({"off_treatment": 1, "month": 6}, 1000, given=given)[PAIR]
    pair = expected["links"]["logit"][f"cdf_1000_at_month_6_{given}"]
    assert_allclose(answer, [pair], rtol=2e-3)


def test_the_cdf_in_a_stratum():
    expected = EXTENSIONS["strata"]
    data = pd.read_csv(FOLDER / expected["file"])
    for link, answers in expected["links"].items():
        options = {"below": "below", "above": "above", "strata": "site", "link": link}
        result = cpmcore.cpm(expected["formula"], data, **options)
        answer = result.cdf({"x": 0, "treated": 1, "site": result.strata[1]}, 1)[PAIR]
        assert_allclose(answer, [answers["cdf_1_at_x_0_treated_site_2"]], rtol=1e-5)


def test_probabilities_where_rows_have_their_own_spread():
    expected = json.loads((FOLDER / "expected_spread.json").read_text())
    for case in [*expected["scale_effects"], expected["random_slope"]]:
        data, row = pd.read_csv(FOLDER / case["file"]), case["cdf_at"]
        options = {name: name for name in ("below", "above") if name in data}
        for link, own in case["links"].items():
            result = cpmcore.cpm(
                case["formula"], data, scale=case.get("scale"), link=link, **options
            )
            assert_allclose(
                result.cdf(row, row["y"])[PAIR], [own["cdf"]], 1e-5 if "scale" in case else 1e-4
            )
