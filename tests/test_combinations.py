"""Each pair of options, and each method on each kind of fit, works or is refused by name."""

import functools
import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cpmcore
from cpmcore import InputError

pytestmark = pytest.mark.filterwarnings("ignore:Few (clusters|rows) ", "ignore:1 of 3 resamples")

N = 240


def cohort():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=N), "z": rng.integers(0, 2, N)})
    data["patient"], data["clinic"] = np.arange(N) // 4, np.arange(N) // 8
    data["lab"], data["batch"] = rng.choice(["a", "b"], N), rng.permutation(N) % 24
    data["w"], data["shift"] = rng.integers(1, 4, N), rng.normal(size=N) / 3
    data["gappy"] = data["x"].where(np.arange(N) % 17 > 0)
    latent = data.x + data.z / 2 + rng.normal(size=N)[data.patient] + rng.logistic(size=N)
    y = data["y"] = (2 * latent).round().clip(-6, 8) + 10
    data["limited"] = np.select([y < 8, y > 15], ["<8", ">15"], y.astype(str))
    data["grade"] = pd.cut(y, [0, 8, 10, 13, 20], labels=["none", "low", "mid", "high"])
    wide = rng.random(N) < 0.5
    data["low"], data["high"] = y - wide * rng.integers(0, 3, N), y + wide * rng.integers(1, 3, N)
    return data


DATA = cohort()
NEW, OTHER = DATA.iloc[[1, 2, 3]], DATA.iloc[[4, 5, 6]]
BETWEEN = cpmcore.Outcome.from_intervals(DATA.low, DATA.high)

OPTIONS = {
    "limits": {"outcome": "limited"},
    "intervals": {"outcome": "BETWEEN"},
    "ordinal": {"outcome": "grade"},
    "many levels": {"terms": "x + z + C(batch)"},
    "missing": {"terms": "gappy + z"},
    "link": {"link": "loglog"},
    "weights": {"weights": "w"},
    "offset": {"offset": "shift"},
    "cluster": {"cluster": "clinic"},
    "sandwich": {"cov": "sandwich"},
    "jackknife": {"cov": "jackknife"},
    "penalty": {"penalty": 3.0},
    "strata": {"strata": "lab"},
    "groups": {"groups": "patient"},
    "slope": {"groups": "patient", "random_slope": "x"},
    "scale": {"scale": "~ z"},
}
PAIRS = [
    (a, b) for a, b in itertools.combinations(OPTIONS, 2) if not OPTIONS[a].keys() & OPTIONS[b]
]
APART = [("jackknife", "scale"), ("groups", "scale"), ("slope", "scale")]
IMPLIED = {("cluster", "sandwich"): "sandwich"}


@functools.cache
def fitted(*names):
    options = {"outcome": "y", "terms": "x + z"}
    for name in names:
        options |= OPTIONS[name]
    return cpmcore.cpm(f"{options.pop('outcome')} ~ {options.pop('terms')}", DATA, **options)


def threshold(result):
    return "low" if result.formula.startswith("grade") else 10


def answers(result):
    cdf = result.cdf(NEW, threshold(result))[["estimate", "conf_low", "conf_high"]]
    return np.r_[result.tidy()[["estimate", "conf_low"]].iloc[0], cdf.to_numpy().ravel()]


@pytest.mark.parametrize("pair", PAIRS, ids=" with ".join)
def test_each_pair_of_options(pair, tmp_path):
    if pair in APART:
        with pytest.raises(InputError, match="scale="):
            fitted(*pair)
        return
    result = fitted(*pair)
    found = answers(result)
    assert result.converged and np.isfinite(found[:2]).all()
    for kept, dropped in (pair, pair[::-1]):
        ignored = np.allclose(found, answers(fitted(kept)), rtol=1e-7, equal_nan=True)
        assert ignored == (IMPLIED.get(pair) == dropped), dropped
    result.save(tmp_path / "model.cpm")
    loaded = cpmcore.load(tmp_path / "model.cpm")
    assert_allclose(answers(loaded), found, rtol=1e-12)
    assert str(loaded.summary()) == str(result.summary())


def smaller(kind):
    options = {"outcome": "y"} | OPTIONS.get(kind, {})
    terms = options.pop("terms", "x + z").replace(" + z", "")
    return cpmcore.cpm(f"{options.pop('outcome')} ~ {terms}", DATA, **options)


def same_lab(rows):
    return rows.assign(lab="a")


METHODS = {
    "summary": lambda r, _: len(r.summary()._repr_html_()),
    "tidy": lambda r, _: r.tidy(exponentiate=True),
    "covariance": lambda r, _: r.covariance() @ r.params,
    "influence": lambda r, _: r.influence(r.params),
    "model_matrix": lambda r, _: r.model_matrix(NEW),
    "grid": lambda r, _: len(r.grid(z=[0, 1])),
    "cdf": lambda r, _: r.cdf(NEW, threshold(r))["conf_low"],
    "exceedance": lambda r, _: r.exceedance(NEW, threshold(r), average=True)["conf_low"],
    "quantile": lambda r, _: r.quantile(NEW, 0.5)[["estimate", "conf_low"]],
    "predict": lambda r, _: r.predict(NEW, cdf=[threshold(r)] * 3)["conf_low"],
    "predict quantiles": lambda r, _: r.predict(NEW, quantile=[0.4, 0.5, 0.6])["conf_low"],
    "simulate": lambda r, _: r.simulate(NEW, seed=0).values,
    "residuals of new rows": lambda r, kind: r.residuals(
        new=NEW, y="grade" if kind == "ordinal" else "limited"
    ),
    "mean": lambda r, _: r.mean(NEW, clip=(8, 15)),
    "probabilities": lambda r, _: r.probabilities(same_lab(NEW)),
    "difference": lambda r, _: r.difference(NEW, OTHER, cdf=threshold(r), average=True)["conf_low"],
    "linear_predictor": lambda r, _: r.linear_predictor(NEW),
    "log_likelihood": lambda r, kind: r.log_likelihood(
        NEW, NEW["grade" if kind == "ordinal" else "y"]
    ),
    "contrast": lambda r, _: r.contrast(NEW.assign(z=1), OTHER.assign(z=1)),
    "prob_index": lambda r, _: r.prob_index(same_lab(NEW), same_lab(OTHER)),
    "averaged prob_index": lambda r, _: r.prob_index(same_lab(NEW), same_lab(OTHER), average=True),
    "anova wald": lambda r, _: r.anova("wald", by="variable"),
    "anova lr": lambda r, _: r.anova("lr"),
    "anova score": lambda r, _: r.anova("score"),
    "lr_test": lambda r, kind: r.lr_test(smaller(kind)),
    "profile_intervals": lambda r, _: r.profile_intervals("z"),
    "compare_links": lambda r, _: r.compare_links(),
    "score_scan": lambda r, _: r.score_scan(np.cos(np.arange(N)))["p_value"],
    "residuals": lambda r, _: r.residuals("quantile", seed=0)[1:17],
    "check_slopes": lambda r, _: r.check_slopes(2).tests["p_value"],
    "concordance": lambda r, _: r.concordance(),
    "validate": lambda r, _: r.validate(3, seed=0),
    "bootstrap": lambda r, _: r.bootstrap(3, seed=0).tidy(),
    "stratum": lambda r, _: r.stratum("a").alpha_se,
    "group_effects": lambda r, _: r.group_effects(),
    "save": lambda r, _: r.save("model.cpm") or cpmcore.load("model.cpm").beta_se,
    "pickle": lambda r, _: answers(pickle.loads(pickle.dumps(r)))[:2],
    "pool quantile": lambda r, _: cpmcore.pool([r, r]).quantile(NEW, 0.5)["conf_low"],
    "pool difference": lambda r, _: cpmcore.pool([r, r]).difference(
        [NEW, NEW], OTHER, cdf=threshold(r), average=True
    )["conf_low"],
    "pool": lambda r, _: cpmcore.pool([r, r]).cdf(NEW, threshold(r))["conf_low"],
}
KINDS = ["plain", *OPTIONS, "saved"]
LIKELIHOOD = ["anova lr", "anova score", "lr_test", "profile_intervals", "score_scan"]
ROWS = [*LIKELIHOOD, "compare_links", "residuals", "check_slopes", "concordance", "bootstrap"]
ROWS += ["validate"]
NOT_WITH_SCALE = ["anova score", "score_scan", "check_slopes", "concordance", "validate"]

# The kinds, the methods that they refuse, and a word that the refusal must hold.
REFUSALS = [
    ({*KINDS} - {"strata"}, ["stratum"], "strata"),
    ({*KINDS} - {"groups", "slope"}, ["group_effects"], "random intercept"),
    (["cluster", "sandwich", "jackknife"], ["anova lr", "lr_test", "profile_intervals"], "robust"),
    (["penalty"], [*LIKELIHOOD, "compare_links", "check_slopes"], "penalty"),
    (["groups", "slope"], ["anova score", "score_scan", "check_slopes"], "groups="),
    (["saved"], [*ROWS, "influence"], "saved model"),
    (["scale"], NOT_WITH_SCALE, "scale="),
    (["ordinal"], ["mean"], "levels"),
]


def test_the_table_has_every_method():
    public = {n for n, m in vars(cpmcore.CPMResult).items() if callable(m) and n[0] != "_"}
    assert public <= {name.split()[0] for name in METHODS}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", KINDS)
def test_each_method_on_each_kind_of_fit(kind, method, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = fitted(kind) if kind in OPTIONS else fitted()
    if kind == "saved":
        result.save("saved.cpm")
        result = cpmcore.load("saved.cpm")
    words = [word for kinds, methods, word in REFUSALS if kind in kinds and method in methods]
    if words:
        with pytest.raises(InputError, match=words[0]):
            METHODS[method](result, kind)
    else:
        answer = METHODS[method](result, kind)
        if isinstance(answer, pd.DataFrame):
            answer = answer.select_dtypes("number")
        assert np.size(answer) and not np.isnan(np.asarray(answer, float)).any()
