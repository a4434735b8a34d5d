"""Each compiled entry point gets the integers that it needs where NumPy's default has 32 bits."""

import numpy as np
import pytest
from narrow_integers import NarrowNumPy, narrow
from numpy.testing import assert_array_equal
from textbook import simulate

import cpmcore

X, Y, FLAGS = simulate(300, 2)
LABELS = np.arange(300) % 30
BRACKETS = cpmcore.Outcome.from_intervals(Y - LABELS / 9, Y + LABELS / 7)


def fitted(**options):
    return cpmcore.fit(X, Y, **FLAGS, **options)


QUESTIONS = {
    "quantile intervals": lambda: fitted().quantile(X[:3], 0.6).select_dtypes(float),
    "probabilities": lambda: fitted().cdf(X[:3], 0.5).select_dtypes(float),
    "sandwich": lambda: fitted(cov="sandwich").alpha_se,
    "clusters": lambda: fitted(cluster=LABELS).alpha_se,
    "intervals": lambda: cpmcore.fit(X, BRACKETS, cov="sandwich").alpha_se,
    "few intervals": lambda: cpmcore.fit(X[:60], BRACKETS[:60]).alpha_se,
    "strata": lambda: fitted(strata=LABELS % 3, cov="sandwich").stratum(1).alpha_se,
    "groups": lambda: fitted(groups=LABELS).alpha_se,
    "jackknife": lambda: fitted(cluster=LABELS, cov="jackknife").alpha_se,
    "scan": lambda: fitted().score_scan(X**2).select_dtypes(float),
    "concordance": lambda: fitted().concordance(),
    "many rows": lambda: cpmcore.fit(np.tile(X, (200, 1)), np.arange(60_000) * 7 % 9973).beta_se,
}


def test_the_simulation_narrows_what_windows_does():
    numpy = NarrowNumPy()
    for array in (numpy.arange(3), numpy.cumsum([True]), numpy.full(2, -1), numpy.zeros(2, int)):
        assert array.dtype == np.int32
    for array in (numpy.arange(3, dtype=np.int64), numpy.append(0, numpy.argsort([2, 1]))):
        assert array.dtype == np.int64


@pytest.mark.parametrize("question", QUESTIONS)
def test_the_answer_is_the_same(question, monkeypatch):
    expected = QUESTIONS[question]()
    narrow(monkeypatch)
    assert_array_equal(QUESTIONS[question](), expected)
