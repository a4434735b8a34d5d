"""Score tests with robust errors: a score's variance is the sum of its units' squares.

A unit's score for a new column is taken net of what the intercepts and slopes would absorb, so the
statistic is U' inverse(u'u) U, where u has a row for each unit (Boos, 1992). It cannot exceed the
number of units that carry the column, and so is safe where their scores are large.

It fails where they are small. Twenty carriers under the limit have twenty scores that are slight
and all alike, which gives 20 however often that happens by chance. So where skewness could matter,
the variance in each direction is raised to a *working* one. That takes each row's variance from its
information and its weight, and gives all the pairs of rows within a unit one correlation.
"""

from __future__ import annotations

import numpy as np

from cpmcore._core.information import at_cuts
from cpmcore._covariance import by_unit
from cpmcore._covariance.arrays import one_hot
from cpmcore._covariance.sandwich import Robust
from cpmcore._errors import InferenceWarning, warn
from cpmcore._hypotheses import saddlepoint
from cpmcore._hypotheses.projection import Projection, column_blocks
from cpmcore._typing import Floats, MaybeSparse

_MOST_FITTED = 0.15  # with this share of its variance gone, a 5% test rejects 7%


class RobustLaw:
    """The distribution of scores at a fit, by its robust `covariance`. Arrays go by its rows."""

    def __init__(self, covariance: Robust) -> None:
        self.scores, self.inverse = covariance.held_out, covariance.fit.inverse
        self.g_eta, self.units = covariance.scores.terms.g_eta, self.scores.units
        problem, terms = self.scores.problem, self.scores.terms
        self.e, weights = terms.e_low + terms.e_high, problem.row_weights()
        self.projection = Projection(problem, np.abs(self.e))

        self.size = np.sqrt(np.abs(self.e) * weights)  # of a row's score, but for a common factor
        own, shared = np.array([self._products(x) for x in (terms.g_eta, self.size)]).T
        variance = own[0] / own[1]
        covariance_of_pairs = shared[0] / shared[1] if shared[1] > 1e-9 * own[1] else 0.0
        self.shared = np.clip(covariance_of_pairs, 0.0, 0.99 * variance)
        self.own = variance - self.shared
        r = np.abs(self.g_eta / weights)
        self.third_moment = (weights @ r**3) * weights.sum() ** 0.5 / (weights @ r**2) ** 1.5

    def _products(self, x: Floats) -> tuple[float, float]:
        """The sum of the rows' squares, and of the products of different rows of one unit."""
        return float(x @ x), float((np.bincount(self.units, x) ** 2).sum() - x @ x)

    def net(self, G: Floats) -> Floats:
        """(units, q): each unit's score for each column, less what the fit would absorb."""
        problem, X, terms, *_ = self.scores
        h, b = at_cuts(problem, -terms.e_low, -terms.e_high, G), X.T @ (self.e[:, None] * G)
        return by_unit(G, self.units, terms.g_eta) - self.scores.along(*self.inverse.times(h, b))

    def _net_transposed(self, values: Floats) -> Floats:
        """(n, q): G' times this is net(G)' values."""
        problem, X, terms, *_ = self.scores
        d_cut, d_beta = self.inverse.times(*self.scores.weighted(values, X.shape[1]))
        found = terms.g_eta[:, None] * values[self.units] - self.e[:, None] * (X @ d_beta)
        found += terms.e_low[:, None] * d_cut[problem.first]
        return found + terms.e_high[:, None] * d_cut[problem.last + 1]

    def _working(self, G: Floats) -> tuple[Floats, Floats]:
        """Each score's working variance, and about the most that its skewness can be. A column that
        is symmetric has none, however skewed the rows' scores are."""
        a = self.size[:, None] * self.projection.residuals(G)
        sums, squares, cubes, sizes = (
            by_unit(x, self.units) for x in (a, a * a, a * a * a, a * a * np.abs(a))
        )
        variances = self.own * squares + self.shared * sums**2
        third = (variances**1.5 * cubes / np.maximum(sizes, 1e-300)).sum(axis=0)
        total = variances.sum(axis=0)
        return total, self.third_moment * np.abs(third) / total**1.5

    def _working_times(self, G: Floats) -> Floats:
        """(n, q): H' times this is the working covariance of the scores of H and of G."""
        a = self.size[:, None] * self.projection.residuals(G)
        x = self.size[:, None] * (self.own * a + self.shared * by_unit(a, self.units)[self.units])
        return x - self.projection.weights[:, None] * self.projection.fitted(x)

    def variances(self, G: Floats, score: Floats) -> Floats:
        """The variance by which to test each column's score alone."""
        u = self.net(G)
        variance = np.einsum("gq,gq->q", u, u)
        k = np.flatnonzero(saddlepoint.in_doubt(score**2 / variance, 1, np.inf))
        if len(k):
            (total, skewness), usual = self._working(G[:, k]), score[k] ** 2 / variance[k]
            raised = saddlepoint.in_doubt(usual, 1, skewness)
            raised &= saddlepoint.overrules(score[k] ** 2 / total, usual)
            variance[k[raised]] = total[raised]
        return variance

    def joint_test(self, G: MaybeSparse) -> float:
        working = np.hstack([G.T @ self._working_times(g) for g in column_blocks(G)])
        turn = np.linalg.inv(np.linalg.cholesky(working)).T  # to columns whose working one is I
        parts, skewness = [], 0.0
        for g in column_blocks(G, turn):
            parts.append(turn.T @ (G.T @ self._net_transposed(self.net(g))))
            skewness = max(skewness, self._working(g)[1].max())
        ratios, vectors = np.linalg.eigh(np.hstack(parts))
        squares = (vectors.T @ (turn.T @ (G.T @ self.g_eta))) ** 2
        usual = float(squares @ (1 / ratios)) if ratios[0] > 1e-10 * ratios[-1] else np.nan
        if not saddlepoint.in_doubt(usual, len(ratios), skewness):
            return usual
        raised = float(squares @ (1 / np.maximum(ratios, 1.0)))
        return raised if saddlepoint.overrules(raised, usual) else usual


def caution(covariance: Robust, unit: str) -> None:
    """Warn if the slopes fit so much of the units' noise that the sandwich's squares are short."""
    scores = covariance.scores
    count = scores.n_units
    if covariance.student or scores.X.shape[1] + len(covariance.bounds) < _MOST_FITTED * count:
        return
    e, members = np.abs(scores.terms.e_low + scores.terms.e_high), one_hot(scores.units, count).T
    fitted = Projection(scores.problem, e).explained(members.tocsr())
    share = np.mean(fitted / np.maximum(members @ e, 1e-300))
    if (
        _MOST_FITTED < share < 0.99
    ):  # with a slope for each unit, only what is within them is tested
        warn(
            f"The model fits {share:.0%} of the noise of its {count:,} {unit}s, so the sandwich's "
            "score tests reject too often. Use cov='jackknife'.",
            InferenceWarning,
        )
