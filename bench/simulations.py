"""Rerun the simulations of Tian, Li, Tu, James, Harrell and Shepherd, "Addressing Detection
Limits with Semiparametric Cumulative Probability Models", and set the figures beside theirs.

    python bench/simulations.py                                 # print all tables
    python bench/simulations.py single links --replications 500
    python bench/simulations.py --n-jobs 4 --write              # write the tables and the picture
"""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from pathlib import Path
from urllib.parse import quote

import numpy as np
from joblib import Parallel, delayed
from simstudy import figures, report
from simstudy.experiments import STUDIES, Experiment, experiments
from simstudy.scenarios import Floats
from tqdm import tqdm

TABLES = Path(__file__).resolve().with_suffix(".md")
PICTURE = TABLES.parents[1] / "docs" / "images" / "simulations.png"
CHUNK = 100  # replications in one task


def run(
    chosen: Sequence[Experiment],
    replications: int,
    seed: int,
    n_jobs: int = 1,
    cache: Path | None = None,
) -> dict[Experiment, Floats]:
    """Each experiment's records, as `Experiment.replicate` lays them out."""
    chunks = [range(replications)[i : i + CHUNK] for i in range(0, replications, CHUNK)]
    records = {}
    with tqdm(total=len(chosen) * replications, unit="fit", smoothing=0) as bar:
        for experiment in chosen:
            name = f"{experiment.study} {experiment.case} n={experiment.n}"
            bar.set_description(name)
            file = cache and cache / quote(f"{name} seed={seed} r={replications}.npy", " =")
            if file and file.exists():
                records[experiment] = np.load(file)
                bar.update(replications)
                continue
            parts, tasks = [], (delayed(experiment.replicate)(seed, chunk) for chunk in chunks)
            for part in Parallel(n_jobs, return_as="generator")(tasks):
                parts.append(part)
                bar.update(len(part))
            records[experiment] = np.concatenate(parts)
            if file:
                file.parent.mkdir(parents=True, exist_ok=True)
                np.save(file, records[experiment])
    return records


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("studies", nargs="*", metavar="study", help=f"of {', '.join(STUDIES)}; by default all")
    add("--replications", type=int, default=10_000, help="of each setting; by default 10,000")
    add("--seed", type=int, default=1)
    add("--n-jobs", type=int, default=1, help="processes; the figures do not depend on it")
    add("--cache", type=Path, help="a folder that keeps finished settings, to resume a run")
    add("--write", action="store_true", help="write bench/simulations.md and the picture")
    options = parser.parse_args(argv)
    if unknown := set(options.studies) - set(STUDIES):
        parser.error(f"no study is called {min(unknown)}; choose from {', '.join(STUDIES)}")
    if options.replications < 2 or options.seed < 0 or options.n_jobs == 0:
        parser.error("--replications must be at least 2, --seed at least 0, and --n-jobs not 0")
    if options.write and options.studies:
        parser.error("--write needs every study, so name none")
    return options


def main(argv: Sequence[str] | None = None) -> None:
    options = parse(argv)
    chosen = [e for e in experiments() if e.study in (options.studies or STUDIES)]
    records = run(chosen, options.replications, options.seed, options.n_jobs, options.cache)
    table = figures.beside_paper(figures.summarise(records))
    page = report.page(report.tables(table), options.replications, options.seed)
    if options.write:
        TABLES.write_text(page, "utf-8")
        report.draw(table, PICTURE)
    else:
        print(page)


if __name__ == "__main__":
    main()
