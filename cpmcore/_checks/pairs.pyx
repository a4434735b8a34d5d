"""Count ordered pairs of rows in O(n log n), with a Fenwick tree."""

import numpy as np

from libc.stdint cimport int64_t


def weights_under(const int64_t[::1] entering, const int64_t[::1] n_entered,
                  const int64_t[::1] rank, const double[::1] weights):
    """Rows enter in the order `entering`. For each row i, among the first n_entered[i] to enter,
    return the weight of those with a lower rank than its own, and with one no higher."""
    cdef int64_t n = rank.shape[0], entered = 0, i, row, at
    cdef const int64_t[::1] turns = np.argsort(n_entered, kind="stable")
    cdef double[::1] tree = np.zeros(n + 1)
    result = np.zeros((2, n))
    cdef double[:, ::1] totals = result
    with nogil:
        for i in range(n):
            row = turns[i]
            while entered < n_entered[row]:
                at = rank[entering[entered]] + 1
                while at <= n:
                    tree[at] += weights[entering[entered]]
                    at += at & -at
                entered += 1
            totals[0, row] = _sum_to(&tree[0], rank[row])
            totals[1, row] = _sum_to(&tree[0], rank[row] + 1)
    return result


cdef inline double _sum_to(const double* tree, int64_t count) noexcept nogil:
    cdef double total = 0.0
    while count > 0:
        total += tree[count]
        count &= count - 1
    return total
