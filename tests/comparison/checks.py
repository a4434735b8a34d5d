"""What is compared, through public calls alone. To add a check, write a function of a `Pair` and
name it in ANY_FIT or WITH_ROWS."""

import tempfile
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np

import cpmcore
from comparison.dense import OutOfReach
from comparison.errors import Errors

# By the number of random effects. Estimates are in standard errors, and errors are relative.
LOGLIK = (1e-8, 1e-6, 1e-3)
ESTIMATE = (1e-5, 1e-4, 1e-2)
ERROR = (1e-5, 1e-3, 5e-3)


def compare(draw):
    """Raise an AssertionError, or say how far the draw could be compared."""
    with draw.paths():
        model = draw.dense()
        try:
            result = draw.fit()
        except cpmcore.InputError as error:
            return excuse(model, f"refused: {error}")
        if not result.converged:
            return excuse(model, "not converged")
        pair = Pair(draw, result, model)
        if pair.errors.least_curvature < 1e-9:
            return "flat likelihood"
        if pair.errors.rests_on_one_cluster:
            pair.errors = None
        for check in ANY_FIT + WITH_ROWS:
            check(pair)
        with tempfile.TemporaryDirectory() as folder:
            result.save(Path(folder, "model.cpm"))
            pair.result, pair.loaded = cpmcore.load(Path(folder, "model.cpm")), True
        for check in ANY_FIT:
            check(pair)
        return "; ".join(["compared", *sorted(pair.notes)])


def excuse(model, verdict):
    """Why there is no fit. It is a failure if the dense fit has one."""
    rows = model.rows
    if model.K.max() == 1:
        return "no order among the results"
    if model.is_collinear():
        return "collinear"
    if model.is_separated():
        assert verdict == "not converged", verdict
        return "separated"
    try:
        point = model.on_support(model.maximum(steps=200))
    except OutOfReach:
        assert rows.R.size or rows.S.size, f"{verdict}, though there must be a maximum"
        return "a spread runs off"
    assert Errors(point, "model").least_curvature < 1e-9, f"{verdict}, but the dense fit converges"
    return "flat likelihood"


def close(what, found, expected, tolerance):
    found, expected = np.asarray(found, float), np.asarray(expected, float)
    assert found.shape == expected.shape, f"{what}: shape {found.shape}, not {expected.shape}"
    excess = np.nan_to_num(abs(found - expected) / (tolerance + 1e-300), nan=np.inf)
    if excess.max(initial=0) > 1:
        worst = excess.argmax()
        raise AssertionError(
            f"{what}[{worst}]: {found.flat[worst]:.10g}, not {expected.flat[worst]:.10g} "
            f"({excess.max():.3g} times the tolerance)"
        )


class Pair:
    """A fit of the library's, and the dense maximum that is reached from it."""

    def __init__(self, draw, result, model):
        self.draw, self.result, self.loaded, self.notes = draw, result, False, set()
        self.effects, self.whole = draw.options.effects, model
        try:
            self.point = model.on_support(model.maximum(self._theta(model)))
        except OutOfReach:
            raise AssertionError("converged, but the dense fit finds no maximum there") from None
        self.model, self.theta = self.point.model, self.point.theta
        self.errors = Errors(self.point, draw.options.cov)
        self.bread = self.errors.bread

    def strata(self):
        result = self.result
        return [result] if result.strata is None else list(map(result.stratum, result.strata))

    def _theta(self, model):
        """The library's estimates, with a gap of zero for each category that it dropped."""
        result, alphas = self.result, []
        for own, categories in zip(self.strata(), model.categories, strict=True):
            under = np.array([label[0] == "<" or label[-1] == ")" for label in own.labels])
            tops = np.where(under, np.nextafter(own.anchors, -np.inf), own.anchors)[:-1]
            alphas.append(own.alpha[tops.searchsorted(categories.greatest[:-1], "right") - 1])
        return np.concatenate([*alphas, result.beta, [result.group_sd][: self.effects]])

    def agree(self, what, estimate, error, expected, gradients):
        """An estimate and its standard error, against a function of theta with these gradients."""
        by_model = np.sqrt(((gradients @ self.bread) * gradients).sum(axis=-1))
        close(what, estimate, expected, ESTIMATE[self.effects] * by_model + 1e-10)
        if self.errors is None:
            self.notes.add("no errors, since a direction rests on one cluster")
        elif error is not None:
            wanted = self.errors.of(gradients)
            tolerance = ERROR[self.effects] * np.maximum(wanted, by_model) + 1e-10
            close(f"error of {what}", error, wanted, tolerance)

    def agree_in(self, what, table, expected, gradients):
        self.agree(what, table["estimate"], table.get("std_error"), expected, gradients)

    # New rows

    @cached_property
    def new(self):
        """New rows, all in the stratum that has the most categories."""
        new = self.draw.new
        return replace(new, stratum=np.full(len(new), self.model.K.argmax()))

    @cached_property
    def categories(self):
        return self.model.categories[self.new.stratum[0]]

    @cached_property
    def cdf(self):
        """(rows, K) and its gradients (rows, K, size)."""
        m, K = len(self.new), self.model.K.max()
        rows, last = self.new[np.arange(m).repeat(K)], np.tile(np.arange(K), m)
        P, gradients = self.point.probability(rows, 0 * last, last, self.draw.options.given)
        return P.reshape(m, K), gradients.reshape(m, K, -1)

    @cached_property
    def covariates(self):
        return self.draw.covariates(self.new)

    def ask(self, method, *arguments, **options):
        return getattr(self.result, method)(self.covariates, *arguments, **self.about, **options)

    @cached_property
    def about(self):
        given = self.draw.options.given
        groups = {"groups": self.new.group} if given == "group" else {}
        return self.draw.about(self.new) | {"given": given} | groups

    @property
    def level(self):
        """Of a prediction that rests on several intercepts, whose robust error needs the rows."""
        return None if self.loaded and self.draw.options.cov != "model" else 0.95

    def predicted(self, what, table, expected, gradients, level=0.95):
        if level is None or self.draw.options.given == "group":  # whose error has more parts
            table = table[["estimate"]]
        self.agree_in(what, table, expected, gradients)


def estimates(pair):
    result, model, theta, unit = pair.result, pair.model, pair.theta, np.eye(pair.model.size)
    close("loglik", result.loglik, pair.point.loglik, LOGLIK[pair.effects] * len(model.rows) ** 0.5)
    for own, alpha, categories in zip(pair.strata(), model.alphas, model.categories, strict=True):
        if alpha.stop > alpha.start:
            close("anchors", own.anchors, categories.anchors, 1e-9)
            pair.agree("alpha", own.alpha, own.alpha_se, theta[alpha], unit[alpha])
    pair.agree("beta", result.beta, result.beta_se, theta[model.beta], unit[model.beta])
    if pair.errors:
        expected = pair.errors.covariance[model.beta, model.beta]
        size = np.sqrt(np.maximum(expected.diagonal(), pair.bread.diagonal()[model.beta]))
        close("beta_cov", result.beta_cov, expected, 2 * ERROR[pair.effects] * np.outer(size, size))


def spread_of_groups(pair):
    if not pair.effects:
        return
    result, k = pair.result, pair.model.lower.start
    error = result.group_sd_se
    if result.group_sd == 0:  # where every score vanishes, so the error is the model's
        close("error of group_sd", error, np.sqrt(pair.bread[k, k]), ERROR[pair.effects] * error)
        error = None
    pair.agree("group_sd", result.group_sd, error, abs(pair.theta[k]), np.eye(pair.model.size)[k])


def probabilities(pair):
    (P, gradients), anchors = pair.cdf, pair.categories.anchors
    some = np.unique(np.linspace(0, len(anchors) - 2, 4).astype(int))
    # The end of a range is known only if no measured value stands there.
    some = some[anchors[some + 1] - anchors[some] > 1e-9]
    some = some[pair.categories.least[some + 1] - anchors[some] > 1e-9]
    if not len(some):
        return
    y, P, gradients = anchors[some].round(6), P[:, some], gradients[:, some]
    by_row = gradients.reshape(P.size, -1)
    pair.predicted("cdf", pair.ask("cdf", y), P.ravel(), by_row)
    level = pair.level if pair.effects else 0.95
    average = pair.ask("exceedance", y, level, average=True)
    pair.predicted("average exceedance", average, 1 - P.mean(axis=0), gradients.mean(axis=0), level)


def means(pair):
    """Clipped to the longest run of measured categories."""
    (P, gradients), anchors = pair.cdf, pair.categories.anchors.round(6)
    edges = np.flatnonzero(np.r_[True, pair.categories.wide, True])
    longest = np.diff(edges).argmax()
    low, high = edges[longest], edges[longest + 1] - 2
    if high <= low:
        return
    steps = np.diff(anchors.clip(anchors[low], anchors[high]), append=anchors[high])
    table = pair.ask("mean", pair.level, clip=(anchors[low], anchors[high]))
    pair.predicted("mean", table, anchors[high] - P @ steps, steps @ gradients, pair.level)


def quantiles(pair):
    P, p = pair.cdf[0], np.array([0.2137, 0.5123, 0.8071])
    table = pair.ask("quantile", p, "step")
    expected = pair.categories.anchors[(P[:, None] < p[:, None]).sum(axis=2)].ravel()
    clear = (abs(P[:, None] - p[:, None]).min(axis=2) > ESTIMATE[pair.effects]).ravel()
    close("quantile", table["estimate"][clear], expected[clear], 1e-9)


def null_model(pair):
    null = pair.whole.without_slopes()
    try:
        expected = null.maximum().loglik
    except OutOfReach:
        assert pair.effects, "the dense fit finds no null model"
        pair.notes.add("no null model, whose spread runs off")
        return
    tolerance = LOGLIK[pair.effects] * len(null.rows) ** 0.5
    close("loglik_null", pair.result.loglik_null, expected, tolerance)


ANY_FIT = [estimates, spread_of_groups, probabilities, means, quantiles]
WITH_ROWS = [null_model]
