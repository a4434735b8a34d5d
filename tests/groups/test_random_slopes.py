"""A random slope beside the intercept, against brute force and against a separate dense fit."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from brute_force import LAWS, BruteForce
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from scipy import optimize, stats

import cpmcore
from cpmcore._groups import curvature

SHARED = Path(__file__).parents[3] / "shared" / "data"
GRID = {"nodes": 45, "reach": 6.2}


def simulate(seed, sizes, sds=(1.2, 0.5), link="logit", censored=0.3, distinct=False):
    """Arguments for `fit`. The columns are time, and a treatment of whole groups."""
    rng = np.random.default_rng(seed)
    groups = np.repeat(np.arange(len(sizes)), sizes)
    time = np.concatenate([np.arange(size) for size in sizes]) + rng.random(len(groups)) / 2
    effects = (rng.normal(size=(len(sizes), 2)) * sds)[groups]
    X = np.column_stack([time, groups % 2])
    y = X @ [0.3, -0.5] + effects[:, 0] + effects[:, 1] * (time - 1.5)
    y += LAWS[link].ppf(rng.random(len(y)))
    y = y if distinct else np.clip(np.round(y / 1.5), -3, 3)
    limit = np.quantile(y, censored, method="lower")
    data = {"X": X, "y": np.maximum(y, limit), "below": y < limit, "link": link}
    return data | {"groups": groups, "random_slope": time}


def spread_of(theta):
    """The standard deviations and their correlation, from brute force's parameters."""
    a, b, c = theta[-3:]
    return np.array([a, np.hypot(b, c), b / np.hypot(b, c)])


def assert_is_the_maximum(result, units=None, **grid):
    assert result.converged
    brute, model = BruteForce(result, **GRID | grid), result._model
    assert result.loglik == pytest.approx(brute.loglik(brute.theta), abs=2e-5)
    cov = brute.covariance(units)
    step = brute.bread @ brute.gradient(brute.theta)
    assert_allclose(step / np.sqrt(brute.bread.diagonal()), 0, atol=2e-4)
    found = np.r_[model.covariance.cut_variances[brute.finite], model.beta_cov.diagonal()]
    assert_allclose(np.sqrt(found), np.sqrt(cov.diagonal()[:-3]), rtol=1e-3)
    jacobian, last = brute.derivative(spread_of), np.eye(len(result.params))[:, -3:]
    assert_allclose(result.params[-3:], spread_of(brute.theta), atol=1e-7)
    expected = jacobian @ cov @ jacobian.T
    assert_allclose(last.T @ (result.covariance() @ last), expected, rtol=5e-3, atol=1e-5)
    assert result.group_sd_se == pytest.approx(expected[0, 0] ** 0.5, rel=1e-3)
    return brute


SIZES = [1, 2, 4, 5, 5] * 4


@pytest.mark.parametrize("link", ["logit", "probit", "loglog", "cloglog"])
def test_links(link):
    data = simulate(1, SIZES, (0.8, 0.4) if link != "logit" else (1.2, 0.8), link)
    assert_is_the_maximum(cpmcore.fit(**data), nodes=45 if link == "logit" else 65)


def test_the_cauchit_finds_both_modes():
    data = simulate(1, [6] * 12 + [16], (2.5, 1.5), "cauchit", censored=0)
    data["y"][-16:], data["random_slope"][-16:] = np.tile([-2.0, 2.0], 8), np.repeat([0.0, 3.0], 8)
    result = cpmcore.fit(**data)
    assert result.converged
    # Weights put deep valleys between the last group's modes.
    rows, brute = result._model.groups.findings.rows, BruteForce(result, nodes=161, reach=6.0)
    weights = np.where(rows.members.codes == 12, 5.0, 1.0)
    likelihood = curvature.Likelihood(rows.problem._replace(weights=weights), rows.members, 1)
    assert result.loglik == pytest.approx(brute.loglik(brute.theta), abs=1e-5)
    brute.members *= weights
    assert likelihood.objective(rows.point) == pytest.approx(brute.loglik(brute.theta), abs=1e-3)


@pytest.mark.filterwarnings("ignore::cpmcore.InferenceWarning")
@pytest.mark.parametrize("option", ["offset", "penalty", "weights", "strata", "cluster"])
def test_options(option):
    data, rng = simulate(1, SIZES, (1.2, 0.8)), np.random.default_rng(0)
    n = len(data["y"])
    value, units = {
        "offset": (rng.normal(size=n) / 2, None),
        "penalty": (3.0, None),
        "weights": (rng.integers(1, 3, n), None),
        "strata": (rng.integers(0, 2, n), None),
        "cluster": (data["groups"] // 2, np.arange(len(SIZES)) // 2),
    }[option]
    grid = {"nodes": 71} if option == "weights" else {}
    assert_is_the_maximum(cpmcore.fit(**data, **{option: value}), units, **grid)


def test_intervals():
    data, rng = simulate(3, [4] * 10, (1.0, 1.0), distinct=True), np.random.default_rng(0)
    y = data.pop("y")
    del data["below"]
    ends = y - 2 * rng.random(len(y)), y + 2 * rng.random(len(y))
    result = cpmcore.fit(**data, y=cpmcore.Outcome.from_intervals(*ends))
    assert not result._model.groups.findings.rows.kept.all()
    assert_is_the_maximum(result, nodes=71)


def test_large_groups_are_their_rows_with_weights():
    """Their terms are too many to keep, so they come in runs, and later runs need more columns."""
    data = simulate(4, [6] * 8, (1.0, 0.5))
    weights = np.random.default_rng(0).integers(1, 60, len(data["y"]))
    repeated = {k: v if k == "link" else np.repeat(v, weights, axis=0) for k, v in data.items()}
    a, b = cpmcore.fit(**data, weights=weights), cpmcore.fit(**repeated)
    for name in ("loglik", "beta", "beta_se", "alpha_se", "group_cov", "group_sd_se"):
        assert_allclose(getattr(a, name), getattr(b, name), rtol=1e-5)
    assert_allclose(*(r.group_effects().iloc[:, :4] for r in (a, b)), rtol=1e-4, atol=1e-6)


@pytest.mark.skipif(not SHARED.exists(), reason="needs the reference data")
@pytest.mark.parametrize("link", ["logit", "probit"])
def test_against_a_separate_dense_fit(link):
    case = json.loads((SHARED / "expected_spread.json").read_text())["random_slope"]
    data, expected = pd.read_csv(SHARED / case["file"]), case["links"][link]
    result = cpmcore.cpm(case["formula"], data, below="below", above="above", link=link)
    assert result.loglik == pytest.approx(expected["loglik"], abs=1e-4)
    assert_allclose((result.beta - expected["beta"]) / result.beta_se, 0, atol=1e-4)
    assert_allclose(result.beta_se, expected["beta_se"], rtol=1e-4)
    assert_allclose(result.group_cov, expected["group_cov"], rtol=1e-3)
    effects = result.group_effects().loc[[1, 2, 3], ["estimate", "slope"]]
    assert_allclose(effects, expected["effects_of_patients_1_2_3"], rtol=1e-3)


@pytest.mark.parametrize(("origin", "unit"), [(-2020.0, 1.0), (5.0, 1e-7), (1.7e9, -86400.0)])
def test_the_origin_and_unit_of_time_change_nothing(origin, unit):
    data = simulate(1, SIZES * 2, distinct=True)
    a = cpmcore.fit(**data)
    b = cpmcore.fit(**data | {"random_slope": (data["random_slope"] - origin) * unit})
    for name in ("loglik", "beta", "beta_se", "alpha", "alpha_se"):
        assert_allclose(getattr(b, name), getattr(a, name), rtol=1e-4, atol=1e-6)
    change = np.array([[1, origin], [0, 1 / unit]])
    assert_allclose(b.group_cov, change @ a.group_cov @ change.T, rtol=1e-4)
    old, new = a.group_effects(), b.group_effects()
    assert_allclose(new.slope * unit, old.slope, atol=1e-5)
    assert_allclose(new.slope_std_error * abs(unit), old.slope_std_error, rtol=1e-3)


@pytest.mark.filterwarnings("ignore::cpmcore.InferenceWarning")
def test_a_singular_covariance_is_an_ordinary_result():
    ranks = []
    for seed in range(7):
        data = simulate(seed, [4] * 15, (0.0, 0.0) if seed % 2 else (1.0, 0.0))
        if seed == 1:  # all groups have the same results
            data["y"], data["below"] = np.tile([0.0, 2.0, 1.0, 1.5], 15), None
            data["X"] = data["X"][:, 0]
        result, smaller = cpmcore.fit(**data), cpmcore.fit(**data | {"random_slope": None})
        assert result.converged and result.loglik >= smaller.loglik - 1e-7
        assert np.isfinite(np.r_[result.alpha_se, result.beta_se, result.group_sd_se]).all()
        assert np.isfinite(result.group_effects()).all(axis=None)
        assert "nan" not in str(result.summary()).lower()
        ranks.append(np.linalg.matrix_rank(result.group_cov, 1e-12))
        if ranks[-1] == 0:
            assert not result.params[-3:].any()
            assert result._model.groups.boundary_test() == (0, 1)
        elif ranks[-1] == 1:
            assert abs(result.params[-1]) == pytest.approx(1, abs=1e-12)
            if ranks.count(1) == 1:
                assert_is_the_maximum(result)
    assert {0, 1} <= {*ranks}


def test_a_variance_of_zero_in_the_middle_of_time():
    """There a triangular root of the covariance would lose a parameter."""
    rng, time = np.random.default_rng(0), np.array([-1.5, -0.5, 0.5, 1.5])
    y = np.outer(rng.normal(size=20), time) + rng.logistic(size=(20, 4))
    y -= y.mean(axis=1, keepdims=True)
    both_ways = np.r_[y, y[:, ::-1]].ravel()
    result = cpmcore.fit(
        None, both_ways, groups=np.arange(160) // 4, random_slope=np.tile(time, 40)
    )
    assert result.converged and result.n_iter < 10
    assert_allclose(result.group_cov[0], 0, atol=1e-10)
    assert result.group_cov[1, 1] > 0.1


def test_each_group_s_own_effects():
    result = cpmcore.fit(**simulate(1, SIZES * 2, (1.2, 0.8)))
    brute, found = BruteForce(result, **GRID), result.group_effects()
    assert list(found) == ["estimate", "std_error", "slope", "slope_std_error", "n_obs"]

    def effects(theta):
        return np.array([theta[-3] * brute.z[0], theta[-2:] @ brute.z])

    def means(theta):
        return (brute.posterior(theta) @ effects(theta).T).ravel()

    mean = means(brute.theta).reshape(-1, 2)
    variance = brute.posterior(brute.theta) @ effects(brute.theta).T ** 2 - mean**2
    gradient = brute.derivative(means)
    variance += ((gradient @ brute.bread) * gradient).sum(axis=1).reshape(-1, 2)
    assert_allclose(found[["estimate", "slope"]], mean, atol=1e-5)
    result._model.groups.findings.excess *= 0  # the allowance for a spread that may be near zero
    del result._model.groups.findings.doubt
    bare = result.group_effects()[["std_error", "slope_std_error"]]
    assert_allclose(bare, np.sqrt(variance), rtol=2e-3)
    assert (found[list(bare)] >= bare).all(axis=None)


def test_the_intervals_of_both_standard_deviations():
    result = cpmcore.fit(**simulate(6, [4] * 14, (1.5, 0.9)))
    model, brute = result._model, BruteForce(result, nodes=41, reach=5.5)
    root = np.linalg.cholesky(brute.bread)

    def fall(u):
        theta = brute.theta + root @ u
        return result.loglik - brute.loglik(theta), -brute.gradient(theta) @ root

    for effect, end, level in ((0, 0, 0.25), (1, 1, 0.5)):
        sd = model.groups.sd_interval(level, model.covariance, effect)[end]
        held = {
            "type": "eq",
            "fun": lambda u, k=effect, sd=sd: spread_of(brute.theta + root @ u)[k] - sd,
        }
        best = optimize.minimize(fall, 0 * brute.theta, jac=True, constraints=held, tol=1e-4)
        assert 2 * best.fun == pytest.approx(stats.chi2.ppf(level, 1), abs=5e-3)


def test_likelihood_ratios():
    data = simulate(1, SIZES * 2, (1.2, 0.6))
    result, smaller = cpmcore.fit(**data), cpmcore.fit(**data | {"random_slope": None})
    gain = 2 * (result.loglik - smaller.loglik)
    p = (stats.chi2.sf(gain, 1) + stats.chi2.sf(gain, 2)) / 2
    for test in (result.lr_test(smaller), smaller.lr_test(result)):
        assert_allclose(test[["df", "statistic", "p_value"]], [2, gain, p], rtol=1e-6)
    assert_allclose(result._model.groups.boundary_test(), (gain, p), rtol=1e-6)
    assert result.aic == pytest.approx(smaller.aic + 4 - gain)
    assert result.lr_test(cpmcore.fit(**data | {"random_slope": None, "groups": None}))["df"] == 3

    # Slopes are tested by refits, in which all of the covariance is free.
    fewer = [cpmcore.fit(**data | {"X": data["X"][:, k]}) for k in (1, 0)]
    assert_allclose(result.anova().statistic, [result.lr_test(r).statistic for r in fewer])
    assert result.lr_test(fewer[0])["df"] == 1
    end = result.profile_intervals().conf_high.iloc[0]
    held = cpmcore.fit(**data | {"X": data["X"][:, 1]}, offset=end * data["X"][:, 0])
    assert 2 * (result.loglik - held.loglik) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=1e-3)

    for other in (smaller, cpmcore.fit(**data | {"random_slope": data["random_slope"] ** 2})):
        with pytest.raises(cpmcore.InputError, match=r"not nested.*random slope"):
            other.lr_test(fewer[0])


def test_the_bootstrap_keeps_the_slope():
    data = simulate(1, SIZES * 6, (1.2, 0.8))
    result = cpmcore.fit(**data)
    boot = result.bootstrap(12, seed=0, statistic=lambda r: np.diag(r.group_cov) ** 0.5)
    assert_allclose(boot.statistic.mean(axis=0), result.params[-3:-1], rtol=0.3)


@pytest.mark.filterwarnings("ignore::cpmcore.InferenceWarning")
@pytest.mark.parametrize("cov", ["model", "sandwich", "jackknife"])
def test_saving_and_pickling(cov, tmp_path):
    result, file = cpmcore.fit(**simulate(1, SIZES, (1.2, 0.8)), cov=cov), tmp_path / "fit.cpm"
    copy = pickle.loads(pickle.dumps(result))
    result.save(file)
    for other in (copy, cpmcore.load(file)):
        assert_array_equal(other.group_cov, result.group_cov)
        assert_array_equal(other.params, result.params)
        assert other.group_sd_se == pytest.approx(result.group_sd_se, rel=1e-12)
        assert_frame_equal(other.group_effects(), result.group_effects())
        assert str(other.summary()) == str(result.summary())


def test_threads_change_no_bit(kernels):
    data = simulate(7, [4] * 150, distinct=True)
    a, b = (cpmcore.fit(**data, n_threads=count) for count in (1, 2))
    for name in ("loglik", "alpha", "beta", "alpha_se", "beta_cov", "group_cov"):
        assert_array_equal(getattr(a, name), getattr(b, name))


VISITS = cpmcore.datasets.repeated_loads(40, slope_sd=0.2)


def test_the_spellings_are_one_model():
    def fit(right, data=VISITS, **options):
        return cpmcore.cpm(f"viral_load ~ {right}", data, below="undetectable", **options)

    result = fit("month + (1 + month | patient)")
    few = VISITS[["viral_load", "undetectable", "month", "patient"]]
    for other in (
        fit("month + (month | patient)"),
        fit("(`month`+1|patient) + month"),
        fit("month + (1 | patient)", random_slope="month"),
        fit(".", few, groups="patient", random_slope="month"),
        fit(". + (month | patient)", few),
        fit("month", groups="patient", random_slope=VISITS["month"]),
    ):
        assert_array_equal(other.params, result.params)
    summary = str(result.summary())
    assert f"Slope SD: {result.params[-2]:.4g} per unit of month (95%" in " ".join(summary.split())
    assert "Slope SD zero" in summary and "Intraclass" not in summary

    gaps = VISITS.assign(when=VISITS["month"].mask(VISITS.index < 3))
    assert fit("month + (when | patient)", gaps).n_dropped == 3
    table = cpmcore.cpm_many(
        "~ month + (month | patient)",
        VISITS,
        outcomes=["viral_load"],
        below={"viral_load": "undetectable"},
    )
    assert_allclose(table["std_error"], result.beta_se)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("(month + age | patient)", "one random slope.*cov='sandwich'"),
        ("(month * treated | patient)", "one random slope"),
        ("(0 + month | patient)", r"Write \(1 \+ month \| patient\)"),
        ("(month - 1 | patient)", r"Write \(1 \+ month \| patient\)"),
        ("(month || patient)", r"Write \(1 \+ month \| patient\)"),
        ("(1 | patient) + (month | patient)", r"Write \(1 \+ month \| patient\)"),
        ("(log1p(month) | patient)", "Compute it as a column"),
        ("(month | patient) + (1 | limit)", "several grouping factors.*cluster="),
        ("(weeks | patient)", "weeks"),
        ("(patient | patient)", "random_slope"),
        ("(age | patient)", "must vary within at least two groups"),
    ],
)
def test_refusals_in_formulas(term, message):
    with pytest.raises(cpmcore.InputError, match=message):
        cpmcore.cpm(f"viral_load ~ month + {term}", VISITS, below="undetectable")


def test_other_refusals():
    data = simulate(1, [4] * 6)
    own_slopes = np.eye(6)[data["groups"]] * data["random_slope"][:, None]
    for changes, message in [
        ({"groups": None}, "random_slope= needs groups="),
        ({"random_slope": data["X"]}, "one random slope"),
        ({"random_slope": np.full(24, np.nan)}, "random_slope is missing"),
        ({"X": own_slopes}, "already give each group its own slope"),
        ({"groups": np.arange(24) // 2, "random_slope": np.arange(24) % 2}, "two times"),
    ]:
        with pytest.raises(cpmcore.InputError, match=message):
            cpmcore.fit(**data | changes)
    with pytest.raises(cpmcore.InputError, match="Leave out random_slope="):
        cpmcore.cpm("viral_load ~ (month | patient)", VISITS, random_slope="age")


def test_lines_that_fit_perfectly_have_no_finite_spread():
    rng, time = np.random.default_rng(0), np.tile(np.arange(4.0), 6)
    y = rng.normal(size=6).repeat(4) + rng.normal(size=6).repeat(4) * time
    with pytest.warns(cpmcore.ConvergenceWarning, match="was still rising"):
        result = cpmcore.fit(time, y, groups=np.arange(24) // 4, random_slope=time)
    assert not result.converged and "NO, stopped" in str(result.summary())


def test_the_trial_keeps_its_data_and_gains_slopes():
    plain = cpmcore.datasets.repeated_loads()
    assert (len(plain), plain["viral_load"].sum()) == (1471, 11819173.0)
    visits = cpmcore.datasets.repeated_loads(400, slope_sd=0.15)
    formula = "viral_load ~ month * treated + age + (month | patient)"
    result = cpmcore.cpm(formula, visits, below="undetectable")
    last = np.eye(len(result.params))[:, -7:]
    errors = np.sqrt((last.T @ (result.covariance() @ last)).diagonal())
    truth = [-0.1, 0.0, -0.02, -0.08, 2.0, 0.15, 0.0]
    assert (np.abs(result.params[-7:] - truth) < 3 * errors).all()
