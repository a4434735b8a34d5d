"""Strata: each has its own anchors, and their cuts lie end to end in one array."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from cpmcore._columns import aligned
from cpmcore._core.problem import Problem, joined
from cpmcore._errors import InputError, listed
from cpmcore._model.deal import deal
from cpmcore._outcome import Anchors, Outcome, ranges_of
from cpmcore._typing import Bools, Ints


class Strata:
    def __init__(
        self, names: Sequence[Any], anchors: Sequence[Anchors], n_obs: Sequence[int]
    ) -> None:
        self.names, self.anchors, self.n_obs = tuple(names), tuple(anchors), tuple(n_obs)
        self.bounds: Ints = np.cumsum([0, *(len(own) + 1 for own in anchors)], dtype=np.int64)

    def __len__(self) -> int:
        return len(self.names)

    @property
    def informative(self) -> list[int]:
        """The numbers of those with more than one category."""
        return [k for k, own in enumerate(self.anchors) if len(own) > 1]

    @property
    def uninformative(self) -> list[Any]:
        """The names of those with a single category, whose rows add nothing to the likelihood."""
        return [name for name, own in zip(self.names, self.anchors, strict=True) if len(own) < 2]

    def cuts(self, k: int) -> slice:
        """Stratum k's part of `cut`, from its -inf to its +inf."""
        return slice(int(self.bounds[k]), int(self.bounds[k + 1]))

    def categories(self, k: int) -> slice:
        """Its part of an array over categories, which has an empty place between two strata."""
        return slice(int(self.bounds[k]), int(self.bounds[k + 1]) - 1)

    def index(self, name: Any) -> int:
        """The number of a stratum, from its name or from that name as text."""
        for same in (lambda own: own == name, lambda own: str(own) == str(name)):
            for k, own in enumerate(self.names):
                if np.ndim(name) == 0 and same(own):
                    return k
        raise InputError(f"The fit has no stratum {listed([name])}: {listed(self.names, 20)}.")

    def keep(self, kept: Bools) -> Strata:
        anchors = [own.keep(kept[self.categories(k)]) for k, own in enumerate(self.anchors)]
        return Strata(self.names, anchors, self.n_obs)


def stratified(
    link: str, outcome: Outcome, codes: Ints, names: Sequence[Any], threads: int
) -> tuple[Problem, Ints, Outcome, Strata]:
    """The problem without its columns, the order of its rows, their outcome in that order, and the
    strata that have rows."""
    if len(outcome) == 0 or np.isnan(outcome.values).any():
        ranges_of(outcome, threads)  # raises, and counts rows as the caller does
    sizes = np.bincount(codes)
    starts, present = np.cumsum(sizes) - sizes, np.flatnonzero(sizes).tolist()
    codes = codes.astype(np.int64, copy=False)
    order, values, kind = deal(aligned(codes), aligned(outcome._values), outcome._kind, starts)
    high = None if outcome._high is None else outcome._high[order]
    parts = []
    for k in present:
        rows = slice(starts[k], starts[k] + sizes[k])
        own = outcome._with(values[rows], kind[rows], None if high is None else high[rows])
        try:
            part = ranges_of(own, threads if sizes[k] > 1 << 16 else 1, lone=True)
        except InputError as error:
            raise InputError(f"In stratum {listed([names[k]])}: {error}") from None
        order[rows] = order[rows][part.order]
        values[rows], kind[rows] = part.outcome._values, part.outcome._kind
        parts.append(part)
    anchors = [part.anchors for part in parts]
    if max(map(len, anchors)) < 2:
        raise InputError(
            "The outcome has one category only in each stratum. A fit needs two results of one "
            "stratum, of which one is surely higher than the other."
        )
    problem, moved = joined(link, parts, list(map(len, anchors)))
    strata = Strata([names[k] for k in present], anchors, sizes[present].tolist())
    if moved is None and high is None:
        return problem, order, outcome._with(values, kind, None), strata
    order = order if moved is None else order[moved]
    return problem, order, outcome[order], strata
