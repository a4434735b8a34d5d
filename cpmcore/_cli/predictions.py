"""Predictions as columns of a table: each estimate, and each end of its interval."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from cpmcore._cli import outputs
from cpmcore._cli.options import as_number
from cpmcore._columns import Variable
from cpmcore._errors import InferenceWarning, InputError, listed, warn
from cpmcore._outcome import Anchors
from cpmcore._predictions.grids import variables
from cpmcore._result import CPMResult
from cpmcore._typing import Given

Answers = dict[str, list[Any]]

_ENDINGS = {"estimate": "", "conf_low": "_low", "conf_high": "_high"}


@dataclass(frozen=True)
class Questions:
    """What is asked of a model. The `shared` arguments of its methods say more about the rows."""

    quantile: Sequence[float] = ()
    cdf: Sequence[str] = ()
    exceedance: Sequence[str] = ()
    mean: bool = False
    probabilities: bool = False
    method: str = "auto"
    clip: Sequence[float | None] | None = None
    difference: Sequence[str] | None = None  # a column, and two values for it
    ratio: bool = False
    given: Given = "population"
    level: float | None = 0.95

    @classmethod
    def of(cls, options: Namespace) -> Questions:
        stated = {name: getattr(options, name) for name in (*OPTIONS, "level")}
        if not any(stated[name] for name in ("cdf", "exceedance", "mean", "probabilities")):
            stated["quantile"] = options.quantile or [0.5]
        asked = cls(**{name: value for name, value in stated.items() if value})
        for wrong, message in (
            (asked.clip and not asked.mean, "--clip is for the mean. Add --mean."),
            (options.method and not asked.quantile, "--method is for quantiles. Add --quantile."),
            (asked.ratio and not asked.difference, "--ratio needs two sides. Add --difference."),
            (
                asked.difference and asked.method != "auto",
                "--difference compares quantiles by the default --method alone. Leave one out.",
            ),
            (
                asked.difference and asked.probabilities,
                "--difference does not compare --probabilities. Use --cdf or --exceedance.",
            ),
        ):
            if wrong:
                raise InputError(message)
        return replace(asked, level=None) if getattr(options, "no_intervals", False) else asked

    @property
    def have_intervals(self) -> bool:
        return bool(self.quantile or self.cdf or self.exceedance or self.mean)

    def row_by_row(self, result: CPMResult, new: pd.DataFrame, **shared: Any) -> Answers:
        sides = list(self._sides(result, new).values())
        if not self.difference:
            return self._at(result, sides[0], **shared)
        answers = self._between(result, sides, **shared)
        return {f"{self._comparison}_{name}": cells for name, cells in answers.items()}

    def averaged(self, result: CPMResult, new: pd.DataFrame, **shared: Any) -> outputs.Columns:
        """A line for the average of each side, and one that compares them."""
        sides, shared = self._sides(result, new), shared | {"average": True}
        lines = {label: self._at(result, rows, **shared) for label, rows in sides.items()}
        if self.difference:
            lines[self._comparison] = self._between(result, list(sides.values()), **shared)
        names = next(iter(lines.values()))
        answers = [(name, [line[name][0] for line in lines.values()]) for name in names]
        return [("average", list(lines)), *answers]

    @property
    def _comparison(self) -> str:
        return "ratio" if self.ratio else "difference"

    def _sides(self, result: CPMResult, new: pd.DataFrame) -> dict[str, pd.DataFrame]:
        """The rows as they are, or else with each of the two values of --difference throughout."""
        sides = {"all rows": new}
        if self.difference:
            name, *texts = self.difference
            if name not in (known := variables(result._model)):
                raise InputError(f"--difference {name!r} is not among {listed(known, 12)}.")
            if texts[0] == texts[1]:
                raise InputError(f"--difference needs two values of {name!r} that differ.")
            sides = {
                f"{name} = {text}": new.assign(**{name: _setting(text, known[name])})
                for text in texts
            }
        if (
            result.formula is None
        ):  # by name even so, since a file's order of columns proves nothing
            return {label: rows[list(result.names)] for label, rows in sides.items()}
        return sides

    def _at(self, result: CPMResult, new: pd.DataFrame, **shared: Any) -> Answers:
        found: Answers = {}
        for name, quantity, value in self._quantities(result):
            own: dict[str, Any] = {"y": value}
            if quantity == "quantile":
                own = {"p": value, "method": self.method}
            elif quantity == "mean":
                own = {"clip": self.clip}
            ask = getattr(result, quantity)
            table = ask(new, level=self.level, given=self.given, **own, **shared)
            found |= self._columns(name, table, _anchors(result))
        if self.probabilities:
            table = result.probabilities(new, given=self.given, **shared)
            found |= {f"probability_{label}": outputs.plain(table[label]) for label in table}
        return found

    def _between(self, result: CPMResult, sides: list[Any], **shared: Any) -> Answers:
        a, b = sides
        found: Answers = {}
        shared |= {"ratio": self.ratio, "level": self.level, "given": self.given}
        for name, quantity, value in self._quantities(result):
            own = {quantity: value, "clip": self.clip if quantity == "mean" else None}
            found |= self._columns(name, result.difference(a, b, **own, **shared), [])
        return found

    def _quantities(self, result: CPMResult) -> Iterator[tuple[str, str, Any]]:
        """Each one's column, the method that gives it, and that method's argument."""
        for p in self.quantile:
            yield "median" if p == 0.5 else f"quantile_{p}", "quantile", p
        for quantity in "cdf", "exceedance":
            for text in getattr(self, quantity):
                y = _outcome_value(_anchors(result)[0], f"--{quantity}", text)
                yield f"{quantity}_{text}", quantity, y
        if self.mean:
            yield "mean", "mean", True

    def _columns(self, name: str, table: pd.DataFrame, anchors: list[Anchors]) -> Answers:
        parts = list(_ENDINGS)[: 1 if self.level is None else 3]
        if "label" in table:
            return {name + _ENDINGS[part]: _quantiles(table, part, anchors) for part in parts}
        if table["estimate"].isna().any():
            option = "--" + name.replace("_", " ", 1)
            warn(f"A limit hides {option}, so it has bounds but no estimate.", InferenceWarning)
        return {name + _ENDINGS[part]: outputs.plain(table[part]) for part in parts}


# Those that `fit` and `predict` share.
OPTIONS = tuple(field.name for field in fields(Questions) if field.name != "level")


def _anchors(result: CPMResult) -> list[Anchors]:
    model = result._model
    return [model.anchors] if model.strata is None else list(model.strata.anchors)


def _setting(text: str, known: Variable) -> Any:
    """A value of --difference as the fit had its column."""
    number = as_number(text)
    if known.kind in ("number", "date", "flag"):
        if number is None and known.kind == "number":
            raise InputError(f"--difference has {text!r}, which is not a number such as 0.5.")
        return text if number is None else number
    for level in known.values:
        if level in (text, number):
            return level
    raise InputError(f"--difference has {text!r}, which is not among {listed(known.values, 10)}.")


def _outcome_value(anchors: Anchors, option: str, text: str) -> str | float:
    if anchors.levels is not None:
        if text not in anchors.levels:
            raise InputError(f"{option} {text!r} is not among {listed(anchors.levels, 10)}.")
        return text
    if (number := as_number(text)) is None:
        raise InputError(f"{option} {text!r} is not a number such as 0.5.")
    return number


def _quantiles(table: pd.DataFrame, part: str, anchors: list[Anchors]) -> list[Any]:
    """Numbers, but text for a level and for what is only a bound. A difference has no anchors."""
    cells, sides = outputs.plain(table[part]), table[f"{part}_side"].tolist()
    ordinal = bool(anchors) and anchors[0].levels is not None
    if part == "estimate":
        rows = zip(cells, sides, table["label"], strict=True)
        return [label if side or ordinal or cell is None else cell for cell, side, label in rows]
    wide = _wide_labels(anchors)
    for row, (cell, side) in enumerate(zip(cells, sides, strict=True) if anchors else ()):
        if side:  # past a limit, or past the outermost value
            cells[row] = wide.get((cell, side > 0)) or "<>"[side > 0] + anchors[0].text(cell)
        elif ordinal and cell is not None:
            cells[row] = anchors[0].text(cell)
    return cells


def _wide_labels(anchors: list[Anchors]) -> dict[tuple[float, bool], str]:
    """Such as "<20", by its value and whether it is open above. Where strata differ, "<=20"."""
    labels: dict[tuple[float, bool], str] = {}
    for own in anchors:
        keys = zip(own.values[own.wide].tolist(), np.isinf(own.ends[:, 1]).tolist(), strict=True)
        for (value, above), label in zip(keys, own.wide_labels(), strict=True):
            if labels.setdefault((value, above), label) != label:
                labels[value, above] = ("<=", ">=")[above] + own.text(value)
    return labels
