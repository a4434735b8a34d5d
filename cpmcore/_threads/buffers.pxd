# A typed memoryview costs about a microsecond to make. A fit of a hundred rows would make dozens,
# and spend longer on them than on the arithmetic, so its path takes plain pointers instead.
cimport cython
from cpython.buffer cimport PyBUF_C_CONTIGUOUS, PyBuffer_Release, PyObject_GetBuffer
from libc.stdint cimport int64_t


cdef inline void* address(object array, int64_t count, int64_t itemsize) except? NULL:
    """Of a C-ordered array of `count` items, which the caller keeps alive. None gives NULL."""
    cdef Py_buffer view
    if array is None:
        return NULL
    PyObject_GetBuffer(array, &view, PyBUF_C_CONTIGUOUS)
    cdef void* start = view.buf
    cdef bint fits = view.itemsize == itemsize and view.len == count * itemsize
    PyBuffer_Release(&view)
    if not fits or (count and <size_t>start % itemsize):
        raise ValueError(f"expected an aligned array of {count} items of {itemsize} bytes")
    return start


cdef inline double* doubles(object array, int64_t count) except? NULL:
    return <double*>address(array, count, sizeof(double))


cdef inline int64_t* integers(object array, int64_t count) except? NULL:
    return <int64_t*>address(array, count, sizeof(int64_t))


cdef struct Strided:
    const char* start
    int64_t shape[2]
    int64_t strides[2]  # in bytes


@cython.final
@cython.no_gc
cdef class Room:
    cdef void* start
    cdef int64_t count
    cdef object lent  # the array that holds the memory; None if it is from malloc


cdef Room new_room(int64_t count)
cdef Strided strided(object array, int ndim) except *
cdef object new_doubles(int64_t count)
cdef object new_integers(int64_t count)
