"""Formulas. All use of formulaic's parser and encoder is here.

formulaic parses the terms, and later turns evaluated factors into columns. The factors are
evaluated in between by `Expression`, and their levels are fixed here. So what a fit must remember
is plain data, and no row is dropped or recoded out of sight.
"""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import Formula, ModelSpec, SimpleFormula
from formulaic.parser.types import Factor, Term
from formulaic.transforms import C

from cpmcore._columns import Design, Variable, as_vector, missing_error
from cpmcore._columns.frames import Column, Frame, recode
from cpmcore._errors import InputError, listed
from cpmcore._formula import factors
from cpmcore._formula.expressions import Coded, Expression
from cpmcore._typing import Floats, Ints

_ONE = "Q('1')"  # formulaic would take a column called 1 for the intercept


class Parsed(NamedTuple):
    outcome: Expression
    factors: dict[str, Expression]
    terms: list[list[str]]  # each term's factors


def parse(formula: str, frame: Frame, reserved: set[str], scope: Mapping[str, Any]) -> Parsed:
    """`.` in the formula stands for every column but the outcome and the `reserved` ones."""
    if not isinstance(formula, str):
        raise InputError(f"formula must be text such as 'y ~ x', not {type(formula).__name__}.")
    others = [_ONE if name == "1" else name for name in frame.labels if name not in reserved]
    try:
        both = Formula.from_spec(
            formula.replace("`1`", _ONE), context={"__formulaic_variables_available__": others}
        )
    except Exception as error:  # besides its own errors, the parser lets Python's through
        cause = str(error).partition("\n")[0]
        odd = [name for name in frame.labels if not name.isidentifier() and name in formula]
        hint = "".join(
            f" Write `{name}` in backticks." for name in odd if f"`{name}`" not in formula
        )
        raise InputError(f"Cannot read the formula: {cause}{hint}") from None
    left, right = getattr(both, "lhs", None), getattr(both, "rhs", None)
    simple = isinstance(left, SimpleFormula) and isinstance(right, SimpleFormula)
    if left is None or right is None or not simple or [len(term.factors) for term in left] != [1]:
        raise InputError(f"The formula must be one outcome, '~', and the terms, not {formula!r}.")

    def expression(factor: Factor, is_outcome: bool = False) -> Expression:
        if factor.eval_method.value == "literal":
            raise InputError(f"Put the constant {factor.expr} inside I(...) or leave it out.")
        is_column = factor.eval_method.value == "lookup" and factor.expr != _ONE
        if is_column and is_outcome and factor.expr not in frame and factor.expr in scope:
            is_column = False
        result = Expression(factor.expr, is_column, frame)
        unknown = result.capture(scope)
        if functions := [name for name in unknown if re.search(rf"\b{name}\(", factor.expr)]:
            hint = "Pass an offset as offset=." if "offset" in functions else "Pass it in context=."
            raise InputError(f"The formula calls {listed(functions)}, which is unknown. {hint}")
        if not is_outcome:  # an array from outside could not follow its rows into a prediction
            unknown += [k for k, v in result.context.items() if factors.has_rows(v, frame.n)]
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
        values, sizes = self._evaluate(columns, len(rows)), {}
        for text, value in values.items():
            if isinstance(value, Coded):
                self.levels[text] = factors.levels_of(self.factors[text], value, columns, rows)
            sizes[text] = len(self.levels.get(text, ())) or factors.as_table(value)[0].size
        widths = {":".join(term): math.prod(sizes[text] for text in term) for term in self.products}
        factors.check_size(widths, len(rows))
        X, self.names, self.widths = self._encode(values, rows)

        for name, column in columns.items():
            coded = any(re.match(rf"C\(`?{re.escape(name)}`?[,)]", text) for text in self.levels)
            self.variables[name] = column.describe(weights, coded)
        for text, factor in self.factors.items():
            if factors.mixes_rows(factor, values[text], columns):
                self.entangled = text
        return X

    def _evaluate(self, columns: dict[str, Column], n: int) -> dict[str, Any]:
        return {text: factors.evaluate(factor, columns, n) for text, factor in self.factors.items()}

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
        X, names, _ = self._encode(self._evaluate(columns, frame.n), np.arange(frame.n))
        if names != self.names:
            raise InputError(f"{name} gives the columns {listed(names)}, unlike the fitted data.")
        return X, offset

    def assemble(self, columns: dict[str, Any], n: int) -> pd.DataFrame:
        return pd.DataFrame(columns, index=range(n))
