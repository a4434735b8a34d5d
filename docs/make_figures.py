"""Draw the pictures in docs/images/. Run it as `python docs/make_figures.py`."""

import io
from pathlib import Path

import matplotlib
from matplotlib.figure import Figure
from PIL import Image

import cpmcore
from cpmcore import plots

IMAGES = Path(__file__).parent / "images"
FORMULA = "viral_load ~ age + sex + site + prior_aids + sqrt(cd4) + baseline_log10 + regimen + year"


def panels(rows, columns, size):
    figure = Figure(size, layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False).ravel()


def save(figure, name):
    """A palette makes the file a third of the size."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=130)
    image = Image.open(buffer).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE)
    image.save(IMAGES / name, optimize=True)


def main():
    matplotlib.rcParams.update(
        {"axes.spines.top": False, "axes.spines.right": False, "axes.titlelocation": "left"}
    )
    IMAGES.mkdir(exist_ok=True)
    cohort = cpmcore.datasets.viral_load()
    result = cpmcore.cpm(FORMULA, cohort, below="undetectable")

    figure, (left, right) = panels(1, 2, (10.5, 4))
    plots.limits(cohort, "limit", "year", "site", ax=left)
    left.set(title="Limits differ by site and year", ylabel="Detection limit (copies/mL)")
    left.set(xlabel="Year (simulated cohort)")
    recent = {"year": 2018, "regimen": "INSTI"}
    plots.quantile(result, "baseline_log10", [0.9, 0.75, 0.5], at=recent, ax=right)
    right.set(title="One fit gives every quantile", ylabel="Viral load at 6 months (copies/mL)")
    right.set(xlabel="Baseline viral load (log₁₀ copies/mL)")
    figure.get_layout_engine().set(wspace=0.06)
    save(figure, "overview.png")

    figure, (ax,) = panels(1, 1, (7, 4.4))
    plots.forest(result, ax=ax)
    save(figure, "forest.png")

    figure, axes = panels(2, 2, (9, 6.4))
    plots.quantile(result, "baseline_log10", [0.5, 0.9], at=recent, ax=axes[0])
    plots.quantile(result, "site", at={"regimen": ["NNRTI", "INSTI"], "year": 2018}, ax=axes[1])
    plots.exceedance(result, "age", [20, 1000], ax=axes[2])
    plots.cdf(result, result.grid(year=[2002, 2018]), ax=axes[3])
    save(figure, "predictions.png")

    figure, axes = panels(1, 3, (11, 3.5))
    plots.transformation(result, ax=axes[0])
    plots.qq(result, seed=1, ax=axes[1])
    plots.slopes(result.check_slopes(), "baseline_log10", ax=axes[2])
    save(figure, "checks.png")


if __name__ == "__main__":
    main()
