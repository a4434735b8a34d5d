"""One table of how often each interval covers and each test rejects, on simulated data.

    python bench/calibration.py                  the stored table's summary, and what fails
    python bench/calibration.py --all            every stored row
    python bench/calibration.py --run-all        run every module on all cores, and then --write
    python bench/calibration.py --write          put the stored table's figures in docs/trust.md
    python bench/calibration.py MODULE           run bench/cells/MODULE.py, and store MODULE.csv
    python bench/calibration.py MODULE --only TEXT --scale 0.2

A run goes by rounds: the first look at every study, then the next at those with an open cell. Rows
are stored as they come, with the commit of the code. So a run may be stopped at any time, and goes
on from the stored rows if the code is the same.

`--only` runs the studies whose name and setting hold TEXT, and replaces just their stored rows.
`--failing` takes later looks only at the studies with a cell that fails so far.
`--scale` takes one look, at that multiple of the replications, which is shown and not stored.
"""

import argparse
import importlib
import multiprocessing
import os
import subprocess
import sys
import time
import traceback
from pathlib import Path
from typing import NamedTuple

import pandas as pd
import trust

FOLDER = Path(__file__).parent / "cells"
MODULES = sorted(path.stem for path in FOLDER.glob("[!_]*.py"))
SHOWN = ["study", "setting", "cell", "measure", "rate", "mc_error", "width", "warned", "unanswered"]
SHOWN += ["replications", "status"]
TEXTS = dict.fromkeys(["setting", "cell", "commit"], str)
CHANGED = "+"  # after a commit, if the code is not as it was committed


def studies(module: str) -> list:
    return importlib.import_module(f"cells.{module}").STUDIES


def stored(module: str) -> pd.DataFrame:
    path = FOLDER / f"{module}.csv"
    table = pd.read_csv(path, dtype=TEXTS) if path.exists() else pd.DataFrame()
    missing = [name for name in [*SHOWN, "margin", "seconds", "commit"] if name not in table]
    table = table.reindex(columns=[*table, *missing])
    return table.assign(**{n: table[n].astype(object).fillna("") for n in ("setting", "status")})


def whole_table() -> pd.DataFrame:
    tables = [stored(module).assign(module=module) for module in MODULES]
    return pd.concat([table for table in tables if len(table)], ignore_index=True)


def commit_of_code() -> str:
    """The last commit that changed the library, or what simulates the data."""

    def git(*words: str) -> str:
        paths = ["cpmcore", "src_c", "bench/cells/*.py"]
        command = ["git", *words, "--", *paths]
        return subprocess.check_output(command, cwd=FOLDER.parents[1], text=True).strip()

    try:
        return git("log", "-1", "--format=%h") + CHANGED * bool(git("status", "--porcelain"))
    except (OSError, subprocess.CalledProcessError):
        return CHANGED


class Look(NamedTuple):
    module: str
    number: int  # of the study in its module
    replications: int
    rows: list[dict]  # so far

    def take(self) -> "Look":
        """If the study raises an error, it is left with no rows."""
        start, spent = time.process_time(), self.rows[0]["seconds"] if self.rows else 0.0
        try:
            rows = studies(self.module)[self.number].run(self.replications, self.rows)
        except Exception:
            traceback.print_exc()
            rows = []
        spent = round(spent + time.process_time() - start, 1)
        return self._replace(rows=[row | {"seconds": spent} for row in rows])


class Run:
    def __init__(
        self, modules: list[str], only: str, scale: float | None, failing: bool = False
    ) -> None:
        self.scale, self.failing, self.commit = scale, failing, commit_of_code()
        self.rows, self.chosen, self.broken = {}, [], []
        for module in modules:
            kept, commit = stored(module), self.commit
            for number, study in enumerate(studies(module)):
                name = study.trial.__name__
                own = kept[(kept.study == name) & (kept.setting == study.setting)]
                if only in f"{name} {study.setting}":
                    self.chosen.append((module, number))
                    if scale or commit.endswith(CHANGED) or (own.commit != commit).any():
                        own = own[:0]
                self.rows[module, number] = own.to_dict("records")
        if not self.chosen:
            raise SystemExit(f"No study matches {only!r}.")

    def next_round(self) -> list[Look]:
        """The studies that are least far on, and among them the cheapest first."""
        rounds = {}
        for key in (key for key in self.chosen if key not in self.broken):
            study, rows = studies(key[0])[key[1]], self.rows[key]
            count = study.next_look(rows)
            if self.scale:
                count = None if rows else max(2, round(self.scale * study.replications))
            if self.failing and rows and all(row["status"] != "FAILS" for row in rows):
                continue
            if count:
                stage = round(count / study.replications, 1) if rows else 0
                rounds.setdefault(stage, []).append(Look(*key, count, rows))
        looks = rounds[min(rounds)] if rounds else []
        return sorted(looks, key=lambda look: look.rows[0]["seconds"] if look.rows else 0)

    def keep(self, look: Look) -> None:
        module, key = look.module, look[:2]
        self.rows[key] = [row | {"commit": self.commit} for row in look.rows]
        if not look.rows:
            self.broken.append(key)
        rows = [row for (own, _), some in self.rows.items() if own == module for row in some]
        if rows and not self.scale:
            draft = FOLDER / f"{module}.draft"
            pd.DataFrame(rows).to_csv(draft, index=False, float_format="%.6g", lineterminator="\n")
            draft.replace(draft.with_suffix(".csv"))

    def go(self, jobs: int, minutes: float | None) -> None:
        """The first look at each study is taken however long that takes."""
        os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
        start = time.monotonic()
        with multiprocessing.get_context("spawn").Pool(jobs) as pool:
            while looks := self.next_round():
                print(f"{(time.monotonic() - start) / 60:.1f} min: {len(looks)} looks", flush=True)
                for look in pool.imap_unordered(Look.take, looks):
                    self.keep(look)
                    if minutes and looks[0].rows and time.monotonic() - start > 60 * minutes:
                        print("Out of time. The same command goes on from here.")
                        return

    def table(self) -> pd.DataFrame:
        return pd.DataFrame(
            row | {"module": key[0]} for key in self.chosen for row in self.rows[key]
        )


def report(table: pd.DataFrame, everything: bool) -> None:
    shown = table if everything else table[table.status == "FAILS"]
    if len(shown):
        print(shown[SHOWN].to_string(index=False, float_format="{:.3g}".format), "\n")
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
    each = table.drop_duplicates(["module", "study", "setting"])
    summary["seconds"] = each.groupby(["module", "study"]).seconds.sum().round().astype(int)
    print(summary.to_string(float_format="{:.3f}".format, na_rep=""))
    commits = ", ".join(table.commit.fillna("unknown").unique())
    print(f"\n{each.seconds.sum() / 60:.1f} processor minutes. Commits: {commits}")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("module", nargs="?", choices=MODULES)
    parser.add_argument("--run-all", action="store_true")
    parser.add_argument("--write", action="store_true")
    parser.add_argument("--only", default="", metavar="TEXT")
    parser.add_argument("--failing", action="store_true")
    parser.add_argument("--scale", type=float)
    parser.add_argument("--jobs", type=int, help="processes: by default 1, or all for --run-all")
    parser.add_argument(
        "--minutes", type=float, help="stop after so many, once all have had a look"
    )
    parser.add_argument("--all", action="store_true", help="show the rows that pass too")
    options, broken = parser.parse_args(), []
    if options.module or options.run_all:
        run = Run(
            MODULES if options.run_all else [options.module],
            options.only,
            options.scale,
            options.failing,
        )
        run.go(options.jobs or (os.cpu_count() if options.run_all else 1), options.minutes)
        table, broken = run.table(), [(key[0], studies(key[0])[key[1]]) for key in run.broken]
    else:
        table = whole_table()
    if len(table):
        report(table, options.all)
    if options.write or (options.run_all and not options.scale):
        trust.write(whole_table())
    if broken:
        names = (f"{module} {study.trial.__name__} {study.setting}" for module, study in broken)
        sys.exit("These raised an error, and have no rows:\n" + "\n".join(names))


if __name__ == "__main__":
    main()
