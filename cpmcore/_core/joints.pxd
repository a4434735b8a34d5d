from libc.stdint cimport int64_t

from cpmcore._core.segments cimport Segments


cdef class Joints:
    cdef Segments segments
    cdef int64_t m, p, P
    cdef double decrement
    cdef double* memory
    cdef int64_t size
    cdef double* c  # (m, m), upper triangle: ties between joints
    cdef double* e  # (m,)
    cdef double* g  # (m,)
    cdef double* pivot  # (m,)
    cdef double* z  # (m, P)
    cdef double* g_beta  # (P,)
    cdef double* squares  # (P,)
    cdef double* S  # (P, P), upper triangle: the Schur complement, then its Cholesky factor

    cdef bint assemble(self, const double* beta, const double* penalty) noexcept nogil
    cdef bint factor(self, double least_pivot) noexcept nogil
    cdef void solve(self, double* d_beta, double* d_cut) noexcept nogil
    cdef void invert(self, double* beta_cov) noexcept nogil
