"""A fit's random effects: the one object that answers whatever needs the marginal likelihood."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from math import erfc, exp, sqrt
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from cpmcore import _solver as solver
from cpmcore._core.problem import Problem, Status
from cpmcore._covariance import Covariance
from cpmcore._errors import ConvergenceWarning
from cpmcore._groups import identification, maximum, spread
from cpmcore._groups.ascent import MOST_SD
from cpmcore._groups.curvature import Point
from cpmcore._groups.effects import Members, extent, spreads
from cpmcore._groups.findings import SAVED_LEVEL, Findings, Rows
from cpmcore._groups.maximum import Maximum
from cpmcore._typing import Array, Floats, Ints

_MOST_LEFT_OUT = 0.02  # of a variance, for want of room for directions


class Slope(NamedTuple):
    """The variable in which each group has a slope of its own. It is called time here."""

    name: str | None  # of its column
    centre: float
    scale: float

    def scaled(self, time: Floats) -> Floats:
        return (time - self.centre) / self.scale


def fit(
    problem: Problem,
    plain: solver.Optimum,
    codes: Ints,
    names: Sequence[Any],
    *,
    name: str | None = None,
    time: Floats | None = None,
    time_name: str | None = None,
    cluster: Ints | None = None,
    threads: int = 1,
    max_iter: int = solver.MAX_ITER,
) -> tuple[solver.Optimum, Groups]:
    """Add random effects to `plain`, the optimum without them. `codes` index `names`."""
    codes, present = _renumbered(codes)
    names = tuple(names if len(present) == len(names) else (names[k] for k in present.tolist()))
    members, slope, label = Members(codes), None, _label(name)
    identification.require_identified(problem, codes, label)
    if time is not None:
        label = f"(1 + {time_name} | {name})" if name and time_name else "random_slope="
        identification.require_slope_identified(problem, codes, time, label)
        slope = Slope(time_name, float(time.mean()), float(time.std()))
        members = Members(codes, slope.scaled(time))
    if cluster is not None:
        identification.require_nested(codes, cluster, names, label)

    found = maximum.from_plain(problem, members, plain, threads, max_iter)
    found, cov = _with_covariance(found, bool(plain.separating))
    if found.rows is not None:
        problem, members = problem.take(found.rows), members.take(found.rows)
    point, objective, _, status, *_ = found.summit
    converged, p = status == Status.CONVERGED, problem.n_slopes
    rows = Rows(found.problem, problem, found.kept, members, threads, point, objective)
    findings = Findings(point.L, np.bincount(codes).astype(np.int64), _gain(found), rows)
    groups = Groups(problem.link, names, name, findings, p, slope)
    if not plain.separating:
        if extent(point.L) >= MOST_SD / (2 * len(point.L) ** 2) and not converged:
            groups.fault = _runaway(float(np.linalg.norm(point.L, 2)), label)
        elif (
            curvature := found.summit.curvature
        ) and curvature.directions.left_out > _MOST_LEFT_OUT:
            groups.fault = _short_of_room(label)
    if converged:
        findings.keep(found, cov)
    return found.optimum(cov[:p, :p].copy(), plain.separating), groups


def _label(name: str | None) -> str:
    return "groups=" if name is None else f"(1 | {name})"


def _with_covariance(found: Maximum, separated: bool) -> tuple[Maximum, Floats]:
    """The inverse information of the slopes and L. Without one, the fit has not converged."""
    summit = found.summit
    status, curvature = Status.OUT_OF_STEPS if separated else summit.status, summit.curvature
    if curvature is not None and status == Status.CONVERGED:
        curvature.sharpen(found.likelihood)
        if curvature.cuts_definite and np.linalg.eigvalsh(curvature.S)[0] > 0:
            root = np.linalg.cholesky(np.linalg.inv(curvature.S))
            return found, root @ root.T
        status = Status.SINGULAR
    size = found.problem.n_slopes + 2 * len(summit.point.L) - 1
    return found._replace(summit=summit._replace(status=status)), np.full((size, size), np.nan)


def _gain(found: Maximum) -> float:
    """Twice the objective's gain over the fit with one effect fewer."""
    if found.summit.status != Status.CONVERGED:
        return np.nan
    gain = 2 * (found.summit.objective - found.nested)
    return float(np.maximum(gain, 0.0) * found.summit.point.L.any())


def _renumbered(codes: Ints) -> tuple[Ints, Ints]:
    """Codes without gaps, and the old code of each."""
    present = np.bincount(codes) > 0
    return (np.cumsum(present, dtype=np.int64) - 1)[codes], np.flatnonzero(present)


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
    """Effect 0 is the intercept, at a time of zero, and effect 1 is any slope, per unit of time."""

    link: str
    names: tuple[Any, ...]  # the labels of the groups that have rows
    name: str | None  # of their column
    findings: Findings
    place: int  # in the border, of the first move of L
    slope: Slope | None = None
    fault: Warning | None = None

    def arrays(self, covariance: Covariance) -> dict[str, Array]:
        for effect in range(self.n_effects):
            self.sd_interval(SAVED_LEVEL, covariance, effect)
        return self.findings.arrays()

    @property
    def count(self) -> int:
        return len(self.names)

    @property
    def n_effects(self) -> int:
        return len(self.findings.L)

    @property
    def n_parameters(self) -> int:
        return len(self.findings.moves)

    @property
    def codes(self) -> Ints | None:
        return None if self.findings.rows is None else self.findings.rows.members.codes

    @property
    def time(self) -> Floats | None:
        """Of each fitted row, on the user's scale."""
        rows = self.findings.rows
        if rows is None or rows.members.time is None or self.slope is None:
            return None
        return rows.members.time * self.slope.scale + self.slope.centre

    def has_slope_of(self, other: Groups, own_order: Ints, other_order: Ints) -> bool:
        """Whether this has any random slope that the other has, with the rows in these orders."""
        if (own := self.time) is None or (others := other.time) is None:
            return other.slope is None
        return bool(abs(np.corrcoef(own[own_order], others[other_order])[0, 1]) > 1 - 1e-12)

    # The covariance of the effects

    @property
    def _users(self) -> Floats:
        """(d, d): the user's effects, as combinations of the solver's."""
        if self.slope is None:
            return np.ones((1, 1))
        return np.array([[self.slope.scale, -self.slope.centre], [0.0, 1.0]]) / self.slope.scale

    @property
    def cov(self) -> Floats:
        root = self._users @ self.findings.L
        return root @ root.T

    @property
    def sd(self) -> float:
        return float(np.linalg.norm(self._users[0] @ self.findings.L))

    @property
    def overall_sd(self) -> float:
        """Of what the effects add to eta, over all the fitted rows."""
        return float(np.linalg.norm(self.findings.L))

    def parameters(self) -> tuple[Floats, Floats]:
        """The standard deviations and then any correlation, and their derivatives along the moves
        of L. Beside a standard deviation of 0 the correlation is given as 0."""
        L, moves = self.findings.L, self.findings.moves
        if self.slope is None:
            return L[0].copy(), np.ones((1, 1))
        sds, by_move = spreads(L, moves, self._users)
        if not sds.all():
            return np.append(sds, 0.0), np.vstack([by_move, np.zeros(3)])
        # It is the cosine of the angle between the effects' loadings on z.
        a, b = self._users @ L / sds[:, None]
        correlation = float(np.clip(a @ b, -1.0, 1.0))
        across = np.array([b - correlation * a, a - correlation * b]) / sds[:, None]
        own = np.einsum("ja,kab,jb->k", self._users, moves, across)
        return np.append(sds, correlation), np.vstack([by_move, own])

    def _sd_errors(self, covariance: Covariance, effect: int) -> tuple[float, float]:
        """The standard error of an effect's standard deviation, and that by the information."""
        findings, combination = self.findings, self._users[effect]
        sd, (gradient,) = spreads(findings.L, findings.moves, combination[None])
        if not sd:  # every group's score for it vanishes, and a sandwich of them says nothing
            loadings = combination @ findings.moves
            error = float(np.sqrt(np.trace(loadings.T @ findings.moves_cov @ loadings)))
            return error, error
        own = slice(self.place, self.place + len(gradient))
        blocks = covariance.border[own, own], findings.moves_cov
        error, by_information = (float(np.sqrt(gradient @ V @ gradient)) for V in blocks)
        return error, by_information

    def sd_se(self, covariance: Covariance) -> float:
        return self._sd_errors(covariance, 0)[0]

    def level_on_offer(self, wanted: float) -> float:
        """For `sd_interval`, which a loaded model knows at one level only."""
        return SAVED_LEVEL if self.findings.rows is None else wanted

    def sd_interval(
        self, level: float, covariance: Covariance, effect: int = 0
    ) -> tuple[float, float]:
        """From the profile likelihood. Robust errors stretch it as they do the standard error."""
        findings, key = self.findings, (effect, level)
        if key not in findings.intervals and findings.rows and not np.isnan(findings.noise):
            from scipy.special import stdtrit

            tail, df = (1 + level) / 2, covariance.units_df
            z = NormalDist().inv_cdf(tail) if df == np.inf else stdtrit(df, tail)
            error, by_information = self._sd_errors(covariance, effect)
            gain = findings.gain if effect == self.n_effects - 1 else np.nan
            findings.intervals[key] = findings.profiled(
                self._users[effect], z * (error / by_information), gain
            )
        return findings.intervals.get(key, (np.nan, np.nan))

    def correlation(self, sd: float) -> float:
        """Between two rows of a group, on the scale of the link's error."""
        return 1.0 if sd == np.inf else sd**2 / (sd**2 + spread.ERROR_VARIANCE[self.link])

    def boundary_test(self) -> tuple[float, float]:
        """The likelihood ratio against the fit without the last effect, and its p-value. If there
        is no such effect, its variance is held at a bound half of the time. The ratio is
        chi-squared on as many df as the effect has parameters, or then on one fewer."""
        gain = self.findings.gain
        on_one = erfc(sqrt(gain / 2))
        if self.slope is not None:
            return gain, (on_one + exp(-gain / 2)) / 2
        return gain, 1.0 if gain == 0 else on_one / 2

    # The groups' own effects

    def effects(self, covariance: Covariance) -> dict[str, Array]:
        """Each group's posterior means and its rows. An error adds, to the posterior's variance,
        that of the mean as the estimates vary, which in large groups is the greater part."""
        findings, columns = self.findings, {}
        names = ("estimate", "std_error"), ("slope", "slope_std_error")
        for combination, (estimate, error) in zip(self._users, names, strict=False):
            mean = np.einsum("gb,b->g", findings.moments.mean, combination @ findings.L)
            doubt = np.einsum("a,gab,b->g", combination, findings.doubt, combination)
            loadings = np.einsum("a,gak->gk", combination, findings.moments.loadings)
            columns[estimate] = mean + 0.0  # never -0.0
            columns[error] = np.sqrt(doubt + covariance.of_border(loadings))
        return {**columns, "n_obs": findings.sizes.copy()}

    # Other fits

    def refit(self, problem: Problem, start: Any = None) -> solver.Optimum:
        """The optimum, without a covariance, of a variation on the fitted problem that has the same
        rows. `start` is a pair of cuts and slopes."""
        rows, unknown = self.findings.rows, np.full((problem.n_slopes,) * 2, np.nan)
        assert rows is not None
        if start is not None and problem.soft is None:
            point = Point(start[0].copy(), start[1].copy(), self.findings.L)
            found = maximum.find(problem, rows.members, point, rows.threads, 30)
            if found.summit.status == Status.CONVERGED:
                return found.optimum(unknown, [])
        plain = solver.solve(problem, rows.threads)
        found = maximum.from_plain(problem, rows.members, plain, rows.threads, solver.MAX_ITER)
        # Under separation the climb goes as far as it can, and so comes close to the supremum.
        point, _, _, status, *_ = found.summit
        near_supremum = status != Status.BAD_START and extent(point.L) < MOST_SD
        return found.optimum(unknown, plain.separating if near_supremum else [])
