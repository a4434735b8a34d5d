"""The inverse of A - C, the cuts' block of the information, without forming C.

C ties each cut to those of its group's other rows, wherever they lie. But the eigenvalues of
inverse(A) C lie under 1 and fall fast. Lanczos's method finds the few directions V in which they
matter, and with V A V' = I and T = V C V',

    inverse(A - C) = inverse(A) + V' T inverse(I - T) V,

but for a relative error of about the largest eigenvalue that is left out.

The directions are smooth, so among very many cuts C cannot tell near neighbours apart. It is
applied to *lumps* of them, each as if it all lay at one cut. The method's vectors are then short,
and only its solves with A go through every cut.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cpmcore._core.information import Information
from cpmcore._core.products import add_to, inner
from cpmcore._typing import Floats, Ints

_MOST, _MOST_NUMBERS = 1500, 300_000_000  # of directions, and of entries in them
_LUMP_FROM, _LUMP_WIDTH = 20_000, 2.5e-4  # cuts; and on their scale

Product = Callable[[Floats, Floats], None]  # puts C times its first argument in its second


class Lumps(NamedTuple):
    of_cut: Ints  # (K + 1,)
    heads: Ints  # (lumps,): the cut that stands for each
    of_rows: Ints  # (n, 2): the lumps of each row's two cuts

    @classmethod
    def of(cls, cut: Floats, own_cuts: Ints) -> Lumps:
        """A lump's head lies at the mean of its rows' cuts, so that their errors cancel."""
        each = np.arange(len(cut), dtype=np.int64)
        if len(cut) < _LUMP_FROM:
            return cls(each, each, own_cuts)
        cell = np.floor(cut / _LUMP_WIDTH)
        starts = np.append(True, cell[1:] != cell[:-1])
        firsts, of_cut = np.flatnonzero(starts), np.cumsum(starts, dtype=np.int64) - 1
        counts = np.bincount(own_cuts.ravel(), minlength=len(cut)) + 1e-6
        heads = np.add.reduceat(counts * each, firsts) / np.add.reduceat(counts, firsts)
        return cls(of_cut, np.rint(heads).astype(np.int64), of_cut[own_cuts])

    def serve(self, cut: Floats) -> bool:
        """Whether they are still narrow, now that the cuts have moved."""
        if len(self.heads) == len(cut):
            return True
        with np.errstate(invalid="ignore"):
            return not (np.abs(cut - cut[self.heads][self.of_cut]) > 2 * _LUMP_WIDTH).any()

    def summed(self, by_cut: Floats) -> Floats:
        return np.asarray(np.bincount(self.of_cut, by_cut), np.float64)


class Directions:
    """V at the lumps' heads, found as far as it is asked for, and R = V A. The line after the last
    of each holds the next direction, whose length is `_length`, or 0 if there is none."""

    def __init__(self, A: Information, lumps: Lumps, lead: Floats, threads: int) -> None:
        """`lead` is a force of about unit length, whose directions should be among the first."""
        size, e = len(lumps.heads), A.springs.e
        self.A, self.heads, self.threads, self.rank, self._pivot = A, lumps.heads, threads, 0, 1.0
        self._V, self._R = (np.empty((min(size, 48), size)) for _ in range(2))
        self._T = np.zeros((len(self._V), len(self._V)))
        self._root_e = np.sqrt(lumps.summed(np.abs(e, where=np.isfinite(e), out=np.zeros(len(e)))))
        room = min(max(_MOST_NUMBERS // size, 60), _MOST)
        self._most = min(int(np.isfinite(e[self.heads]).sum()), room)
        self._random = np.random.Generator(np.random.SFC64(0))
        self.left_out = np.inf  # an estimate of the largest eigenvalue
        self._start_afresh(lumps.summed(lead))

    def along(self, W: Floats) -> Floats:
        """V B, from W = inverse(A) B."""
        return inner(self._R[: self.rank], W[self.heads], self.threads)

    def combined(self, amounts: Floats) -> Floats:
        """(K + 1, q): V' amounts, at every cut."""
        return self._solved(np.einsum("rj,rq->jq", self._R[: self.rank], amounts))

    def _solved(self, at_heads: Floats) -> Floats:
        force = np.zeros((len(self.A.springs.e), at_heads.shape[1]))
        force[self.heads] = at_heads
        return self.A.solve(force)

    def eigen(self) -> tuple[Floats, Floats]:
        return np.linalg.eigh(self._T[: self.rank, : self.rank], UPLO="U")

    def extend(self, C: Product, tolerance: float, least: int) -> float:
        """Go on until what is left out is under the tolerance. Return the largest v C v' met."""
        largest, least = 0.0, self.rank + least
        while self._length and (self.rank < least or self.left_out > tolerance):
            if self.rank == self._most:
                return largest
            j = self._accept()
            C(self._V[j], self._R[j + 1])
            self._T[: j + 1, j] = self._orthogonalise(max(j - 1, 0)) + self._orthogonalise(0)
            largest = max(largest, self._T[j, j])
            self._measure(1e-9)
            # The last pivot of I - T says how much the inverse magnifies what comes next.
            self._pivot = 1 - self._T[j, j] - (self._T[j - 1, j] ** 2 / self._pivot if j else 0.0)
            self.left_out = self._length / min(max(abs(self._pivot), 1e-12), 1.0) ** 0.5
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
        r, root_e = self._R[self.rank], self._root_e
        self._random.random(out=r)
        r += root_e / np.sqrt(inner(root_e[None], root_e, self.threads)[0] + 1e-300) - 0.5
        r *= root_e
        r += lead
        if self.rank:
            self._orthogonalise(0)
            self._orthogonalise(0)
        self._measure(1e-6)

    def _orthogonalise(self, since: int) -> Floats:
        along, some, r = np.zeros(self.rank), slice(since, self.rank), self._R[self.rank]
        along[some] = inner(self._V[some], r, self.threads)
        add_to(r, self._R[some], -along[some], self.threads)
        return along

    def _measure(self, least: float) -> None:
        v, r = self._V[self.rank], self._R[self.rank]
        v[:] = self._solved(r[:, None])[self.heads, 0]
        square = inner(v[None], r, self.threads)[0]
        self._length = float(np.sqrt(square)) if square > least**2 else 0.0

    def _accept(self) -> int:
        self._V[self.rank] *= 1 / self._length
        self._R[self.rank] *= 1 / self._length
        self.rank += 1
        if self.rank == len(self._V):
            more = min(self.rank, self._most + 1 - self.rank)
            self._V, self._R = (np.pad(U, ((0, more), (0, 0))) for U in (self._V, self._R))
            self._T = np.pad(self._T, (0, more))
        return self.rank - 1
