"""One pass over the rows: the log-likelihood, its derivatives, and the forward elimination.

Picture the information matrix as springs (src_c/kernels.h). Each row ties its two cuts together
with stiffness c, and each of them to its x beta with stiffness e. So the Newton equation of
cut j in the chain reads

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
from cython.parallel cimport prange, threadid
from libc.math cimport fabs
from libc.string cimport memcpy, memset

from cpmcore._core.buffers cimport doubles, empty, integers
from cpmcore._core.links cimport BLOCK, kernels, padded, SLACK
from cpmcore._core.segments cimport top_of

from cpmcore._core.links import LINKS


cdef extern from "compiler.h" nogil:
    void cpm_prefetch(const void*)

cdef extern from "Python.h":
    int PyErr_CheckSignals()


@cython.final
cdef class Likelihood:
    def __cinit__(self, problem, int threads):
        self.n, self.p = problem.X.shape
        self.K = problem.n_categories
        self.X = doubles(problem.X, self.n * self.p)
        self.first, self.last = integers(problem.first, self.n), integers(problem.last, self.n)
        self.weights = doubles(problem.weights, self.n)
        self.offset = doubles(problem.offset, self.n)
        self.link = LINKS.index(problem.link)
        self.kernel = kernels()
        self.segments = Segments.of(self.first, self.last, self.n, self.K, self.p)
        self.threads = max(1, min(threads, self.segments.count))

        self.scratch_size = (BLOCK + 2) * padded(self.p) + 16  # the 16 keeps cache lines apart
        cdef int64_t cuts = self.K + 1
        cdef int64_t size = 2 * self.n + 3 * cuts + self.threads * self.scratch_size
        work = empty(np, size, float)
        self.e_low = doubles(work, size)
        self.e_top = self.e_low + self.n
        self.g = self.e_top + self.n
        self.per_pivot = self.g + cuts
        self.ratio = self.per_pivot + cuts
        self.scratch = self.ratio + cuts
        self.owners = problem, work

    cdef double evaluate(
        self, const double* cut, const double* beta, double stiffening
    ) noexcept nogil:
        """Return the log-likelihood, and leave each segment reduced to its joints."""
        cdef Segment* segments = self.segments.items
        cdef int64_t s
        cdef double loglik = 0.0
        if self.threads == 1:
            for s in range(self.segments.count):
                if not self.should_stop(segments[s].stop - segments[s].start):
                    self.eliminate(&segments[s], cut, beta, stiffening, self.scratch)
        else:
            for s in prange(self.segments.count, num_threads=self.threads, schedule="dynamic"):
                if not self.should_stop(0 if threadid() else segments[s].stop - segments[s].start):
                    self.eliminate(&segments[s], cut, beta, stiffening,
                                   self.scratch + threadid() * self.scratch_size)
        for s in range(self.segments.count):
            loglik = loglik + segments[s].loglik
        return loglik

    cdef bint should_stop(self, int64_t rows) noexcept nogil:
        """Whether a signal handler has raised. The calling thread reports the `rows` that it takes
        on, and asks about every tenth of a second, since taking the GIL can mean a wait."""
        if rows and not self.interrupted:
            self.work += <double>rows * (400 + self.p * self.p)
            if self.work > 1e9:
                self.work = 0.0
                with gil:
                    self.interrupted = PyErr_CheckSignals() != 0
        return self.interrupted

    cdef inline void fetch_ahead(self, int64_t row) noexcept nogil:
        """A recurrence leaves the memory idle, so ask meanwhile for the next block of X."""
        cdef const double* ahead = self.X + min(row + BLOCK, self.n - 1) * self.p
        cpm_prefetch(ahead)
        cpm_prefetch(ahead + self.p // 2)

    cdef double row_terms(
        self, int64_t start, int64_t size, const double* cut, const double* beta, Block* block
    ) noexcept nogil:
        cdef int64_t i
        cdef const int64_t* first = self.first + start
        cdef const int64_t* last = self.last + start
        self.kernel.predict(size, self.p, self.X + start * self.p, beta, block.eta)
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

    cdef void eliminate(
        self, Segment* segment, const double* cut, const double* beta, double stiffening,
        double* scratch
    ) noexcept nogil:
        cdef int64_t p = self.p, P = padded(p), K = self.K, start = segment.start
        cdef int64_t j = segment.left, size, closed, i
        cdef const double* X
        cdef Block block
        cdef char closes[BLOCK]
        cdef double ratios[BLOCK]
        cdef double e_row[BLOCK]
        # For each cut that the block closes: the multiples of z z', and of z, that it leaves.
        cdef double to_S[BLOCK]
        cdef double to_g_beta[BLOCK]
        cdef double to_left[BLOCK]
        # Cut j has g, e, s and c as above, and t = e + s. Cut j + 1 has g_next and e_next so far.
        cdef double g = 0.0, e = 0.0, s = 0.0, t = 0.0, c = SLACK, g_next = 0.0, e_next = 0.0
        cdef double loglik = 0.0, decrement = 0.0, g_left = 0.0, e_left = 0.0
        cdef double pivot, per_pivot, ratio, share
        cdef bint definite = True
        cdef double* z_open = scratch
        cdef double* Z = scratch + 2 * P

        self.segments.clear(segment)
        memset(z_open, 0, 2 * P * sizeof(double))
        while start < segment.stop:
            size = min(<int64_t>BLOCK, segment.stop - start)
            X = self.X + start * p
            loglik += self.row_terms(start, size, cut, beta, &block)
            if stiffening:
                _stiffen(size, stiffening, &block)
            _turn_to_tops(size, self.last + start, K, &block, e_row)
            _mark_closing_rows(start, size, segment.stop, self.first, self.last, K, closes)

            closed = 0
            for i in range(size):
                self.fetch_ahead(start + i)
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
                ratios[i] = ratio
                to_S[closed], to_g_beta[closed], to_left[closed] = -per_pivot, g * per_pivot, share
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
            self.kernel.carry(size, p, X, block.e_low, block.e_high, closes, ratios, z_open, Z)
            self.kernel.add_rows(size, p, X, p, block.g_eta, segment.g_beta)
            self.kernel.add_rows(closed, p, Z, P, to_g_beta, segment.g_beta)
            self.kernel.add_rows(closed, p, Z, P, to_left, segment.z_left)
            for i in range(p):
                segment.squares[i] -= segment.S[i * P + i]
            self.kernel.add_squares(size, p, X, p, e_row, segment.S)
            for i in range(p):
                segment.squares[i] += segment.S[i * P + i]
            self.kernel.add_squares(closed, p, Z, P, to_S, segment.S)
            start += size

        memcpy(segment.z_right, z_open, P * sizeof(double))
        segment.loglik, segment.decrement, segment.definite = loglik, decrement, definite
        segment.g_left, segment.e_left = g_left, e_left
        segment.g_right, segment.e_right, segment.c = g, e, s

    cdef void substitute(
        self, const double* cut, const double* beta, const double* d_beta, double* d_cut
    ) noexcept nogil:
        """Complete the Newton step `d_cut`, which on entry is known at the joints."""
        cdef int64_t s
        if self.threads == 1:
            for s in range(self.segments.count):
                self.substitute_in(&self.segments.items[s], cut, beta, d_beta, d_cut)
        else:
            for s in prange(self.segments.count, num_threads=self.threads, schedule="dynamic"):
                self.substitute_in(&self.segments.items[s], cut, beta, d_beta, d_cut)

    cdef void substitute_in(
        self, Segment* segment, const double* cut, const double* beta, const double* d_beta,
        double* d_cut
    ) noexcept nogil:
        cdef int64_t p = self.p, start = segment.start, j = segment.left, size, i
        cdef double eta
        cdef double d_eta[BLOCK]
        cdef char closes[BLOCK]
        cdef double pull = 0.0, pull_next = 0.0  # z . d_beta + s d_left, for cuts j and j + 1
        cdef double shrink = 0.0, d, d_over
        cdef bint settled = True

        while start < segment.stop:
            size = min(<int64_t>BLOCK, segment.stop - start)
            self.kernel.predict(size, p, self.X + start * p, d_beta, d_eta)
            _mark_closing_rows(start, size, segment.stop, self.first, self.last, self.K, closes)
            for i in range(size):
                self.fetch_ahead(start + i)
                if settled and not fabs(d_eta[i]) <= self.tolerance:  # unless eta itself is large
                    self.kernel.predict(1, p, self.X + (start + i) * p, beta, &eta)
                    settled = fabs(d_eta[i]) <= self.tolerance * fabs(eta)
                pull += self.e_low[start + i] * d_eta[i]
                pull_next += self.e_top[start + i] * d_eta[i]
                if not closes[i]:
                    continue
                if j == segment.left:
                    pull = pull_next + segment.c_first * d_cut[j]
                else:
                    d_cut[j] = (self.g[j] + pull) * self.per_pivot[j]
                    pull = pull_next + self.ratio[j] * pull
                pull_next = 0.0
                j += 1
            start += size

        # j is now one past the last cut that was eliminated.
        d = d_cut[segment.right]
        while j > segment.left + 1:
            j -= 1
            d_over = d
            d = d_cut[j] = d_cut[j] + self.ratio[j] * d
            shrink = max(shrink, (d - d_over) / (cut[j + 1] - cut[j]))
        segment.settled, segment.gap_shrink = settled, shrink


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


cdef inline void _turn_to_tops(
    int64_t size, const int64_t* last, int64_t K, Block* block, double* e_row
) noexcept nogil:
    """Let `high` mean each row's top: a row that is open above has its low cut there."""
    cdef int64_t i
    for i in range(size):
        e_row[i] = block.e_high[i] + block.e_low[i]
    for i in range(size):
        if last[i] == K - 1:
            block.g_high[i], block.g_low[i] = block.g_low[i], 0.0
            block.e_high[i], block.e_low[i] = block.e_low[i], 0.0


cdef inline void _mark_closing_rows(
    int64_t start, int64_t size, int64_t stop, const int64_t* first, const int64_t* last,
    int64_t K, char* closes
) noexcept nogil:
    """A row closes the cut under its top if no later row of the segment has the same top."""
    cdef int64_t i, top = top_of(first[start], last[start], K), following
    closes[size - 1] = True
    for i in range(min(size, stop - start - 1)):
        following = top_of(first[start + i + 1], last[start + i + 1], K)
        closes[i] = following != top
        top = following
