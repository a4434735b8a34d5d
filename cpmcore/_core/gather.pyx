"""The fit's own copy of X: sorted, centred and scaled, in one pass."""

import numpy as np

from libc.math cimport fabs, frexp, INFINITY, isfinite, ldexp
from libc.stdint cimport int64_t
from libc.string cimport memcpy

from cpmcore._threads.buffers cimport (
    doubles, integers, new_doubles, new_integers, new_room, strided, Strided)
from cpmcore._core.links cimport AHEAD, kernels, PAD
from cpmcore._threads.parallel cimport parallel_for, part_start


cdef extern from "compiler.h" nogil:
    void cpm_prefetch(const void*)
    int64_t cpm_fetch_add(int64_t*, int64_t)


cdef enum:
    SAMPLE = 63  # rows, from which a column's centre and scale are taken
    PARTS_PER_THREAD = 4  # so that a thread which starts late still gets a share

cdef double ROUNDING = 4 * 2.0**-52
cdef double HUGE = 1e150  # a value whose square is near overflow


cdef struct Copy:
    const char* X
    int64_t n, p, row_stride, column_stride  # the strides in bytes
    const int64_t* order  # (n,): the row of X that each row of `out` is
    int64_t* place  # (n,): the inverse of `order`; or NULL
    double* centre  # (p,)
    double* per_scale  # (p,)
    double* out  # (n, p)
    int64_t parts
    int64_t wild  # how many parts have a value that is too large, or NaN


def gather(X, order, int threads):
    """Return (X[order] - centre) / scale, centre, scale, and whether all of it is finite.

    The centre is the median of a few rows, which one wild value cannot move, and which leaves
    dummies as they are. The scale is a power of two, and only keeps squares from overflowing.
    A column that is constant up to rounding comes back as zeros.
    """
    cdef Strided source = strided(X, 2)
    cdef int64_t n = len(order), p = source.shape[1], size = min(n, <int64_t>SAMPLE), k
    result, centres, scales = new_doubles(n * p).reshape(n, p), new_doubles(p), new_doubles(p)
    if p == 0:
        return result, centres, scales, True
    # With X stored by columns, a row lies in p cache lines. Then read X in its own order instead,
    # and put each row in its place.
    cdef bint by_place = (
        p > 2 and n == source.shape[0] > 4096 and abs(source.strides[1]) > abs(source.strides[0]))
    places, per_scale = new_integers(n) if by_place else None, new_room(p)
    order = np.ascontiguousarray(order, np.int64)
    cdef double* scale = doubles(scales, p)
    cdef int64_t sampled[SAMPLE]
    cdef Copy copy = Copy(
        source.start, n, p, source.strides[0], source.strides[1], integers(order, n),
        integers(places, n), doubles(centres, p), <double*>per_scale.start,
        doubles(result, n * p), 1 if threads == 1 else PARTS_PER_THREAD * threads, 0)
    with nogil:
        for k in range(size):
            sampled[k] = (2 * k + 1) * n // (2 * size)
        for k in range(p):
            _locate(&copy, k, sampled, size, &scale[k])
        if by_place:
            parallel_for(_invert_order, &copy, copy.parts, threads)
        parallel_for(_copy_part, &copy, copy.parts, threads)
    return result, centres, scales, not copy.wild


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


cdef double _median(double* values, int64_t size) noexcept nogil:
    """Hoare's selection, with a partition that has no branch. This spoils `values`."""
    cdef double others[SAMPLE]
    cdef double guess, value
    cdef int64_t rank = size // 2, under, over, i
    while size > 1:
        guess, under, over = values[size // 2], 0, 0
        for i in range(size):
            value = values[under] = others[over] = values[i]
            under += value < guess
            over += value > guess
        if rank < under:
            size = under
        elif rank >= size - over:
            rank, size = rank - (size - over), over
            memcpy(values, others, size * sizeof(double))
        else:
            return guess
    return values[0]


cdef void _invert_order(void* context, int64_t part, int thread) noexcept nogil:
    cdef Copy copy = (<Copy*>context)[0]
    cdef int64_t i
    for i in range(part_start(copy.n, part, copy.parts), part_start(copy.n, part + 1, copy.parts)):
        copy.place[copy.order[i]] = i


cdef void _copy_part(void* context, int64_t part, int thread) noexcept nogil:
    cdef Copy* copy = <Copy*>context
    cdef int64_t start = part_start(copy.n, part, copy.parts)
    cdef int64_t stop = part_start(copy.n, part + 1, copy.parts)
    cdef bint tame
    if copy.column_stride == sizeof(double) and copy.p >= PAD and not copy.place:
        tame = kernels().copy_rows(
            stop - start, copy.p, <const double*>copy.X, copy.row_stride // copy.column_stride,
            copy.order + start, copy.centre, copy.per_scale, HUGE, copy.out + start * copy.p)
    else:
        tame = _copy_any_rows(copy[0], start, stop)
    cpm_fetch_add(&copy.wild, not tame)


cdef bint _copy_any_rows(Copy copy, int64_t start, int64_t stop) noexcept nogil:
    cdef int64_t p = copy.p, i, k, ahead
    cdef const char* source
    cdef double* target
    cdef double value
    cdef bint tame = True
    for i in range(start, stop):
        ahead = min(i + AHEAD, stop - 1)
        if copy.place:
            _fetch_row(<char*>(copy.out + copy.place[ahead] * p), p, sizeof(double))
            source, target = copy.X + i * copy.row_stride, copy.out + copy.place[i] * p
        else:
            _fetch_row(copy.X + copy.order[ahead] * copy.row_stride, p, copy.column_stride)
            source, target = copy.X + copy.order[i] * copy.row_stride, copy.out + i * p
        for k in range(p):
            value = (<const double*>(source + k * copy.column_stride))[0]
            target[k] = value = (value - copy.centre[k]) * copy.per_scale[k]
            tame &= fabs(value) < HUGE
    return tame


cdef inline void _fetch_row(const char* row, int64_t p, int64_t stride) noexcept nogil:
    cdef int64_t k
    for k in range(0, min(p, <int64_t>32), 8):  # the processor follows a longer row by itself
        cpm_prefetch(row + k * stride)
    cpm_prefetch(row + (p - 1) * stride)
