"""Statistics under a table are refused by their lines, and samples are not taken for them."""

import re

import numpy as np
import pytest

from cpmcore import InputError, read_table

Y = [0.5, 1.9, 0.5, 3.4, 2.2, 6.1, 1, 5.2, 0.9, 4.4]
PLACES = ["Alder", "Birch", "Cedar", "Dale", "Elm", "Fir", "Glen", "Holt", "Ivy", "June"]
IDS = "id,y,x\n" + "".join(f"S{k},{y},{k + 20}\n" for k, y in enumerate(Y))
NAMES = re.sub(r"S(\d)", lambda found: PLACES[int(found[1])], IDS)
BARE = re.sub(r"(?m)^\w+,", "", IDS)


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (path := tmp_path / "lab.csv").write_text(text, encoding="utf-8")
        return read_table(path, **options)

    return read


def advised(read, text):
    """The table without the lines that the error names."""
    with pytest.raises(InputError, match="totals or notes") as caught:
        read(text)
    lines = re.search(r"skip_rows=\[(.*?)\]", str(caught.value))[1]
    return read(text, skip_rows=list(map(int, lines.split(","))))


@pytest.mark.parametrize(
    ("table", "footer"),
    [
        (IDS, "Geomean,2,24\n"),
        (IDS, "N,10,10\nMin,0.5,20\n%CV,55,12\n"),
        (IDS, "Mean ± SD,2,3\n"),
        (IDS, "95% UCL,4,5\nScreening level,4,5\n"),
        (IDS, ",,\nQC low,1,2\nQC high,3,4\n"),
        (IDS, "\nStatistic,y,x\np50,2,3\np90,4,5\n"),
        (IDS, "Mittelwert,2,3\nStandardabweichung,1,1\n"),
        (IDS, ",2.6,24.5\n,2.03,3.03\n"),
        (NAMES, "Average,2,24\nStdev,2,3\n"),
        (NAMES, "Max,6.1,29\n"),
        (NAMES, "Keskiarvo,2.61,24.5\n"),
        (NAMES, "\nPlate LOD,1,2\nNormalization,3,4\n"),
        (BARE, "\n2.6,24.5\n2.0,3.03\n"),
        (BARE, "2.61,24.5\n"),
    ],
    ids=lambda text: text[:12],
)
def test_statistics_are_not_samples(read, table, footer):
    assert advised(read, table + footer)["y"].tolist() == Y


@pytest.mark.parametrize("copies", [2, 40])
def test_statistics_under_each_group(read, copies):
    group = IDS.partition("\n")[2]
    text = IDS + f"Mean,2.61,24.5\n{group}" * (copies - 1)
    assert advised(read, text)["y"].tolist() == Y * copies


@pytest.mark.parametrize(
    ("table", "more"),
    [
        (NAMES, "Max,3,40\n"),
        (NAMES, "Range Creek,3,4\n"),
        (NAMES, "\nKent,3,40\nLark,4,41\n"),
        (IDS, "\nS11,3,40\nS12,4,41\n"),
        (IDS, "SD01,3,40\n"),
        (IDS, "S11 rerun,3,40\n"),
        (BARE, ",24.5\n"),
        (BARE, "LOD,30\n2.5,31\nLOD,32\n"),
    ],
    ids=lambda text: text[:12],
)
def test_samples_are_not_statistics(read, table, more):
    assert len(read(table + more)) == 10 + len(more.strip().splitlines())


def test_chance_seldom_makes_a_row_of_means(read):
    rng = np.random.default_rng(0)
    for _ in range(30):
        rows = rng.normal(size=(12, 2)).round(rng.integers(3))
        assert len(read("y,x\n" + "".join(f"{y},{x}\n" for y, x in rows))) == 12
