import json
from pathlib import Path

import pandas as pd
import pytest

from cpmcore._cli import main


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def run(capsys):
    """Runs a command, and gives its exit status, its output and its messages."""

    def call(*arguments):
        try:
            status = main(arguments)
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return call


@pytest.fixture
def written(run):
    """Runs a command that must raise no alarm, and gives the table that `option` writes."""

    def call(*arguments, option="--table"):
        assert run(*arguments, option, "written.json")[::2] == (0, "")
        return pd.DataFrame(json.loads(Path("written.json").read_text()))

    return call
