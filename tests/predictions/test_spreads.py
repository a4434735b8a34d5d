"""Predictions where each row has a spread of its own: by scale effects, or by a random slope."""

import functools
import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from textbook import LAWS

import cpmcore
from cpmcore import InputError
from cpmcore._predictions import means

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

ENDS = ["estimate", "conf_low", "conf_high"]
NODES, WEIGHTS = np.linspace(-7, 7, 113), stats.norm.pdf(np.linspace(-7, 7, 113)) / 8


def cohort(n=300):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {"x": rng.normal(size=n), "t": rng.uniform(0, 2, n), "id": np.arange(n) // 6}
    )
    own = rng.normal(size=(n, 2))[data.id]
    latent = (
        data.x + data.t / 2 + 1.5 * (own[:, 0] + own[:, 1] * (data.t - 1)) + rng.logistic(size=n)
    )
    data["y"], data["lab"] = (latent / 1.5).round().clip(-2, 4) + 3, rng.choice(["a", "b"], n)
    data["limit"] = rng.choice([0.5, 1.0], n, p=[0.1, 0.9])
    data["load"], data["low"] = (
        np.exp(latent / 3).clip(lower=data.limit),
        np.exp(latent / 3) < data.limit,
    )
    return data


DATA = cohort()
A = pd.DataFrame({"x": [0.3, -1.0, 0.5], "t": [0.2, 1.9, 1.0], "id": [3, 3, 7], "lab": list("aba")})
B = A.assign(x=[1.0, 0.0, -0.4], t=[1.5, 0.1, 1.0])
SHARES = np.array([0.2, 0.3, 0.5])


@functools.cache
def fitted(kind, link="logit", cov=None):
    if kind == "scale":
        return cpmcore.cpm("y ~ x + t", DATA, scale="~ t + x", link=link, cov=cov)
    return cpmcore.cpm("y ~ x + t + (1 + t | id)", DATA, link=link, cov=cov)


class Textbook:
    """Each row's latent outcome as a mixture of shifted and stretched errors, from `params`."""

    def __init__(self, result, params):
        self.law, self.values = LAWS[result.link], result.anchors
        self.alpha, self.beta, self.rest = np.split(params, len(result.alpha) + np.array([0, 2]))

    def parts(self, rows):
        eta, t = rows[["x", "t"]].to_numpy() @ self.beta, rows.t.to_numpy()
        if len(self.rest) == 2:
            return eta, np.exp(rows[["t", "x"]].to_numpy() @ self.rest), 0 * t
        first, second, rho = self.rest
        return eta, 1 + 0 * t, np.sqrt(first**2 + 2 * rho * first * second * t + (second * t) ** 2)

    def at(self, rows, cuts):
        eta, s, sd = (part[:, None, None] for part in self.parts(rows))
        z, weights = (NODES, WEIGHTS) if sd.any() else (np.zeros(1), np.ones(1))
        return self.law.cdf((np.asarray(cuts)[:, None] - eta - sd * z) / s) @ weights

    def cdf(self, rows):
        return self.at(rows, self.alpha)

    def mean(self, rows):
        return self.values[0] + (1 - self.cdf(rows)) @ np.diff(self.values)

    def index(self, a, b):
        """(a, b): by the sum of F_a dF_b over a fine grid."""
        grid = np.sinh(
            np.linspace(-14, 14, 1401) if self.law is LAWS["cauchit"] else np.linspace(-5, 5, 501)
        )
        F, G = self.at(a, grid), self.at(b, grid)
        fine, coarse = ((F[:, k::k] + F[:, :-k:k]) / 2 @ np.diff(G[:, ::k]).T for k in (1, 2))
        return (4 * fine - coarse) / 3


def by_delta_method(result, function):
    params, steps = result.params, 1e-5 * np.eye(len(result.params))
    value = lambda at: np.atleast_1d(function(Textbook(result, at)))  # noqa: E731
    gradient = np.array([(value(params + h) - value(params - h)) / 2e-5 for h in steps])
    return np.c_[value(params), np.sqrt((gradient * (result.covariance() @ gradient)).sum(axis=0))]


AVERAGE = {"average": True, "weights": SHARES}
QUESTIONS = {
    "cdf": (lambda r: r.cdf(A, [2, 4]), lambda m: m.cdf(A)[:, [1, 3]].ravel()),
    "own values": (lambda r: r.predict(A, exceedance=[1, 2, 3]), lambda m: 1 - m.cdf(A).diagonal()),
    "average": (lambda r: r.cdf(A, 3, **AVERAGE), lambda m: SHARES @ m.cdf(A)[:, 2]),
    "mean": (lambda r: r.mean(A), lambda m: m.mean(A)),
    "average mean": (lambda r: r.mean(A, **AVERAGE), lambda m: SHARES @ m.mean(A)),
    "risks": (lambda r: r.difference(A, B, cdf=3), lambda m: (m.cdf(B) - m.cdf(A))[:, 2]),
    "ratio": (
        lambda r: r.difference(A, B, mean=True, ratio=True, **AVERAGE).assign(
            estimate=lambda table: np.log(table.estimate)
        ),
        lambda m: np.log(SHARES @ m.mean(B) / (SHARES @ m.mean(A))),
    ),
}


@pytest.mark.parametrize(("link", "cov"), [("logit", None), ("loglog", "sandwich")])
@pytest.mark.parametrize("kind", ["scale", "slope"])
def test_estimates_and_errors_are_those_of_the_delta_method(kind, link, cov):
    result = fitted(kind, link, cov)
    for name, (ask, function) in QUESTIONS.items():
        found = ask(result)[["estimate", "std_error"]]
        assert_allclose(found, by_delta_method(result, function), 1e-5, 1e-8, err_msg=name)
    cdf = np.c_[np.zeros(3), Textbook(result, result.params).cdf(A), np.ones(3)]
    assert_allclose(result.probabilities(A), np.diff(cdf), atol=1e-7)
    assert_allclose(np.exp(result.log_likelihood(A, [1, 2, 3])), np.diff(cdf).diagonal(), 1e-6)
    assert_allclose(
        result.residuals(new=A, y=[1, 2, 3]), (cdf[:, 1:] + cdf[:, :-1] - 1).diagonal(), 1e-6
    )
    assert_allclose(result.residuals(), result.residuals(new=DATA, y="y"), atol=1e-9)
    medians = result.anchors[(cdf[:, 1:] < 0.5).sum(axis=1)]
    assert_allclose(result.predict(A, method="step")["estimate"], medians)


@pytest.mark.parametrize(
    ("kind", "link"), [*(("scale", link) for link in LAWS), ("slope", "logit")]
)
def test_the_index(kind, link):
    result = fitted(kind, link)
    found = pd.concat([result.prob_index(A, B), result.prob_index(A, B, **AVERAGE)])
    both = lambda pairs: np.append(pairs.diagonal(), SHARES @ pairs @ SHARES)  # noqa: E731
    wanted = by_delta_method(result, lambda m: both(m.index(A, B)))
    assert_allclose(found[["estimate", "std_error"]], wanted, atol=1e-6)
    assert_allclose(result.prob_index(A[:1], B)[ENDS][:1], result.prob_index(A, B)[ENDS][:1])


def test_a_contrast_is_the_log_odds_ratio_within_one_scale():
    result = cpmcore.cpm("y ~ x + t", DATA, scale="~ t")
    other, (beta, _, gamma) = A.assign(x=A.x + 2), result.params[-3:]
    odds = [(1 / result.cdf(rows, 3)["estimate"] - 1) for rows in (A, other)]
    assert_allclose(result.contrast(A, other, exponentiate=True)["estimate"], odds[1] / odds[0])
    gradient = np.zeros((len(result.params), 3))
    gradient[-3], gradient[-1] = 2 * np.exp(-gamma * A.t), -2 * beta * A.t * np.exp(-gamma * A.t)
    errors = np.sqrt((gradient * (result.covariance() @ gradient)).sum(axis=0))
    assert_allclose(result.contrast(A, other)["std_error"], errors)
    with pytest.raises(InputError, match=r"differ in their scale in rows 0, 1.*difference\(\)"):
        result.contrast(A, B)


def everything(result, a, b, **options):
    tables = [
        result.cdf(a, [0.1, 0.7, 1.5, 1e3], **options),
        result.exceedance(a, [0.7, 1.5, 1e3], **AVERAGE, **options),
        result.quantile(a, [0.1, 0.5, 0.9], **options),
        result.quantile(a[::2], [0.3, 0.8], average=True, **options),
        result.mean(a, clip=(0.5, 4), **options),
        result.difference(a, b, exceedance=0.7, **options),
        result.difference(a, b, quantile=0.7, **options),
        result.difference(a, b, mean=True, clip=(1, 4), **AVERAGE, **options),
    ]
    if options.get("given") != "group":
        tables += [result.prob_index(a[::2], b[::2], average=k, **options) for k in (False, True)]
    return pd.concat(tables)[ENDS].to_numpy()


@pytest.mark.parametrize(
    ("formula", "options", "given"),
    [
        ("load ~ x + t", {"scale": "~ t"}, "population"),
        ("load ~ x + t", {"scale": "~ t", "strata": "lab", "cluster": "id"}, "population"),
        ("load ~ x + t + (t | id)", {}, "population"),
        ("load ~ x + t + (t | id)", {}, "group"),
    ],
)
def test_no_answer_depends_on_the_origin_of_a_column_or_on_saving(formula, options, given):
    found = []
    for origin in (0, 100, -100):
        data, a, b = (rows.assign(t=rows.t + origin) for rows in (DATA, A, B))
        result = cpmcore.cpm(formula, data, below="low", **options)
        found.append(everything(result, a, b, given=given))
    if "cluster" not in options:
        result.save(file := io.BytesIO())
        found.append(everything(cpmcore.load(io.BytesIO(file.getvalue())), a, b, given=given))
    for other in found[1:]:
        assert_allclose(other, found[0], rtol=2e-5, atol=1e-7)


def test_a_quantiles_interval_ends_where_the_cdfs_band_reaches_p():
    result = cpmcore.cpm("load ~ x + t", DATA.assign(load=DATA.load + DATA.x / 1e3), scale="~ t")
    found, band = result.quantile(A, 0.8, "step"), result.cdf(A, result.anchors)
    for row, own in band.groupby("row"):
        ends = [own.y[own[end] >= 0.8].min() for end in ("conf_high", "conf_low")]
        assert found.loc[row, ["conf_low", "conf_high"]].tolist() == ends


@pytest.mark.parametrize(
    ("kind", "given"), [("scale", "population"), ("slope", "population"), ("slope", "group")]
)
def test_many_rows_get_the_means_that_few_do(kind, given, monkeypatch):
    data = DATA.assign(y=DATA.x + DATA.y)
    model = {"scale": "~ t + x"} if kind == "scale" else {"groups": "id", "random_slope": "t"}
    result, rows = cpmcore.cpm("y ~ x + t", data, **model), data[:240]
    monkeypatch.setattr(means, "_LARGE", 1)
    many = result.difference(rows, rows.assign(t=0.5), mean=True, given=given)[::120]
    mixed = result.mean(rows[::6], average=True, weights=np.arange(40) % 20 < 1, given=given)
    monkeypatch.setattr(means, "_LARGE", np.inf)
    few = result.difference(rows[::120], rows[::120].assign(t=0.5), mean=True, given=given)
    assert_allclose(many.iloc[:, 1:], few.iloc[:, 1:], rtol=1e-6)
    assert_allclose(mixed, result.mean(rows[::120], average=True, given=given), rtol=1e-6)


def posterior(result, group, rows=DATA):
    """On a fixed grid: the effects (2, nodes), and their weights."""
    z = np.array(np.meshgrid(NODES, NODES)).reshape(2, -1)
    effects, own = np.linalg.cholesky(result.group_cov) @ z, rows[rows.id == group]
    eta = (own[["x", "t"]].to_numpy() @ result.beta)[:, None] + np.c_[own.t**0, own.t] @ effects
    cuts, k = np.r_[-np.inf, result.alpha, np.inf], result.anchors.searchsorted(own.y)[:, None]
    each = stats.logistic.cdf(cuts[k + 1] - eta) - stats.logistic.cdf(cuts[k] - eta)
    weights = each.prod(axis=0) * stats.norm.pdf(z).prod(axis=0)
    return effects, weights / weights.sum()


def test_a_groups_own_forecast():
    result = fitted("slope")
    table, eta = result.cdf(A, 3, given="group"), result.linear_predictor(A)
    for k, row in A.iterrows():
        effects, weights = posterior(result, row.id)
        own = eta[k] + [1, row.t] @ effects
        assert_allclose(
            table["estimate"][k], stats.logistic.cdf(result.alpha[2] - own) @ weights, 1e-5
        )
        assert_allclose(result.linear_predictor(A, given="group")[k], own @ weights, atol=1e-5)
        width = np.ptp(stats.logistic.ppf(table.loc[k, ["conf_low", "conf_high"]].astype(float)))
        assert 1 < width / (2 * 1.96 * np.sqrt(np.cov(own, aweights=weights, ddof=0))) < 1.25
    alone = result.cdf(A[1:2], 3, given="group", average=True)
    assert_allclose(alone["std_error"], table["std_error"][1])
    typical = result.cdf(A[["x", "t"]], 3, given="typical")["estimate"]
    assert_allclose(typical, stats.logistic.cdf(result.alpha[2] - eta))


def test_draws():
    N, result = 3000, fitted("scale")
    drawn = result.simulate(A.loc[np.tile([0, 1], N)], seed=0).values.reshape(N, 2)
    assert_allclose((drawn <= 2).mean(axis=0), result.cdf(A[:2], 2)["estimate"], atol=0.03)

    # New groups with the results of group 3, and then two rows to be drawn.
    result, own = fitted("slope"), DATA[DATA.id == 3]
    rows = pd.concat([pd.concat([own, A[:2]])] * N).assign(id=np.arange(8 * N) // 8)
    drawn = result.simulate(rows, within="y", seed=0).values.reshape(N, 8)
    assert (drawn[:, :6] == own.y.to_numpy()).all()
    wanted = result.cdf(A[:2], 3, given="group")["estimate"]
    assert_allclose((drawn[:, 6:] <= 3).mean(axis=0), wanted, atol=0.03)
    drawn = result.simulate(rows, seed=0).values.reshape(N, 8)
    assert_allclose((drawn[:, 6:] <= 3).mean(axis=0), result.cdf(A[:2], 3)["estimate"], atol=0.03)
    assert np.corrcoef(drawn[:, 6:].T)[0, 1] > 0.1
    again = [result.simulate(A[:2], given="group", seed=seed).values <= 3 for seed in range(400)]
    assert_allclose(np.mean(again, axis=0), wanted, atol=0.08)


@pytest.mark.parametrize("kind", ["scale", "slope"])
def test_an_array_fit_takes_the_spreads_apart(kind):
    X, a, b = (rows[["x", "t"]].to_numpy() for rows in (DATA, A, B))
    name, of = (
        ("scale", lambda X: X[:, ::-1]) if kind == "scale" else ("random_slope", lambda X: X[:, 1])
    )
    result = cpmcore.fit(X, DATA.y, groups=None if kind == "scale" else DATA.id, **{name: of(X)})
    assert_allclose(result.cdf(a, 3, **{name: of(a)}), fitted(kind).cdf(A, 3), 1e-6)
    assert_allclose(result.mean(a, **{name: of(a)[0]})[:1], fitted(kind).mean(A[:1]), 1e-6)
    sides = {name: (of(a), of(b))}
    assert_allclose(
        result.difference(a, b, cdf=3, **sides), fitted(kind).difference(A, B, cdf=3), 1e-6
    )
    assert_allclose(result.prob_index(a, b, **sides), fitted(kind).prob_index(A, B), 1e-6)
    pooled = cpmcore.pool([result] * 2).difference([a, a], b, cdf=3, **{name: [sides[name]] * 2})
    assert_allclose(pooled["estimate"], fitted(kind).difference(A, B, cdf=3)["estimate"], 1e-6)
    for message, ask in {
        f"Pass {name}=": lambda: result.quantile(a, 0.5),
        "has 2 (rows|values)": lambda: result.cdf(a, 3, **{name: of(a)[:2]}),
        "could be for the two rows": lambda: result.prob_index(a[:2], b[:2], **{name: (0, 1)}),
        f"{name}= is given, but": lambda: cpmcore.fit(X, DATA.y).cdf(a, 3, **{name: of(a)}),
        "far from any": lambda: result.cdf(a, 3, **{name: 1e6 * of(a)}),
        f"needs {name}= to be a column": lambda: cpmcore.plots.quantile(result, "x1"),
    }.items():
        with pytest.raises(InputError, match=message):
            ask()


def test_pooled_scale_effects():
    copies = [DATA.assign(t=DATA.t + np.cos(k * DATA.index) / 5) for k in (1, 2, 3)]
    fits = [cpmcore.cpm("y ~ x", copy, scale="~ t") for copy in copies]
    pooled, gammas = cpmcore.pool(fits), [fit.gamma[0] for fit in fits]
    total = np.mean([fit.gamma_se**2 for fit in fits]) + 4 / 3 * np.var(gammas, ddof=1)
    wanted = [np.mean(gammas), np.sqrt(total)]
    assert_allclose(pooled.tidy().loc["scale: t", ["estimate", "std_error"]], wanted)
    assert_allclose(np.r_[pooled.gamma, pooled.gamma_se], wanted)
    assert_allclose(pooled.anova()["p_value"], pooled.tidy()["p_value"], 1e-6)
    assert "scale: t" in str(pooled.summary()) and pooled.beta_cov.shape == (1, 1)
    with pytest.warns(cpmcore.DataWarning, match="own values of 'scale: t'"):
        pooled.cdf(copies[0], 3, average=True)
    with pytest.raises(InputError, match="differ in their scale"):
        cpmcore.pool([fits[0], cpmcore.cpm("y ~ x", copies[1])])
    with pytest.raises(InputError, match="makes other columns"):
        cpmcore.pool(cpmcore.cpm("y ~ x", copy, scale="~ center(t)") for copy in copies)


@pytest.mark.parametrize("rank", [0, 1])
def test_a_singular_covariance_predicts_as_any_other(rank):
    t = np.tile([0.0, 1.0, 2.0, 3.0], 20)
    data = pd.DataFrame({"t": t, "id": np.arange(80) // 4, "y": np.tile([1.0, 3, 2, 4], 20)})
    data["y"] += rank * (data.id % 3)
    result, rows = cpmcore.cpm("y ~ t + (t | id)", data), data[:4]
    assert np.linalg.matrix_rank(result.group_cov, 1e-9) == rank
    w = np.c_[np.ones(4), rows.t]
    sd = np.sqrt(np.diag(w @ result.group_cov @ w.T))
    below = result.alpha[1] - result.beta[0] * t[:4]
    wanted = stats.logistic.cdf(below[:, None] - sd[:, None] * NODES) @ WEIGHTS
    assert_allclose(result.cdf(rows, 2)["estimate"], wanted, atol=1e-9)
    for given in ("population", "group"):
        for table in (result.mean(rows, given=given), result.quantile(rows, 0.5, given=given)):
            assert np.isfinite(table[ENDS]).all(axis=None)
        assert (result.simulate(rows, within=["<3"] * 4, given=given, seed=0).values < 3).all()
        assert result.predict(rows[:0], mean=True, given=given).empty
    index = result.prob_index(rows, rows[::-1].reset_index(), average=True)
    assert_allclose(index[["estimate", "std_error"]], [[0.5, 0]], atol=1e-9)
