"""Which column holds an outcome's limits: the one that its results stand on, or just over."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cpmcore._labtext.headings import hints, subject
from cpmcore._labtext.neighbours import FEW, Neighbours, overlap
from cpmcore._typing import Bools, Floats

SHARES = {1: "equals it", 0.5: "is half of it", 0.5**0.5: "is that over √2"}


class StandIns(NamedTuple):
    """Rows whose result is one `share` of a column, while the other results lie over it."""

    name: str
    rows: Bools
    share: float


def _candidates(near: Neighbours) -> Iterator[tuple[str, Floats]]:
    """Columns of positive numbers, which are no copy of the results."""
    for name in near.unused:
        limits = near.numbers(name)
        if (limits > 0).any() and not (limits <= 0).any():
            both = np.isfinite(limits) & ~near.blank
            if (limits[both] == near.values[both]).sum() <= 0.97 * both.sum() or both.mean() < 0.9:
                yield name, limits


def stand_ins(near: Neighbours) -> Iterator[StandIns]:
    for name, limits in _candidates(near):
        ratios = np.where(near.blank, np.nan, near.values) / limits
        for share in SHARES:
            rows = np.abs(ratios / share - 1) < (1e-9 if share == 1 else 0.04)  # they are rounded
            # Under a limit of quantitation, labs may report a few estimates.
            strays = ((ratios < 1 - 1e-9) & ~rows).sum()
            if rows.sum() > 1 and strays <= (0.3 if share == 1 else 0.02) * rows.sum():
                yield StandIns(name, rows, share)


def limits_for(near: Neighbours, rows: Bools) -> list[str]:
    """The column with the limits of these rows, which have no value of their own to go by. There
    are several if nothing tells them apart."""
    measured = near.plain & ~near.blank & ~rows & (near.values > 0)
    fits = {}
    for name, limits in _candidates(near):
        stated, named = np.isfinite(limits), near.hints(name, "limit")
        sparse = overlap(stated, rows) > (0.8 if (stated & ~rows).any() else 0.3)  # just there
        if not (sparse or stated[rows].mean() >= (1e-9 if named else 0.9)):
            continue
        if hints(name, "limit", near.outcome) and not named:  # another column's
            continue
        over = np.log(near.values[measured & stated] / limits[measured & stated])
        levels = np.unique(limits[stated])
        if levels.tolist() == [*range(1, levels.size + 1)]:  # codes, such as 1, 2, 3
            fit = False
        elif sparse:
            fit = measured.any() and np.nanmedian(limits) < np.median(near.values[measured])
        else:
            few = levels.size <= max(3, min(FEW, len(limits) / 5))
            fit = few and comes_down_to(near.values[measured], limits[measured])
        if fit or (named and (over < 0).sum() <= len(over) / 2):
            respected = (over < -1e-9).sum() <= 0.02 * len(over)
            own = named and -len(subject(name, near.outcome))
            fits[name] = named, own, stated[rows].sum(), respected, np.nanmean(limits[rows])
    ranked = sorted(fits, key=fits.__getitem__, reverse=True)
    varied = any(np.nanstd(near.numbers(name)) > 1e-12 for name in fits)
    return ranked if varied and not fits[ranked[0]][0] else ranked[:1]


def comes_down_to(values: Floats, limits: Floats) -> bool:
    """Whether limits are the floor of results. Each must be, since the results over a count such
    as the visit's may come down to its highest value by chance."""
    over = np.log(values / limits)[stated := np.isfinite(limits)]
    parts = (over[limits[stated] == own] for own in np.unique(limits[stated]))
    return _is_floor(over) and all(_is_floor(part) for part in parts if len(part) >= 10)


def _is_floor(over: Floats) -> bool:
    """Whether results come as near to a column as they are to each other, and do not cross it.
    `over` has the logarithms of their ratios to it."""
    kept = np.sort(over[over > -1e-9])
    if len(kept) < max(5, 0.98 * len(over)):
        return False
    return bool((kept < 2 * kept[0]).sum() <= 8 and 2.5 * kept[0] < np.median(kept))
