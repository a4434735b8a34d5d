"""`fit` and `cpm`: data in, result out."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cpmcore._columns import (
    Design,
    Frame,
    as_count,
    as_covariates,
    as_scale_columns,
    as_vector,
    index_of,
    missing_error,
    require_choice,
    require_finite_columns,
    require_same_order,
)
from cpmcore._core.problem import Coded
from cpmcore._docstrings import explained
from cpmcore._errors import DataWarning, recorded, records_warnings, warn
from cpmcore._estimation import Settings, estimate
from cpmcore._outcome import Observations, Outcome, as_outcome
from cpmcore._reports import cautions
from cpmcore._result import CPMResult
from cpmcore._solver import MAX_ITER
from cpmcore._threads import threads
from cpmcore._typing import Cov, Floats, Link, Missing


@records_warnings
def fit(
    X: ArrayLike | None,
    y: ArrayLike | Outcome,
    *,
    below: ArrayLike | None = None,
    above: ArrayLike | None = None,
    limit: ArrayLike | None = None,
    link: Link = "logit",
    weights: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    scale: ArrayLike | None = None,
    names: Sequence[str] | None = None,
    strata: ArrayLike | None = None,
    groups: ArrayLike | None = None,
    random_slope: ArrayLike | None = None,
    cluster: ArrayLike | None = None,
    cov: Cov | None = None,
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
    scale
        Columns z, n by q, on which the spread depends: alpha_j - x beta - offset is divided by
        exp(z gamma). The intercepts and slopes are then those at z = 0.
    names
        The columns' names. By default a frame's own, or x1, x2, ...
    strata
        Labels of strata, such as labs. Each has its own intercepts, and all share the slopes.
    groups
        Labels of groups, such as patients. Each gets a normal random intercept.
    random_slope
        A variable, such as time, in which each of the `groups` also gets a normal slope of its own,
        correlated with its intercept. Their mean is 0, so put the variable among the covariates.
    cluster
        Labels of groups of rows that may be correlated. Gives robust errors.
    cov
        ``"model"``, or robust errors by the ``"sandwich"`` or the ``"jackknife"``. Without
        `cluster`, each row is its own cluster. The default is the sandwich if there are clusters.
    penalty
        A ridge penalty, one number or one per column. Half of it, times the square of the slope
        per standard deviation of its column, comes off the log-likelihood.
    start
        An earlier result, or slopes, to start from. It is ignored if it fails.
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
    matrix, rows, design = checked_arrays(
        X, y, below, above, limit, names, scale,
        weights=weights, offset=offset, cluster=cluster, strata=strata, groups=groups,
        random_slope=random_slope,
    )  # fmt: skip
    settings = Settings.checked(matrix.shape[1], link, cov, cluster, penalty, max_iter, n_threads)
    return _result(matrix, rows, design, settings, start, rows.reviewed(design, matrix.T))


def checked_arrays(
    X: Any, y: Any, below: Any, above: Any, limit: Any, names: Any = None, scale: Any = None,
    **by_row: Any,
) -> tuple[Floats, Observations, Design]:  # fmt: skip
    """`by_row` has the options of `Observations.of`."""
    require_same_order(X=X, y=y, below=below, above=above, limit=limit, scale=scale, **by_row)
    outcome = as_outcome(y, below, above, limit, strata=by_row.get("strata"))
    rows = Observations.of(outcome, **by_row)
    matrix, design = as_covariates(X, len(outcome), names)
    if scale is not None:
        rows = rows._replace(scale=as_scale_columns(scale, len(outcome), design))
    if design.index is None:
        design.index = index_of(y)
    if rows.used is not None:  # otherwise the sort and the gather find these faults for free
        require_finite_columns(matrix, design.names, "X")
        if (missing := np.isnan(outcome.values)).any():
            raise missing_error("y", missing)
    return matrix, rows, design


@explained(like=fit)
@records_warnings
def cpm(
    formula: str,
    data: Any,
    *,
    below: str | ArrayLike | None = None,
    above: str | ArrayLike | None = None,
    limit: str | ArrayLike | None = None,
    link: Link = "logit",
    weights: str | ArrayLike | None = None,
    offset: str | ArrayLike | None = None,
    scale: str | None = None,
    strata: str | ArrayLike | None = None,
    groups: str | ArrayLike | None = None,
    random_slope: str | ArrayLike | None = None,
    cluster: str | ArrayLike | None = None,
    cov: Cov | None = None,
    penalty: ArrayLike | None = None,
    start: CPMResult | ArrayLike | None = None,
    max_iter: int = MAX_ITER,
    n_threads: int | None = None,
    missing: Missing = "drop",
    context: Mapping[str, Any] | None = None,
) -> CPMResult:
    """Fit a cumulative probability model given by a formula.

    Each option that goes row by row may be the name of a column.

    Parameters
    ----------
    formula
        Such as ``"load ~ rcs(age, 4) + site * log(dose) + (1 | patient)"``. It is evaluated as
        Python.
    data
        A pandas, polars or Arrow frame, or a dict of columns.
    scale
        A formula with no left side, such as ``"~ lab + age"``, for the columns z on which the
        spread exp(z gamma) depends. The intercepts and slopes are then those at z = 0.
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
    from cpmcore import _formula  # pandas and formulaic load only when needed

    require_choice(missing, "missing", ("drop", "raise"))
    options = {"below": below, "above": above, "limit": limit, "weights": weights}
    options |= {"offset": offset, "cluster": cluster, "strata": strata, "groups": groups}
    options["random_slope"] = random_slope
    frame = Frame(data, "data")
    parsed = _formula.parse(
        formula, frame, _formula.named_columns(options), _formula.scope(context), scale
    )
    count = threads.for_columns(
        frame.n, None if n_threads is None else as_count(n_threads, "n_threads")
    )
    X, factor, rows, design, doubts = _formula.bind(parsed, frame, options, missing, penalty, count)
    settings = Settings.checked(len(design.names), link, cov, cluster, penalty, max_iter, n_threads)
    return _result(X if factor is None else Coded(X, factor), rows, design, settings, start, doubts)


def _result(
    X: Floats | Coded, rows: Observations, design: Design, settings: Settings, start: Any,
    doubts: list[str],
) -> CPMResult:  # fmt: skip
    for doubt in doubts:  # first, since they may explain an error
        warn(doubt, DataWarning)
    if start is not None:
        start = start._model if isinstance(start, CPMResult) else as_vector(start, "start")
    model = estimate(X, rows, design, settings, start)
    cautions.announce(model)
    model.warnings = recorded()
    return CPMResult(model)
