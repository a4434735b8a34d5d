"""How often a score orders two rows as their outcomes are ordered."""

from __future__ import annotations

import numpy as np

from cpmcore._errors import InputError
from cpmcore._inference.pairs import weights_under
from cpmcore._outcome import Outcome, on_grid
from cpmcore._typing import Floats


def concordance(outcome: Outcome, score: Floats, weights: Floats | None) -> float:
    """Among pairs whose order is certain despite the limits. A tie in the score counts half."""
    weights = np.ones(len(score)) if weights is None else np.ascontiguousarray(weights)
    _, start, stop = on_grid(outcome)
    entering = np.argsort(stop, kind="stable")
    n_under = stop[entering].searchsorted(start)
    comparable = weights @ np.append(0.0, np.cumsum(weights[entering]))[n_under]
    if comparable == 0:
        raise InputError("No result is surely higher than another, so there is no concordance.")
    rank = np.unique(score, return_inverse=True)[1]
    return float(
        weights @ weights_under(entering, n_under, rank, weights).mean(axis=0) / comparable
    )
