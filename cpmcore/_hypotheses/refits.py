"""What comes from fitting variations on a model: profile intervals, and other links.

A separated fit has no maximum, but its likelihood has a supremum, which serves as well.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from cpmcore import _progress as progress
from cpmcore import _tidy as tidy
from cpmcore._core.links import LINKS
from cpmcore._core.problem import Problem, Spread
from cpmcore._errors import InferenceWarning, InputError, SeparationWarning, listed, warn
from cpmcore._hypotheses import separation, small_samples
from cpmcore._model import Model, Sample
from cpmcore._typing import Floats

if TYPE_CHECKING:
    import pandas as pd

_FARTHEST = 1e12  # in first steps: beyond it, an interval is open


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
    model.require_no_scale_effects(purpose, "Use the likelihood-ratio tests of anova or lr_test.")
    if model.groups is not None:
        raise InputError(f"{purpose} is not offered with a random intercept (groups=). {instead}")


def solvable(model: Model, variation: Problem) -> separation.Limit | None:
    """A variation on the model's `unreduced` problem, or its limit if it may be separated. With a
    random intercept or scale effects, the refit finds the supremum by itself."""
    if separated(model) and model.groups is None and model.scale_effects is None:
        return separation.limit(variation, model.rows("A refit").outcome)
    return separation.Limit(variation)


def supremum(model: Model, variation: Problem | None = None) -> float:
    """The highest log-likelihood of the model, or of such a variation."""
    if variation is None and not separated(model):
        return model.loglik
    sample = model.rows("A refit")
    found = solvable(model, sample.unreduced if variation is None else variation)
    return 0.0 if found is None else sample.best_loglik(found.problem)


def twice_the_gain(larger: float, smaller: float) -> float:
    if larger < smaller - 1e-7 - 1e-11 * abs(smaller):
        warn(
            "A smaller model fits better, so the larger one stopped at a local maximum.",
            InferenceWarning,
        )
        return np.nan
    return float(np.maximum(2 * (larger - smaller), 0.0))


def profile(model: Model, names: Any, level: float, exponentiate: bool) -> pd.DataFrame:
    columns = _named(model, names)
    likelihood_sample(model, "A profile interval")
    if separated(model):
        model.require_no_scale_effects("A profile interval of a separated fit", str(model.fault))
    z = tidy.critical_value(level)
    top, names = supremum(model), [model.design.effect_names[k] for k in columns]
    remedy = "Fit fewer slopes, or ask for a higher level."
    small_samples.caution(model, [1], "profile intervals are too narrow", remedy)
    found = progress.mapped(lambda k: _interval(model, top, k, z), columns, "slope")
    estimate, low, high = np.reshape(found, (-1, 3)).T / model.effect_scale[columns]
    table = {"estimate": estimate, "conf_low": low, "conf_high": high}
    return tidy.frame(tidy.exponentiated(table) if exponentiate else table, names)


def _named(model: Model, names: Any) -> list[int]:
    """The slopes of some columns or terms, or all of them."""
    known = model.design.effect_names
    if isinstance(names, str) or not isinstance(names, Iterable):
        names = known if names is None else [names]
    slopes = model.design.effect_terms | {name: [k] for k, name in enumerate(known)}
    names = list(names)
    if unknown := [name for name in names if not (isinstance(name, str) and name in slopes)]:
        raise InputError(f"The model has no column {listed(unknown)}: {listed(known, 20)}.")
    return [k for name in names for k in slopes[name]]


def _interval(model: Model, top: float, k: int, z: float) -> tuple[float, float, float]:
    """The estimate of slope k and the ends of its interval, on the solver's scale."""
    sample, slope = model.rows("A profile interval"), model.effects[k]
    way = separation.way_of(sample.unreduced, sample.outcome, k) if separated(model) else 0
    if np.isnan(way):
        return np.nan, -np.inf, np.inf
    excess = _excess(model, top, k, z)
    if not way:  # a separated fit's errors are no guide, so its steps go by the column's spread
        step = 0.5 if separated(model) else 1.05 * z * np.sqrt(model.effect_bread[k, k])
        return slope, _crossing(excess, slope, -step), _crossing(excess, slope, step)
    if excess(0.0) < 0:
        end = _crossing(excess, 0.0, -0.5 * way)
    else:
        end = _crossing(lambda held: -excess(held), 0.0, 0.5 * way)
    return (np.inf, end, np.inf) if way > 0 else (-np.inf, -np.inf, end)


def _excess(model: Model, top: float, k: int, z: float) -> Callable[[float], float]:
    """By how much the root of the likelihood ratio passes z when slope k is held at a value."""
    sample, effects, V = model.rows("A profile interval"), model.effects, model.effect_bread
    others = np.delete(np.arange(len(effects)), k)
    found = solvable(model, sample.unreduced.keep_columns(others))
    assert found is not None  # or slope k would not matter
    rest, column = found.problem, sample.unreduced.column(k)[found.rows]
    offset, seen = rest.eta(np.zeros(rest.n_slopes)), {effects[k]: -z}

    def holding(value: float) -> Problem:
        if k < len(model.beta):
            return rest._replace(offset=offset + value * column)
        Z = np.empty((len(column), 0)) if rest.spread is None else rest.spread.Z
        return rest._replace(spread=Spread(Z, value * column))

    def excess(slope: float) -> float:
        if slope not in seen:
            start = None
            if not separated(model):  # along the Wald ridge
                moved = effects + (slope - effects[k]) * V[k] / V[k, k]
                start = model.cut, moved[others]
            held = sample.best_loglik(holding(slope), start)
            seen[slope] = np.sqrt(twice_the_gain(top, held)) - z
        return seen[slope]

    return excess


def _crossing(f: Callable[[float], float], start: float, step: float) -> float:
    """Where f, which is negative at `start`, first reaches zero on the side of `step`."""
    from scipy.optimize import brentq

    near, far = 0.0, 1.0
    while (height := f(start + far * step)) < 0 and far < _FARTHEST:
        near, far = far, 1.5 * far
    if not height >= 0:
        return np.copysign(np.inf, step) if height < 0 else np.nan
    steps = brentq(lambda s: np.nan_to_num(f(start + s * step)), near, far, xtol=1e-9)
    return np.nan if np.isnan(f(start + steps * step)) else start + steps * step  # NaN stops it


def compare_links(model: Model) -> pd.DataFrame:
    problem = model.rows("A comparison of links").unreduced
    if model.penalty is not None:
        raise InputError("A penalty means something else under each link. Compare without it.")
    variations = [problem._replace(link=link) for link in LINKS]
    loglik: Floats = np.array(progress.mapped(partial(supremum, model), variations, "link"))
    aic = model.aic + 2 * (model.loglik - loglik)  # every link has the same parameters
    table = {"loglik": loglik, "aic": aic, "delta_aic": aic - np.fmin.reduce(aic)}
    return tidy.frame(table, LINKS, "link").sort_values("aic", kind="stable")
