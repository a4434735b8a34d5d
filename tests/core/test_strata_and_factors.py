"""Strata and coded factors in the compiled solver, against dense algebra."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from textbook import LAWS, Textbook

import cpmcore
from cpmcore._core import identification, start
from cpmcore._core.newton import maximize
from cpmcore._core.problem import Factor, Problem, Status, joined


def stratum(n, link, rng, digits=1, spans=0, blank=0):
    """Two columns, limits on both sides, some spans, and some rows that say nothing."""
    X = rng.normal(size=(n, 2)) + rng.normal()
    y = (X @ [0.8, -0.4] + LAWS[link].ppf(rng.random(n))).round(digits)
    _, measured, last = np.unique(y, return_index=True, return_inverse=True)
    first = np.where(rng.random(n) < 0.3, 0, last)
    first[measured] = last[measured]
    K = int(last.max()) + 1
    above, low = rng.integers(0, K, n // 10), rng.integers(1, max(K - 3, 2), spans)
    first = np.r_[first, above, low, np.zeros(blank, np.int64)]
    last = np.r_[last, np.full(len(above), K - 1), low + 2, np.full(blank, K - 1)]
    X = np.r_[X, rng.normal(size=(len(first) - n, 2))]
    return Problem(link, K, first, last, X).arranged()[0]


def join(parts):
    bare, moved = joined(parts[0].link, parts, [part.n_categories for part in parts])
    X = np.concatenate([part.X for part in parts])
    return bare._replace(X=X if moved is None else X[moved])


def fitted(problem, threads=1):
    solution = maximize(problem, *next(start.starting_values(problem, threads)), 50, threads)
    assert solution.status == Status.CONVERGED
    return solution


def by_the_book(problem, cut, beta):
    """The log-likelihood, score and information, in the finite cuts and then the slopes."""
    finite, p = np.flatnonzero(np.isfinite(cut)), len(beta)
    loglik, score = 0.0, np.zeros(len(finite) + p)
    information = np.zeros((len(score), len(score)))
    for low, high in zip(problem.bounds()[:-1], problem.bounds()[1:], strict=True):
        part = problem.take(np.flatnonzero((problem.first >= low) & (problem.first < high))).dense()
        own = np.r_[np.flatnonzero((finite > low) & (finite < high)), len(finite) + np.arange(p)]
        if len(own) > p:
            extras = {"weights": part.weights, "offset": part.offset}
            book = Textbook(part.X, part.first - low, part.last - low, part.link, **extras)
            at = np.r_[cut[finite], beta][own]
            loglik += book.loglik(at)
            score[own] += book.scores(at).sum(0)
            information[np.ix_(own, own)] += book.information(at)
    return loglik, score, information


def assert_at_the_maximum(problem, solution):
    loglik, score, information = by_the_book(problem, solution.cut, solution.beta)
    V, p = np.linalg.inv(information), len(solution.beta)
    assert_array_equal(np.isinf(solution.cut), problem.infinite())
    assert_allclose(V @ score / np.sqrt(V.diagonal()), 0, atol=1e-8)
    assert_allclose(solution.loglik, loglik, rtol=1e-11)
    assert_allclose(solution.beta_cov, V[-p:, -p:], rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("spans", [0, 5])
def test_strata_of_every_size_share_their_slopes(link, spans):
    rng = np.random.default_rng(spans)
    sizes = [1, 1500, 2, 1, 1, 3, 300, 40, 1]
    digits = 0 if link == "cauchit" else 1
    parts = [stratum(n, link, rng, digits, spans * (n > 99), blank=n % 3) for n in sizes]
    problem = join(parts)
    assert problem.n_intercepts == sum(part.n_categories - 1 for part in parts)
    assert problem.spans().sum() == sum(part.spans().sum() for part in parts) == 2 * spans
    problem = problem._replace(weights=rng.uniform(0.5, 2, len(problem.first)))
    assert_at_the_maximum(problem, fitted(problem))


def test_rows_that_say_nothing_may_stand_anywhere():
    rng = np.random.default_rng(0)
    problem = join([stratum(n, "logit", rng, blank=30) for n in (600, 50, 600)])
    place = np.arange(len(problem.first), dtype=float)
    place[~problem.informative()] = rng.uniform(-9, len(place) + 9, (~problem.informative()).sum())
    mixed = fitted(problem.take(np.argsort(place)))
    assert_allclose(mixed.cut, fitted(problem).cut, atol=1e-10)


def test_a_large_offset_that_differs_between_strata_is_taken_up(link):
    rng = np.random.default_rng(1)
    problem = join([stratum(n, link, rng) for n in (80, 1, 60)])
    shift = np.array([900.0, 5.0, -40.0])
    offset = shift[problem.stratum_of(problem.first)] + 30 * problem.X[:, 0]
    plain, moved = fitted(problem), fitted(problem._replace(offset=offset))
    assert_allclose(moved.beta, plain.beta - [30, 0], atol=1e-7)
    assert_allclose(moved.cut, plain.cut + np.repeat(shift, np.diff(problem.strata)), atol=1e-6)
    wild = problem._replace(offset=8 * np.sin(np.arange(len(offset))))
    assert np.isfinite(fitted(wild).loglik)


def test_thousands_of_copies_of_a_stratum_give_its_own_fit():
    """Each has spans, so the joints number in the tens of thousands."""
    part = stratum(14, "probit", np.random.default_rng(3), spans=3)
    alone, problem = fitted(part), join([part] * 5000)
    one, two = fitted(problem), fitted(problem, threads=2)
    assert_allclose(one.cut, np.tile(alone.cut, 5000), atol=1e-9)
    assert_allclose(one.beta_cov * 5000, alone.beta_cov, rtol=1e-6)
    assert_array_equal(np.r_[one.cut, one.beta_cov.flat], np.r_[two.cut, two.beta_cov.flat])


@pytest.mark.parametrize("spans", [0, 20])
def test_large_strata_start_from_a_subsample(spans):
    rng = np.random.default_rng(4)
    shapes = (30_000, 9), (3, 9), (1, 9), (9000, -1), (20_000, 2)
    problem = join([stratum(n, "logit", rng, d, spans * (d > 0 and n > 9)) for n, d in shapes])
    starts = list(start.starting_values(problem, 1))
    starts.append(start.near(problem, np.array([0.7, -0.3]), None))
    piloted, plain, warm = (maximize(problem, *point, 50) for point in starts)
    assert piloted.n_iter < plain.n_iter or spans
    for other in (piloted, warm):
        assert_allclose(np.r_[other.cut, other.beta], np.r_[plain.cut, plain.beta], atol=1e-8)


def test_joining_keeps_the_soft_categories():
    part = SimpleNamespace(first=np.array([0, 0, 1, 2]), last=np.array([0, 1, 2, 2]))
    part.soft = np.array([1])
    problem, moved = joined("logit", [part, part], [3, 3])
    assert moved is None
    assert_array_equal(problem.soft, [1, 5])
    assert_array_equal(problem.tops(), [1, 2, 1, 2, 5, 6, 5, 6])


def with_factor(problem, n_columns, at, rng):
    """Weights, an offset, and a factor whose codes lean on the outcome."""
    n = len(problem.first)
    lean = problem.tops() * n_columns // problem.n_categories
    codes = np.where(rng.random(n) < 0.2, lean, rng.integers(0, n_columns + 1, n))
    return problem._replace(
        factor=Factor(codes, n_columns, at),
        weights=rng.uniform(0.5, 2, n),
        offset=rng.normal(size=n) / 5,
    )


@pytest.mark.parametrize(
    ("sizes", "digits", "spans", "n_columns", "at"),
    [([400], 9, 0, 7, 1), ([2500], 0, 0, 60, 0), ([900, 1, 2, 300], 1, 6, 13, 2)],
)
def test_a_coded_factor_gives_the_dense_maximum(link, kernels, sizes, digits, spans, n_columns, at):
    rng = np.random.default_rng(n_columns)
    parts = [stratum(n, "logit", rng, digits, spans * (n > 9), blank=2) for n in sizes]
    problem = with_factor(join(parts)._replace(link=link), n_columns, at, rng)
    assert_at_the_maximum(problem, fitted(problem))


@pytest.mark.parametrize("dense", [0, 2])
def test_a_penalised_factor_takes_the_steps_of_its_dense_columns_on_any_threads(dense):
    rng = np.random.default_rng(dense)
    problem = stratum(9000, "probit", rng, 3)
    problem = with_factor(problem.keep_columns(np.arange(dense)), 50, dense // 2, rng)
    problem = problem._replace(penalty=rng.uniform(0, 9, problem.n_slopes))
    cut, beta = next(start.starting_values(problem, 1))
    one, three = (maximize(problem, cut.copy(), beta, 2, threads) for threads in (1, 3))
    written_out = maximize(problem.dense(), cut.copy(), beta, 2)
    for ours, same, theirs in zip(one, three, written_out, strict=True):
        assert_array_equal(ours, same)
        assert_allclose(ours, theirs, rtol=1e-7, atol=1e-10)


def test_a_factor_answers_as_its_dense_columns_do():
    rng = np.random.default_rng(5)
    problem = with_factor(stratum(60, "logit", rng), 4, 1, rng)
    X, beta = problem.dense().X, rng.normal(size=(6, 3))
    assert_array_equal(X[:, 1:5], problem.factor.codes[:, None] == [1, 2, 3, 4])
    assert_array_equal(X[:, [0, 5]], problem.X)
    assert_array_equal(X.T, [problem.column(k) for k in range(6)])
    assert_allclose(problem.times(beta), X @ beta)
    assert_allclose(problem.factor.variances(None), X[:, 1:5].var(axis=0))
    for kept in ([], [0, 5], [2, 4, 5], [0, 1]):
        kept = np.array(kept, np.int64)
        assert_array_equal(problem.keep_columns(kept).dense().X, X[:, kept])


def plates(n=4000, count=60):
    """Simulated rows on plates, a fifth of them under a limit of -2."""
    rng = np.random.default_rng(n)
    data = pd.DataFrame({"x": rng.normal(size=n), "plate": rng.integers(0, count, n)})
    return data.assign(y=np.maximum(data.x + rng.logistic(size=n), -2))


def by_plate(data, more="", **options):
    return cpmcore.cpm("y ~ x + C(plate)" + more, data, below=data.y == -2, **options)


@pytest.fixture
def never_written_out(monkeypatch):
    def dense(problem):
        assert problem.factor is None
        return problem

    monkeypatch.setattr(Problem, "dense", dense)


@pytest.mark.parametrize("cluster", [None, np.arange(4000) // 2])
def test_a_summary_needs_no_columns_for_the_plates(never_written_out, cluster):
    assert "C(plate)[T.59]" in str(by_plate(plates(), cluster=cluster).summary())


@pytest.mark.parametrize(("hidden", "named"), [([7], [7]), ([3, 59], [3, 59]), ([0], range(1, 60))])
def test_separated_plates_are_found_from_their_codes(never_written_out, hidden, named):
    data = plates()
    data.loc[data.plate.isin(hidden), "y"] = -2
    with pytest.warns(cpmcore.SeparationWarning):
        problem = by_plate(data)._model.sample.problem
    assert identification.separating_columns(problem) == list(named)


@pytest.mark.parametrize(
    ("more", "strata", "message"),
    [
        (" + shifted", None, r"is collinear with 'x', 'C\(plate\)\[T.9\]',"),
        (" + day", None, r"'day' is collinear with 'C\(plate\)"),
        ("", lambda plate: plate == 5, r"'C\(plate\)\[T.5\]' is constant within strata"),
        ("", lambda plate: plate > 57, r"T.59\]' is collinear with 'C\(plate\)\[T.58\]' within"),
    ],
)
def test_collinear_plates_are_found_from_their_codes(never_written_out, more, strata, message):
    data = plates()
    data["shifted"], data["day"] = data.x + (data.plate == 9), data.plate // 7
    with pytest.raises(cpmcore.InputError, match=message):
        by_plate(data, more, strata=strata and strata(data.plate))


@pytest.mark.parametrize("hidden", [0, 7])
@pytest.mark.parametrize("link", ["logit", "probit", "loglog", "cloglog"])  # with one maximum
def test_a_separated_plate_leaves_the_other_slopes_right(link, hidden):
    data = plates(600, 50)
    data.loc[data.plate == hidden, "y"] = -2
    with pytest.warns(cpmcore.SeparationWarning):
        result = by_plate(data, link=link)
    rest = by_plate(data[data.plate != hidden], link=link)
    assert_allclose([result.beta[0], result.beta_se[0]], [rest.beta[0], rest.beta_se[0]], 1e-6)
