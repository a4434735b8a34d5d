"""Newton's method on the marginal likelihood.

At a fixed sd the log-likelihood is concave in the cuts and slopes for every link but the cauchit,
by Prekopa's theorem. In sd it is not: it is flat at zero, and levels off far out. So sd's step is
taken on the scale log(sd^2 + noise), on which a linear mixed model's would be concave, and the rest
follow it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cpmcore._core.problem import Status
from cpmcore._core.products import inner
from cpmcore._groups.curvature import Barrier, Curvature, Likelihood, Point
from cpmcore._typing import Floats

MOST_SD = 200.0  # beyond this, an estimate is taken to be on its way to infinity
_MOST_SHRINK = 0.9  # a step leaves each gap between cuts a tenth of its width


class Step(NamedTuple):
    move: Point
    decrement: float  # the gradient times the move
    exact: bool  # whether the information is positive definite
    g_sd: float  # the slope of the profile in sd
    follow: Floats  # (p,): how the slopes follow sd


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
    hold_sd: bool = False,
    tolerance: float | None = None,
    barrier: Barrier | None = None,
) -> Summit:
    """Stop when the decrement, the squared step in standard errors, is under the tolerance."""
    n, groups = len(likelihood.order), len(likelihood.starts) - 1
    weight = likelihood.rows.row_weights().sum()
    tolerance = tolerance or min(1e-16 * n * weight, 1e-5) + 1e-12

    def objective(at: Point) -> float:
        return likelihood.objective(at) + (0.0 if barrier is None else barrier.value(at.cut))

    here = objective(point)
    if not np.isfinite(here):
        return Summit(point, here, 0, Status.BAD_START)
    for n_iter in range(1, max_iter + 1):
        curvature = Curvature(likelihood, point, barrier)
        step = newton_step(curvature, point.sd, hold_sd)
        length = longest(point.cut, step.move.cut)
        if step.decrement <= tolerance and length == 1:
            status = Status.CONVERGED if step.exact else Status.SINGULAR
            top = moved(point, step.move, float(step.exact))
            return Summit(top, here + step.decrement / 2, n_iter, status, curvature, step)
        if barrier is not None:
            barrier = barrier._replace(stiffness=barrier.mu)

        noise = 1e-13 * (abs(here) + weight) + likelihood.tolerance * groups
        for _ in range(30):
            trial = moved(point, step.move, length)
            gain, slope = objective(trial) - here, length * step.decrement
            if gain >= 1e-4 * slope - noise:
                break
            # The top of the parabola through what is known, but no less than a tenth of the way.
            length *= max(0.1, 0.5 * slope / (slope - gain)) if np.isfinite(gain) else 0.1
        else:
            return Summit(point, here, n_iter, Status.STALLED)
        point, here = trial, here + gain
        if point.sd > MOST_SD and not hold_sd:
            return Summit(point, here, n_iter, Status.STALLED)
    return Summit(point, here, max_iter, Status.OUT_OF_STEPS)


def newton_step(curvature: Curvature, sd: float, hold_sd: bool) -> Step:
    S, g = curvature.S, curvature.g
    values, vectors = np.linalg.eigh(S[:-1, :-1])
    floor = 1e-13 * np.abs(S.diagonal()).max() + 1e-300
    inverse = (vectors / np.maximum(np.abs(values), floor)) @ vectors.T
    follow = -inverse @ S[:-1, -1]
    g_sd, bend = float(g[-1] + follow @ g[:-1]), float(S[-1, -1] + follow @ S[:-1, -1])
    d_sd = 0.0 if hold_sd else _sd_step(sd, g_sd, bend, curvature.noise)
    d_slopes = np.append(inverse @ g[:-1] + follow * d_sd, d_sd)
    d_cut = curvature.cut_step(d_slopes)

    decrement = inner(curvature.g_cut[None], d_cut, curvature.threads)[0]
    decrement += curvature.g_slopes @ d_slopes
    if sd == 0 and d_sd:  # leaving a minimum, where the gradient promises nothing
        decrement -= bend * d_sd**2
    exact = curvature.cuts_definite and bool((values > floor).all()) and (hold_sd or bend > 0)
    return Step(Point(d_cut, d_slopes[:-1], d_sd), abs(float(decrement)), exact, g_sd, follow)


def _sd_step(sd: float, slope: float, bend: float, noise: float) -> float:
    """From the profile's slope in sd and minus its second derivative."""
    if sd == 0:
        return 0.0 if bend >= 0 else min(0.3 * np.sqrt(noise), 0.5)
    total = sd**2 + noise
    rate = 2 * sd / total  # of the logarithm, against sd
    bend += slope * (1 / sd - rate)
    change = slope * rate / bend if bend > 0 else np.copysign(np.inf, slope)
    square = sd**2 + total * np.expm1(np.clip(change, -0.7, 1.2))
    return min(float(np.sqrt(max(square, 0.0))) - sd, sd + 1.0)


def longest(cut: Floats, d_cut: Floats) -> float:
    """The share of a step that keeps the cuts well apart."""
    shrink = np.max((d_cut[:-1] - d_cut[1:]) / np.abs(np.diff(cut)))
    return _MOST_SHRINK / max(float(shrink), _MOST_SHRINK)


def moved(point: Point, move: Point, length: float) -> Point:
    return Point(
        point.cut + length * move.cut, point.beta + length * move.beta, point.sd + length * move.sd
    )
