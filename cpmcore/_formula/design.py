"""A fitted formula: what it learned from the fitted rows, and how it turns rows into columns.

What a fit must remember is plain data, and no row is dropped or recoded out of sight.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pandas as pd

from cpmcore._columns import Column, Design, Frame, Variable, as_vector, read
from cpmcore._core import problem
from cpmcore._core.problem import Factor
from cpmcore._errors import InputError, listed, rows_at
from cpmcore._formula import coding, factors, repeats, variables
from cpmcore._formula.coding import Levels, Slot
from cpmcore._formula.expressions import Coded, Expression
from cpmcore._threads.threads import meanwhile
from cpmcore._typing import Floats, Ints

_MANY_LEVELS = 20  # from which a factor goes to the solver as codes
_CURVES = ("rcs(", "poly(")  # bases that hold no constant, and begin with the straight line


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
        self.day_orders: dict[str, str] = {}  # as the fitted dates were written
        self.widths: list[int] = []  # each term's number of columns
        # The columns that are left out, each as a sum of others. The constant's name is "".
        self.repeats: dict[str, dict[str, float]] = {}
        self.entangled: str | None = None  # a factor whose value in one row depends on the others
        self.checks: dict[str, Any] | None = None  # as a saved model holds them; see record.py
        self.changed: str | None = None  # a factor that no longer gives what it gave when saved

    def learn(
        self,
        columns: dict[str, Column],
        rows: Ints,
        weights: Floats | None,
        penalised: bool,
        threads: int,
    ) -> tuple[Floats, Factor | None]:
        """Fix the levels, knots and the like on the fitted `rows`. Return their X, and a factor
        whose many columns are not in it. Under a penalty, columns that repeat do no harm."""
        dates = variables.dates_in(self.factors)
        as_factors = {factor.coded for factor in self.factors.values()}

        def described(name: str) -> Variable:
            return variables.described(columns[name], weights, name in as_factors, name in dates)

        with meanwhile(described, columns, threads) as descriptions:
            values = self._evaluate(columns, len(rows))
            for text, factor in self.factors.items():
                if isinstance(values[text], Coded):
                    from_text = any(columns[name].kind == "text" for name in factor.variables)
                    self.levels[text] = factors.levels_of(factor, values[text], from_text, rows)
                if factors.mixes_rows(factor, values[text], columns):
                    self.entangled = text
            self.variables.update(zip(columns, descriptions, strict=True))

        values = self._with_codes(values)
        apart = self._term_to_keep_as_codes(values)
        self._check_size(values, len(rows), apart)
        slots = coding.slots_of(self.products, values)
        dense = [slot for slot in slots if slot.term != apart]
        X = self._filled(dense, rows, threads)
        if not penalised and (kept := self._without_repeats(X, dense)):
            X = X[:, kept]
        slots = [slot for slot in slots if slot.name not in self.repeats]
        self.names = tuple(slot.name for slot in slots)
        self.widths = np.bincount([s.term for s in slots], None, len(self.products)).tolist()
        return X, None if apart is None else self._as_codes(apart, slots, values)

    def _evaluate(self, columns: dict[str, Column], n: int) -> dict[str, Any]:
        return {text: factors.evaluate(factor, columns, n) for text, factor in self.factors.items()}

    def _with_codes(self, values: dict[str, Any]) -> dict[str, Any]:
        return values | {
            text: Levels(
                read(values[text].data, text).among(levels), levels, values[text].contrasts
            )
            for text, levels in self.levels.items()
        }

    def _variables_of(self, term: int) -> set[str]:
        return {name for text in self.products[term] for name in self.factors[text].variables}

    def _term_to_keep_as_codes(self, values: dict[str, Any]) -> int | None:
        """The factor with the most levels that is a term by itself and in no other, if it has many
        and each but its reference gets a dummy."""
        reads = [self._variables_of(term) for term in range(len(self.products))]
        best, most = None, _MANY_LEVELS
        for term, (text, *others) in enumerate(self.products):
            alone = sum(not reads[term].isdisjoint(other) for other in reads) == 1
            if alone and not others and (count := len(self.levels.get(text, ()))) > most:
                slots = coding.slots_of([[text]], {text: values[text]})
                if len({slot.parts[0].level for slot in slots} - {None}) == len(slots) == count - 1:
                    best, most = term, count
        return best

    def _as_codes(self, term: int, slots: list[Slot], values: dict[str, Any]) -> Factor:
        own = [k for k, slot in enumerate(slots) if slot.term == term]
        column_of = np.zeros(len(own) + 1, np.int64)
        column_of[np.array([slots[k].parts[0].level for k in own])] = np.arange(1, len(own) + 1)
        return Factor(column_of[values[self.products[term][0]].codes], len(own), own[0])

    def _check_size(self, values: dict[str, Any], n: int, apart: int | None) -> None:
        sizes = {text: coding.width(value) for text, value in values.items()}
        widths = [math.prod(sizes[text] for text in product) for product in self.products]
        by_name = dict(zip(map(":".join, self.products), widths, strict=True))
        factors.check_size(by_name, n, 0 if apart is None else widths[apart])

    def _filled(self, slots: list[Slot], rows: Ints, threads: int = 1) -> Floats:
        X = coding.filled(slots, len(rows), threads)
        for column, slot in zip(X.T, slots, strict=True):
            if any(part.level is None for part in slot.parts) and not np.isfinite(column).all():
                bad = rows[~np.isfinite(column)]
                raise InputError(
                    f"{slot.name} is not finite in row{'s' * (len(bad) > 1)} {listed(bad)}. "
                    "Correct those rows, or use another transform."
                )
        return X

    def _without_repeats(self, X: Floats, slots: list[Slot]) -> list[int] | None:
        """Note the columns that repeat others. Return the rest, or None if that is all."""
        terms: list[list[int]] = [[] for _ in self.products]
        for k, slot in enumerate(slots):
            terms[slot.term].append(k)
        reads = list(map(self._variables_of, range(len(terms))))
        doubtful = [
            bool(others)
            or (len(own) > 1 and text not in self.levels and not text.startswith(_CURVES))
            for own, (text, *others) in zip(terms, self.products, strict=True)
        ]
        rules = repeats.find(X, terms, reads, doubtful)
        if not rules or len(rules) == len(slots):
            return None
        names = [*(slot.name for slot in slots), ""]
        for k in sorted(rules):
            self.repeats[names[k]] = {names[j]: share for j, share in rules[k].items()}
        self.notes += (f"Left out, since other columns repeat them: {', '.join(self.repeats)}.",)
        return [k for k in range(len(slots)) if k not in rules]

    @property
    def terms(self) -> dict[str, list[int]]:
        ends = np.cumsum(self.widths, dtype=int).tolist()
        return {
            ":".join(product): list(range(end - width, end))
            for product, width, end in zip(self.products, self.widths, ends, strict=True)
            if width
        }

    @property
    def curves(self) -> dict[str, list[int]]:
        bent = self.curves_in(None)
        found = {term: [k for k in own if k in bent] for term, own in self.terms.items()}
        return {term: columns for term, columns in found.items() if columns}

    def curves_in(self, variable: str | None) -> list[int]:
        every = " ".join([*self.names, *self.repeats])
        straight = {
            text: f"{text}[{int(f'{text}[0]' not in every)}]"  # raw powers count from 0
            for text, factor in self.factors.items()
            if text.startswith(_CURVES) and variable in (None, *factor.variables)
        }
        return [
            k
            for k, name in enumerate(self.names)
            if any(f"{text}[" in name and line not in name for text, line in straight.items())
        ]

    def columns(self, frame: Frame, names: list[str]) -> dict[str, Column]:
        """These variables of new rows."""
        dates = variables.dates_in(self.factors) | self.day_orders
        return {
            name: variables.in_new_rows(frame, name, self.variables[name], dates.get(name))
            for name in dict.fromkeys(names)
        }

    def coded(self, new: Any, name: str = "new") -> tuple[Floats | problem.Coded, Floats | None]:
        if self.entangled is not None:
            raise InputError(
                f"{self.entangled} gives a row a value that depends on the other rows, so new rows "
                "cannot be predicted. Use center() or scale(), or make it a column first."
            )
        if self.changed is not None:
            raise self.factors[self.changed].forgotten()
        frame = Frame({} if new is None else new, name)
        columns = self.columns(frame, [v for f in self.factors.values() for v in f.variables])
        offset = None
        if self.offset_name is not None and self.offset_name in frame:
            column = frame.column(self.offset_name)
            offset = as_vector(column, column.name)
        if frame.n == 0:
            return np.empty((0, len(self.names))), offset
        values = self._with_codes(self._evaluate(columns, frame.n))
        slots = coding.slots_of(self.products, values)
        kept = [slot for slot in slots if slot.name not in self.repeats]
        if tuple(slot.name for slot in kept) != self.names:
            names = listed(slot.name for slot in slots)
            raise InputError(f"{name} gives the columns {names}, unlike the fitted data.")
        apart = self._term_to_keep_as_codes(values)
        dense = [slot for slot in slots if slot.term != apart]
        X = self._filled(dense, np.arange(frame.n))
        if self.repeats:
            self._require_seen(X, [slot.name for slot in dense], name)
            X = X[:, [slot.name not in self.repeats for slot in dense]]
        return X if apart is None else problem.Coded(X, self._as_codes(apart, kept, values)), offset

    def _require_seen(self, X: Floats, names: list[str], name: str) -> None:
        place = {column: k for k, column in enumerate(names)} | {"": -1}
        for column, rule in self.repeats.items():
            unseen = repeats.broken(X, place[column], {place[j]: s for j, s in rule.items()})
            if unseen.any():
                raise InputError(
                    f"No fitted row had the combination of values in {rows_at(unseen)} of {name}, "
                    f"so the fit has no slope for {column} and cannot predict there."
                )

    def assemble(self, columns: dict[str, Any], n: int) -> pd.DataFrame:
        return pd.DataFrame(columns, index=range(n))
