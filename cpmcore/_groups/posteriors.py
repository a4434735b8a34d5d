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
from cpmcore._covariance import by_unit
from cpmcore._covariance.inverse import InverseInformation
from cpmcore._covariance.leverage import Regression
from cpmcore._covariance.scores import Scores
from cpmcore._groups.curvature import Curvature, Likelihood, Point
from cpmcore._groups.maximum import Maximum, row_terms
from cpmcore._groups.mixtures import Effects, Nodes
from cpmcore._groups.spread import Profile, boundary_excess
from cpmcore._typing import Array, Bools, Floats, Ints

SAVED_LEVEL = 0.95  # a saved model knows the interval for sd at this level
_POSTERIOR_TOLERANCE = 1e-12  # the nodes must also serve for a row that is yet to come

# The axes of the saved arrays: groups, one more than that, nodes, and the border. The last two
# arrays hold integers.
_SAVED = {
    "sd": "", "gain": "", "excess": "", "interval": "2", "sd_variance": "", "start": "g",
    "step": "g", "weights": "q", "loadings": "gk", "bounds": "G", "sizes": "g",
}  # fmt: skip


class Rows(NamedTuple):
    """The rows that were fitted, in one order."""

    problem: Problem
    unreduced: Problem  # with the categories that came out empty
    kept: Bools | None
    codes: Ints  # (n,): each row's group
    threads: int
    point: Point  # the estimates
    objective: float


class Findings:
    """It is the `Derivatives` of a fit with groups. The border is the slopes, sd, and then the
    directions of lanczos.py, each scaled to a variance of 1."""

    def __init__(self, sd: float, sizes: Ints, gain: float, rows: Rows | None) -> None:
        """`gain` is twice the log-likelihood over the fit without groups; NaN if there is none."""
        self.sd, self.sizes, self.gain, self.rows = sd, sizes, gain, rows
        self.V = np.full((1 + (0 if rows is None else len(rows.point.beta)),) * 2, np.nan)
        self.sd_variance = np.nan  # by the information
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
        self.curvature, self.noise, self.sd_variance = curvature, curvature.noise, cov[-1, -1]
        self.V = np.eye(len(cov) + len(curvature.shares))
        self.V[: len(cov), : len(cov)] = cov
        self.ridge = Point(curvature.cut_step(slopes, with_gradient=False), slopes[:-1], 1.0)
        counts = np.bincount(self.rows.codes, self.rows.problem.weights).astype(np.float64)
        self.excess = boundary_excess(self.sd, self.noise, counts)
        self.means = row_terms(found.likelihood), found.likelihood.integrals.sd_scores
        curvature.release()

    def __getstate__(self) -> dict[str, Any]:
        return ({} if self.rows is None else {"inverse": self.inverse}) | vars(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({name: aligned(value) for name, value in state.items()})
        self.means = self.means and (aligned(self.means[0]), aligned(self.means[1]))

    @cached_property
    def inverse(self) -> InverseInformation:
        curvature, self.curvature = self.curvature, None
        if curvature is None:  # the fit did not converge
            assert self.rows is not None
            size, none = len(self.rows.point.cut), np.empty((0, 2), np.int64)
            springs = Springs(np.ones(size), np.zeros(size), none, np.empty(0))
            unknown = np.full((size, len(self.V)), np.nan)
            return InverseInformation(springs, self.V, np.ones(len(self.V)), unknown)
        shares, count = curvature.shares, len(curvature.S)
        on_directions = curvature.F @ curvature.VB, curvature.turn / np.sqrt(1 - shares)
        M = curvature.directions.V.T @ np.hstack(on_directions)
        M[:, :count] += curvature.W
        return InverseInformation(curvature.A.springs, self.V, np.r_[np.ones(count), shares], M)

    @property
    def scores(self) -> Scores:
        assert self.rows is not None
        problem, codes = self.rows.problem, self.rows.codes
        terms, sd_scores = self.means or (
            Terms._make(np.full(len(codes), np.nan) for _ in Terms._fields),
            np.full(len(self.sizes), np.nan),
        )
        return Scores(problem, problem.matrix(), terms, codes, sd_scores[:, None])

    @property
    def regression(self) -> Regression:
        problem, _, terms, codes, _ = self.scores
        return Regression.of(problem, terms).decorrelated(codes, np.full((len(codes), 1), self.sd))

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

        rows, M, (_, with_cuts, with_sd) = self.rows, self.inverse.M, self._integrals
        assert rows is not None
        problem, shape = rows.problem, (len(self.sizes), len(rows.point.cut))
        cuts = np.column_stack([problem.first, problem.last + 1]).ravel()
        by_cut = csr_array((with_cuts.ravel(), (np.repeat(rows.codes, 2), cuts)), shape)
        by_beta = by_unit(-with_cuts.sum(axis=1, keepdims=True) * problem.dense().X, rows.codes)
        by_slopes = self.sd * np.column_stack([by_beta, with_sd])
        by_slopes[:, -1] += self.moments[0]
        loadings = self.sd * (by_cut @ M)
        loadings[:, : by_slopes.shape[1]] += by_slopes
        return loadings

    def effects(self) -> Effects:
        variance = self.moments[1]  # its square is the slope of an effect's variance in sd^2
        return Effects(self.sd**2 * variance + self.excess * variance**2, self.loadings)

    def interval(
        self, level: float, error: float, inflation: float, df: float
    ) -> tuple[float, float]:
        """The profile interval for sd, whose model-based standard error is `error`. For a robust
        fit the cut-off is multiplied by the `inflation` of that error."""
        rows = self.rows
        if level not in self.intervals and rows is not None and self.ridge is not None:
            from scipy.special import stdtrit

            tail = (1 + level) / 2
            z = inflation * (NormalDist().inv_cdf(tail) if df == np.inf else stdtrit(df, tail))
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
            **self.posteriors._asdict(),
            "sd": self.sd,
            "sd_variance": self.sd_variance,
            "gain": self.gain,
            "excess": self.excess,
            "sizes": self.sizes,
            "loadings": self.loadings,
            "interval": self.intervals.get(SAVED_LEVEL, (np.nan, np.nan)),
        }
        return {name: np.asarray(found[name], _saved_type(name)) for name in _SAVED}

    @classmethod
    def loaded(cls, arrays: dict[str, Array], count: int, width: int) -> Findings:
        """Raise a ValueError unless the arrays fit together."""
        sizes = {"2": 2, "g": count, "G": count + 1, "k": width}
        for name, axes in _SAVED.items():
            array = arrays[name]
            shape = tuple(sizes.setdefault(a, n) for a, n in zip(axes, array.shape, strict=True))
            if array.shape != shape or array.dtype != _saved_type(name):
                raise ValueError(f"the groups' {name} has the wrong form")
        bounds = arrays["bounds"]
        if bounds[0] != 0 or bounds[-1] != sizes["q"] or (np.diff(bounds) < 1).any():
            raise ValueError("the groups' nodes are out of order")
        if not 0 <= arrays["sd"] < 1e4:
            raise ValueError("the groups' estimates are out of range")

        self = cls(float(arrays["sd"]), arrays["sizes"], float(arrays["gain"]), None)
        self.sd_variance = float(arrays["sd_variance"])
        self.posteriors = Nodes._make(arrays[name] for name in Nodes._fields)
        self.loadings, self.excess = arrays["loadings"], float(arrays["excess"])
        self.intervals[SAVED_LEVEL] = tuple(arrays["interval"].tolist())
        return self


def _saved_type(name: str) -> type:
    return np.int64 if name in ("bounds", "sizes") else np.float64
