"""The forest plot of a table of many fits."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import cpmcore
from cpmcore import plots
from cpmcore.plots import _forest


@pytest.fixture
def table():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(40, 2))
    Y = X[:, :1] * [0, 3, 0, 1] + rng.normal(size=(40, 4)) * [1, 1, 0, 1]  # the third is constant
    return cpmcore.fit_many(X, Y)


def test_a_line_for_each_fit_or_for_the_smallest_p_values(table, monkeypatch):
    ax = plots.forest(table, "x1", ax=Figure().add_subplot())
    assert [label.get_text() for label in ax.get_yticklabels()] == ["0", "1", "3"]
    assert_allclose(ax.lines[0].get_xdata(), table["estimate"][[0, 2, 6]])
    assert ax.get_title("left") == "x1; 1 not fitted"

    monkeypatch.setattr(_forest, "MOST_LINES", 2)
    ax = plots.forest(table, ax=Figure().add_subplot())
    assert [label.get_text() for label in ax.get_yticklabels()] == ["1: x1", "3: x1"]
    assert "the 2 smallest p-values of 6" in ax.get_title("left")


@pytest.mark.parametrize("options", [{"terms": "x3"}, {"level": 0.9}])
def test_what_the_table_cannot_give_is_refused(table, options):
    with pytest.raises(cpmcore.InputError, match=r"term 'x3'|level="):
        plots.forest(table, **options)
