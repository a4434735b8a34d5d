"""Tests of slopes, and what else comes from refitting: profile intervals and other links."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from cpmcore._columns import require_choice
from cpmcore._core.links import LINKS
from cpmcore._core.newton import maximize
from cpmcore._errors import InputError, listed, warn
from cpmcore._inference import tidy
from cpmcore._model import Model, Sample
from cpmcore._typing import Floats

if TYPE_CHECKING:
    import pandas as pd


def likelihood_sample(model: Model, purpose: str) -> Sample:
    """The rows of a fit, if its likelihood has the chi-squared theory that `purpose` rests on."""
    if model.robust:
        raise InputError(
            f"{purpose} assumes independent rows of a correct model, which a robust fit does not. "
            "Use Wald tests and intervals, as in anova(test='wald'), or the bootstrap."
        )
    if model.penalty is not None:
        raise InputError(f"{purpose} is not valid with a penalty. Use anova(test='wald').")
    if model.fault is not None:
        raise InputError(f"{purpose} needs a fit that converged. {model.fault}")
    return model.rows(purpose)


def anova(model: Model, test: str, nonlinear: bool) -> pd.DataFrame:
    require_choice(test, "test", ("lr", "wald", "score"))
    groups, curves = {}, model.design.curves if nonlinear else {}
    for term, columns in model.design.terms.items():
        groups[term] = columns
        if term in curves:
            groups[f"{term}: nonlinear"] = curves[term]
    statistic = {"lr": _likelihood_ratio, "wald": wald, "score": _score}[test]
    found = [statistic(model, columns) for columns in groups.values()]
    return tidy.frame(tidy.chi_squared_columns(list(map(len, groups.values())), found), groups)


def require_enough_clusters(model: Model, df: int) -> None:
    # The clusters' scores sum to zero, so their covariance has rank one less than their number.
    if model.n_clusters is not None and df >= model.n_clusters:
        raise InputError(
            f"A joint test of {df} slopes needs more than {df} clusters, "
            f"and there are {model.n_clusters}."
        )


def wald(model: Model, columns: Sequence[int]) -> float:
    require_enough_clusters(model, len(columns))
    beta, cov = model.beta[columns], model.beta_cov[np.ix_(columns, columns)]
    if np.isnan(cov).any():
        return np.nan
    if model.robust:  # against the model's own covariance, in whose units it should be near 1
        root = np.linalg.cholesky(model.bread[np.ix_(columns, columns)])
        ratios = np.linalg.eigvalsh(np.linalg.solve(root, np.linalg.solve(root, cov).T))
        if ratios[0] <= 1e-10 * ratios[-1]:
            names = listed([model.design.names[k] for k in columns])
            raise InputError(
                f"The robust covariance of {names} is singular: too few clusters vary."
            )
    return float(beta @ np.linalg.solve(cov, beta))


def _likelihood_ratio(model: Model, columns: Sequence[int]) -> float:
    sample = likelihood_sample(model, "A likelihood-ratio test")
    others = np.delete(np.arange(len(model.beta)), columns)
    return twice_the_gain(model.loglik, sample.best_loglik(sample.unreduced.keep_columns(others)))


def twice_the_gain(larger: float, smaller: float) -> float:
    if larger < smaller - 1e-7 - 1e-11 * abs(smaller):
        warn("A smaller model fits better, so the larger one stopped at a local maximum.")
        return np.nan
    return float(np.maximum(2 * (larger - smaller), 0.0))


def _score(model: Model, columns: Sequence[int]) -> float:
    """The Newton decrement of the whole model, at the fit without `columns`."""
    sample = likelihood_sample(model, "A score test")
    others = np.delete(np.arange(len(model.beta)), columns)
    null = sample.refit(sample.unreduced.keep_columns(others))
    if null is None:
        return np.nan
    X, beta = sample.unreduced.X, np.zeros(len(model.beta))
    beta[others] = null.solution.beta
    problem = null.problem._replace(X=X if null.rows is None else X[null.rows])
    statistic = maximize(problem, null.solution.cut, beta, 0).decrement
    if np.isnan(statistic):
        warn("The information is not positive definite at the null fit, so a score test is NaN.")
    return statistic


def nested(one: Model, other: Model) -> pd.Series:
    small, large = sorted((one, other), key=lambda model: len(model.beta))
    samples = [likelihood_sample(model, "A likelihood-ratio test") for model in (small, large)]
    if small.link != large.link:
        raise InputError("Fits with different links are not nested. Use compare_links().")
    # Fits to one outcome may order its rows differently, so go by the caller's order.
    a, b = (sample.unreduced.take(np.argsort(sample.rows)) for sample in samples)
    pairs = (a.first, b.first), (a.last, b.last), (a.row_weights(), b.row_weights())
    if not all(np.array_equal(*pair) for pair in pairs):
        raise InputError(
            f"The fits must have the same rows, outcome and weights. They have {small.n_obs:,} "
            f"and {large.n_obs:,} rows; drop incomplete rows before fitting either."
        )
    offsets = a.eta(np.zeros(len(small.beta))) - b.eta(np.zeros(len(large.beta)))
    wanted, span = np.column_stack([a.X, offsets]), np.column_stack([b.X, np.ones(len(b.X))])
    misfit = np.linalg.norm(wanted - span @ np.linalg.lstsq(span, wanted, rcond=None)[0], axis=0)
    outside = misfit > 1e-7 * np.maximum(np.linalg.norm(wanted, axis=0), 1.0)
    if outside.any():
        names = listed(np.array([*small.design.names, "the offset"])[outside])
        raise InputError(f"The fits are not nested: the larger cannot reproduce {names}.")
    df = len(large.beta) - len(small.beta)
    if df == 0:
        raise InputError("The fits are the same model, so there is nothing to test.")
    statistic = twice_the_gain(large.loglik, small.loglik)
    return tidy.frame(tidy.chi_squared_columns([df], [statistic])).iloc[0].rename(None)


def profile(model: Model, names: Any, level: float, exponentiate: bool) -> pd.DataFrame:
    known = model.design.names
    names = known if names is None else [names] if isinstance(names, str) else list(names)
    if unknown := [name for name in names if name not in known]:
        raise InputError(f"The model has no column {listed(unknown)}: {listed(known, 20)}.")
    sample, z = likelihood_sample(model, "A profile interval"), tidy.critical_value(level)
    columns = [known.index(name) for name in names]
    ends = np.array(
        [[_profile_end(model, sample, k, sign * z) for k in columns] for sign in (-1, 1)]
    )
    low, high = ends / model.scale[columns]
    table = {"estimate": model.slopes()[columns], "conf_low": low, "conf_high": high}
    return tidy.frame(tidy.exponentiated(table) if exponentiate else table, names)


def _profile_end(model: Model, sample: Sample, k: int, z: float) -> float:
    """The value of slope k at which the signed root of the likelihood ratio is z."""
    from scipy.optimize import brentq

    whole = sample.unreduced
    others = np.delete(np.arange(len(model.beta)), k)
    rest, error = whole.keep_columns(others), np.sqrt(model.bread[k, k])
    excess = {0.0: -abs(z)}

    def past(steps: float) -> float:
        if steps not in excess:
            moved = model.beta + steps * z * model.bread[k] / error  # along the Wald ridge
            fixed: Floats = np.where(np.arange(len(moved)) == k, moved, 0.0)
            held = rest._replace(offset=whole.eta(fixed))
            loglik = sample.best_loglik(held, (model.cut, moved[others]))
            excess[steps] = np.sqrt(twice_the_gain(model.loglik, loglik)) - abs(z)
        return excess[steps]

    near, far = 0.0, 1.05
    while past(far) < 0 and far < 1e6:
        near, far = far, 1.5 * far
    if not past(far) >= 0:
        return np.copysign(np.inf, z) if past(far) < 0 else np.nan
    end = brentq(lambda steps: np.nan_to_num(past(steps)), near, far, xtol=1e-9)  # NaN stops it
    return np.nan if np.isnan(past(end)) else model.beta[k] + end * z * error


def compare_links(model: Model) -> pd.DataFrame:
    sample = model.rows("A comparison of links")
    if model.penalty is not None:
        raise InputError("A penalty means something else under each link. Compare without it.")
    fits = (sample.refit(sample.unreduced._replace(link=link)) for link in LINKS)
    found = [(f.solution.loglik, f.problem.n_categories) if f else (np.nan, 0) for f in fits]
    loglik, K = np.array(found).T
    aic = 2 * (K - 1 + len(model.beta) - loglik)
    table = {"loglik": loglik, "aic": aic, "delta_aic": aic - np.fmin.reduce(aic)}
    return tidy.frame(table, LINKS, "link").sort_values("aic")
