"""Strata, each with a transformation and a limit of its own."""

import numpy as np
from cases import LAWS

import cpmcore
from cells import Study, asked, covers, detects, errs, rejects
from cells._records import as_columns, row

BETA = np.array([1.0, 0.0])


@as_columns
def stratified(rng, strata, size, censored=0.3, link="logit", cov=None):
    """Stratum s reports 10^(s mod 3) asinh(latent), and has covariates of its own level."""
    s, law = np.arange(strata).repeat(size), LAWS[link]
    shift = np.append(0.0, rng.normal(size=strata - 1) / 2)
    X = rng.normal(size=(len(s), 2)) + shift[s, None]
    latent = X @ BETA + law.ppf(rng.random(len(s)))
    limit = (np.quantile(latent, censored) + shift[s]) if censored else np.full(len(s), -300.0)
    unit = 10.0 ** (s % 3)
    y = cpmcore.Outcome.from_limits(unit * np.arcsinh(latent), lower=unit * np.arcsinh(limit))
    result = cpmcore.fit(X, y, link=link, strata=s, cov=cov)
    yield
    table = result.tidy()
    yield "slope", covers(row(table, 0), BETA[0])
    yield "slope's bias", errs(result.beta[0], BETA[0])
    yield "null slope", rejects(table["p_value"][1])
    yield "power", detects(table["p_value"][0])
    if cov is None and asked("LR"):
        yield "null slope, LR", rejects(result.anova()["p_value"][1])
    if size >= 20 and censored <= 0.3:
        own = result.stratum(0)
        if asked("CDF"):
            yield "CDF", covers(own.cdf([0, 0], np.arcsinh(law.ppf(0.7))), 0.7)
        yield "median", covers(own.quantile([0.5, 0], 0.5), np.arcsinh(0.5 + law.ppf(0.5)))


def study(quick=0, **setting):
    return Study(stratified, setting, 600, quick)


STUDIES = [
    *(
        study(strata=S, size=size, quick=100 if (S, size) == (3, 70) else 0)
        for S, size in ((2, 25), (3, 70), (10, 20), (10, 200), (40, 5), (100, 20))
    ),
    *(study(strata=3, size=70, censored=share) for share in (0, 0.8)),
    *(study(strata=3, size=70, link=link) for link in LAWS if link != "logit"),
    *(study(strata=3, size=70, cov=c) for c in ("sandwich", "jackknife")),
]
