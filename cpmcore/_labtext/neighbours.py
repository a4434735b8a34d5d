"""An outcome with the unused columns beside it, and the questions that can be put to them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np

from cpmcore._censoring import MEASURED
from cpmcore._labtext.headings import Heading
from cpmcore._labtext.lexicon import BLANKS
from cpmcore._labtext.scanning import distinct_texts, scan
from cpmcore._labtext.vocabulary import BUILT_IN
from cpmcore._typing import Array, Bools, Codes, Floats, Ints

FEW = 40  # distinct cells, in a column of codes


def describing(outcome: str, some: Iterable[str], names: Sequence[str]) -> list[str]:
    """Those of `some` columns that are not about another one, as zinc_flag is beside zinc."""
    own = Heading.of(outcome)
    headings = {name: Heading.of(name, outcome) for name in names}
    subjects = Counter(its.subject for its in headings.values() if not its.describes)
    del subjects[own.subject], subjects[frozenset()]
    return [
        name
        for name in some
        if subjects[(its := headings[name]).subject] <= (not its.describes)  # itself aside
        and not its.is_elsewhere(own)
    ]


class Neighbours:
    def __init__(
        self,
        outcome: str,
        values: Floats,
        kind: Codes,
        columns: Mapping[str, Array],
        names: Sequence[str],
        used: Mapping[str, Sequence[str]],
    ) -> None:
        """The outcome was read as `values` and `kind`. `names` are all the table's columns. `used`
        holds those given as "limit" and "units"; the latter are among `columns` too."""
        self.outcome, self.heading, self.used = outcome, Heading.of(outcome), used
        self.values, self.blank, self.plain = values, np.isnan(values), kind == MEASURED
        self._columns = columns
        self._coded: dict[str, tuple[Ints, list[str]]] = {}
        spent = {name for group in used.values() for name in group}
        self.unused = [name for name in columns if name not in spent]
        self.own = describing(outcome, self.unused, names) if self.unused else []

    def heading_of(self, name: str) -> Heading:
        return Heading.of(name, self.outcome)

    def may_be(self, name: str, job: str) -> bool:
        return self.heading_of(name).may_be(job, self.heading)

    def coded(self, name: str) -> tuple[Ints, list[str]]:
        """Each row's code, and the distinct cells, with "" for a missing one."""
        if name not in self._coded:
            codes, texts = distinct_texts(self._columns[name])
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
        codes, texts = self.coded(name)
        return scan(np.array(texts, dtype=object), BUILT_IN).plain_numbers()[codes]

    def are_the_blanks(self, rows: Bools) -> bool:
        """Whether these are much the same rows as those without a value."""
        return bool((rows & self.blank).sum() > 0.8 * (rows | self.blank).sum() and not rows.all())

    def lowness(self, rows: Bools) -> float:
        """The chance that a value in these rows is under one in the others. NaN if either lack."""
        marked, others = (np.sort(self.values[part & ~self.blank]) for part in (rows, ~rows))
        if not len(marked) or not len(others):
            return np.nan
        under = others.searchsorted(marked, "left") + others.searchsorted(marked, "right")
        return float(1 - under.mean() / (2 * len(others)))

    def look_censored(self, rows: Bools, upward: bool = False, surely: bool = False) -> bool:
        """Whether these rows' results are mostly blank, or lie at one end as limits do. To be
        sure of that, they must also share a few values."""
        if 2 * self.blank[rows].sum() > rows.sum() and not rows.all():
            return True
        lowness, marked = self.lowness(rows), self.values[rows & ~self.blank]
        lowness = 1 - lowness if upward else lowness
        piled = 3 * len(np.unique(marked)) <= 2 * len(marked)
        return lowness > 0.7 if piled else lowness > 0.9 and not surely
