"""A frame that prints remarks on its rows under itself, and whose columns stay numbers."""

from __future__ import annotations

import html
from typing import Any

import pandas as pd


class NotedFrame(pd.DataFrame):
    """``attrs["notes"]`` maps a row's label to a sentence."""

    @property
    def _constructor(self) -> type[NotedFrame]:
        return NotedFrame

    def _remarks(self) -> list[str]:
        return [note for label, note in self.attrs.get("notes", {}).items() if label in self.index]

    def to_string(self, *arguments: Any, **options: Any) -> str | None:  # which repr calls
        text = super().to_string(*arguments, **options)
        return None if text is None else "\n".join([text, *self._remarks()])

    def _repr_html_(self) -> str | None:
        table = super()._repr_html_()
        # The classes keep a notebook from typesetting the text between two dollar signs.
        notes = (
            f'<p class="tex2jax_ignore mathjax_ignore">{html.escape(note)}</p>'
            for note in self._remarks()
        )
        return None if table is None else "".join([table, *notes])


def noted(table: pd.DataFrame, notes: dict[str, str]) -> pd.DataFrame:
    table = NotedFrame(table)
    table.attrs["notes"] = notes
    return table
