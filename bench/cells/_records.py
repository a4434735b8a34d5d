"""How a lab records a latent outcome, for the cells on tests, checks and the bootstrap."""

import functools
from unittest import mock

import numpy as np
from cases import LAWS

import cpmcore
from cpmcore import _tidy as tidy

STEPS = {"distinct": 0.0, "rounded": 0.4, "twofold": 2 * np.log(2)}
OTHER_LINKS = [link for link in LAWS if link != "logit"]
_ERRORS = {link: law.ppf((np.arange(5000) + 0.5) / 5000) for link, law in LAWS.items()}
_SHIFTS = np.random.default_rng(0).normal(size=5000)
_POPULATION = {link: np.sort(errors + _SHIFTS) for link, errors in _ERRORS.items()}


def recorded(rng, latent, link="logit", censored=0.0, limits="one", outcome="distinct"):
    """The limits are fixed, and hide the share `censored` if eta is standard normal. They are
    "one" lower limit, one "upper", "several" lower ones, or several on "both" sides."""
    step = STEPS[outcome]

    def rounded(values):
        return np.ceil(values / step) * step if step else values

    def limit(shares):
        return rng.choice(rounded(_POPULATION[link][(5000 * shares).astype(int)]), len(latent))

    if not censored:
        return rounded(latent)
    spread = np.array([0.0] if limits in ("one", "upper") else [-0.5, 0.0, 0.5])
    shares = (censored + spread * min(censored, 1 - censored)) / (2 if limits == "both" else 1)
    lower = None if limits == "upper" else limit(shares)
    upper = limit(1 - shares) if limits in ("upper", "both") else None
    return cpmcore.Outcome.from_limits(rounded(latent), lower=lower, upper=upper)


def fitted(rng, X, eta, link="logit", cov=None, scale=1.0, **record):
    """A fit to outcomes drawn around eta."""
    latent = eta + scale * LAWS[link].ppf(rng.random(len(eta)))
    return cpmcore.fit(X, recorded(rng, latent, link, **record), link=link, cov=cov)


def as_columns(trial):
    """The trial gets tables as dicts of arrays. Frames would take half of its time."""

    @functools.wraps(trial)
    def run(rng, **setting):
        with mock.patch.object(tidy, "frame", lambda columns, *_: columns):
            yield from trial(rng, **setting)

    return run


def row(table, k):
    return {name: column[k] for name, column in table.items()}
