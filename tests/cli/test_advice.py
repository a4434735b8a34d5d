"""Simulated exports in many layouts, fitted by doing what the messages say.

`python tests/cli/test_advice.py 1000` prints the rates over so many exports of each sort.
"""

import contextlib
import io
import json
import re
import shlex
import sys
import tempfile
import warnings
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

import cpmcore
from cpmcore._cli import main

# The cells of a non-detect and of a measured result.
MARKS = [
    ("1", "0"),
    ("0", "1"),
    ("TRUE", "FALSE"),
    ("ja", "nein"),
    ("10", "1"),
    ("2", "1"),
    ("x", ""),
    ("<", ""),
    ("<", "="),
    ("U", ""),
    ("Not detected", "Detected"),
    ("bajo el límite", "cuantificado"),
    ("alle määritysrajan", ""),
]
STAND_INS = {
    "limit": lambda limit: limit,
    "half": lambda limit: limit / 2,
    "root": lambda limit: np.round(limit / 2**0.5, 4),
    "blank": lambda limit: np.nan * limit,
    "zero": lambda limit: 0 * limit,
    "filler": lambda limit: 0 * limit - 999,
}
# The names of an analyte's result, mark and limit, and of a long file's column of analytes.
NAMES = {
    "English": ("{}", "{}_flag", "{}_lod", "analyte"),
    "German": ("Wert_{}", "Kennung_{}", "BG_{}", "Stoff"),
    "Finnish": ("{}_tulos", "{}_lippu", "{}_raja", "suure"),
    "mute": None,
}
METALS = "Ag Al As Ba Be Cd Co Cr Cu Fe Hg Li Mn Mo Ni Pb Sb Se Sr Zn".split()  # noqa: SIM905


class Export(NamedTuple):
    frame: pd.DataFrame
    outcome: str
    analyte: str
    slope: float  # of the clean data
    sort: str


def simulate(seed, limited=True):
    rng = np.random.default_rng([seed, limited])

    def pick(options):
        return list(options)[rng.integers(len(options))]

    n, count = pick([40, 60, 100, 200]), pick([1, 1, 2, 3, 5, 10, 20])
    long, language = count > 1 and limited and rng.random() < 0.3, pick(NAMES)
    notation = pick(["marks"] * 8 + ["text", "negative", "sparse", "line"]) if limited else "none"
    (yes, no), stand_in = pick(MARKS), pick(["limit", "limit", "blank", *STAND_INS])
    has_limits, batches = limited and rng.random() < 0.6, pick([1, 2, 3])
    if notation == "line":  # under the header, with one limit for each column
        long, has_limits, batches = False, False, 1
    has_limits |= notation == "sparse"  # given only for the non-detects, which are blank
    stand_in = "blank" if notation in ("sparse", "line") else stand_in
    own_unit = has_limits and (count == 1 or long) and stand_in == "blank" and rng.random() < 0.4
    x, shared, batch = (
        rng.normal(size=n).round(2),
        rng.normal(size=n),
        rng.integers(batches, size=n),
    )
    # A lost sample may be left unexplained, or be marked among the remarks or in its own column.
    loss = pick(["", "broken", "rejected"]) if limited else ""
    lost = (rng.random((count, n)) < pick([0.04, 0.15, 0.25][: 3 if loss else 1])) & (
        rng.random() < 0.4
    )
    lost &= notation != "line"  # there nothing could tell it from a non-detect

    parts, slopes, lowests = [], [], []
    for k in range(count):
        latent = 0.5 * x + 0.8 * shared + 0.6 * rng.normal(size=n)
        true = np.exp(latent + rng.uniform(-2, 4))
        y = np.array([float(f"{value:.3g}") for value in true])
        lowest = float(f"{np.quantile(y, rng.uniform(0.15, 0.5)):.2g}")
        limit = np.round(lowest * np.array([1, 2.5, 1.6])[batch], 6)
        below, kept = (y < limit) & limited, ~lost[k]
        clean = np.where(below, limit, y)
        slopes.append(cpmcore.fit(x[kept], clean[kept], below=below[kept]).beta[0])
        written = {"text": [f"<{own:g}" for own in limit], "negative": -limit}.get(notation)
        written = STAND_INS[stand_in](limit) if written is None else written
        cells = np.where(below, np.array(written, object), y.astype(object))
        part = {0: np.where(kept, cells, np.nan)}
        if notation == "marks":
            part[1] = np.where(kept, np.where(below, yes, no), "broken" * (loss == "broken"))
        if has_limits:
            stated = below & kept if notation == "sparse" else kept | bool(loss)
            part[2] = np.where(stated, (limit / 1000).round(9) if own_unit else limit, np.nan)
        if notation == "negative" and loss:
            part[0] = np.where(kept, cells, -888)
        parts.append(part)
        lowests.append(lowest)
        if not k:
            first, grade = latent, np.where(clean >= np.median(clean), "exceeds", "complies")

    decoys = {
        "qualityFlag": rng.random(n) < 0.15,
        "sex": rng.choice(["F", "M", "U"], n, p=[0.48, 0.48, 0.04]),
        "state": rng.choice(["ND", "SD", "MN"], n),
        "case": (first + rng.normal(size=n) > 0).astype(int),
        "high": (first > np.quantile(first, 0.75)).astype(int),
        "censored": rng.integers(2, size=n),
        "visit": rng.integers(1, 4, n),
        "dilution": np.ones(n, int),
        "weight": rng.normal(70, 10, n).round(1),
        "verdict": grade,
        "batch": np.array(list("ABC"))[batch],
    }
    common = {"id": [f"S{k}" for k in range(n)], "x": x}
    common |= {name: cells for name, cells in decoys.items() if rng.random() < 0.4}
    common |= {"rejected": lost[0] * 1} if loss == "rejected" and not long else {}
    mute = iter(rng.permutation(900) + 100)

    def name(role, metal):
        return f"V{next(mute)}" if language == "mute" else NAMES[language][role].format(metal)

    if long:
        names = [name(role, "c") for role in range(4)]
        own = ({names[role]: cells for role, cells in part.items()} for part in parts)
        frames = (pd.DataFrame(common | {names[3]: METALS[k]} | p) for k, p in enumerate(own))
        frame, outcome, limits = pd.concat(frames), names[0], names[2]
    else:
        keys = [(k, role) for k in rng.permutation(count) for role in parts[0]]
        order = pick([lambda key: 0, lambda key: key[1], lambda key: (key[0], key[1] != 1)])
        names = {key: name(key[1], METALS[key[0]]) for key in sorted(keys, key=order)}
        frame = pd.DataFrame(common | {names[k, role]: parts[k][role] for k, role in names})
        outcome, limits = names[0, 0], names.get((0, 2))
        if notation == "line":
            line = {"id": "LOD"} | {names[k, 0]: lowests[k] for k in range(count)}
            frame = pd.concat([pd.DataFrame([line], columns=frame.columns), frame.astype(object)])
    if own_unit:
        for after, unit in (outcome, "ug/L"), (limits, "mg/L"):
            heading = f"{after}_unit" if language == "English" else f"V{next(mute)}"
            frame.insert(frame.columns.get_loc(after) + 1, heading, unit)
    sort = f"{n=} {count=} {long=} {language} {notation} {yes}/{no} {stand_in}"
    sort += f" {has_limits=} {batches=} {own_unit=} {loss=} lost={lost[0].sum()}"
    return Export(frame, outcome, METALS[0], slopes[0], sort)


def follow(export, folder):
    """How it ends, and every message. Advice is taken blindly, even where it has an "if", so a
    question excuses another fit only while it is still being asked."""
    export.frame.to_csv(path := Path(folder, "export.csv"), index=False)
    table, options, heard = Path(folder, "table.json"), [], ""
    for _ in range(3):
        table.unlink(missing_ok=True)
        out, err = io.StringIO(), io.StringIO()
        with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
            main(["fit", str(path), f"{export.outcome} ~ x", "--table", str(table), *options])
        said = err.getvalue() + out.getvalue().partition("Not fitted:")[2]
        heard += said
        advice = re.findall(r"(?m) Add (--.*?)(?: \(Rows count.*)?$|code, add (--\S+),", said)
        advice += re.findall(r"Pass (--header-row.*?) to leave", said)
        more = [word for pair in advice for word in shlex.split("".join(pair))]
        if "LIMIT" in more:
            return "asked", heard
        if not more:
            break
        options += more
    else:
        return "unfinished", heard
    rows = json.loads(table.read_text()) if table.exists() else []
    slopes = [
        row["estimate"] for row in rows if row.get("outcome", export.analyte) == export.analyte
    ]
    if slopes and slopes[0] == pytest.approx(export.slope, rel=1e-6):
        return "clean" if heard else "clean at once", heard
    asking = "Only you can know" in (said if slopes else heard)
    return "asked" if asking else "wrong" if slopes else "unfinished", heard


@pytest.mark.parametrize("seed", [*range(40), 70109])
def test_following_the_advice_reaches_the_clean_fit_or_a_question(seed, tmp_path):
    export = simulate(seed)
    ending, heard = follow(export, tmp_path)
    assert ending in ("clean", "clean at once", "asked"), f"{export.sort}\n{heard}"


@pytest.mark.parametrize("seed", range(20))
def test_an_export_with_no_limits_brings_no_message(seed, tmp_path):
    assert follow(simulate(seed, limited=False), tmp_path) == ("clean at once", "")


if __name__ == "__main__":
    size, start = map(int, [*sys.argv[1:], 0][:2])
    warnings.simplefilter("ignore")
    for limited in True, False:
        endings = Counter()
        with tempfile.TemporaryDirectory() as folder:
            for seed in range(start, start + size):
                ending, heard = follow(export := simulate(seed, limited), folder)
                endings[ending] += 1
                if ending in ("wrong", "unfinished") or (heard and not limited):
                    print(f"{ending}, seed {seed}: {export.sort}\n{heard}")
        print("with limits:" if limited else "without:", dict(endings))
