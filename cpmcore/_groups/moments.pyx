"""A group's posterior means, and the posterior covariance of its scores as a thin factor S S'.

Each score is a *line*: its value at each node, less its mean, times the root of the node's weight.
A row has two, for its low and its high cut, and its score for eta is minus their sum. Covariances
are then the lines' inner products. The scores are smooth in z, so a few lines all but span the
rest, however many nodes or rows there are. Gram and Schmidt's method, which takes the line least
explained next, finds those few, and S holds each line's coordinates in them.
"""

from libc.math cimport fabs, INFINITY, sqrt
from libc.string cimport memcpy

from cpmcore._core.links cimport BLOCK
from cpmcore._groups.quadrature cimport fill_terms, MOST_LEADS, reserve

cdef enum:
    MOST_LINES = 2 * BLOCK + MOST_LEADS


cdef struct Lines:  # those at hand, out of a group's `total`
    double* values
    int64_t first, count, total
    double variance[MOST_LINES]
    double left[MOST_LINES]  # what is unexplained of that, over what may be


cdef int64_t take_moments(const Rule* rule, const GroupRows* rows, Nodes* nodes,
                          Moments* out) noexcept nogil:
    """Return the number of columns of S, or -1 if there is no room for them."""
    cdef Lines lines
    cdef int64_t start = 0, rank = 0, stale = 0, before, m
    cdef double stiffness = _take_leads(rule, nodes, out, &lines)
    # What is left out of a line, were all lines alike, is then this share of the information.
    cdef double allowed = 1000 * rule.tolerance * stiffness / (nodes.bend * (2.0 * rows.count) ** 2)
    if not nodes.kept:
        _shun_weightless(rule, nodes)
    lines.total = out.leads + 2 * rows.count
    while start < rows.count:
        m, before = _take_rows(rule, rows, start, nodes, out, &lines), rank
        # If more rows are to come, a column or two to spare will mostly serve them too.
        rank = _span(rule, nodes, out, &lines, rank, allowed if start or m == rows.count else 0.0)
        if rank < 0:
            return rank
        start, stale = start + m, start if rank > before else stale
    start = 0
    while start < stale:  # these rows have yet to meet the last columns
        start += _take_rows(rule, rows, start, nodes, out, &lines)
        _span(rule, nodes, out, &lines, rank, INFINITY)
    return rank


cdef double _take_leads(const Rule* rule, Nodes* nodes, Moments* out, Lines* lines) noexcept nogil:
    """What comes from the sums over the rows. Return the mean of the rows' total e."""
    cdef int64_t W = nodes.terms.width
    cdef int d = rule.effects, a, b, k
    cdef double* leads = nodes.terms.lines - out.leads * W
    cdef double* weight_z = nodes.height  # which is done with
    cdef double* weight_zz = nodes.terms.work
    cdef double means[3]
    for a in range(d):
        for b in range(d):
            _multiply(W, nodes.terms.pull + a * W, nodes.z + b * W, leads + (a * d + b) * W)
    memcpy(leads + d * d * W, nodes.z, (out.leads - d * d) * W * sizeof(double))
    rule.kernel.predict(out.leads, W, leads, nodes.weight, out.lead_means)
    rule.kernel.centre_lines(out.leads, W, leads, out.lead_means, nodes.root, lines.variance)

    for a in range(d):
        _multiply(W, nodes.weight, nodes.z + a * W, weight_z)
        for b in range(a, d):
            _multiply(W, weight_z, nodes.z + b * W, weight_zz)
            rule.kernel.predict(2 * d - 1, W, nodes.terms.stiffness, weight_zz, means)
            for k in range(2 * d - 1):
                out.zz_stiffness[3 * (a + b) + k] += means[k]
    rule.kernel.predict(1, W, nodes.terms.stiffness, nodes.weight, means)
    return fabs(means[0])


cdef void _shun_weightless(const Rule* rule, Nodes* nodes) noexcept nogil:
    """Give such nodes the top's effects, at which every term is finite."""
    cdef int64_t W = nodes.terms.width, q
    cdef int a
    for q in range(W):
        if nodes.root[q] == 0:
            for a in range(rule.effects):
                nodes.terms.effect[a * W + q] = nodes.terms.effect[a * W + nodes.top]


cdef int64_t _take_rows(const Rule* rule, const GroupRows* rows, int64_t start, Nodes* nodes,
                        Moments* out, Lines* lines) noexcept nogil:
    """Keep the means of the next rows, make their lines, and return their number."""
    cdef int64_t m = rows.count if nodes.kept else fill_terms(rule, rows, start, nodes)
    cdef int64_t W = nodes.terms.width, n = out.stride, leads = 0 if start else out.leads, i
    cdef double* to = out.means + start
    cdef double means[6 * BLOCK]
    cdef int b
    rule.kernel.predict(6 * m, W, nodes.terms.lines, nodes.weight, means)
    for i in range(m):
        to[G_LOW * n + i], to[G_HIGH * n + i] = means[2 * i], means[2 * i + 1]
        to[E_LOW * n + i], to[E_HIGH * n + i] = means[2 * (m + i)], means[2 * (m + i) + 1]
        to[G_ETA * n + i], to[C * n + i] = means[4 * m + i], means[5 * m + i]
    rule.kernel.centre_lines(2 * m, W, nodes.terms.lines, means, nodes.root, lines.variance + leads)
    for b in range(rule.effects):
        _multiply(W, nodes.weight, nodes.z + b * W, nodes.height)
        rule.kernel.predict(2 * m, W, nodes.terms.lines + 2 * m * W, nodes.height, means)
        for i in range(m):
            to[(Z_E + 2 * b) * n + i] = means[2 * i]
            to[(Z_E + 2 * b + 1) * n + i] = means[2 * i + 1]
    lines.values, lines.count = nodes.terms.lines - leads * W, leads + 2 * m
    lines.first = out.leads + 2 * start - leads
    return m


cdef int64_t _span(const Rule* rule, const Nodes* nodes, Moments* out, Lines* lines, int64_t rank,
                   double allowed) noexcept nogil:
    """Give the lines their coordinates, with more columns if they need them. Return the rank."""
    cdef int64_t W = nodes.terms.width, column = 0, pivot = 0, i
    cdef double most
    cdef double* S
    for i in range(lines.count):  # rounding hides what lies far under a line's own variance
        lines.left[i] = lines.variance[i] - max(allowed, 1e-10 * lines.variance[i])
    if lines.first == 0 and allowed < INFINITY:
        for i in range(rule.effects ** 2, out.leads):  # z, which is no score
            lines.left[i] = (1 - 1e-10) * lines.variance[i]
    while True:
        if column == rank:
            most = 0.0
            for i in range(lines.count):
                if lines.left[i] > most:
                    pivot, most = i, lines.left[i]
            if most == 0 or rank == nodes.count:
                return rank
            if not (reserve(out.S, out.used + (rank + 1) * lines.total)
                    and reserve(out.basis, (rank + 1) * W)):
                return -1
            lines.left[pivot] = 0.0
            if not _add_to_basis(rule, nodes, out, lines, rank, pivot):
                continue
            rank += 1
        S = out.S.at + out.used + column * lines.total + lines.first
        rule.kernel.predict(lines.count, W, lines.values, out.basis.at + column * W, S)
        for i in range(lines.count):
            lines.left[i] -= S[i] * S[i]
        column += 1


cdef bint _add_to_basis(const Rule* rule, const Nodes* nodes, Moments* out, const Lines* lines,
                        int64_t rank, int64_t pivot) noexcept nogil:
    """What the basis leaves of one line, at unit length. Return whether anything was left."""
    cdef int64_t W = nodes.terms.width, j
    cdef double* basis = out.basis.at
    cdef double* unit = basis + rank * W
    cdef double* along = nodes.terms.work
    cdef double square
    memcpy(unit, lines.values + pivot * W, W * sizeof(double))
    for j in range(rank):
        along[j] = -out.S.at[out.used + j * lines.total + lines.first + pivot]
    rule.kernel.add_rows(rank, W, basis, W, along, unit)
    rule.kernel.predict(1, W, unit, unit, &square)
    if square < 1e-6 * lines.variance[pivot]:  # too much has cancelled for it to be orthogonal
        rule.kernel.predict(rank, W, basis, unit, along)
        for j in range(rank):
            along[j] = -along[j]
        rule.kernel.add_rows(rank, W, basis, W, along, unit)
        rule.kernel.predict(1, W, unit, unit, &square)
    if not square > 1e-12 * lines.variance[pivot] + 1e-300:
        return False
    square = 1 / sqrt(square)
    for j in range(W):
        unit[j] *= square
    return True


cdef inline void _multiply(int64_t n, const double* a, const double* b, double* out) noexcept nogil:
    cdef int64_t k
    for k in range(n):
        out[k] = a[k] * b[k]
