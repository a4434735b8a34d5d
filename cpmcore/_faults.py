"""Why a fit failed, in the user's terms."""

from __future__ import annotations

from cpmcore._core import solver
from cpmcore._core.problem import Status
from cpmcore._errors import ConvergenceWarning, InputError, SeparationWarning, listed, rows_at
from cpmcore._outcome import Observations


def blame_the_input(status: Status, rows: Observations) -> None:
    """Raise if a failure is one of floating point, which no number of steps would mend."""
    if rows.weights is not None:
        # A row's share of the weight is about the gap between its two intercepts.
        faint = (rows.weights > 0) & (rows.weights < 1e-12 * rows.weights.sum())
        if faint.any():
            raise InputError(
                f"weights is under 1e-12 of the total in {rows_at(faint)}: too little to keep "
                "their intercepts apart. Set those weights to 0."
            )
    if status == Status.BAD_START:
        raise InputError(
            "The likelihood is out of the range of floats at the starting values. "
            "Check that the weights and the offset are of ordinary sizes."
        )


def collinearity(groups: list[list[int]], names: tuple[str, ...]) -> InputError:
    faults = [
        f"{names[last]!r} is collinear with {listed([names[k] for k in others], 10)}"
        if others
        else f"{names[last]!r} is constant"
        for *others, last in groups
    ]
    return InputError(
        f"Column {'; '.join(faults)}, or all but so, in the rows that carry information. The "
        "intercepts already hold a constant: drop such a column, or centre a variable before "
        "taking its powers."
    )


def of(optimum: solver.Optimum, names: tuple[str, ...]) -> Warning | None:
    status, steps = optimum.solution.status, optimum.solution.n_iter
    if status == Status.CONVERGED:
        return None
    if optimum.separating:
        return SeparationWarning(
            f"Separation by {listed([names[k] for k in optimum.separating], 20)}: the likelihood "
            "rises for ever along these slopes, so their estimates and standard errors mean "
            "nothing. Merge or drop those columns, or pass penalty=."
        )
    reason = {
        Status.OUT_OF_STEPS: "it ran out of steps. Raise max_iter",
        Status.STALLED: "no step raises the likelihood. Look for wild values in X or the offset",
        Status.SINGULAR: "the information is singular. Look for columns with little data",
    }[status]
    return ConvergenceWarning(f"The fit did not converge in {steps} steps: {reason}.")
