"""Formulas. All use of formulaic's parser and encoder is here.

formulaic parses the terms, and later turns evaluated factors into columns. The factors are
evaluated in between by `Expression`, and their levels are fixed here. So what a fit must remember
is plain data, and no row is dropped or recoded out of sight.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import Formula, ModelSpec, SimpleFormula
from formulaic.parser.types import Factor, Term
from formulaic.transforms import C

from cpmcore._data import guards
from cpmcore._data.arrays import as_vector, missing_error
from cpmcore._data.design import Design, Variable
from cpmcore._data.expressions import Coded, Expression
from cpmcore._data.frames import Column, Frame, plain_levels, recode
from cpmcore._errors import InputError, listed
from cpmcore._typing import Floats, Ints


class Parsed(NamedTuple):
    outcome: Expression
    factors: dict[str, Expression]
    terms: list[list[str]]  # each term's factors


def parse(formula: str, frame: Frame, reserved: set[str], scope: Mapping[str, Any]) -> Parsed:
    """`.` in the formula stands for every column but the outcome and the `reserved` ones."""
    if not isinstance(formula, str):
        raise InputError(f"formula must be text such as 'y ~ x', not {type(formula).__name__}.")
    others = [name for name in frame.labels if name not in reserved]
    try:
        both = Formula.from_spec(formula, context={"__formulaic_variables_available__": others})
    except Exception as error:  # besides its own errors, the parser lets Python's through
        raise InputError(f"Cannot read the formula: {str(error).splitlines()[0]}") from None
    left, right = getattr(both, "lhs", None), getattr(both, "rhs", None)
    simple = isinstance(left, SimpleFormula) and isinstance(right, SimpleFormula)
    if left is None or right is None or not simple or [len(term.factors) for term in left] != [1]:
        raise InputError(f"The formula must be one outcome, '~', and the terms, not {formula!r}.")

    def expression(factor: Factor, is_outcome: bool = False) -> Expression:
        if factor.eval_method.value == "literal":
            raise InputError(f"Put the constant {factor.expr} inside I(...) or leave it out.")
        is_column = factor.eval_method.value == "lookup"
        if is_column and is_outcome and factor.expr not in frame and factor.expr in scope:
            is_column = False
        result = Expression(factor.expr, is_column, frame)
        unknown = result.capture(scope)
        if not is_outcome:  # an array from outside could not follow its rows into a prediction
            unknown += [k for k, v in result.context.items() if guards.has_rows(v, frame.n)]
        if unknown or not (result.variables or is_outcome):
            raise frame.absent((unknown or sorted(result.context) or [factor.expr])[0])
        return result

    terms = [term.factors for term in right if str(term) != "1"]  # the cuts are the intercept
    return Parsed(
        expression(left[0].factors[0], True),
        {factor.expr: expression(factor) for term in terms for factor in term},
        [[factor.expr for factor in term] for term in terms],
    )


class FormulaDesign(Design):
    variables: dict[str, Variable]

    def __init__(
        self, formula: str, outcome_name: str, offset_name: str | None,
        factors: dict[str, Expression], products: list[list[str]],
    ) -> None:  # fmt: skip
        super().__init__((), True)
        self.formula, self.outcome_name, self.offset_name = formula, outcome_name, offset_name
        self.factors, self.products = factors, products
        self.variables = {}
        self.levels: dict[str, list[Any]] = {}  # of the factors that are categorical
        self.widths: list[int] = []  # each term's number of columns
        self.entangled: str | None = None  # a factor whose value in one row depends on the others

    def learn(self, columns: dict[str, Column], rows: Ints, weights: Floats | None) -> Floats:
        """Fix the levels, knots and the like on the fitted `rows`, and return their X."""
        values = {text: self._evaluate(text, columns, len(rows)) for text in self.factors}
        as_factors: set[str] = set()
        for text, value in values.items():
            if isinstance(value, Coded):
                if (missing := pd.isna(value.data)).any():
                    raise InputError(f"{text} is missing in rows {listed(rows[missing])}.")
                present = plain_levels(
                    pd.Categorical(value.data).remove_unused_categories().categories
                )
                self.levels[text] = present if value.levels is None else plain_levels(value.levels)
                factor = self.factors[text]
                implicit = factor.is_column and columns[text].kind == "text"
                guards.check_factor(text, self.levels[text], len(rows), implicit)
                as_factors.update(
                    name
                    for name in factor.variables
                    if text.startswith((f"C({name}", f"C(`{name}"))
                )
        sizes = {text: self._width(text, value) for text, value in values.items()}
        guards.check_size(
            {":".join(t): math.prod(map(sizes.__getitem__, t)) for t in self.products}, len(rows)
        )
        self.variables = {k: c.describe(weights, k in as_factors) for k, c in columns.items()}

        X, self.names, self.widths = self._encode(values, rows)
        self.entangled = next(
            (text for text in values if self._differs_alone(text, columns, values[text])), None
        )
        return X

    def _evaluate(self, text: str, columns: dict[str, Column], n: int) -> Any:
        factor = self.factors[text]
        if factor.is_column:
            column = columns[text]
            return (
                1.0 * column.values if column.kind in ("number", "flag") else Coded(column.values)
            )
        value = factor.evaluate(lambda name: columns[name].series())
        data = value.data if isinstance(value, Coded) else value
        if np.shape(_as_table(data))[:1] != (n,):
            raise InputError(f"{text} must give one value per row.")
        if isinstance(data, dict) or np.ndim(data) == 2:
            return value
        if isinstance(value, Coded):
            return value._replace(data=pd.Series(data).array)
        if (
            isinstance(getattr(data, "dtype", None), pd.CategoricalDtype)
            or np.asarray(data).dtype.kind in "OUS"
        ):
            return Coded(pd.Series(data).array)
        return np.asarray(data, dtype=np.float64)

    def _width(self, text: str, value: Any) -> int:
        return len(self.levels[text]) if text in self.levels else _as_table(value)[0].size

    def _differs_alone(self, text: str, columns: dict[str, Column], together: Any) -> bool:
        """Whether a row gets another value by itself, as with `x - x.mean()` or a rank."""
        if self.factors[text].is_column:
            return False
        table = _as_table(together.data if isinstance(together, Coded) else together)
        for row in {0, len(table) // 2, len(table) - 1}:
            one = {
                name: columns[name].take(np.array([row])) for name in self.factors[text].variables
            }
            try:
                alone = self._evaluate(text, one, 1)
            except InputError:
                return True
            if isinstance(alone, Coded):
                if str(_as_table(alone.data)[0]) != str(table[row]):
                    return True
            elif not np.allclose(
                _as_table(alone)[0], table[row], 1e-9, 1e-12 * np.abs(table).max()
            ):
                return True
        return False

    def _encode(
        self, values: dict[str, Any], rows: Ints
    ) -> tuple[Floats, tuple[str, ...], list[int]]:
        """The columns, their names and the terms' widths. The intercept is there only so that each
        factor loses its reference level."""
        ready = dict(values)
        for text, levels in self.levels.items():
            ready[text] = C(
                pd.Series(recode(values[text].data, levels, text)), values[text].contrasts
            )
        terms = [Term([Factor(text, eval_method="lookup") for text in t]) for t in self.products]
        intercept = Term([Factor("1", eval_method="literal")])
        spec = ModelSpec(SimpleFormula([intercept, *terms]), output="numpy", na_action="ignore")
        try:
            with np.errstate(all="ignore"):
                matrix = spec.get_model_matrix(pd.DataFrame(index=range(len(rows))), context=ready)
        except Exception as error:  # such as a reference level that does not exist
            raise InputError(f"Cannot make the columns of {self.formula!r}: {error}") from error
        X = np.asarray(matrix, dtype=np.float64)[:, 1:]
        names = tuple(matrix.model_spec.column_names[1:])
        for k in np.flatnonzero(~np.isfinite(X).all(axis=0)):
            bad = rows[~np.isfinite(X[:, k])]
            raise InputError(
                f"{names[k]} is not finite in row{'s' * (len(bad) > 1)} {listed(bad)}. "
                "Correct those rows, or use another transform."
            )
        return X, names, [len(term.columns) for term in matrix.model_spec.structure[1:]]

    @property
    def terms(self) -> dict[str, list[int]]:
        ends = np.cumsum(self.widths, dtype=int).tolist()
        return {
            ":".join(product): list(range(end - width, end))
            for product, width, end in zip(self.products, self.widths, ends, strict=True)
        }

    @property
    def curves(self) -> dict[str, list[int]]:
        # The first column of these two bases is the straight line.
        bases = [text for text in self.factors if text.startswith(("rcs(", "poly("))]

        def bends(name: str) -> bool:
            return any(f"{text}[" in name and f"{text}[1]" not in name for text in bases)

        found = {term: [k for k in ks if bends(self.names[k])] for term, ks in self.terms.items()}
        return {term: columns for term, columns in found.items() if columns}

    def matrix(self, new: Any, name: str = "new") -> tuple[Floats, Floats | None]:
        if self.entangled is not None:
            raise InputError(
                f"{self.entangled} gives a row a value that depends on the other rows, so new rows "
                "cannot be predicted. Use center() or scale(), or make it a column first."
            )
        frame = Frame({} if new is None else new, name)
        columns = {}
        for variable in dict.fromkeys(
            v for factor in self.factors.values() for v in factor.variables
        ):
            column, label = frame.column(variable), f"Column {variable!r} of {name}"
            if column.missing.any():
                raise missing_error(label, column.missing)
            columns[variable] = column.like(self.variables[variable], label)
        offset = None
        if self.offset_name is not None and self.offset_name in frame:
            offset = as_vector(
                frame.raw(self.offset_name), f"Column {self.offset_name!r} of {name}"
            )
        if frame.n == 0:
            return np.empty((0, len(self.names))), offset
        values = {text: self._evaluate(text, columns, frame.n) for text in self.factors}
        X, names, _ = self._encode(values, np.arange(frame.n))
        if names != self.names:
            raise InputError(f"{name} gives the columns {listed(names)}, unlike the fitted data.")
        return X, offset

    def assemble(self, columns: dict[str, Any], n: int) -> pd.DataFrame:
        return pd.DataFrame(columns, index=range(n))


def _as_table(value: Any) -> Any:
    """A factor's value, which for a spline is a dict of columns, as one array."""
    if isinstance(value, dict):
        return np.column_stack(
            [part for key, part in value.items() if not str(key).startswith("__")]
        )
    return np.asarray(value)
