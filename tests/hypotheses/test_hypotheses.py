"""Tests of slopes, profile intervals and score scans."""

import pickle
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from textbook import Textbook, ranges, simulate, theta

import cpmcore
from cpmcore import InputError, _progress
from cpmcore import _solver as solver
from cpmcore._hypotheses import small_samples

DATA = cpmcore.datasets.viral_load(300, seed=2)


def fit(terms, data=DATA, **options):
    return cpmcore.cpm(f"viral_load ~ {terms}", data, below="undetectable", **options)


def score_statistic(null, X, y, flags, **extras):
    """For the columns of X after those of the null fit."""
    book = Textbook(X, *ranges(y, **flags), null.link, **extras)
    at = np.r_[theta(null), np.zeros(X.shape[1] - len(null.beta))]
    return book.scores(at).sum(axis=0) @ book.step(at)


def test_the_three_tests_of_a_factor(link):
    large, small = fit("year + site", link=link), fit("year", link=link)
    X = np.c_[DATA.year - 2010, DATA.site.str.get_dummies().to_numpy()[:, 1:]]
    y, flags = DATA.viral_load.to_numpy(), {"below": DATA.undetectable.to_numpy()}
    expected = {
        "lr": 2 * (large.loglik - small.loglik),
        "wald": large.beta[1:] @ np.linalg.solve(large.beta_cov[1:, 1:], large.beta[1:]),
        "score": score_statistic(cpmcore.fit(X[:, :1], y, link=link, **flags), X, y, flags),
    }
    for test, value in expected.items():
        table = large.anova(test)
        assert list(table.index) == ["year", "site"]
        assert_allclose(table.loc["site"], [4, value, stats.chi2.sf(value, 4)], rtol=1e-7)
    assert_allclose(small.lr_test(large), large.anova().loc["site"])


def test_nonlinearity():
    curved = fit("rcs(cd4, 4) * sex")
    table = curved.anova(nonlinear=True)
    assert table["df"].tolist() == [3, 2, 1, 3, 2]
    simpler = fit("rcs(cd4, 4) + sex + cd4:I(sex == 'male')")
    assert_allclose(table.loc["rcs(cd4, 4):sex: nonlinear"], curved.lr_test(simpler), rtol=1e-7)
    for term in ("rcs(cd4, 4)", "poly(cd4, 3)"):
        result = fit(term)
        assert_allclose(result.anova(nonlinear=True).iloc[1], result.lr_test(fit("cd4")), rtol=1e-7)


@pytest.mark.parametrize("curve", ["bs(cd4, df=4)", "cd4 + I(cd4**2)"])
def test_a_curve_without_a_straight_line_of_its_own(curve):
    with pytest.warns(UserWarning, match="No test of nonlinearity for 'cd4':"):
        fit(f"{curve} + site + age * sex + rcs(year, 3)").anova("wald", nonlinear=True)


def test_profiles_by_term():
    result = fit("age + regimen")
    assert tuple(result.profile_intervals("regimen").index) == result.names[1:]
    with pytest.raises(InputError, match=r"no column 0\.9"):
        result.profile_intervals(0.9)


@pytest.mark.parametrize("digits", [None, 0])
def test_the_logit_score_test_is_wilcoxons(digits):
    rng, n = np.random.default_rng(3), 2000
    group = rng.random(n) < 0.4
    y = rng.logistic(size=n) + 0.2 * group
    y = y if digits is None else y.round(digits)
    scan = cpmcore.fit(None, y).score_scan(group).iloc[0]
    wilcoxon = stats.mannwhitneyu(y[group], y[~group], use_continuity=False)
    # The numerators agree exactly, up to n / 2; the variances do as n grows.
    score = scan.estimate / scan.std_error**2
    assert_allclose(n / 2 * score, wilcoxon.statistic - group.sum() * (~group).sum() / 2, rtol=1e-9)
    statistic = cpmcore.fit(group, y).anova("score")["statistic"].iloc[0]
    assert_allclose(statistic, scan.statistic)
    assert_allclose(statistic, stats.chi2.isf(wilcoxon.pvalue, 1), rtol=0.02)


def test_fits_that_are_not_nested():
    large = fit("age + site")
    for other, message in [
        (fit("year"), "cannot reproduce 'year'"),
        (fit("age", offset="cd4"), "the offset"),
        (fit("age", DATA[1:]), "same rows"),
        (fit("age", link="probit"), "different links"),
        (fit("site + I(2 * age)"), "same model"),
    ]:
        with pytest.raises(InputError, match=message):
            large.lr_test(other)


def test_profile_ends_lie_on_the_likelihood_contour(link):
    X, y, flags = simulate(60, link=link)
    result = cpmcore.fit(X, y, link=link, **flags)
    row = result.profile_intervals("x1", 0.9).iloc[0]
    assert row.conf_low < result.beta[0] < row.conf_high
    for end in (row.conf_low, row.conf_high):
        held = cpmcore.fit(X[:, 1], y, link=link, offset=end * X[:, 0], **flags)
        assert_allclose(2 * (result.loglik - held.loglik), stats.chi2.ppf(0.9, 1), rtol=1e-6)


def test_a_refit_that_fails_gives_nan_and_a_warning(monkeypatch):
    X, y, flags = simulate(60)
    result, solve, calls = cpmcore.fit(X, y, **flags), solver.solve, []

    def fail_second(*arguments, **options):
        calls.append(None)
        if len(calls) == 2:
            raise solver.Collinear([[0]])
        return solve(*arguments, **options)

    monkeypatch.setattr(solver, "solve", fail_second)
    for ask in (result.anova, lambda: result.anova("score"), result.compare_links):
        calls.clear()
        with pytest.warns(cpmcore.ConvergenceWarning, match="A refit"):
            assert ask().isna().any(axis=1).sum() == 1
    calls.clear()
    with pytest.warns(cpmcore.ConvergenceWarning, match="A refit"):
        assert result.profile_intervals("x1").iloc[0].isna().tolist() == [False, True, False]


def test_comparing_links_finds_the_true_one(link):
    X, y, _ = simulate(5000, link=link, limits=False)
    y = y + 2 * X[:, 0]
    table = cpmcore.fit(X, y).compare_links()
    assert table.index[0] == link
    assert_allclose(table.loc[link, "aic"], cpmcore.fit(X, y, link=link).aic)


def test_score_scan_matches_dense_algebra(link):
    X, y, flags = simulate(150, link=link, digits=1)
    rng = np.random.default_rng(0)
    G, weights = rng.integers(0, 3, (150, 101)), rng.uniform(0.5, 2, 150)
    null = cpmcore.fit(X, y, link=link, weights=weights, cov="model", **flags)
    found = null.score_scan(G + 1e6)["statistic"]
    for dtype in ("i1", "u1", "f4", ">f8", "i8", object):
        assert_allclose(null.score_scan(G.astype(dtype))["statistic"], found)
    for k in (0, 95, 96, 100):
        assert_allclose(
            found[k], score_statistic(null, np.c_[X, G[:, k]], y, flags, weights=weights), rtol=1e-7
        )


@pytest.mark.parametrize("order", "CF")
def test_score_scan_of_a_mapped_file_with_dropped_rows(tmp_path, order):
    G = np.memmap(tmp_path / "g", np.int8, "w+", shape=(300, 5), order=order)
    G[:] = np.random.default_rng(0).integers(0, 3, G.shape)
    data = DATA.assign(age=DATA.age.mask(DATA.index % 9 == 0), g=G[:, 4])
    expected = fit("age + g", data).anova("score").loc["g", "statistic"]
    assert_allclose(fit("age", data).score_scan(G, list("abcde")).loc["e", "statistic"], expected)
    with pytest.raises(InputError, match="300 rows"):
        fit("age", data).score_scan(G[:266])


def test_candidates_that_cannot_be_tested():
    G = DATA[["cd4", "age"]].assign(one=1, gap=DATA.year.mask(DATA.index == 5))
    with pytest.warns(UserWarning, match="'age', 'one', 'gap'"):
        table = fit("age").score_scan(G)
    assert table["status"].str[:2].tolist() == ["ok", "no", "no", "mi"]
    assert table["p_value"].isna().tolist() == [False, True, True, True]


@pytest.mark.parametrize("n", [300, 3000, 60_000])
def test_a_copy_of_a_covariate_has_no_information_however_the_fit_stopped(link, n):
    rng = np.random.default_rng(n)
    X = rng.normal(size=(n, 3))
    result = cpmcore.fit(X, X[:, 0] + rng.logistic(size=n), link=link)
    with pytest.warns(UserWarning, match="No test"):
        table = result.score_scan(np.c_[X, X @ [1.0, -2.0, 3.0] + 7])
    assert set(table["status"]) == {"no information"}


@pytest.mark.parametrize("test", ["lr", "wald", "score"])
def test_a_variable_is_tested_with_every_term_that_holds_it(test):
    result = fit("rcs(cd4, 4) * sex + log(age) + age:year")
    by_term, table = result.anova(test), result.anova(test, by="variable", nonlinear=True)
    degrees = {"cd4": 6, "cd4: nonlinear": 4, "sex": 4, "age": 2, "year": 1}
    assert table["df"].to_dict() == degrees
    assert list(by_term.attrs["notes"]) == ["rcs(cd4, 4)", "sex", "log(age)"] and not table.attrs
    if test == "lr":
        assert_allclose(table.loc["sex"], result.lr_test(fit("rcs(cd4, 4) + log(age) + age:year")))
    moved = fit("I(cd4 - 500) * sex").anova(test, by="variable")
    assert_allclose(moved, fit("cd4 * sex").anova(test, by="variable"), rtol=1e-6)


def test_the_note_on_an_interaction_is_printed_under_its_row():
    table = fit("I(age < 40) * sex + year").anova("wald")
    assert table.to_numpy().dtype == float
    for shown in (table.round(2), pickle.loads(pickle.dumps(table)), table.loc[["sex"]]):
        assert repr(shown).count("sex is also in the interaction I(age < 40):sex") == 1
    assert "interaction" not in repr(table.loc[["year"]])
    assert "age is also in I(age" in fit("age + I(age**2)").anova("wald").attrs["notes"]["age"]
    assert ">I(age &lt; 40) is also" in table._repr_html_()


@pytest.mark.parametrize("option", [{"strata": "site"}, {"groups": "patient"}])
def test_tests_and_profiles_with_strata_or_a_random_intercept(option):
    data = DATA.assign(patient=DATA.viral_load.rank(method="first") // 60 * 10 + DATA.index % 10)
    large, small = fit("age + regimen", data, **option), fit("age", data, **option)
    assert_allclose(large.anova()["statistic"]["regimen"], 2 * (large.loglik - small.loglik), 1e-4)
    assert_allclose(large.lr_test(small), large.anova().loc["regimen"], rtol=1e-4)
    wald = large.beta[1:] @ np.linalg.solve(large.beta_cov[1:, 1:], large.beta[1:])
    assert_allclose(large.anova("wald")["statistic"]["regimen"], wald)
    end = large.profile_intervals("age")["conf_high"].iloc[0]
    held = fit("regimen", data, offset=end * data.age, **option)
    assert_allclose(2 * (large.loglik - held.loglik), stats.chi2.ppf(0.95, 1), rtol=1e-3)


def test_ties_and_limits_make_rows_count_for_less():
    def worth(y, **options):
        return small_samples.effective_rows(cpmcore.fit(None, y, **options)._model.sample.problem)

    assert worth(np.arange(50)) == pytest.approx(50 - 1 / 50)
    assert worth(["<1"] * 45 + list("23456")) == pytest.approx(50 * (1 - 0.9**3 - 5 / 50**3))
    assert worth([1, 2], weights=[30, 10]) == pytest.approx(40 * (1 - 0.75**3 - 0.25**3))
    assert worth(np.arange(50), strata=np.arange(50) % 5) == pytest.approx(5 * (10 - 1 / 10))


@pytest.mark.filterwarnings("error")
def test_few_rows_for_the_slopes_bring_a_warning():
    X, y, _ = simulate(50, limits=False)
    enough = cpmcore.fit(X, y)
    few = cpmcore.fit(X, cpmcore.Outcome.from_limits(y, lower=np.quantile(y, 0.9)))
    for ask in (cpmcore.CPMResult.anova, cpmcore.CPMResult.profile_intervals):
        ask(enough)
        with pytest.warns(UserWarning, match="Few rows for 2 slopes.*worth 14"):
            ask(few)


@pytest.mark.filterwarnings("error")
def test_an_exposure_of_one_row_brings_a_warning():
    X, y, _ = simulate(100, limits=False)
    cpmcore.fit(np.c_[X, np.arange(100) < 5], y)
    with pytest.warns(UserWarning, match="Very few rows carry 'x3'.*score"):
        cpmcore.fit(np.c_[X, np.arange(100) < 1], y)


@pytest.mark.filterwarnings("error")
def test_intervals_that_overlap_are_worth_most_of_their_rows():
    for seed in range(8):
        X, y, _ = simulate(60, limits=False, seed=seed)
        low = y - np.random.default_rng(seed).random(60)
        cpmcore.fit(X, cpmcore.Outcome.from_intervals(low, low + 1)).anova()


@pytest.mark.parametrize("terminal", [True, False])
def test_slow_refits_show_progress_on_a_terminal_alone(terminal, monkeypatch, capsys):
    pytest.importorskip("tqdm")
    X, y, flags = simulate(200)
    result = cpmcore.fit(X, y, **flags)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    monkeypatch.setattr(_progress, "_PATIENCE", 1000)
    result.anova()
    assert not capsys.readouterr().err.strip()
    monkeypatch.setattr(_progress, "_PATIENCE", 0)
    for ask, unit in [
        (result.anova, "test/s"),
        (lambda: result.anova("score"), "test/s"),
        (result.profile_intervals, "slope/s"),
        (result.compare_links, "link/s"),
    ]:
        ask()
        out, err = capsys.readouterr()
        assert not out and (unit in err if terminal else not err)
