"""The compiled reader of fields, against Python's `float` and `csv`."""

import csv
import io
import random

import numpy as np
import pytest

from cpmcore._tables import text
from cpmcore._tables.grid import in_full, tidy_text


def column(cells, mark="."):
    grid = text.TextGrid("".join(f"k;{cell}\n" for cell in cells).encode(), None, ";", 1)
    return in_full(grid.columns(np.arange(len(cells)), [1], [1], mark)[1])


@pytest.mark.parametrize("mark", ".,")
def test_numbers_are_rounded_as_float_rounds_them(mark, monkeypatch):
    monkeypatch.setattr(text, "_BLOCK", 1000)
    rng = random.Random(0)
    cells = [".5", "5.", "+3", "-0.0", "1E-320", "4503599627370497.5", "0.1e+1"]
    for _ in range(20_000):
        digits = str(rng.randrange(1, 10 ** rng.randint(1, 24)))
        cut = rng.randint(0, min(len(digits), 15))
        power = rng.choice(["", "", "", f"e-{rng.randrange(30)}"])
        cells.append(f"{rng.choice(['', '-'])}{digits[:cut]}.{digits[cut:]}{power}")
    assert column([c.replace(".", mark) for c in cells], mark).tolist() == list(map(float, cells))


def test_whole_numbers_gaps_and_what_is_no_number():
    assert column(["1", ' "-2"', "3 "]).dtype == np.int64
    np.testing.assert_array_equal(column(["1", "", "NA", "."]), [1, np.nan, np.nan, np.nan])
    for odd in "-", "1e", "1e5x", "1.2.3", "1,5", "inf", "0x1", "1e999", "9007199254740993", "NAN":
        assert column(["1", odd]).tolist() == ["1", odd]


@pytest.mark.parametrize("ending", ["\n", "\r\n"])
def test_texts_are_split_as_csv_splits_them(ending):
    rng = random.Random(1)
    pieces = ["a", "é", " ", ",", '"', "\n", "7"]
    rows = [
        ["k", *("".join(rng.choices(pieces, k=rng.randrange(5))) for _ in "ab")]
        for _ in range(3000)
    ]
    csv.writer(file := io.StringIO(), lineterminator=ending).writerows(rows)
    grid = text.TextGrid(file.getvalue().encode(), None, ",", 1)
    found = grid.columns(np.arange(len(rows)), [1, 2])
    for k in 1, 2:
        assert in_full(found[k]).tolist() == [tidy_text(row[k]) for row in rows]
        assert len(set(found[k].cells)) == len(found[k].cells)
