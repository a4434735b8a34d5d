"""score_scan against refitting, on simulated variants. Run: python bench/scan.py [rows ...]"""

import sys

import numpy as np
from cases import medians, simulate

import cpmcore

REFITS = 10


def variants(n: int, count: int, rare: bool) -> np.ndarray:
    """With 1 to 20 carriers each, or else 0, 1 and 2 equally often."""
    rng = np.random.default_rng(0)
    if not rare:
        return rng.integers(0, 3, (n, count), np.int8)
    G, columns = np.zeros((n, count), np.int8), np.arange(count).repeat(np.arange(count) % 20 + 1)
    G[rng.integers(n, size=len(columns)), columns] = 1
    return G


def speed_up(n: int, censored: float, rare: bool) -> float:
    """The time of a refit, over that of a candidate in a scan. The scan includes its null fit."""
    case, G = simulate(n, 10), variants(n, min(10_000, 10**8 // n), rare)
    X, limit = case["X"], np.quantile(case["y"], censored)
    y = cpmcore.Outcome.from_limits(case["y"], lower=limit)
    wider = [np.column_stack([X, g]) for g in variants(n, REFITS, False).T]
    refits, scan = medians(
        lambda: [cpmcore.fit(columns, y) for columns in wider],
        lambda: cpmcore.fit(X, y).score_scan(G, progress=False),
        rounds=3,
    )
    return refits / REFITS / (scan / G.shape[1])


if __name__ == "__main__":
    print("| rows | censored | common variants | 1 to 20 carriers |\n| --- | --- | --- | --- |")
    for n in map(int, sys.argv[1:] or (2000, 50_000)):
        for censored in (0.0, 0.95):
            common, rare = (speed_up(n, censored, rare) for rare in (False, True))
            print(f"| {n:,} | {censored:.0%} | {common:.0f} | {rare:.0f} |", flush=True)
