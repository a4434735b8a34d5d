"""The recurrences along the cuts of a segment, a block of rows at a time.

In the springs that the package's docstring defines, the Newton equation of cut j in the chain reads

    (e + s + c) d_j = g + z . d_beta + s d_left + c d_next,

where g is its gradient, e and z are the sums of e and of e x over its rows, c ties it to the next
cut, and s ties it to the segment's left joint. Eliminating the cut hands a share c / pivot of
g, e, z and s to the next cut, and a share s / pivot to the joint. This is the Thomas algorithm,
in a form whose pivot e + s + c needs no subtraction. src_c/sweeps.h does the part of z.

Each loop keeps what was `passed` up from the cuts below apart from a cut's `own` sum, so that only
the first waits for the cut before. Meanwhile the memory is idle, and fetches the next block of X.
"""

from libc.math cimport fabs, INFINITY
from libc.string cimport memcpy, memset

from cpmcore._core.links cimport Block, SLACK


cdef extern from "compiler.h" nogil:
    void cpm_prefetch_row(const double*, int64_t)


cdef Chain new_chain() noexcept nogil:
    return Chain(
        g=0.0, e=0.0, s=0.0, c=SLACK, g_top=0.0, e_top=0.0, g_left=0.0, e_left=0.0, decrement=0.0)


cdef int64_t eliminate(
    int64_t size, int64_t p, Steps steps, Chain* chain, bint* definite
) noexcept nogil:
    """Take in a block's rows, and eliminate the cuts that they close. Return how many those are."""
    cdef Chain cut = chain[0]
    cdef Block* block = steps.block
    cdef int64_t i, j = 0
    cdef double passed = cut.e + cut.s, own = 0.0, pivot, per_pivot, ratio, step, e
    for i in range(size):
        cpm_prefetch_row(steps.ahead + i * p, p)
        if block.high[i] == INFINITY:  # let `high` mean the row's top, which here is its low cut
            block.g_high[i], block.g_low[i] = block.g_low[i], 0.0
            block.e_high[i], block.e_low[i] = block.e_low[i], 0.0
        steps.e_low[i], steps.e_top[i] = block.e_low[i], block.e_high[i]
        own += block.e_low[i]
        cut.g += block.g_low[i]
        cut.c += block.c[i]
        cut.g_top += block.g_high[i]
        cut.e_top += block.e_high[i]
        if not steps.closes[i]:
            continue
        pivot = passed + (own + cut.c)
        per_pivot = 1.0 / pivot
        passed = (passed + own) * cut.c * per_pivot
        if not pivot > 1e-12 * fabs(cut.g):  # or its step would be absurd
            definite[0] = False
        ratio, step, e = cut.c * per_pivot, cut.g * per_pivot, cut.e + own
        steps.step[j], steps.per_pivot[j], steps.ratio[j] = step, per_pivot, ratio
        cut.decrement += cut.g * step
        cut.g_left += cut.s * step
        cut.e_left += cut.s * per_pivot * e
        cut.g, cut.e, cut.s = cut.g_top + ratio * cut.g, ratio * e, ratio * cut.s
        own, cut.g_top, cut.e_top, cut.c = cut.e_top, 0.0, 0.0, SLACK
        j += 1
    cut.e += own
    chain[0] = cut
    return j


cdef void leave_joint(Chain* chain, Sums* sums, int64_t P) noexcept nogil:
    """A joint is not eliminated. It keeps all that it has, and the cut over it is next to go."""
    chain.g_left, chain.e_left, chain.s = chain.g, chain.e, chain.c
    chain.g, chain.e = chain.g_top, chain.e_top
    chain.g_top, chain.e_top, chain.c = 0.0, 0.0, SLACK
    if sums.S:
        memcpy(sums.z_left, sums.z_low, P * sizeof(double))
    memcpy(sums.z_low, sums.z_top, P * sizeof(double))
    memset(sums.z_top, 0, P * sizeof(double))


cdef int64_t pull_up(
    int64_t size, int64_t p, const double* d_eta, Steps steps, Chain* chain
) noexcept nogil:
    """Pass z . d_beta up the chain as `eliminate` did g, and add it to each closed cut's step."""
    cdef double passed = chain.g, own = 0.0, own_top = chain.g_top, pull
    cdef int64_t i, j = 0
    for i in range(size):
        cpm_prefetch_row(steps.ahead + i * p, p)
        own += steps.e_low[i] * d_eta[i]
        own_top += steps.e_top[i] * d_eta[i]
        if not steps.closes[i]:
            continue
        pull = passed + own
        steps.step[j] += pull * steps.per_pivot[j]
        passed, own, own_top = steps.ratio[j] * pull, own_top, 0.0
        j += 1
    chain.g, chain.g_top = passed + own, own_top
    return j


cdef double substitute_down(
    int64_t left, int64_t stop, int64_t right, const double* step, const double* ratio,
    const double* cut, double* d_cut, double shrink
) noexcept nogil:
    """Fill in `d_cut` between two joints, from the places between `left` and `stop`. Return the
    largest share that this takes off a gap, or `shrink` if that is more."""
    cdef int64_t i = right, j  # i follows j among the finite cuts
    cdef double d = d_cut[right], d_over
    for j in range(stop - 1, left, -1):
        i -= 1
        while i > j and fabs(cut[i]) == INFINITY:
            i -= 1
        d_over = d
        d = d_cut[i] = step[j] + ratio[j] * d
        if d - d_over > shrink * (cut[i + 1] - cut[i]):
            shrink = (d - d_over) / (cut[i + 1] - cut[i])
    return shrink
