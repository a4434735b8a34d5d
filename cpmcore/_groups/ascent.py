"""Newton's method on the marginal likelihood.

At a fixed L the log-likelihood is concave in the cuts and slopes for every link but the cauchit,
by Prekopa's theorem. In a standard deviation it is not: it is flat at zero, and levels off far out.
So such a step is taken on the scale log(sd^2 + noise), on which a linear mixed model's would be
concave, and the rest follow it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cpmcore._core.newton import search_line
from cpmcore._core.problem import Status
from cpmcore._groups.curvature import Barrier, Curvature, Likelihood, Point
from cpmcore._groups.effects import NOTHING, Axes, extent
from cpmcore._typing import Floats

MOST_SD = 200.0  # beyond this, an estimate is taken to be on its way to infinity
MOST_SHRINK = 0.9  # a step leaves each gap between cuts a tenth of its width


class Step(NamedTuple):
    move: Point
    decrement: float  # the gradient times the move
    exact: bool  # whether the information is positive definite
    g_last: float  # the slope of the profile along the last axis of L
    follow: Floats  # how the slopes and all the axes follow that one


class Summit(NamedTuple):
    point: Point
    objective: float
    n_iter: int
    status: Status
    curvature: Curvature | None = None  # before the last step, which is too small to change it
    step: Step | None = None


def climb(
    likelihood: Likelihood,
    point: Point,
    max_iter: int,
    *,
    held: Floats | None = None,
    tolerance: float | None = None,
    barrier: Barrier | None = None,
) -> Summit:
    """Stop when the decrement, the squared step in standard errors, is under the tolerance. `held`
    is a combination of the effects whose standard deviation is to stay as it is."""
    n, groups = len(likelihood.order), len(likelihood.starts) - 1
    weight = likelihood.rows.row_weights().sum()
    # The information is then within about 1e-5 of that at the top.
    tolerance = tolerance or min(1e-16 * n * weight, max(1e-10 * n, 1e-5), 1e-4) + 1e-12

    def objective(at: Point) -> float:
        return likelihood.objective(at) + (0.0 if barrier is None else barrier.value(at.cut))

    def tried(length: float) -> tuple[tuple[Point, float], float]:
        trial = moved(point, step.move, length)
        there = objective(trial)
        return (trial, there), there

    here = objective(point)
    if not np.isfinite(here):
        return Summit(point, here, 0, Status.BAD_START)
    for n_iter in range(1, max_iter + 1):
        curvature = Curvature(likelihood, point, Axes.of(point.L, held), barrier)
        step = newton_step(curvature, hold_last=held is not None)
        shrink = shrinkage(point.cut, step.move.cut)
        if step.decrement <= tolerance and shrink <= MOST_SHRINK:
            status = Status.CONVERGED if step.exact else Status.SINGULAR
            top = moved(point, step.move, float(step.exact))
            return Summit(top, here + step.decrement / 2, n_iter, status, curvature, step)
        if barrier is not None:
            barrier = barrier._replace(stiffness=barrier.mu)

        noise = likelihood.tolerance * groups
        _, found = search_line(tried, here, step.decrement, shrink, weight, noise)
        if found is None:
            return Summit(point, here, n_iter, Status.STALLED)
        point, here = found
        if held is None and extent(point.L) > MOST_SD:
            return Summit(point, here, n_iter, Status.STALLED)
    return Summit(point, here, max_iter, Status.OUT_OF_STEPS)


def newton_step(curvature: Curvature, hold_last: bool) -> Step:
    """Eliminate the slopes, and then each axis of L in turn. Each takes a step of its own, which is
    sure to gain, and follows those that are eliminated after it."""
    S, g, sds = curvature.S, curvature.g, curvature.axes.sds
    p, floor = len(g) - len(sds), 1e-13 * np.abs(S.diagonal()).max() + 1e-300
    values, vectors = np.linalg.eigh(S[:p, :p])
    inverse = (vectors / np.maximum(np.abs(values), floor)) @ vectors.T
    exact = curvature.cuts_definite and bool((values > floor).all())
    move, leaving = np.zeros(len(g)), 0.0
    ways = np.eye(len(sds), len(g), p)  # of each axis, with what follows it
    move[:p], ways[:, :p] = inverse @ g[:p], -S[p:, :p] @ inverse

    for k, (sd, way) in enumerate(zip(sds.tolist(), ways, strict=True)):
        slope, bend = float(g @ way), float(way @ S @ way)
        if hold_last and k == len(sds) - 1:
            break
        exact &= bend > 0
        own = _axis_step(sd, slope, bend, curvature.noise, floor)
        move += own * way
        if sd < NOTHING and bend < 0:  # leaving a minimum, where the gradient promises nothing
            leaving -= bend * own**2
        if own != -sd and k + 1 < len(sds):  # one that lands on zero stays there
            stiffness = slope / own if slope * own > 1e-20 else max(abs(bend), floor)
            ways[k + 1 :] -= np.outer(ways[k + 1 :] @ S @ way / stiffness, way)
    decrement = abs(curvature.cuts_decrement + float(g @ move) + leaving)
    return Step(curvature.move(move), decrement, exact, slope, ways[-1])


def _axis_step(sd: float, slope: float, bend: float, noise: float, floor: float) -> float:
    """From the profile's slope and minus its second derivative. `sd` is NaN for a shear."""
    if np.isnan(sd):
        most = 0.5 + np.sqrt(noise)
        return float(np.clip(slope / max(abs(bend), floor), -most, most))
    if sd < NOTHING:
        return -sd if bend >= 0 else min(0.3 * np.sqrt(noise), 0.5)
    total = sd**2 + noise
    rate = 2 * sd / total  # of the logarithm, against sd
    bend += slope * (1 / sd - rate)
    change = slope * rate / bend if bend > 0 else np.copysign(np.inf, slope)
    square = sd**2 + total * np.expm1(min(max(change, -0.7), 1.2))
    return min(float(np.sqrt(max(square, 0.0))) - sd, sd + 1.0)


def shrinkage(cut: Floats, d_cut: Floats) -> float:
    """The largest share that a step takes off a gap between cuts."""
    with np.errstate(divide="ignore", invalid="ignore"):  # a guessed support may have a closed gap
        return float(((d_cut[:-1] - d_cut[1:]) / np.abs(cut[1:] - cut[:-1])).max())


def moved(point: Point, move: Point, length: float) -> Point:
    return Point._make(at + length * by for at, by in zip(point, move, strict=True))
