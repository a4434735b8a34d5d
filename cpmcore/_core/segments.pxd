from libc.stdint cimport int64_t


cdef struct Segment:
    int64_t start, stop  # rows
    int64_t left, right  # its two joints, as indices of cuts
    int64_t left_joint, right_joint  # the same, as indices among the joints

    # From the likelihood pass: what is left on the joints once the cuts between are eliminated.
    double loglik, decrement
    bint definite
    double c, e_left, e_right, g_left, g_right
    double c_first  # what tied the left joint to its neighbour
    double* z_left  # (P,), where P is p padded
    double* z_right  # (P,)
    double* g_beta  # (P,)
    double* S  # (P, P): its share of the Schur complement
    double* squares  # (P,): the diagonal of S before anything was eliminated

    # From the back substitution: what a full step would do.
    bint settled  # it would leave every eta as it is, within the tolerance
    double gap_shrink  # the largest share that it would take off a gap between cuts


cdef class Segments:
    cdef int64_t count, n_joints, width
    cdef Segment* items
    cdef int64_t* joints
    cdef double* memory

    @staticmethod
    cdef Segments of(const int64_t* first, const int64_t* last, int64_t n, int64_t K, int64_t p)
    cdef void clear(self, Segment* segment) noexcept nogil


cdef inline int64_t top_of(int64_t first, int64_t last, int64_t K) noexcept nogil:
    return last + 1 if last + 1 < K else first
