"""A fit's random intercepts: the one object that answers whatever needs the marginal likelihood."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from math import erfc, sqrt
from typing import Any

import numpy as np

from cpmcore import _solver as solver
from cpmcore._core.problem import Problem, Status
from cpmcore._covariance import Covariance
from cpmcore._errors import ConvergenceWarning, InputError, listed
from cpmcore._groups import maximum, spread
from cpmcore._groups.ascent import MOST_SD
from cpmcore._groups.curvature import Point
from cpmcore._groups.maximum import Maximum
from cpmcore._groups.mixtures import Law, Nodes
from cpmcore._groups.posteriors import SAVED_LEVEL, Findings, Rows
from cpmcore._typing import Array, Floats, Ints

_MOST_LEFT_OUT = 0.02  # of a variance, for want of room for directions


def fit(
    problem: Problem,
    plain: solver.Optimum,
    codes: Ints,
    names: Sequence[Any],
    *,
    name: str | None = None,
    cluster: Ints | None = None,
    threads: int = 1,
    max_iter: int = solver.MAX_ITER,
) -> tuple[solver.Optimum, Groups]:
    """Add a random intercept to `plain`, the optimum without one. `codes` index `names`."""
    codes, present = _renumbered(codes)
    names = tuple(names if len(present) == len(names) else (names[k] for k in present.tolist()))
    label = "groups=" if name is None else f"(1 | {name})"
    spread.require_identified(problem, codes, label)
    if cluster is not None:
        _require_nested(codes, cluster, names, label)

    found = maximum.from_plain(problem, codes, plain, threads, max_iter)
    found, cov = _with_covariance(found, bool(plain.separating))
    if found.rows is not None:
        problem, codes = problem.take(found.rows), codes[found.rows]
    point, objective, _, status, *_ = found.summit
    sd, converged = point.sd, status == Status.CONVERGED
    rows = Rows(found.problem, problem, found.kept, codes, threads, point, objective)
    findings = Findings(sd, np.bincount(codes).astype(np.int64), _gain(found, plain), rows)
    groups = Groups(problem.link, names, name, findings, problem.n_slopes)
    if not plain.separating:
        if sd >= MOST_SD / 2 and not converged:
            groups.fault = _runaway(sd, label)
        elif found.likelihood.directions.left_out > _MOST_LEFT_OUT:
            groups.fault = _short_of_room(label)
    if converged:
        findings.keep(found, cov)
    return found.optimum(cov[:-1, :-1].copy(), plain.separating), groups


def _with_covariance(found: Maximum, separated: bool) -> tuple[Maximum, Floats]:
    """The inverse information of the slopes and sd. Without one, the fit has not converged."""
    summit, size = found.summit, found.problem.n_slopes + 1
    status, curvature = Status.OUT_OF_STEPS if separated else summit.status, summit.curvature
    if curvature is not None and status == Status.CONVERGED:
        curvature.sharpen(found.likelihood)
        if curvature.cuts_definite and np.linalg.eigvalsh(curvature.S)[0] > 0:
            root = np.linalg.cholesky(np.linalg.inv(curvature.S))
            return found, root @ root.T
        status = Status.SINGULAR
    return found._replace(summit=summit._replace(status=status)), np.full((size, size), np.nan)


def _gain(found: Maximum, plain: solver.Optimum) -> float:
    """Twice the objective's gain over the fit without groups."""
    if not found.summit.status == plain.solution.status == Status.CONVERGED:
        return np.nan
    flat = plain.solution.loglik - found.likelihood.cost(plain.solution.beta)
    return max(2 * (found.summit.objective - flat), 0.0) * (found.summit.point.sd > 0)


def _renumbered(codes: Ints) -> tuple[Ints, Ints]:
    """Codes without gaps, and the old code of each."""
    present = np.bincount(codes) > 0
    return (np.cumsum(present, dtype=np.int64) - 1)[codes], np.flatnonzero(present)


def _require_nested(codes: Ints, cluster: Ints, names: Sequence[Any], label: str) -> None:
    units = np.empty(len(names), np.int64)
    units[codes] = cluster
    if len(split := np.unique(codes[units[codes] != cluster])):
        raise InputError(
            f"With cluster= and {label}, each group must lie within one cluster, since clusters "
            f"are taken as independent. These do not: {listed(names[k] for k in split.tolist())}."
        )


def _runaway(sd: float, label: str) -> Warning:
    return ConvergenceWarning(
        f"With {label}, the groups' standard deviation reached {sd:.0f} and was still rising, so "
        "the estimates mean nothing. The groups, with any covariates, order the results all but "
        "perfectly: there is too little scatter within groups to measure their spread against."
    )


def _short_of_room(label: str) -> Warning:
    return ConvergenceWarning(
        f"With {label}, the groups tie the intercepts together in more ways than there is room to "
        "follow, so standard errors may be too small. Round the outcome, or use fewer strata."
    )


@dataclass(eq=False)
class Groups:
    link: str
    names: tuple[Any, ...]  # the labels of the groups that have rows
    name: str | None  # of their column
    findings: Findings
    place: int  # of sd in the border
    fault: Warning | None = None

    def arrays(self, covariance: Covariance) -> dict[str, Array]:
        self.sd_interval(SAVED_LEVEL, covariance)
        return self.findings.arrays()

    @property
    def sd(self) -> float:
        return float(self.findings.sd)

    @property
    def count(self) -> int:
        return len(self.names)

    @property
    def codes(self) -> Ints | None:
        return None if self.findings.rows is None else self.findings.rows.codes

    def sd_se(self, covariance: Covariance) -> float:
        # At zero every group's score for sd vanishes, and a sandwich of them says nothing.
        own = covariance.border[self.place, self.place] if self.sd else self.findings.sd_variance
        return float(np.sqrt(own))

    # Predictions

    def law(self, given: str, codes: Ints | None = None) -> Law:
        """`codes` are the new rows' groups, for given="group"."""
        link, sd, findings = self.link, self.sd, self.findings
        if given != "group":
            spread_out = given == "population" and sd > 0
            nodes = Nodes.normal(link, sd) if spread_out else Nodes.points(np.zeros(1))
            return Law(link, sd, nodes)
        shared = codes, findings.effects
        band = Law(link, sd, Nodes.points(findings.moments[0]), *shared)
        return Law(link, sd, findings.posteriors, *shared, band)

    @property
    def posterior_means(self) -> Floats:
        return self.sd * self.findings.moments[0] + 0.0  # never -0.0

    def effects(self, covariance: Covariance) -> dict[str, Array]:
        """Each group's posterior mean and its rows. The error adds, to the posterior's variance,
        that of the mean as the estimates vary, which in large groups is the greater part."""
        doubt, loadings = self.findings.effects()
        return {
            "estimate": self.posterior_means,
            "std_error": np.sqrt(doubt + covariance.of_border(loadings)),
            "n_obs": self.findings.sizes.copy(),
        }

    # Other fits

    def refit(self, problem: Problem, start: Any = None) -> solver.Optimum:
        """The optimum, without a covariance, of a variation on the fitted problem that has the same
        rows. `start` is a pair of cuts and slopes."""
        rows, unknown = self.findings.rows, np.full((problem.n_slopes,) * 2, np.nan)
        assert rows is not None
        if start is not None and problem.soft is None:
            point = Point(start[0].copy(), start[1].copy(), self.sd)
            found = maximum.find(problem, rows.codes, point, rows.threads, 30)
            if found.summit.status == Status.CONVERGED:
                return found.optimum(unknown, [])
        plain = solver.solve(problem, rows.threads)
        found = maximum.from_plain(problem, rows.codes, plain, rows.threads, solver.MAX_ITER)
        # Under separation the climb goes as far as it can, and so comes close to the supremum.
        near_supremum = found.summit.status != Status.BAD_START and found.summit.point.sd < MOST_SD
        return found.optimum(unknown, plain.separating if near_supremum else [])

    # The spread

    def level_on_offer(self, wanted: float) -> float:
        """For `sd_interval`, which a loaded model knows at one level only."""
        return SAVED_LEVEL if self.findings.rows is None else wanted

    def sd_interval(self, level: float, covariance: Covariance) -> tuple[float, float]:
        """From the profile likelihood. Robust errors stretch it as they do the standard error."""
        error, units = float(np.sqrt(self.findings.sd_variance)), covariance.units_df
        return self.findings.interval(level, error, self.sd_se(covariance) / error, units)

    def correlation(self, sd: float) -> float:
        """Between two rows of a group, on the scale of the link's error."""
        return 1.0 if sd == np.inf else sd**2 / (sd**2 + spread.ERROR_VARIANCE[self.link])

    def boundary_test(self) -> tuple[float, float]:
        """The likelihood ratio against no random intercept, and its p-value. If there is none, the
        estimate is zero half of the time, and otherwise the ratio is chi-squared on 1 df."""
        gain = self.findings.gain
        return gain, 1.0 if gain == 0 else erfc(sqrt(gain / 2)) / 2
