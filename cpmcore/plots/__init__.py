"""Plots of a fitted model and of its data. They need the ``plot`` extra.

Each function draws on `ax`, or on a new figure, and returns the axes.

>>> ax = cpmcore.plots.quantile(result, "age")
>>> ax.figure.savefig("median.png")
"""

from cpmcore._errors import optional as _optional

_optional("matplotlib", "plot")

from cpmcore.plots._calibration import calibration  # noqa: E402
from cpmcore.plots._checks import qq, slopes  # noqa: E402
from cpmcore.plots._distribution import cdf, transformation  # noqa: E402
from cpmcore.plots._effects import exceedance, quantile  # noqa: E402
from cpmcore.plots._forest import forest  # noqa: E402
from cpmcore.plots._groups import group_effects  # noqa: E402
from cpmcore.plots._limits import limits  # noqa: E402

__all__ = [
    "calibration",
    "cdf",
    "exceedance",
    "forest",
    "group_effects",
    "limits",
    "qq",
    "quantile",
    "slopes",
    "transformation",
]
