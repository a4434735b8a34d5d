"""The probabilistic index between rows that each have a spread of their own."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from cpmcore._core import links
from cpmcore._covariance import blocks
from cpmcore._errors import InputError
from cpmcore._predictions.ladders import Ladder
from cpmcore._predictions.laws import Law
from cpmcore._predictions.newrows import NewRows
from cpmcore._typing import Floats

Kernel = Callable[[Floats], tuple[Floats, Floats]]  # a CDF, and its density

_STEP = 0.35  # in spreads: the trapezoid rule is then right to 1e-12 for each link but the cauchit
_MOST_POINTS = 1 << 17


class Pairs:
    """Row by row, as the mean over x of K((delta + c x) / d), where delta is eta_b - eta_a.

    With random effects, x is normal and K is `of_link`, the index of two of the link's errors.
    With scale effects, x is the error of the narrower row and K is the law of the wider one's,
    which is smooth between the nodes. If a is the narrower, the two change places."""

    def __init__(self, a: Law, b: Law, of_link: Kernel) -> None:
        assert a.spread is not None and a.by_border is not None
        assert b.spread is not None and b.by_border is not None
        of_a, of_b = np.broadcast_arrays(a.spread[:, None], b.spread[:, None])
        self.kernel, self.sign = of_link, np.ones_like(of_a)
        self.c, self.d, self.by_c, self.by_d = 0 * of_a, self.sign, 0 * a.by_border, 0 * a.by_border
        if a.z is None:
            from cpmcore._groups.effects import normal_nodes

            self.c = np.hypot(of_a, of_b)
            self.by_c = (of_a * a.by_border + of_b * b.by_border) / self.c.clip(1e-300)
            self.x, self.weights = normal_nodes(a.link, self.c.max(initial=0.0))
        elif a.link == "cauchit":  # whose spreads add
            self.d, self.by_d = (of_a + of_b) / 2, (a.by_border + b.by_border) / 2
            self.x, self.weights = np.zeros(1), np.ones(1)
        else:
            turned = of_a < of_b
            self.kernel, self.sign = partial(_of_one_error, a.link), np.where(turned, -1.0, 1.0)
            self.c, self.d = np.minimum(of_a, of_b), np.maximum(of_a, of_b)
            self.by_c = np.where(turned, a.by_border, b.by_border)
            self.by_d = np.where(turned, b.by_border, a.by_border)
            x = np.arange(-34, 34, _STEP)
            weights = _STEP * links.density(a.link, x)
            self.x, self.weights = x[weights > 1e-15], weights[weights > 1e-15]

    def at(self, delta: Floats) -> tuple[Floats, Floats, Floats]:
        """The indices, and their derivatives by delta and by the border after the slopes."""
        sums = np.empty((4, len(delta), 1))
        for some in blocks(len(delta), 4 * len(self.x)):
            u = (self.sign[some] * delta[some, None] + self.c[some] * self.x) / self.d[some]
            K, k = self.kernel(u)
            sums[:, some, 0] = [terms @ self.weights for terms in (K, k, k * self.x, k * u)]
        index, slope, by_c, by_d = sums
        further = self.sign * (by_c * self.by_c - by_d * self.by_d) / self.d
        return np.where(self.sign > 0, index, 1 - index)[:, 0], (slope / self.d)[:, 0], further


def _of_one_error(link: str, u: Floats) -> tuple[Floats, Floats]:
    return links.cdf(link, u), links.density(link, u)


def of_mixtures(a: NewRows, b: NewRows) -> tuple[Callable[[Any], Floats], Floats, Floats]:
    """The index is the mean chance that a row of b passes a draw from a. So it is a sum over a
    ladder, which rises at each point of a grid by the mass that a has there.

    Return the index after a common rise of eta_b, its slope in that, and its gradient."""
    points, widths = _grid(a, b)
    sides = [(new, np.arange(len(new), dtype=np.int64)) for new in (a, b)]
    unit, masses = min(a.least_spread, b.least_spread), []
    for new, rows in sides:
        even = Ladder(points, widths, many=True, unit=unit)
        masses.append(even.derivatives(new.law, rows, new.eta, new.share)[0][0].clip(0))
    of_a, of_b = (Ladder(points, mass, many=True, unit=unit) for mass in masses)
    gradients, slopes = [], []
    for (new, rows), other in zip(sides, (of_b, of_a), strict=True):
        w, s = new.share * np.array(other.derivatives(new.law, rows, new.eta, new.share)[1:])
        gradients.append(np.append(w @ new.Z, -s @ new.law.by_border))
        slopes.append(w.sum(keepdims=True))
    passed = of_a.passed(b.law, sides[1][1])
    return lambda rise: b.answers(passed(b.eta + rise)), slopes[1], np.diff(gradients, axis=0)


def _grid(a: NewRows, b: NewRows) -> tuple[Floats, Floats]:
    """Points of the latent outcome, and their weights. They are even where the rows lie, and thin
    out along the tails."""
    etas, spreads = np.append(a.eta, b.eta), np.append(a.law.spread, b.law.spread)  # type: ignore[arg-type]
    widest = spreads.max() + (a.law.z is None)
    centre, core = (etas.min() + etas.max()) / 2, np.ptp(etas) / 2 + 4 * widest
    tail = np.abs(links.quantile(a.law.link, [1e-11, 1 - 1e-11])).max()
    step = _STEP / 2 * min(a.least_spread, b.least_spread) / core
    count = np.ceil(np.arcsinh(1 + widest * tail / core) / step)
    if not 2 * count < _MOST_POINTS:
        raise InputError(
            "These rows lie too many of their least spread apart for prob_index to average them. "
            "Leave out those whose covariates lie far from the data."
        )
    v = step * np.arange(-count, count + 1)
    return centre + core * np.sinh(v), core * step * np.cosh(v)
