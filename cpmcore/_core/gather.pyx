"""The fit's own copy of X: sorted, centred and scaled, in one pass."""

import numpy as np

from libc.math cimport fabs, frexp, INFINITY, isfinite, ldexp
from libc.stdint cimport INT64_MAX, int64_t, uint64_t
from libc.string cimport memcpy

from cpmcore._core.buffers cimport doubles, empty, integers
from cpmcore._core.parallel cimport parallel_for, part_start


cdef extern from "compiler.h" nogil:
    void cpm_prefetch(const void*)


cdef enum:
    SAMPLE = 63  # rows, from which a column's centre and scale are taken
    AHEAD = 24  # rows, by which memory is asked for early
    PARTS_PER_THREAD = 4  # so that a thread which starts late still gets a share

cdef double ROUNDING = 4 * 2.0**-52


cdef struct Copy:
    const char* X
    int64_t n, p, row_stride, column_stride  # the strides in bytes
    const int64_t* order  # (n,): the row of X that each row of `out` is
    int64_t* place  # (n,): the inverse of `order`; or NULL
    double* centre  # (p,)
    double* per_scale  # (p,)
    double* out  # (n, p)
    int64_t parts
    int64_t* wild  # (parts,): whether a part has a value that is too large, or NaN


def gather(const double[:, :] X, order_array, int threads):
    """Return (X[order] - centre) / scale, centre, scale, and whether all of it is finite.

    The centre is the median of a few rows, which one wild value cannot move, and which leaves
    dummies as they are. The scale is a power of two, and only keeps squares from overflowing.
    A column that is constant up to rounding comes back as zeros.
    """
    cdef int64_t n = len(order_array), p = X.shape[1], k
    cdef int64_t parts = 1 if threads == 1 else PARTS_PER_THREAD * threads
    result, centres, scales = empty(np, n * p, float).reshape(n, p), np.empty(p), np.empty(p)
    if p == 0:
        return result, centres, scales, True
    # With X stored by columns, a row lies in p cache lines. Then read X in its own order instead,
    # and put each row in its place.
    cdef bint by_place = p > 2 and n == X.shape[0] > 4096 and abs(X.strides[1]) > abs(X.strides[0])
    places = empty(np, n, np.int64) if by_place else None
    order, per_scale = np.ascontiguousarray(order_array, np.int64), np.empty(p)
    wild = np.empty(parts, np.int64)
    cdef double* scale = doubles(scales, p)
    cdef Copy copy = Copy(
        <const char*>&X[0, 0], n, p, X.strides[0], X.strides[1], integers(order, n),
        integers(places, n), doubles(centres, p), doubles(per_scale, p), doubles(result, n * p),
        parts, integers(wild, parts))
    cdef bint finite = True
    cdef int64_t size = min(n, <int64_t>SAMPLE)
    cdef int64_t sampled[SAMPLE]
    with nogil:
        for k in range(size):
            sampled[k] = (2 * k + 1) * n // (2 * size)
        for k in range(p):
            _locate(&copy, k, sampled, size, &scale[k])
        if by_place:
            parallel_for(_invert_order, &copy, parts, threads)
        parallel_for(_copy_part, &copy, parts, threads)
        for k in range(parts):
            finite &= not copy.wild[k]
    return result, centres, scales, finite


cdef inline double _entry(const Copy* copy, int64_t i, int64_t k) noexcept nogil:
    """X[order[i], k]"""
    return (<const double*>(copy.X + copy.order[i] * copy.row_stride + k * copy.column_stride))[0]


cdef void _locate(
    Copy* copy, int64_t k, const int64_t* sampled, int64_t size, double* scale
) noexcept nogil:
    """Set column k's centre and scale, and its `per_scale`, which is zero if it is constant."""
    cdef int64_t n = copy.n, i
    cdef double sample[SAMPLE]
    cdef double low = INFINITY, high = -INFINITY
    cdef int exponent = 0
    for i in range(size):
        sample[i] = _entry(copy, sampled[i], k)
        low, high = min(low, sample[i]), max(high, sample[i])
    cdef double centre = _median(sample, size), spread = 0.5 * high - 0.5 * low, distance
    cdef double rounding = ROUNDING * fabs(centre)
    cdef bint varies = not max(high - centre, centre - low) <= rounding
    i = 0
    while not varies and i < n:  # a rare dummy, or a constant
        distance = fabs(_entry(copy, i, k) - centre)
        varies = not distance <= rounding
        spread = max(spread, distance)
        i += 1
    if isfinite(spread):
        frexp(spread, &exponent)
    scale[0] = ldexp(1.0, max(-1000, min(exponent, 1000)))
    copy.centre[k], copy.per_scale[k] = centre, varies / scale[0]


cdef double _median(const double* values, int64_t size) noexcept nogil:
    """Rank each value that may still be the median. That is a few, and ranking has no branch."""
    cdef double low = -INFINITY, high = INFINITY, guess
    cdef int64_t i, j, under
    for i in range(size):
        guess, under = values[i], 0
        if low < guess < high:
            for j in range(size):
                under += values[j] < guess
            if under > size // 2:
                high = guess
            else:
                low = guess
    return low


cdef void _invert_order(void* context, int64_t part, int thread) noexcept nogil:
    cdef Copy copy = (<Copy*>context)[0]
    cdef int64_t i
    for i in range(part_start(copy.n, part, copy.parts), part_start(copy.n, part + 1, copy.parts)):
        copy.place[copy.order[i]] = i


cdef void _copy_part(void* context, int64_t part, int thread) noexcept nogil:
    cdef Copy copy = (<Copy*>context)[0]
    cdef int64_t p = copy.p, stop = part_start(copy.n, part + 1, copy.parts), i, k, ahead
    cdef const char* source
    cdef double* target
    cdef uint64_t excess = 0
    for i in range(part_start(copy.n, part, copy.parts), stop):
        ahead = min(i + AHEAD, stop - 1)
        if copy.place:
            _fetch_row(<char*>(copy.out + copy.place[ahead] * p), p, sizeof(double))
            source, target = copy.X + i * copy.row_stride, copy.out + copy.place[i] * p
        else:
            _fetch_row(copy.X + copy.order[ahead] * copy.row_stride, p, copy.column_stride)
            source, target = copy.X + copy.order[i] * copy.row_stride, copy.out + i * p
        if copy.column_stride == sizeof(double):  # as a constant, so that the loop is vectorised
            excess |= _copy_row(&copy, source, sizeof(double), target)
        else:
            excess |= _copy_row(&copy, source, copy.column_stride, target)
    (<Copy*>context).wild[part] = excess >> 63


cdef inline void _fetch_row(const char* row, int64_t p, int64_t stride) noexcept nogil:
    cdef int64_t k
    for k in range(0, min(p, <int64_t>32), 8):  # the processor follows a longer row by itself
        cpm_prefetch(row + k * stride)
    cpm_prefetch(row + (p - 1) * stride)


cdef inline uint64_t _copy_row(
    const Copy* copy, const char* source, int64_t stride, double* target
) noexcept nogil:
    """The top bit of the result says whether any value is NaN, or too large to square. Without
    their signs, doubles are in the order of their bits, and NaN comes last."""
    cdef uint64_t excess = 0, largest = _bits(1e150)
    cdef int64_t k
    cdef double value
    for k in range(copy.p):
        value = ((<const double*>(source + k * stride))[0] - copy.centre[k]) * copy.per_scale[k]
        target[k] = value
        excess |= largest - 1 - (_bits(value) & <uint64_t>INT64_MAX)
    return excess


cdef inline uint64_t _bits(double value) noexcept nogil:
    cdef uint64_t bits = 0
    memcpy(&bits, &value, sizeof(double))
    return bits
