from libc.stdint cimport int64_t

ctypedef void (*Task)(void* context, int64_t item, int thread) noexcept nogil

cdef void parallel_for(Task task, void* context, int64_t count, int threads) noexcept nogil


cdef inline int64_t part_start(int64_t n, int64_t part, int64_t parts) noexcept nogil:
    """Where one of `parts` equal parts of n rows starts, and the one before it stops."""
    return part * n // parts
