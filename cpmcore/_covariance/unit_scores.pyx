"""The rows' scores along directions of the parameters, summed by unit in the same pass."""

from libc.math cimport fabs
from libc.stdint cimport int64_t


def add(const int64_t[::1] first, const int64_t[::1] last, const double[::1] g_low,
        const double[::1] g_high, const double[::1] g_eta, const double[:, ::1] d_cut,
        const double[:, ::1] d_eta, const int64_t[::1] units, double[:, ::1] totals):
    """A row's three derivatives sum to zero. Leaving out the larger of its cuts' two avoids a
    cancellation, both where the cuts are close and where one of them is barely held."""
    cdef int64_t i, k, weak, strong, unit
    cdef double g_weak
    with nogil:
        for i in range(first.shape[0]):
            weak, strong, g_weak, unit = last[i] + 1, first[i], g_high[i], units[i]
            if fabs(g_low[i]) < fabs(g_high[i]):
                weak, strong, g_weak = strong, weak, g_low[i]
            for k in range(totals.shape[1]):
                totals[unit, k] += (g_weak * (d_cut[weak, k] - d_cut[strong, k])
                                    + g_eta[i] * (d_eta[i, k] - d_cut[strong, k]))
