"""Formulas: their factors, their columns and their saved record."""

from cpmcore._formula.binding import Bound, bind, check, named_columns
from cpmcore._formula.parsing import Parsed, parse, scope, sides
from cpmcore._formula.record import from_record, to_record

__all__ = [
    "Bound",
    "Parsed",
    "bind",
    "check",
    "from_record",
    "named_columns",
    "parse",
    "scope",
    "sides",
    "to_record",
]
