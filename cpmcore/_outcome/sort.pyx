"""A threaded radix sort of the outcome.

The sort is stable, so its result does not depend on the number of threads. Keys are the integers
of `_censoring.ulp_rank`. Each level splits its own range of keys evenly, so that a few levels suffice
however the values are spread.
"""

import numpy as np

from cython.parallel cimport prange, threadid
from libc.math cimport isfinite
from libc.stdint cimport INT64_MAX, int64_t, uint64_t
from libc.string cimport memcpy, memset

from cpmcore._core.buffers cimport empty, integers


cdef enum:
    FEW = 24  # keys, for which insertion is fastest
    OUTER_BITS = 16  # the first split has to resolve exponents as well as digits
    INNER_BITS = 13  # later splits keep their counts in cache

cdef int64_t INFINITE_KEY = 0x7FF0000000000000


cdef struct Rows:
    int64_t* key
    int64_t* index


def sort(const double[:] y, int threads):
    """The sorted keys of y and the order that sorts it; or None if a value is not finite."""
    cdef int64_t n = y.shape[0], i
    keys, order = empty(np, n, np.int64), empty(np, n, np.int64)
    cdef Rows rows = Rows(integers(keys, n), integers(order, n))
    if n > 1 << INNER_BITS:
        return (keys, order) if _sort_many(y, rows, threads) else None
    for i in range(n):
        if not isfinite(y[i]):
            return None
        rows.key[i], rows.index[i] = _key(y[i]), i
    room = np.empty(4 * n, np.int64)
    cdef int64_t* spare = integers(room, 4 * n)
    with nogil:
        _sort_range(rows, n, Rows(spare, spare + n), spare + 2 * n)
    return keys, order


cdef bint _sort_many(const double[:] y, Rows rows, int threads) except -1:
    """Deal the rows into buckets, each thread its own part of y, then sort bucket by bucket."""
    cdef int64_t n = y.shape[0], part, bucket, low, high, buckets, total = 0, largest = 0, count
    cdef int shift
    cdef int64_t[::1] edge = np.arange(threads + 1, dtype=np.int64) * n // threads
    cdef int64_t[:, ::1] ends = np.empty((2, threads), np.int64)
    for part in prange(threads, nogil=True, num_threads=threads):
        _key_range(y, edge[part], edge[part + 1], &ends[0, part], &ends[1, part])
    low, high = min(ends[0]), max(ends[1])
    if low <= -INFINITE_KEY or high >= INFINITE_KEY:
        return False
    shift = _shift(low, high, min(<int>OUTER_BITS, _bit_length(n) - 3))
    buckets = _digit(high, low, shift) + 1

    cdef int64_t[:, ::1] place = np.zeros((threads, buckets), np.int64)
    cdef int64_t[::1] starts = np.empty(buckets + 1, np.int64)
    with nogil:
        for part in prange(threads, num_threads=threads):
            _deal(y, edge[part], edge[part + 1], low, shift, &place[part, 0], NULL)
        for bucket in range(buckets):
            starts[bucket] = total
            for part in range(threads):
                count = place[part, bucket]
                place[part, bucket] = total
                total = total + count
            largest = max(largest, total - starts[bucket])
        starts[buckets] = n
        for part in prange(threads, num_threads=threads):
            _deal(y, edge[part], edge[part + 1], low, shift, &place[part, 0], &rows)

    cdef int64_t[:, ::1] spare = np.empty((threads, 2 * largest + (1 << INNER_BITS)), np.int64)
    for bucket in prange(buckets, nogil=True, num_threads=threads, schedule="dynamic", chunksize=8):
        _sort_range(
            Rows(rows.key + starts[bucket], rows.index + starts[bucket]),
            starts[bucket + 1] - starts[bucket],
            Rows(&spare[threadid(), 0], &spare[threadid(), largest]),
            &spare[threadid(), 2 * largest],
        )
    return True


cdef void _key_range(
    const double[:] y, int64_t start, int64_t stop, int64_t* least, int64_t* greatest
) noexcept nogil:
    cdef int64_t i, low = INFINITE_KEY, high = -INFINITE_KEY
    for i in range(start, stop):
        low, high = min(low, _key(y[i])), max(high, _key(y[i]))
    least[0], greatest[0] = low, high


cdef inline void _deal(
    const double[:] y, int64_t start, int64_t stop, int64_t low, int shift, int64_t* place,
    Rows* rows
) noexcept nogil:
    """Move each row to its bucket's next place or, without `rows`, only count."""
    cdef int64_t i, key, bucket
    for i in range(start, stop):
        key = _key(y[i])
        bucket = _digit(key, low, shift)
        if rows:
            rows.key[place[bucket]], rows.index[place[bucket]] = key, i
        place[bucket] += 1


cdef void _sort_range(Rows rows, int64_t n, Rows spare, int64_t* place) noexcept nogil:
    cdef int64_t i, start, low, high, buckets, at, count, total = 0, largest = 0
    cdef int shift
    if n <= FEW:
        _insert(rows, rows, n)
        return
    low = high = rows.key[0]
    for i in range(n):
        low, high = min(low, rows.key[i]), max(high, rows.key[i])
    if low == high:
        return
    shift = _shift(low, high, min(<int>INNER_BITS, _bit_length(n)))
    buckets = _digit(high, low, shift) + 1
    memset(place, 0, buckets * sizeof(int64_t))
    for i in range(n):
        place[_digit(rows.key[i], low, shift)] += 1
    for i in range(buckets):
        count = place[i]
        place[i] = total
        total += count
        largest = max(largest, count)
    for i in range(n):
        at = _digit(rows.key[i], low, shift)
        spare.key[place[at]], spare.index[place[at]] = rows.key[i], rows.index[i]
        place[at] += 1

    if largest > FEW:  # sort the crowded buckets where they lie, with `rows` as the spare room
        start = 0
        for i in range(1, n + 1):
            if i == n or _digit(spare.key[i], low, shift) != _digit(spare.key[start], low, shift):
                if i - start > FEW:
                    _sort_range(
                        Rows(spare.key + start, spare.index + start), i - start, rows, place)
                start = i
    _insert(spare, rows, n)


cdef inline void _insert(Rows source, Rows target, int64_t n) noexcept nogil:
    cdef int64_t i, at, key, index
    for i in range(n):
        key, index, at = source.key[i], source.index[i], i
        while at > 0 and target.key[at - 1] > key:
            target.key[at], target.index[at] = target.key[at - 1], target.index[at - 1]
            at -= 1
        target.key[at], target.index[at] = key, index


cdef inline int64_t _key(double value) noexcept nogil:
    cdef int64_t bits = 0, sign
    memcpy(&bits, &value, sizeof(double))
    sign = -(bits < 0)
    return ((bits & INT64_MAX) ^ sign) - sign


cdef inline int64_t _digit(int64_t key, int64_t low, int shift) noexcept nogil:
    return <int64_t>((<uint64_t>key - <uint64_t>low) >> shift)


cdef inline int _shift(int64_t low, int64_t high, int bits) noexcept nogil:
    return max(0, _bit_length(<uint64_t>high - <uint64_t>low) - bits)


cdef inline int _bit_length(uint64_t value) noexcept nogil:
    cdef int length = 0
    while value:
        value >>= 1
        length += 1
    return length
