"""The simulation study in bench/: its truths, its comparators and its bookkeeping."""

import pickle
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats
from scipy.special import ndtr

import cpmcore

pytest.importorskip("joblib")
pytest.importorskip("tqdm")
sys.path.insert(0, str(Path(__file__).parents[1] / "bench"))

import simulations
from simstudy import comparators, figures
from simstudy.experiments import FIELDS, Experiment, experiments
from simstudy.scenarios import MULTIPLE, SINGLE, SQUARED, Scenario, Target


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize("scenario, x", [(SINGLE["1"], 0), (SINGLE["6"], 0), (SQUARED, 5)])
def test_truths_describe_the_simulated_outcome(scenario, x):
    errors = stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000)
    y = scenario.transformation.forward(x + errors)
    for at in (0.05, 0.3, 1.2, 1.5, 4, 30):
        assert scenario.truth(Target("F", at, x)) == pytest.approx(np.mean(y <= at), abs=1e-4)
    for p in (0.03, 0.5, 0.9):
        assert scenario.truth(Target("Q", p, x)) == pytest.approx(np.quantile(y, p), rel=1e-3)


def test_each_site_has_its_own_limit_and_covariate(rng):
    _, y = MULTIPLE["3"].draw(60_000, rng)
    expected = stats.norm.cdf(np.log([0.16, 0.3, 0.5]), [-0.5, 0, 0.5], np.sqrt(2))
    assert_allclose(y.below.reshape(3, -1).mean(axis=1), expected, atol=0.01)


def test_what_is_identified_and_well_inside():
    hidden, at_limit = Target("F", 1.5, 0), Target("F", 4, 0)
    assert SINGLE["2"].well_inside(hidden)
    assert not SINGLE["5"].identifies(hidden)
    assert SINGLE["5"].identifies(at_limit)
    assert not SINGLE["5"].well_inside(at_limit)


@pytest.mark.parametrize("decimals", [0, 1, 12])
def test_median_line_solves_the_linear_programme(rng, decimals):
    for _ in range(8):
        x = rng.normal(size=40).round(decimals)
        y = np.maximum(x + rng.normal(size=40), -0.5).round(decimals)
        a, b = comparators.median_line(x, y, np.zeros(2))
        dual = optimize.linprog(-y, A_eq=[np.ones(40), x], b_eq=[0, 0], bounds=(-1, 1))
        assert np.abs(y - a - b * x).sum() == pytest.approx(-dual.fun, rel=1e-9)


def test_median_regression_has_the_asymptotic_covariance(rng):
    x, error = rng.normal(size=(2, 50_000))
    fit = comparators.median_regression(x, x + error, np.zeros(2))
    assert_allclose(fit.cov * len(x) / (np.pi / 2), np.eye(2), atol=0.1)


def test_least_squares_matches_scipy(rng):
    x, y = rng.normal(size=(2, 30))
    fit, known = comparators.least_squares(x, y), stats.linregress(x, y)
    assert_allclose(fit.coef, [known.intercept, known.slope])
    assert_allclose(np.sqrt(fit.cov.diagonal()), [known.intercept_stderr, known.stderr])


def test_tobit_matches_a_general_optimiser(rng):
    x, outcome = Scenario(lower=1).draw(200, rng)
    y, below = np.log(outcome.values), outcome.below

    def loss(theta):
        normal = y, theta[0] + theta[1] * x, np.exp(theta[2])
        return -np.where(below, stats.norm.logcdf(*normal), stats.norm.logpdf(*normal)).sum()

    def curvature(at, u, v):
        return loss(at + u + v) - loss(at + u - v) - loss(at - u + v) + loss(at - u - v)

    fit, steps = comparators.tobit(x, y, below), 1e-4 * np.eye(3)
    assert_allclose(fit.coef, optimize.minimize(loss, np.zeros(3)).x, atol=1e-5)
    hessian = np.array([[curvature(fit.coef, u, v) for u in steps] for v in steps]) / 4e-8
    assert_allclose(fit.cov, np.linalg.inv(hessian), rtol=1e-4)


def test_rubin_on_a_worked_example():
    # Within 2 and between 4/3 make 10/3, on 2 (1 + 3/2)^2 degrees of freedom.
    estimate, half_width = comparators.rubin(np.array([[1.0], [2], [3]]), np.full((3, 1), 2.0))
    assert_allclose(estimate, 2)
    assert_allclose(half_width, stats.t.ppf(0.975, 12.5) * np.sqrt(10 / 3))


def test_imputation_recovers_the_truth_under_heavy_censoring(rng):
    x, y = Scenario(lower=1).draw(20_000, rng)
    rows = comparators.imputation(x, y, np.array([-1.0, 1]), rng)
    assert_allclose(rows[:, 0], [1, 1 / np.e, np.e], rtol=0.05)


def test_records_do_not_depend_on_how_the_work_is_divided(monkeypatch, tmp_path):
    from joblib import parallel_config

    chosen = [Experiment("methods", "", 50, SINGLE["2"], ys=(), method="imputation")]
    whole = simulations.run(chosen, 5, seed=1)[chosen[0]]
    sent_to_a_worker = pickle.loads(pickle.dumps(chosen[0].replicate))
    assert_array_equal(sent_to_a_worker(1, range(3, 5)), whole[3:])
    monkeypatch.setattr(simulations, "CHUNK", 2)
    with parallel_config(backend="sequential"):
        for _ in ("computed", "read back"):
            assert_array_equal(simulations.run(chosen, 5, 1, 2, tmp_path)[chosen[0]], whole)
    assert (simulations.run(chosen, 5, 2, cache=tmp_path)[chosen[0]] != whole).any()


def test_failures_and_warnings_are_counted(monkeypatch):
    nothing_measured = Experiment("single", "", 10, Scenario(lower=1e9))
    counted = figures.summarise({nothing_measured: nothing_measured.replicate(1, range(3))})
    assert (counted.failed == 3).all()
    assert counted.coverage.isna().all()

    def grumble(*args, fit=cpmcore.fit, **options):
        warnings.warn("Something is odd.", stacklevel=1)
        return fit(*args, **options)

    monkeypatch.setattr(cpmcore, "fit", grumble)
    ordinary = Experiment("single", "", 50, SINGLE["2"])
    counted = figures.summarise({ordinary: ordinary.replicate(1, range(3))})
    assert (counted.warned == 3).all()
    assert (counted.failed == 0).all()


def test_quantities_under_the_limit_get_no_bias():
    experiment = Experiment("single", "5", 500, SINGLE["5"])
    table = figures.summarise({experiment: experiment.replicate(1, range(5))}).set_index("target")
    assert table.bias.notna().tolist() == [True, False, False, False, False]
    assert table.past_limit["Q(0.5; 0)"] == 1
    assert (table.coverage.drop("slope") == 1).all()


def test_figures_of_known_records():
    records = np.zeros((4, 3, len(FIELDS)))
    records[:, :, :3] = np.add.outer([0.9, 1.1, 1.1, 1.3], [0, -0.2, 0.2])[:, None]
    slope = figures.summarise({Experiment("", "", 10, SINGLE["1"], ys=()): records}).iloc[0]
    assert_allclose([slope.bias, slope.rmse, slope.coverage], [10, np.sqrt(0.03), 0.75])
    assert_allclose([slope.bias_se, slope.coverage_se], [100 * np.sqrt(0.02 / 4), np.sqrt(3) / 8])


def test_every_published_figure_is_simulated():
    ours = {(e.study, e.case, e.n, str(t)) for e in experiments() for t in e.targets}
    published = figures.published()
    assert len(published) == 156
    assert set(pd.MultiIndex.from_frame(published[figures.KEY])) <= ours


def test_the_stored_tables_have_the_text_and_rows_that_the_script_writes(monkeypatch, tmp_path):
    stored = simulations.TABLES.read_text("utf-8")
    monkeypatch.setattr(simulations, "TABLES", tmp_path / "tables.md")
    monkeypatch.setattr(simulations, "PICTURE", tmp_path / "picture.png")
    simulations.main(["--replications", "3", "--write"])
    fresh = simulations.TABLES.read_text("utf-8").replace("has 3 repl", "has 10,000 repl")

    def outline(page):
        lines = page.splitlines()
        settings = [line.split("|")[1:4] for line in lines if line.count("|") > 10]
        return [line for line in lines if not line.startswith("|")], settings

    assert outline(fresh) == outline(stored) and fresh != stored
    assert simulations.PICTURE.read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("case", ["3", "4", "5"])
def test_slopes_that_differ_from_the_papers_maximise_the_likelihood(rng, case):
    x, y = MULTIPLE[case].draw(150, rng)
    fit = cpmcore.fit(x, y, link="probit")
    measured = np.sort(y.values[~(y.below | y.above)])
    has_lowest = int((y.values[y.below] <= measured[0]).any())
    rank = measured.searchsorted(y.values) + has_lowest
    first, last = np.where(y.below, 0, rank), np.where(y.above, len(fit.alpha), rank - y.below)

    def score(theta):
        cuts = np.r_[-np.inf, theta[:-1], np.inf]
        u, v = cuts[last + 1] - theta[-1] * x, cuts[first] - theta[-1] * x
        du, dv = np.exp(-np.square([u, v]) / 2) / np.sqrt(2 * np.pi) / (ndtr(u) - ndtr(v))
        by_cut = np.bincount(last + 1, du, len(cuts)) - np.bincount(first, dv, len(cuts))
        return np.r_[by_cut[1:-1], x @ (dv - du)]

    theta = np.r_[fit.alpha, fit.beta]
    steps = 1e-7 * np.eye(len(theta))
    cov = np.linalg.inv([(score(theta - h) - score(theta + h)) / 2e-7 for h in steps])
    assert np.abs(cov @ score(theta)).max() < 1e-6
    assert np.sqrt(cov[-1, -1]) == pytest.approx(fit.beta_se[0], rel=1e-4)
