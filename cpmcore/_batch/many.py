"""`fit_many`: thousands of outcomes on one design."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cpmcore._batch import workers
from cpmcore._columns import (
    Design,
    as_array,
    as_matrix,
    is_missing,
    require_finite_columns,
    require_same_order,
)
from cpmcore._core.solver import MAX_ITER
from cpmcore._errors import InputError
from cpmcore._estimation import Settings
from cpmcore._inference import tidy
from cpmcore._outcome import Observations, as_outcome
from cpmcore._typing import Array, Floats

if TYPE_CHECKING:
    import pandas as pd


class _Fitted(NamedTuple):
    slopes: Floats  # (2, p): estimates and standard errors
    n_obs: int
    n_censored: int
    status: str
    message: str


def fit_many(
    X: ArrayLike,
    Y: ArrayLike,
    *,
    below: ArrayLike | None = None,
    above: ArrayLike | None = None,
    limit: ArrayLike | None = None,
    link: str = "logit",
    weights: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    names: Sequence[str] | None = None,
    cluster: ArrayLike | None = None,
    cov: str | None = None,
    penalty: ArrayLike | None = None,
    max_iter: int = MAX_ITER,
    level: float = 0.95,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Fit each column of Y on the same covariates, and go on past any that fails.

    The options are those of `fit`, except for these.

    Parameters
    ----------
    Y
        One column per outcome, of numbers or lab text. Each drops its own missing rows.
    below, above
        Flags in the shape of Y.
    limit
        One number, one per outcome, or one per entry of Y.
    n_jobs
        joblib's number of workers. ``joblib.parallel_config`` chooses the backend.
    progress
        Whether to show a bar. By default, when a person may be watching and tqdm is installed.

    Returns
    -------
    A row for each outcome and column of X: `outcome`, `term`, the columns of `CPMResult.tidy`,
    `p_adjusted` (Benjamini and Hochberg's, for that term across the outcomes that fitted),
    `n_obs`, `n_censored`, `status` ("ok", "separation", "not converged" or "error") and `message`.

    Examples
    --------
    >>> Y = np.array([[1, 4, 2, 3, 6, 5], [7, 7, 7, 7, 7, 7]]).T
    >>> cpmcore.fit_many([0, 0, 0, 1, 1, 1], Y)[["outcome", "term", "status"]]
       outcome term status
    0        0   x1     ok
    1        1   x1  error
    """
    z = tidy.critical_value(level)
    common: dict[str, Any] = {"weights": weights, "offset": offset, "cluster": cluster}
    marks = {"below": below, "above": above, "limit": limit}
    framed = {name: mark for name, mark in marks.items() if hasattr(mark, "columns")}
    require_same_order(X=X, Y=Y, **common, **framed)
    values = as_array(Y, "Y")
    if values.ndim != 2:
        raise InputError(f"Y must have one column per outcome, but has shape {values.shape}.")
    n, count = values.shape
    labels = list(getattr(Y, "columns", range(count)))
    matrix = np.ascontiguousarray(as_matrix(X, n))
    p = matrix.shape[1]
    if p == 0:
        raise InputError("X has no columns, so there are no slopes to report.")
    design = Design.of(X, p, names)
    require_finite_columns(matrix, design.names, "X")
    settings = Settings.checked(p, link, cov, cluster, penalty, max_iter, 1)
    shared = Observations.checked(np.zeros(n), **common)
    per_entry = {k: _like(v, k, labels, values.shape) for k, v in marks.items() if v is not None}
    per_entry["y"] = values

    task = partial(_fit_batch, matrix, shared, design, settings)
    tasks = (
        partial(task, {name: array[:, batch] for name, array in per_entry.items()})
        for batch in workers.slices(count, n)
    )
    fits = workers.run(tasks, count, n_jobs, progress)
    estimate, error = np.reshape([fit.slopes for fit in fits], (count, 2, p)).transpose(1, 0, 2)
    columns = tidy.wald_columns(estimate.ravel(), error.ravel(), z)
    adjusted = [_false_discovery(p_values) for p_values in columns["p_value"].reshape(count, p).T]
    return tidy.frame(
        {"outcome": [label for label in labels for _ in range(p)], "term": design.names * count}
        | columns
        | {"p_adjusted": np.transpose(adjusted).ravel()}
        | {k: np.repeat([getattr(fit, k) for fit in fits], p) for k in _Fitted._fields[1:]}
    )


def _like(marks: Any, name: str, labels: list[Any], shape: tuple[int, ...]) -> Array:
    own = list(getattr(marks, "columns", marks.index if hasattr(marks, "iloc") else labels))
    if own != labels and set(own) == set(labels):
        raise InputError(f"{name} has the outcomes of Y in another order. Reorder them.")
    array = as_array(marks, name)
    if array.shape != shape and not (name == "limit" and array.shape in ((), shape[1:])):
        raise InputError(f"{name} has shape {array.shape}, but Y has shape {shape}.")
    return np.broadcast_to(array, shape)


def _fit_batch(
    X: Floats, shared: Observations, design: Design, settings: Settings, batch: dict[str, Array]
) -> list[_Fitted]:
    by_outcome = {name: np.ascontiguousarray(array.T) for name, array in batch.items()}

    def arguments(k: int) -> tuple[Any, ...]:
        return X, _rows(shared, {name: a[k] for name, a in by_outcome.items()}), design, settings

    fits = []
    for k in range(len(by_outcome["y"])):
        model, status, message = workers.attempt(partial(arguments, k))
        if model is None:
            fits.append(_Fitted(np.full((2, X.shape[1]), np.nan), 0, 0, status, message))
        else:
            slopes = np.array([model.slopes(), model.slope_errors()])
            censored = int(np.count_nonzero(model.rows("A count").outcome._kind))
            fits.append(_Fitted(slopes, model.n_obs, censored, status, message))
    return fits


def _rows(shared: Observations, own: dict[str, Array]) -> Observations:
    """One outcome's rows. Where its value is missing, its flags may be too."""
    for flag in own.keys() & {"below", "above"}:
        if own[flag].dtype != bool:
            own[flag] = np.where(is_missing(own[flag]) & is_missing(own["y"]), 0, own[flag])
    outcome = as_outcome(own["y"], own.get("below"), own.get("above"), own.get("limit"))
    return shared._replace(outcome=outcome).without(np.isnan(outcome._values))


def _false_discovery(p_values: Floats) -> Floats:
    from scipy.stats import false_discovery_control

    adjusted, known = p_values.copy(), ~np.isnan(p_values)
    adjusted[known] = false_discovery_control(p_values[known])
    return adjusted
