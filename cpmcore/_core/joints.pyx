"""The small system that the segments leave: their joints and the slopes.

It has the form that likelihood.pyx describes, except that spans may tie any two joints. The joints
are eliminated in the same way, without subtraction, and Cholesky's method does the slopes.

Eliminating a joint ties together those that it was tied to. So a joint is never tied to one past
the end of every span that starts at or before it, and only that band of ties is kept.
"""

cimport cython
from libc.math cimport sqrt
from libc.stdlib cimport calloc, free, malloc
from libc.string cimport memset

from cpmcore._core.links cimport padded, SLACK
from cpmcore._core.segments cimport Batch, Segment
from cpmcore._core.watch cimport should_stop


@cython.final
cdef class Joints:
    def __cinit__(self, Segments segments not None, int64_t p):
        cdef int64_t m = segments.n_joints, P = padded(p)
        self.segments, self.m, self.p, self.P = segments, m, p, P
        self.band = _band(segments)
        self.size = self.band[m] + m * (3 + P) + P * (2 + P)
        self.memory = <double*>malloc((self.size + 1) * sizeof(double))
        if not self.memory:
            raise MemoryError
        self.c = self.memory
        self.e = self.c + self.band[m]
        self.g = self.e + m
        self.pivot = self.g + m
        self.z = self.pivot + m
        self.g_beta = self.z + m * P
        self.squares = self.g_beta + P
        self.S = self.squares + P

    def __dealloc__(self):
        free(self.memory)
        free(self.band)

    cdef bint assemble(self, const double* beta, const double* penalty) noexcept nogil:
        """Add up the segments, in order. Return whether all their pivots were positive."""
        cdef int64_t P = self.P, s, a, b, k
        cdef Segment* segment
        cdef Batch* batch
        memset(self.memory, 0, self.size * sizeof(double))
        self.decrement = 0.0
        for s in range(self.segments.n_batches):
            batch = &self.segments.batches[s]
            if not batch.definite:
                return False
            self.decrement += batch.decrement
            _add(P, 1.0, batch.g_beta, self.g_beta)
            _add(P, 1.0, batch.squares, self.squares)
            _add(P * P, 1.0, batch.S, self.S)
        for s in range(self.segments.count):
            segment = &self.segments.items[s]
            a, b = segment.left_joint, segment.right_joint
            self.c[self.band[a] + b - a - 1] += segment.c
            self.e[a] += segment.e_left
            self.e[b] += segment.e_right
            self.g[a] += segment.g_left
            self.g[b] += segment.g_right
            _add(P, 1.0, segment.z_left, self.z + a * P)
            _add(P, 1.0, segment.z_right, self.z + b * P)
        for k in range(self.p):
            self.g_beta[k] -= penalty[k] * beta[k]
            self.S[k * P + k] += penalty[k]
        return True

    cdef bint factor(self, double least_pivot, Watch* watch) noexcept nogil:
        """Eliminate everything, and find the Newton decrement. Fail on a pivot that is not
        positive, or for a slope is under `least_pivot` times that column's sum of squares."""
        cdef int64_t m = self.m, p = self.p, P = self.P, a, b, k, ties
        cdef double pivot, share
        cdef double* c
        cdef double* z
        cdef double* row
        for a in range(1, m):  # the first is -inf, not a parameter
            c, z, ties = self.c + self.band[a], self.z + a * P, self.band[a + 1] - self.band[a]
            pivot = self.e[a] + SLACK
            for k in range(ties):
                pivot += c[k]
            if not pivot > 0.0 or should_stop(watch, 0, <double>(ties + p) * (ties + p)):
                return False
            self.pivot[a] = pivot
            for k in range(ties):
                if c[k] != 0.0:
                    b, share = a + 1 + k, c[k] / pivot
                    self.e[b] += share * self.e[a]
                    self.g[b] += share * self.g[a]
                    _add(p, share, z, self.z + b * P)
                    _add(ties - k - 1, share, c + k + 1, self.c + self.band[b])
            self.decrement += self.g[a] * self.g[a] / pivot
            _add(p, self.g[a] / pivot, z, self.g_beta)
            for k in range(p):
                _add(p - k, -z[k] / pivot, z + k, self.S + k * P + k)

        for a in range(p):  # S = R'R, with g_beta carried along to become R'^-1 g_beta
            row = self.S + a * P
            if not row[a] > max(least_pivot * self.squares[a], 0.0):
                return False
            pivot = sqrt(row[a])
            for b in range(a, p):
                row[b] /= pivot
            self.g_beta[a] /= pivot
            self.decrement += self.g_beta[a] * self.g_beta[a]
            for b in range(a + 1, p):
                self.g_beta[b] -= row[b] * self.g_beta[a]
                _add(p - b, -row[b], row + b, self.S + b * P + b)
        return True

    cdef void solve(self, double* d_beta, double* d_cut) noexcept nogil:
        """The Newton step for the slopes, and for the cuts that are joints."""
        cdef int64_t m = self.m, p = self.p, P = self.P, a, b
        cdef const int64_t* joints = self.segments.joints
        cdef double total
        for a in range(p - 1, -1, -1):
            total = _dot(p - a - 1, self.S + a * P + a + 1, d_beta + a + 1)
            d_beta[a] = (self.g_beta[a] - total) / self.S[a * P + a]
        for a in range(m - 1, 0, -1):
            total = self.g[a] + _dot(p, self.z + a * P, d_beta)
            for b in range(self.band[a + 1] - self.band[a]):
                total += self.c[self.band[a] + b] * d_cut[joints[a + 1 + b]]
            d_cut[joints[a]] = total / self.pivot[a]

    cdef void invert(self, double* beta_cov) noexcept nogil:
        """The inverse of the Schur complement, p x p, from the last row up: R V = R'^-1."""
        cdef int64_t p = self.p, a, b
        cdef double* row
        cdef double total
        for a in range(p - 1, -1, -1):
            row = self.S + a * self.P
            for b in range(p - 1, a - 1, -1):
                total = _dot(p - a - 1, row + a + 1, beta_cov + b * p + a + 1)
                total = ((1.0 / row[a] if a == b else 0.0) - total) / row[a]
                beta_cov[a * p + b] = beta_cov[b * p + a] = total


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


cdef inline void _add(int64_t n, double times, const double* x, double* y) noexcept nogil:
    cdef int64_t k
    for k in range(n):
        y[k] += times * x[k]


cdef inline double _dot(int64_t n, const double* x, const double* y) noexcept nogil:
    cdef int64_t k
    cdef double total = 0.0
    for k in range(n):
        total += x[k] * y[k]
    return total
