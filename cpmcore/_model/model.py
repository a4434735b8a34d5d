"""The estimates and their variances, on the solver's own scale.

The solver works with z = (x - centre) / scale and with offset - offset_centre. Its slopes are the
user's times `scale`, and its cuts are the user's intercepts less `shift`. Predictions stay on
that scale, where a calendar year among the covariates costs no digits.

Whatever takes another pass over the rows is computed when first asked for, and then kept.
"""

from __future__ import annotations

from dataclasses import dataclass, fields
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from cpmcore._columns import Design, Variable, aligned, number_variable
from cpmcore._core.problem import Coded
from cpmcore._covariance import (
    Covariance,
    Jackknife,
    ModelBased,
    RowDerivatives,
    Sandwich,
    Saved,
    ScaleDerivatives,
    inverse,
)
from cpmcore._errors import InputError, listed
from cpmcore._model.at_risk import tabulate
from cpmcore._model.sample import Sample, Weighting
from cpmcore._model.scale_effects import ScaleEffects
from cpmcore._model.strata import Strata
from cpmcore._outcome import Anchors, tally_limits
from cpmcore._typing import Floats, Ints, MaybeSparse

if TYPE_CHECKING:
    from cpmcore._groups import Groups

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
    saved: Saved | None  # which has this instead
    warnings: tuple[Warning, ...] | None = None  # as given; None in a refit or an older file
    scale_effects: ScaleEffects | None = None

    def __getstate__(self) -> dict[str, Any]:
        remade = ("covariance", "_strata")
        return {name: value for name, value in vars(self).items() if name not in remade}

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
    def bounds(self) -> Ints:
        """Stratum s has the cuts bounds[s] : bounds[s + 1]."""
        return np.array([0, len(self.cut)]) if self.strata is None else self.strata.bounds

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

    def scaled(self, X: Floats | Coded) -> MaybeSparse:
        """New rows' columns on the solver's scale. Those with a large factor come out sparse."""
        if isinstance(X, Coded):
            own = X.factor.columns
            as_coded = not self.centre[own].any() and (self.scale[own] == 1).all()
            if as_coded and len(X.dense) * X.factor.n_columns >= inverse.LARGE:
                centre, scale = np.delete(self.centre, own), np.delete(self.scale, own)
                return X._replace(dense=(X.dense - centre) / scale).sparse()
            X = X.written_out()
        Z = np.subtract(X, self.centre, order="C")
        return np.divide(Z, self.scale, out=Z)

    def slopes(self) -> Floats:
        """On the user's scale, as are `slope_errors`."""
        return self.beta / self.scale

    def slope_errors(self) -> Floats:
        return np.sqrt(self.beta_cov.diagonal()) / self.scale

    # Effects: the slopes, and then any scale effects

    @property
    def effects(self) -> Floats:
        own = self.scale_effects
        return self.beta if own is None else np.append(self.beta, own.gamma)

    @property
    def unit(self) -> float:
        """The spread of the mean row. The cuts are in these units, however far off z = 0 lies."""
        own = self.scale_effects
        return 1.0 if own is None else float(np.exp(own.centre @ own.gamma))

    @property
    def effect_scale(self) -> Floats:
        """What to divide `effects` by, for the user's scale."""
        own = self.scale_effects
        return self.scale if own is None else np.append(self.scale, own.scale)

    @property
    def effect_bread(self) -> Floats:
        return self.bread if self.scale_effects is None else self.scale_effects.bread

    @property
    def effect_cov(self) -> Floats:
        k = len(self.effect_bread)
        return self.covariance.border[:k, :k]

    @property
    def effect_carriers(self) -> Floats | None:
        if (carriers := self.covariance.carriers) is None:
            return None
        own = self.scale_effects
        return np.append(carriers[: len(self.beta)], [] if own is None else own.carriers)

    @property
    def few_units_remedy(self) -> str:
        if self.scale_effects is None:
            return "Use cov='jackknife'."
        return "cov='jackknife' allows for that, but only without scale=."

    def require_no_scale_effects(self, purpose: str, instead: str = "") -> None:
        if self.scale_effects is not None:
            refusal = f"{purpose} is not offered with scale effects (scale=). {instead}"
            raise InputError(refusal.rstrip())

    # Errors

    @cached_property
    def covariance(self) -> Covariance:
        """Of the cuts and the slopes, and then of any other parameters."""
        robust = Jackknife if self.jackknife else Sandwich
        if self.saved is not None:
            return self.saved.restored(robust if self.robust else ModelBased, self.bounds)
        sample = self.rows("A variance")
        by_rows = RowDerivatives if self.scale_effects is None else ScaleDerivatives
        fit = (
            self.groups.findings
            if self.groups
            else by_rows(sample.problem, self.cut, self.effects, self.effect_bread)
        )
        return (
            robust(fit, self.bounds, sample.cluster)
            if self.robust
            else ModelBased(fit, self.bounds)
        )

    @property
    def beta_cov(self) -> Floats:
        if not (self.robust or self.groups):  # spares a small fit the making of its covariance
            return self.bread
        return self.covariance.border[: len(self.beta), : len(self.beta)]

    # Facts of the rows

    @cached_property
    def weighting(self) -> Weighting | None:
        return self.rows("The weights").weighting()

    @cached_property
    def counts(self) -> Floats | None:
        """The weight of the rows that lie in each category alone. None in a file of version 1."""
        problem = self.rows("The count of each category").problem
        exact = problem.row_weights() * (problem.first == problem.last)
        return np.bincount(problem.first, exact, problem.n_categories).astype(np.float64)

    @cached_property
    def at_risk(self) -> Floats | None:
        """The rows at risk in the gaps between limits. None in a file of version 1 or 2."""
        return tabulate(self)

    @cached_property
    def loglik_null(self) -> float:
        sample = self.rows("The null model")
        return sample.best_loglik(sample.unreduced.keep_columns(np.empty(0, np.int64)))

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
        order = np.argsort(sample.problem.stratum_of(sample.problem.first), kind="stable")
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
        problem = self.rows("A grid").problem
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
        further = self.groups.n_parameters if self.groups else 0
        count = self.n_intercepts + len(self.effects) + further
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

    @property
    def whole(self) -> Model:
        return self._whole

    def rows(self, purpose: str) -> Sample:
        raise InputError(
            f"{purpose} concerns all the strata together. Ask the whole fit, not its stratum()."
        )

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
    def covariance(self) -> Covariance:
        return self.whole.covariance.within(self.number)
