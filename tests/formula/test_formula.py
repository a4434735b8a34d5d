"""`cpm`: formulas, frames of every kind, missing values and new data."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import cpmcore
from cpmcore import InputError

DATA = cpmcore.datasets.viral_load(400, seed=1).rename(columns={"viral_load": "y"})
FORMULA = "y ~ rcs(age, 4) + site + sex * sqrt(cd4) + C(prior_aids)"


def fit(formula=FORMULA, data=DATA, **options):
    return cpmcore.cpm(formula, data, **{"below": "undetectable", "context": {}} | options)


RESULT = fit()


def test_columns_are_what_one_would_build_by_hand():
    result = fit("y ~ sex * log(age) + I(year - 2010) + exp10(prior_aids)")
    male, log_age = DATA.sex == "male", np.log(DATA.age)
    X = np.c_[male, log_age, DATA.year - 2010, 10.0**DATA.prior_aids, male * log_age]
    assert_allclose(result.beta, cpmcore.fit(X, DATA.y, below=DATA.undetectable).beta, rtol=1e-9)
    assert (result.names[0], result.names[-1]) == ("sex[T.male]", "sex[T.male]:log(age)")


def test_the_intercept_is_always_in_the_cuts():
    assert_array_equal(fit("y ~ 0 + site").beta, fit("y ~ site").beta)
    assert fit("y ~ 1").names == ()
    assert fit("y ~ .", DATA[["y", "undetectable", "age"]]).names == ("age",)


def test_reference_levels():
    ordered = DATA.assign(sex=pd.Categorical(DATA.sex, ["male", "other", "female"]))
    expected = -fit("y ~ sex").beta
    assert_allclose(fit("y ~ sex", ordered).beta, expected)
    assert_allclose(fit("y ~ C(sex, contr.treatment('male'))").beta, expected)
    assert_allclose(fit("y ~ C(sex, levels=['male', 'female'])").beta, expected)
    with pytest.raises(InputError, match="'west'"):
        fit("y ~ C(site, levels=['central', 'east', 'north', 'south'])")


@pytest.mark.parametrize(
    "form",
    [
        lambda d: d.convert_dtypes(),
        lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
        lambda d: d.astype({"site": "category", "sex": object, "age": "int8", "cd4": object}),
        lambda d: d.set_axis([7] * len(d)),
        lambda d: d.set_index(["year", "limit"]),
        lambda d: d.to_dict("list"),
        lambda d: pl.DataFrame(d.to_dict("list")),
        lambda d: pl.DataFrame(d.to_dict("list")).cast(
            {"site": pl.Categorical, "sex": pl.Enum(["female", "male"])}
        ),
        lambda d: d.assign(y=np.where(d.undetectable, "<", "") + d.y.astype(str).astype(object)),
    ],
)
def test_every_kind_of_frame_gives_the_same_fit(form):
    result = fit(data=form(DATA))
    assert result.names == RESULT.names
    assert_array_equal(result.beta, RESULT.beta)
    assert result.cdf(form(DATA[:5]), 500).equals(RESULT.cdf(DATA[:5], 500))


def test_odd_column_names():
    odd = DATA.rename(
        columns={
            "y": "HIV (c/mL)",
            "age": "a b",
            "cd4": "a_b",
            "year": "scale",
            "sex": "C",
            "site": "class",
        }
    )
    result = fit("`HIV (c/mL)` ~ scale(`a b` + a_b) + scale(scale) + C(C) + `class`", odd)
    plain = fit("y ~ scale(age + cd4) + scale(year) + sex + site")
    assert_allclose(result.beta, plain.beta)
    assert_allclose(result.cdf(odd[:1], 500), plain.cdf(DATA[:1], 500))


@pytest.mark.parametrize("nullable", [False, True])
def test_a_dropped_row_leaves_every_input_together(nullable):
    data = DATA.assign(w=1.0 + DATA.age % 3, off=DATA.year / 50, id=(DATA.index // 4).astype(str))
    options = {"weights": "w", "offset": "off", "cluster": "id"}
    holes = data.convert_dtypes() if nullable else data.astype({"undetectable": object})
    rows = np.flatnonzero(~data.undetectable)[:7]
    for row, name in zip(rows, ["y", "cd4", "site", "undetectable", "w", "off", "id"], strict=True):
        holes.loc[row, name] = None
    holes.index = [0] * len(holes)
    result, expected = fit(data=holes, **options), fit(data=data.drop(index=rows), **options)
    assert (result.n_obs, result.n_dropped) == (393, 7)
    assert_allclose(result.beta_se, expected.beta_se, rtol=1e-10)
    assert_array_equal(np.flatnonzero(np.isnan(result.residuals())), rows)
    with pytest.raises(InputError, match=f"'site' is missing in row {rows[2]}"):
        fit(data=holes, missing="raise")


def test_dropping_a_censored_row_for_want_of_its_limit_is_flagged():
    blank = DATA.assign(y=DATA.y.mask(DATA.undetectable))
    with pytest.warns(UserWarning, match="biases"):
        fit(data=blank)
    assert_array_equal(fit(data=blank, limit="limit").beta, RESULT.beta)


def test_the_left_side_may_be_an_expression_or_an_outcome():
    outcome = cpmcore.Outcome(DATA.y, below=DATA.undetectable)
    expected = fit("y ~ age").beta
    assert_array_equal(fit("log10(y) ~ age").beta, expected)
    assert_array_equal(fit("Outcome(y, below=undetectable) ~ age", below=None).beta, expected)
    assert_array_equal(cpmcore.cpm("outcome ~ age", DATA).beta, expected)
    assert len(outcome) == 400


@pytest.mark.parametrize(
    "formula, message",
    [
        ("y ~ agee", "no column 'agee'. Did you mean 'age'"),
        ("y ~ log(agee)", "no column 'agee'"),
        ("y ~ AGE", "Did you mean 'age'"),
        ("log(stray) ~ age", "'stray' is text"),
        ("y ~ two words", "Write `two words` in backticks"),
        ("y ~ age + offset(cd4)", "calls 'offset'"),
        ("y ~ I(stray * 1)", "looks numeric"),
        ("age + sex", "one outcome"),
        ("y + age ~ sex", "one outcome"),
        ("y ~ age +* sex", "Cannot read"),
        ("y ~ log(prior_aids)", "log.prior_aids. is not finite in rows"),
        ("log(y - 100) ~ age", "not a number in rows"),
        ("y ~ rcs(prior_aids, 4)", "3 distinct"),
        ("y ~ stray", "'stray' looks numeric, but is text because of 'unknown'"),
        ("y ~ id", "'id' has 400 levels"),
        ("y ~ C(id)", "400 levels"),
        ("y ~ same", "'same' is constant"),
        ("y ~ when", "timedelta"),
        ("y ~ huge", "'huge' of data is infinite in row 3"),
    ],
)
def test_bad_formulas_are_named(formula, message):
    data = DATA.assign(
        stray=DATA.age.astype(str).mask(DATA.index == 5, "unknown"),
        id="p" + DATA.index.astype(str),
        same="a",
        **{"two words": 1},
        when=pd.Timedelta(days=1),
        huge=DATA.cd4.mask(DATA.index == 3, np.inf),
    )
    with pytest.raises(InputError, match=message):
        fit(formula, data)


def test_a_design_too_large_for_memory_is_refused_before_it_is_built():
    i = np.arange(100_000)
    with pytest.raises(InputError, match=r"term 'C\(a\):C\(b\)' makes up to 4,002,000 columns"):
        cpmcore.cpm("y ~ C(a):C(b)", {"y": i, "a": i % 2000, "b": i % 2001})


def test_new_data():
    new, expected = DATA[:9], RESULT.quantile(DATA[:9], 0.9)
    reordered = new.assign(site=pd.Categorical(new.site, sorted(set(DATA.site))[::-1]))
    assert RESULT.quantile(reordered, 0.9).equals(expected)
    assert RESULT.quantile(DATA.iloc[4], 0.9)["estimate"][0] == expected["estimate"][4]
    assert len(RESULT.quantile(new[:0], 0.9)) == 0
    for bad, message in [
        (new.assign(site=["east"] * 8 + ["moon"]), "'site' of new has 'moon' in row 8"),
        (new.assign(prior_aids=2), r"C\(prior_aids\) has 2 in rows 0"),
        (new.assign(age=new.age.mask(new.index == 2)), "'age' of new is missing in row 2"),
        (new.assign(age="old"), "'age' of new must hold numbers"),
        (new.assign(cd4=-1), "not finite"),
        (new.drop(columns="sex"), "no column 'sex'"),
        (np.ones((2, 11)), "data frame"),
    ]:
        with pytest.raises(InputError, match=message):
            RESULT.cdf(bad, 100)


def decades(x):
    return x / 10


def test_the_callers_functions_and_constants_are_kept():
    knots = [25, 35, 50]
    result = cpmcore.cpm("y ~ rcs(age, knots) + decades(year) + pd.to_numeric(cd4)", DATA)
    knots[0] = 0
    expected = cpmcore.cpm("y ~ rcs(age, [25, 35, 50]) + I(year / 10) + cd4", DATA)
    assert_allclose(
        pickle.loads(pickle.dumps(result)).cdf(DATA[:3], 99), expected.cdf(DATA[:3], 99)
    )
    outside = DATA.age.to_numpy()
    with pytest.raises(InputError, match="no column 'outside'"):
        cpmcore.cpm("y ~ I(cd4 * outside)", DATA, context={"outside": outside})


@pytest.mark.parametrize(
    "term",
    [
        "I(age - age.mean())",
        "np.minimum(age, age.quantile(0.99))",
        "I(age.rank())",
        "C(age > age.median())",
    ],
)
def test_a_transform_that_mixes_rows_cannot_predict(term):
    with pytest.raises(InputError, match="depends on the other rows"):
        fit(f"y ~ {term}").cdf(DATA[:1], 100)


@pytest.mark.parametrize(
    "term", ["poly(age, 3)", "bs(age, df=4)", "center(age)", "cr(age, df=3, constraints='center')"]
)
def test_transforms_remember_the_fitted_rows(term):
    result = fit(f"y ~ {term}")
    assert_allclose(result.linear_predictor(DATA[3:4]), result.linear_predictor(DATA)[3])


def test_a_named_offset_is_needed_in_new_data():
    data = DATA.assign(off=DATA.age / 10)
    result = fit("y ~ age", data, offset="off")
    assert_allclose(result.cdf(data[:4], 500), fit("y ~ age").cdf(data[:4], 500), rtol=1e-7)
    with pytest.raises(InputError, match="no column 'off'"):
        result.cdf(DATA[:4], 500)


def test_grid():
    grid = RESULT.grid(age=[30, 50], sex=["female", "male"])
    assert grid["age"].tolist() == [30, 30, 50, 50]
    assert set(grid["cd4"]) == {DATA.cd4.median()} and set(grid["site"]) == set(DATA.site.mode())
    with pytest.raises(InputError, match="no variable 'height'"):
        RESULT.grid(height=2)
    arrays = cpmcore.fit(DATA[["age", "cd4"]], DATA.y)
    assert_allclose(arrays.grid(cd4=[1, 2]), [[DATA.age.median(), 1], [DATA.age.median(), 2]])
    assert arrays.cdf(DATA[["cd4", "year", "age"]], 50).equals(
        arrays.cdf(DATA[["age", "cd4"]].values, 50)
    )


def test_an_array_fit_matches_named_columns_by_name():
    result, row = cpmcore.fit(DATA[["age", "cd4"]], DATA.y), DATA[["cd4", "age"]].iloc[3]
    expected = result.cdf([row.age, row.cd4], 50)
    for new in (row, row.to_dict(), row.to_frame().T, {"cd4": [row.cd4], "age": [row.age]}):
        assert result.cdf(new, 50).equals(expected)


@pytest.mark.parametrize("formula", ["y ~ .", "y ~ `0` + `1`"])
def test_columns_named_by_numbers(formula):
    data = DATA[["y", "undetectable", "age", "cd4"]].rename(columns={"age": 0, "cd4": 1})
    assert_array_equal(fit(formula, data).beta, fit("y ~ age + cd4").beta)


def test_the_simulated_cohort_has_the_slopes_that_it_states():
    data = cpmcore.datasets.viral_load(30_000)
    terms = "age + sex + prior_aids + sqrt(cd4) + baseline_log10 + year + site + regimen"
    result = fit(f"viral_load ~ {terms}", data)
    assert (
        np.abs((result.beta[:6] - [-0.01, 0.1, 0.25, -0.05, 0.4, -0.1]) / result.beta_se[:6]).max()
        < 3
    )
    assert data.equals(cpmcore.datasets.viral_load(30_000))
