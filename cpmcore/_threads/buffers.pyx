"""Work arrays, whose memory serves one fit after another.

The first touch of each fresh page is a fault, and the C library soon gives freed pages back to the
system. So a middling array borrows its memory, and returns it when its last view is gone.
"""

import numpy as np

cimport cython
from cpython.buffer cimport PyBUF_STRIDES, PyBuffer_FillInfo
from libc.stdlib cimport free, malloc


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

cdef list idle = []  # arrays that no room lies in, the latest last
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
    if count < LEAST_LENT or CPM_SANITIZED:
        return empty(count, dtype)
    return frombuffer(new_room(count), dtype)


cdef Room new_room(int64_t count):
    """Memory for items of 8 bytes, not cleared. A large room starts on a huge page: NumPy asks
    Linux for those, but gets them only for the aligned middle of an array."""
    cdef Room room = Room.__new__(Room)
    room.count = count
    if count < LEAST_LENT or CPM_SANITIZED:
        room.start = malloc(8 * max(count, 1))
        if not room.start:
            raise MemoryError
        return room
    cdef int64_t unit = CACHE_LINE if count < HUGE_PAGE // 2 else HUGE_PAGE
    room.lent = _take_idle(count + 2 * unit)
    if room.lent is None:
        room.lent = empty(count + 2 * unit)
    cdef double* start = doubles(room.lent, len(room.lent))
    room.start = start + (unit - <size_t>start // 8 % unit)
    return room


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
cdef class Room:
    """It may be the base of an array and of all its views, and then outlives them."""

    def __getbuffer__(self, Py_buffer* view, int flags):
        PyBuffer_FillInfo(view, self, self.start, 8 * self.count, False, flags)

    def __dealloc__(self):
        global idle_size
        if self.lent is None:
            free(self.start)
        elif self.count <= MOST_LENT:
            idle.append(self.lent)
            idle_size += len(self.lent)
        while idle_size > MOST_IDLE or len(idle) > 64:
            idle_size -= len(idle[0])
            del idle[0]
