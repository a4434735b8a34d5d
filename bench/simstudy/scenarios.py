"""How the data are simulated, and what is true of them.

In every scenario Y = H(X + e) with X and e normal and of variance 1, so the slope is 1.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri

import cpmcore

Floats = NDArray[np.float64]


class Transformation(NamedTuple):
    forward: Callable[[Floats], Floats]  # H
    cut: Callable[[float], float]  # the latent value t for which Y <= y means X + e <= t


def _broken(t: Floats) -> Floats:
    return np.exp(t * np.select([t < np.log(0.25), t < np.log(2)], [2, 0.5], 1))


def _broken_cut(y: float) -> float:
    """H jumps from 1/16 to 1/2 and from sqrt(2) to 2, and the CDF is flat across each jump."""
    if y < 1 / 16:
        return np.log(y) / 2
    return np.log(np.clip(y**2, 0.25, 2)) if y < 2 else np.log(y)


EXP = Transformation(np.exp, np.log)
BROKEN = Transformation(_broken, _broken_cut)
# The square folds negative values over, but at x = 5 it moves no CDF past the limit by 1e-17.
SQUARE = Transformation(np.square, np.sqrt)


class Target(NamedTuple):
    """The slope, the quantile Q(at | x), or the CDF F(at | x)."""

    kind: str
    at: float = np.nan
    x: float = np.nan

    def __str__(self) -> str:
        return "slope" if self.kind == "slope" else f"{self.kind}({self.at:g}; {self.x:g})"


@dataclass(frozen=True)
class Scenario:
    """Limits and means of X are one number, or one for each of the equally large sites."""

    lower: float | tuple[float, ...] = -np.inf
    upper: float | tuple[float, ...] = np.inf
    mean_x: float | tuple[float, ...] = 0
    transformation: Transformation = EXP

    def draw(self, n: int, rng: np.random.Generator) -> tuple[Floats, cpmcore.Outcome]:
        lower, upper, mean_x = (
            np.repeat(by_site, n // np.size(by_site))
            for by_site in (self.lower, self.upper, self.mean_x)
        )
        x = mean_x + rng.standard_normal(n)
        y = self.transformation.forward(x + rng.standard_normal(n))
        return x, cpmcore.Outcome.from_limits(y, lower=lower, upper=upper)

    def truth(self, target: Target) -> float:
        if target.kind == "Q":
            return float(self.transformation.forward(target.x + ndtri(target.at)))
        if target.kind == "F":
            return float(ndtr(self.transformation.cut(target.at) - target.x))
        return 1.0

    def _outcome_at(self, target: Target) -> float:
        return self.truth(target) if target.kind == "Q" else target.at

    def identifies(self, target: Target) -> bool:
        """Whether some site can measure the value of Y that the target concerns."""
        if target.kind == "slope":
            return True
        return bool(np.min(self.lower) <= self._outcome_at(target) <= np.max(self.upper))

    def well_inside(self, target: Target, share: float = 0.05) -> bool:
        """Whether at least `share` of all rows are expected to be measured on each side of it."""
        if target.kind == "slope":
            return True
        y, sides = self._outcome_at(target), []
        for lower, upper, mean_x in np.broadcast(self.lower, self.upper, self.mean_x):
            edges = (lower, np.clip(y, lower, upper), upper)
            cuts = np.array([self.transformation.cut(v) if v > 0 else -np.inf for v in edges])
            sides.append(np.diff(ndtr((cuts - mean_x) / np.sqrt(2))))
        return bool(np.mean(sides, axis=0).min() >= share)


SINGLE = {
    "1": Scenario(),
    "2": Scenario(lower=0.25),
    "3": Scenario(upper=4),
    "4": Scenario(lower=0.25, upper=4),
    "5": Scenario(lower=4),
    "6": Scenario(lower=0.0625, transformation=BROKEN),
}

_LIMITS, _SHIFTS = (0.16, 0.3, 0.5), (-0.5, 0, 0.5)
MULTIPLE = {
    "1": Scenario(lower=_LIMITS),
    "2": Scenario(upper=_LIMITS),
    "3": Scenario(lower=_LIMITS, mean_x=_SHIFTS),
    "4": Scenario(upper=_LIMITS, mean_x=_SHIFTS),
    "5": Scenario(lower=(0.2, 0.3, -np.inf), upper=(np.inf, 4, 3.5)),
}

SQUARED = Scenario(lower=13.12, mean_x=5, transformation=SQUARE)
