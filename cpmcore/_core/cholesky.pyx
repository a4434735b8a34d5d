"""Cholesky's method for the slopes: S = R'R, with R upper triangular.

Matrices are p x p, with padded rows. A few rows at a time are done plainly, and what they take off
the later rows is one product, so that nearly all the work of a wide fit falls to a kernel. LAPACK
would do, but its rounding varies with its threads, and from Cython it needs SciPy loaded.
"""

from libc.math cimport sqrt
from libc.string cimport memset

from cpmcore._core.links cimport kernels, padded
from cpmcore._core.watch cimport should_stop


cdef bint factor(
    int64_t p, double* S, const double* least, double* scratch, Watch* watch
) noexcept nogil:
    """Replace S by R. Fail on a pivot that is not over `least`."""
    cdef int64_t P = padded(p), start = 0, stop, a, b
    cdef double* row
    cdef double root
    while start < p:
        stop = min(start + ROWS, p)
        for a in range(start, stop):
            row = S + a * P
            if not row[a] > least[a]:
                return False
            root = sqrt(row[a])
            for b in range(a, p):
                row[b] /= root
            for b in range(a + 1, stop):
                add(p - b, -row[b], row + b, S + b * P + b)
        if stop < p:
            if should_stop(watch, 0, <double>ROWS * (p - stop) * (p - stop)):
                return False
            row = S + start * P + stop
            kernels().subtract_product(
                ROWS, p - stop, p - stop, row, NULL, row, S + stop * P + stop, P, scratch)
        start = stop
    return True


cdef void solve_lower(int64_t p, const double* R, double* x) noexcept nogil:
    """Replace x by inverse(R') x."""
    cdef int64_t P = padded(p), a
    for a in range(p):
        x[a] /= R[a * P + a]
        add(p - a - 1, -x[a], R + a * P + a + 1, x + a + 1)


cdef void solve_upper(int64_t p, const double* R, double* x) noexcept nogil:
    """Replace x by inverse(R) x."""
    cdef int64_t P = padded(p), a
    for a in range(p - 1, -1, -1):
        x[a] = (x[a] - dot(p - a - 1, R + a * P + a + 1, x + a + 1)) / R[a * P + a]


cdef void invert(int64_t p, double* R, double* W, double* V, double* scratch) noexcept nogil:
    """V = inverse(S) = W'W, where W = inverse(R'). V's rows are not padded, and R is lost."""
    cdef int64_t P = padded(p), start = 0, stop, a, b
    cdef double* rows
    memset(W, 0, p * P * sizeof(double))
    while start < p:
        stop, rows = min(start + ROWS, p), W + start * P
        for a in range(start, stop):
            W[a * P + a] = 1.0
            for b in range(a + 1):
                W[a * P + b] /= R[a * P + a]
            for b in range(a + 1, stop):
                add(a + 1, -R[a * P + b], W + a * P, W + b * P)
        if stop < p:
            kernels().subtract_product(
                ROWS, p - stop, stop, R + start * P + stop, NULL, rows, W + stop * P, P, scratch)
        # These rows of R have done their work, and the rows up to here now gather -V.
        memset(R + start * P, 0, (stop - start) * P * sizeof(double))
        kernels().subtract_product(stop - start, stop, stop, rows, NULL, rows, R, P, scratch)
        start = stop
    for a in range(p):
        for b in range(a, p):
            V[a * p + b] = V[b * p + a] = -R[a * P + b]
