"""Small operations on arrays, which take dense and sparse ones alike."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from cpmcore._core import tridiagonal
from cpmcore._typing import Floats, Ints, MaybeSparse

BLOCK = 1 << 20  # numbers in an array that is made a block at a time


def blocks(count: int, width: int) -> Iterator[slice]:
    """Slices of `count` rows, so that a block of rows x `width` stays small."""
    step = max(1, BLOCK // max(width, 1))
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


def dense(matrix: MaybeSparse) -> Floats:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def padded(x: MaybeSparse, width: int) -> Floats:
    """Dense, and with columns of zeros after its own."""
    whole = np.zeros((x.shape[0], width))
    whole[:, : x.shape[1]] = dense(x)
    return whole


def one_hot(columns: Ints, width: int, values: Floats | None = None) -> MaybeSparse:
    """Sparse, with one entry in each row."""
    from scipy.sparse import csr_array

    m = len(columns)
    entries = np.ones(m) if values is None else values
    return csr_array((entries, columns, np.arange(m + 1)), (m, width))


def by_unit(values: Floats, units: Ints, times: Floats | None = None) -> Floats:
    """(units, q): the sums of the rows of `values`, each `times` a number."""
    totals = np.zeros((int(units.max()) + 1, values.shape[1]))
    times = np.ones(len(units)) if times is None else times
    tridiagonal.scatter(units, times, np.ascontiguousarray(values), totals)
    return totals


def row_dots(a: Floats, b: Floats) -> Floats:
    return np.einsum("ij,ij->i", a, b)
