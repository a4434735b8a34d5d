from libc.stdint cimport int64_t

from cpmcore._core.links cimport GroupRows
from cpmcore._groups.quadrature cimport Nodes, Room, Rule

cdef enum:  # the posterior means kept for each row. Those of z e follow: low and high, for each z
    G_HIGH, G_LOW, G_ETA, E_HIGH, E_LOW, C, Z_E


cdef struct Moments:  # where one group's go
    double* means  # of its first row; each kind of mean lies `stride` after the last
    int64_t stride
    int leads  # the lines of S ahead of the rows': a score for each entry of L, and then any z
    double* lead_means
    double* zz_stiffness  # (3, 3), added to: the means of z0 z0, z0 z1, z1 z1 times each stiffness
    Room* S  # gets one column after another, from `used` on
    int64_t used
    Room* basis  # to work in


cdef int64_t take_moments(const Rule* rule, const GroupRows* rows, Nodes* nodes,
                          Moments* out) noexcept nogil
