"""From checked arrays to a Model. Everything that fits (fit, cpm, batches) comes through here."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from cpmcore import _faults as faults
from cpmcore._columns import (
    Design,
    aligned,
    as_count,
    as_floats,
    require_choice,
    require_finite_columns,
)
from cpmcore._core import solver, start, threads
from cpmcore._core.gather import gather
from cpmcore._core.links import LINKS
from cpmcore._core.problem import Problem, Status
from cpmcore._errors import InputError, listed
from cpmcore._model import Model, Sample
from cpmcore._outcome import Anchors, Observations, ranges_of
from cpmcore._typing import Floats, Ints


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


def estimate(
    X: Floats,
    rows: Observations,
    design: Design,
    settings: Settings,
    warm: Model | Floats | None = None,
) -> Model:
    """Fit without warning: the model's `fault` says what went wrong. X may hold only used rows."""
    outcome, used, n_input = rows.outcome, rows.used, len(rows.outcome)
    count = threads.for_shape(X.shape, settings.n_threads)
    ranges = ranges_of(outcome if used is None else outcome[used], count)
    order = ranges.order if used is None else used[ranges.order]

    Z, centre, scale = _sorted_copy(X, order if len(X) == n_input else ranges.order, design, count)
    weights = None if rows.weights is None else rows.weights[order]
    offset, offset_centre = None, None
    if rows.offset is not None:
        offset = rows.offset[order]
        offset_centre = float(np.median(offset[:: 1 + len(offset) // 1000]))
        offset -= offset_centre
    penalty = None if settings.penalty is None else settings.penalty * variances(Z, weights)
    anchors = ranges.anchors
    problem = Problem(
        settings.link, len(anchors), ranges.first, ranges.last, Z,
        weights, offset, penalty, ranges.soft,
    )  # fmt: skip

    begin = None
    if warm is not None and ranges.soft is None:
        begin = _warm_start(warm, problem, anchors, centre, scale, offset_centre or 0.0)
    try:
        optimum = solver.solve(problem, count, settings.max_iter, begin)
    except solver.Collinear as error:
        raise faults.collinearity(error.groups, design.names) from None
    solution, ordered = optimum.solution, ranges.outcome
    if solution.status != Status.CONVERGED and not optimum.separating:
        faults.blame_the_input(solution.status, rows)
    if optimum.kept is not None and (moved := optimum.rows) is not None:
        anchors, problem = anchors.keep(optimum.kept), problem.take(moved)
        order, ordered = order[moved], ordered[moved]

    cluster, n_clusters = None, None
    if rows.cluster is not None:
        labels, cluster = np.unique(rows.cluster[order], return_inverse=True)
        cluster = cluster.astype(np.int64, copy=False)
        if (n_clusters := len(labels)) < 2:
            raise InputError("cluster has one value only. Robust errors need several clusters.")
    return Model(
        link=settings.link,
        anchors=anchors,
        design=design,
        cut=solution.cut,
        beta=solution.beta,
        bread=solution.beta_cov,
        centre=centre,
        scale=scale,
        offset_centre=offset_centre,
        penalty=penalty,
        loglik=solution.loglik,
        n_obs=len(order),
        n_dropped=rows.n_dropped,
        n_iter=solution.n_iter,
        robust=settings.robust,
        n_clusters=n_clusters,
        fault=faults.of(optimum, design.names),
        sample=Sample(
            optimum.problem, problem, ordered, order, n_input, cluster, settings.n_threads
        ),
        jackknife=settings.jackknife,
        counted=settings.counted,
    )


def _sorted_copy(
    X: Floats, order: Ints, design: Design, count: int
) -> tuple[Floats, Floats, Floats]:
    Z, centre, scale, finite = gather(aligned(X), order, count)
    if not finite:
        require_finite_columns(X, design.names, "X")
        wild = [design.names[k] for k in np.flatnonzero(~(np.abs(Z) < 1e150).all(axis=0))]
        raise InputError(f"Column {listed(wild)} has values too far apart to square. Transform it.")
    return Z, centre, scale


def variances(X: Floats, weights: Floats | None) -> Floats:
    """Each column's variance, with the total weight as divisor."""
    mean = np.average(X, axis=0, weights=weights)
    return np.array(
        [np.average((x - m) ** 2, weights=weights) for x, m in zip(X.T, mean, strict=True)]
    )


def _warm_start(
    warm: Model | Floats,
    problem: Problem,
    anchors: Anchors,
    centre: Floats,
    scale: Floats,
    offset: float,
) -> tuple[Floats, Floats]:
    slopes = warm.slopes() if isinstance(warm, Model) else warm
    if slopes.shape != scale.shape:
        raise InputError(f"start has {slopes.size} slopes, but this model has {len(scale)}.")
    if not isinstance(warm, Model) or warm.link != problem.link:
        return start.near(problem, slopes * scale, None)
    cut = warm.cut + (warm.centre - centre) @ slopes + (warm.offset_centre or 0.0) - offset
    if np.array_equal(warm.anchors.values, anchors.values):
        return cut, slopes * scale
    guess = cut[np.append(0, warm.anchors.cuts_around(anchors.values)[0])]
    return start.near(problem, slopes * scale, guess)
