"""The scikit-learn estimator."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.exceptions import NotFittedError
from sklearn.feature_selection import RFECV
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator
from textbook import simulate

import cpmcore
from cpmcore.sklearn import CPMRegressor, log_score

X, Y, FLAGS = simulate(200)
OUTCOME = cpmcore.Outcome(Y, **FLAGS)
NEEDS_A_PENALTY = {
    f"check_sample_weight_equivalence_on_{form}_data": "30 slopes cannot be told apart on 15 rows"
    for form in ("dense", "sparse")
}


@pytest.mark.filterwarnings("ignore::cpmcore.SeparationWarning", "ignore:Skipping check")
@pytest.mark.parametrize("penalty, expected", [(0.0, NEEDS_A_PENALTY), (1.0, {})])
def test_check_estimator(penalty, expected):
    checks = check_estimator(CPMRegressor(penalty=penalty), on_fail=None)
    assert {c["check_name"] for c in checks if c["status"] == "failed"} == expected.keys()


def test_predictions_are_medians():
    model = make_pipeline(StandardScaler(), CPMRegressor("probit")).fit(X, OUTCOME)
    expected = cpmcore.fit(X, OUTCOME, link="probit").quantile(3 * X, 0.5)
    assert_allclose(model.predict(3 * X), expected["estimate"], atol=1e-8)
    marked = model[1].predict_outcome(model[0].transform(3 * X))
    assert marked.below.any() and (marked.below == (expected["estimate_side"] < 0)).all()


def test_limits_pass_through_cross_validation():
    train, test = next(KFold(4).split(X))
    by_hand = CPMRegressor().fit(X[train], OUTCOME[train]).score(X[test], OUTCOME[test])
    texts = np.char.add(np.select([FLAGS["below"], FLAGS["above"]], ["<", ">"], ""), Y.astype(str))
    for y in (OUTCOME, texts, np.asarray(OUTCOME)):
        assert cross_val_score(CPMRegressor(), X, y, cv=4)[0] == by_hand
    assert cross_val_score(CPMRegressor(), X, Y, cv=4)[0] != by_hand
    search = GridSearchCV(CPMRegressor(), {"penalty": [0.0, 1.0]}).fit(X, OUTCOME)
    assert search.best_estimator_.result_.labels[0] == "<-2"


@pytest.mark.parametrize("fitted_before", [False, True])
def test_a_failed_fit_leaves_no_model(fitted_before):
    model = CPMRegressor().fit(X, Y) if fitted_before else CPMRegressor()
    with pytest.raises(cpmcore.InputError):
        model.fit(X[:, [0, 0]], Y)
    for question in (model.predict, model.predict_outcome, lambda X: model.score(X, Y)):
        with pytest.raises(NotFittedError):
            question(X)


def test_log_score_is_the_mean_log_probability_of_the_held_out_levels():
    grade, weights = np.digitize(Y, [-1, 0, 1]), 1 + np.arange(50) % 3
    model = CPMRegressor().fit(X[:150], grade[:150])
    cuts, eta = np.r_[-np.inf, model.result_.alpha, np.inf], X[150:] @ model.coef_
    by_hand = np.log(expit(cuts[grade[150:] + 1] - eta) - expit(cuts[grade[150:]] - eta))
    assert_allclose(log_score(model, X[150:], grade[150:]), by_hand.mean())
    steps = make_pipeline(StandardScaler(), CPMRegressor())
    for wrapped in (steps, GridSearchCV(steps, {}, cv=2), make_pipeline(CPMRegressor())):
        found = log_score(wrapped.fit(X[:150], grade[:150]), X[150:], grade[150:], weights)
        assert_allclose(found, np.average(by_hand, weights=weights), rtol=1e-6)
    with pytest.raises(cpmcore.InputError, match="not StandardScaler"):
        log_score(StandardScaler(), X, Y)


@pytest.mark.parametrize("link, sign", [("loglog", 1), ("cloglog", -1)])
def test_a_search_by_log_score_finds_the_link(link, sign):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(1500, 1))
    y = cpmcore.Outcome.from_limits(x[:, 0] + sign * rng.gumbel(size=1500), lower=-1.5)
    links = {"link": ["logit", "loglog", "cloglog"]}
    search = GridSearchCV(CPMRegressor(), links, scoring=log_score, cv=3).fit(x, y)
    assert search.best_params_ == {"link": link}


def test_recursive_elimination_keeps_the_columns_that_matter():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(400, 5))
    y = x[:, 1] - x[:, 3] + rng.logistic(size=400)
    for outcome, scoring in [(y, None), (cpmcore.Outcome.from_limits(y, lower=-1), log_score)]:
        kept = RFECV(CPMRegressor(), scoring=scoring, cv=3).fit(x, outcome).support_
        assert kept[[1, 3]].all() and not kept.all()
