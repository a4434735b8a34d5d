"""One pass over the rows: the log-likelihood, its derivatives, and the forward elimination.

chain.pyx explains the elimination. A run of distinct values takes the shorter way of
src_c/distinct.h.

A cut is eliminated as soon as its last row has gone by, so the K x p block of the Hessian is never
stored. The back substitution reads X again instead, which costs less than writing that block.
"""

cimport cython
from libc.math cimport exp, fabs
from libc.string cimport memchr, memcpy, memset

from cpmcore._core cimport chain
from cpmcore._threads.buffers cimport doubles, integers, new_room
from cpmcore._core.links cimport BLOCK, kernels, PAD, padded, scratch_size
from cpmcore._threads.parallel cimport parallel_for
from cpmcore._core.scale_sweep cimport add_own_terms, Columns, eliminate_border, scaled_terms
from cpmcore._core.watch cimport should_stop

from cpmcore._core.links import LINKS

cdef char NO_CLOSING[BLOCK]
memset(NO_CLOSING, False, BLOCK)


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
        if problem.spread is not None:
            if problem.factor is not None:
                raise ValueError("scale effects need a factor's columns written out")
            self.scaled, self.q = True, problem.spread.Z.shape[1]
            self.Z = doubles(problem.spread.Z, self.n * self.q)
            self.scale_offset = doubles(problem.spread.offset, self.n)
        self.link = LINKS.index(problem.link)
        self.kernel = kernels()
        self.segments = Segments(problem)
        self.threads = max(1, min(threads, self.segments.n_batches))

        cdef int64_t cuts = self.K + 1, P = padded(self.p + self.q)
        cdef int64_t by_row = (4 if self.scaled else 3 if self.codes else 2) * self.n
        self.scratch_size = padded(scratch_size(self.p + self.q)) + 2 * P
        self.scratch_size += 2 * BLOCK * P * self.scaled
        work = new_room(8 + self.threads * self.scratch_size + by_row + 3 * cuts)
        self.scratch = <double*>work.start
        self.scratch += -(<size_t>self.scratch // 8) % 8  # so that no vector straddles cache lines
        self.e_low = self.scratch + self.threads * self.scratch_size
        self.e_top = self.e_low + self.n
        self.g_eta = self.e_top + self.n if self.codes else NULL
        if self.scaled:
            self.z_low, self.z_top = self.e_top + self.n, self.e_top + 2 * self.n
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

    cdef inline int64_t first_top_stop(self, Segment* segment) noexcept nogil:
        """The rows before this one hang from the left joint. They get blocks of their own."""
        cdef const char* closes = self.segments.closes + segment.start
        cdef const char* last = <const char*>memchr(closes, True, segment.stop - segment.start)
        return segment.start + (last - closes) + 1

    cdef inline Steps steps_at(self, int64_t start, int64_t size, int64_t j) noexcept nogil:
        """For a block of rows, whose first closed cut has the place j."""
        return Steps(
            block=NULL, closes=self.segments.closes + start,
            step=self.step + j, per_pivot=self.per_pivot + j, ratio=self.ratio + j,
            e_low=self.e_low + start, e_top=self.e_top + start, s=0.0,
            ahead=self.X + min(start + size, self.n - size) * self.p)

    cdef void predict(
        self, int64_t start, int64_t size, const double* beta, double* eta
    ) noexcept nogil:
        cdef int64_t i, code
        self.kernel.predict(size, self.p, self.X + start * self.p, beta, eta)
        if self.codes:
            for i in range(size):
                code = self.codes[start + i]
                eta[i] += beta[self.p + code - 1] if code else 0.0

    cdef void log_spreads(
        self, int64_t start, int64_t size, const double* beta, double* zeta
    ) noexcept nogil:
        cdef int64_t i
        self.kernel.predict(size, self.q, self.Z + start * self.q, beta + self.p, zeta)
        for i in range(size if self.scale_offset else 0):
            zeta[i] += self.scale_offset[start + i]

    cdef double row_terms(
        self, int64_t start, int64_t size, const double* cut, const double* beta, Block* block
    ) noexcept nogil:
        cdef int64_t i
        cdef double zeta[BLOCK]
        cdef const int64_t* first = self.first + start
        cdef const int64_t* last = self.last + start
        self.predict(start, size, beta, block.eta)
        for i in range(size):
            block.low[i] = cut[first[i]]
            block.high[i] = cut[last[i] + 1]
        if self.offset:
            for i in range(size):
                block.eta[i] += self.offset[start + i]
        if self.weights:
            memcpy(block.weight, self.weights + start, size * sizeof(double))
        if self.scaled:
            self.log_spreads(start, size, beta, zeta)
            return scaled_terms(self.kernel, self.link, self.weights != NULL, size, block, zeta)
        if not self.weights:
            return self.kernel.unweighted_terms(self.link, size, block)
        return self.kernel.terms(self.link, size, block)

    cdef void eliminate(self, Segment* segment, Batch* batch, Pass* job, int thread) noexcept nogil:
        cdef int64_t p = self.p, P = padded(p + self.q), start = segment.start, j = segment.left + 1
        cdef int64_t hanging = self.first_top_stop(segment), size, distinct
        cdef Block block
        cdef Steps steps
        cdef Chain cuts = chain.new_chain()
        cdef double* z = self.scratch + thread * self.scratch_size
        cdef Sums sums = Sums(z, z + P, segment.z_left, batch.g_beta, batch.S, batch.explained)
        if not job.fresh:
            sums.S = NULL

        memset(z, 0, 2 * P * sizeof(double))
        while start < segment.stop:
            size = min(<int64_t>BLOCK, (hanging if start < hanging else segment.stop) - start)
            distinct = 0 if start < hanging else _distinct_rows(self.segments.closes + start, size)
            size = distinct or size
            if should_stop(&self.watch, thread, <double>size * (400 + p * p)):
                return
            batch.loglik += self.row_terms(start, size, job.cut, job.beta, &block)
            if job.stiffening:
                _stiffen(size, job.stiffening, &block, self.weights != NULL)
            if self.g_eta:
                memcpy(self.g_eta + start, block.g_eta, size * sizeof(double))

            steps = self.steps_at(start, size, j)
            steps.block, steps.s = &block, cuts.s
            if start < hanging:
                steps.closes = NO_CLOSING
            if self.scaled:
                j += self.eliminate_scaled(start, size, &steps, &cuts, &sums, batch, job.stiffening)
            elif distinct and self.kernel.eliminate_distinct(
                    size, p, self.X + start * p, &steps, &cuts, &sums, z + 2 * P):
                j += size
            else:
                j += chain.eliminate(size, p, steps, &cuts, &batch.definite)
                self.kernel.eliminate(size, p, self.X + start * p, &steps, &sums, z + 2 * P)
            start += size
            if start == hanging:
                segment.c_first = cuts.c
                chain.leave_joint(&cuts, &sums, P)

        memcpy(segment.z_right, sums.z_low, P * sizeof(double))
        batch.decrement += cuts.decrement
        segment.g_left, segment.e_left = cuts.g_left, cuts.e_left
        segment.g_right, segment.e_right, segment.c = cuts.g, cuts.e, cuts.s

    cdef int64_t eliminate_scaled(
        self, int64_t start, int64_t size, Steps* steps, Chain* cuts, Sums* sums, Batch* batch,
        double stiffening
    ) noexcept nogil:
        """Return the number of cuts that these rows close."""
        cdef double* work = sums.z_top + padded(self.p + self.q)
        cdef Columns rows = Columns(
            self.p, self.q, self.X + start * self.p, self.Z + start * self.q, self.z_low + start,
            self.z_top + start)
        add_own_terms(self.kernel, size, steps.block, rows, 1.0 - stiffening, sums, work)
        cdef int64_t closed = chain.eliminate(size, self.p, steps[0], cuts, &batch.definite)
        eliminate_border(self.kernel, size, steps, rows, sums, work)
        return closed

    cdef void substitute(
        self, const double* cut, const double* beta, const double* d_beta, double* d_cut
    ) noexcept nogil:
        """Complete the Newton step `d_cut`, which on entry is known at the joints."""
        cdef Pass job = Pass(<void*>self, cut, beta, 0.0, False, d_beta, d_cut)
        parallel_for(_substitute_batch, &job, self.segments.n_batches, self.threads)

    cdef void substitute_in(self, Segment* segment, Batch* batch, Pass* job) noexcept nogil:
        cdef int64_t start = segment.start, j = segment.left + 1, size
        cdef int64_t hanging = self.first_top_stop(segment)
        cdef double d_eta[BLOCK]
        cdef Steps steps
        cdef Chain cuts = chain.new_chain()
        while start < segment.stop:
            size = min(<int64_t>BLOCK, (hanging if start < hanging else segment.stop) - start)
            self.predict(start, size, job.d_beta, d_eta)
            batch.settled = batch.settled and self.leaves_eta(start, size, job.beta, d_eta)
            steps = self.steps_at(start, size, j)
            if start < hanging:
                steps.closes = NO_CLOSING
            if self.scaled:
                j += self.pull_up_scaled(start, size, d_eta, steps, &cuts, batch, job)
            else:
                j += chain.pull_up(size, self.p, d_eta, steps, &cuts)
            start += size
            if start == hanging:  # the joint's own step pulls on the cut over it
                cuts.g, cuts.g_top = cuts.g_top + segment.c_first * job.d_cut[segment.left], 0.0
        batch.gap_shrink = chain.substitute_down(
            segment.left, j, segment.right, self.step, self.ratio, job.cut, job.d_cut,
            batch.gap_shrink)

    cdef int64_t pull_up_scaled(
        self, int64_t start, int64_t size, double* d_eta, Steps steps, Chain* cuts, Batch* batch,
        Pass* job
    ) noexcept nogil:
        """Each row pulls with its whole force, as if its eta moved by 1. This spoils `d_eta`."""
        cdef double d_zeta[BLOCK]
        cdef double low[BLOCK]
        cdef double top[BLOCK]
        cdef double widest = 0.0
        cdef int64_t i
        self.kernel.predict(size, self.q, self.Z + start * self.q, job.d_beta + self.p, d_zeta)
        for i in range(size):
            low[i] = steps.e_low[i] * d_eta[i] + self.z_low[start + i] * d_zeta[i]
            top[i] = steps.e_top[i] * d_eta[i] + self.z_top[start + i] * d_zeta[i]
            d_eta[i], widest = 1.0, max(widest, fabs(d_zeta[i]))
        batch.settled = batch.settled and widest <= self.tolerance
        batch.gap_shrink = max(batch.gap_shrink, widest / 2)  # which bounds the change of a spread
        steps.e_low, steps.e_top = low, top
        return chain.pull_up(size, self.p, d_eta, steps, cuts)

    cdef bint leaves_eta(
        self, int64_t start, int64_t size, const double* beta, const double* d_eta
    ) noexcept nogil:
        """Whether these rows' changes are within the tolerance, relative to any large eta or
        spread."""
        cdef int64_t i
        cdef double eta, zeta = 0.0
        for i in range(size):
            if not fabs(d_eta[i]) <= self.tolerance:
                self.predict(start + i, 1, beta, &eta)
                if self.scaled:
                    self.log_spreads(start + i, 1, beta, &zeta)
                if not fabs(d_eta[i]) <= self.tolerance * max(fabs(eta), exp(zeta)):
                    return False
        return True


cdef inline int64_t _distinct_rows(const char* closes, int64_t size) noexcept nogil:
    """How many of these rows to take by the shorter way: none but a long run, a top each."""
    cdef const char* tied = <const char*>memchr(closes - 1, False, size + 1)
    cdef int64_t run = tied - closes if tied else size
    return run // PAD * PAD if run >= BLOCK // 2 else 0


cdef void _eliminate_batch(void* context, int64_t item, int thread) noexcept nogil:
    cdef Pass* job = <Pass*>context
    cdef Batch* batch = &(<Likelihood>job.likelihood).segments.batches[item]
    cdef Segment* segments = (<Likelihood>job.likelihood).segments.items
    cdef int64_t P = padded((<Likelihood>job.likelihood).p + (<Likelihood>job.likelihood).q), s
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
