"""Nodes on which to integrate one group's z, refined until the rule is seen to be accurate.

The integrand is f(z) = exp(height), the group's likelihood times the normal density. For a smooth
f that dies away, the trapezoid rule's error falls exponentially as its step h shrinks. Unlike
Gauss-Hermite's, that needs no bell shape: a group that lies wholly under a limit gives a normal
curve with a cliff in it, and the cauchit can give several modes.

The error can also be read off the nodes. By Poisson's summation formula it is twice the real part
of f's Fourier transform at w = 2 pi / h. The rule applied to f' and f'', which integrate to zero,
gives w times the imaginary part and w^2 times the real part. So both are known, and no lucky phase
can hide an error.
"""

from libc.math cimport ceil, exp, fabs, INFINITY, isfinite, isnan, log, M_PI, NAN, sqrt

from cpmcore._core.links cimport BLOCK

cdef double LOG_ROOT_2PI = 0.9189385332046728
cdef double FARTHEST = 10.0  # another mode is looked for at least this far out


cdef bint find_posterior(const Rule* rule, const Rows* rows, Grid grid, Nodes* nodes,
                         Nodes* spare) noexcept nogil:
    """Fill `nodes`, starting from `grid` unless it is empty. Return whether that succeeded."""
    cdef int attempt
    if grid.count < 3:
        grid = _around_mode(rule, rows, 0.0, nodes)
    for attempt in range(8):
        if not _settle(rule, rows, grid, nodes):
            return False
        if rule.concave or not _finds_more(rule, rows, nodes, spare, &grid):
            return True
    return False


cdef Block* terms_from(const Rule* rule, const Rows* rows, Nodes* nodes,
                       int64_t place) noexcept nogil:
    """Compute the block that starts at `place`. A large group's blocks overwrite each other."""
    cdef Block* block = &nodes.blocks[place // BLOCK % KEPT_BLOCKS]
    cdef int Q = <int>nodes.grid.count, q = <int>(place % Q), at = 0, run, k
    cdef int64_t i = place // Q
    cdef int size = <int>min(<int64_t>BLOCK, rows.count * Q - place)
    cdef double high, low, eta, weight, stride = rule.sd * nodes.grid.step
    while at < size:
        high, low, eta = rows.high[i], rows.low[i], rows.eta[i] + rule.sd * nodes.grid.start
        weight = rows.weight[i] if rows.weight else 1.0
        run = min(Q - q, size - at)
        for k in range(run):
            block.high[at + k], block.low[at + k], block.weight[at + k] = high, low, weight
            block.eta[at + k] = eta + (q + k) * stride
        at, i, q = at + run, i + 1, 0
    rule.kernel.terms(rule.link, size, block)
    return block


cdef int64_t _measure(const Rule* rule, const Rows* rows, Grid grid, Nodes* nodes) noexcept nogil:
    """Sum over the rows at each node, and return the highest node."""
    cdef int64_t Q = grid.count, place = 0, q = 0, top = 0, at, run, k
    cdef double own = 0.0
    cdef Block* block = NULL
    nodes.grid, nodes.base = grid, 0.0
    for k in range(Q):
        nodes.height[k] = -0.5 * _z(grid, k) * _z(grid, k)
        nodes.pull[k] = nodes.stiffness[k] = 0.0
    while place < rows.count * Q:
        at = place % BLOCK
        if at == 0:
            block = terms_from(rule, rows, nodes, place)
        if q == 0:
            own = block.log_p[at] if block.log_p[at] > -1e3 * block.weight[at] else 0.0
            nodes.base += own
        run = min(Q - q, BLOCK - at)
        for k in range(run):
            nodes.height[q + k] += block.log_p[at + k] - own
            nodes.pull[q + k] += block.g_eta[at + k]
            nodes.stiffness[q + k] += block.e_high[at + k] + block.e_low[at + k]
        place += run
        q = 0 if q + run == Q else q + run
    for k in range(Q):
        if isnan(nodes.height[k]):
            nodes.height[k] = -INFINITY
        if nodes.height[k] > nodes.height[top]:
            top = k
    return top


cdef inline double _z(Grid grid, int64_t q) noexcept nogil:
    return grid.start + q * grid.step


cdef inline double _slope(const Rule* rule, const Nodes* nodes, int64_t q) noexcept nogil:
    return rule.sd * nodes.pull[q] - _z(nodes.grid, q)


cdef inline double _bend(const Rule* rule, const Nodes* nodes, int64_t q) noexcept nogil:
    """Minus the second derivative of the height."""
    return 1.0 + rule.sd * rule.sd * nodes.stiffness[q]


cdef inline double _wanted(const Rule* rule, double bend) noexcept nogil:
    """The relative error allowed. The information is a difference that cancels about as many digits
    as the posterior is narrower than the prior, so a narrow one needs more of them."""
    return rule.tolerance * 10.0 / max(bend, 10.0)


cdef inline double _depth(const Rule* rule, double bend) noexcept nogil:
    """How far under the top a node must lie to be left out."""
    return 1.5 - log(_wanted(rule, bend))


cdef Grid _spanning(double low, double high, double step) noexcept nogil:
    cdef double count = max(ceil((high - low) / step - 1e-6) + 1, 3.0)
    if not count <= MOST_NODES:
        return Grid(0.0, 0.0, 0)
    return Grid(0.5 * (low + high - (count - 1) * step), step, <int64_t>count)


cdef Grid _around_mode(const Rule* rule, const Rows* rows, double z, Nodes* nodes) noexcept nogil:
    """Climb from z, and lay a grid that would do for a normal curve, with some to spare."""
    z = _climb(rule, rows, z, nodes)
    cdef double bend = max(_bend(rule, nodes, 0), 1.0), depth = _depth(rule, bend)
    cdef double reach = 1.25 * sqrt(2 * depth / bend)
    return _spanning(z - reach, z + reach, min(0.9 * M_PI * sqrt(2 / (depth * bend)), rule.widest))


cdef double _climb(const Rule* rule, const Rows* rows, double z, Nodes* nodes) noexcept nogil:
    """A mode, by Newton's method within a bracket. It is left as the only node."""
    cdef double low = -INFINITY, high = INFINITY, reach = 4 * rule.widest, slope, bend, move
    cdef int attempt
    for attempt in range(200):
        _measure(rule, rows, Grid(z, 0.0, 1), nodes)
        slope, bend = _slope(rule, nodes, 0), max(_bend(rule, nodes, 0), 1.0)
        if isnan(slope) or slope * slope < 0.1 * bend:
            break
        if slope > 0:
            low = z
        else:
            high = z
        move = slope / bend
        if not fabs(move) < reach or attempt % 8 == 7:  # it crawls down a loglog's steep side
            move = reach if slope > 0 else -reach
            reach *= 2
        z = z + move if low < z + move < high else 0.5 * (low + high)
    return z


cdef bint _settle(const Rule* rule, const Rows* rows, Grid grid, Nodes* nodes) noexcept nogil:
    """Move, widen and refine the grid until both its ends and its step pass."""
    cdef int64_t top
    cdef double bend, floor, under, over, error, wanted, step
    cdef int attempt
    for attempt in range(40):
        if grid.count == 0:
            return False
        top = _measure(rule, rows, grid, nodes)
        bend = _bend(rule, nodes, top)
        if not isfinite(nodes.height[top] + bend) and attempt:
            return False
        if attempt == 0 and not (0 < top < grid.count - 1 and bend * grid.step ** 2 < 4):
            grid = _around_mode(rule, rows, _z(grid, top), nodes)
            continue

        floor = nodes.height[top] - _depth(rule, bend)
        _trim(nodes, floor - 3)
        under = _shortfall(rule, nodes, nodes.first, -1, floor)
        over = _shortfall(rule, nodes, nodes.stop - 1, +1, floor)
        error = _weigh(rule, nodes, top)
        wanted = max(_wanted(rule, bend), 1e-14 + 1e-15 * fabs(nodes.base))  # or rounding decides
        if not (under or over) and error <= wanted and grid.step <= rule.widest:
            return True

        step = grid.step
        if error > wanted and not (under or over):
            step *= max(0.3, min(log(0.5 * error) / log(0.25 * wanted), 0.9))
        if step > rule.widest:
            step = 0.95 * rule.widest
        if step < grid.step:  # new nodes will lie between the outermost and those left out
            under, over = max(under, grid.step - step), max(over, grid.step - step)
        grid = _spanning(_z(grid, nodes.first) - under, _z(grid, nodes.stop - 1) + over, step)
    return False


cdef void _trim(Nodes* nodes, double floor) noexcept nogil:
    nodes.first, nodes.stop = 0, nodes.grid.count
    while nodes.height[nodes.first] < floor:
        nodes.first += 1
    while nodes.height[nodes.stop - 1] < floor:
        nodes.stop -= 1


cdef double _shortfall(const Rule* rule, const Nodes* nodes, int64_t q, int side,
                       double floor) noexcept nogil:
    """How much further the grid must reach on one side of its outermost heavy node q. A concave
    height lies under the parabola that has its slope and the prior's curvature."""
    if 0 <= q + side < nodes.grid.count:
        return 0.0
    cdef double step = nodes.grid.step, slope = side * _slope(rule, nodes, q)
    cdef double excess = nodes.height[q] - floor
    if excess + step * (slope - 0.5 * step) < 0:
        return 0.0
    cdef double reach = slope + sqrt(slope * slope + 2 * max(excess + 1, 0.0))
    return step * min(max(ceil(reach / step), 1.0), <double>nodes.grid.count)


cdef double _weigh(const Rule* rule, Nodes* nodes, int64_t top) noexcept nogil:
    """Find the posterior's weights and the integral, and return that integral's relative error."""
    cdef double total = 0.0, first = 0.0, second = 0.0, weight, slope
    cdef double per_w = nodes.grid.step / (2 * M_PI)
    cdef int64_t q
    for q in range(nodes.first, nodes.stop):
        nodes.weight[q] = weight = exp(nodes.height[q] - nodes.height[top])
        slope = _slope(rule, nodes, q)
        total += weight
        first += weight * slope
        second += weight * (slope * slope - _bend(rule, nodes, q))
    weight = 1.0 / total
    for q in range(nodes.first, nodes.stop):
        nodes.weight[q] *= weight
    nodes.log_mass = nodes.base + (nodes.height[top] + log(total * nodes.grid.step) - LOG_ROOT_2PI)
    first, second = first * per_w, second * per_w * per_w
    return sqrt(first * first + second * second) / total


cdef bint _finds_more(const Rule* rule, const Rows* rows, const Nodes* nodes, Nodes* spare,
                      Grid* grid) noexcept nogil:
    """Look beyond both ends for a mode that matters, and if there is one give a grid with it."""
    cdef int64_t top = nodes.first, q
    for q in range(nodes.first, nodes.stop):
        if nodes.height[q] > nodes.height[top]:
            top = q
    cdef double summit = nodes.base + nodes.height[top], step = nodes.grid.step
    cdef double depth = _depth(rule, _bend(rule, nodes, top)) - 1
    cdef double low = _z(nodes.grid, nodes.first), high = _z(nodes.grid, nodes.stop - 1), z
    cdef int side
    for side in range(-1, 2, 2):
        z = _mode_beyond(rule, rows, low if side < 0 else high, side, summit - depth, spare)
        if isnan(z) or low <= z <= high:
            continue
        if spare.base + spare.height[0] > summit + depth:
            grid[0] = _around_mode(rule, rows, z, spare)
        else:
            step = min(step, 1.0 / sqrt(max(_bend(rule, spare, 0), 1.0)))
            grid[0] = _spanning(min(low, z - 2 * step), max(high, z + 2 * step), step)
        return True
    return False


cdef double _mode_beyond(const Rule* rule, const Rows* rows, double edge, int side, double floor,
                         Nodes* spare) noexcept nogil:
    """The nearest mode past the edge that is over the floor, left as the only node; or NaN. Each
    row's bump is as wide as the link, so steps of half that width see every rise."""
    cdef double step = side * 1.5 * rule.widest, count, z
    cdef int64_t q, rise
    while True:
        count = min(max(ceil((side * FARTHEST - edge) / step), 2.0), <double>MOST_NODES)
        _measure(rule, rows, Grid(edge + step, step, <int64_t>count), spare)
        rise = -1
        for q in range(spare.grid.count):
            if side * _slope(rule, spare, q) > 0:
                rise = q
            elif rise >= 0:
                break
        if rise < 0:
            return NAN
        edge = _z(spare.grid, rise)
        z = _climb(rule, rows, edge, spare)
        if spare.base + spare.height[0] > floor:
            return z
        edge = side * max(side * edge, side * z)
        if not side * edge < FARTHEST:
            return NAN
