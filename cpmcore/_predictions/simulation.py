"""Outcomes drawn from the fit: a latent value for each row, and the category in which it falls."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from cpmcore import _censoring as censoring
from cpmcore._columns import as_labels, has_rows, require_same_order
from cpmcore._core import links
from cpmcore._core.problem import Problem
from cpmcore._covariance import row_dots
from cpmcore._errors import InputError, listed
from cpmcore._model import Model
from cpmcore._model.at_risk import MIRRORED
from cpmcore._outcome import Anchors, Outcome
from cpmcore._predictions.laws import Scaled
from cpmcore._predictions.newrows import About, NewRows, as_frame
from cpmcore._predictions.results import rows_with_results
from cpmcore._typing import Bools, Floats, Ints

if TYPE_CHECKING:
    from cpmcore._groups.posteriors import Posteriors


class Stretch(NamedTuple):
    """A range of the outcome for each row, and whether each end belongs to it."""

    low: Floats
    high: Floats
    has_low: Bools
    has_high: Bools

    @classmethod
    def anywhere(cls, n: int) -> Stretch:
        return cls(np.full(n, -np.inf), np.full(n, np.inf), *np.zeros((2, n), bool))

    @classmethod
    def of_results(cls, y: Outcome) -> Stretch:
        """A missing result may lie anywhere."""
        low, high = np.fmax(y.low, -np.inf), np.fmin(y.high, np.inf)
        return cls(low, high, y.inclusive | ~y.above, y.inclusive | ~(y.below | y.between))

    @classmethod
    def of_categories(cls, anchors: Anchors, j: Ints) -> Stretch:
        ends, closed = np.tile(anchors.values[j], (2, 1)), np.ones((2, len(j)), bool)
        wide = anchors.wide_index(j)
        rows = np.flatnonzero(wide >= 0)
        ends[:, rows], closed[:, rows] = anchors.ends[wide[rows]].T, anchors.closed[wide[rows]].T
        return cls(*ends, *closed)

    def within(self, other: Stretch) -> Stretch:
        low, high = np.maximum(self.low, other.low), np.minimum(self.high, other.high)
        has_low = (self.has_low | (self.low < low)) & (other.has_low | (other.low < low))
        has_high = (self.has_high | (high < self.high)) & (other.has_high | (high < other.high))
        return Stretch(low, high, has_low, has_high)

    def outcome(self, anchors: Anchors) -> Outcome:
        """An outcome has one form for all ranges with two ends, which is [low, high)."""
        under, over = np.isinf(self.low), np.isinf(self.high)
        between = censoring.is_under(self.low, self.high) & ~under & ~over
        if anchors.discrete and (between & (self.has_high | (anchors.levels is not None))).any():
            raise InputError(
                "simulate cannot write a draw that lies in a run of levels which the fit does not "
                f"tell apart: {listed(anchors.wide_labels())}. Merge those levels, and fit again."
            )
        kind = np.select(
            [under & self.has_high, under, over & self.has_low, over, between],
            [
                censoring.AT_MOST,
                censoring.BELOW,
                censoring.AT_LEAST,
                censoring.ABOVE,
                censoring.BETWEEN,
            ],
            censoring.MEASURED,
        ).astype(np.int8)
        high = np.where(between, self.high, np.nan) if between.any() else None
        values = np.where(under, self.high, self.low)
        return Outcome._of(values, kind, high, anchors.levels, anchors.discrete)


def simulate(model: Model, new: Any, about: About, within: Any, seed: Any) -> Outcome:
    labels = about.groups
    if shared := model.groups is not None and about.given == "population":
        require_same_order(new=new, groups=labels)
        about = about._replace(groups=None)  # they are new groups
    if within is None:
        rows, known = NewRows.of(model, new, about), None
    else:
        rows, known = rows_with_results(model, new, about, {"within": within})
    rng, eta = np.random.default_rng(seed), rows.eta
    if model.groups is not None and rows.W is not None:
        codes = _new_groups(model, new, labels, len(rows)) if shared else rows.group
        assert codes is not None
        z = _effects(rows, codes, known if shared else None, rng)
        eta = eta + row_dots(rows.W @ model.groups.findings.L, z[codes])
    spread = (
        rows.law.spread
        if model.groups is None and isinstance(rows.law, Scaled)
        else np.ones(len(rows))
    )

    found, u = Stretch.anywhere(len(rows)), rng.random(len(rows))
    for own, stratum, _ in rows.chains():
        anchors, cut = stratum.anchors, stratum.cut
        first, last = np.zeros(len(own), np.int64), np.full(len(own), len(anchors) - 1)
        if known is not None:
            first, last = anchors.overlaps(known[own])
            drawn = first <= last  # the rest stay as they are
            own, first, last = own[drawn], first[drawn], last[drawn]
        low, high = (cut[np.array([first, last + 1])] - eta[own]) / spread[own]
        error = spread[own] * _truncated(model.link, low, high, u[own])
        category = (cut.searchsorted(eta[own] + error) - 1).clip(first, last)
        for column, values in zip(found, Stretch.of_categories(anchors, category), strict=True):
            column[own] = values
    if known is not None:
        given = Stretch.of_results(known)
        measured = given.low == given.high
        found.low[measured], found.high[measured] = -np.inf, np.inf  # not even a tie moves them
        found = found.within(given)
    return found.outcome(model.chains[0])


def _truncated(link: str, low: Floats, high: Floats, u: Floats) -> Floats:
    """The share u of the way through the link's law between two ends, from the nearer tail."""
    F, S = links.cdf(link, np.array([low, high])), links.survival(link, np.array([low, high]))
    under, over = F[0] + u * (F[1] - F[0]), S[1] + (1 - u) * (S[0] - S[1])
    tail = np.minimum(under, over).clip(1e-300)
    rising, falling = links.quantile(link, tail), -links.quantile(MIRRORED.get(link, link), tail)
    return np.where(under < over, rising, falling)


def _new_groups(model: Model, new: Any, labels: Any, n: int) -> Ints:
    """As 0, 1, 2, ... Rows without labels are each a group of their own."""
    frame, column, name = as_frame(new, "new"), model.design.groups_name, "groups"
    if labels is None and frame is not None and column is not None and column in frame:
        labels, name = frame.column(column), f"Column {column!r} of new"
    if labels is None:
        return np.arange(n, dtype=np.int64)
    if has_rows(labels) is None:
        return np.zeros(n, np.int64)
    return np.unique(as_labels(labels, name, n).codes, return_inverse=True)[1].astype(np.int64)


def _effects(rows: NewRows, codes: Ints, known: Outcome | None, rng: np.random.Generator) -> Floats:
    """(groups, d): a draw of z for each. A new group's is normal, given any `known` results."""
    assert rows.model.groups is not None
    findings = rows.model.groups.findings
    if rows.group is None and (known is None or not len(rows)):
        return rng.standard_normal((codes.max(initial=0) + 1, len(findings.L)))
    nodes = findings.posteriors if known is None else _posteriors(rows, codes, known, findings.L)
    total, bounds = np.append(0, np.cumsum(nodes.weights)), nodes.bounds()
    share = total[bounds[:-1]] + rng.random(len(nodes.first)) * np.diff(total[bounds])
    node = (total.searchsorted(share, "right") - 1).clip(bounds[:-1], bounds[1:] - 1) - bounds[:-1]
    places = np.column_stack(np.divmod(node, nodes.counts[:, 0])[::-1])[:, : len(findings.L)]
    z = nodes.first + np.einsum("ga,gab->gb", places, nodes.steps)
    if np.isnan(z).any():
        raise InputError("simulate finds no effects that make some group's results possible.")
    return z


def _posteriors(rows: NewRows, codes: Ints, known: Outcome, L: Floats) -> Posteriors:
    """Of new groups. Only the cuts that bound their results matter, and those make one chain."""
    from cpmcore._groups.curvature import Likelihood, Point
    from cpmcore._groups.effects import Members
    from cpmcore._groups.posteriors import Posteriors

    assert rows.W is not None
    ends = np.empty((2, len(rows)))
    for own, stratum, _ in rows.chains():
        first, last = stratum.anchors.ranges(known[own])
        ends[:, own] = stratum.cut[first], stratum.cut[last + 1]
    cut = np.union1d(ends, [-np.inf, 0.0, np.inf])
    low, high = cut.searchsorted(ends).astype(np.int64)
    no_columns = np.empty((len(rows), 0))
    problem = Problem(rows.model.link, len(cut) - 1, low, high - 1, no_columns, offset=rows.eta)
    members = Members(codes, rows.W[:, 1].copy() if len(L) == 2 else None)
    return Posteriors.of(Likelihood(problem, members, 1, weights=True), Point(cut, np.empty(0), L))
