"""Predictions under each `given=`, against brute-force integration and the delta method."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from brute_force import BruteForce, simulate
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import cpmcore
import cpmcore.plots
from cpmcore._predictions.mixtures import OnePopulation

pytestmark = pytest.mark.filterwarnings("ignore:(With only 13|Few) clusters")

SIZES = [1, 2, 3, 4, 6] * 5
NEW, GROUPS = np.array([[0.5, -1.0], [-0.3, 0.4]]), [4, 0]
GIVEN = ("population", "typical", "group")


def asked(given):
    return {"given": given, "groups": GROUPS} if given == "group" else {"given": given}


def true_cdf(brute, theta, given):
    """(new rows, cuts). Given "effect", each group's is taken at its posterior mean."""
    t = brute.cut(theta) - (brute.model.scaled(NEW) @ theta[brute.slopes])[:, None]
    weights = (
        np.exp(brute.log_prior)[None] if given == "population" else brute.posterior(theta)[GROUPS]
    )
    with np.errstate(over="ignore"):
        if given in ("typical", "effect"):
            return brute.law.cdf(t - (given == "effect") * theta[-1] * (weights @ brute.z)[:, None])
        return (brute.law.cdf(t[..., None] - theta[-1] * brute.z) * weights[:, None]).sum(axis=2)


def posterior_variance(brute):
    """Of each effect, with the allowance for a spread near zero."""
    posterior = brute.posterior(brute.theta)
    of_z = posterior @ brute.z**2 - (posterior @ brute.z) ** 2
    return brute.theta[-1] ** 2 * of_z + brute.model.groups.findings.excess[0] * of_z**2


def test_estimates_and_effects(link):
    result = cpmcore.fit(**simulate(1, SIZES, 2.0, link, decimals=0))
    brute, y = BruteForce(result, nodes=601), result.anchors[3]
    for given in GIVEN:
        truth = true_cdf(brute, brute.theta, given)
        assert_allclose(result.cdf(NEW, y, **asked(given)).estimate, truth[:, 4], atol=1e-8)
        assert_allclose(
            result.exceedance(NEW, y, **asked(given)).estimate, 1 - truth[:, 4], atol=1e-8
        )
        found = result.log_likelihood(NEW, [y, y], **asked(given))
        assert_allclose(np.exp(found), truth[:, 4] - truth[:, 3], atol=1e-8)
        steps = result.quantile(NEW, 0.8, "step", **asked(given)).estimate
        assert_allclose(steps, result.anchors[(truth < 0.8).sum(axis=1) - 1])

    posterior, u = brute.posterior(brute.theta), result.group_sd * brute.z
    effects = result.group_effects()
    assert_allclose(effects.estimate, posterior @ u, atol=1e-7)
    assert effects.n_obs.tolist() == SIZES


@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize("given", GIVEN)
def test_errors_by_the_delta_method(given, robust):
    data = simulate(2, SIZES, 1.5, censored=0, decimals=0)
    result = cpmcore.fit(**data, cluster=data["groups"] // 2 if robust else None)
    brute, y = BruteForce(result, nodes=121), result.anchors[5]
    cov = brute.covariance(np.arange(len(SIZES)) // 2 if robust else None)
    own = "effect" if given == "group" else given

    def expected(f):
        """The error of f(the CDFs). A group's also has its effect's posterior variance."""
        gradient = brute.derivative(lambda theta: f(true_cdf(brute, theta, own)))
        variance = np.diag(gradient @ cov @ gradient.T)
        if given == "group":
            F, doubt = true_cdf(brute, brute.theta, own), np.sqrt(posterior_variance(brute))[GROUPS]
            for row, sd in enumerate(doubt):
                shifted = F + (np.arange(2) == row)[:, None] * F * (1 - F)  # f is linear
                variance = variance + (sd * (f(shifted) - f(F))) ** 2
        return np.sqrt(variance)

    options = asked(given)
    for found, f in [
        (result.cdf(NEW, y, **options), lambda F: F[:, 6]),
        (result.cdf(NEW, y, average=True, **options), lambda F: F[:, 6].mean(keepdims=True)),
        (result.mean(NEW, **options), lambda F: np.diff(F) @ result.anchors),
    ]:
        assert_allclose(found.std_error, expected(f), rtol=2e-3)
    if given == "group":
        gradient = brute.derivative(lambda theta: theta[-1] * brute.posterior(theta) @ brute.z)
        variance = posterior_variance(brute) + np.diag(gradient @ cov @ gradient.T)
        assert_allclose(result.group_effects().std_error ** 2, variance, rtol=1e-3)


@pytest.mark.parametrize("strata", [False, True])
@pytest.mark.parametrize("cov", ["model", "sandwich"])
def test_a_saved_model_answers_alike(tmp_path, cov, strata):
    data = simulate(3, SIZES, 1.5)
    where = {"strata": 1} if strata else {}
    result = cpmcore.fit(**data, cov=cov, strata=data["groups"] % 2 if strata else None)
    result.save(tmp_path / "model.cpm")
    loaded = cpmcore.load(tmp_path / "model.cpm")
    assert str(loaded.summary()) == str(result.summary())
    assert_frame_equal(loaded.group_effects(), result.group_effects())
    for given in GIVEN:
        for method in ("cdf", "quantile"):
            a, b = (getattr(r, method)(NEW, 0.8, **asked(given), **where) for r in (result, loaded))
            assert_frame_equal(a, b)
            if strata:
                assert_frame_equal(a, getattr(result.stratum(1), method)(NEW, 0.8, **asked(given)))


def test_many_values_at_once_get_the_answers_that_few_do(link):
    law = OnePopulation(link, 2.0, 1)
    t = np.r_[np.linspace(-25, 25, 30_000), -np.inf, np.inf, np.nan, 1e6, -1e6]
    some = np.r_[0:30_000:97, -5:0]
    for f in (law.cdf, law.survival, law.density, law.by_spread):
        assert_allclose(f(t, 0)[some], f(t[some], 0), rtol=1e-9, atol=1e-11)
    p = np.array([1e-12, 0.01, 0.5, 0.99])
    assert_allclose(law.cdf(law.quantile(p, 0), 0), p, rtol=1e-9)


@pytest.mark.parametrize("count", [12, 1200])
def test_the_plot_shows_the_effects_in_order(count):
    data = simulate(5, [3] * count, 2.0, decimals=0)
    result = cpmcore.fit(**data | {"groups": [f"${g}$" for g in data["groups"]]})
    ax, effects = (
        cpmcore.plots.group_effects(result),
        result.group_effects().sort_values("estimate"),
    )
    shown = ax.lines[0].get_ydata()
    assert len(shown) == min(count, 1000) and (np.diff(shown) >= 0).all()
    assert_allclose(shown[[0, -1]], effects.estimate.iloc[[0, -1]])
    assert_allclose(
        np.diff(ax.lines[1].get_ydata()[:2]), 3.919928 * effects.std_error.iloc[0], 1e-6
    )
    if count == 12:
        assert ax.get_xticklabels()[0].get_text() == effects.index[0].replace("$", r"\$")
    plt.close(ax.figure)
    with pytest.raises(cpmcore.InputError, match="has no groups"):
        cpmcore.plots.group_effects(cpmcore.fit(data["X"], data["y"]))


def test_the_simulated_trial_follows_its_stated_model():
    visits = cpmcore.datasets.repeated_loads(2000, seed=1)
    assert_frame_equal(visits, cpmcore.datasets.repeated_loads(2000, seed=1))
    formula = "viral_load ~ month + treated + age + month:treated + (1 | patient)"
    result = cpmcore.cpm(formula, visits, below="undetectable")
    assert (np.abs(result.beta - [-0.1, 0.0, -0.02, -0.08]) < 3 * result.beta_se).all()
    assert abs(result.group_sd - 2) < 3 * result.group_sd_se
