"""Values that are easily misread, and rows that are easily mismatched."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from textbook import simulate

import cpmcore
from cpmcore import InputError, Outcome
from cpmcore._columns import as_floats, read
from cpmcore.sklearn import CPMRegressor

X, Y, _ = simulate(200, limits=False)
FRAME = pd.DataFrame({"y": Y, "x": X[:, 0], "z": X[:, 1]})


@pytest.mark.parametrize("dtype", ["f2", "f4"])
def test_a_narrow_float_is_the_decimal_that_it_prints_as(dtype):
    rng = np.random.default_rng(0)
    anywhere = rng.bytes(40_000)
    short = rng.integers(1, 9999, 5000) * 10.0 ** rng.integers(-4, 1, 5000)
    values = np.append(np.frombuffer(anywhere, dtype), short.astype(dtype))
    with np.errstate(invalid="ignore"):
        assert_array_equal(as_floats(values, "x"), [float(str(value)) for value in values])


def test_a_float32_meets_limits_and_thresholds_as_its_decimal():
    y = np.float32([0.1, 0.1, 0.2, 0.3, 0.3])
    for thresholds in ([0.1, 0.2, 0.3], y[1:4]):
        found = cpmcore.fit(None, y).exceedance(None, thresholds)["estimate"]
        assert_allclose(found, [0.6, 0.4, 0], atol=1e-12)
    assert not Outcome.from_limits(np.float32([0.7, 0.9]), lower=0.7).below.any()
    assert not Outcome.from_limits([0.1, 0.9], lower=np.float32(0.1)).below.any()
    assert not Outcome.from_intervals([0.1, 0.2], np.float32([0.1, 0.2])).between.any()


def test_the_median_of_declared_levels_is_a_level():
    grade = pd.Categorical(np.digitize(Y, [-1.5, -0.5, 0.5, 1.5]) + 1, range(1, 6), ordered=True)
    result = cpmcore.fit(X, grade)
    assert set(result.quantile(X, 0.5)["estimate"]) <= {1, 2, 3, 4, 5}
    assert_allclose(result.mean(X[:3]), cpmcore.fit(X, np.asarray(grade)).mean(X[:3]))
    for levels in (list("12345"), [5, 4, 3, 2, 1]):
        found = CPMRegressor().fit(X, grade.rename_categories(levels)).predict(X)
        medians = result.quantile(X, 0.5)["estimate"].astype(int)
        assert found.tolist() == [levels[k - 1] for k in medians]


def test_levels_keep_the_fits_order_in_new_rows(tmp_path):
    stage = pd.Categorical.from_codes(np.digitize(X[:, 0], [-1, 1]), [3, 2, 1], ordered=True)
    result = cpmcore.fit(pd.DataFrame({"stage": stage}), Y)
    assert result.beta > 0 and "ordered levels 3, 2, 1" in str(result.summary())
    result.save(tmp_path / "ranked.cpm")
    for model in (result, cpmcore.load(tmp_path / "ranked.cpm")):
        found = model.linear_predictor({"stage": [3, 2, 1]})
        assert_allclose(found, result.beta * [0, 1, 2], atol=1e-12)


SHUFFLED = FRAME.sample(frac=1, random_state=0)


@pytest.mark.parametrize(
    "call",
    [
        lambda: cpmcore.cpm("y ~ x", {"y": FRAME.y, "x": SHUFFLED.x}),
        lambda: cpmcore.cpm("y ~ x", dict(FRAME), offset=SHUFFLED.z),
        lambda: cpmcore.cpm("y ~ x", FRAME[["x"]], context={"y": SHUFFLED.y}),
        lambda: cpmcore.cpm("I(y + u) ~ x", FRAME, context={"u": SHUFFLED.z}),
        lambda: cpmcore.fit({"x": FRAME.x, "z": SHUFFLED.z}, Y),
        lambda: cpmcore.fit({"x": SHUFFLED.x}, FRAME.y),
        lambda: cpmcore.fit(FRAME[["x"]], Y).score_scan(SHUFFLED[["z"]]),
        lambda: cpmcore.fit(X[:, 0], FRAME.y).score_scan(SHUFFLED.z),
        lambda: cpmcore.cpm("y ~ x", FRAME).score_scan(SHUFFLED[["z"]]),
        lambda: cpmcore.cpm("y ~ x + z", FRAME).cdf({"x": FRAME.x, "z": SHUFFLED.z}, 0),
        lambda: cpmcore.cpm_many("~ x", FRAME, outcomes="y", weights=SHUFFLED.z**2),
        lambda: CPMRegressor().fit(SHUFFLED[["x"]], FRAME.y),
        lambda: CPMRegressor().fit(X, Y).score(X, FRAME.y, SHUFFLED.z**2),
    ],
)
def test_one_index_in_two_orders_is_refused(call):
    with pytest.raises(InputError, match="another order"):
        call()


def test_a_series_from_outside_is_matched_by_position():
    found = cpmcore.cpm("I(y + u) ~ x", SHUFFLED, context={"u": SHUFFLED.z})
    assert_allclose(found.beta, cpmcore.cpm("I(y + z) ~ x", FRAME).beta)


@pytest.mark.parametrize("rounded", [10**17 + np.arange(200.0), np.float32(10**8 + np.arange(200))])
def test_identifiers_that_floats_have_rounded_are_refused(rounded):
    with pytest.raises(InputError, match="may have been rounded to one"):
        cpmcore.fit(X, Y, cluster=rounded)


def test_one_hot_columns_may_be_sparse():
    site = np.take(["a", "b", "c"], np.arange(200) % 3)[:, None]
    model = make_pipeline(OneHotEncoder(drop="first"), CPMRegressor()).fit(site, Y)
    assert_allclose(model[1].coef_, cpmcore.cpm("y ~ s", {"y": Y, "s": site[:, 0]}).beta)


@pytest.mark.parametrize(
    "data, message",
    [
        (pl.LazyFrame({"x": X[:, 0]}), "lazy"),
        (pl.DataFrame({"x": [datetime.timedelta(k) for k in range(200)]}), "timedelta"),
        (pl.DataFrame({"x": [datetime.time(k % 24) for k in range(200)]}), "must hold numbers"),
        (pl.DataFrame({"x": X.tolist()}), "must hold numbers"),
        (pa.table([X[:, 0], X[:, 1]], ["x", "x"]), "Cannot read the Table"),
        (pd.DataFrame(X, columns=["x", "x"]), "used twice"),
        (pd.Series(pd.period_range("2020-01", periods=200, freq="M")), "must hold numbers"),
        ([[1, 2], [3]] * 100, "rectangular"),
        ([10**400] * 200, "must hold numbers"),
        ((x for x in X), "not a generator"),
        ({"x": X[:, 0], "z": X[:5, 1]}, "5 values for 200 rows"),
    ],
)
def test_what_cannot_be_read_is_named(data, message):
    with pytest.raises(InputError, match=message):
        cpmcore.fit(data, Y)


def years(texts, order=None):
    return read(texts, "date").dated(order).numbers(dates=True)


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%d %H:%M",
        "%Y-%m-%dT%H:%M:%S.%fZ",
        "%Y-%m-%dT%H:%M:%S+02:00",
        "%Y/%m/%d %H:%M:%S",
        "%d.%m.%Y %H:%M",
        "%m/%d/%Y %I:%M %p",
        "%d%b%Y:%H:%M:%S",
        "%B %d, %Y %H:%M",
        "%Y%m%d %H:%M",
    ],
)
def test_dates_as_people_write_them(form):
    moments = [(2021, 7, 2, 12), (2020, 12, 31, 0), (1950, 1, 1, 6)]
    found = years([datetime.datetime(*moment).strftime(form) for moment in moments] + [None, ""])
    assert_allclose(found, [2021.5, 2021 - 1 / 366, 1950 + 0.25 / 365, np.nan, np.nan], 1e-15)


def test_dates_that_leave_doubt():
    with pytest.raises(InputError, match=r"either way round.*'dmy'"):
        years(["01/02/2021", "03/03/2021"])
    assert_allclose(years(["01/02/2021"], "dmy"), 2021 + 31 / 365, 1e-15)
    assert_allclose(years(["01/02/2021"], "mdy"), 2021 + 1 / 365, 1e-15)
    assert_allclose(years([20210102]), 2021 + 1 / 365, 1e-15)
    for odd in (["13/02/2021", "02/13/2021"], ["2021-02-30"], ["2021-07"], [44_000]):
        with pytest.raises(InputError, match=r"not a date|count of days"):
            years(odd)
    with pytest.warns(UserWarning, match="two digits.*2045-11-15"):
        years(["11/15/45"])


def test_lab_text_may_have_its_own_units_in_each_stratum():
    rng = np.random.default_rng(0)
    x, lab = rng.normal(size=80), np.repeat(["a", "b"], 40)
    y = np.exp(x + rng.logistic(size=80)).round(2) + 1
    texts = [f"{v:.2f} {'copies/mL' if k == 'a' else 'IU/mL'}" for v, k in zip(y, lab, strict=True)]
    data = pd.DataFrame({"x": x, "y": texts, "lab": lab})
    data.loc[80] = [0.0, "3 ug/L", None]
    expected = cpmcore.fit(x, y, strata=lab).beta
    assert_allclose(cpmcore.fit(x, texts, strata=lab).beta, expected)
    assert_allclose(cpmcore.cpm("y ~ x", data, strata="lab").beta, expected)
    assert_allclose(cpmcore.fit_many(x, {"y": texts}, strata=lab)["estimate"], expected)
    with pytest.raises(InputError, match="unit"):
        cpmcore.fit(x, texts)


@pytest.mark.parametrize("y", [{1, 2, 3}, iter([1, 2, 3]), {"a": 1, "b": 2, "c": 3}.values()])
def test_what_is_no_sequence_is_refused_as_a_column(y):
    with pytest.raises(InputError, match="y must be a list or an array"):
        cpmcore.fit(None, y)


def test_the_decimal_mark_of_a_file_reaches_every_entry_point(tmp_path):
    (tmp_path / "lab.csv").write_text("y;x\n<20;1\n2.016;3\n350;2\n1.200;5\n45;4\n")
    data = cpmcore.read_table(tmp_path / "lab.csv", decimal=",")
    expected = cpmcore.fit(data.x, ["<20", "2016", "350", "1200", "45"]).beta
    for found in (
        cpmcore.fit(data.x, data.y).beta,
        cpmcore.fit(data.x, Outcome.parse(data.y)).beta,
        cpmcore.cpm("y ~ x", data).beta,
        cpmcore.cpm("Outcome.parse(y) ~ x", data).beta,
        cpmcore.fit_many(data.x, data[["y"]])["estimate"],
        cpmcore.cpm_many("y ~ x", data.assign(a=1), by="a")["estimate"],
    ):
        assert_allclose(found, expected)


@pytest.mark.skipif(not hasattr(pa, "string_view"), reason="needs pyarrow 16")
def test_arrows_views_of_text_may_have_gaps():
    site = ["a", None, "b", "a", "b", "a"]
    data = {"y": [1, 2, 3, 4, 5, 6], "site": site}
    viewed = pa.table(data | {"site": pa.array(site, pa.string_view())})
    assert_array_equal(cpmcore.cpm("y ~ site", viewed).beta, cpmcore.cpm("y ~ site", data).beta)


def test_a_regressor_scores_the_levels_that_it_predicts():
    from cpmcore.sklearn import CPMRegressor

    grade = pd.Categorical(["lo", "hi", "mid", "lo", "mid", "hi"], ["lo", "mid", "hi"], True)
    X = np.arange(6.0)[:, None]
    model = CPMRegressor().fit(X, grade)
    assert model.score(X, list(grade)) == model.score(X, grade)


def test_a_dask_array_keeps_its_mask():
    import dask.array as da

    coded = da.ma.masked_equal(da.from_array(np.array([0.0, 2, -9, 1, 3])), -9)
    for X, y in ((coded, [1, 2, 3, 4, 5]), (coded[:, None], [1, 2, 3, 4, 5]), (None, coded)):
        with pytest.raises(InputError, match="is missing in row 2"):
            cpmcore.fit(X, y)
    with pytest.raises(InputError, match="compute_chunk_sizes"):
        cpmcore.fit(coded[coded > 0], [1, 2, 3])


def run_ends(array):
    return pytest.importorskip("pyarrow.compute").run_end_encode(array)


def dictionary(array, ordered=False):
    coded = array.dictionary_encode()
    return pa.DictionaryArray.from_arrays(coded.indices, coded.dictionary, ordered=ordered)


def in_pandas(array):
    return pd.Series(pd.arrays.ArrowExtensionArray(array))


ENCODINGS = [lambda array: array, run_ends, dictionary]
HOLDERS = [lambda array: array, in_pandas, lambda array: pa.table({"y": array})]


@pytest.mark.parametrize("held", HOLDERS)
@pytest.mark.parametrize("encoded", [*ENCODINGS, lambda array: dictionary(array, ordered=True)])
def test_an_encoded_float32_is_its_decimal(encoded, held):
    values = held(encoded(pa.array([0.4, 0.7, 0.7, None, 0.9], pa.float32())))
    found = Outcome.from_limits(values, lower=0.7)
    assert_array_equal(found.values, [0.7, 0.7, 0.7, np.nan, 0.9])
    assert found.below.tolist() == [True, False, False, False, False]


@pytest.mark.parametrize("fill", [np.nan, 0.0, np.float32(0.7)])
def test_a_sparse_float32_is_its_decimal(fill):
    values = pd.arrays.SparseArray(np.float32([0.7, 0, np.nan, 0.9]), fill_value=fill)
    assert_array_equal(as_floats(pd.Series(values), "y"), [0.7, 0, np.nan, 0.9])


@pytest.mark.parametrize("held", HOLDERS)
@pytest.mark.parametrize("encoded", ENCODINGS)
def test_zoned_times_in_arrow_are_read_by_the_local_clock(encoded, held):
    new_year = pd.Timestamp("2021-01-01 02:00", tz="Asia/Tokyo")  # still 2020 in UTC
    times = pa.array([new_year, None], pa.timestamp("us", "Asia/Tokyo"))
    assert read(held(encoded(times)), "x").cells().tolist() == [
        datetime.datetime(2021, 1, 1, 2),
        None,
    ]


def test_a_query_is_refused_and_its_frame_is_fitted():
    query = pytest.importorskip("duckdb").from_df(FRAME)
    result = cpmcore.cpm("y ~ x", query.df())
    assert_allclose(result.beta, cpmcore.fit(X[:, 0], Y).beta)
    for call in (
        lambda: cpmcore.cpm("y ~ x", query),
        lambda: cpmcore.fit(query.select("x"), Y),
        lambda: cpmcore.fit(X, query.select("y")),
        lambda: result.quantile(query, 0.5),
        lambda: result.score_scan(query),
    ):
        with pytest.raises(InputError, match=r"no rows yet.*df\(\)"):
            call()
