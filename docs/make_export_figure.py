"""Draw the picture in case-export.md, by that page's own code and command.

Run it as `python docs/make_export_figure.py`.
"""

import os
import re
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

from PIL import Image

DOCS = Path(__file__).resolve().parent


def main():
    page = (DOCS / "case-export.md").read_text(encoding="utf-8").replace("\\\n", "")
    simulation = re.search(r"```python\n(.*?)```", page, re.DOTALL)[1]
    command = re.search(r"^\$ (cpmcore .* --plot .*)", page, re.MULTILINE)[1]
    with tempfile.TemporaryDirectory() as folder:
        for arguments in ["-c", simulation], ["-m", *shlex.split(command)]:
            subprocess.run([sys.executable, *arguments], cwd=folder, check=True)
        with Image.open(os.path.join(folder, "trends.png")) as image:
            small = image.convert("RGB").quantize(32, Image.Quantize.MAXCOVERAGE)
    small.save(DOCS / "images" / "export.png", optimize=True)


if __name__ == "__main__":
    main()
