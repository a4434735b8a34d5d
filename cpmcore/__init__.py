"""Regression on outcomes with detection limits, by the cumulative probability model."""

from cpmcore._data.outcome import Outcome
from cpmcore._errors import ConvergenceWarning, InputError, SeparationWarning
from cpmcore._version import __version__

__all__ = ["ConvergenceWarning", "InputError", "Outcome", "SeparationWarning", "__version__"]
