"""Score tests of candidate columns, each added alone to one fit.

A candidate g has the score sum(g_eta g). Its information is sum(e g^2), less what the cuts explain,
less what the slopes explain. All three are sums over rows, so no candidate needs a refit.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cpmcore._columns import aligned
from cpmcore._core.information import Information, Springs, at_cuts, at_tops
from cpmcore._core.problem import Problem
from cpmcore._covariance import RowDerivatives, blocks
from cpmcore._covariance.arrays import BLOCK, one_hot
from cpmcore._covariance.sandwich import Robust
from cpmcore._errors import InputError
from cpmcore._hypotheses import candidates, refits, robust_scores, saddlepoint
from cpmcore._hypotheses.robust_scores import RobustLaw
from cpmcore._hypotheses.saddlepoint import ScoreLaw
from cpmcore._model import Model, Sample
from cpmcore._solver import maximize
from cpmcore._typing import Array, Floats, Ints

_WIDEST = 96  # columns that the kernel can keep in the first-level cache

STATUSES = ("ok", "missing or infinite values", "no information")


class Scores(NamedTuple):
    """By candidate. The numbers are NaN unless the status is 0."""

    estimate: Floats
    std_error: Floats
    statistic: Floats
    status: Ints  # among STATUSES


def scored_sample(model: Model, purpose: str) -> Sample:
    """The rows of a fit, if it has score tests."""
    if model.penalty is not None:
        raise InputError(f"{purpose} is not valid with a penalty. Use anova(test='wald').")
    if model.fault is not None and not refits.separated(model):
        raise InputError(f"{purpose} needs a fit that converged. {model.fault}")
    sample = model.rows(purpose)
    if isinstance(model.covariance, Robust) and model.fault is None:
        robust_scores.caution(model.covariance, "row" if sample.cluster is None else "cluster")
    return sample


def fitted(problem: Problem, cut: Floats, beta: Floats) -> RowDerivatives:
    """The solver's own V is from before its last step, and would leave a copy of a covariate some
    information of its own."""
    return RowDerivatives(problem, cut, beta, maximize(problem, cut.copy(), beta, 0).beta_cov)


def law_at(fit: RowDerivatives, model: Model, rows: Ints) -> ScoreLaw | RobustLaw:
    """The law of scores at a fit to these `rows` of the model's, with its kind of errors."""
    errors = model.covariance
    if not isinstance(errors, Robust):
        return ScoreLaw(fit.problem, fit.terms.g_eta)
    units = rows if errors.clusters is None else errors.clusters[rows]
    units = np.unique(units, return_inverse=True)[1].astype(np.int64)
    return RobustLaw(type(errors)(fit, fit.problem.bounds(), units))


class Scorer:
    """A fit's side of those sums. `rows` gives the row of G that each of the fit's rows is."""

    def __init__(self, fit: RowDerivatives, law: ScoreLaw | RobustLaw, rows: Ints) -> None:
        problem, terms, factor = fit.problem, fit.terms, fit.problem.factor
        A = Information(Springs.of(problem, terms))
        self.rows, self.up, self.per_pivot = rows.astype(np.int64), A.up, A.per_pivot
        self.law, self.row_weights = law, problem.row_weights()
        informative, chain = problem.informative(), ~problem.spans()
        self.tops = problem.tops().astype(np.int64) * informative
        e_at_tops = at_tops(problem, terms.e_low * chain, terms.e_high * chain)
        e = terms.e_low + terms.e_high
        self.springs = np.column_stack([*e_at_tops, e, self.row_weights * informative])

        # Each row's score, and its tie to each dense column when the cuts are free to follow.
        M = A.solve(at_cuts(problem, terms.e_low, terms.e_high, problem.X))
        ties = terms.e_low[:, None] * (problem.X - M[problem.first])
        ties += terms.e_high[:, None] * (problem.X - M[problem.last + 1])
        self.weights = np.ascontiguousarray(np.vstack([terms.g_eta, ties.T]))
        self.codes, self.n_levels, self.width = np.empty(0, np.int64), 0, _WIDEST
        self.V = fit.V
        if factor is not None:  # its ties come after those, the reference level's first
            self.codes, self.n_levels = factor.codes, factor.n_columns + 1
            self.width = int(np.clip(BLOCK // len(A.up) // 8 * 8, 16, _WIDEST))
            p = problem.X.shape[1]
            places = np.r_[: factor.at, p + 1 : p + self.n_levels, factor.at : p]
            self.V = np.zeros((p + self.n_levels,) * 2)
            self.V[np.ix_(places, places)] = fit.V
        self.joints = None
        if len(A.joints):
            at_joints = A.by_joint(problem, terms.e_low, terms.e_high).T.tocsr()
            by_level = factor and (at_joints @ one_hot(self.codes, self.n_levels)).T
            self.joints = A.R_inverse, at_joints, by_level

    def __call__(self, G: Array) -> Scores:
        G = G.view(np.uint8) if G.dtype == bool else G
        G = aligned(G) if G.dtype in candidates.DTYPES else G.astype(np.float64)
        # The median of a few rows: the common value, if a candidate is rare.
        base = np.sort(G[self.rows[np.linspace(0, len(self.rows) - 1, 9).astype(int)]], axis=0)[4]
        with np.errstate(invalid="ignore", over="ignore", divide="ignore"):
            score, information, squares, cubes = self._sums(G, base.astype(np.float64))
            faults = [~np.isfinite(cubes), ~(np.abs(information) > 1e-10 * np.abs(squares))]
            status = np.select(faults, [1, 2], 0)
            information[(status != 0) | (information < 0)] = np.nan  # the cauchit's can be negative
            estimate = score / information
            found = Scores(estimate, information**-0.5, score * estimate, status)
            if isinstance(self.law, RobustLaw):
                self._make_robust(found, self.law, G, base, score)
            else:
                self._mend_tails(found, self.law, G, base, score, cubes)
        return found

    def _mend_tails(
        self, found: Scores, law: ScoreLaw, G: Array, base: Array, score: Floats, cubes: Floats
    ) -> None:
        estimate, error, statistic, status = found
        skewness = law.third_moment * cubes * error**3
        checked = np.flatnonzero((status == 0) & saddlepoint.in_doubt(statistic, 1, skewness))
        if len(checked):
            saddle, variance = law.test(G[:, checked].take(self.rows, 0), base[checked])
            moved = saddlepoint.overrules(saddle, statistic[checked])
            k, saddle, variance = checked[moved], saddle[moved], variance[moved]
            statistic[k], estimate[k] = saddle, score[k] / variance
            error[k] = np.where(saddle > 0, np.abs(estimate[k]) / saddle**0.5, variance**-0.5)

    def _make_robust(
        self, found: Scores, law: RobustLaw, G: Array, base: Array, score: Floats
    ) -> None:
        estimate, error, statistic, status = found
        tested = np.flatnonzero(status == 0)
        for k in (tested[some] for some in blocks(len(tested), 2 * len(self.rows))):
            g = np.subtract(G[:, k].take(self.rows, 0), base[k], dtype=np.float64, order="C")
            variance, information = law.variances(g, score[k]), error[k] ** -2
            if (negative := np.isnan(information)).any():
                rest = law.projection.residuals(g[:, negative])
                information[negative] = law.projection.weights @ rest**2
            estimate[k], error[k] = score[k] / information, variance**0.5 / information
            statistic[k] = score[k] ** 2 / variance

    def _sums(self, G: Array, base: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """Each candidate's score and information, its sum(e g^2), and its sum(w |g|^3)."""
        fit = self.rows, self.tops, self.springs, self.weights, self.up, self.per_pivot
        factor = self.codes, self.n_levels
        parts = (slice(start, start + self.width) for start in range(0, G.shape[1], self.width))
        sums = np.hstack([candidates.sums(G[:, k], base[k], *fit, *factor) for k in parts])
        (squares, cubes, by_cuts, score), ties = sums[:4], sums[4:]
        if self.joints is not None:
            R_inverse, at_joints, by_level = self.joints
            pushes = at_joints @ (G[self.rows] - base)
            moves = R_inverse @ pushes
            by_cuts += (moves * pushes).sum(axis=0)
            if self.n_levels:
                ties[-self.n_levels :] -= by_level @ moves
        return score, squares - by_cuts - ((self.V @ ties) * ties).sum(axis=0), squares, cubes
