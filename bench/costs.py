"""What each question costs on each kind of fit, asked of all the rows and with intervals.

    python bench/costs.py                        times the fit, at 100,000 distinct values
    python bench/costs.py --growth time          and against a tenth of the rows
    python bench/costs.py --growth memory        the peak memory against a tenth of the rows
    python bench/costs.py --kinds plain plates --questions mean median

Each question is asked once, of a fresh fit, so it pays for all that it needs. A fit's time is the
median of those. Let nothing else run meanwhile.
"""

import argparse
import io
import time
import tracemalloc
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

import cpmcore

COLUMNS = [f"x{k}" for k in range(10)]
CLIP = (-4.0, 4.0)

# The terms after the ten covariates, and the options.
KINDS: dict[str, tuple[str, dict[str, Any]]] = {
    "plain": ("", {}),
    "limits": ("", {"below": "hidden"}),
    "intervals": ("", {}),
    "sandwich": ("", {"cov": "sandwich"}),
    "clusters": ("", {"cluster": "clinic"}),
    "jackknife": ("", {"cluster": "clinic", "cov": "jackknife"}),
    "strata": ("", {"strata": "lab"}),
    "plates": (" + C(plate)", {}),
    "groups": (" + (1 | patient)", {}),
    "slopes": (" + (1 + x1 | patient)", {}),
    "scale": ("", {"scale": "~ x1 + x2"}),
}


class Asked:
    """Simulated rows with all values distinct, and the same rows with one covariate raised."""

    def __init__(self, kind: str, n: int) -> None:
        rng, (terms, self.options) = np.random.default_rng(n), KINDS[kind]
        rows = pd.DataFrame(rng.normal(size=(n, 10)), columns=COLUMNS)
        beta = np.linspace(1, -0.5, 10)
        y = rows.to_numpy() @ (beta / np.linalg.norm(beta)) + rng.logistic(size=n)
        for name, count in {"clinic": n // 100, "lab": 10, "plate": 300, "patient": n // 5}.items():
            rows[name] = rng.permutation(n) % count
        if "patient" in terms:
            y += 1.5 * rng.normal(size=n)[rows.patient]
        if "x1 |" in terms:
            y += 0.5 * rng.normal(size=n)[rows.patient] * rows.x1.to_numpy()
        self.y: Any = y
        if kind == "limits":
            limit = np.array([-6.0, -5.0, -4.0])[rows.lab % 3]
            rows["hidden"], self.y = y < limit, np.maximum(y, limit)
        elif kind == "intervals":  # a tenth of the results are known to the nearest half
            low = np.where(rows.lab == 0, np.floor(2 * y) / 2, y)
            self.y = cpmcore.Outcome.from_intervals(low, low + 0.5 * (rows.lab == 0))
        self.rows, self.raised, self.values = rows, rows.assign(x0=rows.x0 + 1), y
        self.formula = f"y ~ {' + '.join(COLUMNS)}{terms}"

    def fit(self) -> cpmcore.CPMResult:
        result = cpmcore.cpm(self.formula, self.rows, context={"y": self.y}, **self.options)
        assert result.beta_se.size
        return result


def difference(**quantity: Any) -> Callable[[Any, Asked], object]:
    return lambda r, a: r.difference(a.rows, a.raised, **quantity)


QUESTIONS: dict[str, Callable[[Any, Asked], object]] = {
    "summary": lambda r, a: str(r.summary()),
    "alpha_se": lambda r, a: [
        part.alpha_se for part in (map(r.stratum, r.strata) if r.strata else [r])
    ],
    "cdf": lambda r, a: r.cdf(a.rows, 0.0),
    "cdf, own group": lambda r, a: r.cdf(a.rows, 0.0, given="group"),
    "median": lambda r, a: r.quantile(a.rows, 0.5),
    "median, own group": lambda r, a: r.quantile(a.rows, 0.5, given="group"),
    "mean": lambda r, a: r.mean(a.rows, clip=CLIP),
    "mean, own group": lambda r, a: r.mean(a.rows, clip=CLIP, given="group"),
    "averaged cdf": lambda r, a: r.cdf(a.rows, 0.0, average=True),
    "averaged median": lambda r, a: r.quantile(a.rows, 0.5, average=True),
    "averaged mean": lambda r, a: r.mean(a.rows, clip=CLIP, average=True),
    "difference of cdfs": difference(cdf=0.0),
    "difference of medians": difference(quantile=0.5),
    "difference of means": difference(mean=True, clip=CLIP),
    "averaged difference of cdfs": difference(cdf=0.0, average=True),
    "averaged difference of medians": difference(quantile=0.5, average=True),
    "averaged difference of means": difference(mean=True, clip=CLIP, average=True),
    "contrast": lambda r, a: r.contrast(a.rows, a.raised),
    "prob_index": lambda r, a: r.prob_index(a.rows, a.raised),
    "averaged prob_index": lambda r, a: r.prob_index(a.rows, a.raised, average=True),
    "predict each row's own cdf": lambda r, a: r.predict(a.rows, cdf=a.values),
    "simulate": lambda r, a: r.simulate(a.rows, seed=0),
    "pooled means of two fits": lambda r, a: cpmcore.pool([r, r]).mean(a.rows, clip=CLIP),
    "linear_predictor": lambda r, a: r.linear_predictor(a.rows),
    "log_likelihood": lambda r, a: r.log_likelihood(a.rows, a.values),
    "group_effects": lambda r, a: r.group_effects(),
    "residuals": lambda r, a: r.residuals("quantile", seed=0),
    "concordance": lambda r, a: r.concordance(),
    "check_slopes": lambda r, a: r.check_slopes(),
    "Wald anova": lambda r, a: r.anova("wald"),
    "score_scan of ten": lambda r, a: r.score_scan(a.rows[COLUMNS].to_numpy() ** 2),
    "covariance": lambda r, a: r.covariance() @ r.params,
    "influence": lambda r, a: r.influence(),
    "save": lambda r, a: r.save(io.BytesIO()),
}


def cost(ask: Callable[[], object], memory: bool = False) -> float:
    """Seconds, or peak bytes. NaN if the question is refused."""
    if memory:
        tracemalloc.start()
    start = time.perf_counter()
    try:
        ask()
        return tracemalloc.get_traced_memory()[1] if memory else time.perf_counter() - start
    except cpmcore.InputError:
        return np.nan
    finally:
        tracemalloc.stop()


def column(kind: str, n: int, questions: list[str], memory: bool) -> pd.Series:
    asked, fits, found = Asked(kind, n), [], {}
    for name in questions:
        start = time.perf_counter()
        result = asked.fit()
        fits.append(time.perf_counter() - start)
        found[name] = cost(lambda: QUESTIONS[name](result, asked), memory)  # noqa: B023
    return pd.Series({"the fit": np.median(fits)} | found)


def show(title: str, table: pd.DataFrame) -> None:
    print(f"\n| {title} | {' | '.join(table)} |\n|{' --- |' * (1 + table.shape[1])}")
    for name, row in table.iterrows():
        print(
            f"| {name} |",
            " | ".join("" if np.isnan(v) else f"{v:.2g}" if v < 10 else f"{v:.0f}" for v in row),
            "|",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--rows", type=int, default=100_000)
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=list(KINDS))
    parser.add_argument("--questions", nargs="+", choices=QUESTIONS, default=list(QUESTIONS))
    parser.add_argument("--growth", choices=("time", "memory"))
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    memory = options.growth == "memory"

    def table(n: int, kinds: list[str] = options.kinds) -> pd.DataFrame:
        return pd.DataFrame({kind: column(kind, n, options.questions, memory) for kind in kinds})

    table(1000, options.kinds[:1])  # loads the modules
    large = table(options.rows)
    if not memory:
        ratios = large / large.iloc[0]
        ratios.iloc[0] = large.iloc[0]
        show("times the fit", ratios.rename({"the fit": "the fit, in seconds"}))
    if options.growth:
        growth = large / table(options.rows // 10)
        show(f"{options.growth} for ten times the rows", growth[1:] if memory else growth)


if __name__ == "__main__":
    main()
