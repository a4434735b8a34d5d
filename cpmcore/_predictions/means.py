"""Means: the first anchor, plus each rise to the next times the probability of passing it."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from cpmcore import _tidy as tidy
from cpmcore._columns import has_rows, read
from cpmcore._covariance import blocks
from cpmcore._errors import InferenceWarning, InputError, listed, rows_at, warn
from cpmcore._outcome import Anchors
from cpmcore._predictions import link_intervals, masses
from cpmcore._predictions.chebyshev import Panels
from cpmcore._predictions.delta_method import Gradient
from cpmcore._predictions.newrows import NewRows
from cpmcore._predictions.probabilities import COLUMNS, tails
from cpmcore._typing import Floats

if TYPE_CHECKING:
    import pandas as pd

_FEW = 5  # results at an end of the data
_FEW_ROWS = 40  # at 20, intervals cover 78 to 91%
_FEW_CAUCHY_ROWS = 100  # at 50, they cover 78%
_MOST_SHORTFALL = 0.25  # in standard errors


class Steps(NamedTuple):
    """The outcome as a step function of the latent one, in units that keep squares in range."""

    first: Floats  # (strata,)
    rises: Floats  # (K + 1,), at each cut of the whole model
    unit: float
    low: float  # the ends of `clip`
    high: float

    @classmethod
    def of(cls, sets: list[NewRows], clip: Any) -> Steps:
        low, high = _range(clip)
        first = np.zeros(max(new.stratum.max(initial=0) for new in sets) + 1)
        rises = np.zeros(len(sets[0].model.cut))
        for new in sets:
            for rows, model, span in new.chains():
                values = _clipped(model.anchors, low, high)
                first[new.stratum[rows[:1]]], rises[span][1:-1] = values[0], np.diff(values)
        unit = float(rises.sum()) or 1.0
        return cls(first, rises / unit, unit, low, high)


def _range(clip: Any) -> tuple[float, float]:
    ends = (None, None) if clip is None else clip
    if has_rows(ends) != 2:
        raise InputError(f"clip must be (low, high), where either may be None, not {clip!r}.")
    low, high = (
        far if end is None else read(end, "clip").per_row(1, scalar=True).numbers().item()
        for end, far in zip(ends, (-np.inf, np.inf), strict=True)
    )
    if not low < high:
        raise InputError(f"clip must be (low, high) with low under high, not {clip!r}.")
    return low, high


def _clipped(anchors: Anchors, low: float, high: float) -> Floats:
    """Each category's value. A wide one has a value only if clipping takes all of it to one."""
    if anchors.levels is not None:
        raise InputError("Ordered levels have no mean. Use quantile(), cdf() or probabilities().")
    ends = anchors.ends.clip(low, high)
    if (hidden := ends[:, 0] < ends[:, 1]).any():
        labels = np.array(anchors.wide_labels())[hidden].tolist()
        raise InputError(
            f"The mean is not defined: the data do not say where in {listed(labels)} the results "
            f"lie. Use quantile(){_clip_advice(anchors)}."
        )
    return anchors.values.clip(low, high)


def _clip_advice(anchors: Anchors) -> str:
    if np.isfinite(anchors.ends).all(axis=1).any():
        return ", or clip= to a range that holds none of these"
    low = anchors.text(anchors.values[0]) if -np.inf in anchors.ends else None
    high = anchors.text(anchors.values[-1]) if np.inf in anchors.ends else None
    return "" if low == high else f", or clip=({low}, {high}) for the mean within the limits"


def mean(new: NewRows, clip: Any, level: Any) -> pd.DataFrame:
    tidy.critical_or_nan(level)
    steps = Steps.of([new], clip)
    found = np.empty((4, new.n_answers))
    for answers, part in parts(new):
        found[:, answers] = link_intervals.interval(smooth(part, steps, level), level)
    if level is not None and not steps.rises.any():
        _allow_for_the_unseen(new, steps, level, found)
    elif level is not None:
        caution(new, shortfall(new, steps), found[1])
    return tidy.frame({"row": np.arange(new.n_answers)} | dict(zip(COLUMNS, found, strict=True)))


def _allow_for_the_unseen(new: NewRows, steps: Steps, level: Any, found: Floats) -> None:
    """All the data are clipped to one end. What may lie past that end may reach the other."""
    for column, start, stop in ((2, steps.high, steps.low), (3, steps.low, steps.high)):
        if np.isfinite(start):
            chance = tails(new, np.array([start]), level, upper=start < stop)[3]
            room = np.where((chance > 0) & (found[0] != stop), stop - found[0], 0.0)
            found[column] = found[0] + chance * room


def shortfall(new: NewRows, steps: Steps) -> Floats:
    """Roughly what each mean lacks because the fit has no mass beyond the data. As much may lie
    there as on one outermost result, and as far out as the last few results are spread."""
    found = np.zeros(len(new))
    for rows, model, _ in new.chains():
        if model.anchors.discrete:
            continue
        values, counts = model.anchors.values, masses.counts(model).clip(1)
        ends = (1, steps.low, new.law.cdf, 1), (-1, steps.high, new.law.survival, -2)
        for inward, end, tail, cut in ends:
            count, outer = counts[::inward][:_FEW], inward * values[::inward][:_FEW]
            outer = outer.repeat(count.clip(1, _FEW).astype(np.int64))[:_FEW]
            reach = min(outer[-1] - outer[:-1].mean(), max(outer[0] - inward * end, 0.0))
            found[rows] -= inward * reach * tail(model.cut[cut] - new.eta[rows], rows) / count[0]
    return new.answers(found)


def caution(new: NewRows, lacking: Floats, error: Floats) -> None:
    """Warn where an interval of a mean, or of a difference of means, may be too narrow."""
    if (biased := np.abs(lacking) > _MOST_SHORTFALL * error).any():
        warn(
            f"The mean{f' in {rows_at(biased)}' if len(biased) > 1 else ''} rests on the few most "
            "extreme results, and on what lies unseen beyond them, so its interval may be too "
            "narrow. Use clip= with a range inside the data, or a quantile.",
            InferenceWarning,
        )
    elif np.isfinite(error).any():
        count = sum(masses.counts(chain.model).sum() for chain in new.chains())
        if count < (_FEW_CAUCHY_ROWS if new.model.link == "cauchit" else _FEW_ROWS):
            warn(
                f"With only {count:.0f} usable results, a mean's interval is too narrow, most of "
                "all at the edge of the covariates. That of a quantile or a probability is not.",
                InferenceWarning,
            )


def smooth(new: NewRows, steps: Steps, level: Any) -> link_intervals.Smooth:
    def at(rise: Any) -> Floats:
        return _evaluate(new.shifted(rise), steps, False)[0]

    return link_intervals.Smooth(at, *_evaluate(new, steps, level is not None), steps.unit)


def parts(new: NewRows) -> Iterator[tuple[slice, NewRows]]:
    """The answers, in blocks whose gradients are small enough to hold."""
    if new.share is not None:
        return iter([(slice(None), new)])
    return ((rows, new.take(rows)) for rows in blocks(len(new), len(new.model.cut)))


def _evaluate(new: NewRows, steps: Steps, derive: bool) -> tuple[Floats, Gradient | None]:
    """The means, and the gradient of their negatives in the steps' unit."""
    passed, w, s = np.zeros((3, len(new)))
    h = np.zeros((new.n_answers if derive else 0, len(steps.rises)))
    for rows, _, span in new.chains():
        used = span.start + np.flatnonzero(steps.rises[span])
        rises, law = steps.rises[used], new.law
        # An average needs no rows x cuts array: a few nodes stand in for each of the two.
        cuts = Panels(new.model.cut[used], new.share is not None)
        etas = Panels(new.eta[rows], new.share is not None and new.group is None)
        who = rows if etas.exact else np.zeros(len(etas.nodes), np.int64)
        at_cuts, sums = cuts.gather(rises), np.zeros((3, len(who)))
        shares = None if new.share is None else etas.gather(new.share[rows])
        density = np.zeros(len(cuts.nodes))
        for block in blocks(len(who), len(cuts.nodes)):
            t, which = cuts.nodes - etas.nodes[block, None], who[block, None]
            sums[0, block] = (law.survival(t, which) * at_cuts).sum(axis=1)
            if derive:
                f = law.band.density(t, which)
                sums[1:, block] = f @ at_cuts, law.band.by_sd(t, which) @ at_cuts
                if shares is None:
                    h[which, used] = f * rises
                else:
                    density += shares[block] @ f
        passed[rows], w[rows], s[rows] = map(etas.spread, sums)
        if derive and shares is not None:
            h[0, used] = rises * cuts.spread(density)
    means = steps.first[new.stratum] + steps.unit * passed
    estimate = new.answers(means)
    return estimate, Gradient.of(new, h, w, s) if derive else None
