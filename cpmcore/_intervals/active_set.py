"""Newton's method for problems with many spans, which finds the support as it goes.

Here `cut` covers every category, and one without mass has its two cuts tied. Each step takes the
categories that have mass, and in each run of empty ones the one that would gain most from it. It
then maximises the quadratic model over those (quadratic.py), which empties some again. So the
support can double in a step, and once it is right the convergence is Newton's.

A step costs a few passes over the rows, however many distinct spans they have.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from cpmcore._core import newton, products, start
from cpmcore._core.links import Terms
from cpmcore._core.problem import Problem, Solution, Status
from cpmcore._core.scale_effects import ScaleTerms
from cpmcore._core.springs import Indefinite
from cpmcore._intervals import support
from cpmcore._intervals.quadratic import Quadratic, Step
from cpmcore._typing import Bools, Floats

_GOLDEN = (5**0.5 - 1) / 2  # its multiples fill the unit interval evenly


class Point(NamedTuple):
    cut: Floats
    beta: Floats
    terms: Terms
    loglik: float
    objective: float

    @classmethod
    def at(cls, problem: Problem, cut: Floats, beta: Floats) -> Point:
        terms = problem.terms(cut, beta)
        loglik = float(terms.log_p.sum())
        cost = 0.0 if problem.penalty is None else float(problem.penalty @ beta**2) / 2
        return cls(cut, beta, terms, loglik, loglik - cost)


def starting_values(problem: Problem, threads: int) -> Iterator[tuple[Floats, Floats]]:
    """From a pilot fit on the fewest categories, with each span placed in one that it covers."""
    kept = support.fewest(problem)
    pilot = support.relabelled(problem, kept)
    wide = np.flatnonzero(pilot.spans())
    share = np.arange(len(wide)) * _GOLDEN % 1
    pilot.first[wide] += (share * (pilot.last[wide] - pilot.first[wide] + 1)).astype(np.int64)
    pilot.last[wide] = pilot.first[wide]
    pilot = pilot.arranged()[0]
    for cut, beta in start.starting_values(pilot, threads):
        fit = newton.maximize(pilot, cut.copy(), beta, 30, threads, 1e-2, 1e-10)
        if fit.status == Status.CONVERGED:
            cut, beta = fit.cut, fit.beta
        yield cut[support.under(kept)], beta


def maximize(
    problem: Problem,
    cut: Floats,
    beta: Floats,
    max_iter: int,
    threads: int = 1,
    tolerance: float = 0.0,
    first_pivot: float = 0.0,
) -> Solution:
    """As `newton.maximize`, but soft categories may have no mass, at the start and at the end."""
    with np.errstate(all="ignore"):  # a trial step may go anywhere
        climb = _Climb(problem, Point.at(problem, cut, beta), tolerance)
        status = climb.run(max_iter, first_pivot)
        here, cov, decrement = climb.here, np.full((len(beta), len(beta)), np.nan), np.nan
        with suppress(Indefinite):
            cov, decrement = climb.model(climb.kept()).covariance()
    if status == Status.CONVERGED and np.isnan(decrement):
        status = Status.SINGULAR
    return Solution(here.cut, here.beta, cov, here.loglik, decrement, climb.n_iter, status)


class _Climb:
    def __init__(self, problem: Problem, here: Point, tolerance: float) -> None:
        self.problem, self.here, self.n_iter = problem, here, 0
        weights = problem.row_weights()
        self.tolerance = tolerance or min(1e-9 * len(weights) ** 0.5, 1e-6)
        self.weight = weights.sum()
        self.small_slope = min(self.tolerance**2 * self.weight, 1e-6 * weights.min())
        self.stiffening = 1.0  # the share of the full remedy for information that is not definite
        self.precision, self.trusted = 1e-2, True

    def run(self, max_iter: int, first_pivot: float) -> Status:
        if not np.isfinite(self.here.objective):
            return Status.BAD_START
        if first_pivot and not self.has_pivots(first_pivot):
            return Status.SINGULAR
        settled = False
        while True:
            kept = self.kept()
            wanted = support.wanted(self.problem, kept, self.here.terms)
            if settled and not wanted.any():
                return Status.CONVERGED
            if self.n_iter == max_iter:
                return Status.OUT_OF_STEPS
            self.n_iter += 1
            try:
                step, exact = self.find_step(kept | wanted)
            except Indefinite:
                return Status.SINGULAR
            settled = exact and self.is_negligible(step)
            t = self.search_line(step)
            if not t:
                return Status.STALLED
            settled &= t == 1
            self.trusted = t > 0.01
            self.precision = min(1e-2, max(1e-6, step.slope))
            self.stiffening = newton.next_stiffening(self.stiffening, t, exact)

    def kept(self) -> Bools:
        return support.with_mass(self.problem, self.here.cut)

    def model(self, kept: Bools, stiffening: float = 0.0) -> Quadratic:
        problem, (cut, beta, terms, *_) = self.problem, self.here
        terms = _stiffened(problem, terms, stiffening) if stiffening else terms
        scale = ScaleTerms.of(problem, cut, beta, terms, stiffening)
        return Quadratic(support.relabelled(problem, kept), terms, scale, beta)

    def has_pivots(self, least: float) -> bool:
        """Whether every column has this share of its sum of squares to itself."""
        try:
            return self.model(self.kept(), stiffening=1.0).least_pivot() > least
        except Indefinite:
            return False

    def find_step(self, free: Bools) -> tuple[Step, bool]:
        """A step in which the `free` categories may have mass, and whether it is Newton's own."""
        gap, share = np.diff(self.here.cut)[free], 0.0 if self.trusted else self.stiffening
        while True:
            try:
                step = self.model(free, share).step(gap, self.precision)
                break
            except Indefinite:
                if share == 1:
                    raise
                share = self.stiffening = min(4 * share, 1.0) if share else self.stiffening
        shut = ~free
        shut[free] = step.shut
        return step._replace(cut=step.cut[support.under(free)], shut=shut), not share

    def is_negligible(self, step: Step) -> bool:
        # The slope is not enough: it also vanishes while beta marches off to infinity.
        if step.slope > self.small_slope:
            return False
        p, spread = self.problem.n_slopes, self.problem.spread
        d_eta, eta = (np.abs(self.problem.times(b[:p])) for b in (step.beta, self.here.beta))
        if spread is not None and self.widest_rescaling(step) > self.tolerance:
            return False
        unit = 1.0 if spread is None else np.exp(spread.log(self.here.beta[p:]))
        return bool((d_eta <= self.tolerance * np.maximum(eta, unit)).all())

    def widest_rescaling(self, step: Step) -> float:
        """The most by which the step changes the logarithm of a row's spread."""
        if (spread := self.problem.spread) is None:
            return 0.0
        return float(np.abs(products.times(spread.Z, step.beta[self.problem.n_slopes :])).max())

    def search_line(self, step: Step) -> float:
        """Move along the step, and return the share of it that was taken."""
        here, low, high = self.here, self.problem.first, self.problem.last + 1
        shrink = ((step.cut[low] - step.cut[high]) / (here.cut[high] - here.cut[low])).max()
        shrink = max(shrink, self.widest_rescaling(step) / 2)

        def moved(t: float) -> tuple[Point, float]:
            cut = here.cut + t * step.cut
            apart = support.with_mass(self.problem, cut) & ~(step.shut & (t == 1))
            cut = cut[np.append(True, apart)][support.under(apart)]  # so that ties are exact
            trial = Point.at(self.problem, cut, here.beta + t * step.beta)
            return trial, trial.objective

        t, there = newton.search_line(moved, here.objective, step.slope, shrink, self.weight)
        self.here = there or here
        return t


def _stiffened(problem: Problem, terms: Terms, share: float) -> Terms:
    """Weak springs, raised a share of the way to a floor that makes the information definite and
    bounds the step where the curve is straight."""
    weights = problem.row_weights()
    floor = 0.01 * np.minimum(terms.g_eta**2 / weights, weights)
    e_low, e_high = (
        e + share * np.maximum(floor - e, 0.0) * (g != 0)
        for e, g in ((terms.e_low, terms.g_low), (terms.e_high, terms.g_high))
    )
    return terms._replace(e_low=e_low, e_high=e_high)
