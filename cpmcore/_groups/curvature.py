"""The marginal likelihood's gradient and information, and how to solve with them.

With L's moves as the last slopes, the information is [[A - C, -B], [-B', D]]. B and D are computed
whole. A is tridiagonal, but C is dense, and lanczos.py stands in for it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cpmcore._core.information import Information, Springs
from cpmcore._core.problem import Problem
from cpmcore._core.products import in_order, inner, times
from cpmcore._groups.effects import Axes, Members
from cpmcore._groups.integrals import Integrals
from cpmcore._groups.lanczos import Directions, Lumps
from cpmcore._typing import Floats, Ints

_ROUGH = 0.02  # the eigenvalues that a Newton step may leave out


class Point(NamedTuple):
    cut: Floats  # (K + 1,)
    beta: Floats  # (p,)
    L: Floats  # (d, d)


class Likelihood:
    """A problem's marginal likelihood. `rows` is that problem with each group's rows together."""

    def __init__(
        self,
        problem: Problem,
        members: Members,
        threads: int,
        tolerance: float | None = None,
        **kept: bool,
    ) -> None:
        """`kept` is what `Integrals` is to keep of the posteriors."""
        codes, time = members
        self.starts = np.append(0, np.cumsum(np.bincount(codes), dtype=np.int64))
        self.order, self.threads = in_order(codes, self.starts), threads
        self.rows, self.time = problem.take(self.order).dense(), members.take(self.order).time
        # Of each group's integral. Large data have rounding errors and standard errors to match.
        self.tolerance = tolerance or float(np.clip(1e-13 * len(codes), 1e-9, 1e-7))
        self.integrals = Integrals(
            self.rows, self.starts, self.time, self.tolerance, threads, **kept
        )
        self.penalty = np.zeros(problem.n_slopes) if problem.penalty is None else problem.penalty
        self.fine = float(np.clip(1e-8 * len(codes), 5e-4, 3e-3))  # as _ROUGH, for variances
        # Room that each Curvature takes over from the one before.
        size, width = problem.n_categories + 1, problem.n_slopes + (1 if time is None else 3)
        self.B, self.W = (np.empty((size, width + 1)) for _ in range(2))
        self._lumps: Lumps | None = None

    def lumps(self, cut: Floats) -> Lumps:
        if self._lumps is None or not self._lumps.serve(cut):
            self._lumps = Lumps.of(cut, self.integrals.own_cuts)
        return self._lumps

    def covariance_times(self, d_lump: Floats, result: Floats) -> None:
        """By C, on the lumps that were last asked for."""
        assert self._lumps is not None
        self.integrals.covariance_times(self._lumps.of_rows, d_lump, result)

    def cost(self, beta: Floats) -> float:
        return 0.5 * float(self.penalty @ beta**2)

    def objective(self, point: Point) -> float:
        """The penalised log-likelihood. `integrals` then holds the derivatives at this point."""
        return self.integrals.evaluate(*point) - self.cost(point.beta)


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

    `g` and `S` are what is left for the slopes and the `axes` of L: the gradient and the Schur
    complement. The cuts' gradient is solved for as one more column of B, and so of W and VB."""

    def __init__(
        self, likelihood: Likelihood, point: Point, axes: Axes, barrier: Barrier | None = None
    ) -> None:
        integrals, p = likelihood.integrals, len(point.beta)
        self.threads, self.axes = likelihood.threads, axes
        B, self.W = likelihood.B, likelihood.W
        self._g, self._D = integrals.border(B, axes.moves)
        self._g[:p] -= likelihood.penalty * point.beta
        self._D[range(p), range(p)] += likelihood.penalty

        terms = integrals.terms()
        springs = Springs.of(likelihood.rows, terms)
        if barrier is not None:
            gaps = barrier.gaps(point.cut)
            B[barrier.soft, -1] -= barrier.mu / gaps
            B[barrier.soft + 1, -1] += barrier.mu / gaps
            springs.c[barrier.soft] += barrier.stiffness / gaps**2
        self.A, self._exact = _definite(springs)
        # The variance with which an average group's rows would measure its effect.
        total = abs(terms.e_low.sum() + terms.e_high.sum())
        self.noise = (len(likelihood.starts) - 1) / max(total, 1e-300)

        self.W[:] = B
        self.A.solve(self.W)
        self._BW = inner(B.T, self.W, self.threads)
        # Lead with L's force and with the gradient, which shows what the last step left out.
        lead = 1 / np.sqrt(np.abs(self._BW.diagonal()) + 1e-300)
        lead[:p] = 0.0
        lumps = likelihood.lumps(point.cut)
        self.directions = Directions(self.A, lumps, times(B, lead), self.threads)
        self.directions.extend(likelihood.covariance_times, _ROUGH, 4)
        self._eliminate()

    def _eliminate(self) -> None:
        self.shares, self.turn = self.directions.eigen()
        gains = self.shares / np.maximum(np.abs(1 - self.shares), 1e-12)
        self.F = (self.turn * gains) @ self.turn.T
        self.VB = self.directions.along(self.W)
        taken = self._BW + self.VB.T @ self.F @ self.VB
        taken = (taken + taken.T) / 2
        self.S, self.g = self._D - taken[:-1, :-1], self._g + taken[-1, :-1]
        self.cuts_decrement = float(taken[-1, -1])  # of a step that moved the cuts alone

    @property
    def cuts_definite(self) -> bool:
        """Whether A - C is positive definite. If not, a stiffer matrix has stood in for it."""
        return self._exact and bool((self.shares < 1).all())

    def sharpen(self, likelihood: Likelihood) -> None:
        """Leave out too little to show in any standard error."""
        C = likelihood.covariance_times
        self.directions.confirm(C, likelihood.fine)
        self._eliminate()
        # S is a difference, which may magnify the error in the part of B that V does not span.
        values, vectors = np.linalg.eigh(self.S)
        if values[0] > 0:
            root = vectors / np.sqrt(values)
            outside = (self._BW - self.VB.T @ self.VB)[:-1, :-1]
            magnified = np.linalg.norm(root.T @ outside @ root, 2)
            if magnified > 1:
                self.directions.extend(C, max(likelihood.fine / float(magnified), 1e-7), 0)
                self._eliminate()

    def following(self) -> Floats:
        """(K + 1, slopes and axes): how the cuts follow each of those."""
        follow = self.directions.combined(self.F @ self.VB[:, :-1])
        follow += self.W[:, :-1]
        return follow

    def move(self, d_border: Floats, with_gradient: bool = True) -> Point:
        """Where everything goes, given where the slopes and the axes of L do."""
        forces, p = np.append(d_border, with_gradient), len(d_border) - len(self.axes.moves)
        d_cut = times(self.W, forces)
        d_cut += self.directions.combined(self.F @ (self.VB @ forces[:, None]))[:, 0]
        return Point(d_cut, d_border[:p], self.axes.move(d_border[p:]))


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
