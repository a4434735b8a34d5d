"""The saved form of a model: a zip of one JSON document and some arrays. See docs/saving.md."""

from cpmcore._storage.reading import load
from cpmcore._storage.writing import save

__all__ = ["load", "save"]
