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
from cpmcore._threads.buffers cimport doubles, integers, new_doubles, new_room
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


cdef struct Rows:  # as in Problem, with the marginal's masses and cuts
    int64_t n, p, K
    const double* X
    const int64_t* first
    const int64_t* last
    const double* weights
    const double* mass
    const double* cut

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
    cdef Rows rows = Rows(
        n, p, K, doubles(problem.X, n * p), integers(problem.first, n), integers(problem.last, n),
        doubles(problem.weights, n), doubles(masses, K + 1), cut)
    with nogil:
        _add_rows(link, rows, stride, &sums)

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


cdef void _add_rows(int link, Rows rows, int64_t stride, Sums* sums) noexcept nogil:
    cdef double w[BLOCK]
    cdef double wq[BLOCK]
    cdef const double* X
    cdef double q, u, total = 0.0, total_q = 0.0, total_q2 = 0.0
    cdef double under = 0.0, open_q = 0.0  # the mass under cut j; the score of the range `seen`
    cdef int64_t p = rows.p, K = rows.K, start = stride // 2, j = 0, seen = -1
    cdef int64_t size, i, k, low, high
    while start < rows.n:
        size = min(<int64_t>BLOCK, (rows.n - start + stride - 1) // stride)
        for k in range(size):
            i = start + k * stride
            low, high = rows.first[i], rows.last[i] + 1
            w[k] = rows.weights[i] if rows.weights else 1.0
            if 0 < low and high < K:
                q = 0.5 * (rows.cut[low] + rows.cut[high])
            elif low == 0 and high == K:
                q = w[k] = 0.0
            else:  # open at one end. These come in the order of their finite cuts.
                if seen != low * K + high:
                    while j < (low or high):
                        under += rows.mass[j]
                        j += 1
                    u = 0.5 * (under / rows.mass[K] + (low > 0))
                    seen, open_q = low * K + high, inverse(link, u, 1.0 - u)
                q = open_q
            wq[k] = w[k] * q
            total, total_q, total_q2 = total + w[k], total_q + wq[k], total_q2 + wq[k] * q
        X = rows.X + start * p
        kernels().add_rows(size, p, X, stride * p, w, sums.x)
        kernels().add_rows(size, p, X, stride * p, wq, sums.xq)
        kernels().add_squares(size, p, X, stride * p, w, sums.xx)
        start += size * stride
    sums.total, sums.q, sums.q2 = total, total_q, total_q2
