"""New rows that come with results of their own."""

from __future__ import annotations

from typing import Any

import numpy as np

from cpmcore._columns import require_same_order
from cpmcore._errors import DataWarning, InputError, rows_at, warn
from cpmcore._model import Model
from cpmcore._outcome import Outcome, as_outcome
from cpmcore._predictions.newrows import About, NewRows
from cpmcore._predictions.paired import column_or_values
from cpmcore._predictions.unseen import tallied_limits


def rows_with_results(
    model: Model, new: Any, about: About, given: dict[str, Any]
) -> tuple[NewRows, Outcome]:
    """`given` holds the results under their argument's name, and then any of below, above and
    limit. Each may name a column. A fit without covariates needs no rows."""
    given = {name: column_or_values(new, value, name) for name, value in given.items()}
    require_same_order(
        new=new, **given, offset=about.offset, strata=about.strata, groups=about.groups
    )
    (name, y), *flags = given.items()
    levels = model.chains[0].levels
    outcome = as_outcome(y, **dict(flags), name=name, levels=levels)
    if outcome._levels != levels:
        raise InputError(f"{name} must have the levels of the fitted outcome, in the same order.")
    if not isinstance(y, Outcome) and all(flag is None for _, flag in flags):
        _doubt_unflagged(model, outcome, name)
    if new is None and not model.design.names and model.design.formula is None:
        new = np.empty((len(outcome), 0))
    rows = NewRows.of(model, new, about)
    if len(outcome) != len(rows):
        raise InputError(f"{name} has {len(outcome):,} values for {len(rows):,} rows of new.")
    return rows, outcome


def _doubt_unflagged(model: Model, outcome: Outcome, name: str) -> None:
    """Plain numbers that equal the fit's limits are most likely non-detects without their flag."""
    if outcome._levels is not None or outcome._kind.any():
        return
    limits = np.concatenate([tallied_limits(tally, None)[:, 0] for tally in model.tallies])
    if (at_limit := np.isin(outcome.values, limits)).any():
        warn(
            f"{name} equals a limit of the fit in {rows_at(at_limit)}, and has no flags, so it is "
            "taken as measured there. Give it as Outcome(values, below=, above=) to say which "
            "results are past a limit, if any.",
            DataWarning,
        )
