"""Deal rows into their strata in one pass, where a gather would fetch each row from afar."""

import numpy as np

from libc.stdint cimport int8_t, int64_t


def deal(const int64_t[:] codes, const double[:] values, const int8_t[:] kind, starts):
    """The stable order that sorts the codes, and the outcome's values and kinds in that order.
    `starts` says where each code's rows will begin."""
    cdef int64_t n = codes.shape[0], i, to
    cdef int64_t[::1] place = np.array(starts, np.int64), order = np.empty(n, np.int64)
    cdef double[::1] dealt_values = np.empty(n)
    cdef int8_t[::1] dealt_kind = np.empty(n, np.int8)
    with nogil:
        for i in range(n):
            to = place[codes[i]]
            place[codes[i]] = to + 1
            order[to], dealt_values[to], dealt_kind[to] = i, values[i], kind[i]
    return np.asarray(order), np.asarray(dealt_values), np.asarray(dealt_kind)
