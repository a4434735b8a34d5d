"""Totals, statistics and notes under a table. Dropping them unasked could lose a real row."""

from __future__ import annotations

import re
from collections.abc import Iterator

import numpy as np

from cpmcore._tables.cell_types import LEFTMOST, NEARBY, cells_of, is_word, mostly_numbers
from cpmcore._tables.grid import Cell, Grid, Row, in_full
from cpmcore._typing import Array, Floats, Ints

_NAME = (
    r"totals?|sum|mean|average|avg|median|count|min(imum)?|max(imum)?|range|variance|overall|"
    r"st(d|andard)?\.? ?(dev\w*|err\w*)|std|s\.?d|s\.?e\.?m|r?sd|c\.?v|iqr|percentile|quartile|"
    r"[lu]?lo[dqb]|mdl|mcl|[lu]cl|(detection|reporting) (limit|frequency|rate)|limit of \w+|"
    r"(screening|action) level|guideline|(non-?)?detects|missing data|summary|statistics?|"
    r"summe|gesamt|mittelwert|somme|moyenne|promedio|media|média|totale|gemiddelde"
)
_START = r"\W*(grand |sub-?|overall |geo(metric)?\.? ?|arithmetic |plate |9\d ?% )?"
_SHORT = r"(n|se|q[13])\W*|n ?= ?\d+|\d+(th|%) (percentile|ci)\W*"
_STATISTIC = re.compile(rf"{_START}({_NAME})([ _]\W{{0,2}}\w+){{0,2}}\W*|{_SHORT}", re.IGNORECASE)
# Among names, Range Creek is a place. These are all that may follow the statistic there.
_BARE = re.compile(
    rf"{_START}({_NAME})(\W+({_NAME}|values?|of|all|samples|sites|freq\w*|\(.*))*\W*|{_SHORT}",
    re.IGNORECASE,
)
_MOST_CELLS = 200_000  # of a table whose last rows are checked against its columns' means


def footer_lines(grid: Grid, body: Ints, names: int) -> list[int]:
    """Those of the rows `body`, whose header holds so many `names`."""
    shown = body if len(body) <= 4 * NEARBY else np.r_[body[:NEARBY], body[-3 * NEARBY :]]
    return _Search(grid, body, grid.rows(shown, LEFTMOST), names).footer()


def _label(row: Row) -> tuple[int, Cell]:
    """The first cell that is not blank, and its column."""
    return next(((k, cell) for k, cell in enumerate(row.cells) if cell != ""), (0, ""))


def _are_ids(cells: list[Cell]) -> bool:
    """Whether these labels, bar any statistics, have digits, as numbers, dates and ids do."""
    own = [str(cell) for cell in cells if not _STATISTIC.fullmatch(str(cell))]
    return bool(own) and 10 * sum(bool(re.search(r"\d", cell)) for cell in own) >= 9 * len(own)


def _are_results(cells: list[Cell]) -> bool:
    """Whether these are mostly numbers, and not whole ones as ids would be."""
    numbers = np.array(list(map(_rough_value, cells)))
    numbers = numbers[np.isfinite(numbers)]
    return 2 * len(numbers) > len(cells) and bool((numbers % 1).any())


class _Search:
    def __init__(self, grid: Grid, body: Ints, rows: list[Row], names: int) -> None:
        """`rows` are the first and the last of `body`."""
        self.grid, self.body, self.rows, self.names = grid, body, rows, names
        self.nearest = max(1, len(rows) - 2 * NEARBY)
        self._read: dict[int, Array] = {}

    def footer(self) -> list[int]:
        """Its lines."""
        end = len(self.rows)
        while end > self.nearest and self._ends_table(end - 1):
            end -= 1
        first = next((at for at in range(self.nearest, end) if self._starts_block(at)), end)
        first = next((at for at in range(self.nearest, first) if self._has_means(at)), first)
        # Each group of samples may have its own statistics.
        inner = [at for at in range(1, first) if self._is_statistic(at)]
        if first == len(self.rows):
            inner = [at for at in inner if self._among_ids(at)]
        found = [*inner, *range(first, len(self.rows))]
        return sorted({*self._repeats(inner), *(self.rows[at].line for at in found)})

    def _among_ids(self, at: int) -> bool:
        column, label = _label(self.rows[at])
        return _are_ids(cells_of(self.rows[:at], column)) and bool(_BARE.fullmatch(str(label)))

    def _repeats(self, found: list[int]) -> list[int]:
        """The lines with these rows' labels, in all of a long table."""
        labels = {_label(self.rows[at]) for at in found if self._among_ids(at)}
        lines = []
        for column, label in labels if len(self.body) > len(self.rows) else ():
            regular, cells = self._whole(column)
            lines += self.grid.lines[regular[cells == label]].tolist()
        return lines

    def _is_statistic(self, at: int) -> bool:
        """Whether a row is numbers under a label such as Mean, which is not one of its levels."""
        cells = self.rows[at].cells
        if not any(isinstance(cell, str) and _STATISTIC.fullmatch(cell) for cell in cells):
            return False
        words = [(k, str(cell)) for k, cell in enumerate(cells) if is_word(cell)]
        if not words or not _STATISTIC.fullmatch(words[0][1]):
            return False
        column, label = words[0]
        above = cells_of(self.rows[:at], column)
        if re.fullmatch("(?i)lo[dq]|mdl", label) and _are_results(above):
            return False  # as some labs write a non-detect
        # Among numbered samples, the label is enough, unless they are Q1, Q2 or "Max 1", "Max 2".
        if _are_ids(above) and not re.search(r"\d", label):
            return len(words) == 1 or (column == _label(self.rows[at])[0] and len(label) > 3)
        if len(words) > 1 or column != _label(self.rows[at])[0] or not _BARE.fullmatch(label):
            return False
        if label.lower() in ("max", "min", "media") and at == len(self.rows) - 1:
            return self._is_statistic(at - 1) or self._repeats_values(at)  # these are names too
        shape = re.sub(r"\d+", "0", label)
        if shape in {re.sub(r"\d+", "0", str(cell)) for cell in above}:
            return False  # "Total" may be a level, as against "Dissolved"
        short = len(label) <= 3 and all(re.fullmatch(r"[^\W\d]{1,3}", str(c)) for c in above)
        return not short and label not in self._column_above(at, column)  # SD may be South Dakota

    def _repeats_values(self, at: int) -> bool:
        """Whether each of a row's numbers stands above it too, as a maximum would."""
        return all(value in above for value, above, _ in self._numbers(at))

    def _column_above(self, at: int, column: int) -> list[Cell]:
        if len(self.body) == len(self.rows):
            return cells_of(self.rows[:at], column)
        regular, cells = self._whole(column)
        return cells[self.grid.lines[regular] < self.rows[at].line].tolist()

    def _whole(self, column: int) -> tuple[Ints, Array]:
        """The rows that are as wide as the first, and their cells in a column."""
        width = self.grid.widths[self.body[0]]
        regular = self.body[(self.grid.widths[self.body] == width) & (column < width)]
        if column not in self._read:
            self._read[column] = in_full(self.grid.columns(regular, [column])[column])
        return regular, self._read[column]

    def _ends_table(self, at: int) -> bool:
        """Whether the last row is a statistic or a note."""
        if self._is_statistic(at):
            return True
        row = self.rows[at]
        column, label = _label(row)
        above = cells_of(self.rows[:at], column)
        if not is_word(label) or label in above:
            unlabelled = any(cell != "" for cell in self.rows[at - 1].cells[:column])
            return unlabelled and self._adds_up(at)
        if row.filled > 1 or self.names == 1:
            return False
        # A lone cell may also be the name of a sample that has no results yet.
        wordier = str(label).count(" ") > max((str(cell).count(" ") for cell in above), default=0)
        return wordier or row.apart or mostly_numbers(self.rows[:at], column)

    def _starts_block(self, at: int) -> bool:
        """Whether the rest is a block of statistics, some with labels that are not known."""
        block = self.rows[at:]
        apart = block[0].apart and not self.rows[at - 1].apart
        if not (apart or self._is_statistic(at)) or self.names == 1:
            return False
        column = _label(self.rows[at - 1])[0]
        above, labels = cells_of(self.rows[:at], column), cells_of(block, column)
        if all(label == "" for label in labels) and apart and self._adds_up(at):
            return True
        known = sum(map(self._is_statistic, range(at, len(self.rows))))
        named = [label for label in labels if label != ""]
        if not all(map(is_word, named)) or set(named) & set(above):
            return False
        if len(set(named)) < len(named) and not known:
            return False
        unlike = _are_ids(above) and bool(named) and not any(_are_ids([label]) for label in named)
        return unlike or 2 * known > len(block) or (apart and 4 * known >= len(block))

    def _numbers(self, at: int) -> Iterator[tuple[float, Floats, float]]:
        """A row's first few numbers, each with those above it and the size of its last digit."""
        cells = self.rows[at].cells
        for k in [k for k, cell in enumerate(cells) if np.isfinite(_rough_value(cell))][:8]:
            above = np.array(list(map(_rough_value, self._column_above(at, k))))
            step = 10.0 ** -min(len(str(cells[k]).replace(",", ".").partition(".")[2]), 9)
            yield _rough_value(cells[k]), above[np.abs(above) < 1e100], step

    def _adds_up(self, at: int) -> bool:
        """Whether a number in a row is the sum of three or more above it."""
        return any(
            np.count_nonzero(above) > 2 and abs(above.sum() - value) < 1e-9 * abs(value)
            for value, above, _ in self._numbers(at)
        )

    def _has_means(self, at: int) -> bool:
        """Whether a row's numbers are the means of their columns, more closely than chance allows.

        A row that is set apart, or has no label where the others do, needs less evidence.
        """
        row, before = self.rows[at], self.rows[at - 1]
        column, label = _label(before)
        odd = (row.apart and not before.apart) or (is_word(label) and _label(row)[0] > column)
        if (
            at < max(4, len(self.rows) - (12 if odd else 4))
            or len(self.body) * self.names > _MOST_CELLS
        ):
            return False
        chance = 1.0
        for value, above, step in self._numbers(at):
            if len(above) < 4 or abs(above.mean() - value) > 0.5001 * step:
                return False
            if value not in above:
                chance *= min(1, 0.4 * step / (above.std() or step))
        return chance < (0.01 if odd else 1e-4)


def _rough_value(cell: Cell) -> float:
    try:
        return float(str(cell).replace(",", "."))
    except ValueError:
        return np.nan
