"""What to write here in place of the words and habits of R and Stata."""

from __future__ import annotations

import re

from cpmcore._columns import Frame
from cpmcore._errors import InputError

_IN_PLACE_OF = {
    "Surv": "Put the time on the left, and pass above= true where it is censored, which is where "
    "the event is 0. For intervals, write Outcome.from_intervals(low, high) on the left.",
    "cbind": "Put one outcome on the left. cpm_many fits several, and weights= takes counts.",
    "offset": "Pass it as offset=.",
    "strata strat": "Pass it as strata=.",
    "cluster": "Pass it as cluster=.",
    "frailty": "Write (1 | group) for a random intercept.",
    "factor as.factor catg": "Write C(x) for a factor.",
    "ordered as.ordered scored": "Make the column an ordered categorical.",
    "relevel": "Write C(x, contr.treatment('level')) to choose the reference.",
    "as.numeric as.integer asis": "Make the column numbers, and write its name alone.",
    "ns s pspline": "Write rcs(x, 4) for a natural spline.",
    "lsp": "Write bs(x, knots=[...], degree=1) for a linear spline.",
    "pol": "Write poly(x, 2) for a polynomial.",
    "ifelse": "Write np.where(condition, a, b).",
    "pmin pmax": "Write np.minimum(a, b) or np.maximum(a, b).",
    "interaction": "Write a:b.",
}
_FUNCTIONS = {name: mend for names, mend in _IN_PLACE_OF.items() for name in names.split()}
_COMBINE = "make a column with a label for each combination"


def for_calls(names: list[str]) -> str:
    """Of functions that are unknown."""
    known = (_FUNCTIONS[name] for name in names if name in _FUNCTIONS)
    return next(known, "If it is your own, pass it in context=.")


def for_syntax(formula: str) -> str:
    """Of a formula that cannot be read, which may be for a name such as as.factor."""
    called = re.findall(r"(?:(?<=::)|\bas\.)\w+(?=\()", formula)
    bare = " Leave out the package's name and the ::." * ("::" in formula)
    return next((f" {_FUNCTIONS[name]}" for name in called if name in _FUNCTIONS), bare)


def for_grouping(text: str) -> str:
    """Of what follows the bar in (1 | ...), if it is not a column's name."""
    if wrapped := re.fullmatch(r"(?:C|factor|as\.factor)\(\s*(`[^`]*`|[\w.]+)\s*\)", text):
        return f"Write {wrapped[1]} alone: a group is always a factor."
    if re.search(r"[+/*]", text):
        return "Several grouping factors are not offered. For groups within clusters, add cluster=."
    if ":" in text:
        return f"To group by both, {_COMBINE}."
    return "Put a name with spaces or signs in backticks, and compute any other column first."


def require_column(frame: Frame, option: str, text: str) -> None:
    """An option names a column, and is never a formula."""
    if text in frame:
        return
    words = re.findall(r"[^\W\d][\w.]*", text)
    columns = list(dict.fromkeys(word for word in words if word in frame))
    if not columns or not re.search(r"[~+*/:(=<>!`]", text):
        raise frame.absent(text)
    if re.fullmatch(r"~? *(?:(?:C|factor)\()?`?[\w.]+`?\)?", text):
        mend = f"Write {option}={columns[0]!r}."
    elif option not in ("cluster", "strata", "groups") or len(columns) == 1:
        mend = "Compute the values, and pass them or their column."
    elif option == "strata" or ":" in text:
        mend = f"To use them together, {_COMBINE}."
    else:
        mend = (
            "Errors that allow for two crossed groupings are not offered. If one lies within the "
            "other, pass the outer as cluster=."
        )
    raise InputError(f"{option} takes the name of one column, not the formula {text!r}. {mend}")
