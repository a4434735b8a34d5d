"""The law of a row's error plus its random intercept, which stands in for the link in predictions.

P(Y <= a_j) is `law.cdf(t)` at t = cut[j] - eta. Each law is a mixture of the link over nodes of z:
the normal law's for the population, zero alone for a typical group, and a group's own posterior.

Intervals go through `law.band`. For a group that is the link shifted by the group's effect, so that
they cover the group's own true probability, and allow for all that is not known of that effect.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from cpmcore._core import links
from cpmcore._covariance.arrays import dense, one_hot
from cpmcore._groups.integrals import WIDEST
from cpmcore._typing import Floats, Ints, MaybeSparse

_BLOCK = 1 << 18  # numbers in a block of values x nodes
_TABLE_FROM = 8000  # values

Integrand = Callable[[Floats, Floats], Floats]


def _beside(x: MaybeSparse, column: Floats) -> MaybeSparse:
    if isinstance(x, np.ndarray):
        return np.column_stack([x, column])
    from scipy.sparse import csr_array, hstack

    return csr_array(hstack([x, csr_array(column[:, None])], "csr"))


class Nodes(NamedTuple):
    """Laws of z, each on its own evenly spaced nodes."""

    start: Floats  # (laws,)
    step: Floats  # (laws,)
    bounds: Ints  # (laws + 1,): law g has the weights bounds[g] : bounds[g + 1]
    weights: Floats

    @classmethod
    def normal(cls, link: str, sd: float) -> Nodes:
        step = 1 / max(sd / (0.8 * WIDEST[link]), 1.6)
        z = step * np.arange(-np.ceil(8.5 / step), np.ceil(8.5 / step) + 1)
        weights = np.exp(-(z**2) / 2)
        return cls(z[:1], np.array([step]), np.array([0, len(z)]), weights / weights.sum())

    @classmethod
    def points(cls, z: Floats) -> Nodes:
        return cls(z, np.zeros(len(z)), np.arange(len(z) + 1), np.ones(len(z)))

    def padded(self, laws: Ints) -> tuple[Floats, Floats]:
        """The nodes and weights, each (len(laws), Q); or (1, Q) if there is only one law."""
        laws = laws[:1] if len(self.start) == 1 else laws
        first, count = self.bounds[laws, None], (self.bounds[laws + 1] - self.bounds[laws])[:, None]
        q = np.arange(count.max())
        weights = np.where(q < count, self.weights[first + np.minimum(q, count - 1)], 0.0)
        return self.start[laws, None] + q * self.step[laws, None], weights

    def moments(self) -> tuple[Floats, Floats]:
        """Each law's mean and variance."""
        counts, firsts = np.diff(self.bounds), self.bounds[:-1]
        q = np.arange(len(self.weights)) - np.repeat(firsts, counts)
        mean = np.add.reduceat(self.weights * q, firsts)
        variance = np.add.reduceat(self.weights * (q - np.repeat(mean, counts)) ** 2, firsts)
        return self.start + self.step * mean, self.step**2 * variance


class Effects(NamedTuple):
    """How uncertain the groups' estimated effects are."""

    doubt: Floats  # (groups,): the posterior variance, and more if sd may be near zero
    loadings: Floats  # (groups, k): how the posterior mean moves with the border


class Law:
    """`rows` says which of the new rows each value belongs to, and is broadcast against it."""

    def __init__(
        self,
        link: str,
        sd: float,
        nodes: Nodes,
        codes: Ints | None = None,
        effects: Callable[[], Effects] | None = None,
        band: Law | None = None,
    ) -> None:
        """Without `codes`, each new row's group, `nodes` has one law for all."""
        self.link, self.sd, self._nodes, self._codes = link, sd, nodes, codes
        self._effects, self._band = effects, band

    @property
    def band(self) -> Law:
        return self._band or self

    @property
    def common(self) -> Law | None:
        """The law that all the rows share, up to their `shifts`. None if there is no such law."""
        return self if self._codes is None else Law(self.link, self.sd, Nodes.points(np.zeros(1)))

    def shifts(self, rows: Ints) -> tuple[Floats, Floats]:
        """(rows, Q): where it is not `common`, what a row adds to eta, and with what chances."""
        z, weights = self._nodes.padded(self._laws(rows))
        return self.sd * z, weights

    def cdf(self, t: Any, rows: Any = 0) -> Floats:
        return self._probability(links.cdf, t, rows)

    def survival(self, t: Any, rows: Any = 0) -> Floats:
        return self._probability(links.survival, t, rows)

    def density(self, t: Any, rows: Any = 0) -> Floats:
        return self._mean(lambda u, z: links.density(self.link, u), t, rows)

    def by_sd(self, t: Any, rows: Any = 0) -> Floats:
        """The derivative of the CDF by sd. A group's effect has its own, among its loadings."""
        if self._codes is not None:
            return np.zeros(np.broadcast(t, rows).shape)
        return self._mean(lambda u, z: -z * links.density(self.link, u), t, rows)

    def quantile(self, p: Any, rows: Any = 0) -> Floats:
        """The t with cdf(t) = p, by Newton's method on the link's scale, within a bracket."""
        p, rows = np.broadcast_arrays(np.asarray(p, np.float64), rows)
        shape, back = p.shape, np.arange(p.size)
        if self._codes is None:
            p, back = np.unique(p, return_inverse=True)
        p, rows = p.ravel(), rows.ravel()[: p.size]
        laws, (start, step, bounds, _) = self._laws(rows), self._nodes
        target = links.quantile(self.link, p)
        low = target + self.sd * start[laws]
        high = low + self.sd * step[laws] * (bounds[laws + 1] - bounds[laws] - 1)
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
        """For each new row, the log of cdf(high - eta) - cdf(low - eta)."""
        result, laws = np.empty(len(eta)), self._laws(np.arange(len(eta)))
        for some in self._blocks(len(eta)):
            z, weights = self._nodes.padded(laws[some])
            ends = np.broadcast_arrays(
                high[some, None], low[some, None], eta[some, None] + self.sd * z
            )
            log_p = links.terms(self.link, *(np.ravel(end) for end in ends)).log_p
            with np.errstate(divide="ignore"):
                log_p = log_p.reshape(ends[0].shape) + np.log(weights)
            result[some] = np.logaddexp.reduce(log_p, axis=1)
        return result

    def pivot(self, Z: MaybeSparse, rows: Ints, t: Floats) -> tuple[Floats, Ints, Floats]:
        """As the band sees it at t, answer i rests on cut - x[which[i]] border, and on an effect
        whose own variance is doubt[which[i]]. Return x, which and doubt."""
        if self._codes is not None and self._effects is not None:
            effects = self._effects()
            x = effects.loadings[self._codes]
            x[:, : Z.shape[1]] += dense(Z)
            return x, rows, effects.doubt[self._codes]
        density, drift = self.density(t, rows), np.zeros(len(rows))
        np.divide(self.by_sd(t, rows), density, out=drift, where=density > 0)
        which = np.arange(len(rows), dtype=np.int64)
        return _beside(Z[rows], -drift), which, np.zeros(len(rows))

    def on_border(self, x: MaybeSparse, s: Floats, w: MaybeSparse) -> tuple[Floats, MaybeSparse]:
        """Answers that fall by x d(beta), and by w (q, m) times the changes in the new rows'
        effects, and rise by s d(sd): their x for the whole border, and their loadings on what is
        not known of each group's effect, in units of its standard deviation."""
        x = _beside(x, -s)
        if self._codes is None or self._effects is None:
            return x, None
        effects = self._effects()
        by_group = w @ one_hot(self._codes, len(effects.doubt))
        whole = by_group @ effects.loadings
        whole[:, : x.shape[1]] += x
        return whole, (by_group * np.sqrt(effects.doubt)).tocsr()

    def _laws(self, rows: Ints) -> Ints:
        return np.zeros(len(rows), np.int64) if self._codes is None else self._codes[rows]

    def _blocks(self, count: int) -> list[slice]:
        size = max(1, _BLOCK * len(self._nodes.start) // len(self._nodes.weights))
        return [slice(start, start + size) for start in range(0, count, size)]

    def _probability(self, tail: Callable[[str, Any], Floats], t: Any, rows: Any) -> Floats:
        mean = np.minimum(self._mean(lambda u, z: tail(self.link, u), t, rows), 1.0)
        return np.where(np.isinf(t), np.round(mean), mean)  # the weights' sum is rounded

    def _mean(self, f: Integrand, t: Any, rows: Any) -> Floats:
        """Of f(t - sd z, z), over z."""
        t, rows = np.broadcast_arrays(np.asarray(t, np.float64), rows)
        if self._codes is None and len(self._nodes.weights) > 1 and t.size > _TABLE_FROM:
            return self._from_table(f, t.ravel()).reshape(t.shape)
        return self._summed(f, t.ravel(), self._laws(rows.ravel())).reshape(t.shape)

    def _summed(self, f: Integrand, t: Floats, laws: Ints) -> Floats:
        result = np.empty(len(t))
        for some in self._blocks(len(t)):
            z, weights = self._nodes.padded(laws[some])
            result[some] = (f(t[some, None] - self.sd * z, z) * weights).sum(axis=1)
        return result

    def _from_table(self, f: Integrand, t: Floats) -> Floats:
        """The population's law is smooth, so quintics through a table give it to about 1e-11, at a
        small part of the cost. Its far tails are summed, to keep their relative accuracy."""
        step, half = max(self.sd, 1.0) / 48, 1000
        table = self._summed(f, step * np.arange(-half, half + 1), np.zeros(2 * half + 1, np.int64))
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
        result[far] = self._summed(f, t[far], np.zeros(len(far), np.int64))
        return result
