"""A large factor's variances, found without its columns, against the fit to those columns."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cpmcore
from cpmcore._covariance import arrays, inverse

N = 700
OPTIONS = {
    "plain": {},
    "clusters": {"cluster": np.arange(N) // 2, "weights": 1 + np.arange(N) % 3},
    "penalty": {"penalty": 2.0, "link": "cloglog"},
    "strata": {"strata": np.arange(N) % 2},
    "robust strata": {"strata": np.arange(N) % 2, "cov": "sandwich"},
    "jackknife": {"cov": "jackknife"},
    "jackknife of strata": {
        "strata": np.arange(N) % 2,
        "cluster": np.arange(N) % 17,
        "cov": "jackknife",
    },
}


def plates(n, count):
    """Simulated rows, of which some lie under a limit and some in an interval."""
    rng = np.random.default_rng(n)
    data = pd.DataFrame({"x": rng.normal(size=n), "plate": rng.integers(0, count, n)})
    y = data.x.to_numpy() + rng.logistic(size=n)
    low = np.where(y < -2, -np.inf, np.where(np.arange(n) % 50, y, np.floor(y)))
    return data, low, np.where(y < -2, -2, np.where(low < y, low + 1, y))


def answers(result, new, **where):
    few, others = new[:3], new[3:6]
    tables = [
        result.cdf(few, [0.0, 1.0], **where),
        result.cdf(new, 0.0, **where),
        result.quantile(few, [0.4, 0.8], **where),
        result.quantile(few, [0.4, 0.8], average=True, **where),
        result.exceedance(few, 1.0, average=True, **where),
        result.quantile(new, 0.5, **where),
        result.contrast(new, new[:1]),
        result.difference(new, new[:1], cdf=0.0, **where),
        result.mean(few, clip=(-2, 2), **where),
        result.difference(few, others, quantile=0.5, **where),
    ]
    one = result.stratum(1) if where else result
    return [one.alpha_se, *(table.select_dtypes("number").to_numpy(float) for table in tables)]


@pytest.mark.filterwarnings("ignore:Few")
@pytest.mark.parametrize("name", OPTIONS)
def test_the_answers_are_those_of_the_columns(monkeypatch, tmp_path, name):
    monkeypatch.setattr(inverse, "LARGE", 0)
    monkeypatch.setattr(arrays, "BLOCK", 7 * N)
    data, *ends = plates(N, 25)
    y, options = cpmcore.Outcome.from_intervals(*ends), OPTIONS[name]
    X = np.c_[data.x, np.eye(25)[data.plate, 1:]]
    result = cpmcore.cpm("y ~ x + C(plate)", data, context={"y": y}, **options)
    assert result._model.covariance.with_border is None
    where = {"strata": 1} if "strata" in options else {}
    expected = answers(cpmcore.fit(X, y, **options), X[:30], **where)
    for _ in "as fitted", "as pickled":
        for found, wanted in zip(answers(result, data[:30], **where), expected, strict=True):
            assert_allclose(found, wanted, rtol=1e-6, atol=1e-9)
        result = pickle.loads(pickle.dumps(result))
    result.save(tmp_path / "model")
    loaded = cpmcore.load(tmp_path / "model").cdf(data[:3], [0.0, 1.0], **where)
    assert_allclose(loaded.select_dtypes("number"), expected[1], rtol=1e-6)


def test_no_array_has_rows_times_levels():
    n, count = 40_000, 400
    data = plates(n, count)[0].assign(y=lambda data: data.x + np.sin(np.arange(n)))
    tracemalloc.start()
    result = cpmcore.cpm("y ~ x + C(plate)", data)
    result.quantile(data[:3], 0.5), result.mean(data[:3]), result.concordance()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.5 * 8 * n * count
