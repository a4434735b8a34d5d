"""Coverage of 95% intervals on simulated clustered data with limits, and the size of the slope
check. Run: python bench/calibration.py"""

import argparse

import numpy as np
import pandas as pd
from cases import LAWS
from scipy import stats

import cpmcore


def covers(rng: np.random.Generator, clusters: int) -> list[list[bool]]:
    """Five rows to a cluster share x and 64% of the error's variance. At x = 0.5 the median is 0.5
    and P(Y <= 0) is Phi(-0.5). About 25% of the rows fall under one of two limits."""
    cluster = np.arange(clusters).repeat(5)
    x = rng.normal(size=clusters)[cluster]
    latent = x + 0.8 * rng.normal(size=clusters)[cluster] + 0.6 * rng.normal(size=len(x))
    y = cpmcore.Outcome.from_limits(latent, lower=rng.choice([-1.5, -0.5], len(x)))
    truths = 1.0, 0.5, stats.norm.cdf(-0.5)
    hits = []
    for grouping in (cluster, None):
        result = cpmcore.fit(x, y, link="probit", cluster=grouping)
        tables = result.tidy(), result.quantile(0.5, 0.5), result.cdf(0.5, 0.0)
        ends = [(table["conf_low"].item(), table["conf_high"].item()) for table in tables]
        hits.append([low <= truth <= high for (low, high), truth in zip(ends, truths, strict=True)])
    return hits


def rejects(rng: np.random.Generator, link: str, spread: float) -> bool:
    """1,000 rows under three limits. The error's scale is exp(spread * x1)."""
    X = rng.normal(size=(1000, 2))
    latent = X @ [1, -0.5] + LAWS[link].ppf(rng.random(1000)) * np.exp(spread * X[:, 0])
    y = cpmcore.Outcome.from_limits(latent, lower=rng.choice([-2, -1, 0], 1000))
    return cpmcore.fit(X, y, link=link).check_slopes().tests["p_value"]["(all)"] < 0.05


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=10_000)
    count, rng = parser.parse_args().replications, np.random.default_rng(0)
    for clusters in (50, 200):
        shares = np.mean([covers(rng, clusters) for _ in range(count)], axis=0)
        table = pd.DataFrame(100 * shares, ["cluster", "model"], ["slope", "median", "cdf"])
        print(f"\nCoverage (%) with {clusters} clusters, {count:,} replications\n{table.round(1)}")
    rates = {
        link: [100 * np.mean([rejects(rng, link, s) for _ in range(count // 10)]) for s in (0, 0.3)]
        for link in LAWS
    }
    print(f"\nRejections (%) by check_slopes at 5%, {count // 10:,} replications")
    print(pd.DataFrame(rates, ["right model", "scale depends on x"]).round(1))


if __name__ == "__main__":
    main()
