"""Residuals that respect censoring: where a result's stretch lies in its row's own CDF."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from cpmcore._columns import require_choice
from cpmcore._core import links
from cpmcore._errors import InputError, listed
from cpmcore._model import Model
from cpmcore._predictions import masses
from cpmcore._predictions.newrows import About, NewRows
from cpmcore._predictions.results import rows_with_results
from cpmcore._typing import Floats, Ints


class Split(NamedTuple):
    """The probabilities of a lower result than each row's, of its own, and of a higher one."""

    under: Floats
    own: Floats
    over: Floats

    @classmethod
    def at(cls, law: Any, low: Floats, high: Floats, *, with_own: bool = True) -> Split:
        rows = np.arange(len(low))
        under, over = law.cdf(low, rows), law.survival(high, rows)
        if not with_own:
            return cls(under, np.empty(0), over)
        own = np.where(under < over, law.cdf(high, rows) - under, law.survival(low, rows) - over)
        return cls(under, own, over)


def residuals(
    model: Model, kind: str, seed: Any, new: Any, about: About, results: dict[str, Any]
) -> Floats:
    """`results` holds the arguments y, below, above and limit."""
    require_choice(kind, "kind", ("probability", "quantile"))
    if results["y"] is not None:
        n, rows, split = _of_new_rows(model, new, about, results)
    else:
        options = {"new": new} | results | about._asdict()
        defaults = About._field_defaults
        if named := [k for k, v in options.items() if v is not defaults.get(k) and k != "given"]:
            raise InputError(f"With {listed(named)}, residuals needs the new rows' results, as y=.")
        if about.given != "population":
            raise InputError("given= is for the residuals of new results. Pass new= and y=.")
        n, rows, split = _of_fitted_rows(model, with_own=kind == "quantile")
    found = np.full(n, np.nan)
    if kind == "probability":
        found[rows] = split.under - split.over
        return found

    # A point drawn uniformly from the row's stretch of the CDF, measured from the nearer end.
    draw = np.random.default_rng(seed).random(n)[rows]
    left, right = split.under + draw * split.own, split.over + (1 - draw) * split.own
    tail = links.quantile("probit", np.maximum(np.minimum(left, right), 1e-300))
    found[rows] = np.where(left < right, tail, -tail)
    return found


def _of_fitted_rows(model: Model, *, with_own: bool) -> tuple[int, Ints, Split]:
    """Averaged over any random effects, so that each row's residual keeps its law."""
    sample = model.rows("Computing residuals without new= and y=")
    problem, rows = sample.problem, NewRows.fitted(model)
    low, high = model.cut[problem.first], model.cut[1:][problem.last]
    split = Split.at(rows.law, low - rows.eta, high - rows.eta, with_own=with_own)
    return sample.n_input, sample.rows, split


def _of_new_rows(
    model: Model, new: Any, about: About, results: dict[str, Any]
) -> tuple[int, Ints, Split]:
    """A result between two categories has a stretch of no length. The fit has no mass beyond its
    data, so a result there takes the share that one more row would of the outermost category."""
    rows, y = rows_with_results(model, new, about, results)
    low, high, to_under, to_over = np.zeros((4, len(rows)))
    for own, stratum, _ in rows.chains():
        first, last = stratum.anchors.overlaps(y[own])
        K, counts = len(stratum.anchors), masses.counts(stratum)[[0, -1]].clip(1)
        to_over[own], to_under[own] = [last < 0, first == K] * (counts / (counts + 1))[:, None]
        low[own], high[own] = stratum.cut[first.clip(max=K - 1)], stratum.cut[last.clip(0) + 1]
    under, mass, over = Split.at(rows.law, low - rows.eta, high - rows.eta)
    split = under + to_under * mass, mass * (1 - to_under - to_over), over + to_over * mass
    known = np.flatnonzero(~np.isnan(y.values))
    return len(rows), known, Split._make(part[known] for part in split)
