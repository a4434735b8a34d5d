"""Passes over the groups: the marginal likelihood, and the two parts of its information.

`evaluate` leaves each row's posterior means, and for each group the factor S of moments.pyx: the
posterior covariance of its scores is S S'. The other passes multiply by those.

Groups are dealt into chunks by the data alone, and the chunks' sums are added in order, so the
number of threads changes no bit. Chunks run a batch at a time, with a look for Ctrl-C in between.
"""

import numpy as np

cimport cython
from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport INFINITY
from libc.stdint cimport int64_t
from libc.stdlib cimport calloc, free
from libc.string cimport memcpy, memset

from cpmcore._threads.buffers cimport doubles, integers
from cpmcore._core.links cimport GroupRows, kernels, padded
from cpmcore._threads.parallel cimport parallel_for
from cpmcore._groups.moments cimport (
    E_HIGH, E_LOW, G_ETA, G_HIGH, G_LOW, Moments, take_moments, Z_E)
from cpmcore._groups.quadrature cimport (
    find_posterior, Grid, Nodes, reserve, Room, Rule, some_rows)

from cpmcore._core.links import LINKS, Terms


cdef extern from "compiler.h" nogil:
    void cpm_prefetch(const void*)

# The longest step in eta that resolves each link's own shape.
WIDEST = {"logit": 1.0, "probit": 0.9, "loglog": 0.5, "cloglog": 0.5, "cauchit": 0.35}

cdef enum:
    CHUNK_ROWS = 1024  # or with two effects, a quarter of that
    AHEAD = 32  # rows, when fetching the cuts that they will need

cdef enum Pass:
    EVALUATE, MULTIPLY, BORDER


cdef struct Chunk:
    int64_t first, stop  # groups
    Room S  # of each group in turn
    Room weights  # of its nodes, if they are kept
    double loglik
    double zz_stiffness[9]

cdef struct Desk:  # a thread's own memory
    Nodes nodes[3]
    Room basis


@cython.final
cdef class Integrals:
    """For a problem with dense X, in which group g has the rows starts[g] : starts[g + 1]. With
    `time` there are two effects. `posteriors` adds z to the scores, and `weights` keeps the nodes'
    weights."""

    cdef Rule rule
    cdef int64_t n, p, n_cuts, n_groups, n_chunks, batch, batch_rows
    cdef int threads, leads
    cdef bint keeps_weights
    cdef const double* X
    cdef const double* weights
    cdef const double* offset
    cdef const double* time
    cdef const int64_t* starts
    cdef Grid* grids
    cdef int64_t* ranks
    cdef Chunk* chunks
    cdef Desk* desks
    cdef double* means
    cdef double* by_group
    cdef readonly object lead_means  # (groups, leads): the scores for L's entries, and then any z
    cdef readonly object own_cuts  # (n, 2): each row's low and high cut
    cdef object owners, row_means
    # The pass under way: its first chunk, its input and its output.
    cdef Pass kind
    cdef int64_t at, n_axes, width, n_columns, sums_width
    cdef const int64_t* places  # (n, 2): where each row's cuts lie in `by_cut` and `result`
    cdef const double* by_cut
    cdef const double* beta
    cdef const double* axes
    cdef double* result  # (cuts, n_columns)
    cdef double* sums  # for each chunk of the batch
    cdef Room by_row  # two lines of `width` for each row of this batch, and of the one before

    def __cinit__(self, problem, starts, time, double tolerance, int threads,
                  bint posteriors=False, bint weights=False):
        self.n, self.p = problem.X.shape
        self.n_cuts, self.n_groups = problem.n_categories + 1, len(starts) - 1
        self.X, self.starts = doubles(problem.X, self.n * self.p), integers(starts, len(starts))
        self.own_cuts = np.column_stack([problem.first, problem.last + 1])
        self.weights, self.time = doubles(problem.weights, self.n), doubles(time, self.n)
        self.offset = doubles(problem.offset, self.n)
        cdef int d = 1 if time is None else 2
        self.rule.kernel, self.rule.link = kernels(), LINKS.index(problem.link)
        self.rule.effects, self.rule.tolerance = d, tolerance
        self.rule.widest, self.rule.concave = WIDEST[problem.link], problem.link != "cauchit"
        self.rule.earliest, self.rule.latest = INFINITY, -INFINITY
        if weights and time is not None:
            self.rule.earliest, self.rule.latest = time.min(), time.max()
        self.leads, self.keeps_weights = d * d + d * posteriors, weights
        self.owners, self.row_means = (problem, starts, time), np.empty((Z_E + 2 * d, self.n))
        self.means = doubles(self.row_means, self.row_means.size)
        self.lead_means = np.empty((self.n_groups, self.leads))
        self.by_group = doubles(self.lead_means, self.lead_means.size)

        edges = np.append(np.arange(0, self.n, CHUNK_ROWS // (d * d)), self.n)
        bounds = np.unique(starts.searchsorted(edges))
        self.n_chunks = len(bounds) - 1
        self.threads = max(1, min(threads, self.n_chunks))
        self.batch = min(8 * self.threads, self.n_chunks)
        self.batch_rows = np.diff(np.append(starts[bounds[:: self.batch]], self.n)).max()
        self.grids = <Grid*>calloc(self.n_groups, sizeof(Grid))
        self.ranks = <int64_t*>calloc(self.n_groups, sizeof(int64_t))
        self.chunks = <Chunk*>calloc(self.n_chunks, sizeof(Chunk))
        self.desks = <Desk*>calloc(self.threads, sizeof(Desk))
        if not (self.grids and self.ranks and self.chunks and self.desks):
            raise MemoryError
        for k in range(self.n_chunks):
            self.chunks[k].first, self.chunks[k].stop = bounds[k], bounds[k + 1]

    def __dealloc__(self):
        cdef int64_t k, j
        for k in range(self.n_chunks if self.chunks else 0):
            free(self.chunks[k].S.at)
            free(self.chunks[k].weights.at)
        for k in range(self.threads if self.desks else 0):
            free(self.desks[k].basis.at)
            for j in range(3):
                free(self.desks[k].nodes[j].room.at)
        free(self.by_row.at)
        free(self.grids)
        free(self.ranks)
        free(self.chunks)
        free(self.desks)

    def evaluate(self, cut, beta, L):
        """The log-likelihood; -inf where it is out of range, or a group's cannot be integrated."""
        beta = np.append(beta, np.zeros(padded(self.p) - self.p))
        self.by_cut, self.beta = doubles(cut, self.n_cuts), doubles(beta, padded(self.p))
        cdef int64_t at, k
        for k in range(self.rule.effects ** 2):
            self.rule.L[k // 2][k % 2] = L[k // 2, k % 2]
        self.begin(EVALUATE, 2, self.own_cuts, None)
        cdef double loglik = 0.0
        for at in range(0, self.n_chunks, self.batch):
            for k in range(at, self.run(at)):
                loglik += self.chunks[k].loglik
            if not loglik > -INFINITY:
                return -INFINITY
        return loglik

    def terms(self):
        """The posterior means of each row's derivatives, which the next `evaluate` overwrites."""
        return Terms(None, *self.row_means[:Z_E])

    def covariance_times(self, places, d_cut, result):
        """result = C d_cut, for the block of C that belongs to the cuts. `places` is like
        `own_cuts`, and says which entries of those vectors stand for each row's."""
        self.by_cut = doubles(d_cut, len(result))
        self.begin(MULTIPLY, 1, places, result)
        cdef int64_t at
        for at in range(0, self.n_chunks + self.batch, self.batch):
            self.run(at)

    def border(self, B, axes):
        """With L's moves along `axes` (k, d, d) as further slopes, the information is
        [[., -B], [-B', D]]. Fill B, with the cuts' gradient as a last column, and return the
        slopes' gradient and D."""
        cdef int64_t p = self.p, q = p + len(axes), P = padded(q + 1), narrow = padded(p), at, k
        cdef int d = self.rule.effects
        self.n_axes, self.axes = len(axes), doubles(axes, len(axes) * d * d)
        self.sums_width = P * (4 + 2 * P)
        sums, total = np.empty((self.batch, self.sums_width)), np.zeros(self.sums_width)
        self.sums = doubles(sums, sums.size)
        self.begin(BORDER, P, self.own_cuts, B)
        zz_stiffness = np.zeros(9)
        for at in range(0, self.n_chunks + self.batch, self.batch):
            for k in range(at, self.run(at)):
                total += sums[k - at]
                zz_stiffness += self.chunks[k].zz_stiffness
        g, with_L = total[:P], total[P : 4 * P]
        covariance, squares = total[4 * P :].reshape(2, P * P)
        D = -covariance.reshape(P, P)[:q, :q]
        D[:p, :p] += squares[: narrow * narrow].reshape(narrow, narrow)[:p, :p]
        D[:p, p:] += with_L.reshape(3, P)[: q - p, :p].T
        pairs = np.add.outer(np.arange(d), np.arange(d))
        by_entry = zz_stiffness.reshape(3, 3)[pairs][:, :, pairs]
        D[p:, p:] += np.einsum("iab,jce,beac->ij", axes, axes, by_entry)
        g_L = axes.reshape(-1, d * d) @ self.lead_means[:, : d * d].sum(axis=0)
        return np.concatenate([g[:p], g_L]), np.where(np.tri(q, dtype=bool), D.T, D)

    def with_z(self):
        """The posterior covariances of z: with each group's leads (groups, leads, d), and with each
        row's two scores (n, 2, d)."""
        cdef int d = self.rule.effects, leads = self.leads
        with_leads, with_rows = np.zeros((self.n_groups, leads, d)), np.zeros((self.n, 2, d))
        cdef double* by_lead = doubles(with_leads, with_leads.size)
        cdef double* by_row = doubles(with_rows, with_rows.size)
        cdef double* to
        cdef const double* S
        cdef int64_t k, g, i, b, lines
        for k in range(self.n_chunks):
            S = self.chunks[k].S.at
            for g in range(self.chunks[k].first, self.chunks[k].stop):
                lines = leads + 2 * (self.starts[g + 1] - self.starts[g])
                for _ in range(self.ranks[g]):
                    for i in range(lines):
                        to = by_lead + (g * leads + i) * d if i < leads else (
                            by_row + (2 * self.starts[g] + i - leads) * d)
                        for b in range(d):
                            to[b] += S[i] * S[d * d + b]
                    S += lines
        return with_leads, with_rows

    def nodes(self):
        """Each group's first node (groups, d), its axes' steps in z (groups, d, d), and their
        counts of nodes (groups, d); and all the nodes' weights."""
        cdef int64_t G = self.n_groups, at = 0, k, g, size
        first, steps = np.empty((G, 2)), np.empty((G, 2, 2))
        counts = np.empty((G, 2), np.int64)
        cdef double* z = doubles(first, 2 * G)
        cdef double* step = doubles(steps, 4 * G)
        cdef int64_t* count = integers(counts, 2 * G)
        cdef Grid grid
        for g in range(G):
            grid = self.grids[g]
            z[2 * g] = grid.axes[0].start * grid.cos - grid.axes[1].start * grid.sin
            z[2 * g + 1] = grid.axes[0].start * grid.sin + grid.axes[1].start * grid.cos
            step[0], step[1] = grid.axes[0].step * grid.cos, grid.axes[0].step * grid.sin
            step[2], step[3] = -grid.axes[1].step * grid.sin, grid.axes[1].step * grid.cos
            count[2 * g], count[2 * g + 1], step = grid.axes[0].count, grid.axes[1].count, step + 4
        weights = np.empty(counts.prod(axis=1).sum())
        cdef double* to = doubles(weights, len(weights))
        for k in range(self.n_chunks):
            size = 0
            for g in range(self.chunks[k].first, self.chunks[k].stop):
                size += count[2 * g] * count[2 * g + 1]
            memcpy(to + at, self.chunks[k].weights.at, size * sizeof(double))
            at += size
        d = self.rule.effects
        return first[:, :d].copy(), steps[:, :d, :d].copy(), counts[:, :d].copy(), weights

    # Running a pass

    cdef int begin(self, Pass kind, int64_t width, places, result) except -1:
        self.kind, self.width, self.result = kind, width, NULL
        self.places = integers(places, 2 * self.n)
        if not reserve(&self.by_row, 4 * self.batch_rows * width):
            raise MemoryError
        if result is not None:
            result.fill(0.0)
            self.n_columns = result.size // len(result)
            self.result = doubles(result, result.size)
        return 0

    cdef int64_t run(self, int64_t at) except -1:
        """Run the batch that starts at a chunk, beside the scatter of the batch before. Return the
        chunk after it."""
        cdef int64_t count = max(min(self.batch, self.n_chunks - at), 0), k
        cdef Desk* desk
        self.at = at
        with nogil:
            parallel_for(_work, <void*>self, 1 + count, self.threads)
        PyErr_CheckSignals()
        cdef bint exhausted = False
        for k in range(at, at + count):
            exhausted |= self.chunks[k].S.exhausted | self.chunks[k].weights.exhausted
        for k in range(3 * self.threads):
            desk = &self.desks[k // 3]
            exhausted |= desk.basis.exhausted | desk.nodes[k % 3].room.exhausted
        if exhausted:
            raise MemoryError("There is no room for the quadrature's nodes.")
        return at + count

    cdef inline int64_t first_row(self, int64_t chunk) noexcept nogil:
        return self.starts[self.chunks[chunk].first] if chunk < self.n_chunks else self.n

    cdef inline double* lines_of(self, int64_t k) noexcept nogil:
        """Chunk k's part of `by_row`."""
        cdef int64_t row = self.first_row(k) - self.first_row(k - k % self.batch)
        return self.by_row.at + 2 * self.width * (row + k // self.batch % 2 * self.batch_rows)

    cdef void gather(self, int64_t k, double* low, double* high, int64_t stride) noexcept nogil:
        """What `by_cut` has at the two cuts of each row of a chunk."""
        cdef int64_t start = self.first_row(k), i
        cdef const int64_t* places = self.places + 2 * start
        cdef const double* by_cut = self.by_cut
        cdef int64_t last = self.n - 1 - start
        for i in range(self.first_row(k + 1) - start):
            cpm_prefetch(by_cut + places[2 * min(i + AHEAD, last)])
            low[stride * i], high[stride * i] = by_cut[places[2 * i]], by_cut[places[2 * i + 1]]

    cdef void scatter(self, int64_t at) noexcept nogil:
        """Add what a batch has left for each row's two cuts to those lines of the result."""
        cdef int64_t end = self.first_row(at + self.batch), q = self.n_columns, width = self.width
        cdef int64_t i, k
        cdef const double* line = self.lines_of(at)
        cdef const int64_t* places = self.places
        cdef double* result = self.result
        if width == 1:
            for i in range(2 * self.first_row(at), 2 * end):
                result[places[i]] += line[0]
                line += 1
            return
        for i in range(self.first_row(at), end):
            for k in range(0, 2 * q + 7, 8):
                cpm_prefetch(result + places[2 * min(i + AHEAD, end - 1)] * q + min(k, 2 * q - 1))
            _add(q, line, result + places[2 * i] * q)
            _add(q, line + width, result + places[2 * i + 1] * q)
            line += 2 * width

    # A chunk's part in each pass

    cdef void evaluate_chunk(self, int64_t k, Desk* desk) noexcept nogil:
        cdef Chunk* chunk = &self.chunks[k]
        cdef int64_t start = self.first_row(k), size = self.first_row(k + 1) - start, kept = 0, i, g
        cdef double* high = self.lines_of(k)
        cdef double* low = high + size
        cdef double* eta = low + size
        cdef double loglik = 0.0
        cdef double zz_stiffness[9]
        cdef GroupRows rows, every = GroupRows(size, high, low, eta, self.weights, self.time)
        cdef Moments out = Moments(
            NULL, self.n, self.leads, NULL, &zz_stiffness[0], &chunk.S, 0, &desk.basis)
        memset(zz_stiffness, 0, sizeof(zz_stiffness))
        self.rule.kernel.predict(size, self.p, self.X + start * self.p, self.beta, eta)
        if self.offset:
            _add(size, self.offset + start, eta)
        self.gather(k, low, high, 1)
        if self.weights:
            every.weight += start
        if self.time:
            every.time += start

        chunk.loglik = -INFINITY
        if not reserve(&chunk.S, 10 * size):  # about enough, which spares it the moves of growing
            return
        for g in range(chunk.first, chunk.stop):
            i = self.starts[g] - start
            rows = some_rows(&every, i, self.starts[g + 1] - self.starts[g])
            if not find_posterior(&self.rule, &rows, self.grids[g], desk.nodes):
                self.grids[g].axes[0].count = 0
                return
            self.grids[g] = _trimmed(desk.nodes)
            if self.keeps_weights and not _keep_weights(desk.nodes, &chunk.weights, &kept):
                return
            out.means, out.lead_means = self.means + start + i, self.by_group + g * self.leads
            self.ranks[g] = take_moments(&self.rule, &rows, desk.nodes, &out)
            if self.ranks[g] < 0:
                return
            out.used += self.ranks[g] * (self.leads + 2 * rows.count)
            loglik += desk.nodes[0].log_mass
        chunk.loglik = loglik
        memcpy(chunk.zz_stiffness, zz_stiffness, sizeof(zz_stiffness))

    cdef void multiply_chunk(self, int64_t k, Desk* desk) noexcept nogil:
        cdef int64_t i, j, g, lines, rank, leads = self.leads
        cdef double* d = self.lines_of(k)
        cdef double* along
        cdef const double* S = self.chunks[k].S.at + leads
        cdef const double* column
        cdef double low, high
        self.gather(k, d, d + 1, 2)
        for g in range(self.chunks[k].first, self.chunks[k].stop):
            lines, rank = 2 * (self.starts[g + 1] - self.starts[g]), self.ranks[g]
            if rank > desk.basis.size and not reserve(&desk.basis, rank):
                return
            along = desk.basis.at
            for j in range(rank):
                column, low, high = S + j * (leads + lines), 0.0, 0.0
                for i in range(0, lines, 2):
                    low += column[i] * d[i]
                    high += column[i + 1] * d[i + 1]
                along[j] = low + high
            for i in range(0, lines, 2):
                column, low, high = S + i, 0.0, 0.0
                for j in range(rank):
                    low += column[0] * along[j]
                    high += column[1] * along[j]
                    column += leads + lines
                d[i], d[i + 1] = low, high
            S, d = S + rank * (leads + lines), d + lines

    cdef void border_chunk(self, int64_t k, Desk* desk) noexcept nogil:
        """The sums are the slopes' gradient, M between them and each axis, C, and their own M."""
        cdef int64_t p = self.p, P = self.width, n = self.n, start = self.first_row(k), g, i, j
        cdef int64_t size = self.first_row(k + 1) - start, lines
        cdef double* sums = self.sums + (k - self.at) * self.sums_width
        cdef double* out = self.lines_of(k)  # which is free until the rows' lines are written
        cdef const double* S = self.chunks[k].S.at
        cdef const double* X = self.X + start * p
        cdef const double* means = self.means + start
        memset(sums, 0, self.sums_width * sizeof(double))
        self.rule.kernel.add_rows(size, p, X, p, means + G_ETA * n, sums)
        for j in range(self.n_axes):
            for i in range(size):
                out[i] = self.along_axis(j, start + i, 0) + self.along_axis(j, start + i, 1)
            self.rule.kernel.add_rows(size, p, X, p, out, sums + (1 + j) * P)
        for i in range(size):
            out[i] = means[E_HIGH * n + i] + means[E_LOW * n + i]
        self.rule.kernel.add_squares(size, p, X, p, out, sums + P * (P + 4))

        for g in range(self.chunks[k].first, self.chunks[k].stop):
            if not reserve(&desk.basis, self.ranks[g] * (P + 1) + 1):
                return
            self.border_group(g, S, desk.basis.at, sums + 4 * P, out)
            lines = 2 * (self.starts[g + 1] - self.starts[g])
            S, out = S + self.ranks[g] * (self.leads + lines), out + lines * P

    cdef void border_group(self, int64_t g, const double* S, double* T, double* covariance,
                           double* out) noexcept nogil:
        """T (rank, P) is to the slopes' scores what S' is to the rows'."""
        cdef int64_t p = self.p, P = self.width, row = self.starts[g], rank = self.ranks[g], i, j, a
        cdef int64_t m = self.starts[g + 1] - row, lines = self.leads + 2 * m
        cdef int64_t entries = self.rule.effects ** 2, side, at
        cdef const double* X = self.X + row * p
        cdef const double* column
        cdef double* along = T + rank * P
        cdef double e
        memset(T, 0, rank * P * sizeof(double))
        for j in range(rank):
            column, along[j] = S + j * lines, 1.0
            for i in range(m):
                out[i] = -(column[self.leads + 2 * i] + column[self.leads + 2 * i + 1])
            self.rule.kernel.add_rows(m, p, X, p, out, T + j * P)
            for a in range(self.n_axes):
                for i in range(entries):
                    T[j * P + p + a] += self.axes[a * entries + i] * column[i]
        self.rule.kernel.add_squares(rank, P, T, P, along, covariance)
        for i in range(2 * m):
            at, side = row + i // 2, i % 2
            X, e = self.X + at * p, self.means[(E_HIGH if side else E_LOW) * self.n + at]
            for j in range(p):
                out[j] = e * X[j]
            for a in range(self.n_axes):
                out[p + a] = self.along_axis(a, at, side)
            out[p + self.n_axes] = self.means[(G_HIGH if side else G_LOW) * self.n + at]
            for j in range(p + self.n_axes + 1, P):
                out[j] = 0.0
            for j in range(rank):
                along[j] = S[j * lines + self.leads + i]
            self.rule.kernel.add_rows(rank, P, T, P, along, out)
            out += P

    cdef inline double along_axis(self, int64_t axis, int64_t row, int64_t side) noexcept nogil:
        """The posterior mean of a row's e at one cut, times its covariate for an axis of L."""
        cdef const double* z_e = self.means + (Z_E + side) * self.n + row
        if not self.time:
            return self.axes[axis] * z_e[0]
        cdef const double* E = self.axes + 4 * axis
        cdef double time = self.time[row]
        return (E[0] + time * E[2]) * z_e[0] + (E[1] + time * E[3]) * z_e[2 * self.n]

    cdef void work(self, int64_t item, Desk* desk) noexcept nogil:
        if item == 0:
            if self.result and self.at:
                self.scatter(self.at - self.batch)
        elif self.kind == EVALUATE:
            self.evaluate_chunk(self.at + item - 1, desk)
        elif self.kind == MULTIPLY:
            self.multiply_chunk(self.at + item - 1, desk)
        else:
            self.border_chunk(self.at + item - 1, desk)


cdef void _work(void* owner, int64_t item, int thread) noexcept nogil:
    (<Integrals>owner).work(item, (<Integrals>owner).desks + thread)


cdef Grid _trimmed(const Nodes* nodes) noexcept nogil:
    """The nodes that carry weight, from which the next evaluation starts."""
    cdef Grid grid = nodes.grid
    cdef int axis
    for axis in range(2):
        grid.axes[axis].start += nodes.first[axis] * grid.axes[axis].step
        grid.axes[axis].count = nodes.stop[axis] - nodes.first[axis]
    return grid


cdef bint _keep_weights(const Nodes* nodes, Room* room, int64_t* used) noexcept nogil:
    cdef int64_t along = nodes.stop[0] - nodes.first[0], j
    if not reserve(room, used[0] + along * (nodes.stop[1] - nodes.first[1])):
        return False
    for j in range(nodes.first[1], nodes.stop[1]):
        memcpy(room.at + used[0], nodes.weight + j * nodes.grid.axes[0].count + nodes.first[0],
               along * sizeof(double))
        used[0] += along
    return True


cdef inline void _add(int64_t n, const double* values, double* to) noexcept nogil:
    cdef int64_t k
    for k in range(n):
        to[k] += values[k]
