"""The law of a new row's latent outcome less its eta: P(Y <= a_j) is `law.cdf(cut[j] - eta)`.

Scale effects and a random slope both give each row a *spread* of its own. It is the factor on the
link's error in the one, and the standard deviation of the random effects in the other. A law says
how its CDF changes with that spread, and how the spread changes with the border after the slopes.
That is all that the delta method needs to know of either.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from cpmcore._core import links
from cpmcore._typing import Floats, Ints, MaybeSparse


class Law:
    """The link's own. `rows` says whose each value of t is, and is broadcast against it."""

    spread: Floats | None = None  # (m,), where the rows have their own
    by_border: Floats | None = None  # (m, k): the spread's gradient, in what follows the slopes
    z: Floats | None = None  # (m, k): the columns of any scale effects
    n_shifts = 1  # the most that `shifts` gives a row

    def __init__(self, link: str) -> None:
        self.link = link

    @property
    def band(self) -> Law:
        """The law from which intervals are made."""
        return self

    @property
    def common(self) -> Law | None:
        """The law that all the rows share, up to their `shifts`. None if there is no such law."""
        return self

    def shifts(self, rows: Ints) -> tuple[Floats, Floats, Floats]:
        """Each (rows, Q): what a row may add to its eta, with what chances, and the derivatives of
        those additions by its spread."""
        return np.zeros((len(rows), 1)), np.ones((len(rows), 1)), np.zeros((len(rows), 1))

    def cdf(self, t: Floats, rows: Any) -> Floats:
        return links.cdf(self.link, t)

    def survival(self, t: Floats, rows: Any) -> Floats:
        return links.survival(self.link, t)

    def density(self, t: Floats, rows: Any) -> Floats:
        return links.density(self.link, t)

    def by_spread(self, t: Floats, rows: Any) -> Floats:
        """The derivative of the CDF."""
        return np.zeros(np.shape(t))

    def quantile(self, p: Floats, rows: Any) -> Floats:
        return links.quantile(self.link, p)

    def log_p(self, high: Floats, low: Floats, eta: Floats) -> Floats:
        """For each new row, the log of cdf(high - eta) - cdf(low - eta)."""
        return links.terms(self.link, high, low, eta).log_p.copy()

    def drift(self, t: Floats, rows: Ints) -> Floats:
        """How fast the quantile that lies at t rises with the spread."""
        density = self.density(t, rows)
        return np.divide(-self.by_spread(t, rows), density, out=0 * density, where=density > 0)

    def pivot(self, Z: MaybeSparse, rows: Ints, t: Floats) -> tuple[MaybeSparse, Ints, Floats]:
        """As the band sees it at t, answer i rests on cut - x[which[i]] border, and on an effect
        whose own variance is doubt[which[i]]. Return x, which and doubt."""
        if self.by_border is None:
            return Z, rows, np.zeros(Z.shape[0])
        x = beside(Z[rows], self.drift(t, rows)[:, None] * self.by_border[rows])
        return x, np.arange(len(rows), dtype=np.int64), np.zeros(len(rows))

    def on_border(
        self, x: MaybeSparse, s: Floats, w: MaybeSparse
    ) -> tuple[MaybeSparse, MaybeSparse | None]:
        """For one answer, or one for each row. They fall by x d(beta), and by w (answers, m) times
        the changes in the rows' effects, and rise by s (m,) times those in the rows' spreads.

        Return their x for the whole border, and their loadings on what is not known of each
        group's effects, in units of its standard deviation."""
        if self.by_border is None:
            return x, None
        further = s[None] @ self.by_border if x.shape[0] == 1 else s[:, None] * self.by_border
        return beside(x, -further), None


class Scaled(Law):
    """The link's error times exp(z gamma)."""

    spread: Floats

    def __init__(self, link: str, z: Floats, spread: Floats) -> None:
        self.link, self.z, self.spread, self.by_border = link, z, spread, spread[:, None] * z

    @property
    def common(self) -> None:
        return None

    def cdf(self, t: Floats, rows: Any) -> Floats:
        return links.cdf(self.link, t / self.spread[rows])

    def survival(self, t: Floats, rows: Any) -> Floats:
        return links.survival(self.link, t / self.spread[rows])

    def density(self, t: Floats, rows: Any) -> Floats:
        return links.density(self.link, t / self.spread[rows]) / self.spread[rows]

    def by_spread(self, t: Floats, rows: Any) -> Floats:
        return -self.drift(t, rows) * self.density(t, rows)

    def quantile(self, p: Floats, rows: Any) -> Floats:
        return links.quantile(self.link, p) * self.spread[rows]

    def log_p(self, high: Floats, low: Floats, eta: Floats) -> Floats:
        return super().log_p(high / self.spread, low / self.spread, eta / self.spread)

    def drift(self, t: Floats, rows: Ints) -> Floats:
        return np.where(np.isinf(t), 0.0, t) / self.spread[rows]


def beside(x: MaybeSparse, columns: Floats) -> MaybeSparse:
    if isinstance(x, np.ndarray):
        return np.hstack([x, columns])
    from scipy.sparse import csr_array, hstack

    return csr_array(hstack([x, csr_array(columns)], "csr"))
