"""Run a range of seeds, and count how each came out."""

import argparse
import sys
import time
import traceback
from collections import Counter
from pathlib import Path

from comparison.checks import CHECKS
from comparison.draws import Draw
from comparison.verdicts import compare

parser = argparse.ArgumentParser("python -m comparison", description=__doc__)
parser.add_argument("first", type=int, help="a seed; alone, it is shown and any failure is raised")
parser.add_argument("stop", type=int, nargs="?", help="one past the last seed")
parser.add_argument("--log", type=Path, help="a line for each seed; those it has are not run again")
parser.add_argument("--all", action="store_true", help="make every check, and not a sample of them")
arguments = parser.parse_args()
checks = CHECKS if arguments.all else None

if arguments.stop is None:
    print(draw := Draw(arguments.first))
    print(compare(draw, checks))
    sys.exit()

log, seeds = arguments.log, range(arguments.first, arguments.stop)
lines = log.read_text().splitlines() if log and log.exists() else []
verdicts = dict(line.split("\t", 1) for line in lines)
for seed in (str(seed) for seed in seeds if str(seed) not in verdicts):
    try:
        verdicts[seed] = compare(Draw(int(seed)), checks)
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        last = next(f for f in reversed(frames) if "site-packages" not in f.filename)
        where = f"{type(error).__name__} in {last.name}"
        verdicts[seed] = f"FAILED\t{where}: {' '.join(str(error).split())}"
        print(seed, verdicts[seed], flush=True)
    if log:
        with log.open("a") as file:
            print(seed, verdicts[seed], sep="\t", file=file)

counts = Counter(verdicts[str(seed)].split("\t")[0] for seed in seeds)
for verdict, count in counts.most_common():
    print(f"{count:7,}  {verdict}")
print(f"{time.process_time():.0f} s of processor time")
sys.exit("FAILED" in counts)
