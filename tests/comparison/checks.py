"""What is compared, through public calls alone. To add a check, write a function of a `Pair`."""

from dataclasses import replace

import numpy as np
from scipy import special
from textbook import gradient

import cpmcore
from comparison.dense import Dense, OutOfReach
from comparison.draws import present, stream
from comparison.pair import ERROR, ESTIMATE, close

CHECKS = []


def check(chance, needs_rows=False):
    """Each draw makes the check with this chance; and again after saving, unless it needs rows."""

    def register(function):
        function.chance, function.needs_rows = chance, needs_rows
        CHECKS.append(function)
        return function

    return register


# The fit


@check(1)
def estimates(pair):
    result, model, theta, unit = pair.result, pair.model, pair.theta, pair.unit
    close("loglik", result.loglik, pair.point.loglik, pair.loglik_tolerance)
    for own, s in pair.strata():
        close("anchors", own.anchors, model.categories[s].anchors, 1e-9)
        pair.agree("alpha", own.alpha, own.alpha_se, theta[model.alphas[s]], unit[model.alphas[s]])
    pair.agree("beta", result.beta, result.beta_se, theta[model.beta], unit[model.beta])
    if pair.options.scale:
        pair.agree("gamma", result.gamma, result.gamma_se, theta[model.gamma], unit[model.gamma])
    if pair.has_errors:
        expected = pair.errors.covariance[model.beta, model.beta]
        size = np.sqrt(np.maximum(expected.diagonal(), pair.errors.bread.diagonal()[model.beta]))
        close("beta_cov", result.beta_cov, expected, 2 * ERROR[pair.effects] * np.outer(size, size))
    shrunk = model.ridge @ pair.errors.bread.diagonal()
    aic = 2 * (pair.whole.size - shrunk - pair.point.loglik)
    close("aic", result.aic, aic, 2 * pair.loglik_tolerance + 4 * ERROR[pair.effects] * shrunk)


@check(1)
def spread_of_groups(pair):
    if not pair.effects:
        return
    result, k = pair.result, pair.model.lower.start
    error = result.group_sd_se
    if pair.effects == 2:
        lower = pair.model.lower

        def covariance(entries):
            L = pair.model.L(np.r_[pair.theta[:k], entries])
            return L @ L.T

        gradients = gradient(covariance, pair.theta[lower]) @ pair.unit[lower]
        pair.agree("group_cov", result.group_cov, None, covariance(pair.theta[lower]), gradients)
    if not pair.smooth[k]:
        error = None
    elif result.group_sd == 0:  # where every score vanishes, so the error is the model's
        by_model = np.sqrt(pair.errors.bread[k, k])
        close("error of group_sd", error, by_model, ERROR[pair.effects] * by_model)
        error = None
    pair.agree("group_sd", result.group_sd, error, abs(pair.theta[k]), pair.unit[k])


@check(0.25)
def group_effects(pair):
    """Near a spread of zero the error has a third part, so there it has only a lower bound."""
    if not pair.effects:
        return
    table, (mean, variance, gradients) = pair.result.group_effects(), pair.point.effects()
    table = table.sort_index()
    names = [("estimate", "std_error"), ("slope", "slope_std_error")][: pair.effects]
    for j, (estimate, error) in enumerate(names):
        pair.agree(f"group's {estimate}", table[estimate], None, mean[:, j], gradients[:, j])
        if not pair.has_errors:
            continue
        least, found = np.sqrt(variance[:, j] + pair.errors.of(gradients[:, j]) ** 2), table[error]
        far = pair.theta[-1] ** 2 > 150 * pair.errors.bread[-1, -1]
        # A robust error takes the intercepts' part along the kept directions alone.
        tolerance = ERROR[pair.effects] * (1 if pair.options.cov == "model" else 10)
        found = found if far else np.minimum(found, least)
        close(f"group's {error}", found, least, tolerance * least + 1e-6)


@check(0.25)
def degrees_of_freedom(pair):
    """Beyond 300 clusters the library counts the lesser ones together."""
    if pair.options.cov == "jackknife" and pair.has_errors and len(pair.result.beta):
        expected = pair.errors.df()
        tolerance = ERROR[pair.effects] if len(set(pair.errors.cluster)) <= 300 else 0.2
        close("df", pair.result.tidy()["df"], expected, 10 * tolerance * expected)


# For tools that build on cpmcore


@check(0.3)
def params_and_covariance(pair):
    """Robust errors of several intercepts at once need the rows."""
    expected, jacobian = pair.params
    pair.agree("params", pair.result.params, None, expected, jacobian)
    if pair.has_errors and pair.level:
        vectors = pair.vectors()
        found = pair.result.covariance() @ vectors
        own = vectors.T @ jacobian
        for what, rows, product in (
            ("its product", jacobian[pair.smooth], found[pair.smooth]),
            ("its quadratic form", own, vectors.T @ found),
        ):
            tolerance = 2 * ERROR[pair.effects] * np.outer(pair.size(rows), pair.size(own))
            expected = rows @ pair.errors.covariance @ own.T
            close(f"covariance(), {what}", product, expected, tolerance + 1e-12)


@check(0.2, needs_rows=True)
def influence(pair):
    vectors, jacobian = pair.vectors(), pair.params[1]
    for given, gradients in ((None, pair.unit[pair.model.beta]), (vectors, vectors.T @ jacobian)):
        found, expected = pair.result.influence(given), pair.errors.influence @ gradients.T
        if pair.effects:
            found = found[pair.result.group_effects().index.argsort()]
        else:
            used = pair.draw.given.weight > 0
            assert not found[~used].any(), "a row that was left out has influence"
            found = found[used]
        close("influence", found, expected, ERROR[pair.effects] * pair.size(gradients) + 1e-12)


@check(0.25, needs_rows=True)
def likelihood(pair):
    """Away from the maximum, and with every category, whether or not the fit gave it mass."""
    draw, o = pair.draw, pair.options
    if o.strata > 1 or pair.model.size > pair.model.beta.stop:
        return
    model, used, rng = Dense(draw.rows, o.link), draw.given.weight > 0, stream(draw.seed, "at")
    theta, X = model.start(), draw.rows.X
    theta[model.beta] = rng.normal(size=X.shape[1]) / X.std(axis=0).clip(1e-6) / (2 + X.shape[1])
    theta[model.alphas[0]] += X.mean(axis=0) @ theta[model.beta]
    point, weights = model.at(theta), present(weights=(o.weights, draw.given.weight))
    compiled = cpmcore.Likelihood(draw.given.X, **draw.outcome(), link=o.link, **weights)
    here = compiled.at(theta, **draw.about(draw.given))
    H, size = point.information, np.sqrt(abs(point.information.diagonal()) + 1e-12)
    close("Likelihood's anchors", compiled.anchors, model.categories[0].anchors, 1e-9)
    close("Likelihood's loglik", here.loglik, point.loglik, pair.loglik_tolerance)
    close("gradient", here.gradient, point.gradient, 1e-7 * size)
    close("information", here.information.toarray(), H, 1e-7 * np.outer(size, size))
    (a, b), (uu, uv, vv) = point.terms.by_ends, point.terms.by_ends_twice
    by_row = {"row_loglik": np.log(point.terms.P), "eta_gradient": -a - b}
    for name, values in (by_row | {"eta_information": -uu - 2 * uv - vv}).items():
        expected = np.zeros(len(used))
        expected[used] = draw.rows.weight * values[:, 0]
        close(name, getattr(here, name), expected, 1e-7 * (1 + abs(expected)))
    least = np.linalg.eigvalsh(H / np.outer(size, size))
    if abs(least).min() > 1e-6 and (
        least.min() > 0 or not len(model.may_be_empty) + bool(o.intervals)
    ):
        v = size * rng.normal(size=len(size))
        expected = size * np.linalg.solve(H, v)
        close("solve", size * here.solve(v), expected, 1e-6 * abs(expected).max())


@check(0.05)
def model_matrix(pair):
    close("model_matrix", pair.result.model_matrix(pair.draw.covariates(pair.new)), pair.new.X, 0)


# Other fits


def refitted(pair, what, found, model):
    """A log-likelihood against the dense fit from its own start. Where there may be several maxima
    the library's may be the higher, and where the manual says so it may be the lower."""
    try:
        expected = model.maximum().objective
    except OutOfReach:
        assert not model.is_concave, f"{what}: the dense fit finds no maximum"
        pair.notes.add(f"no {what}, which the dense fit does not reach")
        return
    if abs(found - expected) > pair.loglik_tolerance and not model.is_concave:
        may_be_lower = model.link == "cauchit" or model.rows.S.size
        assert found > expected or may_be_lower, f"{what}: {found}, not {expected}"
        pair.notes.add(f"{'a higher' if found > expected else 'a lower'} maximum as {what}")
    else:
        close(what, found, expected, pair.loglik_tolerance)


@check(0.25)
def null_model(pair):
    refitted(pair, "null model", pair.result.loglik_null, pair.whole.without_slopes())


@check(0.15, needs_rows=True)
def highest_maximum(pair):
    if not pair.whole.is_concave:
        refitted(pair, "fit", pair.point.objective, pair.whole)


@check(0.3, needs_rows=True)
def likelihood_ratio(pair):
    o, rows = pair.options, pair.whole.rows
    if 1 <= o.slopes <= 3 and o.cov == "model" and not pair.model.ridge.any():
        smaller = pair.result.loglik - pair.result.anova()["statistic"].iloc[0] / 2
        refitted(pair, "smaller model", smaller, Dense(replace(rows, X=rows.X[:, 1:]), o.link))


# Predictions


@check(0.3)
def probabilities(pair):
    if len(y := pair.values(pair.new, 3)):
        P, gradients = pair.cdf(pair.new, pair.under(pair.new, y))
        pair.predicts("cdf", pair.ask("cdf", pair.new, y), P.ravel(), np.vstack(gradients))


@check(0.15)
def average_probability(pair):
    rows, weights = pair.new, np.array([1.0, 2.0, 0.5])
    if len(y := pair.values(rows, 3)[-2:-1]):
        P, gradients = pair.cdf(rows, pair.under(rows, y))
        level = pair.level if pair.effects or len(set(rows.stratum)) > 1 else 0.95
        table = pair.ask("exceedance", rows, y, level, average=True, weights=weights)
        P, gradients = (np.average(each, 0, weights) for each in (P, gradients))
        pair.predicts("average exceedance", table, 1 - P, gradients, level)


@check(0.2)
def means(pair):
    if clip := pair.clip(pair.new):
        table = pair.ask("mean", pair.new, pair.level, clip=clip)
        pair.predicts("mean", table, *pair.mean(pair.new, clip), pair.level)


@check(0.1)
def average_mean(pair):
    if clip := pair.clip(pair.new):
        table = pair.ask("mean", pair.new, pair.level, clip=clip, average=True)
        expected = (each.mean(axis=0, keepdims=True) for each in pair.mean(pair.new, clip))
        pair.predicts("average mean", table, *expected, pair.level)


@check(0.2)
def quantiles(pair):
    """Where few rows are at risk, an interval is wider than the delta method's bands make it."""
    rows, p = pair.alike, np.array([0.2137, 0.5123, 0.8071])
    anchors = pair.model.categories[rows.stratum[0]].anchors
    P, gradients = pair.cdf(rows, np.tile(np.arange(1, len(anchors)), (len(rows), 1)))
    table = pair.ask("quantile", rows, p, "step")

    def inverse(P):
        return anchors[(P[:, None] < p[:, None]).sum(axis=2)].ravel()

    slack = ESTIMATE[pair.effects]
    found, least, most = table["estimate"].to_numpy(), inverse(P + slack), inverse(P - slack)
    close("quantile", found, found.clip(least, most), 1e-9)
    if pair.has_errors and not pair.effects:
        law = pair.model.law
        t = law.ppf(P.clip(1e-9, 1 - 1e-9))
        reach = 1.959 * pair.errors.of(gradients) / law.pdf(t)
        # From the estimate outward, the first crossing.
        under = P[:, None] < p[:, None]
        short = under & (law.cdf(t + reach)[:, None] < p[:, None])
        past = ~under & (law.cdf(t - reach)[:, None] >= p[:, None])
        j = np.arange(len(anchors) - 1)
        low = anchors[np.where(short, j + 1, 0).max(axis=2)].ravel()
        high = anchors[np.where(past, j, len(j)).min(axis=2)].ravel()
        close("quantile's conf_low", np.maximum(table["conf_low"], low), low, 1e-9)
        close("quantile's conf_high", np.minimum(table["conf_high"], high), high, 1e-9)


def moved(rows):
    """Each row with the covariates of the next."""
    return replace(rows, X=np.roll(rows.X, 1, axis=0))


def difference(pair, what, quantity, level, **asked):
    """Of a quantity for each row: row by row or between averages, and as a ratio or not."""
    a, b, (average, ratio) = pair.new, moved(pair.new), divmod(pair.draw.seed % 4, 2)
    (A, dA), (B, dB) = (
        [each.mean(axis=0, keepdims=True) if average else each for each in quantity(rows)]
        for rows in (a, b)
    )
    ratio = ratio and min(A.min(), B.min()) > 1e-6
    asked |= {"level": level, "average": bool(average), "ratio": bool(ratio)}
    table = pair.ask("difference", a, pair.draw.covariates(b), **asked)
    if ratio:
        table = {"estimate": np.log(table["estimate"]), "std_error": table["std_error"]}
        A, dA, B, dB = np.log(A), dA / A[:, None], np.log(B), dB / B[:, None]
    pair.predicts(f"{'ratio' if ratio else 'difference'} of {what}", table, B - A, dB - dA, level)


@check(0.1)
def difference_of_probabilities(pair):
    def cdf(rows):
        return [each[:, 0] for each in pair.cdf(rows, pair.under(rows, y))]

    if len(y := pair.values(pair.new, 3)[-2:-1]):
        difference(pair, "CDFs", cdf, pair.level, cdf=y[0])


@check(0.07)
def difference_of_means(pair):
    if clip := pair.clip(pair.new):
        mean = lambda rows: pair.mean(rows, clip)  # noqa: E731
        difference(pair, "means", mean, pair.level, mean=True, clip=clip)


@check(0.1)
def contrasts(pair):
    a, b = pair.new, moved(pair.new)
    gradients = (b.X - a.X) @ pair.unit[pair.model.beta]
    spread = np.exp(a.S @ pair.theta[pair.model.gamma])
    expected, gradients = gradients @ pair.theta / spread, gradients / spread[:, None]
    gradients[:, pair.model.gamma] = -expected[:, None] * a.S
    scale = {name: value for name, value in pair.draw.about(a).items() if name == "scale"}
    table = pair.result.contrast(*map(pair.draw.covariates, (a, b)), **scale)
    pair.agree("contrast", table["estimate"], table["std_error"], expected, gradients)


@check(0.1)
def probabilistic_index(pair):
    """P(Y_a < Y_b) = E F((delta + s_b e + tau z) / s_a), by the tanh-sinh and trapezoid rules."""
    a, b, model = pair.new[:1], pair.new[1:2], pair.model
    far = int(abs((b.X - a.X)[0] @ pair.theta[model.beta]))
    x = np.linspace(-3, 3, (401 if pair.effects else 1601) + 150 * far)
    e = model.law.ppf(special.expit(np.pi * np.sinh(x)))
    by_e = special.softmax(np.log(np.cosh(x)) - 2 * np.log(np.cosh(np.pi / 2 * np.sinh(x))))

    def parts(theta):
        spreads = np.exp(np.r_[a.S, b.S] @ theta[model.gamma])
        tau = np.linalg.norm(np.r_[a.R, b.R] @ model.L(theta))
        return np.r_[(b.X - a.X) @ theta[model.beta], spreads, tau]

    tau = parts(pair.theta)[-1]
    z = np.linspace(-7, 7, 25 + int(20 * tau))[:, None] if pair.effects else np.zeros((1, 1))

    def index(parts):
        delta, s_a, s_b, tau = parts
        by_z = special.softmax(-(z[:, 0] ** 2) / 2)
        return by_z @ model.law.cdf((delta + s_b * e + tau * z) / s_a) @ by_e

    def of_rest(rest):
        return parts(np.r_[pair.theta[: model.beta.stop], rest])

    by_parts, gradients = gradient(index, parts(pair.theta)), np.zeros((1, model.size))
    gradients[:, model.beta] = by_parts[0] * (b.X - a.X)
    if len(rest := pair.theta[model.beta.stop :]):
        gradients[:, model.beta.stop :] = by_parts @ gradient(of_rest, rest)
    of_a, of_b = map(pair.draw.about, (a, b))
    each = {name: (of_a[name], of_b[name]) for name in of_a.keys() & {"scale", "random_slope"}}
    table = pair.result.prob_index(*map(pair.draw.covariates, (a, b)), **each)
    expected = [index(parts(pair.theta))]
    pair.agree("prob_index", table["estimate"], table["std_error"], expected, gradients)


@check(0.05)
def categories(pair):
    rows, K = pair.alike, pair.model.K[pair.alike.stratum[0]]
    if K <= 200:
        P, gradients = pair.cdf(rows, np.tile(np.arange(K + 1), (len(rows), 1)))
        found = pair.ask("probabilities", rows)
        pair.agree("probabilities", found, None, np.diff(P), np.diff(gradients, axis=1))


@check(0.1)
def likelihood_of_rows(pair):
    rows, first, last, outcome = pair.fitted_rows()
    P, gradients = pair.point.probability(rows, first, last, pair.options.given)
    found = pair.ask("log_likelihood", rows, **outcome)
    pair.agree("log_likelihood", np.exp(found), None, P, gradients)


@check(0.1, needs_rows=True)
def residuals(pair):
    model = pair.model
    top = model.K[model.rows.stratum] - 1
    upto, d_upto = pair.point.probability(model.rows, 0 * top, model.last)
    onward, d_onward = pair.point.probability(model.rows, model.first, top)
    found = pair.result.residuals()[pair.draw.given.weight > 0]
    pair.agree("residuals", found, None, upto - onward, d_upto - d_onward)


@check(0.07)
def residuals_of_new_results(pair):
    model, (rows, first, last, outcome) = pair.model, pair.fitted_rows()
    top, given = model.K[rows.stratum] - 1, pair.options.given
    upto, d_upto = pair.point.probability(rows, 0 * top, last, given)
    onward, d_onward = pair.point.probability(rows, first, top, given)
    found = pair.result.residuals(new=pair.draw.covariates(rows), **outcome, **pair.about(rows))
    pair.agree("residuals of new results", found, None, upto - onward, d_upto - d_onward)


@check(0.15)
def paired_predictions(pair):
    """Each row at a value of its own."""
    if len(y := pair.values(pair.new, 3)):
        y, own = np.resize(y, len(pair.new)), np.arange(len(pair.new))
        P, gradients = pair.cdf(pair.new, pair.under(pair.new, y))
        table = pair.ask("predict", pair.new, exceedance=y)
        pair.predicts("predict", table, 1 - P[own, own], gradients[own, own])


@check(0.05)
def simulation(pair):
    """By the inequality of Dvoretzky, Kiefer and Wolfowitz, right draws fail once in 10^10."""
    if pair.options.given != "group" and len(y := pair.values(row := pair.new[:1], 9)):
        drawn = pair.ask("simulate", row[np.zeros(5000, int)], seed=pair.draw.seed)
        shares = (drawn.high[:, None] <= y).mean(axis=0)
        close("simulate", shares, pair.cdf(row, pair.under(row, y))[0][0], 0.049)
