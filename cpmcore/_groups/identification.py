"""Data that cannot give random effects, refused before the fit."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from cpmcore._core.problem import Problem
from cpmcore._errors import InputError, listed
from cpmcore._typing import Floats, Ints


def require_identified(problem: Problem, codes: Ints, label: str) -> None:
    """Refuse data that cannot tell the spread between groups from the rest of the model."""
    if problem.weights is not None and (odd := problem.weights % 1 != 0).any():
        raise InputError(
            f"weights must be whole numbers with {label}, since each says how often its row occurs "
            f"in its group, but has {listed(problem.weights[odd], 3)}. Sampling weights would bias "
            "the groups' spread: fit those without a random intercept, and with cluster=."
        )
    cannot = f"With {label}, the spread between groups cannot be estimated"
    sizes = np.bincount(codes, problem.informative())
    if np.count_nonzero(sizes) < 2:
        raise InputError(f"{cannot} from one group. Leave out the random intercept.")
    if sizes.max() < 2:
        raise InputError(
            f"{cannot}: no group has two rows, so it looks the same as the spread within them. "
            "Leave out the random intercept."
        )
    if not _differ_within(problem, codes):
        raise InputError(
            f"{cannot}: no two results of one group differ, so the likelihood rises for ever with "
            "it. Fit one row for each group."
        )
    if _absorbed(problem, codes):
        raise InputError(
            f"{cannot}: the covariates or strata already give each group its own level. "
            "Leave out either those or the random intercept."
        )


def require_slope_identified(problem: Problem, codes: Ints, time: Floats, label: str) -> None:
    """The same for the groups' slopes in `time`."""
    cannot = f"With {label}, the spread of the groups' slopes cannot be estimated"
    informative = problem.informative()
    own, at = codes[informative], time[informative]
    some_time = np.zeros(int(codes.max()) + 1)
    some_time[own] = at
    if len(np.unique(own[at != some_time[own]])) < 2:
        raise InputError(
            f"{cannot}: its variable must vary within at least two groups. Fit a random intercept "
            "alone."
        )
    sizes = np.bincount(codes, informative * problem.row_weights())
    if sizes.max() < 3 and len(np.unique(at)) < 3:
        raise InputError(
            f"{cannot} from one row at each of two times: any scatter looks like a slope. Fit a "
            "random intercept alone, with cov='sandwich'."
        )
    if _absorbed(problem, codes, time / np.abs(time).max()):
        raise InputError(
            f"{cannot}: the covariates already give each group its own slope. Leave out either "
            "those or the random slope."
        )


def require_nested(codes: Ints, cluster: Ints, names: Sequence[Any], label: str) -> None:
    units = np.empty(len(names), np.int64)
    units[codes] = cluster
    if len(split := np.unique(codes[units[codes] != cluster])):
        raise InputError(
            f"With cluster= and {label}, each group must lie within one cluster, since clusters "
            f"are taken as independent. These do not: {listed(names[k] for k in split.tolist())}."
        )


def _differ_within(problem: Problem, codes: Ints) -> bool:
    lowest_end = np.full(int(codes.max()) + 1, problem.n_categories)
    np.minimum.at(lowest_end, codes, problem.last)
    return bool((problem.first > lowest_end[codes]).any())


def _absorbed(problem: Problem, codes: Ints, times: Floats | float = 1.0) -> bool:
    """Whether the strata and unpenalised columns can make an arbitrary multiple of `times` for each
    group."""
    if problem.penalty is not None:
        problem = problem.keep_columns(problem.penalty == 0)
    n_strata = len(problem.bounds()) - 1
    if codes.max() >= problem.n_slopes + n_strata:
        return False
    strata = problem.stratum_of(problem.first)[:, None] == np.arange(n_strata)
    X, arbitrary = np.column_stack([problem.dense().X, strata]), np.sin(1.0 + codes**2) * times
    misfit = arbitrary - X @ np.linalg.lstsq(X, arbitrary, rcond=None)[0]
    return bool(np.abs(misfit).max() < 1e-8)
