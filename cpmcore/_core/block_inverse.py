"""The inverse of a sparse symmetric matrix R whose entries lie near its diagonal.

Split the rows into blocks, each long enough to hold all that the one before it reaches. R is then
block tridiagonal, and is eliminated with dense products. The cost is the sum of the blocks' cubes.
"""

from __future__ import annotations

from itertools import pairwise
from typing import Any

import numpy as np

from cpmcore._typing import Floats, Ints

_LEAST = 64  # rows in a block: with fewer, Python's own cost would outweigh the arithmetic


def bounds_of(m: int, rows: Ints, columns: Ints) -> list[int]:
    """Where the blocks start and stop, for entries at these rows and later columns."""
    reach = np.zeros(m, np.int64)
    np.maximum.at(reach, rows, columns)
    reach = np.maximum.accumulate(reach)
    bounds = [0, min(_LEAST, m)]
    while (stop := bounds[-1]) < m:
        bounds.append(min(max(stop + _LEAST, int(reach[stop - 1]) + 1), m))
    return bounds


class BlockInverse:
    def __init__(self, R: Any, bounds: list[int]) -> None:
        self.blocks = [slice(*pair) for pair in pairwise(bounds)]
        self.per_pivot: list[Floats] = []  # the inverse of each block, after those before it
        self.up: list[Floats] = []  # the share of each block that passes to the next
        pivot = R[self.blocks[0], self.blocks[0]].toarray()
        for block, following in pairwise(self.blocks):
            ties = -R[block, following].toarray()
            self.per_pivot.append(_inverse(pivot))
            self.up.append(self.per_pivot[-1] @ ties)
            pivot = R[following, following].toarray() - ties.T @ self.up[-1]
        self.per_pivot.append(_inverse(pivot))

    def __matmul__(self, B: Floats) -> Floats:
        """inverse(R) B."""
        X, blocks = np.array(B, np.float64), self.blocks
        for k, up in enumerate(self.up):
            if X[blocks[k]].any():
                X[blocks[k + 1]] += up.T @ X[blocks[k]]
        for k in reversed(range(len(blocks))):
            X[blocks[k]] = self.per_pivot[k] @ X[blocks[k]]
            if k < len(self.up):
                X[blocks[k]] += self.up[k] @ X[blocks[k + 1]]
        return X

    def near_diagonal(self) -> tuple[Floats, Floats]:
        """The entries (j, j) and (j, j + 1) of inverse(R); the last of the second is zero."""
        on, beside = np.zeros((2, self.blocks[-1].stop))
        V = self.per_pivot[-1]
        for k, block in reversed(list(enumerate(self.blocks))):
            if k < len(self.up):
                between = self.up[k] @ V
                beside[block.stop - 1] = between[-1, 0]
                V = self.per_pivot[k] + between @ self.up[k].T
            on[block], beside[block.start : block.stop - 1] = V.diagonal(), V.diagonal(1)
        return on, beside

    def is_definite(self) -> bool:
        try:
            return all(np.isfinite(np.linalg.cholesky(V)).all() for V in self.per_pivot)
        except np.linalg.LinAlgError:
            return False


def _inverse(matrix: Floats) -> Floats:
    try:
        return np.linalg.inv(matrix)
    except np.linalg.LinAlgError:  # a fit that failed, and has said so
        return np.full_like(matrix, np.nan)
