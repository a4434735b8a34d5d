"""New rows made by setting some variables: in typical rows, or in the user's own."""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from typing import Any

from cpmcore._columns import Frame, Variable, read, several
from cpmcore._errors import InputError, listed
from cpmcore._model import Model


def variables(model: Model) -> dict[str, Variable]:
    """The covariates, and the column of a formula's strata, whose mode is the largest stratum."""
    design, strata = model.design, model.strata
    if design.formula is None:  # the model knows an ordered column by its positions
        return model.variables | {
            name: Variable("ordered", levels[int(model.variables[name].typical + 0.25)], levels)
            for name, levels in design.ranked.items()
        }
    found = model.variables
    if model.groups and (slope := model.groups.slope) and slope.name and slope.name not in found:
        reach = 3**0.5 * slope.scale  # of times that are evenly spread
        ends = [slope.centre - reach, slope.centre + reach]
        found = found | {slope.name: Variable("number", slope.centre, ends, discrete=False)}
    if strata is None or design.strata_name is None:
        return found
    usable = strata.informative
    largest = max(usable, key=strata.n_obs.__getitem__)
    own = Variable("text", strata.names[largest], [strata.names[k] for k in usable])
    return {design.strata_name: own} | found


def grid(model: Model, values: dict[str, Any]) -> Any:
    """Every combination of `values`, the last varying fastest, with the rest at typical values."""
    _require_known(model, values)
    combinations = list(itertools.product(*(several(v, name) for name, v in values.items())))
    n = len(combinations)
    columns = {name: [variable.typical] * n for name, variable in variables(model).items()}
    for k, name in enumerate(values):
        columns[name] = [combination[k] for combination in combinations]
    return _assembled(model, columns, n)


def with_values(model: Model, rows: Any, values: dict[str, Any], name: str) -> Any:
    """A copy of `rows` in which each of these variables has one value throughout."""
    _require_known(model, values)
    if model.design.formula is None:
        X = model.design.matrix(rows, name).copy()
        places = list(map(model.design.names.index, values))
        X[:, places] = _assembled(model, {key: [value] for key, value in values.items()}, 1)
        return X
    frame = Frame(rows, name)
    kept = {key: frame.raw(key) for key, places in frame.labels.items() if len(places) == 1}
    return kept | {key: [value] * frame.n for key, value in values.items()}


def _require_known(model: Model, names: Iterable[str]) -> None:
    known = list(variables(model))
    if model.design.formula is not None and model.design.groups_name is not None:
        known.append(model.design.groups_name)
    if unknown := [name for name in names if name not in known]:
        raise InputError(f"The model has no variable {listed(unknown)}: {listed(known, 20)}.")


def _assembled(model: Model, columns: dict[str, Any], n: int) -> Any:
    ranked = {} if model.design.formula is not None else model.design.ranked
    positions = {k: read(columns[k], k).among(ranked[k]) for k in columns if k in ranked}
    return model.design.assemble(columns | positions, n)
