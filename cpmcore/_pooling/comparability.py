"""Whether fits are one model, fitted to copies of the same rows that differ in covariates alone,
and in any weights that were estimated from them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from cpmcore._errors import InputError, listed
from cpmcore._estimation import Settings
from cpmcore._model import Model, Stratum

_SAME_CALL = "Fit each imputed data set with the same call."
_SAME_ROWS = (
    "Impute covariates only, keep the rows in one order, and leave out those whose outcome or "
    "stratum is missing. Fits to different data cannot be pooled."
)


def require_alike(models: Sequence[Model]) -> None:
    first, expected, rows = models[0], _traits(models[0]), _by_row(models[0])
    for k, model in enumerate(models):
        if model.fault is not None:
            raise InputError(f"Fit {k} did not converge, so it cannot be pooled. {model.fault}")
        if isinstance(model, Stratum):
            raise InputError(f"Fit {k} is a stratum() of a fit. Pool the whole fits.")
        for trait, (value, remedy) in _traits(model).items():
            if trait in expected and not _same(value, expected[trait][0]):
                raise InputError(
                    f"Fits 0 and {k} differ in their {trait}: {expected[trait][0]!r} and "
                    f"{value!r}. {remedy}"
                )
        if not _same_outcome(first, model):
            raise InputError(f"Fits 0 and {k} differ in their outcomes. {_SAME_ROWS}")
        for trait, value in _by_row(model).items():
            if not _same(value, rows.get(trait, value)):
                raise InputError(f"Fits 0 and {k} differ in their {trait}. {_SAME_ROWS}")
        if unlike := _relearned(first.design, model.design) or _relearned(
            first.design.scale, model.design.scale
        ):
            raise InputError(
                f"{listed(unlike)} makes other columns in each fit, or may, so their slopes mean "
                "different things. A transform learns its knots, centre or scale from each imputed "
                "data set. Fix them in the formula, as in rcs(age, [30, 45, 60]) or I(age - 40)."
            )


def _traits(model: Model) -> dict[str, tuple[Any, str]]:
    errors = "jackknife" if model.jackknife else "sandwich" if model.robust else "model"
    formula, scale = model.design.formula, model.design.scale and model.design.scale.formula
    of_the_call: dict[str, Any] = {
        "link": model.link,
        "formula": formula and "".join(formula.split()),
        "scale": scale and "".join(scale.split()),
        "columns": model.design.effect_names,
        "standard errors (cov=)": errors,
        "use of weights": model.weighting is not None,
        "use of an offset": model.offset_centre is not None,
        "use of a penalty": model.penalty is not None,
        "number of clusters": model.n_clusters,
        "number of groups": model.groups and model.groups.count,
        "use of a random slope": bool(model.groups and model.groups.slope),
    }
    if model.penalty is not None and model.sample is not None:
        of_the_call["penalty"] = np.asarray(Settings.of(model, None).penalty).round(9).tolist()
    of_the_rows = {
        "number of rows": model.n_obs,
        "strata": model.strata and model.strata.names,
        "total weight": model.weighting.total if model.weighting and _are_counts(model) else None,
    }
    return {trait: (value, _SAME_CALL) for trait, value in of_the_call.items()} | {
        trait: (value, _SAME_ROWS) for trait, value in of_the_rows.items()
    }


def _are_counts(model: Model) -> bool:
    """Other weights may have been estimated in each copy, as those of a propensity score are."""
    return model.weighting is not None and model.weighting.whole and not model.robust


def _same_outcome(a: Model, b: Model) -> bool:
    if a.tallies != b.tallies or a.n_intercepts != b.n_intercepts:
        return False
    # Which categories come out empty depends on the covariates, so only full sets compare.
    full = all(np.isfinite(model.cut).sum() == model.n_intercepts for model in (a, b))
    return not full or _same(*([own.values for own in model.chains] for model in (a, b)))


def _by_row(model: Model) -> dict[str, Any]:
    """What imputation must leave alone, in the caller's order. A loaded model has none of it."""
    if (sample := model.sample) is None:
        return {}
    problem, order = sample.problem, np.argsort(sample.rows)
    columns = {
        "outcomes": np.column_stack([sample.outcome.low, sample.outcome.high]),
        "weights": problem.row_weights() if _are_counts(model) else None,
        "offsets": None if problem.offset is None else problem.offset + (model.offset_centre or 0),
        "strata": problem.stratum_of(problem.first),
        "clusters": sample.cluster,
        "groups": None if model.groups is None else model.groups.codes,
    }
    return {name: column[order] for name, column in columns.items() if column is not None}


def _relearned(one: Any, other: Any) -> list[str]:
    """The factors of a formula whose transforms or levels differ between two designs."""
    if one is None or one.formula is None:
        return []

    def learned(design: Any, text: str) -> Any:
        factor = design.factors[text]
        constants = {k: v for k, v in factor.context.items() if np.asarray(v).dtype.kind in "fiu"}
        return factor.states, constants, design.levels.get(text)

    unlike = [t for t in one.factors if not _same(learned(one, t), learned(other, t))]
    return unlike or [t for t in [one.entangled] if t]  # what that one learned is on no record


def _same(a: Any, b: Any) -> bool:
    """Equality up to rounding, through containers."""
    if isinstance(a, dict) and isinstance(b, dict):
        return a.keys() == b.keys() and all(_same(a[key], b[key]) for key in a)
    if isinstance(a, (list, tuple)) and isinstance(b, (list, tuple)):
        return len(a) == len(b) and all(map(_same, a, b))
    x, y = np.asarray(a), np.asarray(b)
    if x.shape == y.shape and x.dtype.kind == y.dtype.kind == "f":
        return bool(np.allclose(x, y, rtol=1e-9, atol=0, equal_nan=True))
    return np.array_equal(x, y)
