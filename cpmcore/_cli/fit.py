"""`cpmcore fit`."""

from __future__ import annotations

import warnings
from argparse import Namespace
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cpmcore._cli import console, fit_by, outputs, predictions
from cpmcore._cli.fit_columns import Study, expanded
from cpmcore._cli.outcome import Prepared, prepared
from cpmcore._errors import ConvergenceWarning, InputError, SeparationWarning, listed, optional
from cpmcore._fitting import cpm
from cpmcore._predictions.grids import variables
from cpmcore._result import CPMResult

_SETTINGS = ("link", "scale", "cov", "penalty", "max_iter", "missing")
_MOST_PROFILES, _PROFILE_WORK = 30, 2e8  # a refit's work is its rows times its slopes squared


def run(options: Namespace) -> None:
    asked = {"--table": options.table, "--save": options.save, "--plot": options.plot}
    paths = outputs.checked_outputs(asked | {"--output": options.output}, [options.file])
    _check_options(options)
    questions = predictions.Questions.of(options)
    study = Study(options)
    _check_outputs(study)
    study.read()
    given = prepared(study)
    del study
    arguments: dict[str, Any] = {name: getattr(options, name) for name in _SETTINGS}
    arguments |= {name: value for name, value in given.inputs.items() if value is not None}
    if options.by is not None:
        fit_by.run(options, given, arguments, paths)
        return

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # it becomes an error below
        result = cpm(options.formula, given.data, context={}, **arguments)
    console.say(result.summary(options.level))
    if not result.converged:
        _say_what_holds(result, options.level)
        raise ConvergenceWarning(f"{result._model.fault}{' No file was written.' * bool(paths)}")
    rows = _fitted_rows(result, given, options) if options.average else None
    if rows is not None:
        averages = questions.averaged(result, rows, weights=options.weights)
        console.say("\n" + console.aligned(averages))
        if options.output:
            outputs.write_table(averages, paths["--output"])
    if options.save:
        result.save(paths["--save"])
    if options.table:
        table = outputs.with_ratios(result.tidy(options.level).reset_index(), options)
        outputs.write_table(outputs.columns_of(table), paths["--table"])
    if options.plot:
        _plot(result, rows, options, paths["--plot"])


def _given(options: Namespace, *names: str) -> str | None:
    """The first of these options that was given."""
    return next((console.flag(name) for name in names if getattr(options, name)), None)


def _check_options(options: Namespace) -> None:
    if options.plot:
        optional("matplotlib", "plot")
    elif options.against:
        raise InputError("--against chooses what --plot draws. Add --plot, with a file's name.")
    if not options.average and (stray := _given(options, *predictions.OPTIONS, "output")):
        raise InputError(f"{stray} is for averages over the fitted rows. Add --average.")
    if options.by and (single := _given(options, "save", "against", "average")):
        raise InputError(f"{single} is for one model, and --by fits many. Pick one with --where.")
    if options.censor and options.limit is None and options.upper_limit is None:
        raise InputError("--censor needs --limit or --upper-limit.")


def _check_outputs(study: Study) -> None:
    """Refuse, before the fit, what could not be done after it."""
    options = study.options
    if options.plot and not study.covariates:
        raise InputError("The formula has no covariate, so --plot has nothing to draw.")
    varied = {"--against": options.against, "--difference": (options.difference or [None])[0]}
    for option, name in varied.items():
        if name is not None and name not in (*study.covariates, options.strata, study.parsed.slope):
            raise InputError(
                f"{option} {name!r} is not among the formula's covariates, "
                f"{listed(study.covariates, 12)}."
            )
    for text, factor in study.parsed.all_factors.items():
        if options.save and (part := factor.unsafe_part()):
            raise InputError(
                f"--save cannot keep {text!r}, since a saved formula may not use {part!r}. "
                "Make it a column of the file."
            )


def _say_what_holds(result: CPMResult, level: float) -> None:
    """Under separation, the likelihood still gives tests and one-sided intervals."""
    if not isinstance(result._model.fault, SeparationWarning):
        return
    with suppress(InputError), warnings.catch_warnings():  # robust errors have neither
        warnings.simplefilter("ignore", ConvergenceWarning)
        _say_table("Likelihood-ratio tests", result.anova())
        names, count = _to_profile(result), len(result._model.design.effect_names)
        if len(names) < count:
            console.say(
                f"\nProfiling {len(names)} of the {count:,} slopes, since each takes many refits. "
                "profile_intervals() in Python gives any of them."
            )
        if names:
            table = result.profile_intervals(names, level=level)
            _say_table(f"Profile intervals, {100 * level:g}%", table)


def _say_table(title: str, table: pd.DataFrame) -> None:
    columns = outputs.columns_of(table.reset_index())
    console.say(f"\n{title}, which hold under separation:\n{console.aligned(columns)}")


def _to_profile(result: CPMResult) -> list[str]:
    """As many slopes as take a few seconds. Those of small terms come first, and the levels of a
    large factor last."""
    names, terms = result._model.design.effect_names, result._model.design.effect_terms.values()
    count = min(_MOST_PROFILES, round(_PROFILE_WORK / (result.n_obs * len(names) ** 2)))
    chosen = [k for term in sorted(terms, key=len) for k in term][:count]
    return list(names) if len(names) <= max(count, 5) else [names[k] for k in sorted(chosen)]


def _fitted_rows(result: CPMResult, given: Prepared, options: Namespace) -> pd.DataFrame:
    model = result._model
    others = options.offset, options.weights, model.design.groups_name
    names = {*variables(model), *filter(None, others)}
    sample = model.rows("--average")
    rows = pd.DataFrame({name: expanded(given.data[name]) for name in names}, range(sample.n_input))
    return rows.iloc[np.sort(sample.rows)].reset_index(drop=True)


def _plot(result: CPMResult, rows: pd.DataFrame | None, options: Namespace, path: Path) -> None:
    from cpmcore import plots
    from cpmcore.plots._forest import figure_size

    size = (6.4, 4.2) if options.against else figure_size(len(result._model.effects))
    with outputs.drawing(path, size) as ax:
        if not options.against:
            plots.forest(result, level=options.level, ax=ax)
            return
        over = {"average": rows, "weights": options.weights, "given": options.given or "population"}
        over = over if options.average else {}
        plots.quantile(result, options.against, level=options.level, ax=ax, **over)
