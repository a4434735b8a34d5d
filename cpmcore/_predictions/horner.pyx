"""Polynomials on panels. Point i lies in `panel[i]`, at the place `u[i]` between -1 and 1."""

import numpy as np

from libc.stdint cimport int64_t

cdef enum:
    TERMS = 12

ORDER = TERMS


cdef inline double polynomial(const double* c, int64_t stride, double u) noexcept nogil:
    """Horner's rule in u^2, as two chains that do not wait for each other."""
    cdef double even = 0.0, odd = 0.0, square = u * u
    cdef int d
    for d in range(TERMS - 2, -1, -2):
        even, odd = even * square + c[d * stride], odd * square + c[(d + 1) * stride]
    return even + u * odd


def evaluate(const double[:, :, ::1] coefficients, const int64_t[::1] panel, const double[::1] u):
    """(points, q): the values of q polynomials. `coefficients` is (panels, ORDER, q)."""
    cdef int64_t q = coefficients.shape[2], i, k, start
    result = np.empty((u.shape[0], q))
    cdef double[:, ::1] found = result
    cdef double some[8]  # which cannot overlap the coefficients, so that the loop is vectorised
    cdef const double* own
    cdef double at
    with nogil:
        for i in range(u.shape[0] if q else 0):
            own, at = &coefficients[panel[i], 0, 0], u[i]
            for start in range(0, q - 7, 8):
                for k in range(8):
                    some[k] = polynomial(own + start + k, q, at)
                for k in range(8):
                    found[i, start + k] = some[k]
            for k in range(q - q % 8, q):
                found[i, k] = polynomial(own + k, q, at)
    return result


def piecewise(const double[:, ::1] coefficients, double start, double width, const double[::1] x):
    """One polynomial on each of the panels that follow each other from `start`, and hold all x."""
    cdef int64_t i, panel, last = coefficients.shape[0] - 1
    result = np.empty(x.shape[0])
    cdef double[::1] found = result
    cdef double place, per_width = 1 / width
    with nogil:
        for i in range(x.shape[0]):
            place = (x[i] - start) * per_width
            panel = min(max(<int64_t>place, 0), last)
            found[i] = polynomial(&coefficients[panel, 0], 1, 2 * (place - panel) - 1)
    return result


def moments(const double[::1] weights, const int64_t[::1] panel, const double[::1] u,
            int64_t panels):
    """(panels, ORDER): the sums of the weights times each power of u."""
    result = np.zeros((panels, TERMS))
    cdef double[:, ::1] found = result
    cdef int64_t i, d
    cdef double term
    with nogil:
        for i in range(u.shape[0]):
            term = weights[i]
            for d in range(TERMS):
                found[panel[i], d] += term
                term *= u[i]
    return result
