"""`validate`: Efron's optimism bootstrap.

A model looks better on the rows that it was fitted to than on fresh ones. To a resample's fit, the
original rows are as fresh ones are to the original fit. So the mean amount by which the resamples'
fits look better on their own rows is taken off the fit's apparent performance.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from cpmcore import _tidy as tidy
from cpmcore._batch import bootstrap
from cpmcore._checks.concordance import Pairs, fit_concordance
from cpmcore._columns import as_count
from cpmcore._errors import InputError
from cpmcore._model import Model
from cpmcore._typing import Floats

if TYPE_CHECKING:
    import pandas as pd

MEASURES = ("concordance", "calibration_slope")


def validate(
    model: Model, n_resamples: int, seed: Any, n_jobs: int | None, progress: bool | None
) -> pd.DataFrame:
    model.rows("Validation")
    model.require_no_scale_effects("Validation", "No one score orders rows of unlike spread.")
    if not len(model.beta):
        raise InputError("A fit without slopes predicts alike for all rows: nothing to validate.")
    if model.fault is not None:
        raise InputError(f"Validation needs a fit that converged. {model.fault}")
    count = as_count(n_resamples, "n_resamples")
    bootstrap.require_resamples(model)
    apparent = _on_own_rows(model)
    status, messages, *_, found = bootstrap.refitted(
        model, count, seed, np.empty(0), _Optimism(model), n_jobs, progress
    )
    if "ok" not in status:
        raise InputError(f"No resample could be fitted. The first failure: {messages[0]}")
    bootstrap.report_failures(status, messages, "the optimism is too small", "fit with penalty=")
    optimism = np.mean([one for one in found if one is not None], axis=0)
    table = {"apparent": apparent, "optimism": optimism, "corrected": apparent - optimism}
    return tidy.frame(table, MEASURES, "measure")


class _Optimism:
    """How much better a resample's fit does on its own rows than on the model's."""

    def __init__(self, model: Model) -> None:
        self.model, self.pairs = model, Pairs.of(model)

    def __call__(self, refit: Model) -> Floats:
        model, beta = self.model, refit.slopes() * self.model.scale
        concordance = self.pairs.concordance(model.rows("Validation").problem.eta(beta))
        return _on_own_rows(refit) - [concordance, _calibration_slope(model, beta)]


def _on_own_rows(model: Model) -> Floats:
    """Without a penalty, the likelihood is at its maximum along the slopes already."""
    slope = 1.0 if model.penalty is None else _calibration_slope(model, model.beta)
    return np.array([fit_concordance(model), slope])


def _calibration_slope(model: Model, beta: Floats) -> float:
    """The slope of x beta, as the one covariate of the model's rows. The intercepts and any random
    effects are fitted again, and an offset stays as it is."""
    sample = model.rows("Validation")
    score = sample.unreduced.times(beta)
    if not (spread := float(score.std())) > 0:
        raise InputError("All the slopes are 0, so there is no calibration slope.")
    alone = sample.unreduced._replace(X=score[:, None] / spread, factor=None, penalty=None)
    own = sample.unreduced.times(model.beta)
    along = (own - own.mean()) @ alone.X / len(own)  # the fit's own x beta, as nearly as may be
    if (optimum := sample.refit(alone, (model.cut, along))) is None:
        raise InputError("The fit of a calibration slope did not converge.")
    return float(optimum.solution.beta[0]) / spread
