"""Errors that trust the model: the covariance is the inverse information."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from cpmcore._covariance.arrays import row_dots
from cpmcore._covariance.derivatives import WithoutRows
from cpmcore._covariance.interface import Covariance
from cpmcore._covariance.pairs import inverse_entries
from cpmcore._typing import Floats, Ints


class ModelBased(Covariance):
    @cached_property
    def border(self) -> Floats:
        return self.fit.V

    @cached_property
    def cut_variances(self) -> Floats:
        return self._with_shared(self.fit.inverse.A.diagonal().copy(), slice(None), slice(None))

    def cut_covariances(self, j: Ints, k: Ints) -> Floats:
        return self._with_shared(inverse_entries(self.fit.inverse.A, j, k), j, k)

    def _with_shared(self, found: Floats, j: Ints | slice, k: Ints | slice) -> Floats:
        """Add what cuts j and k share through the border."""
        inverse, across = self.fit.inverse, self.with_border
        for some in inverse.columns():
            own = inverse.follow(inverse.V[:, some]) if across is None else across
            found += row_dots(inverse.shared(some)[j], own[k])
        return found

    def times(self, h: Floats | None, b: Floats) -> tuple[Floats, Floats]:
        return self.fit.inverse.times(h, b)

    def quadratic(self, h: Floats, b: Floats) -> Floats:
        return self.fit.inverse.quadratic(h, b)

    def within(self, stratum: int) -> Covariance:
        low, high = self.bounds[stratum : stratum + 2].tolist()
        own = WithoutRows(self.fit.V, lambda: self.fit.inverse.within(slice(low, high)))
        return ModelBased(own, np.array([0, high - low]))
