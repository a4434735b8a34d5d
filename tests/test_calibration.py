"""The quick part of the calibration table, and the rule by which its cells are judged."""

import sys
import warnings
from pathlib import Path

import numpy as np
import pytest

BENCH = Path(__file__).parents[1] / "bench"
if not BENCH.is_dir():
    pytest.skip("bench/ is not here", allow_module_level=True)
sys.path.insert(0, str(BENCH))

import calibration  # noqa: E402
from cells import Study, covers, rejects  # noqa: E402

QUICK = [
    pytest.param(study, id=f"{module} {study.trial.__name__} {study.setting}")
    for module in calibration.MODULES
    for study in calibration.studies(module)
    if study.quick
]


@pytest.mark.parametrize("study", QUICK)
def test_cells_hold_their_level(study):
    """A short run is noisy, so a cell fails when it is two of its standard errors out."""
    for row in study.run(study.quick):
        if row["status"] == "FAILS":
            short = max(row["least"] - row["rate"], row["rate"] - row["most"])
            bound = row["least"] if row["rate"] < row["least"] else row["most"]
            assert short <= 2 * np.sqrt(bound * (1 - bound) / study.quick), row


@pytest.mark.parametrize("module", calibration.MODULES)
def test_every_module_has_a_quick_part(module):
    assert any(study.quick for study in calibration.studies(module))


def test_the_pass_rule():
    def trial(rng):
        z = rng.normal()
        yield "right", covers((z - 1.96, z + 1.96), 0.0)
        yield "narrow", covers((z - 1, z + 1), 0.0)
        warnings.warn("Too few rows.", stacklevel=1)
        yield "narrow, with a warning", covers((z - 1, z + 1), 0.0)
        yield "eager", rejects(rng.random() / 4)
        open_above = {"conf_low": -2, "conf_high": -1, "conf_low_side": 0, "conf_high_side": 1}
        yield "open", covers(open_above, 0.0)

    rows = Study(trial, {}).run(2000)
    assert [row["status"] for row in rows] == ["ok", "FAILS", "warned", "FAILS", "ok"]
    assert [row["warned"] for row in rows] == [0, 0, 1, 0, 0]
    assert rows[0]["width"] == pytest.approx(3.92)
    assert rows[1]["rate"] == pytest.approx(0.683, abs=3 * rows[1]["mc_error"])
