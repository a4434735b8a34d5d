"""Totals, statistics and notes under a table. Dropping them unasked could lose a real row."""

from __future__ import annotations

import re

import numpy as np

from cpmcore._errors import InputError
from cpmcore._tables.grid import Cell, Grid, Row, lines_at
from cpmcore._tables.looks import LEFTMOST, NEARBY, cells_of, is_word, mostly_numbers
from cpmcore._typing import Ints

_STATISTIC = re.compile(
    r"\W*(grand |sub-?|overall |geo(metric)?\.? ?|arithmetic |plate )?"
    r"(totals?|sum|mean|average|avg|median|count|min(imum)?|max(imum)?|range|variance|"
    r"st(d|andard)?\.? ?(dev\w*|err\w*)|std|s\.?d|s\.?e\.?m|r?sd|c\.?v|iqr|percentile|quartile|"
    r"[lu]?lo[dqb]|mdl|(detection|reporting) limit|limit of \w+|missing data|summary|statistics?|"
    r"summe|gesamt|mittelwert|somme|moyenne|promedio|media|média|totale?|gemiddelde)"
    r"([ _]\W?\w+){0,2}\W*|(n|se|q[13])\W*|n ?= ?\d+|\d+(th|%) (percentile|ci)\W*",
    re.IGNORECASE,
)


def check_footer(grid: Grid, body: Ints, names: int) -> None:
    """Refuse a footer under the rows `body`, whose header holds so many `names`."""
    shown = body if len(body) <= 4 * NEARBY else np.r_[body[:NEARBY], body[-3 * NEARBY :]]
    search = _Search(grid, body, grid.rows(shown, LEFTMOST), names)
    if footer := search.footer():
        lines = [row.line for row in footer]
        label = next((str(cell) for cell in footer[0].cells if cell != ""), "")
        raise InputError(
            f"The table seems to end with totals or notes in {lines_at(lines)} ({label[:40]!r}). "
            f"Pass skip_rows={lines} to leave that out, or skip_rows=[] to keep it."
        )


def _label(row: Row) -> tuple[int, Cell]:
    """The first cell that is not blank, and its column."""
    return next(((k, cell) for k, cell in enumerate(row.cells) if cell != ""), (0, ""))


def _are_ids(cells: list[Cell]) -> bool:
    """Whether these labels, bar any statistics, have digits, as numbers, dates and ids do."""
    own = [str(cell) for cell in cells if not _STATISTIC.fullmatch(str(cell))]
    return bool(own) and 10 * sum(bool(re.search(r"\d", cell)) for cell in own) >= 9 * len(own)


class _Search:
    def __init__(self, grid: Grid, body: Ints, rows: list[Row], names: int) -> None:
        """`rows` are the first and the last of `body`."""
        self.grid, self.body, self.rows, self.names = grid, body, rows, names
        self.nearest = max(1, len(rows) - 2 * NEARBY)

    def footer(self) -> list[Row]:
        end = len(self.rows)
        while end > self.nearest and self._ends_table(end - 1):
            end -= 1
        first = next((at for at in range(self.nearest, end) if self._starts_block(at)), end)
        # Each group of samples may have its own statistics.
        inner = [self.rows[at] for at in range(1, first) if self._is_statistic(at)]
        return inner * (first < len(self.rows)) + self.rows[first:]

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
        # Among numbered samples, the label is enough, unless they are Q1, Q2 or "Max 1", "Max 2".
        if _are_ids(above) and not re.search(r"\d", label):
            return len(words) == 1 or (column == _label(self.rows[at])[0] and len(label) > 3)
        if len(words) > 1 or column != _label(self.rows[at])[0]:
            return False
        shape = re.sub(r"\d+", "0", label)
        if shape in {re.sub(r"\d+", "0", str(cell)) for cell in above}:
            return False  # "Total" may be a level, as against "Dissolved"
        short = len(label) <= 3 and all(re.fullmatch(r"[^\W\d]{1,3}", str(c)) for c in above)
        return not short and not self._recurs(at, column, label)  # SD may be South Dakota

    def _recurs(self, at: int, column: int, label: str) -> bool:
        """Whether the label is among the rows of a long table that were not looked at."""
        if len(self.body) == len(self.rows):
            return False
        return label in self._columns_above(at, [column])[0]

    def _columns_above(self, at: int, columns: list[int]) -> list[list[Cell]]:
        above = self.body[: np.searchsorted(self.grid.lines[self.body], self.rows[at].line)]
        width = self.grid.widths[above[0]]
        found = self.grid.columns(
            above[self.grid.widths[above] == width], [k for k in columns if k < width]
        )
        return [found[k].tolist() if k in found else [] for k in columns]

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

    def _adds_up(self, at: int) -> bool:
        """Whether a number in a row is the sum of three or more above it, or all are means."""
        row = self.rows[at]
        numbers = {k: value for k, cell in enumerate(row.cells) if (value := _rough_value(cell))}
        columns, means = list(numbers)[:8], []
        for k, cells in zip(columns, self._columns_above(at, columns), strict=True):
            parts = np.array([_rough_value(cell) for cell in cells if cell != ""])
            if np.count_nonzero(parts) > 2:
                total = sum(parts.tolist())
                if abs(total - numbers[k]) < 1e-9 * abs(total):
                    return True
                close = abs(total / len(parts) - numbers[k]) < 0.005 * abs(numbers[k])
                means.append(close and numbers[k] not in parts)
        return len(means) + row.apart > 1 and all(means)


def _rough_value(cell: Cell) -> float:
    try:
        return float(str(cell).replace(",", "."))
    except ValueError:
        return 0.0
