"""Score tests of many candidate columns, each added alone to one fitted model.

A candidate g has the score sum(g_eta g). Its information is sum(e g^2), less what the cuts explain,
less what the slopes explain. All three are sums over rows, so no candidate needs a refit.
"""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, Any

import numpy as np

from cpmcore._columns import as_array, as_floats
from cpmcore._core import candidates, threads
from cpmcore._core.information import at_tops
from cpmcore._core.variance import Curvature
from cpmcore._errors import InputError, listed, warn
from cpmcore._inference import hypotheses, tidy
from cpmcore._model import Model
from cpmcore._typing import Array, Floats

if TYPE_CHECKING:
    import pandas as pd

_BLOCK = 1 << 23  # numbers of G that a thread may have to convert at a time
_WIDEST = 96  # columns, at most


def score_scan(model: Model, G: Any, names: Any) -> pd.DataFrame:
    sample = hypotheses.likelihood_sample(model, "A score scan")
    names = getattr(G, "columns", None) if names is None else names
    G = as_array(G, "G")
    G = G[:, None] if G.ndim == 1 else G
    if G.ndim != 2 or len(G) != sample.n_input:
        raise InputError(
            f"G has shape {G.shape}, but needs one row for each of the {sample.n_input:,} rows "
            "given to the fit, dropped ones included."
        )
    count = G.shape[1]
    names = range(count) if names is None else list(names)
    if len(names) != count:
        raise InputError(f"names has {len(names):,} entries, but G has {count:,} columns.")

    scanner, width = _Scanner(model), max(1, min(_WIDEST, _BLOCK // len(G)))
    blocks = (G[:, start : start + width] for start in range(0, count, width))
    pool = ThreadPoolExecutor(threads.available(sample.n_threads))
    try:
        score, information, squares = np.hstack([np.empty((3, 0)), *pool.map(scanner, blocks)])
    finally:
        pool.shutdown(cancel_futures=True)

    cases = [~np.isfinite(squares), ~(information > 1e-10 * np.abs(squares))]
    status = np.select(cases, ["missing or infinite values", "no information"], "ok")
    if (failed := status != "ok").any():
        untested = listed([names[k] for k in np.flatnonzero(failed)])
        warn(f"No test of candidate {untested}: the status column says why.")
    information[failed] = np.nan
    estimate = score / information
    columns = tidy.chi_squared_columns(np.ones(count), score * estimate)
    return tidy.frame(
        {"estimate": estimate, "std_error": information**-0.5}
        | {"statistic": columns["statistic"], "p_value": columns["p_value"], "status": status},
        names,
        "candidate",
    )


class _Scanner:
    def __init__(self, model: Model) -> None:
        sample = model.rows("A score scan")
        problem, self.rows, self.V = sample.problem, sample.rows, model.bread
        curvature = Curvature(problem, model.cut, model.beta)
        terms, M, self.A = curvature.terms, curvature.M, curvature.A
        chain, self.tops = ~problem.spans(), problem.tops()
        e_at_tops = at_tops(problem, terms.e_low * chain, terms.e_high * chain)
        self.springs = np.column_stack([*e_at_tops, terms.e_low + terms.e_high])
        self.at_joints = None
        if len(self.A.joints):
            self.at_joints = self.A.by_joint(problem, terms.e_low, terms.e_high).T.tocsr()

        # Each row's score, and its tie to each slope when the cuts are free to follow.
        ties = terms.e_low[:, None] * (problem.X - M[problem.first])
        ties += terms.e_high[:, None] * (problem.X - M[problem.last + 1])
        self.weights = np.ascontiguousarray(np.vstack([terms.g_eta, ties.T]))

    def __call__(self, block: Array) -> Floats:
        if block.dtype not in candidates.DTYPES or not block.flags.aligned:
            block = as_floats(block, "G")
        squares, by_cuts, products = candidates.sums(
            block, self.rows, self.tops, self.springs, self.weights, self.A.up, self.A.per_pivot
        )
        with np.errstate(invalid="ignore", over="ignore"):
            information = squares - by_cuts - _quadratic(self.V, products[1:])
            if self.at_joints is not None:
                g = np.subtract(block[self.rows], block[self.rows[0]], dtype=np.float64)
                information -= _quadratic(self.A.R_inverse, self.at_joints @ g)
        return np.array([products[0], information, squares])


def _quadratic(V: Floats, columns: Floats) -> Floats:
    return ((V @ columns) * columns).sum(axis=0)
