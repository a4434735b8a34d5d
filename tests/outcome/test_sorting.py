"""The sort, the categories and the copy of X, against NumPy, with more threads than cores."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from cpmcore._core.gather import gather
from cpmcore._outcome.encode import encode
from cpmcore._outcome.sort import sort

SHAPES = {
    "normal": lambda z: z,
    "narrow": lambda z: 1e6 + z,
    "skewed": lambda z: np.exp(5 * z),
    "every exponent": lambda z: np.sign(z) * 10.0 ** np.clip(300 * np.sin(9 * z), -323, 308),
    "ties": lambda z: z.round(1),
    "a limit": lambda z: np.maximum(z, 0.3),
    "one wild value": lambda z: np.append(z[1:], 1e300),
    "zeros": lambda z: np.maximum(z, 0.0) ** 9,
    "heavy tails": lambda z: z / np.roll(z, 1) ** 3,
    "sorted": np.sort,
    "reversed view": lambda z: np.sort(z)[::-1],
    "constant": np.ones_like,
}


@pytest.mark.parametrize("threads", [1, 5])
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("n", [1, 2, 25, 1000, 8193, 50_000])
def test_the_sort_is_stable_and_the_categories_are_the_distinct_values(n, shape, threads):
    y = SHAPES[shape](np.random.default_rng(n).normal(size=n))
    keys, order = sort(y, threads)
    assert_array_equal(order, np.argsort(y, kind="stable"))
    values, _, first, last, anchors, _, _ = encode(keys, order, np.zeros(n, np.int8), threads)
    assert_array_equal(values, y[order])
    assert_array_equal(first, last)
    tied = np.diff(values) <= 4 * np.spacing(np.abs(values[1:]))
    assert_array_equal(anchors, values[np.append(True, ~tied)])
    assert_array_equal(first, np.cumsum(np.append(0, ~tied)))


@pytest.mark.parametrize("bad", [np.nan, -np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("n", [9, 20_000])
def test_a_value_that_is_not_finite_is_noticed(n, bad):
    for at in (0, n // 2, n - 1):
        X = np.random.default_rng(0).normal(size=(n, 3))
        X[:, 2] = 1.0
        for column in range(3):
            spoilt = X.copy()
            spoilt[at, column] = bad
            assert sort(spoilt[:, column], 3) is None
            assert not gather(spoilt, np.arange(n), 3)[3]
            assert not gather(np.asfortranarray(spoilt), np.arange(n), 3)[3]


@pytest.mark.parametrize("threads", [1, 5])
@pytest.mark.parametrize("layout", [np.asarray, np.asfortranarray, lambda X: X[::-1, ::-1]])
@pytest.mark.parametrize("n", [1, 2, 40, 63, 5000])
def test_the_copy_of_x(n, layout, threads):
    rng = np.random.default_rng(n)
    X = rng.normal(size=(n, 7)) * [1, 1e-200, 1e200, 1, 0, 0, 0] + [0, 0, 0, 1e9, 0, 0.3, 0.3]
    X[-1, 4] = 7.0  # a rare dummy
    X[::2, 6] = 0.1 + 0.2  # constant but for rounding
    X, order = layout(X), rng.permutation(n)
    Z, centre, scale, finite = gather(X, order, threads)
    constant = np.ptp(X, axis=0) <= 1e-15 * np.abs(centre)
    assert finite
    assert_array_equal(Z, np.where(constant, 0.0, (X[order] - centre) / scale))
    assert_array_equal(np.frexp(scale)[0], 0.5)
    assert (np.abs(Z) < 8).all()
    if n <= 63:
        assert_array_equal(centre, np.sort(X, axis=0)[n // 2])


def test_memory_is_not_lent_again_while_any_view_of_it_lives():
    y = np.random.default_rng(0).normal(size=30_000)
    expected = np.argsort(y)
    views = [sort(y, 1)[1], sort(y, 1)[1][::-1][::-1], memoryview(sort(y, 1)[1])]
    for _ in range(5):
        sort(-y, 1)
    for view in views:
        assert_array_equal(view, expected)


def test_idle_memory_is_bounded():
    tracemalloc.start()
    held = [gather(np.ones((1, 100)), np.zeros(8000 + k, np.int64), 1) for k in range(20)]
    busy = tracemalloc.get_traced_memory()[0]
    del held
    idle = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert busy > 100e6 and idle < 2**26 + 1e6
