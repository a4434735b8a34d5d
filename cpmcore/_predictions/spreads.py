"""What sets a row's spread, and the law that it then has.

That is one array W, with a row for each. With scale effects it holds their columns z, and with
random effects what the row multiplies them by: 1, and then any time. Both are on the solver's
scale.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from cpmcore._columns import Frame, has_rows, read, require_same_order
from cpmcore._columns.arguments import require_finite
from cpmcore._errors import InputError, rows_at
from cpmcore._model import Model
from cpmcore._predictions.laws import Law, Scaled
from cpmcore._typing import Floats, Ints

_FARTHEST = 50.0  # the log of a spread, from that of the fitted rows
_WIDEST = 1e3  # of the random effects, whose nodes are as many


def law_of(model: Model, W: Floats | None, given: str, group: Ints | None = None) -> Law:
    if W is None or given == "typical":
        return Law(model.link)
    if model.scale_effects is not None:
        log_spread = np.einsum("ij,j->i", W, model.scale_effects.gamma)
        return Scaled(model.link, W, np.exp(log_spread))
    from cpmcore._groups.effects import spreads
    from cpmcore._predictions import mixtures

    assert model.groups is not None
    findings = model.groups.findings
    if group is not None:
        return mixtures.OwnGroup(model.link, findings, group, W, findings.posteriors)
    if not findings.L.any():
        return Law(model.link)
    if model.groups.slope is None:
        return mixtures.OnePopulation(model.link, model.groups.sd, len(W))
    return mixtures.Population(model.link, *spreads(findings.L, findings.moves, W))


def _require_near(model: Model, far: Any, what: str) -> None:
    if far.any():
        cause = "The fit did not converge." if model.fault else "Check its units and its origin."
        raise InputError(
            f"In {rows_at(far)}, {what} gives a spread far from any that the fit has seen. {cause}"
        )


def of_side(value: Any, name: str, n: int | None = None) -> Any:
    """Where sets a and b are compared, a tuple has the value of each."""
    if name not in ("a", "b") or not isinstance(value, tuple) or len(value) != 2:
        return value
    if n == 2 and has_rows(value[0]) is has_rows(value[1]) is None:
        raise InputError(
            f"{value!r} could be for the two rows, or for a and for b. Give a list for the first, "
            "and for the second a tuple of two lists."
        )
    return value[name == "b"]


def of_new_rows(
    model: Model, new: Any, name: str, n: int, given: str, scale: Any, time: Any
) -> Floats | None:
    """`scale` and `time` are the arguments scale= and random_slope=."""
    scale, time, groups = of_side(scale, name, n), of_side(time, name, n), model.groups
    require_same_order(**{name: new}, scale=scale, random_slope=time)
    if scale is not None and model.scale_effects is None:
        raise InputError("scale= is given, but this fit has no scale effects. Leave it out.")
    if time is not None and (groups is None or groups.slope is None):
        raise InputError("random_slope= is given, but this fit has no random slope. Leave it out.")
    if model.scale_effects is not None:
        z = _scale_columns(model, new, name, n, scale)
        apart = (z - model.scale_effects.centre) @ model.scale_effects.gamma
        _require_near(model, np.abs(apart) > _FARTHEST, "scale")
        return z
    if groups is None or given == "typical":
        return None
    if groups.slope is None:
        return np.ones((n, 1))
    w = np.column_stack([np.ones(n), groups.slope.scaled(_times(model, new, name, n, time))])
    _require_near(model, np.hypot(*(w @ groups.findings.L).T) > _WIDEST, "the random slope")
    return w


def _scale_columns(model: Model, new: Any, name: str, n: int, given: Any) -> Floats:
    effects = model.scale_effects
    assert effects is not None
    if effects.design.formula is not None:
        if given is not None:
            raise InputError(f"This fit reads its scale from the columns of {name}. Drop scale=.")
        return effects.matrix(new, name)
    if given is None:
        raise InputError(
            f"This fit has scale effects, so it needs their columns for {name}. Pass scale=, "
            "with one row for all or one for each."
        )
    z = effects.matrix([given] if has_rows(given) is None else given, "scale")
    if len(z) not in (1, n):
        raise InputError(f"scale has {len(z):,} rows, and {name} has {n:,}. Give as many, or one.")
    return np.broadcast_to(z, (n, z.shape[1]))


def time_name(model: Model) -> str | None:
    """The column of a random slope, if it has one."""
    slope = None if model.groups is None else model.groups.slope
    return None if slope is None else slope.name


def _times(model: Model, new: Any, name: str, n: int, given: Any) -> Floats:
    column = time_name(model)
    if given is not None:
        found = read(given, "random_slope").per_row(n, scalar=True)
    elif column is not None and new is not None and column in (frame := Frame(new, name)):
        found = frame.column(column)
    else:
        how = "Pass" if column is None else f"Give {name} the column {column!r}, or pass"
        raise InputError(
            f"With a random slope, a row's spread depends on its time. {how} random_slope=, as one "
            "value or one for each row."
        )
    require_finite(times := found.numbers(dates=True), found.name)
    return times
