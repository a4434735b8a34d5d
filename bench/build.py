"""Time the build against that of an earlier commit, one after the other, each from nothing.

    python bench/build.py [COMMIT]

Needs git, Cython and setuptools. The default is release 0.2.0. The last row builds this checkout
again in new folders, as pip does for a second install.
"""

import os
import shutil
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

ROOT = Path(__file__).parents[1]


def git(*arguments):
    return subprocess.check_output(["git", *arguments], cwd=ROOT, text=True)


def seconds_to_build(source):
    """On the clock, and of CPU."""
    start, before = time.perf_counter(), os.times()
    with TemporaryDirectory() as work:
        folders = ["--build-lib", f"{work}/lib", "--build-temp", f"{work}/temp"]
        command = [sys.executable, "setup.py", "--quiet", "build_ext", "--inplace", *folders]
        subprocess.run(command, cwd=source, check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - start, sum(os.times()[2:4]) - sum(before[2:4])


def main(commit="49785ff"):
    with TemporaryDirectory() as work:
        old, new = Path(work, "old"), Path(work, "new")
        git("archive", "--output", f"{old}.zip", commit)
        shutil.unpack_archive(f"{old}.zip", old)
        for name in git("ls-files", "--cached", "--others", "--exclude-standard").splitlines():
            if (ROOT / name).exists():
                (new / name).parent.mkdir(parents=True, exist_ok=True)
                shutil.copy(ROOT / name, new / name)

        print("| build | seconds | ratio | seconds of CPU | ratio |\n" + "| --- " * 5 + "|")
        first = None
        for name, source in [(commit, old), ("this checkout", new), ("again", new)]:
            clock, cpu = seconds_to_build(source)
            first = first or (clock, cpu)
            row = f"{clock:.0f} | {clock / first[0]:.2f} | {cpu:.0f} | {cpu / first[1]:.2f}"
            print(f"| {name} | {row} |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
