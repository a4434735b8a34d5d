cimport cython
from libc.stdint cimport int64_t

from cpmcore._core.links cimport Block, Chain, Kernels, Steps, Sums
from cpmcore._core.segments cimport Batch, Segment, Segments
from cpmcore._core.watch cimport Watch


cdef struct Pass:
    void* likelihood
    const double* cut
    const double* beta
    double stiffening
    bint fresh
    const double* d_beta
    double* d_cut


@cython.final
cdef class Likelihood:
    cdef Segments segments
    cdef const Kernels* kernel
    cdef int link, threads
    cdef int64_t n, K
    cdef int64_t p  # dense columns. The slopes of a factor's levels follow theirs.
    cdef int64_t q  # scale effects, which follow them too
    cdef bint scaled  # whether rows have spreads of their own, as they may by an offset alone
    cdef double tolerance  # the change of eta that counts as none
    cdef Watch watch

    cdef const double* X  # (n, p)
    cdef const int64_t* first  # (n,)
    cdef const int64_t* last  # (n,)
    cdef const double* weights  # (n,), or NULL
    cdef const double* offset  # (n,), or NULL
    cdef const int64_t* codes  # (n,), or NULL
    cdef const double* Z  # (n, q)
    cdef const double* scale_offset  # (n,), or NULL

    # What `evaluate` leaves for `substitute`.
    cdef double* g_eta  # (n,), only with a factor
    cdef double* e_low  # (n,): a row's tie to the cut under its top
    cdef double* e_top  # (n,): its tie to its top
    cdef double* z_low  # (n,): with scale effects, those two ties for zeta in place of eta
    cdef double* z_top
    # A segment keeps these for the cuts between its joints, in the places after its left one.
    cdef double* step  # (K + 1,): a cut's gradient when it was eliminated, over its pivot
    cdef double* per_pivot  # (K + 1,): 1 / its pivot
    cdef double* ratio  # (K + 1,): the share of it that passed to the next cut

    cdef double* scratch  # (threads, scratch_size)
    cdef int64_t scratch_size
    cdef object owners

    cdef double evaluate(
        self, const double* cut, const double* beta, double stiffening, bint fresh
    ) noexcept nogil
    cdef void substitute(
        self, const double* cut, const double* beta, const double* d_beta, double* d_cut
    ) noexcept nogil

    cdef inline int64_t first_top_stop(self, Segment* segment) noexcept nogil
    cdef inline Steps steps_at(self, int64_t start, int64_t size, int64_t j) noexcept nogil
    cdef void predict(
        self, int64_t start, int64_t size, const double* beta, double* eta
    ) noexcept nogil
    cdef void log_spreads(
        self, int64_t start, int64_t size, const double* beta, double* zeta
    ) noexcept nogil
    cdef double row_terms(
        self, int64_t start, int64_t size, const double* cut, const double* beta, Block* block
    ) noexcept nogil
    cdef void eliminate(self, Segment* segment, Batch* batch, Pass* job, int thread) noexcept nogil
    cdef int64_t eliminate_scaled(
        self, int64_t start, int64_t size, Steps* steps, Chain* cuts, Sums* sums, Batch* batch,
        double stiffening
    ) noexcept nogil
    cdef int64_t pull_up_scaled(
        self, int64_t start, int64_t size, double* d_eta, Steps steps, Chain* cuts, Batch* batch,
        Pass* job
    ) noexcept nogil
    cdef void substitute_in(self, Segment* segment, Batch* batch, Pass* job) noexcept nogil
    cdef bint leaves_eta(
        self, int64_t start, int64_t size, const double* beta, const double* d_eta
    ) noexcept nogil
