"""Scale effects: P(Y <= a_j | x, z) = F((alpha_j - eta) / exp(zeta)), with zeta = z gamma.

At fixed zeta a row has the usual springs, over the square of its spread. So the cuts' block A of
the information keeps its form, and gamma joins the slopes in the border. Let u and v be the
distances from eta to a row's upper and lower cuts. Minus the Hessian of its log-probability is

    c (d_high - d_low - (u - v) d_zeta)^2
        + e_high (d_high - d_eta - u d_zeta)^2 + e_low (d_low - d_eta - v d_zeta)^2

plus terms in the row's gradient, which come from the curve of exp(-zeta). Those can make the
information indefinite, so a *stiffening* leaves out a share of them. Without any, the step is that
of Gauss and Newton.

scale_sweep.pxd has the same formulas for the compiled solver.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cpmcore._core.links import Terms
from cpmcore._core.problem import Problem, Solution, Spread
from cpmcore._typing import Floats

_FARTHEST = 100.0  # the log of the spread at z = 0, past which variances could overflow


class ScaleTerms(NamedTuple):
    """Row by row, times the weights."""

    g: Floats  # the gradient in zeta
    d: Floats  # minus its derivative
    z_low: Floats  # to zeta, what e_low is to eta
    z_high: Floats

    @classmethod
    def of(
        cls, problem: Problem, cut: Floats, beta: Floats, terms: Terms, stiffening: float = 0.0
    ) -> ScaleTerms | None:
        """None without scale effects."""
        if problem.spread is None:
            return None
        base, high, _ = problem.from_base(cut)
        gap, v = np.where(np.isinf(high), 0.0, high), base - problem.eta(beta[: problem.n_slopes])
        u, kept = v + gap, 1 - stiffening
        g = terms.g_eta * v - terms.g_high * gap
        d = terms.c * gap**2 + terms.e_high * u**2 + terms.e_low * v**2 + kept * g
        z_low = terms.e_low * v - terms.c * gap - kept * terms.g_low
        z_high = terms.e_high * u + terms.c * gap - kept * terms.g_high
        # Across a narrow gap each of those two cancels, but their sum need not.
        both = terms.e_low * v + terms.e_high * u + kept * terms.g_eta
        return cls(g, d, z_low, np.where(terms.c > terms.e_low, both - z_low, z_high))


class FarOrigin(Exception):
    """The spread at z = 0 is so unlike that of the rows that floats cannot hold the estimates."""


class Origin(NamedTuple):
    """Moving z = 0 to the middle of the rows multiplies the cuts and the slopes by one factor, and
    changes nothing else. Newton's method needs that, since the factor is exponential in gamma."""

    z: Floats  # (q,)
    offset: float  # of zeta

    @classmethod
    def of(cls, problem: Problem, spread: Spread) -> Origin:
        """An offset or a penalty on the slopes ties the model to the scale at z = 0."""
        penalised = problem.penalty is not None and problem.penalty[: problem.n_slopes].any()
        if penalised or problem.offset is not None:
            return cls(np.zeros(spread.Z.shape[1]), 0.0)
        middle = np.einsum("ij->j", spread.Z) / len(spread.Z)
        return cls(middle, 0.0 if spread.offset is None else float(spread.offset.mean()))

    def centred(self, spread: Spread) -> Spread:
        offset = None if spread.offset is None else spread.offset - self.offset
        return Spread(spread.Z - self.z, offset)

    def _factors(self, beta: Floats) -> tuple[float, Floats]:
        """From the centred scale to that at z = 0: for the cuts, and for each entry of beta."""
        p = len(beta) - len(self.z)
        zeta = float(self.z @ beta[p:]) + self.offset
        if abs(zeta) > _FARTHEST:
            raise FarOrigin
        return np.exp(zeta), np.where(np.arange(len(beta)) < p, np.exp(zeta), 1.0)

    def start(self, cut: Floats, beta: Floats) -> tuple[Floats, Floats]:
        factor, factors = self._factors(beta)
        return cut / factor, beta / factors

    def restored(self, solution: Solution) -> Solution:
        """At a maximum, the inverse information changes by the Jacobian alone."""
        factor, factors = self._factors(solution.beta)
        beta, jacobian, p = solution.beta * factors, np.diag(factors), len(factors) - len(self.z)
        jacobian[:p, p:] = np.outer(beta[:p], self.z)
        V = jacobian @ solution.beta_cov @ jacobian.T
        return solution._replace(cut=solution.cut * factor, beta=beta, beta_cov=(V + V.T) / 2)
