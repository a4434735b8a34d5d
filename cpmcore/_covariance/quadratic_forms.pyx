"""x' V x for each row x. Unlike BLAS, these round a row the same way whatever rows are with it."""

import numpy as np

from libc.stdint cimport int64_t


def of_dense(const double[:, ::1] x, const double[:, ::1] V):
    result = np.empty(x.shape[0])
    cdef double[::1] found = result
    cdef int64_t i, a, b
    cdef double total, inner
    with nogil:
        for i in range(x.shape[0]):
            total = 0.0
            for a in range(x.shape[1]):
                inner = 0.5 * V[a, a] * x[i, a]
                for b in range(a):
                    inner += V[a, b] * x[i, b]
                total += inner * x[i, a]
            found[i] = 2 * total
    return result


def of_sparse(const double[::1] data, const int64_t[::1] columns, const int64_t[::1] starts,
              const double[:, ::1] V):
    """From the three arrays of compressed sparse rows."""
    result = np.empty(starts.shape[0] - 1)
    cdef double[::1] found = result
    cdef int64_t i, a, b
    cdef double total, inner
    with nogil:
        for i in range(found.shape[0]):
            total = 0.0
            for a in range(starts[i], starts[i + 1]):
                inner = 0.5 * V[columns[a], columns[a]] * data[a]
                for b in range(starts[i], a):
                    inner += V[columns[a], columns[b]] * data[b]
                total += inner * data[a]
            found[i] = 2 * total
    return result
