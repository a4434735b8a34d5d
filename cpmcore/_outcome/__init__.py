"""Outcomes, anchors and ranges of categories: section 2.3 of the paper."""

from cpmcore._outcome.anchors import Anchors
from cpmcore._outcome.categories import on_grid, ranges_of
from cpmcore._outcome.observations import Observations, as_outcome
from cpmcore._outcome.outcome import Outcome, tally_limits

__all__ = [
    "Anchors",
    "Observations",
    "Outcome",
    "as_outcome",
    "on_grid",
    "ranges_of",
    "tally_limits",
]
