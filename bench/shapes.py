"""What a fit costs on each shape of data, as ratios in one run. Let nothing else run meanwhile.

python bench/shapes.py [section ...]
"""

import argparse
import tracemalloc
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from cases import LAWS, fit, lstsq, medians, simulate
from intervals import registry

import cpmcore
from cpmcore._core import links

Row = tuple[str, str, list[float], float]  # a case, its yardstick, both times, the ratio aimed at

FORMULA = "y ~ rcs(age, 4) + site + regimen + x1 + x2"


def against_lstsq(n: int, p: int, aim: float, link: str = "logit", **clock: Any) -> Row:
    case, repeats = simulate(n, p, link), 1 + 2_000_000 // (n * p)
    times = medians(partial(fit, case), partial(lstsq, case), repeats=repeats, **clock)
    name = f"n = {n:,}, p = {p:,}, {link}" + ", after a pause" * ("pause" in clock)
    return name, "`lstsq`", times, aim


def small() -> Iterator[Row]:
    for n, aim in (1000, 2), (10_000, 2), (100_000, 1.25):
        yield against_lstsq(n, 10, aim, rounds=25)
    yield against_lstsq(100_000, 10, 1.25, pause=0.2)


def hard() -> Iterator[Row]:
    kinds = {"strong effects": {"effect": 5}, "lognormal covariates": {"lognormal": True}}
    for link in "logit", "cloglog":
        for name, kind in kinds.items():
            case = simulate(100_000, 10, link, **kind)
            times = medians(partial(fit, case), partial(lstsq, case), rounds=25, repeats=3)
            yield f"n = 100,000, p = 10, {link}, {name}", "`lstsq`", times, 1.5


def large() -> Iterator[Row]:
    for link in LAWS:
        yield against_lstsq(1_000_000, 10, 1, link, rounds=7)


def wide() -> Iterator[Row]:
    yield against_lstsq(20_000, 300, 1, rounds=5)
    yield against_lstsq(20_000, 1000, 1.5, rounds=3)


def cohort(n: int) -> pd.DataFrame:
    """Simulated rows with all outcomes distinct, two columns of text, and 500 plates."""
    rng = np.random.default_rng(n)
    data = pd.DataFrame(rng.normal(size=(n, 2)), columns=["x1", "x2"])
    data["age"], data["plate"] = rng.uniform(18, 80, n), rng.integers(0, 500, n)
    data["site"] = rng.choice(["central", "east", "north", "south", "west"], n)
    data["regimen"] = rng.choice(["INSTI", "NNRTI", "PI"], n)
    effect = data.x1 + data.age / 50 + (data.site == "east") + rng.normal(0, 0.3, 500)[data.plate]
    return data.assign(y=effect + rng.logistic(size=n))


def cpm(formula: str, data: pd.DataFrame) -> object:
    return cpmcore.cpm(formula, data).beta_se


def formulas() -> Iterator[Row]:
    for n, aim in (5000, 4), (1_000_000, 2):
        data = cohort(n)
        X = np.ascontiguousarray(cpmcore.cpm(FORMULA, data)._model.design.matrix(data))
        calls = partial(cpm, FORMULA, data), partial(fit, {"X": X, "y": data["y"].to_numpy()})
        times = medians(*calls, rounds=7, repeats=1 + 50_000 // n)
        yield f"`cpm` with a spline and two factors, n = {n:,}", "`fit` to its columns", times, aim


def plates() -> Iterator[Row]:
    data = cohort(200_000)
    calls = [partial(cpm, formula, data) for formula in ("y ~ x1 + C(plate)", "y ~ x1")]
    times = medians(*calls, rounds=5)
    tracemalloc.start()
    calls[0]()
    peak = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    yield f"`y ~ x + C(plate)`, 500 plates, n = 200,000 ({peak:.0f} MB)", "`y ~ x`", times, 25


def visits() -> Iterator[Row]:
    for unit, days in ("whole days", True), ("continuous time", False):
        X, exact, outcome = registry(100_000, days=days)
        calls = (partial(fit, {"X": X, "y": y}, link="cloglog") for y in (outcome, exact))
        case = f"100,000 patients with quarterly visits in {unit}"
        yield case, "exact times", medians(*calls, rounds=3), 100
    exact, reach = simulate(50_000, 5), np.random.default_rng(0).integers(1, 5, (2, 50_000))
    mark = np.floor(300 * exact["y"])
    rough = exact | {"y": cpmcore.Outcome.from_intervals(mark - reach[0], mark + reach[1])}
    times = medians(partial(fit, rough), partial(fit, exact), rounds=3)
    yield "50,000 short intervals that overlap", "exact values", times, 100


def on_one_thread(case: dict[str, Any], portable: bool) -> None:
    links.use_portable(portable)
    fit(case, n_threads=1)


def kernels() -> Iterator[Row]:
    for p, aim in (10, 1.5), (100, 2):
        case = simulate(100_000, p)
        times = medians(*(partial(on_one_thread, case, which) for which in (True, False)))
        yield (
            f"portable kernels, n = 100,000, p = {p}, one thread",
            links.instruction_set(),
            times,
            aim,
        )


def main() -> None:
    parts = small, hard, large, wide, formulas, plates, visits, kernels
    sections = {f.__name__: f for f in parts}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"of {', '.join(sections)}; default all")
    chosen = parser.parse_args().sections
    if unknown := set(chosen) - set(sections):
        parser.error(f"no such section: {', '.join(unknown)}")
    print(f"{cpmcore.runtime_info()}, numpy {np.__version__}\n")
    print("| case | seconds | against | ratio | aim |\n" + "| --- " * 5 + "|")
    for name in chosen or sections:
        for case, yardstick, (ours, other), aim in sections[name]():
            verdict = f"{aim} MISSED" if ours / other > aim else aim
            print(
                f"| {case} | {ours:.3g} | {yardstick} | {ours / other:.2f} | {verdict} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
