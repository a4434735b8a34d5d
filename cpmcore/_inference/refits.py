"""What comes from fitting variations on a model: profile intervals, and other links.

A separated fit has no maximum, but its likelihood has a supremum, which serves as well.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np

from cpmcore._core import diagnosis, solver, threads
from cpmcore._core.links import LINKS
from cpmcore._core.problem import Problem, Status
from cpmcore._errors import ConvergenceWarning, InputError, SeparationWarning, listed, warn
from cpmcore._inference import scarcity, tidy
from cpmcore._model import Model, Sample
from cpmcore._typing import Floats

if TYPE_CHECKING:
    import pandas as pd

_MORE_STEPS = 100  # towards a supremum: each closes about a third of what is left, or more


def separated(model: Model) -> bool:
    return isinstance(model.fault, SeparationWarning)


def likelihood_sample(model: Model, purpose: str) -> Sample:
    """The rows of a fit, if its likelihood has the chi-squared theory that `purpose` rests on."""
    if model.robust:
        cov = "cov='jackknife'" if model.jackknife else "robust errors"
        raise InputError(
            f"{purpose} assumes independent rows of a correct model, which a fit with {cov} does "
            "not. Use the robust Wald tests and intervals, as in anova(test='wald'), or the "
            "bootstrap."
        )
    if model.penalty is not None:
        raise InputError(f"{purpose} is not valid with a penalty. Use anova(test='wald').")
    if model.fault is not None and not separated(model):
        raise InputError(f"{purpose} needs a fit that converged. {model.fault}")
    return model.rows(purpose)


def require_no_groups(model: Model, purpose: str, instead: str) -> None:
    if model.groups is not None:
        raise InputError(f"{purpose} is not offered with a random intercept (groups=). {instead}")


def supremum(model: Model, variation: Problem | None = None, start: Any = None) -> float:
    """The highest log-likelihood of the model, or of a variation on its `unreduced` problem."""
    if variation is None and not separated(model):
        return model.loglik
    sample = model.rows("A refit")
    problem = sample.coded_unreduced if variation is None else variation
    if not separated(model) or model.groups is not None:
        return sample.best_loglik(problem, start)
    count = threads.for_shape(problem.X.shape, sample.n_threads)
    with suppress(solver.Collinear):
        optimum = solver.solve(problem, count)
        found = optimum.solution
        if optimum.separating:
            found = solver.maximize(optimum.problem, found.cut, found.beta, _MORE_STEPS, count)
        if optimum.separating or found.status == Status.CONVERGED:
            return found.loglik
    warn("A refit did not converge, so what rests on it is NaN.", ConvergenceWarning)
    return np.nan


def twice_the_gain(larger: float, smaller: float) -> float:
    if larger < smaller - 1e-7 - 1e-11 * abs(smaller):
        warn("A smaller model fits better, so the larger one stopped at a local maximum.")
        return np.nan
    return float(np.maximum(2 * (larger - smaller), 0.0))


def profile(model: Model, names: Any, level: float, exponentiate: bool) -> pd.DataFrame:
    known = model.design.names
    names = known if names is None else [names] if isinstance(names, str) else list(names)
    if unknown := [name for name in names if name not in known]:
        raise InputError(f"The model has no column {listed(unknown)}: {listed(known, 20)}.")
    sample, z = likelihood_sample(model, "A profile interval"), tidy.critical_value(level)
    columns, top = [known.index(name) for name in names], supremum(model)
    remedy = "Fit fewer slopes, or ask for a higher level."
    scarcity.caution(model, [1], "profile intervals are too narrow", remedy)
    if separated(model):
        endless = diagnosis.separating_columns(sample.coded)
        found = [_separated_interval(model, top, k, z, k in endless) for k in columns]
    else:
        found = [_interval(model, k, z) for k in columns]
    estimate, low, high = np.reshape(found, (-1, 3)).T / model.scale[columns]
    table = {"estimate": estimate, "conf_low": low, "conf_high": high}
    return tidy.frame(tidy.exponentiated(table) if exponentiate else table, names)


def _excess(model: Model, top: float, k: int, z: float) -> Callable[[float], float]:
    """By how much the root of the likelihood ratio passes z when slope k is held at a value."""
    whole = model.rows("A profile interval").coded_unreduced
    others = np.delete(np.arange(len(model.beta)), k)
    rest, offset = whole.keep_columns(others), whole.eta(np.zeros(len(model.beta)))
    seen = {model.beta[k]: -z}

    def excess(slope: float) -> float:
        if slope not in seen:
            start = None
            if not separated(model):  # along the Wald ridge
                moved = model.beta + (slope - model.beta[k]) * model.bread[k] / model.bread[k, k]
                start = model.cut, moved[others]
            held = rest._replace(offset=offset + slope * whole.column(k))
            seen[slope] = np.sqrt(twice_the_gain(top, supremum(model, held, start))) - z
        return seen[slope]

    return excess


def _interval(model: Model, k: int, z: float) -> tuple[float, float, float]:
    excess, slope = _excess(model, model.loglik, k, z), model.beta[k]
    step = 1.05 * z * np.sqrt(model.bread[k, k])
    return slope, _crossing(excess, slope, -step, 1e6), _crossing(excess, slope, step, 1e6)


def _separated_interval(
    model: Model, top: float, k: int, z: float, endless: bool
) -> tuple[float, float, float]:
    """Standard errors are no guide here, so steps go by the column's spread, which is near 1."""
    excess, slope = _excess(model, top, k, z), model.beta[k]
    if endless:
        way = np.copysign(1.0, slope)
        if excess(0.0) < 0:
            end = _crossing(excess, 0.0, -0.5 * way, 200)
        else:
            end = _crossing(lambda held: -excess(held), 0.0, 0.5 * way, 1e12)
        low, high = (end, np.inf) if way > 0 else (-np.inf, end)
    else:
        low, high = (_crossing(excess, slope, step, 200) for step in (-0.5, 0.5))
    # Where an end is open the estimate lies there. With both open, as between two groups past one
    # limit, the sum is NaN.
    open_ends = [float(end) for end in (low, high) if np.isinf(end)]
    return sum(open_ends) if open_ends else slope, low, high


def _crossing(f: Callable[[float], float], start: float, step: float, most: float) -> float:
    """Where f, which is negative at `start`, first reaches zero within `most` steps of it."""
    from scipy.optimize import brentq

    near, far = 0.0, 1.0
    while (height := f(start + far * step)) < 0 and far < most:
        near, far = far, 1.5 * far
    if not height >= 0:
        return np.copysign(np.inf, step) if height < 0 else np.nan
    steps = brentq(lambda s: np.nan_to_num(f(start + s * step)), near, far, xtol=1e-9)
    return np.nan if np.isnan(f(start + steps * step)) else start + steps * step  # NaN stops it


def compare_links(model: Model) -> pd.DataFrame:
    problem = model.rows("A comparison of links").coded_unreduced
    if model.penalty is not None:
        raise InputError("A penalty means something else under each link. Compare without it.")
    loglik: Floats = np.array([supremum(model, problem._replace(link=link)) for link in LINKS])
    aic = model.aic + 2 * (model.loglik - loglik)  # every link has the same parameters
    table = {"loglik": loglik, "aic": aic, "delta_aic": aic - np.fmin.reduce(aic)}
    return tidy.frame(table, LINKS, "link").sort_values("aic", kind="stable")
