"""Invented exports of the kinds that labs send. Each gives the slope of the clean data."""

import doctest
import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cpmcore

Y = np.array([0.5, 1.9, 0.5, 3.4, 2.2, 6.1, 1, 5.2, 0.9, 4.4])
BELOW = np.isin(np.arange(10), [0, 2, 6])
X = np.array([20, 23, 27, 21, 35, 38, 33, 30, 41, 46])
SLOPE = cpmcore.fit(X, Y, below=BELOW).beta
LIMITS = np.where(BELOW, Y, 0.5)
FIT = ("fit", "lab.csv", "y ~ x")


def where(below, otherwise=""):
    pairs = np.broadcast_arrays(np.array(below, object), np.array(otherwise, object), BELOW)[:2]
    return np.where(BELOW, *pairs)


def export(**columns):
    frame = pd.DataFrame({"y": Y, "x": X} | columns)
    frame.to_csv("lab.csv", index=False)
    return frame


BLANK = {"y": where("", Y), "LOD": LIMITS}
TEXT = where([f"<{y}" for y in Y], Y)
MARKED = {
    "qualifier": {"Qualifier": ["U", "J", "U", "", "", "", "UJ", "", "", ""]},
    "compound qualifier": {"lab_qualifiers": where("U*")},
    "code": {"code": where("ND", "D")},
    "sign": {"s": where("<", "==")},
    "sign in letters": {"op": where("LT", "EQ")},
    "detected": {"detect_flag": where("N", "Y")},
    "censored": {"Censored": where(1, 0)},
    "joined name": {"ycen": where("TRUE", "FALSE")},
    "side": {"censoring": where("left", "none")},
    "flag or blank": {"BLQFL": where("Y")},
    "condition": BLANK | {"ResultDetectionConditionText": where("Not Detected")},
    "plate": BLANK | {"Range": where("Below Fit Curve Range", "In Detection Range")},
    "sentence": BLANK | {"comment": where("Analyte not detected in sample")},
    "negative": BLANK | {"call": where("Negative")},
    "zero": BLANK | {"y": where(0, Y), "interpretation": where("Not detected", "Detected")},
    "filler": BLANK | {"y": where(-999, Y), "note": where("BDL")},
    "quoted sign": {"relation": where("'<'", "'='")},
    "the other way round": {"above_lod": where(0, 1)},
    "ProUCL": {"D_y": where(0, 1)},
    "minus one": {"censoring": where(-1, 0)},
    "note": {"note": where("result < LOD, LOD reported")},
    "blank beside a limit": BLANK,
    "limit in place of a result": BLANK | {"LOD": where(Y)},
    "readings": {"y": where(Y / 3, Y), "LOD": LIMITS},
    "units": {
        "y": [f"<{y / 1000:g}" if below else y for y, below in zip(Y, BELOW, strict=True)],
        "Einheit": where("mg/l", "µg/l"),
    },
}


@pytest.mark.parametrize("kind", MARKED)
def test_a_warning_prints_the_options_that_give_the_right_slope(kind, run, written):
    export(**MARKED[kind])
    status, _, err = run(*FIT)
    assert (status, err.count("\n")) == (0, 1)
    options = shlex.split(err.rpartition(" Add ")[2])
    assert_allclose(written(*FIT, *options)["estimate"], SLOPE)


@pytest.mark.parametrize(
    ("outcome", "columns", "message"),
    [
        ("LBSTRESN", {"LBSTRESN": where("", Y), "LBSTRESC": TEXT}, "Make 'LBSTRESC' the outcome"),
        ("y", {"as_sent": TEXT}, "Make 'as_sent' the outcome"),
        ("LBXBPB", {"LBXBPB": Y, "LBDBPBLC": where(1, 0)}, "Add --below LBDBPBLC"),
        ("y", {"y": where(0.5, Y), "RL": 0.5}, "equals it in 3 rows"),
        ("y", {"y": where(-999, Y)}, "--vocabulary=-999=missing"),
        ("Cq", {"Cq": where(0, 30 - Y)}, "=above and the limit"),
        ("y", {"qual": where("U,H", "B")}, "must also say what 'H', 'B' means"),
        ("days", {"days": X[::-1], "censored": where(1, 0)}, "Add --above censored"),
        ("y", {"y": where("", Y), "Amp Status": where("No Amp", "Amp")}, "--upper-limit LIMIT"),
        ("y", {"analyte": ["lead", "zinc"] * 5}, "Add --by analyte"),
        ("y", {"unit": where("deg C", "deg F")}, "holds 2 units"),
        ("y", {"y": where("ND", Y), "MDL": LIMITS}, "The file has 'MDL'"),
    ],
)
def test_other_columns_that_matter(outcome, columns, message, run):
    export(**columns)
    assert message in run("fit", "lab.csv", f"{outcome} ~ x")[2]


def test_columns_that_only_look_like_marks_raise_no_alarm(written):
    """Their odd cells are all in the rows with the lowest results."""
    export(
        state=where("ND", "SD"),
        st=where("ND", "MN"),
        sex=where("U", "F"),
        marital_status=where("U", "S"),
        smoking_status=where("U", "N"),
        condition=["U", "T"] * 5,
        position=where("below", "above"),
        site_status=["above", "below"] * 5,
        analyst=where("LT", "GE"),
        q1=where("U", "Y"),
        age_group=where("<18", ">65"),
        below_poverty=where(1, 0),
        census=where(1, 0),
        covid_status=["Detected", "Not detected"] * 5,
        ward_unit=where("ICU", "CCU"),
        dose_unit=where("mg", "g"),
        unit=where("ng/mL", "µg/l"),
        zinc=where("<5", X),
        zinc_flag=where("U"),
        glucose_mg_dl=np.arange(10),
        speed_limit=3,
        censored=[1, 0, 0, 1, 0, 0, 1, 0, 1, 0],
        compound=["placebo", "drug"] * 5,
    )
    assert_allclose(written(*FIT)["estimate"], cpmcore.fit(X, Y).beta)


@pytest.mark.parametrize("kind", ["condition", "plate", "sentence"])
def test_cpm_names_the_column_that_marks_the_rows_it_drops(kind):
    export(**MARKED[kind])
    data = cpmcore.read_table("lab.csv")
    with pytest.warns(UserWarning, match="marks 3 rows") as caught:
        cpmcore.cpm("y ~ x", data)
    code = re.search(r"Outcome\.parse.*\)", str(caught[0].message))[0]
    assert_allclose(cpmcore.fit(X, eval(f"cpmcore.{code}")).beta, SLOPE)


def test_unused_columns_neither_stop_nor_change_a_fit(run, written):
    lines = [f'{y},{x},J,#REF!,"big" one,"1,2",Москва,3' for y, x in zip(TEXT, X, strict=True)]
    lines[4] = lines[4].replace("#REF!", f'"{"z" * 140_000}"')
    Path("lab.csv").write_text("\n".join(["y,x,a,a,b,codes,city,2020", *lines]), "cp1251")
    assert_allclose(written(*FIT)["estimate"], SLOPE)

    export(y=["48,000", "1,200", *range(8)], codes=["1,2", "0,5"] * 5)
    assert "decimals or thousands" in run(*FIT)[2]
    expected = cpmcore.fit(X, [48000, 1200, *range(8)]).beta
    assert_allclose(written(*FIT, "--decimal", ".")["estimate"], expected)


def test_comments_widths_and_ranges_of_lines(run, written):
    rows = [f"{'<' * int(below)}\t{y}\t{x}" for below, y, x in zip(BELOW, Y, X, strict=True)]
    rows.insert(5, "# a second page")
    lines = ["# Data, as retrieved"] * 70 + ["remark_cd\ty\tx", "1s\t12n\t12n", *rows]
    Path("lab.csv").write_text("\n".join([*lines, "Mean\t2.6\t31", "SD\t2\t9", "CV%\t77\t29"]))
    assert "Pass --skip-rows 84-86 " in run(*FIT)[2]
    for lines in "84-86", "84-", "84,85-90":
        table = written(*FIT, "--remarks", "remark_cd", "--skip-rows", lines)
        assert_allclose(table["estimate"], SLOPE)


def test_a_ct_that_is_not_detected_lies_over_its_limit(run, written):
    expected = cpmcore.fit(X, np.where(BELOW, 40, 30 - Y), above=BELOW).beta
    export(y=where("Not detected", 30 - Y))
    assert "lies over every measured value" in run(*FIT, "--limit", "40")[2]
    options = "--upper-limit", "40", "--vocabulary", "Not detected=above"
    assert_allclose(written(*FIT, *options)["estimate"], expected)
    export(y=where("Undetermined", 30 - Y))
    assert_allclose(written(*FIT, *options[:2])["estimate"], expected)
    export(y=where("N/A", 30 - Y))
    assert "add --blank above" in run(*FIT, *options[:2])[2]
    for more in ("--blank", "above"), ("--vocabulary", "N/A=above"):
        assert_allclose(written(*FIT, *options[:2], *more)["estimate"], expected)


@pytest.mark.parametrize("share", [0, 0.5, 0.707])
def test_numbers_that_stand_in_for_a_limit(share, run, written):
    export(y=where(share * Y, Y), sign=where("<"), LOD=LIMITS)
    options = "--remarks", "sign", "--limit", "LOD"
    assert "add --censor" in run(*FIT, *options)[2]
    assert_allclose(written(*FIT, *options, "--censor")["estimate"], SLOPE)


def test_limits_in_a_unit_of_their_own(run, written):
    milli = np.arange(10) > 4
    export(
        y=where("", np.where(milli, Y / 1000, Y)),
        unit=where("", np.where(milli, "mg/l", "ug/l")),
        condition=where("Not Detected"),
        LimitValue=where(Y * 1000),
        LimitUnit=where("ng/l"),
    )
    advice = [shlex.split(line.rpartition(" Add ")[2]) for line in run(*FIT)[2].splitlines()]
    assert_allclose(written(*FIT, *advice[0], *advice[1])["estimate"], SLOPE)
    assert "add --units LimitUnit" in run(*FIT, *advice[0], "--units", "unit")[2]


def test_labels_of_a_flag_and_of_an_outcome(run, written):
    data = pd.DataFrame({"y": Y, "x": X, "cens": 2 - BELOW, "grade": [1, 2, 9, 1, 3] * 2})
    grades = {1: "none", 2: "mild", 3: "severe", 9: "Don't know"}
    labels = {"cens": {1: "Yes", 2: "No"}, "grade": grades}
    data.to_stata("lab.csv", write_index=False, value_labels=labels)
    assert_allclose(written(*FIT, "--below", "cens")["estimate"], SLOPE)
    advice = shlex.split(run("fit", "lab.csv", "grade ~ x")[2].rpartition(" add ")[2])
    expected = cpmcore.cpm("grade ~ x", data[data["grade"] < 9]).beta
    assert_allclose(written("fit", "lab.csv", "grade ~ x", *advice)["estimate"], expected)


def test_na_may_be_a_name(run, written):
    export(analyte=["NA"] * 5 + ["Lead"] * 5, region=["NA", "EU"] * 5)
    assert written(*FIT, "--by", "analyte")["outcome"].tolist() == ["Lead", "NA"]
    run("fit", "lab.csv", "y ~ region", "--save", "m.cpm")
    Path("new.csv").write_text("id,region\n1,NA\n")
    assert run("predict", "m.cpm", "new.csv")[::2] == (0, "")


@pytest.fixture
def long():
    """Lead in two units, zinc in a third kind, an analyte never found and one with a bad cell."""
    parts = {
        "lead": {"y": where("ND", [f"{y / 1000:g}" for y in Y]), "unit": where("ug/L", "mg/L")},
        "=zinc $1$": {"y": Y[::-1], "unit": "mmol/L"},
        "tin": {"y": "ND", "unit": "ug/L"},
        "iron": {"y": ["spilt", *Y[1:]], "unit": "ug/L"},
    }
    frames = [export(analyte=name, LOD=LIMITS, **own) for name, own in parts.items()]
    pd.concat(frames).to_csv("lab.csv", index=False)
    return *FIT, "--limit", "LOD", "--units", "unit"


def test_each_analyte_has_its_own_limits_units_and_status(long, written):
    table = written(*long, "--by", "analyte").set_index("outcome")
    assert table["status"].to_dict() == {
        "=zinc $1$": "ok",
        "iron": "error",
        "lead": "ok",
        "tin": "error",
    }
    assert "'spilt' in row 30" in table["message"]["iron"]
    assert "converted 3 from ug/L" in table["message"]["lead"]
    fitted = table.loc[["lead", "=zinc $1$"]]
    assert_allclose(fitted["estimate"], [*SLOPE, *cpmcore.fit(X, Y[::-1]).beta])
    small, large = sorted(fitted["p_value"])
    assert_allclose(sorted(fitted["p_adjusted"]), [min(2 * small, large), large])


def test_analytes_names_stay_text_in_the_table_and_the_plot(long, run):
    matplotlib = pytest.importorskip("matplotlib")
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        assert run(*long, "--by", "analyte", "--table", "t.csv", "--plot", "p.svg")[0] == 0
    assert "\n'=zinc $1$,x," in Path("t.csv").read_text()
    picture = Path("p.svg").read_text(encoding="utf-8")
    assert ">=zinc $1$<" in picture and "2 not fitted" in picture


def test_where_keeps_rows_and_messages_count_in_the_whole_file(long, run, written):
    assert_allclose(written(*long, "--where", "analyte=lead")["estimate"], SLOPE)
    assert "'spilt' in row 30" in run(*long, "--where", "analyte=iron")[2]
    assert "Did you mean 'lead'?" in run(*long, "--where", "analyte=Lead")[2]
    both = "--where", "analyte=lead", "--where", "analyte=tin", "--where", "LOD=0.50"
    assert written(*long, *both, "--by", "analyte")["n_obs"].tolist() == [9, 0]


def test_leaving_rows_out_and_splitting_by_two_columns(long, run, written):
    others = "--where", "analyte!=iron", "--where", "analyte!=tin", "--where", "unit!=ug/L"
    table = written(*FIT, *others, "--limit", "1e-9", "--censor", "--by", "analyte", "--by", "unit")
    assert table["outcome"].tolist() == ["=zinc $1$ / mmol/L", "lead / mg/L"]
    assert table["n_obs"].tolist() == [10, 7]
    assert "COLUMN!=VALUE" in run(*long, "--where", "x>=30")[2]
    assert "--limit is given twice, and '1' is used" in run(*long, "--limit", "1")[2]


def test_each_stratum_has_its_own_unit(long, run, written):
    two = "--where", "analyte=lead", "--where", "analyte==zinc $1$"
    assert "cannot be converted" in run(*long, *two)[2]
    below, strata = np.r_[BELOW, 0 * BELOW], np.repeat([0, 1], 10)
    expected = cpmcore.fit(np.r_[X, X], np.r_[Y, Y[::-1]], below=below, strata=strata).beta
    assert_allclose(written(*long, *two, "--strata", "analyte")["estimate"], expected)


def test_the_case_study_prints_what_the_manual_shows(run):
    pytest.importorskip("matplotlib")
    page = (Path(__file__).parents[2] / "docs" / "case-export.md").read_text(encoding="utf-8")
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], {})
    sessions = re.findall(r"\$ cpmcore (.*?)\n(.*?)```", page.replace("\\\n", ""), re.DOTALL)
    assert len(sessions) == 3
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    for command, shown in sessions:
        status, out, err = run(*shlex.split(command))
        assert status == 0 and doctest.OutputChecker().check_output(shown, err + out, flags)


def test_where_tells_long_identifiers_apart(run):
    rows = "".join(f"{10**17 + i % 3},{i % 7},{i * 5 % 11}\n" for i in range(60))
    Path("ids.csv").write_text("id,x,y\n" + rows)
    status, _, err = run("fit", "ids.csv", "y ~ x", "--where", f"id={10**17 + 1}")
    assert (status, err) == (0, "")
    status, _, err = run("fit", "ids.csv", "y ~ x", "--where", f"id={10**17 + 5}")
    assert status == 1 and "No row has" in err


def test_values_of_by_that_differ_in_case_bring_one_warning(run):
    rows = "".join(f"{'aA'[i % 2]},{i % 7},{i * 5 % 11}\n" for i in range(60))
    Path("long.csv").write_text("metal,x,y\n" + rows)
    status, _, err = run("fit", "long.csv", "y ~ x", "--by", "metal")
    assert (status, err.count("differ only in case")) == (0, 1)
