"""The columns of a restricted cubic spline that bend."""

import numpy as np

from libc.math cimport fabs
from libc.stdint cimport int64_t


def bends(const double[::1] x, const double[::1] t):
    """(k - 2, n), for k rising knots t."""
    cdef int64_t n = x.shape[0], k = t.shape[0], i, j
    result = np.empty((k - 2, n))
    cdef double[:, ::1] out = result
    cdef double end = t[k - 1], span = t[k - 1] - t[0], last = t[k - 2], knot, share
    with nogil:
        for j in range(k - 2):
            knot, share = t[j], (end - t[j]) / (end - last)
            for i in range(n):
                out[j, i] = _cube(x[i], knot, end, span) - _cube(x[i], last, end, span) * share
    return result


cdef inline double _cube(double x, double knot, double end, double span) noexcept nogil:
    """Past the last knot the cubes cancel, so this goes on straight from that `end`. Dividing by
    the square of the knots' span leaves every column in the units of x."""
    cdef double u = _positive_part(min(x, end) - knot)
    return (u / span) * (u / span) * (u + 3 * _positive_part(x - end))


cdef inline double _positive_part(double x) noexcept nogil:
    return 0.5 * (x + fabs(x))  # a branch would be guessed wrong in half the rows
