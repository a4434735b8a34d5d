"""Laws with random effects in them. Each mixes the link over shifts of eta, on a grid of nodes.

Intervals go through `law.band`. For a group that is the link shifted by the group's effect, so that
they cover the group's own true probability, and allow for all that is not known of that effect.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from cpmcore._core import links
from cpmcore._covariance import blocks, dense, row_dots
from cpmcore._groups.effects import normal_nodes
from cpmcore._groups.findings import Findings
from cpmcore._groups.posteriors import Posteriors
from cpmcore._predictions.laws import Law
from cpmcore._typing import Floats, Ints, MaybeSparse

_TABLE_FROM = 8000  # values

Integrand = Callable[[Floats, Floats], Floats]  # of t less a shift, and of its derivative


class Mixed(Law):
    """A subclass gives `shifts`, whose arrays may have one row for all, and `reach`."""

    @property
    def common(self) -> Law:
        return Law(self.link)

    def reach(self, rows: Ints) -> tuple[Floats, Floats]:
        """Each row's least shift, and its greatest."""
        raise NotImplementedError

    def cdf(self, t: Floats, rows: Any) -> Floats:
        return self._probability(links.cdf, t, rows)

    def survival(self, t: Floats, rows: Any) -> Floats:
        return self._probability(links.survival, t, rows)

    def density(self, t: Floats, rows: Any) -> Floats:
        return self._mean(lambda u, z: links.density(self.link, u), t, rows)

    def by_spread(self, t: Floats, rows: Any) -> Floats:
        if self.by_border is None:
            return np.zeros(np.broadcast(t, rows).shape)
        return self._mean(lambda u, z: -z * links.density(self.link, u), t, rows)

    def quantile(self, p: Floats, rows: Any) -> Floats:
        """The t with cdf(t) = p, by Newton's method on the link's scale, within a bracket."""
        p, rows = np.broadcast_arrays(np.asarray(p, np.float64), rows)
        shape, back = p.shape, np.arange(p.size)
        if self.common is self:
            p, back = np.unique(p, return_inverse=True)
        p, rows = p.ravel(), rows.ravel()[: p.size]
        low, high = (links.quantile(self.link, p) + end for end in self.reach(rows))
        t, todo = (low + high) / 2, np.flatnonzero(low < high)
        for _ in range(100):
            if not len(todo):
                break
            at, own, upper = t[todo], rows[todo], p[todo] > 0.5
            tail = np.empty(len(todo))
            tail[upper] = self.survival(at[upper], own[upper])
            tail[~upper] = self.cdf(at[~upper], own[~upper])
            with np.errstate(all="ignore"):
                short = np.log(np.where(upper, tail / (1 - p[todo]), p[todo] / tail))
                onward = at + short * tail / self.density(at, own)
            low[todo[short >= 0]], high[todo[short <= 0]] = at[short >= 0], at[short <= 0]
            inside = (low[todo] <= onward) & (onward <= high[todo])
            t[todo] = np.where(inside, onward, (low[todo] + high[todo]) / 2)
            todo = todo[np.abs(t[todo] - at) > 1e-13 * (1 + np.abs(at))]
        return t[back.ravel()].reshape(shape)

    def log_p(self, high: Floats, low: Floats, eta: Floats) -> Floats:
        result, rows = np.empty(len(eta)), np.arange(len(eta))
        for some in blocks(len(eta), 4 * self.n_shifts):
            shifts, weights, _ = self.shifts(rows[some])
            ends = np.broadcast_arrays(high[some, None], low[some, None], eta[some, None] + shifts)
            log_p = links.terms(self.link, *(np.ravel(end) for end in ends)).log_p
            with np.errstate(divide="ignore"):
                log_p = log_p.reshape(ends[0].shape) + np.log(weights)
            result[some] = np.logaddexp.reduce(log_p, axis=1)
        return result

    def _probability(self, tail: Callable[[str, Any], Floats], t: Any, rows: Any) -> Floats:
        mean = np.minimum(self._mean(lambda u, z: tail(self.link, u), t, rows), 1.0)
        return np.where(np.isinf(t), np.round(mean), mean)  # the weights' sum is rounded

    def _mean(self, f: Integrand, t: Any, rows: Any) -> Floats:
        t, rows = np.broadcast_arrays(np.asarray(t, np.float64), rows)
        return self._summed(f, t.ravel(), rows.ravel()).reshape(t.shape)

    def _summed(self, f: Integrand, t: Floats, rows: Ints) -> Floats:
        result = np.empty(len(t))
        for some in blocks(len(t), 4 * self.n_shifts):
            shifts, weights, z = self.shifts(rows[some])
            result[some] = (f(t[some, None] - shifts, z) * weights).sum(axis=1)
        return result


class Population(Mixed):
    """Of rows from new groups, whose effects add a normal variable with the row's spread."""

    spread: Floats

    def __init__(self, link: str, spread: Floats, by_border: Floats) -> None:
        self.link, self.spread, self.by_border = link, spread, by_border
        self._nodes = normal_nodes(link, spread.max(initial=0.0))
        self.n_shifts = len(self._nodes[0])

    def shifts(self, rows: Ints) -> tuple[Floats, Floats, Floats]:
        z, weights = self._nodes
        return self.spread[rows, None] * z, weights[None], z[None]

    def reach(self, rows: Ints) -> tuple[Floats, Floats]:
        return self.spread[rows] * self._nodes[0][0], self.spread[rows] * self._nodes[0][-1]


class OnePopulation(Population):
    """With a random intercept alone, all the rows have one spread."""

    def __init__(self, link: str, sd: float, m: int) -> None:
        super().__init__(link, np.full(max(m, 1), sd), np.ones((m, 1)))

    @property
    def common(self) -> Law:
        return self

    def shifts(self, rows: Ints) -> tuple[Floats, Floats, Floats]:
        return super().shifts(np.zeros(1, np.int64))

    def _summed(self, f: Integrand, t: Floats, rows: Ints) -> Floats:
        """The law is smooth, so quintics through a table give it to about 1e-11, at a small part
        of the cost. Its far tails are summed, to keep their relative accuracy."""
        if len(t) <= _TABLE_FROM:
            return super()._summed(f, t, rows)
        step, half = max(self.spread[0], 1.0) / 48, 1000
        table = super()._summed(f, step * np.arange(-half, half + 1), rows[:1])
        windows = np.lib.stride_tricks.sliding_window_view(table, 6)
        quintics = np.linalg.solve(np.vander(np.arange(-2.0, 4.0)), windows.T)
        usable = np.abs(windows).min(axis=1) > 1e-6

        place = np.clip(np.nan_to_num(t / step + (half - 2)), 0, len(windows) - 1)
        usable[[0, -1]] = False
        window = place.astype(np.int64)
        place -= window
        result = quintics[0][window]
        for coefficients in quintics[1:]:
            result = result * place + coefficients[window]
        far = np.flatnonzero(~usable[window])
        result[far] = super()._summed(f, t[far], rows[far])
        return result


class OwnGroup(Mixed):
    """Of rows from fitted groups. A row adds w L z, where z has its group's posterior."""

    def __init__(
        self, link: str, findings: Findings, codes: Ints, w: Floats, nodes: Posteriors
    ) -> None:
        """`codes` (m,) are the rows' groups, and w is (m, d)."""
        self.link, self._findings, self._codes, self._w = link, findings, codes, w
        self._counts, self._weights = nodes.counts[codes], nodes.weights
        self._starts, loadings = nodes.bounds()[codes], w @ findings.L
        self._first = row_dots(nodes.first[codes], loadings)
        self._steps = np.einsum("mab,mb->ma", nodes.steps[codes], loadings)
        self.n_shifts = int(self._counts.prod(axis=1).max(initial=1))

    @cached_property
    def band(self) -> Law:
        mean = self._findings.moments.mean
        G, d = mean.shape
        points = Posteriors(mean, np.zeros((G, d, d)), np.ones((G, d), np.int64), np.ones(G))
        return OwnGroup(self.link, self._findings, self._codes, self._w, points)

    def shifts(self, rows: Ints) -> tuple[Floats, Floats, Floats]:
        """A group with fewer nodes than the others repeats its last, with no weight."""
        counts, steps = self._counts[rows], self._steps[rows]
        total = counts.prod(axis=1, keepdims=True)
        places = np.arange(total.max(initial=1))
        q = np.minimum(places, total - 1)
        weights = np.where(places < total, self._weights[self._starts[rows, None] + q], 0.0)
        shifts = self._first[rows, None] + q * steps[:, :1]
        if steps.shape[1] == 2:
            shifts += q // counts[:, :1] * (steps[:, 1:] - counts[:, :1] * steps[:, :1])
        return shifts, weights, np.zeros((1, 1))

    def reach(self, rows: Ints) -> tuple[Floats, Floats]:
        first, sides = self._first[rows], self._steps[rows] * (self._counts[rows] - 1)
        return first + sides.clip(max=0).sum(axis=1), first + sides.clip(min=0).sum(axis=1)

    def pivot(self, Z: MaybeSparse, rows: Ints, t: Floats) -> tuple[MaybeSparse, Ints, Floats]:
        loadings, w = self._findings.moments.loadings, self._w
        x = self._by_group(w) @ loadings.reshape(-1, loadings.shape[2])
        x[:, : Z.shape[1]] += dense(Z)
        return x, rows, np.einsum("ma,mab,mb->m", w, self._findings.doubt[self._codes], w)

    def on_border(
        self, x: MaybeSparse, s: Floats, w: MaybeSparse
    ) -> tuple[MaybeSparse, MaybeSparse | None]:
        loadings = self._findings.moments.loadings
        whole = w @ self._by_group(self._w) @ loadings.reshape(-1, loadings.shape[2])
        whole[:, : x.shape[1]] += dense(x)
        return whole, (w @ self._by_group(self._unknown)).tocsr()

    @cached_property
    def _unknown(self) -> Floats:
        """(m, d): each row's loadings on independent parts of the doubt about its group."""
        present, which = np.unique(self._codes, return_inverse=True)
        doubt = self._findings.doubt[present]
        variances, axes = np.linalg.eigh(np.nan_to_num(doubt))
        roots = axes * np.sqrt(variances.clip(0))[:, None] + 0 * doubt  # which keeps a NaN
        return np.einsum("ma,mab->mb", self._w, roots[which])

    def _by_group(self, values: Floats) -> MaybeSparse:
        """(m, groups d): each row's d values, in the columns of its group."""
        from scipy.sparse import csr_array

        m, d = values.shape
        columns = (d * self._codes[:, None] + np.arange(d)).ravel()
        shape = m, d * len(self._findings.sizes)
        return csr_array((values.ravel(), columns, d * np.arange(m + 1)), shape)
