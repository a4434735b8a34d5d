"""What is worked out from a fit's rows when first asked for, and then kept or saved."""

from __future__ import annotations

from functools import cached_property
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from cpmcore._columns import aligned
from cpmcore._core.information import Springs
from cpmcore._core.links import Terms
from cpmcore._core.problem import Problem
from cpmcore._covariance.variance import by_unit
from cpmcore._groups.covariance import Covariance, Scores
from cpmcore._groups.curvature import Curvature, Likelihood, Point
from cpmcore._groups.maximum import Maximum, row_terms
from cpmcore._groups.mixtures import Effects, Nodes
from cpmcore._groups.spread import Profile, boundary_excess
from cpmcore._typing import Array, Bools, Floats, Ints

SAVED_LEVEL = 0.95  # a saved model knows the interval for sd at this level
_POSTERIOR_TOLERANCE = 1e-12  # the nodes must also serve for a row that is yet to come

# The axes of the saved arrays: cuts, factors, slopes and sd, groups, one more than that, nodes,
# and spans. The last three hold integers.
_SAVED = {
    "sd": "", "gain": "", "excess": "", "interval": "2", "e": "J", "c": "J", "span_c": "s",
    "L": "Jk", "L_slopes": "pk", "share": "k", "variance": "J", "start": "g", "step": "g",
    "weights": "q", "loadings": "gk", "span_cuts": "s2", "bounds": "G", "sizes": "g",
}  # fmt: skip
_SAVED_IF_ROBUST = {"with_factors": "Jk", "factor_cov": "kk"}


class Rows(NamedTuple):
    """The rows that were fitted, in one order."""

    problem: Problem
    unreduced: Problem  # with the categories that came out empty
    kept: Bools | None
    codes: Ints  # (n,): each row's group
    units: Ints | None  # (groups,): each group's independent unit, in a robust fit
    threads: int
    point: Point  # the estimates
    objective: float


class Findings:
    def __init__(self, sd: float, sizes: Ints, gain: float, rows: Rows | None) -> None:
        """`gain` is twice the log-likelihood over the fit without groups; NaN if there is none."""
        self.sd, self.sizes, self.gain, self.rows = sd, sizes, gain, rows
        self.curvature: Curvature | None = None  # of a fit that converged, until it is used
        self.means: tuple[Terms, Floats] | None = None  # the rows' terms and the scores for sd
        self.ridge: Point | None = None  # how the estimates move with sd
        self.noise = np.nan  # as in Curvature
        self.excess = np.nan  # see boundary_excess
        self.intervals: dict[float, tuple[float, float]] = {}

    def keep(self, found: Maximum, cov: Floats) -> None:
        """Take from a fit that converged what its variances and its profile will need."""
        curvature, slopes = found.summit.curvature, cov[-1] / cov[-1, -1]
        assert curvature is not None and self.rows is not None
        self.curvature, self.noise = curvature, curvature.noise
        self.ridge = Point(curvature.cut_step(slopes, with_gradient=False), slopes[:-1], 1.0)
        counts = np.bincount(self.rows.codes, self.rows.problem.weights).astype(np.float64)
        self.excess = boundary_excess(self.sd, self.noise, counts)
        if self.rows.units is not None:
            self.means = row_terms(found.likelihood), found.likelihood.integrals.sd_scores
        curvature.release()

    def __getstate__(self) -> dict[str, Any]:
        return {"covariance": self.covariance} | vars(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({name: aligned(value) for name, value in state.items()})

    @cached_property
    def covariance(self) -> Covariance:
        rows, scores = self.rows, None
        assert rows is not None
        if self.curvature is None:
            return Covariance.unknown(len(rows.point.cut), len(rows.point.beta))
        if rows.units is not None and self.means is not None:
            terms, sd_scores = self.means
            sd_scores = by_unit(sd_scores[:, None], rows.units)[:, 0]
            scores = Scores(rows.problem.dense(), terms, rows.units[rows.codes], sd_scores)
        covariance = Covariance.of(self.curvature, scores)
        self.curvature = self.means = None
        return covariance

    @cached_property
    def _integrals(self) -> tuple[Nodes, Floats, Floats]:
        """The posteriors; and the posterior covariance of z with each row's two scores, and with
        each group's score for sd."""
        rows, count = self.rows, len(self.sizes)
        assert rows is not None
        likelihood = Likelihood(rows.problem, rows.codes, rows.threads, _POSTERIOR_TOLERANCE)
        with_cuts = np.full((len(rows.codes), 2), np.nan)
        if not np.isfinite(likelihood.objective(rows.point)):
            return Nodes.points(np.full(count, np.nan)), with_cuts, np.full(count, np.nan)
        start, step, counts, weights, by_row, with_sd = likelihood.integrals.posteriors()
        with_cuts[likelihood.order] = by_row
        return Nodes(start, step, np.append(0, np.cumsum(counts)), weights), with_cuts, with_sd

    @cached_property
    def posteriors(self) -> Nodes:
        return self._integrals[0]

    @cached_property
    def moments(self) -> tuple[Floats, Floats]:
        """Each group's posterior mean and variance of z."""
        return self.posteriors.moments()

    @cached_property
    def loadings(self) -> Floats:
        """A posterior mean's derivative by a parameter is its covariance with that score."""
        from scipy.sparse import csr_array

        rows, covariance, (_, with_cuts, with_sd) = self.rows, self.covariance, self._integrals
        assert rows is not None
        problem, shape = rows.problem, (len(self.sizes), len(covariance.L))
        cuts = np.column_stack([problem.first, problem.last + 1]).ravel()
        by_cut = csr_array((with_cuts.ravel(), (np.repeat(rows.codes, 2), cuts)), shape)
        by_beta = by_unit(-with_cuts.sum(axis=1, keepdims=True) * problem.dense().X, rows.codes)
        by_slopes = self.sd * np.column_stack([by_beta, with_sd])
        by_slopes[:, -1] += self.moments[0]
        return self.sd * (by_cut @ covariance.L) + by_slopes @ covariance.L_slopes

    def effects(self) -> Effects:
        variance = self.moments[1]  # its square is the slope of an effect's variance in sd^2
        return Effects(self.sd**2 * variance + self.excess * variance**2, self.loadings)

    def interval(self, level: float, error: float, inflation: float) -> tuple[float, float]:
        """The profile interval for sd, whose model-based standard error is `error`. For a robust
        fit the cut-off is multiplied by the `inflation` of that error."""
        rows = self.rows
        if level not in self.intervals and rows is not None and self.ridge is not None:
            z = inflation * NormalDist().inv_cdf((1 + level) / 2)
            profile = Profile(
                rows.unreduced, rows.codes, rows.threads, rows.point, rows.kept, self.ridge
            )
            total = self.sd**2 + self.noise  # on whose log scale the profile is near a parabola
            reach = min(z * max(2 * self.sd * error / total, 0.1 / np.sqrt(len(self.sizes))), 2.0)
            low, high = np.sqrt(np.maximum(total * np.exp([-reach, reach]) - self.noise, 0.0))
            low = 0.0 if self.gain <= z**2 else profile.end(rows.objective, -z, low)
            self.intervals[level] = low, profile.end(rows.objective, z, high)
        return self.intervals.get(level, (np.nan, np.nan))

    def arrays(self) -> dict[str, Array]:
        found = {
            **vars(self.covariance),
            **self.covariance.springs._asdict(),
            **self.posteriors._asdict(),
            "sd": self.sd,
            "gain": self.gain,
            "excess": self.excess,
            "sizes": self.sizes,
            "loadings": self.loadings,
            "interval": self.intervals.get(SAVED_LEVEL, (np.nan, np.nan)),
        }
        names = _SAVED | (_SAVED_IF_ROBUST if self.covariance.robust else {})
        return {name: np.asarray(found[name], _saved_type(name)) for name in names}

    @classmethod
    def loaded(cls, arrays: dict[str, Array], count: int) -> Findings:
        """Raise a ValueError unless the arrays fit together."""
        robust, sizes = "factor_cov" in arrays, {"2": 2, "g": count, "G": count + 1}
        for name, axes in (_SAVED | (_SAVED_IF_ROBUST if robust else {})).items():
            array = arrays[name]
            shape = tuple(sizes.setdefault(a, n) for a, n in zip(axes, array.shape, strict=True))
            if array.shape != shape or array.dtype != _saved_type(name):
                raise ValueError(f"the groups' {name} has the wrong form")
        bounds, spans = arrays["bounds"], arrays["span_cuts"]
        if bounds[0] != 0 or bounds[-1] != sizes["q"] or (np.diff(bounds) < 1).any():
            raise ValueError("the groups' nodes are out of order")
        if not ((spans > 0) & (spans < sizes["J"] - 1)).all() or not 0 <= arrays["sd"] < 1e4:
            raise ValueError("the groups' estimates are out of range")

        self = cls(float(arrays["sd"]), arrays["sizes"], float(arrays["gain"]), None)
        self.covariance = Covariance(
            Springs._make(arrays[name] for name in Springs._fields),
            arrays["L"],
            arrays["L_slopes"],
            arrays["share"],
            arrays["variance"],
            arrays.get("with_factors", arrays["L"]),
            arrays.get("factor_cov", np.eye(sizes["k"])),
            robust,
        )
        self.posteriors = Nodes._make(arrays[name] for name in Nodes._fields)
        self.loadings, self.excess = arrays["loadings"], float(arrays["excess"])
        self.intervals[SAVED_LEVEL] = tuple(arrays["interval"].tolist())
        return self


def _saved_type(name: str) -> type:
    return np.int64 if name in ("span_cuts", "bounds", "sizes") else np.float64
