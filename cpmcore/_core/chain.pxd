from libc.stdint cimport int64_t

from cpmcore._core.links cimport Chain, Steps, Sums


cdef Chain new_chain() noexcept nogil
cdef int64_t eliminate(
    int64_t size, int64_t p, Steps steps, Chain* chain, bint* definite
) noexcept nogil
cdef void leave_joint(Chain* chain, Sums* sums, int64_t P) noexcept nogil
cdef int64_t pull_up(
    int64_t size, int64_t p, const double* d_eta, Steps steps, Chain* chain
) noexcept nogil
cdef double substitute_down(
    int64_t left, int64_t stop, int64_t right, const double* step, const double* ratio,
    const double* cut, double* d_cut, double shrink
) noexcept nogil
