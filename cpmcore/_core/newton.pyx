"""Newton's method with a line search, run without the GIL.

One pass over the rows serves both the line search and the next step, so a step that is accepted
at full length, as nearly all are, costs one `evaluate` and one `substitute`.

With many columns, a pass spends nearly all its time on the slopes' information S. So each step is
followed by a few that *coast* on the same S. Only a step with a fresh S can end the fit.
"""

import numpy as np

from libc.math cimport fabs, isfinite, NAN, sqrt
from libc.stdint cimport int64_t
from libc.string cimport memcpy, memset

from cpmcore._threads.buffers cimport doubles, new_doubles, new_room
from cpmcore._core.joints cimport Joints
from cpmcore._core.levels cimport Levels
from cpmcore._core.likelihood cimport Likelihood
from cpmcore._core.line_search cimport is_enough, longest_step, MOST_TRIALS, rounding, shortening
from cpmcore._core.links cimport PAD, padded
from cpmcore._threads.parallel cimport parallel_for, part_start
from cpmcore._core.segments cimport Batch
from cpmcore._core.tails cimport settle_tails

from cpmcore._core.problem import Solution, Status

cdef enum:  # the values of Status
    CONVERGED, OUT_OF_STEPS, STALLED, SINGULAR, BAD_START

cdef enum:
    WIDE = 64  # dense columns, from which coasting pays
    MOST_COASTS = 3

_SETTLE_FROM = 4000  # rows, from which it pays to settle the tails

cdef double NO_PIVOT = 1e-13  # a relative pivot that rounding alone could have left
cdef double FAR = 0.01  # a cut's move that the last step may not make unchecked
cdef double NARROW = 1.0  # a gap, up to which a row in it has a probability about in proportion
cdef double LEAST_STIFFENING = 4.0**-10
cdef tuple STATUSES = tuple(Status)


cdef struct Point:
    double* cut  # (K + 1,)
    double* beta  # (P,)
    double loglik, objective


cdef struct Move:
    const double* cut
    const double* step
    double* moved
    double t
    int64_t size, parts


cdef class Newton:
    cdef Likelihood likelihood
    cdef Joints joints
    cdef Levels levels  # None without a factor
    cdef Point here, trial, step
    cdef double* penalty
    cdef double total_weight, small_decrement
    cdef bint settled  # these two as in Batch, over all rows
    cdef double gap_shrink
    cdef bint exact  # whether `joints` holds the true information at `here`, factored
    cdef double stiffening  # the share of the full remedy to give information that is not definite
    cdef bint heavy_tails
    cdef bint may_coast, may_bend, may_settle
    cdef bint bent  # whether the step under way is
    cdef int n_iter

    cdef int run(self, int max_iter, double first_pivot) noexcept nogil:
        cdef double before = self.total_weight  # the decrement of the last step
        self.stiffening = 1.0
        self.evaluate(&self.here, 0.0)
        if not isfinite(self.here.objective):
            return BAD_START
        if not self.factor(max(first_pivot, NO_PIVOT)):
            return SINGULAR
        while self.n_iter < max_iter and not self.likelihood.watch.interrupted:
            self.n_iter += 1
            self.find_step()
            if self.step_is_negligible():
                self.bent = False
                if self.moves_a_cut_far():
                    self.search_line()  # which stays here if no part of the step is safe
                else:
                    self.take_last_step()
                return CONVERGED
            # A bend helps where convergence is already fast. Elsewhere it can lead to a crawl.
            self.bent = (self.may_bend and self.n_iter < max_iter
                         and 1e5 * self.small_decrement < self.joints.decrement < before / 20)
            before = self.joints.decrement
            if self.may_coast and self.n_iter < max_iter:
                self.coast()
            if not self.search_line():
                return STALLED
            if not self.factor(NO_PIVOT):
                return SINGULAR
        return OUT_OF_STEPS

    cdef void evaluate(self, Point* point, double stiffening, bint fresh=True) noexcept nogil:
        point.loglik = self.likelihood.evaluate(point.cut, point.beta, stiffening, fresh)
        point.objective = point.loglik - self.cost(point.beta)

    cdef double cost(self, const double* beta) noexcept nogil:
        cdef int64_t k
        cdef double total = 0.0
        for k in range(self.joints.p):
            total += 0.5 * self.penalty[k] * beta[k] * beta[k]
        return total

    cdef bint factor(self, double least_pivot) noexcept nogil:
        """Factor the information, or where it is not definite a stiffened version of it."""
        self.exact = self.factor_at(&self.here, least_pivot)
        while not self.exact:
            self.evaluate(&self.here, self.stiffening)
            if self.factor_at(&self.here, least_pivot):
                break
            if self.stiffening == 1.0 or self.likelihood.watch.interrupted:
                return False
            self.stiffening *= 4
        return True

    cdef bint factor_at(self, Point* point, double least_pivot, bint fresh=True) noexcept nogil:
        """Factor the information as the last pass, at this point, left it."""
        if self.likelihood.watch.interrupted or not self.joints.assemble(fresh):
            return False
        if self.levels is not None:
            self.levels.add_to_joints()
        self.joints.penalize(point.beta, self.penalty)
        return self.joints.factor(least_pivot, &self.likelihood.watch)

    cdef void find_step(self) noexcept nogil:
        cdef int64_t s, j
        cdef Batch* batch
        cdef double change
        cdef double* cut = self.here.cut
        self.joints.solve(self.step.beta, self.step.cut)
        self.likelihood.substitute(cut, self.here.beta, self.step.beta, self.step.cut)
        self.settled, self.gap_shrink = True, 0.0
        for s in range(self.likelihood.segments.n_batches):
            batch = &self.likelihood.segments.batches[s]
            self.settled &= batch.settled
            self.gap_shrink = max(self.gap_shrink, batch.gap_shrink)
        for s in range(self.joints.m):  # the gap over a joint lies in no segment's interior
            j = self.likelihood.segments.joints[s]
            change = (self.step.cut[j + 1] - self.step.cut[j]) / (cut[j + 1] - cut[j])
            self.gap_shrink = max(self.gap_shrink, -change)

    cdef bint step_is_negligible(self) noexcept nogil:
        # The gradient is no guide: with a million cuts, rounding alone keeps it large. Nor is the
        # decrement enough: it also vanishes while a slope marches off to infinity.
        return (self.exact and self.settled and self.joints.decrement <= self.small_decrement
                and longest_step(self.gap_shrink) == 1.0)

    cdef bint moves_a_cut_far(self) noexcept nogil:
        """A cut that the data barely hold adds next to nothing to the decrement, however far it is
        sent. The quadratic model may be far out there. In heavy tails, far is relative."""
        cdef int64_t j
        cdef double far = max(FAR, 100 * self.likelihood.tolerance)
        for j in range(1, self.likelihood.K):
            if fabs(self.step.cut[j]) > far:
                if not self.heavy_tails or fabs(self.step.cut[j]) > far * fabs(self.here.cut[j]):
                    return True
        return False

    cdef void take_last_step(self) noexcept nogil:
        """So close to the top the quadratic model is exact, and no pass is needed to check it."""
        self.move(1.0)
        self.trial.objective = self.here.objective + 0.5 * self.joints.decrement
        self.trial.loglik = self.trial.objective + self.cost(self.trial.beta)
        self.here, self.trial = self.trial, self.here

    cdef void coast(self) noexcept nogil:
        """Take whole steps while they gain well, and leave the last for the line search."""
        cdef double before, after, gain, noise = rounding(self.here.objective, self.total_weight)
        cdef int turn
        for turn in range(MOST_COASTS):
            before = self.joints.decrement
            if not self.exact or longest_step(self.gap_shrink) < 1.0 or before < self.small_decrement:
                return
            self.move(1.0)
            self.evaluate(&self.trial, 0.0, False)
            gain = self.trial.objective - self.here.objective
            if not (gain >= 0.25 * before - noise and self.factor_at(&self.trial, 0.0, False)):
                self.joints.decrement = before
                return
            self.here, self.trial = self.trial, self.here
            self.find_step()
            after = self.joints.decrement
            if not 1e-4 * self.small_decrement < after * after / before < after / 4:
                return  # no other step is needed, or it would not do as well

    cdef bint search_line(self) noexcept nogil:
        cdef double t = longest_step(self.gap_shrink), gain
        cdef double noise = rounding(self.here.objective, self.total_weight)
        cdef int attempt
        for attempt in range(MOST_TRIALS):
            self.move(t)
            if self.may_settle:
                settle_tails(self.likelihood, self.trial.cut, self.trial.beta)
            self.evaluate(&self.trial, 0.0)
            if self.likelihood.watch.interrupted:
                break
            gain = self.trial.objective - self.here.objective
            if is_enough(gain, t * self.joints.decrement, noise):
                self.here, self.trial = self.trial, self.here
                self.stiffening = next_stiffening(self.stiffening, t, self.exact)
                return True
            t *= shortening(gain, t * self.joints.decrement)
        return False

    cdef void move(self, double t) noexcept nogil:
        """trial = here + t step, and any bend"""
        cdef int64_t k, size = self.likelihood.K + 1
        cdef int parts = self.likelihood.threads if size > 4096 else 1
        cdef Move job = Move(self.here.cut, self.step.cut, self.trial.cut, t, size, parts)
        for k in range(self.joints.p):
            self.trial.beta[k] = self.here.beta[k] + t * self.step.beta[k]
        if self.bent:
            parallel_for(_bend_half, &job, 2, parts)
        else:
            parallel_for(_move_cuts, &job, parts, parts)


cdef void _move_cuts(void* context, int64_t part, int thread) noexcept nogil:
    cdef Move job = (<Move*>context)[0]
    cdef int64_t j, start = part_start(job.size, part, job.parts)
    for j in range(start, part_start(job.size, part + 1, job.parts)):
        job.moved[j] = job.cut[j] + job.t * job.step[j]


cdef void _bend_half(void* context, int64_t half, int thread) noexcept nogil:
    """A row in a narrow gap adds about log(gap) to the likelihood. Where Newton's method asks for
    the gap times 1 + r, that term is best at the gap over 1 - r. So add r^2 gap to each, from the
    middle outwards."""
    cdef Move job = (<Move*>context)[0]
    cdef int64_t way = 2 * half - 1, j = job.size // 2, end = (job.size - 1) * half
    cdef double bend = 0.0, gap, r
    if half:
        job.moved[j] = job.cut[j] + job.t * job.step[j]
    while j + way != end:
        j += way
        gap = job.cut[j] - job.cut[j - way]
        r = job.t * (job.step[j] - job.step[j - way]) / gap
        if fabs(gap) < NARROW:
            bend += gap * min(0.25, r * r)
        job.moved[j] = job.cut[j] + (job.t * job.step[j] + bend)
    job.moved[end] = job.cut[end]


cpdef double next_stiffening(double stiffening, double t, bint exact) noexcept nogil:
    """After the share t of a step. Stiffened steps can crawl, so relax while they are whole."""
    if t < 1.0:
        return min(stiffening * 4, 1.0)
    return stiffening if exact else max(stiffening / 4, LEAST_STIFFENING)


def search_line(moved, double objective, double slope, double shrink, double total_weight,
                double noise=0.0):
    """The share t of a step to take, and the point there; or 0 and None if no share gains.

    `moved(t)` gives a point and its objective. At t = 0 that is `objective`, and rises with
    `slope`. The whole step would take the share `shrink` off some gap between cuts. `noise` is any
    error of the objective beyond its rounding.
    """
    cdef double t = longest_step(shrink), gain
    noise += rounding(objective, total_weight)
    for _ in range(MOST_TRIALS):
        point, there = moved(t)
        gain = there - objective
        if is_enough(gain, t * slope, noise):
            return t, point
        t *= shortening(gain, t * slope)
    return 0.0, None


cdef int _pending_exception() except -1:
    return -1


cdef bint _ends_in_the_chain(Likelihood rows) noexcept:
    """Whether the last row is measured or censored, so that there are no spans."""
    cdef int64_t first = rows.first[rows.n - 1], last = rows.last[rows.n - 1]
    return first == last or (first == 0) != (last == rows.K - 1)


def _factor_last(problem):
    """The problem with the factor's slopes after the dense ones, and that order of the slopes."""
    factor, slopes = problem.factor, np.arange(problem.n_slopes)
    order = np.append(np.delete(slopes, factor.columns), slopes[factor.columns])
    penalty = None if problem.penalty is None else problem.penalty[order]
    return problem._replace(factor=factor._replace(at=problem.X.shape[1]), penalty=penalty), order


def maximize(problem, cut, beta, int max_iter, int threads=1, double tolerance=0.0,
             double first_pivot=0.0):
    """Climb from `cut` and `beta`, and return a Solution. The array `cut` is overwritten.

    `tolerance` bounds the last step on the scale of eta. The standard errors are computed before
    that step, and have at most about that relative error. By default it is 1e-9 sqrt(n), and at
    most 1e-6. `first_pivot` is the least relative pivot that a slope may have at the start.
    """
    if problem.factor is not None and problem.factor.at != problem.X.shape[1]:
        problem, order = _factor_last(problem)
        found = maximize(problem, cut, beta[order], max_iter, threads, tolerance, first_pivot)
        back = np.argsort(order)
        return found._replace(beta=found.beta[back], beta_cov=found.beta_cov[back].take(back, 1))
    cdef Newton newton = Newton.__new__(Newton)
    cdef Likelihood likelihood = Likelihood(problem, threads)
    cdef int64_t n = likelihood.n, p = problem.n_effects, K = likelihood.K
    cdef int64_t P = padded(p) + PAD  # gamma too is read with its padding
    newton.likelihood = likelihood
    newton.joints = Joints(likelihood.segments, likelihood.p + likelihood.q, p)
    if problem.factor is not None:
        newton.levels = Levels(likelihood, newton.joints)
    newton.heavy_tails = problem.link == "cauchit"
    if not newton.heavy_tails:  # where a short cut could end at another maximum
        newton.may_coast = likelihood.p >= WIDE and newton.levels is None and not likelihood.scaled
        newton.may_bend = K > 2 and problem.strata is None
        newton.may_settle = (newton.may_bend and n >= _SETTLE_FROM and max_iter > 1
                             and problem.soft is None and _ends_in_the_chain(likelihood))
    newton.total_weight = n if problem.weights is None else problem.weights.sum()
    likelihood.tolerance = tolerance = tolerance or min(1e-9 * sqrt(n), 1e-6)
    # A relative change r of a row's gap adds its weight times r^2 to the decrement. The second
    # bound keeps r small for the lightest row too.
    cdef double lightest = 1.0 if problem.weights is None else problem.weights.min()
    newton.small_decrement = min(
        tolerance ** 2 * newton.total_weight, max(1e3 * tolerance, 1e-3) ** 2 * lightest)

    other_cut, work = new_doubles(K + 1), new_room(K + 1 + 4 * P)
    newton.here.cut, newton.trial.cut = doubles(cut, K + 1), doubles(other_cut, K + 1)
    newton.step.cut = <double*>work.start
    newton.step.cut[0] = 0.0  # the infinite cuts do not move
    if problem.strata is not None:
        np.frombuffer(work, count=K + 1)[problem.infinite()] = 0.0
    memset(newton.step.cut + K, 0, (1 + 4 * P) * sizeof(double))
    newton.here.beta = newton.step.cut + K + 1
    newton.trial.beta = newton.here.beta + P
    newton.step.beta = newton.here.beta + 2 * P
    newton.penalty = newton.here.beta + 3 * P
    memcpy(newton.here.beta, doubles(beta, p), p * sizeof(double))
    if problem.penalty is not None:
        memcpy(newton.penalty, doubles(problem.penalty, p), p * sizeof(double))

    beta, beta_cov = new_doubles(p), np.empty((p, p))
    cdef double* covariance = doubles(beta_cov, p * p)
    cdef int status
    with nogil:
        status = newton.run(max_iter, first_pivot)
        if newton.exact:
            newton.joints.invert(covariance)
    if likelihood.watch.interrupted:
        _pending_exception()
    if not newton.exact:
        beta_cov.fill(NAN)
    memcpy(doubles(beta, p), newton.here.beta, p * sizeof(double))
    return Solution(
        cut if newton.here.cut == doubles(cut, K + 1) else other_cut, beta, beta_cov,
        newton.here.loglik, newton.joints.decrement if newton.exact else NAN, newton.n_iter,
        STATUSES[status],
    )
