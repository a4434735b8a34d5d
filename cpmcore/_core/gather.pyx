"""The fit's own copy of X: sorted, centred and scaled, in one pass."""

import numpy as np

from cython.parallel cimport prange
from libc.math cimport fabs, frexp, isfinite, ldexp
from libc.stdint cimport int64_t

from cpmcore._core.buffers cimport doubles, empty, integers


cdef extern from "compiler.h" nogil:
    void cpm_prefetch(const void*)


cdef enum:
    SAMPLE = 63  # rows, from which a column's centre and scale are taken
    AHEAD = 24  # rows, by which memory is asked for early

cdef double ROUNDING = 4 * 2.0**-52


def gather(const double[:, :] X, order_array, int threads):
    """Return (X[order] - centre) / scale, centre, scale, and whether all of it is finite.

    The centre is the median of a few rows, which one wild value cannot move, and which leaves
    dummies as they are. The scale is a power of two, and only keeps squares from overflowing.
    A column that is constant up to rounding comes back as zeros.
    """
    cdef int64_t n = len(order_array), p = X.shape[1], apart = p + 16, part, k, i, faults = 0
    result, centres, scales = empty(np, n * p, float).reshape(n, p), np.empty(p), np.empty(p)
    if p == 0:
        return result, centres, scales, True
    work = np.zeros((1 + threads) * apart)
    cdef const int64_t* order = integers(order_array, n)
    cdef double* out = doubles(result, n * p)
    cdef double* centre = doubles(centres, p)
    cdef double* scale = doubles(scales, p)
    cdef double* per_scale = doubles(work, (1 + threads) * apart)
    cdef double* spreads = per_scale + apart  # each thread's, in cache lines of its own
    # With X stored by columns, a row lies in p cache lines. Then read X in its own order instead,
    # and put each row in its place.
    cdef bint by_place = p > 2 and n == X.shape[0] > 4096 and abs(X.strides[1]) > abs(X.strides[0])
    places = empty(np, n, np.int64) if by_place else None
    cdef int64_t* place = integers(places, n)
    with nogil:
        for k in range(p):
            _locate(X, order, n, k, &centre[k], &scale[k])
            per_scale[k] = 1.0 / scale[k]
        if place:
            for i in prange(n, num_threads=threads):
                place[order[i]] = i
        for part in prange(threads, num_threads=threads):
            faults += _copy(X, order, place, part * n // threads, (part + 1) * n // threads,
                            centre, per_scale, out, spreads + part * apart)
        for k in range(p):
            for part in range(1, threads):
                spreads[k] = max(spreads[k], spreads[part * apart + k])
            if spreads[k] * scale[k] <= ROUNDING * fabs(centre[k]) and not faults:
                for i in range(n):
                    out[i * p + k] = 0.0
    return result, centres, scales, faults == 0


cdef void _locate(
    const double[:, :] X, const int64_t* order, int64_t n, int64_t k, double* centre, double* scale
) noexcept nogil:
    cdef int64_t size = min(n, <int64_t>SAMPLE), i, at
    cdef double sample[SAMPLE]
    cdef double value
    cdef int exponent = 0
    for i in range(size):
        value, at = X[order[(2 * i + 1) * n // (2 * size)], k], i
        while at > 0 and sample[at - 1] > value:
            sample[at] = sample[at - 1]
            at -= 1
        sample[at] = value
    centre[0] = sample[size // 2]
    value = 0.5 * sample[size - 1] - 0.5 * sample[0]
    i = 0
    while value == 0.0 and i < n:  # a rare dummy, or a constant
        value = fabs(X[order[i], k] - centre[0])
        i += 1
    if isfinite(value):
        frexp(value, &exponent)
    scale[0] = ldexp(1.0, max(-1000, min(exponent, 1000)))


cdef bint _copy(
    const double[:, :] X, const int64_t* order, const int64_t* place, int64_t start, int64_t stop,
    const double* centre, const double* per_scale, double* out, double* spread
) noexcept nogil:
    """Copy some rows, track each column's largest value, and return whether one is not finite."""
    cdef int64_t p = X.shape[1], i, k, row, ahead
    cdef double* target
    cdef double value
    cdef bint finite = True
    for i in range(start, stop):
        ahead = min(i + AHEAD, stop - 1)
        for k in range(0, p + 7, 8):
            if place:
                cpm_prefetch(out + place[ahead] * p + min(k, p - 1))
            else:
                cpm_prefetch(&X[order[ahead], min(k, p - 1)])
        row = i if place else order[i]
        target = out + (place[i] if place else i) * p
        for k in range(p):
            value = target[k] = (X[row, k] - centre[k]) * per_scale[k]
            spread[k] = max(spread[k], fabs(value))
            finite &= fabs(value) < 1e150  # whose square is finite too
    return not finite
