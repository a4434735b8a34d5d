"""Rubin's rules: one answer from the answers of m fits to imputed data.

The total variance is the mean variance within the fits, plus (1 + 1/m) times the variance between
them. The second part's share of the total decides the degrees of freedom.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cpmcore._typing import Floats


class Combined(NamedTuple):
    estimate: Floats
    error: Floats
    df: Floats  # Barnard and Rubin's
    fmi: Floats  # the fraction of missing information


def combine(estimates: Floats, errors: Floats, complete_df: Floats | float) -> Combined:
    """Arrays are (m, q). `complete_df` is what the degrees of freedom would be with no gaps."""
    m = len(estimates)
    between = (1 + 1 / m) * estimates.var(axis=0, ddof=1)
    total = (errors**2).mean(axis=0) + between
    share = between / np.where(total > 0, total, 1.0)
    df = _with_observed(share**2 / (m - 1), share, complete_df)
    return Combined(estimates.mean(axis=0), np.sqrt(total), df, share + (1 - share) * 2 / (df + 3))


def _with_observed(per_df: Floats | float, share: Floats | float, df: Floats | float) -> Floats:
    """Join the large-sample degrees of freedom, 1 / per_df, with those of the observed data."""
    observed = np.asarray((df + 1) / (df + 3) * df * (1 - share))
    return observed / (1 + observed * per_df)


def joint_test(estimates: Floats, within: Floats, complete_df: float) -> tuple[float, float]:
    """Li, Raghunathan and Rubin's F for k quantities, (m, k), and its denominator's degrees of
    freedom. `within` is their mean covariance. With k = 1 it is the square of the t test."""
    m, k = estimates.shape
    mean = estimates.mean(axis=0)
    apart = (estimates - mean).T
    r = (1 + 1 / m) * (apart * np.linalg.solve(within, apart)).sum() / (m - 1) / k
    share, t = r / (1 + r), k * (m - 1)
    if k > 1 and t > 4:
        per_df = r**2 / (4 * r**2 + (t - 4) * (r + 1 - 2 / t) ** 2)
    else:
        per_df = share**2 / (t * (1 + 1 / k) / 2)
    statistic = mean @ np.linalg.solve(within, mean) / (k * (1 + r))
    return float(statistic), float(_with_observed(per_df, share, complete_df))
