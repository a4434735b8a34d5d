from libc.stdint cimport int64_t

from cpmcore._core.links cimport GroupRows, Kernels, NodeTerms

cdef enum:
    MOST_LEADS = 6  # lines left free ahead of the rows' own, for moments.pyx


cdef struct Room:  # memory that grows
    double* at
    int64_t size
    bint exhausted

cdef struct Axis:  # the nodes lie at start + i step, for i under count
    double start, step
    int64_t count

cdef struct Grid:  # node i + j axes[0].count is at z = u_i (cos, sin) + v_j (-sin, cos)
    Axis axes[2]  # with one effect, the second has the one node 0
    double cos, sin

cdef struct Rule:  # what all groups share
    const Kernels* kernel
    int link
    int effects  # 1 or 2
    double L[2][2]  # zero beyond the effects
    double tolerance
    double widest  # step in eta
    double earliest, latest  # times that the nodes must serve, beside those of a group's rows
    bint concave  # whether the link's log-probabilities are

cdef struct Nodes:  # a group's posterior, as far as it has been worked out
    Grid grid
    int64_t count, top
    int64_t first[2]  # along each axis, the nodes that carry weight
    int64_t stop[2]
    double base  # what has been taken out of each height, so that they keep their digits
    double log_mass
    double bend  # at the top, along the axis where it is greater
    NodeTerms terms  # and lines like its own:
    double* z  # one for each effect
    double* height  # log(likelihood times prior density)
    double* weight
    double* root  # of the weight
    int64_t run  # the number of rows for whose terms there is room
    bint kept  # whether `terms.lines` has those of every row, and all are finite
    Room room


cdef bint reserve(Room* room, int64_t size) noexcept nogil
cdef bint find_posterior(const Rule* rule, const GroupRows* rows, Grid grid,
                         Nodes* nodes) noexcept nogil
cdef int64_t fill_terms(const Rule* rule, const GroupRows* rows, int64_t start,
                        Nodes* nodes) noexcept nogil


cdef inline GroupRows some_rows(const GroupRows* rows, int64_t start, int64_t count) noexcept nogil:
    cdef GroupRows some = rows[0]
    some.count, some.high, some.low = count, rows.high + start, rows.low + start
    some.eta += start
    if some.weight:
        some.weight += start
    if some.time:
        some.time += start
    return some
