"""What strata and robust errors cost, as ratios to the plain fit. Run: python bench/strata.py"""

import sys
import warnings
from functools import partial

import numpy as np
from cases import medians, simulate

import cpmcore


def main(n: int) -> None:
    data, rng = simulate(n, 10, limits=3), np.random.default_rng(0)
    cluster = rng.permutation(n) // 100
    variants = {
        "plain": {},
        "100 strata": {"strata": rng.integers(100, size=n)},
        "sandwich": {"cluster": cluster},
        "jackknife": {"cluster": cluster, "cov": "jackknife"},
    }
    asked = ["plain", *(sys.argv[2:] or list(variants)[1:])]

    def run(options: dict) -> None:
        cpmcore.fit(**data, **options).tidy()

    warnings.simplefilter("error")
    seconds = medians(*(partial(run, variants[name]) for name in asked), rounds=7)
    for name, taken in zip(asked, seconds, strict=True):
        print(f"{name:12}{taken:8.3f} s{taken / seconds[0]:8.2f}")


if __name__ == "__main__":
    main(int(float(sys.argv[1])) if len(sys.argv) > 1 else 1_000_000)
