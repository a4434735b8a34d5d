"""`cpmcore fit`."""

from __future__ import annotations

import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any

from cpmcore._cli import console, groups, outputs
from cpmcore._cli.outcome import prepared
from cpmcore._cli.study import Study
from cpmcore._errors import ConvergenceWarning, InputError, listed, optional
from cpmcore._fitting import cpm
from cpmcore._result import CPMResult

_SETTINGS = ("link", "cov", "penalty", "max_iter", "missing")


def run(options: Namespace) -> None:
    asked = {"--table": options.table, "--save": options.save, "--plot": options.plot}
    paths = outputs.checked_outputs(asked, [options.file])
    _check_options(options)
    study = Study(options)
    _check_outputs(study)
    study.read()
    given = prepared(study)
    del study
    arguments: dict[str, Any] = {name: getattr(options, name) for name in _SETTINGS}
    arguments |= {name: value for name, value in given.inputs.items() if value is not None}
    if options.by is not None:
        groups.run(options, given, arguments, paths)
        return

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # it becomes an error below
        result = cpm(options.formula, given.data, context={}, **arguments)
    del given
    console.say(result.summary(options.level))
    if not result.converged:
        raise ConvergenceWarning(f"{result._model.fault}{' No file was written.' * bool(paths)}")
    if options.save:
        result.save(paths["--save"])
    if options.table:
        table = outputs.with_ratios(result.tidy(options.level).reset_index(), result.link)
        outputs.write_table(outputs.columns_of(table), paths["--table"])
    if options.plot:
        _plot(result, options, paths["--plot"])


def _check_options(options: Namespace) -> None:
    if options.plot:
        optional("matplotlib", "plot")
    elif options.against:
        raise InputError("--against chooses what --plot draws. Add --plot, with a file's name.")
    if options.by is not None and (options.save or options.against):
        raise InputError(
            f"{'--save' if options.save else '--against'} is for one model, and --by fits many. "
            "Pick one with --where."
        )
    if options.censor and options.limit is None and options.upper_limit is None:
        raise InputError("--censor needs --limit or --upper-limit.")


def _check_outputs(study: Study) -> None:
    """Refuse, before the fit, what could not be written after it."""
    options = study.options
    if options.plot and not study.covariates:
        raise InputError("The formula has no covariate, so --plot has nothing to draw.")
    if options.against and options.against not in study.covariates:
        raise InputError(
            f"--against {options.against!r} is not among the formula's covariates, "
            f"{listed(study.covariates, 12)}."
        )
    for text, factor in study.parsed.factors.items():
        if options.save and (part := factor.unsafe_part()):
            raise InputError(
                f"--save cannot keep {text!r}, since a saved formula may not use {part!r}. "
                "Make it a column of the file."
            )


def _plot(result: CPMResult, options: Namespace, path: Path) -> None:
    from cpmcore import plots
    from cpmcore.plots._forest import figure_size

    size = (6.4, 4.2) if options.against else figure_size(len(result.names))
    with outputs.drawing(path, size) as ax:
        if options.against:
            plots.quantile(result, options.against, level=options.level, ax=ax)
        else:
            plots.forest(result, level=options.level, ax=ax)
