"""The part of every cut's robust variance that the units' scores for the cuts make, in one pass.

The symbols are those of `_core/information.py`.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from cpmcore._core import tridiagonal
from cpmcore._core.information import Information, at_tops
from cpmcore._core.springs import dots
from cpmcore._covariance.arrays import one_hot
from cpmcore._covariance.scores import Scores
from cpmcore._typing import Floats, MaybeSparse

_NUMBERS = 1 << 22  # in a block of clusters x joints


def cluster_squares(A: Information, scores: Scores) -> Floats:
    """The sum over clusters of (inverse(A) s)^2, where s is a cluster's score for the cuts.

    (G s)[j] = G[j, j] (F + R), where F sums the cluster's rows up to cut j and R those after
    it, each shrunk by its distance. A sweep from either side gives the sums of F^2 and R^2,
    and the sum of G[j, j] F R changes only where a row changes sides.
    """
    problem, terms, cluster = scores.problem, scores.terms, scores.units
    K, n_clusters = problem.n_categories, scores.n_units
    chain = problem.informative() & ~problem.spans()
    top, group = problem.tops()[chain], cluster[chain]
    g_low, g_top = (g[chain] for g in at_tops(problem, terms.g_low, terms.g_high))
    a, b = g_top + A.up[top - 1] * g_low, g_low + A.down[top] * g_top
    F2, leaving = tridiagonal.sweep_clusters(top, group, n_clusters, a, b, A.up, A.G)
    R2, entering = tridiagonal.sweep_clusters(
        K + 1 - top[::-1], group[::-1], n_clusters,
        b[::-1], a[::-1], A.down[::-1], A.G[::-1],
    )  # fmt: skip
    changes = np.append(0.0, entering[:0:-1]) - leaving
    total = A.G * (A.G * (F2 + R2[::-1]) + 2 * np.cumsum(changes))
    if len(A.joints):
        total += _joint_squares(A, scores)

    # A cut that the data barely hold has a huge G, which magnifies the running sum's rounding.
    rounding = 1e-15 * (np.abs(entering).sum() + np.abs(leaving).sum()) * A.G
    for j in np.flatnonzero(rounding > 1e-7 * np.abs(total) + 1e-9).tolist():
        total[j] = _squares_at(j, A, scores)
    return total


def _squares_at(j: int, A: Information, scores: Scores) -> float:
    """One entry of `cluster_squares`, at the cost of a pass over the rows."""
    column = np.zeros((len(A.G), 1))
    column[j], still = 1.0, scores.X.shape[1] + scores.further.shape[1]
    moves = scores.along(A.solve(column), np.zeros((still, 1)))[:, 0]
    return float(moves @ moves)


def _joint_squares(A: Information, scores: Scores) -> Floats:
    """What moving the joints by u = inverse(R) Phi' s adds: 2 (G s)(Phi u) + (Phi u)^2."""
    problem, terms, cluster = scores.problem, scores.terms, scores.units
    n, m = len(cluster), len(A.joints)
    members = one_hot(cluster, scores.n_units).T.tocsr()
    pushes = members @ A.by_joint(problem, terms.g_low, terms.g_high)
    # A row's cuts that are not joints follow the same two joints, so u is needed only there.
    inner = np.where(A.G[problem.first] != 0, problem.first, problem.last + 1)
    followed, in_chain = A.followed[inner], ~problem.spans()
    u, (on, beside) = np.zeros((n, 2)), np.zeros((2, m))
    for start, low, moves in _joint_moves(A, pushes):
        stop, high = start + len(moves), low + moves.shape[1]
        own = slice(None) if high == m else slice(-1)  # the next part has the last joint too
        on[low:high][own] += dots(moves, moves)[own]
        beside[low : high - 1] += dots(moves[:, :-1], moves[:, 1:])
        held = in_chain & (followed[:, 0] >= low) & (followed[:, 1] < high)
        rows = np.flatnonzero(held & (cluster >= start) & (cluster < stop))
        u[rows] = moves[cluster[rows, None] - start, followed[rows] - low]
    mixed = scores.on_cuts(u)
    tridiagonal.solve(A.up, A.per_pivot, mixed)
    return 2 * (mixed * A.shapes).sum(axis=1) + A.spread(on, beside)


def _joint_moves(A: Information, pushes: MaybeSparse) -> Iterator[tuple[int, int, Floats]]:
    """The (clusters, joints) matrix of u in parts, each with its first cluster and joint.
    It takes one solve for each cluster or for each joint, whichever are fewer."""
    count, m = pushes.shape
    size = max(32, _NUMBERS // max(count, m))
    if count <= m:
        for start in range(0, count, size):
            yield start, 0, (A.R_inverse @ pushes[start : start + size].toarray().T).T
    else:
        for low in range(0, max(m - 1, 1), size):
            yield 0, low, pushes @ (A.R_inverse @ np.eye(m, min(size + 1, m - low), -low))
