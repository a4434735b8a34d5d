"""How much some rows of a column of results look like non-detects. No name or word counts here."""

from __future__ import annotations

from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from cpmcore._labtext.lexicon import FILLERS
from cpmcore._typing import Bools, Floats, Ints


class Evidence(NamedTuple):
    piled: float  # 1 if the marked rows, and no others, are blank or stand on a few values
    outer: float  # the chance that a marked value lies further out than an unmarked one
    error: float  # the standard error of that, if rows were marked at random

    @property
    def score(self) -> float:
        return (self.piled + self.outer) / 2

    @property
    def fit(self) -> float:
        """For choosing among columns. Related analytes lie low together, but their piles differ."""
        return self.piled + self.outer / 4

    @property
    def is_outer(self) -> bool:
        return self.outer > max(0.7, 0.5 + 4 * self.error)


class Piles:
    """The distinct values of each group of rows, in order. A code such as -999 counts as blank."""

    def __init__(self, values: Floats, groups: Ints) -> None:
        self.blank = np.isnan(values) | np.isin(values, FILLERS[1:])
        distinct, places = np.unique(values[~self.blank], return_inverse=True)
        keys = groups[~self.blank] * len(distinct) + places
        keys, self.places = np.unique(keys, return_inverse=True)
        self.group = keys // max(len(distinct), 1)  # of each distinct value

    def evidence(self, marked: Bools, others: Bools, *, upward: bool = False) -> Evidence:
        error = ((1 / max(marked.sum(), 1) + 1 / max(others.sum(), 1)) / 12) ** 0.5
        if 2 * (lost := (marked & self.blank).sum()) > marked.sum():
            share, spare = lost / marked.sum(), (others & self.blank).sum()
            piled = lost / (marked.sum() + spare) if share >= 0.9 else 0.0
            return Evidence(piled, (1 + share - spare / max(others.sum(), 1)) / 2, error)
        own, rest = (
            np.bincount(self.places[rows[~self.blank]], minlength=len(self.group))
            for rows in (marked, others)
        )
        totals = np.bincount(self.group, rest)
        if not (pairs := own @ totals[self.group]):
            return Evidence(0.0, 0.5, 1.0)
        low = own @ (totals.cumsum()[self.group] - rest.cumsum() + rest / 2) / pairs
        return Evidence(_piled(own, rest), 1 - low if upward else low, error)


def _piled(own: Ints, rest: Ints) -> float:
    """From the counts of marked and of unmarked rows at each value."""
    pile = (own > 1) & (2 * own > rest)
    usual = rest[~pile].max(initial=0)  # so many results may be measured just at a limit, too
    if not 0 < 2 * pile.sum() <= np.count_nonzero(rest[~pile]):
        return 0.0
    # Rounded results under a threshold repeat too, but side by side, and no more than the rest.
    if 2 * (pile[1:] & pile[:-1]).sum() >= pile.sum() and own[pile].min() < 3 * usual:
        return 0.0
    return own[pile].sum() / (own.sum() + np.maximum(rest[pile] - usual, 0).sum())


def is_cut_short(values: Floats, lost: int) -> bool:
    """Whether the values' logarithms make a much straighter normal plot once so many `lost` rows
    are ranked under them."""
    if lost < max(5, len(values) / 20) or len(np.unique(values)) < 10 or values.min() <= 0:
        return False
    shares = (np.arange(count := min(len(values), 100)) + 0.5) / count
    logs = np.quantile(np.log(values), shares)

    def misfit(under: float) -> float:
        scores = [NormalDist().inv_cdf(under + (1 - under) * share) for share in shares]
        return 1 - np.corrcoef(logs, scores)[0, 1] ** 2

    return misfit(lost / (lost + len(values))) < 0.7 * misfit(0)
