"""What is kept of a covariance without the rows.

Errors from the information can be made again, whole. Of robust ones there remain each cut's
variance and its covariances with the border, which serve any question that rests on one cut.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cpmcore._core.information import Springs
from cpmcore._covariance.arrays import blocks
from cpmcore._covariance.derivatives import WithoutRows, refuse
from cpmcore._covariance.interface import Covariance
from cpmcore._covariance.inverse import InverseInformation
from cpmcore._covariance.leverage import Leverage
from cpmcore._covariance.model_based import ModelBased
from cpmcore._typing import Floats, Ints, MaybeSparse


class Saved(NamedTuple):
    """Of `with_border` and Z it has one."""

    springs: Springs
    border: Floats
    share: Floats
    cut_variances: Floats
    with_border: Floats | None
    Z: MaybeSparse | None
    leverage: Leverage | None
    carriers: Floats | None

    @classmethod
    def of(cls, covariance: Covariance) -> Saved:
        if isinstance(covariance.fit, _Kept):
            return covariance.fit.saved
        inverse, border, across = covariance.fit.inverse, covariance.border, covariance.with_border
        if across is None and not isinstance(covariance, ModelBased):
            # Anything smaller would be the units' scores, which would give the rows away.
            across, eye = np.empty((covariance.size, len(border))), np.eye(len(border))
            for some in blocks(len(border), covariance.size):
                across[:, some] = covariance.times(None, eye[:, some])[0]
        return cls(
            inverse.springs,
            border,
            inverse.share,
            covariance.cut_variances,
            across,
            inverse.Z if across is None else None,
            covariance.leverage,
            None if np.isnan(border).any() else covariance.carriers,
        )

    def restored(self, kind: type[Covariance], bounds: Ints) -> Covariance:
        covariance = kind(_Kept(self, robust=kind is not ModelBased), bounds)
        kept = ("border", "cut_variances", "with_border", "leverage", "carriers")
        vars(covariance).update({name: getattr(self, name) for name in kept})
        return covariance

    def inverse(self) -> InverseInformation:
        across = self.with_border
        M = None if across is None else np.linalg.solve(self.border, across.T).T
        return InverseInformation(self.springs, self.border, self.share, M, self.Z)


class _Kept(WithoutRows):
    def __init__(self, saved: Saved, robust: bool) -> None:
        super().__init__(saved.border, refuse if robust else saved.inverse)
        self.saved = saved
