"""Algebra with a tridiagonal matrix in the form of springs, for what is computed after a fit.

Cut j is tied to the ground with stiffness e[j], and to cut j + 1 with c[j]. Eliminating from the
left hands cut j + 1 the share up[j] of what cut j holds; from the right, cut j - 1 gets down[j].
The inverse G is then semiseparable: G[j, k] = up[j] up[j + 1] ... up[k - 1] G[k, k] for j < k.
"""

import numpy as np

from libc.math cimport exp, log
from libc.stdint cimport int64_t

from cpmcore._core.links cimport SLACK


def factor(const double[::1] e, const double[::1] c):
    """Return up, down, the reciprocals of the pivots from the left, and the diagonal of G."""
    cdef int64_t m = e.shape[0], j
    result = np.zeros((4, m))
    cdef double[::1] up = result[0], down = result[1], per_pivot = result[2], diagonal = result[3]
    cdef double held = 0.0, t  # the stiffness with which the eliminated cuts hold this one
    with nogil:
        for j in range(m):
            diagonal[j] = t = e[j] + SLACK + held
            per_pivot[j] = 1.0 / (t + c[j])
            up[j] = c[j] * per_pivot[j]
            held = t * up[j]
        held = 0.0
        for j in range(m - 1, -1, -1):
            diagonal[j] = 1.0 / (diagonal[j] + held)
            if j:
                t = e[j] + SLACK + held
                down[j] = c[j - 1] / (t + c[j - 1])
                held = t * down[j]
    return tuple(result)


def solve(const double[::1] up, const double[::1] per_pivot, double[:, ::1] B):
    """Replace B by G B."""
    cdef int64_t m = B.shape[0], q = B.shape[1], j, k
    if q == 1:
        with nogil:
            _solve_one(&up[0], &per_pivot[0], &B[0, 0], m)
        return
    with nogil:
        for j in range(1, m):
            for k in range(q):
                B[j, k] += up[j - 1] * B[j - 1, k]
        for k in range(q):
            B[m - 1, k] *= per_pivot[m - 1]
        for j in range(m - 2, -1, -1):
            for k in range(q):
                B[j, k] = per_pivot[j] * B[j, k] + up[j] * B[j + 1, k]


cdef void _solve_one(const double* up, const double* per_pivot, double* b,
                     int64_t m) noexcept nogil:
    """With one column, the running value stays in a register instead of waiting on the memory."""
    cdef int64_t j
    cdef double x = b[0]
    for j in range(1, m):
        b[j] = x = b[j] + up[j - 1] * x
    b[m - 1] = x = x * per_pivot[m - 1]
    for j in range(m - 2, -1, -1):
        b[j] = x = per_pivot[j] * b[j] + up[j] * x


def scatter(const int64_t[::1] cuts, const double[::1] times, const double[:, ::1] X,
            double[:, ::1] B):
    """Add times[i] X[i] to B[cuts[i]], for every row i."""
    cdef int64_t i, k, j
    with nogil:
        for i in range(X.shape[0]):
            j = cuts[i]
            for k in range(X.shape[1]):
                B[j, k] += times[i] * X[i, k]


def sweep_clusters(const int64_t[:] top, const int64_t[:] cluster, int64_t n_clusters,
                   const double[:] a, const double[:] b, const double[:] up,
                   const double[:] diagonal):
    """One of the two sweeps behind the cluster-robust variances of all cuts.

    Rows come in order of `top`. Row i adds a[i] to its cluster's sum F at that cut, and every F
    shrinks by up[j] from cut j to the next. Return for each cut j the sum over clusters of F^2,
    and the sum over rows with top j of b[i] G[j - 1, j - 1] F, with F as it was at j - 1.
    """
    cdef int64_t n = top.shape[0], m = up.shape[0], start = 0, stop, i, j, g
    result = np.zeros((2, m))
    cdef double[::1] squares = result[0], crossed = result[1]
    # A cluster's F is brought up to date only when it is needed, from the log of the product of
    # `up` now and when it was last touched.
    cdef double[::1] F = np.zeros(n_clusters), touched = np.zeros(n_clusters)
    cdef double now = 0.0, total = 0.0, share
    with nogil:
        for j in range(1, m):
            stop = start
            while stop < n and top[stop] <= j:
                g = cluster[stop]
                if F[g] != 0.0:
                    F[g] *= exp(now - touched[g])
                touched[g] = now
                crossed[j] += b[stop] * diagonal[j - 1] * F[g]
                stop += 1
            share = max(up[j - 1], 1e-30)
            now += log(share)
            total *= share * share
            for i in range(start, stop):
                g = cluster[i]
                F[g] *= exp(now - touched[g])
                touched[g] = now
                total += a[i] * (2.0 * F[g] + a[i])
                F[g] += a[i]
            squares[j] = total
            start = stop
    return tuple(result)
