"""Rubin's rules."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from textbook import LAWS

import cpmcore
from cpmcore import InputError

N, M = 120, 5


def copies(seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.normal(size=N), "z": rng.normal(size=N)})
    data["arm"], data["clinic"] = rng.choice(list("abc"), N), np.arange(N) % 20
    y = np.exp(data.x + 0.5 * data.z + rng.logistic(size=N))
    data["y"], data["low"] = y.clip(lower=0.3), y < 0.3
    return [data.assign(x=data.x + rng.normal(size=N) * (np.arange(N) < 40)) for _ in range(M)]


def fits(formula="y ~ x + z + arm", **options):
    return [cpmcore.cpm(formula, data, below="low", **options) for data in copies()]


def by_the_book(Q, U, complete):
    """Barnard and Rubin (1999), in their own steps."""
    B = np.var(Q, axis=0, ddof=1)
    T = np.mean(U, axis=0) + (1 + 1 / M) * B
    gamma, r = (1 + 1 / M) * B / T, (1 + 1 / M) * B / np.mean(U, axis=0)
    large, observed = (M - 1) / gamma**2, (complete + 1) / (complete + 3) * complete * (1 - gamma)
    df = 1 / (1 / large + 1 / observed)
    return np.mean(Q, axis=0), np.sqrt(T), df, (r + 2 / (df + 3)) / (r + 1)


@pytest.mark.parametrize("cov", ["model", "sandwich", "jackknife"])
@pytest.mark.filterwarnings("ignore:Few clusters")
def test_slopes_contrasts_and_one_column_tests(cov):
    each = fits(cov=cov, cluster=None if cov == "model" else "clinic")
    pooled, complete = cpmcore.pool(each), N - 5 if cov == "model" else 19
    if cov == "jackknife":
        complete = np.mean([fit.tidy()["df"] for fit in each], axis=0)
    Q, se, df, fmi = by_the_book([f.beta for f in each], [f.beta_se**2 for f in each], complete)
    table = pooled.tidy(0.9)
    assert_allclose(table[["estimate", "std_error", "df", "fmi"]].T, [Q, se, df, fmi])
    assert_allclose(table["conf_low"], Q - stats.t.ppf(0.95, df) * se)
    assert_allclose(table["p_value"], 2 * stats.t.sf(np.abs(Q / se), df))
    assert_allclose([pooled.beta, pooled.beta_se], [Q, se])
    tests = pooled.anova()
    assert_allclose(tests["p_value"][["x", "z"]], table["p_value"][["x", "z"]], rtol=1e-6)
    a, b = each[0].grid(x=0), each[0].grid(x=1)
    columns = ["estimate", "std_error", "conf_low", "conf_high", "df", "fmi"]
    contrast = pooled.contrast(a, b, exponentiate=True)[columns]
    assert_allclose(contrast, pooled.tidy(exponentiate=True).loc[["x"], columns])


def test_a_joint_test_is_li_raghunathan_and_rubins():
    each = fits("y ~ arm * x")
    own = [k for k, name in enumerate(each[0].names) if ":" in name]
    Q = np.array([fit.beta[own] for fit in each])
    U = np.mean([fit.beta_cov[np.ix_(own, own)] for fit in each], axis=0)
    r, t = (1 + 1 / M) * np.trace(np.cov(Q.T) @ np.linalg.inv(U)) / 2, 2 * (M - 1)
    F = Q.mean(0) @ np.linalg.inv(U) @ Q.mean(0) / (2 * (1 + r))
    large, observed = 4 + (t - 4) * (1 + (1 - 2 / t) / r) ** 2, 115 / 117 * 114 / (1 + r)
    df = 1 / (1 / large + 1 / observed)
    row = cpmcore.pool(each).anova().loc["arm:x", ["statistic", "df_denominator", "p_value"]]
    assert_allclose(row.astype(float), [F, df, stats.f.sf(F, 2, df)])
    assert cpmcore.pool(each).anova(by="variable")["df"].to_dict() == {"arm": 4, "x": 3}


def test_probabilities_are_pooled_on_the_scale_of_the_link(link):
    each, law = fits(link=link), LAWS[link]
    pooled, new = cpmcore.pool(each), each[0].grid(x=[0, 1])
    tables = [fit.cdf(new, [1, 3]) for fit in each]
    t = np.array([law.ppf(table["estimate"]) for table in tables])
    U = (np.array([table["std_error"] for table in tables]) / law.pdf(t)) ** 2
    Q, se, df, fmi = by_the_book(t, U, N - 5)
    reach = stats.t.ppf(0.975, df) * se
    cdf, over = pooled.cdf(new, [1, 3]), pooled.exceedance(new, [1, 3])
    expected = np.array([law.cdf(Q), law.cdf(Q - reach), law.cdf(Q + reach)])
    assert_allclose(cdf[["estimate", "conf_low", "conf_high"]].T, expected)
    assert_allclose(over[["estimate", "conf_high", "conf_low"]].T, 1 - expected)
    assert_allclose([cdf["fmi"], over["fmi"]], [fmi, fmi])
    bare = pooled.cdf(new, [1, 3], level=None)
    assert_allclose(bare["estimate"], cdf["estimate"])
    assert bare["conf_low"].isna().all()


def test_what_a_limit_hides_stays_hidden():
    each = fits()
    table = cpmcore.pool(each).cdf(each[0].grid(), [0.1, 1e9])
    assert np.isnan(table["estimate"][0]) and table["estimate"][1] == 1
    assert table["conf_low"][0] == 0
    assert table["conf_high"][0] >= max(f.cdf(each[0].grid(), 0.1)["conf_high"][0] for f in each)


def test_identical_fits_keep_their_errors_and_saved_fits_pool(tmp_path):
    each = fits()
    same = cpmcore.pool([each[0]] * 3).tidy()
    assert_allclose(same["std_error"], each[0].beta_se)
    assert (same["fmi"] < 0.02).all()
    for k, fit in enumerate(each):
        fit.save(tmp_path / f"{k}.cpm")
    loaded = cpmcore.pool(cpmcore.load(tmp_path / f"{k}.cpm") for k in range(M))
    text = str(cpmcore.pool(each).summary())
    assert text == str(pickle.loads(pickle.dumps(loaded)).summary())
    assert "Imputations:     5" in text and "fmi" in text and "Wald F" in text


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"link": "probit"}, "link"),
        ({"formula": "y ~ x + z"}, "formula"),
        ({"cov": "sandwich"}, "cov="),
        ({"penalty": 1}, "penalty"),
        ({"offset": "z"}, "offset"),
        ({"weights": np.full(N, 2)}, "weight"),
        ({"strata": np.arange(N) % 2}, "strata"),
        ({"data": copies()[1][1:]}, "number of rows"),
        ({"data": copies(seed=1)[0]}, "outcomes"),
        ({"data": copies()[1][::-1]}, "outcomes"),
    ],
)
def test_fits_that_do_not_belong_together(change, message):
    call = {"formula": "y ~ x + z + arm", "data": copies()[1], "below": "low"}
    with pytest.raises(InputError, match=f"Fits 0 and 1 differ in their .*{message}"):
        cpmcore.pool([fits()[0], cpmcore.cpm(**call | change)])


@pytest.mark.parametrize("option", ["weights", "offset", "strata", "cluster", "groups", "penalty"])
def test_an_option_with_other_values(option):
    values = 1 + np.arange(N) % (2 if option == "strata" else 40)
    values = values / 40 if option == "offset" else values
    pair = ([1, 2], [2, 1]) if option == "penalty" else (values, np.sort(values))
    a, b = (fits("y ~ x + z", **{option: value}) for value in pair)
    assert cpmcore.pool(a).names == ("x", "z")
    with pytest.raises(InputError, match=f"differ in their ({option}|outcomes)"):
        cpmcore.pool([a[0], b[1]])


def test_the_summary_gives_the_groups_mean_spread():
    each = fits("y ~ z + (1 | clinic) + x")
    text = str(cpmcore.pool(each).summary())
    assert f"Group SD:        {np.mean([fit.group_sd for fit in each]):.4g}, the mean" in text


@pytest.mark.parametrize("term", ["rcs(x, 3)", "scale(x)", "poly(x, 2)", "bs(x, df=4)"])
def test_columns_that_were_learned_from_each_imputation(term):
    with pytest.raises(InputError, match="makes other columns"):
        cpmcore.pool(fits(f"y ~ {term} + z"))
    assert cpmcore.pool(fits(f"y ~ rcs(x, [-1, 0, 1]) + {term.replace('x', 'z')}")).names


def test_a_column_that_depends_on_the_other_rows():
    with pytest.raises(InputError, match="makes other columns"):
        cpmcore.pool(fits("y ~ I(x - x.mean()):z"))


def test_other_refusals():
    each = fits()
    with pytest.warns(cpmcore.ConvergenceWarning):
        stopped = fits(max_iter=1)[0]
    for results, message in [
        (each[:1], "two or more"),
        (each[0], "two or more"),
        ([each[0], each[1].tidy()], "not DataFrame"),
        ([each[0], stopped], "Fit 1 did not converge"),
    ]:
        with pytest.raises(InputError, match=message):
            cpmcore.pool(results)
    with pytest.raises(InputError, match="'wald' only"):
        cpmcore.pool(each).anova("lr")
    with pytest.raises(AttributeError, match="do not offer residuals"):
        cpmcore.pool(each).residuals()
