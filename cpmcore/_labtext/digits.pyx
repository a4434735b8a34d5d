"""Texts that differ only in their digits, found and read without making new Python objects."""

import numpy as np

from cpython.unicode cimport PyUnicode_DATA, PyUnicode_GET_LENGTH, PyUnicode_KIND, PyUnicode_READ
from libc.math cimport fma
from libc.stdint cimport int64_t, uint32_t, uint64_t


cdef inline uint32_t zeroed(str text, Py_ssize_t at) noexcept:
    cdef uint32_t point = PyUnicode_READ(PyUnicode_KIND(text), PyUnicode_DATA(text), at)
    return 48 if point - 48 < 10 else point


cdef inline bint same_shape(str one, str other) noexcept:
    cdef Py_ssize_t at, length = PyUnicode_GET_LENGTH(one)
    if length != PyUnicode_GET_LENGTH(other):
        return False
    for at in range(length):
        if zeroed(one, at) != zeroed(other, at):
            return False
    return True


def shape_codes(list texts):
    """A code for each text's shape, from 0 in the order of appearance."""
    cdef int64_t[::1] codes = np.empty(len(texts), np.int64)
    cdef int64_t[::1] seen = np.full(256, -1, np.int64)  # by hash, a row whose code is known
    cdef Py_ssize_t row, at
    cdef uint64_t key
    cdef str text
    known = {}
    zeros = str.maketrans("123456789", "000000000")
    for row in range(len(texts)):
        text, key = texts[row], 0
        for at in range(PyUnicode_GET_LENGTH(text)):
            key = (key + zeroed(text, at)) * 0x9E3779B97F4A7C15ULL
        key >>= 56
        if seen[key] >= 0 and same_shape(text, texts[seen[key]]):
            codes[row] = codes[seen[key]]
        else:
            codes[row] = known.setdefault(text.translate(zeros), len(known))
            seen[key] = row
    return np.asarray(codes)


def code_points(list texts, const int64_t[::1] rows):
    """(rows, characters) of the texts in these rows, which have one length."""
    cdef Py_ssize_t k, at, length = len(texts[rows[0]])
    points = np.empty((len(rows), length), np.uint32)
    cdef uint32_t[:, ::1] view = points
    cdef str text
    for k in range(len(rows)):
        text = texts[rows[k]]
        for at in range(min(length, PyUnicode_GET_LENGTH(text))):
            view[k, at] = PyUnicode_READ(PyUnicode_KIND(text), PyUnicode_DATA(text), at)
    return points


def decimal_values(const uint32_t[:, ::1] points, const int64_t[::1] places, int decimals):
    """Each row's number, from the digits in at most 18 `places`, rounded as `float` would.

    The quotient of the digits and a power of ten is corrected by its exact remainder. What error
    is left is under 2**-50 ulp, while such a decimal is either halfway between two floats, or at
    least 2**-43 ulp from there.
    """
    cdef double[::1] values = np.empty(points.shape[0])
    cdef double power = float(10 ** <object> decimals), rounded, quotient, rest
    cdef int64_t whole
    cdef Py_ssize_t row, k
    for row in range(points.shape[0]):
        whole = 0
        for k in range(places.shape[0]):
            whole = 10 * whole + (points[row, places[k]] - 48)
        rounded = <double> whole
        quotient = rounded / power
        rest = fma(-quotient, power, rounded) + <double> (whole - <int64_t> rounded)
        values[row] = quotient + rest / power
    return np.asarray(values)
