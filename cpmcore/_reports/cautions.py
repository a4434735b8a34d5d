"""What a user should be told of a finished fit: as warnings, and again under its summary."""

from __future__ import annotations

from itertools import compress

import numpy as np

from cpmcore._errors import DataWarning, InferenceWarning, listed, warn
from cpmcore._hypotheses import small_samples
from cpmcore._model import Model, Strata, Weighting
from cpmcore._typing import Bools

# Under these, the sandwich's 95% interval covers less than about 92%.
_FEW_CLUSTERS = 15
_FEW_CARRIERS = 12
# Under these, a 5% test of a scale effect rejects about 8% or more.
_ROWS_AN_EFFECT = 13
_ROWS_A_SPREAD = 11
_INFLATED = 1.2  # a variance this many times too small leaves a 95% interval under 93%
_LARGEST_COUNT = 100  # a mean weight from which even those of a few grades are in doubt
_BIAS = 1.5  # in simulations, strata of m rows made slopes too steep by 1 / m to 2 / m
_MOST_BIAS = 0.5  # in standard errors, which leaves a 95% interval at 92%


def announce(model: Model) -> None:
    for caution in of(model):
        warn(str(caution), type(caution))
    small_samples.caution_of_rare_columns(model)  # these need the rows, so they are in no summary
    small_samples.caution_of_single_inspections(model)
    if model.scale_effects and (text := _few_rows_for_scale_effects(model)):
        warn(text, InferenceWarning)


def given_by(model: Model) -> tuple[Warning, ...]:
    """The warnings that a fit gave, or where it kept none, those that its estimates still show."""
    return tuple(of(model)) if model.warnings is None else model.warnings


def of(model: Model) -> list[Warning]:
    model = model.whole
    strata, texts = model.strata, list[str | None]()
    found: list[Warning] = [] if model.fault is None else [model.fault]
    if strata is not None and (idle := _idle_strata(strata)):
        found.append(DataWarning(idle))
    if model.fault is None:
        if model.robust:
            texts += _lone_clusters(model), _few_clusters(model)
        if model.scale_effects:
            texts.append(_far_origin(model))
        if model.weighting is not None and not (model.robust or model.counted):
            texts.append(_sampling_weights(model, model.weighting))
        if model.groups is not None:
            texts.append(_weights_as_counts(model) if model.robust else _groups_vary(model))
        if strata is not None:
            texts.append(_small_strata(model, strata))
    return [*found, *map(InferenceWarning, filter(None, texts))]


def _far_origin(model: Model) -> str | None:
    if (own := model.scale_effects) is None or not own.far.any():
        return None
    return (
        f"0 lies far outside the values of {listed(compress(own.design.names, own.far))} in scale. "
        "The slopes and intercepts are those at 0, so their sizes and Wald tests say little of "
        "these rows. Centre such a column, as in scale='~ center(year)'."
    )


def _few_rows_for_scale_effects(model: Model) -> str | None:
    if (own := model.scale_effects) is None or model.fault is not None:
        return None
    problem = model.rows("A count").problem
    weights = np.ones(model.n_obs) if model.robust else problem.row_weights()
    count = weights.sum() - max(
        weights[problem.open_below()].sum(), weights[problem.open_above()].sum()
    )
    fault = "so tests of scale effects reject too often, and intervals are too narrow."
    if count < _ROWS_AN_EFFECT * len(model.effects):
        return (
            f"Few rows for {len(model.effects)} slopes and scale effects: {count:,.0f} lie outside "
            f"the fuller end of the outcome, {fault} Fit fewer of them."
        )
    doubtful = np.flatnonzero(own.bread.diagonal()[len(model.beta) :] > 0.01).tolist()
    columns = {own.design.names[k]: problem.column(len(model.beta) + k) for k in doubtful}
    if rare := [
        name for name, z in columns.items() if weights @ (z != np.median(z)) < _ROWS_A_SPREAD
    ]:
        return f"Very few rows carry {listed(rare, 20)} in scale, {fault} Merge rare levels."
    return None


def _idle_strata(strata: Strata) -> str | None:
    if not (idle := strata.uninformative):
        return None
    who = "Stratum {} carries" if len(idle) == 1 else "Each of the strata {} carries"
    return (
        f"{who.format(listed(idle, 20))} no information: none of its results is surely higher than "
        "another. It adds nothing to the slopes, and has no predictions."
    )


def _small_strata(model: Model, strata: Strata) -> str | None:
    """Each stratum's intercepts fit some of its noise, as in a logistic model of matched pairs."""
    sizes = np.array([strata.n_obs[k] for k in strata.informative], np.float64)
    if model.weighting is not None and not model.robust:
        sizes *= max(model.weighting.total / model.n_obs, 1.0)
    share = _BIAS * (len(sizes) - 1) / sizes.sum()
    biased = share * np.abs(model.beta) > _MOST_BIAS * np.sqrt(model.bread.diagonal())
    if not biased.any():
        return None
    return (
        f"The {len(sizes):,} strata have {sizes.mean():.3g} rows on average, so few that the "
        f"slopes may be too steep by about {min(share, 0.5):.0%}. For {_terms(model, biased)} that "
        "is over half a standard error. Merge strata"
        + ("." if model.scale_effects else ", or use random intercepts (groups=).")
    )


def _few_clusters(model: Model) -> str | None:
    if (own := model.effect_carriers) is None or (carriers := model.covariance.carriers) is None:
        return None
    carriers = np.append(own, carriers[len(model.beta) :])
    thin, levels = np.split(carriers < _FEW_CARRIERS, [len(model.effects)])
    units, count = unit(model) + "s", model.n_clusters or model.n_obs
    if count < _FEW_CLUSTERS:
        terms = f", for {_terms(model, thin)} and for predictions" if thin.any() else ""
        fact = f"With only {count} {units}, robust standard errors are too small{terms}."
    elif thin.any() or levels.any():
        what = [_terms(model, thin)] if thin.any() else []
        what += [_intercepts(model, levels)] if levels.any() else []
        fact = (
            f"Few {units} carry {' and '.join(what)}: in effect as few as "
            f"{max(carriers.min(), 1.0):.1f} of {count:,}. The sandwich's standard errors "
            "for these are too small."
        )
    else:
        return None
    return f"{fact} {model.few_units_remedy}"


def _intercepts(model: Model, strata: Bools) -> str:
    if model.strata is None:
        return "the intercepts and predictions"
    names = listed(compress(model.strata.names, strata))
    return f"the intercepts and predictions of strat{'a' if strata.sum() > 1 else 'um'} {names}"


def _lone_clusters(model: Model) -> str | None:
    leverage = model.covariance.leverage
    if leverage is None or not len(leverage.alone):
        return None
    lone = model.covariance.df(np.eye(len(model.beta))) == 0
    what = _terms(model, lone) if lone.any() else "the intercepts of a stratum"
    return (
        f"One {unit(model)} alone carries {what}, so its own departure from the model cannot be "
        f"told from the effect. Tests and intervals that rest on it are NaN: they need more such "
        f"{unit(model)}s."
    )


def _sampling_weights(model: Model, weighting: Weighting) -> str | None:
    if weighting.whole or 1 / _INFLATED < weighting.inflation < _INFLATED:
        return None
    factor, way = weighting.inflation**0.5, "small" if weighting.inflation > 1 else "large"
    robust = "cov='jackknife' or " * (model.scale_effects is None) + "cov='sandwich'"
    return (
        "The weights are not whole numbers, yet they were taken as counts of rows. If they are "
        f"sampling weights, standard errors are about {max(factor, 1 / factor):.3g} times too "
        f"{way}: pass {robust}. If they are counts, pass cov='model'."
    )


def _weights_as_counts(model: Model) -> str | None:
    """Robust errors are asked for with sampling weights. And true counts are small, or of few
    values: a measurement seldom comes out the same again."""
    weight = 1.0 if model.weighting is None else model.weighting.total / model.n_obs
    if weight < (1.5 if 4 * model.n_categories > model.n_obs else _LARGEST_COUNT):
        return None
    return (
        f"With random effects, the weights were taken as counts, even with robust errors: as if "
        f"each row had occurred {weight:,.4g} times in its group, on average. If they are sampling "
        "weights, that makes the groups' spread and the slopes too large. Fit those without random "
        "effects, and with cluster= for the groups."
    )


def _groups_vary(model: Model) -> str | None:
    assert model.groups is not None
    groups, ratios = model.groups, model.groups.findings.understated
    if not (ratios > 1).any():
        return None
    slope = f"(1 + time | {groups.name})" if groups.name else "random_slope="
    cause = (
        "The groups seem to have slopes of their own. Pass cov='sandwich' or cov='jackknife', or "
        f"give them a random slope, as by {slope}."
        if groups.slope is None
        else "The groups vary in more ways than the model allows. Pass cov='sandwich' or "
        "cov='jackknife'."
    )
    return (
        f"The standard errors of {_terms(model, ratios > 1)} are too small: robust ones are up to "
        f"{ratios.max():.2g} times as large. {cause}"
    )


def unit(model: Model) -> str:
    return "row" if model.n_clusters is None else "cluster"


def _terms(model: Model, columns: Bools) -> str:
    chosen = set(np.flatnonzero(columns).tolist())
    return listed([term for term, own in model.design.effect_terms.items() if chosen & {*own}], 20)
