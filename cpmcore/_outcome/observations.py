"""What a fit is given row by row, apart from X: y with its flags, weights and the like."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from cpmcore import _censoring as censoring
from cpmcore._columns import (
    Column,
    Design,
    Labels,
    as_labels,
    as_vector,
    as_weights,
    is_plain_vector,
    read,
    spelled_alike,
)
from cpmcore._errors import InputError, listed, rows_at
from cpmcore._outcome.outcome import RECORD, Outcome, kinds_from_flags, on_its_scale
from cpmcore._typing import Array, Bools, Floats, Ints


class Observations(NamedTuple):
    """Every array keeps the length of the caller's input, and `used` says which rows to fit."""

    outcome: Outcome
    weights: Floats | None = None
    offset: Floats | None = None
    cluster: Ints | None = None
    used: Ints | None = None  # None for all
    n_dropped: int = 0
    strata: Labels | None = None  # of these two, some names may have no row that is used
    groups: Labels | None = None
    doubts: tuple[str, ...] = ()  # on the labels
    random_slope: Floats | None = None
    scale: Floats | None = (
        None  # the columns of scale effects, which like X may hold only used rows
    )

    @classmethod
    def of(
        cls, outcome: Outcome, *, weights: Any = None, offset: Any = None, cluster: Any = None,
        strata: Any = None, groups: Any = None, random_slope: Any = None,
    ) -> Observations:  # fmt: skip
        """Rows of weight zero are left out."""
        if random_slope is not None and groups is None:
            raise InputError("random_slope= needs groups=, to say whose slopes they are.")
        if weights is offset is cluster is strata is groups is None:
            return cls(outcome)
        n = len(outcome)
        weights = None if weights is None else as_weights(weights, n)
        given = {"cluster": cluster, "strata": strata, "groups": groups}
        labels = {name: as_labels(v, name, n) for name, v in given.items() if v is not None}
        return cls(
            outcome,
            weights,
            None if offset is None else as_vector(offset, "offset", n),
            None if cluster is None else labels["cluster"].codes,
            None if weights is None or weights.all() else np.flatnonzero(weights),
            strata=labels.get("strata"),
            groups=labels.get("groups"),
            random_slope=None if random_slope is None else _times(random_slope, n),
            doubts=tuple(
                f"The labels {listed(alike)} of {name} differ only in case or spacing, and are "
                "kept apart. If they are one, spell them one way."
                for name, found in labels.items()
                if (alike := spelled_alike(found.names))
            ),
        )

    def without(self, missing: Bools) -> Observations:
        """Drop these rows, and count them."""
        if not missing.any():
            return self
        used = np.flatnonzero(~missing) if self.used is None else self.used[~missing[self.used]]
        return self._replace(used=used, n_dropped=int(missing.sum()))

    def reviewed(self, design: Design, covariates: Iterable[Array] = ()) -> list[str]:
        """Note in `design` how the outcome was read, and return what deserves a warning. Each of
        the `covariates` has all the rows, or those that are used."""
        design.notes += self.outcome._notes
        y = self.outcome if self.used is None else self.outcome[self.used]
        if censoring.BELOW not in y._kind.tobytes() or y._levels is not None:
            return list(self.doubts)
        under = self._under_the_limit(y, design.outcome_name, covariates)
        return [*self.doubts, *(self._idle_limits(y, design) or under)]

    def _under_the_limit(self, y: Outcome, name: str, covariates: Iterable[Array]) -> list[str]:
        """Many values under the only limit suggest that the non-detects lie lower than they say."""
        if y._limits_differ or y._kind[y._values.argmin()] == censoring.BELOW:
            return []
        below = y._kind == censoring.BELOW
        limit = y._values[below.argmax()]
        under = censoring.is_under(y._values, np.full(1, limit)) & (y._kind == censoring.MEASURED)
        count, hidden = np.count_nonzero(under), np.count_nonzero(below)
        # A few of either are strays, or diluted samples. One value in many rows is a code.
        if min(count, hidden) < max(5, 0.1 * count, 0.03 * hidden) or np.ptp(y._values[below]):
            return []
        labels = (own.codes for own in (self.strata, self.groups) if own is not None)
        columns = chain([np.arange(float(len(y)))], covariates, labels)
        used = (own if len(own) == len(y) else own[self.used] for own in columns)
        if not np.ptp(y._values[under]) or _lie_apart(used, below, under):
            return []
        text = censoring.label(limit)
        return [
            f"{name} has one lower limit, <{text}, but {count:,} measured values lie under it. If "
            "non-detects were written at the limit of quantitation while lower readings were "
            "kept, they pass for like those readings, and the fit is biased. Unless those rows "
            "had a lower limit of their own, give the non-detects their detection limit, or "
            f"censor all alike with Outcome.from_limits(values, lower={text}), giving the "
            "non-detects as -inf."
        ]

    def _idle_limits(self, y: Outcome, design: Design) -> list[str]:
        if y._kind[y._values.argmax()] != censoring.BELOW:
            return []
        below = y.below
        idle = below & (y._values > y.high[~below].max(initial=-np.inf))
        if not (idle.any() and (y._kind == censoring.MEASURED).any()):
            return []
        count, limit = np.count_nonzero(idle), censoring.label(y._values[idle].min())
        fact = (
            f"The lower limit {limit} lies over every measured value of {design.outcome_name}, so "
            f"{count:,} of the rows say nothing."
        )
        design.notes += (fact,)
        if 5 * count < np.count_nonzero(below):  # a few diluted samples, more likely than a mistake
            return []
        return [
            f"{fact} Check its units, and that a flag marks the limits and not the rest. "
            f"If those results lie over the limit, as a Ct that is not detected does, write them "
            f"as '>{limit}', or read them with "
            "vocabulary={'Not detected': 'above'} and upper_limit=."
        ]


def _lie_apart(columns: Iterable[Array], hidden: Bools, under: Bools) -> bool:
    """Whether the rows `under` a limit come from other sites, times or the like than those that it
    hid, so that their own limit may well have been lower."""
    apart = np.zeros(np.count_nonzero(under), bool)
    for column in columns:
        own, others = column[under], column[hidden]
        if column.dtype.kind in "fM":
            apart |= (own < others.min()) | (own > others.max())
        elif 4 * len(levels := set(others.tolist())) <= len(others):  # unlike ids, which all differ
            apart |= [cell not in levels for cell in own.tolist()]
    return bool(apart.mean() > 0.9)


def require_one_slope(values: Any) -> None:
    shape = getattr(values, "shape", ())
    names = isinstance(values, list) and len(values) == 2 and isinstance(values[0], str)
    if names or (len(shape) == 2 and min(shape) > 1):
        raise InputError(
            "random_slope= takes one column: more than one random slope is not offered. Keep the "
            "one that varies most, and allow for the others with cov='sandwich' or cov='jackknife'."
        )


def _times(values: Any, n: int) -> Floats:
    require_one_slope(values)
    numbers = read(values, "random_slope").per_row(n).numbers(dates=True)
    return as_vector(numbers, "random_slope")


def as_outcome(
    y: Any,
    below: Any = None,
    above: Any = None,
    limit: Any = None,
    *,
    name: str = "y",
    dropped: Bools | None = None,
    strata: Any = None,
    levels: Sequence[str] | None = None,
) -> Outcome:
    """The values may share memory with `y`. The flags of `dropped` rows are not cross-checked.
    Lab text may have other units in each of the `strata`. `levels` are those of an ordered outcome
    that has been fitted, which text may then name."""
    if limit is None and is_plain_vector(y):
        return Outcome._of(y, kinds_from_flags(len(y), below, above))
    if not isinstance(y, Outcome):
        column = read(y, name).per_row()
        if levels is not None and _is_text(column):
            column = read(Labels(column.among(list(levels)), list(levels)), name)
        if column.values.dtype.names == RECORD.names:
            y = _from_records(column)
        elif _is_text(column):
            y, limit = _parsed(column, limit, strata), None
        else:
            values, levels = on_its_scale(column)
            kind = kinds_from_flags(len(values), below, above)
            outcome = Outcome._of(values, kind, None, levels, column.kind == "ordered")
            return outcome if limit is None else _at_limit(outcome, limit, name)
    if limit is not None:
        raise InputError(f"{name} is an Outcome, which has its limits already. Leave out limit=.")
    return y if below is None and above is None else _flagged(y, below, above, name, dropped)


def _is_text(column: Column) -> bool:
    if column.kind == "category":
        return any(isinstance(level, (str, bytes)) for level in column.levels or ())
    return column.kind == "text"


def _from_records(column: Column) -> Outcome:
    """Undo `np.asarray(outcome)`, through which tools such as scikit-learn may pass one."""
    values, kind, high = (
        column.values.astype(RECORD)[field].copy() for field in RECORD.names or ()
    )
    simple = (kind >= 0) & (kind < censoring.BETWEEN)
    valid = np.where(kind == censoring.BETWEEN, values < high, simple) & ~np.isinf(values)
    if not valid.all():
        raise InputError(f"{column.name} has records that no Outcome made, in {rows_at(~valid)}.")
    return Outcome._of(values, kind, None if np.isneginf(high).all() else high)


def _parsed(texts: Column, limit: Any, strata: Any) -> Outcome:
    cells = texts.cells()
    if strata is not None:
        strata = read(strata, "strata", coded=True).per_row(len(cells)).labels()
    try:
        return Outcome._parsed(cells, limit=limit, decimal=texts.decimal, within=strata)
    except InputError as error:
        if any(character.isdigit() for text in cells[:1000] for character in str(text)):
            raise
        raise InputError(f"Named grades need an ordered categorical. {error}") from None


def _flagged(y: Outcome, below: Any, above: Any, name: str, dropped: Bools | None) -> Outcome:
    """Flags may add limits to an outcome that marks its own, but not contradict them."""
    flags = kinds_from_flags(len(y), below, above)
    differs = (y.below & (flags != censoring.BELOW)) | (y.above & (flags != censoring.ABOVE))
    spoken_for = (y.below & (below is not None)) | (y.above & (above is not None)) | (flags != 0)
    clash = (differs | y.between) & spoken_for
    if dropped is not None:
        clash &= ~dropped
    if clash.any():
        raise InputError(
            f"{name} says which results are limits, and below= or above= disagrees in "
            f"{rows_at(clash)}. Leave the flags out, or correct them."
        )
    return y._with(y._values, np.where(y._kind, y._kind, flags), y._high)


def _at_limit(y: Outcome, limit: Any, name: str) -> Outcome:
    """With numbers, `limit` gives the limit of the rows flagged below, whatever stands there."""
    if y._levels is not None:
        raise InputError(f"{name} has ordered levels, which limit= cannot be compared with.")
    limits = read(limit, "limit").per_row(len(y), scalar=True).numbers()
    if not y.below.any() and (under := censoring.is_under(y.values, limits)).any():
        raise InputError(
            f"{name} is under limit= in {rows_at(under)}, but no row is flagged below. "
            "Pass below=, or censor those values with Outcome.from_limits."
        )
    return y._with(
        np.where(y.below & np.isfinite(limits), limits, y.values), y._kind, None
    )._limited_by(limits)
