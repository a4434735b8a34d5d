"""Cholesky's method for a band matrix. LAPACK's would round differently on more threads.

Row j of the array holds the entries (j, j), (j, j + 1), ... of the matrix, and later of R.
"""

from libc.math cimport sqrt
from libc.stdint cimport int64_t

from cpmcore._core.cholesky cimport add, dot
from cpmcore._core.links cimport kernels


def factor(double[:, ::1] band):
    """Replace A by R, with A = R'R and 1 / R on the diagonal. Return whether A is definite."""
    cdef int64_t m = band.shape[0], width = band.shape[1], j = 0, k, size
    cdef double* row
    with nogil:
        while j < m and band[j, 0] > 0.0:
            row, size = &band[j, 0], min(width, m - j)
            row[0] = 1.0 / sqrt(row[0])
            for k in range(1, size):
                row[k] *= row[0]
            for k in range(1, size):
                kernels().add_multiple(size - k, -row[k], row + k, &band[j + k, 0])
            j += 1
    return j == m


def solve(const double[:, ::1] R, double[:, ::1] B):
    """Replace each row b of B by inverse(A) b."""
    cdef int64_t m = R.shape[0], width = R.shape[1], i, j
    cdef double* b
    if B.shape[1] != m:
        raise ValueError("B does not fit the matrix")
    with nogil:
        for i in range(B.shape[0]):
            b = &B[i, 0]
            for j in range(m):
                b[j] *= R[j, 0]
                add(min(width, m - j) - 1, -b[j], &R[j, 0] + 1, b + j + 1)
            for j in range(m - 1, -1, -1):
                b[j] = (b[j] - dot(min(width, m - j) - 1, &R[j, 0] + 1, b + j + 1)) * R[j, 0]
