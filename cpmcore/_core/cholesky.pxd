from libc.stdint cimport int64_t

from cpmcore._core.watch cimport Watch

cdef enum:
    ROWS = 48  # that are factored at a time: a multiple of the padding


cdef bint factor(
    int64_t p, double* S, const double* least, double* scratch, Watch* watch
) noexcept nogil
cdef void solve_lower(int64_t p, const double* R, double* x) noexcept nogil
cdef void solve_upper(int64_t p, const double* R, double* x) noexcept nogil
cdef void invert(int64_t p, double* R, double* W, double* V, double* scratch) noexcept nogil


cdef inline void add(int64_t n, double times, const double* x, double* y) noexcept nogil:
    cdef int64_t k
    for k in range(n):
        y[k] += times * x[k]


cdef inline double dot(int64_t n, const double* x, const double* y) noexcept nogil:
    cdef int64_t k
    cdef double total = 0.0
    for k in range(n):
        total += x[k] * y[k]
    return total
