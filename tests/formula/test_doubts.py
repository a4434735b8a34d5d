"""What `cpm` says of data that were probably not meant as they stand."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import cpmcore
from cpmcore import InputError, cpm

pytestmark = pytest.mark.filterwarnings("error")

DATA = pd.DataFrame(
    {
        "y": [1.0, 4.2, 1.0, 2.7, 6.1, 1.0, 3.3, 1.9, 5.0, 1.0, 2.2, 7.4],
        "nd": [1, 0, 1, 0, 0, 1, 0, 0, 0, 1, 0, 0],
        "x": [3.0, 1, 4, 1, 5, 9, 2, 6, 5, 3, 5, 8],
        "site": ["up", "down"] * 6,
    }
)


def fit(formula, **columns):
    return cpm(formula, DATA.assign(**columns), below="nd")


def test_clean_data_raise_no_alarm():
    assert fit("y ~ x + site", x=DATA.x.mask(DATA.index.isin([0, 1]))).n_dropped == 2


@pytest.mark.parametrize(
    "formula, columns, message",
    [
        ("y ~ d", {"d": ["3/15/2021", "9/15/2021"] * 6}, r"decimal_year\(d\)"),
        ("y ~ site", {"site": ["up", "Up", "down"] * 4}, "'Up', 'up' .* only in case"),
        ("y ~ x", {"x": DATA.x.mask(DATA.index.isin([0, 2, 5]))}, "3 are non-detects"),
        ("y ~ x", {"y": DATA.y.mask(DATA.nd == 1, 40)}, "40 lies over every measured value"),
        ("y ~ x", {"nd": DATA.nd.mask(DATA.index == 1)}, "below is blank in 1 row"),
    ],
)
def test_doubts(formula, columns, message):
    with pytest.warns(UserWarning, match=message):
        fit(formula, **columns)


def test_dates_that_the_user_made_a_factor_raise_no_alarm():
    assert fit("y ~ C(d)", d=["3/15/2021", "9/15/2021"] * 6).names == ("C(d)[T.9/15/2021]",)
    days = pd.to_datetime(["2021-03-15", "2021-09-15"] * 6)
    result = fit("y ~ C(d)", d=days)
    assert result.names == ("C(d)[T.2021-09-15]",)
    assert_array_equal(result.linear_predictor(result.grid(d=days[:2])), [0, result.beta[0]])


def test_many_dates_as_text_are_refused_with_the_mend():
    days = pd.date_range("2020-01-01", periods=60).strftime("%d.%m.%Y")
    with pytest.raises(InputError, match=r"decimal_year\(`sample date`\)"):
        cpm("y ~ `sample date`", {"y": np.arange(60), "sample date": days})


def test_flags_that_are_true_or_blank_are_refused():
    with pytest.raises(InputError, match=r"blank in 8 rows.*fill in 0"):
        fit("y ~ x", nd=DATA.nd.replace(0, np.nan))


def test_a_dot_is_a_missing_level():
    assert fit("y ~ site", site=DATA.site.mask(DATA.index == 1, ".")).n_dropped == 1


def test_one_high_limit_among_many_is_noted_without_a_warning():
    result = cpmcore.fit(None, ["<1"] * 9 + ["2", "3", "<50"])
    assert "50 lies over every measured value" in str(result.summary())


def test_a_stray_word_in_a_dropped_row_does_not_quietly_make_a_factor():
    data = {"y": [np.nan, *range(8)], "dose": ["-", *"12344321"]}
    with pytest.warns(UserWarning, match="looks numeric, but is text because of '-'"):
        cpm("y ~ dose", data)


def test_a_spreadsheets_day_numbers_are_named():
    with pytest.raises(InputError, match="count of days"):
        cpm("y ~ decimal_year(day)", {"y": [1, 3, 2], "day": [44200, 44300, 44400]})


def flags(n=120):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"a": rng.random(n) < 0.5, "b": rng.random(n) < 0.5, "x": rng.random(n)})
    return data.assign(y=data.x + data.a + data.b + rng.logistic(size=n))


@pytest.mark.parametrize("kind", [bool, int, float, "boolean"])
def test_flags_and_their_numbers_mean_the_same_in_any_expression(kind):
    data = flags()
    a, b = data.a.to_numpy(int), data.b.to_numpy(int)
    for term, column in {
        "a + b": a + b,
        "a - (x > 0.5)": a - (data.x > 0.5),
        "a & ~b": a * (1 - b),
        "a | b": np.maximum(a, b),
    }.items():
        found = cpm(f"y ~ I({term})", data.astype({"a": kind, "b": kind}))
        assert_array_equal(found.beta, cpmcore.fit(column, data.y).beta)


@pytest.mark.parametrize("name", ["µg/L", "µg", "m³", "PM₂₅"])
def test_names_that_python_would_respell(name, tmp_path):
    data = flags().rename(columns={"x": name})
    result = cpm(f"y ~ . + log(`{name}` + 1) - a - b", data)
    assert result.names == (name, f"log(`{name}` + 1)")
    assert_array_equal(result.beta, cpm("y ~ x + log(x + 1)", flags()).beta)
    result.save(tmp_path / "model.cpm")
    assert cpmcore.load(tmp_path / "model.cpm").cdf(data, 1).equals(result.cdf(data, 1))


@pytest.mark.parametrize(
    "formula, message",
    [
        ("y - x ~ a", r"write I\(y - x\)"),
        ("y ~ I(x^2)", r"A power is written \*\*"),
        ("y ~ factor(a)", r"Write C\(x\)"),
        ("C(a) ~ x", "ordered categorical"),
    ],
)
def test_habits_from_r_are_refused_with_their_mend(formula, message):
    with pytest.raises(InputError, match=message):
        cpm(formula, flags())


@pytest.mark.parametrize(
    "formula, message", [("y ~ x + x^2", r"I\(x\*\*2\)"), ("y ~ . - xx", "no column 'xx'")]
)
def test_what_does_nothing_is_warned_of(formula, message):
    with pytest.warns(UserWarning, match=message):
        cpm(formula, flags())


def test_new_rows_are_read_in_the_order_of_day_and_month_that_the_fit_settled(tmp_path):
    data = flags().assign(day=pd.date_range("2021-01-04", periods=120, freq="5D"))
    expected = cpm("y ~ day", data).linear_predictor(data[:1])
    data["day"] = data.day.dt.strftime("%d/%m/%Y")
    cpm("y ~ decimal_year(day)", data).save(tmp_path / "model.cpm")
    assert_array_equal(cpmcore.load(tmp_path / "model.cpm").linear_predictor(data[:1]), expected)


def test_a_date_is_no_value_for_an_age():
    with pytest.raises(InputError, match="holds dates"):
        cpm("y ~ x", flags()).cdf({"x": np.datetime64("2020-01-01")}, 1)


def test_labels_that_differ_only_in_case_and_lists_of_columns():
    data = flags().assign(lab=["north", "North "] * 60)
    patients = [f"p{k}" for k in range(59)] * 2 + ["P1", "p2 "]
    for option in ({"strata": "lab"}, {"cluster": patients}, {"groups": patients}):
        with pytest.warns(UserWarning, match="only in case"):
            cpm("y ~ x", data, **option)
    with pytest.raises(InputError, match="one column, not a list"):
        cpm("y ~ x", data, strata=["a", "b"])
    with pytest.warns(UserWarning, match="only in case"):
        cpmcore.cpm_many("y ~ x", data, by="lab")
    with pytest.raises(InputError, match="pass a dict"):
        cpmcore.cpm_many("~ x", data, outcomes=["y"], below=["a", "b"])
