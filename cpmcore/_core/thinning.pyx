"""A weighted systematic sample of the rows, with the categories that it measures."""

import numpy as np

from libc.stdint cimport int64_t

cdef enum:
    RUN = 512  # rows taken at each stride, on the way in from a tail


def thinned(const int64_t[::1] sizes):
    """Rows, and how many each stands for, from strata of these sizes. A cut near the r-th row from
    either end of its stratum rests on about r rows, so the stride grows from 1 in the tails."""
    cdef int64_t n, s, widest, run, done, stride, start = 0, m = 0
    for s in range(sizes.shape[0]):
        m += min(sizes[s], sizes[s] // 8 + 10 * RUN)
    rows_array, counts_array = np.empty(m, np.int64), np.empty(m)
    cdef int64_t[::1] rows = rows_array
    cdef double[::1] counts = counts_array
    m = 0
    for s in range(sizes.shape[0]):
        n, done = sizes[s], 0
        widest, run = 16 if n < 400_000 else 32, min(<int64_t>RUN, n // 80)
        while done < n:
            stride = 1
            while run >= 8 and stride < widest and min(done, n - done - 1) >= (2 * stride - 1) * run:
                stride *= 2
            rows[m], counts[m] = start + done + stride // 2, stride
            m, done = m + 1, done + stride
        start += n
    return rows_array[:m], counts_array[:m]


def merged(const int64_t[::1] first, const int64_t[::1] last, const int64_t[::1] bounds):
    """The sample's `first`, `last` and `bounds`, with only the categories that some row covers
    alone. Those rows come in order. Another row gets the ones in its range, or else the next."""
    cdef int64_t n = first.shape[0], n_strata = bounds.shape[0] - 1, i, s = 0, K = 0, low
    results = np.empty(n, np.int64), np.empty(n, np.int64), np.zeros(n_strata + 1, np.int64)
    cdef int64_t[::1] new_first = results[0], new_last = results[1], new_bounds = results[2]
    cdef int64_t[::1] kept = np.empty(n + n_strata, np.int64)  # with the place after each stratum
    for i in range(n + 1):
        if i < n and first[i] != last[i]:
            continue
        while s < n_strata and (i == n or first[i] >= bounds[s + 1]):
            s += 1
            kept[K], new_bounds[s] = bounds[s] - 1, K + 1
            K += 1
        if i < n:
            if K == 0 or first[i] > kept[K - 1]:
                kept[K] = first[i]
                K += 1
            new_first[i] = new_last[i] = K - 1
    for i in range(n):
        if first[i] != last[i]:
            low = _count_under(&kept[0], K, first[i])
            s = _count_under(&bounds[0], n_strata, first[i] + 1)
            new_first[i] = low = min(low, new_bounds[s] - 2)
            new_last[i] = max(_count_under(&kept[0], K, last[i] + 1) - 1, low)
    return results


cdef int64_t _count_under(const int64_t* rising, int64_t stop, int64_t bound) noexcept nogil:
    cdef int64_t start = 0, middle
    while start < stop:
        middle = (start + stop) // 2
        start, stop = (middle + 1, stop) if rising[middle] < bound else (start, middle)
    return start
