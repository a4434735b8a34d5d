"""Starting values. In a large fit they decide the number of passes, and so the time."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from cpmcore._core import marginal, ranks, thinning
from cpmcore._core.newton import maximize
from cpmcore._core.problem import Problem, Status
from cpmcore._typing import Floats, Ints

_THIN_FROM = 20_000  # rows
_THIN_STRATA_FROM = 4000  # rows in the average stratum
_SLACK = 0.1  # leaves the gaps between cuts within a few percent of the marginal ones
_MILD = 3.0  # an offset under twice this needs no phasing in


def starting_values(
    problem: Problem, threads: int, thin: bool = True
) -> Iterator[tuple[Floats, Floats]]:
    """Cuts and slopes to try in turn: from a fit to a subsample, from a regression of the ranks,
    and from the marginal. The first two may be far off if their rows are not like the rest."""
    n, p = len(problem.first), problem.n_effects
    if n >= _THIN_FROM and p and thin and (start := _from_subsample(problem, threads)):
        yield start
    if problem.spread is not None:
        yield from _with_equal_spreads(problem, threads)
        return
    mass = marginal.masses(problem)
    # Without slopes the marginal is the answer. The cauchit may have several maxima, and which one
    # it reaches should not hang on a short cut.
    slack = _SLACK if p and problem.link != "cauchit" else 0.0
    cut = marginal.cuts_of(problem.link, mass, problem.strata, slack)
    if start := ranks.regress(problem, mass, cut):
        yield start
    yield (cut, np.zeros(p)) if problem.offset is None else _with_offset(problem, cut, threads)


def _with_equal_spreads(problem: Problem, threads: int) -> Iterator[tuple[Floats, Floats]]:
    """The likelihood is not concave in scale effects, so climb from the fit without them."""
    plain = problem.keep_columns(np.arange(problem.n_slopes))
    for cut, beta in starting_values(plain, threads, thin=False):
        fit = maximize(plain, cut.copy(), beta, 15, threads, 1e-2, 1e-10)
        if fit.status == Status.CONVERGED:
            cut, beta = fit.cut, fit.beta
        yield cut, np.pad(beta, (0, problem.n_effects - len(beta)))


def _from_subsample(problem: Problem, threads: int) -> tuple[Floats, Floats] | None:
    rows_a_slope = 200 if problem.factor is None else 2000  # a level has only its own rows
    least = max(rows_a_slope * problem.n_effects, _THIN_STRATA_FROM * (len(problem.bounds()) - 1))
    if len(problem.first) < least or (coarse := _coarsened(problem)) is None:
        return None
    pilot = maximize(
        coarse, *next(starting_values(coarse, threads, False)), 15, threads, 5e-2, 1e-10
    )
    if pilot.status != Status.CONVERGED:
        return None
    if coarse.n_categories == problem.n_categories:
        return pilot.cut, pilot.beta
    cut, coarse_mass = marginal.masses(problem), marginal.masses(coarse)
    for own, few in zip(_strata(problem), _strata(coarse), strict=True):
        if few.stop - few.start > 3:
            marginal.refine(cut[own], coarse_mass[few], pilot.cut[few])
        elif few.stop - few.start == own.stop - own.start:
            cut[own] = pilot.cut[few]
        else:
            cut[own] = marginal.cuts_of(problem.link, cut[own])
    return cut, pilot.beta


def _strata(problem: Problem) -> list[slice]:
    return [slice(*ends) for ends in pairwise(problem.bounds().tolist())]


def _with_offset(problem: Problem, cut: Floats, threads: int) -> tuple[Floats, Floats]:
    """From the marginal's cuts, with slopes that keep eta as flat as they can."""
    assert problem.offset is not None
    rows = slice(None, None, 1 + len(problem.offset) // _THIN_FROM)
    stratum = problem.stratum_of(problem.first)
    centred = _centred(np.column_stack([problem.X[rows], problem.offset[rows]]), stratum[rows])
    offset, centred[:, -1] = centred[:, -1].copy(), 1.0  # beside which mere rounding counts as 0
    flat = -np.linalg.lstsq(centred, offset, rcond=1e-6)[0][:-1]
    if problem.factor is not None:
        flat = problem.factor.among(flat, 0.0)
    eta = problem.eta(flat)
    middle = _medians(eta, stratum, len(problem.bounds()) - 1)
    rest = problem._replace(offset=eta - middle[stratum], penalty=None)
    cut, beta = _phased_in(rest, cut, threads)
    return cut + np.repeat(middle, np.diff(problem.bounds())), flat + beta


def _centred(X: Floats, stratum: Ints) -> Floats:
    """Less each stratum's mean, which its intercepts can take up."""
    counts = np.bincount(stratum)[stratum]
    return np.column_stack([x - np.bincount(stratum, x)[stratum] / counts for x in X.T])


def _medians(values: Floats, stratum: Ints, n_strata: int) -> Floats:
    """A middle value of each stratum; any value for one that has none."""
    if n_strata == 1:
        return np.median(values, keepdims=True)
    counts = np.bincount(stratum, minlength=n_strata)
    middles = np.cumsum(counts) - counts // 2 - 1
    return values[np.lexsort((values, stratum))[middles]]


def _phased_in(problem: Problem, cut: Floats, threads: int) -> tuple[Floats, Floats]:
    """A start for an offset that may be large. Newton's method crawls out of a far tail, so fit a
    small share of the offset and keep doubling it, each time carrying on the last change."""
    beta: Floats = np.zeros(problem.n_slopes)
    finite = np.flatnonzero(~problem.infinite())
    stratum, n_strata = problem.stratum_of(finite), len(problem.bounds()) - 1
    offset, alpha_before, beta_before = problem.eta(beta), cut[finite], beta
    doublings = int(np.log2(np.fmin(max(np.abs(offset).max() / _MILD, 1.0), 2.0**40)))
    for stage, share in enumerate(0.5 ** np.arange(doublings, 0, -1)):
        fit = maximize(problem._replace(offset=share * offset), cut.copy(), beta, 50, threads, 1e-4)
        if fit.status != Status.CONVERGED:
            break
        alpha, times = fit.cut[finite], 2 if stage else 1
        onward = alpha + times * (alpha - alpha_before)
        gaps = np.maximum(np.diff(onward), np.diff(alpha) / 2)
        spaced = np.cumsum(np.append(0.0, gaps * (np.diff(stratum) == 0)))
        cut[finite] = spaced + _medians(onward - spaced, stratum, n_strata)[stratum]
        beta = fit.beta + times * (fit.beta - beta_before)
        alpha_before, beta_before = alpha, fit.beta
    return cut, beta


def near(problem: Problem, beta: Floats, guess: Floats | None) -> tuple[Floats, Floats]:
    """A warm start at `beta`. `guess` gives K + 1 cuts from a fit with other anchors, whose gaps
    do not suit these rows. So follow it at a few knots, and the marginal cuts between them."""
    cut = marginal.cuts_of(problem.link, marginal.masses(problem), problem.strata)
    eta = problem.eta(beta)
    if problem.strata is None:
        mean, variance = eta.mean(keepdims=True), eta.var(keepdims=True)
    else:
        stratum, n_strata = problem.stratum_of(problem.first), len(problem.strata) - 1
        counts = np.maximum(np.bincount(stratum, minlength=n_strata), 1)
        mean = np.bincount(stratum, eta, n_strata) / counts
        variance = np.bincount(stratum, (eta - mean[stratum]) ** 2, n_strata) / counts
    for s, own in enumerate(_strata(problem)):
        followed = None if guess is None else _following(cut[own], guess[own])
        cut[own] = (
            cut[own] * np.sqrt(1 + variance[s] / 2) + mean[s] if followed is None else followed
        )
    return cut, beta


def _following(cut: Floats, guess: Floats) -> Floats | None:
    knots = np.linspace(1, len(cut) - 2, 2 + int(len(cut) ** (1 / 3))).astype(np.int64)
    knots = knots[np.isfinite(guess[knots]) & np.isfinite(cut[knots])]
    knots = knots[np.unique(guess[knots], return_index=True)[1]]
    return cut + np.interp(cut, cut[knots], guess[knots] - cut[knots]) if len(knots) else None


def _coarsened(problem: Problem) -> Problem | None:
    """A weighted systematic sample of the rows, with the categories that it measures. None if a
    stratum has no such category, or all have too few to give the shape of their cuts."""
    rows, counts = thinning.thinned(_stratum_sizes(problem))
    sample = problem.take(rows)
    first, last, bounds = thinning.merged(sample.first, sample.last, problem.bounds())
    sizes, n_categories = np.diff(bounds) - 1, int(bounds[-1]) - 1
    if sizes.min() == 0 or (sizes.max() < 3 and n_categories < problem.n_categories):
        return None
    coarse = sample._replace(
        n_categories=n_categories,
        first=first,
        last=last,
        weights=counts if sample.weights is None else sample.weights * counts,
        strata=None if problem.strata is None else bounds,
    )
    if sample.spans().any():  # some may now be part of the chain
        coarse = coarse.arranged()[0]
    informative = coarse.informative()
    return coarse if informative.all() else coarse.take(np.flatnonzero(informative))


def _stratum_sizes(problem: Problem) -> Ints:
    """How many rows in turn belong to each stratum. Spans blur this, and that does no harm."""
    if problem.strata is None:
        return np.array([len(problem.first)], np.int64)
    stops = np.maximum.accumulate(problem.first.searchsorted(problem.strata[1:-1]))
    return np.diff(stops, prepend=0, append=len(problem.first)).astype(np.int64)
