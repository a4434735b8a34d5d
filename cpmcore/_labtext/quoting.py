"""Errors that quote the results at fault."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cpmcore._errors import InputError, listed, rows_at
from cpmcore._labtext.scanning import distinct_texts
from cpmcore._typing import Array, Bools, Ints


class Quoted(NamedTuple):
    """The results and remarks as they were given, for the messages."""

    cells: Array
    remarks: Array | None = None
    places: Ints | None = None  # the rows' own numbers, if these are not all the rows

    def beside(self, remarks: Array | None) -> Quoted:
        return self._replace(remarks=remarks)

    def quote(self, rows: Bools) -> str:
        """Such as "'ND', 'BDL' in rows 2, 5"."""
        texts = _as_texts(self.cells[rows])
        if self.remarks is not None:
            pairs = zip(texts, _as_texts(self.remarks[rows]), strict=True)
            texts = [f"{text} [{remark}]".strip() if remark else text for text, remark in pairs]
        short = (text if len(text) <= 40 else text[:37] + "..." for text in dict.fromkeys(texts))
        where = rows if self.places is None else np.bincount(self.places[rows])
        return f"{listed(short)} in {rows_at(where)}"

    def refuse(self, rows: Bools, message: str) -> None:
        """Raise `message` if there are such rows, with their texts in place of its "%s"."""
        if rows.any():
            raise InputError(message.replace("%s", self.quote(rows), 1))


def _as_texts(cells: Array) -> list[str]:
    codes, distinct = distinct_texts(cells)
    return [distinct[code] for code in codes]
