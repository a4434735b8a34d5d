"""What each group's rows say of its own z, at the estimates."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cpmcore._covariance import by_unit
from cpmcore._groups.curvature import Likelihood, Point
from cpmcore._typing import Floats, Ints


class Posteriors(NamedTuple):
    """Group g's node (i, j) is first[g] + i steps[g, 0] + j steps[g, 1]. The weights come group by
    group, with i running fastest."""

    first: Floats  # (groups, d)
    steps: Floats  # (groups, d, d)
    counts: Ints  # (groups, d)
    weights: Floats

    @classmethod
    def of(cls, likelihood: Likelihood, point: Point) -> Posteriors:
        if np.isfinite(likelihood.objective(point)):
            return cls(*likelihood.integrals.nodes())
        G, d = len(likelihood.starts) - 1, len(point.L)
        return cls(
            np.full((G, d), np.nan), np.zeros((G, d, d)), np.ones((G, d), np.int64), np.ones(G)
        )

    def bounds(self) -> Ints:
        """(groups + 1,): group g has the weights bounds[g] : bounds[g + 1]."""
        return np.append(0, np.cumsum(self.counts.prod(axis=1)))


class Moments(NamedTuple):
    mean: Floats  # (groups, d): of z
    cov: Floats  # (groups, d, d)
    loadings: Floats  # (groups, d, k): how the mean of L z moves with the border

    @classmethod
    def of(cls, likelihood: Likelihood, point: Point, moves: Floats, M: Floats) -> Moments:
        """The cuts follow the border by M (J, k), and L follows its part of it by `moves`.

        A posterior mean's derivative by a parameter is its covariance with that score."""
        from scipy.sparse import csr_array

        rows, starts, L = likelihood.rows, likelihood.starts, point.L
        G, d, p = len(starts) - 1, len(L), len(point.beta)
        if not np.isfinite(likelihood.objective(point)):
            return cls(*(np.full((G, d, *rest), np.nan) for rest in ((), (d,), M.shape[1:])))
        with_leads, with_rows = likelihood.integrals.with_z()
        mean = likelihood.integrals.lead_means[:, d * d :].copy()
        cuts = likelihood.integrals.own_cuts.ravel()
        codes = np.repeat(np.arange(G, dtype=np.int64), np.diff(starts))

        of_z = np.empty((G, d, M.shape[1]))
        for b, own in enumerate(np.moveaxis(with_rows, 2, 0)):
            of_z[:, b] = csr_array((own.ravel(), cuts, 2 * starts), (G, len(M))) @ M
            of_z[:, b, :p] -= by_unit(rows.X, codes, own.sum(axis=1))
        for_L = slice(p, p + len(moves))
        of_z[:, :, for_L] += np.einsum("ke,geb->gbk", moves.reshape(-1, d * d), with_leads[:, :-d])
        loadings = np.einsum("ab,gbk->gak", L, of_z)
        loadings[:, :, for_L] += np.einsum("kab,gb->gak", moves, mean)
        return cls(mean, with_leads[:, -d:].copy(), loadings)
