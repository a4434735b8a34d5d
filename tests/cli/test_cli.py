import csv
import errno
import io
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cpmcore
from cpmcore import Outcome
from cpmcore._cli import main
from cpmcore._cli.console import reworded

FORMULA = "`Viral load` ~ age + site"
INTERVAL = ["estimate", "conf_low", "conf_high"]
FIT = ("fit", "lab.csv", FORMULA, "--limit", "LOD")


@pytest.fixture
def cohort():
    return cpmcore.datasets.viral_load(400)


@pytest.fixture
def result(cohort):
    return cpmcore.cpm("viral_load ~ age + site", cohort, below="undetectable")


@pytest.fixture(autouse=True)
def lab(cohort, folder):
    """The cohort as a lab would export it, in lab.csv in the working directory."""
    texts = [
        f"{load:.0f}" if not hidden else f"<{load:.0f}" if row % 2 else "Not detected"
        for row, (load, hidden) in enumerate(
            zip(cohort.viral_load, cohort.undetectable, strict=True)
        )
    ]
    lab = cohort[["age", "site"]].assign(**{"Viral load": texts, "LOD": cohort["limit"]})
    Path("lab.csv").write_text(
        "Export of 3 May\n\n" + lab.to_csv(sep=";", index=False), "utf-8-sig"
    )
    return lab


def read_json(name):
    return pd.DataFrame(json.loads(Path(name).read_text(), parse_constant=pytest.fail))


def test_demo_needs_no_extras(run, monkeypatch):
    for module in ("matplotlib", "openpyxl", "joblib", "sklearn"):
        monkeypatch.setitem(sys.modules, module, None)
    status, out, err = run("demo")
    assert (status, err) == (0, "")
    assert "simulated" in out and "2,393 measured" in out and "90th percentile" in out


def test_version(run):
    assert run("--version") == (0, f"cpmcore {cpmcore.__version__}\n", "")


def test_a_lab_export_becomes_odds_ratios_and_a_plot(run, result):
    status, out, err = run(*FIT, "--table", "odds.csv", "--plot", "odds.png", "--level", "0.9")
    assert (status, err) == (0, "")
    assert out.splitlines()[2:] == str(result.summary(0.9)).splitlines()[2:]
    table = pd.read_csv("odds.csv", index_col="term")
    pd.testing.assert_frame_equal(table.iloc[:, :6], result.tidy(0.9))
    assert_allclose(table.filter(like="odds_ratio"), result.tidy(0.9, True)[INTERVAL])
    assert Path("odds.png").read_bytes().startswith(b"\x89PNG")


def test_a_workbook_and_a_plot_against_a_covariate(run, lab, result):
    with pd.ExcelWriter("lab.xlsx") as book:
        lab.head(50).to_excel(book, sheet_name="2023", index=False)
        lab.to_excel(book, sheet_name="2024", index=False)
    fit = ("fit", "lab.xlsx", *FIT[2:], "--table", "t.json", "--plot", "p.svg", "--against", "age")
    assert "Pass --sheet one of '2023', '2024'" in run(*fit)[2]
    assert run(*fit, "--sheet", "2024")[0] == 0
    assert_allclose(read_json("t.json")["estimate"], result.beta)
    assert "Median of Viral load" in Path("p.svg").read_text()


def test_model_options_reach_the_fit(run, cohort):
    rows = np.arange(len(cohort))
    data = cohort.assign(w=1 + rows % 3, o=rows % 2 / 4, g=rows // 4, top=cohort.viral_load > 1e4)
    data.to_csv("flags.csv", index=False)
    options = {"below": "undetectable", "above": "top", "weights": "w", "offset": "o"}
    options |= {"cluster": "g", "link": "cloglog", "penalty": 2.5}
    flags = [f"--{name}={value}" for name, value in options.items()]
    assert run("fit", "flags.csv", "viral_load ~ age", *flags, "--table", "t.json")[0] == 0
    expected, table = cpmcore.cpm("viral_load ~ age", data, **options).tidy(), read_json("t.json")
    assert_allclose(table[list(expected)], expected)
    ratios = table[["hazard_ratio", "hazard_ratio_high", "hazard_ratio_low"]]
    assert_allclose(ratios, np.exp(-expected[INTERVAL]))


def test_the_lab_parsers_options_reach_it(run):
    results = ["1,250", "", "neg", "TNTC", "DNQ", "3", "7,5", "2", "4", "9"]
    notes = ["", "ND", "", "", "", "U", "", "", "J", ""]
    dose = [1, 2, 0, 5, 3, 1, 2, 4, 0, 3]
    data = pd.DataFrame({"Pb (µg/L)": results, "note": notes, "lod": 0.5, "dose": dose})
    data.to_csv("lead.csv", sep=";", index=False)
    options = "--remarks note --limit lod --upper-limit 50 --quantitation-limit 1"
    options += " --vocabulary neg=below --save m.cpm"
    assert run("fit", "lead.csv", "`Pb (µg/L)` ~ .", *options.split())[::2] == (0, "")
    low = [1.25, -np.inf, -np.inf, 50, 0.5, -np.inf, 7.5, 2, 4, 9]
    high = [1.25, 0.5, 0.5, np.inf, 1, 3, 7.5, 2, 4, 9]
    saved = cpmcore.load("m.cpm")
    assert (saved.names, saved.labels[-1]) == (("dose",), ">50")
    assert_allclose(saved.beta, cpmcore.fit(dose, Outcome.from_intervals(low, high)).beta)


def test_reading_options_reach_the_reader(run):
    text = "y dávka\nmg mg\n1 0,5\n3 1,5\n2 2\n4 1\n"
    Path("odd.txt").write_bytes(text.encode("cp1250"))
    options = ["--encoding=cp1250", "--sep= ", "--decimal=,", "--header-row=1", "--skip-rows=2"]
    assert run("fit", "odd.txt", "y ~ dávka", *options, "--save", "m.cpm")[::2] == (0, "")
    assert_allclose(cpmcore.load("m.cpm").beta, cpmcore.fit([0.5, 1.5, 2, 1], [1, 3, 2, 4]).beta)


def test_predictions_stand_beside_their_rows(run, result):
    run(*FIT, "--save", "m.cpm")
    Path("new.csv").write_text("site,id,age\nwest,007,20\n\nnorth,008,61.234567\n")
    new = pd.DataFrame({"age": [20, 61.234567], "site": ["west", "north"]})
    options = "--quantile 0.01 0.9 --cdf 5 --exceedance 1e3 --level 0.8 --output p.json"
    status, out, err = run("predict", "m.cpm", "new.csv", *options.split())
    assert (status, out) == (0, "")
    assert err == "cpmcore: warning: A limit hides --cdf 5, so it has bounds but no estimate.\n"
    table = read_json("p.json")
    assert table["id"].tolist() == ["007", "008"]
    assert (table.filter(like="quantile_0.01") == "<20").to_numpy().tolist() == [[True] * 3] * 2
    for name, expected in {
        "quantile_0.9": result.quantile(new, 0.9, level=0.8),
        "cdf_5": result.cdf(new, 5, 0.8),
        "exceedance_1e3": result.exceedance(new, 1000, 0.8),
    }.items():
        assert_allclose(table.filter(like=name).astype(float), expected[INTERVAL])

    lines = [line.split() for line in run("predict", "m.cpm", "new.csv")[1].splitlines()]
    assert lines[0] == ["site", "id", "age", "median", "median_low", "median_high"]
    assert lines[2][:4] == ["north", "008", "61.234567", result.quantile(new, 0.5)["label"][1]]


@pytest.mark.filterwarnings("ignore:The mean rests on")
def test_an_array_fit_is_matched_by_name_and_no_column_is_lost(run):
    X = np.array([[0, 1], [1, 3], [2, 2], [3, 5], [1, 0], [4, 1]])
    result = cpmcore.fit(X, [1, 4, 2, 3, 6, 5], offset=[0, 1, 0, 1, 0, 0])
    result.save("m.cpm")
    Path("new.csv").write_text("x2,x1,mean,o\n3,1,-1,0.5\n")
    options = ["--mean", "--no-intervals", "--offset", "o", "--output", "p.json"]
    assert run("predict", "m.cpm", "new.csv", *options) == (0, "", "")
    mean = result.mean([[1, 3]], offset=0.5)["estimate"][0]
    assert read_json("p.json").to_dict("records") == [
        {"x2": 3, "x1": 1, "mean": -1, "o": 0.5, "predicted_mean": pytest.approx(mean)}
    ]


def test_an_ordinal_model_predicts_levels(run):
    y = pd.Categorical.from_codes([0, 1, 1, 1, 2], ["low", "mid", "high"], ordered=True)
    cpmcore.fit(None, y).save("m.cpm")
    options = ["--quantile", "0.5", "--cdf", "mid", "--no-intervals", "--output", "p.json"]
    assert run("predict", "m.cpm", "lab.csv", *options)[0] == 0
    table = read_json("p.json")
    assert table["median"].tolist() == ["mid"] * 400
    assert_allclose(table["cdf_mid"], 0.8)


def test_text_stays_text_in_a_spreadsheet(run, result):
    result.save("m.cpm")
    names = ["=1+1", "+a", "-b", "@c", "Zoë"]
    new = pd.DataFrame({"=id": names, "change": -1.5, "age": 30, "site": "east"})
    new.to_csv("new.csv", index=False)
    assert run("predict", "m.cpm", "new.csv", "--output", "p.csv")[0] == 0
    with open("p.csv", encoding="utf-8-sig", newline="") as file:
        first, second, *_ = zip(*csv.reader(file), strict=True)
    assert first == ("'=id", "'=1+1", "'+a", "'-b", "'@c", "Zoë")
    assert second[1] == "-1.5"


def test_json_has_null_for_a_ratio_that_overflows(run, lab):
    lab.assign(age=lab["age"] * 1e-9).to_csv("tiny.csv", index=False)
    assert run("fit", "tiny.csv", *FIT[2:], "--table", "t.json")[0] == 0
    row = json.loads(Path("t.json").read_text(), parse_constant=pytest.fail)[0]
    assert row["conf_high"] > 710 and row["odds_ratio_high"] is None


def test_a_fit_that_did_not_converge_fails_and_writes_nothing(run):
    Path("apart.csv").write_text("y,x\n1,0\n2,0\n3,1\n4,1\n")
    Path("t.csv").write_text("old")
    status, out, err = run("fit", "apart.csv", "y ~ x", "--table", "t.csv")
    assert (status, err.count("error:"), Path("t.csv").read_text()) == (3, 1, "old")
    assert "NO, stopped" in out and "Separation by 'x'" in err and "pass --penalty." in err
    assert "Raise --max-iter" in run(*FIT, "--max-iter", "1")[2]


def test_a_limit_that_marks_nothing_is_reported(run):
    Path("plain.csv").write_text("y,x\n20,0\n20,1\n35,1\n40,0\n")
    status, _, err = run("fit", "plain.csv", "y ~ x", "--limit", "20")
    assert (status, err.count("\n")) == (0, 1) and "warning: --limit has no effect" in err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (FIT[:3], "a number or a column. The file has 'LOD'. (Rows count from 0"),
        ((*FIT[:4], "0,5"), "--limit '0,5' is neither a number"),
        ((*FIT, "--below", "site"), "--below must be true/false"),
        ((*FIT, "--weights", "wt"), "lab.csv has no column 'wt'"),
        ((*FIT, "--remarks", "site"), "as in --vocabulary neg=below"),
        ((*FIT, "--vocabulary", "neg=low"), "--vocabulary maps 'neg' to 'low'"),
        ((*FIT, "--penalty", "-1"), "--penalty must be 0 or more"),
        (("fit", "lab.csv", "LOD ~ age +"), "Cannot read the formula"),
        (("fit", "absent.csv", "y ~ x"), "absent.csv"),
        ((*FIT, "--table", "./lab.csv"), "would overwrite an input"),
        ((*FIT, "--table", "a.csv", "--save", "a.csv"), "would overwrite the file of --table"),
        ((*FIT, "--table", "t.xlsx"), "must end in .csv or .json"),
        ((*FIT, "--save", "absent/m.cpm"), "folder that does not exist"),
        ((*FIT, "--save", "."), "is a folder"),
        ((*FIT, "--against", "age"), "Add --plot"),
        ((*FIT, "--plot", "p.png", "--against", "LOD"), "not among the formula's covariates"),
        (("fit", "lab.csv", "LOD ~ np.cosh(age)", "--save", "m.cpm"), "--save cannot keep"),
        (("predict", "lab.csv", "lab.csv"), "not a saved cpmcore model"),
    ],
)
def test_errors_are_one_line_and_come_before_any_output(arguments, message, run):
    before = Path("lab.csv").read_bytes()
    status, out, err = run(*arguments)
    assert (status, out, err.count("\n")) == (1, "", 1)
    assert err.startswith("cpmcore: error: ") and message in err
    assert os.listdir() == ["lab.csv"] and Path("lab.csv").read_bytes() == before


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("age,site\n30,east\n,east\n", [], "Column 'age' of new.csv is missing in row 1"),
        ("age,site\n30,moon\n", [], "'moon' in row 0"),
        ("age,place\n30,east\n", [], "new.csv has no column 'site'"),
        ("age,site\n30,east\n", ["--mean"], "--clip 20 none"),
        ("age,site\n30,east\n", ["--cdf", "<20"], "--cdf '<20' is not a number"),
        ("age,site\n30,east\n", ["--output", "m.cpm"], "would overwrite an input"),
    ],
)
def test_predict_refuses_what_it_cannot_answer(text, options, message, run, result):
    result.save("m.cpm")
    Path("new.csv").write_text(text)
    status, out, err = run("predict", "m.cpm", "new.csv", *options)
    assert (status, out) == (1, "") and message in err


def test_another_name_for_the_input_is_not_overwritten(run):
    os.link("lab.csv", "twin.csv")
    assert "would overwrite an input" in run(*FIT, "--table", "twin.csv")[2]


def test_a_missing_extra_is_found_before_the_fit(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    status, out, err = run(*FIT, "--plot", "p.png")
    assert (status, out) == (1, "") and "'plot' extra" in err


def test_wrong_options_take_two_lines(run):
    status, out, err = run(*FIT, "--level", "95")
    assert (status, out, err.count("\n")) == (2, "", 2) and "--level: 95 is not" in err


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        ("Cannot read 'limit=5'. Pass upper_limit=.", "Cannot read 'limit=5'. Pass --upper-limit."),
        ("Pass decimal='.' or decimal=','.", "Pass --decimal '.' or --decimal ','."),
        ("Pass skip_rows=[2, 9] or skip_rows=[].", "Pass --skip-rows 2,9 or --skip-rows none."),
        ("sep=.csv: Pass header_row=3.", "sep=.csv: Pass --header-row 3."),
        ("The fit's cov= or cpmcore's\nsep=", "The fit's --cov or cpmcore's --sep"),
    ],
)
def test_messages_name_options_but_keep_the_users_text(message, expected):
    assert reworded(message, "sep=.csv") == expected


def test_a_console_that_cannot_encode_a_name(lab, monkeypatch):
    lab.replace({"site": {"west": "Łódź"}}).to_csv("lab.csv", index=False)
    monkeypatch.setattr(sys, "stdout", console := io.TextIOWrapper(io.BytesIO(), "ascii"))
    assert main(FIT) == 0
    assert rb"site[T.\u0141\xf3d\u017a]" in console.buffer.getvalue()


@pytest.mark.skipif(os.name == "nt", reason="Windows reports a closed pipe in another way")
def test_a_closed_pipe_loses_no_file(result):
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "cpmcore", *FIT, "--save", "m.cpm"]
    done = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (done.returncode, done.stderr) == (0, b"")
    assert_allclose(cpmcore.load("m.cpm").beta, result.beta)


@pytest.mark.parametrize(("code", "status"), [(errno.EINVAL, 0), (errno.ENOSPC, 1)])
def test_windows_reports_a_closed_pipe_as_an_invalid_argument(code, status, monkeypatch, capsys):
    class Failing(io.StringIO):
        def write(self, text):
            raise OSError(code, os.strerror(code))

    monkeypatch.setattr(sys, "stdout", Failing())
    assert main((*FIT, "--save", "m.cpm")) == status
    assert bool(capsys.readouterr().err) == bool(status) != Path("m.cpm").exists()
