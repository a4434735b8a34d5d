"""What a kind of fit supplies, from which every kind of errors is made."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import NoReturn, Protocol

import numpy as np

from cpmcore._core.border import ties
from cpmcore._core.links import Terms
from cpmcore._core.problem import Problem
from cpmcore._core.scale_effects import ScaleTerms
from cpmcore._core.springs import Springs
from cpmcore._covariance.inverse import InverseInformation
from cpmcore._covariance.leverage import Regression
from cpmcore._covariance.scores import Scores
from cpmcore._errors import InputError
from cpmcore._typing import Floats


class Derivatives(Protocol):
    """V is known from the fit. The others take a pass over the rows, when first asked for."""

    @property
    def V(self) -> Floats:
        """(k, k): the border's block of the inverse information."""

    @property
    def inverse(self) -> InverseInformation: ...

    @property
    def scores(self) -> Scores:
        """Of the smallest units that the model takes as independent."""

    @property
    def regression(self) -> Regression:
        """A linear model with about the same information on the slopes and the strata's levels."""


class RowDerivatives:
    """Of a fit of independent rows, whose border is its slopes."""

    def __init__(self, problem: Problem, cut: Floats, beta: Floats, V: Floats) -> None:
        self.problem, self.cut, self.beta, self.V = problem, cut, beta, V

    @cached_property
    def terms(self) -> Terms:
        return self.problem.terms(self.cut, self.beta)

    @cached_property
    def inverse(self) -> InverseInformation:
        return InverseInformation.of(self.problem, self.terms, self.V)

    @cached_property
    def scores(self) -> Scores:
        return Scores.of_rows(self.problem, self.terms)

    @property
    def regression(self) -> Regression:
        return Regression.of(self.problem, self.terms)


class ScaleDerivatives(RowDerivatives):
    """Of such a fit with scale effects, which follow the slopes in `beta` and in the border."""

    @cached_property
    def scale_terms(self) -> ScaleTerms:
        found = ScaleTerms.of(self.problem, self.cut, self.beta, self.terms)
        assert found is not None
        return found

    @cached_property
    def inverse(self) -> InverseInformation:
        springs, Z = (
            Springs.of(self.problem, self.terms),
            ties(self.problem, self.terms, self.scale_terms),
        )
        inverse = InverseInformation(springs, self.V, np.ones(len(self.V)))
        inverse.M = inverse.A.solve(Z)
        return inverse

    @cached_property
    def scores(self) -> Scores:
        assert self.problem.spread is not None
        further = self.problem.spread.Z * self.scale_terms.g[:, None]
        return Scores.of_rows(self.problem, self.terms, further)


class WithoutRows:
    """Of a saved fit, or of a part of one: the inverse information alone."""

    def __init__(self, V: Floats, inverse: Callable[[], InverseInformation]) -> None:
        self.V, self._inverse = V, inverse

    @cached_property
    def inverse(self) -> InverseInformation:
        return self._inverse()

    @property
    def scores(self) -> Scores:
        refuse()

    @property
    def regression(self) -> Regression:
        refuse()


def refuse() -> NoReturn:
    raise InputError(
        "A robust error for this quantity (in a prediction, level=None skips it) needs the fitted "
        "rows, which a saved model leaves out. Fit it again."
    )
