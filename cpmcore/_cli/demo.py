"""`cpmcore demo`."""

from __future__ import annotations

from argparse import Namespace

from cpmcore import datasets
from cpmcore._cli import console, outputs
from cpmcore._cli.predictions import Questions
from cpmcore._fitting import cpm

FORMULA = "viral_load ~ age + prior_aids + baseline_log10 + regimen + site + year"


def run(options: Namespace) -> None:
    console.say(
        "A simulated cohort: HIV viral load at five sites, whose detection limits fall from\n"
        "400 to 20 copies/mL over the years. No row describes a real person.\n"
    )
    result = cpm(FORMULA, datasets.viral_load(), below="undetectable", context={})
    console.say(result.summary())

    new = result.grid(year=[2002, 2010, 2018])
    found = Questions(quantile=[0.5, 0.9], exceedance=["1000"]).row_by_row(result, new)
    table = {"year": outputs.plain(new["year"])}
    titles = {"median": "median", "quantile_0.9": "90th percentile"}
    for name, title in (titles | {"exceedance_1000": "P(load > 1000)"}).items():
        rows = zip(found[name], found[f"{name}_low"], found[f"{name}_high"], strict=True)
        table[title] = ["{} ({} to {})".format(*map(_rounded, row)) for row in rows]
    console.say("\nA typical patient, by the year that treatment began, with 95% intervals:\n")
    console.say(console.aligned(list(table.items())))


def _rounded(value: str | float) -> str:
    return value if isinstance(value, str) else f"{value:.{3 if value < 1 else 0}f}"
