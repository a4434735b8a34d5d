"""The outcome's distribution without covariates, from which the cuts start."""

import numpy as np

from libc.math cimport INFINITY
from libc.stdint cimport int64_t
from libc.string cimport memset

from cpmcore._core.buffers cimport doubles, empty, integers
from cpmcore._core.links cimport inverse

from cpmcore._core.links import LINKS


def masses(problem):
    """K + 1 numbers: the product-limit masses of the categories, and then their sum.

    A row that is open below passes its weight to the rows before it, and one that is open above
    to the rows after it. That is Kaplan and Meier's estimate if all rows are open the same way, and
    near the maximum otherwise. Spans are left out.
    """
    cdef int64_t n = len(problem.first), K = problem.n_categories, i
    cdef const int64_t* first = integers(problem.first, n)
    cdef const int64_t* last = integers(problem.last, n)
    cdef const double* weights = doubles(problem.weights, n)
    cdef double before = 0.0, after = 0.0, scale = 1.0, total = 0.0, w
    result = empty(np, K + 1, float)
    cdef double* mass = doubles(result, K + 1)
    with nogil:
        # Fresh zeros from NumPy would fault twice a page: when read, and again when added to.
        memset(mass, 0, K * sizeof(double))
        for i in range(n):
            if first[i] == last[i] or (first[i] > 0 and last[i] == K - 1):
                after += weights[i] if weights else 1.0
        for i in range(n):
            w = weights[i] if weights else 1.0
            if first[i] == last[i]:
                mass[first[i]] += w * scale
                total += w * scale
                before += w
                after -= w
            elif first[i] == 0 and last[i] < K - 1:
                if before > 0.0:
                    scale *= before / (before + w)
                before += w
            elif first[i] > 0 and last[i] == K - 1:
                if after > w:
                    scale *= after / (after - w)
                after -= w
        mass[K] = total
    return result


def cuts_of(link, masses):
    """The cuts that give these masses at eta = 0."""
    cdef int code = LINKS.index(link)
    cdef int64_t K = len(masses) - 1, j
    cdef const double* mass = doubles(masses, K + 1)
    cdef double under = 0.0, over = 0.0, total = mass[K]
    result = empty(np, K + 1, float)
    cdef double* cut = doubles(result, K + 1)
    with nogil:
        for j in range(K - 1, 0, -1):
            over += mass[j]
            cut[j] = over
        for j in range(1, K):
            under += mass[j - 1]
            cut[j] = inverse(code, under / total, cut[j] / total)
        cut[0], cut[K] = -INFINITY, INFINITY
    return result


def refine(double[::1] mass, const double[::1] coarse_mass, const double[::1] coarse_cut):
    """Turn `mass` into cuts, in place, by linear interpolation of a fit with fewer categories
    (three at least) against the cumulative probability."""
    cdef int64_t K = mass.shape[0] - 1, coarse_K = coarse_mass.shape[0] - 1, j, k = 1
    cdef double scale = coarse_mass[coarse_K] / mass[K], under = 0.0, knot = coarse_mass[0]
    cdef double slope = (coarse_cut[2] - coarse_cut[1]) / coarse_mass[1], following = mass[0]
    with nogil:
        for j in range(1, K):
            under += scale * following
            following = mass[j]
            while k < coarse_K - 2 and under > knot + coarse_mass[k]:
                knot += coarse_mass[k]
                k += 1
                slope = (coarse_cut[k + 1] - coarse_cut[k]) / coarse_mass[k]
            mass[j] = coarse_cut[k] + slope * (under - knot)
        mass[0], mass[K] = -INFINITY, INFINITY
