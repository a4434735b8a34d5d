"""Turnbull's categories, from the least and the greatest value that each result allows."""

from typing import NamedTuple

import numpy as np


class Categories(NamedTuple):
    """One stratum's. An open end, such as that of <20, is the next float inside the range."""

    least: np.ndarray  # (K,)
    greatest: np.ndarray  # (K,)

    @classmethod
    def of(cls, least, greatest):
        """The stretches from a start to an end, with no other start or end between."""
        points = np.r_[least, greatest]
        is_end = np.arange(len(points)) >= len(least)
        order = np.lexsort((is_end, points))
        points, is_end = points[order], is_end[order]
        innermost = np.flatnonzero(~is_end[:-1] & is_end[1:])
        return cls(points[innermost], points[innermost + 1])

    def covered(self, least, greatest):
        """The first and the last category of each result."""
        return self.least.searchsorted(least), self.greatest.searchsorted(greatest, "right") - 1

    def keep(self, kept):
        return Categories(self.least[kept], self.greatest[kept])

    @property
    def wide(self):
        return self.least < self.greatest

    @property
    def anchors(self):
        """The upper end, or else the lower."""
        return np.where(np.isinf(self.greatest), self.least, self.greatest)
