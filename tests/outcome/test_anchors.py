"""Categories, ranges and the outcome type."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit

import cpmcore
from cpmcore import InputError, Outcome
from cpmcore._outcome.categories import ranges_of


def covered(outcome):
    """The labels, and each row's first and last category in the caller's order."""
    found = ranges_of(Outcome.parse(outcome.split()) if isinstance(outcome, str) else outcome, 1)
    back = np.argsort(found.order)
    return " ".join(found.anchors.labels), list(
        zip(found.first[back], found.last[back], strict=True)
    )


def test_the_papers_toy_table():
    labels, ranges = covered("<3 4 6 >9 <5 7 10 >12")
    assert labels == "<3 4 6 7 10 >12"
    assert ranges == [(0, 0), (1, 1), (2, 2), (4, 5), (0, 1), (3, 3), (4, 4), (5, 5)]


@pytest.mark.parametrize(
    "results, labels, ranges",
    [
        ("2 <2 >2", "<2 2 >2", [(1, 1), (0, 0), (2, 2)]),
        ("1 <2 2 >1", "1 (1, 2) 2", [(0, 0), (0, 1), (2, 2), (1, 2)]),
        ("1 2 <=1 >=2", "1 2", [(0, 0), (1, 1), (0, 0), (1, 1)]),
        ("<=1 2 >=3", "<=1 2 >=3", [(0, 0), (1, 1), (2, 2)]),
        ("<1 2 >3 <9 >0", "(0, 1) 2 (3, 9)", [(0, 0), (1, 1), (2, 2), (0, 2), (0, 2)]),
        ("<1 <2 >5 >6", "<1 >6", [(0, 0), (0, 0), (1, 1), (1, 1)]),
        ("<-2 -1 0 3", "<-2 -1 0 3", [(0, 0), (1, 1), (2, 2), (3, 3)]),
    ],
)
def test_limits_at_and_past_the_measured_values(results, labels, ranges):
    assert covered(results) == (labels, ranges)


@pytest.mark.parametrize(
    "results, labels",
    [
        ("<1 <3 >2 >4", "<1 (2, 3) >4"),
        ("1 >=2 <=2 3", "1 2 3"),
        ("1 >2 <2 3", "1 3"),
        ("1 >2 <=2 >=2.5 <2.5 3", "1 (2, 2.5) 3"),
        ("1 >=2 <=2.5 3", "1 [2, 2.5] 3"),
        (">1 <2 5", "(1, 2) 5"),
    ],
)
def test_limits_that_cross_make_a_category(results, labels):
    assert covered(results)[0] == labels


def test_mass_goes_between_limits_that_cross():
    result = cpmcore.fit(None, ["1", "2", "11", "12"] + [">3", "<10"] * 20)
    assert_allclose(result.cdf(None, [3, 10])["estimate"], [1 / 11, 10 / 11])


@pytest.mark.parametrize("measured", [0, 1, 30])
def test_flags_text_and_intervals_give_one_fit(link, measured):
    rng = np.random.default_rng(measured)
    x, limit = rng.normal(size=1000), rng.normal(size=1000).round(2)
    y = x + rng.logistic(size=1000)
    limit[:measured] = y[:measured]
    below, above = y < limit, y > limit
    text = np.char.add(np.select([below, above], ["<", ">"], ""), limit.astype(str))
    # A strict limit excludes itself, and so does an interval that starts just over it.
    ends = np.where(below, -np.inf, limit + 1e-9 * above), np.where(above, np.inf, limit)
    flags = cpmcore.fit(x, limit, below=below, above=above, link=link)
    assert abs(flags.beta[0] / flags.beta_se[0]) > 5
    for outcome in text, Outcome.from_intervals(*ends):
        result = cpmcore.fit(x, outcome, link=link)
        assert_allclose(np.r_[result.alpha, result.beta], np.r_[flags.alpha, flags.beta], atol=1e-8)
    if link == "logit":
        assert abs(flags.beta[0] - 1) < 3 * flags.beta_se[0]


def test_ordered_levels_have_nothing_between_them():
    def labels(grades):
        y = pd.Categorical(list(grades), list("abcde"), ordered=True)
        return cpmcore.fit(
            None, y, above=[0] + [1, 0] * 5 + [0], below=[0] + [0, 1] * 5 + [0]
        ).labels

    assert labels("a" + "bd" * 5 + "e") == ("a", "c", "e")
    assert labels("a" + "bc" * 5 + "e") == ("a", "e")


def test_floats_tie_within_four_ulp_and_no_further():
    assert covered(Outcome([0.3, 0.1 + 0.2, 1e-9, 2e-9, 0.0, -0.0]))[0] == "0 1e-09 2e-09 0.3"
    assert len(cpmcore.fit(None, [1, 1 + 4 * 2**-52, 2]).anchors) == 2
    assert len(cpmcore.fit(None, [1, 1 + 5 * 2**-52, 2]).anchors) == 3
    assert covered(Outcome([0.3, 0.1 + 0.2, 1], below=[0, 1, 0]))[0] == "<0.3 0.3 1"
    assert not Outcome.from_limits([0.3], lower=0.1 + 0.2).below[0]
    assert cpmcore.fit(None, [0.1 + 0.2, 1]).cdf(None, 0.3)["estimate"][0] == pytest.approx(0.5)


@pytest.mark.parametrize(
    "results, cdf",
    [
        ("1 2 3 4", [1 / 4, 1 / 2, 3 / 4]),
        ("<1 2 3 >4", [1 / 4, 1 / 2, 3 / 4]),
        ("<1 1 <2 2 <3 3 4", [15 / 56, 15 / 28, 5 / 7, 6 / 7]),
        ("<1 2 >3 <9 >0", [1 / 3, 2 / 3]),
    ],
)
def test_masses_without_covariates(results, cdf, kernels):
    assert_allclose(expit(cpmcore.fit(None, results.split()).alpha), cdf, rtol=1e-12)


def test_rows_of_weight_zero_make_no_anchor():
    result = cpmcore.fit(None, ["<1", "2", "3", "4"], weights=[0, 1, 0, 3])
    assert (result.labels, result.n_obs, result.n_dropped) == (("2", "4"), 2, 0)
    assert_allclose(expit(result.alpha), 0.25)


@pytest.mark.parametrize(
    "y, message",
    [
        ([5, 5, 5], "one category only, 5"),
        (["<1", "<2"], "one category only, <1"),
        ([], "no rows"),
        (np.array([2**60, 2**60 + 1]), "too large"),
    ],
)
def test_outcomes_that_cannot_be_fitted(y, message):
    with pytest.raises(InputError, match=message):
        cpmcore.fit(None, y)


def test_ordered_levels_keep_their_order():
    y = pd.Categorical(
        ["mild", "none", "bad", "mild"], ["none", "mild", "worse", "bad"], ordered=True
    )
    result = cpmcore.fit(None, y)
    assert result.labels == ("none", "mild", "bad")
    assert_allclose(result.cdf(None, ["none", "worse"])["estimate"], [0.25, 0.75])
    assert result.quantile(None, [0.1, 0.6, 0.9])["label"].tolist() == ["none", "mild", "bad"]
    with pytest.raises(InputError, match="no mean"):
        result.mean(None)


def test_flags():
    for bad in ([0, 2, 1], ["no", "perhaps", "no"], [-1, 1, 1]):
        with pytest.raises(InputError, match="below must be true/false"):
            Outcome([1, 2, 3], below=bad)
    with pytest.raises(InputError, match="both true in row 1"):
        Outcome([1, 2], below=[0, 1], above=[0, 1])
    with pytest.raises(InputError, match="disagrees in row 0"):
        cpmcore.fit(None, ["<1", "2", "3"], below=[0, 0, 1])
    assert cpmcore.fit(None, ["<1", "2", "3"], above=[0, 0, 1]).labels == ("<1", "2", ">3")
    assert cpmcore.fit(None, [1, 2], below=[0, 0], above=[0, 0]).labels == ("1", "2")


def test_a_limit_replaces_what_stands_in_a_flagged_row():
    result = cpmcore.fit(None, [14.1, np.nan, 25, 30], below=[1, 1, 0, 0], limit=20)
    assert result.labels == ("<20", "25", "30")
    with pytest.raises(InputError, match="no row is flagged"):
        cpmcore.fit(None, [14.1, 25, 30], limit=20)


def test_an_outcome_is_an_immutable_vector():
    values = np.array([1.0, 2.0, 3.0])
    outcome = Outcome(values, below=[1, 0, 0])
    values[:] = 0
    assert repr(pickle.loads(pickle.dumps(outcome))[[2, 0]]) == "Outcome([3, <1])"
    with pytest.raises(ValueError, match="read-only"):
        outcome.values[0] = 5
    with pytest.raises(TypeError, match="not plain numbers"):
        np.asarray(outcome, dtype=float)
    records = np.asarray(outcome)
    assert_array_equal(cpmcore.fit(None, records).labels, ["<1", "2", "3"])
    records["kind"][1] = 9
    with pytest.raises(InputError, match="row 1"):
        cpmcore.fit(None, records)
