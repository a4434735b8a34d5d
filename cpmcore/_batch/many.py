"""`fit_many` and `cpm_many`: thousands of outcomes, each fitted by itself, in one table."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from cpmcore import _tidy as tidy
from cpmcore._batch import fit_table, workers
from cpmcore._columns import (
    Column,
    Design,
    Frame,
    Matrix,
    as_covariates,
    as_scale_columns,
    has_rows,
    index_of,
    read,
    require_choice,
    require_finite_columns,
    require_same_order,
)
from cpmcore._errors import InputError
from cpmcore._estimation import Settings
from cpmcore._outcome import Observations, Outcome, as_outcome
from cpmcore._solver import MAX_ITER
from cpmcore._typing import Cov, Floats, Link, Missing

if TYPE_CHECKING:
    import pandas as pd


def fit_many(
    X: ArrayLike,
    Y: ArrayLike,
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
    max_iter: int = MAX_ITER,
    level: float = 0.95,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Fit each column of Y on the same covariates, and go on past any that fails.

    Parameters
    ----------
    Y
        One column per outcome, of numbers or lab text. Each drops its own missing rows.
    below, above
        Flags in the shape of Y.
    limit
        One number, one per outcome, or one per entry of Y.

    Returns
    -------
    pandas.DataFrame
        A row for each outcome and column of X: `outcome`, `term`, the columns of `CPMResult.tidy`,
        `p_adjusted` (Benjamini and Hochberg's, for that term across the outcomes that fitted),
        `n_obs`, `n_censored`, `status` ("ok", "separation", "not converged" or "error") and
        `message`, which also holds what a single fit would warn of. A random intercept adds
        `group_sd`.

    Examples
    --------
    >>> Y = np.array([[1, 4, 2, 3, 6, 5], [7, 7, 7, 7, 7, 7]]).T
    >>> cpmcore.fit_many([0, 0, 0, 1, 1, 1], Y)[["outcome", "term", "status"]]
       outcome term status
    0        0   x1     ok
    1        1   x1  error
    """
    tidy.critical_value(level)
    common = {"weights": weights, "offset": offset, "cluster": cluster}
    common |= {"strata": strata, "groups": groups, "random_slope": random_slope}
    outcomes = Matrix(Y, "Y")
    if outcomes.ndim != 2:
        raise InputError(f"Y must have one column per outcome, but has shape ({len(outcomes)},).")
    n, count = outcomes.shape
    labels = outcomes.names or list(range(count))
    given = {"below": below, "above": above, "limit": limit}
    marks = {k: _like(v, k, labels, outcomes.shape) for k, v in given.items() if v is not None}
    require_same_order(
        X=X, Y=Y, scale=scale, **common, **{k: given[k] for k in marks if marks[k].names}
    )
    matrix, design = as_covariates(X, n, names)
    if not design.names:
        raise InputError("X has no columns, so there are no slopes to report.")
    matrix = np.ascontiguousarray(matrix)
    require_finite_columns(matrix, design.names, "X")
    settings = Settings.checked(len(design.names), link, cov, cluster, penalty, max_iter, 1)
    shared = Observations.of(Outcome(np.zeros(n)), **common)
    if scale is not None:
        shared = shared._replace(scale=as_scale_columns(scale, n, design))

    batches = (
        {
            name: table.columns(some.start, some.stop)
            for name, table in (marks | {"y": outcomes}).items()
        }
        for some in workers.slices(count, n)
    )
    work = partial(_fit_columns, matrix, shared, design, settings, level)
    return fit_table.table(
        labels, workers.each(work, batches, count, n_jobs, progress), design.effect_names
    )


def _like(marks: Any, name: str, labels: list[Any], shape: tuple[int, int]) -> Matrix:
    """Flags or limits with a column for each outcome."""
    table = Matrix(marks, name)
    own, found = table.names, table.shape[: table.ndim]
    if name == "limit" and (found == shape[1:] or has_rows(marks) is None):
        own = None if index_of(marks) is None else list(index_of(marks))
        table = Matrix(np.broadcast_to(read(marks, name).numbers(), shape), name)
    elif found != shape:
        raise InputError(f"{name} has shape {found}, but Y has shape {shape}.")
    if own is not None and own != labels and set(own) == set(labels):
        raise InputError(f"{name} has the outcomes of Y in another order. Reorder them.")
    return table


def _fit_columns(
    X: Floats, shared: Observations, design: Design, settings: Settings, level: float,
    batch: dict[str, list[Column]],
) -> list[fit_table.Fitted]:  # fmt: skip
    def problem(k: int) -> fit_table.Task:
        own = {name: columns[k] for name, columns in batch.items()}
        for flag in own.keys() & {"below", "above"}:  # may be missing where the value is
            flags = replace(own[flag], name=flag).flags()
            own[flag] = replace(flags, missing=flags.missing & ~own["y"].missing)
        outcome = as_outcome(**own, strata=shared.strata)  # type: ignore[arg-type]
        rows = shared._replace(outcome=outcome).without(np.isnan(outcome._values))
        return X, rows, design, settings, rows.reviewed(copy.copy(design), X.T)

    return [fit_table.attempt(partial(problem, k), level) for k in range(len(batch["y"]))]


def cpm_many(
    formula: str,
    data: Any,
    *,
    by: str | None = None,
    outcomes: Sequence[str] | None = None,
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
    max_iter: int = MAX_ITER,
    missing: Missing = "drop",
    context: Mapping[str, Any] | None = None,
    level: float = 0.95,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Fit a formula to each analyte of long or wide data, and return the table of `fit_many`.

    Each fit is what `cpm` gives on that analyte alone, with its own limits, units, knots and
    levels. One that fails does not stop the rest.

    Parameters
    ----------
    by
        For long data: the column that says which analyte a row is of.
    outcomes
        For wide data: the columns to fit. The formula then has no left side, as in ``"~ age"``,
        and `below`, `above` and `limit` may be dicts that give each outcome's own.

    Examples
    --------
    >>> cohort = cpmcore.datasets.viral_load()
    >>> table = cpmcore.cpm_many("viral_load ~ year", cohort, by="sex", below="undetectable")
    >>> table[["outcome", "term", "status"]]
      outcome  term status
    0  female  year     ok
    1    male  year     ok
    """
    from cpmcore import _formula  # pandas and formulaic load only when needed
    from cpmcore._batch import analytes

    tidy.critical_value(level)
    require_choice(missing, "missing", ("drop", "raise"))
    Settings.checked(0, link, cov, cluster, None, max_iter, 1)
    if (by is None) == (outcomes is None):
        raise InputError("Pass one of by=, for long data, and outcomes=, for wide data.")
    options = {"below": below, "above": above, "limit": limit, "weights": weights}
    options |= {"offset": offset, "cluster": cluster, "strata": strata, "groups": groups}
    options["random_slope"] = random_slope
    frame, scope = Frame(data, "data"), _formula.scope(context)
    if by is None:
        found = analytes.wide(formula, frame, outcomes, options, scope, scale)
    else:
        found = analytes.long(formula, frame, by, options, scope, scale)
    settings = partial(
        Settings.checked, link=link, cov=cov, cluster=cluster, penalty=penalty, max_iter=max_iter,
        n_threads=1,
    )  # fmt: skip
    work = partial(analytes.fit_some, found, missing, penalty, settings, level)
    batches = workers.slices(len(found), max((one.frame.n for one in found), default=1))
    fits = workers.each(work, batches, len(found), n_jobs, progress)
    return fit_table.table([one.label for one in found], fits, ())
