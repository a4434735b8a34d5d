# The outermost cuts rest on a few rows each. Where those rows have far-out covariates, these cuts
# need more steps than all the others. So they take them alone, on one block of rows at each end.

from libc.math cimport fabs, INFINITY
from libc.stdint cimport int64_t
from libc.string cimport memcpy

from cpmcore._core.likelihood cimport Likelihood
from cpmcore._core.line_search cimport longest_step
from cpmcore._core.links cimport BLOCK, Block, SLACK

cdef enum:
    MOST_TAIL_STEPS = 30
    SPARSE = 2  # the width of the two outermost gaps, which without covariates is about log 3


cdef inline void settle_tails(Likelihood rows, double* cut, const double* beta) noexcept nogil:
    """Raise the likelihood by moving only such cuts as no row outside the end blocks uses. The rows
    must be one chain, with no strata and no spans."""
    cdef int64_t n = rows.n, K = rows.K, size = min(<int64_t>BLOCK, n // 2)
    if K > 3 and cut[3] - cut[1] > SPARSE:
        _settle(rows, 0, size, 1, _top(rows, size) - 1, cut, beta)
    if K > 3 and cut[K - 1] - cut[K - 3] > SPARSE:
        _settle(rows, n - size, size, _top(rows, n - size - 1) + 1 or K, K, cut, beta)


cdef inline int64_t _top(Likelihood rows, int64_t i) noexcept nogil:
    """-1 for a row that is open on both sides, whose place says nothing of its neighbours'."""
    return rows.last[i] + 1 if rows.last[i] + 1 < rows.K else rows.first[i] or -1


cdef inline void _settle(Likelihood rows, int64_t start, int64_t size, int64_t lowest, int64_t stop,
                         double* cut, const double* beta) noexcept nogil:
    """Newton's method for the cuts lowest, ..., stop - 1, on the block of rows from `start`."""
    cdef int64_t m = stop - lowest, j
    cdef double before[BLOCK]
    cdef double step[BLOCK + 2]
    cdef double best = -INFINITY, loglik, t = 0.0, longest = 0.0, shrink
    cdef Block block
    if not 0 < m <= BLOCK:
        return
    for _ in range(MOST_TAIL_STEPS):
        loglik = rows.row_terms(start, size, cut, beta, &block)
        if loglik > best:
            best, longest, shrink = loglik, 0.0, 0.0
            memcpy(before, cut + lowest, m * sizeof(double))
            _newton_step(size, rows.first + start, rows.last + start, &block, lowest, m, step)
            for j in range(m + 1):
                longest += fabs(step[j])
                shrink = max(
                    shrink, (step[j] - step[j + 1]) / (cut[lowest + j] - cut[lowest + j - 1]))
            t = longest_step(shrink)
        elif t:
            t /= 4
        if not 0.0 < t * longest < INFINITY:
            break
        for j in range(m):
            cut[lowest + j] = before[j] + t * step[j + 1]
        if t == 1.0 and longest < 1e-2:  # which leaves about its square
            return
    if t:
        memcpy(cut + lowest, before, m * sizeof(double))


cdef inline void _newton_step(
    int64_t size, const int64_t* first, const int64_t* last, const Block* block, int64_t lowest,
    int64_t m, double* step
) noexcept nogil:
    """The Thomas algorithm, as in chain.pyx. The places 0 and m + 1 are for the cuts that stay."""
    cdef double e[BLOCK + 2]
    cdef double c[BLOCK + 2]  # ties a cut to the next
    cdef int64_t i, j, low, high
    cdef double held, pivot
    for j in range(m + 2):
        step[j], e[j], c[j] = 0.0, SLACK, 0.0
    for i in range(size):
        low = min(max(first[i] - lowest + 1, 0), m + 1)
        high = min(max(last[i] - lowest + 2, 0), m + 1)
        step[low] += block.g_low[i]
        step[high] += block.g_high[i]
        e[low] += block.e_low[i]
        e[high] += block.e_high[i]
        c[low] += block.c[i] if low < high else 0.0
    held, step[0], step[m + 1] = c[0], 0.0, 0.0
    for j in range(1, m + 1):
        pivot = held + e[j] + c[j]
        step[j] = (step[j] + c[j - 1] * step[j - 1]) / pivot
        held, e[j] = (held + e[j]) * c[j] / pivot, c[j] / pivot
    for j in range(m - 1, 0, -1):
        step[j] += e[j] * step[j + 1]
