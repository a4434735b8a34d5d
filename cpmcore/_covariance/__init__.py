"""The covariance of a fit's estimates: one interface, whatever the kind of fit or of errors.

The estimates are the J *cuts* (see `_core`) and a *border* of k more: the slopes first, and then
whatever else the fit has, such as a random intercept's standard deviation. A question about them is
a gradient, h cut - x border, with h 0 at the infinite cuts. Either part may be sparse, and x may
stop short of the whole border.

A kind of fit supplies its `Derivatives`: the inverse of its information, and its scores. Each kind
of errors is then written once on top of those.

    interface     what any covariance can be asked
    derivatives   what a fit supplies, and how a fit of independent rows does
    inverse       the inverse information
    scores        the units' scores
    model_based   errors from the information alone
    sandwich      errors from how far each independent unit moves the estimates
    jackknife     the same, as if the unit's information were left out with it
    pairs         the covariances of many pairs of cuts
    leverage      how much information each unit holds, and so the degrees of freedom
    saved         what is kept without the rows
"""

from cpmcore._covariance.arrays import blocks, by_unit, dense, row_dots
from cpmcore._covariance.derivatives import Derivatives, RowDerivatives, ScaleDerivatives
from cpmcore._covariance.interface import Covariance, Pivots
from cpmcore._covariance.jackknife import Jackknife
from cpmcore._covariance.model_based import ModelBased
from cpmcore._covariance.sandwich import Sandwich
from cpmcore._covariance.saved import Saved

__all__ = [
    "Covariance",
    "Derivatives",
    "Jackknife",
    "ModelBased",
    "Pivots",
    "RowDerivatives",
    "Sandwich",
    "Saved",
    "ScaleDerivatives",
    "blocks",
    "by_unit",
    "dense",
    "row_dots",
]
