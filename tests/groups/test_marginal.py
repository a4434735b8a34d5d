"""The marginal likelihood's maximum and information, against brute-force integration."""

import os
import pickle
import signal
import threading

import numpy as np
import pytest
from brute_force import BruteForce, simulate
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

import cpmcore
from cpmcore._groups import curvature, lanczos
from cpmcore._groups.effects import Members
from cpmcore._intervals import support

SIZES = [1, 2, 3, 4, 6] * 5


def assert_is_the_maximum(result, units=None, **grid):
    assert result.converged
    brute, model = BruteForce(result, **grid), result._model
    assert result.loglik == pytest.approx(brute.loglik(brute.theta), abs=1e-6)
    cov = brute.covariance(units)
    errors = np.sqrt(cov.diagonal())
    assert_allclose(brute.bread @ brute.gradient(brute.theta) / errors, 0, atol=1e-5)
    found = np.r_[model.covariance.cut_variances[brute.finite], model.beta_cov.diagonal()]
    assert_allclose(np.r_[np.sqrt(found), result.group_sd_se], errors, rtol=1e-4)
    with_beta = cov[: brute.slopes.start, brute.slopes]
    assert_allclose(
        model.covariance.with_border[brute.finite, : len(model.beta)],
        with_beta,
        rtol=1e-3,
        atol=1e-4,
    )


def test_every_link(link, kernels):
    result = cpmcore.fit(**simulate(1, SIZES, 1.5, link, decimals=0))
    assert_is_the_maximum(result, nodes=241)


@pytest.mark.parametrize("p", [0, 1, 3, 4, 7, 8])
def test_every_width_of_the_border(p):
    """With sd, the slopes fill a vector of 4 or 8 numbers, or spill one over."""
    data = simulate(19, SIZES * 2, 1.5, decimals=0)
    X = np.random.default_rng(p).normal(size=(len(data["y"]), p))
    assert_is_the_maximum(cpmcore.fit(**data | {"X": X}), nodes=121)


@pytest.mark.parametrize("seed", range(2))
def test_refits_without_slopes_converge(seed):
    data = simulate(seed, [1] * 260 + [2] * 40, 1.5)
    x = data["X"][:, 0]
    result, null = (cpmcore.fit(**data | {"X": X}) for X in (x, data["X"][:, :0]))
    held = cpmcore.fit(**data | {"X": x}, penalty=1e12)
    assert null.converged
    for name in ("loglik", "group_sd", "group_sd_se", "alpha_se"):
        assert_allclose(getattr(null, name), getattr(held, name), rtol=1e-3)
    assert result.loglik_null == pytest.approx(null.loglik, abs=1e-6)
    assert result.anova().statistic.iloc[0] == pytest.approx(2 * (result.loglik - null.loglik))
    end = result.profile_intervals().conf_low.iloc[0]
    there = cpmcore.fit(**data | {"X": data["X"][:, :0]}, offset=end * x)
    assert 2 * (result.loglik - there.loglik) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=1e-3)


def test_distinct_values_with_limits_on_both_sides():
    data = simulate(2, [4] * 15)
    top = np.quantile(data["y"], 0.8)
    result = cpmcore.fit(**data | {"y": np.minimum(data["y"], top), "above": data["y"] > top})
    assert_is_the_maximum(result, nodes=121)


@pytest.mark.filterwarnings("ignore:(With only 13|Few) clusters")
@pytest.mark.parametrize("option", ["offset", "penalty", "weights", "strata", "cluster", "cov"])
def test_options(option):
    data, rng = simulate(3, SIZES, 1.5, decimals=0), np.random.default_rng(0)
    n, each = len(data["y"]), np.arange(len(SIZES))
    value, units = {
        "offset": (rng.normal(size=n), None),
        "penalty": (3.0, None),
        "weights": (rng.integers(1, 4, n), None),
        "strata": (rng.integers(0, 2, n), None),
        "cluster": (data["groups"] // 2, each // 2),
        "cov": ("sandwich", each),
    }[option]
    assert_is_the_maximum(cpmcore.fit(**data, **{option: value}), units, nodes=161)


def test_a_weight_repeats_its_row_within_its_group():
    data = simulate(4, SIZES)
    weights = np.random.default_rng(0).integers(0, 3, len(data["y"]))
    repeated = {k: v if k == "link" else np.repeat(v, weights, axis=0) for k, v in data.items()}
    a, b = cpmcore.fit(**data, weights=weights), cpmcore.fit(**repeated)
    for name in ("loglik", "beta", "beta_se", "group_sd", "group_sd_se", "n_groups"):
        assert_allclose(getattr(a, name), getattr(b, name), rtol=1e-5)


@pytest.mark.parametrize("link", ["logit", "loglog"])
def test_intervals_meet_the_optimality_conditions(link):
    data, rng = simulate(5, [4] * 15, 2.0, link, censored=0), np.random.default_rng(0)
    y = data.pop("y")
    del data["below"]
    ends = y - rng.random(len(y)), y + rng.random(len(y))
    result = cpmcore.fit(**data, y=cpmcore.Outcome.from_intervals(*ends))
    assert_is_the_maximum(result, nodes=201)

    # Opening a category that came out empty lowers the likelihood.
    brute, rows = BruteForce(result, nodes=201), result._model.groups.findings.rows
    tied, empty = result._model.cut[support.under(rows.kept)], np.flatnonzero(~rows.kept)
    assert len(empty)
    brute.problem = rows.unreduced
    for j in empty:
        brute.cut = lambda theta, j=j: tied + 1e-5 * (np.arange(len(tied)) > j)
        assert brute.loglik(brute.theta) < result.loglik + 1e-8


def test_whole_groups_under_the_limit():
    data = simulate(6, [5] * 30, 4.0, censored=0.7, decimals=0)
    assert (np.bincount(data["groups"], data["below"]) == 5).sum() > 10
    assert_is_the_maximum(cpmcore.fit(**data))


def test_one_huge_group():
    data = simulate(7, [20_000] + [3] * 20, censored=0.2, decimals=0)
    data["X"][:, 0] = np.sign(data["X"][:, 0])
    data["y"] = np.minimum(data["y"], data["y"].min() + 3)
    result = cpmcore.fit(**data)
    # Equal rows as weights, which brute force can afford on a grid fine enough for that group.
    table = np.column_stack([data[name] for name in ("X", "y", "below", "groups")])
    rows, counts = np.unique(table, axis=0, return_counts=True)
    small = cpmcore.fit(
        rows[:, :2], rows[:, 2], below=rows[:, 3] > 0, groups=rows[:, 4], weights=counts
    )
    assert_is_the_maximum(small, nodes=2001, reach=7.0)
    for name in ("loglik", "beta", "beta_se", "alpha_se", "group_sd", "group_sd_se"):
        assert_allclose(getattr(result, name), getattr(small, name), rtol=1e-4)


def test_the_cauchit_finds_both_modes():
    data = simulate(8, [4] * 25 + [24], 3.0, "cauchit", censored=0, decimals=0)
    data["y"] = data["y"].clip(-8, 8)
    data["X"][-24:], data["y"][-24:] = 0.0, np.tile([-5.0, 5.0], 12)
    result = cpmcore.fit(**data)
    assert_is_the_maximum(result, nodes=601, reach=7.0)
    # One row for each half of such a group, weighted until a deep valley lies between the modes.
    rows = result._model.groups.findings.rows
    weights = np.where(rows.members.codes == 25, 3.0, 1.0)
    likelihood = curvature.Likelihood(rows.problem._replace(weights=weights), rows.members, 1)
    brute = BruteForce(result, nodes=2001, reach=7.0)
    brute.members *= weights
    posterior = brute.posterior(brute.theta)[25]
    modes = np.flatnonzero((np.diff(posterior)[:-1] > 0) & (np.diff(posterior)[1:] < 0)) + 1
    assert (
        len(modes) == 2
        and posterior[modes[0] : modes[1]].min() < 1e-12 < 1e-7 < posterior[modes].min()
    )
    assert likelihood.objective(rows.point) == pytest.approx(brute.loglik(brute.theta), abs=1e-7)


def test_a_true_spread_of_zero_often_gives_the_plain_fit():
    at_zero = 0
    for seed in range(12):
        data = simulate(seed, [4] * 20, 0.0)
        result, plain = cpmcore.fit(**data), cpmcore.fit(**data | {"groups": None})
        low, high = result._model.groups.sd_interval(0.95, result._model.covariance)
        assert result.converged and result.loglik >= plain.loglik
        assert 0 <= low <= result.group_sd < high < 3
        if result.group_sd == 0:
            at_zero += 1
            assert_array_equal(result.beta, plain.beta)
            assert_allclose(result.alpha_se, plain.alpha_se, rtol=1e-6)
            effects = result.group_effects()
            assert not effects.estimate.any() and effects.std_error.between(high / 3, 1).all()
            assert "LR 0.00 at the boundary, p = 1.0000" in str(result.summary())
    assert 4 <= at_zero < 12


def test_the_interval_and_test_of_the_spread():
    data = simulate(9, SIZES, 2.0, "probit", decimals=0)
    result = cpmcore.fit(**data)
    groups, brute = result._model.groups, BruteForce(result, nodes=201)
    for sd in groups.sd_interval(0.9, result._model.covariance):
        start = brute.theta[:-1] * np.sqrt((1 + sd**2) / (1 + groups.sd**2))
        best = optimize.root(lambda rest, sd=sd: brute.gradient(np.r_[rest, sd])[:-1], start).x
        ratio = 2 * (result.loglik - brute.loglik(np.r_[best, sd]))
        assert ratio == pytest.approx(stats.chi2.ppf(0.9, 1), abs=2e-3)
    gain = 2 * (result.loglik - cpmcore.fit(**data | {"groups": None}).loglik)
    assert_allclose(groups.boundary_test(), (gain, stats.chi2.sf(gain, 1) / 2))
    assert f"Intraclass corr: {groups.sd**2 / (1 + groups.sd**2):.3f} (" in str(result.summary())


def test_likelihood_ratios_refit_the_spread():
    data = simulate(10, SIZES, 1.5)
    result = cpmcore.fit(**data)
    without = [cpmcore.fit(**data | {"X": data["X"][:, k]}).loglik for k in (1, 0)]
    assert_allclose(result.anova().statistic, 2 * (result.loglik - np.array(without)), atol=1e-6)
    end = result.profile_intervals().conf_high.iloc[0]
    held = cpmcore.fit(**data | {"X": data["X"][:, 1]}, offset=end * data["X"][:, 0])
    assert 2 * (result.loglik - held.loglik) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=1e-4)
    probit = cpmcore.fit(**data | {"link": "probit"})
    assert result.compare_links().loglik["probit"] == pytest.approx(probit.loglik, abs=1e-6)


@pytest.mark.parametrize("link", ["logit", "probit", "cauchit"])
def test_a_site_wholly_under_the_limit(link):
    """At the supremum its rows have probability 1, so the others alone give the likelihood."""
    data = simulate(16, [4] * 25, 1.5, link, decimals=0)
    site = data["groups"] < 3
    data["y"][site], data["below"][site] = data["y"].min(), True
    with pytest.warns(cpmcore.SeparationWarning, match="still hold"):
        result = cpmcore.fit(**data | {"X": np.c_[data["X"], site]})
    others = cpmcore.fit(**data, weights=1 * ~site)
    gain = 2 * (others.loglik - cpmcore.fit(**data).loglik)
    assert result.anova().statistic["x3"] == pytest.approx(gain, abs=1e-3)
    low, high = result.profile_intervals("x3")[["conf_low", "conf_high"]].iloc[0]
    held = cpmcore.fit(**data, offset=high * site)
    assert low == -np.inf and 2 * (others.loglik - held.loglik) == pytest.approx(3.841, abs=2e-3)


def test_equal_eigenvalues_are_all_found():
    """Copies of one data set as strata: each has the same directions of its own."""
    data = simulate(11, [4] * 8, 2.0, decimals=0)
    copies = {k: v if k == "link" else np.concatenate([v] * 4) for k, v in data.items()}
    strata = np.repeat(np.arange(4), 32)
    copies["groups"] += 8 * strata
    assert_is_the_maximum(cpmcore.fit(**copies, strata=strata), nodes=161)


def test_too_little_room_for_the_directions_is_reported(monkeypatch):
    monkeypatch.setattr(lanczos, "_MOST", 6)
    with pytest.warns(cpmcore.ConvergenceWarning, match="standard errors may be too small"):
        cpmcore.fit(**simulate(12, [8] * 30, 6.0, censored=0))


def test_lumps_of_cuts_stand_in_for_them(monkeypatch):
    """With strata, and with limits at whose cuts many rows lie."""
    data = simulate(20, [4] * 1500, 1.5) | {"strata": np.arange(6000) % 2}
    each = cpmcore.fit(**data)
    monkeypatch.setattr(lanczos, "_LUMP_FROM", 0)
    monkeypatch.setattr(lanczos, "_LUMP_WIDTH", 8e-3)
    lumped = cpmcore.fit(**data)
    assert len(lumped._model.groups.findings.curvature.directions.heads) < len(each.params) / 2
    a, b = lumped.stratum(1), each.stratum(1)
    assert_allclose((a.alpha - b.alpha) / b.alpha_se, 0, atol=1e-5)
    for name in ("alpha_se", "beta_se", "group_sd_se"):
        assert_allclose(getattr(a, name), getattr(b, name), rtol=5e-4)


def test_threads_change_no_bit():
    data = simulate(13, [5] * 8000)
    a, b = (cpmcore.fit(**data, n_threads=count) for count in (1, 2))
    for name in ("loglik", "alpha", "beta", "beta_cov", "alpha_se", "group_sd", "group_sd_se"):
        assert_array_equal(getattr(a, name), getattr(b, name))


@pytest.mark.skipif(os.name == "nt", reason="os.kill cannot send Ctrl-C there")
def test_ctrl_c_stops_a_pass(ctrl_c):
    data = simulate(14, [5] * 40_000, link="cauchit")
    sample = cpmcore.fit(**data | {"groups": None})._model
    members = Members(data["groups"][sample.sample.rows])
    likelihood = curvature.Likelihood(sample.sample.problem, members, 1)
    scores = likelihood.integrals.lead_means[:, 0]
    scores.fill(np.nan)
    with pytest.raises(KeyboardInterrupt):
        threading.Timer(0.02, os.kill, (os.getpid(), signal.SIGINT)).start()
        likelihood.objective(curvature.Point(sample.cut, sample.beta, np.full((1, 1), 2.0)))
    assert np.isnan(scores[-1])


def test_a_pickled_fit_still_refits():
    result = cpmcore.fit(**simulate(15, SIZES * 4), cov="sandwich")
    copy = pickle.loads(pickle.dumps(result))
    assert_array_equal(copy.alpha_se, result.alpha_se)
    assert_array_equal(*(r.cdf(np.eye(2), 1, average=True) for r in (copy, result)))
    assert str(copy.summary()) == str(result.summary())


X8, Y8 = np.arange(8.0) % 3, np.array([3.0, 1, 4, 1, 5, 9, 2, 6])
PAIRS = np.arange(8) // 2


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"groups": np.zeros(8)}, "from one group"),
        ({"groups": np.arange(8)}, "no group has two rows"),
        ({"y": PAIRS % 3 * 1.0}, "no two results of one group differ"),
        ({"X": np.eye(4)[PAIRS][:, 1:]}, "already give each group its own level"),
        ({"X": np.c_[X8, np.eye(4)[PAIRS][:, 1:]], "penalty": [1, 0, 0, 0]}, "its own level"),
        ({"strata": PAIRS}, "already give each group its own level"),
        ({"weights": np.full(8, 1.5)}, "weights must be whole numbers with groups="),
        ({"cluster": np.arange(8) % 2}, "each group must lie within one cluster"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(cpmcore.InputError, match=message):
        cpmcore.fit(**{"X": X8, "y": Y8, "groups": PAIRS} | changes)


def test_groups_that_never_overlap_have_no_finite_spread():
    with pytest.warns(cpmcore.ConvergenceWarning, match="was still rising"):
        result = cpmcore.fit(
            np.arange(12.0),
            np.arange(12.0) % 4 + 10 * (np.arange(12) // 4 % 2) - 100 * (np.arange(12) > 7),
            groups=np.arange(12) // 4,
        )
    assert not result.converged and np.isnan(result.beta_se).all()
    assert "NO, stopped" in str(result.summary())


def test_large_groups_that_agree_do_not_hide_the_spread_of_the_rest():
    """Three copies of one large group make zero a local maximum."""
    large, small = simulate(17, [1000], 0.0, censored=0), simulate(18, [2] * 40, 2.0, censored=0)
    x = np.r_[np.tile(large["X"][:, 0], 3), small["X"][:, 0]]
    y = np.r_[np.tile(large["y"] - large["y"].mean(), 3), small["y"]].round().clip(-5, 5)
    result = cpmcore.fit(x, y, groups=np.r_[np.arange(3000) // 1000, 3 + small["groups"]])
    assert result.group_sd > 1 and result.loglik > cpmcore.fit(x, y).loglik + 5
