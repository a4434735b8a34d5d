"""A start for the slopes, by least squares on the outcome's ranks.

Give each row the score q = G(u), where u is the middle of the marginal probabilities that it
covers. The latent outcome eta + error is about a multiple of q: the multiple at which the residuals
of q on X have the variance of the link's errors. That saves one or two Newton steps.

It is for the logit and the probit. Under the loglogs, one row with a far eta would cost many steps.
"""

from libc.math cimport M_PI, sqrt
from libc.stdint cimport int64_t
from libc.string cimport memset

from cpmcore._core cimport cholesky
from cpmcore._core.buffers cimport doubles, integers, new_doubles, new_room
from cpmcore._core.cholesky cimport add, dot
from cpmcore._core.links cimport BLOCK, inverse, kernels, padded
from cpmcore._core.watch cimport Watch

from cpmcore._core.links import LINKS

cdef enum:
    FEWEST_ROWS = 20  # for each slope
    ENOUGH_ROWS = 100  # for each slope; from here on, some are skipped
    WIDEST_STRIDE = 4

cdef int64_t MOST_COLUMNS = cholesky.ROWS  # which need no scratch. Wider fits gain little.
cdef double[2] VARIANCE = [M_PI**2 / 3, 1.0]  # of the errors of the first two links
cdef double MOST_EXPLAINED = 0.95  # nearer to 1, the multiple is mostly noise
cdef double LEAST_PIVOT = 1e-6


cdef struct Sums:  # over the rows, with their weights
    double total, q, q2
    double* x  # (P,)
    double* xq  # (P,)
    double* xx  # (P, P)


def regress(problem, masses, cuts):
    """Cuts and slopes, given the marginal's masses and cuts. None unless the problem is a plain
    one, with rows enough to leave no slope in doubt."""
    cdef int64_t n = len(problem.first), p = problem.X.shape[1], P = padded(p), a, b
    cdef int64_t K = problem.n_categories, size = (P + 3) * P
    cdef int link = LINKS.index(problem.link)
    if not (0 < p <= min(n // FEWEST_ROWS, MOST_COLUMNS) and link < 2):
        return None
    for option in problem.offset, problem.penalty, problem.strata, problem.factor:
        if option is not None:
            return None
    cdef int64_t stride = min(1 + n // (ENOUGH_ROWS * p), <int64_t>WIDEST_STRIDE)
    cdef const double* cut = doubles(cuts, K + 1)
    work, new_cuts, slopes = new_room(size), new_doubles(K + 1), new_doubles(p)
    cdef double* least = <double*>work.start
    cdef Sums sums = Sums(0.0, 0.0, 0.0, least + P, least + 2 * P, least + 3 * P)
    memset(least, 0, size * sizeof(double))
    _add_rows(
        link, n, p, stride, doubles(problem.X, n * p), integers(problem.first, n),
        integers(problem.last, n), doubles(problem.weights, n), doubles(masses, K + 1), cut, K,
        &sums)

    for a in range(p):  # to sums about the means
        least[a] = LEAST_PIVOT * sums.xx[a * P + a]
        sums.xq[a] -= sums.x[a] * sums.q / sums.total
        add(p - a, -sums.x[a] / sums.total, sums.x + a, sums.xx + a * P + a)
    cdef Watch watch = Watch(0.0, False)
    if not cholesky.factor(p, sums.xx, least, NULL, &watch):
        return None
    cholesky.solve_lower(p, sums.xx, sums.xq)
    cdef double squares = sums.q2 - sums.q * sums.q / sums.total
    cdef double explained = dot(p, sums.xq, sums.xq) / squares
    if not 0.0 <= explained < MOST_EXPLAINED:
        return None
    cholesky.solve_upper(p, sums.xx, sums.xq)

    # Ties and limits flatten the scores, whose variance would otherwise be that of the errors.
    cdef double flattening = squares / sums.total / VARIANCE[link]
    cdef double stretch = sqrt(1.0 + explained / (1.0 - explained) / flattening)
    cdef double* beta = doubles(slopes, p)
    for a in range(p):
        beta[a] = sums.xq[a] / sqrt(1.0 - explained) / flattening
    cdef double shift = dot(p, sums.x, beta) / sums.total
    cdef double* moved = doubles(new_cuts, K + 1)
    for b in range(K + 1):
        moved[b] = stretch * cut[b] + shift
    return new_cuts, slopes


cdef void _add_rows(
    int link, int64_t n, int64_t p, int64_t stride, const double* X, const int64_t* first,
    const int64_t* last, const double* weights, const double* mass, const double* cut, int64_t K,
    Sums* sums
) noexcept nogil:
    cdef double w[BLOCK]
    cdef double wq[BLOCK]
    cdef double q, tail_q = 0.0, under = 0.0, total = 0.0, total_q = 0.0, total_q2 = 0.0, weight
    cdef int64_t start = stride // 2, size, i, k, j = 0, seen = -1
    while start < n:
        size = min(<int64_t>BLOCK, (n - start + stride - 1) // stride)
        for k in range(size):
            i = start + k * stride
            weight = weights[i] if weights else 1.0
            if first[i] > 0 and last[i] < K - 1:
                q = 0.5 * (cut[first[i]] + cut[last[i] + 1])
            elif first[i] == 0 and last[i] == K - 1:
                q = weight = 0.0
            else:  # open at one end. These come in the order of their finite cuts.
                if seen != first[i] * K + last[i]:
                    seen = first[i] * K + last[i]
                    while j < (first[i] or last[i] + 1):
                        under += mass[j]
                        j += 1
                    q = 0.5 * (under / mass[K] + (first[i] > 0))
                    tail_q = inverse(link, q, 1.0 - q)
                q = tail_q
            w[k], wq[k] = weight, weight * q
            total, total_q, total_q2 = total + weight, total_q + wq[k], total_q2 + wq[k] * q
        kernels().add_rows(size, p, X + start * p, stride * p, w, sums.x)
        kernels().add_rows(size, p, X + start * p, stride * p, wq, sums.xq)
        kernels().add_squares(size, p, X + start * p, stride * p, w, sums.xx)
        start += size * stride
    sums.total, sums.q, sums.q2 = total, total_q, total_q2
