"""CDFs, quantiles, means, contrasts and the likelihood of new rows."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate
from textbook import LAWS, Textbook, gradient, ranges, simulate, theta

import cpmcore
from cpmcore import InputError

Z = 1.959963984540054
INTERVAL = ["estimate", "conf_low", "conf_high"]
NEW = np.array([[0.0, 0.0], [1.0, -0.5], [-1.5, 0.3]])


def fitted(link="logit", cluster=None, n=150, **simulation):
    """A result, with the dense covariance of its intercepts and slopes."""
    X, y, flags = simulate(n, link=link, **simulation)
    result = cpmcore.fit(X, y, link=link, cluster=cluster, **flags)
    return result, Textbook(X, *ranges(y, **flags), link).covariance(theta(result), cluster)


def curves(result, V, x):
    """The CDF at every intercept, and its lower and upper bands."""
    J = np.c_[np.eye(len(result.alpha)), -np.tile(x, (len(result.alpha), 1))]
    t, error = J @ theta(result), np.sqrt((J @ V * J).sum(axis=1))
    return LAWS[result.link].cdf([t, t - Z * error, t + Z * error]), t, error


def papers_quantile(a, P, p, method="weighted"):
    F = np.r_[0, P, 1]
    Q1, Q2 = np.interp(p, F[1:], a), np.interp(p, F[:-1], a)
    w = np.clip((p - P[0]) / (P[-1] - P[0]), 0, 1)
    step = a[np.searchsorted(P, p)]
    return {"step": step, "lower": Q1, "upper": Q2, "weighted": (1 - w) * Q1 + w * Q2}[method]


@pytest.mark.parametrize("cluster", [None, np.arange(150) // 3])
def test_cdf_at_every_anchor(link, cluster):
    result, V = fitted(link, cluster)
    y = result.anchors[:-1]
    table, above = result.cdf(NEW, y), result.exceedance(NEW, y)
    assert_array_equal(table["row"], np.repeat([0, 1, 2], len(y)))
    for row, x in enumerate(NEW):
        P, t, error = curves(result, V, x)
        found = table[table.row == row][INTERVAL].to_numpy().T.copy()
        # Between limits, few rows at risk may widen a band: see test_few_at_risk.py.
        assert (found[1] <= P[1] + 1e-7).all() and (found[2] >= P[2] - 1e-7).all()
        found[1, y < -0.3], found[2, y > 1.5] = P[1, y < -0.3], P[2, y > 1.5]
        assert_allclose(np.log(found + 1e-300), np.log(P + 1e-300), rtol=1e-7, atol=1e-7)
        assert_allclose(table[table.row == row]["std_error"], LAWS[link].pdf(t) * error, rtol=1e-6)
    assert_allclose(above[["estimate", "conf_high", "conf_low"]], 1 - table[INTERVAL], atol=1e-14)


def test_cdf_past_the_outer_categories():
    table = cpmcore.fit(None, ["<1", "2", "3", ">4"]).cdf(None, [0.5, 1, 4, 5])
    assert_allclose(table["estimate"], [np.nan, 0.25, 0.75, np.nan])
    assert table.loc[0, ["conf_low", "conf_high"]].tolist() == [0, table["conf_high"][1]]
    assert table.loc[3, ["conf_low", "conf_high"]].tolist() == [table["conf_low"][2], 1]
    inclusive = cpmcore.fit(None, ["<=1", "2", "3", ">=4"]).cdf(None, [1, 3.9, 4])
    assert_allclose(inclusive["estimate"], [0.25, 0.75, np.nan])
    plain = cpmcore.fit(None, [1, 2]).cdf(None, [0, 2])
    assert_array_equal(plain[["std_error", "estimate"]], [[0, 0], [0, 1]])
    assert plain["conf_low"][0] == 0 and plain["conf_high"][1] == 1


def test_a_tiny_exceedance_keeps_its_digits():
    result, _ = fitted("probit", limits=False)
    t = result.alpha[-1] + 15 * result.beta[0]
    found = result.exceedance([-15, 0], result.anchors[-2])["estimate"]
    assert_allclose(found, LAWS["probit"].sf(t), rtol=1e-10)


@pytest.mark.parametrize("method", ["weighted", "step", "lower", "upper"])
@pytest.mark.parametrize("limits", [False, True])
def test_quantiles_follow_the_papers_equation(method, limits):
    result, V = fitted(n=900, digits=0, limits=limits)
    p, checked = np.linspace(0.01, 0.99, 50), 0
    for x in NEW:
        (P, low, high), *_ = curves(result, V, x)
        table = result.quantile(x, p, method)
        for column, curve in zip(INTERVAL, (P, high, low), strict=True):
            if (np.diff(curve) > 0).all():
                assert_allclose(
                    table[column], papers_quantile(result.anchors, curve, p, method), atol=1e-6
                )
                checked += 1
    assert checked >= 6


def test_a_quantile_past_a_limit_is_that_limit():
    table = cpmcore.fit(None, ["1", ">5", ">5", ">5"]).quantile(None, [0.1, 0.25, 0.5])
    assert table["label"].tolist() == ["1", "1", ">5"]
    assert table["estimate_side"].tolist() == [0, 0, 1]
    table = cpmcore.fit(None, ["<1", "2", "3", ">4"]).quantile(None, [0.25, 0.5, 0.75], "weighted")
    assert table["label"].tolist() == ["<1", "2.5", ">4"]
    assert table.loc[1, ["conf_low_side", "conf_high_side"]].tolist() == [-1, 1]
    assert cpmcore.fit(None, np.arange(10)).quantile(None, np.arange(1, 10) / 10, "step")[
        "estimate"
    ].tolist() == list(range(9))


def test_a_band_that_turns_back_cannot_widen_the_interval():
    result, V = fitted("cauchit", limits=False)
    (_, low, high), *_ = curves(result, V, NEW[0])
    assert high[0] > 0.5 > low[-1]
    median = result.quantile(NEW[0], 0.5).iloc[0]
    assert -1 < median.conf_low < median.estimate < median.conf_high < 1


def test_intervals_hold_their_estimates(link):
    result, _ = fitted(link, n=30, seed=4)
    table = result.quantile(3 * NEW, np.linspace(0.001, 0.999, 99))
    assert (table.conf_low <= table.estimate).all() and (table.estimate <= table.conf_high).all()


def test_one_row_alone_equals_that_row_among_many(link):
    X, y, _ = simulate(200, 5, link, limits=False)
    result = cpmcore.fit(X, y, link=link)
    for predict in (lambda x: result.cdf(x, 0.2), lambda x: result.quantile(x, 0.7)):
        assert_array_equal(predict(X[77:78])[INTERVAL], predict(X)[INTERVAL][77:78])
    assert_allclose(result.mean(X[77:78])[INTERVAL], result.mean(X)[INTERVAL][77:78], rtol=1e-12)


def test_no_level_skips_the_variances():
    result = cpmcore.fit(*simulate(50, limits=False)[:2])
    for table in (
        result.cdf(NEW, 0, None),
        result.quantile(NEW, 0.5, level=None),
        result.mean(NEW, None),
    ):
        assert table["estimate"].notna().all() and table["conf_low"].isna().all()
    assert "inverse" not in vars(result._model.covariance.fit)


@pytest.mark.parametrize("cluster", [None, np.arange(60) // 3])
def test_mean_by_the_delta_method(link, cluster):
    result, V = fitted(link, cluster, n=60, limits=False)

    def means(at):
        return (
            np.diff(LAWS[link].cdf(np.r_[-np.inf, at[:-2], np.inf] - (NEW @ at[-2:])[:, None]))
            @ result.anchors
        )

    J, table = gradient(means, theta(result), 1e-4), result.mean(NEW)
    assert_allclose(table["estimate"], means(theta(result)), rtol=1e-10)
    assert_allclose(table["std_error"], np.sqrt((J @ V * J).sum(axis=1)), rtol=1e-6)


def test_the_mean_is_refused_past_a_limit():
    with pytest.raises(InputError, match="quantile"):
        fitted()[0].mean(NEW)


def test_contrast():
    result, _ = fitted()
    table, d = result.contrast(NEW[0], NEW), NEW - NEW[0]
    assert_allclose(table["estimate"], d @ result.beta)
    assert_allclose(table["std_error"], np.sqrt((d @ result.beta_cov * d).sum(axis=1)))
    assert_allclose(
        result.contrast(NEW[0], NEW, exponentiate=True)[INTERVAL], np.exp(table[INTERVAL])
    )
    with pytest.raises(InputError, match="equal numbers"):
        result.contrast(NEW[:2], NEW)


def test_prob_index_against_integration(link):
    result, law = fitted(link)[0], LAWS[link]
    b = np.array([[d, 0.0] for d in (0, 1e-9, 0.05, -0.2, 1, -4, 12)])

    def index(delta):
        def integrand(t):
            with np.errstate(over="ignore"):
                return law.cdf(t + delta) * law.pdf(t)

        stops = [-np.inf, *sorted([0, -delta]), np.inf]
        return sum(integrate.quad(integrand, *stops[k : k + 2], epsabs=1e-11)[0] for k in range(3))

    table, contrast = result.prob_index([0, 0], b), result.contrast([0, 0], b)
    assert_allclose(table[INTERVAL], np.vectorize(index)(contrast[INTERVAL]), atol=1e-8)
    slope = [(index(d + 1e-3) - index(d - 1e-3)) / 2e-3 for d in contrast["estimate"]]
    assert_allclose(table["std_error"], slope * contrast["std_error"], atol=1e-6)


def test_log_likelihood_of_new_rows():
    result = cpmcore.fit(None, ["<1", "2", "3", ">4"], weights=[1, 2, 3, 4])
    expected = {"0": 1, "1": 2, "2": 2, "2.5": 3, "3.5": 3, "4": 3, "9": 4}
    expected |= {"<0": 1, "<2": 1, "<=2": 3, "<9": 10, ">3": 4, ">=3": 7, ">9": 4, ">0": 10}
    found = result.log_likelihood(np.empty((len(expected), 0)), list(expected))
    assert_allclose(10 * np.exp(found), list(expected.values()))
    ends = cpmcore.fit(None, [1, 2], weights=[1, 3]).log_likelihood(
        np.empty((4, 0)), ["0", "<1", "5", ">2"]
    )
    assert_allclose(4 * np.exp(ends), [1, 1, 3, 3])


def test_an_offset_given_as_an_array_is_not_forgotten():
    X, y, _ = simulate(80, limits=False)
    result = cpmcore.fit(X, y, offset=X[:, 0])
    assert_allclose(result.cdf(NEW, 0, offset=NEW[:, 0]), cpmcore.fit(X, y).cdf(NEW, 0), rtol=1e-7)
    with pytest.warns(UserWarning, match="offset"):
        assert result.cdf(NEW, 0).equals(result.cdf(NEW, 0, offset=0))


@pytest.mark.parametrize(
    "ask, message",
    [
        (lambda r: r.quantile(NEW, [0.5, 1]), "between 0 and 1"),
        (lambda r: r.quantile(NEW, 0), "between 0 and 1"),
        (lambda r: r.quantile(NEW, np.nan), "p is missing"),
        (lambda r: r.quantile(NEW, 0.5, "linear"), "method"),
        (lambda r: r.cdf(NEW, np.nan), "y is missing"),
        (lambda r: r.cdf(NEW, 0, level=95), "level"),
        (lambda r: r.cdf(NEW.T, 0), "2 columns"),
        (lambda r: r.cdf([[0, 1], [np.nan, 1]], 0), "'x1' of new is missing in row 1"),
    ],
)
def test_bad_questions(ask, message):
    with pytest.raises(InputError, match=message):
        ask(fitted()[0])
