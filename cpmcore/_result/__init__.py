"""The public face of a fitted model. The work is done in the packages under it."""

from cpmcore._result.result import CPMResult, load

__all__ = ["CPMResult", "load"]
