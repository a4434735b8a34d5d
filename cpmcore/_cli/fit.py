"""`cpmcore fit`."""

from __future__ import annotations

import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cpmcore._cli import console, outputs
from cpmcore._cli.options import as_number
from cpmcore._columns.frames import Frame
from cpmcore._errors import ConvergenceWarning, InputError, listed, optional, warn
from cpmcore._fitting import cpm
from cpmcore._formula import design as formulas
from cpmcore._inference.summary import RATIOS
from cpmcore._outcome import Outcome
from cpmcore._replacing import replacing
from cpmcore._result import CPMResult

_COLUMNS = ("below", "above", "weights", "offset", "cluster")
_LIMITS = ("limit", "upper_limit", "quantitation_limit")
_SETTINGS = ("link", "cov", "penalty", "max_iter", "missing")


def run(options: Namespace) -> None:
    asked = {"--table": options.table, "--save": options.save, "--plot": options.plot}
    paths = outputs.checked_outputs(asked, [options.file])
    if options.plot:
        optional("matplotlib", "plot")
    elif options.against:
        raise InputError("--against chooses what --plot draws. Add --plot, with a file's name.")

    result = _fit(outputs.read(options), options)
    console.say(result.summary(options.level))
    if not result.converged:
        raise ConvergenceWarning(f"{result._model.fault}{' No file was written.' * bool(paths)}")
    if options.save:
        result.save(paths["--save"])
    if options.table:
        outputs.write_table(_table(result, options.level), paths["--table"])
    if options.plot:
        _plot(result, options, paths["--plot"])


def _fit(data: pd.DataFrame, options: Namespace) -> CPMResult:
    frame = Frame(data, "data")
    inputs = {name: getattr(options, name) for name in _COLUMNS}
    limits = {name: _limit(frame, name, getattr(options, name)) for name in _LIMITS}
    reserved = {v for v in (*inputs.values(), *limits.values(), options.remarks) if v in frame}
    parsed = formulas.parse(options.formula, frame, reserved, {})
    covariates = [name for factor in parsed.factors.values() for name in factor.variables]
    _check_outputs(options, parsed, covariates)

    given: Any = data
    outcome = parsed.outcome.text
    numeric = parsed.outcome.is_column and frame.raw(outcome).dtype.kind in "fiu"
    if _needs_parser(options):
        if not parsed.outcome.is_column:
            raise InputError(f"To be read as lab results, {outcome!r} must be a plain column.")
        if numeric and options.below and options.limit:
            raise InputError(
                f"{outcome!r} holds plain numbers, whose limits --below and --limit give. Leave "
                "out --remarks, --vocabulary, --upper-limit and --quantitation-limit."
            )
        spent = reserved - {*covariates, *inputs.values()}  # which a formula's `.` must not take
        given = {name: data[name] for name in data if name not in spent}
        given[outcome] = _lab_results(data, frame, outcome, limits, options)
    else:
        inputs["limit"] = limits["limit"]

    settings = {name: getattr(options, name) for name in _SETTINGS}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # `run` makes an error of it
        result = cpm(options.formula, given, context={}, **inputs, **settings)
    if numeric and options.limit and len(result._model.limits) == 1:
        warn(f"--limit has no effect, since no row of {outcome!r} is marked. Flag them by --below.")
    return result


def _limit(frame: Frame, name: str, text: str | None) -> str | float | None:
    """A column's name, or else a number."""
    if text is None or text in frame:
        return text
    if (number := as_number(text)) is None:
        raise InputError(
            f"--{name.replace('_', '-')} {text!r} is neither a number, such as 0.5, nor one of "
            f"the columns {listed(frame.labels, 12)}."
        )
    return number


def _needs_parser(options: Namespace) -> bool:
    """`cpm` reads lab text itself, but takes none of these."""
    names = ("upper_limit", "quantitation_limit", "remarks", "vocabulary")
    return any(getattr(options, name) is not None for name in names)


def _lab_results(
    data: pd.DataFrame, frame: Frame, column: str, limits: dict[str, Any], options: Namespace
) -> Outcome:
    return Outcome.parse(
        frame.raw(column),
        remarks=None if options.remarks is None else frame.raw(options.remarks),
        decimal=data.attrs.get("decimal"),
        vocabulary=dict(options.vocabulary or ()),
        **{name: frame.raw(v) if isinstance(v, str) else v for name, v in limits.items()},
    )


def _check_outputs(options: Namespace, parsed: formulas.Parsed, covariates: list[str]) -> None:
    """Refuse, before the fit, what could not be written after it."""
    if options.plot and not covariates:
        raise InputError("The formula has no covariate, so --plot has nothing to draw.")
    if options.against and options.against not in covariates:
        raise InputError(
            f"--against {options.against!r} is not among the formula's covariates, "
            f"{listed(dict.fromkeys(covariates), 12)}."
        )
    for text, factor in parsed.factors.items():
        if options.save and (part := factor.unsafe_part()):
            raise InputError(
                f"--save cannot keep {text!r}, since a saved formula may not use {part!r}. "
                "Make it a column of the file."
            )


def _table(result: CPMResult, level: float) -> outputs.Columns:
    table = result.tidy(level).reset_index()
    if result.link in RATIOS:
        words, sign = RATIOS[result.link]
        name, (low, high) = words.replace(" ", "_"), ("conf_low", "conf_high")[::sign]
        with np.errstate(over="ignore"):
            for ending, column in (("", "estimate"), ("_low", low), ("_high", high)):
                table[name + ending] = np.exp(sign * table[column])
    return {name: outputs.plain(table[name]) for name in table}


def _plot(result: CPMResult, options: Namespace, path: Path) -> None:
    from matplotlib.figure import Figure  # not pyplot, which may look for a screen

    from cpmcore import plots
    from cpmcore.plots._forest import figure_size

    size = (6.4, 4.2) if options.against else figure_size(len(result.names))
    figure = Figure(size, layout="constrained")
    ax = figure.add_subplot()
    ax.spines[["top", "right"]].set_visible(False)
    if options.against:
        plots.quantile(result, options.against, level=options.level, ax=ax)
    else:
        plots.forest(result, level=options.level, ax=ax)
    with replacing(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=150)
