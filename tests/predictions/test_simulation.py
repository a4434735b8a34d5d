"""`simulate`, against the probabilities that its draws must have."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import cpmcore
from cpmcore import InputError, Outcome

N = 20_000


def cohort(n=300):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=n), "id": np.arange(n) // 5})
    data["lab"] = rng.choice(["a", "b"], n)
    latent = data.x + 1.5 * rng.normal(size=n)[data.id] + rng.logistic(size=n)
    y = data["y"] = (latent / 1.5).round().clip(-2, 3) + 3
    data["text"] = np.select([y < 2, y > 5], ["<2", ">5"], y.astype(str))
    return data


DATA = cohort()


def copies(count=N, **values):
    return pd.DataFrame(values, range(count))


def labels(outcome):
    signs = np.select([outcome.below, outcome.above], ["<", ">"], "")
    return pd.Series(signs, dtype=object) + [f"{value:g}" for value in outcome.values]


def assert_drawn_from(outcome, chances):
    counts = labels(outcome).value_counts()
    assert set(counts.index) <= set(chances.index)
    expected = len(outcome) * chances / chances.sum()
    assert stats.chisquare(counts.reindex(chances.index, fill_value=0), expected).pvalue > 1e-3


@pytest.mark.parametrize("link", ["logit", "probit", "loglog", "cloglog", "cauchit"])
def test_draws_have_the_fitted_probabilities(link):
    result = cpmcore.cpm("text ~ x", DATA, link=link, strata="lab")
    rows = pd.concat([copies(x=0.7, lab="a"), copies(x=-0.3, lab="b")]).sort_index(kind="stable")
    drawn, chances = result.simulate(rows, seed=1), result.probabilities(rows.iloc[:2])
    for k in range(2):
        assert_drawn_from(drawn[k::2], chances.iloc[k])
    drawn = result.simulate(rows, within=[">3"] * len(rows), seed=2)
    assert_drawn_from(drawn[::2], chances.loc[0, ["4", "5", ">5"]])
    assert_array_equal(drawn, result.simulate(rows, within=[">3"] * len(rows), seed=2))


def test_within_keeps_what_is_known():
    result = cpmcore.fit(None, ["<2", "<2", "3", "4", "4", ">=9"])
    given = ["3.5", "<1", "<=2", "<3", ">20", "4", ">4", "1.5"]
    wanted = "Outcome([3.5, <1, <2, <2, >20, 4, >=9, 1.5])"
    assert repr(result.simulate(None, within=given, seed=0)) == wanted
    ranges = Outcome.from_intervals([3.2, 1, 8, 3], [3.8, 2.5, 12, 4])
    wanted = "Outcome([[3.2, 3.8), [1, 2), [9, 12), 3])"
    assert repr(result.simulate(None, within=ranges, seed=0)) == wanted
    drawn = result.simulate(None, within=np.full(N, np.nan), seed=0)
    assert_drawn_from(drawn, pd.Series({"<2": 2, "3": 1, "4": 2, ">9": 1}))


@pytest.mark.parametrize("link", ["logit", "probit", "loglog"])
def test_a_range_far_out_in_a_tail_is_drawn_from_at_its_near_end(link):
    result = cpmcore.cpm("y ~ x", DATA, link=link)
    far = {"x": [-2000.0, 2000.0]}
    drawn = result.simulate(far, within=[">3", "<4"], seed=0).values
    assert drawn[0] > 3 and drawn[1] < 4
    if link == "probit":
        assert drawn.tolist() == [4, 3]


def test_ordered_levels_and_brackets_come_back_as_such():
    grade = pd.cut(DATA.y, [0, 2, 4, 9], labels=["low", "mid", "high"])
    drawn = cpmcore.fit(DATA.x, grade).simulate(DATA.x, seed=0)
    assert cpmcore.fit(DATA.x, drawn).labels == ("low", "mid", "high")
    brackets = cpmcore.fit(DATA.x, Outcome.from_intervals(DATA.y, DATA.y + 1))
    assert cpmcore.fit(DATA.x, brackets.simulate(DATA.x, seed=0)).labels == brackets.labels


def test_a_groups_rows_share_one_effect():
    result = cpmcore.cpm("text ~ x + (1 | id)", DATA)
    pairs = copies(2 * N, x=0.5, id=np.arange(2 * N) // 2 + 1000)
    drawn = result.simulate(pairs, seed=0)
    assert_drawn_from(drawn[::2], result.probabilities(pairs.iloc[:1]).iloc[0])
    z, weights = np.polynomial.hermite_e.hermegauss(60)
    low = stats.logistic.cdf(result.alpha[1] - 0.5 * result.beta[0] - result.group_sd * z)
    both = (drawn.values <= 2).reshape(N, 2).all(axis=1).mean()
    assert_allclose(both, np.average(low**2, weights=weights), atol=0.01)
    apart = (result.simulate(pairs[["x"]], seed=0).values <= 2).reshape(N, 2).all(axis=1).mean()
    assert_allclose(apart, np.average(low, weights=weights) ** 2, atol=0.01)
    typical = result.probabilities(pairs.iloc[:1], given="typical").iloc[0]
    assert_drawn_from(result.simulate(pairs, given="typical", seed=0), typical)


def test_a_fitted_groups_effect_comes_from_its_posterior():
    result = cpmcore.cpm("text ~ x + (1 | id)", DATA)
    rows = copies(60, x=0.0, id=np.arange(60))
    many = pd.concat([rows] * 40)
    shares = [
        (result.simulate(many, given="group", seed=seed).values <= 3).reshape(40, 60).mean(axis=0)
        for seed in range(100)
    ]
    wanted = result.predict(rows, cdf=3, given="group")["estimate"].to_numpy()
    z = (np.mean(shares, axis=0) - wanted) / stats.sem(shares)
    assert 0.6 < np.mean(z**2) < 1.7
    assert np.mean(np.var(shares, axis=0) / (wanted * (1 - wanted) / 40)) > 3


def test_what_simulate_refuses():
    result = cpmcore.cpm("text ~ x", DATA)
    with pytest.raises(InputError, match="within has 2 values for 300 rows"):
        result.simulate(DATA, within=["<2", "3"])
    with pytest.raises(InputError, match="needs a random"):
        result.simulate(DATA, given="group")


def test_limits_without_their_flags_bring_a_warning():
    cohort = cpmcore.datasets.viral_load(200)
    result = cpmcore.cpm("viral_load ~ age", cohort, below="undetectable")
    hidden = cohort[cohort.undetectable]
    with pytest.warns(cpmcore.DataWarning, match=r"within equals a limit.*Outcome"):
        result.simulate(hidden, within="viral_load")
    with pytest.warns(cpmcore.DataWarning, match=r"y equals a limit.*Outcome"):
        result.residuals(new=hidden, y="viral_load")
    advised = cpmcore.Outcome(hidden.viral_load, below=hidden.undetectable)
    found = result.residuals(new=hidden, y=advised)
    assert np.allclose(found, result.residuals()[cohort.undetectable])
