"""The scores of a fit's independent units: a matrix S, units by parameters, known by products."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cpmcore._core.information import at_cuts
from cpmcore._core.links import Terms
from cpmcore._core.problem import Problem
from cpmcore._covariance import unit_scores
from cpmcore._covariance.arrays import by_unit
from cpmcore._typing import Floats, Ints, MaybeSparse


class Scores(NamedTuple):
    """A unit's scores for the cuts and slopes are sums of its rows' `terms`."""

    problem: Problem
    X: MaybeSparse  # (n, p): `problem.matrix()`
    terms: Terms
    units: Ints  # (n,): each row's
    further: Floats  # (units, any): the scores for the parameters after the slopes

    @classmethod
    def of_rows(cls, problem: Problem, terms: Terms, further: Floats | None = None) -> Scores:
        n = len(problem.first)
        further = np.empty((n, 0)) if further is None else further
        return cls(problem, problem.matrix(), terms, np.arange(n, dtype=np.int64), further)

    @property
    def n_units(self) -> int:
        return len(self.further)

    def merged(self, clusters: Ints, count: int) -> Scores:
        """Of `count` larger units, which each hold whole units. `clusters` has each row's."""
        further = np.zeros((count, self.further.shape[1]))
        if further.size:
            cluster_of = np.empty(self.n_units, np.int64)
            cluster_of[self.units] = clusters
            further[: clusters.max() + 1] = by_unit(self.further, cluster_of)
        return self._replace(units=clusters, further=further)

    def along(self, d_cut: Floats, d_border: Floats) -> Floats:
        """(units, q): S times q directions."""
        p, r = self.X.shape[1], self.further.shape[1]
        shape = self.n_units, d_cut.shape[1]
        totals = self.further @ d_border[p : p + r] if r else np.zeros(shape)
        d_cut, d_eta = np.ascontiguousarray(d_cut), np.ascontiguousarray(self.X @ d_border[:p])
        rows, terms = self.problem, self.terms
        derivatives = terms.g_low, terms.g_high, terms.g_eta
        unit_scores.add(rows.first, rows.last, *derivatives, d_cut, d_eta, self.units, totals)
        return totals

    def weighted(self, values: Floats, width: int) -> tuple[Floats, Floats]:
        """S' values, for `values` (units, q): on the cuts, and on a border of this width."""
        by_row = values.take(self.units, axis=0)
        h = self.on_cuts(by_row)
        by_row *= self.terms.g_eta[:, None]
        b = np.vstack([self.X.T @ by_row, self.further.T @ values])
        return h, np.pad(b, ((0, width - len(b)), (0, 0)))

    def on_cuts(self, by_row: Floats) -> Floats:
        """(J, q): the sum of the rows' scores for the cuts, each times its values (n, q)."""
        return at_cuts(self.problem, self.terms.g_low, self.terms.g_high, by_row)
