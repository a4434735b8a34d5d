"""From sorted results to anchors and ranges of categories: section 2.3 of the paper."""

import numpy as np

from libc.stdint cimport int8_t, int64_t, uint64_t
from libc.string cimport memcpy

cdef enum:  # as in kinds.py
    MEASURED, BELOW, ABOVE, AT_MOST, AT_LEAST

cdef enum:
    TIE = 4

# The order of the results at one value z: <z, >=z, z, <=z, >z.
cdef int8_t[5] IN_ORDER = [BELOW, AT_LEAST, MEASURED, AT_MOST, ABOVE]


def order_ties(int64_t[::1] keys, int64_t[::1] order, const int8_t[::1] kind):
    """Return the kinds in sorted order, after ordering the rows within each tie by kind."""
    cdef int64_t n = keys.shape[0], start = 0, stop, i, at, place
    result = np.empty(n, np.int8)
    cdef int8_t[::1] sorted_kind = result
    cdef int64_t[::1] spare = np.empty(n, np.int64)  # touched only as far as the longest mixed tie
    cdef int64_t shared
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


def encode(keys_array, const int8_t[::1] kind):
    """Return values, first, last, anchors, and the rows whose limits name the outer categories.

    Those two rows are -1 where no such category exists. The values take the place of the keys.
    `kind` is None if every row is measured.
    """
    cdef int64_t[::1] keys = keys_array
    cdef int64_t n = keys.shape[0], i, key, previous = 0, lowest = -1, highest = -1
    cdef int64_t seen = 0  # categories that lie under the current row, or at it
    cdef int8_t code = MEASURED
    cdef bint censored = kind is not None, fresh = True
    cdef double value
    ranges, anchors_array = np.empty((2, n), np.int64), np.empty(n)
    cdef int64_t[:, ::1] ends = ranges
    cdef double[::1] anchors = anchors_array
    with nogil:
        if censored:
            lowest = _outer_limit(kind, 0, 1, BELOW, AT_MOST)
            highest = _outer_limit(kind, n - 1, -1, ABOVE, AT_LEAST)
        for i in range(n):
            key = keys[i]
            fresh |= not _tied(previous, key)
            previous, value = key, _value(key)
            memcpy(&keys[i], &value, sizeof(double))
            if censored:
                code = kind[i]
            if (code == MEASURED and fresh) or i == lowest or i == highest:
                anchors[seen] = value
                seen += 1
                fresh &= code != MEASURED
            if code == MEASURED:
                ends[0, i] = ends[1, i] = seen - 1
            elif code == BELOW or code == AT_MOST:
                ends[0, i], ends[1, i] = 0, seen - 1
            else:
                ends[0, i], ends[1, i] = seen - (i == highest), -1
        if censored:
            for i in range(n):
                if ends[1, i] < 0:
                    ends[1, i] = seen - 1
    anchors_array = anchors_array[:seen] if 2 * seen > n else anchors_array[:seen].copy()
    return keys_array.view(np.float64), ranges[0], ranges[1], anchors_array, lowest, highest


cdef int64_t _outer_limit(
    const int8_t[::1] kind, int64_t i, int64_t step, int8_t strict, int8_t inclusive
) noexcept nogil:
    """Walking in from one end, the first row open that way, unless a measured row comes first."""
    while 0 <= i < kind.shape[0] and kind[i] != MEASURED:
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
