import io
import warnings
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import cpmcore
from cpmcore import InputError, Outcome, plots

INTERVAL = ["estimate", "conf_low", "conf_high"]


@pytest.fixture(scope="module")
def cohort():
    return cpmcore.datasets.viral_load(1500)


@pytest.fixture(scope="module")
def result(cohort):
    return cpmcore.cpm("viral_load ~ year + site + prior_aids", cohort, below="undetectable")


@pytest.fixture
def ax():
    return Figure().add_subplot()


def simulated(n=300):
    rng = np.random.default_rng(0)
    X = np.c_[rng.normal(size=n), rng.random(n) < 0.3]
    return X, X @ [2, 1] + rng.logistic(size=n)


def ticks(axis):
    places = axis.get_majorticklocs()
    return dict(zip(axis.get_major_formatter().format_ticks(places), places, strict=True))


def band(ax, x):
    """The lower and upper edge of the first band at each x."""
    points = np.concatenate([path.vertices for path in ax.collections[0].get_paths()])
    heights = [points[points[:, 0] == place, 1] for place in x]
    return np.array([[column.min(), column.max()] for column in heights])


def bars(line):
    return line.get_ydata().reshape(-1, 3)[:, :2]


def rendered(ax):
    """Each piece of text in the picture. Mathematics would come out letter by letter."""
    file = io.BytesIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        ax.figure.savefig(file, format="svg")
    nodes = ElementTree.fromstring(file.getvalue()).findall(".//{*}text")
    return {(node.text or "").strip() for node in nodes}


def test_quantile_draws_the_predictions(result, cohort, ax):
    assert plots.quantile(result, "year", 0.9, at={"site": "west"}, level=0.8, ax=ax) is ax
    x, y = ax.lines[0].get_data()
    expected = result.quantile(result.grid(year=x, site="west"), 0.9, level=0.8)
    assert (x[0], x[-1]) == (cohort.year.min(), cohort.year.max())
    assert_allclose(np.c_[y, band(ax, x)], expected[INTERVAL])
    assert (ax.get_yscale(), ax.get_ylabel()) == ("log", "90th percentile of viral_load")


def test_a_quantile_past_a_limit_gets_a_label_and_no_number(ax):
    X, y = simulated()
    result = cpmcore.fit(X, Outcome.from_limits(y, lower=-2, upper=3))
    plots.quantile(result, "x1", ax=ax)
    solid, dotted = ax.lines
    expected = result.quantile(result.grid(x1=solid.get_xdata()), 0.5)
    side, marks = expected["estimate_side"].to_numpy(), ticks(ax.yaxis)
    assert set(side) == {-1, 0, 1}
    assert_allclose(solid.get_ydata(), expected["estimate"].where(side == 0))
    assert_allclose(dotted.get_ydata(), np.array([marks["<-2"], np.nan, marks[">3"]])[side + 1])
    assert [label for label, place in marks.items() if not -2 <= place <= 3] == ["<-2", ">3"]
    low, high = band(ax, solid.get_xdata()).T
    assert_array_equal(low < ax.get_ylim()[0], expected["conf_low_side"] < 0)
    assert_array_equal(high > ax.get_ylim()[1], expected["conf_high_side"] > 0)
    assert ax.get_yscale() == "linear"


def test_a_quantile_between_limits_lies_in_a_strip_of_its_own(ax):
    X, latent = simulated()
    y = np.exp(latent / 2 + 4)
    ends = [np.select([y < 20, y < 50], pair, y) for pair in ([-np.inf, 20], [20, 50])]
    result = cpmcore.fit(X, Outcome.from_intervals(*ends))
    plots.quantile(result, "x1", at={"x1": [-0.7]}, level=None, ax=ax)
    assert 20 < ax.lines[1].get_ydata()[0] == ticks(ax.yaxis)["[20, 50)"] < 50

    plots.cdf(result, [[0, 0]], ax=(other := Figure().add_subplot()))
    x, p = other.lines[0].get_data()
    assert np.isnan(p[(x > 20) & (x < 50)]).tolist() == [True]
    assert [text.get_text() for text in other.texts] == ["<20", "[20, 50)"]


def test_a_factor_gets_points_and_bars_for_each_setting(result, ax):
    plots.exceedance(result, "site", 1000, at={"prior_aids": [0, 1], "year": 2005}, ax=ax)
    sites = ["central", "east", "north", "south", "west"]
    assert list(ticks(ax.xaxis)) == sites
    assert ax.get_legend_handles_labels()[1] == ["prior_aids = 0", "prior_aids = 1"]
    for aids in (0, 1):
        points, intervals = ax.lines[2 * aids : 2 * aids + 2]
        expected = result.exceedance(result.grid(site=sites, prior_aids=aids, year=2005), 1000)
        assert_allclose(np.c_[points.get_ydata(), bars(intervals)], expected[INTERVAL])


def test_a_hidden_exceedance_has_bounds_only(result, ax):
    plots.exceedance(result, "year", 5, ax=ax)
    x, y = ax.lines[0].get_data()
    assert np.isnan(y).all()
    assert_allclose(band(ax, x), result.exceedance(result.grid(year=x), 5)[INTERVAL[1:]])
    assert ax.get_legend_handles_labels()[1][0].startswith("Bounds only")


def test_a_second_plot_keeps_the_first_in_view(result, ax):
    plots.quantile(result, "year", 0.95, ax=ax)
    plots.quantile(result, "year", 0.2, ax=ax)
    assert ax.get_ylim()[0] < ticks(ax.yaxis)["<20"] < 20
    assert ax.get_ylim()[1] > ax.lines[0].get_ydata().max()


def test_cdf_steps_through_every_anchor(result, ax):
    new = result.grid(year=[2002, 2018])
    plots.cdf(result, new, ax=ax)
    y = np.unique(result.anchors)
    for row, line in enumerate(ax.lines):
        assert_allclose(line.get_xydata(), result.cdf(new.iloc[[row]], y)[["y", "estimate"]])
        assert line.get_drawstyle() == "steps-post"
    assert ax.get_legend_handles_labels()[1] == ["year = 2002", "year = 2018"]
    assert min(ticks(ax.xaxis).values()) >= 20


@pytest.mark.parametrize(
    ("y", "heights"),
    [
        ([1, 2, 3, 4], [0, 0.25, 0.5, 0.75, 1]),
        (["<1", "2", "3", ">4"], [0.25, 0.5, 0.75, 0.75, np.nan]),
    ],
)
def test_cdf_starts_and_ends_where_the_data_do(y, heights, ax):
    plots.cdf(cpmcore.fit(None, y), ax=ax)
    assert_allclose(ax.lines[0].get_ydata(), heights)


def test_transformation_is_the_intercepts(ax):
    result = cpmcore.fit([0, 2, 1, 3, 1], ["<1", "2", "3", "4", "5"])
    plots.transformation(result, ax=ax)
    assert_allclose(ax.lines[0].get_xydata(), np.c_[1:6, [*result.alpha, np.nan]])


@pytest.mark.parametrize(
    ("name", "quantity", "scale", "change"),
    [
        ("logit", "Odds ratio", "log", np.exp),
        ("cloglog", "Hazard ratio", "log", lambda t: np.exp(-t)[:, [0, 2, 1]]),
        ("probit", "Slope", "linear", lambda t: t),
    ],
)
def test_forest_uses_the_ratio_of_the_link(name, quantity, scale, change, ax):
    result = cpmcore.fit(*simulated(), link=name)
    plots.forest(result, level=0.9, ax=ax)
    expected = change(result.tidy(0.9)[INTERVAL].to_numpy())
    ends = np.array(ax.collections[0].get_segments())[:, :, 0]
    assert_allclose(np.c_[ax.lines[0].get_xdata(), ends], expected)
    written = [text.get_text().translate(str.maketrans("", "", "(to)")) for text in ax.texts]
    assert_allclose(np.loadtxt(written), expected, rtol=0.005)
    assert (ax.get_xlabel(), ax.get_xscale()) == (f"{quantity} (90% interval)", scale)


def test_forest_picks_terms_and_columns(result, ax):
    plots.forest(result, ["prior_aids", "site"], ax=ax)
    assert list(ticks(ax.yaxis)) == ["prior_aids", *result.names[1:5]]
    assert_allclose(ax.lines[0].get_xdata(), np.exp(result.beta[[5, 1, 2, 3, 4]]))


def test_a_fit_that_did_not_converge_says_so(ax):
    with pytest.warns(cpmcore.SeparationWarning):
        result = cpmcore.fit([0, 0, 1, 1], [1, 2, 3, 4])
    assert "The fit did not converge" in rendered(plots.forest(result, ax=ax))


def test_limits_are_the_most_frequent_by_site_and_time(ax):
    data = {
        "lab": ["a"] * 7 + ["b", "b", None],
        "year": [3, 1, 1, 1, 2, 2, 4, 1, 2, 1],
        "lod": [20, 50, 400, 50, 20, 50, 20, 80, np.nan, 5],
    }
    plots.limits(data, "lod", "year", "lab", ax=ax)
    drawn = [line.get_xydata().tolist() for line in ax.lines]
    assert drawn == [[[1, 50], [3, 20], [4, 20]], [[1, 80]]]
    assert list(ticks(ax.yaxis)) == ["20", "50", "80"]


@pytest.mark.parametrize("zone", [None, "UTC"])
def test_limits_take_dates(zone, ax):
    days = pd.date_range("2020-01-01", periods=3, tz=zone)
    plots.limits(pd.DataFrame({"day": days, "lod": [2, 1, 1]}), "lod", "day", ax=ax)
    assert ax.lines[0].get_xydata().tolist() == [[18262, 2], [18263, 1], [18264, 1]]


def test_qq_leaves_out_dropped_rows_and_counts_weights(ax):
    data = {"y": [1, 2, np.nan, 3], "w": [1, 2, 1, 1]}
    result = cpmcore.cpm("y ~ 1", data, weights="w")
    x, y = plots.qq(result, seed=3, ax=ax).lines[0].get_data()
    assert_allclose(x, stats.norm.ppf([1 / 8, 4 / 8, 7 / 8]), atol=1e-12)
    assert_array_equal(y, result.residuals("quantile", seed=3)[[0, 1, 3]])


@pytest.mark.parametrize(("term", "count"), [("year", 1), ("site", 4), ("site[T.west]", 1)])
def test_slopes_draws_the_check(term, count, result, ax):
    check = result.check_slopes()
    plots.slopes(check, term, ax=ax)
    rows = check.slopes[check.slopes["term"].str.startswith(term)]
    assert len(ax.lines) == 3 * count
    drawn = [
        np.c_[p.get_ydata(), bars(b)] for p, b in zip(ax.lines[::3], ax.lines[1::3], strict=True)
    ]
    assert_allclose(np.vstack(drawn), rows[INTERVAL])
    assert [line.get_ydata()[0] for line in ax.lines[2::3]] == rows["constant"].unique().tolist()


def test_an_array_fit_shows_its_two_values_plainly(ax):
    plots.exceedance(cpmcore.fit(*simulated(), names=["x", "treated"]), "treated", 0, ax=ax)
    assert list(ticks(ax.xaxis)) == ["0", "1"]


def test_a_loaded_model_draws_the_same(result, tmp_path):
    result.save(tmp_path / "model.cpm")
    loaded = cpmcore.load(tmp_path / "model.cpm")
    for plot, *rest in [(plots.quantile, "site"), (plots.cdf,), (plots.transformation,)]:
        a, b = (plot(fit, *rest, ax=Figure().add_subplot()) for fit in (result, loaded))
        assert_array_equal(a.lines[0].get_xydata(), b.lines[0].get_xydata())
    with pytest.raises(InputError, match="needs the fitted rows"):
        plots.qq(loaded)


def test_levels_and_names_stay_text():
    X, y = simulated()
    levels, groups = ["$low$", r"$\bad{$", r"a^b\$"], ["$x_$", "_first"]
    data = {
        "$y$": pd.cut(y, [-99, 0, 2, 99], labels=levels),
        "$x$": X[:, 0],
        "_g": pd.Categorical(np.take(groups, X[:, 1].astype(int)), [*groups, "unused"], True),
    }
    result = cpmcore.cpm("`$y$` ~ `$x$` + _g", data)
    settings = {f"_g = {group}" for group in groups}
    axes = [Figure().add_subplot() for _ in range(5)]
    plots.quantile(result, "$x$", at={"_g": groups}, ax=axes[0])
    assert {*levels, *settings, "$x$", "Median of $y$"} <= rendered(axes[0])
    x, codes = axes[0].lines[0].get_data()
    expected = result.quantile(result.grid(**{"$x$": x, "_g": groups[0]}), 0.5)["label"]
    assert np.take(levels, codes.astype(int)).tolist() == expected.tolist()

    plots.exceedance(result, "_g", levels[1], ax=axes[1])
    assert {*groups, f"P($y$ > {levels[1]})"} <= rendered(axes[1])
    plots.cdf(result, result.grid(_g=groups), ax=axes[2])
    assert {*levels, *settings} <= rendered(axes[2])
    assert set(result.names) <= rendered(plots.forest(result, ax=axes[3]))
    plots.limits(data | {"$l$": np.ones(len(y))}, "$l$", "$x$", "_g", ax=axes[4])
    assert {*groups, "Most frequent $l$"} <= rendered(axes[4])


def test_many_anchors_are_thinned_without_losing_the_tails():
    X, latent = simulated(30_000)
    result = cpmcore.fit(X, y := np.exp(latent))
    steps = plots.cdf(result, log=False, ax=Figure().add_subplot()).lines[0].get_xydata()
    assert len(steps) < 2100 and np.diff(steps[:, 1]).max() < 0.005
    assert steps[[0, -2, -1], 0].tolist() == np.sort(y)[[0, -2, -1]].tolist()
    points = plots.qq(result, seed=1, ax=Figure().add_subplot()).lines[0].get_ydata()
    residuals = np.sort(result.residuals("quantile", seed=1))
    assert len(points) <= 2000
    assert_array_equal(points[np.r_[:20, -20:0]], residuals[np.r_[:20, -20:0]])


def test_new_axes_leave_other_figures_and_settings_alone(result):
    mine, before = pyplot.figure(), dict(matplotlib.rcParams)
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        ax = plots.quantile(result, "year")
    assert ax.figure is not mine and not mine.axes
    assert dict(matplotlib.rcParams) == before
    pyplot.close(mine)
    pyplot.close(ax.figure)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: plots.quantile(r, "yaer"), "no variable 'yaer'"),
        (lambda r: plots.quantile(r, "year", at={"sit": 1}), "no variable 'sit'"),
        (lambda r: plots.quantile(r, "year", at={"site": []}), "is empty"),
        (lambda r: plots.quantile(r, "year", 50), "between 0 and 1"),
        (lambda r: plots.exceedance(r, "year", 5, level=None), "only bounds"),
        (lambda r: plots.cdf(r, r.grid(year=range(500))), "500 rows"),
        (lambda r: plots.cdf(cpmcore.fit(None, [0, 1, 2]), log=True), "reaches 0"),
        (lambda r: plots.forest(r, "age"), "no term 'age'"),
        (lambda r: plots.forest(cpmcore.fit(None, [1, 2])), "no slope"),
        (lambda r: plots.forest(r.tidy()), "must be a CPMResult"),
        (lambda r: plots.slopes(r, "year"), "check_slopes"),
        (lambda r: plots.slopes(r.check_slopes(), "age"), "no term 'age'"),
        (lambda r: plots.limits({"l": [1], "t": ["May"]}, "l", "t"), "'t', unless it holds dates"),
        (lambda r: plots.limits({"l": [np.nan], "t": [1]}, "l", "t"), "No row"),
    ],
)
def test_bad_input_is_refused_before_a_figure_opens(call, message, result):
    before = pyplot.get_fignums()
    with pytest.raises(InputError, match=message):
        call(result)
    assert pyplot.get_fignums() == before


def test_averaged_curves(cohort, result, ax):
    rows, weights = cohort[:50], np.arange(50.0)
    plots.exceedance(result, "prior_aids", 1000, average=rows, weights=weights, ax=ax)
    for x, drawn in zip((0, 1), ax.lines[0].get_ydata(), strict=True):
        table = result.exceedance(rows.assign(prior_aids=x), 1000, average=True, weights=weights)
        assert drawn == pytest.approx(table["estimate"][0])
    curve = plots.cdf(result, rows, average=True, ax=Figure().add_subplot()).lines[0]
    expected = result.cdf(rows, curve.get_xdata()[5], average=True)["estimate"][0]
    assert curve.get_ydata()[5] == pytest.approx(expected)
    X, y = simulated()
    fit = cpmcore.fit(X, y)
    drawn = plots.quantile(fit, "x2", average=X, ax=Figure().add_subplot()).lines[0].get_ydata()
    assert drawn[0] == pytest.approx(fit.quantile(X * [1, 0], 0.5, average=True)["estimate"][0])
    with pytest.raises(InputError, match="average=data"):
        plots.quantile(result, "year", average=True)


def test_each_stratum_has_a_curve(cohort):
    fit = cpmcore.cpm("viral_load ~ year", cohort, below="undetectable", strata="site")
    names = [f"site = {name}" for name in fit.strata]
    for draw, labels in [
        (lambda ax: plots.quantile(fit, "year", [0.6], ax=ax), names),
        (lambda ax: plots.exceedance(fit, "year", 1000, ax=ax), names),
        (lambda ax: plots.cdf(fit, ax=ax), names),
        (lambda ax: plots.transformation(fit, ax=ax), list(fit.strata)),
    ]:
        assert draw(Figure().add_subplot()).get_legend_handles_labels()[1] == labels
    line = plots.exceedance(fit, "site", 1000, ax=Figure().add_subplot()).lines[0]
    expected = fit.exceedance(fit.grid(site=fit.strata), 1000)["estimate"]
    assert_allclose(line.get_ydata(), expected)
    X, y = simulated()
    with pytest.raises(InputError, match=r"result\.stratum"):
        plots.quantile(cpmcore.fit(X[:, 0], y, strata=X[:, 1]), "x1")


def test_a_curve_for_one_group(ax):
    X, y = simulated()
    data = {"x": X[:, 0], "y": y + np.arange(300) % 3, "id": np.arange(300) % 30}
    fit = cpmcore.cpm("y ~ x + (1 | id)", data)
    plots.exceedance(fit, "x", 1, at={"x": [0, 1], "id": 2}, given="group", ax=ax)
    expected = fit.exceedance({"x": [0, 1], "id": 2}, 1, given="group")["estimate"]
    assert_allclose(ax.lines[0].get_ydata(), expected)


def test_an_interval_open_at_the_end_of_the_data_runs_off_the_axes(ax):
    X, y = simulated(40)
    fit = cpmcore.fit(X, Outcome.from_limits(y, lower=-1.0))
    plots.quantile(fit, "x1", 0.99, ax=ax)
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() > ax.get_ylim()[1]


def test_a_limit_without_a_strip_is_named_on_the_curve(ax):
    x, latent = simulated(200)
    data = pd.DataFrame({"x": x[:, 0], "lab": np.tile(["a", "b"], 100)})
    data = data.assign(y=np.exp(latent).clip(np.tile([1, 2], 100)))
    plots.quantile(
        cpmcore.cpm("y ~ x", data, strata="lab", below=data.y > np.exp(latent)), "x", 0.3, ax=ax
    )
    assert [text.get_text() for text in ax.texts] == ["<1", "<2"]


def test_the_cdf_of_brackets_is_marked_at_their_ends(ax):
    brackets = cpmcore.Outcome.from_intervals([0, 10, 20], [10, 20, np.inf])
    plots.cdf(cpmcore.fit(None, brackets, weights=[20, 30, 50]), ax=ax)
    assert ax.lines[1].get_xydata()[-2:] == pytest.approx(np.array([[10, 0.2], [20, 0.5]]))
