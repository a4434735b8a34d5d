"""One factor of a formula, such as `log(dose + 1)`, as a Python expression in columns."""

from __future__ import annotations

import ast
import builtins
import copy
import importlib
from collections.abc import Container, Mapping
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from cpmcore._columns import Column
from cpmcore._errors import InputError
from cpmcore._formula import syntax
from cpmcore._formula.flags import OPERANDS
from cpmcore._formula.transforms import decimal_year, rcs
from cpmcore._outcome import Outcome


class Coded(NamedTuple):
    """What `C(...)` gives: values that are to be coded as a factor."""

    data: Any
    contrasts: Any = None
    levels: Any = None


_BORROWED = "np log log2 log10 exp exp2 bs cc cr cs center scale standardize poly I contr"
_CONTRASTS = "Treatment Sum Helmert Diff Poly"
FUNCTIONS: dict[str, Any] = {
    **{name: TRANSFORMS[name] for name in f"{_BORROWED} {_CONTRASTS}".split()},
    "exp10": lambda x: 10.0**x,  # formulaic's own raises x to the tenth power
    "sqrt": np.sqrt,
    "log1p": np.log1p,
    "abs": np.abs,
    "rcs": rcs,
    "decimal_year": decimal_year,
    "C": Coded,
    "Outcome": Outcome,
}

# What a saved formula may use. None of it can reach a file, a module or another attribute.
_NUMPY = (
    "log log2 log10 log1p exp exp2 expm1 sqrt cbrt square power abs sign floor ceil round "
    "sin cos tan tanh arcsinh minimum maximum clip where isin digitize pi e inf"
)
_SAFE_NAMES = {
    *(FUNCTIONS.keys() - {"np", "contr", "Outcome"}),
    *(f"np.{name}" for name in _NUMPY.split()),
    *(f"contr.{name}" for name in ("treatment", "sum", "helmert", "diff", "poly", "SAS")),
}
_SAFE_SYNTAX = (
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.Call, ast.keyword, ast.Constant, ast.List),
    *(ast.Tuple, ast.operator, ast.unaryop, ast.cmpop, ast.Load),
)


class Expression:
    """`variables` are the columns that it reads, and `names` what else it needs from outside.

    A transform such as `scale` learns from the first evaluation, and keeps that in `states`.
    `coded` is x if the expression is C(x, ...), and `dates` maps x to its order for each
    decimal_year(x, order).
    """

    def __init__(self, text: str, is_column: bool, columns: Container[str]) -> None:
        self.text, self.is_column = text, is_column
        self.variables: list[str] = []
        self.names: set[str] = set()
        self.states: dict[int, dict[str, Any]] = {}
        self.context: dict[str, Any] = {}
        self.learned = False
        self.counts_flags = True  # but not in a file of version 1, whose fit took + for "or"
        self.coded: str | None = None
        self.dates: dict[str, str | None] = {}
        if is_column:
            self.variables.append(text)
            self.tree: ast.expr = ast.Name(self._alias(text), ast.Load())
            return
        try:
            present = frozenset(word for word in syntax.words(text) if word in columns)
            self.tree, variables, names = syntax.bound(text, present)
        except (SyntaxError, ValueError, RecursionError) as error:
            raise InputError(f"{text!r} in the formula is not valid Python: {error}") from None
        self.variables, self.names = list(variables), set(names)
        self.coded = self._first_argument(self.tree, "C")
        for node in ast.walk(self.tree) if "decimal_year" in names else ():
            if isinstance(node, ast.Call) and (name := self._first_argument(node, "decimal_year")):
                rest = [*node.args[1:], *(keyword.value for keyword in node.keywords)]
                order = getattr(rest[0], "value", "") if rest else None
                if order in (None, "dmy", "mdy", "ymd"):
                    self.dates[name] = order

    def _first_argument(self, node: ast.AST, function: str) -> str | None:
        """x, if the node is a call function(x, ...) of a column x."""
        match node:
            case ast.Call(ast.Name(called), [ast.Name(alias), *_]) if called == function:
                return next((name for name in self.variables if self._alias(name) == alias), None)
        return None

    def _alias(self, column: str) -> str:
        return syntax.alias(self.variables.index(column))

    def capture(self, scope: Mapping[str, Any]) -> list[str]:
        """Keep what the expression needs from the caller's scope. Return the names not found."""
        for name in self.names & scope.keys():
            value = scope[name]
            if callable(value) or isinstance(value, ModuleType):
                if value is not FUNCTIONS.get(name):
                    self.context[name] = value
            elif name not in FUNCTIONS:
                self.context[name] = copy.deepcopy(value)
        self.coded = None if "C" in self.context else self.coded
        self.dates = {} if "decimal_year" in self.context else self.dates
        return sorted(self.names - self.context.keys() - FUNCTIONS.keys() - vars(builtins).keys())

    def evaluate(self, columns: Mapping[str, Column]) -> Any:
        states = {k: dict(state) for k, state in self.states.items()}
        space = {**FUNCTIONS, **self.context, **OPERANDS, "_states": states}
        coded = self.coded is not None
        if self.coded is not None:
            space["_coded"] = columns[self.coded]  # as it is: floats would merge long identifiers
        try:
            reads, functions = syntax.outline(self.tree, coded)
            for name in self.variables:
                if self._alias(name) in reads:
                    space[self._alias(name)] = _series(columns[name])
            called = {k: eval(f, space) for k, (word, f) in functions.items() if word in self.names}
            stateful = tuple(k for k in called if hasattr(called[k], "__is_stateful_transform__"))
            states.update({k: {} for k in stateful if k not in states})
            with np.errstate(all="ignore"):  # what comes out not finite is reported by row
                value = eval(syntax.code(self.tree, coded, stateful, self.counts_flags), space)
        except InputError:
            raise
        except Exception as error:  # the user's own code may raise anything
            hint = self._hint(columns)
            raise InputError(f"Cannot evaluate {self.text!r}: {error}{hint}") from error
        if not self.learned:
            self.states, self.learned = states, True
        elif any(state.keys() - self.states.get(k, {}) for k, state in states.items()):
            raise self.forgotten()  # a transform did not find what it had kept, and learned anew
        return value

    def _hint(self, columns: Mapping[str, Column]) -> str:
        if hidden := sorted(self.context.keys() & FUNCTIONS.keys()):
            return f". Your own {hidden[0]!r} hides the built-in one: pass context={{}}."
        if "^" in self.text:
            return ". A power is written **."
        if any(isinstance(value, Outcome) for value in self.context.values()):
            return ". Only the order of an Outcome matters, so leave any transform out."
        if dates := [name for name in self.variables if columns[name].kind == "date"]:
            return f". Dates are decimal years here, so the year is np.floor({dates[0]})."
        return ""

    def forgotten(self) -> InputError:
        return InputError(
            f"{self.text} no longer gives the values that it gave in the fit, so new rows cannot "
            "be predicted. The installed formulaic may differ from the one that made the model: "
            "install that version, or fit the model again."
        )

    def unsafe_part(self) -> str | None:
        """The first thing in the expression that a saved model may not hold."""
        data = set(map(syntax.alias, range(len(self.variables))))
        for name, value in self.context.items():
            if callable(value) or isinstance(value, ModuleType) or name in FUNCTIONS:
                return name
            data.add(name)
        pending: list[ast.AST] = [self.tree]
        while pending:
            node = pending.pop()
            if isinstance(node, (ast.Name, ast.Attribute)):
                name = node.id if isinstance(node, ast.Name) else ast.unparse(node)
                if name not in _SAFE_NAMES and name not in data:
                    return getattr(node, "attr", name)
            elif not isinstance(node, _SAFE_SYNTAX):
                return type(node).__name__
            elif isinstance(node, ast.keyword) and (node.arg or "_").startswith("_"):
                return f"{node.arg}="
            else:
                pending += ast.iter_child_nodes(node)
        return None

    def __getstate__(self) -> dict[str, Any]:
        # Modules cannot be pickled, but their names can.
        modules = {k: v.__name__ for k, v in self.context.items() if isinstance(v, ModuleType)}
        context = {k: v for k, v in self.context.items() if k not in modules}
        return {**vars(self), "context": context, "modules": modules}

    def __setstate__(self, state: dict[str, Any]) -> None:
        modules = {k: importlib.import_module(name) for k, name in state.pop("modules").items()}
        vars(self).update(state, context={**state["context"], **modules})


def _series(column: Column) -> pd.Series:
    """A column as an expression sees it: floats, flags, text or a categorical."""
    if column.kind in ("category", "ordered"):
        codes, levels = column.labels(column.levels)
        return pd.Series(pd.Categorical.from_codes(codes, levels, column.kind == "ordered"))
    if column.kind == "text":
        texts = pd.Series(column.cells(), dtype=object, copy=True)
        texts.attrs["decimal"] = column.decimal
        return texts
    if column.kind == "flag" and not column.missing.any():
        return pd.Series(column.values, copy=True)
    return pd.Series(column.numbers(dates=True), copy=True)
