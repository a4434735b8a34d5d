"""Changes of the data that must leave a fit as it is, or change it in a known way."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from textbook import LAWS, simulate

import cpmcore

cases = st.tuples(
    st.integers(80, 200),
    st.integers(1, 3),
    st.sampled_from(list(LAWS)),
    st.integers(0, 10**6),
    st.booleans(),
    st.sampled_from([None, 1]),
)


def fitted(case):
    X, y, flags = simulate(*case)
    link = case[2]
    return (
        X,
        y,
        flags,
        link,
        cpmcore.fit(X, y, link=link, **flags),
        np.random.default_rng(case[3] + 1),
    )


def assert_same(a, b):
    assert_allclose(a.loglik, b.loglik, rtol=1e-11)
    assert_allclose(a.beta, b.beta, atol=1e-9)
    assert_allclose(a.beta_se, b.beta_se, rtol=1e-7)


@given(cases)
def test_monotone_transforms_of_y(case):
    X, y, flags, link, result, _ = fitted(case)
    assert_array_equal(cpmcore.fit(X, np.arcsinh(y) ** 3, link=link, **flags).beta, result.beta)


@given(cases)
def test_row_order(case):
    X, y, flags, link, result, rng = fitted(case)
    rows = rng.permutation(len(y))
    assert_same(cpmcore.fit(X[rows], cpmcore.Outcome(y, **flags)[rows], link=link), result)


@given(cases)
def test_mirroring(case):
    X, y, flags, link, result, _ = fitted(case)
    other = {"loglog": "cloglog", "cloglog": "loglog"}.get(link, link)
    mirror = cpmcore.fit(-X, -y, link=other, below=flags.get("above"), above=flags.get("below"))
    assert_same(mirror, result)
    assert_allclose(mirror.alpha, -result.alpha[::-1], rtol=1e-8, atol=1e-9)


@given(cases)
def test_weights_are_repeats(case):
    X, y, flags, link, _, rng = fitted(case)
    outcome, weights = cpmcore.Outcome(y, **flags), rng.integers(0, 4, len(y))
    rows = np.arange(len(y)).repeat(weights)
    weighted = cpmcore.fit(X, outcome, link=link, weights=weights)
    repeated = cpmcore.fit(X[rows], outcome[rows], link=link)
    assert_same(weighted, repeated)
    assert_allclose(weighted.alpha_se, repeated.alpha_se, rtol=1e-6)


@given(cases, st.sampled_from([1e-150, 1e-8, -3.0, 1e8, 1e150]), st.sampled_from([0, 2010, 1e6]))
def test_affine_changes_of_x(case, scale, shift):
    X, y, flags, link, result, _ = fitted(case)
    moved = cpmcore.fit((X + shift) * scale, y, link=link, **flags)
    assert_allclose(moved.loglik, result.loglik, atol=1e-7)
    assert_allclose(moved.beta * scale, result.beta, atol=1e-8)
    assert_allclose(moved.beta_se * abs(scale), result.beta_se, rtol=1e-7)
    new = (X[:2] + shift) * scale
    assert_allclose(moved.cdf(new, 0.5), result.cdf(X[:2], 0.5), atol=1e-7)


@given(cases, st.sampled_from([2, -50]))
def test_an_offset_comes_off_the_slope(case, times):
    X, y, flags, link, result, _ = fitted(case)
    shifted = cpmcore.fit(X, y, link=link, offset=times * X[:, 0] + 7, **flags)
    assert_allclose(shifted.beta + times * np.eye(X.shape[1])[0], result.beta, atol=1e-9)
    assert_allclose(shifted.alpha - 7, result.alpha, rtol=1e-8, atol=1e-9)
