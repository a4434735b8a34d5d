"""Passes over the groups: the marginal likelihood, and the two parts of its information.

`evaluate` leaves, for each group, a matrix S with a column for each node and two lines for each of
its rows: the scores for the row's low and high cuts, less their posterior means, times the root of
the node's weight. The posterior covariance of the group's scores is then S S', and the other passes
multiply by it. A row's score for eta is minus the sum of those two. Two more lines follow: the
score for the standard deviation, treated likewise, and the roots of the weights themselves.

Groups are dealt into chunks by the data alone, and the chunks' sums are added in order, so the
number of threads changes no bit. Chunks run a batch at a time, with a look for Ctrl-C in between.
"""

import numpy as np

cimport cython
from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport INFINITY, sqrt
from libc.stdint cimport int64_t
from libc.stdlib cimport calloc, free, realloc
from libc.string cimport memset

from cpmcore._threads.buffers cimport doubles, integers
from cpmcore._core.links cimport BLOCK, Block, kernels, padded
from cpmcore._threads.parallel cimport parallel_for, Task
from cpmcore._groups.quadrature cimport (
    find_posterior, Grid, KEPT_BLOCKS, MOST_NODES, Nodes, Rows, Rule, terms_from)

from cpmcore._core.links import LINKS, Terms


cdef extern from "compiler.h" nogil:
    void cpm_prefetch(const void*)

# The longest step in sd z that resolves each link's own shape.
WIDEST = {"logit": 1.0, "probit": 0.9, "loglog": 0.5, "cloglog": 0.5, "cauchit": 0.35}

cdef enum:
    CHUNK_ROWS = 1024
    AHEAD = 32  # rows, when fetching the cuts that they will need

cdef enum:  # the posterior means kept for each row; the last two are of z e
    G_HIGH, G_LOW, G_ETA, E_HIGH, E_LOW, C, ZE_HIGH, ZE_LOW, N_MEANS


cdef struct Chunk:
    int64_t first, stop  # groups
    double* S  # of each group in turn
    int64_t room
    bint out_of_memory
    double loglik, e_sd


@cython.final
cdef class Integrals:
    """For a problem with dense X, in which group g has the rows starts[g] : starts[g + 1]."""

    cdef Rule rule
    cdef int64_t n, p, n_cuts, n_groups, n_chunks, batch, batch_rows
    cdef int threads
    cdef const double* X
    cdef const double* weights
    cdef const double* offset
    cdef const int64_t* first
    cdef const int64_t* last
    cdef const int64_t* starts
    cdef Grid* grids
    cdef Chunk* chunks
    cdef Nodes* nodes  # two for each thread
    cdef double* means[N_MEANS]
    cdef double* g_sd
    cdef readonly object sd_scores  # (groups,)
    cdef object owners, row_means
    # The pass under way: its first chunk, its input, and room for each row and chunk of the batch.
    cdef int64_t at, width, sums_width
    cdef const double* by_cut
    cdef const double* beta
    cdef double* by_row
    cdef double* sums
    cdef double* scratch
    cdef int64_t scratch_width
    cdef object room

    def __cinit__(self, problem, starts, double tolerance, int threads):
        self.n, self.p = problem.X.shape
        self.n_cuts, self.n_groups = problem.n_categories + 1, len(starts) - 1
        self.X, self.starts = doubles(problem.X, self.n * self.p), integers(starts, len(starts))
        self.first, self.last = integers(problem.first, self.n), integers(problem.last, self.n)
        self.weights = doubles(problem.weights, self.n)
        self.offset = doubles(problem.offset, self.n)
        self.rule = Rule(
            kernels(), LINKS.index(problem.link), 0.0, tolerance, 0.0, problem.link != "cauchit")
        self.owners, self.row_means = (problem, starts), np.empty((N_MEANS, self.n))
        for k in range(N_MEANS):
            self.means[k] = doubles(self.row_means[k], self.n)
        self.sd_scores = np.empty(self.n_groups)
        self.g_sd = doubles(self.sd_scores, self.n_groups)

        bounds = np.unique(starts.searchsorted(np.append(np.arange(0, self.n, CHUNK_ROWS), self.n)))
        self.n_chunks = len(bounds) - 1
        self.threads = max(1, min(threads, self.n_chunks))
        self.batch = min(32 * self.threads, self.n_chunks)
        self.batch_rows = np.diff(np.append(starts[bounds[:: self.batch]], self.n)).max()
        self.grids = <Grid*>calloc(self.n_groups, sizeof(Grid))
        self.chunks = <Chunk*>calloc(self.n_chunks, sizeof(Chunk))
        self.nodes = <Nodes*>realloc(NULL, 2 * self.threads * sizeof(Nodes))
        if not (self.grids and self.chunks and self.nodes):
            raise MemoryError
        for k in range(self.n_chunks):
            self.chunks[k].first, self.chunks[k].stop = bounds[k], bounds[k + 1]
        self.room = np.empty(self.batch_rows * max(2 * padded(self.p + 1), 3))
        self.by_row = doubles(self.room, len(self.room))

    def __dealloc__(self):
        cdef int64_t k
        for k in range(self.n_chunks if self.chunks else 0):
            free(self.chunks[k].S)
        free(self.grids)
        free(self.chunks)
        free(self.nodes)

    def evaluate(self, cut, beta, double sd):
        """The log-likelihood; -inf where it is out of range, or a group's cannot be integrated."""
        beta = np.append(beta, np.zeros(padded(self.p) - self.p))
        self.by_cut, self.beta = doubles(cut, self.n_cuts), doubles(beta, padded(self.p))
        self.rule.sd = sd
        self.rule.widest = 1.0 / max(sd / WIDEST[self.owners[0].link], 0.9)
        cdef double loglik = 0.0
        cdef int64_t at, k
        for at in range(0, self.n_chunks, self.batch):
            for k in range(at, self.run(_evaluate, at)):
                if self.chunks[k].out_of_memory:
                    raise MemoryError("There is no room for the quadrature's nodes.")
                loglik += self.chunks[k].loglik
            if not loglik > -INFINITY:
                return -INFINITY
        return loglik

    def terms(self):
        """The posterior means of each row's derivatives, which the next `evaluate` overwrites."""
        return Terms(None, *self.row_means[:ZE_HIGH])

    def covariance_times(self, d_cut, result):
        """result = C d_cut, for the block of C that belongs to the cuts."""
        result.fill(0.0)
        self.by_cut, self.width = doubles(d_cut, self.n_cuts), 1
        cdef int64_t at
        for at in range(0, self.n_chunks, self.batch):
            self.scatter(at, self.run(_multiply, at), 1, doubles(result, self.n_cuts))

    def border(self, B):
        """With the standard deviation as one more slope, the information is [[., -B], [-B', D]].
        Fill B, and return the slopes' gradient and D."""
        cdef int64_t p = self.p, P = padded(p + 1), narrow = padded(p), most = 0, at, stop, k
        for k in range(self.n_groups):
            most = max(most, self.grids[k].count)
        self.width, self.sums_width = P, 2 * P * (P + 1)
        self.scratch_width = (P + 1) * padded(most) + 16
        sums, total = np.empty((self.batch, self.sums_width)), np.zeros(self.sums_width)
        scratch = np.empty(self.threads * self.scratch_width)
        B.fill(0.0)
        self.sums, self.scratch = doubles(sums, sums.size), doubles(scratch, scratch.size)
        cdef double e_sd = 0.0
        for at in range(0, self.n_chunks, self.batch):
            stop = self.run(_border, at)
            self.scatter(at, stop, p + 1, doubles(B, self.n_cuts * (p + 1)))
            for k in range(at, stop):
                total += sums[k - at]
                e_sd += self.chunks[k].e_sd
        g, with_sd, covariance, squares = np.split(total, [P, 2 * P, P * (P + 2)])
        D = -covariance.reshape(P, P)[: p + 1, : p + 1]
        D[:p, :p] += squares[: narrow * narrow].reshape(narrow, narrow)[:p, :p]
        D[:, p] += np.append(with_sd[:p], e_sd)
        return np.append(g[:p], self.sd_scores.sum()), np.triu(D) + np.triu(D, 1).T

    def posteriors(self):
        """Each group's first node, step and count of nodes; all the nodes' weights; and the
        posterior covariances of z with each row's two scores, and with each group's for sd."""
        cdef int64_t G = self.n_groups, at = 0, k, g, q, m, Q
        cdef double[::1] start = np.empty(G), step = np.empty(G), with_sd = np.empty(G)
        cdef int64_t[::1] count = np.empty(G, np.int64)
        for g in range(G):
            start[g], step[g] = self.grids[g].start, self.grids[g].step
            count[g] = self.grids[g].count
        cdef double[::1] weights = np.empty(np.sum(count))
        cdef double[:, ::1] with_cuts = np.empty((self.n, 2))
        cdef double* z = self.nodes.weight
        cdef const double* S
        for k in range(self.n_chunks):
            S = self.chunks[k].S
            for g in range(self.chunks[k].first, self.chunks[k].stop):
                m, Q = self.starts[g + 1] - self.starts[g], count[g]
                memset(z, 0, padded(Q) * sizeof(double))
                for q in range(Q):
                    weights[at + q] = S[(2 * m + 1) * Q + q] ** 2
                    z[q] = S[(2 * m + 1) * Q + q] * step[g] * (q - 0.5 * Q)
                self.rule.kernel.predict(2 * m, Q, S, z, &with_cuts[self.starts[g], 0])
                self.rule.kernel.predict(1, Q, S + 2 * m * Q, z, &with_sd[g])
                S, at = S + (2 * m + 2) * Q, at + Q
        return tuple(map(np.asarray, (start, step, count, weights, with_cuts, with_sd)))

    cdef int64_t run(self, Task task, int64_t at) except -1:
        """Run the batch that starts at a chunk, and return the chunk after it."""
        cdef int64_t count = min(self.batch, self.n_chunks - at)
        self.at = at
        with nogil:
            parallel_for(task, <void*>self, count, self.threads)
        PyErr_CheckSignals()
        return at + count

    cdef inline int64_t first_row(self, int64_t chunk) noexcept nogil:
        return self.starts[self.chunks[chunk].first] if chunk < self.n_chunks else self.n

    cdef inline void fetch_cut(self, int64_t row) noexcept nogil:
        cpm_prefetch(self.by_cut + self.first[min(row, self.n - 1)])

    cdef void scatter(self, int64_t at, int64_t stop, int64_t q, double* B) noexcept:
        """Add what a batch has left for each row's two cuts to those lines of B."""
        cdef int64_t start = self.first_row(at), end = self.first_row(stop), i, k
        cdef const double* line = self.by_row
        cdef double* to
        with nogil:
            if q == 1:
                for i in range(start, end):
                    cpm_prefetch(B + self.first[min(i + AHEAD, end - 1)])
                    B[self.first[i]] += line[0]
                    B[self.last[i] + 1] += line[self.width]
                    line += 2 * self.width
                return
            for i in range(start, end):
                to = B + self.first[min(i + AHEAD, end - 1)] * q
                for k in range(0, 2 * q + 7, 8):
                    cpm_prefetch(to + min(k, 2 * q - 1))
                to = B + self.first[i] * q
                for k in range(q):
                    to[k] += line[k]
                to = B + (self.last[i] + 1) * q
                for k in range(q):
                    to[k] += line[self.width + k]
                line += 2 * self.width

    cdef void evaluate_chunk(self, int64_t k, Nodes* nodes) noexcept nogil:
        cdef Chunk* chunk = &self.chunks[k]
        cdef int64_t start = self.first_row(k), size = self.first_row(k + 1) - start, used = 0, i, g
        cdef double* high = self.by_row + 3 * (start - self.first_row(self.at))
        cdef double* low = high + size
        cdef double* eta = low + size
        cdef int64_t own
        cdef double loglik = 0.0, e_sd = 0.0
        cdef Rows rows
        cdef Grid* grid
        self.rule.kernel.predict(size, self.p, self.X + start * self.p, self.beta, eta)
        chunk.out_of_memory = False
        for i in range(size):
            self.fetch_cut(start + i + AHEAD)
            low[i] = self.by_cut[self.first[start + i]]
            high[i] = self.by_cut[self.last[start + i] + 1]
            eta[i] += self.offset[start + i] if self.offset else 0.0

        for g in range(chunk.first, chunk.stop):
            i, grid = self.starts[g] - start, &self.grids[g]
            rows.count = self.starts[g + 1] - self.starts[g]
            rows.high, rows.low, rows.eta = high + i, low + i, eta + i
            rows.weight = self.weights + start + i if self.weights else NULL
            if not find_posterior(&self.rule, &rows, grid[0], nodes, nodes + 1):
                chunk.loglik, grid.count = -INFINITY, 0
                return
            grid.start = nodes.grid.start + nodes.first * nodes.grid.step
            grid.step, grid.count = nodes.grid.step, nodes.stop - nodes.first
            own = (2 * rows.count + 2) * grid.count
            if not _make_room(chunk, used + own, i + rows.count, size):
                return
            loglik += nodes.log_mass
            e_sd += self.take_moments(&rows, g, nodes, chunk.S + used)
            used += own
        chunk.loglik, chunk.e_sd = loglik, e_sd

    cdef double take_moments(self, const Rows* rows, int64_t g, Nodes* nodes,
                             double* S) noexcept nogil:
        """Fill a group's S and its rows' means, and return the mean of z^2 times their e."""
        cdef int64_t Q = nodes.stop - nodes.first, total = nodes.grid.count, held = -1
        cdef int64_t i, q, k, place, run, at
        cdef double* low = S
        cdef double* high
        cdef double* for_sd = S + 2 * rows.count * Q
        cdef double* root = for_sd + Q
        cdef const double* weight = nodes.weight + nodes.first
        cdef double* weight_z = nodes.height  # which is done with
        cdef double z, w, g_high, g_low, g_eta, e_high, e_low, c, ze_high, ze_low
        cdef double g_sd = 0.0, e_sd = 0.0
        cdef Block* block
        for q in range(Q):
            z = nodes.grid.start + (nodes.first + q) * nodes.grid.step
            root[q], weight_z[q] = sqrt(weight[q]), weight[q] * z
            for_sd[q] = z * nodes.pull[nodes.first + q]
            g_sd += weight[q] * for_sd[q]
            e_sd += weight_z[q] * z * nodes.stiffness[nodes.first + q]
        _centre(Q, for_sd, g_sd, root)
        self.g_sd[g] = g_sd

        for i in range(rows.count):
            g_high = g_low = g_eta = e_high = e_low = c = ze_high = ze_low = 0.0
            high, q = low + Q, 0
            while q < Q:
                place = i * total + nodes.first + q
                at = place % BLOCK
                if rows.count * total > KEPT_BLOCKS * BLOCK and place - at != held:
                    held = place - at
                    terms_from(&self.rule, rows, nodes, held)
                block, run = &nodes.blocks[place // BLOCK % KEPT_BLOCKS], min(Q - q, BLOCK - at)
                for k in range(at, at + run):
                    w, low[q], high[q] = weight[q], block.g_low[k], block.g_high[k]
                    g_high += w * block.g_high[k]
                    g_low += w * block.g_low[k]
                    g_eta += w * block.g_eta[k]
                    e_high += w * block.e_high[k]
                    e_low += w * block.e_low[k]
                    c += w * block.c[k]
                    ze_high += weight_z[q] * block.e_high[k]
                    ze_low += weight_z[q] * block.e_low[k]
                    q += 1
            _centre(Q, low, g_low, root)
            _centre(Q, high, g_high, root)
            low, k = high + Q, self.starts[g] + i
            self.means[<int>G_HIGH][k], self.means[<int>G_LOW][k] = g_high, g_low
            self.means[<int>E_HIGH][k], self.means[<int>E_LOW][k] = e_high, e_low
            self.means[<int>ZE_HIGH][k], self.means[<int>ZE_LOW][k] = ze_high, ze_low
            self.means[<int>G_ETA][k], self.means[<int>C][k] = g_eta, c
        return e_sd

    cdef void multiply_chunk(self, int64_t k, double* by_node) noexcept nogil:
        cdef int64_t start = self.first_row(k), i, g, lines, Q
        cdef double* d = self.by_row + 2 * (start - self.first_row(self.at))
        cdef const double* S = self.chunks[k].S
        for i in range(self.first_row(k + 1) - start):
            self.fetch_cut(start + i + AHEAD)
            d[2 * i] = self.by_cut[self.first[start + i]]
            d[2 * i + 1] = self.by_cut[self.last[start + i] + 1]
        for g in range(self.chunks[k].first, self.chunks[k].stop):
            lines, Q = 2 * (self.starts[g + 1] - self.starts[g]), self.grids[g].count
            memset(by_node, 0, padded(Q) * sizeof(double))
            self.rule.kernel.add_rows(lines, Q, S, Q, d, by_node)
            self.rule.kernel.predict(lines, Q, S, by_node, d)
            S, d = S + (lines + 2) * Q, d + lines

    cdef void border_chunk(self, int64_t k, double* scratch) noexcept nogil:
        cdef int64_t p = self.p, P = self.width, start = self.first_row(k), g, i, j, m, Q, row
        cdef int64_t size = self.first_row(k + 1) - start
        cdef double* sums = self.sums + (k - self.at) * self.sums_width
        cdef double* out = self.by_row + 2 * P * (start - self.first_row(self.at))
        cdef const double* S = self.chunks[k].S
        cdef const double* X = self.X + start * p
        cdef double* T  # (Q, P): the slopes' scores, treated as in S
        memset(sums, 0, self.sums_width * sizeof(double))
        self.rule.kernel.add_rows(size, p, X, p, self.means[<int>G_ETA] + start, sums)
        _sum(size, self.means[<int>ZE_HIGH] + start, self.means[<int>ZE_LOW] + start, out)
        self.rule.kernel.add_rows(size, p, X, p, out, sums + P)
        _sum(size, self.means[<int>E_HIGH] + start, self.means[<int>E_LOW] + start, out)
        self.rule.kernel.add_squares(size, p, X, p, out, sums + P * (P + 2))

        for g in range(self.chunks[k].first, self.chunks[k].stop):
            row, m, Q = self.starts[g], self.starts[g + 1] - self.starts[g], self.grids[g].count
            X, T = self.X + row * p, scratch + padded(Q)
            memset(T, 0, Q * P * sizeof(double))
            for j in range(Q):
                for i in range(m):  # the rows' room is free until they are written
                    out[i] = -(S[2 * i * Q + j] + S[(2 * i + 1) * Q + j])
                self.rule.kernel.add_rows(m, p, X, p, out, T + j * P)
                T[j * P + p], scratch[j] = S[2 * m * Q + j], 1.0
            self.rule.kernel.add_squares(Q, p + 1, T, P, scratch, sums + 2 * P)
            for i in range(row, row + m):
                _start_line(p, P, self.means[<int>E_LOW][i], X, self.means[<int>ZE_LOW][i], out)
                _start_line(p, P, self.means[<int>E_HIGH][i], X, self.means[<int>ZE_HIGH][i],
                            out + P)
                self.rule.kernel.add_rows(Q, P, T, P, S, out)
                self.rule.kernel.add_rows(Q, P, T, P, S + Q, out + P)
                X, S, out = X + p, S + 2 * Q, out + 2 * P
            S += 2 * Q


cdef void _evaluate(void* owner, int64_t item, int thread) noexcept nogil:
    (<Integrals>owner).evaluate_chunk(
        (<Integrals>owner).at + item, (<Integrals>owner).nodes + 2 * thread)


cdef void _multiply(void* owner, int64_t item, int thread) noexcept nogil:
    (<Integrals>owner).multiply_chunk(
        (<Integrals>owner).at + item, (<Integrals>owner).nodes[2 * thread].weight)


cdef void _border(void* owner, int64_t item, int thread) noexcept nogil:
    (<Integrals>owner).border_chunk(
        (<Integrals>owner).at + item,
        (<Integrals>owner).scratch + thread * (<Integrals>owner).scratch_width)


cdef bint _make_room(Chunk* chunk, int64_t needed, int64_t done, int64_t rows) noexcept nogil:
    """Let S hold `needed` numbers, and what the chunk's other rows will need if they are alike."""
    if needed <= chunk.room:
        return True
    cdef int64_t room = <int64_t>(needed * min(1.1 * rows / done, 4.0))
    cdef double* S = <double*>realloc(chunk.S, room * sizeof(double))
    chunk.out_of_memory = S == NULL
    if S:
        chunk.S, chunk.room = S, room
    return S != NULL


cdef inline void _centre(int64_t Q, double* line, double mean, const double* root) noexcept nogil:
    cdef int64_t q
    for q in range(Q):
        line[q] = (line[q] - mean) * root[q]


cdef inline void _sum(int64_t n, const double* a, const double* b, double* out) noexcept nogil:
    cdef int64_t i
    for i in range(n):
        out[i] = a[i] + b[i]


cdef inline void _start_line(int64_t p, int64_t P, double e, const double* x, double ze,
                             double* out) noexcept nogil:
    cdef int64_t j
    for j in range(p):
        out[j] = e * x[j]
    out[p] = ze
    for j in range(p + 1, P):
        out[j] = 0.0
