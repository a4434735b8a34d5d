"""Why a fit failed, in the user's terms."""

from __future__ import annotations

from collections.abc import Sequence
from math import inf

from cpmcore import _solver as solver
from cpmcore._core.problem import Status
from cpmcore._errors import ConvergenceWarning, InputError, SeparationWarning, listed, rows_at
from cpmcore._outcome import Observations

_LIKELIHOOD_HOLDS = (
    "The likelihood-ratio tests of anova() and lr_test() still hold, and profile_intervals() "
    "gives a one-sided interval. "
)
_WILD = 6.0  # a scale effect, on the solver's scale, that makes one spread 400 times another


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


def collinearity(
    groups: list[list[int]], names: tuple[str, ...], stratified: bool = False, n_rows: float = inf
) -> InputError:
    faults = [
        f"{names[last]!r} is collinear with {listed([names[k] for k in others], 10)}"
        if others
        else f"{names[last]!r} is constant"
        for *others, last in groups
    ]
    within, each = (" within strata", " for each stratum") if stratified else ("", "")
    *others, last = (names[k] for k in groups[0])
    advice = f"The intercepts already hold a constant{each}: drop such a column"
    if last.startswith("scale: "):
        advice = f"The intercepts already set a common spread{each}: drop such a column"
    if len(names) >= n_rows:
        advice = (
            f"There are {len(names):,} columns and {n_rows:,} rows: pass penalty=, or fit fewer."
        )
    elif (factor := _factor_of(others)) and factor != _factor_of([last]):
        advice = f"Each level of {factor!r} has one value of it: drop it, or use (1 | {factor})."
    elif stratified:
        advice += ". To let a slope differ by stratum, write x + x:stratum, and not x * stratum."
    else:
        advice += ", or centre a variable before taking its powers."
    return InputError(
        f"Column {'; '.join(faults)}{within}, or all but so, in the rows that carry information. "
        + advice
    )


def far_origin(names: Sequence[str]) -> InputError:
    return InputError(
        f"The slopes and intercepts are those where {listed(names)} is 0. The spread there is "
        "too far from that of the rows for floats to hold them. Centre those columns, as in "
        "scale='~ center(year)'."
    )


def _factor_of(columns: Sequence[str]) -> str | None:
    """The factor of which these are all levels, as "site[T.east]" is of "site"."""
    factors = {name.partition("[T.")[0] if "[T." in name else None for name in columns}
    return factors.pop() if len(factors) == 1 and not any("]:" in n for n in columns) else None


def _reference(columns: list[str], names: tuple[str, ...]) -> str:
    """A reference level has no column of its own, so it separates by all the others."""
    factor = _factor_of(columns)
    if not factor or not 1 < len(columns) == sum(_factor_of([name]) == factor for name in names):
        return ""
    return f"These are all the columns of {factor!r}, so look at its reference level first. "


def of(optimum: solver.Optimum, names: tuple[str, ...], plain: bool = True) -> Warning | None:
    """`plain` says that the fit has no robust errors or penalty."""
    status, steps = optimum.solution.status, optimum.solution.n_iter
    if status == Status.CONVERGED:
        return None
    if loose := [names[k] for k in optimum.separating if k >= optimum.problem.n_slopes]:
        slopes = [names[k] for k in optimum.separating if k < optimum.problem.n_slopes]
        return SeparationWarning(
            f"The data do not bound {listed(loose, 20)}: the likelihood is level, or rises for "
            "ever, as the spread of those rows shrinks or grows. That happens when a group's "
            "results all lie in one category, or in the two outermost, or with no other result "
            "among them. The estimates, standard errors and Wald tests then mean nothing. "
            + (f"There is also separation by {listed(slopes, 20)}. " if slopes else "")
            + "For finite estimates, merge or drop those columns."
        )
    if optimum.separating:
        columns = [names[k] for k in optimum.separating]
        return SeparationWarning(
            f"Separation by {listed(columns, 20)}: the likelihood "
            "rises for ever along these slopes, as when a whole group lies past a limit, so their "
            "estimates, standard errors and Wald tests mean nothing. "
            + _reference(columns, names)
            + (_LIKELIHOOD_HOLDS if plain and optimum.problem.spread is None else "")
            + "For finite estimates, merge or drop those columns, or pass penalty=."
        )
    reason = {
        Status.OUT_OF_STEPS: "it ran out of steps. Raise max_iter",
        Status.STALLED: "no step raises the likelihood. Look for wild values in X or the offset",
        Status.SINGULAR: "the information is singular. Look for columns with little data",
        Status.BAD_START: "the integral over the groups' effects failed. Try fewer random effects",
    }[status]
    effects = enumerate(optimum.solution.beta.tolist())
    if wild := [names[k] for k, b in effects if k >= optimum.problem.n_slopes and abs(b) > _WILD]:
        reason = f"{listed(wild, 20)} seems to be running off. Merge or drop those columns"
    return ConvergenceWarning(f"The fit did not converge in {steps} steps: {reason}.")
