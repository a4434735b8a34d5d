"""Means: the first anchor, plus each rise to the next times the probability of passing it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from cpmcore import _tidy as tidy
from cpmcore._columns import has_rows, read
from cpmcore._errors import InferenceWarning, InputError, listed, rows_at, warn
from cpmcore._model import Model
from cpmcore._model.at_risk import LOWER, UPPER
from cpmcore._outcome import Anchors
from cpmcore._predictions import link_intervals, masses, unseen
from cpmcore._predictions.delta_method import Basis, Gradient
from cpmcore._predictions.ladders import Ladder, Passed
from cpmcore._predictions.newrows import Chain, NewRows, members
from cpmcore._predictions.probabilities import COLUMNS, tails
from cpmcore._typing import Bools, Floats, Ints

if TYPE_CHECKING:
    import pandas as pd

_FEW = 5  # results at an end of the data
_FEW_ROWS = 40  # at 20, intervals cover 78 to 91%
_FEW_CAUCHY_ROWS = 100  # at 50, they cover 78%
_MOST_SHORTFALL = 0.25  # in standard errors
# Over this many rows, and this many rows x cuts, they share nodes and a basis of gradients.
_MANY, _LARGE = 32, 1 << 16


class Clip(NamedTuple):
    """The range to which the outcome is clipped, and a unit that keeps squares in range."""

    low: float
    high: float
    unit: float  # 0 if all the data are clipped to one value

    @classmethod
    def of(cls, sets: list[NewRows], clip: Any) -> Clip:
        low, high = _range(clip)
        models = dict.fromkeys(chain.model for new in sets for chain in new.chains())
        return cls(low, high, sum(float(np.ptp(_clipped(m.anchors, low, high))) for m in models))


class Leaning(NamedTuple):
    """What one stratum's mean gains when its cuts take their room: each stretch of the outcome
    that has room is passed at a moved cut, in place of its own."""

    widths: Floats
    cuts: Floats
    moved: Floats

    @classmethod
    def of(cls, model: Model, clip: Clip, level: float, tail: int) -> Leaning:
        gaps, values = unseen.Gaps.of(model, level, tail), model.anchors.values
        inward = values[gaps.cuts - (tail == UPPER)]
        following = np.where(np.diff(gaps.cuts, append=-1) == 0, np.roll(gaps.values, -1), inward)
        ends, cuts = np.array([gaps.values, following]), model.cut[gaps.cuts]
        moved = cuts + tail * gaps.room
        if -tail in open_tails(model, clip, bounded=True):  # mass may go beyond the far end
            last, own = (1, 0) if tail == UPPER else (-2, -1)
            ends = np.column_stack([ends, [values[own], -tail * np.inf]])
            cuts = np.append(cuts, -tail * np.inf)
            moved = np.append(moved, model.cut[last] - tail * unseen.beyond(model, level, -tail))
        widths = np.ptp(ends.clip(clip.low, clip.high), axis=0)
        used = (widths > 0) & (moved != cuts)
        return cls(widths[used], cuts[used], moved[used])

    def points(self, part: float) -> tuple[Floats, Floats]:
        """The cuts and the rises to add for this part of the room."""
        beyond = np.isinf(self.cuts)
        start, widths = np.where(beyond, self.moved, self.cuts), np.where(beyond, part, 1.0)
        moved, widths = start + part * (self.moved - start), widths * self.widths
        return np.append(moved, self.cuts), np.append(widths, -widths)


def open_tails(model: Model, clip: Clip, *, bounded: bool) -> list[int]:
    """The thin tails that `clip` leaves something of, and that it bounds, or does not."""
    anchors = model.anchors
    ends = (LOWER, clip.low, anchors.values[0]), (UPPER, clip.high, anchors.values[-1])
    return [
        tail
        for tail, end, outermost in ends
        if tail * end > tail * outermost and np.isfinite(end) == bounded
        if not anchors.discrete and unseen.is_thin(model, tail)
    ]


def unbounded(sets: Sequence[NewRows], clip: Clip) -> Bools:
    """(2, answers): whether the data set a mean no lower bound, and no upper one. It warns."""
    found = np.zeros((2, sets[0].n_answers), bool)
    for new in sets:
        for rows, model, _ in new.chains():
            for tail in open_tails(model, clip, bounded=False):
                found[int(tail == UPPER), rows if new.share is None else 0] = True
    if found.any():
        sides = " and ".join(np.array(["under", "over"])[found.any(axis=1)])
        warn(
            f"Most results {sides} a limit are known only as such, and the mean counts them at "
            "the few that were measured past it. They may lie much further out, so its interval "
            "is open. Use clip= with the least and the most that a result can be, or a quantile.",
            InferenceWarning,
        )
    return found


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


def mean(new: NewRows, asked: Any, level: Any) -> pd.DataFrame:
    tidy.critical_or_nan(level)
    clip = Clip.of([new], asked)
    found = np.empty((4, new.n_answers))
    for answers, sets in parts([new]):
        found[:, answers] = link_intervals.interval(smooth(sets, clip, level)[0], level)
    if level is not None and not clip.unit:
        _allow_for_the_unseen(new, clip, level, found)
    elif level is not None and (open_ := unbounded([new], clip)).any():
        found[2:] = np.where(open_, [[-np.inf], [np.inf]], found[2:])
    elif level is not None:
        caution(new, shortfall(new, clip), found[1])
    return tidy.frame({"row": np.arange(new.n_answers)} | dict(zip(COLUMNS, found, strict=True)))


def _allow_for_the_unseen(new: NewRows, clip: Clip, level: Any, found: Floats) -> None:
    """All the data are clipped to one end. What may lie past that end may reach the other."""
    for column, start, stop in ((2, clip.high, clip.low), (3, clip.low, clip.high)):
        if np.isfinite(start):
            chance = tails(new, np.array([start]), level, upper=start < stop)[3]
            room = np.where((chance > 0) & (found[0] != stop), stop - found[0], 0.0)
            found[column] = found[0] + chance * room


def shortfall(new: NewRows, clip: Clip) -> Floats:
    """Roughly what each mean lacks because the fit has no mass beyond the data. As much may lie
    there as on one outermost result, and as far out as the last few results are spread."""
    found = np.zeros(len(new))
    for rows, model, _ in new.chains():
        if model.anchors.discrete:
            continue
        values, counts = model.anchors.values, masses.counts(model).clip(1)
        counts[[0, -1]] = [max(unseen.outermost_count(model, side), 1) for side in unseen.TAILS]
        ends = (1, clip.low, new.law.cdf, 1), (-1, clip.high, new.law.survival, -2)
        for inward, end, tail, cut in ends:
            if -inward in open_tails(model, clip, bounded=True):
                continue  # the interval allows for it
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


def _are_many(sets: Sequence[NewRows]) -> bool:
    """With a random slope, a row costs as much as each of its shifts does."""
    m = max(
        len(new) * (1 if new.W is None or new.W.shape[1] == 1 else new.law.n_shifts) for new in sets
    )
    return m > _MANY and m * len(sets[0].model.cut) > _LARGE


def parts(sets: Sequence[NewRows]) -> Iterator[tuple[Ints | slice, list[NewRows]]]:
    """The answers, in parts. If they are many, each set of rows in a part lies in one stratum."""
    first, strata = sets[0], sets[0].model.strata
    if not first.n_answers:
        return
    if strata is None or first.share is not None or not _are_many(sets):
        yield slice(None), list(sets)
        return
    for rows in members(first.stratum * len(strata) + sets[-1].stratum):
        part = [new.take(rows) for new in sets]
        alike = part[0].stratum[0] == part[-1].stratum[0]
        yield rows, [new.in_stratum() for new in part] if alike else part


def smooth(sets: Sequence[NewRows], clip: Clip, level: Any) -> list[link_intervals.Smooth]:
    """The means of each set of rows, with the gradients of their negatives."""
    unit, many = clip.unit or 1.0, _are_many(sets)
    least = min(new.least_spread for new in sets)
    ladders: dict[Model, Ladder] = {}
    for _, model, _ in (chain for new in sets for chain in new.chains()):
        if model not in ladders:
            rises = np.diff(model.anchors.values.clip(clip.low, clip.high)) / unit
            ladders[model] = Ladder(model.cut, np.concatenate([[0], rises, [0]]), many, least)
    gradients = [None] * len(sets) if level is None else _gradients(sets, ladders, many)
    found = []
    for new, gradient in zip(sets, gradients, strict=True):
        at = _Means(new, ladders, clip, level)
        found.append(link_intervals.Smooth(at, at(0.0), gradient, unit, at.leans))
    return found


class _Means:
    """A `link_intervals.Shifted`."""

    def __init__(self, new: NewRows, ladders: dict[Model, Ladder], clip: Clip, level: Any) -> None:
        self.new, self.ladders, self.clip, self.unit = new, ladders, clip, clip.unit or 1.0
        self.leanings = {
            (model, tail): Leaning.of(model, clip, level, tail)
            for _, model, _ in new.chains()
            for tail in (() if level is None else unseen.TAILS)
        }
        self.leans = frozenset(tail for (_, tail), own in self.leanings.items() if len(own.cuts))
        self._passed: dict[tuple[Model, float], Passed] = {}

    def __call__(self, rise: Any, lean: float = 0.0) -> Floats:
        eta = self.new.eta - rise
        for chain in self.new.chains():
            rows = chain.rows if len(chain.rows) < len(self.new) else slice(None)
            first = np.clip(chain.model.anchors.values[0], self.clip.low, self.clip.high)
            eta[..., rows] = first + self.unit * self._sum(chain, lean)(eta[..., rows])
        return self.new.answers(eta)

    def _sum(self, chain: Chain, lean: float) -> Passed:
        rows, model, _ = chain
        if (model, lean) not in self._passed:
            more = None
            if lean:
                cuts, widths = self.leanings[model, int(np.sign(lean))].points(abs(lean))
                more = cuts, widths / self.unit
            self._passed[model, lean] = self.ladders[model].passed(self.new.law, rows, more)
        return self._passed[model, lean]


def _gradients(sets: Sequence[NewRows], ladders: dict[Model, Ladder], many: bool) -> list[Any]:
    if many and sets[0].share is None:
        return _spanned(sets, ladders)
    gradients = []
    for new in sets:
        h, (w, s) = np.zeros((new.n_answers, len(new.model.cut))), np.zeros((2, len(new)))
        for rows, model, span in new.chains():
            shares, answers = (None, rows) if new.share is None else (new.share[rows], [0])
            own = ladders[model].derivatives(new.law.band, rows, new.eta[rows], shares)
            h[answers, span], w[rows], s[rows] = own
        gradients.append(Gradient.of(new, h, w, s))
    return gradients


def _spanned(sets: Sequence[NewRows], ladders: dict[Model, Ladder]) -> list[Gradient]:
    """On one basis for all the sets, each of which lies in one stratum."""
    chains = [new.chains()[0] for new in sets]
    found = [
        ladders[model].derivatives(new.law.band, rows, new.eta, None)
        for new, (rows, model, _) in zip(sets, chains, strict=True)
    ]
    whole = sets[0].model
    h = [ladders[chain.model].completed(own[0]) for chain, own in zip(chains, found, strict=True)]
    if len(ladders) == 1:
        H = ladders[whole].basis()
    else:
        H = np.zeros((h[0].shape[1] + h[1].shape[1], len(whole.cut)))
        for rows, (_, model, span) in zip(np.split(H, [h[0].shape[1]]), chains, strict=True):
            rows[:, span] = ladders[model].basis()
        h = [np.hstack([h[0], 0 * h[1]]), np.hstack([0 * h[0], h[1]])]
    basis = Basis(whole, H)
    return [
        Gradient.of(new, own, w, s)._replace(basis=basis)
        for new, own, (_, w, s) in zip(sets, h, found, strict=True)
    ]
