"""Wald, likelihood-ratio and score tests that slopes are zero."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import partial
from itertools import chain
from typing import TYPE_CHECKING, Any

import numpy as np

from cpmcore import _progress as progress
from cpmcore import _tidy as tidy
from cpmcore._columns import require_choice
from cpmcore._core import identification
from cpmcore._core.problem import Problem
from cpmcore._errors import InferenceWarning, InputError, listed, warn
from cpmcore._hypotheses import anova_table, refits, score_test, small_samples
from cpmcore._hypotheses.projection import Projection, column_blocks
from cpmcore._hypotheses.refits import likelihood_sample, supremum, twice_the_gain
from cpmcore._hypotheses.robust_scores import RobustLaw
from cpmcore._model import Model
from cpmcore._solver import maximize
from cpmcore._typing import Bools, Floats, Ints

if TYPE_CHECKING:
    import pandas as pd


def anova(model: Model, test: str, nonlinear: bool, by: str = "term") -> pd.DataFrame:
    require_choice(test, "test", ("lr", "wald", "score"))
    return anova_table.table(model.design, nonlinear, by, partial(_tests, model, test))


def overall(model: Model) -> tuple[str, dict[str, Any]]:
    """The name of the summary's test that all slopes are zero, and its columns, of one row."""
    p = len(model.effects)
    if model.robust or model.penalty is not None:
        if model.fault is not None:
            raise InputError("A Wald test needs a fit that converged.")
        return "Wald", _tests(model, "wald", [range(p)])
    if model.fault is not None:
        likelihood_sample(model, "A likelihood-ratio test")
    return "LR", tidy.chi_squared_columns([p], [twice_the_gain(supremum(model), model.loglik_null)])


def _tests(model: Model, test: str, sets: Sequence[Sequence[int]]) -> dict[str, Any]:
    if test == "wald":
        if refits.separated(model):
            warn(f"These Wald tests cannot be trusted. {model.fault}", InferenceWarning)
        found = [wald(model, columns) if len(columns) else np.nan for columns in sets]
        return tidy.wald_test_columns(model, sets, found)
    if test == "score":
        refits.require_no_groups(model, "anova(test='score')", "Use test='lr' or test='wald'.")
        score_test.scored_sample(model, "A score test")
        statistic = partial(_score, model)
    else:
        likelihood_sample(model, "A likelihood-ratio test")
        statistic = partial(_ratio, model, supremum(model))
        _caution(model, map(len, sets))
    found = progress.mapped(lambda own: statistic(own) if len(own) else np.nan, sets, "test")
    return tidy.chi_squared_columns(list(map(len, sets)), found)


def _ratio(model: Model, top: float, columns: Sequence[int]) -> float:
    without = model.rows("A refit").unreduced.keep_columns(_others(model, columns))
    return twice_the_gain(top, supremum(model, without))


def _caution(model: Model, dfs: Iterable[int]) -> None:
    has_score_tests = model.groups is None and model.scale_effects is None
    remedy = "Use anova(test='score')." if has_score_tests else "Fit fewer slopes."
    small_samples.caution(model, dfs, "likelihood-ratio tests reject too often", remedy)


def _others(model: Model, columns: Sequence[int]) -> Ints:
    return np.delete(np.arange(len(model.effects)), columns)


def require_enough_clusters(model: Model, df: int) -> None:
    # The clusters' scores sum to zero, so their covariance has rank one less than their number.
    if model.n_clusters is not None and df >= model.n_clusters:
        raise InputError(
            f"A joint test of {df} slopes needs more than {df} clusters, "
            f"and there are {model.n_clusters}."
        )


def wald(model: Model, columns: Sequence[int]) -> float:
    require_enough_clusters(model, len(columns))
    beta, cov = model.effects[columns], model.effect_cov[np.ix_(columns, columns)]
    if not np.isfinite(cov).all():
        return np.nan
    if model.robust:  # against the model's own covariance, in whose units it should be near 1
        root = np.linalg.cholesky(model.effect_bread[np.ix_(columns, columns)])
        ratios = np.linalg.eigvalsh(np.linalg.solve(root, np.linalg.solve(root, cov).T))
        if ratios[0] <= 1e-10 * ratios[-1]:
            names = listed([model.design.effect_names[k] for k in columns])
            raise InputError(
                f"The robust covariance of {names} is singular: too few clusters vary."
            )
    return float(beta @ np.linalg.solve(cov, beta))


def _score(model: Model, columns: Sequence[int]) -> float:
    """At the fit without `columns`: the Newton decrement of the whole model, or what the
    saddlepoint or robust errors make of it."""
    require_enough_clusters(model, len(columns))
    sample, others = model.rows("A score test"), _others(model, columns)
    rest = refits.solvable(model, sample.unreduced.keep_columns(others))
    if rest is None or (null := sample.refit(rest.problem)) is None:
        return np.nan
    rows = np.arange(model.n_obs)[rest.rows]
    rows = rows if null.rows is None else rows[null.rows]
    whole, fit = sample.unreduced.take(rows), score_test.fitted(null.problem, *null.solution[:2])
    if sample.cluster is not None and len(np.unique(sample.cluster[rows])) <= len(columns):
        return np.nan  # the other clusters lie wholly past a limit
    law = score_test.law_at(fit, model, rows)
    if len(columns) == 1:
        scorer = score_test.Scorer(fit, law, np.arange(len(rows)))
        return float(scorer(whole.column(columns[0])[:, None]).statistic[0])

    kept = np.union1d(others[rest.columns], columns)
    both = whole.keep_columns(kept)
    wider = null.problem._replace(X=both.X, factor=both.factor)
    if identification.collinear_groups(wider):
        return np.nan
    G = whole.keep_columns(np.sort(columns)).matrix()
    if isinstance(law, RobustLaw):
        return law.joint_test(G)
    beta = np.zeros(len(kept))
    beta[~np.isin(kept, columns)] = fit.beta
    return law.joint_test(G, maximize(wider, fit.cut.copy(), beta, 0).decrement)


def nested(one: Model, other: Model) -> pd.Series:
    small, large = sorted((one, other), key=lambda m: (len(m.effects), _random_parameters(m)))
    a, b = _same_rows(small, large)
    offsets = a.eta(np.zeros(len(small.beta))) - b.eta(np.zeros(len(large.beta)))
    span = Projection(b, np.ones(len(offsets)))
    wanted = chain(column_blocks(a.matrix()), [offsets[:, None]])
    outside = np.concatenate([_outside(span, columns) for columns in wanted])
    if outside.any():
        names = listed(np.array([*small.design.names, "the offset"])[outside])
        raise InputError(f"The fits are not nested: the larger cannot reproduce {names}.")

    _require_nested_spreads(small, a, b)
    random = _random_parameters(large) - _random_parameters(small)
    df = len(large.effects) - len(small.effects) + random
    if df == 0:
        raise InputError("The fits are the same model, so there is nothing to test.")
    _caution(large, [df - random])
    statistic = twice_the_gain(supremum(large), supremum(small))
    table = tidy.chi_squared_columns([df], [statistic])
    if random:  # a variance of zero is on the boundary, so half the time it gains nothing
        fewer = tidy.chi_squared_columns(df - 1, statistic)["p_value"] if df > 1 else statistic == 0
        table["p_value"] = (table["p_value"] + fewer) / 2
    return tidy.frame(table).iloc[0].rename(None)


def _random_parameters(model: Model) -> int:
    return 0 if model.groups is None else model.groups.n_parameters


def _require_nested_spreads(small: Model, a: Problem, b: Problem) -> None:
    """A common factor of all the spreads is free, unless the larger fit has an offset."""
    if a.spread is None:
        return
    wanted, ones = a.spread.Z, np.ones((len(a.first), int(b.offset is None)))
    span = ones if b.spread is None else np.column_stack([b.spread.Z, ones])
    misfit = np.linalg.norm(wanted - span @ np.linalg.lstsq(span, wanted, rcond=None)[0], axis=0)
    if (outside := misfit > 1e-7 * np.linalg.norm(wanted - wanted.mean(axis=0), axis=0)).any():
        names = listed(np.array(small.design.effect_names[len(small.beta) :])[outside])
        raise InputError(f"The fits are not nested: the larger cannot reproduce {names}.")


def _outside(span: Projection, columns: Floats) -> Bools:
    size = np.linalg.norm(identification.centred(columns, span.weights, span.stratum), axis=0)
    for _ in range(2):  # a second fit removes the first's rounding
        columns = span.residuals(columns)
        if not (outside := np.linalg.norm(columns, axis=0) > 1e-7 * np.maximum(size, 1.0)).any():
            break
    return outside


def _same_rows(small: Model, large: Model) -> tuple[Problem, Problem]:
    """Both fits' problems, in the caller's order of rows, if only their slopes tell them apart, or
    random effects in the larger."""
    samples = [likelihood_sample(model, "A likelihood-ratio test") for model in (small, large)]
    if small.link != large.link:
        raise InputError("Fits with different links are not nested. Use compare_links().")
    orders = [np.argsort(sample.rows) for sample in samples]
    a, b = (s.unreduced.take(order) for s, order in zip(samples, orders, strict=True))
    strata = a.stratum_of(a.first), b.stratum_of(b.first)
    if len(a.bounds()) != len(b.bounds()) or (len(a.X) == len(b.X) and not _alike(*strata)):
        raise InputError(
            "Fits with and without strata, or with different strata, have different anchors, so "
            "their likelihoods do not compare. Use check_slopes() on the fit without them."
        )
    own = [
        (p.first - p.bounds()[stratum], p.last - p.first, p.row_weights())
        for p, stratum in zip((a, b), strata, strict=True)
    ]
    if not all(map(np.array_equal, *own)):
        counts = (
            f" They have {small.n_obs:,} and {large.n_obs:,} rows; drop incomplete rows before "
            "fitting either."
        )
        raise InputError(
            "The fits must have the same rows, outcome and weights, in the same order."
            + (counts if small.n_obs != large.n_obs else "")
        )
    inner, outer = (None if m.groups is None else m.groups.codes for m in (small, large))
    if inner is not None and (outer is None or not _alike(inner[orders[0]], outer[orders[1]])):
        raise InputError(
            "The fits are not nested: the one with more slopes lacks the other's random intercept."
        )
    if small.groups and large.groups and not large.groups.has_slope_of(small.groups, *orders[::-1]):
        raise InputError("The fits are not nested: the larger lacks the other's random slope.")
    return a, b


def _alike(a: Ints, b: Ints) -> bool:
    """Whether two sets of codes group the rows in the same way."""
    return len(np.unique(a * (b.max() + 1) + b)) == len(np.unique(a)) == len(np.unique(b))
