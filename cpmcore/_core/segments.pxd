cimport cython
from libc.stdint cimport int64_t


cdef struct Segment:
    int64_t start, stop  # rows
    int64_t left, right  # its two joints, as indices of cuts
    int64_t left_joint, right_joint  # the same, as indices among the joints

    # From the likelihood pass: what is left on the joints once the cuts between are eliminated.
    double c, e_left, e_right, g_left, g_right
    double c_first  # what tied the left joint to its neighbour
    double* z_left  # (P,), where P is the number of dense columns, padded
    double* z_right  # (P,)


cdef struct Batch:
    int64_t start, stop  # segments
    int64_t rows

    # From the likelihood pass.
    double loglik, decrement
    bint definite
    double* g_beta  # (P,)
    double* S  # (P, P): its share of the Schur complement
    double* explained  # (P,): roughly, what the elimination took off the diagonal of S

    # From the back substitution: what a full step would do.
    bint settled  # it would leave every eta as it is, within the tolerance
    double gap_shrink  # the largest share that it would take off a gap between cuts


@cython.final
cdef class Segments:
    cdef int64_t count, n_batches, n_joints
    cdef Segment* items
    cdef Batch* batches
    cdef int64_t* joints  # (n_joints,): their cuts, rising from cut 0
    cdef char* closes  # (n,): whether a row is its segment's last with that top

    cdef int64_t n, K, size, room
    cdef const int64_t* first
    cdef const int64_t* last
    cdef char* marks
    cdef double* memory

    cdef int mark_infinite_cuts(self, strata) except -1
    cdef int64_t mark_spans(self) except -1
    cdef int split_chain(self, int64_t stop) except -1
    cdef int split_spans(self, int64_t start) except -1
    cdef int add(self, int64_t start, int64_t stop, int64_t left, int64_t right) except -1
    cdef int number_joints(self) except -1
    cdef int make_batches(self, int64_t P) except -1
