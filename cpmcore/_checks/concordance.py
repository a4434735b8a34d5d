"""How often a score orders two rows as their outcomes are ordered."""

from __future__ import annotations

import numpy as np

from cpmcore._checks.pairs import weights_under
from cpmcore._errors import InputError
from cpmcore._model import Model
from cpmcore._outcome import Outcome, on_grid
from cpmcore._typing import Floats


def concordance(outcome: Outcome, score: Floats, weights: Floats | None) -> float:
    """Among pairs whose order is certain despite the limits. A tie in the score counts half."""
    return _share(*_pairs(outcome, score, np.ones(len(score)) if weights is None else weights))


def fit_concordance(model: Model) -> float:
    """Of the fitted rows, by x beta + offset. Only rows of one stratum can be compared."""
    model.require_no_scale_effects("The concordance", "No one score orders rows of unlike spread.")
    sample = model.rows("The concordance")
    problem = sample.problem
    eta = problem.eta(model.beta)
    stratum, weights = problem.stratum_of(problem.first), problem.row_weights()
    order = np.argsort(stratum, kind="stable")
    strata = np.split(order, np.flatnonzero(np.diff(stratum[order])) + 1)
    found = [_pairs(sample.outcome[rows], eta[rows], weights[rows]) for rows in strata]
    return _share(*np.sum(found, axis=0))


def _pairs(outcome: Outcome, score: Floats, weights: Floats) -> tuple[float, float]:
    """The weight of the pairs that the score orders rightly, and of all whose order is certain."""
    weights = np.ascontiguousarray(weights)
    _, start, stop = on_grid(outcome)
    entering = np.argsort(stop, kind="stable")
    n_under = stop[entering].searchsorted(start)
    rank = np.unique(score, return_inverse=True)[1]
    right = weights @ weights_under(entering, n_under, rank, weights).mean(axis=0)
    return right, weights @ np.append(0.0, np.cumsum(weights[entering]))[n_under]


def _share(right: float, comparable: float) -> float:
    if comparable == 0:
        raise InputError("No result is surely higher than another, so there is no concordance.")
    return float(right / comparable)
