"""Draw the picture in case-cohort.md. Run it as `python docs/make_cohort_figure.py`."""

import matplotlib
import numpy as np
from make_figures import panels, save
from scipy import special

import cpmcore
from cpmcore import plots

FORMULA = "viral_load ~ month * treated + age"
OVER_1000 = 2 / 3  # the latent value at which the simulated load reaches 1,000


def true_share(patients, month):
    """Of loads over 1,000, had nobody left, by the model that `repeated_loads` states."""
    eta = -month * (0.1 + 0.08 * patients["treated"]) - 0.02 * (patients["age"] - 37)
    z, weights = np.polynomial.hermite_e.hermegauss(60)
    over = special.expit(eta.to_numpy()[:, None] + 2 * z - OVER_1000)
    return np.average(over.mean(axis=0), weights=weights)


def main():
    matplotlib.rcParams.update({"axes.spines.top": False, "axes.spines.right": False})
    visits = cpmcore.datasets.repeated_loads()
    patients, months = visits[visits["month"] == 0], np.arange(0, 19, 3)
    mixed = cpmcore.cpm(f"{FORMULA} + (1 | patient)", visits, below="undetectable")
    robust = cpmcore.cpm(FORMULA, visits, below="undetectable", cluster="patient")

    figure, (left, right) = panels(1, 2, (10.5, 4))
    for label, result in (("random intercept", mixed), ("cluster=", robust)):
        tables = [result.exceedance(patients.assign(month=m), 1000, average=True) for m in months]
        share, low, high = (
            [t[c][0] for t in tables] for c in ("estimate", "conf_low", "conf_high")
        )
        left.plot(months, share, label=label)
        left.fill_between(months, low, high, alpha=0.2, linewidth=0)
    seen = (visits["viral_load"] > 1000).groupby(visits["month"]).mean()
    left.plot(months, seen, "o", color="gray", label="patients who remain")
    left.plot(months, [true_share(patients, m) for m in months], "k--", label="truth")
    left.set(xlabel="Month (simulated trial)", ylabel="Share over 1,000 copies/mL", xticks=months)
    left.set_ylim(bottom=0)
    left.legend(frameon=False)
    plots.group_effects(mixed, ax=right)
    figure.get_layout_engine().set(wspace=0.06)
    save(figure, "cohort.png")


if __name__ == "__main__":
    main()
