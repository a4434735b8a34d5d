"""What the command says of single layouts, and what it must not say. The data are simulated."""

import shlex
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cpmcore
from cpmcore import DataWarning, InputError, Outcome

RNG = np.random.default_rng(5)
X = RNG.normal(size=80).round(2)
TRUE = np.exp(0.6 * X + RNG.normal(size=80)).round(2)
LIMIT = np.where(np.arange(80) % 2, 0.5, 1.5)
BELOW = TRUE < LIMIT
Y = np.maximum(TRUE, LIMIT)
SLOPE = cpmcore.fit(X, Y, below=BELOW).beta
FIT = ("fit", "lab.csv", "y ~ x")


def export(**columns):
    pd.DataFrame({"x": X, "y": Y} | columns).to_csv("lab.csv", index=False)


def advice(err):
    return shlex.split(err.rpartition(" Add ")[2])


def test_a_flag_goes_with_the_results_that_it_fits_best(run, written):
    other = (TRUE * np.exp(0.1 * np.random.default_rng(1).normal(size=80))).round(2)
    export(k1=np.where(other < LIMIT, "<", ""), k2=BELOW * 1, z=np.maximum(other, LIMIT))
    assert advice(run(*FIT)[2]) == ["--below", "k2"]
    assert_allclose(written(*FIT, "--below", "k2")["estimate"], SLOPE)
    export(y=TRUE, k1=np.where(other < LIMIT, "<", ""), z=np.maximum(other, LIMIT))
    assert run(*FIT)[::2] == (0, "")


def test_a_second_flag_is_named_if_marked_rows_remain(run):
    first = BELOW & (LIMIT < 1)
    export(a=np.where(first, "ND", ""), b=np.where(BELOW & ~first, "<", ""))
    assert advice(run(*FIT, "--remarks", "a")[2]) == ["--remarks", "b"]


def test_the_fit_is_called_biased_only_if_its_slopes_change(run, written):
    export(y=np.maximum(TRUE, 0.505), s=np.where(TRUE < 0.505, "<", ""))
    assert "leaves the slopes as they are" in run(*FIT, "--table", "t.csv")[2]
    assert_allclose(written(*FIT, "--remarks", "s")["estimate"], pd.read_csv("t.csv")["estimate"])
    export(s=np.where(BELOW, "<", ""))
    assert "biases the fit" in run(*FIT)[2]


@pytest.mark.parametrize(
    "columns",
    [
        {"y": TRUE.round(1), "low": (TRUE.round(1) < 0.6) * 1},
        {"y": np.floor(TRUE * 2), "any": (TRUE >= 0.5) * 1},
        {"y": np.ceil(TRUE * 4), "alone": (TRUE <= 0.25) * 1},
        {"y": np.where(X > 1, np.median(TRUE), TRUE), "imputed": X > 1},
        {"y": np.where(X > 1.5, np.nan, TRUE), "dropout": (X > 1.5) * 1},
        {"y": np.where(X > 0.5, np.nan, TRUE), "note": np.where(X > 0.5, "not done", "")},
        {"y": TRUE, "range": np.where(TRUE < 0.5, "LOW", "NORMAL"), "lower": 0.5},
        {"y": np.log(TRUE).round(1)},
    ],
)
def test_piles_and_blanks_with_other_causes_raise_no_alarm(columns, run):
    export(**columns)
    assert run(*FIT)[::2] == (0, "")


def test_a_long_file_is_judged_by_all_its_rows(run):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=40_000), "y": rng.lognormal(size=40_000), "k": ""})
    frame.loc[[17_001, 39_002], ["y", "k"]] = 1.0, "<"
    frame.to_csv("lab.csv", index=False)
    assert "it marks 2 rows" in run(*FIT)[2]


def test_a_code_among_the_remarks_leaves_equal_results_alone(written):
    texts, words = ["0.5", "10", "1", 10.0], {"10": "below", "1": "measured"}
    outcome = Outcome.parse(texts, remarks=[10, 1, 1, 1], vocabulary=words)
    assert repr(outcome) == "Outcome([<0.5, 10, 1, 10])"
    with pytest.warns(DataWarning, match="changes the result '10', '10.0' in rows 1, 3"):
        Outcome.parse(texts, remarks=[1] * 4, vocabulary=words, limit=0.2)

    y, part = np.where(Y.max() == Y, 10, Y), np.where(BELOW | (X < 0), "a", "b")
    y[np.flatnonzero(part == "b")[0]] = 10
    export(y=y, code=np.where(BELOW, 10, 1), part=part)
    options = "--remarks code --vocabulary 10=below --vocabulary 1=measured --by part"
    assert written(*FIT, *options.split())["n_censored"].tolist() == [BELOW.sum(), 0]


def test_negative_limits_and_a_code_are_both_named(run, written):
    export(y=np.r_[-9999, np.where(BELOW, -Y, Y)[1:]])
    err = run(*FIT)[2]
    assert "Add --negative below" in err and "--vocabulary=-9999=missing" in err
    assert "looks like a code" in run(*FIT, "--negative", "below")[2]
    table = written(*FIT, "--negative", "below", "--vocabulary=-9999=missing")
    assert_allclose(table["estimate"], cpmcore.fit(X[1:], Y[1:], below=BELOW[1:]).beta)


def test_negative_results_as_limits():
    texts = ["-0,5", "<-2", "<=-3", "0", "4", -1.5, "-7 ug/L"]
    expected = "Outcome([<0.5, <2, <=3, 0, 4, <1.5, <7])"
    assert repr(Outcome.parse(texts, negative="below")) == expected
    with pytest.raises(InputError, match="contradicts"):
        Outcome.parse([">-1"], negative="below")
    with pytest.raises(InputError, match="negative must be 'below'"):
        Outcome.parse([1], negative="above")


def test_blanks_over_a_limit_get_an_upper_limit(run, written):
    above = TRUE > 3
    y = np.where(above, 3, TRUE)
    y[above.argmax()] = np.nan
    expected = cpmcore.fit(X, np.minimum(TRUE, 3), above=above).beta
    for mark in np.where(above, ">", "="), above * 1:
        export(y=y, k=mark)
        options = advice(run(*FIT)[2])
        assert options[-2:] == ["--upper-limit", "3"]
        assert_allclose(written(*FIT, *options)["estimate"], expected)


def test_rows_that_are_no_results_are_named(run, written):
    dose = np.arange(80) % 10 == 0
    below = (TRUE < 0.5) & ~dose
    export(y=np.where(dose | below, 0, TRUE), event=dose * 1, k=below * 1)
    options = "--below", "k", "--limit", "0.5"
    assert advice(run(*FIT, *options)[2]) == ["--where", "event=0"]
    expected = cpmcore.fit(X[~dose], Outcome.from_limits(TRUE[~dose], lower=0.5)).beta
    assert_allclose(written(*FIT, *options, "--where", "event=0")["estimate"], expected)


@pytest.mark.parametrize("at_the_top", [False, True])
def test_stacked_headers_and_a_line_of_limits_take_one_message(at_the_top, run, written):
    rows = [f"S{k},{x},{y}" for k, (x, y) in enumerate(zip(X, TRUE, strict=True))]
    top, limits = ["Plate,first,second", "Assay,x,y", "Unit,NPX,NPX"], ["LOD,-9,0.5"]
    lines = top + limits + rows if at_the_top else top + rows + limits
    Path("lab.csv").write_text("\n".join(lines))
    reading = f"--header-row 2 --skip-rows 3,{4 if at_the_top else 84}"
    err = run(*FIT)[2]
    assert f"Pass {reading} " in err and "--limit 0.5 --censor" in err
    table = written(*FIT, *reading.split(), *advice(run(*FIT, *reading.split())[2]))
    assert_allclose(table["estimate"], cpmcore.fit(X, Outcome.from_limits(TRUE, lower=0.5)).beta)


@pytest.mark.parametrize(
    ("units", "values"),
    [
        (["mg/l", "g/m**3", "g/m^3", "mg/m3", "micrograms per liter"], [1, 1, 1, 1e-3, 1e-3]),
        (["uS/cm", "umho/cm", "µmhos/cm", "mS/m", "mmho/cm"], [1, 1, 1, 10, 1000]),
    ],
)
def test_one_unit_in_other_words(units, values):
    assert Outcome.parse([1] * 5, units=units, unit=units[0]).values.tolist() == values


class TestValuesUnderTheOnlyLimit:
    """Non-detects, which lie under 0.4, are written as <1."""

    hidden = TRUE < 0.4
    y = np.where(hidden, 1, TRUE)

    def test_the_warning_and_its_remedies(self, run, written):
        with pytest.warns(DataWarning, match=r"Outcome.from_limits\(values, lower=1\)"):
            cpmcore.fit(X, self.y, below=self.hidden)
        censored = Outcome.from_limits(np.where(self.hidden, -np.inf, self.y), lower=1)
        expected = cpmcore.fit(X, np.maximum(TRUE, 1), below=TRUE < 1).beta
        assert_allclose(cpmcore.fit(X, censored).beta, expected)
        export(y=np.where(self.hidden, "<1", TRUE))
        assert "with --limit 1 --censor." in run(*FIT)[2]
        assert_allclose(written(*FIT, "--limit", "1", "--censor")["estimate"], expected)

    def test_limits_that_differ_and_strays_bring_none(self):
        site = np.arange(80) % 3
        limit = np.where(site == 0, 1, 1e-3)
        data = {"y": np.maximum(TRUE, limit), "x": X, "site": np.array(list("abc"))[site]}
        below = limit > TRUE
        stray = np.maximum(TRUE, 1)
        stray[TRUE.argmax()] = 0.9
        with warnings.catch_warnings():
            warnings.simplefilter("error", DataWarning)
            cpmcore.cpm("y ~ x + site", data, below=below)
            cpmcore.cpm("y ~ x", data, below=below, strata="site")
            cpmcore.cpm("y ~ x", data, below=below, limit=limit)
            cpmcore.fit(np.c_[X, site == 1, site == 2], data["y"], below=below)
            cpmcore.fit(X, Outcome.from_limits(TRUE, lower=limit))
            cpmcore.fit(X, Y, below=BELOW)
            cpmcore.fit(X, stray, below=TRUE < 1)


def test_a_large_separated_model_has_a_few_slopes_profiled(run, monkeypatch):
    monkeypatch.setattr("cpmcore._cli.fit._PROFILE_WORK", 2 * 80 * 10**2)
    site = np.array(list("abcdefghij"))[np.arange(80) // 8]
    export(y=np.where(BELOW | (site == "c"), "<0.5", Y), site=site)
    status, out, _ = run("fit", "lab.csv", "y ~ site + x")
    assert status == 3 and "Profiling 2 of the 10 slopes" in out
    assert [line.split()[0] for line in out.splitlines()[-2:]] == ["site[T.b]", "x"]


LOST = np.arange(80) < 20
KEPT_SLOPE = cpmcore.fit(X[~LOST], Y[~LOST], below=BELOW[~LOST]).beta
BLANKED = np.where(BELOW, np.nan, Y)


def question(err):
    """The message, which must leave the matter to the user and print no option to add."""
    assert "Only you can know" in err and " Add " not in err
    return err


def test_blanks_under_a_line_of_limits(run, written):
    rows = [
        f"S{k},{x},{y if y >= 0.5 else ''}" for k, (x, y) in enumerate(zip(X, TRUE, strict=True))
    ]
    Path("lab.csv").write_text("\n".join(["id,x,y", "LOD,,0.5", *rows]))
    assert "use --limit 0.5 --blank below." in run(*FIT)[2]
    command = *FIT, "--skip-rows", "2"
    assert "--blank below" in run(*command, "--limit", "0.5", "--censor")[2]
    expected = cpmcore.fit(X, Outcome.from_limits(TRUE, lower=0.5)).beta
    assert_allclose(written(*command, *advice(run(*command)[2]))["estimate"], expected)
    Path("lab.csv").write_text("\n".join(["id,x,y", "LOD,,0.8", *rows]))
    assert "would be dropped" in question(run(*command)[2])


def test_a_flag_of_piled_values_goes_before_one_of_lost_samples(run, written):
    export(y=np.where(LOST, np.nan, Y), rejected=LOST * 1, k=np.where(LOST, np.nan, BELOW))
    assert_allclose(written(*FIT, *advice(run(*FIT)[2]))["estimate"], KEPT_SLOPE)
    for columns in {}, {"lod": 0.001}:
        export(y=np.where(LOST, np.nan, TRUE), rejected=LOST * 1, **columns)
        question(run(*FIT)[2])


@pytest.mark.parametrize("count", [2, 8, 25, 55])
def test_blanks_of_two_kinds_are_left_to_the_user(count, run, written):
    lost = np.arange(80) < count
    y = np.where(lost, np.nan, BLANKED)
    export(y=y, rejected=lost * 1, dl=LIMIT)
    assert "'rejected'" in question(run(*FIT)[2])
    export(y=y, q=np.where(lost, "broken", np.where(BELOW, "n.n.", "")), dl=LIMIT)
    assert "'q'" in question(run(*FIT)[2])
    options = "--remarks q --vocabulary n.n.=below --vocabulary broken=missing --limit dl"
    expected = cpmcore.fit(X[~lost], Y[~lost], below=BELOW[~lost]).beta
    assert_allclose(written(*FIT, *options.split())["estimate"], expected)


@pytest.mark.parametrize("filler", [0, np.nan])
def test_zeros_and_blanks_that_a_zero_marks_are_named(filler, run):
    export(y=np.where(TRUE < 0.4, filler, TRUE), v7=(TRUE >= 0.4) * 1)
    assert f"'v7' was not used, but it marks {(TRUE < 0.4).sum()} rows" in question(run(*FIT)[2])


def test_stand_ins_for_several_unknown_limits_ask_for_them(run):
    export(y=np.where(BELOW, LIMIT / 2, Y), k=BELOW * 1)
    assert advice(run(*FIT)[2]) == ["--below", "k", "--limit", "LIMIT"]


def test_a_missing_code_whose_label_is_not_understood(run, written):
    pytest.importorskip("pyreadstat").write_sav(
        pd.DataFrame({"x": X, "y": np.where(LOST, -2, np.where(BELOW, -1, Y)), "v": LIMIT}),
        "lab.sav",
        variable_value_labels={"y": {-1: "unter Nachweisgrenze", -2: "Refused"}},
        missing_ranges={"y": [-1, -2]},
    )
    with pytest.warns(DataWarning, match="missing, '-1.0 = unter Nachweisgrenze'. Only you"):
        cpmcore.read_table("lab.sav")
    options = "--vocabulary", "unter Nachweisgrenze=below", "--limit", "v"
    assert_allclose(written("fit", "lab.sav", "y ~ x", *options)["estimate"], KEPT_SLOPE)


@pytest.mark.parametrize("names", [("unit", "dl_unit"), ("v1", "v2")])
@pytest.mark.parametrize("filler", [np.nan, -999, 0])
def test_limits_in_another_unit_are_converted(names, filler, run, written):
    columns = {names[0]: "ug/L", "q": np.where(BELOW, "ND", ""), "dl": LIMIT / 1000}
    export(y=np.where(BELOW, filler, Y), **columns, **{names[1]: "mg/L"})
    options = [word for line in run(*FIT)[2].splitlines() for word in advice(line)]
    assert_allclose(written(*FIT, *options)["estimate"], SLOPE)


@pytest.mark.parametrize(("name", "scale"), [("v", 1), ("DetectionLimit", 10)])
def test_limits_given_only_for_blanks_are_no_marks(name, scale, run, written):
    export(y=scale * BLANKED, **{name: np.where(BELOW, scale * LIMIT, np.nan)})
    assert advice(run(*FIT)[2]) == ["--limit", name, "--blank", "below"]
    assert_allclose(written(*FIT, "--limit", name, "--blank", "below")["estimate"], SLOPE)


def test_a_grade_made_from_the_results_is_no_analyte(run, written):
    export(k=BELOW * 1, verdict=np.where(Y >= 1.5, "exceeds", "complies"))
    assert_allclose(written(*FIT, "--below", "k")["estimate"], SLOPE)
    export(y=Y * np.where(X > 0, 1000, 1), k=BELOW * 1, v=np.where(X > 0, "Fe", "Cd"))
    assert "different analytes" in question(run(*FIT, "--below", "k")[2])


def test_codes_are_named_and_never_taken_for_limits(run):
    export(y=np.where(BELOW, -999, Y), q=np.where(BELOW, "ND", ""), dl=LIMIT)
    assert "measured there, at -999." in run(*FIT)[2]
    export(y=np.where(LOST, -888, TRUE), dl=LIMIT)
    assert "--censor" not in question(run(*FIT)[2])
    assert "looks like a code" in run(*FIT, "--limit", "dl", "--censor")[2]
    with pytest.raises(InputError, match="looks like a code"):
        Outcome.parse([-0.5, 2, 3000, -888], negative="below")
    with pytest.warns(DataWarning, match="'-88' in row 3 is read as a limit"):
        Outcome.parse(["-0.5", "2", "3", "-88"], negative="below")


def test_the_likelihood_knows_that_a_covariate_explains_values_under_the_limit():
    limit = np.where(site := np.arange(80) % 3 == 0, 1, 1e-3)
    y, below = np.maximum(TRUE, limit), limit > TRUE
    with pytest.warns(DataWarning, match="one lower limit"):
        cpmcore.Likelihood(X, y, below=below)
    with warnings.catch_warnings():
        warnings.simplefilter("error", DataWarning)
        cpmcore.Likelihood(np.c_[X, site], y, below=below)


def test_cpm_names_a_mute_flag_of_the_rows_that_it_drops():
    data = pd.DataFrame({"y": np.where(BELOW, np.nan, Y), "x": X, "k": BELOW * 1, "v": LIMIT})
    data["lists"] = [[row] for row in range(80)]
    with pytest.warns(DataWarning, match="Pass below='k', limit='v'"):
        cpmcore.cpm("y ~ x", data)
    assert_allclose(cpmcore.cpm("y ~ x", data, below="k", limit="v").beta, SLOPE)
