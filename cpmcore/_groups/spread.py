"""What the data can say of the groups' standard deviations."""

from __future__ import annotations

from statistics import NormalDist

import numpy as np

from cpmcore._core.problem import Problem, Status
from cpmcore._groups import maximum
from cpmcore._groups.ascent import MOST_SD, MOST_SHRINK, Summit, climb, moved, shrinkage
from cpmcore._groups.curvature import Likelihood, Point
from cpmcore._groups.effects import Axes, Members
from cpmcore._typing import Bools, Floats

# The variance of the error that each link stands for. The cauchit's has none.
ERROR_VARIANCE = {
    "logit": np.pi**2 / 3,
    "probit": 1.0,
    "loglog": np.pi**2 / 6,
    "cloglog": np.pi**2 / 6,
    "cauchit": np.nan,
}


def boundary_excess(sd: float, noise: float, sizes: Floats) -> float:
    """How far the mean of a normal law for sd^2, centred on its estimate, rises when cut off at 0.

    An estimate at or near zero does not make the groups' effects certain, and this much variance
    is left to them. The law's width is that of a linear mixed model with the same `noise`."""
    precision = 1 / (sd**2 + noise * sizes.mean() / sizes)
    error = float(np.sqrt(2 / (precision**2 * (1 - 1 / sizes)).sum()))
    return error * NormalDist().pdf(sd**2 / error) / NormalDist().cdf(sd**2 / error)


class Profile:
    """The likelihood as a function of the standard deviation of `held`, a combination of the
    effects of length 1, with the rest at their best for each value."""

    def __init__(
        self,
        problem: Problem,
        members: Members,
        threads: int,
        top: Point,
        kept: Bools | None,
        held: Floats,
    ) -> None:
        self.problem, self.members, self.threads = problem, members, threads
        self.top, self.kept, self.held = maximum.untied(top, kept), kept, held
        self.likelihood = Likelihood(problem, members, threads) if kept is None else None

    def end(self, objective: float, z: float, guess: float, ridge: Point) -> float:
        """The sd at which the signed root of the likelihood ratio is z, given the `objective` at
        the top and how the estimates move as sd rises by one. It is 0 or infinite if the likelihood
        never falls so far, and NaN if a fit fails."""
        near, far = self._sd(self.top), np.inf if z > 0 else 0.0
        point, ridge, sd, least = self.top, maximum.untied(ridge, self.kept), guess, 0.01 * near
        for _ in range(60):
            if not min(near, far) < sd < max(near, far):
                sd = (near + far) / 2 if far < np.inf else np.inf
            sd = min(sd, 2 * near + 1)
            point, ridge, summit = self._at(sd, point, ridge)
            if summit.status != Status.CONVERGED or summit.step is None:
                return np.nan
            root = np.sqrt(max(2 * (objective - summit.objective), 1e-300))
            near, far = (sd, far) if root < abs(z) else (near, sd)
            if near > MOST_SD and far == np.inf:
                return np.inf
            change = (root - abs(z)) * root / (summit.step.g_last or 1e-300)
            if abs(root - abs(z)) < 0.01 and abs(change) < 0.01 * sd:
                return float(sd + change)
            if near < least and far == 0 and sd + change <= 0:
                return 0.0
            sd += change
        return np.nan

    def _sd(self, point: Point) -> float:
        return float(np.linalg.norm(self.held @ point.L))

    def _with_sd(self, point: Point, sd: float) -> Point:
        rise = Axes.of(point.L, self.held).moves[-1] * (sd - self._sd(point))
        return point._replace(L=point.L + rise)

    def _at(self, sd: float, point: Point, ridge: Point) -> tuple[Point, Point, Summit]:
        if self.likelihood is None:
            start = self._with_sd(point, sd)
            found = maximum.find(self.problem, self.members, start, self.threads, 100, self.held)
            return maximum.untied(found.summit.point, found.kept), ridge, found.summit
        rise = sd - self._sd(point)
        rise *= MOST_SHRINK / max(shrinkage(point.cut, rise * ridge.cut), MOST_SHRINK)
        start = self._with_sd(moved(point, ridge, rise), sd)
        summit = climb(self.likelihood, start, 100, held=self.held, tolerance=1e-3)
        if summit.curvature is not None and summit.step is not None:
            ridge = summit.curvature.move(summit.step.follow, with_gradient=False)
        return summit.point, ridge, summit._replace(curvature=None)
