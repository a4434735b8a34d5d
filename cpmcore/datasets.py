"""Simulated data to try the package on."""

from __future__ import annotations

from numbers import Real
from typing import TYPE_CHECKING

import numpy as np

from cpmcore._columns import as_count
from cpmcore._errors import InputError

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["repeated_loads", "viral_load"]

# For each site: its share of the cohort, its effect, and the year from which each limit applies.
_SITES = {
    "central": (0.30, 0.0, {2000: 400, 2007: 50, 2014: 20}),
    "east": (0.20, 0.15, {2000: 400, 2004: 80, 2009: 40}),
    "north": (0.15, -0.50, {2000: 50, 2011: 20}),
    "south": (0.25, 0.05, {2000: 400, 2011: 40}),
    "west": (0.10, 0.30, {2000: 80, 2006: 50, 2016: 20}),
}
_REGIMENS = {"INSTI": -0.55, "NNRTI": 0.0, "PI": 0.15}


def viral_load(n: int = 5000, seed: int = 0) -> pd.DataFrame:
    """A simulated cohort: viral load six months into HIV treatment, at five sites over 19 years.

    No row describes a real person. The detection limit falls from 400 to 20 copies/mL, at
    different times at each site, and hides about half of the results.

    The columns are `viral_load` (the limit, where `undetectable` is true), `limit`, `site`, `year`,
    `age`, `sex`, `prior_aids`, `cd4`, `baseline_log10` and `regimen`. The loads follow the logit
    model exactly, with the slopes -0.01 for `age`, 0.1 for male `sex`, 0.25 for `prior_aids`,
    -0.05 for the square root of `cd4`, 0.4 for `baseline_log10` and -0.1 for `year`, and with
    effects of `site` and `regimen`.

    Parameters
    ----------
    n
        The number of patients, each with one row.
    seed
        Which simulated data to draw. The same seed gives the same rows.

    Examples
    --------
    >>> cohort = cpmcore.datasets.viral_load()
    >>> len(cohort), sorted(set(cohort["limit"]))
    (5000, [20.0, 40.0, 50.0, 80.0, 400.0])
    """
    import pandas as pd

    n = as_count(n, "n")
    rng = np.random.RandomState(seed)  # whose stream NumPy never changes
    shares, effects, assays = zip(*_SITES.values(), strict=True)
    site = rng.choice(len(_SITES), n, p=shares)
    year = 2000 + np.floor(19 * rng.beta(1.6, 1.2, n)).astype(np.int64)
    limit = np.empty(n)
    for k, limits in enumerate(assays):
        for since, value in limits.items():
            limit[(site == k) & (year >= since)] = value
    age = 18 + np.round(rng.gamma(3.5, 5.5, n)).astype(np.int64)
    male = rng.random_sample(n) < 0.75
    cd4 = np.round(rng.gamma(2.0, 95 + 3 * (year - 2000)))
    prior_aids = rng.random_sample(n) < 0.6 * np.exp(-cd4 / 350)
    baseline = np.round(rng.normal(5.3 - 0.04 * np.sqrt(cd4), 0.7), 2)
    newer = rng.random_sample(n) < 0.06 * (year - 2011)
    regimen = np.where(newer, 0, 1 + (rng.random_sample(n) < 0.25))

    eta = np.take(effects, site) + np.take(list(_REGIMENS.values()), regimen)
    eta += -0.01 * (age - 37) + 0.1 * male + 0.25 * prior_aids - 0.05 * (np.sqrt(cd4) - 15)
    eta += 0.4 * (baseline - 4.7) - 0.1 * (year - 2010)
    latent = eta + rng.logistic(size=n)
    # A transformation that no logarithm or power undoes.
    log10 = np.interp(latent, [-30, 0, 1.2, 3.5, 7, 30], [-5, 1.6, 2.2, 4.2, 5.8, 7.5])
    load = np.round(10**log10)
    return pd.DataFrame(
        {
            "viral_load": np.maximum(load, limit),
            "undetectable": load < limit,
            "limit": limit,
            "site": np.take(list(_SITES), site),
            "year": year,
            "age": age,
            "sex": np.where(male, "male", "female"),
            "prior_aids": prior_aids.astype(np.int64),
            "cd4": cd4,
            "baseline_log10": baseline,
            "regimen": np.take(list(_REGIMENS), regimen),
        }
    )


def repeated_loads(n_patients: int = 300, seed: int = 0, *, slope_sd: float = 0.0) -> pd.DataFrame:
    """A simulated trial: viral load every three months for 18 months, on one of two treatments.

    No row describes a real person. A patient whose load is high is likelier to leave before the
    next visit, so the rows that remain look better than the cohort does.

    The columns are `patient`, `month`, `treated` (1 for the new treatment), `age`, `viral_load`
    (the limit, where `undetectable` is true) and `limit`. The loads follow the logit model exactly,
    with a random intercept of standard deviation 2 for each patient, and the slopes -0.1 for
    `month`, 0 for `treated`, -0.08 for their product and -0.02 for `age`.

    Parameters
    ----------
    n_patients
        The number who enter the trial.
    seed
        Which simulated data to draw. The same seed gives the same rows.
    slope_sd
        The standard deviation of each patient's own further slope in `month`, which is independent
        of the intercept. At 0.15, some patients get worse while most get better.

    Examples
    --------
    >>> visits = cpmcore.datasets.repeated_loads()
    >>> visits["patient"].nunique(), sorted(set(visits["month"]))
    (300, [0, 3, 6, 9, 12, 15, 18])
    """
    import pandas as pd

    n = as_count(n_patients, "n_patients")
    if not (isinstance(slope_sd, Real) and 0 <= slope_sd < np.inf):
        raise InputError(f"slope_sd must be a number, 0 or more, not {slope_sd!r}.")
    rng = np.random.RandomState(seed)
    months = np.arange(0, 19, 3, dtype=np.int64)
    treated = rng.permutation(n).astype(np.int64) % 2
    age = 18 + np.round(rng.gamma(3.5, 5.5, n)).astype(np.int64)
    limit = np.where(rng.random_sample(n) < 0.7, 20.0, 50.0)  # by the patient's laboratory
    own = 2.0 * rng.standard_normal(n) - 0.02 * (age - 37)
    latent = own[:, None] - np.outer(0.1 + 0.08 * treated, months) + rng.logistic(size=(n, 7))
    chances = rng.random_sample(latent.shape)
    latent += slope_sd * np.outer(rng.standard_normal(n), months)
    load = np.round(10 ** np.interp(latent, [-30, -2, 0, 3, 7, 30], [-5, 1.3, 2.6, 4.4, 5.6, 7.5]))

    leaves = chances < np.where(load > 1000, 0.3, 0.03)
    patient, visit = np.nonzero(np.cumsum(leaves, axis=1) - leaves == 0)
    load, limit = load[patient, visit], limit[patient]
    return pd.DataFrame(
        {
            "patient": [f"P{k + 1:0{len(str(n))}}" for k in patient.tolist()],
            "month": months[visit],
            "treated": treated[patient],
            "age": age[patient],
            "viral_load": np.maximum(load, limit),
            "undetectable": load < limit,
            "limit": limit,
        }
    )
