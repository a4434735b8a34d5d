"""A float32 as the decimal that it prints as: 0.1, and not 0.10000000149."""

import numpy as np

from libc.math cimport NAN, floor, frexp, isfinite, rint
from libc.stdint cimport int64_t

cdef double[23] POWERS = [float(10**k) for k in range(23)]  # those that a double holds exactly


def widen(narrow):
    """An array of float16 or float32 as float64, each by its shortest decimal."""
    flat = np.ascontiguousarray(narrow, narrow.dtype.newbyteorder("=")).reshape(-1)
    wide = _quickly(np.require(flat, None, "A")) if flat.itemsize == 4 else np.full(len(flat), NAN)
    rest = np.isnan(wide) & ~np.isnan(flat)
    distinct, which = np.unique(flat[rest], return_inverse=True)
    wide[rest] = np.array([float(np.format_float_scientific(x)) for x in distinct])[which]
    return wide.reshape(narrow.shape)


cdef _quickly(const float[::1] narrow):
    result = np.empty(narrow.shape[0])
    cdef double[::1] wide = result
    cdef int64_t i
    with nogil:
        for i in range(narrow.shape[0]):
            wide[i] = _shortest(narrow[i])
    return result


cdef inline double _shortest(float x) noexcept nogil:
    """Try six digits, then more, until the decimal reads back as x. NaN if x is too far from 1."""
    cdef int exponent, places, fewest
    cdef double decimal
    if x == 0 or not isfinite(x):
        return x
    frexp(x, &exponent)
    fewest = 5 - <int>floor(exponent * 0.30103)
    if not -22 <= fewest <= 18:
        return NAN
    for places in range(fewest, fewest + 5):
        if places >= 0:
            decimal = rint(x * POWERS[places]) / POWERS[places]
        else:
            decimal = rint(x / POWERS[-places]) * POWERS[-places]
        if <float>decimal == x:
            return decimal
    return NAN
