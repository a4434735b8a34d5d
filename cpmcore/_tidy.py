"""What the tables of results share. pandas and SciPy load here, when a table is first made."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from cpmcore._core import links
from cpmcore._errors import InferenceWarning, InputError, listed, warn
from cpmcore._model import Model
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


def critical_values(level: Any, df: Floats) -> Floats:
    """Student's t for each df, which is z where that is infinite. A level of None gives
    NaN, as does a df of 0: no interval can be given."""
    z = critical_or_nan(level)
    if level is None or np.isinf(df).all():
        return np.full(np.shape(df), z)
    from scipy.special import stdtrit

    return np.where(np.isinf(df), z, -stdtrit(_positive(df), (1 - float(level)) / 2))


def _positive(df: Floats) -> Floats:
    return np.where(df > 0, df, np.nan)


def with_interval(estimate: Floats, error: Floats, z: Floats | float) -> dict[str, Floats]:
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


def t_columns(estimate: Floats, error: Floats, df: Floats, level: Any) -> dict[str, Floats]:
    """`wald_columns` by Student's law, and the degrees of freedom."""
    from scipy.special import stdtr

    error = np.where(df == 0, np.nan, error)  # it leaves out the one cluster that matters
    columns = wald_columns(estimate, error, critical_value(level))
    columns["p_value"] = 2 * stdtr(_positive(df), -np.abs(columns["statistic"]))
    return columns | with_interval(estimate, error, critical_values(level, df)) | {"df": df}


def slope_columns(model: Model, level: Any) -> dict[str, Floats]:
    """The slopes and any scale effects, with their tests and intervals."""
    scale = model.effect_scale
    estimate, error = model.effects / scale, np.sqrt(model.effect_cov.diagonal()) / scale
    if not model.covariance.student:
        return wald_columns(estimate, error, critical_value(level))
    return t_columns(estimate, error, model.covariance.df(np.eye(len(estimate))), level)


def wald_test_columns(model: Model, tested: Iterable[Sequence[int]], wald: Any) -> dict[str, Any]:
    """Tests of sets of slopes from their Wald statistics: chi-squared, or for the jackknife F."""
    tested = list(tested)
    k = np.array(list(map(len, tested)), np.int64)
    if not model.covariance.student:
        _caution_of_joint_tests(model, tested)
        return chi_squared_columns(k, wald)
    df = np.array([model.covariance.joint_df(columns) for columns in tested], np.float64)
    denominator = np.maximum(df - k + 1, 0.0)  # as for Hotelling's statistic
    return f_columns(k, denominator, np.asarray(wald) * _positive(denominator) / _positive(df) / k)


def _caution_of_joint_tests(model: Model, tested: list[Sequence[int]]) -> None:
    """By Hotelling's law, the sandwich's 5% test of k slopes rejects 8% at about 12 k clusters."""
    if model.fault is not None or (carriers := model.effect_carriers) is None:
        return
    joint = [list(own) for own in tested if len(own) > 1]
    if thin := [own for own in joint if carriers[own].mean() < 12 * len(own)]:
        names = listed(dict.fromkeys(model.design.effect_names[k] for own in thin for k in own))
        warn(
            f"Too few {'clusters' if model.n_clusters else 'rows'} carry {names} for the sandwich "
            f"to test them jointly, so those p-values are too small. {model.few_units_remedy}",
            InferenceWarning,
        )


def f_columns(df: Any, denominator: Floats, statistic: Floats) -> dict[str, Any]:
    from scipy.special import chdtrc, fdtrc

    p = np.where(
        denominator > 1e12, chdtrc(df, df * statistic), fdtrc(df, _positive(denominator), statistic)
    )
    return {"df": df, "statistic": statistic, "p_value": p, "df_denominator": denominator}


def chi_squared_columns(df: Any, statistic: Any) -> dict[str, Any]:
    from scipy.special import chdtrc

    df, statistic = np.asarray(df, dtype=np.int64), np.asarray(statistic, dtype=np.float64)
    return {"df": df, "statistic": statistic, "p_value": chdtrc(df, statistic)}


def root(variance: Floats) -> Floats:
    """A standard error, from a variance that rounding may have left just under zero."""
    return np.sqrt(np.maximum(variance, 0.0))
