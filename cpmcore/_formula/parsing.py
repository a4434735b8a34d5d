"""A formula's text, taken apart into its outcome, its terms and its random effects."""

from __future__ import annotations

import ast
import re
import unicodedata
from collections import ChainMap
from collections.abc import Mapping
from functools import lru_cache
from typing import Any, NamedTuple

from formulaic import Formula, SimpleFormula
from formulaic.parser.types import Factor

from cpmcore._columns import Frame, has_rows
from cpmcore._errors import DataWarning, InputError, listed, outside_caller, warn
from cpmcore._formula import advice
from cpmcore._formula.expressions import Expression
from cpmcore._formula.syntax import QUOTED

_ONE = "Q('1')"  # formulaic would take a column called 1 for the intercept
_NAME = re.compile(QUOTED.pattern + r"|[\w.]+")
_COLUMN = re.compile(r"`[^`]*`|[\w.]+")


class Parsed(NamedTuple):
    text: str
    outcome: Expression
    factors: dict[str, Expression]
    terms: list[list[str]]  # each term's factors
    groups: str | None  # the column in (1 | group)
    scale: Parsed | None = None  # the formula of any scale effects
    slope: str | None = None  # the column in (1 + time | group)

    @property
    def all_factors(self) -> dict[str, Expression]:
        return self.factors if self.scale is None else self.scale.factors | self.factors

    @property
    def covariates(self) -> list[str]:
        return list(dict.fromkeys(v for own in self.all_factors.values() for v in own.variables))


def scope(context: Mapping[str, Any] | None) -> Mapping[str, Any]:
    """`context`, or else the names that the line which called cpmcore can see."""
    caller = outside_caller()[0]
    return ChainMap(caller.f_locals, caller.f_globals) if context is None else context


def parse(
    formula: str, frame: Frame, reserved: set[str], scope: Mapping[str, Any], scale: Any = None
) -> Parsed:
    """`.` stands for every column but the outcome's, the group and the `reserved` ones."""
    left, right = sides(formula)
    if re.search(r"[-+*/^]", _outline(left := left.strip())):
        mend = f"Write `{left}` in backticks" if left in frame else f"To compute, write I({left})"
        raise InputError(f"The formula must be one outcome, '~', and the terms. {mend}.")
    right, group, slope = _random_effects(right)
    _review(right, frame)

    def terms_of(text: str, others: list[str]) -> tuple[tuple[Factor, ...], ...]:
        available = [_ONE if name == "1" else name for name in others] if "." in text else []
        try:
            terms = _terms(text.replace("`1`", _ONE), tuple(available))
        except Exception as error:  # besides its own errors, the parser lets Python's through
            raise _unreadable(formula, frame, error) from None
        if terms is None:
            raise _not_one_outcome(formula)
        return terms

    outcomes = terms_of(left, [])
    if list(map(len, outcomes)) != [1]:
        raise _not_one_outcome(formula)
    outcome = _expression(outcomes[0][0], frame, scope, True)
    taken = {*reserved, *outcome.variables, group}
    terms = terms_of(right, [name for name in frame.labels if name not in taken])
    return Parsed(
        formula,
        outcome,
        {factor.expr: _expression(factor, frame, scope) for term in terms for factor in term},
        [[factor.expr for factor in term] for term in terms],
        group,
        None if scale is None else _of_scale(left, scale, frame, reserved, scope),
        slope,
    )


def _of_scale(
    left: str, scale: Any, frame: Frame, reserved: set[str], scope: Mapping[str, Any]
) -> Parsed | None:
    """None if it has no terms."""
    before, _, right = scale.partition("~") if isinstance(scale, str) else ("", "", "")
    right = right if right or "~" in str(scale) else before
    if not right.strip() or (before.strip() and right != before) or "~" in _outline(right):
        given = repr(scale) if isinstance(scale, str) else type(scale).__name__
        raise InputError(f"scale must be a formula with no left side, as '~ lab' is, not {given}.")
    parsed = parse(f"{left} ~ {right}", frame, reserved, scope)
    if parsed.groups is not None:
        raise InputError(f"scale cannot hold random effects, as {scale!r} does.")
    return parsed._replace(text=f"~ {right.strip()}") if parsed.terms else None


def sides(formula: str) -> tuple[str, str]:
    """What stands on either side of the ~."""
    if not isinstance(formula, str):
        raise InputError(f"formula must be text such as 'y ~ x', not {type(formula).__name__}.")
    outline = _outline(formula)
    if outline.count("~") != 1:
        raise _not_one_outcome(formula)
    return formula[: outline.index("~")], formula[outline.index("~") + 1 :]


def _outline(text: str) -> str:
    """`text` with underscores for all that stands in quotes or inside brackets."""
    depth, shown = 0, []
    for character in QUOTED.sub(lambda quoted: "_" * len(quoted[0]), text):
        depth -= character in ")]}"
        shown.append("_" if depth > 0 else character)
        depth += character in "([{"
    return "".join(shown)


def _review(right: str, frame: Frame) -> None:
    """Warn of what is valid in a formula, but does nothing."""
    outline = _outline(right)
    if power := re.search(r"(?<![\w.])([^\W\d][\w.]*) *(?:\^|\*\*) *([2-9])", outline):
        name = right[slice(*power.span(1))]
        warn(
            f"In a formula, a power of {name} is {name} itself. Write I({name}**{power[2]}).",
            DataWarning,
        )
    for gone in re.finditer(r"- *([^\W\d_][\w.]*)(?![\w.(])", outline):
        if gone[1] not in frame:
            warn(f"The formula leaves out {gone[1]}, but {frame.absent(gone[1])}", DataWarning)


def _random_effects(right: str) -> tuple[str, str | None, str | None]:
    """The terms without `(1 | group)` or `(1 + time | group)`; that group; and that time."""
    outline, terms = _outline(right), list[tuple[str, str | None]]()
    for found in reversed(list(re.finditer(r"(?<![\w\])])\(_*\)", outline))):
        start, stop = found.span()
        inside = right[start + 1 : stop - 1]
        if (bar := _outline(inside).find("|")) < 0:
            continue
        group = inside[bar:].lstrip("|").strip()
        if not _COLUMN.fullmatch(group):
            raise InputError(f"({inside}) must name one column. {advice.for_grouping(group)}")
        before, after = outline[:start].rstrip()[-1:], outline[stop:].lstrip()[:1]
        if before not in "+" or after not in "+-":
            raise InputError(f"({inside}) must be a term of its own, added with +.")
        terms.insert(0, (group.strip("`"), _random_slope(inside, bar, group)))
        right = f"{right[:start]}1{right[stop:]}"
    if not terms:
        return right, None, None
    if len(groups := dict.fromkeys(group for group, _ in terms)) > 1:
        raise InputError(
            f"The formula has random effects for {listed(groups)}, but several grouping "
            "factors are not offered. For groups within clusters, use (1 | group) with cluster=."
        )
    if len(set(terms)) > 1:
        slope = next(slope for _, slope in terms if slope)
        raise InputError(
            f"{terms[0][0]} has several random terms. Write (1 + {slope} | {terms[0][0]}) alone: "
            "it has an intercept and one slope, which is the most that is offered."
        )
    return right, *terms[0]


def _random_slope(inside: str, bar: int, group: str) -> str | None:
    """The column that stands before the bar, if there is more than 1."""
    effects, outline = inside[:bar], _outline(inside[:bar])
    words = [effects[slice(*word.span())].strip() for word in re.finditer(r"[^-+*]+", outline)]
    slopes = [word for word in dict.fromkeys(words) if word not in ("", "0", "1")]
    if len(slopes) > 1:
        raise InputError(
            f"({inside}) asks for more than one random slope, which is not offered. Keep the one "
            "that varies most, and allow for the others with cov='sandwich' or cov='jackknife'."
        )
    if slopes and not _COLUMN.fullmatch(slopes[0]):
        raise InputError(
            f"In ({inside}), {slopes[0]} is not a column's name. Compute it as a column first."
        )
    if "0" in words or "-" in outline or (slopes and inside[bar:].startswith("||")) or not words:
        raise InputError(
            f"({inside}) is not offered: a random slope comes with an intercept, and their "
            f"correlation is free. Write ({' + '.join(['1', *slopes])} | {group})."
        )
    return slopes[0].strip("`") if slopes else None


@lru_cache(maxsize=64)
def _terms(text: str, available: tuple[str, ...]) -> tuple[tuple[Factor, ...], ...] | None:
    """Each term's factors, without the intercept: the cuts hold that."""
    # Python would read the µ of µg as another letter, and ³ as 3, so such names go in disguise.
    odd: dict[str, str] = {}

    def disguised(name: str, otherwise: str) -> str:
        plain = unicodedata.is_normalized("NFKC", name)
        return otherwise if plain else odd.setdefault(name, f"odd_name_{len(odd)}_")

    def restored(factor: Factor) -> Factor:
        text = factor.expr
        for name, disguise in odd.items():
            text = text.replace(disguise, name if text == disguise else f"`{name}`")
        return Factor(text, eval_method=factor.eval_method)

    text = _NAME.sub(lambda found: found[1] or disguised(found[2] or found[0], found[0]), text)
    context = {"__formulaic_variables_available__": [disguised(name, name) for name in available]}
    terms = Formula.from_spec(f"~ {text}", context=context)
    if not isinstance(terms, SimpleFormula):
        return None
    return tuple(tuple(map(restored, term.factors)) for term in terms if str(term) != "1")


def _expression(
    factor: Factor, frame: Frame, scope: Mapping[str, Any], is_outcome: bool = False
) -> Expression:
    if factor.eval_method.value == "literal":
        raise InputError(f"Put the constant {factor.expr} inside I(...) or leave it out.")
    is_column = factor.eval_method.value == "lookup" and factor.expr != _ONE
    if is_column and is_outcome and factor.expr not in frame and factor.expr in scope:
        is_column = False
    result = Expression(factor.expr, is_column, frame)
    if is_outcome and isinstance(result.tree, ast.Name) and result.variables:  # Q('a name')
        result = Expression(result.variables[0], True, frame)
    unknown = result.capture(scope)
    if functions := [name for name in unknown if re.search(rf"\b{name}\(", factor.expr)]:
        hint = advice.for_calls(functions)
        raise InputError(f"The formula calls {listed(functions)}, which is unknown. {hint}")
    if not is_outcome:  # an array from outside could not follow its rows into a prediction
        unknown += [name for name, value in result.context.items() if has_rows(value) == frame.n]
    if unknown or not (result.variables or is_outcome):
        raise frame.absent((unknown or sorted(result.context) or [factor.expr])[0])
    return result


def _not_one_outcome(formula: str) -> InputError:
    return InputError(f"The formula must be one outcome, '~', and the terms, not {formula!r}.")


def _unreadable(formula: str, frame: Frame, error: Exception) -> InputError:
    cause = str(error).partition("\n")[0]
    odd = [name for name in frame.labels if not name.isidentifier() and name in formula]
    hint = "".join(f" Write `{name}` in backticks." for name in odd if f"`{name}`" not in formula)
    return InputError(f"Cannot read the formula: {cause}{hint}{advice.for_syntax(formula)}")
