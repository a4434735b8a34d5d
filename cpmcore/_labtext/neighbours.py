"""An outcome with the columns beside it, and the questions that can be put to them."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from cpmcore._censoring import MEASURED
from cpmcore._labtext.headings import hints, is_plain, subject
from cpmcore._labtext.lexicon import BLANKS
from cpmcore._labtext.piles import Piles
from cpmcore._labtext.scanning import distinct_texts, scan
from cpmcore._labtext.vocabulary import BUILT_IN
from cpmcore._typing import Array, Bools, Codes, Floats, Ints

NEARBY = 150  # columns on either side of the outcome, which are searched
FEW = 40  # distinct cells, in a column of codes

Options = list[tuple[str, str]]  # each with its value, or "" if that is for the user to find


class Finding(NamedTuple):
    """What an unused column holds, and the options that would use it, if any would."""

    sentence: str
    options: Options
    sure: bool = True  # or else the sentence ends with what the user must confirm


@dataclass
class Neighbours:
    outcome: str
    values: Floats
    kind: Codes
    columns: Mapping[str, Array]  # in the table's order, with the outcome's own
    unused: Sequence[str]
    groups: Ints  # results are compared only within one
    given: Mapping[str, Sequence[str]] = field(default_factory=dict)  # as "limit" and "units"

    def __post_init__(self) -> None:
        self.plain, self.piles = self.kind == MEASURED, Piles(self.values, self.groups)
        self.blank = self.piles.blank
        self._coded: dict[str, tuple[Ints, list[str]]] = {}
        self._numbers: dict[str, Floats] = {}

    def parts(self) -> list[Ints]:
        """The rows of each group."""
        order = np.argsort(self.groups, kind="stable")
        return np.split(order, np.flatnonzero(np.diff(self.groups[order])) + 1)

    def hints(self, name: str, *roles: str) -> bool:
        """Whether a name suggests one of these roles, and not for another column."""
        if not any(hints(name, role, self.outcome) for role in roles):
            return False
        about = subject(name, self.outcome)
        others = filter(is_plain, self.columns)
        return not about or all(subject(other, self.outcome) != about for other in others)

    def coded(self, name: str) -> tuple[Ints, list[str]]:
        """Each row's code, and the distinct cells, with "" for a missing one."""
        if name not in self._coded:
            try:
                codes, texts = distinct_texts(self.columns[name])
            except TypeError:  # cells such as lists, which say nothing here
                codes, texts = np.zeros(len(self.values), np.int64), [""]
            self._coded[name] = codes, ["" if text.lower() in BLANKS else text for text in texts]
        return self._coded[name]

    def where(self, name: str, test: Callable[[str], object]) -> Bools:
        codes, texts = self.coded(name)
        return np.array([bool(test(text)) for text in texts], dtype=bool)[codes]

    def texts(self, name: str, rows: Bools | Ints) -> list[str]:
        """The distinct cells in these rows."""
        codes, texts = self.coded(name)
        return list(dict.fromkeys(texts[code] for code in np.unique(codes[rows]) if texts[code]))

    def numbers(self, name: str) -> Floats:
        """NaN for a cell that is no plain number."""
        if name not in self._numbers:
            codes, texts = self.coded(name)
            try:
                numbers = np.array([float(text or "nan") for text in texts])
            except ValueError:
                numbers = scan(np.array(texts, dtype=object), BUILT_IN).plain_numbers()
            self._numbers[name] = np.where(np.isfinite(numbers), numbers, np.nan)[codes]
        return self._numbers[name]


def overlap(one: Bools, other: Bools) -> float:
    """Jaccard's index: 1 for the same rows, and 0 for none in common."""
    return (one & other).sum() / max((one | other).sum(), 1)
