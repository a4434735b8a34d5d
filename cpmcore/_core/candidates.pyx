"""The sums over rows that a score test needs, for a block of candidate columns at once."""

import numpy as np

from libc.stdint cimport int8_t, int64_t, uint8_t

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


def sums(const Stored[:, :] G, const int64_t[::1] rows, const int64_t[::1] top,
         const double[:, ::1] springs, const double[:, ::1] weights,
         const double[::1] up, const double[::1] per_pivot):
    """Let g be a column of G[rows] less its first value, which makes a constant exactly zero.

    `springs` has three columns: a row's e under its top, at its top, and in all. With z the sum of
    e g at each cut, return sum(e g^2), z' inverse(A) z, and weights @ g. Rows come in order of
    `top`, so z is eliminated as it is made; `up` and `per_pivot` are from path.pyx.
    """
    cdef int64_t n = rows.shape[0], q = G.shape[1], Q = padded(q), start = 0, size, i, k, row, j = 1
    cdef int64_t line = max(1, 64 // max(1, G.strides[1]))  # columns per cache line
    result = np.zeros((2 + weights.shape[0], Q))
    cdef double[:, ::1] out = result, work = np.zeros((3 + TILE, Q))
    cdef double* base = &work[0, 0]
    cdef double* under = &work[1, 0]  # z at cut j - 1
    cdef double* at = &work[2, 0]  # z at cut j
    cdef double* g
    with nogil:
        for k in range(q):
            base[k] = G[rows[0], k]
        while start < n:
            size = min(<int64_t>TILE, n - start)
            for i in range(start, start + size):
                k = 0
                while k < q + line - 1:
                    cpm_prefetch(&G[rows[min(i + AHEAD, n - 1)], min(k, q - 1)])
                    k += line
                g, row = &work[3 + i - start, 0], rows[i]
                for k in range(q):
                    g[k] = G[row, k] - base[k]
                while j < top[i]:
                    _close(q, up[j - 1], per_pivot[j - 1], under, at, &out[1, 0])
                    j += 1
                _add(q, springs[i, 0], springs[i, 1], springs[i, 2], g, under, at, &out[0, 0])
            for k in range(weights.shape[0]):
                kernels().add_rows(size, q, &work[3, 0], Q, &weights[k, start], &out[2 + k, 0])
            start += size
        for j in range(j, up.shape[0] + 1):
            _close(q, up[j - 1], per_pivot[j - 1], under, at, &out[1, 0])
    return result[0, :q], result[1, :q], result[2:, :q]


cdef inline void _add(
    int64_t q, double e_low, double e_top, double e, const double* g, double* under, double* at,
    double* squares
) noexcept nogil:
    cdef int64_t k
    for k in range(q):
        squares[k] += e * g[k] * g[k]
        under[k] += e_low * g[k]
        at[k] += e_top * g[k]


cdef inline void _close(
    int64_t q, double share, double per_pivot, double* under, double* at, double* form
) noexcept nogil:
    cdef int64_t k
    for k in range(q):
        form[k] += per_pivot * under[k] * under[k]
        under[k] = at[k] + share * under[k]
        at[k] = 0.0
