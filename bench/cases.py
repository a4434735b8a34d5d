"""Simulated data for the benchmarks, and the clock."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import stats

import cpmcore

LAWS = {
    "logit": stats.logistic,
    "probit": stats.norm,
    "loglog": stats.gumbel_r,
    "cloglog": stats.gumbel_l,
    "cauchit": stats.cauchy,
}


def simulate(
    n: int, p: int, link: str = "logit", limits: int = 0, effect: float = 1, lognormal: bool = False
) -> dict[str, Any]:
    """Arguments for `fit`: standard normal X or its exponential, slopes of length `effect`, errors
    from the link, rows unsorted and all values distinct. Each row gets one of `limits` lower
    limits, which hide 30% of the rows."""
    rng = np.random.default_rng(n + p)
    X, beta = rng.standard_normal((n, p)), np.linspace(1, -0.5, p)
    X = np.exp(X) if lognormal else X
    y = X @ (effect * beta / np.linalg.norm(beta)) + LAWS[link].ppf(rng.random(n))
    if not limits:
        return {"X": X, "y": y, "link": link}
    limit = rng.choice(np.quantile(y, 0.3 + 0.1 * (np.arange(limits) - (limits - 1) / 2)), n)
    return {"X": X, "y": np.maximum(y, limit), "below": y < limit, "link": link}


def fit(case: dict[str, Any], **options: Any) -> object:
    return cpmcore.fit(**case, **options).beta_se


def lstsq(case: dict[str, Any]) -> object:
    return np.linalg.lstsq(case["X"], case["y"], rcond=None)


def medians(
    *calls: Callable[[], object], rounds: int = 9, repeats: int = 1, pause: float = 0.0
) -> list[float]:
    """Each call's median seconds. After a warm-up they take turns, so drift hits all alike. A
    `pause` before each turn lets the threads of the last one fall asleep."""
    seconds = np.empty((rounds + 1, len(calls)))
    for turn in seconds:
        for k, call in enumerate(calls):
            time.sleep(pause)
            start = time.perf_counter()
            for _ in range(repeats):
                call()
            turn[k] = (time.perf_counter() - start) / repeats
    return np.median(seconds[1:], axis=0).tolist()
