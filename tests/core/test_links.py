"""The link kernels against mpmath."""

import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from textbook import LAWS

from cpmcore._core import links

# F, 1 - F, the density, and the slope of its log.
EXACT = {
    "logit": lambda t: (
        1 / (1 + mp.exp(-t)),
        1 / (1 + mp.exp(t)),
        mp.sech(t / 2) ** 2 / 4,
        -mp.tanh(t / 2),
    ),
    "probit": lambda t: (mp.ncdf(t), mp.ncdf(-t), mp.npdf(t), -t),
    "loglog": lambda t: (mp.exp(-(h := mp.exp(-t))), -mp.expm1(-h), h * mp.exp(-h), h - 1),
    "cloglog": lambda t: (-mp.expm1(-(h := mp.exp(t))), mp.exp(-h), h * mp.exp(-h), 1 - h),
    "cauchit": lambda t: (
        mp.atan2(1, -t) / mp.pi,
        mp.atan2(1, t) / mp.pi,
        1 / (mp.pi * (1 + t * t)),
        -2 * t / (1 + t * t),
    ),
}
PLACES = [-700, -40, -8.3, -2.1, -0.4, 0.0, 0.7, 1.9, 5.5, 40, 700]
GAPS = [1e-12, 1e-7, 1e-3, 0.01, 0.031, 0.06, 0.13, 0.24, 0.26, 1.0, 4.0, 45.0]
CASES = [(t + gap, t) for t in PLACES for gap in GAPS]
CASES += [(t, -np.inf) for t in PLACES] + [(np.inf, t) for t in PLACES]


def exact_terms(link, u, v):
    with mp.workdps(720 if max(abs(t) for t in (u, v) if np.isfinite(t)) > 100 else 120):
        Fu, Su, fu, su = EXACT[link](mp.mpf(u)) if u < np.inf else (1, 0, 0, 0)
        Fv, Sv, fv, sv = EXACT[link](mp.mpf(v)) if v > -np.inf else (0, 1, 0, 0)
        P = Sv - Su if v > 0 else Fu - Fv
        a, b = fu / P, fv / P
        return list(
            map(float, (mp.log(P), a, -b, b - a, a * (a - b - su), b * (b - a + sv), a * b))
        )


@pytest.fixture(scope="module")
def exact():
    return {link: np.array([exact_terms(link, *case) for case in CASES]).T for link in EXACT}


@pytest.mark.parametrize("copies", [1, 4])  # a whole vector of narrow rows takes a shorter way
def test_terms_in_far_tails_and_at_tiny_gaps(link, kernels, exact, copies):
    u, v = np.repeat(CASES, copies, axis=0).T
    found = links.terms(link, u, v, np.zeros(len(u)))
    wanted = links.Terms(*exact[link].repeat(copies, axis=1))
    assert np.isfinite(found).all()
    assert_allclose(found.log_p, wanted.log_p, rtol=1e-13, atol=1e-15)
    for name in ("g_high", "g_low", "c"):
        assert_allclose(getattr(found, name), getattr(wanted, name), rtol=1e-12, atol=1e-290)
    assert_allclose(found.g_eta, wanted.g_eta, rtol=1e-12, atol=1e-15)
    # The probit's curvature is a difference of two numbers near t, which costs it t^2 ulp.
    for name in ("e_high", "e_low"):
        assert_allclose(getattr(found, name), getattr(wanted, name), rtol=1e-8, atol=1e-15)


def test_the_gap_is_not_rounded_by_eta(link, kernels):
    high, low, eta = np.array([[1e-12], [0.0], [-3.0]])
    expected = LAWS[link].logpdf(3 + 5e-13) + np.log(1e-12)
    assert_allclose(links.terms(link, high, low, eta).log_p, expected, rtol=1e-13)


def test_a_row_that_covers_everything_adds_nothing(link, kernels):
    assert_allclose(links.terms(link, *np.array([[np.inf], [-np.inf], [0.3]])), 0, atol=2e-16)


def test_distribution_functions(link, kernels):
    t, law = np.linspace(-6, 6, 49), LAWS[link]
    assert_allclose(links.cdf(link, t), law.cdf(t), rtol=1e-12)
    assert_allclose(links.survival(link, t), law.sf(t), rtol=1e-12)
    assert_allclose(links.density(link, t), law.pdf(t), rtol=1e-12)
    assert_array_equal(links.cdf(link, [-np.inf, np.inf, np.nan]), [0, 1, np.nan])


def test_quantiles_invert_the_exact_cdf(link):
    p = [1e-200, 1e-12, 1e-3, 0.02, 0.3, 0.5, 0.9, 1 - 2**-30]
    tails = [list(map(float, EXACT[link](mp.mpf(t))[:2])) for t in links.quantile(link, p)]
    assert_allclose(tails, np.c_[p, np.subtract(1, p)], rtol=1e-12)
