"""The confidence bands of the CDF, cut + z se, and where they cross a probability.

Each function begins with the fields of `Pivots`.
"""

import numpy as np

from libc.math cimport fabs, sqrt
from libc.stdint cimport int64_t


cdef inline double root(double variance) noexcept nogil:
    return 0.0 if variance < 0 else sqrt(variance)


cdef inline double error(double variances, const double* covariance, const double* x,
                         int64_t q) noexcept nogil:
    cdef int64_t k
    for k in range(q):
        variances -= 2.0 * covariance[k] * x[k]
    return root(variances)


def errors(const double[::1] variance, const double[:, ::1] covariance, const double[:, ::1] x,
           const double[::1] own, const int64_t[::1] rows, const int64_t[::1] cuts):
    """The standard error of each answer at its cut."""
    result = np.empty(rows.shape[0])
    cdef double[::1] found = result
    cdef int64_t q = x.shape[1], i, j, row
    cdef const double* with_border = &covariance[0, 0] if q else NULL
    cdef const double* loadings = &x[0, 0] if q and x.shape[0] else NULL
    with nogil:
        for i in range(rows.shape[0]):
            j, row = cuts[i], rows[i]
            found[i] = error(variance[j] + own[row], with_border + j * q, loadings + row * q, q)
    return result


def crossings(const double[::1] variance, const double[:, ::1] covariance, const double[:, ::1] x,
              const double[::1] own, const int64_t[::1] rows, const double[::1] cut,
              const double[::1] target, const int64_t[::1] category, const double[::1] z,
              bint stride):
    """For each answer, the category in which its band reaches its target. A band may turn back, so
    a walk starts at the estimate's own `category`, and finds the nearest crossing.

    That is some sqrt(K) cuts long. With `stride`, the walks share blocks of cuts. The extremes of a
    block's variances bound a band there, and a walk passes at once over the cuts that fall short.
    """
    cdef int64_t K = cut.shape[0] - 1, q = x.shape[1], size = 2 + <int64_t>(sqrt(K) / 2)
    cdef int64_t i, j, k, row, step, block, edge
    result = np.empty(rows.shape[0], np.int64)
    cdef int64_t[::1] found = result
    cdef const double* with_border = &covariance[0, 0] if q else NULL
    cdef const double* loadings = &x[0, 0] if q and x.shape[0] else NULL
    cdef const double[::1] least_variance, highest_so_far, lowest_from
    cdef const double[:, ::1] least, most
    cdef double total, reach
    if stride:
        starts = np.arange(0, K + 1, size)
        least_variance = np.minimum.reduceat(variance, starts)
        least, most = extremes(covariance, size)
        highest_so_far = np.maximum.accumulate(cut)
        lowest_from = np.minimum.accumulate(np.asarray(cut)[::-1])[::-1].copy()
    with nogil:
        for i in range(rows.shape[0]):
            row, step, block = rows[i], -1 if z[i] > 0 else 1, -1
            j = category[i] + (step > 0)  # category j lies between cuts j and j + 1
            while 0 < j < K:
                if stride and j // size != block:
                    block = j // size
                    total = least_variance[block] + own[row]
                    for k in range(q):
                        total -= 2.0 * max(least[block, k] * x[row, k], most[block, k] * x[row, k])
                    reach = fabs(z[i]) * root(total) * (1 - 1e-9)
                    if step > 0:
                        edge = min((block + 1) * size, K)
                        j = first_over(&highest_so_far[0], j, edge, target[i] + reach)
                    else:
                        edge = max(block * size, 1)
                        j = first_over(&lowest_from[0], edge, j + 1, target[i] - reach) - 1
                    continue
                total = error(variance[j] + own[row], with_border + j * q, loadings + row * q, q)
                if (cut[j] + z[i] * total >= target[i]) == (step > 0):
                    break
                j += step
            found[i] = j - (step > 0)
    return result


cdef extremes(const double[:, ::1] values, int64_t size):
    """The least and the most of each column, in each block of this many rows."""
    cdef int64_t j, k, block
    first = np.asarray(values)[::size]
    cdef double[:, ::1] least = first.copy(), most = first.copy()
    for j in range(values.shape[0]):
        block = j // size
        for k in range(values.shape[1]):
            least[block, k] = min(least[block, k], values[j, k])
            most[block, k] = max(most[block, k], values[j, k])
    return least, most


cdef inline int64_t first_over(const double* rising, int64_t low, int64_t high,
                               double value) noexcept nogil:
    """The first place from `low` at which `rising` is not under the value; `high` at most."""
    cdef int64_t middle
    if low < high and rising[high - 1] < value:
        return high
    while low < high:
        middle = (low + high) >> 1
        if rising[middle] < value:
            low = middle + 1
        else:
            high = middle
    return low
