"""The inverse of A - C, the cuts' block of the information, without forming C.

C ties each cut to those of its group's other rows, wherever they lie. But the eigenvalues of
inverse(A) C lie under 1 and fall fast. Lanczos's method finds the few directions V in which they
matter, and with V A V' = I and T = V C V',

    inverse(A - C) = inverse(A) + V' T inverse(I - T) V,

but for a relative error of about the largest eigenvalue that is left out.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from cpmcore._core.information import Information
from cpmcore._core.products import add_to, inner
from cpmcore._typing import Floats

_MOST, _MOST_NUMBERS = 1500, 300_000_000  # of directions, and of entries in them

Product = Callable[[Floats, Floats], None]  # puts C times its first argument in its second


class Directions:
    """V, found as far as it is asked for, and R = V A. The line after the last of each holds the
    next direction, whose length is `_length`, or 0 if there is none."""

    def __init__(self, size: int, threads: int) -> None:
        self.threads, self._room = threads, min(max(_MOST_NUMBERS // size, 60), _MOST)
        self._V, self.R = (np.empty((min(size, 48), size)) for _ in range(2))
        self._T = np.zeros((len(self._V), len(self._V)))
        self.left_out = 0.0  # an estimate of the largest eigenvalue

    def restart(self, A: Information, lead: Floats) -> None:
        """`lead` is a force of about unit length, whose directions should be among the first."""
        e = A.springs.e
        self.A, self.rank, self._pivot = A, 0, 1.0
        self._root_e = np.sqrt(np.abs(e, where=np.isfinite(e), out=np.zeros(len(e))))
        self._most = min(int(np.isfinite(e).sum()), self._room)
        self._random = np.random.Generator(np.random.SFC64(0))
        self.left_out = np.inf
        self._start_afresh(lead)

    @property
    def V(self) -> Floats:
        return self._V[: self.rank]

    def eigen(self) -> tuple[Floats, Floats]:
        return np.linalg.eigh(self._T[: self.rank, : self.rank], UPLO="U")

    def extend(self, C: Product, tolerance: float, least: int) -> float:
        """Go on until what is left out is under the tolerance. Return the largest v C v' met."""
        largest, least = 0.0, self.rank + least
        while self._length and (self.rank < least or self.left_out > tolerance):
            if self.rank == self._most:
                return largest
            j = self._accept()
            C(self._V[j], self.R[j + 1])
            self._T[: j + 1, j] = self._orthogonalise(max(j - 1, 0)) + self._orthogonalise(0)
            largest = max(largest, self._T[j, j])
            self._measure(1e-9)
            # The last pivot of I - T says how much the inverse magnifies what comes next.
            self._pivot = 1 - self._T[j, j] - (self._T[j - 1, j] ** 2 / self._pivot if j else 0.0)
            self.left_out = self._length / np.sqrt(np.clip(abs(self._pivot), 1e-12, 1.0))
        if not self._length:
            self.left_out = 0.0
        return largest

    def confirm(self, C: Product, tolerance: float) -> None:
        """Extend, and start afresh until that finds nothing: one start sees equal eigenvalues as
        one, and may by chance be blind to another."""
        self.extend(C, tolerance, 0)
        while self.rank < self._most:
            self._start_afresh()
            if self.extend(C, tolerance, 2) < 4 * tolerance:
                return

    def _start_afresh(self, lead: Floats | float = 0.0) -> None:
        """From a random force on the scale of C, which is about e, plus a shift of all cuts."""
        r, root_e = self.R[self.rank], self._root_e
        self._random.random(out=r)
        r += root_e / np.sqrt(inner(root_e[None], root_e, self.threads)[0] + 1e-300) - 0.5
        r *= root_e
        r += lead
        if self.rank:
            self._orthogonalise(0)
            self._orthogonalise(0)
        self._measure(1e-6)

    def _orthogonalise(self, since: int) -> Floats:
        along, some, r = np.zeros(self.rank), slice(since, self.rank), self.R[self.rank]
        along[some] = inner(self._V[some], r, self.threads)
        add_to(r, self.R[some], -along[some], self.threads)
        return along

    def _measure(self, least: float) -> None:
        v, r = self._V[self.rank], self.R[self.rank]
        v[:] = r
        self.A.solve(v.reshape(-1, 1))
        square = inner(v[None], r, self.threads)[0]
        self._length = float(np.sqrt(square)) if square > least**2 else 0.0

    def _accept(self) -> int:
        self._V[self.rank] *= 1 / self._length
        self.R[self.rank] *= 1 / self._length
        self.rank += 1
        if self.rank == len(self._V):
            more = min(self.rank, self._most + 1 - self.rank)
            self._V, self.R = (np.pad(U, ((0, more), (0, 0))) for U in (self._V, self.R))
            self._T = np.pad(self._T, (0, more))
        return self.rank - 1
