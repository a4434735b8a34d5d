"""The rows of an `anova` table: which slopes each tests, and what to say of it."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from cpmcore import _tidy as tidy
from cpmcore._columns import Design, require_choice
from cpmcore._errors import InferenceWarning, listed, warn

if TYPE_CHECKING:
    import pandas as pd


def table(
    design: Design, nonlinear: bool, by: str, tests: Callable[[list[list[int]]], dict[str, Any]]
) -> pd.DataFrame:
    """`tests` gives the table's columns, from the slopes that each row tests."""
    from cpmcore._hypotheses.annotated_frame import noted

    rows = _rows(design, nonlinear, by)
    notes = {term: _note(term, holder) for term, holder in _holders(design).items()}
    if design.scale is not None:
        for name, columns in design.among_effects(_rows(design.scale, nonlinear, by)).items():
            name = name if by == "term" else name.removeprefix("scale: ")
            rows[name] = rows.get(name, []) + columns
        for term, holder in _holders(design.scale).items():
            notes[f"scale: {term}"] = f"In scale, {_note(term, holder)}"
    found = tidy.frame(tests(list(rows.values())), rows, by)
    return noted(found, notes) if notes and by == "term" else found


def _rows(design: Design, nonlinear: bool, by: str) -> dict[str, list[int]]:
    require_choice(by, "by", ("term", "variable"))
    whole = design.terms if by == "term" else _by_variable(design)
    if not nonlinear:
        return whole
    if unsplit := _unsplit_curves(design):
        warn(
            f"No test of nonlinearity for {listed(unsplit)}: only rcs and poly keep their straight "
            "line apart. Use one of them, or lr_test() against the straight line.",
            InferenceWarning,
        )
    curves = design.curves if by == "term" else {name: design.curves_in(name) for name in whole}
    rows = {}
    for name, columns in whole.items():
        rows[name] = columns
        if curves.get(name):
            rows[f"{name}: nonlinear"] = curves[name]
    return rows


def _variables_of_terms(design: Design) -> dict[str, list[str]]:
    if design.formula is None:
        return {name: [name] for name in design.names}
    formula: Any = design
    return {
        ":".join(product): [name for text in product for name in formula.factors[text].variables]
        for product in formula.products
    }


def _by_variable(design: Design) -> dict[str, list[int]]:
    """The columns of all the terms that hold each variable."""
    whole: dict[str, list[int]] = {}
    terms = design.terms
    for term, variables in _variables_of_terms(design).items():
        for variable in dict.fromkeys(variables):
            whole.setdefault(variable, []).extend(terms.get(term, ()))
    return whole


def _unsplit_curves(design: Design) -> list[str]:
    """The numeric variables that have several columns of their own, none known to be the line."""
    formula: Any = design
    widths: Counter[str] = Counter()
    for term, variables in _variables_of_terms(design).items():
        numeric = design.formula is None or (term in formula.factors and term not in formula.levels)
        if numeric and len(set(variables)) == 1:
            widths[variables[0]] += len(design.terms.get(term, ()))
    return [name for name, width in widths.items() if width > 1 and not design.curves_in(name)]


def _note(term: str, holder: str) -> str:
    if set(term.split(":")) < set(holder.split(":")):
        why = f"the interaction {holder}, so its row holds only where the rest of that is at zero "
        why += "or its reference"
    else:
        why = f"{holder}, so its row tests only a part of its effect"
    return f"{term} is also in {why}. anova(by='variable') tests it as a whole."


def _holders(design: Design) -> dict[str, str]:
    """For each term, the first other that holds its variables and more, or is made from it."""
    if design.formula is None:
        return {}
    terms = design.terms
    own = {term: set(variables) for term, variables in _variables_of_terms(design).items()}
    wider = {a: [b for b in terms if own[a] < own[b] or a in own[b] - {b}] for a in terms}
    return {term: holders[0] for term, holders in wider.items() if holders}
