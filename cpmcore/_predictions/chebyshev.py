"""Sums of a smooth function over many points, from its values at a few.

The line is cut into panels, and in each the function is taken to be the polynomial through its
values at Chebyshev nodes. For the links' CDFs and densities that is right to about 1e-11.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from numpy.polynomial import chebyshev

from cpmcore._typing import Floats

_WIDTH, _ORDER = 0.5, 12
_NODES = chebyshev.chebpts1(_ORDER)
_TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(_NODES, _ORDER - 1))


class Panels:
    """Stands `nodes` in for the points x. They are x itself unless that saves work."""

    def __init__(self, x: Floats, allowed: bool = True) -> None:
        self.nodes, self.exact = x, True
        if allowed and len(x) > 100:
            starts, self.panel = np.unique(np.floor(x / _WIDTH), return_inverse=True)
            if 2 * _ORDER * len(starts) < len(x):
                self.nodes = _WIDTH * (starts[:, None] + (_NODES + 1) / 2).ravel()
                self.u, self.exact = 2 * (x / _WIDTH - starts[self.panel]) - 1, False

    def _polynomials(self) -> Iterator[Floats]:
        before, current = self.u, np.ones(len(self.u))
        for _ in range(_ORDER):
            yield current
            before, current = current, 2 * self.u * current - before

    def gather(self, weights: Floats) -> Floats:
        """The nodes' weights, for a sum over x with these."""
        if self.exact:
            return weights
        moments = [np.bincount(self.panel, weights * T) for T in self._polynomials()]
        return (np.column_stack(moments) @ _TO_COEFFICIENTS).ravel()

    def spread(self, values: Floats) -> Floats:
        """The function at x, from its values at the nodes."""
        if self.exact:
            return values
        coefficients = _TO_COEFFICIENTS @ values.reshape(-1, _ORDER).T
        found = np.zeros(len(self.u))
        for row, T in zip(coefficients, self._polynomials(), strict=True):
            found += row[self.panel] * T
        return found
