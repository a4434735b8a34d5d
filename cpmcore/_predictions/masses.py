"""How much of the sample each category holds, which says where values may be interpolated."""

from __future__ import annotations

from weakref import WeakKeyDictionary

import numpy as np

from cpmcore._core import links
from cpmcore._model import Model
from cpmcore._typing import Floats

_HEAVINESS: WeakKeyDictionary[Model, Floats] = WeakKeyDictionary()


def counts(model: Model) -> Floats:
    """The number of rows known to lie in each category. Weights count as rows, but for sampling
    weights and proportions, which are shares of the rows that there are."""
    return _recovered(model) if model.counts is None else model.counts / row_weight(model)


def row_weight(model: Model) -> float:
    """The weight that counts as one row."""
    if model.weighting is None:
        return 1.0
    mean_weight = model.weighting.total / model.whole.n_obs
    return mean_weight if model.robust or mean_weight < 1 else 1.0


def _recovered(model: Model) -> Floats:
    """Version 1 files keep no counts. But each row in a narrow category ties its two cuts with
    a stiffness near 1 / gap^2, and a broad one holds about its probability at the mean row."""
    gap, stiffness = (
        np.diff(model.cut),
        (model.saved or model.covariance.fit.inverse).springs.c[:-1],
    )
    broad = model.n_obs * np.diff(links.cdf(model.link, model.cut))
    return np.where(gap < 0.5, stiffness * np.minimum(gap, 0.5) ** 2, broad).round().clip(1)


def heaviness(model: Model) -> Floats:
    """Each category's share of the sample, in standard errors of the CDF there.

    Interpolating past a value moves the CDF by up to that share, so it is harmless where this is
    small. It is 0 for a value seen once, and infinite for a range such as `<20`. Where many of the
    values are heavy, as titres are, those seen rarely lie on the same scale and count as heavy."""
    if model not in _HEAVINESS:
        count = counts(model)
        found, tied = np.zeros(len(count)), np.flatnonzero(count > 1.5)
        under, total = np.cumsum(count)[tied] - count[tied] / 2, count.sum()
        found[tied] = count[tied] / np.sqrt(under * (1 - under / total))
        wide = model.anchors.wide
        found[wide] = np.inf
        if (found > 1).sum() - len(wide) >= max(3, (len(found) - len(wide)) / 3):
            found = np.maximum(found, 2.0)
        _HEAVINESS[model] = found
    return _HEAVINESS[model]
