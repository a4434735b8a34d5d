"""Bias, RMSE and coverage with their Monte Carlo errors, and their distance from the paper's."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from simstudy.comparators import Z
from simstudy.experiments import FIELDS, Experiment
from simstudy.scenarios import Floats

KEY = ["study", "case", "n", "target"]
MEASURES = ("bias", "rmse", "coverage")
PAPER_REPLICATIONS = 10_000


def _mean(values: Floats) -> tuple[float, float]:
    """The mean and its standard error."""
    if not len(values):
        return np.nan, np.nan
    return values.mean(), values.std() / np.sqrt(len(values))


def _figures(records: Floats, truth: float, identified: bool) -> dict[str, float]:
    """One target's figures, over the fits that did not fail. Bias is in percent of the truth."""
    warned, failed = (records[:, FIELDS.index(name)] == 1 for name in ("warned", "failed"))
    estimate, low, high, side = records[~failed, :4].T
    error = estimate - truth if identified else np.array([])
    covered = (low <= truth) & (truth <= high)
    bias, bias_se = _mean(100 * error / truth)
    mse, mse_se = _mean(error**2)
    coverage, coverage_se = _mean(covered)
    return {
        "truth": truth,
        "bias": bias,
        "bias_se": bias_se,
        "rmse": np.sqrt(mse),
        "rmse_se": mse_se / (2 * np.sqrt(mse)),
        "coverage": coverage,
        "coverage_se": coverage_se,
        "spread": np.sqrt(_mean((error - _mean(error)[0]) ** 2)[0]),
        "wald_se": (high - low).mean() / (2 * Z) if len(error) else np.nan,
        "past_limit": _mean(side != 0)[0],
        "used": len(estimate),
        "warned": warned.sum(),
        "failed": failed.sum(),
    }


def summarise(records: Mapping[Experiment, Floats]) -> pd.DataFrame:
    """A row for each experiment and target."""
    rows = []
    for experiment, array in records.items():
        scenario = experiment.scenario
        for target, own in zip(experiment.targets, array.swapaxes(0, 1), strict=True):
            if target.kind == "slope" and experiment.study in ("links", "interpolation"):
                continue  # on another scale, or the same as in scenario 2
            row = {name: getattr(experiment, name) for name in ("study", "case", "n", "method")}
            row |= {"target": str(target), "kind": target.kind}
            row |= {"identified": scenario.identifies(target)}
            row |= {"inside": scenario.well_inside(target)}
            rows.append(row | _figures(own, scenario.truth(target), row["identified"]))
    return pd.DataFrame(rows)


def published() -> pd.DataFrame:
    """The paper's figures, as text so that their rounding is known."""
    table = pd.read_csv(Path(__file__).with_name("published.csv"), comment="#", dtype=str)
    return table.astype({"n": int}).rename(columns={m: f"{m}_paper" for m in MEASURES})


def beside_paper(ours: pd.DataFrame) -> pd.DataFrame:
    """Add the paper's figures, and z: ours less theirs, in standard errors of that difference.

    The paper gives no Monte Carlo errors. If the two studies measure the same thing, its bias and
    RMSE vary as ours do. Its rounding counts as a uniform error.
    """
    table = ours.merge(published(), how="left", on=KEY)
    for measure in MEASURES:
        text = table[f"{measure}_paper"].astype(object)
        theirs = text.astype(float)
        unit = 10.0 ** -text.map(lambda digits: len(str(digits).partition(".")[2]))
        one_run = table[f"{measure}_se"] ** 2 * table.used
        if measure == "coverage":
            pooled = (table.coverage * table.used + theirs * PAPER_REPLICATIONS) / (
                table.used + PAPER_REPLICATIONS
            )
            one_run = pooled * (1 - pooled)
        variance = one_run * (1 / table.used + 1 / PAPER_REPLICATIONS) + unit**2 / 12
        table[f"{measure}_z"] = ((table[measure] - theirs) / variance**0.5).where(table.identified)
    return table
