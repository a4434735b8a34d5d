"""The figures of docs/trust.md, from the calibration table. `calibration.py --write` calls this.

The page holds blocks between a comment that names one, such as <!-- summary -->, and <!-- end -->.
"""

import re
from pathlib import Path

import pandas as pd

PAGE = Path(__file__).parents[1] / "docs" / "trust.md"
PARTS = {
    "tests": "slopes and tests",
    "scans": "`score_scan`",
    "checks": "`check_slopes`",
    "intervals": "results that are intervals",
    "bootstrap": "the bootstrap",
    "predictions": "predictions and effects",
    "clusters": "clusters and weights",
    "groups": "random effects",
    "pooling": "`pool`",
}


def markdown(head: list[str], rows: list[list]) -> str:
    lines = [head, ["---"] * len(head), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def summary(table: pd.DataFrame) -> str:
    rows = [
        [
            PARTS.get(module, module),
            len(own),
            (own.status == "warned").sum(),
            (own.status == "FAILS").sum(),
            f"{own.warned.mean():.0%}",
        ]
        for module, own in table[table.status != ""].groupby("module")
    ]
    return markdown(["part", "cells", "pass by warning", "fail", "answers with a warning"], rows)


def write(table: pd.DataFrame) -> None:
    def block(found: re.Match) -> str:
        return f"<!-- {found[1]} -->\n{summary(table)}\n<!-- end -->"

    page = PAGE.read_text(encoding="utf-8")
    page = re.sub(r"<!-- (summary) -->\n.*?<!-- end -->", block, page, flags=re.S)
    PAGE.write_text(page, encoding="utf-8", newline="\n")
