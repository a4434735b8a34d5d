"""Regression on outcomes with detection limits, by the cumulative probability model.

>>> cohort = cpmcore.datasets.viral_load()
>>> cpmcore.cpm("viral_load ~ age + site", cohort, below="undetectable").converged
True
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

try:
    _import_module("cpmcore._core.links")
except ModuleNotFoundError as error:
    if error.name != "cpmcore._core.links":
        raise
    raise ImportError(
        f"cpmcore was imported from {__path__[0]}, a source folder that is not built, and which "
        "hides any installed copy. Start Python elsewhere, or run `pip install -e .` there."
    ) from None

from cpmcore import datasets
from cpmcore._batch.bootstrap import Bootstrap
from cpmcore._batch.many import cpm_many, fit_many
from cpmcore._checks.constant_slopes import SlopeCheck
from cpmcore._docstrings import explained as _explained
from cpmcore._errors import (
    ConvergenceWarning,
    DataWarning,
    InferenceWarning,
    InputError,
    SeparationWarning,
)
from cpmcore._fitting import cpm, fit
from cpmcore._likelihood import Likelihood
from cpmcore._outcome import Outcome
from cpmcore._pooling.pooled import Pooled, pool
from cpmcore._reports.summary import Summary
from cpmcore._result import CPMResult, load
from cpmcore._runtime import runtime_info
from cpmcore._version import __version__

if TYPE_CHECKING:
    import cpmcore.plots as plots
    import cpmcore.sklearn as sklearn
    from cpmcore._tables.reader import read_table

_explained(like=fit)(fit_many)  # here, since their module may not import these two
_explained(like=cpm)(cpm_many)

__all__ = [
    "Bootstrap",
    "CPMResult",
    "ConvergenceWarning",
    "DataWarning",
    "InferenceWarning",
    "InputError",
    "Likelihood",
    "Outcome",
    "Pooled",
    "SeparationWarning",
    "SlopeCheck",
    "Summary",
    "__version__",
    "cpm",
    "cpm_many",
    "datasets",
    "fit",
    "fit_many",
    "load",
    "pool",
    "read_table",
    "runtime_info",
]
if TYPE_CHECKING:  # at run time, `import *` would load them and need their extras
    __all__ += ["plots", "sklearn"]


def __getattr__(name: str) -> object:
    # These load on first use, which keeps pandas and the extras out of `import cpmcore`.
    if name == "read_table":
        return _import_module("cpmcore._tables.reader").read_table
    if name in ("plots", "sklearn"):
        return _import_module(f"cpmcore.{name}")
    raise AttributeError(f"module 'cpmcore' has no attribute {name!r}")
