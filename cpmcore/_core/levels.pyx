"""A coded factor's part of the system that the segments leave, in O(n levels) steps.

Within a segment, let G be the inverse of the tridiagonal A of the cuts between its joints. The
levels' block of the Schur complement is diag(sum of e) - Z' G Z. Written out, Z' G Z is a sum over
pairs of rows, and G[j, k] = ratio[j] ... ratio[k - 1] G[k, k] for j < k. So all earlier rows reach
a row through the one vector z that the elimination carries, and the row adds a multiple of z to its
own level's line of the matrix. The transpose of that sum brings in the later rows.

The rest needs only a few *shapes*: how the cuts move under the gradient, when either joint moves by
one, and when a dense slope does. Each row weighs those by its e, and adds them to its level's sums.

Each thread takes some of the levels, and goes through all the rows in order.
"""

cimport cython
from libc.stdlib cimport calloc, free
from libc.string cimport memset

from cpmcore._threads.buffers cimport new_room
from cpmcore._core.cholesky cimport add
from cpmcore._core.links cimport padded
from cpmcore._threads.parallel cimport parallel_for, part_start
from cpmcore._core.watch cimport should_stop

cdef enum:  # what `shapes` holds for a cut
    RATIO, PER_PIVOT, DIAGONAL, GRADIENT, LEFT, RIGHT, SLOPES


@cython.final
cdef class Levels:
    def __cinit__(self, Likelihood rows not None, Joints joints not None):
        cdef int64_t levels = joints.p - rows.p, size, part
        cdef Share* share
        self.rows, self.joints, self.n_levels = rows, joints, levels
        self.width, self.parts = SLOPES + rows.p, min(rows.threads, levels)
        size = (rows.K + 2) * self.width
        self.owner = room = new_room(size)
        self.shapes = <double*>room.start
        # The first place stands for every left joint, and the last for every right one.
        memset(self.shapes, 0, self.width * sizeof(double))
        memset(self.shapes + size - self.width, 0, self.width * sizeof(double))
        self.shapes[<int>LEFT] = self.shapes[size - self.width + RIGHT] = 1.0

        self.shares = <Share*>calloc(self.parts, sizeof(Share))
        if not self.shares:
            raise MemoryError
        for part in range(self.parts):
            share = &self.shares[part]
            share.lowest = part_start(levels, part, self.parts)
            share.stop = part_start(levels, part + 1, self.parts)
            share.z = <double*>calloc(padded(levels), sizeof(double))
            share.entries = <Entry*>calloc(levels, sizeof(Entry))
            share.place = <int64_t*>calloc(levels, sizeof(int64_t))
            if not (share.z and share.entries and share.place):
                raise MemoryError

    def __dealloc__(self):
        cdef int part
        for part in range(self.parts if self.shares else 0):
            free(self.shares[part].z)
            free(self.shares[part].entries)
            free(self.shares[part].place)
        free(self.shares)

    cdef void add_to_joints(self) noexcept nogil:
        """After `Likelihood.evaluate` and `Joints.assemble`."""
        cdef int64_t p = self.rows.p, P = self.joints.P, a, b
        cdef double* S = self.joints.S
        parallel_for(_find_shapes, <void*>self, self.rows.segments.n_batches, self.rows.threads)
        for b in range(self.rows.segments.n_batches):
            self.batch = &self.rows.segments.batches[b]
            if should_stop(&self.rows.watch, 0, 4.0 * self.batch.rows * self.n_levels):
                return
            parallel_for(_add_levels, <void*>self, self.parts, self.parts)
        for b in range(p, self.joints.p):  # each level has filled its own line: fold them upwards
            for a in range(b):
                S[a * P + b] += S[b * P + a]
            S[b * P + b] += S[b * P + b] + self.joints.squares[b]

    cdef void find_shapes(self, Segment* segment) noexcept nogil:
        cdef int64_t p = self.rows.p, width = self.width, j = segment.left, i, k
        cdef const char* closes = self.rows.segments.closes
        cdef double s = segment.c_first
        cdef double* low = NULL  # while it is the left joint
        cdef double* top = self.shapes + (j + 1) * width
        cdef double* right = self.shapes + (self.rows.K + 1) * width
        cdef int64_t tops = 0
        for i in range(segment.start, segment.stop):
            tops += closes[i]
        if tops == 1:
            return

        # Forwards: gather e x at the cuts, and eliminate.
        memset(top, 0, (tops - 1) * width * sizeof(double))
        for i in range(segment.start, segment.stop):
            if low:
                add(p, self.rows.e_low[i], self.rows.X + i * p, low + SLOPES)
            if top:
                add(p, self.rows.e_top[i], self.rows.X + i * p, top + SLOPES)
            if not closes[i]:
                continue
            if low:
                low[<int>RATIO], low[<int>PER_PIVOT] = self.rows.ratio[j], self.rows.per_pivot[j]
                low[<int>GRADIENT], low[<int>LEFT] = self.rows.step[j], s
                s *= low[<int>RATIO]
                if top:
                    add(p, low[<int>RATIO], low + SLOPES, top + SLOPES)
            j, tops = j + 1, tops - 1
            low, top = top, top + width if tops > 1 else NULL

        # Backwards: substitute.
        top = right
        for j in range(j - 1, segment.left, -1):
            low = self.shapes + j * width
            low[<int>DIAGONAL] = low[<int>PER_PIVOT] + low[<int>RATIO] ** 2 * top[<int>DIAGONAL]
            low[<int>GRADIENT] += low[<int>RATIO] * top[<int>GRADIENT]
            for k in range(LEFT, width):
                low[k] = low[<int>PER_PIVOT] * low[k] + low[<int>RATIO] * top[k]
            top = low

    cdef void add_segment(self, Segment* segment, Share* share) noexcept nogil:
        cdef const char* closes = self.rows.segments.closes
        cdef int64_t start = segment.start, stop, j = segment.left, i, level
        cdef const double* low = self.shapes
        cdef const double* top
        cdef Entry* entry
        share.scale = 0.0
        while start < segment.stop:
            stop, j = start + 1, j + 1
            while not closes[stop - 1]:
                stop += 1
            top = self.shapes + (j if stop < segment.stop else self.rows.K + 1) * self.width
            share.count = 0
            for i in range(start, stop):
                level = self.rows.codes[i] - 1
                if level < 0:
                    continue
                if share.lowest <= level < share.stop:
                    self.add_row(i, level, low, top)
                if not share.place[level]:
                    share.entries[share.count] = Entry(level, 0.0, 0.0, 0.0)
                    share.count += 1
                    share.place[level] = share.count
                entry = &share.entries[share.place[level] - 1]
                entry.e_low += self.rows.e_low[i]
                entry.e_top += self.rows.e_top[i]
            self.add_top(segment, share, low, top)
            start, low = stop, top

    cdef inline void add_row(
        self, int64_t i, int64_t level, const double* low, const double* top
    ) noexcept nogil:
        """What depends on the row's own gradient and dense columns."""
        cdef int64_t p = self.rows.p, k
        cdef const double* x = self.rows.X + i * p
        cdef double* line = self.joints.S + (p + level) * self.joints.P
        cdef double* g_beta = self.joints.g_beta
        cdef double e_low = self.rows.e_low[i], e_top = self.rows.e_top[i]
        g_beta[p + level] += (
            self.rows.g_eta[i] + e_low * low[<int>GRADIENT] + e_top * top[<int>GRADIENT])
        for k in range(p):
            line[k] += e_low * (x[k] - low[SLOPES + k]) + e_top * (x[k] - top[SLOPES + k])

    cdef void add_top(
        self, Segment* segment, Share* share, const double* low, const double* top
    ) noexcept nogil:
        """Pair the rows of one top with the earlier rows and with each other, and carry z on."""
        cdef int64_t p = self.rows.p, P = self.joints.P, a, b, k
        cdef double ratio = low[<int>RATIO], at_low, at_top
        cdef double* line
        cdef double* squares = self.joints.squares
        cdef double* z_left = self.joints.z + segment.left_joint * P
        cdef double* z_right = self.joints.z + segment.right_joint * P
        cdef Entry* entries = share.entries
        cdef Entry own
        for a in range(share.count):
            entries[a].passed = entries[a].e_top + ratio * entries[a].e_low
            share.place[entries[a].level] = 0
        for a in range(share.count):
            own = entries[a]
            if not share.lowest <= own.level < share.stop:
                continue
            k = p + own.level
            squares[k] += own.e_low + own.e_top
            z_left[k] += own.e_low * low[<int>LEFT] + own.e_top * top[<int>LEFT]
            z_right[k] += own.e_low * low[<int>RIGHT] + own.e_top * top[<int>RIGHT]
            line = self.joints.S + k * P + p
            at_low, at_top = own.e_low * low[<int>PER_PIVOT], own.passed * top[<int>DIAGONAL]
            for b in range(share.count):
                line[entries[b].level] -= 0.5 * (
                    at_low * entries[b].e_low + at_top * entries[b].passed)
            if share.scale != 0.0:
                self.rows.kernel.add_multiple(
                    self.n_levels, -share.scale * (at_low + ratio * at_top), share.z, line)

        # Multiplying z by the ratio would cost as much again, so that waits in `scale`.
        share.scale *= ratio
        if not 1e-30 < share.scale < 1e30:
            for k in range(self.n_levels):
                share.z[k] *= share.scale
            share.scale = 1.0
        for a in range(share.count):
            share.z[entries[a].level] += entries[a].passed / share.scale


cdef void _find_shapes(void* levels, int64_t item, int thread) noexcept nogil:
    cdef Batch* batch = &(<Levels>levels).rows.segments.batches[item]
    cdef int64_t s
    for s in range(batch.start, batch.stop):
        (<Levels>levels).find_shapes(&(<Levels>levels).rows.segments.items[s])


cdef void _add_levels(void* levels, int64_t part, int thread) noexcept nogil:
    cdef Share share = (<Levels>levels).shares[part]  # a copy, in no other thread's cache line
    cdef Segment* segments = (<Levels>levels).rows.segments.items
    cdef int64_t s
    memset(share.z, 0, (<Levels>levels).n_levels * sizeof(double))
    for s in range((<Levels>levels).batch.start, (<Levels>levels).batch.stop):
        (<Levels>levels).add_segment(&segments[s], &share)
