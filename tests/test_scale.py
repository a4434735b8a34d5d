"""Scale effects, against a dense textbook fit, identities and reference values."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from textbook import LAWS, ScaledTextbook, ends, gradient, ranges

import cpmcore
from cpmcore import InputError, Outcome, _solver
from cpmcore._cli import main
from cpmcore._core.newton import maximize
from cpmcore._intervals import active_set

FOLDER = Path(__file__).parents[2] / "shared" / "data"


def simulate(n, link="logit", seed=0, p=2, digits=None):
    rng = np.random.default_rng(seed)
    X, Z = rng.normal(size=(n, p)), np.c_[rng.integers(0, 2, n), rng.normal(1, 1, n)]
    y = X @ np.linspace(1, -0.5, p) + np.exp(Z @ [0.5, -0.2]) * LAWS[link].ppf(rng.random(n))
    y = y if digits is None else y.round(digits)
    lower, upper = rng.choice([-2.0, -1.0], n), rng.choice([2.5, 3.5], n)
    return X, Z, y.clip(lower, upper), {"below": y < lower, "above": y > upper}


def frame(n=300, seed=0):
    X, Z, y, flags = simulate(n, seed=seed)
    columns = {"x": X[:, 0], "u": X[:, 1], "lab": np.where(Z[:, 0], "old", "new"), "z": Z[:, 1]}
    return pd.DataFrame(columns | {"y": y} | flags)


def cpm(formula="y ~ x + u", scale="~ lab + z", data=None, **options):
    data = frame() if data is None else data
    return cpmcore.cpm(formula, data, scale=scale, below="below", above="above", **options)


def assert_is_the_maximum(result, book, cluster=None):
    at = result.params
    V = book.covariance(at, cluster)
    errors = np.sqrt(V.diagonal())
    assert_allclose(book.step(at) / errors, 0, atol=1e-6)
    assert_allclose(result.loglik, book.loglik(at), rtol=1e-10)
    assert_allclose(np.r_[result.alpha_se, result.beta_se, result.gamma_se], errors, rtol=1e-5)
    found = result.covariance() @ np.eye(len(at))
    assert_allclose(found / errors / errors[:, None], V / errors / errors[:, None], atol=1e-5)


def test_the_textbook_has_the_derivatives_of_its_likelihood(link):
    X, Z, y, flags = simulate(40, link, digits=0)
    book = ScaledTextbook(X, Z, *ranges(y, **flags), link, np.linspace(1, 2, 40), X[:, 0] ** 2 / 9)
    at = np.r_[np.linspace(-1, 1, book.K - 1), 0.3, 0.1, 0.2, -0.1]
    assert_allclose(book.scores(at).sum(0), gradient(book.loglik, at), atol=1e-7)
    assert_allclose(book.information(at), -gradient(lambda t: book.scores(t).sum(0), at), atol=1e-6)


@pytest.mark.parametrize("options", ["plain", "weights and offset", "clusters", "no slopes"])
def test_the_fit_is_the_textbooks(link, options, kernels):
    X, Z, y, flags = simulate(150, link, p=2 * (options != "no slopes"), digits=2)
    rng, given = np.random.default_rng(1), {}
    if options == "weights and offset":
        given = {"weights": 1.0 * rng.integers(1, 4, 150), "offset": rng.normal(1, 0.3, 150)}
    cluster = rng.permutation(150) // 2 if options == "clusters" else None
    result = cpmcore.fit(X, y, scale=Z, link=link, cluster=cluster, **flags, **given)
    book = ScaledTextbook(X, Z, *ranges(y, **flags), link, *given.values())
    assert_is_the_maximum(result, book, cluster)
    assert result.scale_names == ("z1", "z2")
    assert_allclose(result.aic, 2 * (len(result.params) - result.loglik))


@pytest.mark.parametrize("solver", [maximize, active_set.maximize])
def test_both_solvers_have_the_information_away_from_the_maximum(solver):
    """On rows enough for several segments."""
    X, Z, y, flags = simulate(2500, p=9, digits=1)
    model = cpmcore.fit(X, y, scale=Z, **flags)._model
    problem, cut, beta = model.sample.problem, 0.98 * model.cut, 0.97 * model.effects
    book = ScaledTextbook(problem.X, problem.spread.Z, problem.first, problem.last)
    at, here = np.r_[cut[1:-1], beta], solver(problem, cut.copy(), beta, 0)
    assert_allclose(here.beta_cov, book.covariance(at)[-11:, -11:], rtol=1e-6, atol=1e-10)
    assert_allclose(here.decrement, book.scores(at).sum(0) @ book.step(at), rtol=1e-7)
    if solver is maximize:
        moved = solver(problem, cut, beta, 1)
        assert_allclose(np.r_[moved.cut[1:-1], moved.beta], at + book.step(at), atol=1e-8)


@pytest.mark.parametrize("kind", ["few spans", "many spans", "empty categories"])
def test_intervals(kind, link, monkeypatch):
    monkeypatch.setattr(_solver, "_FEW_SPANS", 0 if kind == "many spans" else 100)
    rough, rng = kind == "empty categories", np.random.default_rng(0)
    X, Z, y, _ = simulate(200, link, digits=None if rough else 0)
    if rough:
        low, high = y - rng.random(200), y + rng.random(200)
    else:
        wide = np.arange(200) % 5 == 0
        low, high = y - wide, y + wide * rng.integers(1, 3, 200)
    outcome = Outcome.from_intervals(low, high)
    result = cpmcore.fit(X, outcome, scale=Z, link=link)
    a = result.anchors - 1e-9 * rough  # the anchor of an interval is its open end
    covers = (low[:, None] <= a) & (a < high[:, None]) | (low[:, None] == a)
    assert_is_the_maximum(result, ScaledTextbook(X, Z, *ends(covers), link))
    assert (len(a) < len(cpmcore.Likelihood(X, outcome).anchors)) or not rough


def test_strata_share_the_scale_effects():
    X, Z, y, flags = simulate(200, digits=1)
    lab = np.arange(200) % 2
    result = cpmcore.fit(X, y * (1 + lab), scale=Z, strata=lab, **flags)
    books = [
        ScaledTextbook(X[own], Z[own], *ranges(y[own], *(f[own] for f in flags.values())))
        for own in (lab == 0, lab == 1)
    ]
    at, split = result.params, books[0].K - 1
    information, score = np.zeros((len(at), len(at))), np.zeros(len(at))
    for book, own in zip(books, (np.r_[:split, -4:0], np.arange(split, len(at))), strict=True):
        information[np.ix_(own, own)] += book.information(at[own])
        score[own] += book.scores(at[own]).sum(0)
    assert_allclose(np.linalg.solve(information, score), 0, atol=1e-7)
    errors = np.sqrt(np.linalg.inv(information).diagonal())
    assert_allclose(result.tidy()["std_error"], errors[-4:], rtol=1e-6)
    assert_allclose(result.stratum(0).alpha_se, errors[:split], rtol=1e-6)


@pytest.mark.parametrize("cov", ["model", "sandwich"])
def test_a_penalty_is_on_the_slopes_alone(cov):
    X, Z, y, flags = simulate(150, digits=1)
    result = cpmcore.fit(X, y, scale=Z, penalty=5, cov=cov, **flags)
    score = ScaledTextbook(X, Z, *ranges(y, **flags)).scores(result.params).sum(0)
    assert_allclose(score[-4:], np.r_[5 * X.var(axis=0) * result.beta, 0, 0], atol=1e-7)


def test_a_large_fit_has_the_same_bits_on_any_threads_and_finds_the_truth():
    X, Z, y, flags = simulate(30_000)
    one, two = (cpmcore.fit(X, y, scale=Z, n_threads=count, **flags) for count in (1, 2))
    assert_array_equal(one.params, two.params)
    table = one.tidy()
    assert (abs(table["estimate"] - [1, -0.5, 0.5, -0.2]) < 3.5 * table["std_error"]).all()
    assert_allclose(one.influence().sum(axis=0), 0, atol=1e-9)


def test_a_coded_factor_gives_what_its_columns_do():
    data = frame(600).assign(plate=np.arange(600) % 25)
    result = cpm("y ~ x + C(plate)", "~ C(plate)", data)
    dummies = np.eye(25)[data.plate][:, 1:]
    flags = {"below": data.below, "above": data.above}
    arrays = cpmcore.fit(np.c_[data.x, dummies], data.y, scale=dummies, **flags)
    assert_allclose(result.params, arrays.params, atol=1e-8)


@pytest.mark.skipif(not (FOLDER / "expected_spread.json").exists(), reason="no reference data")
def test_reference_values():
    for case in json.loads((FOLDER / "expected_spread.json").read_text())["scale_effects"]:
        data = pd.read_csv(FOLDER / case["file"])
        flags = {name: name for name in ("below", "above") if name in data}
        for link, expected in case["links"].items():
            result = cpmcore.cpm(case["formula"], data, scale=case["scale"], link=link, **flags)
            assert abs(result.loglik - expected["loglik"]) < 1e-6
            for name in ("beta", "beta_se", "gamma", "gamma_se"):
                assert_allclose(getattr(result, name), expected[name], rtol=1e-5)


# Tests and intervals


def test_anova_and_lr_test_are_ratios_of_refits():
    result, table = cpm(), cpm().anova()
    smaller = {
        "x": cpm("y ~ u"),
        "u": cpm("y ~ x"),
        "scale: lab": cpm(scale="z"),
        "scale: z": cpm(scale="~ lab"),
    }
    assert list(table.index) == list(smaller)
    for term, other in smaller.items():
        assert_allclose(table.loc[term, "statistic"], 2 * (result.loglik - other.loglik), atol=1e-7)
        assert_allclose(other.lr_test(result), table.loc[term], atol=1e-7)
    assert result.lr_test(cpm(scale=None))["df"] == 2
    assert_allclose(result.anova("wald")["statistic"], result.tidy()["statistic"] ** 2)
    both = cpm("y ~ x + lab").anova(by="variable").loc["lab"]
    assert_allclose(both, cpm("y ~ x + lab").lr_test(cpm("y ~ x", "~ z")), atol=1e-7)
    assert_allclose(result.loglik_null, cpm("y ~ 1", None).loglik)


def test_lr_test_knows_which_spreads_are_nested():
    assert cpm(scale="~ I(z - 1)").lr_test(cpm())["df"] == 1
    for small, large in [
        (cpm(scale="~ x"), cpm()),
        (cpm("y ~ 1", "~ z"), cpm(scale=None)),
        (cpm(scale="~ I(z - 1)", offset="u"), cpm(offset="u")),
    ]:
        with pytest.raises(InputError, match="cannot reproduce 'scale: "):
            small.lr_test(large)


@pytest.mark.parametrize("q", [1, 2])
def test_profile_intervals_end_where_the_textbooks_ratio_does(q):
    X, Z, y, flags = simulate(120, digits=0)
    result = cpmcore.fit(X, y, scale=Z[:, -q:], **flags)
    book, table = ScaledTextbook(X, Z[:, -q:], *ranges(y, **flags)), result.profile_intervals()
    assert_allclose(table["estimate"], result.tidy()["estimate"])
    for k, row in enumerate(table.itertuples(), book.K - 1):
        for end in row.conf_low, row.conf_high:
            at, free = result.params.copy(), np.delete(np.arange(len(result.params)), k)
            for held in np.r_[np.linspace(at[k], end, 8), [end] * 4]:
                at[k] = held
                H = book.information(at)[np.ix_(free, free)]
                at[free] += np.linalg.solve(H, book.scores(at).sum(0)[free])
            assert_allclose(2 * (result.loglik - book.loglik(at)), stats.chi2.ppf(0.95, 1), 1e-6)


def test_compare_links_keeps_the_scale_effects():
    assert_allclose(cpm().compare_links().loc["loglog", "aic"], cpm(link="loglog").aic)


def test_the_bootstrap_draws_them():
    result = cpm(data=frame(600))
    draws = result.bootstrap(100, seed=0, statistic=lambda refit: refit.gamma)
    assert_array_equal(draws.statistic, draws.beta[:, 2:])
    assert_allclose(draws.tidy()["estimate"], result.tidy()["estimate"])
    assert_allclose(draws.tidy()["std_error"], result.tidy()["std_error"], rtol=0.25)


# Warnings and refusals


def test_a_far_origin_changes_only_the_unit_of_the_slopes():
    data, near = frame().eval("year = z + 200"), cpm()
    with pytest.warns(cpmcore.InferenceWarning, match="0 lies far outside the values of 'year'"):
        far = cpm(scale="~ lab + year", data=data)
    assert_allclose(np.r_[far.gamma, far.gamma_se], np.r_[near.gamma, near.gamma_se], rtol=1e-7)
    assert_allclose(far.beta, near.beta * np.exp(200 * near.gamma[1]), rtol=1e-7)
    assert_allclose(far.anova()["statistic"], near.anova()["statistic"], rtol=1e-7)
    assert_allclose(cpm(scale="~ lab + center(year)", data=data).gamma, near.gamma, rtol=1e-7)
    with pytest.raises(InputError, match="Centre those columns"):
        cpm(scale="~ I(z + 1e4)")


@pytest.mark.filterwarnings("ignore:Stratum True carries no")
@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
@pytest.mark.parametrize("case", ["one category", "the outermost", "none among them"])
@pytest.mark.parametrize("reference", [False, True])
def test_a_scale_effect_that_runs_off_is_named(case, reference, link):
    rng, group = np.random.default_rng(0), np.arange(120) < 20
    y, z = rng.normal(size=120).round(1).clip(-1, 1), rng.normal(size=120)
    y[group] = {
        "one category": 0.0,
        "the outermost": rng.choice([-1, 1], 20),
        "none among them": rng.uniform(0.01, 0.09, 20),
    }[case]
    columns = pd.DataFrame({"group": group != reference, "z": z})
    with pytest.warns(cpmcore.SeparationWarning, match="do not bound 'scale: group': "):
        result = cpmcore.fit(columns[["group"]], y, scale=columns, link=link)
    assert not result.converged
    if case != "the outermost":  # in the limit, those rows are a stratum
        limit = cpmcore.fit(None, y, scale=z, link=link, strata=group)
        ratios = [fit.anova()["statistic"].iloc[-1] for fit in (result, limit)]
        close = 1e-3 if case == "one category" else 2e-2
        assert_allclose([result.loglik, ratios[0]], [limit.loglik, ratios[1]], atol=close)
    with pytest.raises(InputError, match="separated fit is not offered"):
        result.profile_intervals()


def test_a_scale_effect_that_two_categories_cannot_identify_is_named():
    group, y = np.arange(100) % 2, np.arange(100) % 7 < 2 + np.arange(100) % 2
    with pytest.warns(cpmcore.SeparationWarning, match="do not bound 'scale: z1'"):
        cpmcore.fit(group, y, scale=group)


def test_a_separated_slope_leaves_the_scale_effects_of_its_limit():
    X, Z, y, _ = simulate(200)
    high = np.arange(200) < 40
    with pytest.warns(cpmcore.SeparationWarning, match="Separation by 'x3'"):
        result = cpmcore.fit(np.c_[X, high], y + 100 * high, scale=Z)
    limit = cpmcore.fit(X, y, scale=Z, strata=high)
    assert_allclose(np.r_[result.loglik, result.gamma], np.r_[limit.loglik, limit.gamma], atol=1e-4)
    assert_allclose(result.anova()["statistic"][-2:], limit.anova()["statistic"][-2:], atol=1e-3)


def test_few_rows_behind_scale_effects_are_warned_of():
    with pytest.warns(cpmcore.InferenceWarning, match="Few rows for 4 slopes and scale effects"):
        cpm(data=frame(60))
    assert not cpm("y ~ x", "~ lab", frame(60)).warnings
    data = frame().assign(rare=np.arange(300) < 8, merged=np.arange(300) < 20)
    with pytest.warns(cpmcore.InferenceWarning, match="Very few rows carry 'rare.*' in scale"):
        cpm(scale="~ rare", data=data)
    assert not cpm(scale="~ merged", data=data).warnings


def test_few_clusters_behind_a_scale_effect_are_named():
    data = frame(600).assign(id=np.arange(600) // 6).eval("rare = id < 5")
    with pytest.warns(cpmcore.InferenceWarning, match="Few clusters carry 'scale: rare'"):
        cpm(scale="~ rare + z", data=data, cluster="id")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groups": "lab"}, "scale=.*not offered with random effects"),
        ({"cov": "jackknife"}, "scale=.*not offered with cov='jackknife'"),
        ({"scale": "~ (1 | lab)"}, "scale cannot hold random effects"),
        ({"scale": "y ~ z"}, "no left side"),
        ({"scale": "~"}, "no left side"),
        ({"scale": np.ones(300)}, "no left side.*ndarray"),
        ({"scale": "~ age"}, "'age'"),
        ({"scale": "~ I(0 * z + 1)"}, "'scale: I.* is constant"),
        ({"scale": "~ u + v"}, "'scale: v' is collinear with 'scale: u'"),
        ({"formula": "y ~ 1", "strata": "lab"}, r"'scale: lab\[T.old\]' is constant within strata"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(InputError, match=message):
        cpm(data=frame().eval("v = 2 * u"), **options)


def test_refusals_of_arrays():
    for scale, message in ("~ x", "use cpm"), ([1, 2], "scale has 2 rows"), ([1, np.inf, 2], "inf"):
        with pytest.raises(InputError, match=message):
            cpmcore.fit(None, [1, 2, 3], scale=scale)


# The rest of the interface


def test_without_columns_there_are_none():
    for result in cpm(scale=None), cpm(scale="~ 1"), cpmcore.fit(None, [1, 2], scale=[[], []]):
        assert result.gamma is result.gamma_se is result.scale_names is None


def test_rows_are_dropped_for_either_formula_and_a_start_saves_steps():
    data = frame()
    data.loc[[3, 5], "z"], data["w"] = np.nan, np.arange(300) % 9 > 0
    result = cpm(data=data, weights="w")
    assert result.n_dropped == 2 and result.scale_names == ("lab[T.old]", "z")
    assert_allclose(result.params, cpm(data=data.dropna().query("w")).params, atol=1e-9)
    assert cpm(data=data, weights="w", start=result).n_iter == 1 < result.n_iter
    assert list(result.grid()) == list(result.grid(z=1.0)) and "lab" in result.grid()


@pytest.mark.parametrize("cov", ["model", "sandwich"])
def test_it_is_saved_whole(cov, tmp_path):
    X, Z, y, flags = simulate(300)
    data = frame()
    for result, new in [
        (cpm(scale="~ lab + rcs(z, 3)", cov=cov), data),
        (cpmcore.fit(X, y, scale=Z, cov=cov, **flags), Z),
    ]:
        result.save(tmp_path / "model.cpm")
        for copy in cpmcore.load(tmp_path / "model.cpm"), pickle.loads(pickle.dumps(result)):
            assert str(copy.summary()) == str(result.summary())
            assert_array_equal(copy.params, result.params)
            assert_allclose(copy.alpha_se, result.alpha_se, rtol=1e-12)
            assert_array_equal(*(r._model.scale_effects.matrix(new) for r in (copy, result)))


def test_the_summary_shows_them_and_no_odds_ratio():
    text = str(cpm().summary())
    assert "Scale:           ~ lab + z" in text and "\nscale: lab[T.old] " in text
    assert "on 4 df" in text and "odds ratio" not in text


def test_batches_and_the_command_line_give_the_single_fits(tmp_path):
    data, wanted = frame(), cpm().tidy()
    flags = {"below": "below", "above": "above"}
    Z = pd.DataFrame({"lab[T.old]": data.lab == "old", "z": data.z})
    data.to_csv(file := tmp_path / "data.csv", index=False)
    options = ["--below", "below", "--above", "above", "--table", str(tmp_path / "table.csv")]
    assert not main(["fit", str(file), "y ~ x + u", "--scale", "~ lab + z", *options])
    for table in [
        cpmcore.fit_many(data[["x", "u"]], data[["y"]], scale=Z, **{k: data[[k]] for k in flags}),
        cpmcore.cpm_many("~ x + u", data, outcomes=["y"], scale="~ lab + z", **flags),
        cpmcore.cpm_many("y ~ x + u", data.assign(a=1), by="a", scale="~ lab + z", **flags),
        pd.read_csv(tmp_path / "table.csv"),
    ]:
        assert list(table["term"]) == list(wanted.index) and "odds_ratio" not in table
        assert_allclose(table[wanted.columns], wanted, rtol=1e-6)
