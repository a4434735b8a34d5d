"""Whether a fit has so few rows that chi-squared theory flatters its likelihood ratios.

In a linear model of m rows and p slopes, the statistic for q of them is too large by Bartlett's
factor, m / (m - p - 2 + q / 2). Here m counts tied and censored rows as a rank test does.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from cpmcore._core.problem import Problem
from cpmcore._errors import warn
from cpmcore._model import Model

_MOST_SIZE = 0.07  # of a 5% test


def effective_rows(problem: Problem) -> float:
    """The number of distinct measured values whose ranks would vary as much as these rows'."""
    weights, bounds = problem.row_weights(), problem.bounds()
    stratum, size = problem.stratum_of(problem.first), problem.n_categories + 2
    ended, begun = (
        np.cumsum(np.bincount(k + 1, weights, size)) for k in (problem.last, problem.first)
    )
    start, stop = begun[bounds[stratum]], begun[bounds[stratum + 1]]
    under, over = ended[problem.first] - start, stop - begun[problem.last + 1]
    return 3 * float(weights @ ((under - over) / (stop - start)) ** 2)


def caution(model: Model, dfs: Iterable[int], fault: str, remedy: str) -> None:
    """Warn if a likelihood-ratio test on any of these degrees of freedom would be too eager."""
    from scipy.special import chdtrc, chdtri

    rows, p = effective_rows(model.rows("A count").coded), len(model.beta)
    q = np.array([df for df in dfs if df], np.float64)
    shrunk = np.maximum(1 - (p + 2 - q / 2) / max(rows, 1e-9), 0.0)
    if (chdtrc(q, chdtri(q, 0.05) * shrunk) > _MOST_SIZE).any():
        warn(
            f"Few rows for {p:,} slope{'s' * (p != 1)}: with their ties and limits, the results "
            f"are worth {rows:,.0f} distinct values. So {fault}. {remedy}"
        )
