"""A smooth function at many points, and sums of it over them, from its values at a few.

The line is cut into panels, and in each the function is taken to be the polynomial through its
values at Chebyshev nodes. For the links' CDFs and densities that is right to about 1e-11.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from cpmcore._predictions import horner
from cpmcore._typing import Floats, Ints

_WIDTH, _ORDER = 0.5, horner.ORDER
_NODES = np.cos(np.pi * (np.arange(_ORDER) + 0.5) / _ORDER)
_TO_COEFFICIENTS = np.linalg.inv(np.vander(_NODES, increasing=True))
_SAVING = 2 * _ORDER  # points in a panel, on average, from which its nodes stand in for them
_REACH = 40.0  # from 0, within which a curve keeps its panels


class Panels:
    """Stands `nodes` in for the points x. They are x itself unless that saves work."""

    def __init__(self, x: Floats, allowed: bool = True) -> None:
        self.nodes, self.exact = x, True
        if not allowed or len(x) <= 4 * _SAVING:
            return
        scaled = x / _WIDTH
        floors = np.floor(scaled)
        self.starts, self.panel = _distinct(floors)
        if _SAVING * len(self.starts) < len(x) and np.isfinite(self.starts).all():
            self.nodes = _nodes(self.starts)
            self.u, self.exact = 2 * (scaled - floors) - 1, False

    def gather(self, weights: Floats) -> Floats:
        """The nodes' weights, for a sum over x with these."""
        if self.exact:
            return weights
        weights = np.ascontiguousarray(weights)
        moments = horner.moments(weights, self.panel, self.u, len(self.starts))
        return (moments @ _TO_COEFFICIENTS).ravel()

    def sizes(self, weights: Floats) -> Floats:
        """The total of the weights that each node has a part in."""
        return weights if self.exact else 1.0 * np.bincount(self.panel, weights).repeat(_ORDER)

    def spread(self, values: Floats) -> Floats:
        """The function at x, from its values at the nodes. They may have a column for each of
        several functions."""
        if self.exact:
            return values
        coefficients = _TO_COEFFICIENTS @ values.reshape(len(self.starts), _ORDER, -1)
        found = horner.evaluate(np.ascontiguousarray(coefficients), self.panel, self.u)
        return found.reshape(len(self.u), *values.shape[1:])


def _nodes(starts: Floats) -> Floats:
    return _WIDTH * (starts[:, None] + (_NODES + 1) / 2).ravel()


def _distinct(whole: Floats) -> tuple[Floats, Ints]:
    """`np.unique` with its inverse, for whole numbers. Those that lie close need no sort."""
    least = whole.min()
    if not np.isfinite(least) or not whole.max() - least < len(whole):
        distinct, which = np.unique(whole, return_inverse=True)
        return distinct, which.astype(np.int64)
    places = (whole - least).astype(np.int64)
    present = np.bincount(places) > 0
    if not present.all():
        places = (np.cumsum(present, dtype=np.int64) - 1)[places]
    return least + np.flatnonzero(present), places


class Curve:
    """A costly function that is asked for many points, again and again. It keeps its panels."""

    def __init__(self, function: Callable[[Floats], Floats]) -> None:
        self.function, self.first, self.coefficients = function, 0, np.empty((0, _ORDER))

    def __call__(self, x: Floats) -> Floats:
        return self._at(np.ravel(x)).reshape(x.shape)

    def _at(self, x: Floats) -> Floats:
        if len(x) <= 4 * _SAVING:
            return self.function(x)
        least, most = x.min(), x.max()
        if not -_REACH <= least <= most <= _REACH:
            found, near, finite = np.empty(len(x)), np.abs(x) <= _REACH, np.isfinite(x)
            far, (odd, which) = (
                Panels(x[finite & ~near]),
                np.unique(x[~finite], return_inverse=True),
            )
            found[near], found[~finite] = self._at(x[near]), self.function(odd)[which]
            found[finite & ~near] = far.spread(self.function(far.nodes))
            return found
        self._extend(int(least // _WIDTH), int(most // _WIDTH) + 1)
        return horner.piecewise(self.coefficients, self.first * _WIDTH, _WIDTH, x)

    def _extend(self, first: int, stop: int) -> None:
        def fitted(first: int, stop: int) -> Floats:
            values = self.function(_nodes(np.arange(first, stop, dtype=np.float64)))
            return values.reshape(-1, _ORDER) @ _TO_COEFFICIENTS.T

        if not len(self.coefficients):
            self.first = first
        end = self.first + len(self.coefficients)
        if first < self.first or stop > end:
            parts = fitted(first, self.first), self.coefficients, fitted(end, stop)
            self.first, self.coefficients = min(first, self.first), np.vstack(parts)
