"""A weighted systematic sample of the rows, with the categories that it measures."""

import numpy as np

from libc.stdint cimport int64_t

cdef enum:
    RUN = 512  # rows taken at each stride, on the way in from a tail


def thinned(const int64_t[::1] sizes):
    """Rows, and how many each stands for, from strata of these sizes. A cut near the r-th row from
    either end of its stratum rests on about r rows, so the stride doubles from 1 in the tails."""
    cdef int64_t n, s, widest, run, tail, done, stride, start = 0, m = 0
    for s in range(sizes.shape[0]):
        m += min(sizes[s], sizes[s] // 16 + 10 * RUN)
    rows_array, counts_array = np.empty(m, np.int64), np.empty(m)
    cdef int64_t[::1] rows = rows_array
    cdef double[::1] counts = counts_array
    m = 0
    for s in range(sizes.shape[0]):
        n, done = sizes[s], 0
        widest, run = 1 if n < 640 else 16 if n < 400_000 else 32, min(<int64_t>RUN, n // 80)
        tail = (widest - 1) * run
        while done < n:
            stride = 1
            while stride < widest and min(done, n - done - 1) >= (2 * stride - 1) * run:
                stride *= 2
            if done == tail:
                stride += (n - 2 * tail) % widest
            rows[m], counts[m] = start + done + stride // 2, stride
            m, done = m + 1, done + stride
        start += n
    return rows_array[:m], counts_array[:m]


def merged(const int64_t[::1] first, const int64_t[::1] last, const int64_t[::1] bounds):
    """The sample's `first`, `last` and `bounds`, with only the categories that some row covers
    alone. A row gets those in its range, or else the next in its stratum."""
    cdef int64_t n = first.shape[0], n_strata = bounds.shape[0] - 1, i, s, low = 0
    marks = np.zeros(bounds[n_strata], bool)
    cdef unsigned char[::1] marked = marks.view(np.uint8)
    for i in range(n):
        marked[first[i]] |= first[i] == last[i]
    for s in range(n_strata):
        marked[bounds[s + 1] - 1] = True  # the empty place after it
    cdef const int64_t[::1] kept = np.flatnonzero(marks).astype(np.int64, copy=False)
    cdef int64_t K = kept.shape[0]

    results = np.empty(n, np.int64), np.empty(n, np.int64), np.empty(n_strata + 1, np.int64)
    cdef int64_t[::1] new_first = results[0], new_last = results[1], new_bounds = results[2]
    for s in range(n_strata + 1):
        new_bounds[s] = _count_under(&kept[0], K, bounds[s])
    for i in range(n):
        if first[i] == last[i] and 0 <= low + 1 < K and kept[low + 1] == first[i]:  # as is usual
            low += 1
            new_first[i] = new_last[i] = low
        else:
            s = _count_under(&bounds[0], n_strata, first[i] + 1)
            new_first[i] = low = min(_count_under(&kept[0], K, first[i]), new_bounds[s] - 2)
            new_last[i] = max(_count_under(&kept[0], K, last[i] + 1) - 1, low)
    return results


cdef int64_t _count_under(const int64_t* rising, int64_t stop, int64_t bound) noexcept nogil:
    cdef int64_t start = 0, middle
    while start < stop:
        middle = (start + stop) // 2
        start, stop = (middle + 1, stop) if rising[middle] < bound else (start, middle)
    return start
