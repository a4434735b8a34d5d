"""What a prediction averaged over all the fitted rows costs, with its interval, against the fit.

python bench/averages.py [ROWS]
"""

import sys
import time
import tracemalloc

import numpy as np
from cases import simulate

import cpmcore

QUESTIONS = {
    "exceedance": lambda result, X: result.exceedance(X, 0.5, average=True),
    "median": lambda result, X: result.quantile(X, 0.5, average=True),
    "clipped mean": lambda result, X: result.mean(X, clip=(-3, 3), average=True),
}


def main(n: int, rounds: int = 3) -> None:
    """Each question goes to a new fit, and so pays for the variances of the intercepts."""
    data = simulate(n, 10)
    print(f"{'':14}{'fit':>8}{'average':>10}{'ratio':>7}{'peak':>10}")
    for name, ask in QUESTIONS.items():
        tracemalloc.start()  # this round is also the warm-up
        ask(cpmcore.fit(**data), data["X"])
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        seconds = np.empty((rounds, 2))
        for turn in seconds:
            start = time.perf_counter()
            result = cpmcore.fit(**data)
            fitted = time.perf_counter()
            ask(result, data["X"])
            turn[:] = fitted - start, time.perf_counter() - fitted
        fit, average = np.median(seconds, axis=0)
        print(f"{name:14}{fit:6.2f} s{average:8.2f} s{average / fit:7.1f}{peak / 1e6:7.0f} MB")


if __name__ == "__main__":
    main(int(float(sys.argv[1])) if len(sys.argv) > 1 else 1_000_000)
