"""`cpm_many`: each analyte's rows of the table are those of its own fit."""

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import cpmcore
from cpmcore import InputError, cpm, cpm_many

COHORT = cpmcore.datasets.viral_load(600)
FORMULA = "viral_load ~ rcs(age, 3) + sex"


def own_rows(table, outcome, result):
    expected = result.tidy()
    found = table[table.outcome == outcome].set_index("term")
    assert tuple(found.index) == result.names and set(found.n_obs) == {result.n_obs}
    assert_allclose(found[expected.columns], expected, rtol=1e-9)


@pytest.mark.filterwarnings("ignore:See the message", "ignore:Few")
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"link": "probit", "weights": 1 + COHORT.age % 2, "offset": "baseline_log10"},
        {"cluster": "year", "cov": "jackknife", "penalty": 2},
        {"strata": "prior_aids"},
        {"groups": "year"},
    ],
)
def test_long_data(options):
    table = cpm_many(FORMULA, COHORT, by="regimen", below="undetectable", **options)
    for regimen in ("NNRTI", "PI"):
        rows = COHORT.regimen == regimen
        own = {k: v[rows] if isinstance(v, pd.Series) else v for k, v in options.items()}
        own_rows(table, regimen, cpm(FORMULA, COHORT[rows], below="undetectable", **own))


def test_wide_data_give_fit_manys_table():
    data = COHORT[["viral_load", "cd4", "undetectable", "age", "year"]]
    outcomes = ["viral_load", "cd4"]
    table = cpm_many("~ .", data, outcomes=outcomes, below={"viral_load": "undetectable"})
    below = np.c_[data.undetectable, np.zeros(600, bool)]
    assert_frame_equal(table, cpmcore.fit_many(data[["age", "year"]], data[outcomes], below=below))


def test_each_analyte_has_its_own_units_and_status():
    x = [3, 1, 4, 1, 5, 9]
    results = {
        "lead": ["<1 ug/L", "2 ug/L", "1.5 ug/L", "<2 ug/L", "3 ug/L", "2.5 ug/L"],
        "pH": ["7.1", "6.8", "7.4", "7.2", "6.9", "7.3"],
        "odour": ["none"] * 6,
        "zinc": [None] * 6,
    }
    data = pd.concat(pd.DataFrame({"what": k, "y": v, "x": x}) for k, v in results.items())
    table = cpm_many("y ~ x", data, by="what")
    assert table.status.tolist() == ["ok", "error", "ok", "error"]
    assert "among the rows of 'odour'" in table.message[1]
    for name in ("lead", "pH"):
        own_rows(table, name, cpm("y ~ x", {"y": results[name], "x": x}))


def test_another_reference_level_is_reported():
    data = COHORT[(COHORT.sex == "male") | (COHORT.site != "central")]
    with pytest.warns(UserWarning, match="'female'.*compare with 'east'"):
        table = cpm_many("viral_load ~ site", data, by="sex")
    assert table.groupby("outcome").size().tolist() == [3, 4]


def test_workers_in_other_processes():
    expected = cpm_many(FORMULA, COHORT, by="site", context={})
    with joblib.parallel_config("loky"):
        assert_frame_equal(cpm_many(FORMULA, COHORT, by="site", context={}, n_jobs=2), expected)


@pytest.mark.parametrize(
    "formula, options, message",
    [
        (FORMULA, {}, "one of by="),
        (FORMULA, {"by": "site", "outcomes": ["cd4"]}, "one of by="),
        (FORMULA, {"by": "lab"}, "no column 'lab'"),
        (FORMULA, {"by": "site", "below": "flag"}, "no column 'flag'"),
        (FORMULA, {"outcomes": ["cd4"]}, "no left side"),
        ("~ age", {"by": "site"}, "left side"),
        ("~ agee", {"outcomes": ["cd4"]}, "Did you mean 'age'"),
        ("~ age", {"outcomes": ["cd8"]}, "no column 'cd8'"),
        ("~ age", {"outcomes": ["cd4"], "limit": {"cd8": 1}}, "not an outcome"),
        ("cd4 ~ 1", {"by": "site"}, "no covariate"),
    ],
)
def test_faults_common_to_all_analytes_stop_the_call(formula, options, message):
    with pytest.raises(InputError, match=message):
        cpm_many(formula, COHORT, **options)


def test_a_random_intercept_adds_each_outcomes_spread():
    visits = cpmcore.datasets.repeated_loads(80)
    formula = "viral_load ~ month + (1 | patient)"
    table = cpmcore.cpm_many(formula, visits, by="treated", below="undetectable")
    alone = [
        cpmcore.cpm(formula, part, below="undetectable") for _, part in visits.groupby("treated")
    ]
    assert table["group_sd"].tolist() == [fit.group_sd for fit in alone]
