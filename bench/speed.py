"""Time what shapes.py leaves out, and other programs. Run: python bench/speed.py [section ...]

Every figure is a ratio of medians taken in this one run. Let nothing else run meanwhile.
"""

import argparse
import subprocess
import sys
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import peers
from cases import fit, lstsq, medians, simulate

import cpmcore

MILLION = 1_000_000


def report(case: str, ours: float, other: float, unit: str = "s") -> None:
    print(f"| {case} | {ours:.3g} {unit} | {other:.3g} {unit} | {ours / other:.2f} |", flush=True)


def against_lstsq(name: str, case: dict[str, Any], repeats: int = 1) -> None:
    times = medians(partial(fit, case), partial(lstsq, case), rounds=7, repeats=repeats)
    report(f"{name}, against lstsq", *times)


def fits() -> None:
    against_lstsq("three limits hiding 30%", simulate(MILLION, 10, limits=3))
    against_lstsq("n = 1e5, p = 100", simulate(100_000, 100))
    against_lstsq("n = 100, p = 1, probit, one limit", simulate(100, 1, "probit", 1), 500)
    case = simulate(MILLION, 10)
    against_lstsq("X in Fortran order", case | {"X": np.asfortranarray(case["X"])})
    end = case["y"][::-1] + 1
    survival = {"y": np.minimum(case["y"], end), "above": case["y"] > end}
    against_lstsq("an upper limit for each row", case | survival)
    times = medians(partial(fit, case, n_threads=1), partial(fit, case, n_threads=2))
    report("one thread, against two", *times)


MEMORY = """
import re, numpy as np, cpmcore
def size(name):
    return 1024 * int(re.search(name + r":\\s+(\\d+)", open("/proc/self/status").read())[1])
X = np.random.default_rng(0).standard_normal((10_000_000, 10))
y = X[:, 0] + np.random.default_rng(1).logistic(size=len(X))
before = size("VmRSS")
cpmcore.fit(X, y).beta_se
print(size("VmHWM") - before, X.nbytes)
"""


def python(code: str) -> str:
    return subprocess.run(
        [sys.executable, "-c", code],
        capture_output=True,
        text=True,
        check=True,
        cwd=Path(__file__).parent,
    ).stdout


def large() -> None:
    times = medians(*(partial(fit, simulate(n, 10)) for n in (10 * MILLION, MILLION)), rounds=3)
    report("n = 1e7, against n = 1e6", *times)
    if sys.platform == "linux":
        added, X = (int(size) / 1e9 for size in python(MEMORY).split())
        report("peak memory added at n = 1e7, against X", added, X, "GB")


def startup() -> None:
    ours = "import cpmcore; cpmcore.fit([0, 2, 1, 3], [1, 2, 3, 4]).beta_se"
    times = medians(partial(python, ours), partial(python, "import numpy, scipy.linalg"), rounds=15)
    report("import and a small fit, against importing numpy and scipy.linalg", *times)


def predictions() -> None:
    case, fresh = simulate(MILLION, 10), []

    def refit() -> None:  # so that each prediction pays for what a result computes on demand
        fresh[:] = [cpmcore.fit(**case)]

    whole, points, intervals = medians(
        refit,
        lambda: fresh[0].quantile(case["X"][:100_000], 0.5, level=None),
        lambda: fresh[0].quantile(case["X"][:100], 0.5),
    )
    report("100,000 medians, against the fit", points, whole)
    report("100 medians with intervals, against the fit", intervals, whole)


def likelihood() -> None:
    case = simulate(MILLION, 10)
    result, encoded = cpmcore.fit(**case), cpmcore.Likelihood(**case)
    params = np.append(result.alpha, result.beta)
    times = medians(lambda: encoded.at(params).gradient, partial(fit, case))
    report("`Likelihood.at` with its gradient, against the fit (aim 0.5)", *times)


def parameters() -> None:
    """`influence` is asked of a fresh fit each time, so it pays for its own pass over the rows."""
    case = simulate(1_000_000, 10)
    result = cpmcore.fit(**case)
    covariance, vector = result.covariance(), result.params
    alone, both, product = medians(
        partial(fit, case),
        lambda: cpmcore.fit(**case).influence(),
        lambda: covariance @ vector,
        rounds=5,
    )
    report("influence() / the fit", both - alone, alone)
    report("a further product with covariance() / the fit", product, alone)


def with_spreads(n: int) -> dict[str, Any]:
    """The spread depends on two of the ten covariates."""
    case, beta = simulate(n, 10), np.linspace(1, -0.5, 10)
    eta, Z = case["X"] @ beta / np.linalg.norm(beta), case["X"][:, :2].copy()
    return case | {"y": eta + np.exp(Z @ [0.3, -0.2]) * (case["y"] - eta), "scale": Z}


def scale() -> None:
    case = with_spreads(MILLION)
    times = medians(partial(fit, case), partial(fit, case | {"scale": None}), rounds=5)
    report("two scale effects, against the plain fit (aim 5)", *times)


def scale_in_r() -> None:
    if (command := peers.with_scale_effects()) is None:
        return
    for n in 100, 300, 1000:
        case = with_spreads(n)
        ours, answer = cpmcore.fit(**case).tidy()[2:], peers.run(command, case, 20)
        if isinstance(answer, str):
            print(f"| `ordinal::clm(scale =)`, n = {n:,} | {answer} | | |", flush=True)
            return
        apart = np.abs((answer["beta"] - ours["estimate"]) / ours["std_error"]).max()
        name = f"`ordinal::clm(scale =)` against cpmcore, n = {n:,} ({apart:.0e} SE apart)"
        report(name, answer["seconds"], *medians(partial(fit, case), repeats=10))


def batches() -> None:
    rng, case = np.random.default_rng(0), simulate(10_000, 10)
    X = case["X"]
    Y = X @ rng.normal(0, 0.3, (10, 500)) + rng.logistic(size=(10_000, 500))
    limits = np.quantile(Y, 0.3, axis=0)
    Y, below = np.maximum(Y, limits), limits > Y
    times = medians(
        lambda: [
            cpmcore.fit(X, y, below=b, n_threads=1).beta_se
            for y, b in zip(Y.T, below.T, strict=True)
        ],
        lambda: cpmcore.fit_many(X, Y, below=below, n_jobs=2, progress=False),
        rounds=3,
    )
    report("a loop of 500 one-thread fits, against fit_many on two", *times)


def scaling(limit: float, plot: str | None) -> None:
    curves: dict[str, dict[int, float]] = {"cpmcore": {}, "numpy.linalg.lstsq": {}}
    running = peers.installed()
    print(f"\nPeers found: {', '.join(running) or 'none'}\n")
    print(
        "| peer | n | its time | cpmcore's | slopes differ (SE) | errors differ |\n"
        + "| --- " * 6
        + "|"
    )
    for n in (100, 300, 1000, 3000, 10_000, 30_000, 100_000, 300_000, MILLION):
        case = simulate(n, 10)
        times = medians(partial(fit, case), partial(lstsq, case), rounds=5, repeats=1 + 10_000 // n)
        curves["cpmcore"][n], curves["numpy.linalg.lstsq"][n] = times
        for name, command in list(running.items()):
            ours, answer = cpmcore.fit(**case), peers.run(command, case, limit)
            if isinstance(answer, str):
                print(f"| {name} | {n:,} | {answer} | {times[0]:.2g} s | | |", flush=True)
                del running[name]
                continue
            name += f" {answer['version']}"
            curves.setdefault(name, {})[n] = answer["seconds"]
            slopes = np.abs((answer["beta"] - ours.beta) / ours.beta_se).max()
            errors = np.abs(answer["beta_se"] / ours.beta_se - 1).max()
            verdict = "" if slopes < 0.01 and errors < 0.01 else " DISAGREE"
            row = f"{answer['seconds']:.2g} s | {times[0]:.2g} s | {slopes:.0e} | {errors:.0e}"
            print(f"| {name} | {n:,} | {row}{verdict} |", flush=True)
    if plot:
        draw(curves, plot)


def draw(curves: dict[str, dict[int, float]], path: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure((7, 4), layout="constrained")
    ax = figure.add_subplot(xlabel="rows, all values distinct (p = 10, logit)", ylabel="seconds")
    for name, times in curves.items():
        ax.loglog(
            list(times), list(times.values()), "o--" if "lstsq" in name else "o-", ms=4, label=name
        )
    ax.legend(frameon=False, loc="lower right")
    ax.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=110)


def main() -> None:
    parts = fits, large, startup, predictions, likelihood, parameters, scale, scale_in_r, batches
    sections = {f.__name__: f for f in parts}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"of {', '.join(sections)}, peers; default all")
    parser.add_argument(
        "--limit", type=float, default=10, help="seconds allowed to each peer's fit"
    )
    parser.add_argument("--plot", help="where to save the scaling plot")
    options = parser.parse_args()
    if unknown := set(options.sections) - {*sections, "peers"}:
        parser.error(f"no such section: {', '.join(unknown)}")
    print(f"{cpmcore.runtime_info()}, numpy {np.__version__}\n")
    print("| case | first | second | ratio |\n" + "| --- " * 4 + "|")
    for name in options.sections or [*sections, "peers"]:
        scaling(options.limit, options.plot) if name == "peers" else sections[name]()


if __name__ == "__main__":
    main()
