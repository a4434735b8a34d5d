"""`score_scan`: score tests of many candidates, a block of columns to a task."""

from __future__ import annotations

import os
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from cpmcore import _tidy as tidy
from cpmcore._batch import workers
from cpmcore._columns import Matrix, require_same_order
from cpmcore._errors import DataWarning, InputError, listed, warn
from cpmcore._hypotheses import refits, score_test
from cpmcore._hypotheses.score_test import STATUSES, Scorer, Scores
from cpmcore._model import Model
from cpmcore._threads import threads
from cpmcore._typing import Array

if TYPE_CHECKING:
    import pandas as pd

_BLOCK = 1 << 23  # numbers of G that a task may have to convert at a time
_CHUNK = 1 << 26  # and that it may read at once, so as not to unpack a stored chunk again


def score_scan(
    model: Model,
    G: Any,
    names: Any,
    fill_missing: bool = False,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    refits.require_no_groups(model, "score_scan", "Add a candidate to the fit, and use lr_test.")
    sample = score_test.scored_sample(model, "A score scan")
    if model.fault is not None:
        raise InputError(f"A score scan needs a fit that converged. {model.fault}")
    if not isinstance(fill_missing, (bool, np.bool_)):
        raise InputError(f"fill_missing must be True or False, not {fill_missing!r}.")
    if isinstance(G, (str, os.PathLike)):
        raise InputError("G must be an array, not a path. Open it first, as with zarr.open_array.")
    matrix = Matrix(G, "G")
    if len(matrix) != sample.n_input:
        raise InputError(
            f"G has shape {matrix.shape}, but needs one row for each of the {sample.n_input:,} "
            "rows given to the fit, dropped ones included."
        )
    require_same_order(model.design.index, G=G)
    count, names = matrix.shape[1], _names(matrix, names)

    fit = score_test.fitted(sample.problem, model.cut, model.beta)
    scorer = Scorer(fit, score_test.law_at(fit, model, np.arange(model.n_obs)), sample.rows)
    width = _width(matrix)
    starts = range(0, count, width)
    blocks = workers.each(
        partial(_scan, scorer, fill_missing),
        (matrix.part(start, start + width) for start in starts),
        len(starts), n_jobs, progress,
        usual_jobs=min(threads.available(sample.n_threads), max(len(starts), 1)), unit="block",
    )  # fmt: skip
    estimate, error, statistic, status = _joined(blocks)
    if status.any():
        mend = " fill_missing=True puts a candidate's mean in its gaps."
        warn(
            f"No test of candidate {listed([names[k] for k in np.flatnonzero(status)])}: the "
            f"status column says why.{mend if 1 in status and not fill_missing else ''}",
            DataWarning,
        )
    return tidy.frame(
        {"estimate": estimate, "std_error": error, "statistic": statistic}
        | {"p_value": tidy.chi_squared_columns(1, statistic)["p_value"]}
        | {"status": np.array(STATUSES, dtype=object)[status]},
        names,
        "candidate",
    )


def _names(matrix: Matrix, names: Any) -> Any:
    count = matrix.shape[1]
    if names is None:
        return matrix.names or range(count)
    names = [names] if isinstance(names, str) and count == 1 else list(names)
    if len(names) != count:
        raise InputError(f"names has {len(names):,} entries, but G has {count:,} columns.")
    return names


def _width(matrix: Matrix) -> int:
    """Columns to a task: enough to repay sending it, and whole chunks where they are not huge."""
    n, count = matrix.shape
    share = max(96, -(-count // 8))
    width, chunk = max(1, min(share, _BLOCK // n)), matrix.chunk_width
    if not chunk:
        return width
    return width - width % chunk if chunk <= width else max(1, min(chunk, share, _CHUNK // n))


def _scan(scorer: Scorer, fill_missing: bool, part: Matrix) -> list[Scores]:
    G, step = part.block(0, part.shape[1]), max(1, _BLOCK // len(part))
    blocks = (G[:, start : start + step] for start in range(0, G.shape[1], step))
    return [_joined([scorer(_filled(g, scorer) if fill_missing else g) for g in blocks])]


def _filled(G: Array, scorer: Scorer) -> Array:
    """G with each column's gaps at its mean over the fitted rows."""
    if G.dtype.kind != "f" or not (missing := np.isnan(G)).any():
        return G
    weights, G = np.zeros(len(G)), np.where(missing, 0.0, G.astype(np.float64))
    weights[scorer.rows] = scorer.row_weights
    G[weights == 0] = 0.0  # a row that was left out may hold anything
    with np.errstate(invalid="ignore"):
        return np.where(missing, weights @ G / (weights @ ~missing), G)


def _joined(blocks: list[Scores]) -> Scores:
    none = Scores(np.empty(0), np.empty(0), np.empty(0), np.empty(0, np.int64))
    return Scores(*map(np.concatenate, zip(none, *blocks, strict=True)))
