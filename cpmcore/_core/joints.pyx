"""The small system that the segments leave: their joints and the slopes.

It has the form that chain.pyx describes, except that spans may tie any two joints. The joints
are eliminated in the same way, without subtraction, and Cholesky's method does the slopes.

Eliminating a joint ties together those that it was tied to. So a joint is never tied to one past
the end of every span that starts at or before it, and only that band of ties is kept.
"""

cimport cython
from libc.stdlib cimport calloc, free, malloc
from libc.string cimport memcpy, memset

from cpmcore._core cimport cholesky
from cpmcore._core.cholesky cimport add, dot
from cpmcore._core.links cimport BLOCK, kernels, padded, scratch_size, SLACK
from cpmcore._core.segments cimport Batch, Segment
from cpmcore._core.watch cimport should_stop


@cython.final
cdef class Joints:
    def __cinit__(self, Segments segments not None, int64_t dense, int64_t p):
        cdef int64_t m = segments.n_joints, P = padded(p)
        self.segments, self.m, self.dense, self.p, self.P = segments, m, dense, p, P
        self.band = _band(segments)
        self.size = self.band[m] + m * (3 + P) + P * (2 + P)
        self.memory = <double*>malloc((self.size + scratch_size(p) + P * P) * sizeof(double))
        if not self.memory:
            raise MemoryError
        self.c = self.memory
        self.e = self.c + self.band[m]
        self.g = self.e + m
        self.per_pivot = self.g + m
        self.z = self.per_pivot + m
        self.g_beta = self.z + m * P
        self.squares = self.g_beta + P
        self.S = self.squares + P
        self.scratch = self.S + P * P

    def __dealloc__(self):
        free(self.memory)
        free(self.band)

    cdef bint assemble(self, bint fresh) noexcept nogil:
        """Add up the segments, in order. Return whether all their pivots were positive. Unless
        `fresh`, S is left as it was last factored, here and in the steps that follow."""
        cdef int64_t P = self.P, p = self.dense, s, a, b, k
        cdef Segment* segment
        cdef Batch* batch
        memset(self.memory, 0, (self.size - (0 if fresh else P * P)) * sizeof(double))
        self.fresh, self.decrement = fresh, 0.0
        for s in range(self.segments.n_batches):
            batch = &self.segments.batches[s]
            if not batch.definite:
                return False
            self.decrement += batch.decrement
            add(p, 1.0, batch.g_beta, self.g_beta)
            for k in range(p if fresh else 0):
                self.squares[k] += batch.S[k * padded(p) + k] + batch.explained[k]
                add(p - k, 1.0, batch.S + k * padded(p) + k, self.S + k * P + k)
        for s in range(self.segments.count):
            segment = &self.segments.items[s]
            a, b = segment.left_joint, segment.right_joint
            self.c[self.band[a] + b - a - 1] += segment.c
            self.e[a] += segment.e_left
            self.e[b] += segment.e_right
            self.g[a] += segment.g_left
            self.g[b] += segment.g_right
            add(p, 1.0, segment.z_left, self.z + a * P)
            add(p, 1.0, segment.z_right, self.z + b * P)
        return True

    cdef void penalize(self, const double* beta, const double* penalty) noexcept nogil:
        cdef int64_t k
        for k in range(self.p):
            self.g_beta[k] -= penalty[k] * beta[k]
            if self.fresh:
                self.S[k * self.P + k] += penalty[k]

    cdef bint factor(self, double least_pivot, Watch* watch) noexcept nogil:
        """Eliminate everything, and find the Newton decrement. Fail on a pivot that is not
        positive, or for a slope is under `least_pivot` times that column's sum of squares."""
        cdef int64_t m = self.m, p = self.p, P = self.P, a, b, k, ties
        cdef double pivot, share
        cdef double* c
        cdef double* z
        for a in range(1, m):  # the first is -inf, not a parameter
            c, z, ties = self.c + self.band[a], self.z + a * P, self.band[a + 1] - self.band[a]
            pivot = self.e[a] + SLACK
            for k in range(ties):
                pivot += c[k]
            if not pivot > 0.0 or should_stop(watch, 0, <double>ties * (ties + p)):
                return False
            self.per_pivot[a] = 1.0 / pivot
            for k in range(ties):
                if c[k] != 0.0:
                    b, share = a + 1 + k, c[k] / pivot
                    self.e[b] += share * self.e[a]
                    self.g[b] += share * self.g[a]
                    add(p, share, z, self.z + b * P)
                    add(ties - k - 1, share, c + k + 1, self.c + self.band[b])
            self.decrement += self.g[a] * self.g[a] / pivot
            add(p, self.g[a] / pivot, z, self.g_beta)

        if self.fresh and not self.factor_slopes(least_pivot, watch):
            return False
        cholesky.solve_lower(p, self.S, self.g_beta)
        self.decrement += dot(p, self.g_beta, self.g_beta)
        return True

    cdef bint factor_slopes(self, double least_pivot, Watch* watch) noexcept nogil:
        cdef int64_t m = self.m, p = self.p, P = self.P, a = 1, k
        cdef double* z
        while a < m:
            z = self.z + a * P
            kernels().subtract_product(
                min(m - a, <int64_t>BLOCK), p, p, z, self.per_pivot + a, z, self.S, P, self.scratch)
            a += BLOCK
        for k in range(p):
            self.squares[k] = max(least_pivot * self.squares[k], 0.0)
        return cholesky.factor(p, self.S, self.squares, self.scratch, watch)

    cdef void solve(self, double* d_beta, double* d_cut) noexcept nogil:
        """The Newton step for the slopes, and for the cuts that are joints."""
        cdef int64_t m = self.m, p = self.p, P = self.P, a, b
        cdef const int64_t* joints = self.segments.joints
        cdef double total
        memcpy(d_beta, self.g_beta, p * sizeof(double))
        cholesky.solve_upper(p, self.S, d_beta)
        for a in range(m - 1, 0, -1):
            total = self.g[a] + dot(p, self.z + a * P, d_beta)
            for b in range(self.band[a + 1] - self.band[a]):
                total += self.c[self.band[a] + b] * d_cut[joints[a + 1 + b]]
            d_cut[joints[a]] = total * self.per_pivot[a]

    cdef void invert(self, double* beta_cov) noexcept nogil:
        """The inverse of the Schur complement, p x p. This uses up the factor."""
        cholesky.invert(self.p, self.S, self.scratch + scratch_size(self.p), beta_cov, self.scratch)


cdef int64_t* _band(Segments segments) except NULL:
    cdef int64_t m = segments.n_joints, s, a, reach = 0
    cdef int64_t* band = <int64_t*>calloc(m + 1, sizeof(int64_t))
    if not band:
        raise MemoryError
    for s in range(segments.count):  # first the farthest joint that each is tied to
        a = segments.items[s].left_joint
        band[a + 1] = max(band[a + 1], segments.items[s].right_joint)
    for a in range(m):
        reach = max(reach, band[a + 1], a)
        band[a + 1] = band[a] + reach - a
    return band
