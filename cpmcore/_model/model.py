"""The estimates and their variances, on the solver's own scale.

The solver works with z = (x - centre) / scale and with offset - offset_centre. Its slopes are the
user's times `scale`, and its cuts are the user's intercepts less `shift`. Predictions stay on
that scale, where a calendar year among the covariates costs no digits.

Whatever takes another pass over the rows is computed when first asked for, and then kept.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from cpmcore._columns import Design, Variable, aligned, number_variable
from cpmcore._core.information import Information
from cpmcore._covariance import variance
from cpmcore._covariance.coded import CodedVariance
from cpmcore._covariance.leverage import Leverage, Regression, carriers, level_carriers
from cpmcore._covariance.variance import CutVariance, Sandwich, blocks, row_dots
from cpmcore._errors import InputError, listed
from cpmcore._model.sample import Sample, Weighting
from cpmcore._model.strata import Strata
from cpmcore._outcome import Anchors, tally_limits
from cpmcore._typing import Floats, Ints

if TYPE_CHECKING:
    from cpmcore._groups import Groups

_LARGE = 1 << 22  # numbers in a coded factor's columns, from which variances do without them

Tally = list[tuple[str, int]]  # the number of measured results, and then of those at each limit


@dataclass(eq=False)
class Model:
    link: str
    categories: Anchors | Strata
    design: Design
    cut: Floats  # (K + 1,), from -inf to +inf; with strata, those of each in turn
    beta: Floats  # (p,)
    bread: Floats  # (p, p): the slopes' block of the inverse information
    centre: Floats  # (p,)
    scale: Floats  # (p,)
    offset_centre: float | None  # None without an offset
    penalty: Floats | None  # (p,), as in Problem
    loglik: float
    n_obs: int
    n_dropped: int
    n_iter: int
    n_intercepts: int  # before any empty categories were dropped
    robust: bool
    jackknife: bool  # if robust: by the jackknife, not the sandwich
    counted: bool  # whether cov="model" vouched that the weights are counts
    n_clusters: int | None
    fault: Warning | None  # why the fit did not converge
    groups: Groups | None  # the random intercepts
    sample: Sample | None  # None in a loaded model

    def __getstate__(self) -> dict[str, Any]:
        bulky = ["information", "_influence", "_cuts_on_slopes", "_strata", "_coded"]  # made again
        bulky += ["cut_variance"] * self.whole._has_large_factor
        return {name: value for name, value in vars(self).items() if name not in bulky}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({name: aligned(value) for name, value in state.items()})

    def rows(self, purpose: str) -> Sample:
        if self.sample is None:
            raise InputError(
                f"{purpose} needs the fitted rows, which a saved model leaves out. Fit it again."
            )
        return self.sample

    # Categories and strata

    @property
    def anchors(self) -> Anchors:
        if isinstance(self.categories, Strata):
            raise InputError(
                "With strata=, each stratum has anchors and intercepts of its own. Ask "
                f"result.stratum(name), where name is one of {listed(self.categories.names, 10)}."
            )
        return self.categories

    @property
    def strata(self) -> Strata | None:
        return self.categories if isinstance(self.categories, Strata) else None

    @property
    def chains(self) -> tuple[Anchors, ...]:
        """The anchors of each stratum, or of the one that there is."""
        return (self.anchors,) if self.strata is None else self.strata.anchors

    @property
    def n_categories(self) -> int:
        return sum(map(len, self.chains))

    @property
    def whole(self) -> Model:
        """The fit that this is a stratum of, or else itself."""
        return self

    def stratum(self, k: int) -> Stratum:
        if k not in self._strata:
            self._strata[k] = Stratum(self, k)
        return self._strata[k]

    @cached_property
    def _strata(self) -> dict[int, Stratum]:
        return {}

    # Slopes

    @property
    def shift(self) -> float:
        return float(self.centre @ self.slopes()) + (self.offset_centre or 0.0)

    def scaled(self, X: Floats) -> Floats:
        Z = X - self.centre
        return np.divide(Z, self.scale, out=Z)

    def slopes(self) -> Floats:
        """On the user's scale, as are `slope_errors`."""
        return self.beta / self.scale

    def slope_errors(self) -> Floats:
        return np.sqrt(self.beta_cov.diagonal()) / self.scale

    # Variances

    @property
    def beta_cov(self) -> Floats:
        return self.robust_cov if self.robust else self.bread

    @cached_property
    def robust_cov(self) -> Floats:
        if self.groups is not None:
            return self.groups.beta_cov
        purpose = "A robust covariance"
        if self.rows(purpose).coded.factor is None or self.jackknife:
            return self._robust(purpose).beta_cov()
        return self._coded.beta_cov

    @property
    def _has_large_factor(self) -> bool:
        if self.sample is None or self.jackknife or self.groups is not None:
            return False
        return self.sample.coded.factor is not None and self.n_obs * len(self.beta) >= _LARGE

    @cached_property
    def _coded(self) -> CodedVariance:
        problem, units = self.rows("A variance").coded, self.units if self.robust else None
        return CodedVariance(problem, self.cut, self.beta, self.bread, units)

    @property
    def units(self) -> Ints:
        """For each row, the independent unit that it belongs to."""
        cluster = self.rows("A robust interval for this quantity").cluster
        return np.arange(self.n_obs, dtype=np.int64) if cluster is None else cluster

    def _robust(self, purpose: str) -> Sandwich:
        problem = self.rows(purpose).problem
        kind = variance.Jackknife if self.jackknife else Sandwich
        return kind(problem, self.cut, self.beta, self.bread, self.units)

    @cached_property
    def cut_variance(self) -> CutVariance:
        if self.groups is not None:
            return self.groups.cut_variance
        if self._has_large_factor:
            return self._coded.cut_variance()
        purpose = "The variance of the intercepts"
        if self.robust:
            return self._robust(purpose).cut_variance()
        curvature = variance.Curvature(self.rows(purpose).problem, self.cut, self.beta)
        return curvature.cut_variance(self.bread)

    @cached_property
    def information(self) -> Information:
        return Information(self.cut_variance.springs)

    def variance(self, h: Floats, x: Floats, s: Floats | None = None) -> Floats:
        """Var(h cut - x beta) for each row of h (m, K + 1) and x (m, p), however the fit's errors
        are made. h is 0 at the infinite cuts. A row costs O(K p), or O(n p) if they are robust.

        With random intercepts, `s` (m,) adds that multiple of their standard deviation."""
        if self.groups is not None:
            return self.groups.variance(h, x, s)
        if self._has_large_factor:
            return self._coded.variance(h, x)
        if not self.robust:
            direct = np.einsum("ij,ji->i", h, self.information.solve(h.T.copy()))
            through = h @ self._cuts_on_slopes - x
            return direct + row_dots(through @ self.bread, through)
        found = np.empty(len(h))
        for rows in blocks(len(h), self.n_obs):
            found[rows] = (self._influence.moves(h[rows], x[rows]) ** 2).sum(axis=0)
        return found

    @cached_property
    def _cuts_on_slopes(self) -> Floats:
        return np.linalg.solve(self.bread, self.cut_variance.written_out().T).T

    @cached_property
    def _influence(self) -> Sandwich:
        return self._robust("A robust interval for this quantity (level=None skips it)")

    # Degrees of freedom

    def df(self, x: Floats, level: Floats | float = 0.0) -> Floats:
        """The degrees of freedom of h cut - x beta for each row of x, where `level` is the sum of
        h: 0 for a contrast, and 1 for a probability. With strata it is (m, strata), a sum for each.

        They are infinite but for the jackknife, and 0 where one cluster alone knows the answer."""
        if not self.jackknife:
            return np.full(len(x), np.inf)
        if self.leverage is None:
            return np.full(len(x), np.nan)
        shape = (len(x), len(self.leverage.whitener) - x.shape[1])
        levels = np.broadcast_to(np.reshape(level, (-1, 1)) if np.ndim(level) < 2 else level, shape)
        return self.leverage.df(np.hstack([x, levels]))

    def joint_df(self, columns: Sequence[int]) -> float:
        """The degrees of freedom of these slopes' covariance."""
        if not self.jackknife:
            return np.inf
        if self.leverage is None:
            return np.nan
        return self.leverage.joint_df(np.eye(len(self.leverage.whitener))[columns])

    @cached_property
    def leverage(self) -> Leverage | None:
        """None unless errors are by the jackknife, and exist."""
        if not self.jackknife or np.isnan(self.bread).any():
            return None
        return Leverage.of(self._regression(), self.units)

    @cached_property
    def carriers(self) -> Floats:
        """The effective number of independent units behind each slope, and then behind the
        intercepts of each stratum."""
        linear, units, problem = self._regression(), self.units, self.rows("The leverage").coded
        levels = level_carriers(linear.w, problem.stratum_of(problem.first), units, self.link)
        return np.append(carriers(linear, units, len(self.beta), self.link), levels)

    def _regression(self) -> Regression:
        problem = self.rows("The clusters' leverage").coded
        linear = variance.regression(problem, problem.terms(self.cut, self.beta))
        return linear.sampled(problem.weights)

    # Facts of the rows

    @cached_property
    def weighting(self) -> Weighting | None:
        return self.rows("The weights").weighting()

    @cached_property
    def counts(self) -> Floats | None:
        """The weight of the rows that lie in each category alone. None in a file of version 1."""
        problem = self.rows("The count of each category").coded
        exact = problem.row_weights() * (problem.first == problem.last)
        return np.bincount(problem.first, exact, problem.n_categories).astype(np.float64)

    @cached_property
    def loglik_null(self) -> float:
        sample = self.rows("The null model")
        return sample.best_loglik(sample.coded_unreduced.keep_columns(np.empty(0, np.int64)))

    @property
    def limits(self) -> Tally:
        """Of a model without strata."""
        return self.tallies[0]

    @cached_property
    def tallies(self) -> list[Tally]:
        """One for each stratum, or one in all."""
        sample = self.rows("The count of limits")
        if self.strata is None:
            return [tally_limits(sample.outcome, self.anchors.text)]
        order = np.argsort(sample.coded.stratum_of(sample.coded.first), kind="stable")
        members = np.split(order, np.cumsum(self.strata.n_obs)[:-1])
        return [
            tally_limits(sample.outcome[rows], anchors.text)
            for rows, anchors in zip(members, self.strata.anchors, strict=True)
        ]

    @cached_property
    def variables(self) -> dict[str, Variable]:
        """What `grid` varies: a formula's variables, or else the columns of X."""
        if self.design.variables is not None:
            return self.design.variables
        problem = self.rows("A grid").coded
        return {
            name: number_variable(problem.column(k) * scale + centre, problem.weights)
            for k, (name, centre, scale) in enumerate(
                zip(self.design.names, self.centre, self.scale, strict=True)
            )
        }

    @property
    def aic(self) -> float:
        """Counts the intercepts and the slopes, of which a penalty leaves an effective number.

        Which categories come out empty is chance, and no economy of one model over another. So
        every intercept that the data could have asked for counts."""
        shrunk = 0.0 if self.penalty is None else float(self.bread.diagonal() @ self.penalty)
        count = self.n_intercepts + len(self.beta) + (self.groups is not None)
        return 2 * (count - shrunk - self.loglik)


def _of_the_whole(name: str) -> Any:
    return property(lambda stratum: getattr(stratum.whole, name))


class Stratum(Model):
    """One stratum's own anchors, cuts and rows, with the slopes and likelihood of the whole fit."""

    def __init__(self, whole: Model, k: int) -> None:
        strata = whole.strata
        assert strata is not None
        if len(strata.anchors[k]) < 2:
            raise InputError(
                f"Stratum {listed([strata.names[k]])} carries no information: all its results may "
                f"be {strata.anchors[k].labels[0]}. It has no intercepts, and so no predictions."
            )
        self._whole, self.number, self.name = whole, k, strata.names[k]
        self.cuts, self._categories = strata.cuts(k), strata.categories(k)
        super().__init__(**{field.name: getattr(whole, field.name) for field in fields(Model)})
        self.categories, self.cut = strata.anchors[k], whole.cut[self.cuts]
        self.n_obs, self.sample = strata.n_obs[k], None
        self.groups = whole.groups and whole.groups.within(self.cuts)

    @property
    def whole(self) -> Model:
        return self._whole

    def rows(self, purpose: str) -> Sample:
        raise InputError(
            f"{purpose} concerns all the strata together. Ask the whole fit, not its stratum()."
        )

    robust_cov = _of_the_whole("robust_cov")
    leverage = _of_the_whole("leverage")
    weighting = _of_the_whole("weighting")
    loglik_null = _of_the_whole("loglik_null")
    variables = _of_the_whole("variables")

    @cached_property
    def tallies(self) -> list[Tally]:
        return [self.whole.tallies[self.number]]

    @cached_property
    def counts(self) -> Floats | None:
        return None if self.whole.counts is None else self.whole.counts[self._categories]

    @cached_property
    def cut_variance(self) -> CutVariance:
        return self.whole.cut_variance.within(self.cuts)

    def variance(self, h: Floats, x: Floats, s: Floats | None = None) -> Floats:
        if not (self.robust or self.whole._has_large_factor) or self.groups is not None:
            return super().variance(h, x, s)
        margins = (0, 0), (self.cuts.start, len(self.whole.cut) - self.cuts.stop)
        found = np.empty(len(h))
        for rows in blocks(len(h), len(self.whole.cut)):
            found[rows] = self.whole.variance(np.pad(h[rows], margins), x[rows])
        return found

    def df(self, x: Floats, level: Floats | float = 0.0) -> Floats:
        if not self.jackknife:
            return super().df(x)
        own = np.arange(len(self.whole.categories)) == self.number
        return self.whole.df(x, np.reshape(level, (-1, 1)) * own)
