"""Time cpmcore against its targets and its peers. Run: python bench/speed.py [section ...]

Every figure is a ratio of medians taken in this one run. Let nothing else run meanwhile.
"""

import argparse
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import peers
from cases import LAWS, medians, simulate

import cpmcore

MILLION = 1_000_000


def fit(case: dict[str, Any], **options: Any) -> object:
    return cpmcore.fit(**case, **options).beta_se


def lstsq(case: dict[str, Any]) -> object:
    return np.linalg.lstsq(case["X"], case["y"], rcond=None)


def report(case: str, ours: float, other: float, target: str = "", unit: str = "s") -> None:
    """A row of the table. The target, such as "<= 1.5", is for ours / other."""
    ratio, (sign, _, bound) = ours / other, target.partition(" ")
    missed = bool(target) and (ratio > float(bound) if sign == "<=" else ratio < float(bound))
    cells = case, f"{ours:.3g} {unit}", f"{other:.3g} {unit}", f"{ratio:.2f}", target
    print(f"| {' | '.join(cells)}{' MISSED' * missed} |", flush=True)


def against_lstsq(name: str, case: dict[str, Any], target: str = "", repeats: int = 1) -> None:
    times = medians(partial(fit, case), partial(lstsq, case), repeats=repeats)
    report(f"{name}, against lstsq", *times, target)


def fits() -> None:
    for link in LAWS:
        target = {"logit": "<= 1", "cauchit": "<= 2"}.get(link, "<= 1.5")
        against_lstsq(f"{link}", simulate(MILLION, 10, link), target)
        against_lstsq(f"{link}, three limits", simulate(MILLION, 10, link, 3), target)
    against_lstsq("n = 1e5, p = 100", simulate(100_000, 100), "<= 1")
    against_lstsq("n = 100, p = 1, probit, one limit", simulate(100, 1, "probit", 1), "<= 10", 500)
    case = simulate(MILLION, 10)
    against_lstsq("X in Fortran order", case | {"X": np.asfortranarray(case["X"])})
    end = case["y"][::-1] + 1
    survival = {"y": np.minimum(case["y"], end), "above": case["y"] > end}
    against_lstsq("an upper limit for each row", case | survival)
    times = medians(partial(fit, case, n_threads=1), partial(fit, case, n_threads=2))
    report("one thread, against two", *times, ">= 1.5")
    one, two = (cpmcore.fit(**case, n_threads=k) for k in (1, 2))
    assert all(
        np.array_equal(getattr(one, k), getattr(two, k)) for k in ("alpha", "beta", "beta_cov")
    )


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
    times = medians(*(partial(fit, simulate(n, 10)) for n in (10 * MILLION, MILLION)))
    report("n = 1e7, against n = 1e6", *times, "<= 13")
    if sys.platform == "linux":
        added, X = (int(size) / 1e9 for size in python(MEMORY).split())
        report("peak memory added at n = 1e7, against X", added, X, "<= 2.5", "GB")
    for link in LAWS:
        result = cpmcore.fit(**simulate(10 * MILLION, 10, link))
        verdict = "converged" if result.converged else "DID NOT CONVERGE"
        print(f"| n = 1e7, {link}: {verdict} in {result.n_iter} steps | | | | |", flush=True)
        del result


def startup() -> None:
    ours = "import cpmcore; cpmcore.fit([0, 2, 1, 3], [1, 2, 3, 4]).beta_se"
    times = medians(partial(python, ours), partial(python, "import numpy, scipy.linalg"), rounds=15)
    report("import and a small fit, against importing numpy and scipy.linalg", *times, "<= 1.2")


def predictions() -> None:
    case, fresh = simulate(MILLION, 10), []

    def refit() -> None:  # so that each prediction pays for what a result computes on demand
        fresh[:] = [cpmcore.fit(**case)]

    whole, points, intervals = medians(
        refit,
        lambda: fresh[0].quantile(case["X"][:100_000], 0.5, level=None),
        lambda: fresh[0].quantile(case["X"][:100], 0.5),
    )
    report("100,000 medians, against the fit", points, whole, "<= 1")
    report("100 medians with intervals, against the fit", intervals, whole, "<= 5")
    texts = np.where(case["y"] < -1, "<20", (20 * np.exp(case["y"] + 1)).astype(str)).tolist()
    numbers = [text.lstrip("<") for text in texts]
    times = medians(
        partial(cpmcore.Outcome.parse, texts), lambda: list(map(float, numbers)), rounds=3
    )
    report("parsing a million results, against float()", *times)


def extensions() -> None:
    case = simulate(MILLION, 10)
    y, lab = case["y"], np.arange(MILLION) % 200
    low, high = -2 + lab / 200, -0.5 + lab / 300
    hidden = (low <= y) & (y < high)
    intervals = cpmcore.Outcome.from_intervals(np.where(hidden, low, y), np.where(hidden, high, y))
    plain, robust, wide = medians(
        partial(fit, case),
        partial(fit, case, cluster=np.arange(MILLION) // 5),
        partial(fit, case | {"y": intervals}),
        rounds=3,
    )
    report("clusters of five, against the plain fit", robust, plain)
    report("200 distinct intervals, against the plain fit", wide, plain)


def batches() -> None:
    rng, case = np.random.default_rng(0), simulate(10_000, 10)
    X = case["X"]
    Y = X @ rng.normal(0, 0.3, (10, 2000)) + rng.logistic(size=(10_000, 2000))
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
    report("a loop of 2,000 one-thread fits, against fit_many on two", *times, ">= 1.6")

    case = simulate(50_000, 10, limits=3)
    with tempfile.TemporaryDirectory() as folder:
        G = np.memmap(Path(folder, "variants"), np.int8, "w+", shape=(50_000, 10_000))
        G[:] = rng.integers(0, 3, G.shape, np.int8)
        wider = [case | {"X": np.column_stack([case["X"], G[:, k]])} for k in range(100)]
        refits, scan = medians(
            lambda: list(map(fit, wider)), lambda: cpmcore.fit(**case).score_scan(G), rounds=3
        )
    report("10,000 refits (100 timed), against score_scan", 100 * refits, scan, ">= 30")


def scaling(limit: float, plot: str | None) -> None:
    curves: dict[str, dict[int, float]] = {"cpmcore": {}, "numpy.linalg.lstsq": {}}
    running = peers.installed()
    print(f"\nPeers found: {', '.join(running) or 'none'}\n")
    print(
        "| peer | n | its time | cpmcore's | slopes differ (SE) | errors differ |\n"
        + "| --- " * 6
        + "|"
    )
    for n in (100, 300, 1000, 3000, 10_000, 30_000, 100_000, 300_000, MILLION, 10 * MILLION):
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
    sections = {f.__name__: f for f in (fits, large, startup, predictions, extensions, batches)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"of {', '.join(sections)}, peers; default all")
    parser.add_argument(
        "--limit", type=float, default=60, help="seconds allowed to each peer's fit"
    )
    parser.add_argument("--plot", help="where to save the scaling plot")
    options = parser.parse_args()
    if unknown := set(options.sections) - {*sections, "peers"}:
        parser.error(f"no such section: {', '.join(unknown)}")
    print(f"{cpmcore.runtime_info()}, numpy {np.__version__}\n")
    print("| case | first | second | ratio | target |\n" + "| --- " * 5 + "|")
    for name in options.sections or [*sections, "peers"]:
        scaling(options.limit, options.plot) if name == "peers" else sections[name]()


if __name__ == "__main__":
    main()
