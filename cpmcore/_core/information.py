"""The block A of the information that belongs to the cuts, factored for use after a fit.

Without spans A is tridiagonal. With them, call the cuts at their ends joints, as the solver does.
Holding the joints still leaves a tridiagonal matrix with inverse G, and

    inverse(A) = G + Phi inverse(R) Phi',

where column k of Phi is the shape that the cuts take when joint k alone moves by one (two entries
a row at most), and R = Phi' A Phi is small.

Arrays over cuts have K + 1 entries, and are zero at the infinite ones.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from cpmcore._core import path
from cpmcore._core.links import Terms
from cpmcore._core.problem import Problem
from cpmcore._typing import Floats, Ints


class Springs(NamedTuple):
    """A itself, in the form that src_c/kernels.h describes."""

    e: Floats  # (K + 1,); infinite at the infinite cuts, which nothing can move
    c: Floats  # (K + 1,): between each cut and the next
    span_cuts: Ints  # (spans, 2)
    span_c: Floats  # (spans,)

    @classmethod
    def of(cls, problem: Problem, terms: Terms) -> Springs:
        size, spans = problem.n_categories + 1, problem.spans()
        low, high = problem.first, problem.last + 1
        pairs, which = np.unique(low[spans] * size + high[spans], return_inverse=True)
        e = np.bincount(low, terms.e_low, size) + np.bincount(high, terms.e_high, size)
        return cls(
            np.where(problem.infinite(), np.inf, e),
            np.asarray(np.bincount(low, np.where(spans, 0.0, terms.c), size), np.float64),
            np.column_stack(np.divmod(pairs, size)),
            np.bincount(which, terms.c[spans]).astype(np.float64),
        )


def at_cuts(problem: Problem, low: Floats, high: Floats, X: Floats) -> Floats:
    """(K + 1, q): row i adds low[i] X[i] at its lower cut, and high[i] X[i] at its upper one."""
    B = np.zeros((problem.n_categories + 1, X.shape[1]))
    path.scatter(problem.first, low, X, B)
    path.scatter(problem.last, high, X, B[1:])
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


class Information:
    def __init__(self, springs: Springs) -> None:
        self.springs = springs
        self.joints = joints = np.unique(springs.span_cuts)
        e, c = springs.e.copy(), springs.c.copy()
        e[joints + 1] += c[joints]
        e[joints - 1] += c[joints - 1]
        c[joints] = c[joints - 1] = 0.0
        still = np.r_[joints, np.flatnonzero(np.isinf(e)), 0, len(e) - 1]
        e[still] = 1.0
        self.up, self.down, self.per_pivot, self.G = path.factor(e, c)
        self.per_pivot[still] = self.G[still] = 0.0
        if len(joints):
            self._couple_joints()

    def _couple_joints(self) -> None:
        from scipy.sparse import csr_array

        joints, m, (e, c, span_cuts, span_c) = self.joints, len(self.joints), self.springs
        e = np.where(np.isinf(e), 0.0, e)
        # Each cut follows the joint at or before it, and the joint after that one.
        self.shapes = np.zeros((len(e), 2))
        self.shapes[joints + 1, 0], self.shapes[joints - 1, 1] = c[joints], c[joints - 1]
        path.solve(self.up, self.per_pivot, self.shapes)
        self.shapes[joints, 0] = 1.0
        before = joints.searchsorted(np.arange(len(e)), "right") - 1
        self.followed: Ints = np.clip(before[:, None] + [0, 1], 0, m - 1)
        starts = np.arange(0, 2 * len(e) + 1, 2)
        self.Phi = csr_array((self.shapes.flatten(), self.followed.flatten(), starts), (len(e), m))

        ties = np.diag(c[joints[1:] - 1] * self.shapes[joints[1:] - 1, 0], 1)
        np.add.at(ties, tuple(joints.searchsorted(span_cuts).T), span_c)
        ties += ties.T
        self.R_inverse = np.linalg.inv(np.diag(self.Phi.T @ e + ties.sum(axis=1)) - ties)

    def solve(self, B: Floats) -> Floats:
        """inverse(A) B, in place."""
        moved = self.Phi @ (self.R_inverse @ (self.Phi.T @ B)) if len(self.joints) else None
        path.solve(self.up, self.per_pivot, B)
        if moved is not None:
            B += moved
        return B

    def diagonal(self) -> Floats:
        """The diagonal of inverse(A)."""
        return self.G + self._spread(self.R_inverse) if len(self.joints) else self.G

    def _spread(self, V: Floats) -> Floats:
        """The diagonal of Phi V Phi'."""
        (a, b), (j, k) = self.shapes.T, self.followed.T
        return a * a * V[j, j] + 2 * a * b * V[j, k] + b * b * V[k, k]

    def by_joint(self, problem: Problem, low: Floats, high: Floats) -> Any:
        """Sparse (n, joints): Phi' applied to each row's values at its two cuts."""
        lower, upper = self.Phi[problem.first], self.Phi[problem.last + 1]
        return (lower * low[:, None] + upper * high[:, None]).tocsr()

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
        F2, leaving = path.sweep_clusters(top, group, n_clusters, a, b, self.up, self.G)
        R2, entering = path.sweep_clusters(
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

        n = len(cluster)
        members = csr_array((np.ones(n), (cluster, np.arange(n))), (count, n))
        pushes = members @ self.by_joint(problem, terms.g_low, terms.g_high)
        # A row's cuts that are not joints follow the same two joints, so u is needed only there.
        inner = np.where(self.G[problem.first] != 0, problem.first, problem.last + 1)
        u = np.empty((n, 2))
        for start in range(0, n, 4096):
            rows = slice(start, start + 4096)
            moves = pushes[cluster[rows]] @ self.R_inverse
            u[rows] = np.take_along_axis(moves, self.followed[inner[rows]], axis=1)
        mixed = at_cuts(problem, terms.g_low, terms.g_high, u)
        path.solve(self.up, self.per_pivot, mixed)
        V = self.R_inverse @ (pushes.T @ pushes).toarray() @ self.R_inverse
        return 2 * (mixed * self.shapes).sum(axis=1) + self._spread(V)
