"""A fitted model as inference sees it: its estimates, the rows behind them, and its strata."""

from cpmcore._model.model import Model, Stratum
from cpmcore._model.sample import Sample, Weighting
from cpmcore._model.scale_effects import ScaleEffects
from cpmcore._model.strata import Strata, stratified

__all__ = ["Model", "Sample", "ScaleEffects", "Strata", "Stratum", "Weighting", "stratified"]
