"""Where a confidence band of the CDF crosses a probability.

A band may turn back, so the crossing is found by a walk from the estimate. That is some sqrt(K)
cuts long. Many walks share *blocks* of 8, 64, 512, ... cuts, each with the least and the most of
what the band is made of, and stride over any block in which those rule a crossing out.
"""

import numpy as np

from libc.math cimport fabs, sqrt
from libc.stdint cimport int64_t

cdef enum:
    BITS = 3  # a block holds 2^BITS of the next smaller ones
    LEVELS = 4
    SIZE = 1 << BITS

cdef struct Bounds:
    double* least  # for each block: the cut, the variance, and the covariances with the border
    double* most
    int64_t width
    int64_t starts[LEVELS + 1]  # where the blocks of each level begin


def crossings(const double[::1] cut, const double[::1] variance, const double[:, ::1] with_border,
              const double[:, ::1] x, const double[::1] own, const int64_t[::1] rows,
              const double[::1] target, const int64_t[::1] category, const double[::1] z,
              bint stride):
    """For each pair of a row and a target, the category in which the band cut + z se reaches the
    target. The walk starts at the estimate's own `category`, and so finds the nearest crossing."""
    cdef int64_t K = cut.shape[0] - 1, q = x.shape[1], i, j, k, row, step, level, levels = 0
    result = np.empty(rows.shape[0], np.int64)
    cdef int64_t[::1] found = result
    cdef double[:, :, ::1] extremes
    cdef Bounds bounds
    cdef double total
    if stride:
        levels, bounds.width, bounds.starts[0] = LEVELS, q + 2, 0
        for level in range(LEVELS):
            bounds.starts[level + 1] = bounds.starts[level] + (K >> BITS * (level + 1)) + 1
        extremes = np.empty((2, bounds.starts[LEVELS], bounds.width))
        bounds.least, bounds.most = &extremes[0, 0, 0], &extremes[1, 0, 0]
        summarise(&bounds, cut, variance, with_border)
    with nogil:
        for i in range(rows.shape[0]):
            row, step = rows[i], -1 if z[i] > 0 else 1
            j = category[i] + (step > 0)  # category j lies between cuts j and j + 1
            while 0 < j < K:
                # Take the largest block that begins at cut j and holds no crossing.
                level = levels
                while level and not (
                    fits(j, level, step)
                    and clear(&bounds, j, level, x, row, own[row], target[i], z[i])
                ):
                    level -= 1
                if level == 0:
                    total = variance[j] + own[row]
                    for k in range(q):
                        total -= 2.0 * with_border[j, k] * x[row, k]
                    if (cut[j] + z[i] * sqrt(max(total, 0.0)) >= target[i]) == (step > 0):
                        break
                j += step * (1 << BITS * level)
            found[i] = min(max(j, 0), K) - (step > 0)
    return result


cdef inline bint fits(int64_t j, int64_t level, int64_t step) noexcept nogil:
    """Whether a walk enters its block of this level at cut j."""
    return (j + (step < 0)) & ((1 << BITS * level) - 1) == 0


cdef inline bint clear(Bounds* bounds, int64_t j, int64_t level, const double[:, ::1] x,
                       int64_t row, double own, double target, double z) noexcept nogil:
    """Whether the band surely stays short of the target in the block that holds cut j."""
    cdef int64_t at = (bounds.starts[level - 1] + (j >> BITS * level)) * bounds.width, k
    cdef double* least = bounds.least + at
    cdef double* most = bounds.most + at
    cdef double total = least[1] + own
    cdef double over = target - least[0] if z > 0 else most[0] - target
    for k in range(x.shape[1]):
        total -= 2.0 * max(least[k + 2] * x[row, k], most[k + 2] * x[row, k])
    return over < fabs(z) * sqrt(max(total, 0.0)) * (1 - 1e-9)


cdef void summarise(Bounds* bounds, const double[::1] cut, const double[::1] variance,
                    const double[:, ::1] with_border) noexcept nogil:
    cdef int64_t j, k, level, at, inner, width = bounds.width
    cdef double value
    for j in range(cut.shape[0]):
        at = (j >> BITS) * width
        for k in range(width):
            value = cut[j] if k == 0 else variance[j] if k == 1 else with_border[j, k - 2]
            admit(bounds, at + k, value, value, j % SIZE == 0)
    for level in range(1, LEVELS):
        for j in range(bounds.starts[level] - bounds.starts[level - 1]):
            at = (bounds.starts[level] + (j >> BITS)) * width
            inner = (bounds.starts[level - 1] + j) * width
            for k in range(width):
                admit(
                    bounds, at + k, bounds.least[inner + k], bounds.most[inner + k], j % SIZE == 0
                )


cdef inline void admit(Bounds* bounds, int64_t at, double least, double most,
                       bint first) noexcept nogil:
    bounds.least[at] = least if first else min(bounds.least[at], least)
    bounds.most[at] = most if first else max(bounds.most[at], most)
