"""The inverse of the information [[A, -Z], [-Z', D]], which is never written out.

With M = inverse(A) Z, which says how the cuts follow the border, and V the inverse of the Schur
complement, a force (h, b) on the cuts and the border moves them by

    d_border = V (b + M' h),    d_cut = inverse(A) h + M d_border.

Random effects soften the cuts in a few dozen directions, which join the border. They are no new
parameters: inverse(A) already holds a part of the variance of each, so only a `share` of it is
added.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from cpmcore._columns import aligned
from cpmcore._core.information import Information, Springs, at_cuts
from cpmcore._core.links import Terms
from cpmcore._core.problem import Problem
from cpmcore._covariance.arrays import blocks, one_hot, row_dots
from cpmcore._typing import Floats, MaybeSparse

LARGE = 1 << 22  # numbers in a coded factor's columns, from which they are not written out


@dataclass(eq=False)
class InverseInformation:
    """It has one of M and Z. With a large factor M would be as large as that factor's columns, so
    the sparse Z is kept, and each product with M takes a solve."""

    springs: Springs  # A
    V: Floats  # (k, k)
    share: Floats  # (k,): 1 for a parameter
    M: Floats | None = None  # (J, k)
    Z: MaybeSparse = None  # (J, k)

    @classmethod
    def of(cls, problem: Problem, terms: Terms, V: Floats) -> InverseInformation:
        self, size = cls(Springs.of(problem, terms), V, np.ones(len(V))), problem.n_categories + 1
        if problem.factor is None:
            self.M = self.A.solve(at_cuts(problem, terms.e_low, terms.e_high, problem.X))
            return self
        low = one_hot(problem.first, size, terms.e_low)
        Z = ((low + one_hot(problem.last + 1, size, terms.e_high)).T @ problem.matrix()).tocsr()
        if size * len(V) < LARGE:
            self.M = self.A.solve(Z.toarray())
        else:
            self.Z = Z
        return self

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "A"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({name: aligned(value) for name, value in state.items()})

    @cached_property
    def A(self) -> Information:
        return Information(self.springs)

    def follow(self, d_border: Floats) -> Floats:
        """M d_border"""
        if self.M is not None:
            return self.M @ d_border
        return self.A.solve(np.ascontiguousarray(self.Z @ d_border))

    def _push(self, h: Floats) -> tuple[Floats, Floats]:
        """inverse(A) h and M' h."""
        pushed = self.A.solve(np.array(h, order="C"))
        if self.M is not None:
            return pushed, self.M.T @ h
        return pushed, (pushed.T @ self.Z).T

    def times(self, h: Floats | None, b: Floats) -> tuple[Floats, Floats]:
        """How the cuts and the border move under forces h (J, q) and b (k, q)."""
        if h is None:
            d_border = self.V @ b
            return self.follow(d_border), d_border
        d_cut, passed = self._push(h)
        d_border = self.V @ (b + passed)
        d_cut += self.follow(d_border - (1 - self.share[:, None]) * passed)
        return d_cut, d_border

    def quadratic(self, h: Floats, b: Floats) -> Floats:
        """(q,): each force times its move, as a sum of terms that cannot cancel."""
        pushed, passed = self._push(h)
        own = np.einsum("jq,jq->q", h, pushed) - (1 - self.share) @ passed**2
        net = (b + passed).T
        return own + row_dots(net @ self.V, net)

    def columns(self) -> list[slice]:
        """The border, in blocks for which an array of the cuts may be made."""
        k = len(self.V)
        return [slice(0, k)] if self.M is not None else list(blocks(k, len(self.springs.e)))

    def shared(self, columns: slice) -> Floats:
        """Those columns of M, times their shares."""
        if self.M is None:
            return self.follow(np.diag(self.share)[:, columns])
        return self.M[:, columns] if (self.share == 1).all() else (self.M * self.share)[:, columns]

    def within(self, cuts: slice) -> InverseInformation:
        """The part that concerns one stratum's cuts, and the border."""
        e, c, span_cuts, span_c = self.springs
        own = (cuts.start <= span_cuts[:, 0]) & (span_cuts[:, 0] < cuts.stop)
        springs = Springs(e[cuts], c[cuts], span_cuts[own] - cuts.start, span_c[own])
        M, Z = (None if part is None else part[cuts] for part in (self.M, self.Z))
        return InverseInformation(springs, self.V, self.share, M, Z)
