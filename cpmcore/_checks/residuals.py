"""Residuals that respect censoring."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from cpmcore._columns import require_choice
from cpmcore._core import links
from cpmcore._model import Model
from cpmcore._typing import Floats


def residuals(model: Model, kind: str, seed: Any) -> Floats:
    require_choice(kind, "kind", ("probability", "quantile"))
    model.require_no_scale_effects("Computing residuals")
    sample = model.rows("Computing residuals")
    problem = sample.problem
    eta = problem.eta(model.beta)
    low, high = model.cut[problem.first], model.cut[1:][problem.last]
    if model.groups is None:
        cdf, survival = partial(links.cdf, model.link), partial(links.survival, model.link)
    else:  # averaged over the random intercept, so that each row's residual keeps its law
        law, rows = model.groups.law("population"), np.arange(len(eta))
        cdf, survival = partial(law.cdf, rows=rows), partial(law.survival, rows=rows)
    under, over = cdf(low - eta), survival(high - eta)
    result = np.full(sample.n_input, np.nan)
    if kind == "probability":
        result[sample.rows] = under - over
        return result

    # A point drawn uniformly from the row's stretch of the CDF, measured from the nearer end.
    mass = np.where(under < over, cdf(high - eta) - under, survival(low - eta) - over)
    draw = np.random.default_rng(seed).random(sample.n_input)[sample.rows]
    left, right = under + draw * mass, over + (1 - draw) * mass
    tail = links.quantile("probit", np.maximum(np.minimum(left, right), 1e-300))
    result[sample.rows] = np.where(left < right, tail, -tail)
    return result
