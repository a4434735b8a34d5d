"""Where the climb of a fit with a random slope begins."""

import numpy as np
import pytest
from comparison.draws import Draw

import cpmcore
from cpmcore._groups.curvature import Likelihood


def test_a_random_slope_finds_the_mode_that_is_higher_than_zero():
    draw = Draw(10126)
    assert draw.options.effects == 2
    assert draw.fit().loglik == pytest.approx(draw.dense().maximum().loglik, abs=1e-3)
    assert draw.fit().group_sd > 0.5


def test_a_climb_that_cannot_start_gives_a_warning(monkeypatch):
    """As under the cauchit, where the integral over two effects may be out of reach."""
    draw = Draw(10126)
    right = Likelihood.objective
    monkeypatch.setattr(
        Likelihood, "objective", lambda self, at: right(self, at) if len(at.L) < 2 else -np.inf
    )
    with pytest.warns(cpmcore.ConvergenceWarning, match="the integral"):
        assert not draw.fit().converged
