from libc.stdint cimport int64_t

from cpmcore._core.links cimport Block, Kernels

cdef enum:
    MOST_NODES = 16384
    KEPT_BLOCKS = 32


cdef struct Grid:  # the nodes are z = start + q step, for q under count
    double start, step
    int64_t count

cdef struct Rule:  # what all groups share
    const Kernels* kernel
    int link
    double sd, tolerance
    double widest  # step
    bint concave  # whether the link's log-probabilities are

cdef struct Rows:  # of one group
    int64_t count
    const double* high
    const double* low
    const double* eta
    const double* weight  # NULL for ones

cdef struct Nodes:  # a group's posterior, as far as it has been worked out
    Grid grid
    double base  # what has been taken out of each height, so that they keep their digits
    double log_mass
    int64_t first, stop  # the nodes that carry weight
    double height[MOST_NODES]  # log(likelihood times prior density)
    double pull[MOST_NODES]  # the sum of g_eta
    double stiffness[MOST_NODES]  # the sum of e
    double weight[MOST_NODES]
    Block blocks[KEPT_BLOCKS]  # the terms of row i at node q are at place i * count + q


cdef bint find_posterior(const Rule* rule, const Rows* rows, Grid grid, Nodes* nodes,
                         Nodes* spare) noexcept nogil
cdef Block* terms_from(const Rule* rule, const Rows* rows, Nodes* nodes,
                       int64_t place) noexcept nogil
