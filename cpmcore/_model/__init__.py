"""A fitted model as inference sees it: its estimates, the rows behind them, and its strata."""

from cpmcore._model.model import Model, Stratum
from cpmcore._model.sample import Sample, Weighting
from cpmcore._model.strata import Strata, stratified

__all__ = ["Model", "Sample", "Strata", "Stratum", "Weighting", "stratified"]
