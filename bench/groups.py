"""What a random intercept costs, in groups of five with all values distinct.

python bench/groups.py          against the plain fit, and against a tenth of the rows
python bench/groups.py clmm     beside R's ordinal::clmm, until that takes over a minute
"""

import argparse
from functools import partial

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
    parser.add_argument("peer", nargs="?", choices=["clmm"])
    parser.add_argument("--rows", type=float, default=1e6)
    parser.add_argument("--sd", type=float, default=1.5, help="of the random intercept")
    parser.add_argument("--link", default="logit")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--limit", type=float, default=60, help="seconds for each of clmm's fits")
    options = parser.parse_args()
    if options.peer:
        against_clmm(options.sd, options.limit)
    else:
        against_plain(int(options.rows), options.sd, options.link, options.rounds)
