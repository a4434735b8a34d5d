"""The columns of a formula: against formulaic's own, and where its coding repeats them."""

import formulaic
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import cpmcore
from cpmcore import InputError, cpm


def simulated(n=400):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=n), "z": rng.uniform(1, 9, n)})
    for name, levels in {"g": list("abc"), "h": list("uvw"), "plate": range(30)}.items():
        data[name] = rng.choice(levels, n)
    return data.assign(y=data.x + (data.g == "b") + rng.logistic(size=n))


DATA = simulated()


def span_fit(columns, data=DATA):
    """A fit to an orthonormal basis of the columns, which no repeat among them disturbs."""
    U, size, _ = np.linalg.svd(columns - columns.mean(axis=0), full_matrices=False)
    return cpmcore.fit(U[:, size > 1e-9 * size[0]], data.y)


@pytest.mark.parametrize(
    "terms",
    [
        "g * h * x",
        "g:h",
        "x + g:x + h:z",
        "g / h",
        "C(g, Sum) * C(h, Helmert)",
        "C(g, Diff):x + C(h, Poly)",
        "C(g, Treatment('b')) * poly(z, 2)",
        "C(g, contr.SAS) + bs(z, df=4):h",
        "bs(z, df=5, include_intercept=True)",
        "C(g, {'ab': [1, -1, 0], 'c': [0, 0, 2]}) + poly(x, 2, raw=True)",
        "C(plate) + x",
        "z + C(plate, Treatment(7)) + g",
        "C(plate, Sum) + I(x > 0)",
    ],
)
def test_columns_and_names_are_formulaics(terms):
    own = formulaic.model_matrix(terms, DATA).iloc[:, 1:]
    result, expected = cpm(f"y ~ {terms}", DATA), cpmcore.fit(own.astype(float), DATA.y)
    assert result.names == expected.names
    assert_allclose(result.beta, expected.beta, rtol=1e-6, atol=1e-8)
    assert_allclose(result.beta_se, expected.beta_se, rtol=1e-6)
    assert_allclose(result.cdf(DATA[:9], 0), expected.cdf(own[:9], 0), rtol=1e-6)


@pytest.mark.parametrize(
    "terms, count",
    [
        ("poly(z, 3) + g + g:z", 1),
        ("cr(z, df=4)", 1),
        ("cs(z, df=4) + cc(x, df=4)", 2),
        ("cr(z, df=3) * g", 3),
        ("z + poly(z, 2)", 1),
        ("poly(z, 2) + z", 1),
        ("g + I(g == 'b')", 1),
    ],
)
def test_columns_that_the_coding_repeats_are_left_out(terms, count, tmp_path):
    own = formulaic.model_matrix(terms, DATA).iloc[:, 1:]
    result = cpm(f"y ~ {terms}", DATA)
    assert_allclose(result.loglik, span_fit(own.to_numpy()).loglik, rtol=1e-11)
    assert len(left_out := set(own) - set(result.names)) == count
    assert all(name in str(result.summary()) for name in left_out)
    result.save(tmp_path / "model.cpm")
    assert cpmcore.load(tmp_path / "model.cpm").cdf(DATA, 0).equals(result.cdf(DATA, 0))
    assert len(cpm(f"y ~ {terms}", DATA, penalty=1).names) == own.shape[1]


def test_a_spline_with_a_linear_interaction():
    result = cpm("y ~ rcs(z, 4) + g + g:z", DATA)
    by_hand = cpm("y ~ rcs(z, 4) + g + I((g == 'b') * z) + I((g == 'c') * z)", DATA)
    assert_allclose(result.beta, by_hand.beta)
    assert result.anova(nonlinear=True)["df"].tolist() == [3, 2, 2, 2]


@pytest.mark.parametrize("n", [400, 5000])
@pytest.mark.parametrize("cell", ["au", "aw", "cw"])
def test_an_empty_cell_is_fitted_around_and_not_predicted(cell, n):
    data = simulated(n).query("g + h != @cell")
    result, cells = cpm("y ~ g * h", data), cpm("y ~ I(g + h)", data)
    assert_allclose(result.cdf(data[:20], 0), cells.cdf(data[:20], 0), rtol=1e-7)
    with pytest.raises(InputError, match="No fitted row had the combination"):
        result.cdf({"g": cell[0], "h": cell[1]}, 0)


@pytest.mark.parametrize(
    "terms", ["x + twice", "g * copy", "x + z + I(x + z)", "poly(year, 3, raw=True)", "x * one"]
)
def test_variables_that_are_collinear_stay_an_error(terms):
    data = DATA.assign(twice=2 * DATA.x, copy=DATA.g, year=2000 + DATA.z, one=1)
    with pytest.raises(InputError, match=r"collinear|constant"):
        cpm(f"y ~ {terms}", data)


@pytest.mark.parametrize("terms", ["poly(x, 2{})", "poly(x, 3{}) * g", "x + poly(x, 2{})"])
def test_raw_powers_have_the_same_nonlinear_test(terms):
    raw, plain = (cpm(f"y ~ {terms.format(a)}", DATA) for a in (", raw=True", ""))
    found, expected = (
        fit.anova(nonlinear=True).filter(like="nonlinear", axis=0) for fit in (raw, plain)
    )
    assert len(found)
    assert_allclose(found[["df", "statistic"]], expected[["df", "statistic"]], rtol=1e-6)


@pytest.mark.parametrize(
    "outcome, name",
    [("log(`a.b`)", "a.b"), ("log(C)", "C"), ("I(np + 1)", "np"), ("Q('a b')", "a b")],
)
def test_the_dot_leaves_out_the_outcome_and_no_more(outcome, name):
    data = pd.DataFrame({name: np.exp(DATA.y), "a": DATA.x, "log": DATA.z, "id": DATA.plate})
    assert cpm(f"{outcome} ~ .", data, cluster="id", cov="jackknife").names == ("a", "log")


def test_dates_are_decimal_years(tmp_path):
    when = pd.Timestamp("2021-01-01") + pd.to_timedelta((DATA.z * 40).round(), "D")
    data = DATA.assign(when=when, text=when.dt.strftime("%d.%m.%Y"))
    expected = cpmcore.fit(2021 + (when.dt.day_of_year - 1) / 365, DATA.y)
    for term in ("when", "decimal_year(when)", "decimal_year(text)", "decimal_year(text, 'dmy')"):
        cpm(f"y ~ {term}", data).save(tmp_path / "model.cpm")
        result = cpmcore.load(tmp_path / "model.cpm")
        assert_allclose(result.beta, expected.beta)
        for new in ("2021-07-02 12:00", pd.Timestamp("2021-07-02 12:00"), 2021.5):
            found = result.linear_predictor({"when": new, "text": new})
            assert_allclose(found, expected.linear_predictor(2021.5))
    since = cpm("y ~ I(when > decimal_year('2021-07-02'))", data)
    assert_array_equal(since.beta, cpmcore.fit(when > "2021-07-02", DATA.y).beta)


@pytest.mark.parametrize(
    "terms, message",
    [
        ("(1 | g) + (1 | h)", "[Ss]everal grouping"),
        ("x + (1 | g / h)", "[Ss]everal grouping"),
        ("x * (1 | g)", "a term of its own"),
        ("x + (1 | patient)", "no column 'patient'"),
        ("x + strata(g)", "strata="),
    ],
)
def test_other_random_effects_are_refused(terms, message):
    with pytest.raises(InputError, match=message):
        cpm(f"y ~ {terms}", DATA)


def test_a_bar_inside_a_call_is_python():
    result = cpm("y ~ I((x > 1) | (z > 8))", DATA)
    assert_array_equal(result.beta, cpmcore.fit((DATA.x > 1) | (DATA.z > 8), DATA.y).beta)
