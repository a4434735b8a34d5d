"""The quick part of the calibration table, and the rule by which its cells are judged."""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cpmcore

BENCH = Path(__file__).parents[1] / "bench"
if not BENCH.is_dir():
    pytest.skip("bench/ is not here", allow_module_level=True)
sys.path.insert(0, str(BENCH))

import calibration  # noqa: E402
import trust  # noqa: E402
from cells import Study, asked, covers, is_open, rejects  # noqa: E402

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
        warnings.warn("Is that a limit?", cpmcore.DataWarning, stacklevel=1)
        yield "narrow", covers((z - 1, z + 1), 0.0)
        warnings.warn("Too few rows.", cpmcore.InferenceWarning, stacklevel=1)
        yield "narrow, with a warning", covers((z - 1, z + 1), 0.0)
        yield "eager", rejects(rng.random() / 4)
        open_above = {"conf_low": -2, "conf_high": -1, "conf_low_side": 0, "conf_high_side": 1}
        yield "open", covers(open_above, 0.0)

    rows = Study(trial, {}).run(2000)
    assert [row["status"] for row in rows] == ["ok", "FAILS", "warned", "FAILS", "ok"]
    assert [row["warned"] for row in rows] == [0, 0, 1, 0, 0]
    assert rows[0]["width"] == pytest.approx(3.92)
    assert rows[1]["rate"] == pytest.approx(0.683, abs=3 * rows[1]["mc_error"])


def coverages(rng, **_):
    for rate, chance in zip((0.7, 0.99, 0.92, 0.999), rng.random(4), strict=True):
        if rate > 0.9 or asked(str(rate)):
            yield str(rate), covers((0.0, rate), chance)


def test_only_cells_near_the_line_get_more_replications():
    study, rows = Study(coverages, {}, 400), []
    while count := study.next_look(rows):
        rows = study.run(count, rows)
    failing, clear, near, last = (row["replications"] for row in rows)
    assert failing == last == 100 < near == clear
    assert [rows[k]["status"] for k in (0, 1, 3)] == ["FAILS", "ok", "ok"]
    assert not is_open(rows[2]) or near == 1600


def test_looks_add_up_to_one_run():
    study = Study(coverages, {})
    in_steps, at_once = study.run(300, study.run(20)), study.run(300)
    assert in_steps[2] == pytest.approx(at_once[2])


def test_a_run_goes_on_from_its_stored_rows_if_the_code_is_the_same(tmp_path, monkeypatch):
    monkeypatch.setattr(calibration, "FOLDER", tmp_path)
    monkeypatch.setattr(calibration, "studies", lambda _: [Study(coverages, {}, 400)])

    def one_look(commit):
        monkeypatch.setattr(calibration, "commit_of_code", lambda: commit)
        run = calibration.Run(["toy"], "", None)
        run.keep(run.next_round()[0].take())
        table = calibration.stored("toy")
        assert set(table.commit) == {commit}
        return table.replications.max()

    commits = "0123e45", "0123e45", "abcdef0", "abcdef0+", "abcdef0+"
    assert list(map(one_look, commits)) == [100, 200, 100, 100, 100]


def test_the_page_is_written_from_the_table(tmp_path, monkeypatch):
    page = tmp_path / "trust.md"
    page.write_bytes(trust.PAGE.read_bytes())
    monkeypatch.setattr(trust, "PAGE", page)
    rows = Study(coverages, {"n": 9}).run(200)
    table = pd.DataFrame(rows).assign(module="pooling", commit="abcdef0")
    trust.write(table)
    text = page.read_text(encoding="utf-8")
    assert "one run, of commit abcdef0" in text
    assert f"| `coverages n=9` | 0.7: **covers {rows[0]['rate']:.1%}**" in text
    assert f"| covers {table.rate.median():.1%} ({rows[0]['rate']:.1%}) | 0% |" in text
    assert text.count("%") < 20  # no figure of an earlier table is left
    trust.write(table.assign(commit=["abcdef0", "abcdef0", "1234567", "abcdef0"]))
    assert "pieced together" in page.read_text(encoding="utf-8")
