cimport cython
from libc.stdint cimport int64_t

from cpmcore._core.segments cimport Segments
from cpmcore._core.watch cimport Watch


@cython.final
cdef class Joints:
    cdef Segments segments
    cdef int64_t m, p, P  # joints; slopes; those padded
    cdef int64_t dense  # the slopes that the segments hold
    cdef bint fresh  # whether S is of the same pass as the rest
    cdef double decrement
    cdef double* memory
    cdef int64_t size
    cdef int64_t* band  # (m + 1,): joint a has the ties band[a] : band[a + 1]
    cdef double* c  # each joint's ties to the joints after it, in order
    cdef double* e  # (m,)
    cdef double* g  # (m,)
    cdef double* per_pivot  # (m,)
    cdef double* z  # (m, P)
    cdef double* g_beta  # (P,)
    cdef double* squares  # (P,)
    cdef double* S  # (P, P), upper triangle: the Schur complement, then its Cholesky factor
    cdef double* scratch

    cdef bint assemble(self, bint fresh) noexcept nogil
    cdef void penalize(self, const double* beta, const double* penalty) noexcept nogil
    cdef bint factor(self, double least_pivot, Watch* watch) noexcept nogil
    cdef bint factor_slopes(self, double least_pivot, Watch* watch) noexcept nogil
    cdef void solve(self, double* d_beta, double* d_cut) noexcept nogil
    cdef void invert(self, double* beta_cov) noexcept nogil
