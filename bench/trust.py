"""The figures of docs/trust.md, from the calibration table. `calibration.py --write` calls this.

The page has blocks between a comment that names one, such as <!-- summary -->, and <!-- end -->.
Its sentences hold no measured figure, so that none can outlive the run that gave it.
"""

import re
from pathlib import Path
from typing import NamedTuple

import pandas as pd

PAGE = Path(__file__).parents[1] / "docs" / "trust.md"
PARTS = {
    "tests": "slopes and tests",
    "scans": "`score_scan`",
    "checks": "`check_slopes`",
    "robust_scores": "robust score tests",
    "intervals": "results that are intervals",
    "bootstrap": "the bootstrap",
    "predictions": "predictions and effects",
    "at_risk": "few rows at risk",
    "clusters": "clusters and weights",
    "groups": "random effects",
    "scale": "scale effects",
    "spreads": "predictions with scale effects or a random slope",
    "strata": "strata",
    "pooling": "`pool`",
    "validation": "`plots.calibration`",
    "covariates": "covariates with limits",
    "recipes": "the manual's recipes",
}


class Line(NamedTuple):
    """A line of the page sums up a module's cells that match two patterns: one for the study's and
    the cell's names, with a colon between, and one for the setting. If any of those are judged,
    it takes just them."""

    what: str
    where: str
    module: str
    names: str = ""
    setting: str = ""

    def cells(self, table: pd.DataFrame) -> pd.DataFrame:
        own = table[(table.module == self.module) & table.rate.notna()]
        named = (own.study + ": " + own.cell).str.contains(self.names)
        own = own[named & own.setting.str.contains(self.setting)]
        return own[own.status != ""] if (own.status != "").any() else own


def without(*patterns: str) -> str:
    return "^" + "".join(f"(?!.*(?:{pattern}))" for pattern in patterns)


FEW, SOME, MANY = r"\bn=20\b", r"\bn=50\b", r"\bn=(?:200|250|2000)\b"
FEW_MEASURED = r"\bn=20\b|\bn=50 censored=0.9"
USUAL = without(FEW_MEASURED, "exposed")
ONE_ROW = r"\bexposed=0.0(?:05|15)\b"
LINES = {
    "slopes": [
        Line("score test", "everywhere", "tests", "score test"),
        Line("Wald test, interval", "from 50 rows", "tests", "Wald|contrast", USUAL),
        Line("", "20 rows, or about five measured", "tests", "Wald|contrast", FEW_MEASURED),
        Line("", "one to three exposed rows", "tests", "Wald test", ONE_ROW),
        Line(
            "likelihood ratio, profile", "from 50 rows", "tests", "slopes.*(?:ratio|profile)", USUAL
        ),
        Line(
            "",
            "20 rows, or about five measured",
            "tests",
            "slopes.*(?:ratio|profile)",
            FEW_MEASURED,
        ),
        Line("", "a group wholly under a limit", "tests", "past_a_limit: profile"),
        Line(
            "`score_scan`, at 0.05",
            "1 to 20 carriers, up to 95% censored",
            "scans",
            "(?:rare|common).*at 0.05",
        ),
        Line("at 10⁻⁴", "", "scans", "(?:rare|million).*at 1e-4"),
        Line("at 5 × 10⁻⁸", "a million variants", "scans", "at 5e-8"),
        Line("`check_slopes`", "from 200 rows", "checks", "right.*(?:term|exposure)", MANY),
        Line("", "20 and 50 rows", "checks", "right.*(?:term|exposure)", without(MANY)),
        Line(
            "", "with strata or robust errors", "robust_scores", "slope_checks.*(?:term|exposure)"
        ),
        Line(
            "robust score tests",
            "from 12 clusters",
            "robust_scores",
            "^(?:scans|factors)(?!.*all, at)",
        ),
        Line("the [adjusted Spearman correlation](building.md)", "100 to 1,000 rows", "recipes"),
        Line("`plots.calibration`", "bins of 25 to 200 rows", "validation", "observed_share"),
        Line(
            "slopes from intervals",
            "from 200 rows",
            "intervals",
            "slope,",
            without("status", FEW, SOME),
        ),
        Line("", "20 and 50 rows", "intervals", "slope,", without("status", MANY)),
        Line("", "current status", "intervals", "slope,", "status"),
        Line("scale effects, and slopes beside them", "30 to 1,000 rows", "scale"),
        Line(
            "the bootstrap",
            "50 to 200 rows",
            "bootstrap",
            "",
            without(FEW, "=10$", "=0.9", "status"),
        ),
        Line("", "20 rows or measured, or 10 clusters", "bootstrap", "", f"{FEW}|clusters=10|=0.9"),
        Line("", "current status", "bootstrap", "", "status"),
    ],
    "predictions": [
        Line(
            "quantiles, 0.05 to 0.999",
            "any size",
            "predictions",
            r"(?:rows|no_cov.*): [\d.]+ quantile",
        ),
        Line("probabilities", "also beyond the data", "predictions", "rows: cdf|exceedance of"),
        Line("`contrast`, `prob_index`", "", "predictions", "rows: (?:contrast|prob_index)"),
        Line("a central row's mean", "from 200 rows", "predictions", "mean, centre", MANY),
        Line("", "20 and 50 rows", "predictions", "mean, centre", without(MANY)),
        Line("a mean at the covariates' edge", "2,000 rows", "predictions", "mean, edge", "n=2000"),
        Line("", "20 to 200 rows", "predictions", "mean, edge", without("n=2000")),
        Line("averages", "", "predictions", "averages: (?!difference|ratio)"),
        Line(
            "differences and ratios", "from 200 rows", "predictions", "difference of|ratio of", MANY
        ),
        Line("", "20 and 50 rows", "predictions", "difference of|ratio of", f"{FEW}|{SOME}"),
        Line(
            "averages and differences", "robust errors, groups or strata", "predictions", "designs:"
        ),
        Line("with scale effects", "60 and 400 rows", "spreads", "scaled"),
        Line("with a random slope", "50 patients: each one's own", "spreads", "a group's"),
        Line("", "their population", "spreads", "population"),
        Line("past a limit that most rows share", "1 to 30 rows of 500 reach past it", "at_risk"),
        Line("from intervals", "", "intervals", "CDF|quartiles", without("status")),
        Line("", "current status", "intervals", "CDF|quartiles", "status"),
    ],
    "dependence": [
        Line(
            "the jackknife",
            "from 10 clusters, 5 exposed",
            "clusters",
            "clustered|joint",
            without("exposed=[123]$") + "cov=jack",
        ),
        Line("", "2 or 3 exposed", "clusters", "clustered", "jackknife.*exposed=[23]$"),
        Line("", "sampling weights", "clusters", "survey", "jackknife"),
        Line(
            "the sandwich",
            "200 clusters, 100 exposed",
            "clusters",
            "clustered",
            "sandwich.*exposed=100",
        ),
        Line(
            "",
            "200 clusters, 10 exposed",
            "clusters",
            "clustered: exposure",
            "sandwich.*exposed=10$",
        ),
        Line("", "30 clusters, 15 exposed", "clusters", "clustered", "sandwich.*exposed=15"),
        Line("", "10 clusters, 5 exposed", "clusters", "clustered", "sandwich.*exposed=5"),
        Line(
            "",
            "an exposure of 1 to 3",
            "clusters",
            "clustered: exposure",
            "sandwich.*exposed=[123]$",
        ),
        Line("", "sampling weights", "clusters", "survey", "sandwich"),
        Line("clusters ignored", "200 of 5 rows", "clusters", "clustered", "ignored"),
        Line("sampling weights taken as counts", "", "clusters", "survey: slopes", "cov=None"),
        Line("random intercepts", "from 50 groups", "groups", "(?:mixed|questions|boundary):"),
        Line(
            "a null trend, if half leave after a high result",
            "random intercept",
            "groups",
            "^dropout: trend$",
        ),
        Line("", "`cluster=` alone", "groups", "^dropout: plain fit: trend$"),
        Line("random effects with the jackknife", "10 clusters or groups", "groups", "few_units"),
        Line("a random slope", "50 patients, also with dropout", "groups", "own_slopes"),
        Line("the warning of too small errors", "a right model", "groups", "too_small", "sd=0.0"),
        Line("strata", "of 20 rows or more", "strata", "", without("size=5$", "strata=100")),
        Line("a slope", "40 strata of 5, or 100 of 20", "strata", ": slope$", "size=5$|strata=100"),
        Line("`pool`", "from 50 rows and 3 imputations", "pooling"),
    ],
    "power": [
        Line(
            "the three tests of a slope of 1",
            "20 rows",
            "tests",
            "slopes: slope.*test",
            "^n=20 censored=0$",
        ),
        Line("", "50 rows", "tests", "slopes: slope.*test", "^n=50 censored=0$"),
        Line("", "50 rows, half censored", "tests", "slopes: slope.*test", "^n=50 censored=0.5$"),
        Line(
            "the warning of too small errors", "if they are half", "groups", "too_small", "sd=1.3"
        ),
        Line("a common variant, at 10⁻⁴", "`score_scan`", "scans", "common.*1e-4$", "censored=0$"),
        Line("", "by refitting", "scans", "refitting", "censored=0$"),
        Line(
            "`check_slopes`, if the scale is exp(0.3 x)",
            "1,000 rows",
            "checks",
            "wrong.*all",
            without("cauchit") + "n=1000",
        ),
        Line("", "under the cauchit", "checks", "wrong.*all", "cauchit"),
        Line(
            "if it is exp(0.5 x), with 80% censored",
            "200 rows",
            "checks",
            "wrong.*all",
            r"n=200\b.*=0.8",
        ),
        Line("", "2,000 rows", "checks", "wrong.*all", "n=2000"),
    ],
}
WIDTHS = [
    Line("the slope", "", "tests", "slope, Wald interval"),
    Line("a median of 1", "", "predictions", "rows: 0.5 quantile, centre"),
    Line(
        "a probability near ½", "", "predictions", "rows: cdf at the overall 0.5 quantile, centre"
    ),
    Line("a difference of averaged medians", "", "predictions", "averages: difference of medians"),
]
VERBS = {"coverage": "covers", "share covered": "covers", "size": "rejects", "power": "finds it in"}


def markdown(head: list[str], rows: list[list]) -> str:
    lines = [head, ["---"] * len(head), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def percent(rate: float) -> str:
    return f"{rate:.1%}" if rate >= 0.005 else f"{100 * rate:.2g}%" if rate else "0%"


def measured(cells: pd.DataFrame) -> str:
    """For each measure, the median cell and the worst."""
    parts = []
    for measure, own in cells[cells.measure.isin(VERBS)].groupby("measure"):
        middle = percent(own.rate.median())
        worst = percent(own.rate.max() if measure == "size" else own.rate.min())
        parts.append(f"{VERBS[measure]} {middle}" + f" ({worst})" * (worst != middle))
    return ", ".join(parts)


def topic(table: pd.DataFrame, lines: list[Line]) -> str:
    found = [(line, line.cells(table)) for line in lines]
    rows = [
        [line.what, line.where, measured(cells), f"{cells.warned.mean():.0%}"]
        for line, cells in found
        if len(cells)
    ]
    return markdown(["what", "where", "median cell (worst)", "with a warning"], rows)


def widths(table: pd.DataFrame) -> str:
    def width(line: Line, n: int) -> str:
        cells = line._replace(setting=rf"^n={n} censored=0(?:\.0)?$").cells(table)
        return f"{cells.width.iloc[0]:.2f}" if len(cells) else ""

    sizes = 20, 50, 200, 2000
    rows = [[line.what, *(width(line, n) for n in sizes)] for line in WIDTHS]
    return markdown(["rows", *(f"{n:,}" for n in sizes)], rows)


def summary(table: pd.DataFrame) -> str:
    def counts(name: str, own: pd.DataFrame) -> list:
        by_warning, failing = ((own.status == status).sum() for status in ("warned", "FAILS"))
        return [name, f"{len(own):,}", by_warning, failing, f"{own.warned.mean():.0%}"]

    judged = table[table.status != ""]
    modules = [name for name in PARTS | dict.fromkeys(judged.module) if name in set(judged.module)]
    rows = [counts(PARTS.get(name, name), judged[judged.module == name]) for name in modules]
    head = ["part", "cells", "pass by warning", "fail", "answers with a warning"]
    commits = judged.commit.fillna("+")
    source = "These figures are pieced together from runs of different code."
    if not commits.str.endswith("+").any() and commits.nunique() == 1:
        source = f"Every figure on this page is from one run, of commit {commits.iloc[0]}."
    return f"{source}\n\n{markdown(head, [*rows, counts('all', judged)])}"


def failures(table: pd.DataFrame) -> str:
    def cell(row) -> str:
        if pd.isna(row.rate):
            return f"{row.cell}: no answer"
        figure = f"{VERBS[row.measure]} {percent(row.rate)}"
        return f"{row.cell}: **{figure}**" if row.margin <= -2 else f"{row.cell}: {figure}"

    failing = table[table.status == "FAILS"].groupby(["module", "study", "setting"], sort=False)
    rows = [
        [PARTS.get(module, module), f"`{study} {setting}`", "; ".join(map(cell, own.itertuples()))]
        for (module, study, setting), own in failing
    ]
    return markdown(["part", "study", "cells"], rows) if rows else "No cell fails."


def write(table: pd.DataFrame) -> None:
    blocks = {"summary": summary(table), "widths": widths(table), "failures": failures(table)}
    blocks |= {name: topic(table, lines) for name, lines in LINES.items()}
    page = re.sub(
        r"<!-- (\w+) -->\n.*?<!-- end -->",
        lambda found: f"<!-- {found[1]} -->\n\n{blocks[found[1]]}\n\n<!-- end -->",
        PAGE.read_text(encoding="utf-8"),
        flags=re.DOTALL,
    )
    PAGE.write_text(page, encoding="utf-8", newline="\n")
