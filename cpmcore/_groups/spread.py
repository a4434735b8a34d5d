"""What the data can say of the groups' standard deviation."""

from __future__ import annotations

from statistics import NormalDist

import numpy as np

from cpmcore._core.problem import Problem, Status
from cpmcore._errors import InputError, listed
from cpmcore._groups import maximum
from cpmcore._groups.ascent import MOST_SD, Summit, climb, longest, moved
from cpmcore._groups.curvature import Likelihood, Point
from cpmcore._typing import Bools, Floats, Ints

# The variance of the error that each link stands for. The cauchit's has none.
ERROR_VARIANCE = {
    "logit": np.pi**2 / 3,
    "probit": 1.0,
    "loglog": np.pi**2 / 6,
    "cloglog": np.pi**2 / 6,
    "cauchit": np.nan,
}


def require_identified(problem: Problem, codes: Ints, label: str) -> None:
    """Refuse data that cannot tell the spread between groups from the rest of the model."""
    if problem.weights is not None and (odd := problem.weights % 1 != 0).any():
        raise InputError(
            f"weights must be whole numbers with {label}, since each says how often its row occurs "
            f"in its group, but has {listed(problem.weights[odd], 3)}. Sampling weights would bias "
            "the groups' spread: fit those without a random intercept, and with cluster=."
        )
    cannot = f"With {label}, the spread between groups cannot be estimated"
    sizes = np.bincount(codes, problem.informative())
    if np.count_nonzero(sizes) < 2:
        raise InputError(f"{cannot} from one group. Leave out the random intercept.")
    if sizes.max() < 2:
        raise InputError(
            f"{cannot}: no group has two rows, so it looks the same as the spread within them. "
            "Leave out the random intercept."
        )
    if not _differ_within(problem, codes):
        raise InputError(
            f"{cannot}: no two results of one group differ, so the likelihood rises for ever with "
            "it. Fit one row for each group."
        )
    if _absorbed(problem, codes):
        raise InputError(
            f"{cannot}: the covariates or strata already give each group its own level. "
            "Leave out either those or the random intercept."
        )


def _differ_within(problem: Problem, codes: Ints) -> bool:
    lowest_end = np.full(int(codes.max()) + 1, problem.n_categories)
    np.minimum.at(lowest_end, codes, problem.last)
    return bool((problem.first > lowest_end[codes]).any())


def _absorbed(problem: Problem, codes: Ints) -> bool:
    """Whether the strata and unpenalised columns can make an arbitrary value for each group."""
    if problem.penalty is not None:
        problem = problem.keep_columns(problem.penalty == 0)
    n_strata = len(problem.bounds()) - 1
    if codes.max() >= problem.n_slopes + n_strata:
        return False
    strata = problem.stratum_of(problem.first)[:, None] == np.arange(n_strata)
    X, arbitrary = np.column_stack([problem.dense().X, strata]), np.sin(1.0 + codes**2)
    misfit = arbitrary - X @ np.linalg.lstsq(X, arbitrary, rcond=None)[0]
    return bool(np.abs(misfit).max() < 1e-8)


def boundary_excess(sd: float, noise: float, sizes: Floats) -> float:
    """How far the mean of a normal law for sd^2, centred on its estimate, rises when cut off at 0.

    An estimate at or near zero does not make the groups' effects certain, and this much variance
    is left to them. The law's width is that of a linear mixed model with the same `noise`."""
    precision = 1 / (sd**2 + noise * sizes.mean() / sizes)
    error = float(np.sqrt(2 / (precision**2 @ (1 - 1 / sizes))))
    return error * NormalDist().pdf(sd**2 / error) / NormalDist().cdf(sd**2 / error)


class Profile:
    """The likelihood as a function of sd alone, with the rest at their best for each value."""

    def __init__(
        self,
        problem: Problem,
        codes: Ints,
        threads: int,
        top: Point,
        kept: Bools | None,
        ridge: Point,
    ) -> None:
        """`ridge` is how the estimates `top` move as sd rises by one."""
        self.problem, self.codes, self.threads = problem, codes, threads
        self.top, self.ridge = maximum.untied(top, kept), maximum.untied(ridge, kept)
        self.likelihood = Likelihood(problem, codes, threads) if kept is None else None

    def end(self, objective: float, z: float, guess: float) -> float:
        """The sd at which the signed root of the likelihood ratio is z, given the `objective` at
        the top. It is infinite if the likelihood never falls so far, and NaN if a fit fails."""
        near, far = self.top.sd, np.inf if z > 0 else 0.0
        point, ridge, sd = self.top, self.ridge, guess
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
            change = (root - abs(z)) * root / (summit.step.g_sd or 1e-300)
            if abs(root - abs(z)) < 0.01 and abs(change) < 0.01 * sd:
                return float(sd + change)
            sd += change
        return np.nan

    def _at(self, sd: float, point: Point, ridge: Point) -> tuple[Point, Point, Summit]:
        if self.likelihood is None:
            start = point._replace(sd=sd)
            found = maximum.find(self.problem, self.codes, start, self.threads, 100, hold_sd=True)
            return maximum.untied(found.summit.point, found.kept), ridge, found.summit
        rise = sd - point.sd
        start = moved(point, ridge, rise * longest(point.cut, rise * ridge.cut))._replace(sd=sd)
        summit = climb(self.likelihood, start, 100, hold_sd=True, tolerance=1e-3)
        if summit.curvature is not None and summit.step is not None:
            slopes: Floats = np.append(summit.step.follow, 1.0)
            ridge = Point(summit.curvature.cut_step(slopes, with_gradient=False), slopes[:-1], 1.0)
        return summit.point, ridge, summit._replace(curvature=None)
