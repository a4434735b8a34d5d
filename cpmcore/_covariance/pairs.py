"""What the cuts' own block A gives to the covariances of many pairs of cuts (j, k).

The symbols are those of `_core/information.py` and of cluster_squares.py, which give the same for
j = k. An entry is NaN where it cannot be had cheaply, or not to enough digits.
"""

from __future__ import annotations

import numpy as np

from cpmcore._core.information import Information, at_tops
from cpmcore._covariance import pair_sums
from cpmcore._covariance.arrays import blocks
from cpmcore._covariance.scores import Scores
from cpmcore._typing import Floats, Ints


def inverse_entries(A: Information, j: Ints, k: Ints) -> Floats:
    """inverse(A)[j, k]"""
    if (A.up < 0).any():
        return np.full(len(j), np.nan)
    low, high, tied = np.minimum(j, k), np.maximum(j, k), A.up > 0
    decay, chain = _before(np.log(np.where(tied, A.up, 1.0))), _before(1.0 * ~tied)
    found = A.G[high] * np.exp(decay[high] - decay[low]) * (chain[low] == chain[high])
    for some in blocks(len(A.joints), len(A.joints)):
        columns = A.R_inverse @ np.eye(len(A.joints), some.stop - some.start, -some.start)
        for side in (0, 1):
            joint = A.followed[k, side] - some.start
            own = np.flatnonzero((joint >= 0) & (joint < columns.shape[1]))
            moves = columns[A.followed[j[own]], joint[own, None]] * A.shapes[j[own]]
            found[own] += moves.sum(axis=1) * A.shapes[k[own], side]
    return found


def cluster_products(A: Information, scores: Scores, j: Ints, k: Ints) -> Floats:
    """The sum over clusters of (G s)[j] (G s)[k], where (G s)[j] = G[j, j] (F + R).

    In one stratum, F is the sum of a / shrunk over the cluster's rows up to j, times shrunk[j]; and
    R likewise of the rows after j. So neither sum changes but where a row changes sides."""
    found, problem, terms = np.full(len(j), np.nan), scores.problem, scores.terms
    if len(A.joints):
        return found
    rows, bounds, finite = problem.informative(), problem.bounds(), ~problem.infinite()
    top, units = problem.tops()[rows], scores.units[rows]
    g_low, g_top = (g[rows] for g in at_tops(problem, terms.g_low, terms.g_high))
    inner = finite & np.roll(finite, 1)  # the cuts that have another before them
    with np.errstate(all="ignore"):
        logs = np.cumsum(np.log(np.where(inner, [np.roll(A.up, 1), A.down], 1.0)), axis=1)
        up, down = np.exp(logs - np.repeat(logs[:, bounds[:-1]], np.diff(bounds), axis=1))
    if not (np.abs(np.log10(np.append(up, down).clip(1e-99))) < 50).all():
        return found
    a, b = g_top + A.up[top - 1] * g_low, g_low + A.down[top] * g_top
    values = np.column_stack([a / up[top], b * down[top - 1]])
    factors, cuts = A.G[:, None] * np.column_stack([up, 1 / down]), np.column_stack([j, k])
    passed = np.cumsum(np.bincount(top, minlength=len(up)), dtype=np.int64)
    strata, places = problem.stratum_of(cuts), passed[cuts]

    # Back and forth in k, within narrow bands of j. Pairs that lie on a curve take one pass in all.
    band = places[:, 0] // (1 + len(top) // int(np.sqrt(len(j))))
    both = strata[:, 0] * len(bounds) + strata[:, 1]
    rows_of = np.column_stack([passed[bounds[:-1]], passed[bounds[1:] - 1]])
    order = np.lexsort((np.where(band % 2, -1, 1) * places[:, 1], band, both))
    for own in np.split(order, np.flatnonzero(np.diff(both[order])) + 1):
        spans = rows_of[strata[own[0]]]
        sums, peaks = pair_sums.sweep(spans, places[own], units, values, scores.n_units)
        left, right = factors[j[own]], factors[k[own]]
        rounding = 1e-14 * ((left @ peaks) * right).sum(axis=1)
        sure = rounding < 1e-8 * np.sqrt(np.abs(A.G[j[own]] * A.G[k[own]]))
        found[own] = np.where(
            sure, ((sums * right[:, None]).sum(axis=2) * left).sum(axis=1), np.nan
        )
    return found


def _before(values: Floats) -> Floats:
    return np.cumsum(values) - values
