"""Random intercepts against other programs: stored answers from clmm, and real viral loads."""

import json
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cpmcore

DATA = Path(__file__).parents[1] / "data"
SHARED = Path(__file__).parents[3] / "shared" / "data"
CLMM = json.loads((DATA / "group_answers.json").read_text())


@pytest.mark.parametrize("answers", CLMM, ids=lambda a: a["link"] + "-weighted" * a["weighted"])
def test_clmm(answers):
    data = pd.read_csv(DATA / "groups.csv")
    y = cpmcore.Outcome.from_limits(data.y, lower=0)
    weights = data.w if answers["weighted"] else None
    result = cpmcore.fit(
        data[["x", "arm"]], y, groups=data.id, weights=weights, link=answers["link"]
    )
    assert result.loglik == pytest.approx(answers["loglik"], abs=1e-5)
    for name in ("alpha", "beta", "alpha_se", "beta_se", "group_sd"):
        assert_allclose(getattr(result, name), answers[name], atol=1e-4, err_msg=name)


@pytest.mark.skipif(not SHARED.exists(), reason="the reference data are not beside this checkout")
def test_real_viral_loads(link):
    entry = json.loads((SHARED / "expected_extensions.json").read_text())["random_intercept"]
    data, expected = pd.read_csv(SHARED / entry["file"]), entry["links"][link]
    result = cpmcore.cpm(entry["formula"], data, below="below", above="above", link=link)
    assert result.loglik == pytest.approx(expected["loglik"], abs=1e-3)

    def assert_pair(estimate, error, pair):
        assert abs(estimate - pair[0]) < 0.002 * pair[1]
        assert error == pytest.approx(pair[1], rel=0.002)

    for k in range(2):
        assert_pair(
            result.beta[k], result.beta_se[k], (expected["beta"][k], expected["beta_se"][k])
        )
    assert_pair(
        result.group_sd, result.group_sd_se, (expected["group_sd"], expected["group_sd_se"])
    )
    effects = result.group_effects().loc[[1, 2, 3]]
    assert (
        abs(effects.estimate - expected["effects_of_patients_1_2_3"]) < 0.002 * effects.std_error
    ).all()
    for given in ("population", "typical"):
        found = result.cdf({"off_treatment": 1, "month": 6}, 1000, given=given).iloc[0]
        assert_pair(found.estimate, found.std_error, expected[f"cdf_1000_at_month_6_{given}"])
