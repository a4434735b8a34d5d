"""Starting values. In a large fit they decide the number of passes, and so the time."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from cpmcore._core import marginal
from cpmcore._core.newton import maximize
from cpmcore._core.problem import Problem, Status
from cpmcore._typing import Floats, Ints

_THIN_FROM = 40_000  # rows
_MILD = 3.0  # an offset under twice this needs no phasing in
_RUN = 512  # rows taken at each stride, on the way in from a tail


def starting_values(problem: Problem, threads: int) -> Iterator[tuple[Floats, Floats]]:
    """Cuts and slopes to try in turn: from a fit to a subsample if that pays, and then from the
    marginal. The first is far off if the subsample measures few of the categories."""
    problem = problem.dense()
    n, p = problem.X.shape
    if p and n >= max(_THIN_FROM, 200 * p) and (start := _from_subsample(problem, threads)):
        yield start
    yield _from_masses(problem, marginal.masses(problem), threads)


def _from_subsample(problem: Problem, threads: int) -> tuple[Floats, Floats] | None:
    coarse = _coarsened(problem)
    if coarse.n_categories < min(3, problem.n_categories):
        return None
    coarse_mass = marginal.masses(coarse)
    pilot = maximize(coarse, *_from_masses(coarse, coarse_mass, threads), 15, threads, 1e-2, 1e-10)
    if pilot.status != Status.CONVERGED:
        return None
    if coarse.n_categories == problem.n_categories:
        return pilot.cut, pilot.beta
    cut = marginal.masses(problem)
    marginal.refine(cut, coarse_mass, pilot.cut)
    return cut, pilot.beta


def _from_masses(problem: Problem, mass: Floats, threads: int) -> tuple[Floats, Floats]:
    """The cuts of the marginal distribution, and slopes that keep eta as flat as they can."""
    cut = marginal.cuts_of(problem.link, mass)
    if problem.offset is None:
        return cut, np.zeros(problem.X.shape[1])
    rows = slice(None, None, 1 + len(problem.offset) // _THIN_FROM)
    X = problem.X[rows]
    design = np.column_stack([X, np.ones(len(X))])
    flat = -np.linalg.lstsq(design, problem.offset[rows], rcond=1e-6)[0][:-1]
    eta = problem.eta(flat)
    middle = np.median(eta)
    cut, beta = _phased_in(problem._replace(offset=eta - middle, penalty=None), cut, threads)
    return cut + middle, flat + beta


def _phased_in(problem: Problem, cut: Floats, threads: int) -> tuple[Floats, Floats]:
    """A start for an offset that may be large. Newton's method crawls out of a far tail, so fit a
    small share of the offset and keep doubling it, each time carrying on the last change."""
    beta: Floats = np.zeros(problem.X.shape[1])
    offset, alpha_before, beta_before = problem.eta(beta), cut[1:-1].copy(), beta
    doublings = int(np.log2(np.fmin(max(np.abs(offset).max() / _MILD, 1.0), 2.0**40)))
    for stage, share in enumerate(0.5 ** np.arange(doublings, 0, -1)):
        fit = maximize(problem._replace(offset=share * offset), cut.copy(), beta, 50, threads, 1e-4)
        if fit.status != Status.CONVERGED:
            break
        alpha, times = fit.cut[1:-1], 2 if stage else 1
        onward = alpha + times * (alpha - alpha_before)
        gaps = np.maximum(np.diff(onward), np.diff(alpha) / 2)
        cut[1:-1] = np.cumsum(np.append(onward[0], gaps))
        cut[1:-1] += np.median(onward - cut[1:-1])
        beta = fit.beta + times * (fit.beta - beta_before)
        alpha_before, beta_before = alpha, fit.beta
    return cut, beta


def near(problem: Problem, beta: Floats, guess: Floats | None) -> tuple[Floats, Floats]:
    """A warm start at `beta`. `guess` gives K + 1 cuts from a fit with other anchors, whose gaps
    do not suit these rows. So follow it at a few knots, and the marginal cuts between them."""
    cut = marginal.cuts_of(problem.link, marginal.masses(problem))
    if guess is not None:
        knots = np.linspace(1, len(cut) - 2, 2 + int(len(cut) ** (1 / 3))).astype(np.int64)
        knots = knots[np.isfinite(guess[knots])]
        knots = knots[np.unique(guess[knots], return_index=True)[1]]
        if len(knots):
            return cut + np.interp(cut, cut[knots], guess[knots] - cut[knots]), beta
    eta = problem.eta(beta)
    return cut * np.sqrt(1.0 + eta.var() / 2) + eta.mean(), beta


def _coarsened(problem: Problem) -> Problem:
    """A weighted systematic sample of the rows, with the categories that it measures."""
    rows, counts = _thinned(len(problem.first))
    sample = problem.take(rows)
    exact = np.sort(sample.first[sample.first == sample.last], kind="stable")
    kept = exact[np.diff(exact, prepend=-1) > 0] if len(exact) else np.zeros(1, np.int64)
    first = np.minimum(kept.searchsorted(sample.first), len(kept) - 1)
    last = np.maximum(kept.searchsorted(sample.last, "right") - 1, first)
    coarse = sample._replace(
        n_categories=len(kept), first=first, last=last, weights=sample.row_weights() * counts
    )
    if sample.spans().any():  # some may now be part of the chain
        coarse = coarse.arranged()[0]
    informative = coarse.informative()
    return coarse if informative.all() else coarse.take(np.flatnonzero(informative))


def _thinned(n: int) -> tuple[Ints, Ints]:
    """Rows, and how many each stands for. A cut near the r-th row from either end rests on about
    r rows, so the tails are kept whole and the stride grows inwards."""
    widest = 16 if n < 400_000 else 32
    tail = np.repeat(2 ** np.arange(widest.bit_length() - 1), _RUN)
    middle, rest = divmod(n - 2 * int(tail.sum()), widest)
    counts = np.concatenate([tail, np.full(middle, widest), tail[::-1]])
    counts[len(counts) // 2] += rest
    return np.cumsum(counts) - (counts + 1) // 2, counts
