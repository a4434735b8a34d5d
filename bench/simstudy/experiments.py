"""What is fitted to which scenario, and one replication of each."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd

import cpmcore
from simstudy import comparators
from simstudy.scenarios import MULTIPLE, SINGLE, SQUARED, Floats, Scenario, Target

STUDIES = ("single", "multiple", "links", "methods", "interpolation")
DIVISORS = {"l/2": 2, "l/√2": np.sqrt(2)}

# What a replication records of each target. `side` is -1 or +1 for a quantile past a limit.
FIELDS = ("estimate", "low", "high", "side", "warned", "failed")


@dataclass(frozen=True)
class Experiment:
    study: str
    case: str
    n: int
    scenario: Scenario
    p: float = 0.5  # which quantile to estimate
    ys: tuple[float, ...] = (1.5,)  # where to estimate the CDF
    xs: tuple[float, ...] = (0, 1)
    method: str = "CPM"
    link: str = "probit"
    interpolation: str = "weighted"

    @property
    def targets(self) -> list[Target]:
        quantiles = [Target("Q", self.p, x) for x in self.xs]
        return [Target("slope"), *quantiles, *(Target("F", y, x) for x in self.xs for y in self.ys)]

    def replicate(self, seed: int, indices: range) -> Floats:
        """An array of replications × targets × FIELDS.

        The random numbers depend on the seed, n and the replication's index alone. So scenarios
        and methods are compared on the same draws, and the work can be divided in any way.
        """
        records = np.zeros((len(indices), len(self.targets), len(FIELDS)))
        for index, record in zip(indices, records, strict=True):
            rng = np.random.default_rng([seed, self.n, index])
            x, y = self.scenario.draw(self.n, rng)
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                try:
                    answers = self._answer(x, y, rng)
                    record[:, : answers.shape[1]] = answers
                except (cpmcore.InputError, ArithmeticError, np.linalg.LinAlgError):
                    record[:, :3], record[:, FIELDS.index("failed")] = np.nan, True
            record[:, FIELDS.index("warned")] = bool(caught)
        return records

    def _answer(self, x: Floats, y: cpmcore.Outcome, rng: np.random.Generator) -> Floats:
        new = np.array(self.xs, dtype=float)
        if self.method == "CPM":
            return self._cpm(x, y, new[:, None])
        if self.method == "Tobit":
            return comparators.likelihood(x, y, new)
        if self.method == "imputation":
            return comparators.imputation(x, y, new, rng)
        return comparators.substitution(x, y, new, DIVISORS[self.method])

    def _cpm(self, x: Floats, y: cpmcore.Outcome, new: Floats) -> Floats:
        fit = cpmcore.fit(x, y, link=self.link, n_threads=1)
        if not fit.converged:
            raise ArithmeticError("The fit did not converge.")
        slope, margin = fit.beta[0], comparators.Z * fit.beta_se[0]
        rows = [(slope, slope - margin, slope + margin, 0)]
        for q in _records(fit.quantile(new, self.p, self.interpolation)):
            # An interval that starts at "<l" is open below, and one that ends at ">u" above.
            low = -np.inf if q["conf_low_side"] < 0 else q["conf_low"]
            high = np.inf if q["conf_high_side"] > 0 else q["conf_high"]
            rows.append((q["estimate"], low, high, q["estimate_side"]))
        if self.ys:
            cdfs = _records(fit.cdf(new, self.ys))
            rows += [(f["estimate"], f["conf_low"], f["conf_high"], 0) for f in cdfs]
        return np.array(rows)


def _records(frame: pd.DataFrame) -> list[dict[str, float]]:
    """`frame.to_dict("records")`, which would take longer than the fit."""
    names = frame.columns.tolist()
    return [dict(zip(names, row, strict=True)) for row in frame.to_numpy().tolist()]


def experiments() -> Iterator[Experiment]:
    for (case, scenario), n in product(SINGLE.items(), (100, 500)):
        # Scenario 5 hides F(1.5) under its limit, so the CDF at the limit is estimated too.
        yield Experiment("single", case, n, scenario, ys=(1.5, 4) if case == "5" else (1.5,))
    for (case, scenario), n in product(MULTIPLE.items(), (150, 900)):
        p, y = (0.03, 0.05) if case in ("2", "4") else (0.5, 1.5)
        yield Experiment("multiple", case, n, scenario, p, (y,))
    for link, n in product(("logit", "loglog", "cloglog"), (100, 500)):
        yield Experiment("links", link, n, SINGLE["2"], link=link)
    for name, scenario, xs in (("right", SINGLE["2"], (0, 1)), ("wrong", SQUARED, (5, 6))):
        for method in ("CPM", *DIVISORS, "imputation", "Tobit"):
            case = f"{name}: {method}"
            yield Experiment("methods", case, 1000, scenario, ys=(), xs=xs, method=method)
    for rule, n in product(("lower", "upper"), (100, 500)):
        yield Experiment("interpolation", rule, n, SINGLE["2"], ys=(), interpolation=rule)
