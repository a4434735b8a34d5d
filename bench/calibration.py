"""One table of how often each interval covers and each test rejects, on simulated data.

    python bench/calibration.py                  the stored table's summary, and what fails
    python bench/calibration.py --all            every stored row
    python bench/calibration.py MODULE           run bench/cells/MODULE.py, and store MODULE.csv
    python bench/calibration.py MODULE --only TEXT --scale 0.2

`--only` runs the studies whose name and setting hold TEXT, and replaces just their stored rows.
`--scale` multiplies the replications; a run at under 1 is shown and not stored.
"""

import argparse
import importlib
from pathlib import Path

import pandas as pd

FOLDER = Path(__file__).parent / "cells"
MODULES = sorted(path.stem for path in FOLDER.glob("[!_]*.py"))
SHOWN = ["study", "setting", "cell", "measure", "rate", "mc_error", "width", "warned", "unanswered"]


def studies(module: str) -> list:
    return importlib.import_module(f"cells.{module}").STUDIES


def stored(module: str) -> pd.DataFrame:
    path = FOLDER / f"{module}.csv"
    if not path.exists():
        return pd.DataFrame(columns=[*SHOWN, "status"])
    return pd.read_csv(path).fillna({"setting": "", "status": ""})


def run(module: str, only: str, scale: float) -> pd.DataFrame:
    kept, rows, fresh = stored(module), [], []
    for study in studies(module):
        name = study.trial.__name__
        if only in f"{name} {study.setting}":
            found = study.run(max(2, round(scale * study.replications)))
            fresh += found
        else:
            found = kept[(kept.study == name) & (kept.setting == study.setting)].to_dict("records")
        rows += found
    if not fresh:
        raise SystemExit(f"No study of {module} matches {only!r}.")
    if scale >= 1:
        path = FOLDER / f"{module}.csv"
        pd.DataFrame(rows).to_csv(path, index=False, float_format="%.4g", lineterminator="\n")
    return pd.DataFrame(fresh).assign(module=module)


def report(table: pd.DataFrame, everything: bool) -> None:
    shown = table if everything else table[table.status == "FAILS"]
    if len(shown):
        print(shown[[*SHOWN, "status"]].to_string(index=False, float_format="{:.3g}".format), "\n")
    judged = table[table.status != ""]
    coverage, size = (judged.rate.where(judged.measure == name) for name in ("coverage", "size"))
    judged = judged.assign(coverage=coverage, size=size)
    summary = judged.groupby(["module", "study"], sort=False).agg(
        cells=("status", "size"),
        fail=("status", lambda status: (status == "FAILS").sum()),
        pass_by_warning=("status", lambda status: (status == "warned").sum()),
        warning_rate=("warned", "mean"),
        median_coverage=("coverage", "median"),
        median_size=("size", "median"),
    )
    print(summary.to_string(float_format="{:.3f}".format, na_rep=""))


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("module", nargs="?", choices=MODULES)
    parser.add_argument("--only", default="", metavar="TEXT")
    parser.add_argument("--scale", type=float, default=1.0)
    parser.add_argument("--all", action="store_true", help="show the rows that pass too")
    options = parser.parse_args()
    if options.module:
        table = run(options.module, options.only, options.scale)
    else:
        tables = [stored(module).assign(module=module) for module in MODULES]
        table = pd.concat([table for table in tables if len(table)])
    report(table, options.all)


if __name__ == "__main__":
    main()
