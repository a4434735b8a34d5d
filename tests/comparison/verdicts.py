"""The comparison of one draw."""

import tempfile
from pathlib import Path

import numpy as np

import cpmcore
from comparison.checks import CHECKS
from comparison.dense import OutOfReach, TooWide, totals
from comparison.draws import uniform
from comparison.errors import Errors
from comparison.pair import Pair

FLAT = 1e-9  # an eigenvalue of the scaled information, under which errors have too few digits


def checks_of(seed):
    return [check for check in CHECKS if uniform(seed, check.__name__) < check.chance]


def compare(draw, checks=None):
    """Raise an AssertionError, or say how far the draw could be compared."""
    checks = checks or checks_of(draw.seed)
    with draw.paths():
        model = draw.dense()
        try:
            result = draw.fit()
        except cpmcore.InputError as error:
            reason = why_refused(draw, model)
            assert reason, f"wrongly refused: {error}"
            return reason
        if not result.converged:
            return "separated" if model.is_separated() else why_unconverged(result, model)
        try:
            pair = Pair(draw, result, model)
        except TooWide:
            return "a spread too wide for the dense grid"
        if pair.errors.least_curvature < FLAT:
            return "flat likelihood"
        for check in checks:
            check(pair)
        if draw.options.saved:
            with tempfile.TemporaryDirectory() as folder:
                result.save(Path(folder, "model.cpm"))
                pair.result, pair.loaded = cpmcore.load(Path(folder, "model.cpm")), True
            for check in checks:
                if not check.needs_rows:
                    check(pair)
        return "; ".join(["compared", *sorted(pair.notes)])


def why_refused(draw, model):
    """A reason that the manual gives, if the data have one."""
    rows = model.rows
    if model.K.max() == 1:
        return "refused: no order among the results"
    if model.is_collinear():
        return "refused: collinear"
    if draw.options.cov != "model" and len(set(rows.cluster)) == 1:
        return "refused: one cluster"
    if rows.R.size and not has_spread_to_estimate(model):
        return "refused: the groups' spread cannot be estimated"
    return None


def has_spread_to_estimate(model):
    rows, members = model.rows, np.eye(model.group.max() + 1)[model.group]
    same = model.group == model.group[:, None]
    place = np.cumsum(model.K)[rows.stratum] - model.K[rows.stratum]
    differ = (same & (place + model.first > (place + model.last)[:, None])).any()
    informative = model.design.has_high | model.design.has_low
    sizes = totals(model.group, rows.weight * informative)
    free = np.c_[rows.X[:, model.ridge[model.beta] == 0], np.transpose(model.strata)]
    free = free / np.linalg.norm(free, axis=0)
    absorbed = np.linalg.matrix_rank(np.c_[free, members]) == np.linalg.matrix_rank(free)
    return differ and (sizes > 0).sum() > 1 and sizes.max() >= 2 and not absorbed


def why_unconverged(result, model):
    """It is a failure to have no fit where the dense fit has one."""
    try:
        point = model.on_support(model.maximum(steps=200))
    except OutOfReach:
        assert model.size > model.beta.stop, "not converged, though there must be a maximum"
        return "a spread runs off"
    if (
        model.size > model.beta.stop
        and not model.ridge.any()
        and result.loglik > point.loglik + 0.1
    ):
        return "a spread runs off"  # past the dense fit's local maximum
    assert Errors(point, "model").least_curvature < FLAT, (
        "not converged, but the dense fit converges"
    )
    return "flat likelihood"
