"""Nodes on which to integrate one group's z, refined until the rule is seen to be accurate.

The integrand is f(z) = exp(height), the group's likelihood times the normal density. For a smooth
f that dies away, the trapezoid rule's error falls exponentially as its step h shrinks. Unlike
Gauss-Hermite's, that needs no bell shape: a group that lies wholly under a limit gives a normal
curve with a cliff in it, and the cauchit can give several modes.

The error can also be read off the nodes. By Poisson's summation formula it is twice the real part
of f's Fourier transform at w = 2 pi / h. The rule applied to f' and f'', which integrate to zero,
gives w times the imaginary part and w^2 times the real part. So both are known, and no lucky phase
can hide an error.

With two effects the nodes are a rectangular grid, turned to the posterior's principal axes. Turning
leaves z standard normal, so each axis is widened and refined as a single effect's is, on the sums
across the other.
"""

from libc.math cimport atan2, ceil, cos, fabs, INFINITY, isfinite, isnan, log, M_PI, sin, sqrt
from libc.stdlib cimport realloc
from libc.string cimport memset

from cpmcore._core.links cimport BLOCK, padded

cdef double LOG_ROOT_2PI = 0.9189385332046728
cdef double FARTHEST = 10.0  # another mode is looked for at least this far out
cdef double PAST_FLOOR = 0.05  # a node is dropped when it is this far under the least that counts

cdef enum:
    MOST_ALONG = 16384  # nodes of an axis
    MOST_NODES = 1 << 18
    KEPT_TERMS = 16384  # rows times nodes


cdef struct Direction:  # of an axis
    double z[2]
    double effect[2]  # L z


cdef bint reserve(Room* room, int64_t size) noexcept nogil:
    """Keep what the room holds, and return whether it now has this size."""
    if size <= room.size:
        return True
    size += size // 4
    cdef double* at = <double*>realloc(room.at, size * sizeof(double))
    if at:
        room.at, room.size = at, size
    else:
        room.exhausted = True
    return at != NULL


cdef bint find_posterior(const Rule* rule, const GroupRows* rows, Grid grid,
                         Nodes* nodes) noexcept nogil:
    """Fill the first of three `nodes`, starting from `grid` unless it is empty. Return whether that
    succeeded."""
    cdef int attempt
    if grid.axes[0].count < 3:
        grid = _around_mode(rule, rows, 0.0, 0.0, nodes)
    for attempt in range(8):
        if not _settle(rule, rows, grid, nodes):
            return False
        if rule.concave or not _finds_more(rule, rows, nodes, &grid):
            return True
    return False


# The integrand

cdef int64_t fill_terms(const Rule* rule, const GroupRows* rows, int64_t start,
                        Nodes* nodes) noexcept nogil:
    """Compute the terms of as many rows as there is room for, and return their number."""
    cdef GroupRows run = some_rows(rows, start, min(nodes.run, rows.count - start))
    rule.kernel.node_terms(rule.link, &run, &nodes.terms)
    return run.count


cdef bint _measure(const Rule* rule, const GroupRows* rows, Grid grid, Nodes* nodes) noexcept nogil:
    """Sum over the rows at each node, and find the highest. Return whether there was room."""
    if not _lay_out(rule, rows.count, grid, nodes):
        return False
    cdef int64_t start = 0, top = 0, q
    cdef double* height = nodes.height
    cdef const double* log_p = nodes.terms.log_p
    cdef double own = 0.0
    while start < rows.count:
        start += fill_terms(rule, rows, start, nodes)
        if not nodes.kept:
            own = log_p[_highest(nodes.count, log_p)]
            nodes.base += own
        for q in range(nodes.count):
            height[q] += log_p[q] - own
    for q in range(nodes.count):
        if not height[q] > -1e100:
            height[q] = -INFINITY
            _disarm(rule, nodes, q)
    for q in range(nodes.count, 0 if nodes.kept else nodes.terms.width):
        _disarm(rule, nodes, q)
    nodes.top = _highest(nodes.count, height)
    return True


cdef inline int64_t _highest(int64_t count, const double* values) noexcept nogil:
    cdef int64_t top = 0, q
    cdef double most = -INFINITY
    for q in range(count):
        if values[q] > most:
            top, most = q, values[q]
    return top


cdef void _disarm(const Rule* rule, Nodes* nodes, int64_t q) noexcept nogil:
    """A node without weight may have infinite terms, which must not enter any sum."""
    cdef int k
    nodes.kept = False
    for k in range(3 * rule.effects - 1 if nodes.count > 1 else 0):  # the pulls and stiffnesses
        nodes.terms.pull[k * nodes.terms.width + q] = 0.0


cdef bint _lay_out(const Rule* rule, int64_t n_rows, Grid grid, Nodes* nodes) noexcept nogil:
    """Place the nodes, and give each the prior's height."""
    cdef int d = rule.effects, along = <int>grid.axes[0].count, a, i, j
    cdef int64_t Q = along * grid.axes[1].count, W = padded(Q), q
    nodes.run = min(max(KEPT_TERMS // max(W, 1), 1), <int64_t>BLOCK, n_rows)
    if not (0 < Q <= MOST_NODES and reserve(&nodes.room, W * (20 + MOST_LEADS + 6 * nodes.run))):
        return False
    nodes.grid, nodes.count, nodes.base, nodes.kept = grid, Q, 0.0, nodes.run == n_rows
    cdef double* at = nodes.room.at + (-(<int64_t>nodes.room.at // 8) & 3)  # on a whole vector
    nodes.height, nodes.weight, nodes.root, nodes.z = at, at + W, at + 2 * W, at + 3 * W
    nodes.terms = NodeTerms(
        width=W, effect=at + 5 * W, log_p=at + 7 * W, work=at + 8 * W, pull=at + 12 * W,
        stiffness=at + (12 + d) * W, lines=at + (17 + MOST_LEADS) * W)
    memset(nodes.terms.pull, 0, (3 * d - 1) * W * sizeof(double))

    cdef Direction first = _direction(rule, grid, 0), second = _direction(rule, grid, 1)
    cdef double start = grid.axes[0].start, step = grid.axes[0].step, u, v
    cdef double* z
    cdef double* effect
    for j in range(grid.axes[1].count):
        v = _place(grid.axes[1], j)
        for i in range(along):
            u = start + i * step
            at[j * along + i] = -0.5 * (u * u + v * v)
        for a in range(d):
            z, effect = nodes.z + a * W + j * along, nodes.terms.effect + a * W + j * along
            for i in range(along):
                u = start + i * step
                z[i] = u * first.z[a] + v * second.z[a]
                effect[i] = u * first.effect[a] + v * second.effect[a]
    for q in range(Q, W):
        nodes.height[q] = -INFINITY
        for a in range(d):
            nodes.z[a * W + q] = 0.0
            nodes.terms.effect[a * W + q] = nodes.terms.effect[a * W + Q // 2]
    return True


cdef inline double _place(Axis axis, int64_t i) noexcept nogil:
    return axis.start + i * axis.step


cdef inline Direction _direction(const Rule* rule, Grid grid, int axis) noexcept nogil:
    cdef Direction found
    found.z[0], found.z[1] = -grid.sin if axis else grid.cos, grid.cos if axis else grid.sin
    found.effect[0] = rule.L[0][0] * found.z[0] + rule.L[0][1] * found.z[1]
    found.effect[1] = rule.L[1][0] * found.z[0] + rule.L[1][1] * found.z[1]
    return found


cdef inline double _slope(const Rule* rule, const Nodes* nodes, Direction way,
                          int64_t q) noexcept nogil:
    """Of the height."""
    cdef double slope = way.effect[0] * nodes.terms.pull[q] - way.z[0] * nodes.z[q]
    if rule.effects == 2:
        q += nodes.terms.width
        slope += way.effect[1] * nodes.terms.pull[q] - way.z[1] * nodes.z[q]
    return slope


cdef inline double _stiffness(const Rule* rule, const Nodes* nodes, Direction a, Direction b,
                              int64_t q) noexcept nogil:
    """Minus the second derivative of the log-likelihood. The prior adds 1 along any direction."""
    cdef const double* e = nodes.terms.stiffness + q
    cdef double total = a.effect[0] * b.effect[0] * e[0]
    if rule.effects == 2:
        total += (a.effect[0] * b.effect[1] + a.effect[1] * b.effect[0]) * e[nodes.terms.width]
        total += a.effect[1] * b.effect[1] * e[2 * nodes.terms.width]
    return total


cdef inline double _bend(const Rule* rule, const Nodes* nodes, Direction way,
                         int64_t q) noexcept nogil:
    return 1.0 + _stiffness(rule, nodes, way, way, q)


# What is asked of the nodes

cdef inline double _wanted(const Rule* rule, double bend) noexcept nogil:
    """The relative error allowed. The information is a difference that cancels about as many digits
    as the posterior is narrower than the prior, so a narrow one needs more of them."""
    return rule.tolerance * 10.0 / max(bend, 10.0)


cdef inline double _depth(const Rule* rule, double bend) noexcept nogil:
    """How far under the top a node must lie to be left out."""
    return 1.5 - log(_wanted(rule, bend))


cdef double _widest(const Rule* rule, const GroupRows* rows, Direction way) noexcept nogil:
    """The longest step with which no row's cliff can hide between two nodes."""
    cdef double most = fabs(way.effect[0])
    cdef double earliest = rule.earliest, latest = rule.latest
    cdef int64_t i
    if rows.time:
        for i in range(rows.count):
            earliest, latest = min(earliest, rows.time[i]), max(latest, rows.time[i])
        most = max(fabs(way.effect[0] + earliest * way.effect[1]),
                   fabs(way.effect[0] + latest * way.effect[1]))
    return 1.0 / max(most / rule.widest, 0.9)


# A first grid

cdef Axis _spanning(double low, double high, double step) noexcept nogil:
    cdef double count = max(ceil((high - low) / step - 1e-6) + 1, 3.0)
    if not count <= MOST_ALONG:
        return Axis(0.0, 0.0, 0)
    return Axis(0.5 * (low + high - (count - 1) * step), step, <int64_t>count)


cdef Grid _one_node(double z0, double z1, double angle) noexcept nogil:
    cdef Grid grid
    grid.cos, grid.sin = cos(angle), sin(angle)
    grid.axes[0] = Axis(z0 * grid.cos + z1 * grid.sin, 0.0, 1)
    grid.axes[1] = Axis(z1 * grid.cos - z0 * grid.sin, 0.0, 1)
    return grid


cdef inline double _z(const Rule* rule, const Nodes* nodes, int a, int64_t q) noexcept nogil:
    return nodes.z[a * nodes.terms.width + q] if a < rule.effects else 0.0


cdef Grid _around_mode(const Rule* rule, const GroupRows* rows, double z0, double z1,
                       Nodes* nodes) noexcept nogil:
    """Climb from z, and lay a grid that would do for a normal curve, with some to spare."""
    cdef Grid grid = _one_node(z0, z1, 0.0)
    cdef Direction way
    cdef double bend, depth, reach, step
    cdef int axis
    if not _climb(rule, rows, &grid, nodes):
        grid.axes[0].count = 0
        return grid
    for axis in range(rule.effects):
        way = _direction(rule, grid, axis)
        bend = max(_bend(rule, nodes, way, 0), 1.0)
        depth = _depth(rule, bend)
        reach, step = 1.25 * sqrt(2 * depth / bend), 0.9 * M_PI * sqrt(2 / (depth * bend))
        grid.axes[axis] = _spanning(grid.axes[axis].start - reach, grid.axes[axis].start + reach,
                                    min(step, 0.95 * _widest(rule, rows, way)))
    return grid


cdef bint _climb(const Rule* rule, const GroupRows* rows, Grid* node, Nodes* nodes) noexcept nogil:
    """Move a grid of one node to a mode, along each principal axis in turn, and leave it measured.
    Return whether there was room."""
    cdef Grid upright = _one_node(0.0, 0.0, 0.0)
    cdef Direction a = _direction(rule, upright, 0), b = _direction(rule, upright, 1)
    cdef double angle
    cdef int attempt
    if not _measure(rule, rows, node[0], nodes):
        return False
    if rule.effects == 1:
        _climb_along(rule, rows, node, 0, nodes)
        return True
    for attempt in range(50):
        angle = 0.5 * atan2(2 * _stiffness(rule, nodes, a, b, 0),
                            _bend(rule, nodes, a, 0) - _bend(rule, nodes, b, 0))
        node[0] = _one_node(
            _z(rule, nodes, 0, 0), _z(rule, nodes, 1, 0), angle if isfinite(angle) else 0.0)
        if not _climb_along(rule, rows, node, 0, nodes) | _climb_along(rule, rows, node, 1, nodes):
            break
    return True


cdef bint _climb_along(const Rule* rule, const GroupRows* rows, Grid* node, int axis,
                       Nodes* nodes) noexcept nogil:
    """Newton's method within a bracket. Return whether the node moved."""
    cdef Direction way = _direction(rule, node[0], axis)
    cdef double low = -INFINITY, high = INFINITY, reach = 4 * _widest(rule, rows, way)
    cdef double u = node.axes[axis].start, slope, bend, move
    cdef int attempt
    for attempt in range(200):
        slope, bend = _slope(rule, nodes, way, 0), max(_bend(rule, nodes, way, 0), 1.0)
        if isnan(slope) or slope * slope < 0.1 * bend:
            break
        if slope > 0:
            low = u
        else:
            high = u
        move = slope / bend
        if not fabs(move) < reach or attempt % 8 == 7:  # it crawls down a loglog's steep side
            move = reach if slope > 0 else -reach
            reach *= 2
        node.axes[axis].start = u = u + move if low < u + move < high else 0.5 * (low + high)
        _measure(rule, rows, node[0], nodes)
    return attempt > 0


# Refining it

cdef bint _settle(const Rule* rule, const GroupRows* rows, Grid grid, Nodes* nodes) noexcept nogil:
    """Move, widen and refine the grid until the ends and the step of each axis pass."""
    cdef double total
    cdef int attempt, axis
    cdef bint passes
    cdef Direction way
    for attempt in range(40):
        if not _measure(rule, rows, grid, nodes):
            return False
        if attempt == 0 and not _is_near(rule, nodes):
            grid = _around_mode(
                rule, rows, _z(rule, nodes, 0, nodes.top), _z(rule, nodes, 1, nodes.top), nodes)
            continue
        nodes.bend, passes = 1.0, True
        for axis in range(rule.effects):
            way = _direction(rule, grid, axis)
            nodes.bend = max(_bend(rule, nodes, way, nodes.top), nodes.bend)
        if not isfinite(nodes.height[nodes.top] + nodes.bend):
            return False
        total = rule.kernel.node_weights(
            nodes.terms.width, nodes.height, nodes.height[nodes.top], nodes.root, nodes.weight)
        nodes.first[1], nodes.stop[1] = 0, 1
        for axis in range(rule.effects):
            passes &= _passes(rule, rows, nodes, axis, &grid.axes[axis])
            total *= grid.axes[axis].step
        if passes:
            nodes.log_mass = nodes.base + (
                nodes.height[nodes.top] + log(total) - rule.effects * LOG_ROOT_2PI)
            return True
    return False


cdef bint _is_near(const Rule* rule, const Nodes* nodes) noexcept nogil:
    """Whether a grid surrounds the mode, resolves it, and is not far askew."""
    cdef Direction a = _direction(rule, nodes.grid, 0), b = _direction(rule, nodes.grid, 1)
    cdef const Axis* axes = &nodes.grid.axes[0]
    cdef int64_t top = nodes.top
    cdef double along = _bend(rule, nodes, a, top), across = _bend(rule, nodes, b, top)
    if not (0 < top % axes[0].count < axes[0].count - 1 and along * axes[0].step ** 2 < 4):
        return False
    return rule.effects == 1 or (
        0 < top // axes[0].count < axes[1].count - 1 and across * axes[1].step ** 2 < 4
        and _stiffness(rule, nodes, a, b, top) ** 2 <= 0.1 * fabs(along * across))


cdef bint _passes(const Rule* rule, const GroupRows* rows, Nodes* nodes, int axis,
                  Axis* better) noexcept nogil:
    """Judge one axis, and find its nodes that carry weight. If it fails, give a better one."""
    cdef Axis own = nodes.grid.axes[axis]
    cdef Direction way = _direction(rule, nodes.grid, axis)
    cdef double* mass = nodes.terms.work
    cdef double* push = mass + own.count
    cdef double error = _sum_across(rule, nodes, axis, mass, push)
    cdef double wanted = _wanted(rule, nodes.bend), widest = _widest(rule, rows, way)
    cdef double floor = 0.223 * wanted * mass[_highest(own.count, mass)]  # as in _depth
    cdef int64_t first = 0, last = own.count - 1
    while mass[first] < PAST_FLOOR * floor:
        first += 1
    while mass[last] < PAST_FLOOR * floor:
        last -= 1
    nodes.first[axis], nodes.stop[axis] = first, last + 1

    cdef double under = 0.0, over = 0.0, step = own.step
    if first == 0:
        under = _shortfall(own, mass[first] / floor, -push[first] / mass[first])
    if last == own.count - 1:
        over = _shortfall(own, mass[last] / floor, push[last] / mass[last])
    # Unless rounding decides.
    wanted = max(wanted, 1e-14 + 1e-15 * fabs(nodes.base + nodes.height[nodes.top]))
    if not (under or over) and error <= wanted and step <= widest:
        return True

    if not (error <= wanted or under or over):
        step *= max(0.3, min(log(0.5 * error) / log(0.25 * wanted), 0.9))
    if step > widest:
        step = 0.95 * widest
    if step < own.step:  # new nodes will lie between the outermost and those left out
        under, over = max(under, own.step - step), max(over, own.step - step)
    better[0] = _spanning(_place(own, first) - under, _place(own, last) + over, step)
    return False


cdef double _sum_across(const Rule* rule, const Nodes* nodes, int axis, double* mass,
                        double* push) noexcept nogil:
    """The weight at each place on an axis, and that times the slope along it. Return the relative
    error that its step leaves in the integral."""
    cdef Direction way = _direction(rule, nodes.grid, axis)
    cdef int64_t count = nodes.grid.axes[axis].count, others = nodes.grid.axes[1 - axis].count, i, j
    cdef int64_t onward = others if axis else 1, sideways = 1 if axis else count, q
    cdef double first = 0.0, second = 0.0, per_w = nodes.grid.axes[axis].step / (2 * M_PI)
    cdef double own_mass, own_push, weight, slope
    for i in range(count):
        own_mass = own_push = 0.0
        for j in range(others):
            q = i * onward + j * sideways
            weight, slope = nodes.weight[q], _slope(rule, nodes, way, q)
            own_mass += weight
            own_push += weight * slope
            second += weight * (slope * slope - _bend(rule, nodes, way, q))
        mass[i], push[i] = own_mass, own_push
        first += own_push
    return per_w * sqrt(first * first + (second * per_w) ** 2)


cdef double _shortfall(Axis axis, double over_floor, double slope) noexcept nogil:
    """How much further an axis must reach past its outermost node. A concave height lies under the
    parabola that has its slope and the prior's curvature."""
    if over_floor < 1 and slope < 0:
        return 0.0
    cdef double excess = log(over_floor)
    if excess + axis.step * (slope - 0.5 * axis.step) < 0:
        return 0.0
    cdef double reach = slope + sqrt(slope * slope + 2 * max(excess + 1, 0.0))
    return axis.step * min(max(ceil(reach / axis.step), 1.0), <double>axis.count)


# Other modes

cdef bint _finds_more(const Rule* rule, const GroupRows* rows, Nodes* nodes,
                      Grid* grid) noexcept nogil:
    """Look beyond the ends for a mode that matters, and if there is one give a grid with it. Each
    row's bump is as wide as the link, so steps of half that width see every rise."""
    cdef Nodes* survey = nodes + 1
    cdef Nodes* probe = nodes + 2
    cdef double summit = nodes.base + nodes.height[nodes.top], depth = _depth(rule, nodes.bend) - 1
    cdef double low[2]
    cdef double high[2]
    cdef double step, reach, u
    cdef int axis
    cdef int64_t q
    cdef Grid mode
    grid[0] = nodes.grid
    for axis in range(rule.effects):
        low[axis] = _place(grid.axes[axis], nodes.first[axis])
        high[axis] = _place(grid.axes[axis], nodes.stop[axis] - 1)
        step = 1.5 * _widest(rule, rows, _direction(rule, nodes.grid, axis))
        reach = max(FARTHEST, 2 * step - low[axis], high[axis] + 2 * step)
        step = max(step, reach / (8000 if rule.effects == 1 else 250))
        grid.axes[axis] = _spanning(-reach, reach, step)
    if not _measure(rule, rows, grid[0], survey):
        return False

    for q in range(survey.count):
        if not _is_peak(survey, q):
            continue
        mode = _one_node(_z(rule, survey, 0, q), _z(rule, survey, 1, q), 0.0)
        if _is_within(rule, nodes.grid, survey, q, low, high):
            continue
        if not _climb(rule, rows, &mode, probe) or probe.base + probe.height[0] < summit - depth:
            continue
        if _is_within(rule, nodes.grid, probe, 0, low, high):
            continue
        if probe.base + probe.height[0] > summit + depth:
            grid[0] = _around_mode(rule, rows, _z(rule, probe, 0, 0), _z(rule, probe, 1, 0), probe)
            return True
        for axis in range(rule.effects):
            u = _along(rule, nodes.grid, axis, probe, 0)
            step = 1.0 / sqrt(max(_bend(rule, probe, _direction(rule, nodes.grid, axis), 0), 1.0))
            step = min(step, nodes.grid.axes[axis].step)
            grid.axes[axis] = _spanning(
                min(low[axis], u - 2 * step), max(high[axis], u + 2 * step), step)
        return True
    return False


cdef bint _is_peak(const Nodes* nodes, int64_t q) noexcept nogil:
    """Whether no neighbour on either axis is higher."""
    cdef int64_t along = nodes.grid.axes[0].count
    cdef const double* height = nodes.height
    return (
        (q % along == 0 or height[q - 1] <= height[q])
        and (q % along == along - 1 or height[q + 1] <= height[q])
        and (q < along or height[q - along] <= height[q])
        and (q + along >= nodes.count or height[q + along] <= height[q]))


cdef double _along(const Rule* rule, Grid grid, int axis, const Nodes* nodes,
                   int64_t q) noexcept nogil:
    """Where a node lies on an axis of another grid."""
    cdef Direction way = _direction(rule, grid, axis)
    return way.z[0] * _z(rule, nodes, 0, q) + way.z[1] * _z(rule, nodes, 1, q)


cdef bint _is_within(const Rule* rule, Grid grid, const Nodes* nodes, int64_t q, const double* low,
                     const double* high) noexcept nogil:
    cdef int axis
    for axis in range(rule.effects):
        if not low[axis] <= _along(rule, grid, axis, nodes, q) <= high[axis]:
            return False
    return True
