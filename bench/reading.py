"""The whole `cpmcore fit` command, against a process that only runs `pandas.read_csv`.

    python bench/reading.py [CASE ...] [--rounds N] [--folder PATH]

Each figure is the median over processes that take turns. Peak memory needs Linux or macOS.
"""

import argparse
import compileall
import gzip
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from cases import medians

import cpmcore

TEN = "y ~ " + " + ".join(f"x{k}" for k in range(10))
COHORT = "viral_load ~ age + prior_aids + cd4 + baseline_log10 + year + site + regimen"
# Rows, columns, the covariates' decimals, whether the outcome is lab text, and the formula.
CASES = {
    "numbers": (1_000_000, 12, 4, False, TEN),
    "lab-text": (1_000_000, 12, 4, True, TEN),
    "all-digits": (1_000_000, 12, None, True, TEN),
    "two-used": (1_000_000, 12, 4, True, "y ~ x0"),
    "cohort": (1_000_000, 11, 2, True, COHORT),
    "long-quarter": (250_000, 12, 4, True, TEN),
    "long-double": (2_000_000, 12, 4, True, TEN),
    "wide-quarter": (500, 6_000, 4, True, TEN),
    "wide": (500, 24_000, 4, True, TEN),
}


def write(path: Path, n: int, width: int, decimals: int | None, text: bool) -> None:
    """Simulated rows: an outcome, a site, and normal covariates. Lab text hides 30% of them."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, width - 2))
    y = np.exp(X[:, :10].sum(axis=1) / 3 + rng.logistic(size=n))
    if decimals is not None:
        X, y = X.round(decimals), y.round(decimals)
    frame = pd.DataFrame(X).add_prefix("x")
    frame.insert(0, "site", rng.choice(["north", "south", "east", "west"], n))
    frame.insert(0, "y", np.where(y < 0.35, "<0.35", y.astype(str)) if text else y)
    frame.to_csv(path, index=False)


def write_cohort(path: Path, n: int) -> None:
    """`datasets.viral_load`, with its results as lab text."""
    frame = cpmcore.datasets.viral_load(n)
    loads = frame["viral_load"].astype(int).astype(str)
    frame.assign(viral_load=loads.mask(frame["undetectable"], "<" + loads)).to_csv(
        path, index=False
    )


class Process:
    """A command to time, which keeps the peak memory of its runs."""

    # A child's peak counts its parent's memory, so a small process stands between.
    MEASURE = (
        "import resource, subprocess, sys;"
        "done = subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL);"
        "print(done.returncode, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )

    def __init__(self, *arguments: object, status: int = 0) -> None:
        self.command = [
            sys.executable,
            "-S",
            "-c",
            self.MEASURE,
            sys.executable,
            *map(str, arguments),
        ]
        self.status, self.megabytes = status, 0.0

    def __call__(self) -> None:
        done = subprocess.run(self.command, capture_output=True, text=True, check=True)
        status, peak = map(int, done.stdout.split())
        if status != self.status:
            raise RuntimeError(done.stderr)
        self.megabytes = max(self.megabytes, peak * (1 if sys.platform == "darwin" else 1024) / 1e6)


def compare(name: str, folder: Path, rounds: int) -> None:
    n, width, decimals, text, formula = CASES[name]
    if not (path := folder / f"{n}-{width}-{decimals}-{text}.csv").exists():
        write_cohort(path, n) if formula == COHORT else write(path, n, width, decimals, text)
    if not rounds:
        return
    ours = Process("-m", "cpmcore", "fit", path, formula)
    theirs = Process("-c", f"import pandas; pandas.read_csv({str(path)!r})")
    seconds, reference = medians(ours, theirs, rounds=rounds)
    print(
        f"{name:13} {n:>9,} x {width:<6,} {os.path.getsize(path) / 1e6:4.0f} MB  "
        f"{seconds:.2f} s / {reference:.2f} s = {seconds / reference:.2f}  "
        f"{ours.megabytes:.0f} MB / {theirs.megabytes:.0f} MB = "
        f"{ours.megabytes / theirs.megabytes:.2f}",
        flush=True,
    )


def refusal(folder: Path, rounds: int) -> None:
    """A gzip file of 10 MB that holds 10 GB."""
    (path := folder / "huge.csv.gz").write_bytes(gzip.compress(b"1,2\n" * 2_500_000) * 1000)
    if rounds:
        ours = Process("-m", "cpmcore", "fit", path, "y ~ x", status=1)
        print(f"refusal       {medians(ours, rounds=rounds)[0]:.2f} s, {ours.megabytes:.0f} MB")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=[*CASES, "refusal"])
    parser.add_argument("--rounds", type=int, default=5, help="0 only writes the files")
    parser.add_argument("--folder", type=Path, help="where to keep the files between runs")
    options = parser.parse_args()
    # An installed package has its bytecode, as pandas does, but a checkout may not.
    compileall.compile_dir(Path(cpmcore.__file__).parent, quiet=1)
    with tempfile.TemporaryDirectory() as scratch:
        folder = options.folder or Path(scratch)
        for name in options.cases:
            if name == "refusal":
                refusal(folder, options.rounds)
            else:
                compare(name, folder, options.rounds)


if __name__ == "__main__":
    main()
