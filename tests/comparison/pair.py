"""A fit of the library's beside the dense one, and what it takes for them to agree."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from textbook import gradient

from comparison.dense import OutOfReach, TooWide
from comparison.draws import stream
from comparison.errors import Errors

# By the number of random effects, as the manual promises. That of the log-likelihood is per root of
# the rows, that of an estimate is in standard errors, and that of an error is relative.
LOGLIK = (1e-8, 1e-6, 1e-3)
ESTIMATE = (1e-5, 1e-4, 1e-2)
ERROR = (1e-5, 1e-3, 5e-3)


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
    """The dense fit is the maximum that Newton's method reaches from the library's estimates."""

    def __init__(self, draw, result, whole):
        """`whole` is the dense model with every category, whether or not it has mass."""
        self.draw, self.result, self.whole, self.options = draw, result, whole, draw.options
        self.loaded, self.notes = False, set()
        self.effects = self.options.effects
        self.loglik_tolerance = LOGLIK[self.effects] * np.sqrt(len(whole.rows))
        try:
            self.point = whole.on_support(whole.maximum(self._theta()))
        except TooWide:
            raise
        except OutOfReach:
            raise AssertionError("converged, but the dense fit finds no maximum there") from None
        self.model, self.theta = self.point.model, self.point.theta
        self.errors = Errors(self.point, self.options.cov)
        self.unit = np.eye(self.model.size)

    def strata(self):
        """Those that have intercepts: the library's fit to each, and its number."""
        result, ordered = self.result, np.flatnonzero(self.whole.K > 1).tolist()
        return [(result if result.strata is None else result.stratum(s), s) for s in ordered]

    def _theta(self):
        """The library's estimates, with a gap of zero for each category that it dropped."""
        result, alphas = self.result, []
        for own, s in self.strata():
            categories = self.whole.categories[s]
            under = np.array([label[0] == "<" or label[-1] == ")" for label in own.labels])
            tops = np.where(under, np.nextafter(own.anchors, -np.inf), own.anchors)[:-1]
            alphas.append(own.alpha[tops.searchsorted(categories.greatest[:-1], "right") - 1])
        gamma = result.gamma if self.options.scale else []
        lower = [result.group_sd][: self.effects]
        if self.effects == 2:  # the Cholesky factor of a matrix that may be singular
            (a, b), (_, c) = result.group_cov
            mixed = b / np.sqrt(a) if a else 0.0
            lower += [mixed, np.sqrt(max(c - mixed**2, 0))]
        return np.concatenate([*alphas, result.beta, gamma, lower])

    @cached_property
    def has_errors(self):
        if self.errors.rests_on_one_cluster:
            self.notes.add("no errors, since one cluster alone knows a direction")
        return not self.errors.rests_on_one_cluster

    def agree(self, what, estimate, error, expected, gradients):
        """An estimate and its standard error, against a function of theta with these gradients."""
        by_model = self.errors.of(gradients, self.errors.bread)
        close(what, estimate, expected, ESTIMATE[self.effects] * by_model + 1e-10)
        if error is not None and self.has_errors:
            wanted = self.errors.of(gradients)
            tolerance = ERROR[self.effects] * np.maximum(wanted, by_model) + 1e-10
            close(f"error of {what}", error, wanted, tolerance)

    def size(self, gradients):
        """The greater of the model's standard error and the fit's own kind."""
        by_model = self.errors.of(gradients, self.errors.bread)
        return np.maximum(by_model, self.errors.of(gradients)) if self.has_errors else by_model

    @cached_property
    def smooth(self):
        """Which parameters have a gradient. With a random slope, a correlation of 1 or -1 has none,
        and nor has a standard deviation of 0."""
        found = np.ones(self.model.size, bool)
        if self.effects == 2:
            L = self.model.L(self.theta)
            sd = np.linalg.norm(L, axis=1)
            found[-3:] = *(sd > 0), abs(np.linalg.det(L)) > 1e-6 * sd.prod()
        return found

    @cached_property
    def params(self):
        """The library's parameters, from theta, and their gradients."""
        lower, jacobian = self.model.lower, self.unit.copy()

        def spread(entries):
            L = self.model.L(np.r_[self.theta[: lower.start], entries])
            sd = np.linalg.norm(L, axis=1)
            return np.r_[sd, L[0] @ L[1] / sd.prod() if sd.all() else 0.0]

        if self.effects < 2:
            jacobian[lower] *= np.where(self.theta[lower] < -1e-6, -1, 1)[:, None]
            return jacobian @ self.theta, jacobian
        jacobian[lower, lower] = gradient(spread, self.theta[lower])
        return np.r_[self.theta[: lower.start], spread(self.theta[lower])], jacobian

    def vectors(self):
        """(params, 2): one that mixes every parameter, and one with two entries."""
        rng = stream(self.draw.seed, "vectors")
        found = rng.normal(size=(self.model.size, 2))
        found[rng.permutation(len(found))[2:], 1] = 0
        found[~self.smooth] = 0
        return found / self.errors.of(self.params[1], self.errors.bread).clip(1e-6)[:, None]

    def predicts(self, what, table, expected, gradients, level=0.95):
        """Under given="group" an error has more parts than the delta method's."""
        error = None if level is None or self.options.given == "group" else table["std_error"]
        self.agree(what, table["estimate"], error, expected, gradients)

    @property
    def level(self):
        """For a prediction that rests on several intercepts, whose robust error needs the rows."""
        return None if self.loaded and self.options.cov != "model" else 0.95

    # New rows

    @cached_property
    def new(self):
        """Those of a stratum with no order, which has no predictions, move to the largest."""
        new, K = self.draw.new, self.model.K
        return replace(new, stratum=np.where(K[new.stratum] > 1, new.stratum, K.argmax()))

    @cached_property
    def alike(self):
        """The new rows, all in the stratum of the first."""
        return replace(self.new, stratum=self.new.stratum[:1].repeat(len(self.new)))

    def fitted_rows(self):
        """Some of them as new rows, with their first and last categories and their outcome."""
        draw, model = self.draw, self.model
        some = np.flatnonzero(model.K[model.rows.stratum] > 1)[:20]
        outcome = draw.outcome(np.flatnonzero(draw.given.weight)[some])
        return model.rows[some], model.first[some], model.last[some], outcome

    def about(self, rows):
        given = self.options.given
        groups = {"groups": rows.group} if given == "group" else {}
        return self.draw.about(rows) | {"given": given} | groups

    def ask(self, method, rows, *arguments, **options):
        call = getattr(self.result, method)
        return call(self.draw.covariates(rows), *arguments, **self.about(rows), **options)

    def under(self, rows, y):
        """(rows, values): how many categories lie at or under y, or -1 if it is inside one."""
        found = [self.model.categories[s] for s in rows.stratum]
        wholly = np.array([own.greatest.searchsorted(y, "right") for own in found])
        partly = np.array([own.least.searchsorted(y, "right") for own in found])
        return np.where(wholly == partly, wholly, -1)

    def cdf(self, rows, under):
        """The probability of so many categories (rows, values), and its gradients."""
        each, last = rows[np.arange(len(rows)).repeat(under.shape[1])], under.ravel() - 1
        P, gradients = self.point.probability(each, 0 * last, last.clip(0), self.options.given)
        P[last < 0] = gradients[last < 0] = 0
        return P.reshape(under.shape), gradients.reshape(*under.shape, -1)

    def values(self, rows, count):
        """Up to `count` values at which each row's CDF is known, and is neither 0 nor 1."""
        y = np.arange(0, self.draw.y.max() + 1, 0.5)
        under = self.under(rows, y)
        y = y[((under > 0) & (under < self.model.K[rows.stratum, None])).all(axis=0)]
        return y[np.unique(np.linspace(0, len(y) - 1, min(count, len(y))).astype(int))]

    def clip(self, rows):
        """The longest range in which each row's CDF is known, or None."""
        y = np.arange(1, self.draw.y.max()) + 0.5
        edges = np.flatnonzero(np.r_[True, (self.under(rows, y) < 0).any(axis=0), True])
        k = np.diff(edges).argmax()
        return (edges[k] + 1.0, float(edges[k + 1])) if edges[k + 1] - edges[k] > 1 else None

    def mean(self, rows, clip):
        """Of the clipped outcome, whose values are whole numbers; and its gradients."""
        P, gradients = self.cdf(rows, self.under(rows, np.arange(*clip) + 0.5))
        return clip[1] - P.sum(axis=1), -gradients.sum(axis=1)
