"""The tables of bench/simulations.md, and the picture of docs/simulations.md."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from pathlib import Path
from string import Template
from typing import Any

import numpy as np
import pandas as pd

from simstudy.experiments import STUDIES
from simstudy.figures import MEASURES

FAR = 3  # standard errors; at 2, chance alone would mark one figure in twenty
TITLES = {"bias": "bias, %", "rmse": "RMSE", "coverage": "coverage"}


def _markdown(rows: Iterable[Mapping[str, Any]]) -> str:
    rows = list(rows)
    if not rows:
        return "None.\n"
    # A leading "paper" is all that is shown of a key such as "paper bias".
    head = ["paper" if name.startswith("paper") else name for name in rows[0]]
    lines = [head, ["---"] * len(head), *(map(str, row.values()) for row in rows)]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def _with_error(value: float, error: float) -> str:
    """Rounded to the first digit of the error, with at least two decimals."""
    if np.isnan(value):
        return "–"
    decimals = max(2, -int(np.floor(np.log10(error)))) if error > 0 else 3
    return f"{value:.{decimals}f} ({error:.{decimals}f})"


def _place(row: Any) -> dict[str, Any]:
    return {"case": row.case, "n": row.n, "quantity": row.target}


def _comparison(table: pd.DataFrame) -> str:
    rows, in_paper = [], table.bias_paper.notna().any()
    for _, row in table.iterrows():
        cells = _place(row) | {"truth": f"{row.truth:.4g}"}
        cells["quantity"] += "" if row.inside else " †" if row.identified else " ‡"
        for measure, title in TITLES.items():
            cells[title] = _with_error(row[measure], row[f"{measure}_se"])
            if in_paper:
                theirs, far = row[f"{measure}_paper"], abs(row[f"{measure}_z"]) > FAR
                cells[f"paper {measure}"] = (
                    "–" if pd.isna(theirs) else f"**{theirs}**" if far else theirs
                )
        if row.study in ("multiple", "methods"):
            shown = row.kind == "slope" or row.study == "methods"
            cells["SE/SD"] = f"{row.wald_se / row.spread:.2f}" if shown else ""
        rows.append(cells)
    return _markdown(rows)


def _slope_agreement(table: pd.DataFrame) -> str:
    rows = []
    for study, slopes in table[table.kind == "slope"].groupby("study", sort=False):
        for measure in MEASURES:
            z = slopes[f"{measure}_z"]
            far = slopes.assign(z=z)[z.abs() > FAR]
            others = [f"case {r.case}, n = {r.n} (z = {r.z:+.1f})" for r in far.itertuples()]
            rows.append(
                {
                    "study": study,
                    "figure": TITLES[measure].removesuffix(", %"),
                    "compared": z.count(),
                    "within 2 SE": (z.abs() <= 2).sum(),
                    f"within {FAR} SE": (z.abs() <= FAR).sum(),
                    "the others": "; ".join(others),
                }
            )
    return _markdown(rows)


def _coverage(table: pd.DataFrame) -> str:
    table = table[table.identified & (table.kind != "slope")]
    return _markdown(
        {
            "where": "well inside the data" if inside else "near an edge †",
            "quantity": {"Q": "quantiles", "F": "CDFs"}[kind],
            "settings": len(coverage),
            "covering 93–97%": coverage.between(0.93, 0.97).sum(),
            "lowest": f"{coverage.min():.1%}",
            "highest": f"{coverage.max():.1%}",
        }
        for (inside, kind), coverage in reversed([*table.groupby(["inside", "kind"]).coverage])
    )


def _past_limits(table: pd.DataFrame) -> str:
    return _markdown(
        {"study": row.study} | _place(row) | {"estimates past the limit": f"{row.past_limit:.2%}"}
        for row in table[table.past_limit > 0].itertuples()
    )


def _faults(table: pd.DataFrame) -> str:
    fits = table.drop_duplicates(["study", "case", "n"]).assign(fits=lambda t: t.used + t.failed)
    counts = fits.groupby("study", sort=False)[["fits", "warned", "failed"]].sum()
    return _markdown(
        {"study": study} | {name: f"{count:,}" for name, count in row.items()}
        for study, row in counts.iterrows()
    )


def tables(table: pd.DataFrame) -> dict[str, str]:
    """Every table, by name, from the result of `figures.beside_paper`."""
    right_model = table[(table.method == "CPM") & ~table.study.isin(["links", "interpolation"])]
    return {str(study): _comparison(rows) for study, rows in table.groupby("study", sort=False)} | {
        "past_limits": _past_limits(table),
        "slope": _slope_agreement(right_model),
        "coverage": _coverage(right_model),
        "faults": _faults(table),
    }


def page(blocks: Mapping[str, str], replications: int, seed: int) -> str:
    """page.md with these tables in it."""
    not_run = dict.fromkeys(STUDIES, "Not run.\n")
    template = Template(Path(__file__).with_name("page.md").read_text("utf-8"))
    text = template.substitute(not_run | dict(blocks), replications=f"{replications:,}", seed=seed)
    return text.rstrip() + "\n"


def draw(table: pd.DataFrame, path: Path) -> None:
    """Our coverage and the slope's bias, against the published ones."""
    from matplotlib.figure import Figure

    figure = Figure((9, 4), layout="constrained")
    slopes = table[table.target == "slope"]
    panels = {"bias": "Bias of the slope, %", "coverage": "Coverage of its 95% interval"}
    for ax, (measure, title) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        for study, label in (("single", "one limit"), ("multiple", "several limits")):
            rows = slopes[slopes.study == study]
            x, y = rows[f"{measure}_paper"].astype(float), rows[measure]
            ax.plot(x, y, "o", alpha=0.7, label=label)
            for k in rows.index[rows[f"{measure}_z"].abs() > FAR]:
                name = f"case {rows.case[k]}"
                ax.annotate(name, (x[k], y[k]), (-4, 6), textcoords="offset points", size=8)
        ends = [*ax.get_xlim(), *ax.get_ylim()]
        ends = [min(ends), max(ends)]
        ax.plot(ends, ends, "--", color="0.5", linewidth=0.8)
        ax.set(title=title, xlabel="published", ylabel="cpmcore")
        ax.spines[["top", "right"]].set_visible(False)
    figure.axes[0].legend(frameon=False)
    figure.savefig(path, dpi=100)
