"""The sums over rows that a score test needs, for a block of candidate columns at once."""

import numpy as np

from libc.math cimport fabs
from libc.stdint cimport int8_t, int64_t, uint8_t
from libc.string cimport memcpy

from cpmcore._core.links cimport kernels, padded


cdef extern from "compiler.h" nogil:
    void cpm_prefetch(const void*)


ctypedef fused Stored:  # read where they lie; the caller converts other types
    int8_t
    uint8_t
    float
    double

DTYPES = np.int8, np.uint8, np.float32, np.float64

cdef enum:
    TILE = 32  # rows, converted to doubles and kept in the first-level cache
    AHEAD = 8


def sums(const Stored[:, :] G, const double[::1] base, const int64_t[::1] rows,
         const int64_t[::1] top, const double[:, ::1] springs, const double[:, ::1] weights,
         const double[::1] up, const double[::1] per_pivot, const int64_t[::1] codes,
         int64_t n_levels):
    """Let g be a column of G[rows] less its `base`, which makes a constant exactly zero.

    `springs` has four columns: a row's e under its top, at its top and in all, and its weight w.
    With z the sum of e g at each cut, return the rows sum(e g^2), sum(w |g|^3), z' inverse(A) z and
    weights @ g. Rows come in order of `top`, so z is eliminated as it is made; `up` and `per_pivot`
    are from tridiagonal.pyx.

    With a factor's `codes`, a row follows for each of its levels: the sum of e g over that level's
    rows, where g is taken less inverse(A) z at each spring's cut.
    """
    cdef int64_t n = rows.shape[0], q = G.shape[1], Q = padded(q), start = 0, size, i, k, row, j = 1
    cdef int64_t line = max(1, 64 // max(1, G.strides[1]))  # columns per cache line
    result = np.zeros((3 + weights.shape[0] + n_levels, Q))
    cdef double[:, ::1] out = result, work = np.zeros((2 + TILE, Q))
    cdef double[:, ::1] levels = result[3 + weights.shape[0]:]
    cdef double[:, ::1] kept = np.empty((up.shape[0] if n_levels else 0, q))  # the eliminated z
    cdef double* under = &work[0, 0]  # z at cut j - 1
    cdef double* at = &work[1, 0]  # z at cut j
    cdef double* g
    with nogil:
        while start < n:
            size = min(<int64_t>TILE, n - start)
            for i in range(start, start + size):
                k = 0
                while k < q + line - 1:
                    cpm_prefetch(&G[rows[min(i + AHEAD, n - 1)], min(k, q - 1)])
                    k += line
                g, row = &work[2 + i - start, 0], rows[i]
                for k in range(q):
                    g[k] = G[row, k] - base[k]
                while j < top[i]:
                    if n_levels:
                        memcpy(&kept[j - 1, 0], under, q * sizeof(double))
                    _close(q, up[j - 1], per_pivot[j - 1], under, at, &out[2, 0])
                    j += 1
                _add(q, &springs[i, 0], g, under, at, &out[0, 0], &out[1, 0])
                if n_levels:
                    _add_times(q, springs[i, 2], g, &levels[codes[i], 0])
            for k in range(weights.shape[0]):
                kernels().add_rows(size, q, &work[2, 0], Q, &weights[k, start], &out[3 + k, 0])
            start += size
        for j in range(j, up.shape[0] + 1):
            if n_levels:
                memcpy(&kept[j - 1, 0], under, q * sizeof(double))
            _close(q, up[j - 1], per_pivot[j - 1], under, at, &out[2, 0])
        if n_levels:
            _substitute(up, per_pivot, kept)
            for i in range(n):
                if top[i]:
                    _add_times(q, -springs[i, 0], &kept[top[i] - 1, 0], &levels[codes[i], 0])
                    _add_times(q, -springs[i, 1], &kept[top[i], 0], &levels[codes[i], 0])
    return result[:, :q]


cdef inline void _add(
    int64_t q, const double* springs, const double* g, double* under, double* at, double* squares,
    double* cubes
) noexcept nogil:
    cdef double e_low = springs[0], e_top = springs[1], e = springs[2], w = springs[3], square
    cdef int64_t k
    for k in range(q):  # two loops, each with few enough arrays for a compiler to vectorise
        square = g[k] * g[k]
        squares[k] += e * square
        cubes[k] += w * square * fabs(g[k])
    for k in range(q):
        under[k] += e_low * g[k]
        at[k] += e_top * g[k]


cdef inline void _add_times(int64_t q, double times, const double* x, double* total) noexcept nogil:
    cdef int64_t k
    for k in range(q):
        total[k] += times * x[k]


cdef void _substitute(const double[::1] up, const double[::1] per_pivot,
                      double[:, ::1] z) noexcept nogil:
    """From the eliminated z to inverse(A) z."""
    cdef int64_t last = z.shape[0] - 1, q = z.shape[1], j, k
    cdef double* row
    for j in range(last, -1, -1):
        row = &z[j, 0]
        for k in range(q):
            row[k] *= per_pivot[j]
        if j < last:
            _add_times(q, up[j], row + q, row)


cdef inline void _close(
    int64_t q, double share, double per_pivot, double* under, double* at, double* form
) noexcept nogil:
    cdef int64_t k
    for k in range(q):
        form[k] += per_pivot * under[k] * under[k]
        under[k] = at[k] + share * under[k]
        at[k] = 0.0
