"""The K categories of a fit, and where other values fall among them."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from cpmcore import _censoring as censoring
from cpmcore._censoring import TIE, ulp_rank
from cpmcore._outcome.outcome import Outcome
from cpmcore._typing import Bools, Floats, Ints


class Anchors:
    """Most categories are single values. The *wide* ones, such as `<20`, are ranges in which the
    data do not say where the mass lies. Their value is the upper end, or else the lower."""

    def __init__(
        self,
        values: Floats,
        ranges: ArrayLike = (),
        levels: tuple[str, ...] | None = None,
        discrete: bool = False,
    ) -> None:
        """`ranges` has a row for each wide category, in order: its index, its low and high ends,
        and whether each end belongs to it. `levels` names the values 0, 1, 2, ... if ordinal.
        An outcome is `discrete` if its values were declared, as levels are: nothing lies between
        or beyond them."""
        self.values, self._ranges, self.levels = values, ranges, levels
        self.discrete = discrete or levels is not None

    @cached_property
    def table(self) -> Floats:
        return np.array(self._ranges, np.float64).reshape(-1, 5)

    @property
    def wide(self) -> Ints:
        return self.table[:, 0].astype(np.int64)

    @property
    def ends(self) -> Floats:
        return self.table[:, 1:3]

    @property
    def closed(self) -> Bools:
        return self.table[:, 3:] != 0

    def __len__(self) -> int:
        return len(self.values)

    def keep(self, kept: Bools) -> Anchors:
        table = np.column_stack([np.cumsum(kept)[self.wide] - 1, self.table[:, 1:]])
        return Anchors(self.values[kept], table[kept[self.wide]], self.levels, self.discrete)

    def text(self, value: float) -> str:
        return censoring.label(value) if self.levels is None else self.levels[int(value)]

    def wide_labels(self) -> list[str]:
        labels = []
        for (low, high), (has_low, has_high) in zip(self.ends, self.closed.tolist(), strict=True):
            if low == -np.inf:
                labels.append(("<", "<=")[has_high] + self.text(high))
            elif high == np.inf:
                labels.append((">", ">=")[has_low] + self.text(low))
            else:
                labels.append(f"{'(['[has_low]}{self.text(low)}, {self.text(high)}{')]'[has_high]}")
        return labels

    @cached_property
    def labels(self) -> tuple[str, ...]:
        labels = list(map(self.text, self.values.tolist()))
        for category, label in zip(self.wide, self.wide_labels(), strict=True):
            labels[category] = label
        return tuple(labels)

    def wide_index(self, categories: Ints) -> Ints:
        """Each category's place among the wide ones, or -1."""
        place = self.wide.searchsorted(categories)
        return np.where(np.append(self.wide, -1)[place] == categories, place, -1)

    @cached_property
    def _ranks(self) -> tuple[Ints, Ints]:
        """Each category's least and greatest member. An open end lies just over a tie inside."""
        least = ulp_rank(self.values)
        greatest = least.copy()
        inside = np.where(self.closed, 0, 2 * TIE + 1)
        least[self.wide] = ulp_rank(self.ends[:, 0]) + inside[:, 0]
        greatest[self.wide] = ulp_rank(self.ends[:, 1]) - inside[:, 1]
        return least, greatest

    def cuts_around(self, y: Floats, inclusive: Bools | bool = True) -> tuple[Ints, Ints]:
        """How many categories lie wholly at or under y, and how many partly or wholly. Where the
        two agree, that is the cut which gives P(Y <= y), or P(Y < y) if not `inclusive`."""
        bound = ulp_rank(y) + np.where(inclusive, TIE + 1, -TIE)
        least, greatest = self._ranks
        return greatest.searchsorted(bound), least.searchsorted(bound)

    def cdf_cuts(self, y: Floats) -> tuple[Ints, Ints]:
        """The cuts that bound P(Y <= y). A range such as [20, 50) holds a continuous quantity, so
        none of its mass is taken to lie at 20 exactly. Among brackets, so too for `>=50`."""
        least, most = self.cuts_around(y)
        brackets = np.isfinite(self.ends).all(axis=1).any() or len(self.wide) == len(self)
        if self.discrete or not brackets:
            return least, most
        under = np.maximum(least, self.cuts_around(y, False)[1])
        return least, np.where(np.isin(least, self.wide), under, most)

    def overlaps(self, outcome: Outcome) -> tuple[Ints, Ints]:
        """The first and last category that each result overlaps. If it overlaps none, these are
        the next one up and the next one down. A missing result overlaps them all."""
        strict, missing = ~outcome.inclusive, np.isnan(outcome.values)
        first = self.cuts_around(outcome.low, outcome.above & strict)[0]
        last = self.cuts_around(outcome.high, ~((outcome.below & strict) | outcome.between))[1] - 1
        return np.where(missing, 0, first), np.where(missing, len(self) - 1, last)

    def ranges(self, outcome: Outcome) -> tuple[Ints, Ints]:
        """As `overlaps`, but a result that overlaps none counts as the next category up. It counts
        as the next one down instead if there is none above, or only one that is open above."""
        first, last = self.overlaps(outcome)
        highest = len(self) - 1 - int(np.inf in self.ends[-1:])
        nearest = np.minimum(first, highest)
        return np.where(first > last, nearest, first), np.where(first > last, nearest, last)
