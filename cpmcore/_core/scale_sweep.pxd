# A block's part in a pass over the rows, where they have scale effects. scale_effects.py gives the
# formulas. A row's share of the border is no longer a multiple of its x, so it is written out here.

from libc.math cimport exp, INFINITY
from libc.stdint cimport int64_t

from cpmcore._core.links cimport BLOCK, Block, Kernels, padded, Steps, Sums


cdef struct Columns:  # of a block of rows
    int64_t p, q
    const double* X
    const double* Z
    double* z_low  # out, for each row: its ties from zeta to the cut under its top, to keep
    double* z_top  # and to its top


cdef inline double base_of(double low, double high) noexcept nogil:
    """A finite cut of the row's, or 0. Distances from it keep the digits of a narrow gap."""
    return low if low > -INFINITY else high if high < INFINITY else 0.0


cdef inline double scaled_terms(const Kernels* kernel, int link, bint weighted, int64_t size,
                                Block* block, const double* zeta) noexcept nogil:
    """As the kernel's `terms`, for rows with the spread exp(zeta). This leaves the cuts and eta as
    distances from each row's base."""
    cdef int64_t i
    cdef double per[BLOCK]
    cdef double high[BLOCK]
    cdef double eta[BLOCK]
    cdef double base, loglik
    for i in range(size):
        per[i] = exp(-zeta[i])
    for i in range(size):
        base = base_of(block.low[i], block.high[i])
        high[i], eta[i] = block.high[i] - base, block.eta[i] - base
        block.low[i] -= base
        block.high[i], block.eta[i] = high[i] * per[i], eta[i] * per[i]
    if weighted:
        loglik = kernel.terms(link, size, block)
    else:
        loglik = kernel.unweighted_terms(link, size, block)
    for i in range(size):
        block.high[i], block.eta[i] = high[i], eta[i]
        block.g_high[i] *= per[i]
        block.g_low[i] *= per[i]
        block.g_eta[i] *= per[i]
        block.e_high[i] *= per[i] * per[i]
        block.e_low[i] *= per[i] * per[i]
        block.c[i] *= per[i] * per[i]
    return loglik


cdef inline void add_own_terms(const Kernels* kernel, int64_t size, const Block* block,
                               Columns rows, double kept, Sums* sums, double* work) noexcept nogil:
    """Add the rows' gradient and their block D of the information, and find their ties to zeta."""
    cdef int64_t p = rows.p, q = rows.q, P = padded(p + q), i, k
    cdef double* T = work  # (size, P): x and z
    cdef double* R = work + BLOCK * P  # the same, times minus what ties each of them to eta
    cdef double g[BLOCK]
    cdef double minus_d[BLOCK]
    cdef double gap, u, v, low, high, both, e
    for i in range(size):
        gap, v = block.high[i] if block.high[i] < INFINITY else 0.0, -block.eta[i]
        u = v + gap
        g[i] = block.g_eta[i] * v - block.g_high[i] * gap
        minus_d[i] = -(
            block.c[i] * gap * gap + block.e_high[i] * u * u + block.e_low[i] * v * v + kept * g[i])
        both = block.e_low[i] * v + block.e_high[i] * u + kept * block.g_eta[i]
        low = block.e_low[i] * v - block.c[i] * gap - kept * block.g_low[i]
        high = block.e_high[i] * u + block.c[i] * gap - kept * block.g_high[i]
        if block.high[i] == INFINITY:
            low, high = 0.0, low
        elif block.c[i] > block.e_low[i]:
            high = both - low
        rows.z_low[i], rows.z_top[i], e = low, high, block.e_low[i] + block.e_high[i]
        for k in range(p):
            T[i * P + k] = rows.X[i * p + k]
            R[i * P + k] = -e * rows.X[i * p + k]
        for k in range(q):
            T[i * P + p + k] = rows.Z[i * q + k]
            R[i * P + p + k] = -both * rows.Z[i * q + k]
    work += 2 * BLOCK * P
    kernel.add_rows(size, p, T, P, block.g_eta, sums.g_beta)
    kernel.add_rows(size, q, T + p, P, g, sums.g_beta + p)
    kernel.subtract_product(size, p, p + q, T, NULL, R, sums.S, P, work)
    kernel.subtract_product(size, q, q, T + p, minus_d, T + p, sums.S + p * P + p, P, work)


cdef inline void eliminate_border(const Kernels* kernel, int64_t size, const Steps* steps,
                                  Columns rows, Sums* sums, double* work) noexcept nogil:
    """Repeat a block's elimination on the border, as src_c/sweeps.h does without scale effects."""
    cdef int64_t p = rows.p, q = rows.q, P = padded(p + q), m = 0, i, k
    cdef double* closed = work  # (m, P): the border at each cut, as it was eliminated
    cdef double* low = sums.z_low
    cdef double* top = sums.z_top
    cdef double to_left[BLOCK]
    cdef double s = steps.s, at_low, at_top, ratio
    for i in range(size):
        at_low, at_top = steps.e_low[i], steps.e_top[i]
        for k in range(p):
            low[k] += at_low * rows.X[i * p + k]
            top[k] += at_top * rows.X[i * p + k]
        at_low, at_top = rows.z_low[i], rows.z_top[i]
        for k in range(q):
            low[p + k] += at_low * rows.Z[i * q + k]
            top[p + k] += at_top * rows.Z[i * q + k]
        if steps.closes[i]:
            ratio = steps.ratio[m]
            for k in range(P):
                closed[m * P + k] = low[k]
                low[k], top[k] = top[k] + ratio * low[k], 0.0
            to_left[m], s = s * steps.per_pivot[m], s * ratio
            m += 1
    kernel.add_rows(m, p + q, closed, P, steps.step, sums.g_beta)
    kernel.add_rows(m, p + q, closed, P, to_left, sums.z_left)
    for k in range(p + q):
        sums.explained[k] += sums.S[k * P + k]
    kernel.subtract_product(
        m, p + q, p + q, closed, steps.per_pivot, closed, sums.S, P, work + 2 * BLOCK * P)
    for k in range(p + q):
        sums.explained[k] -= sums.S[k * P + k]
