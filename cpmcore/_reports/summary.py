"""The printed account of a fit."""

from __future__ import annotations

import html
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from cpmcore import _tidy as tidy
from cpmcore._errors import InputError
from cpmcore._hypotheses import refits, slope_tests
from cpmcore._model import Model, Stratum
from cpmcore._reports import cautions
from cpmcore._typing import Floats

# For the links whose slopes are log ratios: the ratio's name, and the sign of its exponent.
RATIOS = {"logit": ("odds ratio", 1), "cloglog": ("hazard ratio", -1)}

_MOST_STRATA = 10  # that get a line each
_FEW_GROUPS = 30

Facts = list[tuple[str, str]]
Test = Callable[[], tuple[str, dict[str, Any]]]  # gives a test's name, and its columns of one row


class Summary:
    """A fit's main facts and slopes. It prints as text, and renders in a notebook.

    >>> print(cpmcore.fit([0, 2, 1, 3, 1], ["<1", "2", "3", "4", "<2"]).summary())
    Cumulative probability model, logit link
    ...
    Results:         3 measured; 1 at <1; 1 at <2
    ...
    """

    __module__ = "cpmcore"

    def __init__(self, model: Model, level: float) -> None:
        self._title = f"Cumulative probability model, {model.link} link"
        self._facts = _data(model) + _fit(model, level)
        self._table = _slopes(model, tidy.slope_columns(model, level), level)
        self._notes = _notes(model)

    def __repr__(self) -> str:
        lines = [self._title, *(f"{key + ':':<16} {value}" for key, value in self._facts)]
        if self._table:
            first, *rest = (max(map(len, column)) for column in zip(*self._table, strict=True))
            lines.append("")
            for name, *cells in self._table:
                lines.append("  ".join([name.ljust(first), *map(str.rjust, cells, rest)]))
        return "\n".join([*lines, *([""] if self._notes else []), *self._notes])

    def _repr_html_(self) -> str:
        def row(head: str, cells: list[str], tag: str = "td", style: str = "") -> str:
            rest = "".join(f"<{tag}{style}>{html.escape(cell)}</{tag}>" for cell in cells)
            return f"<tr><th{left}>{html.escape(head)}</th>{rest}</tr>"

        left = ' style="text-align: left"'
        facts = "".join(row(key, [value], style=left) for key, value in self._facts)
        slopes = "".join(row(r[0], r[1:], "td" if k else "th") for k, r in enumerate(self._table))
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self._notes)
        # The classes keep a notebook from typesetting the text between two dollar signs.
        return (
            f'<div class="tex2jax_ignore mathjax_ignore"><p><b>{self._title}</b></p>'
            f"<table>{facts}</table><table>{slopes}</table>{notes}</div>"
        )


def of_pool(
    models: Sequence[Model], columns: dict[str, Floats], overall: Test, level: float
) -> Summary:
    """The account of fits to imputed data, from the pooled slopes and their joint test."""
    first, summary = models[0], Summary.__new__(Summary)
    summary._title = f"Cumulative probability model, {first.link} link, pooled by Rubin's rules"
    summary._facts = _data(first)
    if spreads := [np.sqrt(model.groups.cov.diagonal()) for model in models if model.groups]:
        for label, sd in zip(("Group SD", "Slope SD"), np.mean(spreads, axis=0), strict=False):
            summary._facts.append((label, f"{sd:.4g}, the mean of the fits'"))
    summary._facts += [("Imputations", f"{len(models):,}"), *_overall(first, overall)]
    summary._table = _slopes(first, columns, level)
    summary._notes = [
        *_notes(first),
        "df is Barnard and Rubin's, and fmi is the fraction of missing information.",
    ]
    return summary


def _data(model: Model) -> Facts:
    facts = [] if model.design.formula is None else [("Formula", model.design.formula)]
    if model.design.scale is not None and model.design.scale.formula is not None:
        facts.append(("Scale", model.design.scale.formula))
    if isinstance(model, Stratum):
        facts.append(("Stratum", f"{model.name}, with {model.n_obs:,} rows of the fit"))
    dropped = f" ({model.n_dropped:,} dropped for missing values)" if model.n_dropped else ""
    clusters = f", in {model.n_clusters:,} clusters" if model.n_clusters else ""
    facts.append(("Rows", f"{model.whole.n_obs:,}{dropped}{clusters}"))
    facts += [*_weights(model), *_results(model), ("Categories", f"{model.n_categories:,}")]
    return [*facts, *_groups(model)]


def _groups(model: Model) -> Facts:
    if (groups := model.groups) is None:
        return []
    least, most = groups.findings.sizes.min(), groups.findings.sizes.max()
    rows = f"{most:,}" if least == most else f"{least:,} to {most:,}"
    by = "" if groups.name is None else f", by {groups.name}"
    return [("Groups", f"{groups.count:,}{by}, with {rows} row{'s' * int(most > 1)} each")]


def _spread(model: Model, level: float) -> Facts:
    if (groups := model.groups) is None:
        return []
    level, estimates = groups.level_on_offer(level), groups.parameters()[0]
    known = not np.isnan(groups.findings.moves_cov).any()

    def interval(effect: int, form: str = ".4g", of: Callable[[float], float] = float) -> str:
        if not known:
            return ""
        low, high = map(of, groups.sd_interval(level, model.covariance, effect))
        return f" ({100 * level:g}% interval {low:{form}} to {high:{form}})"

    if groups.slope is None:
        plain = ", so this is the plain fit" * (known and groups.sd == 0)
        facts = [("Group SD", f"{groups.sd:.4g}{interval(0)}{plain}")]
        if known:
            icc = groups.correlation(groups.sd)
            text = f"{icc:.3f}{interval(0, '.3f', groups.correlation)}"
            facts.append(
                ("Intraclass corr", "not defined for this link" if np.isnan(icc) else text)
            )
    else:
        time, (sd, slope_sd, correlation) = groups.slope.name or "random_slope", estimates
        facts = [
            ("Group SD", f"{sd:.4g} at {time} = 0{interval(0)}"),
            ("Slope SD", f"{slope_sd:.4g} per unit of {time}{interval(1)}"),
            ("Correlation", f"{correlation:.3f}" if sd and slope_sd else "none, with an SD of 0"),
        ]
    ratio, p = groups.boundary_test()
    if not (model.robust or model.penalty is not None or np.isnan(ratio)):
        label = "Group SD zero" if groups.slope is None else "Slope SD zero"
        facts.append((label, f"LR {ratio:,.2f} at the boundary, p {_p_text(p, '= ')}"))
    return facts


def _fit(model: Model, level: float) -> Facts:
    steps = f"{model.n_iter} step{'s' * (model.n_iter != 1)}"
    return [
        *_spread(model, level),
        ("Log-likelihood", f"{model.loglik:,.3f} (AIC {model.aic:,.1f})"),
        *_overall(model, lambda: _all_slopes(model.whole)),
        ("Converged", f"NO, stopped after {steps}" if model.fault else f"yes, in {steps}"),
    ]


def _all_slopes(model: Model) -> tuple[str, dict[str, Any]]:
    if model.fault is None and model.covariance.carriers is not None:
        # As anova has it, but few clusters get a note here instead of a warning.
        p = len(model.effects)
        return "Wald", tidy.chi_squared_columns([p], [slope_tests.wald(model, range(p))])
    return slope_tests.overall(model)


def _results(model: Model) -> Facts:
    """How many results were measured, and how many lie at each limit."""
    texts = [
        "; ".join([f"{measured:,} measured", *(f"{count:,} at {at}" for at, count in limits)])
        for (_, measured), *limits in model.tallies
    ]
    if model.strata is None:
        return [("Results", texts[0])]
    column, names = model.design.strata_name, model.strata.names
    facts = [("Strata", f"{len(names):,}" + ("" if column is None else f", by {column}"))]
    facts += [(f"  {name}", text) for name, text in zip(names[:_MOST_STRATA], texts, strict=False)]
    if len(names) > _MOST_STRATA:
        facts.append(("  others", f"{len(names) - _MOST_STRATA:,} more; see stratum(name)"))
    return facts


def _weights(model: Model) -> Facts:
    if model.weighting is None:
        return []
    total = f"{model.weighting.total:,.{0 if model.weighting.total >= 1e5 else 6}f}"
    total = total.rstrip("0").rstrip(".") if "." in total else total
    if model.groups is not None:
        return [
            ("Weights", f"taken as counts of each row within its group; they add up to {total}")
        ]
    if model.robust:
        return [("Weights", f"taken as sampling weights; they add up to {total}")]
    return [("Weights", f"taken as counts, as if there were {total} independent rows")]


def _overall(model: Model, test: Test) -> Facts:
    if not len(model.effects) or (model.fault and not refits.separated(model)):
        return []
    key = "All slopes zero" if model.scale_effects is None else "No effects"
    try:
        name, columns = test()
    except InputError as refusal:
        return [(key, f"not tested. {refusal}")]
    df, statistic, p = (columns[key][0] for key in ("df", "statistic", "p_value"))
    if "df_denominator" not in columns:
        text = f"{name} chi-squared {statistic:,.2f} on {df} df, p {_p_text(p, '= ')}"
    elif (denominator := columns["df_denominator"][0]) > 0:
        text = f"{name} F {statistic:,.2f} on {df} and {denominator:,.1f} df, p {_p_text(p, '= ')}"
    else:
        text = f"not tested. Too few {cautions.unit(model)}s carry the slopes."
    return [(key, text)]


def _p_text(p: float, equals: str = "") -> str:
    return "<0.0001" if p < 1e-4 else f"{equals}{p:.4f}"


def _slopes(model: Model, columns: dict[str, Floats], level: float) -> list[list[str]]:
    if not len(model.effects):
        return []
    ends = np.array([columns["conf_low"], columns["conf_high"]])
    shown = {
        "estimate": [f"{value:.4g}" for value in columns["estimate"]],
        "std. error": [f"{value:.3g}" for value in columns["std_error"]],
        "t" if "df" in columns else "z": [f"{value:.2f}" for value in columns["statistic"]],
    }
    if "df" in columns:
        shown["df"] = [f"{value:,.1f}" for value in columns["df"]]
    shown["p"] = list(map(_p_text, columns["p_value"]))
    if model.link in RATIOS and model.scale_effects is None:  # or no one ratio holds for all rows
        name, sign = RATIOS[model.link]
        with np.errstate(over="ignore"):
            shown[name] = [f"{value:.4g}" for value in np.exp(sign * columns["estimate"])]
            ends = np.exp(sign * ends)[::sign]
    shown[f"{100 * level:g}% interval"] = [f"{low:.4g} to {high:.4g}" for low, high in ends.T]
    if "fmi" in columns:
        shown["fmi"] = [f"{value:.2f}" for value in columns["fmi"]]
    return [["", *shown], *map(list, zip(model.design.effect_names, *shown.values(), strict=True))]


def _notes(model: Model) -> list[str]:
    notes = ["A positive slope means higher outcomes."] if len(model.beta) else []
    if model.scale_effects is not None:
        notes.append(
            "A scale effect is the log of a ratio of spreads. Slopes are on the scale at which the "
            "columns of scale are 0."
        )
    notes += model.design.notes
    if isinstance(model, Stratum):
        notes.append("The slopes, the likelihood and the tests are those of all strata together.")
    if model.groups is not None:
        notes.append("Slopes compare rows of one group, or of groups at the same level.")
        if model.groups.count < _FEW_GROUPS:
            notes.append(
                f"With under {_FEW_GROUPS} groups, their SD tends to come out too small, and "
                "intervals for what varies between groups too narrow."
            )
    if model.jackknife:
        notes.append(
            "Standard errors are by the jackknife, with Satterthwaite's degrees of freedom. "
            "AIC takes the rows as independent."
        )
    elif model.robust:
        notes.append("Standard errors are robust (sandwich), and AIC does not allow for that.")
        if model.n_clusters is not None and model.n_clusters < 100:
            notes.append(
                "With under 100 clusters, robust intervals tend to be too narrow. "
                + model.few_units_remedy
            )
    if model.penalty is not None:
        notes.append("Slopes are shrunk by a ridge penalty; their errors leave out that bias.")
    return [*notes, *map(str, cautions.of(model))]
