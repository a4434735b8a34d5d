"""The marginal likelihood's gradient and information, and how to solve with them.

With sd as the last slope, the information is [[A - C, -B], [-B', D]]. B and D are computed whole.
A is tridiagonal, but C ties each cut to those of its group's other rows, wherever they lie, so it
is never formed. The eigenvalues of inverse(A) C lie under 1 and fall fast. Lanczos's method finds
the few directions V in which they matter, and with V A V' = I and T = V C V',

    inverse(A - C) = inverse(A) + V' T inverse(I - T) V,

but for a relative error of about the largest eigenvalue that is left out.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cpmcore._core.information import Information, Springs
from cpmcore._core.problem import Problem
from cpmcore._groups.integrals import Integrals
from cpmcore._groups.products import add_to, in_order, inner
from cpmcore._typing import Floats, Ints

_ROUGH = 0.02  # the eigenvalues that a Newton step may leave out
FINE = 5e-4  # and that standard errors may


class Point(NamedTuple):
    cut: Floats  # (K + 1,)
    beta: Floats  # (p,)
    sd: float


class Likelihood:
    """A problem's marginal likelihood. `rows` is that problem with each group's rows together."""

    def __init__(
        self, problem: Problem, codes: Ints, threads: int, tolerance: float | None = None
    ) -> None:
        self.starts = np.append(0, np.cumsum(np.bincount(codes), dtype=np.int64))
        self.order, self.threads = in_order(codes, self.starts), threads
        self.rows = problem.take(self.order).dense()
        # Of each group's integral. Large data have rounding errors and standard errors to match.
        self.tolerance = tolerance or float(np.clip(1e-13 * len(codes), 1e-9, 1e-7))
        self.integrals = Integrals(self.rows, self.starts, self.tolerance, threads)
        self.penalty = np.zeros(problem.n_slopes) if problem.penalty is None else problem.penalty

    def cost(self, beta: Floats) -> float:
        return 0.5 * float(self.penalty @ beta**2)

    def objective(self, point: Point) -> float:
        """The penalised log-likelihood. `integrals` then holds the derivatives at this point."""
        return self.integrals.evaluate(*point) - self.cost(point.beta)


class Directions:
    """The directions V, found as far as they are asked for. R holds A V'."""

    def __init__(self, A: Information, threads: int) -> None:
        self.A, self.threads, self.rank = A, threads, 0
        e = A.springs.e
        self._e = np.where(np.isfinite(e), np.abs(e), 0.0)
        self._most = min(int(np.isfinite(e).sum()), int(np.clip(3e8 // len(e), 60, 1500)))
        self._V, self.R = (np.empty((min(self._most, 48), len(e))) for _ in range(2))
        self._T = np.zeros((len(self._V), len(self._V)))
        self._random = np.random.Generator(np.random.SFC64(0))
        self._next, self._pivot = self._fresh(), 1.0
        self.left_out = np.inf  # an estimate of the largest eigenvalue

    @property
    def V(self) -> Floats:
        return self._V[: self.rank]

    def eigen(self) -> tuple[Floats, Floats]:
        return np.linalg.eigh(self._T[: self.rank, : self.rank], UPLO="U")

    def extend(self, C: Callable[[Floats], Floats], tolerance: float) -> float:
        """Go on until what is left out is under the tolerance. Return the largest v C v' met."""
        largest, least = 0.0, self.rank + 2
        while self._next is not None and (self.rank < least or self.left_out > tolerance):
            if self.rank == self._most:
                return largest
            self._append(*self._next)
            j = self.rank - 1
            r = C(self._V[j])
            self._T[: j + 1, j] = self._orthogonalise(r, max(j - 1, 0)) + self._orthogonalise(r, 0)
            largest = max(largest, self._T[j, j])
            # The last pivot of I - T says how much the inverse magnifies what comes next.
            self._pivot = 1 - self._T[j, j] - (self._T[j - 1, j] ** 2 / self._pivot if j else 0.0)
            self._next = self._unit(r, 1e-9)
            size = 0.0 if self._next is None else self._next[2]
            self.left_out = size / np.sqrt(np.clip(abs(self._pivot), 1e-12, 1.0))
        if self._next is None:
            self.left_out = 0.0
        return largest

    def confirm(self, C: Callable[[Floats], Floats], tolerance: float) -> None:
        """Extend, and start afresh until that finds nothing: one start sees equal eigenvalues as
        one, and may by chance be blind to another."""
        self.extend(C, tolerance)
        while self.rank < self._most:
            self._next = self._fresh()
            if self.extend(C, tolerance) < 4 * tolerance:
                return

    def _fresh(self) -> tuple[Floats, Floats, float] | None:
        """A random force on the scale of C, which is at most about e, and a shift of all cuts."""
        r = np.sqrt(self._e) * (self._random.random(len(self._e)) - 0.5)
        r += self._e / np.sqrt(self._e.sum() + 1e-300)
        if self.rank:
            self._orthogonalise(r, 0)
            self._orthogonalise(r, 0)
        return self._unit(r, 1e-6)

    def _orthogonalise(self, r: Floats, since: int) -> Floats:
        along, some = np.zeros(self.rank), slice(since, self.rank)
        along[some] = inner(self._V[some], r, self.threads)
        add_to(r, self.R[some], -along[some], self.threads)
        return along

    def _unit(self, r: Floats, least: float) -> tuple[Floats, Floats, float] | None:
        v = self.A.solve(r[:, None].copy())[:, 0]
        square = inner(v[None], r, self.threads)[0]
        return (v, r, float(np.sqrt(square))) if square > least**2 else None

    def _append(self, v: Floats, r: Floats, size: float) -> None:
        if self.rank == len(self._V):
            more = min(self.rank, self._most - self.rank)
            self._V, self.R = (np.pad(U, ((0, more), (0, 0))) for U in (self._V, self.R))
            self._T = np.pad(self._T, (0, more))
        np.multiply(v, 1 / size, out=self._V[self.rank])
        np.multiply(r, 1 / size, out=self.R[self.rank])
        self.rank += 1


class Barrier(NamedTuple):
    """mu times the logarithms of the soft categories' gaps, added to the objective."""

    soft: Ints
    mu: float
    stiffness: float  # mu; or, for one step, the mu before, which foresees how far gaps will close

    def gaps(self, cut: Floats) -> Floats:
        return cut[self.soft + 1] - cut[self.soft]

    def value(self, cut: Floats) -> float:
        return self.mu * float(np.log(self.gaps(cut)).sum())


class Curvature:
    """The derivatives at the point that was evaluated last, with the cuts eliminated.

    `g` and `S` are what is left for the slopes and sd: the gradient and the Schur complement."""

    def __init__(self, likelihood: Likelihood, point: Point, barrier: Barrier | None = None):
        rows, integrals, p = likelihood.rows, likelihood.integrals, len(point.beta)
        self.threads = threads = likelihood.threads
        terms, size = integrals.terms(), len(point.cut)
        self.g_cut = np.asarray(np.bincount(rows.first, terms.g_low, size), np.float64)
        self.g_cut[1:] += np.bincount(rows.last, terms.g_high, size - 1)
        springs = Springs.of(rows, terms)
        if barrier is not None:
            gaps = barrier.gaps(point.cut)
            self.g_cut[barrier.soft] -= barrier.mu / gaps
            self.g_cut[barrier.soft + 1] += barrier.mu / gaps
            springs.c[barrier.soft] += barrier.stiffness / gaps**2
        self.A, self._exact = _definite(springs)
        # The variance with which an average group's rows would measure its effect.
        total = abs(terms.e_low.sum() + terms.e_high.sum())
        self.noise = (len(likelihood.starts) - 1) / max(total, 1e-300)

        g, self.B, D = integrals.border()
        g[:p] -= likelihood.penalty * point.beta
        D[range(p), range(p)] += likelihood.penalty
        self.W = self.A.solve(self.B.copy())
        self._BW = inner(self.B.T, self.W, threads)
        self.g_slopes, self._D = g, D
        self._g = g + inner(self.g_cut[None], self.W, threads)[0]
        self.directions = Directions(self.A, threads)
        self.directions.extend(integrals.covariance_times, _ROUGH)
        self._eliminate()

    def _eliminate(self) -> None:
        V = self.directions.V
        self.shares, self.turn = self.directions.eigen()
        gains = self.shares / np.maximum(np.abs(1 - self.shares), 1e-12)
        self.F = (self.turn * gains) @ self.turn.T
        self.VB = inner(V, self.B, self.threads)
        self.S = self._D - self._BW - self.VB.T @ self.F @ self.VB
        self.S = (self.S + self.S.T) / 2
        self.g = self._g + self.VB.T @ self.F @ inner(V, self.g_cut, self.threads)

    @property
    def cuts_definite(self) -> bool:
        """Whether A - C is positive definite. If not, a stiffer matrix has stood in for it."""
        return self._exact and bool((self.shares < 1).all())

    def sharpen(self, likelihood: Likelihood) -> None:
        """Leave out too little to show in any standard error."""
        C = likelihood.integrals.covariance_times
        self.directions.confirm(C, FINE)
        self._eliminate()
        # S is a difference, which may magnify the error in the part of B that V does not span.
        values, vectors = np.linalg.eigh(self.S)
        if values[0] > 0:
            root = vectors / np.sqrt(values)
            magnified = np.linalg.norm(root.T @ (self._BW - self.VB.T @ self.VB) @ root, 2)
            if magnified > 1:
                self.directions.extend(C, max(FINE / float(magnified), 1e-7))
                self._eliminate()

    def release(self) -> None:
        """Let go of what only further steps would need."""
        del self.B, self.g_cut, self.directions.R

    def cut_step(self, d_slopes: Floats, with_gradient: bool = True) -> Floats:
        """Where the cuts go, given where the slopes and sd do."""
        force = np.einsum("jk,k->j", self.B, d_slopes)
        if with_gradient:
            force += self.g_cut
        V = self.directions.V
        along = self.F @ inner(V, force, self.threads)
        step = self.A.solve(force[:, None])[:, 0]
        add_to(step, V, along, self.threads)
        return step


def _definite(springs: Springs) -> tuple[Information, bool]:
    """A, with the cauchit's negative springs raised if they must be, and whether they were not."""
    A = Information(springs)
    if A.definite:
        return A, True
    for share in (1 / 64, 1 / 16, 1 / 4, 1 / 2, 1.0):
        A = Information(springs._replace(e=springs.e - 2 * share * np.minimum(springs.e, 0.0)))
        if A.definite:
            break
    return A, False
