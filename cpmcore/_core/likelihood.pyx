"""One pass over the rows: the log-likelihood, its derivatives, and the forward elimination.

In the springs that the package's docstring defines, the Newton equation of cut j in the chain reads

    (e + s + c) d_j = g + z . d_beta + s d_left + c d_next,

where g is its gradient, e and z are the sums of e and of e x over its rows, c ties it to the next
cut, and s ties it to the segment's left joint. Eliminating the cut hands a share c / pivot of
g, e, z and s to the next cut, and a share s / pivot to the joint. This is the Thomas algorithm,
in a form whose pivot e + s + c needs no subtraction.

A cut is eliminated as soon as its last row has gone by, so the K x p block of the Hessian is never
stored. The back substitution reads X again instead, which costs less than writing that block.
"""

cimport cython
from libc.math cimport fabs, INFINITY
from libc.string cimport memchr, memcpy, memset

from cpmcore._core.buffers cimport doubles, integers, new_doubles
from cpmcore._core.links cimport BLOCK, Chain, kernels, PAD, padded, scratch_size, SLACK, Steps, Sums
from cpmcore._core.parallel cimport parallel_for
from cpmcore._core.watch cimport should_stop

from cpmcore._core.links import LINKS


cdef extern from "compiler.h" nogil:
    void cpm_prefetch_row(const double*, int64_t)


cdef char NO_CLOSING[BLOCK]
memset(NO_CLOSING, 0, BLOCK)


@cython.final
cdef class Likelihood:
    def __cinit__(self, problem, int threads):
        self.n, self.p = problem.X.shape
        self.K = problem.n_categories
        self.X = doubles(problem.X, self.n * self.p)
        self.first, self.last = integers(problem.first, self.n), integers(problem.last, self.n)
        self.weights = doubles(problem.weights, self.n)
        self.offset = doubles(problem.offset, self.n)
        if problem.factor is not None:
            codes = problem.factor.codes
            self.codes = integers(codes, self.n)
            if codes.min() < 0 or codes.max() > problem.factor.n_columns:
                raise ValueError("a factor's code has no column")
        self.link = LINKS.index(problem.link)
        self.kernel = kernels()
        self.segments = Segments(problem)
        self.threads = max(1, min(threads, self.segments.n_batches))

        self.scratch_size = padded(scratch_size(self.p)) + 2 * padded(self.p)
        cdef int64_t cuts = self.K + 1
        cdef int64_t by_row = (3 if self.codes else 2) * self.n
        cdef int64_t size = 8 + self.threads * self.scratch_size + by_row + 3 * cuts
        work = new_doubles(size)
        self.scratch = doubles(work, size)
        self.scratch += -(<size_t>self.scratch // 8) % 8  # so that no vector straddles cache lines
        self.e_low = self.scratch + self.threads * self.scratch_size
        self.e_top = self.e_low + self.n
        self.g_eta = self.e_top + self.n if self.codes else NULL
        self.step = self.e_low + by_row
        self.per_pivot = self.step + cuts
        self.ratio = self.per_pivot + cuts
        self.owners = problem, work

    cdef double evaluate(
        self, const double* cut, const double* beta, double stiffening, bint fresh
    ) noexcept nogil:
        """Return the log-likelihood, and leave each segment reduced to its joints. Unless `fresh`,
        the slopes' information stays as the last pass left it."""
        cdef Pass job = Pass(<void*>self, cut, beta, stiffening, fresh, NULL, NULL)
        cdef int64_t b
        cdef double loglik = 0.0
        parallel_for(_eliminate_batch, &job, self.segments.n_batches, self.threads)
        for b in range(self.segments.n_batches):
            loglik += self.segments.batches[b].loglik
        return loglik

    cdef inline const double* rows_ahead(self, int64_t start, int64_t size) noexcept nogil:
        """A recurrence leaves the memory idle, so it asks meanwhile for this next block of X."""
        return self.X + min(start + size, self.n - size) * self.p

    cdef void predict(
        self, int64_t start, int64_t size, const double* beta, double* eta
    ) noexcept nogil:
        cdef int64_t i, code
        self.kernel.predict(size, self.p, self.X + start * self.p, beta, eta)
        if self.codes:
            for i in range(size):
                code = self.codes[start + i]
                eta[i] += beta[self.p + code - 1] if code else 0.0

    cdef double row_terms(
        self, int64_t start, int64_t size, const double* cut, const double* beta, Block* block
    ) noexcept nogil:
        cdef int64_t i
        cdef const int64_t* first = self.first + start
        cdef const int64_t* last = self.last + start
        self.predict(start, size, beta, block.eta)
        for i in range(size):
            block.low[i] = cut[first[i]]
            block.high[i] = cut[last[i] + 1]
        if self.offset:
            for i in range(size):
                block.eta[i] += self.offset[start + i]
        if not self.weights:
            return self.kernel.unweighted_terms(self.link, size, block)
        memcpy(block.weight, self.weights + start, size * sizeof(double))
        return self.kernel.terms(self.link, size, block)

    cdef void eliminate(self, Segment* segment, Batch* batch, Pass* job, int thread) noexcept nogil:
        cdef int64_t p = self.p, P = padded(p), start = segment.start, j = segment.left + 1
        cdef int64_t size, distinct
        cdef const char* closes = self.segments.closes
        cdef int64_t hung = <const char*>memchr(closes + start, True, self.n - start) - closes + 1
        cdef Block block
        cdef Steps steps
        cdef Chain chain = Chain(0.0, 0.0, 0.0, SLACK, 0.0, 0.0, 0.0, 0.0, 0.0)
        cdef double* z_top = self.scratch + thread * self.scratch_size
        cdef double* scratch = z_top + 2 * P
        cdef Sums sums = Sums(
            z_top + P, z_top, segment.z_left, batch.g_beta, batch.S, batch.explained)
        if not job.fresh:
            sums.S = NULL

        memset(z_top, 0, 2 * P * sizeof(double))
        while start < segment.stop:
            size = min(<int64_t>BLOCK, (hung if start < hung else segment.stop) - start)
            distinct = 0 if start < hung else _distinct_rows(closes + start, size)
            size = distinct or size
            if should_stop(&self.watch, thread, <double>size * (400 + p * p)):
                return
            batch.loglik += self.row_terms(start, size, job.cut, job.beta, &block)
            if job.stiffening:
                _stiffen(size, job.stiffening, &block, self.weights != NULL)

            steps = Steps(
                &block, closes + start, self.step + j, self.per_pivot + j, self.ratio + j,
                self.e_low + start, self.e_top + start, chain.s, self.rows_ahead(start, size))
            if start < hung:
                steps.closes = NO_CLOSING
            if distinct and self.kernel.eliminate_distinct(
                    size, p, self.X + start * p, &steps, &chain, &sums, scratch):
                j += size
            else:
                j += _eliminate_cuts(size, p, &steps, &chain, &batch.definite)
                self.kernel.eliminate(size, p, self.X + start * p, &steps, &sums, scratch)
            if self.g_eta:
                memcpy(self.g_eta + start, block.g_eta, size * sizeof(double))
            start += size
            if start == hung:
                segment.c_first = chain.c
                _leave_joint(&chain, &sums, P)

        memcpy(segment.z_right, sums.z_low, P * sizeof(double))
        batch.decrement += chain.decrement
        segment.g_left, segment.e_left = chain.g_left, chain.e_left
        segment.g_right, segment.e_right, segment.c = chain.g, chain.e, chain.s

    cdef void substitute(
        self, const double* cut, const double* beta, const double* d_beta, double* d_cut
    ) noexcept nogil:
        """Complete the Newton step `d_cut`, which on entry is known at the joints."""
        cdef Pass job = Pass(<void*>self, cut, beta, 0.0, False, d_beta, d_cut)
        parallel_for(_substitute_batch, &job, self.segments.n_batches, self.threads)

    cdef void substitute_in(self, Segment* segment, Batch* batch, Pass* job) noexcept nogil:
        cdef const double* cut = job.cut
        cdef double* d_cut = job.d_cut
        cdef int64_t p = self.p, start = segment.start, j = segment.left, size, i
        cdef const double* ahead
        cdef double d_eta[BLOCK]
        cdef const char* closes
        cdef double passed = 0.0, own = 0.0, own_next = 0.0, pull
        cdef double shrink = batch.gap_shrink, d, d_over
        cdef bint settled = batch.settled
        cdef double* step = self.step
        cdef const double* per_pivot = self.per_pivot
        cdef const double* ratio = self.ratio
        cdef const double* e_low
        cdef const double* e_top
        cdef int64_t left = segment.left

        while start < segment.stop:
            size = min(<int64_t>BLOCK, segment.stop - start)
            self.predict(start, size, job.d_beta, d_eta)
            settled = settled and self.leaves_eta(start, size, job.beta, d_eta)
            closes, ahead = self.segments.closes + start, self.rows_ahead(start, size)
            e_low, e_top = self.e_low + start, self.e_top + start
            for i in range(size):
                cpm_prefetch_row(ahead + i * p, p)
                own += e_low[i] * d_eta[i]
                own_next += e_top[i] * d_eta[i]
                if not closes[i]:
                    continue
                if j == left:
                    passed = segment.c_first * d_cut[j]
                else:
                    pull = own + passed
                    step[j] += pull * per_pivot[j]
                    passed = ratio[j] * pull
                own, own_next = own_next, 0.0
                j += 1
            start += size

        # j is now one past the last place that was filled, and i follows it among the finite cuts.
        i, d = segment.right, d_cut[segment.right]
        while j > left + 1:
            i, j = i - 1, j - 1
            while i > j and fabs(cut[i]) == INFINITY:
                i -= 1
            d_over = d
            d = d_cut[i] = step[j] + ratio[j] * d
            if d - d_over > shrink * (cut[i + 1] - cut[i]):
                shrink = (d - d_over) / (cut[i + 1] - cut[i])
        batch.settled, batch.gap_shrink = settled, shrink

    cdef bint leaves_eta(
        self, int64_t start, int64_t size, const double* beta, const double* d_eta
    ) noexcept nogil:
        """Whether these rows' changes are within the tolerance, relative to any large eta."""
        cdef int64_t i
        cdef double eta
        for i in range(size):
            if not fabs(d_eta[i]) <= self.tolerance:
                self.predict(start + i, 1, beta, &eta)
                if not fabs(d_eta[i]) <= self.tolerance * fabs(eta):
                    return False
        return True


cdef inline int64_t _distinct_rows(const char* closes, int64_t size) noexcept nogil:
    """How many of these rows to take by the shorter way: none, unless a long run have a top each."""
    cdef const char* tied = <const char*>memchr(closes - 1, False, size + 1)
    cdef int64_t run = tied - closes if tied else size
    return run // PAD * PAD if run >= BLOCK // 2 else 0


cdef int64_t _eliminate_cuts(
    int64_t size, int64_t p, const Steps* given, Chain* shared, bint* definite
) noexcept nogil:
    """Take in a block's rows, and eliminate the cuts that they close. Return how many those are."""
    cdef Steps steps = given[0]
    cdef Chain cut = shared[0]
    cdef Block* block = steps.block
    cdef int64_t i, j = 0
    # The pivot is passed + own + c. Kept apart, only `passed` waits for the division before.
    cdef double passed = cut.e + cut.s, own = 0.0, pivot, per_pivot, ratio, step, e
    for i in range(size):
        cpm_prefetch_row(steps.ahead + i * p, p)
        if block.high[i] == INFINITY:  # its top is its low cut
            block.g_high[i], block.g_low[i] = block.g_low[i], 0.0
            block.e_high[i], block.e_low[i] = block.e_low[i], 0.0
        steps.e_low[i], steps.e_top[i] = block.e_low[i], block.e_high[i]
        cut.g += block.g_low[i]
        own += block.e_low[i]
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
    shared[0] = cut
    return j


cdef void _leave_joint(Chain* chain, Sums* sums, int64_t P) noexcept nogil:
    """A joint is not eliminated. It keeps all that it has, and the cut over it is the next to go."""
    chain[0] = Chain(chain.g_top, chain.e_top, chain.c, SLACK, 0.0, 0.0, chain.g, chain.e, 0.0)
    if sums.S:
        memcpy(sums.z_left, sums.z_low, P * sizeof(double))
    memcpy(sums.z_low, sums.z_top, P * sizeof(double))
    memset(sums.z_top, 0, P * sizeof(double))


cdef void _eliminate_batch(void* context, int64_t item, int thread) noexcept nogil:
    cdef Pass* job = <Pass*>context
    cdef Batch* batch = &(<Likelihood>job.likelihood).segments.batches[item]
    cdef Segment* segments = (<Likelihood>job.likelihood).segments.items
    cdef int64_t P = padded((<Likelihood>job.likelihood).p), s
    batch.loglik, batch.decrement, batch.definite = 0.0, 0.0, True
    memset(batch.g_beta, 0, (P + 2 if job.fresh else 1) * P * sizeof(double))
    for s in range(batch.start, batch.stop):
        (<Likelihood>job.likelihood).eliminate(&segments[s], batch, job, thread)


cdef void _substitute_batch(void* context, int64_t item, int thread) noexcept nogil:
    cdef Pass* job = <Pass*>context
    cdef Batch* batch = &(<Likelihood>job.likelihood).segments.batches[item]
    cdef Segment* segments = (<Likelihood>job.likelihood).segments.items
    cdef int64_t s
    batch.settled, batch.gap_shrink = True, 0.0
    for s in range(batch.start, batch.stop):
        (<Likelihood>job.likelihood).substitute_in(&segments[s], batch, job)


cdef void _stiffen(int64_t size, double share, Block* block, bint weighted) noexcept nogil:
    """Raise weak springs a share of the way to a floor. All the way makes the matrix definite. The
    floor, a small part of the squared score, also bounds the step where the curve is straight."""
    cdef int64_t i
    cdef double floor, weight
    for i in range(size):
        weight = block.weight[i] if weighted else 1.0
        floor = 0.01 * min(block.g_eta[i] * block.g_eta[i] / weight, weight)
        if block.g_high[i] != 0.0 and block.e_high[i] < floor:
            block.e_high[i] = share * floor + (1.0 - share) * block.e_high[i]
        if block.g_low[i] != 0.0 and block.e_low[i] < floor:
            block.e_low[i] = share * floor + (1.0 - share) * block.e_low[i]
