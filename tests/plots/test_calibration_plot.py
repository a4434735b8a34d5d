import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import cpmcore
from cpmcore import InputError, Outcome, plots


def drawn(*arguments, **options):
    """The predicted and observed shares, and the ends of the intervals."""
    points, bars, _ = plots.calibration(*arguments, **options, ax=Figure().add_subplot()).lines
    return *points.get_xydata().T, *bars.get_ydata().reshape(-1, 3).T[:2]


def simulated(n, seed=0, slope=1.5):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    return x, slope * x + rng.logistic(size=n), rng


def test_without_limits_the_points_are_plain_shares():
    x, y, rng = simulated(400)
    result, bins = cpmcore.fit(x, y), np.argsort(x).reshape(10, 40)
    found = drawn(result, 0.5)
    assert_allclose(found[0], result.exceedance(x, 0.5)["estimate"].to_numpy()[bins].mean(axis=1))
    assert_allclose(found[1], (y > 0.5)[bins].mean(axis=1), atol=1e-9)
    assert_allclose(drawn(result, 0.5, x, outcome=y), found)
    weights = rng.uniform(1, 3, 400)
    whole = drawn(result, 0.5, x, outcome=y, weights=weights, bins=1)
    assert_allclose(whole[1], np.average(y > 0.5, weights=weights))


def test_a_limit_over_y_is_shared_out():
    """Of the four under 5, the two that were measured say that half are over 2."""
    result = cpmcore.fit(None, np.arange(10))
    results = ["1", "3", "<5", "<5", "7", "8"]
    assert_allclose(drawn(result, 2, outcome=results)[1], 4 / 6)


def test_a_right_model_follows_the_diagonal_whatever_the_limits():
    x, y, rng = simulated(20_000)
    outcome = Outcome.from_limits(y, lower=rng.choice([-2, 1.5], len(y)))
    result = cpmcore.fit(x[::2], outcome[::2])
    predicted, observed, low, high = drawn(result, 0, x[1::2], outcome=outcome[1::2])
    assert np.abs(observed - predicted).max() < 0.06
    assert ((low < predicted) & (predicted < high)).sum() >= 8
    steep = cpmcore.fit(*simulated(2000, slope=3)[:2])
    predicted, _, low, high = drawn(steep, 0, x, outcome=outcome)
    assert (predicted < low)[:3].all() and (predicted > high)[-3:].all()


def test_a_bin_with_all_its_results_on_one_side_has_the_binomial_bound():
    result = cpmcore.fit(None, np.arange(10))
    assert_allclose(drawn(result, 2, outcome=["<1"] * 20 + ["<5"])[1:], [[0], [0], [0.16843]], 1e-4)
    assert_allclose(drawn(result, 2, outcome=[3] * 20)[1:], [[1], [0.83157], [1]], 1e-4)
    with pytest.raises(InputError, match="Limits hide"):
        drawn(result, 2, outcome=["<5", "6"])


def test_a_stratum_whose_limit_hides_y_is_left_out_with_a_warning():
    x, y, _ = simulated(600)
    lab = np.arange(600) % 3
    result = cpmcore.fit(x, Outcome.from_limits(y, lower=np.where(lab, -3, 1)), strata=lab)
    with pytest.warns(cpmcore.DataWarning, match="200 of 600 rows are left out"):
        assert_allclose(drawn(result, 0, bins=1)[1], (y > 0)[lab > 0].mean())


@pytest.mark.filterwarnings("ignore::cpmcore.InferenceWarning")
@pytest.mark.parametrize("option", ["cluster", "groups"])
def test_copies_of_rows_in_one_cluster_leave_the_interval_as_wide(option):
    x, y, rng = simulated(100)
    single = drawn(cpmcore.fit(x, y), 0, bins=1)
    y = y.repeat(4) + rng.normal(size=400) / 3
    copied = drawn(cpmcore.fit(x.repeat(4), y, **{option: np.arange(400) // 4}), 0, bins=1)
    assert_allclose(copied[3] - copied[2], single[3] - single[2], rtol=0.15)


def test_levels_and_bad_input():
    cohort = cpmcore.datasets.viral_load(300)
    grade = cohort["site"].astype("category").cat.as_ordered()
    result = cpmcore.cpm("grade ~ age", cohort.assign(grade=grade))
    assert_allclose(drawn(result, "east", bins=1)[1], (grade > "east").mean())
    by_array = cpmcore.cpm("viral_load ~ age", cohort, below=cohort["undetectable"])
    with pytest.raises(InputError, match="as outcome="):
        drawn(by_array, 200, cohort)
    by_name = cpmcore.cpm("viral_load ~ age", cohort, below="undetectable")
    assert_allclose(drawn(by_name, 45, cohort), drawn(by_name, 45))
    with pytest.raises(InputError, match="one value"):
        drawn(result, ["east", "north"])


@pytest.mark.filterwarnings("ignore::cpmcore.InferenceWarning")
@pytest.mark.parametrize("option", ["scale", "random_slope"])
def test_the_fitted_rows_keep_their_own_spread(option):
    x, y, rng = simulated(300)
    z, group = rng.normal(size=300), np.arange(300) // 5
    y = y + 2 * z * rng.normal(size=60)[group]
    result = cpmcore.fit(x, y, groups=None if option == "scale" else group, **{option: z})
    assert_allclose(drawn(result, 0)[:2], drawn(result, 0, x, outcome=y, **{option: z})[:2])
