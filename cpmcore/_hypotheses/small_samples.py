"""Whether a fit has so few rows that large-sample theory flatters its tests and intervals.

In a linear model of m rows and p slopes, the likelihood ratio for q of them is too large by
Bartlett's factor, m / (m - p - 2 + q / 2). Here m counts tied and censored rows as ranks do.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from cpmcore import _solver as solver
from cpmcore._core import links
from cpmcore._core.problem import Problem
from cpmcore._errors import InferenceWarning, listed, warn
from cpmcore._model import Model

_MOST_SIZE = 0.07  # of a 5% test
# Up to this many exposed rows, a 5% Wald test rejects about 8% or more.
_FEW_EXPOSED = {"logit": 2, "probit": 0, "loglog": 3, "cloglog": 3, "cauchit": 10}
_LARGE = 0.1  # on the solver's scale, under the variance of any slope with so few
_FEW_INSPECTIONS = 1000  # rows; the bias is 20 to 35% of a slope at 200, and 1% at 2,000


def effective_rows(problem: Problem) -> float:
    """The number of distinct measured values whose ranks would vary as much as these rows'."""
    null = solver.solve(problem.keep_columns(np.empty(0, np.int64))._replace(offset=None))
    rows, cut = null.problem, null.solution.cut
    ranks = links.cdf(rows.link, cut[rows.first]) - links.survival(rows.link, cut[rows.last + 1])
    return 3 * float(rows.row_weights() @ ranks**2)


def caution(model: Model, dfs: Iterable[int], fault: str, remedy: str, least: int = 0) -> None:
    """Warn if a likelihood-ratio test on any of these degrees of freedom would be too eager, or if
    the rows are worth fewer than `least` distinct values."""
    from scipy.special import chdtrc, chdtri

    sample, p, q = model.rows("A count"), len(model.effects), np.array([d for d in dfs if d])

    def too_few(m: float) -> bool:
        m /= 2 if model.link == "cauchit" else 1  # whose likelihood is far from quadratic
        shrunk = np.maximum(1 - (p + 2 - q / 2) / max(m, 1e-9), 0.0)
        return m < least or bool((chdtrc(q, chdtri(q, 0.05) * shrunk) > _MOST_SIZE).any())

    # The rows are worth at least as many as there are intercepts, which often spares a fit.
    if too_few(sample.problem.n_intercepts) and too_few(m := effective_rows(sample.unreduced)):
        slopes = f" for {p:,} slope{'s' * (p > 1)}"
        warn(
            f"Few rows{slopes if p else ''}: with their ties and limits, the results are worth "
            f"{m:,.0f} distinct values. So {fault}. {remedy}",
            InferenceWarning,
        )


def caution_of_rare_columns(model: Model) -> None:
    """Warn of columns that are the same in all but a few rows."""
    if model.robust or model.fault is not None or model.penalty is not None:
        return
    variances = model.bread.diagonal().tolist()
    if not variances or max(variances) <= _LARGE:
        return
    problem, few, rare = model.rows("A count").problem, _FEW_EXPOSED[model.link], []
    for k in (k for k, variance in enumerate(variances) if variance > _LARGE):
        column = problem.column(k)
        if problem.weights is None and len(set(column[: few + 2].tolist())) == few + 2:
            continue
        weights = problem.row_weights()
        if weights @ (column != np.sort(column)[len(column) // 2]) <= min(few, weights.sum() / 10):
            rare.append(model.design.names[k])
    if rare:
        remedy = (
            "Use anova(test='score'), or merge"
            if model.groups is model.scale_effects is None
            else "Merge"
        )
        warn(
            f"Very few rows carry {listed(rare, 20)}, so Wald and likelihood-ratio p-values may be "
            f"far too small, and intervals too narrow. {remedy} rare levels.",
            InferenceWarning,
        )


def caution_of_single_inspections(model: Model) -> None:
    """Warn of current-status data, whose intercepts fit much of the noise of a few hundred rows."""
    problem = model.rows("A count").unreduced
    if problem.soft is None or len(problem.soft) < 5 or model.fault or not len(model.beta):
        return
    one_sided = problem.open_below() | problem.open_above()
    if model.n_obs < _FEW_INSPECTIONS and one_sided.mean() > 0.95:
        warn(
            f"Nearly all {model.n_obs:,} results are known only to lie under or over a limit of "
            "their own. Slopes are then too steep, by a quarter or so at 200 rows, and intervals "
            "may be too narrow. bootstrap().tidy() corrects the slopes' intervals for that.",
            InferenceWarning,
        )
