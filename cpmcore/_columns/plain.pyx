"""The commonest inputs, which need no reading: NumPy's own arrays of ordinary doubles."""

import numpy as np

from cpython.buffer cimport PyBUF_STRIDES, PyBuffer_Release, PyObject_GetBuffer
from libc.math cimport fabs, INFINITY

from cpmcore._columns.column import XPT_ZERO

cdef object ndarray = np.ndarray, float64 = np.dtype(np.float64)
cdef double stray = XPT_ZERO


def is_plain_vector(values):
    """Whether reading `values` as numbers would give them back, and all finite."""
    cdef Py_ssize_t n = 0, i
    cdef const double* x = _doubles(values, 1, &n)
    for i in range(n):
        if not fabs(x[i]) < INFINITY or x[i] == stray:
            return False
    return x != NULL


def is_plain_matrix(values, Py_ssize_t n_rows):
    """Whether reading `values` as so many rows of covariates would give them back."""
    cdef Py_ssize_t n = 0
    return _doubles(values, 2, &n) != NULL and n == n_rows


cdef const double* _doubles(object values, int ndim, Py_ssize_t* n) except? NULL:
    """The start and the length of an aligned array of doubles with no gaps within a row."""
    if type(values) is not ndarray or values.dtype is not float64:
        return NULL
    cdef Py_buffer view
    PyObject_GetBuffer(values, &view, PyBUF_STRIDES)
    cdef const double* start = <const double*>view.buf
    if (view.ndim == ndim and view.strides[ndim - 1] == 8
            and <size_t>start % 8 == 0 and view.strides[0] % 8 == 0):
        n[0] = view.shape[0]
    else:
        start = NULL
    PyBuffer_Release(&view)
    return start
