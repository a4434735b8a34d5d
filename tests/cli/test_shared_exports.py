"""The exports in ../shared, which the project does not hold: the advice, and the slope reached."""

import shlex
from pathlib import Path

import pytest

FOLDER = Path(__file__).parents[3] / "shared" / "exports"
pytestmark = pytest.mark.skipif(not FOLDER.is_dir(), reason="../shared/exports is absent")

PORTAL = "'ResultMeasureValue ~ decimal_year(ActivityStartDate)' --where "
PORTAL += "'CharacteristicName=Di(2-ethylhexyl) phthalate'"
# A file, the arguments first given, the options that are then advised, and the slope with those.
CASES = [
    ("one-is-a-result", "LBXZNC~age", "--below LBDZNCLC", 0.05027),
    ("another-analytes-flag", "URXABCD~age", "--below URDACDLC", 0.05824),
    ("numbered-pairs", "Zinc~year --remarks remark", "", 0.1165),
    ("quality-flag", "signal~week", "", 0.03569),
    (
        "stacked-headers",
        "ABC1~XYZ2",
        "--header-row 3 --skip-rows 4,5,28|--limit 0.4 --censor",
        1.715,
    ),
    ("blank-above", "MIC~year", "--remarks sign --upper-limit 32", -0.01024),
    ("negative-limits", "As_ppm~depth", "--negative below|--vocabulary=-9999=missing", 0.07997),
    ("code-ending-in-l", "LBXQRST~age", "--below LBDQRSTL", 0.05824),
    ("french-remark", "resultat~annee", None, -0.01575),
    ("dose-rows", "DV~TIME --below BLQ --limit 8", "--where EVID=0", -0.001654),
    ("same-units", "result~year --units unit", "", 0.09399),
    ("conductance-units", "result~year --units unit", "", 0.09399),
    ("real-water-quality-portal", PORTAL, None, -0.6129),
]


@pytest.mark.parametrize(("name", "first", "advised", "slope"), CASES, ids=[c[0] for c in CASES])
def test_an_export(name, first, advised, slope, run, written):
    command = "fit", str(FOLDER / f"{name}.csv"), *shlex.split(first)
    err = run(*command)[2]
    parts = [err.rpartition(" Add ")[2]] if advised is None else advised.split("|")
    assert all(part in err for part in parts) and err.count("\n") <= sum(map(bool, parts))
    table = written(*command, *shlex.split(" ".join(parts)))
    assert table["estimate"][0] == pytest.approx(slope, rel=5e-4)
