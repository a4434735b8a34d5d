"""What a formula costs beside the fit to its columns. Run: python bench/formulas.py"""

import tracemalloc
from functools import partial

import numpy as np
import pandas as pd
from cases import medians

import cpmcore

FORMULA = "y ~ rcs(age, 4) + site + regimen + x1 + x2"


def cohort(n: int) -> pd.DataFrame:
    """Simulated rows with all outcomes distinct, and two columns of text."""
    rng = np.random.default_rng(n)
    data = pd.DataFrame(rng.normal(size=(n, 2)), columns=["x1", "x2"])
    data["age"], data["plate"] = rng.uniform(18, 80, n), rng.integers(0, 500, n)
    data["site"] = rng.choice(["central", "east", "north", "south", "west"], n)
    data["regimen"] = rng.choice(["INSTI", "NNRTI", "PI"], n)
    effect = data.x1 + data.age / 50 + (data.site == "east") + rng.normal(0, 0.3, 500)[data.plate]
    return data.assign(y=effect + rng.logistic(size=n))


def by_formula(formula: str, data: pd.DataFrame) -> object:
    return cpmcore.cpm(formula, data, context={}).beta_se


def formula_against_fit(n: int) -> list[float]:
    data = cohort(n)
    X = np.ascontiguousarray(cpmcore.cpm(FORMULA, data)._model.design.matrix(data)[0])
    y = data["y"].to_numpy()
    calls = partial(by_formula, FORMULA, data), lambda: cpmcore.fit(X, y).beta_se
    return medians(*calls, rounds=7, repeats=1 + 50_000 // n)


def plates() -> tuple[list[float], int]:
    """The two times, and the peak bytes that NumPy and Python hold during the larger fit."""
    data = cohort(200_000)
    calls = [partial(by_formula, formula, data) for formula in ("y ~ x1 + C(plate)", "y ~ x1")]
    tracemalloc.start()
    calls[0]()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return medians(*calls, rounds=3), peak


def main() -> None:
    for n in (5000, 1_000_000):
        ours, other = formula_against_fit(n)
        print(f"| cpm, n = {n:,}, against fit | {ours:.3g} s | {other:.3g} s | {ours / other:.2f} |")
    (ours, other), peak = plates()
    print(f"| 500 plates, against y ~ x | {ours:.3g} s | {other:.3g} s | {ours / other:.2f} |")
    print(f"| 500 plates, peak memory | {peak / 1e6:.0f} MB | | |")


if __name__ == "__main__":
    main()
