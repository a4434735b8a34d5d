"""What random effects cost, in groups of five with all values distinct.

python bench/groups.py          against the plain fit, and against a tenth of the rows
python bench/groups.py slope    a random slope for 20,000 patients, against the intercept alone
python bench/groups.py memory   the peak memory of that fit for ten times as many
python bench/groups.py clmm     beside R's ordinal::clmm, until that takes over a minute
"""

import argparse
import warnings
from functools import partial
from time import perf_counter

import numpy as np
import peers
from cases import medians, simulate

import cpmcore

CLMM = """
suppressMessages(library(ordinal))
d <- read.csv(commandArgs(TRUE)[1], header = FALSE)
y <- factor(d[[1]]); group <- factor(d[[2]]); X <- as.matrix(d[-(1:2)])
seconds <- system.time(f <- clmm(y ~ X + (1 | group), nAGQ = 15))[["elapsed"]]
cat(sprintf('{"version": "%s", "seconds": %g, "loglik": %.15g}',
    packageVersion("ordinal"), seconds, f$logLik))
"""


def grouped(n: int, p: int, sd: float, link: str = "logit") -> dict:
    """Arguments for `fit`, with each group's rows scattered among the others."""
    data, rng = simulate(n, p, link), np.random.default_rng(0)
    groups = rng.permutation(n) // 5
    return data | {"y": data["y"] + sd * rng.standard_normal(n // 5)[groups], "groups": groups}


def with_errors(data: dict) -> None:
    result = cpmcore.fit(**data)
    assert result.converged and np.isfinite(result.beta_se).all()


def against_plain(n: int, sd: float, link: str, rounds: int) -> None:
    large, small = grouped(n, 10, sd, link), grouped(n // 10, 10, sd, link)
    calls = (partial(with_errors, data) for data in (large | {"groups": None}, large, small))
    plain, mixed, tenth = medians(*calls, rounds=rounds)
    print(f"{n:,} rows, plain: {plain:.3g} s")
    print(f"with groups: {mixed:.3g} s, or {mixed / plain:.1f} times that")
    print(f"a tenth of the rows: {tenth:.3g} s, so all take {mixed / tenth:.1f} times that")


def with_slopes(patients: int, sd: float, link: str) -> dict:
    """Five visits each, at times 0 to 4. The slopes' standard deviation is a third of `sd`."""
    data, rng = grouped(5 * patients, 10, sd, link), np.random.default_rng(1)
    time = np.empty(5 * patients)
    time[np.argsort(data["groups"], kind="stable")] = np.arange(5 * patients) % 5
    y = data["y"] + sd / 3 * rng.standard_normal(patients)[data["groups"]] * time
    return data | {"X": np.column_stack([time, data["X"][:, 1:]]), "y": y, "random_slope": time}


def against_intercept(patients: int, sd: float, link: str, rounds: int) -> None:
    data = with_slopes(patients, sd, link)
    calls = (partial(with_errors, own) for own in (data | {"random_slope": None}, data))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cpmcore.InferenceWarning)  # of the intercept alone
        intercept, slope = medians(*calls, rounds=rounds)
    print(f"{patients:,} patients, random intercept: {intercept:.3g} s")
    print(f"with a random slope: {slope:.3g} s, or {slope / intercept:.1f} times that")


def peak_memory(patients: int, sd: float, link: str) -> None:
    """Of the whole process, with its data, as Linux reports it."""
    import resource

    data, start = with_slopes(patients, sd, link), perf_counter()
    with_errors(data)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(
        f"{patients:,} patients with a random slope: {perf_counter() - start:.3g} s, {peak:.2f} GB"
    )


def against_clmm(sd: float, limit: float) -> None:
    for n in (50, 100, 200, 400, 800):
        data = grouped(n, 2, sd)
        (ours,) = medians(partial(with_errors, data))
        case = {"y": data["y"], "X": np.column_stack([data["groups"], data["X"]])}
        answer = peers.run(["Rscript", "-e", CLMM], case, limit)
        print(f"{n} rows: cpmcore {ours:.3g} s; clmm", end=" ")
        if isinstance(answer, str):
            print(answer)
            return
        short = cpmcore.fit(**data).loglik - answer["loglik"]
        print(f"{answer['version']} {answer['seconds']:.3g} s, log-likelihood {short:.2g} lower")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("case", nargs="?", choices=["slope", "memory", "clmm"])
    parser.add_argument("--rows", type=float, default=1e6)
    parser.add_argument("--sd", type=float, default=1.5, help="of the random intercept")
    parser.add_argument("--link", default="logit")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--limit", type=float, default=60, help="seconds for each of clmm's fits")
    options = parser.parse_args()
    if options.case == "slope":
        against_intercept(20_000, options.sd, options.link, options.rounds)
    elif options.case == "memory":
        peak_memory(200_000, options.sd, options.link)
    elif options.case == "clmm":
        against_clmm(options.sd, options.limit)
    else:
        against_plain(int(options.rows), options.sd, options.link, options.rounds)
