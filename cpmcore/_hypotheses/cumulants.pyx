"""Saddlepoints of sums S = sum(g r), in which g is fixed and the r are independent.

Row i stands for weights[i] draws from the law of its kind, which puts shares[kind, m] on
values[kind, m] and has mean zero. The cumulant generating function of S is K(t) = log E exp(t S),
and the saddlepoint of a score s is the t with K'(t) = s.

Rows of one kind with nearly the same g form a class, which enters K once, with its mean g. What
that rounding takes from the variance is put back as a normal term.
"""

import numpy as np

from libc.math cimport exp, fabs, INFINITY, log, sqrt
from libc.stdint cimport int64_t
from libc.string cimport memset

cdef enum:
    CLASSES = 32  # to a kind
    MOST_STEPS = 100


cdef struct Class:
    double weight, g
    int64_t kind


cdef struct Sum:
    Class* classes
    int64_t count
    double normal  # the variance of the normal term
    const double* values
    const double* shares
    int64_t atoms  # to a kind


cdef struct Cumulants:
    double K, slope, curvature


def solve(const int64_t[::1] starts, const int64_t[::1] rows, const double[::1] g,
          const double[::1] scores, const int64_t[::1] kind, const double[::1] weights,
          const double[:, ::1] values, const double[:, ::1] shares):
    """Sum k has the entries starts[k]:starts[k + 1] of `rows` and `g`, and came to scores[k].

    Return, for each sum, sqrt(2 (t s - K(t))) and |t| sqrt(K''(t)). Were S normal, both would be
    |s| over its standard deviation."""
    cdef int64_t size = values.shape[0] * CLASSES, k, i, c
    result = np.zeros((scores.shape[0], 2))
    cdef double[:, ::1] out = result, moments = np.empty((size, 3))
    cdef double[::1] variances = (np.square(values) * shares).sum(axis=1)
    cdef double[::1] room = np.empty(size * sizeof(Class) // sizeof(double))
    cdef Sum total = Sum(<Class*>&room[0], 0, 0.0, &values[0, 0], &shares[0, 0], values.shape[1])
    cdef double least, most, per_class, sign, w, mean
    with nogil:
        for k in range(scores.shape[0]):
            least, most = INFINITY, -INFINITY
            for i in range(starts[k], starts[k + 1]):
                least, most = min(least, g[i]), max(most, g[i])
            per_class = (CLASSES - 1) / (most - least)
            if not 0 < per_class < INFINITY:
                per_class = 0.0

            memset(&moments[0, 0], 0, 3 * size * sizeof(double))
            for i in range(starts[k], starts[k + 1]):
                c = kind[rows[i]] * CLASSES
                if per_class > 0:
                    c += <int64_t>((g[i] - least) * per_class + 0.5)
                w = weights[rows[i]]
                moments[c, 0] += w
                moments[c, 1] += w * g[i]
                moments[c, 2] += w * g[i] * g[i]

            sign = -1.0 if scores[k] < 0 else 1.0  # so that the upper tail is wanted
            total.count, total.normal = 0, 0.0
            for c in range(size):
                if moments[c, 0] > 0:
                    mean = moments[c, 1] / moments[c, 0]
                    total.classes[total.count] = Class(moments[c, 0], sign * mean, c // CLASSES)
                    total.count += 1
                    total.normal += variances[c // CLASSES] * max(
                        moments[c, 2] - mean * moments[c, 1], 0.0)
            # The greatest score that can occur has no saddlepoint, so stay just short of it.
            _search(&total, fabs(scores[k]) * (1 - 1e-9), &out[k, 0])
    return result.T


cdef void _search(Sum* total, double s, double* out) noexcept nogil:
    """Newton's method on the rising function K', kept inside a bracket."""
    cdef Cumulants at = _cumulants(total, 0.0)
    if not (s > 0 and at.curvature > 0):
        return
    cdef double low = 0.0, high = INFINITY, t, step
    cdef int attempt
    t = min(s, 3 * sqrt(at.curvature)) / at.curvature
    for attempt in range(MOST_STEPS):
        at = _cumulants(total, t)
        out[0], out[1] = sqrt(2 * max(t * s - at.K, 0.0)), t * sqrt(at.curvature)
        if fabs(s - at.slope) * t < 1e-6:
            return
        if at.slope < s:
            low = t
        else:
            high = t
        step = min((s - at.slope) / at.curvature, 3 * t)
        t = t + step if low < t + step < high else 0.5 * (low + min(high, 7 * t))


cdef Cumulants _cumulants(Sum* total, double t) noexcept nogil:
    cdef Cumulants at = Cumulants(0.5 * total.normal * t * t, total.normal * t, total.normal)
    cdef Class* own
    cdef const double* values
    cdef const double* shares
    cdef double tilt, edge, gap, term, mass, first, second
    cdef int64_t c, m
    for c in range(total.count):
        own = &total.classes[c]
        values, shares = total.values + own.kind * total.atoms, total.shares + own.kind * total.atoms
        tilt = t * own.g
        edge = values[total.atoms - 1] if tilt > 0 else values[0]  # so that nothing overflows
        mass = first = second = 0.0
        for m in range(total.atoms):
            gap = values[m] - edge
            term = shares[m] * exp(tilt * gap)
            mass, first, second = mass + term, first + term * gap, second + term * gap * gap
        first /= mass
        at.K += own.weight * (tilt * edge + log(mass))
        at.slope += own.weight * own.g * (edge + first)
        at.curvature += own.weight * own.g * own.g * max(second / mass - first * first, 0.0)
    return at
