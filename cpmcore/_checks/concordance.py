"""How often a score orders two rows as their outcomes are ordered."""

from __future__ import annotations

import numpy as np

from cpmcore._checks.pairs import weights_under
from cpmcore._errors import InputError
from cpmcore._model import Model
from cpmcore._outcome import Outcome, on_grid
from cpmcore._typing import Floats, Ints


class Pairs:
    """The pairs of rows of one stratum whose order is certain despite the limits."""

    def __init__(self, outcome: Outcome, weights: Floats, stratum: Ints) -> None:
        self.weights, self.stratum = np.ascontiguousarray(weights), stratum
        ends, start, stop = on_grid(outcome)
        floor = 2 * len(ends) * stratum  # each stratum lies over those before it
        self.entering = np.argsort(floor + stop, kind="stable")
        stops = (floor + stop)[self.entering]
        self.n_under = stops.searchsorted(floor + start)
        under = np.append(0.0, np.cumsum(weights[self.entering]))
        self.total = weights @ (under[self.n_under] - under[stops.searchsorted(floor)])
        if self.total == 0:
            raise InputError("No result is surely higher than another, so there is no concordance.")

    @classmethod
    def of(cls, model: Model) -> Pairs:
        sample = model.rows("The concordance")
        problem = sample.problem
        return cls(sample.outcome, problem.row_weights(), problem.stratum_of(problem.first))

    def concordance(self, score: Floats) -> float:
        """The share of their weight that the score orders rightly. A tie in it counts half."""
        rank = np.unique(score, return_inverse=True)[1]
        if self.stratum.any():  # rows of earlier strata rank higher, and so never count
            rank = np.unique(rank - len(rank) * self.stratum, return_inverse=True)[1]
        under = weights_under(self.entering, self.n_under, rank, self.weights)
        return float(self.weights @ under.mean(axis=0) / self.total)


def concordance(outcome: Outcome, score: Floats, weights: Floats | None) -> float:
    weights = np.ones(len(score)) if weights is None else weights
    return Pairs(outcome, weights, np.zeros(len(score), np.int64)).concordance(score)


def fit_concordance(model: Model) -> float:
    """Of the fitted rows, by x beta + offset."""
    model.require_no_scale_effects("The concordance", "No one score orders rows of unlike spread.")
    return Pairs.of(model).concordance(model.rows("The concordance").problem.eta(model.beta))
