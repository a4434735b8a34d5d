"""What a fit with groups has found: worked out from its rows when first asked for, or loaded."""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from cpmcore._columns import aligned
from cpmcore._core.information import Springs
from cpmcore._core.links import Terms
from cpmcore._core.problem import Problem
from cpmcore._covariance.inverse import InverseInformation
from cpmcore._covariance.leverage import Regression
from cpmcore._covariance.scores import Scores
from cpmcore._groups.curvature import Curvature, Likelihood, Point
from cpmcore._groups.effects import Axes, Members, spreads
from cpmcore._groups.maximum import Maximum
from cpmcore._groups.misfit import understated
from cpmcore._groups.posteriors import Moments, Posteriors
from cpmcore._groups.spread import Profile, boundary_excess
from cpmcore._typing import Array, Bools, Floats, Ints

SAVED_LEVEL = 0.95  # a saved model knows the intervals for standard deviations at this level

# The nodes must also serve for a row that is yet to come. With two effects they are too many to
# be as fine.
_POSTERIOR_TOLERANCE = {1: 1e-12, 2: 1e-8}

# The axes of the saved arrays: groups, effects, the moves of L, nodes, the border and the slopes.
# The last two arrays hold integers.
_SAVED = {
    "root": "dd", "moves": "mdd", "moves_cov": "mm", "gain": "", "excess": "d", "intervals": "d2",
    "first": "gd", "steps": "gdd", "weights": "q", "mean": "gd", "cov": "gdd", "loadings": "gdk",
    "understated": "p", "counts": "gd", "sizes": "g",
}  # fmt: skip


class Rows(NamedTuple):
    """The rows that were fitted, in one order."""

    problem: Problem
    unreduced: Problem  # with the categories that came out empty
    kept: Bools | None
    members: Members
    threads: int
    point: Point  # the estimates
    objective: float


class Findings:
    """It is the `Derivatives` of a fit with groups. The border is the slopes, the `moves` of L, and
    then the directions of lanczos.py, each scaled to a variance of 1."""

    def __init__(self, L: Floats, sizes: Ints, gain: float, rows: Rows | None) -> None:
        """`gain` is twice the log-likelihood over the fit with one effect fewer; NaN if either
        failed."""
        self.L, self.sizes, self.gain, self.rows = L, sizes, gain, rows
        self.moves = Axes.of(L).moves
        count = len(self.moves)
        self.V = np.full((count + (0 if rows is None else len(rows.point.beta)),) * 2, np.nan)
        self.moves_cov = np.full((count, count), np.nan)  # by the information
        self.curvature: Curvature | None = None  # of a fit that converged, until it is used
        # Likewise the scores for L, and the rows' terms, which come group by group.
        self.means: tuple[Floats, Terms, Ints] | None = None
        self.understated: Floats = np.ones(len(self.V) - count)  # see misfit.py
        self.noise = np.nan  # as in Curvature
        self.excess = np.full(len(L), np.nan)  # see boundary_excess; for each principal direction
        self.intervals: dict[tuple[int, float], tuple[float, float]] = {}  # by effect and level

    def keep(self, found: Maximum, cov: Floats) -> None:
        """Take from a fit that converged what its variances and its profiles will need."""
        curvature, rows = found.summit.curvature, self.rows
        assert curvature is not None and rows is not None
        self.curvature, self.noise, self.moves = curvature, curvature.noise, curvature.axes.moves
        count = len(self.moves)
        self.moves_cov, self.V = cov[-count:, -count:], np.eye(len(cov) + len(curvature.shares))
        self.V[: len(cov), : len(cov)] = cov
        counts = np.bincount(rows.members.codes, rows.problem.weights).astype(np.float64)
        sds = np.linalg.svd(self.L, compute_uv=False)
        self.excess = np.array([boundary_excess(sd, self.noise, counts) for sd in sds])
        by_entry = found.likelihood.integrals.lead_means
        by_move = np.einsum("ge,ke->gk", by_entry, self.moves.reshape(count, -1))
        self.means = by_move, found.likelihood.integrals.terms(), found.likelihood.order
        self.understated = understated(found.likelihood, curvature, cov, by_move)

    def __getstate__(self) -> dict[str, Any]:
        return (
            {} if self.rows is None else {"inverse": self.inverse, "_terms": self._terms}
        ) | vars(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({name: aligned(value) for name, value in state.items()})
        if self.rows is not None:
            self._terms = aligned(self._terms[0]), aligned(self._terms[1])

    # The derivatives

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
        on_directions = curvature.F @ curvature.VB[:, :count], curvature.turn / np.sqrt(1 - shares)
        M = curvature.directions.combined(np.hstack(on_directions))
        M[:, :count] += curvature.W[:, :count]
        return InverseInformation(curvature.A.springs, self.V, np.r_[np.ones(count), shares], M)

    @cached_property
    def _terms(self) -> tuple[Floats, Terms]:
        """The groups' scores for L, and the posterior means of the rows' terms in their order."""
        assert self.rows is not None
        means, self.means = self.means, None
        place = np.empty(len(self.rows.members.codes), np.int64)
        if means is None:
            unknown = Terms._make(np.full(len(place), np.nan) for _ in Terms._fields)
            return np.full((len(self.sizes), len(self.moves)), np.nan), unknown
        by_move, terms, order = means
        place[order] = np.arange(len(place))
        return by_move, Terms(np.empty(0), *(term[place] for term in terms[1:]))

    @property
    def scores(self) -> Scores:
        assert self.rows is not None
        problem, (by_move, terms) = self.rows.problem, self._terms
        return Scores(problem, problem.matrix(), terms, self.rows.members.codes, by_move)

    @property
    def regression(self) -> Regression:
        assert self.rows is not None
        problem, _, terms, codes, _ = self.scores
        loadings = self.rows.members.design() @ self.L
        return Regression.of(problem, terms).decorrelated(codes, loadings)

    # The groups' own effects

    def _again(self, **kept: bool) -> tuple[Likelihood, Point]:
        rows, tolerance = self.rows, _POSTERIOR_TOLERANCE[len(self.L)]
        assert rows is not None
        return Likelihood(rows.problem, rows.members, rows.threads, tolerance, **kept), rows.point

    @cached_property
    def posteriors(self) -> Posteriors:
        return Posteriors.of(*self._again(weights=True))

    @cached_property
    def moments(self) -> Moments:
        assert self.inverse.M is not None
        return Moments.of(*self._again(posteriors=True), self.moves, self.inverse.M)

    @cached_property
    def doubt(self) -> Floats:
        """(groups, d, d): the posterior covariance of L z, and more along a principal direction
        whose variance may be near zero. It rises with that by the square of z's variance."""
        (U, _, V), cov = np.linalg.svd(self.L), self.moments.cov
        more = self.excess * np.einsum("ja,gab,jb->gj", V, cov, V) ** 2
        own = np.einsum("ac,gce,be->gab", self.L, cov, self.L)
        return own + np.einsum("aj,gj,bj->gab", U, more, U)

    # The standard deviations

    def profiled(self, held: Floats, z: float, gain: float) -> tuple[float, float]:
        """Where the signed root of the profile likelihood of one combination's standard deviation
        is -z and z. `gain` is twice its fall at zero, or NaN if that is not known."""
        rows, length = self.rows, float(np.linalg.norm(held))
        assert rows is not None
        held, p = held / length, len(rows.point.beta)
        own = Axes.of(self.L, held).moves[-1]
        gradient = np.einsum("a,kab,b->k", held, self.moves, held @ own)
        variance = max(gradient @ self.moves_cov @ gradient, 1e-300)
        force = np.zeros((len(self.V), 1))
        force[p : p + len(gradient), 0] = gradient / variance
        d_cut, d_border = (move[:, 0] for move in self.inverse.times(None, force))
        d_L = np.einsum("k,kab->ab", d_border[p : p + len(gradient)], self.moves)
        ridge = Point(d_cut, d_border[:p], d_L)
        profile = Profile(rows.unreduced, rows.members, rows.threads, rows.point, rows.kept, held)

        sd = float(spreads(self.L, self.moves, held[None])[0][0])
        total = sd**2 + self.noise  # on whose log scale the profile is near a parabola
        error = max(2 * sd * np.sqrt(variance) / total, 0.1 / np.sqrt(len(self.sizes)))
        reach = min(z * error, 2.0)
        low, high = np.sqrt(np.maximum(total * np.exp([-reach, reach]) - self.noise, 0.0))
        low = 0.0 if gain <= z**2 or not sd else profile.end(rows.objective, -z, low, ridge)
        return length * low, length * profile.end(rows.objective, z, high, ridge)

    # Saving

    def arrays(self) -> dict[str, Array]:
        unknown = np.nan, np.nan
        found = {
            **vars(self),
            **self.posteriors._asdict(),
            **self.moments._asdict(),
            "root": self.L,
            "intervals": [
                self.intervals.get((k, SAVED_LEVEL), unknown) for k in range(len(self.L))
            ],
        }
        return {name: np.asarray(found[name], _saved_type(name)) for name in _SAVED}

    @classmethod
    def loaded(cls, arrays: dict[str, Array], **sizes: int) -> Findings:
        """Raise a ValueError unless the arrays fit together, and have these `sizes` of axes."""
        sizes |= {"2": 2, "m": 2 * sizes["d"] - 1}
        for name, axes in _SAVED.items():
            array = arrays[name]
            shape = tuple(sizes.setdefault(a, n) for a, n in zip(axes, array.shape, strict=True))
            if array.shape != shape or array.dtype != _saved_type(name):
                raise ValueError(f"the groups' {name} has the wrong form")
        counts = arrays["counts"]
        if (counts < 1).any() or counts.prod(axis=1, dtype=np.float64).sum() != sizes["q"]:
            raise ValueError("the groups' nodes are out of order")
        if not (np.abs(arrays["root"]) < 1e4).all():
            raise ValueError("the groups' estimates are out of range")

        self = cls(arrays["root"], arrays["sizes"], float(arrays["gain"]), None)
        self.moves, self.moves_cov, self.excess = (
            arrays[k] for k in ("moves", "moves_cov", "excess")
        )
        self.understated = arrays["understated"]
        self.posteriors = Posteriors._make(arrays[name] for name in Posteriors._fields)
        self.moments = Moments._make(arrays[name] for name in Moments._fields)
        for effect, (low, high) in enumerate(arrays["intervals"].tolist()):
            self.intervals[effect, SAVED_LEVEL] = low, high
        return self


def _saved_type(name: str) -> type:
    return np.int64 if name in ("counts", "sizes") else np.float64
