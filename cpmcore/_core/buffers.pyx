"""Work arrays, whose memory serves one fit after another.

The first touch of each fresh page is a fault, and the C library soon gives freed pages back to the
system. So a middling array borrows its memory, and returns it when its last view is gone.
"""

import numpy as np

cimport cython
from cpython.buffer cimport PyBUF_STRIDES, PyBuffer_FillInfo


cdef extern from *:
    """
    #ifdef __SANITIZE_ADDRESS__
    #define CPM_SANITIZED 1
    #else
    #define CPM_SANITIZED 0
    #endif
    """
    bint CPM_SANITIZED  # which needs each array to end where its memory does


cdef enum:  # in items of 8 bytes
    LEAST_LENT = 1 << 12
    MOST_LENT = 1 << 21
    MOST_IDLE = 1 << 23  # in all: 64 MB
    CACHE_LINE = 8
    HUGE_PAGE = 1 << 18

cdef object empty = np.empty, frombuffer = np.frombuffer
cdef object FLOAT = np.dtype(np.float64), INTEGER = np.dtype(np.int64)

cdef list idle = []  # rooms that no array looks into, the latest last
cdef int64_t idle_size = 0


cdef Strided strided(object array, int ndim) except *:
    """A vector or matrix of doubles in any layout, which the caller keeps alive."""
    cdef Py_buffer view
    cdef Strided found
    cdef int k
    if array.dtype != FLOAT or array.ndim != ndim:
        raise ValueError(f"expected an array of doubles in {ndim} dimensions")
    PyObject_GetBuffer(array, &view, PyBUF_STRIDES)
    found.start = <const char*>view.buf
    for k in range(ndim):
        found.shape[k], found.strides[k] = view.shape[k], view.strides[k]
    PyBuffer_Release(&view)
    return found


cdef object new_doubles(int64_t count):
    return _empty(count, FLOAT)


cdef object new_integers(int64_t count):
    return _empty(count, INTEGER)


cdef object _empty(int64_t count, object dtype):
    """A vector of 8-byte items, not cleared. A large one starts on a huge page: NumPy asks Linux
    for those, but gets them only for the aligned middle of an array."""
    if count < LEAST_LENT or CPM_SANITIZED:
        return empty(count, dtype)
    cdef int64_t unit = CACHE_LINE if count < HUGE_PAGE // 2 else HUGE_PAGE
    room = _take_idle(count + 2 * unit)
    if room is None:
        room = empty(count + 2 * unit)
    cdef double* start = doubles(room, len(room))
    cdef int64_t skip = unit - <size_t>start // 8 % unit
    if count > MOST_LENT:
        return room[skip : skip + count].view(dtype)
    cdef Loan loan = Loan.__new__(Loan)
    loan.room, loan.start, loan.count = room, start + skip, count
    return frombuffer(loan, dtype)


cdef object _take_idle(int64_t size):
    global idle_size
    cdef Py_ssize_t k
    for k in range(len(idle) - 1, -1, -1):
        if size <= len(idle[k]) <= size + size // 8:
            idle_size -= len(idle[k])
            return idle.pop(k)
    return None


@cython.final
@cython.no_gc
cdef class Loan:
    """The base of an array and of all its views, which therefore outlives them."""

    cdef object room
    cdef double* start
    cdef int64_t count

    def __getbuffer__(self, Py_buffer* view, int flags):
        PyBuffer_FillInfo(view, self, self.start, 8 * self.count, False, flags)

    def __dealloc__(self):
        global idle_size
        if self.room is not None:
            idle.append(self.room)
            idle_size += len(self.room)
        while idle_size > MOST_IDLE or len(idle) > 64:
            idle_size -= len(idle[0])
            del idle[0]
