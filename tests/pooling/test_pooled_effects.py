"""Pooled means, quantiles, differences and indices, and each fit's own copy of the rows."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pooling.test_pooling import M, N, by_the_book, copies, fits
from scipy import special, stats

import cpmcore
from cpmcore import DataWarning, InputError

pytestmark = pytest.mark.filterwarnings("ignore::cpmcore.InferenceWarning")

EACH, COPIES = fits(), copies()
POOLED, ENDS = cpmcore.pool(EACH), ["estimate", "conf_low", "conf_high"]
A, B = EACH[0].grid(x=[0.0, 0.5]), EACH[0].grid(x=[1.0, 2.0])
Z = stats.norm.ppf(0.975)


def by_sides(tables, onto, error):
    """Rubin's total variance on each side, from how far the fits' own intervals reach there."""
    Q, low, high = (np.array([onto(table[key].to_numpy()) for table in tables]) for key in ENDS)
    error = (high - low) / (2 * Z) if error is None else error
    mean, _, df, fmi = by_the_book(Q, error**2, N - 5)
    down, up = (by_the_book(Q, ((end - Q) / Z) ** 2, N - 5)[1] for end in (low, high))
    t = stats.t.ppf(0.975, df)
    return np.array([mean, mean - t * down, mean + t * up]), df, fmi


QUESTIONS = {
    "mean": (lambda r: r.mean(A, clip=(0.3, 5)), np.asarray, lambda p: 1),
    "risks": (lambda r: r.difference(A, B, exceedance=2), np.asarray, lambda p: 1),
    "ratio": (
        lambda r: r.difference(A, B, mean=True, clip=(1, 5), ratio=True),
        np.log,
        lambda p: 1,
    ),
    "medians": (lambda r: r.difference(A, B, quantile=0.5), np.asarray, lambda p: 1),
    "index": (lambda r: r.prob_index(A, B), special.logit, lambda p: p * (1 - p)),
}


@pytest.mark.parametrize("name", QUESTIONS)
def test_each_side_follows_rubins_rules(name):
    ask, onto, slope = QUESTIONS[name]
    tables, found = [ask(fit) for fit in EACH], ask(POOLED)
    error = np.array([table["std_error"] / slope(table["estimate"]) for table in tables])
    ends, df, fmi = by_sides(tables, onto, error)
    assert list(found) == [*tables[0], "df", "fmi"]
    assert_allclose(onto(found[ENDS].to_numpy().T), ends)
    assert_allclose(found[["df", "fmi"]].T, [df, fmi])
    total = by_the_book([onto(table["estimate"]) for table in tables], error**2, N - 5)[1]
    assert_allclose(found["std_error"] / slope(found["estimate"]), total)


def test_quantiles_are_pooled_by_their_places_among_the_anchors():
    def place(values):
        return np.interp(values, EACH[0].anchors, np.arange(len(EACH[0].anchors)))

    tables, found = [fit.quantile(A, [0.5, 0.7]) for fit in EACH], POOLED.quantile(A, [0.5, 0.7])
    ends, df, _ = by_sides(tables, place, None)
    assert list(found) == [*tables[0], "df", "fmi"]
    assert_allclose(place(found[ENDS].to_numpy().T), ends)
    assert_allclose(found["df"], df)
    assert found["label"].tolist() == [f"{value:.4g}" for value in found["estimate"]]
    bare = POOLED.quantile(A, [0.5, 0.7], level=None)
    assert_allclose(bare["estimate"], found["estimate"])
    assert bare[["conf_low", "conf_high", "df"]].isna().all(axis=None)


def test_a_quantile_past_a_limit_stays_there():
    row, p = EACH[0].grid(x=-0.5), np.linspace(0.02, 0.6, 30)
    found, tables = POOLED.quantile(row, p), [fit.quantile(row, p) for fit in EACH]
    hidden, reach = (
        np.array([t[k] < 0 for t in tables]) for k in ("estimate_side", "conf_low_side")
    )
    assert 0 < hidden.all(axis=0).sum() < hidden.any(axis=0).sum() < len(p)
    assert ((found["label"] == "<0.3") == (hidden.sum(axis=0) > M / 2)).all()
    assert (found["conf_low_side"][reach.any(axis=0)] == -1).all()
    most = np.max([table["conf_high"] for table in tables], axis=0)
    assert_allclose(found["conf_high"][hidden.any(axis=0)], most[hidden.any(axis=0)])
    bound = POOLED.difference(EACH[0].grid(x=-3), EACH[0].grid(x=1), quantile=0.5)
    assert np.isnan(bound["std_error"][0]) and bound["label"][0].startswith(">")
    assert bound["conf_high"][0] == np.inf and bound["conf_high_side"][0] == 1


@pytest.mark.parametrize("kind", ["titres", "levels"])
def test_quantiles_are_values_that_can_occur(kind):
    y = 10 * 2 ** np.log(COPIES[0].y).round().clip(-1, 2)
    y = pd.cut(y, [0, 5, 10, 20, 40], labels=list("abcd")) if kind == "levels" else y
    each = [cpmcore.cpm("y ~ x + z", data.assign(y=y), strata=data.arm == "a") for data in COPIES]
    rows = each[0].grid(x=np.linspace(-3, 5, 41))
    found = cpmcore.pool(each).quantile(rows, 0.5, strata=np.arange(41) % 2 == 0)
    assert set(found[ENDS].to_numpy().ravel()) == set(each[0].stratum(True).anchors)
    assert set(found["label"]) == set(each[0].stratum(True).labels)
    assert (found["conf_low"] <= found["estimate"]).all()
    assert (found["estimate"] <= found["conf_high"]).all()


def test_an_average_takes_each_fits_own_rows():
    sides = [[data.assign(z=z) for data in COPIES] for z in (0, 1)]
    with warnings.catch_warnings():
        warnings.simplefilter("error", DataWarning)
        found = POOLED.difference(*sides, exceedance=2, average=True)
        weights = [1 + data.x.abs() for data in COPIES]
        weighed = POOLED.mean(COPIES, clip=(1, 5), average=True, weights=weights)
    own = [
        f.difference(*pair, exceedance=2, average=True)
        for f, *pair in zip(EACH, *sides, strict=True)
    ]
    assert_allclose(found["estimate"], np.mean([table["estimate"] for table in own]))
    own = [
        f.mean(c, clip=(1, 5), average=True, weights=w)
        for f, c, w in zip(EACH, COPIES, weights, strict=True)
    ]
    assert_allclose(weighed["estimate"], np.mean([table["estimate"] for table in own]))
    with pytest.raises(InputError, match="new has 2 copies for 5 fits"):
        POOLED.cdf(COPIES[:2], 1, average=True)
    with pytest.raises(InputError, match="the same rows"):
        POOLED.cdf([data[k:] for k, data in enumerate(COPIES)], 1)


@pytest.mark.parametrize("binary", [False, True])
def test_an_average_over_one_fits_copy_warns(binary):
    data = [d.assign(x=1.0 * (d.x > 0)) if binary else d for d in COPIES]
    pooled = cpmcore.pool(cpmcore.cpm("y ~ x + z", d, below="low") for d in data)
    taken = [data[1], data[2].assign(z=1), data[3].query("arm == 'a'")]
    for rows in taken + [data[0].sample(60, random_state=0, ignore_index=True)] * (not binary):
        with pytest.warns(DataWarning, match="one fit's own values of 'x'"):
            pooled.exceedance(rows, 1, average=True)
    with warnings.catch_warnings():
        warnings.simplefilter("error", DataWarning)
        for rows in (data[1][40:], data[1].assign(x=1), copies(seed=1)[0], [data[1]] * M):
            pooled.exceedance(rows, 1, average=True)
        pooled.exceedance(data[1], 1)


def test_a_list_of_rows_is_not_taken_for_copies():
    rows = [{"x": k / 5, "z": 0, "arm": "a"} for k in range(M)]
    assert_allclose(POOLED.cdf(rows, 1), POOLED.cdf(pd.DataFrame(rows), 1))
    records = pd.DataFrame(rows).to_records(index=False)
    assert_allclose(POOLED.cdf([records] * M, 1), POOLED.cdf(rows, 1))
    for columns in (["x"], ["x", "z"]):
        each = [cpmcore.fit(data[columns].to_numpy(), data.y) for data in COPIES]
        pooled, X = cpmcore.pool(each), COPIES[0][columns].to_numpy()[:M]
        for given in (X.tolist(), list(X), [X] * M, [X.squeeze()] * M if columns == ["x"] else X):
            assert_allclose(pooled.cdf(given, 1), pooled.cdf(X, 1))


def test_weights_that_were_estimated_in_each_copy():
    data = [d.assign(w=1 + special.expit(d.x)) for d in COPIES]
    each = [cpmcore.cpm("y ~ z", d, below="low", weights="w", cov="sandwich") for d in data]
    pooled = cpmcore.pool(each)
    assert_allclose(
        [pooled.beta, pooled.beta_se],
        by_the_book([f.beta for f in each], [f.beta_se**2 for f in each], N - 2)[:2],
    )
    with pytest.warns(DataWarning, match="own values of 'weights='"):
        pooled.exceedance(data[0], 1, average=True, weights="w")
