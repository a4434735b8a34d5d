"""How new rows become columns like those of the fit. This is the case without a formula."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from cpmcore._columns.arguments import require_finite
from cpmcore._columns.containers import index_of, read
from cpmcore._columns.frames import Frame, Matrix, several
from cpmcore._columns.plain import is_plain_matrix
from cpmcore._core.problem import Coded
from cpmcore._errors import InputError, listed
from cpmcore._typing import Floats


class Variable(NamedTuple):
    """What is remembered of a covariate."""

    kind: str  # "number", "date", "flag", "text", "category" or "ordered", as for a Column
    typical: Any  # the median or the mode
    values: list[Any]  # the levels; for a number or a date, the least and the greatest value
    discrete: bool = True


def number_variable(values: Floats, weights: Floats | None) -> Variable:
    if weights is None:
        halves = np.partition(values, len(values) // 2)
        under, over = halves[: (len(values) + 1) // 2].max(), halves[len(values) // 2]
    else:
        order = np.argsort(values)
        total = np.cumsum(weights[order])
        middle = [total.searchsorted(total[-1] / 2), total.searchsorted(total[-1] / 2, "right")]
        under, over = values[order[middle]]
    ends = [float(values.min()), float(values.max())]
    binary = under in ends and bool(((values == ends[0]) | (values == ends[1])).all())
    return Variable("number", float(under + over) / 2, ends, binary)


class Design:
    """Columns given as an array: each is a term of its own."""

    formula: str | None = None
    outcome_name: str = "y"
    offset_name: str | None = None
    strata_name: str | None = None
    groups_name: str | None = None
    random_slope_name: str | None = None
    result_columns: dict[str, str] | None = None  # of the outcome and its flags, if all are columns
    variables: dict[str, Variable] | None = None
    notes: tuple[str, ...] = ()  # on how the inputs were read, for the summary
    index: Any = None  # of the rows, if they came from pandas
    scale: Design | None = None  # of the columns of any scale effects

    def __init__(
        self, names: tuple[str, ...], named: bool, ranked: dict[str, list[Any]] | None = None
    ) -> None:
        self.names = names
        self.named = named  # whether a frame's columns are to be matched by name
        self.ranked = ranked or {}  # the levels of columns that stand for positions among them

    @classmethod
    def of(cls, X: Matrix, names: Sequence[str] | None) -> Design:
        p = X.shape[1]
        chosen = _numbered(p)
        if named := names is not None or X.names is not None:
            chosen = tuple(map(str, X.names or () if names is None else several(names, "names")))
            if len(chosen) != p:
                raise InputError(f"names has {len(chosen)} entries, but X has {p} columns.")
            if repeated := [name for name, count in Counter(chosen).items() if count > 1]:
                raise InputError(f"The column name {listed(repeated)} is used twice. Rename one.")
        design = cls(chosen, named)
        design.index = X.index
        for k, levels in X.ranked().items():
            design.ranked[chosen[k]] = levels
            design.notes += (
                f"{chosen[k]} enters as 0, 1, 2, ... for its ordered levels {listed(levels, 10)}.",
            )
        return design

    @property
    def terms(self) -> dict[str, list[int]]:
        """Each term's columns."""
        return {name: [k] for k, name in enumerate(self.names)}

    @property
    def effect_names(self) -> tuple[str, ...]:
        """Those of the slopes, and then of any scale effects."""
        if self.scale is None:
            return self.names
        return (*self.names, *(f"scale: {name}" for name in self.scale.names))

    @property
    def effect_terms(self) -> dict[str, list[int]]:
        return self.terms | self.among_effects(self.scale.terms) if self.scale else self.terms

    def among_effects(self, terms: dict[str, list[int]]) -> dict[str, list[int]]:
        """Sets of the columns of `scale`, by their names and places after the slopes."""
        return {f"scale: {term}": [len(self.names) + k for k in own] for term, own in terms.items()}

    @property
    def curves(self) -> dict[str, list[int]]:
        """For each term with a spline in it, the columns that a straight line would not need."""
        return {}

    def curves_in(self, variable: str | None) -> list[int]:
        """The columns that a straight line in this variable would not need; with None, in any."""
        return []

    def matrix(self, new: Any, name: str = "new") -> Floats:
        """The columns for new rows."""
        X = self.coded(new, name)[0]
        return X.written_out() if isinstance(X, Coded) else X

    def coded(self, new: Any, name: str = "new") -> tuple[Floats | Coded, Floats | None]:
        """The same with any large factor as codes, and the rows' offset if they carry it."""
        p = len(self.names)
        if new is None and p == 0:
            return np.empty((1, 0)), None
        given = Matrix(new, name)
        one_row = given.ndim == 1 and p != 1
        labelled = index_of(new) is not None if one_row else given.ndim == 2 and given.names
        if self.named and p and labelled:
            given = Matrix(self._in_order(Frame(new, name)), name)
        elif one_row:
            given = Matrix(given.numbers().T, name)
        if given.shape[1] != p:
            raise InputError(f"{name} has shape {given.shape}, but needs the fit's {p} columns.")
        X = self._at_fitted_ranks(given)
        require_finite_columns(X, self.names, name)
        return X, None

    def _in_order(self, frame: Frame) -> dict[str, Any]:
        if absent := [column for column in self.names if column not in frame]:
            raise InputError(
                f"{frame.name} has no column {listed(absent)}, which the fit used. "
                "Rename its columns, or pass an array in the fit's order."
            )
        return {column: frame.column(column) for column in self.names}

    def _at_fitted_ranks(self, given: Matrix) -> Floats:
        """Named columns hold levels, whatever order they declare. A bare array holds positions."""
        if not (self.ranked or given.ranked()) or given.names is None:
            return given.numbers()
        columns = map(given.column, range(len(self.names)))
        return np.column_stack(
            [
                1.0 * c.among(self.ranked[name]) if name in self.ranked else c.numbers(dates=True)
                for name, c in zip(self.names, columns, strict=True)
            ]
        )

    def assemble(self, columns: dict[str, Any], n: int) -> Any:
        """Variables' values, as the kind of object that `matrix` takes."""
        numbers = [read(values, name).numbers(dates=True) for name, values in columns.items()]
        return np.array(numbers).reshape(len(columns), n).T


@lru_cache(maxsize=16)
def _numbered(p: int) -> tuple[str, ...]:
    return tuple(f"x{k + 1}" for k in range(p))


def as_covariates(X: Any, n: int, names: Sequence[str] | None) -> tuple[Floats, Design]:
    """The X of a fit as numbers, with a row for each result, and its design."""
    if names is None and is_plain_matrix(X, n):
        return X, Design(_numbered(X.shape[1]), False)
    matrix = Matrix(np.empty((n, 0)) if X is None else X, "X")
    if len(matrix) != n:
        raise InputError(f"X has {len(matrix):,} rows, but y has {n:,}. Pass one row per result.")
    return matrix.numbers(), Design.of(matrix, names)


def as_scale_columns(Z: Any, n: int, design: Design) -> Floats | None:
    """The `scale` of an array fit as numbers. This gives `design` that of those columns."""
    if isinstance(Z, str):
        raise InputError(f"scale must hold numbers, as X does. For the formula {Z!r}, use cpm().")
    matrix = Matrix(Z, "scale")
    if len(matrix) != n:
        raise InputError(f"scale has {len(matrix):,} rows, but y has {n:,}. Pass one per result.")
    if not matrix.shape[1]:
        return None
    own = design.scale = Design.of(matrix, None)
    if not own.named:
        own.names = tuple(name.replace("x", "z") for name in own.names)
        own.ranked = {name.replace("x", "z"): levels for name, levels in own.ranked.items()}
    design.notes += tuple(f"In scale, {note}" for note in own.notes)
    require_finite_columns(numbers := matrix.numbers(), own.names, "scale")
    return numbers


def require_finite_columns(X: Floats, names: Sequence[str], name: str) -> None:
    if not np.isfinite(X).all():
        for column, label in zip(X.T, names, strict=True):
            require_finite(column, f"Column {label!r} of {name}")
