"""Probabilities of the outcome, and the likelihood of new rows."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from cpmcore import _tidy as tidy
from cpmcore._columns import missing_error
from cpmcore._errors import InputError
from cpmcore._model.at_risk import LOWER, UPPER
from cpmcore._outcome import Outcome
from cpmcore._predictions import unseen
from cpmcore._predictions.delta_method import Gradient
from cpmcore._predictions.newrows import Chain, NewRows, outcome_values
from cpmcore._typing import Floats, Ints

if TYPE_CHECKING:
    import pandas as pd

MOST_CATEGORIES = 200
COLUMNS = ("estimate", "std_error", "conf_low", "conf_high")


class Places(NamedTuple):
    """Where values of y fall among the cuts: each is (strata, values), or is taken from that.

    P(Y <= y) lies between the CDF at `least` and at `most`, which differ inside a wide category.
    Its interval runs from the lower band at `low` to the upper band at `high`. These are the same
    cuts, but for a y beyond the data: the outermost finite cut stands in, moved out by `room`.
    Where few rows are at risk, the bands go further `down` and `up`."""

    least: Ints
    most: Ints
    low: Ints
    high: Ints
    low_room: Floats
    high_room: Floats
    down: Floats
    up: Floats

    @classmethod
    def of(cls, new: NewRows, y: Floats, level: Any) -> Places:
        """y is (values,); or (rows, 1), each row's own, and then there is nothing to `pick`."""
        shape = (len(new),) if y.ndim == 2 else (new.stratum.max(initial=0) + 1, len(y))
        cuts, room = np.zeros((4, *shape), np.int64), np.zeros((4, *shape))
        for rows, model, span in new.chains():
            k, own = (rows, y[rows, 0]) if y.ndim == 2 else (new.stratum[rows[:1]], y)
            least, most = low, high = model.anchors.cdf_cuts(own)
            over, under = least == len(model.anchors), most == 0
            if level is not None and not model.anchors.discrete and (over | under).any():
                low, high = least - over, most + under
                room[0, k] = over * unseen.beyond(model, level, UPPER)
                room[1, k] = under * -unseen.beyond(model, level, LOWER)
            if level is not None:
                room[2, k] = unseen.Gaps.of(model, level, LOWER).at(low, own)
                room[3, k] = unseen.Gaps.of(model, level, UPPER).at(high, own)
            for table, places in zip(cuts, (least, most, low, high), strict=True):
                table[k] = places + span.start
        return cls(*cuts, *room)

    def pick(self, strata: Ints, value: int | slice = slice(None)) -> Places:
        """For each row in turn, the places of these values in its stratum."""
        return Places._make(table[:, value].take(strata, axis=0).ravel() for table in self)


def probability(new: NewRows, y: Any, level: Any, upper: bool) -> pd.DataFrame:
    """P(Y <= y), or with `upper` P(Y > y), with an interval made on the link scale."""
    values, shown = outcome_values(new.model, y)
    keys = {"row": new.pairs(len(values)), "y": np.tile(shown, new.n_answers)}
    return tidy.frame(keys | dict(zip(COLUMNS, tails(new, values, level, upper), strict=True)))


def tails(new: NewRows, y: Floats, level: Any, upper: bool) -> Floats:
    """(4, answers): the estimate, its standard error, and the ends of its interval. y is
    (values,), or (rows, 1) for each row's own."""
    tidy.critical_or_nan(level)
    places = Places.of(new, y, level)
    if y.ndim == 2:
        found = _of_each(new, places, new.pairs(1), level, upper)
    elif new.share is None:
        found = _of_each(new, places.pick(new.stratum), new.pairs(len(y)), level, upper)
    else:
        answers = [_of_all(new, places.pick(new.stratum, k), level, upper) for k in range(len(y))]
        found = np.reshape(answers, (len(y), 4)).T
    return found[[0, 1, 3, 2]] if upper else found


def _of_each(new: NewRows, at: Places, rows: Ints, level: Any, upper: bool) -> Floats:
    cut, eta, law = new.model.cut, new.eta[rows], new.law
    t = np.where(at.least == at.most, cut[at.least] - eta, np.nan)
    found = np.full((4, len(rows)), np.nan)
    found[0] = (law.survival if upper else law.cdf)(t, rows)
    if level is None:
        return found
    tail = law.band.survival if upper else law.band.cdf
    z = tidy.critical_values(level, new.df())[rows]
    t_low, t_high = cut[at.low] + at.low_room - eta, cut[at.high] + at.high_room - eta
    own_low, own_high = _where_errors_are_taken(new, at, t_low, t_high)
    spread = new.error(rows, at.low, own_low)
    found[1] = law.band.density(t, rows) * spread
    found[2] = tail(t_low - at.down - z * spread, rows)
    if (at.high != at.low).any():
        spread = new.error(rows, at.high, own_high)
    found[3] = tail(t_high + at.up + z * spread, rows)
    if new.group is not None:  # the band is for the group's own law, which has thinner tails
        for end, outside in zip(found[2:], (not upper, upper), strict=True):
            np.copyto(end, found[0], where=end > found[0] if outside else end < found[0])
    return found


def _of_all(new: NewRows, at: Places, level: Any, upper: bool) -> list[float]:
    """The bands move every row's cut alike, by the error of the average over its density."""
    cut, rows = new.model.cut, np.arange(len(new), dtype=np.int64)
    tail = new.law.survival if upper else new.law.cdf

    def reach(cuts: Ints, t: Floats) -> tuple[float, float]:
        gradient = Gradient.at(new, cuts, t)
        error, density = gradient.error().item(), gradient.density().item()
        return error, gradient.critical(level).item() * error / (density or 1.0)

    t = cut[at.least] - new.eta
    known = np.array_equal(at.least, at.most)
    estimate = new.average(tail(t, rows)) if known else np.nan
    if level is None:
        return [estimate, np.nan, np.nan, np.nan]
    error, down = reach(at.least, t)
    t_low, t_high, up = t, t, down
    if (at.low != at.high).any():
        t_low, t_high = cut[at.low] + at.low_room - new.eta, cut[at.high] + at.high_room - new.eta
        own_low, own_high = _where_errors_are_taken(new, at, t_low, t_high)
        down, up = reach(at.low, own_low)[1], reach(at.high, own_high)[1]
    ends = [
        new.average(tail(moved, rows)) for moved in (t_low - at.down - down, t_high + at.up + up)
    ]
    return [estimate, error if known else np.nan, *ends]


def _where_errors_are_taken(
    new: NewRows, at: Places, low: Floats, high: Floats
) -> tuple[Floats, Floats]:
    """With scale effects, at the cuts themselves. The room beyond them is in units of the mean
    row's spread, and an error taken there would depend on the origin of z."""
    return (low, high) if new.law.z is None else (low - at.low_room, high - at.high_room)


def by_category(new: NewRows) -> pd.DataFrame:
    """Each category's probability, from the tail in which it keeps its digits."""
    chains = new.chains()
    labels = _common_labels(chains)
    found = np.zeros((new.n_answers, len(labels)))
    for rows, model, _ in chains:
        columns = [labels.index(label) for label in model.anchors.labels]
        for column, low, high in zip(columns, model.cut[:-1], model.cut[1:], strict=True):
            t = np.array([[low], [high]]) - new.eta[rows]
            F, S = new.law.cdf(t, rows), new.law.survival(t, rows)
            mass = np.where(F[0] < 0.5, F[1] - F[0], S[0] - S[1])
            if new.share is None:
                found[rows, column] = mass
            else:
                found[0, column] += new.share[rows] @ mass
    return tidy.frame(dict(zip(labels, found.T, strict=True)), range(len(found)), "row")


def _common_labels(chains: list[Chain]) -> list[str]:
    """A value that one stratum never showed has no mass there, but ranges must be the same."""
    each = [chain.model.anchors for chain in chains]
    if (most := max(map(len, each), default=0)) > MOST_CATEGORIES:
        raise InputError(
            f"probabilities is for outcomes with at most {MOST_CATEGORIES} categories, and this "
            f"has {most:,}. Use cdf() at the values that matter."
        )
    if len({tuple(anchors.wide_labels()) for anchors in each}) > 1:
        raise InputError(
            "probabilities cannot put these strata in one table, since their limits differ. "
            "Ask result.stratum(name) for each."
        )
    places: dict[str, tuple[float, float]] = {}
    for anchors in each:
        side = np.zeros(len(anchors))
        side[anchors.wide] = np.where(np.isinf(anchors.ends[:, 1]), 1, -1)
        places.update(zip(anchors.labels, zip(anchors.values, side, strict=True), strict=True))
    if len(places) < most:
        raise InputError("probabilities cannot label values that print alike. Round the outcome.")
    return sorted(places, key=places.__getitem__)


def log_likelihood(new: NewRows, outcome: Outcome) -> Floats:
    if (missing := np.isnan(outcome.values)).any():
        raise missing_error("y", missing)
    high, low = np.empty((2, len(new)))
    for rows, model, _ in new.chains():
        first, last = model.anchors.ranges(outcome[rows])
        high[rows], low[rows] = model.cut[last + 1], model.cut[first]
    return new.law.log_p(high, low, new.eta)
