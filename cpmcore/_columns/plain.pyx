"""The commonest input, which needs no reading: NumPy's own vector of ordinary doubles."""

import numpy as np

from cpython.buffer cimport PyBUF_RECORDS_RO, PyBuffer_Release, PyObject_GetBuffer
from libc.math cimport fabs, INFINITY

from cpmcore._columns.column import XPT_ZERO

cdef object ndarray = np.ndarray, float64 = np.dtype(np.float64)
cdef double stray = XPT_ZERO


def is_plain_vector(values):
    """Whether `read(values).per_row().numbers()` would be `values` itself, and all finite."""
    if type(values) is not ndarray or values.dtype is not float64:
        return False
    cdef Py_buffer view
    PyObject_GetBuffer(values, &view, PyBUF_RECORDS_RO)
    cdef const double* x = <const double*>view.buf
    cdef Py_ssize_t i
    cdef bint plain = view.ndim == 1 and view.strides[0] == 8 and <size_t>x % 8 == 0
    for i in range(view.shape[0] if plain else 0):
        if not fabs(x[i]) < INFINITY or x[i] == stray:
            plain = False
            break
    PyBuffer_Release(&view)
    return plain
