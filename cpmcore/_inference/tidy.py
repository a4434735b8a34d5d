"""What the tables of results share. pandas and SciPy load here, when a table is first made."""

from __future__ import annotations

from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from cpmcore._core import links
from cpmcore._errors import InputError
from cpmcore._typing import Floats

if TYPE_CHECKING:
    import pandas as pd


def frame(columns: dict[str, Any], index: Any = None, index_name: str = "term") -> pd.DataFrame:
    import pandas as pd

    if index is not None:
        index = pd.Index(list(index), name=index_name)
    return pd.DataFrame(columns, index=index)


def critical_or_nan(level: Any) -> float:
    """For predictions, where a level of None asks for no interval."""
    return np.nan if level is None else critical_value(level)


def critical_value(level: Any) -> float:
    """The z of a two-sided normal interval."""
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise InputError(f"level must lie strictly between 0 and 1, such as 0.95, not {level!r}.")
    return -float(links.quantile("probit", (1 - float(level)) / 2))


def with_interval(estimate: Floats, error: Floats, z: float) -> dict[str, Floats]:
    low, high = estimate - z * error, estimate + z * error
    return {"estimate": estimate, "std_error": error, "conf_low": low, "conf_high": high}


def exponentiated(columns: dict[str, Floats]) -> dict[str, Floats]:
    """The estimate and its interval as ratios. The standard error stays on the log scale."""
    with np.errstate(over="ignore"):
        ratios = {key: np.exp(columns[key]) for key in ("estimate", "conf_low", "conf_high")}
    return columns | ratios


def wald_columns(estimate: Floats, error: Floats, z: float) -> dict[str, Floats]:
    columns = with_interval(estimate, error, z)
    with np.errstate(divide="ignore", invalid="ignore"):
        statistic = estimate / error
    test = {"statistic": statistic, "p_value": 2 * links.cdf("probit", -np.abs(statistic))}
    return {"estimate": estimate, "std_error": error} | test | columns


def chi_squared_columns(df: Any, statistic: Any) -> dict[str, Any]:
    from scipy.special import chdtrc

    df, statistic = np.asarray(df, dtype=np.int64), np.asarray(statistic, dtype=np.float64)
    return {"df": df, "statistic": statistic, "p_value": chdtrc(df, statistic)}


def root(variance: Floats) -> Floats:
    """A standard error, from a variance that rounding may have left just under zero."""
    return np.sqrt(np.maximum(variance, 0.0))
