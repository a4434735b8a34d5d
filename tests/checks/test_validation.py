"""`validate` against the same bootstrap written out with public calls, and against fresh rows."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from textbook import simulate

import cpmcore

N = 120
X, Y, FLAGS = simulate(N, 4)
OUTCOME, UNIT = cpmcore.Outcome(Y, **FLAGS), np.arange(N) // 3
OPTIONS = {
    "plain": {},
    "penalty": {"penalty": 20.0},
    "strata and an offset": {"strata": UNIT % 2, "offset": np.cos(np.arange(N))},
    "clusters and weights": {"cluster": UNIT, "weights": 1 + np.sin(np.arange(N)) ** 2},
    "groups": {"groups": UNIT},
}


def performance(slopes, rows, options):
    """The concordance over all pairs, and the slope of a fit to x beta."""
    score, y = X[rows] @ slopes, OUTCOME[rows]
    w, stratum = (options.get(name, np.ones(len(rows))) for name in ("weights", "strata"))
    eta = score + options.get("offset", 0.0)
    pairs = (y.high[:, None] - 1e-9 * y.below[:, None] < y.low + 1e-9 * y.above) * np.outer(w, w)
    pairs *= stratum[:, None] == stratum
    concordance = (pairs * (1 + np.sign(eta - eta[:, None])) / 2).sum() / pairs.sum()
    return np.array([concordance, cpmcore.fit(score, y, **options | {"penalty": None}).beta[0]])


@pytest.mark.filterwarnings("ignore::cpmcore.InferenceWarning")
@pytest.mark.parametrize("kind", OPTIONS)
def test_against_the_bootstrap_written_out(kind):
    options, everyone = OPTIONS[kind], np.arange(N)
    result = cpmcore.fit(X, OUTCOME, **options)
    by_unit = "cluster" in options or "groups" in options
    in_solver_order = np.argsort(result._model.sample.rows)
    optimism = []
    for seed in np.random.SeedSequence(np.random.default_rng(1).integers(2**63, size=2)).spawn(3):
        count = N // 3 if by_unit else N
        drawn = np.random.default_rng(seed).integers(count, size=count)
        if by_unit:
            rows = (3 * drawn[:, None] + np.arange(3)).ravel()
        else:
            rows = np.repeat(everyone, np.bincount(drawn, minlength=N)[in_solver_order])
        own = {k: v[rows] if np.ndim(v) else v for k, v in options.items()}
        own |= {"groups": UNIT} if "groups" in own else {}  # a group drawn twice is two groups
        slopes = cpmcore.fit(X[rows], OUTCOME[rows], **own).beta
        optimism.append(performance(slopes, rows, own) - performance(slopes, everyone, options))
    apparent, optimism = performance(result.beta, everyone, options), np.mean(optimism, axis=0)
    wanted = np.c_[apparent, optimism, apparent - optimism]
    assert_allclose(result.validate(3, seed=1), wanted, atol=1e-4 if "groups" in options else 1e-7)


def test_the_corrected_figures_are_those_of_fresh_rows():
    rng, beta, errors = np.random.default_rng(0), np.r_[[0.4] * 5, [0] * 20], []
    fresh = rng.normal(size=(5000, 25))
    truth = fresh @ beta + rng.logistic(size=5000)
    for _ in range(25):
        x = rng.normal(size=(250, 25))
        result = cpmcore.fit(x, x @ beta + rng.logistic(size=250))
        judged = cpmcore.fit(fresh @ result.beta, truth)
        table = result.validate(8, seed=rng)[["apparent", "corrected"]]
        errors.append(table.sub([judged.concordance(), judged.beta[0]], axis=0))
    apparent, corrected = np.mean(errors, axis=0).T
    assert (apparent > [0.03, 0.25]).all() and (np.abs(corrected) < [0.015, 0.07]).all()


def test_workers_do_not_change_the_answer():
    result = cpmcore.fit(X, OUTCOME)
    assert_frame_equal(result.validate(6, seed=1, n_jobs=2), result.validate(6, seed=1))


def test_failed_resamples_are_told_of():
    result = cpmcore.fit(np.c_[X, np.isin(np.arange(N), np.argsort(Y)[[60, 62, 64]])], Y)
    with pytest.warns(cpmcore.InferenceWarning, match="of 60 resamples failed"):
        assert result.validate(60, seed=1).notna().all(axis=None)
    with pytest.raises(cpmcore.InputError, match="without slopes"):
        cpmcore.fit(None, Y).validate()
    with pytest.raises(cpmcore.InputError, match="n_resamples"):
        result.validate(0)
