"""Loops over the spans' springs. Span s ties cuts[s, 0] to cuts[s, 1] with stiffness c[s]."""

import numpy as np

from libc.math cimport INFINITY
from libc.stdint cimport int64_t


def merge(const int64_t[:, ::1] cuts, const double[::1] c, const int64_t[::1] place,
          double[::1] chain):
    """The spans that are left once each cut j has moved to place[j], which must not fall.

    A span whose ends meet vanishes, and one between neighbours is added to `chain`. Spans with the
    same ends become one, provided that they come in order of their lower ends."""
    cdef int64_t n = c.shape[0], count = 0, s, low, high, k
    new_cuts, new_c = np.empty((n, 2), np.int64), np.empty(n)
    cdef int64_t[:, ::1] ends = new_cuts
    cdef double[::1] total = new_c
    cdef int64_t[::1] latest = np.full(chain.shape[0], -1, np.int64)  # the last span to end here
    with nogil:
        for s in range(n):
            low, high = place[cuts[s, 0]], place[cuts[s, 1]]
            k = latest[high]
            if high == low + 1:
                chain[low] += c[s]
            elif k >= 0 and ends[k, 0] == low:
                total[k] += c[s]
            elif high > low:
                ends[count, 0], ends[count, 1], total[count] = low, high, c[s]
                latest[high] = count
                count += 1
    return new_cuts[:count], new_c[:count]


def times(const double[::1] e, const double[::1] chain, const int64_t[:, ::1] cuts,
          const double[::1] c, const double[:, ::1] X):
    """A X, from the springs' stretches, so that a stiff one costs no digits."""
    cdef int64_t m = X.shape[0], q = X.shape[1], j, k, s, low, high
    cdef double force
    result = np.empty((m, q))
    cdef double[:, ::1] out = result
    with nogil:
        for k in range(q):
            out[0, k] = e[0] * X[0, k]
        for j in range(1, m):
            for k in range(q):
                force = chain[j - 1] * (X[j, k] - X[j - 1, k])
                out[j, k] = e[j] * X[j, k] + force
                out[j - 1, k] -= force
        if q == 1:
            _pull(c.shape[0], cuts, c, &X[0, 0], &out[0, 0])
        else:
            for s in range(c.shape[0]):
                low, high = cuts[s, 0], cuts[s, 1]
                for k in range(q):
                    force = c[s] * (X[high, k] - X[low, k])
                    out[high, k] += force
                    out[low, k] -= force
    return result


cdef void _pull(int64_t n, const int64_t[:, ::1] cuts, const double[::1] c, const double* x,
                double* out) noexcept nogil:
    cdef int64_t s, low, high
    cdef double force
    for s in range(n):
        low, high = cuts[s, 0], cuts[s, 1]
        force = c[s] * (x[high] - x[low])
        out[high] += force
        out[low] -= force


def at_ends(const int64_t[:, ::1] cuts, const double[::1] c, int64_t m):
    """For each of m cuts, the stiffness of the spans that end there."""
    result = np.zeros(m)
    cdef double[::1] total = result
    cdef int64_t s
    with nogil:
        for s in range(c.shape[0]):
            total[cuts[s, 0]] += c[s]
            total[cuts[s, 1]] += c[s]
    return result


def thinned(const int64_t[::1] ends, const double[::1] load, const double[::1] chain,
            double most):
    """Some of the rising cuts `ends`, such that the chain holds the others tightly to them.

    A cut gives way to a force by at most its compliance, the sum of 1 / chain back to the last
    cut that was chosen. Between two chosen cuts, the sum of load x compliance is at most `most`."""
    chosen = np.zeros(ends.shape[0], np.uint8)
    cdef unsigned char[::1] flag = chosen
    cdef int64_t k, j = 0
    cdef double compliance = INFINITY, give = 0.0
    with nogil:
        for k in range(ends.shape[0]):
            while j < ends[k]:
                compliance += 1.0 / chain[j] if chain[j] > 0.0 else INFINITY
                j += 1
            give += load[j] * compliance
            if not give <= most:
                flag[k], compliance, give = True, 0.0, 0.0
    return np.asarray(ends)[chosen.view(bool)]
