"""From checked arrays to a Model. Everything that fits (fit, cpm, batches) comes through here."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from cpmcore import _faults as faults
from cpmcore import _solver as solver
from cpmcore._columns import (
    Design,
    aligned,
    as_count,
    as_floats,
    require_choice,
    require_finite_columns,
)
from cpmcore._core import start
from cpmcore._core.gather import gather
from cpmcore._core.links import LINKS
from cpmcore._core.problem import Coded, Factor, Problem, Spread, Status
from cpmcore._core.scale_effects import FarOrigin
from cpmcore._errors import InputError, listed
from cpmcore._model import Model, Sample, ScaleEffects, Strata, stratified
from cpmcore._outcome import Anchors, Observations, Outcome, ranges_of
from cpmcore._threads import threads
from cpmcore._typing import Floats, Ints

if TYPE_CHECKING:
    from cpmcore._groups import Groups

_NONE = np.empty((0, 0))  # stands for columns that are not known yet


class Settings(NamedTuple):
    """The options that do not go row by row."""

    link: str
    robust: bool
    penalty: Floats | None  # (p,), on the slopes per standard deviation
    max_iter: int
    n_threads: int | None
    jackknife: bool = False
    counted: bool = False  # as in Model

    @classmethod
    def checked(
        cls, p: int, link: str, cov: Any, cluster: Any, penalty: Any, max_iter: int, n_threads: Any
    ) -> Settings:
        require_choice(link, "link", LINKS)
        if cov is not None:
            require_choice(cov, "cov", ("model", "sandwich", "jackknife"))
        if cov == "model" and cluster is not None:
            raise InputError("cov='model' would ignore cluster=. Leave one of them out.")
        if penalty is not None:
            penalty = as_floats(penalty, "penalty")
            if penalty.shape not in ((), (p,)) or not ((penalty >= 0) & (penalty < np.inf)).all():
                raise InputError(f"penalty must be 0 or more: one number, or {p}, one per column.")
            penalty = np.full(p, penalty) if p and penalty.any() else None
        return cls(
            link,
            cov in ("sandwich", "jackknife") or cluster is not None,
            penalty,
            as_count(max_iter, "max_iter"),
            None if n_threads is None else as_count(n_threads, "n_threads"),
            cov == "jackknife",
            cov == "model",
        )

    @classmethod
    def of(cls, model: Model, n_threads: int | None) -> Settings:
        """Those that would fit this model again."""
        penalty, problem = model.penalty, model.rows("A refit").problem
        if penalty is not None:
            spread = variances(problem.X, problem.weights, problem.factor)
            penalty = np.divide(penalty, spread, out=np.zeros_like(spread), where=spread > 0)
        how = model.jackknife, model.counted
        return cls(model.link, model.robust, penalty, solver.MAX_ITER, n_threads, *how)


class Encoded(NamedTuple):
    """The rows as the solver takes them, and the way back to the caller's."""

    problem: Problem
    categories: Anchors | Strata
    outcome: Outcome  # in the solver's order
    order: Ints  # each row's position in the caller's input
    centre: Floats  # these three as in Model
    scale: Floats
    offset_centre: float | None
    z_scale: Floats  # of the columns of scale effects


def encoded(X: Floats | Coded, rows: Observations, design: Design, settings: Settings) -> Encoded:
    """X may hold only used rows."""
    count, n_input = threads.for_shape(X.shape, settings.n_threads), len(rows.outcome)
    problem, among_used, ordered, categories = _in_order(rows, settings.link, count)
    order = among_used if rows.used is None else rows.used[among_used]
    if rows.scale is not None:
        _require_room_for_scale_effects(rows, settings)
        X = X.written_out() if isinstance(X, Coded) else X
    Z, factor, centre, scale = _sorted_copy(
        X, order if X.shape[0] == n_input else among_used, design, count
    )
    weights = None if rows.weights is None else rows.weights[order]
    offset, offset_centre = None, None
    if rows.offset is not None:
        offset = rows.offset[order]
        offset_centre = float(np.median(offset[:: 1 + len(offset) // 1000]))
        offset -= offset_centre
    penalty = None if settings.penalty is None else settings.penalty * variances(Z, weights, factor)
    problem = Problem(
        settings.link, problem.n_categories, problem.first, problem.last, Z,
        weights, offset, penalty, problem.soft, problem.strata, factor,
    )  # fmt: skip
    z_scale: Floats = _NONE
    if rows.scale is not None and design.scale is not None:
        z, _, z_centre, z_scale = _sorted_copy(
            rows.scale, order if len(rows.scale) == n_input else among_used, design.scale, count
        )
        z += z_centre / z_scale
        penalty = None if penalty is None else np.pad(penalty, (0, len(z_scale)))
        problem = problem._replace(spread=Spread(z), penalty=penalty)
    return Encoded(problem, categories, ordered, order, centre, scale, offset_centre, z_scale)


def _require_room_for_scale_effects(rows: Observations, settings: Settings) -> None:
    if rows.groups is not None:
        raise InputError(
            "Scale effects (scale=) are not offered with random effects (groups=, or (1 | group)). "
            "Use cluster= in their place."
        )
    if settings.jackknife:
        raise InputError(
            "Scale effects (scale=) are not offered with cov='jackknife'. Use cov='sandwich', or "
            "the bootstrap."
        )


def estimate(
    X: Floats | Coded,
    rows: Observations,
    design: Design,
    settings: Settings,
    warm: Model | Floats | None = None,
) -> Model:
    """Fit without warning: the model's `fault` says what went wrong."""
    count, n_input = threads.for_shape(X.shape, settings.n_threads), len(rows.outcome)
    problem, categories, ordered, order, centre, scale, offset_centre, z_scale = encoded(
        X, rows, design, settings
    )
    p = len(scale)
    penalty = None if problem.penalty is None else problem.penalty[:p]
    begin = None
    if warm is not None:
        begin = _warm_start(warm, problem, categories, centre, scale, offset_centre or 0.0)
    if begin is not None and problem.spread is not None:
        begin = begin[0], np.append(begin[1], _warm_gamma(warm, z_scale))
    try:
        optimum = solver.solve(problem, count, settings.max_iter, begin)
    except solver.Collinear as error:
        within = rows.strata is not None
        raise faults.collinearity(error.groups, design.effect_names, within, len(order)) from None
    except FarOrigin:
        raise faults.far_origin(design.effect_names[p:]) from None
    if optimum.solution.status != Status.CONVERGED and not optimum.separating:
        faults.blame_the_input(optimum.solution.status, rows)
    groups, clusters = None, rows.cluster
    if rows.groups is not None:
        optimum, groups = _with_groups(problem, optimum, rows, order, design, settings, count)
        if settings.robust and clusters is None:
            clusters = rows.groups.codes
    if optimum.kept is not None and (moved := optimum.rows) is not None:
        categories, problem = categories.keep(optimum.kept), problem.take(moved)
        order, ordered = order[moved], ordered[moved]

    cluster, n_clusters = (None, None) if clusters is None else _renumbered(clusters[order])
    solution, plain = optimum.solution, not settings.robust and penalty is None
    model = Model(
        link=settings.link,
        categories=categories,
        design=design,
        cut=solution.cut,
        beta=solution.beta[:p],
        bread=solution.beta_cov[:p, :p],
        centre=centre,
        scale=scale,
        offset_centre=offset_centre,
        penalty=penalty,
        loglik=solution.loglik,
        n_obs=len(order),
        n_dropped=rows.n_dropped,
        n_iter=solution.n_iter,
        n_intercepts=problem.n_intercepts,
        robust=settings.robust,
        jackknife=settings.jackknife,
        counted=settings.counted,
        n_clusters=n_clusters,
        fault=(groups and groups.fault) or faults.of(optimum, design.effect_names, plain),
        groups=groups,
        saved=None,
        sample=Sample(
            optimum.problem, problem, ordered, order, n_input, cluster, settings.n_threads, groups
        ),
    )
    if design.scale is not None:
        units = np.arange(len(order)) if settings.robust and cluster is None else cluster
        model.scale_effects = ScaleEffects.of(design.scale, z_scale, problem, solution, units)
    if problem.weights is None:
        model.weighting = None  # which every fit is asked for
    return model


def _in_order(
    rows: Observations, link: str, count: int
) -> tuple[Problem, Ints, Outcome, Anchors | Strata]:
    """A problem without columns; the order of the used rows in it; their outcome and categories."""
    outcome = rows.outcome if rows.used is None else rows.outcome[rows.used]
    if rows.strata is None:
        ranges = ranges_of(outcome, count)
        anchors = ranges.anchors
        bare = Problem(link, len(anchors), ranges.first, ranges.last, _NONE, soft=ranges.soft)
        return bare, ranges.order, ranges.outcome, anchors
    codes = rows.strata.codes if rows.used is None else rows.strata.codes[rows.used]
    return stratified(link, outcome, codes, rows.strata.names, count)


def _sorted_copy(
    X: Floats | Coded, order: Ints, design: Design, count: int
) -> tuple[Floats, Factor | None, Floats, Floats]:
    """The dense columns, the factor, and the centre and scale of every column."""
    dense, factor = X if isinstance(X, Coded) else (X, None)
    Z, centre, scale, finite = gather(aligned(dense), order, count)
    if not finite:
        names = list(design.names)
        if factor is not None:
            del names[factor.columns]
        require_finite_columns(dense, names, "X")
        wild = [names[k] for k in np.flatnonzero(~(np.abs(Z) < 1e150).all(axis=0))]
        raise InputError(f"Column {listed(wild)} has values too far apart to square. Transform it.")
    if factor is None:
        return Z, None, centre, scale
    factor = factor._replace(codes=factor.codes[order].astype(np.int64, copy=False))
    return Z, factor, factor.among(centre, 0.0), factor.among(scale, 1.0)


def _with_groups(
    problem: Problem,
    plain: solver.Optimum,
    rows: Observations,
    order: Ints,
    design: Design,
    settings: Settings,
    count: int,
) -> tuple[solver.Optimum, Groups]:
    from cpmcore import _groups

    assert rows.groups is not None
    return _groups.fit(
        problem,
        plain,
        rows.groups.codes[order],
        rows.groups.names,
        name=design.groups_name,
        time=None if rows.random_slope is None else rows.random_slope[order],
        time_name=design.random_slope_name,
        cluster=None if rows.cluster is None else rows.cluster[order],
        threads=count,
        max_iter=settings.max_iter,
    )


def _renumbered(cluster: Ints) -> tuple[Ints, int]:
    """Clusters as 0, 1, 2, ..., and their number."""
    labels, codes = np.unique(cluster, return_inverse=True)
    if len(labels) < 2:
        raise InputError("cluster has one value only. Robust errors need several clusters.")
    return codes.astype(np.int64, copy=False), len(labels)


def variances(X: Floats, weights: Floats | None, factor: Factor | None = None) -> Floats:
    """Each column's variance, with the total weight as divisor."""
    mean = np.average(X, axis=0, weights=weights) if X.size else ()
    dense = np.array(
        [np.average((x - m) ** 2, weights=weights) for x, m in zip(X.T, mean, strict=True)]
    )
    return dense if factor is None else factor.among(dense, factor.variances(weights))


def _warm_gamma(warm: Model | Floats | None, z_scale: Floats) -> Floats:
    old = warm.scale_effects if isinstance(warm, Model) else None
    if old is None or len(old.gamma) != len(z_scale):
        return np.zeros(len(z_scale))
    return old.gamma / old.scale * z_scale


def _warm_start(
    warm: Model | Floats,
    problem: Problem,
    categories: Anchors | Strata,
    centre: Floats,
    scale: Floats,
    offset: float,
) -> tuple[Floats, Floats] | None:
    slopes = warm.slopes() if isinstance(warm, Model) else warm
    if slopes.shape != scale.shape:
        raise InputError(f"start has {slopes.size} slopes, but this model has {len(scale)}.")
    if problem.soft is not None:  # the search for the categories with mass has its own start
        return None
    if not isinstance(warm, Model) or warm.link != problem.link:
        return start.near(problem, slopes * scale, None)
    cut = warm.cut + (warm.centre - centre) @ slopes + (warm.offset_centre or 0.0) - offset
    chains = categories.anchors if isinstance(categories, Strata) else (categories,)
    if len(chains) == len(warm.chains) and all(
        np.array_equal(old.values, new.values) for old, new in zip(warm.chains, chains, strict=True)
    ):
        return cut, slopes * scale
    if warm.strata is not None or isinstance(categories, Strata):
        return start.near(problem, slopes * scale, None)
    guess = cut[np.append(0, warm.anchors.cuts_around(categories.values)[0])]
    return start.near(problem, slopes * scale, guess)
