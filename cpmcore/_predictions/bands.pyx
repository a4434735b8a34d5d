"""Where a confidence band of the CDF crosses a probability."""

import numpy as np

from libc.math cimport sqrt
from libc.stdint cimport int64_t


def crossings(const double[::1] cut, const double[::1] variance, const double[:, ::1] with_beta,
              const double[:, ::1] Z, const double[::1] slope_variance, const int64_t[::1] rows,
              const double[::1] target, const int64_t[::1] category, const double[::1] z):
    """For each pair of a row and a target, the category in which the band cut + z se reaches the
    target. The walk starts at the estimate's own `category`, and so finds the nearest crossing."""
    cdef int64_t K = cut.shape[0] - 1, i, j, k, row, step
    result = np.empty(rows.shape[0], np.int64)
    cdef int64_t[::1] found = result
    cdef double total
    with nogil:
        for i in range(rows.shape[0]):
            row, step = rows[i], -1 if z[i] > 0 else 1
            j = category[i] + (step > 0)  # category j lies between cuts j and j + 1
            while 0 < j < K:
                total = variance[j] + slope_variance[row]
                for k in range(Z.shape[1]):
                    total -= 2.0 * with_beta[j, k] * Z[row, k]
                if (cut[j] + z[i] * sqrt(max(total, 0.0)) >= target[i]) == (step > 0):
                    break
                j += step
            found[i] = j - (step > 0)
    return result
