"""The small system that the segments leave: their joints and the slopes.

It has the form that likelihood.pyx describes, except that spans may tie any two joints. The joints
are eliminated in the same way, without subtraction, and Cholesky's method does the slopes.
"""

from libc.math cimport sqrt
from libc.stdlib cimport free, malloc
from libc.string cimport memset

from cpmcore._core.links cimport padded, SLACK
from cpmcore._core.segments cimport Segment


cdef class Joints:
    def __cinit__(self, Segments segments not None, int64_t p):
        cdef int64_t m = segments.n_joints, P = padded(p)
        self.segments, self.m, self.p, self.P = segments, m, p, P
        self.size = m * (m + 3 + P) + P * (2 + P)
        self.memory = <double*>malloc((self.size + 1) * sizeof(double))
        if not self.memory:
            raise MemoryError
        self.c = self.memory
        self.e = self.c + m * m
        self.g = self.e + m
        self.pivot = self.g + m
        self.z = self.pivot + m
        self.g_beta = self.z + m * P
        self.squares = self.g_beta + P
        self.S = self.squares + P

    def __dealloc__(self):
        free(self.memory)

    cdef bint assemble(self, const double* beta, const double* penalty) noexcept nogil:
        """Add up the segments, in order. Return whether all their pivots were positive."""
        cdef int64_t P = self.P, s, a, b, k
        cdef Segment* segment
        memset(self.memory, 0, self.size * sizeof(double))
        self.decrement = 0.0
        for s in range(self.segments.count):
            segment = &self.segments.items[s]
            if not segment.definite:
                return False
            a, b = segment.left_joint, segment.right_joint
            self.decrement += segment.decrement
            self.c[a * self.m + b] += segment.c
            self.e[a] += segment.e_left
            self.e[b] += segment.e_right
            self.g[a] += segment.g_left
            self.g[b] += segment.g_right
            _add(P, 1.0, segment.z_left, self.z + a * P)
            _add(P, 1.0, segment.z_right, self.z + b * P)
            _add(P, 1.0, segment.g_beta, self.g_beta)
            _add(P, 1.0, segment.squares, self.squares)
            _add(P * P, 1.0, segment.S, self.S)
        for k in range(self.p):
            self.g_beta[k] -= penalty[k] * beta[k]
            self.S[k * P + k] += penalty[k]
        return True

    cdef bint factor(self, double least_pivot) noexcept nogil:
        """Eliminate everything, and find the Newton decrement. Fail on a pivot that is not
        positive, or for a slope is under `least_pivot` times that column's sum of squares."""
        cdef int64_t m = self.m, p = self.p, P = self.P, a, b, k
        cdef double pivot, share
        cdef double* c
        cdef double* z
        cdef double* row
        for a in range(m):
            if self.segments.joints[a] == 0:
                continue  # cut[0] is -inf, not a parameter
            c, z = self.c + a * m, self.z + a * P
            pivot = self.e[a] + SLACK
            for b in range(a + 1, m):
                pivot += c[b]
            if not pivot > 0.0:
                return False
            self.pivot[a] = pivot
            for b in range(a + 1, m):
                if c[b] != 0.0:
                    share = c[b] / pivot
                    self.e[b] += share * self.e[a]
                    self.g[b] += share * self.g[a]
                    _add(p, share, z, self.z + b * P)
                    _add(m - b - 1, share, c + b + 1, self.c + b * m + b + 1)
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
        for a in range(m - 1, -1, -1):
            if joints[a] == 0:
                continue
            total = self.g[a] + _dot(p, self.z + a * P, d_beta)
            for b in range(a + 1, m):
                total += self.c[a * m + b] * d_cut[joints[b]]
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
