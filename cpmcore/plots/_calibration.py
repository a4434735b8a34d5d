"""Predicted against observed probabilities of passing a value."""

from __future__ import annotations

import warnings
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from cpmcore import _tidy as tidy
from cpmcore._censoring import is_under
from cpmcore._columns import as_count, as_weights, require_same_order
from cpmcore._docstrings import explained
from cpmcore._errors import DataWarning, InputError, listed, warn
from cpmcore._fitting import fit
from cpmcore._model import Model
from cpmcore._outcome import Outcome
from cpmcore._predictions.newrows import About, NewRows, outcome_values
from cpmcore._predictions.paired import column_or_values
from cpmcore._predictions.probabilities import tails
from cpmcore._predictions.results import rows_with_results
from cpmcore._result import CPMResult
from cpmcore._typing import Floats, Ints
from cpmcore.plots import _canvas as canvas

_LEAST_ROWS = 25  # in a bin, unless the caller chooses the bins


@explained()
def calibration(
    result: CPMResult,
    y: Any,
    new: Any = None,
    *,
    outcome: Any = None,
    below: Any = None,
    above: Any = None,
    limit: Any = None,
    offset: ArrayLike | None = None,
    strata: Any = None,
    scale: Any = None,
    random_slope: Any = None,
    weights: Any = None,
    bins: int | None = None,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """The observed share of results over `y`, against the predicted one, in bins of the prediction.

    Under a right model the points follow the diagonal. A result under a limit that lies over `y`
    may be on either side, and is shared out like the bin's other results under that limit.

    Parameters
    ----------
    y
        One value of the outcome.
    new
        New rows. By default the fitted ones, which flatter the model.
    outcome
        The new rows' results, in any form that `fit` takes, or the name of a column of them. By
        default they are in the columns that the fit named, unless it was saved and loaded.
    weights
        The new rows' sampling weights, or the name of a column of them.
    bins
        How many bins of equal weight. By default ten, or fewer where they would hold under 25 rows.
    level
        The intervals' confidence level.

    Examples
    --------
    >>> cpmcore.plots.calibration(result, 200).get_xlabel()
    'Predicted P(viral_load > 200)'
    """
    model, results = canvas.model_of(result), {"below": below, "above": above, "limit": limit}
    values, shown = outcome_values(model, y)
    if len(values) != 1:
        raise InputError(f"y must be one value of the outcome, not {len(values)}.")
    if outcome is None and new is not None and (columns := model.design.result_columns):
        outcome = columns["outcome"]
        results = {name: columns.get(name) if own is None else own for name, own in results.items()}
    if outcome is not None:
        about = About(offset=offset, strata=strata, scale=scale, random_slope=random_slope)
        rows, seen = _new_rows(model, new, about, {"outcome": outcome} | results, weights)
    else:
        given = {"new": new, "offset": offset, "strata": strata, "weights": weights} | results
        given |= {"scale": scale, "random_slope": random_slope}
        if named := [name for name, value in given.items() if value is not None]:
            raise InputError(f"With {listed(named)}, pass the new rows' results too, as outcome=.")
        rows, seen = _fitted_rows(model)
    predicted, observed, low, high = points(rows, seen, values[0], bins, level)

    ax = canvas.axes(ax, model)
    (line,) = ax.plot(predicted, observed, "o", clip_on=False)
    canvas.bars(ax, predicted, low, high, color=line.get_color(), linewidth=1)
    ends = [extreme([predicted, observed, low, high]) for extreme in (np.nanmin, np.nanmax)]
    ax.plot(ends, ends, **canvas.GUIDE)
    event = canvas.literal(f"{model.design.outcome_name} > {canvas.shown(shown[0])}")
    ax.set(xlabel=f"Predicted P({event})", ylabel=f"Observed share with {event}")
    return ax


class Seen(NamedTuple):
    """The rows' results."""

    outcome: Outcome
    weights: Floats
    robust: bool  # or else the weights are counts of independent rows
    cluster: Ints | None = None

    def take(self, rows: Ints) -> Seen:
        cluster = None if self.cluster is None else self.cluster[rows]
        return Seen(self.outcome[rows], self.weights[rows], self.robust, cluster)


def _fitted_rows(model: Model) -> tuple[NewRows, Seen]:
    sample, groups = model.rows("A calibration plot without new= and outcome="), model.groups
    problem, cluster = sample.problem, sample.cluster
    if groups is not None and cluster is None:
        cluster = groups.codes
    rows = NewRows.fitted(model)
    seen = Seen(sample.outcome, problem.row_weights(), model.robust or groups is not None, cluster)
    kept = np.flatnonzero(np.array([len(anchors) > 1 for anchors in model.chains])[rows.stratum])
    return rows.take(kept), seen.take(kept)


def _new_rows(
    model: Model, new: Any, about: About, results: dict[str, Any], weights: Any
) -> tuple[NewRows, Seen]:
    rows, outcome = rows_with_results(model, new, about, results)
    shares: Floats = np.ones(len(rows))
    if weights is not None:
        require_same_order(new=new, weights=weights)
        shares = as_weights(column_or_values(new, weights, "weights"), len(rows))
    kept = np.flatnonzero((shares > 0) & ~np.isnan(outcome.values))
    return rows.take(kept), Seen(outcome, shares, weights is not None).take(kept)


def points(rows: NewRows, seen: Seen, y: float, bins: int | None, level: float) -> Floats:
    """(4, bins): the mean prediction, the observed share, and the ends of its interval."""
    tidy.critical_value(level)
    if not len(rows):
        raise InputError("No row has both a result and a weight.")
    count = np.clip(len(rows) // _LEAST_ROWS, 1, 10) if bins is None else as_count(bins, "bins")
    predicted = tails(rows, np.array([y]), None, upper=True)[0]
    known = np.flatnonzero(~np.isnan(predicted))
    distinct, which = np.unique(predicted[known].round(12), return_inverse=True)
    mass = np.bincount(which, seen.weights[known], len(distinct))
    place = ((np.cumsum(mass) - mass / 2) / mass.sum() * count).astype(np.int64)[which]
    found, n_shown = [], 0
    for own in (known[place == k] for k in np.unique(place)):
        if not np.isnan(observed := _observed(seen.take(own), y, level))[0]:
            found.append([np.average(predicted[own], weights=seen.weights[own]), *observed])
            n_shown += len(own)
    if not found:
        raise InputError("Limits hide on which side of y the results lie. Choose another y.")
    if n_shown < len(rows):
        warn(
            f"{len(rows) - n_shown:,} of {len(rows):,} rows are left out of the plot, since limits "
            "hide their prediction, or on which side of y the results of their bin lie.",
            DataWarning,
        )
    return np.transpose(found)


def _observed(seen: Seen, y: float, level: float) -> Floats:
    """By the fit without covariates, which is Turnbull's estimate."""
    outcome, weights, robust, cluster = seen
    at = np.full(len(outcome), y)
    strictly_over = (outcome.above & ~outcome.inclusive) | outcome.between
    over = np.where(strictly_over, ~is_under(outcome.low, at), is_under(at, outcome.low))
    under = ~is_under(at, outcome.high)
    if over.any() and under.any():
        if (over | under).all():  # the usual case, and a plain proportion
            outcome, y = Outcome(1.0 * over), 0.0
        else:  # without any names of levels, since y is a position
            outcome = Outcome._of(outcome._values, outcome._kind, outcome._high)
        several = cluster is None or np.ptp(cluster) > 0
        errors: Any = {"cov": "jackknife", "cluster": cluster} if robust else {"cov": "model"}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # they speak of a fit that the user lacks
            alone = fit(None, outcome, weights=weights, **(errors if several else {}))
            found = alone.exceedance(None, y, level=level if several else None)
        return found[["estimate", "conf_low", "conf_high"]].to_numpy()[0]
    # The sure results all lie on one side. They speak for the others only if those are open on it.
    sure, ends = over | under, outcome.low if under.any() else outcome.high
    if not sure.any() or np.isfinite(ends[~sure]).any():
        return np.full(3, np.nan)
    w = weights[sure] if cluster is None else np.bincount(cluster[sure], weights[sure])
    most = 1 - ((1 - level) / 2) ** (w @ w / w.sum() ** 2 if robust else 1 / w.sum())  # binomial
    return np.array([0.0, 0.0, most] if under.any() else [1.0, 1 - most, 1.0])
