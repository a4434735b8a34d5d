"""Sums over units of products of their partial sums, for many pairs of places (Mo's algorithm)."""

import numpy as np

from libc.math cimport fabs
from libc.stdint cimport int64_t


def sweep(const int64_t[:, ::1] spans, const int64_t[:, ::1] places, const int64_t[::1] units,
          const double[:, ::1] values, int64_t n_units):
    """Each of two sides has the rows in its span, which a place splits. A unit has two sums on each
    side: of values[:, 0] over its rows before the place, and of values[:, 1] over the others.

    For each pair of `places` (m, 2), return the sums over units of a sum on one side times a sum on
    the other (m, 2, 2); and also the largest that each such sum has been, which bounds its
    rounding. A pair costs as many steps as it lies from the one before."""
    cdef int64_t m = places.shape[0], i, side, row, unit, u, v
    result, peaks = np.empty((m, 2, 2)), np.zeros((2, 2))
    cdef double[:, :, ::1] found = result, own = np.zeros((n_units, 2, 2))
    cdef double[:, ::1] peak = peaks
    cdef double total[2][2]
    cdef double change, sign
    cdef int64_t at[2]
    with nogil:
        for side in range(2):
            at[side] = places[0, side]
            for row in range(spans[side, 0], spans[side, 1]):
                u = row >= at[side]
                own[units[row], side, u] += values[row, u]
        for u in range(2):
            for v in range(2):
                total[u][v] = 0.0
                for unit in range(n_units):
                    total[u][v] += own[unit, 0, u] * own[unit, 1, v]
        for i in range(m):
            for side in range(2):
                while at[side] != places[i, side]:
                    sign = 1.0 if at[side] < places[i, side] else -1.0
                    row = at[side] - (sign < 0)
                    at[side] += <int64_t>sign
                    unit = units[row]
                    for u in range(2):
                        change = (-sign if u else sign) * values[row, u]
                        own[unit, side, u] += change
                        for v in range(2):
                            if side == 0:
                                total[u][v] += change * own[unit, 1, v]
                            else:
                                total[v][u] += change * own[unit, 0, v]
            for u in range(2):
                for v in range(2):
                    found[i, u, v] = total[u][v]
                    peak[u, v] = max(peak[u, v], fabs(total[u][v]))
    return result, peaks
