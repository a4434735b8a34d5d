"""The inputs that go row by row, apart from X, checked together."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from cpmcore._data.arrays import as_groups, as_vector, as_weights
from cpmcore._data.outcome import Outcome
from cpmcore._data.response import as_outcome
from cpmcore._errors import InputError
from cpmcore._typing import Bools, Floats, Ints


class Rows(NamedTuple):
    """Every array keeps the length of the caller's input, and `used` says which rows to fit."""

    outcome: Outcome
    weights: Floats | None = None
    offset: Floats | None = None
    cluster: Ints | None = None
    used: Ints | None = None  # None for all
    n_dropped: int = 0

    @classmethod
    def checked(
        cls,
        y: Any,
        *,
        weights: Any,
        offset: Any,
        cluster: Any,
        n: int | None = None,
        **reading: Any,
    ) -> Rows:
        """`reading` goes to `as_outcome`. Rows of weight zero are left out."""
        outcome = as_outcome(y, **reading)
        if n not in (None, len(outcome)):
            raise InputError(f"The outcome has {len(outcome):,} values, but data has {n:,} rows.")
        n = len(outcome)
        weights = None if weights is None else as_weights(weights, n)
        return cls(
            outcome,
            weights,
            None if offset is None else as_vector(offset, "offset", n),
            None if cluster is None else as_groups(cluster, "cluster", n),
            None if weights is None or weights.all() else np.flatnonzero(weights),
        )

    def without(self, missing: Bools) -> Rows:
        """Drop these rows, and count them."""
        if not missing.any():
            return self
        used = np.flatnonzero(~missing) if self.used is None else self.used[~missing[self.used]]
        return self._replace(used=used, n_dropped=int(missing.sum()))
