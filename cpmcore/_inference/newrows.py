"""New rows on the solver's scale, and the variance of the linear predictor at a cut."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from cpmcore._columns import Design, as_vector
from cpmcore._errors import InputError, listed, warn
from cpmcore._inference.tidy import root
from cpmcore._model import Model
from cpmcore._typing import Floats, Ints


class NewRows(NamedTuple):
    Z: Floats  # (m, p), centred and scaled
    eta: Floats  # (m,)

    @classmethod
    def of(cls, model: Model, new: Any, offset: Any) -> NewRows:
        X, carried = model.design.matrix(new)
        Z = np.ascontiguousarray(model.scaled(X))
        eta = dot_rows(Z, model.beta) - (model.offset_centre or 0.0)
        if offset is not None:
            return cls(Z, eta + as_vector(offset, "offset", len(Z), scalar=True))
        if carried is not None:
            return cls(Z, eta + carried)
        if model.offset_centre is not None:
            _no_offset(model.design)
        return cls(Z, eta)

    def pairs(self, count: int) -> Ints:
        """The row of each answer, when each row gets `count` answers in turn."""
        return np.repeat(np.arange(len(self.eta)), count)


def _no_offset(design: Design) -> None:
    if design.offset_name is not None:
        raise InputError(f"new has no column {design.offset_name!r}, the offset of the fit.")
    warn("The fit had an offset, and these rows are given none: taking 0. Pass offset= to set it.")


def dot_rows(Z: Floats, vector: Floats) -> Floats:
    """Z @ vector. Unlike BLAS, this rounds a row the same way whatever rows are with it."""
    return np.einsum("ij,j->i", Z, vector)


def slope_variance(model: Model, Z: Floats) -> Floats:
    """Var(z beta) for each row."""
    return np.einsum("ij,ij->i", np.einsum("ij,jk->ik", Z, model.beta_cov), Z)


def error_at(model: Model, Z: Floats, rows: Ints, cuts: Ints) -> Floats:
    """The standard error of cut - z beta, for pairs of a row and a cut."""
    variance, with_beta, _ = model.cut_variance
    total = variance[cuts] + slope_variance(model, Z)[rows]
    for k in range(Z.shape[1]):  # a column at a time, so that no pairs x p array is made
        total -= 2 * with_beta[cuts, k] * Z[rows, k]
    return root(total)


def outcome_values(model: Model, y: Any) -> tuple[Floats, Any]:
    """Values on the outcome's scale as numbers, and as they are to be shown."""
    levels, asked = model.anchors.levels, np.atleast_1d(np.asarray(y, dtype=object))
    if levels is None:
        values = as_vector(np.atleast_1d(y), "y")
        return values, values
    if unknown := [item for item in asked if str(item) not in levels]:
        codes = set(range(len(levels)))
        if any(level.lstrip("-")[:1].isdigit() for level in levels) or not set(asked) <= codes:
            raise InputError(
                f"y has {listed(unknown)}, not one of the levels {listed(levels, 10)}."
            )
        return asked.astype(np.float64), asked
    return np.array([float(levels.index(str(item))) for item in asked]), asked
