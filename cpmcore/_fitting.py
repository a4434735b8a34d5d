"""`fit` and `cpm`: data in, result out."""

from __future__ import annotations

import sys
from collections import ChainMap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cpmcore._columns import (
    Design,
    as_matrix,
    as_vector,
    missing_error,
    require_choice,
    require_finite_columns,
    require_same_order,
)
from cpmcore._core.solver import MAX_ITER
from cpmcore._errors import warn
from cpmcore._estimation import Settings, estimate
from cpmcore._outcome import Observations, Outcome
from cpmcore._result import CPMResult
from cpmcore._typing import Floats

_FEW_CLUSTERS = 10


def fit(
    X: ArrayLike | None,
    y: ArrayLike | Outcome,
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
    start: CPMResult | ArrayLike | None = None,
    max_iter: int = MAX_ITER,
    n_threads: int | None = None,
) -> CPMResult:
    """Fit ``P(Y <= a_j | x) = F(alpha_j - x beta - offset)`` to arrays.

    Parameters
    ----------
    X
        Covariates, n by p, with no intercept column. A vector is one column, and None is none.
    y
        Numbers, an ordered categorical, lab text such as ``"<20"``, or an `Outcome`.
    below, above
        True where the value is a limit that the result lies strictly below, or above.
    limit
        The limit of results such as ``"ND"``, or of numbers flagged `below`. One, or one per row.
    link
        ``"logit"``, ``"probit"``, ``"loglog"``, ``"cloglog"`` or ``"cauchit"``.
    weights
        How many times each row occurred. With robust errors they act as sampling weights.
    offset
        A known part of the linear predictor.
    names
        The columns' names. By default a frame's own, or x1, x2, ...
    cluster
        Labels of groups of rows that may be correlated. Gives robust errors.
    cov
        ``"sandwich"`` for robust errors with each row as its own cluster; else ``"model"``.
    penalty
        A ridge penalty, one number or one per column. Half of it, times the square of the slope
        per standard deviation of its column, comes off the log-likelihood.
    start
        An earlier result, or slopes, to start from.
    max_iter
        The most Newton steps to take.
    n_threads
        The most threads to use. The result does not depend on it.

    Examples
    --------
    >>> dose = [0, 0, 1, 1, 2, 2, 3, 3]
    >>> result = cpmcore.fit(dose, ["<20", "31", "<20", "64", "25", "310", "88", "1200"])
    >>> result.beta.round(2), result.labels[:3]
    (array([1.43]), ('<20', '25', '31'))
    """
    inputs: dict[str, Any] = {"below": below, "above": above, "limit": limit}
    inputs |= {"weights": weights, "offset": offset, "cluster": cluster}
    require_same_order(X=X, y=y, **inputs)
    rows = Observations.checked(y, **inputs)
    matrix = as_matrix(X, len(rows.outcome))
    design = Design.of(X, matrix.shape[1], names)
    if rows.used is not None:  # otherwise the sort and the gather find these faults for free
        require_finite_columns(matrix, design.names, "X")
        if (missing := np.isnan(rows.outcome.values)).any():
            raise missing_error("y", missing)
    settings = Settings.checked(matrix.shape[1], link, cov, cluster, penalty, max_iter, n_threads)
    return _result(matrix, rows, design, settings, start)


def cpm(
    formula: str,
    data: Any,
    *,
    below: str | ArrayLike | None = None,
    above: str | ArrayLike | None = None,
    limit: str | ArrayLike | None = None,
    link: str = "logit",
    weights: str | ArrayLike | None = None,
    offset: str | ArrayLike | None = None,
    cluster: str | ArrayLike | None = None,
    cov: str | None = None,
    penalty: ArrayLike | None = None,
    start: CPMResult | ArrayLike | None = None,
    max_iter: int = MAX_ITER,
    n_threads: int | None = None,
    missing: str = "drop",
    context: Mapping[str, Any] | None = None,
) -> CPMResult:
    """Fit a cumulative probability model given by a formula.

    The options are those of `fit`. Each that goes row by row may be the name of a column.

    Parameters
    ----------
    formula
        Such as ``"load ~ rcs(age, 4) + site * log(dose)"``. It is evaluated as Python.
    data
        A pandas or polars frame, or a dict of columns.
    missing
        ``"drop"`` leaves out, and counts, rows with a missing value; ``"raise"`` refuses them.
    context
        Functions and constants for the formula. By default, those that the caller can see.

    Examples
    --------
    >>> cohort = cpmcore.datasets.viral_load()
    >>> result = cpmcore.cpm("viral_load ~ rcs(age, 3) + sex", cohort, below="undetectable")
    >>> result.names
    ('rcs(age, 3)[1]', 'rcs(age, 3)[2]', 'sex[T.male]')
    """
    from cpmcore._formula.binding import bind  # pandas and formulaic load only when needed

    require_choice(missing, "missing", ("drop", "raise"))
    if context is None:
        caller = sys._getframe(1)
        context = ChainMap(caller.f_locals, caller.f_globals)
    inputs = {"below": below, "above": above, "limit": limit}
    inputs |= {"weights": weights, "offset": offset, "cluster": cluster}
    X, rows, design = bind(formula, data, inputs, missing, context)
    settings = Settings.checked(X.shape[1], link, cov, cluster, penalty, max_iter, n_threads)
    return _result(X, rows, design, settings, start)


def _result(
    X: Floats, rows: Observations, design: Design, settings: Settings, start: Any
) -> CPMResult:
    if start is not None:
        start = start._model if isinstance(start, CPMResult) else as_vector(start, "start")
    model = estimate(X, rows, design, settings, start)
    if model.fault is not None:
        warn(str(model.fault), type(model.fault))
    if model.n_clusters is not None and model.n_clusters < _FEW_CLUSTERS:
        warn(f"With only {model.n_clusters} clusters, robust standard errors are too small.")
    return CPMResult(model)
