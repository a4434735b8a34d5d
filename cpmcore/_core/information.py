"""The block A of the information that belongs to the cuts, factored for use after a fit.

Without spans A is tridiagonal. With them, call the cuts at their ends joints, as the solver does.
Holding the joints still leaves a tridiagonal matrix with inverse G, and

    inverse(A) = G + Phi inverse(R) Phi',

where column k of Phi is the shape that the cuts take when joint k alone moves by one (two entries
a row at most), and R = Phi' A Phi is sparse.

Tens of thousands of measured values under as many long spans make R too large. But then the chain
is far stiffer than the spans, and a cut all but follows the joints on either side of it. So only
some ends are made joints, and the formula holds nearly. `solve` corrects it to rounding error;
`diagonal` and `cluster_squares` keep a small relative error, which docs/intervals.md gives.

Arrays over cuts have K + 1 entries, and are zero at the infinite ones.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from cpmcore._core import block_inverse, spans, tridiagonal
from cpmcore._core.links import Terms
from cpmcore._core.problem import Problem
from cpmcore._core.springs import SLACK, Indefinite, Springs, conjugate_gradients, dots
from cpmcore._errors import InputError
from cpmcore._typing import Floats, Ints

__all__ = ["Information", "Springs", "at_cuts", "at_tops", "scores_along"]

_WORK = 4e9  # the sum of the cubes of R's blocks that takes about a second
_GIVES = 10.0 ** np.arange(-10, -3.9, 0.5)  # to try in turn, for spans.thinned
_LARGEST_BLOCK = 12_000  # joints; each dense matrix then takes over a gigabyte
_NUMBERS = 1 << 22  # in a block of clusters x joints


def at_cuts(problem: Problem, low: Floats, high: Floats, X: Floats) -> Floats:
    """(K + 1, q): row i adds low[i] X[i] at its lower cut, and high[i] X[i] at its upper one."""
    B = np.full((problem.n_categories + 1, X.shape[1]), 0.0)  # np.zeros would fault twice a page
    tridiagonal.scatter(problem.first, low, X, B)
    tridiagonal.scatter(problem.last, high, X, B[1:])
    return B


def scores_along(problem: Problem, terms: Terms, d_cut: Floats, d_eta: Floats | float) -> Floats:
    """(n, q): each row's score in q directions, given as changes of the cuts and of eta.

    A row's three derivatives sum to zero. Leaving out the larger of its cuts' two avoids a
    cancellation, both where the cuts are close and where one of them is barely held."""
    low, high = problem.first, problem.last + 1
    low_is_weak = np.abs(terms.g_low) < np.abs(terms.g_high)
    weak, strong = (d_cut[np.where(low_is_weak, a, b)] for a, b in ((low, high), (high, low)))
    g_weak = np.where(low_is_weak, terms.g_low, terms.g_high)
    return g_weak[:, None] * (weak - strong) + terms.g_eta[:, None] * (d_eta - strong)


def at_tops(problem: Problem, low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """Rows' values at their lower and upper cuts, as values under and at their tops."""
    open_above = problem.open_above()
    return np.where(open_above, 0.0, low), np.where(open_above, low, high)


def _block_bounds(springs: Springs, joints: Ints) -> list[int]:
    """The blocks of R, in which a span ties the joints on either side of both its ends."""
    cuts, m = np.arange(len(springs.e)), len(joints)
    before, after = joints.searchsorted(cuts, "right") - 1, joints.searchsorted(cuts)
    low, high = springs.span_cuts.T
    return block_inverse.bounds_of(m, before[low], np.minimum(after[high], m - 1))


def _joints_among(ends: Ints, springs: Springs) -> Ints:
    """All the spans' ends if R is then cheap, and otherwise as many as are worth their cost."""

    def work(joints: Ints) -> float:
        return float((np.diff(_block_bounds(springs, joints)) ** 3.0).sum())

    if len(ends) ** 3 <= _WORK or work(ends) <= _WORK:
        return ends
    load = np.abs(springs.e) + spans.at_ends(springs.span_cuts, springs.span_c, len(springs.e))
    choices = [ends, *(spans.thinned(ends, load, springs.c, give) for give in _GIVES)]
    affordable = max(_WORK, 2 * work(choices[-1]))
    return next(joints for joints in choices if work(joints) <= affordable)


class Information:
    def __init__(self, springs: Springs) -> None:
        self.springs, ends = springs, np.flatnonzero(np.bincount(springs.span_cuts.ravel()))
        self.joints = joints = _joints_among(ends, springs)
        self.exact = len(joints) == len(ends)
        e, c = springs.e.copy(), springs.c.copy()
        e[joints + 1] += c[joints]
        e[joints - 1] += c[joints - 1]
        c[joints] = c[joints - 1] = 0.0
        still = np.concatenate([joints, np.flatnonzero(np.isinf(e)), [0, len(e) - 1]])
        e[still] = 1.0
        self.up, self.down, self.per_pivot, self.G = tridiagonal.factor(e, c)
        self.per_pivot[still] = self.G[still] = 0.0
        if len(joints):
            self._couple_joints()

    def _couple_joints(self) -> None:
        from scipy.sparse import csr_array, diags

        joints, m, (e, c, span_cuts, span_c) = self.joints, len(self.joints), self.springs.finite()
        bounds = _block_bounds(self.springs, joints)
        if (largest := np.diff(bounds).max()) > _LARGEST_BLOCK:
            raise InputError(
                f"The intervals of y tie {largest:,} intercepts together, and their variances can "
                f"be found for {_LARGEST_BLOCK:,}. Widen the intervals to a coarser common grid."
            )
        # Each cut follows the joint at or before it, and the joint after that one.
        self.shapes = np.zeros((len(e), 2))
        self.shapes[joints + 1, 0], self.shapes[joints - 1, 1] = c[joints], c[joints - 1]
        tridiagonal.solve(self.up, self.per_pivot, self.shapes)
        self.shapes[joints, 0] = 1.0
        before = joints.searchsorted(np.arange(len(e)), "right") - 1
        self.followed: Ints = np.clip(before[:, None] + [0, 1], 0, m - 1)
        starts = np.arange(0, 2 * len(e) + 1, 2)
        self.Phi = csr_array((self.shapes.flatten(), self.followed.flatten(), starts), (len(e), m))
        self.Phi.eliminate_zeros()

        ties = c[joints[1:] - 1] * self.shapes[joints[1:] - 1, 0]
        own = self.Phi.T @ e + SLACK + np.append(ties, 0.0) + np.append(0.0, ties)
        stretch = self.Phi[span_cuts[:, 1]] - self.Phi[span_cuts[:, 0]]
        R = diags([-ties, own, -ties], [-1, 0, 1]) + stretch.T @ (stretch * span_c[:, None])
        self.R_inverse = block_inverse.BlockInverse(csr_array(R), bounds)

    @cached_property
    def definite(self) -> bool:
        """Whether A is positive definite, as under the cauchit it need not be."""
        chain = bool((self.per_pivot >= 0).all() and np.isfinite(self.per_pivot).all())
        return chain and (not len(self.joints) or self.R_inverse.is_definite())

    def solve(self, B: Floats) -> Floats:
        """inverse(A) B, in place."""
        if self.exact:
            return self._nearly(B)
        given = B.copy()
        enough = 1e-22 * dots(given, self._nearly(B))
        with suppress(Indefinite):  # only after a fit that failed, and has said so
            times = self.springs.finite().times
            B += conjugate_gradients(
                times, lambda r: self._nearly(r.copy()), given - times(B), enough
            )
        return B

    def _nearly(self, B: Floats) -> Floats:
        """(G + Phi inverse(R) Phi') B, in place."""
        moved = self.Phi @ (self.R_inverse @ (self.Phi.T @ B)) if len(self.joints) else None
        tridiagonal.solve(self.up, self.per_pivot, B)
        if moved is not None:
            B += moved
        return B

    def diagonal(self) -> Floats:
        """The diagonal of inverse(A)."""
        if not len(self.joints):
            return self.G
        return self.G + self._spread(*self.R_inverse.near_diagonal())

    def _spread(self, on: Floats, beside: Floats) -> Floats:
        """The diagonal of Phi V Phi', from the entries (j, j) and (j, j + 1) of V."""
        (a, b), (j, k) = self.shapes.T, self.followed.T
        return a * a * on[j] + 2 * a * b * beside[j] + b * b * on[k]

    def by_joint(self, problem: Problem, low: Floats, high: Floats) -> Any:
        """Sparse (n, joints): Phi' applied to each row's values at its two cuts."""
        lower, upper = self.Phi[problem.first], self.Phi[problem.last + 1]
        return (lower * low[:, None] + upper * high[:, None]).tocsr()

    def direct(self, problem: Problem, terms: Terms, values: Floats) -> Floats:
        """The sum over rows of inverse(A) s_cut times the row's `values`."""
        return self.solve(at_cuts(problem, terms.g_low, terms.g_high, values))

    def cluster_squares(self, problem: Problem, terms: Terms, cluster: Ints) -> Floats:
        """The sum over clusters of (inverse(A) s)^2, where s is a cluster's score for the cuts.

        (G s)[j] = G[j, j] (F + R), where F sums the cluster's rows up to cut j and R those after
        it, each shrunk by its distance. A sweep from either side gives the sums of F^2 and R^2,
        and the sum of G[j, j] F R changes only where a row changes sides.
        """
        K, n_clusters = problem.n_categories, int(cluster.max()) + 1
        chain = problem.informative() & ~problem.spans()
        top, group = problem.tops()[chain], cluster[chain]
        g_low, g_top = (g[chain] for g in at_tops(problem, terms.g_low, terms.g_high))
        a, b = g_top + self.up[top - 1] * g_low, g_low + self.down[top] * g_top
        F2, leaving = tridiagonal.sweep_clusters(top, group, n_clusters, a, b, self.up, self.G)
        R2, entering = tridiagonal.sweep_clusters(
            K + 1 - top[::-1], group[::-1], n_clusters,
            b[::-1], a[::-1], self.down[::-1], self.G[::-1],
        )  # fmt: skip
        changes = np.append(0.0, entering[:0:-1]) - leaving
        total = self.G * (self.G * (F2 + R2[::-1]) + 2 * np.cumsum(changes))
        if len(self.joints):
            total += self._joint_squares(problem, terms, cluster, n_clusters)

        # A cut that the data barely hold has a huge G, which magnifies the running sum's rounding.
        rounding = 1e-15 * (np.abs(entering).sum() + np.abs(leaving).sum()) * self.G
        for j in np.flatnonzero(rounding > 1e-7 * np.abs(total) + 1e-9).tolist():
            total[j] = self._squares_at(j, problem, terms, cluster)
        return total

    def _squares_at(self, j: int, problem: Problem, terms: Terms, cluster: Ints) -> float:
        """One entry of `cluster_squares`, at the cost of a pass over the rows."""
        column = np.zeros((len(self.G), 1))
        column[j] = 1.0
        moves = np.bincount(cluster, scores_along(problem, terms, self.solve(column), 0.0)[:, 0])
        return float(moves @ moves)

    def _joint_squares(self, problem: Problem, terms: Terms, cluster: Ints, count: int) -> Floats:
        """What moving the joints by u = inverse(R) Phi' s adds: 2 (G s)(Phi u) + (Phi u)^2."""
        from scipy.sparse import csr_array

        n, m = len(cluster), len(self.joints)
        members = csr_array((np.ones(n), (cluster, np.arange(n))), (count, n))
        pushes = members @ self.by_joint(problem, terms.g_low, terms.g_high)
        # A row's cuts that are not joints follow the same two joints, so u is needed only there.
        inner = np.where(self.G[problem.first] != 0, problem.first, problem.last + 1)
        followed, in_chain = self.followed[inner], ~problem.spans()
        u, (on, beside) = np.zeros((n, 2)), np.zeros((2, m))
        for start, low, moves in self._joint_moves(pushes):
            stop, high = start + len(moves), low + moves.shape[1]
            own = slice(None) if high == m else slice(-1)  # the next part has the last joint too
            on[low:high][own] += dots(moves, moves)[own]
            beside[low : high - 1] += dots(moves[:, :-1], moves[:, 1:])
            held = in_chain & (followed[:, 0] >= low) & (followed[:, 1] < high)
            rows = np.flatnonzero(held & (cluster >= start) & (cluster < stop))
            u[rows] = moves[cluster[rows, None] - start, followed[rows] - low]
        mixed = at_cuts(problem, terms.g_low, terms.g_high, u)
        tridiagonal.solve(self.up, self.per_pivot, mixed)
        return 2 * (mixed * self.shapes).sum(axis=1) + self._spread(on, beside)

    def _joint_moves(self, pushes: Any) -> Iterator[tuple[int, int, Floats]]:
        """The (clusters, joints) matrix of u in parts, each with its first cluster and joint.
        It takes one solve for each cluster or for each joint, whichever are fewer."""
        count, m = pushes.shape
        size = max(32, _NUMBERS // max(count, m))
        if count <= m:
            for start in range(0, count, size):
                yield start, 0, (self.R_inverse @ pushes[start : start + size].toarray().T).T
        else:
            for low in range(0, max(m - 1, 1), size):
                yield 0, low, pushes @ (self.R_inverse @ np.eye(m, min(size + 1, m - low), -low))
