"""The outcome: for each row a value, and whether that value is a limit."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from cpmcore import _censoring as censoring
from cpmcore._censoring import ABOVE, AT_LEAST, AT_MOST, BELOW, BETWEEN, MEASURED
from cpmcore._columns import Column, as_flags, decimal_of, frozen, read, require_same_order
from cpmcore._errors import InputError, listed, rows_at
from cpmcore._typing import Array, Bools, Codes, DecimalMark, Floats

RECORD = np.dtype([("value", "f8"), ("kind", "i1"), ("high", "f8")])


class Outcome:
    """Results of which some are only known to lie below, above or between limits.
    An outcome is immutable, and is indexed like a vector.

    Parameters
    ----------
    values
        One number for each row: the result, or its limit. NaN is a missing result.
    below, above
        True where the value is a limit that the result lies below, or above.
    inclusive
        True where the result may equal its limit. Otherwise ``<2`` excludes a measured 2.

    Examples
    --------
    >>> cpmcore.Outcome([20, 35, 1000], below=[True, False, False], above=[False, False, True])
    Outcome([<20, 35, >1000])
    """

    __module__ = "cpmcore"
    __slots__ = ("_discrete", "_high", "_kind", "_levels", "_limits_differ", "_notes", "_values")

    _values: Floats
    _kind: Codes  # the codes in `_censoring`
    _high: Floats | None  # upper ends; None unless the outcome was given as intervals
    _levels: tuple[str, ...] | None  # for an ordinal outcome, whose values are 0, 1, 2, ...
    _discrete: bool  # whether its levels were declared, so that nothing lies between them
    _notes: tuple[str, ...]  # on how it was read, for the summary
    _limits_differ: bool  # whether the rows were given lower limits of their own, and not all one

    def __init__(
        self,
        values: ArrayLike,
        *,
        below: ArrayLike | None = None,
        above: ArrayLike | None = None,
        inclusive: ArrayLike | None = None,
    ) -> None:
        require_same_order(values=values, below=below, above=above, inclusive=inclusive)
        column = read(values, "values").per_row()
        numbers, levels = on_its_scale(column)
        kind = kinds_from_flags(len(numbers), below, above, inclusive)
        self._set(numbers.copy(), kind, None, levels, column.kind == "ordered")

    def _set(
        self,
        values: Floats,
        kind: Codes,
        high: Floats | None = None,
        levels: tuple[str, ...] | None = None,
        discrete: bool = False,
        notes: tuple[str, ...] = (),
        limits_differ: bool = False,
    ) -> None:
        self._values, self._kind, self._high, self._levels = values, kind, high, levels
        self._discrete, self._notes, self._limits_differ = discrete, notes, limits_differ

    @classmethod
    def _of(cls, *parts: Any) -> Outcome:
        """An outcome that takes the arguments of `_set` as they are."""
        outcome = cls.__new__(cls)
        outcome._set(*parts)
        return outcome

    def _with(self, values: Floats, kind: Codes, high: Floats | None) -> Outcome:
        """Other results on the same scale."""
        scale = self._levels, self._discrete, self._notes, self._limits_differ
        return self._of(values, kind, high, *scale)

    def _limited_by(self, limits: Any) -> Outcome:
        """Itself, while it is new, with a note of whether these lower limits differ."""
        if limits is not None and (own := read(limits, "limit").numbers().ravel()).size > 1:
            stated = own[~np.isnan(own)]
            self._limits_differ = bool(len(stated)) and stated.min() < stated.max()
        return self

    @classmethod
    def from_limits(
        cls, values: ArrayLike, *, lower: ArrayLike | None = None, upper: ArrayLike | None = None
    ) -> Outcome:
        """Censor the values that lie under `lower` or over `upper`.

        Parameters
        ----------
        values
            One number for each row. A value equal to its limit is measured.
        lower, upper
            One limit for all, or one for each row, with NaN or an infinity where a row has none.

        Examples
        --------
        >>> cpmcore.Outcome.from_limits([3, 20, 70, 900], lower=20, upper=500)
        Outcome([<20, 20, 70, >500])
        """
        require_same_order(values=values, lower=lower, upper=upper)
        numbers = _numbers(values, "values")
        low, high = (
            read(limit, name).per_row(len(numbers), scalar=True).numbers()
            for limit, name in ((lower, "lower"), (upper, "upper"))
        )
        if (low > high).any():
            raise InputError(f"lower exceeds upper in {rows_at(low > high)}. Swap the limits.")
        below, above = censoring.is_under(numbers, low), censoring.is_under(high, numbers)
        censored = np.where(below, low, np.where(above, high, numbers))
        return cls(censored, below=below, above=above)._limited_by(low)

    @classmethod
    def from_intervals(cls, low: ArrayLike, high: ArrayLike) -> Outcome:
        """Results known to satisfy ``low <= Y < high``. Equal ends mean a measured value.

        Parameters
        ----------
        low, high
            Each row's ends. An open end is an infinity. A row with NaN at both ends is missing.

        Examples
        --------
        >>> cpmcore.Outcome.from_intervals([-np.inf, 20, 73, 500], [20, 50, 73, np.inf])
        Outcome([<20, [20, 50), 73, >=500])
        """
        require_same_order(low=low, high=high)
        start = _numbers(low, "low")
        end = _numbers(high, "high", len(start))
        for bad, fault in (
            (np.isnan(start) != np.isnan(end), "only one end is missing"),
            (np.isinf(start) & np.isinf(end), "both ends are infinite"),
            (censoring.is_under(end, start), "low exceeds high"),
        ):
            if bad.any():
                raise InputError(
                    f"In {rows_at(bad)}, {fault}. Give low <= high, with -inf or inf for one "
                    "open end, and NaN at both ends for a missing result."
                )
        cases = [np.isinf(start), np.isinf(end), censoring.is_under(start, end)]
        kind = np.select(cases, [BELOW, AT_LEAST, BETWEEN], MEASURED).astype(np.int8)
        values = np.where(kind == BELOW, end, start)
        return cls._of(values, kind, np.where(kind == BETWEEN, end, np.nan))

    @classmethod
    def parse(
        cls,
        texts: Any,
        *,
        limit: ArrayLike | Sequence[float | None] | None = None,
        upper_limit: ArrayLike | Sequence[float | None] | None = None,
        quantitation_limit: ArrayLike | Sequence[float | None] | None = None,
        remarks: Any = None,
        units: Any = None,
        unit: str | None = None,
        decimal: DecimalMark | None = None,
        vocabulary: Mapping[str, str] | None = None,
        negative: Literal["below"] | None = None,
    ) -> Outcome:
        """Read results as laboratories write them.

        Parameters
        ----------
        texts
            One result per row, such as ``"<20"``, ``"Not detected"`` or ``"3.2 J"``.
        limit, upper_limit, quantitation_limit
            The limits that words without a number refer to: one number, or one per row.
        remarks
            A column of remarks or qualifiers that goes with the results.
        units, unit
            A column of units, and the unit to convert metric multiples to: by default the
            commonest. A row's own limit is in that row's unit, and a single limit in `unit`.
        decimal
            ``"."`` or ``","``, where the column leaves the decimal mark ambiguous. By default, the
            mark that `read_table` found.
        vocabulary
            Further words, each mapped to ``"below"``, ``"above"``, ``"between"``,
            ``"measured"``, ``"missing"`` or ``"unit"``. A number that is a code among the
            remarks applies to them alone.
        negative
            ``"below"`` reads -0.5 as ``<0.5``, as geochemists write it.

        >>> cpmcore.Outcome.parse(["< 20", "Not detected", "1.5E3", ">=1e7"], limit=40)
        Outcome([<20, <40, 1500, >=10000000])
        """
        by_row = {"limit": limit, "upper_limit": upper_limit, "remarks": remarks, "units": units}
        by_row["quantitation_limit"] = quantitation_limit
        require_same_order(texts=texts, **by_row)
        decimal = decimal_of(texts) if decimal is None else decimal
        reading = {"unit": unit, "decimal": decimal, "vocabulary": vocabulary, "negative": negative}
        return cls._parsed(texts, **by_row, **reading)

    @classmethod
    def _parsed(cls, texts: Any, **options: Any) -> Outcome:
        from cpmcore._labtext.results import parse_results

        notes: list[str] = []
        parts = parse_results(texts, **options, note=notes.append)
        return cls._of(*parts, None, False, tuple(notes))._limited_by(options.get("limit"))

    @property
    def values(self) -> Floats:
        """Each row's measured value or limit; for a result between limits, the lower one."""
        return frozen(self._values.view())

    @property
    def below(self) -> Bools:
        """Where the true value lies below `values`."""
        return frozen((self._kind == BELOW) | (self._kind == AT_MOST))

    @property
    def above(self) -> Bools:
        """Where the true value lies above `values`."""
        return frozen((self._kind == ABOVE) | (self._kind == AT_LEAST))

    @property
    def inclusive(self) -> Bools:
        """Where `below` or `above` allows the limit itself."""
        return frozen((self._kind == AT_MOST) | (self._kind == AT_LEAST))

    @property
    def between(self) -> Bools:
        """Where the true value lies in ``[low, high)`` with both ends finite."""
        return frozen(self._kind == BETWEEN)

    @property
    def low(self) -> Floats:
        """The lower end of what each row allows."""
        return frozen(np.where(self.below, -np.inf, self._values))

    @property
    def high(self) -> Floats:
        """The upper end of what each row allows."""
        ends = np.where(self.above, np.inf, self._values)
        return frozen(ends if self._high is None else np.where(self.between, self._high, ends))

    @property
    def shape(self) -> tuple[int]:
        """The number of rows, as for a vector."""
        return (len(self),)

    def __len__(self) -> int:
        return len(self._values)

    def __getitem__(self, rows: Any) -> Outcome:
        values, kind, high = (
            None if part is None else np.array(part[rows], ndmin=1)
            for part in (self._values, self._kind, self._high)
        )
        return self._with(values, kind, high)  # type: ignore[arg-type]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        # Records, so that a tool which wants plain numbers fails instead of losing the limits.
        if dtype is not None and dtype != RECORD:
            raise TypeError("An Outcome is not plain numbers. Use .values, .below and .above.")
        records = np.empty(len(self), RECORD)
        records["value"], records["kind"] = self._values, self._kind
        records["high"] = -np.inf if self._high is None else self._high
        return records

    def __repr__(self) -> str:
        head = self[:8]
        texts = list(map(censoring.label, head._values, head._kind, head.high))
        if self._levels is not None:
            texts = [
                "nan" if np.isnan(code) else censoring.SIGNS[kind] + self._levels[int(code)]
                for code, kind in zip(head._values, head._kind, strict=True)
            ]
        more = f", ... {len(self):,} in all" if len(self) > len(head) else ""
        return f"Outcome([{', '.join(texts)}{more}])"


def on_its_scale(column: Column) -> tuple[Floats, tuple[str, ...] | None]:
    """Results as numbers, with NaN for a missing one. Ordered levels become 0, 1, 2, ... and their
    names, unless they are rising numbers, which stand for themselves."""
    if column.kind == "ordered":
        levels = column.levels or []
        if any(isinstance(level, str) for level in levels) or not column.rises():
            return np.where(column.missing, np.nan, column.values), tuple(map(str, levels))
    numbers = column.numbers()
    if column.kind == "integer":
        # Past 2**50, different integers can lie within 4 ulp of each other.
        large = np.unique(column.values[np.abs(numbers) >= 2.0**50])
        merged = ~censoring.is_under(large[:-1].astype(float), large[1:].astype(float))
        if merged.any():
            raise InputError(
                f"{column.name} has integers too large to tell apart as floats, such as "
                f"{listed(large[1:][merged], 2)}. Subtract their minimum first."
            )
    elif np.count_nonzero(np.isinf(numbers)):
        raise InputError(
            f"{column.name} is infinite in {rows_at(np.isinf(numbers))}. "
            "Give the limit as the value, and flag it with below= or above=."
        )
    return numbers, None


def _numbers(values: Any, name: str, n: int | None = None) -> Floats:
    column = read(values, name).per_row(n)
    if column.kind == "ordered" and not column.rises():
        raise InputError(
            f"{name} has the ordered levels {listed(column.levels or ())}, which limits cannot be "
            "compared with. Flag them in Outcome(values, below=, above=)."
        )
    return column.numbers()


def kinds_from_flags(n: int, below: Any, above: Any, inclusive: Any = None) -> Codes:
    kind = np.zeros(n, np.int8) if below is None else as_flags(below, "below", n).astype(np.int8)
    if above is not None:
        over = as_flags(above, "above", n)
        if (both := over & (kind == BELOW)).any():
            raise InputError(
                f"below and above are both true in {rows_at(both)}. A result can be only one."
            )
        kind += over * np.int8(ABOVE)
    if inclusive is not None:
        kind[as_flags(inclusive, "inclusive", n) & (kind != MEASURED)] += AT_MOST - BELOW
    return kind


_MOST = 10  # limits of one kind that are listed singly


def tally_limits(outcome: Outcome, text: Callable[[float], str]) -> list[tuple[str, int]]:
    """Labels such as "<20" with their counts, after the count of measured rows."""
    tally = [("measured", int(np.count_nonzero(outcome._kind == MEASURED)))]
    for kind in (BELOW, AT_MOST, BETWEEN, AT_LEAST, ABOVE):
        rows = outcome[outcome._kind == kind]
        if kind == BETWEEN:
            pairs, counts = np.unique(np.c_[rows.low, rows.high], axis=0, return_counts=True)
            shown = pairs if len(pairs) <= _MOST else pairs[[0, -1]]
            labels = [censoring.label(low, kind, high) for low, high in shown]
        else:
            limits, counts = np.unique(rows.values, return_counts=True)
            shown = limits if len(limits) <= _MOST else limits[[0, -1]]
            labels = [censoring.SIGNS[kind] + text(limit) for limit in shown]
        if len(counts) <= _MOST:
            tally += zip(labels, counts.tolist(), strict=True)
        else:
            tally.append((f"{labels[0]} to {labels[1]} ({len(counts):,} limits)", len(rows)))
    return tally
