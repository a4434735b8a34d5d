"""Every estimate in one vector on the user's scale, with its covariance and the rows' influence.

The order is the intercepts, stratum by stratum; the slopes; and any further parameters. These are
functions of the solver's cuts and border, and `Jacobian` carries vectors between the two.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from cpmcore._columns import Matrix, as_floats
from cpmcore._errors import InputError, rows_at
from cpmcore._model.model import Model
from cpmcore._typing import Floats


def values(model: Model) -> Floats:
    intercepts = model.cut[np.isfinite(model.cut)] + model.shift
    return np.concatenate([intercepts, model.slopes(), _further(model)[0]])


def _further(model: Model) -> tuple[Floats, Floats]:
    """The parameters after the slopes, and their derivatives by the border's entries there."""
    if (own := model.scale_effects) is not None:
        return own.gamma / own.scale, np.diag(1 / own.scale)
    if model.groups is None:
        return np.empty(0), np.empty((0, 0))
    return model.groups.parameters()


class Jacobian:
    """Of `values`, by the cuts and the border."""

    def __init__(self, model: Model) -> None:
        self.finite, p = np.isfinite(model.cut), len(model.beta)
        further, width = _further(model)[1], len(model.covariance.fit.V)
        # Its first row is for the shift of all the intercepts, and the others for the rest.
        self.by_border = np.zeros((1 + p + len(further), width))
        self.by_border[0, :p] = model.centre / model.scale
        self.by_border[1 : 1 + p, :p] = np.diag(1 / model.scale)
        self.by_border[1 + p :, p : p + further.shape[1]] = further
        self.n_intercepts = int(self.finite.sum())
        self.size = self.n_intercepts + len(self.by_border) - 1

    def times(self, d_cut: Floats, d_border: Floats) -> Floats:
        moved, found = self.by_border @ d_border, np.empty((self.size, d_cut.shape[1]))
        np.add(d_cut[self.finite], moved[0], out=found[: self.n_intercepts])
        found[self.n_intercepts :] = moved[1:]
        return found

    def transposed(self, gradient: Floats) -> tuple[Floats | None, Floats]:
        """The same gradient by the cuts, or None if that is 0, and by the border."""
        on_intercepts, others = np.split(gradient, [self.n_intercepts])
        b = self.by_border.T @ np.vstack([on_intercepts.sum(axis=0), others])
        if not on_intercepts.any():
            return None, b
        h = np.zeros((len(self.finite), gradient.shape[1]))
        h[self.finite] = on_intercepts
        return h, b

    def require_shape(self, shape: tuple[int, ...], name: str) -> None:
        if len(shape) not in (1, 2) or shape[0] != self.size:
            raise InputError(
                f"{name} has shape {shape}, but needs ({self.size},) or ({self.size}, q): a row "
                "for each entry of params."
            )

    def checked(self, given: Any, name: str) -> Floats:
        """(size, q), from one vector or several."""
        self.require_shape(given.shape, name)
        if (bad := ~np.isfinite(given)).any():
            raise InputError(f"{name} is missing or infinite in {rows_at(bad)}.")
        return given[:, None] if given.ndim == 1 else given


class CovarianceOperator(LinearOperator):
    """The covariance of `params`, which is known by its products."""

    def __init__(self, model: Model) -> None:
        self._model, self._jacobian = model, Jacobian(model)
        super().__init__(np.float64, (self._jacobian.size,) * 2)

    def __reduce__(self) -> tuple[Any, ...]:
        return CovarianceOperator, (self._model,)

    def _matmat(self, X: Any) -> Floats:
        vectors = self._jacobian.checked(as_floats(X, "The vector"), "The vector")
        moves = self._model.covariance.times(*self._jacobian.transposed(vectors))
        return self._jacobian.times(*moves)

    def _adjoint(self) -> CovarianceOperator:
        return self

    _transpose = _adjoint

    def dot(self, x: Any) -> Any:
        if isinstance(x, LinearOperator) or np.isscalar(x):
            return super().dot(x)
        given = as_floats(x, "The vector")
        return self._matmat(given).reshape(given.shape)

    def matvec(self, x: Any) -> Any:
        self._jacobian.require_shape(np.shape(x), "The vector")
        return super().matvec(x)

    def matmat(self, X: Any) -> Any:
        self._jacobian.require_shape(np.shape(X), "The matrix")
        return super().matmat(X)

    def __rmatmul__(self, other: Any) -> Any:
        if isinstance(other, LinearOperator) or not np.ndim(other):
            return super().__rmatmul__(other)
        return self.dot(np.transpose(other)).T


def influence(model: Model, gradient: Any) -> Floats:
    sample, jacobian = model.rows("The rows' influence"), Jacobian(model)
    h: Floats | None
    b: Floats
    if gradient is None:
        h, b, flat = None, jacobian.by_border[1 : 1 + len(model.beta)].T, False
    else:
        given = Matrix(gradient, "gradient")
        flat, vectors = given.ndim == 1, given.numbers()
        h, b = jacobian.transposed(jacobian.checked(vectors[:, 0] if flat else vectors, "gradient"))
    fit = model.covariance.fit
    scores = fit.scores if model.groups else fit.scores.merged(sample.rows, sample.n_input)
    moves = scores.along(*fit.inverse.times(h, b))
    return moves[:, 0] if flat else moves
