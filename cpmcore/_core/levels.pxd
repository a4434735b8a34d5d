cimport cython
from libc.stdint cimport int64_t

from cpmcore._core.joints cimport Joints
from cpmcore._core.likelihood cimport Likelihood
from cpmcore._core.segments cimport Batch, Segment


cdef struct Entry:  # the sums over one level's rows with one top
    int64_t level
    double e_low, e_top
    double passed  # e_top, and what reaches the top of e_low


cdef struct Share:  # what one thread keeps while it goes through the rows for its levels
    int64_t lowest, stop  # its levels, counted from 0 without the reference
    double* z  # (levels,): z at the cut under the current top, over `scale`
    double scale
    Entry* entries  # of the current top
    int64_t count
    int64_t* place  # (levels,): 1 + each level's place among the entries, or 0


@cython.final
cdef class Levels:
    cdef Likelihood rows
    cdef Joints joints
    cdef int64_t n_levels, width
    cdef int parts
    cdef double* shapes  # (K + 2, width), in the places that Likelihood uses
    cdef Share* shares  # (parts,)
    cdef Batch* batch  # under way
    cdef object owner

    cdef void add_to_joints(self) noexcept nogil
    cdef void find_shapes(self, Segment* segment) noexcept nogil
    cdef void add_segment(self, Segment* segment, Share* share) noexcept nogil
    cdef inline void add_row(
        self, int64_t i, int64_t level, const double* low, const double* top
    ) noexcept nogil
    cdef void add_top(
        self, Segment* segment, Share* share, const double* low, const double* top
    ) noexcept nogil
