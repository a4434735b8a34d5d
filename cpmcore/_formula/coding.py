"""From the values of a formula's factors to the columns of X.

formulaic decides which factors lose a level in which term, and supplies the contrasts. The columns
themselves are made here, one at a time, so that a factor with many levels can stay as codes.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import ModelSpec, SimpleFormula
from formulaic.parser.types import Factor, Term
from formulaic.transforms import encode_contrasts
from formulaic.utils.cast import as_columns

from cpmcore._errors import InputError
from cpmcore._threads.threads import mapped
from cpmcore._typing import Array, Floats, Ints


class Levels(NamedTuple):
    """A categorical factor's value."""

    codes: Ints
    names: list[Any]
    contrasts: Any


class Part(NamedTuple):
    """One column of one factor."""

    name: str
    values: Callable[[], Array]
    level: int | None = None  # if it is the dummy of one level


class Slot(NamedTuple):
    """One column of X: the product of its parts."""

    term: int
    parts: tuple[Part, ...]

    @property
    def name(self) -> str:
        return ":".join(part.name for part in self.parts)


def slots_of(products: list[list[str]], values: dict[str, Any]) -> list[Slot]:
    spanning = frozenset(text for text, value in values.items() if _holds_a_constant(value))
    slots = []
    for term, pieces in enumerate(_structure(tuple(map(tuple, products)), spanning)):
        for piece in pieces:
            parts = [_parts(text, values[text], reduced) for text, reduced in piece]
            # The first factor varies fastest.
            slots += [Slot(term, chosen[::-1]) for chosen in itertools.product(*parts[::-1])]
    return slots


def filled(slots: list[Slot], n: int, threads: int = 1) -> Floats:
    X = np.empty((n, len(slots)), order="F")

    def fill(k: int) -> None:
        first, *others = slots[k].parts
        X[:, k] = first.values()
        for part in others:
            with np.errstate(all="ignore"):
                X[:, k] *= part.values()

    mapped(fill, range(len(slots)), threads)
    return X


def _notes(value: Any) -> Any:
    """What formulaic's transforms say of the values that they return."""
    return getattr(value, "__formulaic_metadata__", None)


def _holds_a_constant(value: Any) -> bool:
    return isinstance(value, Levels) or bool(_notes(value) and _notes(value).spans_intercept)


@lru_cache(maxsize=64)
def _structure(
    products: tuple[tuple[str, ...], ...], spanning: frozenset[str]
) -> list[list[list[tuple[str, bool]]]]:
    """For each term, its pieces; for each piece, its factors and whether each loses a level. That
    depends only on which factors hold a constant, so two made-up rows find it out."""
    made_up = {
        text: pd.Series(pd.Categorical(["a", "b"]) if text in spanning else [0.0, 1.0])
        for product in products
        for text in product
    }
    terms = [Term([Factor(text, eval_method="lookup") for text in t]) for t in products]
    intercept = Term([Factor("1", eval_method="literal")])
    spec = ModelSpec(SimpleFormula([intercept, *terms]), output="numpy", na_action="ignore")
    matrix = spec.get_model_matrix(pd.DataFrame(index=range(2)), context=made_up)
    return [
        [[(one.factor.expr, one.reduced) for one in piece.factors] for piece in term.scoped_terms]
        for term in matrix.model_spec.structure[1:]
    ]


def _parts(text: str, value: Any, reduced: bool) -> list[Part]:
    if isinstance(value, Levels):
        return _contrasts(text, value, reduced)
    columns = as_columns(value)
    if not isinstance(columns, dict):
        return [Part(text, lambda: value)]
    return [
        Part(f"{text}[{key}]", lambda column=column: np.asarray(column, np.float64))  # type: ignore[misc]
        for key, column in columns.items()
        if str(key)[:2] != "__" and not (reduced and key == _notes(value).drop_field)
    ]


def _contrasts(text: str, value: Levels, reduced: bool) -> list[Part]:
    codes, levels, contrasts = value
    short = codes.astype(np.int8) if len(levels) < 128 else codes  # each dummy reads them again

    def dummy(name: str, level: int) -> Part:
        return Part(name, lambda: short == level, level)

    def weighted(name: str, weights: Floats) -> Part:
        if np.count_nonzero(weights) == 1 == weights.max():
            return dummy(name, int(weights.argmax()))
        return Part(name, lambda: weights[codes])

    if contrasts is None:
        mark = "T." if reduced else ""
        return [dummy(f"{text}[{mark}{levels[k]}]", k) for k in range(reduced, len(levels))]
    try:
        each = pd.Series(pd.Categorical(levels, pd.Index(levels, dtype=object)))
        table = encode_contrasts(each, contrasts, reduced_rank=reduced, output="numpy", _state={})
    except Exception as error:  # such as a reference level that does not exist
        raise InputError(f"Cannot make the columns of {text}: {error}") from error
    form = _notes(table).format_reduced if reduced else _notes(table).format
    return [
        weighted((form or _notes(table).format).format(name=text, field=key), np.asarray(w, float))
        for key, w in as_columns(table).items()
    ]


def width(value: Any) -> int:
    """The most columns that a factor makes."""
    return len(value.names) if isinstance(value, Levels) else len(_parts("", value, False))
