"""What `cpmcore fit` takes from its file: the columns that the formula and the options name."""

from __future__ import annotations

import re
from argparse import Namespace
from collections import Counter
from contextlib import suppress
from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd

from cpmcore._cli import background, inputs
from cpmcore._cli.console import flag
from cpmcore._cli.options import as_number
from cpmcore._columns import Column, Frame, read
from cpmcore._errors import InputError, listed, nearest
from cpmcore._labtext.headings import hints
from cpmcore._labtext.lexicon import word_key
from cpmcore._labtext.neighbours import NEARBY
from cpmcore._labtext.results import parse_results
from cpmcore._labtext.scanning import distinct_texts
from cpmcore._tables.grid import MISSING
from cpmcore._tables.table import Request, Table
from cpmcore._typing import Array, Ints

ROW_WISE = ("below", "above", "weights", "offset", "cluster", "strata", "groups")
LIMITS = ("limit", "upper_limit", "quantitation_limit")
_JOIN = " / "


class Study:
    """`columns` are typed, and `written` are as they stand: remarks and units."""

    columns: dict[str, Any]
    written: dict[str, Array]
    decimal: str | None
    used: set[str]

    def __init__(self, options: Namespace) -> None:
        self.options = options
        imports = background.start(lambda: list(map(import_module, ("formulaic", "scipy.special"))))
        try:
            self._table = table = inputs.opened(options)
        finally:
            imports.result()
        from cpmcore._formula import parse

        self.names = table.names
        self.row_wise = {name: getattr(options, name) for name in ROW_WISE}
        self.limits = {name: _limit(table, name, getattr(options, name)) for name in LIMITS}
        references = inputs.conditions(table, options.reference, "--reference")
        if not all(equal for _, equal in references):
            raise InputError("--reference must be of the form COLUMN=LEVEL.")
        self._references = {name: values for (name, _), values in references.items()}
        self._by = list(dict.fromkeys(options.by))
        options.by = _JOIN.join(self._by) or None  # the name of one column, once that is read

        named = (*self.row_wise.values(), *self.limits.values(), *self._by)
        self._named = [name for name in named if isinstance(name, str)]
        self._as_written = [*options.remarks, *options.units]
        chosen = inputs.conditions(table, options.where, "--where")
        constant = [name for (name, equal), values in chosen.items() if equal and len(values) == 1]
        heads = Frame({name: np.empty(0) for name in table.names}, "data")
        try:
            reserved = {*self._named, *self._as_written, *constant}
            self.parsed = parse(options.formula, heads, reserved, {}, options.scale)
        except InputError:
            table.check_text()
            raise
        self.outcome, self.covariates = self.parsed.outcome.text, self.parsed.covariates

    def column(self, name: str, coded: bool = False) -> Column:
        return read(self.columns[name], f"Column {name!r}", coded=coded)

    def limit(self, option: str) -> Any:
        """None, a number, or one for each row. A column may be written as results are: <0.5."""
        if not isinstance(name := self.limits[option], str):
            return name
        if (column := read(self.columns[name], option)).kind == "text":
            with suppress(InputError):
                return parse_results(column.cells(), decimal=self.decimal)[0]
        return column.numbers()

    def read(self) -> None:
        """Read the columns that are named."""
        options, table = self.options, self._table
        groups = [] if self.parsed.groups is None else [self.parsed.groups]
        used = {*self.parsed.outcome.variables, *self.covariates, *self._named, *groups}
        used |= set() if self.parsed.slope is None else {self.parsed.slope}
        coded = (factor.coded for factor in self.parsed.all_factors.values())
        labels = {
            options.cluster,
            options.strata,
            options.groups,
            *groups,
            *coded,
            *self._references,
        }
        texts = {self.outcome} if options.ordinal else set()
        texts |= {*self._by} - {*self.covariates, *self.row_wise.values()}
        numbers = {options.below, options.above, options.weights, options.offset}

        def places(names: Any) -> list[int]:
            return sorted(table.position(name) for name in names)

        written, self.used = places(self._as_written), {*used, *self._as_written}
        request = Request(
            places(used),
            places(labels & used),
            places(texts & used),
            places(numbers & used - set(self.covariates)),
            written,
            {table.position(name): words for name, words in self._kept_words().items()},
            compact=True,
        )
        self.columns, cells, self.decimal = inputs.read(table, request, options)
        self.written = {table.names[k]: cells[k] for k in written}
        self._set_references()
        if len(self._by) > 1:
            self._join_by()
        if options.ordinal:
            self._set_levels()

    def _kept_words(self) -> dict[str, set[str]]:
        """Those that would pass for missing: sodium as NA, or an N/A that --vocabulary explains."""
        kept = {name: {"NA"} for name in self._by if hints(name, "analyte")}
        own = {word_key(word) for word, _ in self.options.vocabulary or ()}
        if self.parsed.outcome.is_column:
            kept[self.outcome] = {word for word in MISSING if word and word_key(word) in own}
            kept[self.outcome] |= {key for key in own if as_number(key) is None}  # a code's label
        return {name: words for name, words in kept.items() if words}

    def _join_by(self) -> None:
        """Several columns of --by as one. A blank is a value too, as a sample's fraction may be."""
        parts = (distinct_texts(self.column(name).cells()) for name in self._by)
        rows = zip(*(np.array(texts, dtype=object)[codes] for codes, texts in parts), strict=True)
        for name in set(self._by) - {*self.covariates, *self.row_wise.values()}:
            del self.columns[name]  # which a formula's `.` must not take
        self.columns[self.options.by] = np.array(list(map(_JOIN.join, rows)), dtype=object)

    def nearby(self) -> dict[str, int]:
        """The columns that may say something about the outcome, with their places. In a wide file
        those are the nearest, and any that has the outcome's name in its own."""
        own = self._table.position(outcome := self.parsed.outcome.variables[0])
        counts, inside = Counter(self.names), re.compile(rf"{re.escape(outcome)}(?!\d)")
        return {
            name: k
            for k, name in enumerate(self.names)
            if abs(k - own) <= NEARBY or name in self._as_written or inside.search(name)
            # Of several columns with one name, each belongs to the result before it.
            if k == own + 1 or counts[name] == 1
        }

    def cells(self, places: dict[str, int], rows: Ints | slice) -> dict[str, Array]:
        """These rows of some columns, as they are written."""
        request = Request((), written=list(places.values()), browsing=True)
        found = self._table.keeping(rows).read(request).written
        return {name: found[k] for name, k in places.items()}

    def stated_limit(self) -> tuple[int, str] | None:
        return self._table.stated_limit(self.outcome)

    def _set_references(self) -> None:
        for name, values in self._references.items():
            if name not in self.covariates or len(values) > 1:
                raise InputError(
                    f"--reference must name each covariate at most once, and {name!r} is "
                    f"{'repeated' if name in self.covariates else 'not in the formula'}."
                )
            coded = pd.Categorical(expanded(self.columns[name])).remove_unused_categories()
            levels = coded.categories.tolist()
            flagged = {"true": True, "false": False}.get(values[0].lower())
            same = [own for own in levels if own in (values[0], as_number(values[0]), flagged)]
            if not same:
                hint = nearest(values[0], list(map(str, levels)), inputs.MOST_SEARCHED)
                raise InputError(f"--reference: {name!r} has no level {values[0]!r}. {hint}")
            levels.remove(same[0])
            self.columns[name] = coded.reorder_categories([same[0], *levels], ordered=False)

    def _set_levels(self) -> None:
        if not self.parsed.outcome.is_column:
            raise InputError(f"For --ordinal, {self.outcome!r} must be a plain column.")
        levels = self.options.ordinal
        codes, texts = distinct_texts(self.column(self.outcome).cells())
        by_number = {as_number(level): k for k, level in enumerate(levels)}
        by_number.pop(None, None)
        places = [
            levels.index(text) if text in levels else by_number.get(as_number(text), -1)
            for text in texts
        ]
        others = [text for text, k in zip(texts, places, strict=True) if k < 0]
        if others := [text for text in others if text not in MISSING]:
            raise InputError(
                f"{self.outcome!r} has {listed(others)}, which --ordinal does not list. "
                "List every level, from the lowest."
            )
        coded = pd.Categorical.from_codes(np.array(places)[codes], levels, ordered=True)
        self.columns[self.outcome] = pd.Series(coded)


def expanded(column: Any) -> Any:
    """One of a study's columns as pandas can hold it."""
    return column.cells() if isinstance(column, Column) else column


def _limit(table: Table, name: str, text: str | None) -> str | float | None:
    """A column's name, or else a number."""
    if text is None or text in table:
        return text
    if (number := as_number(text.removeprefix("1:"))) is None:  # a titre is its reciprocal
        raise InputError(
            f"{flag(name)} {text!r} is neither a number, such as 0.5, nor one of "
            f"the columns {listed(table.names, 12)}."
        )
    return number
