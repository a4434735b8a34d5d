"""New rows for pooled fits: the same for all, or a list with each fit's own copy."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from cpmcore._columns import Design, as_floats, has_rows
from cpmcore._errors import DataWarning, InputError, listed, warn
from cpmcore._model import Model
from cpmcore._predictions.paired import column_or_values, index_of_rows
from cpmcore._typing import Floats, Ints

Call = tuple[list[Any], dict[str, Any]]  # the sets of rows, and the options


def calls(models: Sequence[Model], sets: dict[str, Any], options: dict[str, Any]) -> list[Call]:
    """What to ask of each fit. An option that goes row by row may be a list of copies too."""
    m, design = len(models), models[0].design
    one_column = design.formula is None and len(design.names) == 1
    own = {name: rows for name, rows in sets.items() if _is_list_of_sets(rows, one_column)}
    own |= {name: value for name, value in options.items() if _is_own(design, name, value)}
    for name, copies in own.items():
        if len(copies) != m:
            raise InputError(f"{name} has {len(copies)} copies for {m} fits. Give one for each.")
    if options.get("average") is True:
        shared = [name for name in sets if name not in own]
        for name in shared:
            if _doubt_copy(
                models, name, sets[name], None if "weights" in own else options.get("weights")
            ):
                break

    def of_fit(k: int, given: dict[str, Any]) -> dict[str, Any]:
        return {name: value[k] if name in own else value for name, value in given.items()}

    return [(list(of_fit(k, sets).values()), of_fit(k, options)) for k in range(m)]


def _is_own(design: Design, option: str, value: Any) -> bool:
    """A tuple is no list of copies: it is a `clip`, or holds what a and b each have."""
    if option == "clip" or not isinstance(value, list):
        return False
    if option in ("scale", "random_slope"):
        return _is_list_of_sets(value, design.scale is None or len(design.scale.names) == 1)
    return _is_list_of_vectors(value)


def _is_list_of_vectors(value: Any) -> bool:
    listing = isinstance(value, (list, tuple)) and len(value) > 0
    return listing and all(
        (has_rows(item) or 0) > 1 and not isinstance(item, tuple) for item in value
    )


def _is_list_of_sets(value: Any, one_column: bool) -> bool:
    """A list of rows, each a dict of single values or a vector, is one set."""
    if not isinstance(value, (list, tuple)) or not value:
        return False
    if isinstance(first := value[0], Mapping):
        return any(has_rows(column) is not None for column in first.values())
    if hasattr(first, "shape"):
        records = getattr(getattr(first, "dtype", None), "names", None) and len(first.shape) == 1
        return len(first.shape) == 2 or bool(records) or (one_column and _is_list_of_vectors(value))
    nested = isinstance(first, (list, tuple)) and len(first) > 0
    return nested and (has_rows(first[0]) is not None or (one_column and len(first) > 1))


def _doubt_copy(models: Sequence[Model], name: str, rows: Any, weights: Any) -> bool:
    """Warn if rows to be averaged for every fit hold what was imputed, or estimated, for one."""
    first = models[0]
    X = first.design.matrix(rows, name) if rows is not None else np.empty((0, 0))
    if len(X) < 2:
        return False
    if any(model.sample is None for model in models):
        taken = len(X) - first.n_obs in (0, first.n_dropped)
        fact = f"{name} has as many rows as the fits. If it is one of the imputed copies"
    else:
        if first.design.scale is not None and first.design.formula is not None:
            X = np.hstack([X, first.design.scale.matrix(rows, name)])
        given = dict(zip(first.design.effect_names, X.T, strict=False))
        if has_rows(weights := column_or_values(rows, weights, "weights")) == len(X):
            given["weights="] = as_floats(weights, "weights").ravel()
        places = _places(first, rows, len(X))
        columns = [
            column
            for column, fitted in _fitted_columns(models)
            if column in given and _is_from_one(given[column], fitted, places)
        ]
        taken, fact = bool(columns), f"{name} holds one fit's own values of {listed(columns)}. So"
    if taken:
        warn(
            f"{fact} the average depends on which copy was passed. Pass a list with each fit's own "
            "copy of the rows.",
            DataWarning,
        )
    return taken


def _fitted_columns(models: Sequence[Model]) -> Iterator[tuple[str, Floats]]:
    """Each column, and the weights: (fits, rows given), with NaN where a row was left out."""
    samples = [model.rows("Pooling") for model in models]
    for k, name in enumerate([*models[0].design.effect_names, "weights="]):
        found = np.full((len(models), max(sample.n_input for sample in samples)), np.nan)
        for own, model, sample in zip(found, models, samples, strict=True):
            if k < len(model.effects):
                centre = model.centre[k] if k < len(model.centre) else 0.0
                own[sample.rows] = sample.problem.column(k) * model.effect_scale[k] + centre
            else:
                own[sample.rows] = sample.problem.row_weights()
        yield name, found


def _places(model: Model, rows: Any, n: int) -> Ints | None:
    """Where the rows would lie among those given to the fit, if they are some of them."""
    fitted, index = model.design.index, index_of_rows(model, rows, n)
    if n == model.rows("Pooling").n_input and (fitted is None or isinstance(index, range)):
        return np.arange(n)
    if fitted is None or isinstance(index, range):
        return None
    places = fitted.get_indexer(index) if fitted.is_unique else np.arange(n) - (n != len(fitted))
    return places if (places >= 0).all() else None


def _is_from_one(values: Floats, fitted: Floats, places: Ints | None) -> bool:
    """Either a value was imputed for one fit and occurs nowhere else, or the rows agree with one
    fit throughout, in places where the fits differ."""
    unit = 1e-9 * (np.nanmax(np.abs(fitted)) or 1.0)
    differs = np.ptp(fitted, axis=0) > unit
    if not differs.any():
        return False
    telling = places is not None and differs[places].any() and np.ptp(values) > 0
    if telling and not (np.abs(fitted[:, places] - values) > unit).any(axis=1).all():
        return True
    steps, counts = np.unique(np.round(fitted / unit), return_counts=True)
    lone = np.intersect1d(steps[counts == 1], np.round(fitted[:, differs] / unit))
    return np.isin(lone, np.round(values / unit)).sum() > max(1, len(values) / 100)
