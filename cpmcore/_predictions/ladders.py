"""Sums over a stratum's cuts, for each new row: of the rise at a cut, times the chance to pass it.

Such a sum and its gradient are smooth in eta and in the cuts. So for many rows, a few hundred nodes
stand in for each of the two, and no array of rows x cuts is made. Rows that share no law, up to a
shift, cannot share nodes of eta. They still share those of the cuts.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from cpmcore._covariance import blocks, row_dots
from cpmcore._predictions.chebyshev import Curve, Panels
from cpmcore._typing import Floats, Ints

_TOLERANCE = 1e-8  # of a row's gradient, as a share of its size


class Passed:
    """Of one set of rows: the sum of `rises` over the `cuts` that their latent outcomes pass."""

    def __init__(self, law: Any, rows: Ints, cuts: Floats, rises: Floats, many: bool) -> None:
        self.law, self.rows, self.cuts, self.rises = law, rows, cuts, rises
        self.curve = None
        if many and law.common is not None:
            self.curve = Curve(lambda eta: self._summed(law.common, eta, np.zeros_like(eta, int)))

    def __call__(self, eta: Floats) -> Floats:
        """eta is (rows,), or (any number, rows)."""
        if self.curve is None:
            rows = np.broadcast_to(self.rows, eta.shape).ravel()
            return self._summed(self.law, eta.ravel(), rows).reshape(eta.shape)
        if self.law.common is self.law:
            return self.curve(eta).clip(0)
        found = np.empty(eta.shape)
        for some in blocks(len(self.rows), 4 * self.law.n_shifts * eta.size // len(self.rows)):
            shifts, weights, _ = self.law.shifts(self.rows[some])
            found[..., some] = (self.curve(eta[..., some, None] + shifts) * weights).sum(axis=-1)
        return found.clip(0)

    def _summed(self, law: Any, eta: Floats, rows: Ints) -> Floats:
        found = np.empty(len(eta))
        for some in blocks(len(eta), len(self.cuts)):
            passing = law.survival(self.cuts - eta[some, None], rows[some, None])
            found[some] = (passing * self.rises).sum(axis=1)
        return found


class Ladder:
    """The cuts of one stratum at which the outcome rises."""

    def __init__(self, cut: Floats, rises: Floats, many: bool, unit: float) -> None:
        """`cut` and `rises` are (K + 1,). No row's error has less spread than `unit`."""
        used = np.flatnonzero(rises)
        self.used = slice(used[0], used[-1] + 1) if len(used) else slice(0)
        self.size, self.many, self.unit = len(cut), many, unit
        self.rises, self.panels = rises[self.used], Panels(cut[self.used] / unit, many)
        self.nodes, self.weights = unit * self.panels.nodes, self.panels.gather(self.rises)
        self._basis = np.empty((0, len(self.weights)))

    def passed(self, law: Any, rows: Ints, more: tuple[Floats, Floats] | None = None) -> Passed:
        """`more` has further cuts, which may be infinite, and their rises."""
        cuts, rises = self.nodes, self.weights
        if more is not None:
            finite = np.isfinite(more[0])
            panels = Panels(more[0][finite] / self.unit, self.many)
            cuts = np.concatenate([cuts, self.unit * panels.nodes, more[0][~finite]])
            rises = np.concatenate([rises, panels.gather(more[1][finite]), more[1][~finite]])
        return Passed(law, rows, cuts, rises, self.many)

    def derivatives(
        self, law: Any, rows: Ints, eta: Floats, shares: Floats | None
    ) -> tuple[Floats, Floats, Floats]:
        """Those of minus the sum: by the cuts, by minus eta, and by the row's spread.

        The first is (1, K + 1) for an average with these `shares`, and (rows, K + 1) for few rows.
        For many it holds each row's coefficients for the leading rows of `basis`."""
        if self.many and law.common is not None and law.common is not law:
            return self._over_shifts(law, rows, eta, shares)
        etas = Panels(eta, self.many and law.common is law)
        who = rows if etas.exact else np.zeros(len(etas.nodes), np.int64)
        sums, parts = np.empty((len(who), 2)), []
        shares = None if shares is None else etas.gather(shares)
        for some, t in self._distances(etas.nodes):
            f = law.density(t, who[some, None])
            sums[some, 0] = f @ self.weights
            sums[some, 1] = law.by_spread(t, who[some, None]) @ self.weights
            if shares is not None:
                parts.append(shares[some] @ f)
            else:
                parts.append(self._coefficients(f) if self.many else f)
        w, s = etas.spread(sums).T
        if shares is not None:
            return self._on_cuts(np.sum(parts, axis=0)[None]), w, s
        if not self.many:
            return self._on_cuts(np.vstack(parts)), w, s
        return etas.spread(np.vstack([self.completed(part) for part in parts])), w, s

    def _over_shifts(
        self, law: Any, rows: Ints, eta: Floats, shares: Floats | None
    ) -> tuple[Floats, Floats, Floats]:
        """Each shift of a row counts as a row of the common law."""
        parts, (w, s) = [], np.empty((2, len(rows)))
        for some in blocks(len(rows), 8 * law.n_shifts):
            shifts, chances, by_spread = np.broadcast_arrays(*law.shifts(rows[some]))
            points = (eta[some, None] + shifts).ravel()
            own = None if shares is None else (shares[some, None] * chances).ravel()
            h, each, _ = self.derivatives(law.common, np.zeros(len(points), np.int64), points, own)
            each = each.reshape(shifts.shape) * chances
            w[some], s[some] = each.sum(axis=1), -row_dots(each, by_spread)
            if shares is None:
                parts.append(np.einsum("iq,iqr->ir", chances, h.reshape(*shifts.shape, h.shape[1])))
            else:
                parts = [sum(parts, h)]
        return np.vstack(parts if shares is not None else list(map(self.completed, parts))), w, s

    def _distances(self, eta: Floats) -> Iterator[tuple[slice, Floats]]:
        nodes = self.nodes
        return ((some, nodes - eta[some, None]) for some in blocks(len(eta), len(nodes)))

    def _on_cuts(self, densities: Floats) -> Floats:
        h = np.zeros((self.size, len(densities)))
        np.multiply(self.panels.spread(densities.T), self.rises[:, None], out=h[self.used])
        return h.T

    def _coefficients(self, f: Floats) -> Floats:
        """For each row of densities. The basis grows by what is left of the row that it serves
        worst, as in a pivoted QR factorisation, to some thirty rows in all."""
        rest = f * self.panels.sizes(self.rises)
        size = np.abs(rest).sum(axis=1, keepdims=True).clip(1e-300)
        rest /= size
        columns = [rest @ self._basis.T]
        rest -= columns[0] @ self._basis
        while (left := row_dots(rest, rest)).max() > _TOLERANCE**2:
            new = rest[left.argmax()] - (self._basis @ rest[left.argmax()]) @ self._basis
            new /= np.linalg.norm(new)
            self._basis = np.vstack([self._basis, new])
            columns.append((rest @ new)[:, None])
            rest -= columns[-1] * new
        return np.hstack(columns) * size

    def completed(self, coefficients: Floats) -> Floats:
        """With zeros for the rows that the basis has gained since."""
        missing = len(self._basis) - coefficients.shape[1]
        return np.pad(coefficients, ((0, 0), (0, missing))) if missing else coefficients

    def basis(self) -> Floats:
        """(r, K + 1): gradients in the cuts that span those of all the rows so far."""
        return self._on_cuts(self._basis / self.panels.sizes(self.rises).clip(1e-300))
