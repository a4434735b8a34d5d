"""`predict`, and the residuals of new results."""

import io
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import cpmcore
from cpmcore import InputError, Outcome

pytestmark = pytest.mark.filterwarnings("ignore::cpmcore.InferenceWarning")


def cohort(n, seed):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.normal(size=n), "lab": rng.choice(["a", "b", "c"], n)})
    data["id"], data["shift"] = np.arange(n) // 4, rng.normal(size=n) / 3
    data["y"] = np.exp((data.x + rng.normal(size=n)[data.id] + rng.logistic(size=n)) / 2)
    data["limit"] = rng.choice([0.4, 0.8], n)
    data["below"] = data.y < data.limit
    data["seen"], data["p"] = np.maximum(data.y, data.limit), rng.uniform(0.05, 0.95, n)
    return data


DATA = cohort(240, 0)
NEW = DATA.sort_values("y").iloc[::30]
KINDS = {
    "plain": ({}, {}),
    "offset": ({"offset": "shift", "link": "loglog"}, {}),
    "strata": ({"strata": "lab"}, {}),
    "jackknife": ({"cov": "jackknife", "cluster": "id"}, {}),
    "population": ({"groups": "id"}, {}),
    "group": ({"groups": "id", "strata": "lab"}, {"given": "group"}),
}


def fitted(kind):
    return cpmcore.cpm("seen ~ x", DATA, below="below", **KINDS[kind][0])


def reloaded(result):
    result.save(file := io.BytesIO())
    return cpmcore.load(io.BytesIO(file.getvalue()))


@pytest.mark.parametrize("kind", KINDS)
def test_each_row_gets_what_it_would_alone(kind):
    result, options = fitted(kind), KINDS[kind][1]
    for name, column in (("cdf", "y"), ("exceedance", "y"), ("quantile", "p")):
        method = getattr(result, name)
        alone = [method(NEW.loc[[k]], NEW.loc[k, column], **options) for k in NEW.index]
        wanted = pd.concat(alone).drop(columns="row").set_axis(NEW.index)
        pd.testing.assert_frame_equal(result.predict(NEW, **{name: column}, **options), wanted)
        wanted = method(NEW, 0.9, **options).drop(columns="row").set_axis(NEW.index)
        pd.testing.assert_frame_equal(result.predict(NEW, **{name: 0.9}, **options), wanted)
    wanted = result.mean(NEW, clip=(1, 3), **options).drop(columns="row").set_axis(NEW.index)
    pd.testing.assert_frame_equal(result.predict(NEW, mean=True, clip=(1, 3), **options), wanted)


def test_a_column_assigned_from_predict_lands_on_its_own_rows():
    result, rows = fitted("plain"), DATA.sort_values("x").query("lab == 'a'").copy()
    rows["over"] = result.predict(rows, exceedance=2.0)["estimate"]
    alpha = result.alpha[np.searchsorted(result.anchors, 2.0) - 1]
    assert_allclose(rows.over, stats.logistic.sf(alpha - result.beta[0] * rows.x))
    pd.testing.assert_frame_equal(result.predict(rows), result.predict(rows, quantile=0.5))


def test_the_index_of_each_form_of_rows():
    formula, column = fitted("plain"), cpmcore.fit(DATA.x, DATA.y)
    assert column.predict(NEW.x).index.equals(NEW.index)
    assert formula.predict({"x": NEW.x}).index.equals(NEW.index)
    assert formula.predict(NEW[["x"]].iloc[2]).index.tolist() == [NEW.index[2]]
    assert column.predict(NEW.x.to_numpy()).index.tolist() == list(range(len(NEW)))
    assert formula.predict(NEW.iloc[:0], cdf="y").shape == (0, 5)
    assert formula.predict(NEW.iloc[:0], quantile="p").shape == (0, 8)


def test_text_is_a_level_or_a_column():
    data = DATA.assign(grade=pd.cut(DATA.y, [0, 0.5, 2, np.inf], labels=["low", "mid", "high"]))
    result = cpmcore.cpm("grade ~ x", data)
    total = result.probabilities(data).cumsum(axis=1).to_numpy()
    assert_allclose(result.predict(data, cdf="mid")["estimate"], total[:, 1])
    own = result.predict(data, cdf="grade")
    assert_allclose(own["estimate"], total[np.arange(len(data)), data.grade.cat.codes])
    assert own["y"].tolist() == data.grade.tolist()
    with pytest.raises(InputError, match="both a level"):
        result.predict(data.assign(mid=1), cdf="mid")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cdf": 1, "quantile": 0.5}, "at most one of"),
        ({"cdf": [1, 2]}, "cdf has 2 values for 8 rows"),
        ({"cdf": "z"}, "no column 'z'"),
        ({"cdf": NEW.y[::-1]}, "another order"),
        ({"exceedance": NEW.y.shift()}, "exceedance is missing in row 0"),
        ({"quantile": "y"}, "strictly between 0 and 1"),
        ({"clip": (1, 2)}, "clip= goes with mean=True"),
        ({"cdf": 1, "method": "step"}, "method= goes with quantile="),
    ],
)
def test_what_predict_refuses(options, message):
    with pytest.raises(InputError, match=message):
        fitted("plain").predict(NEW, **options)


def test_no_row_is_crossed_with_the_values_of_the_others():
    data = cohort(5000, 1).assign(lab=np.arange(5000) % 100)
    result = cpmcore.cpm("y ~ x", data, strata="lab")
    result.predict(data, cdf=1.0)
    tracemalloc.start()
    result.predict(data, cdf="y"), result.predict(data, quantile="p")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100 * 8 * len(data)


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "group"])
@pytest.mark.parametrize("residual", ["probability", "quantile"])
def test_fitted_rows_given_as_new_keep_their_residuals(kind, residual):
    result = fitted(kind)
    again = reloaded(result).residuals(residual, seed=3, new=DATA, y="seen", below="below")
    assert_allclose(again, result.residuals(residual, seed=3), atol=1e-9)


def test_residuals_of_results_that_the_fit_never_saw():
    result = cpmcore.fit(None, ["<1", "<1", "2", "2", "2", "4", "6", "6", "6", "6"])
    y = ["3", "<3", ">3", "0.5", "<0.1", "2", "9", None]
    under = np.array([0.5, 0.0, 0.5, 0.0, 0.0, 0.2, 1 - 0.4 / 5, np.nan])
    over = np.array([0.5, 0.5, 0.0, 0.8, 0.8, 0.5, 0.0, np.nan])
    assert_allclose(result.residuals(y=y), under - over, atol=1e-9)
    drawn = stats.norm.cdf(result.residuals("quantile", y=y, seed=0))
    assert_array_equal((under - 1e-9 < drawn) & (drawn < 1 - over + 1e-9), ~np.isnan(under))
    lowest = cpmcore.fit(None, [1, 2, 3, 4]).residuals(y=Outcome([0.5, 1], below=[False, True]))
    assert_allclose(lowest, -0.875)


def test_new_patients_have_standard_normal_scores():
    result = cpmcore.cpm("seen ~ x + (1 | id)", cohort(6000, 2), below="below")
    fresh = cohort(4000, 3).iloc[::4]
    z = result.residuals("quantile", seed=0, new=fresh, y="seen", below="below")
    assert stats.kstest(z, "norm").pvalue > 0.01 and np.abs(z).max() < 4.5


def test_a_groups_own_residual_is_its_place_in_that_groups_cdf():
    result, y = fitted("group"), NEW.y + 1
    cdf = result.predict(NEW, cdf=y.clip(upper=3), given="group")["estimate"]
    assert_allclose(result.residuals(new=NEW, y=y.clip(upper=3), given="group"), 2 * cdf - 1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"new": NEW}, "needs the new rows' results"),
        ({"below": "below"}, "needs the new rows' results"),
        ({"given": "typical"}, "given= is for"),
        ({"y": NEW.y}, "new is None"),
        ({"new": NEW, "y": [1.0]}, "1 values for 8 rows"),
        ({"new": NEW, "y": NEW.y[::-1]}, "another order"),
    ],
)
def test_what_residuals_refuses(options, message):
    with pytest.raises(InputError, match=message):
        fitted("population").residuals(**options)
