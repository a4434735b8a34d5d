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

import numpy as np

cimport cython
from libc.math cimport fabs, INFINITY
from libc.string cimport memcpy, memset

from cpmcore._core.buffers cimport doubles, empty, integers
from cpmcore._core.links cimport BLOCK, kernels, padded, scratch_size, SLACK, Steps, Sums
from cpmcore._core.parallel cimport parallel_for
from cpmcore._core.watch cimport should_stop

from cpmcore._core.links import LINKS


cdef extern from "compiler.h" nogil:
    void cpm_prefetch(const void*)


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
        work = empty(np, size, float)
        self.scratch = doubles(work, size)
        self.scratch += -(<size_t>self.scratch // 8) % 8  # so that no vector straddles cache lines
        self.e_low = self.scratch + self.threads * self.scratch_size
        self.e_top = self.e_low + self.n
        self.g_eta = self.e_top + self.n if self.codes else NULL
        self.g = self.e_low + by_row
        self.per_pivot = self.g + cuts
        self.ratio = self.per_pivot + cuts
        self.owners = problem, work

    cdef double evaluate(
        self, const double* cut, const double* beta, double stiffening
    ) noexcept nogil:
        """Return the log-likelihood, and leave each segment reduced to its joints."""
        cdef Pass job = Pass(<void*>self, cut, beta, stiffening, NULL, NULL)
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
            block.weight[i] = 1.0
        if self.weights:
            memcpy(block.weight, self.weights + start, size * sizeof(double))
        if self.offset:
            for i in range(size):
                block.eta[i] += self.offset[start + i]
        return self.kernel.terms(self.link, size, block)

    cdef void eliminate(self, Segment* segment, Batch* batch, Pass* job, int thread) noexcept nogil:
        cdef int64_t p = self.p, P = padded(p), start = segment.start
        cdef int64_t j = segment.left, size, closed, i
        cdef Block block
        cdef Steps steps
        cdef const double* ahead
        cdef const char* closes
        # Cut j has g, e, s and c as above, and t = e + s. Cut j + 1 has g_next and e_next so far.
        cdef double g = 0.0, e = 0.0, s = 0.0, t = 0.0, c = SLACK, g_next = 0.0, e_next = 0.0
        cdef double loglik = 0.0, decrement = 0.0, g_left = 0.0, e_left = 0.0
        cdef double pivot, per_pivot, ratio, share
        cdef bint definite = True
        cdef double* z_top = self.scratch + thread * self.scratch_size
        cdef Sums sums = Sums(z_top + P, z_top, segment.z_left, batch.g_beta, batch.S, batch.squares)

        steps.block = &block
        memset(segment.z_left, 0, P * sizeof(double))
        memset(z_top, 0, 2 * P * sizeof(double))
        while start < segment.stop:
            size = min(<int64_t>BLOCK, segment.stop - start)
            if should_stop(&self.watch, thread, <double>size * (400 + p * p)):
                return
            steps.closes = closes = self.segments.closes + start
            loglik += self.row_terms(start, size, job.cut, job.beta, &block)
            if job.stiffening:
                _stiffen(size, job.stiffening, &block)
            _turn_to_tops(size, &block)

            closed, ahead = 0, self.rows_ahead(start, size)
            for i in range(size):
                _fetch(ahead + i * p, p)
                g += block.g_low[i]
                e += block.e_low[i]
                t += block.e_low[i]
                c += block.c[i]
                g_next += block.g_high[i]
                e_next += block.e_high[i]
                if not closes[i]:
                    continue
                if j == segment.left:  # a joint stays, and keeps all that it has
                    per_pivot, ratio, share = 0.0, 0.0, 1.0
                    s = segment.c_first = c
                    t = e_next + c
                else:
                    pivot = t + c
                    definite &= pivot > 1e-12 * fabs(g)  # or its step would be absurd
                    t = e_next + c * t / pivot  # apart from `ratio`, so as not to wait for it
                    per_pivot = 1.0 / pivot
                    ratio = c * per_pivot
                    share = s * per_pivot
                    s *= ratio
                    self.g[j], self.per_pivot[j], self.ratio[j] = g, per_pivot, ratio
                steps.per_pivot[closed], steps.step[closed] = per_pivot, g * per_pivot
                steps.ratio[closed], steps.share[closed] = ratio, share
                decrement += g * g * per_pivot
                g_left += share * g
                e_left += share * e
                g = g_next + ratio * g
                e = e_next + ratio * e
                g_next, e_next, c = 0.0, 0.0, SLACK
                closed += 1
                j += 1

            memcpy(self.e_low + start, block.e_low, size * sizeof(double))
            memcpy(self.e_top + start, block.e_high, size * sizeof(double))
            if self.g_eta:
                memcpy(self.g_eta + start, block.g_eta, size * sizeof(double))
            self.kernel.eliminate(size, p, self.X + start * p, &steps, &sums, z_top + 2 * P)
            start += size

        memcpy(segment.z_right, sums.z_low, P * sizeof(double))
        batch.loglik += loglik
        batch.decrement += decrement
        batch.definite &= definite
        segment.g_left, segment.e_left = g_left, e_left
        segment.g_right, segment.e_right, segment.c = g, e, s

    cdef void substitute(
        self, const double* cut, const double* beta, const double* d_beta, double* d_cut
    ) noexcept nogil:
        """Complete the Newton step `d_cut`, which on entry is known at the joints."""
        cdef Pass job = Pass(<void*>self, cut, beta, 0.0, d_beta, d_cut)
        parallel_for(_substitute_batch, &job, self.segments.n_batches, self.threads)

    cdef void substitute_in(self, Segment* segment, Batch* batch, Pass* job) noexcept nogil:
        cdef const double* cut = job.cut
        cdef double* d_cut = job.d_cut
        cdef int64_t p = self.p, start = segment.start, j = segment.left, size, i
        cdef const double* ahead
        cdef double d_eta[BLOCK]
        cdef const char* closes
        cdef double pull = 0.0, pull_next = 0.0  # z . d_beta + s d_left, for cuts j and j + 1
        cdef double shrink = batch.gap_shrink, d, d_over
        cdef bint settled = batch.settled

        while start < segment.stop:
            size = min(<int64_t>BLOCK, segment.stop - start)
            self.predict(start, size, job.d_beta, d_eta)
            settled = settled and self.leaves_eta(start, size, job.beta, d_eta)
            closes, ahead = self.segments.closes + start, self.rows_ahead(start, size)
            for i in range(size):
                _fetch(ahead + i * p, p)
                pull += self.e_low[start + i] * d_eta[i]
                pull_next += self.e_top[start + i] * d_eta[i]
                if not closes[i]:
                    continue
                if j == segment.left:
                    pull = pull_next + segment.c_first * d_cut[j]
                else:
                    self.g[j] = (self.g[j] + pull) * self.per_pivot[j]
                    pull = pull_next + self.ratio[j] * pull
                pull_next = 0.0
                j += 1
            start += size

        # j is now one past the last place that was filled, and i follows it among the finite cuts.
        i, d = segment.right, d_cut[segment.right]
        while j > segment.left + 1:
            i, j = i - 1, j - 1
            while i > j and fabs(cut[i]) == INFINITY:
                i -= 1
            d_over = d
            d = d_cut[i] = self.g[j] + self.ratio[j] * d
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


cdef inline void _fetch(const double* row, int64_t p) noexcept nogil:
    cpm_prefetch(row)
    cpm_prefetch(row + (p >> 1))


cdef void _eliminate_batch(void* context, int64_t item, int thread) noexcept nogil:
    cdef Pass* job = <Pass*>context
    cdef Batch* batch = &(<Likelihood>job.likelihood).segments.batches[item]
    cdef Segment* segments = (<Likelihood>job.likelihood).segments.items
    cdef int64_t P = padded((<Likelihood>job.likelihood).p), s
    batch.loglik, batch.decrement, batch.definite = 0.0, 0.0, True
    memset(batch.g_beta, 0, (P + 2) * P * sizeof(double))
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


cdef void _stiffen(int64_t size, double share, Block* block) noexcept nogil:
    """Raise weak springs a share of the way to a floor. All the way makes the matrix definite. The
    floor, a small part of the squared score, also bounds the step where the curve is straight."""
    cdef int64_t i
    cdef double floor
    for i in range(size):
        floor = 0.01 * min(block.g_eta[i] * block.g_eta[i] / block.weight[i], block.weight[i])
        if block.g_high[i] != 0.0 and block.e_high[i] < floor:
            block.e_high[i] = share * floor + (1.0 - share) * block.e_high[i]
        if block.g_low[i] != 0.0 and block.e_low[i] < floor:
            block.e_low[i] = share * floor + (1.0 - share) * block.e_low[i]


cdef inline void _turn_to_tops(int64_t size, Block* block) noexcept nogil:
    """Let `high` mean each row's top: a row that is open above has its low cut there."""
    cdef int64_t i
    for i in range(size):
        if block.high[i] == INFINITY:
            block.g_high[i], block.g_low[i] = block.g_low[i], 0.0
            block.e_high[i], block.e_low[i] = block.e_low[i], 0.0
