"""`params`, `covariance()`, `influence()` and `model_matrix()`. The random comparison checks their
numbers for every kind of fit; these check them by refits and identities, and check their guards."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import LinearOperator

import cpmcore
from cpmcore import InputError

pytestmark = pytest.mark.filterwarnings("ignore::cpmcore.InferenceWarning")

N = 120
RNG = np.random.default_rng(3)
DATA = pd.DataFrame(
    {
        "year": 2000 + RNG.normal(size=N),
        "arm": RNG.choice(["a", "b", "c"], N),
        "id": np.arange(N) // 3,
    }
)
DATA["y"] = np.round(DATA.year - 2000 + RNG.normal(size=N)[DATA.id] + RNG.logistic(size=N), 1)
DATA["lab"], DATA["w"] = np.arange(N) % 2, 1.0 + np.arange(N) % 3


def fit(data=DATA, **options):
    return cpmcore.cpm("y ~ year + arm", data, **options)


@pytest.mark.parametrize("cov", ["model", "sandwich", "jackknife"])
@pytest.mark.parametrize("options", [{}, {"strata": "lab"}, {"groups": "id"}], ids=str)
def test_the_covariance_has_the_reported_errors(cov, options):
    result = fit(cov=cov, **options)
    parts = [result] if result.strata is None else list(map(result.stratum, result.strata))
    spread = [] if result.n_groups is None else [result.group_sd, result.group_sd_se]
    assert_array_equal(
        result.params, np.hstack([*(p.alpha for p in parts), result.beta, spread[:1]])
    )
    V = result.covariance()
    assert isinstance(V, LinearOperator)
    errors = np.sqrt((V @ np.eye(len(result.params))).diagonal())
    assert_allclose(
        errors, np.hstack([*(p.alpha_se for p in parts), result.beta_se, spread[1:]]), 1e-7
    )
    own = parts[-1].covariance() @ np.eye(len(parts[-1].params))
    assert_allclose(np.sqrt(own.diagonal()), errors[-len(own) :], 1e-7)


def test_influence_is_the_derivative_by_a_row_s_weight():
    data = DATA.assign(year=DATA.year.where(DATA.index != 4), w=DATA.w * (DATA.index != 9))
    result = fit(data, weights="w", cluster="id")
    gradient = RNG.normal(size=len(result.params))
    found = result.influence(gradient)
    assert found.shape == (N,) and found[4] == found[9] == 0
    for row in (0, 50, N - 1):
        up, down = (
            fit(data.assign(w=data.w * (1 + step * (data.index == row))), weights="w", cluster="id")
            for step in (1e-3, -1e-3)
        )
        assert_allclose(found[row], gradient @ (up.params - down.params) / 2e-3, rtol=1e-4)
    by_cluster = pd.DataFrame(result.influence()).groupby(data.id).sum().to_numpy()
    assert_allclose(by_cluster.T @ by_cluster, result.beta_cov, rtol=1e-9)


def test_with_groups_the_rows_are_the_groups():
    shuffled = DATA.sample(frac=1, random_state=0).assign(id=lambda d: "p" + d.id.astype(str))
    result = fit(shuffled, groups="id")
    moves = pd.DataFrame(result.influence(), result.group_effects().index)
    assert_allclose(moves.T @ moves, fit(groups="id", cov="sandwich").beta_cov, rtol=1e-4)
    without = {name: fit(shuffled[shuffled.id != name], groups="id").beta for name in moves.index}
    assert np.corrcoef(moves[0], [result.beta[0] - b[0] for b in without.values()])[0, 1] > 0.98


def test_the_model_matrix_gives_the_linear_predictor():
    result = fit()
    X = result.model_matrix(DATA[:5])
    assert_array_equal(X, np.c_[DATA.year, DATA.arm == "b", DATA.arm == "c"][:5])
    assert_allclose(X @ result.beta, result.linear_predictor(DATA[:5]))
    given = np.ones((2, 1))
    assert not np.shares_memory(cpmcore.fit(DATA.year, DATA.y).model_matrix(given), given)
    with pytest.raises(InputError, match="new is None"):
        result.model_matrix(None)


def test_a_saved_model_answers_where_it_needs_no_rows(tmp_path):
    for options in ({}, {"groups": "id"}, {"cluster": "id"}):
        result = fit(**options)
        result.save(tmp_path / "model")
        loaded, v = cpmcore.load(tmp_path / "model"), np.cos(np.arange(len(result.params)))
        assert_array_equal(loaded.params, result.params)
        with pytest.raises(InputError, match="needs the fitted rows"):
            loaded.influence()
        if "cluster" in options:
            with pytest.raises(InputError, match="needs the fitted rows"):
                loaded.covariance() @ v
            v[: len(result.alpha)] = 0  # the slopes' covariances with everything were saved
        assert_allclose(loaded.covariance() @ v, result.covariance() @ v, rtol=1e-7)


def test_the_operator_s_forms_and_guards():
    result = fit()
    V, size = pickle.loads(pickle.dumps(result.covariance())), len(result.params)
    G = RNG.normal(size=(size, 2))
    assert_allclose(G.T @ V @ G, G.T @ (V @ G), rtol=1e-8)
    assert_allclose(G[:, 0] @ V, V.T.matvec(G[:, 0]))
    for ask in (V.dot, V.matvec, V.matmat, V.__matmul__, V.__rmatmul__, result.influence):
        with pytest.raises(InputError, match=rf"needs \({size},\) or \({size}, q\)"):
            ask(np.ones(3))
    for ask in (V.dot, result.influence):
        with pytest.raises(InputError, match="missing or infinite in row 0"):
            ask(np.r_[np.nan, np.ones(size - 1)])
