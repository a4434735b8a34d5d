"""From sorted results to anchors and ranges of categories: section 2.3 of the paper."""

import numpy as np

from libc.stdint cimport int8_t, int64_t, uint64_t
from libc.string cimport memcpy

from cpmcore._threads.buffers cimport (
    address, doubles, integers, new_doubles, new_integers, new_room)
from cpmcore._threads.parallel cimport parallel_for, part_start

cdef enum:  # as in _censoring.py
    MEASURED, BELOW, ABOVE, AT_MOST, AT_LEAST

cdef enum:
    TIE = 4

# The order of the results at one value z: <z, >=z, z, <=z, >z.
cdef int8_t[5] IN_ORDER = [BELOW, AT_LEAST, MEASURED, AT_MOST, ABOVE]


cdef struct Rows:  # sorted by value
    int64_t n
    int64_t* keys  # as in sort.pyx; they become the values
    int64_t* order
    int8_t* kind
    int64_t* first
    int64_t* last
    int64_t lowest, highest  # the rows whose limits make the outer categories, or -1
    double* anchors
    int64_t K  # the number of categories; 0 until they are counted
    const int8_t* given  # the kinds, in the caller's order; NULL if all are measured
    int64_t* starts  # (parts + 1,): the rows at which the threads' parts start
    int64_t* under  # (parts,): the number of categories before each part


def encode(keys, order, given_kind, int threads):
    """Return values, kinds, first, last, anchors, and the rows `lowest` and `highest`.

    `keys` and `order` come from the sort, and are changed. `given_kind` is in the caller's order,
    and comes back itself if all rows are measured. Threads take parts that split no tie.
    """
    cdef int64_t n = len(keys), part, K = 0
    cdef const int8_t* given = <int8_t*>address(given_kind, n, 1)
    first = last = new_integers(n)
    kind = given_kind
    if _all_measured(given, n):
        given = NULL
    else:
        kind, last = np.empty(n, np.int8), new_integers(n)
    parts = new_room(2 * threads + 1)
    cdef int64_t* starts = <int64_t*>parts.start
    cdef Rows rows = Rows(
        n, integers(keys, n), integers(order, n), <int8_t*>address(kind, n, 1),
        integers(first, n), integers(last, n), -1, -1, NULL, 0,
        given, starts, starts + threads + 1)
    with nogil:
        for part in range(threads + 1):
            starts[part] = part_start(n, part, threads)
            while (0 < starts[part] < n
                   and _tied(rows.keys[starts[part] - 1], rows.keys[starts[part]])):
                starts[part] += 1
        if rows.given:
            parallel_for(_order_ties, &rows, threads, threads)
            rows.lowest = _outer_limit(rows.kind, n, 0, 1, BELOW, AT_MOST)
            rows.highest = _outer_limit(rows.kind, n, n - 1, -1, ABOVE, AT_LEAST)
        parallel_for(_count_categories, &rows, threads, threads)
        for part in range(threads):
            rows.under[part], K = K, K + rows.under[part]
    anchors = new_doubles(K)
    rows.anchors, rows.K = doubles(anchors, K), K
    with nogil:
        parallel_for(_write_ranges, &rows, threads, threads)
    return keys.view(np.float64), kind, first, last, anchors, rows.lowest, rows.highest


cdef bint _all_measured(const int8_t* kind, int64_t n) noexcept nogil:
    cdef int8_t seen = MEASURED
    cdef int64_t i
    for i in range(n):
        seen |= kind[i]
    return seen == MEASURED


cdef void _count_categories(void* context, int64_t part, int thread) noexcept nogil:
    cdef Rows* rows = <Rows*>context
    cdef int64_t start = rows.starts[part], stop = rows.starts[part + 1], i, count = start < stop
    if rows.given:
        count = _walk(rows, start, stop, 0, 0)
    else:
        for i in range(start + 1, stop):
            count += not _tied(rows.keys[i - 1], rows.keys[i])
    rows.under[part] = count


cdef void _write_ranges(void* context, int64_t part, int thread) noexcept nogil:
    cdef Rows* rows = <Rows*>context
    _walk(rows, rows.starts[part], rows.starts[part + 1], rows.under[part], rows.K)


cdef void _order_ties(void* context, int64_t part, int thread) noexcept nogil:
    """Fill in the kinds, and order the rows of each tie by them. `first` serves as spare room."""
    cdef Rows* rows = <Rows*>context
    cdef int64_t start = rows.starts[part], end = rows.starts[part + 1], stop, i, at, place
    cdef bint mixed
    cdef const int8_t* given = rows.given
    cdef int8_t* kind = rows.kind
    cdef int64_t* order = rows.order
    for i in range(start, end):
        kind[i] = given[order[i]]
    while start < end:
        stop, mixed = start + 1, False
        while stop < end and _tied(rows.keys[stop - 1], rows.keys[stop]):
            mixed |= kind[stop] != kind[start]
            stop += 1
        if mixed:
            at = start
            for place in range(5):
                for i in range(start, stop):
                    if kind[i] == IN_ORDER[place]:
                        rows.first[at] = order[i]
                        at += 1
            for i in range(start, stop):
                rows.keys[i], order[i] = rows.keys[start], rows.first[i]
                kind[i] = given[order[i]]
        start = stop


cdef inline int64_t _walk(
    const Rows* shared, int64_t start, int64_t stop, int64_t seen, int64_t K
) noexcept nogil:
    """Count the categories that lie under each row or at it, from `seen` on. Once their total K
    is known, also write the rows' values and ranges, and the anchors."""
    cdef Rows rows = shared[0]
    cdef int64_t i, key, previous = 0
    cdef int8_t kind
    cdef bint fresh = True, opens  # `fresh`: no measured row has had the current value
    cdef double value
    for i in range(start, stop):
        key = rows.keys[i]
        fresh |= not _tied(previous, key)
        previous = key
        kind = rows.kind[i]
        opens = (fresh and kind == MEASURED) or i == rows.lowest or i == rows.highest
        fresh &= kind != MEASURED
        seen += opens
        if not K:
            continue
        value = _value(key)
        memcpy(&rows.keys[i], &value, sizeof(double))
        if opens:
            rows.anchors[seen - 1] = value
        if kind == MEASURED:
            rows.first[i] = rows.last[i] = seen - 1
        elif kind == BELOW or kind == AT_MOST:
            rows.first[i], rows.last[i] = 0, seen - 1
        else:
            rows.first[i], rows.last[i] = seen - opens, K - 1
    return seen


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
