"""From sorted results to anchors and ranges of categories: section 2.3 of the paper."""

import numpy as np

from libc.stdint cimport int8_t, int64_t, uint64_t
from libc.string cimport memcpy

from cpmcore._core.buffers cimport address, doubles, integers

cdef enum:  # as in kinds.py
    MEASURED, BELOW, ABOVE, AT_MOST, AT_LEAST

cdef enum:
    TIE = 4

# The order of the results at one value z: <z, >=z, z, <=z, >z.
cdef int8_t[5] IN_ORDER = [BELOW, AT_LEAST, MEASURED, AT_MOST, ABOVE]


def order_ties(keys_array, order_array, kind_array):
    """Return the kinds in sorted order, after ordering the rows within each tie by kind."""
    cdef int64_t n = len(keys_array), start = 0, stop, i, at, place, shared
    result, room = np.empty(n, np.int8), np.empty(n, np.int64)
    cdef int64_t* keys = integers(keys_array, n)
    cdef int64_t* order = integers(order_array, n)
    cdef int64_t* spare = integers(room, n)  # touched only as far as the longest mixed tie
    cdef const int8_t* kind = <int8_t*>address(kind_array, n, 1)
    cdef int8_t* sorted_kind = <int8_t*>address(result, n, 1)
    cdef bint mixed
    with nogil:
        for i in range(n):
            sorted_kind[i] = kind[order[i]]
        while start < n:
            stop, mixed = start + 1, False
            while stop < n and _tied(keys[stop - 1], keys[stop]):
                mixed |= sorted_kind[stop] != sorted_kind[start]
                stop += 1
            if mixed:
                shared, at = keys[start], 0
                for place in range(5):
                    for i in range(start, stop):
                        if sorted_kind[i] == IN_ORDER[place]:
                            spare[at] = order[i]
                            at += 1
                for i in range(start, stop):
                    keys[i], order[i] = shared, spare[i - start]
                    sorted_kind[i] = kind[order[i]]
            start = stop
    return result


def encode(keys_array, kind_array):
    """Return values, first, last, anchors, and the rows whose limits name the outer categories.

    Those two rows are -1 where no such category exists. The values take the place of the keys.
    The kinds are None if every row is measured.
    """
    cdef int64_t n = len(keys_array), i, key, previous = 0, lowest = -1, highest = -1
    cdef int64_t seen = 0  # categories that lie under the current row, or at it
    cdef int8_t code = MEASURED
    cdef bint fresh = True  # whether no measured row has had the current value
    cdef double value
    firsts, lasts, points = np.empty(n, np.int64), np.empty(n, np.int64), np.empty(n)
    cdef int64_t* keys = integers(keys_array, n)
    cdef const int8_t* kind = <int8_t*>address(kind_array, n, 1)
    cdef int64_t* first = integers(firsts, n)
    cdef int64_t* last = integers(lasts, n)
    cdef double* anchors = doubles(points, n)
    with nogil:
        if kind:
            lowest = _outer_limit(kind, n, 0, 1, BELOW, AT_MOST)
            highest = _outer_limit(kind, n, n - 1, -1, ABOVE, AT_LEAST)
        for i in range(n):
            key = keys[i]
            fresh |= not _tied(previous, key)
            previous, value = key, _value(key)
            memcpy(&keys[i], &value, sizeof(double))
            if kind:
                code = kind[i]
            if (code == MEASURED and fresh) or i == lowest or i == highest:
                anchors[seen] = value
                seen += 1
                fresh &= code != MEASURED
            if code == MEASURED:
                first[i] = last[i] = seen - 1
            elif code == BELOW or code == AT_MOST:
                first[i], last[i] = 0, seen - 1
            else:
                first[i], last[i] = seen - (i == highest), -1
        if kind:
            for i in range(n):
                if last[i] < 0:
                    last[i] = seen - 1
    points = points[:seen] if 2 * seen > n else points[:seen].copy()
    return keys_array.view(np.float64), firsts, lasts, points, lowest, highest


cdef int64_t _outer_limit(
    const int8_t* kind, int64_t n, int64_t i, int64_t step, int8_t strict, int8_t inclusive
) noexcept nogil:
    """Walking in from one end, the first row open that way, unless a measured row comes first."""
    while 0 <= i < n and kind[i] != MEASURED:
        if kind[i] == strict or kind[i] == inclusive:
            return i
        i += step
    return -1


cdef inline bint _tied(int64_t key, int64_t later) noexcept nogil:
    return <uint64_t>later - <uint64_t>key <= <uint64_t>TIE


cdef inline double _value(int64_t key) noexcept nogil:
    cdef int64_t magnitude = -key if key < 0 else key
    cdef double value = 0.0
    memcpy(&value, &magnitude, sizeof(double))
    return -value if key < 0 else value
