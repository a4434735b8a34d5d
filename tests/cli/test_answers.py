"""Models, predictions and averages from the command line are those of the library."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cpmcore

INTERVAL = ["estimate", "conf_low", "conf_high"]
FORMULA = "viral_load ~ month + arm"
FIT = ("fit", "visits.csv", FORMULA, "--below", "undetectable")
PREDICT = ("predict", "m.cpm", "visits.csv")


@pytest.fixture(autouse=True)
def visits(folder):
    """As numbers, the two labs' names would be one."""
    data = cpmcore.datasets.repeated_loads(24)
    data["arm"] = np.where(data["treated"], "new", "old")
    data["lab"] = np.where(data["limit"] == 20, "1.1", "1.10")
    data["w"] = 1 + data.index % 3
    data["grade"] = pd.cut(data["viral_load"], [0, 50, 1000, np.inf], labels=["low", "mid", "high"])
    data.to_csv("visits.csv", index=False)
    return data


@pytest.fixture
def answers(written):
    return lambda *arguments: written(*arguments, option="--output")


def fitted(data, formula=FORMULA, **options):
    return cpmcore.cpm(formula, data, below="undetectable", **options)


def same(table, name, expected):
    assert_allclose(table[[name, f"{name}_low", f"{name}_high"]].astype(float), expected[INTERVAL])


def test_strata(visits, written, answers):
    result = fitted(visits, strata="lab")
    assert_allclose(written(*FIT, "--strata", "lab", "--save", "m.cpm")["estimate"], result.beta)
    table = answers(*PREDICT, "--exceedance", "500", "--quantile", "0.02")
    same(table, "exceedance_500", result.exceedance(visits, 500))
    assert table["quantile_0.02_low"].tolist() == [f"<{limit:.0f}" for limit in visits["limit"]]


@pytest.mark.parametrize("given", ["population", "typical", "group"])
def test_random_intercepts(given, visits, run, answers):
    result = fitted(visits, groups="patient")
    mixed = ("fit", "visits.csv", f"{FORMULA} + (1 | patient)", *FIT[3:])
    command = (*FIT, "--groups", "patient") if given == "typical" else mixed
    assert run(*command, "--save", "m.cpm")[0] == 0
    table = answers(*PREDICT, "--cdf", "500", "--given", given)
    same(table, "cdf_500", result.cdf(visits, 500, given=given))


def test_fit_averages_over_the_rows_it_kept_with_robust_errors(visits, run):
    visits.loc[3, "month"] = np.nan
    visits.to_csv("visits.csv", index=False)
    options = "--cluster patient --cov jackknife --weights w --average --exceedance 500"
    assert (
        run(*FIT, *options.split(), "--difference", "arm", "old", "new", "--output=a.csv")[0] == 0
    )
    result = fitted(visits, cluster="patient", cov="jackknife", weights="w")
    old, new = (visits.drop(3).assign(arm=arm) for arm in ("old", "new"))
    over = {"average": True, "weights": "w"}
    lines = [result.exceedance(rows, 500, **over) for rows in (old, new)]
    lines.append(result.difference(old, new, exceedance=500, **over))
    table = pd.read_csv("a.csv")
    assert table["average"].tolist() == ["arm = old", "arm = new", "difference"]
    same(table, "exceedance_500", pd.concat(lines))


def test_predict_averages_compares_clips_and_takes_a_method(visits, answers):
    (result := fitted(visits)).save("m.cpm")
    table = answers(*PREDICT, "--average", "--weights", "w", "--mean", "--clip", "50", "none")
    same(table, "mean", result.mean(visits, clip=(50, None), average=True, weights="w"))

    visits.drop(columns="month").to_csv("visits.csv", index=False)
    start, end = visits.assign(month=0), visits.assign(month=6)
    table = answers(*PREDICT, "--cdf", "500", "--difference", "month", "0", "6", "--ratio")
    same(table, "ratio_cdf_500", result.difference(start, end, cdf=500, ratio=True))

    start.to_csv("visits.csv", index=False)
    for method in "weighted", "step":
        expected = result.quantile(start, 0.6, method)
        same(answers(*PREDICT, "--quantile", "0.6", "--method", method), "quantile_0.6", expected)


def test_bounds_are_written_as_bounds(visits, answers):
    fitted(visits).save("m.cpm")
    top = answers(*PREDICT, "--quantile", "0.9999")["quantile_0.9999_high"]
    assert set(top) == {f">{visits['viral_load'].max():.0f}"}
    table = answers(*PREDICT, "--average", "--difference", "month", "0", "60")
    assert table["median"][1] == "<20" and table["median"][2].startswith("<-")


def test_an_ordinal_outcome_and_a_reference_level(visits, written, answers):
    options = "--ordinal low,mid,high --reference arm=old --save m.cpm"
    table = written("fit", "visits.csv", "grade ~ month + arm", *options.split())
    result = cpmcore.cpm("grade ~ month + treated", visits)
    assert table["term"].tolist() == ["month", "arm[T.new]"]
    assert_allclose(table["estimate"], result.beta)
    shares = answers(*PREDICT, "--probabilities").filter(like="probability_")
    assert list(shares) == ["probability_low", "probability_mid", "probability_high"]
    assert_allclose(shares, result.probabilities(visits))


def test_a_plot_of_the_average(run):
    pytest.importorskip("matplotlib")
    assert run(*FIT, "--plot", "p.svg", "--against", "arm", "--average")[::2] == (0, "")
    assert "over all rows" in Path("p.svg").read_text(encoding="utf-8")


def test_a_group_wholly_past_a_limit_gets_its_test_and_interval(run):
    y, site = ["<1"] * 8 + ["2", "3", "5", "8"], list("aaaaaabbbbbb")
    pd.DataFrame({"y": y, "site": site}).to_csv("sites.csv", index=False)
    status, out, err = run("fit", "sites.csv", "y ~ site")
    statistic = 2 * (2 * np.log(2 / 6) + 4 * np.log(1 / 6) - 8 * np.log(8 / 12) + 4 * np.log(12))
    assert status == 3 and "anova()" not in err
    assert f" {statistic:.4g} " in out.partition("Likelihood-ratio tests,")[2]
    assert out.split()[-1] == "inf"


def test_predict_returns_its_input_as_it_was_written(visits, run):
    fitted(visits).save("m.cpm")
    rows = ["id,id,month,arm", "1.10,NA,3.0,old", "12E3,007,1e1,new", "1.1,.,+6,new"]
    Path("visits.csv").write_text("\n".join(rows))
    assert run(*PREDICT, "--output", "p.csv")[0] == 0
    assert [line.rsplit(",", 3)[0] for line in Path("p.csv").read_text().splitlines()] == rows

    Path("visits.csv").write_text("city,month,arm\nМосква,3,old\n", "cp1251")
    assert "Pass --encoding" in run(*PREDICT)[2]
    assert "Москва" in run(*PREDICT, "--encoding", "cp1251")[1]


@pytest.mark.parametrize(
    ("command", "options", "message"),
    [
        (FIT, "--exceedance 5", "--exceedance is for averages"),
        (FIT, "--output a.csv", "--output is for averages"),
        (FIT, "--by lab --average", "--average is for one model"),
        (FIT, "--by lab --save m2.cpm", "--save is for one model"),
        (FIT, "--average --difference age 1 2", "--difference 'age' is not among"),
        (FIT, "--censor", "--censor needs --limit"),
        (FIT, "--reference arm=Old", "Did you mean 'old'?"),
        (FIT, "--reference age=30", "not in the formula"),
        (FIT, "--ordinal 20,50", "which --ordinal does not list"),
        (PREDICT, "--clip 50 none", "Add --mean"),
        (PREDICT, "--mean --clip 50 20", "LOW under HIGH"),
        (PREDICT, "--cdf 50 --method step", "Add --quantile"),
        (PREDICT, "--weights w", "Add --average"),
        (PREDICT, "--ratio", "Add --difference"),
        (PREDICT, "--difference arm old new --method step", "default --method"),
        (PREDICT, "--difference arm old new --probabilities", "does not compare"),
        (PREDICT, "--difference arm old older", "'older', which is not among"),
        (PREDICT, "--difference month 0 late", "'late', which is not a number"),
        (PREDICT, "--probabilities --level 0.9", "--level"),
        (PREDICT, "--given group", "needs a random intercept"),
        (PREDICT, "--strata lab", "no strata"),
        (PREDICT, "--groups patient", "--given 'group'"),
        (PREDICT, "--average --mean --clip 50 none", "in 'cpmcore fit', with --average"),
    ],
)
def test_options_that_do_not_go_together_are_refused_by_name(
    command, options, message, visits, run
):
    if command is PREDICT:
        fitted(visits, cov="sandwich").save("m.cpm")
    status, out, err = run(*command, *options.split())
    assert (status, out, err.count("\n")) == (1, "", 1) and message in err


def test_rows_with_spreads_of_their_own(visits, run, written, answers):
    formula = "viral_load ~ arm + (1 + month | patient)"
    for options, result, given in (
        ((FORMULA, "--scale", "~ C(lab)"), fitted(visits, scale="~ C(lab)"), ["population"]),
        ((formula,), fitted(visits, formula), ["population", "group", "typical"]),
    ):
        call = ("fit", "visits.csv", *options, "--below", "undetectable")
        status, _, messages = run(*call, "--save", "m.cpm", "--plot", "forest.png")
        assert status == 0, messages
        for own in given:
            table = answers(*PREDICT, "--exceedance", "500", "--given", own)
            same(table, "exceedance_500", result.exceedance(visits, 500, given=own))
        table = answers(*PREDICT, "--cdf", "500", "--average")
        same(table, "cdf_500", result.cdf(visits, 500, average=True))
        status, out, _ = run(
            *call, "--cdf", "500", "--average", "--plot", "a.png", "--against", "month"
        )
        assert status == 0 and f"{table['cdf_500'][0]:.3f}"[:4] in out
