"""What cells look like, for telling a table from the titles and notes around it."""

from __future__ import annotations

from functools import lru_cache

from cpmcore._labtext.lexicon import Claim
from cpmcore._labtext.vocabulary import BUILT_IN
from cpmcore._tables.grid import Cell, Row

NEARBY = 50  # rows at either end that are searched for a header or a footer
LEFTMOST = 64  # and the columns that are looked at there


@lru_cache(maxsize=NEARBY * LEFTMOST)
def _claims(text: str) -> Claim:
    return BUILT_IN.read_result(text).claims


def is_number(cell: Cell) -> bool:
    """Whether a cell is a number, perhaps with a sign such as < before it."""
    if not isinstance(cell, str):
        return True
    claims = _claims(cell[:300])
    return Claim.NUMBER in claims and Claim.UNKNOWN not in claims and not cell[0].isalpha()


def is_word(cell: Cell) -> bool:
    """Whether a cell is neither blank, a number nor a lab result."""
    return isinstance(cell, str) and Claim.UNKNOWN in _claims(cell[:300])


def cells_of(rows: list[Row], column: int) -> list[Cell]:
    return [cell for row in rows for cell in row.cells[column : column + 1]]


def mostly_numbers(rows: list[Row], column: int) -> bool:
    cells = cells_of(rows[:NEARBY], column)
    return any(map(is_number, cells)) and 10 * sum(map(is_word, cells)) <= len(cells)
