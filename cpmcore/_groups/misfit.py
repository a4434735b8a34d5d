"""Whether the groups vary more than the model allows, so that its standard errors are too small.

Each group moves a slope by the inverse information times its score, and the sandwich sums the
squares of those moves. Under the model their mean is the slope's variance over the number of
groups. This is White's test of that, with the sum of the differences divided by the root of the sum
of their squares, so that one or two odd groups cannot decide it.
"""

from __future__ import annotations

from statistics import NormalDist

import numpy as np

from cpmcore._groups.curvature import Curvature, Likelihood
from cpmcore._typing import Floats, Ints

# Such a sum has a short upper tail, so a right model is flagged far less often than this.
_LEVEL = 0.1  # for all the slopes together
_LEAST_RATIO = 1.3  # a variance this many times too small leaves a 95% interval under 92%
_ENOUGH_ROWS, _ENOUGH_GROUPS = 25_000, 300  # larger data are judged on a sample of their groups


def understated(
    likelihood: Likelihood, curvature: Curvature, cov: Floats, scores_for_L: Floats
) -> Floats:
    """(p,): each slope's robust standard error over the model's, where that is clearly over 1, and
    otherwise 1. `cov` is the inverse information of the slopes and the moves of L."""
    count, p = len(scores_for_L), likelihood.rows.n_slopes
    if not p:
        return np.ones(0)
    size = max(_ENOUGH_ROWS * count // len(likelihood.order), _ENOUGH_GROUPS)
    groups = np.arange(count)
    if size < count:
        groups = np.sort(np.random.default_rng(0).choice(count, size, replace=False))
    scores = _slopes_scores(likelihood, curvature, groups)
    scores[:, p:] += scores_for_L[groups]
    excess = count * (scores @ cov[:, :p]) ** 2 / cov.diagonal()[:p] - 1
    statistic = excess.sum(axis=0) / np.sqrt((excess**2).sum(axis=0))
    ratio = 1 + excess.mean(axis=0)
    clear = (statistic > NormalDist().inv_cdf(1 - _LEVEL / max(p, 2))) & (ratio > _LEAST_RATIO)
    return np.where(clear, np.sqrt(np.abs(ratio)), 1.0)


def _slopes_scores(likelihood: Likelihood, curvature: Curvature, groups: Ints) -> Floats:
    """(groups, slopes and moves of L): their rows' scores, with the cuts following each."""
    problem, terms, starts = likelihood.rows, likelihood.integrals.terms(), likelihood.starts
    sizes = starts[groups + 1] - starts[groups]
    firsts = np.cumsum(sizes) - sizes
    rows = np.arange(sizes.sum()) + np.repeat(starts[groups] - firsts, sizes)
    follow = curvature.following()
    by_row = np.zeros((len(rows), follow.shape[1]))
    by_row[:, : problem.n_slopes] = terms.g_eta[rows, None] * problem.X[rows]
    for cuts, g in ((problem.first[rows], terms.g_low), (problem.last[rows] + 1, terms.g_high)):
        by_row += g[rows, None] * follow[cuts]
    return np.add.reduceat(by_row, firsts)
