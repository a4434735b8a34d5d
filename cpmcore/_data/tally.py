"""How many rows were censored at which limits."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from cpmcore._data import kinds
from cpmcore._data.outcome import Outcome

_MOST = 10  # limits of one kind that are listed singly


def tally_limits(outcome: Outcome, text: Callable[[float], str]) -> list[tuple[str, int]]:
    """Labels such as "<20" with their counts, after the count of measured rows."""
    tally = [("measured", int(np.count_nonzero(outcome._kind == kinds.MEASURED)))]
    for kind in (kinds.BELOW, kinds.AT_MOST, kinds.BETWEEN, kinds.AT_LEAST, kinds.ABOVE):
        rows = outcome[outcome._kind == kind]
        if kind == kinds.BETWEEN:
            pairs, counts = np.unique(np.c_[rows.low, rows.high], axis=0, return_counts=True)
            shown = pairs if len(pairs) <= _MOST else pairs[[0, -1]]
            labels = [kinds.label(low, kind, high) for low, high in shown]
        else:
            limits, counts = np.unique(rows.values, return_counts=True)
            shown = limits if len(limits) <= _MOST else limits[[0, -1]]
            labels = [kinds.SIGNS[kind] + text(limit) for limit in shown]
        if len(counts) <= _MOST:
            tally += zip(labels, counts.tolist(), strict=True)
        else:
            tally.append((f"{labels[0]} to {labels[1]} ({len(counts):,} limits)", len(rows)))
    return tally
