"""The outcome's distribution without covariates, from which the cuts start."""

from libc.math cimport INFINITY
from libc.stdint cimport int64_t
from libc.string cimport memset

from cpmcore._threads.buffers cimport doubles, integers, new_doubles
from cpmcore._core.links cimport inverse

from cpmcore._core.links import LINKS


def masses(problem):
    """K + 1 numbers: for each stratum, its categories' product-limit masses and then their sum.

    A row that is open below passes its weight to the rows before it, and one that is open above
    to the rows after it. That is Kaplan and Meier's estimate if all rows are open the same way, and
    near the maximum otherwise. Spans are left out.
    """
    cdef int64_t n = len(problem.first), K = problem.n_categories, start = 0, stop, s
    strata = problem.strata
    cdef int64_t count = 2 if strata is None else len(strata)
    cdef int64_t[2] whole = [0, K + 1]
    cdef const int64_t* bounds = whole
    if strata is not None:
        bounds = integers(strata, count)
    cdef const int64_t* first = integers(problem.first, n)
    cdef const int64_t* last = integers(problem.last, n)
    cdef const double* weights = doubles(problem.weights, n)
    result = new_doubles(K + 1)
    cdef double* mass = doubles(result, K + 1)
    with nogil:
        for s in range(count - 1):
            stop = start if s < count - 2 else n
            while stop < n and (first[stop] < bounds[s + 1]
                                or _is_whole_stratum(first[stop], last[stop], bounds, count)):
                stop += 1
            _product_limit(start, stop, first, last, weights, bounds[s], bounds[s + 1] - 2, mass)
            start = stop
    return result


cdef bint _is_whole_stratum(
    int64_t first, int64_t last, const int64_t* bounds, int64_t stop
) noexcept nogil:
    cdef int64_t start = 0, middle
    while stop - start > 1:
        middle = (start + stop) // 2
        start, stop = (start, middle) if bounds[middle] > first else (middle, stop)
    return first == bounds[start] and last == bounds[start + 1] - 2


cdef void _product_limit(
    int64_t start, int64_t stop, const int64_t* first, const int64_t* last, const double* weights,
    int64_t lowest, int64_t highest, double* mass
) noexcept nogil:
    """The masses of the categories lowest, ..., highest from these rows, and their sum."""
    cdef double before = 0.0, after = 0.0, scale = 1.0, total = 0.0, w
    cdef int64_t i
    cdef bint counted = False  # `after`, which only a row that is open above needs
    # Fresh zeros from NumPy would fault twice a page: when read, and again when added to.
    memset(mass + lowest, 0, (highest + 1 - lowest) * sizeof(double))
    for i in range(start, stop):
        if not lowest <= first[i] <= highest:
            continue
        w = weights[i] if weights else 1.0
        if first[i] == last[i]:
            mass[first[i]] += w * scale
            total += w * scale
            before += w
            after -= w
        elif first[i] == lowest and last[i] < highest:
            if before > 0.0:
                scale *= before / (before + w)
            before += w
        elif first[i] > lowest and last[i] == highest:
            if not counted:
                counted, after = True, _not_below(i, stop, first, last, weights, lowest, highest)
            if after > w:
                scale *= after / (after - w)
            after -= w
    mass[highest + 1] = total


cdef double _not_below(
    int64_t start, int64_t stop, const int64_t* first, const int64_t* last, const double* weights,
    int64_t lowest, int64_t highest
) noexcept nogil:
    """The weight of those of the rows that are measured or open above."""
    cdef double total = 0.0
    cdef int64_t i
    for i in range(start, stop):
        if lowest <= first[i] <= highest:
            if first[i] == last[i] or (first[i] > lowest and last[i] == highest):
                total += weights[i] if weights else 1.0
    return total


def cuts_of(link, masses, strata=None, double slack=0.0):
    """The cuts that give these masses at eta = 0. With `slack`, they are interpolated wherever the
    nearer tail's probability changes by less than that share."""
    cdef int code = LINKS.index(link)
    cdef int64_t size = len(masses), count = 0 if strata is None else len(strata), s
    cdef const int64_t* bounds = integers(strata, count)
    cdef const double* mass = doubles(masses, size)
    result = new_doubles(size)
    cdef double* cut = doubles(result, size)
    with nogil:
        if not bounds:
            _cuts_of(code, size - 1, mass, cut, slack)
        for s in range(count - 1):
            _cuts_of(code, bounds[s + 1] - bounds[s] - 1, mass + bounds[s], cut + bounds[s], slack)
    return result


cdef void _cuts_of(
    int link, int64_t K, const double* mass, double* cut, double slack
) noexcept nogil:
    cdef double under = 0.0, over = 0.0, total = mass[K], since = 0.0, slope
    cdef int64_t j, i, knot = 0  # the last cut that was computed, and `since` the mass over it
    for j in range(K - 1, 0, -1):
        over += mass[j]
        cut[j] = over
    for j in range(1, K):
        under += mass[j - 1]
        since += mass[j - 1]
        if knot and j < K - 1 and 0.0 < since + mass[j] < slack * min(under, cut[j + 1]):
            continue
        cut[j] = inverse(link, under / total, cut[j] / total)
        if j > knot + 1:
            slope = (cut[j] - cut[knot]) / since
            for i in range(knot + 1, j):
                cut[i] = cut[i - 1] + slope * mass[i - 1]
        knot, since = j, 0.0
    cut[0], cut[K] = -INFINITY, INFINITY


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
