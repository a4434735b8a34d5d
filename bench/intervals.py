"""Time fits to interval outcomes against the same fit with exact times.

python bench/intervals.py [ROWS] [--after]
"""

import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
from cases import medians

import cpmcore

QUARTER, FOLLOW_UP = 91, 20  # days, and visits


def registry(n: int, p: int = 10, days: bool = True, exact: float = 0.0, missed: float = 0.0):
    """Simulated X, exact times, and the outcome that quarterly visits give, under proportional
    hazards. Each patient's visits start on an own day, and each is up to two weeks off.
    A share of the visits is `missed`, and a share of the times is known to be `exact`."""
    rng = np.random.default_rng(n + p)
    X, beta = rng.standard_normal((n, p)), np.linspace(1, -0.5, p)
    time = 700 * (np.exp(X @ (beta / np.linalg.norm(beta))) * rng.exponential(size=n)) ** (2 / 3)
    visits = rng.uniform(15, 15 + QUARTER, (n, 1)) + QUARTER * np.arange(FOLLOW_UP)
    visits += rng.uniform(-14, 14, visits.shape)
    visits = visits.round() if days else visits
    visits[:, 1:][rng.random((n, FOLLOW_UP - 1)) < missed] = np.nan
    low = np.where(visits <= time[:, None], visits, 0.0).max(axis=1)
    high = np.where(visits > time[:, None], visits, np.inf).min(axis=1)
    known = (rng.random(n) < exact) & (high < np.inf)
    ends = np.where(known, time, low), np.where(known, time, high)
    return X, time, cpmcore.Outcome.from_intervals(*ends)


CASES = {
    "whole days": {},
    "continuous time": {"days": False},
    "whole days, a fifth of visits missed": {"missed": 0.2},
    "continuous time, 5% exact": {"days": False, "exact": 0.05},
    "continuous time, half exact": {"days": False, "exact": 0.5},
}


def errors(X, y, **options):
    return cpmcore.fit(X, y, link="cloglog", **options).beta_se


def fits(n: int) -> None:
    print("| visits | categories | steps | seconds | times the exact fit |\n" + "| --- " * 5 + "|")
    for name, case in CASES.items():
        X, exact, y = registry(n, **case)
        result = cpmcore.fit(X, y, link="cloglog")
        slow, fast = medians(partial(errors, X, y), partial(errors, X, exact), rounds=3)
        counts = f"{len(result.anchors):,} | {result.n_iter}"
        print(f"| {name} | {counts} | {slow:.2f} | {slow / fast:.0f} |", flush=True)


def after(n: int, case: dict) -> dict[str, float]:
    """The seconds that each question takes, asked in this order."""
    X, _, y = registry(n, **case)
    plain = cpmcore.fit(X, y, link="cloglog")
    robust = cpmcore.fit(X, y, link="cloglog", cluster=np.arange(n) % 200)
    seconds = {}
    with tempfile.TemporaryDirectory() as folder:
        for name, ask in {
            "alpha_se": lambda: plain.alpha_se,
            "100 medians": lambda: plain.quantile(X[:100], 0.5),
            "save": lambda: plain.save(Path(folder, "model.cpm")),
            "alpha_se, 200 clusters": lambda: robust.alpha_se,
        }.items():
            start = time.perf_counter()
            ask()
            seconds[name] = round(time.perf_counter() - start, 2)
    return seconds


if __name__ == "__main__":
    rows = next((int(word) for word in sys.argv[1:] if word.isdigit()), 100_000)
    if "--after" in sys.argv:
        for name, case in CASES.items():
            print(name, after(rows, case), flush=True)
    else:
        fits(rows)
