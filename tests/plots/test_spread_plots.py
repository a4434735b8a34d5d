"""Plots of fits with scale effects or a random slope."""

import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import cpmcore
from cpmcore import plots

pytestmark = pytest.mark.filterwarnings("ignore::cpmcore.InferenceWarning")

VISITS = cpmcore.datasets.repeated_loads(30)


def fitted(terms, **options):
    return cpmcore.cpm(f"viral_load ~ {terms}", VISITS, below="undetectable", **options)


def drawn(plot, *arguments, **options):
    return plot(*arguments, **options, ax=Figure().add_subplot())


@pytest.mark.parametrize(("terms", "scale"), [("1", "~ month"), ("(month | patient)", None)])
def test_a_variable_that_bears_on_the_spread_alone(terms, scale):
    result = fitted(terms, scale=scale)
    x, y = drawn(plots.exceedance, result, "month", 1000).lines[0].get_data()
    assert_allclose(y, result.exceedance({"month": x}, 1000)["estimate"])
    assert y[0] != y[-1]
    x, y = drawn(plots.cdf, result, log=False).lines[0].get_data()
    assert_allclose(y[-9:], result.cdf(result.grid(), x[-9:])["estimate"])
    predicted = drawn(plots.calibration, result, 1000, bins=1).lines[0].get_xdata()
    assert_allclose(predicted, result.exceedance(VISITS, 1000, average=True)["estimate"])
    assert drawn(plots.qq, result, seed=1).lines[0].get_ydata()[-1] == max(
        result.residuals("quantile", seed=1)
    )


def test_a_forest_with_scale_effects_shows_no_ratios():
    result = fitted("month", scale="~ treated")
    table = cpmcore.cpm_many("~ month", VISITS, outcomes=["viral_load"], scale="~ treated")
    ax = drawn(plots.forest, result)
    assert ax.get_xlabel() == "Estimate (95% interval)"
    assert [label.get_text() for label in ax.get_yticklabels()] == ["month", "scale: treated"]
    assert_allclose(ax.lines[0].get_xdata(), result.params[-2:])
    assert drawn(plots.forest, table).get_xlabel().startswith("Estimate")


def test_each_groups_slope_is_drawn_against_its_intercept():
    result = fitted("month + (month | patient)")
    ax, effects = drawn(plots.group_effects, result), result.group_effects()
    assert_allclose(
        ax.lines[0].get_xydata(), effects.sort_values("estimate")[["estimate", "slope"]]
    )
    assert ax.get_ylabel() == "Random slope in month"
