"""Predictions from fits with strata or a random intercept, against dense algebra."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from scipy.special import expit, logsumexp
from textbook import Textbook, gradient, ranges

import cpmcore
from cpmcore import InputError

NEW = pd.DataFrame({"x": [-0.5, 0.2, 1.0], "lab": ["a", "b", "a"], "id": [3, 0, 3]})
OTHER = NEW.assign(x=NEW.x + 1, lab=["b", "b", "a"])
NODES = np.linspace(-8, 8, 81)
PRIOR = np.exp(-(NODES**2) / 2) / np.exp(-(NODES**2) / 2).sum()


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    x, id = rng.normal(size=160), np.arange(160) // 4
    y = np.clip(np.round(x + 1.5 * rng.normal(size=40)[id] + rng.logistic(size=160)), -3, 3)
    return pd.DataFrame({"y": y, "x": x, "id": id, "lab": np.tile(["a", "b"], 80)})


def check(table, function, theta, V, rtol=1e-5):
    J = np.atleast_2d(gradient(function, theta, 1e-4))
    assert_allclose(table["estimate"], function(theta), rtol=1e-6)
    assert_allclose(table["std_error"], np.sqrt((J @ V * J).sum(axis=1)), rtol=rtol)


def check_all(result, masses, theta, V, rtol=1e-5, **given):
    """`masses(theta, rows)` is rows by the values -3 to 3."""
    values = np.arange(-3, 4)
    assert_allclose(result.probabilities(NEW, **given), masses(theta, NEW), rtol=1e-6)
    for average in (False, True):
        pool = np.full((1, 3), 1 / 3) if average else np.eye(3)
        options = given | {"average": average}
        for name, score in (("exceedance", values > 1), ("mean", values)):

            def at(theta, rows=NEW, pool=pool, score=score):
                return pool @ masses(theta, rows) @ score

            table = getattr(result, name)(NEW, *[1] * (name != "mean"), **options)
            check(table, at, theta, V, rtol)
            table = result.difference(NEW, OTHER, **{name: name == "mean" or 1}, **options)
            check(table, lambda theta, at=at: at(theta, OTHER) - at(theta), theta, V, rtol)
        P = (pool @ masses(theta, NEW)).cumsum(axis=1)
        table = result.quantile(NEW, 0.6, "step", **options)
        assert_allclose(table["estimate"], values[(P < 0.6).sum(axis=1)])
        bands = result.cdf(NEW, values, **options)
        for end, band in (("conf_low", "conf_high"), ("conf_high", "conf_low")):
            under = (bands[band].to_numpy().reshape(-1, 7)[:, :-1] < 0.6).sum(axis=1)
            assert_allclose(table[end], values[under])


@pytest.mark.parametrize("cluster", [None, "id"])
def test_strata(data, cluster):
    result = cpmcore.cpm("y ~ x", data, strata="lab", cluster=cluster)
    theta = np.r_[result.stratum("a").alpha, result.stratum("b").alpha, result.beta]
    tie = np.eye(13)[[*range(6), 12, *range(6, 12), 12]]  # the two strata's slopes are one
    parts = [rows for _, rows in data.groupby("lab")]
    books = [Textbook(rows[["x"]].to_numpy(), *ranges(rows.y.to_numpy())) for rows in parts]
    pairs = list(zip(books, np.split(tie @ theta, 2), strict=True))
    V = np.linalg.inv(tie.T @ block_diag(*(book.information(at) for book, at in pairs)) @ tie)
    if cluster:
        scores = block_diag(*(book.scores(at) for book, at in pairs)) @ tie
        moves = (np.arange(40)[:, None] == pd.concat(parts)["id"].to_numpy()) @ scores @ V
        V = moves.T @ moves

    def masses(theta, rows):
        alpha = np.where((rows.lab == "a").to_numpy()[:, None], theta[:6], theta[6:12])
        return np.diff(expit(alpha - theta[12] * rows[["x"]].to_numpy()), prepend=0, append=1)

    check_all(result, masses, theta, V)
    assert result.log_likelihood(data, data.y).sum() == pytest.approx(result.loglik)


def test_rows_name_their_strata_or_are_refused(data):
    result = cpmcore.cpm("y ~ x", data.assign(y=data.y * (1 + 9 * (data.lab == "b"))), strata="lab")
    alone = result.stratum("b").quantile(NEW[["x"]], [0.2, 0.7])
    assert result.quantile(NEW.assign(lab="b"), [0.2, 0.7]).equals(alone)
    assert result.quantile(NEW[["x"]], [0.2, 0.7], strata="b").equals(alone)
    assert result.quantile(NEW, [0.2, 0.7])[2:4].equals(alone[2:4])
    with pytest.warns(UserWarning, match="another 'lab' in rows 0, 2"):
        assert result.stratum("b").quantile(NEW, [0.2, 0.7]).equals(alone)
    assert result.strata == ("a", "b") and result.grid(lab=["b", "a"]).lab.tolist() == ["b", "a"]
    assert_allclose(result.linear_predictor(NEW[["x"]]), NEW.x * result.beta[0])
    for ask, message in [
        (lambda: result.cdf(NEW.assign(lab="c"), 0), "'c'"),
        (lambda: result.cdf(NEW[["x"]], 0), "column 'lab'"),
        (lambda: result.contrast(NEW, OTHER), "different strata"),
        (lambda: result.prob_index(NEW, OTHER), "different strata"),
        (lambda: result.quantile(NEW, 0.5, "weighted", average=True), "over strata"),
        (lambda: result.alpha, "stratum"),
    ]:
        with pytest.raises(InputError, match=message):
            ask()


def test_mixing_strata_that_were_read_in_different_units_warns():
    rows = pd.DataFrame({"y": ["1 mg/L", "2 mg/L", "1 IU/mL", "3 IU/mL"], "lab": list("aabb")})
    result = cpmcore.cpm("y ~ 1", rows, strata="lab")
    with pytest.warns(UserWarning, match="(?i)average mixes strata.*'IU/mL', 'mg/L'"):
        result.cdf(rows, 1, average=True)
    with pytest.warns(UserWarning, match="difference mixes strata"):
        result.difference(rows[:1], rows[3:], cdf=1)


def test_an_average_over_strata_whose_limits_differ():
    y = ["<1", "2", "3", "4", "<5", "<5", "6", "7"]
    result = cpmcore.fit(None, y, strata=list("aaaabbbb"))
    rows = {"new": np.empty((2, 0)), "strata": ["a", "b"], "average": True}
    table = result.quantile(p=[0.1, 0.4, 0.8], **rows)
    assert table["label"].tolist() == ["<1", "2 to 4", "6"]
    assert_allclose(result.cdf(y=[3, 5], **rows)["estimate"], [np.nan, 0.75])


@pytest.fixture(scope="module")
def grouped(data):
    result = cpmcore.cpm("y ~ x + (1 | id)", data)
    category, x = (data.y + 3).astype(int).to_numpy(), data.x.to_numpy()

    def by_node(theta, x):
        eta = theta[6] * x[:, None, None] + theta[7] * NODES[:, None]
        return np.diff(expit(theta[:6] - eta), prepend=0, append=1)

    def joint(theta):
        own = by_node(theta, x)[np.arange(160), :, category]
        return np.log(own).reshape(40, 4, -1).sum(axis=1) + np.log(PRIOR)

    theta, h = np.r_[result.alpha, result.beta, result.group_sd], 1e-3 * np.eye(8)

    def loglik(at):
        return logsumexp(joint(at), axis=1).sum()

    def bend(a, b):
        return sum(i * j * loglik(theta + i * a + j * b) for i in (1, -1) for j in (1, -1)) / 4e-6

    V = -np.linalg.inv([[bend(a, b) for b in h] for a in h])
    posterior = np.exp(joint(theta) - logsumexp(joint(theta), axis=1, keepdims=True))
    return result, by_node, theta, V, posterior


@pytest.mark.parametrize("given", ["population", "typical"])
def test_random_intercepts(grouped, given):
    result, by_node, theta, V, _ = grouped
    weights = PRIOR if given == "population" else 1.0 * (NODES == 0)

    def masses(theta, rows):
        return weights @ by_node(theta, rows.x.to_numpy())

    check_all(result, masses, theta, V, rtol=2e-3, given=given)


def test_a_groups_own_predictions(grouped):
    result, by_node, theta, _, posterior = grouped
    masses = np.einsum("iq,iqk->ik", posterior[NEW.id], by_node(theta, NEW.x.to_numpy()))
    assert_allclose(result.probabilities(NEW, given="group"), masses, rtol=1e-3)
    for average in (False, True):
        own = masses.mean(axis=0, keepdims=True) if average else masses
        options = {"given": "group", "average": average}
        for table, expected in [
            (result.cdf(NEW, 0, **options), own[:, :4].sum(axis=1)),
            (result.mean(NEW, **options), own @ np.arange(-3, 4)),
            (result.quantile(NEW, 0.5, **options), (own.cumsum(axis=1) < 0.5).sum(axis=1) - 3),
        ]:
            assert_allclose(table["estimate"], expected, atol=1e-3)
            assert ((table.conf_low <= table.estimate) & (table.estimate <= table.conf_high)).all()
    # The group's effect is uncertain, but cancels in good part between two of its rows.
    within = result.difference(NEW, OTHER, mean=True, given="group")["std_error"]
    assert (within < result.mean(NEW, given="group")["std_error"] / 2).all()
    shift = result.linear_predictor(NEW, given="group") - result.linear_predictor(NEW)
    assert_allclose(shift, result.group_effects()["estimate"][NEW.id])
    with pytest.raises(InputError, match="given='population'"):
        result.cdf(NEW.assign(id=99), 0, given="group")


def test_the_probabilistic_index_between_and_within_groups(grouped):
    result, _, theta, V, _ = grouped
    u = np.linspace(-30, 30, 241)
    density = expit(u) * expit(-u) / 4

    def index(theta):
        return PRIOR @ expit(theta[6] + 2**0.5 * theta[7] * NODES[:, None] + u) @ density

    a, b = {"x": 0}, {"x": 1}
    check(result.prob_index(a, b), index, theta, V, 2e-3)
    within = result.prob_index(a, b, given="typical")
    check(within, lambda theta: expit(theta[6] + u) @ density, theta, V, 2e-3)
