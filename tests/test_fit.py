"""What `fit` accepts, what it refuses, and what it says when there is no answer."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from textbook import Textbook, ranges, simulate, theta

import cpmcore
from cpmcore import ConvergenceWarning, InputError, SeparationWarning

X, Y, FLAGS = simulate(120, 3)
RESULT = cpmcore.fit(X, Y, **FLAGS)


def unaligned(array):
    room = np.zeros(array.nbytes + 1, np.uint8)[1:].view(float).reshape(array.shape)
    room[:] = array
    return room


@pytest.mark.parametrize(
    "form",
    [
        np.asfortranarray,
        lambda a: np.repeat(a, 2, axis=0)[::2],
        lambda a: a[::-1].copy()[::-1],
        lambda a: np.broadcast_to(a, a.shape),
        lambda a: a.astype(">f8"),
        lambda a: a.astype(object),
        lambda a: a.astype(np.longdouble),
        lambda a: a.tolist(),
        lambda a: np.ma.array(a),
        lambda a: pd.DataFrame(a).astype("Float64"),
        unaligned,
    ],
)
def test_any_layout_gives_the_same_fit_and_is_left_alone(form):
    extras = {"weights": np.ones(120), "offset": np.zeros(120)}
    inputs = {k: form(1.0 * v) for k, v in {"X": X, "y": Y, **FLAGS, **extras}.items()}
    before = pickle.dumps([np.array(v, float) for v in inputs.values()])
    assert_allclose(cpmcore.fit(**inputs).beta, RESULT.beta, rtol=1e-12)
    assert pickle.dumps([np.array(v, float) for v in inputs.values()]) == before


def over_the_wire(item):
    """As Dask unpickles: each array stays in its message, read-only and at an odd address."""
    buffers = []
    head = pickle.dumps(item, 5, buffer_callback=buffers.append)
    assert buffers
    return pickle.loads(head, buffers=[memoryview(b"." + b.raw().tobytes())[1:] for b in buffers])


@pytest.mark.parametrize("cluster", [None, np.arange(120) // 2])
@pytest.mark.parametrize("flags", [FLAGS, {}])
def test_what_was_unpickled_in_place_gives_the_same_answers(flags, cluster):
    options = {"weights": 1 + np.arange(120) % 2, "offset": X[:, 0] ** 2, "cluster": cluster}
    result = cpmcore.fit(X, Y, **flags, **options)
    moved = cpmcore.fit(X, over_the_wire(cpmcore.Outcome(Y, **flags)), **options)
    assert_array_equal(moved.beta, result.beta)
    questions = [
        lambda r: r.quantile(X, 0.5, offset=0),
        lambda r: r.cdf(X, 0.0, offset=0) if flags else r.mean(X, offset=0),
        lambda r: r.anova("score" if cluster is None else "wald"),
        lambda r: r.compare_links(),
        lambda r: r.check_slopes().tests,
        lambda r: r.bootstrap(3, seed=1).beta,
        lambda r: r.concordance(),
        lambda r: cpmcore.fit(X, Y, **flags, start=r).beta,
    ]
    early = over_the_wire(result)  # before it has computed anything on demand
    for ask in questions:
        expected = ask(result)
        assert_array_equal(ask(early), expected)
        assert_array_equal(ask(over_the_wire(result)), expected)


@pytest.mark.parametrize(
    "call",
    [
        lambda a, b: cpmcore.fit(X, Y, weights=a, offset=b),
        lambda a, b: cpmcore.fit_many(X, a.to_frame(), offset=b),
        lambda a, b: cpmcore.fit_many(X, a.to_frame(), limit=b.to_frame()),
        lambda a, b: cpmcore.Outcome(a, below=b > 9),
        lambda a, b: cpmcore.Outcome.from_limits(a, lower=b),
        lambda a, b: cpmcore.Outcome.from_intervals(a, b),
        lambda a, b: cpmcore.Outcome.parse(a.astype(str), limit=b),
        lambda a, b: RESULT.log_likelihood(pd.DataFrame(X), b),
        lambda a, b: RESULT.cdf(pd.DataFrame(X), 0, offset=b),
    ],
)
def test_pandas_rows_in_another_order_are_refused(call):
    column = pd.Series(np.arange(1.0, 121))
    with pytest.raises(InputError, match="another order"):
        call(column, column[::-1])


@pytest.mark.parametrize("dtype", ["f2", "f4", "i1", "u8", "?"])
def test_any_dtype(dtype):
    x, y = (X > 0).astype(dtype), (Y + 2).round().astype(dtype)
    assert_array_equal(cpmcore.fit(x, y).beta, cpmcore.fit(x.astype(float), y.astype(float)).beta)


def test_a_binary_outcome_is_logistic_regression():
    result = cpmcore.fit([0, 0, 1, 1], [False, True, False, True], weights=[30, 10, 15, 25])
    assert_allclose(result.beta, np.log(30 * 25 / (10 * 15)))
    assert_allclose(result.beta_se**2, 1 / 30 + 1 / 10 + 1 / 15 + 1 / 25)


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("name", ["X", "y", "weights", "offset"])
@pytest.mark.parametrize("weight", [0, 1])
def test_values_that_are_not_finite(name, bad, weight):
    inputs = {"X": X.copy(), "y": Y.copy(), "weights": np.ones(120), "offset": np.zeros(120)}
    inputs["weights"][2] = weight
    inputs[name][7] = bad
    with pytest.raises(InputError, match=rf"{name} is (missing|infinite) in row 7\b"):
        cpmcore.fit(**inputs)


@pytest.mark.parametrize(
    "change, message",
    [
        ({"X": X[:5]}, "5 rows, but y has 120"),
        ({"X": X[:, :, None]}, "shape"),
        ({"X": X + 0j}, "complex"),
        ({"X": np.ma.masked_greater(X, 2)}, "missing"),
        ({"X": np.where(X > 2, "high", X)}, "must hold numbers, but has 'high'"),
        ({"y": X}, "one value per row"),
        ({"below": [True]}, "1 values for 120 rows"),
        ({"weights": -np.ones(120)}, "negative"),
        ({"weights": np.zeros(120)}, "no rows"),
        ({"weights": np.exp(-9 * X[:, 1] ** 2)}, "under 1e-12 of the total"),
        ({"y": np.where(Y > 0, "severe", "mild")}, "ordered categorical"),
        ({"link": "logistic"}, "link must be one of"),
        ({"names": ["a", "b"]}, "2 entries"),
        ({"names": ["a", "b", "a"]}, "used twice"),
        ({"n_threads": 0}, "n_threads"),
        ({"max_iter": 2.5}, "max_iter"),
        ({"penalty": -1}, "penalty"),
        ({"cov": "robust"}, "cov must be"),
        ({"cluster": np.zeros(120)}, "one value only"),
        ({"start": [1.0]}, "start has 1 slopes"),
        ({"X": pd.DataFrame(X), "y": pd.Series(Y)[::-1]}, "another order"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(InputError, match=message):
        cpmcore.fit(**{"X": X, "y": Y} | change)


@pytest.mark.parametrize(
    "extra, message",
    [
        (np.ones(120), "'x4' is constant"),
        (np.where(Y > 0, 0.3, 0.1 + 0.2), "'x4' is constant"),
        (X[:, 1], "'x4' is collinear with 'x2',"),
        (1e8 * X[:, 0] - 3e7 * X[:, 2] + 5, "'x4' is collinear with 'x1', 'x3',"),
        (np.eye(3)[np.arange(120) % 3], "'x6' is collinear with 'x4', 'x5',"),
        (np.random.default_rng(0).normal(size=(120, 200)), "collinear"),
    ],
)
def test_collinear_columns_are_named(extra, message, link):
    with pytest.raises(InputError, match=message):
        cpmcore.fit(np.c_[X, extra], Y, link=link)


def test_a_column_that_varies_only_where_rows_say_nothing():
    with pytest.raises(InputError, match="'x1' is constant"):
        cpmcore.fit([0, 0, 0, 1], ["1", "2", "3", "<9"])


def separated(X, y, **options):
    with pytest.warns(SeparationWarning) as caught:
        assert not cpmcore.fit(X, y, **options).converged
    assert caught[0].filename == __file__
    return str(caught[0].message).split(":")[0].removeprefix("Separation by ")


def test_separation_names_its_columns(link):
    assert separated([0, 0, 1, 1], [1, 2, 3, 4], link=link) == "'x1'"
    assert separated(np.c_[X, Y], Y, link=link) == "'x4'"
    assert separated(X, X[:, 0] - X[:, 2], link=link) == "'x1', 'x3'"

    group = np.arange(120) % 3
    hidden = cpmcore.Outcome.from_limits(np.where(group == 0, -9, Y), lower=-1.5)
    assert separated(np.c_[X, group == 0], hidden, link=link) == "'x4'"
    assert separated(np.c_[X, group == 1, group == 2], hidden, link=link) == "'x4', 'x5'"


def test_separation_of_a_few_rows_among_many(link):
    x, y, flags = simulate(50_000, link=link)
    rare = np.cumsum(flags["above"]) * flags["above"] == 1
    assert separated(np.c_[x, rare], y, link=link, **flags) == "'x3'"


def test_one_overlap_is_not_separation():
    x = np.arange(400.0)
    assert cpmcore.fit(x, np.where(x == 200, 198.5, x) > 198.7).converged


def test_running_out_of_steps():
    with pytest.warns(ConvergenceWarning, match="max_iter") as caught:
        result = cpmcore.fit(X, Y, max_iter=2)
    assert (result.converged, result.n_iter, caught[0].category) == (False, 2, ConvergenceWarning)
    assert "NO" in str(result.summary())


numbers = st.sampled_from([0.0, 1.0, -1.0, 2.0, 0.5, 3.0, 1e-300, 1e300, -1e18, 5e-324])


@settings(max_examples=400)
@given(
    st.lists(st.tuples(numbers, numbers, numbers, st.integers(0, 2), numbers, numbers), max_size=9),
    st.sampled_from(["logit", "probit", "loglog", "cloglog", "cauchit"]),
    st.sets(st.sampled_from(["weights", "offset"])),
)
def test_any_small_input_fits_or_is_refused(rows, link, extras):
    a, b, y, kind, weights, offset = np.reshape(rows, (-1, 6)).T
    options = {k: v for k, v in {"weights": abs(weights), "offset": offset}.items() if k in extras}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = cpmcore.fit(
                np.c_[a, b], y, below=kind == 1, above=kind == 2, link=link, **options
            )
        except InputError:
            return
    assert result.converged != any(issubclass(w.category, ConvergenceWarning) for w in caught)
    if result.converged:
        assert np.isfinite(result.loglik) and (np.diff(result.alpha) >= 0).all()


def test_the_result_is_immutable_and_its_own():
    x, y, weights = X.copy(), Y.copy(), np.ones(120)
    result = cpmcore.fit(x, y, weights=weights, **FLAGS)
    x[:], y[:], weights[:] = 0, 0, 5
    assert_allclose(result.alpha_se, RESULT.alpha_se)
    assert_allclose(result.loglik_null, cpmcore.fit(None, Y, **FLAGS).loglik)
    with pytest.raises(AttributeError):
        result.beta = 0
    for name in ("alpha", "beta", "beta_cov", "anchors"):
        with pytest.raises(ValueError, match="read-only"):
            getattr(result, name)[0] = 0
    assert pickle.loads(pickle.dumps(result)).anova().equals(result.anova())


def test_tidy():
    table, z = RESULT.tidy(0.9), RESULT.beta / RESULT.beta_se
    assert list(table.index) == ["x1", "x2", "x3"]
    assert_allclose(table["p_value"], 2 * stats.norm.sf(abs(z)))
    assert_allclose(table["conf_low"], RESULT.beta - stats.norm.ppf(0.95) * RESULT.beta_se)
    assert_allclose(RESULT.tidy(0.9, exponentiate=True)["conf_high"], np.exp(table["conf_high"]))
    assert RESULT.aic == pytest.approx(2 * (len(RESULT.alpha) + 3 - RESULT.loglik))


def test_the_summary_counts_limits_stays_short_and_escapes_text():
    summary = cpmcore.fit(X, Y, names=["<b>", "b", "c"], **FLAGS).summary()
    assert f"{(FLAGS['below'] & (Y == -1)).sum()} at <-1;" in str(summary)
    assert "&lt;b&gt;" in summary._repr_html_() and "<th>&lt;" not in str(summary)
    times = np.arange(5000.0)
    text = str(cpmcore.fit(times % 7, times, above=times % 2).summary())
    assert "2,500 at >1 to >4999 (2,500 limits)" in text and len(text) < 800


def test_warm_starts():
    again = cpmcore.fit(X, Y, start=RESULT, **FLAGS)
    assert again.n_iter == 1
    part = cpmcore.Outcome(Y, **FLAGS)[:100]
    for start in (RESULT, RESULT.beta, [500, 0, 0]):
        for link in ("logit", "cloglog"):
            warm = cpmcore.fit(X[:100], part, start=start, link=link)
            assert_allclose(warm.beta, cpmcore.fit(X[:100], part, link=link).beta, atol=1e-10)


def test_ridge_matches_dense_algebra(link):
    x = X * [1, 100, 0.01]
    result = cpmcore.fit(x, Y, penalty=[8, 3, 0], link=link, **FLAGS)
    book, at = Textbook(x, *ranges(Y, **FLAGS), link), theta(result)
    P = np.diag(np.r_[np.zeros(book.K - 1), [8, 3, 0] * x.var(axis=0)])
    assert_allclose(book.scores(at).sum(axis=0), P @ at, atol=1e-7)
    V = np.linalg.inv(book.information(at) + P)
    assert_allclose(result.beta_cov, V[-3:, -3:], rtol=1e-6)
    assert_allclose(result.loglik, book.loglik(at))
    assert_allclose(result.aic, 2 * (np.trace(V @ book.information(at)) - result.loglik))


def test_ridge_is_finite_under_separation(link):
    result = cpmcore.fit([0, 0, 1, 1], [1, 2, 3, 4], penalty=0.5, link=link)
    assert result.converged and 0 < result.beta[0] < 10
    with pytest.raises(InputError, match="not valid with a penalty"):
        result.anova()


def test_a_penalty_without_slopes_changes_nothing():
    assert_array_equal(cpmcore.fit(None, Y, penalty=1).alpha, cpmcore.fit(None, Y).alpha)
