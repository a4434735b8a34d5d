"""Predictions where few rows reach past a limit that all the others share.

Of 500 rows, `past` have a limit of their own further out, or none. The latent outcome is
slope x + 0.5 g + error, and is recorded as it is. The common limit hides the share `hidden`, and
the own limits half of that. Questions fall at the inner end of the gap, in its middle, at its outer
end, and further out.
"""

import functools

import numpy as np
from cases import LAWS
from scipy import optimize

import cpmcore
from cells import Study, covers
from cells._records import as_columns
from cells.predictions import CDF, each

N = 500
DEPTHS = {"just past the limit": 0.9, "well past it": 0.7, "half way": 0.5, "far out": 0.15}
ROW, OTHER = np.array([0.0, 0.0]), np.array([1.0, 1.0])
X = np.column_stack([LAWS["probit"].ppf((np.arange(N) + 0.5) / N), np.arange(N) % 2])


class Truth:
    def __init__(self, side, hidden, link, slope):
        self.link, self.beta = link, np.array([slope, 0.5])
        shares = hidden * np.array([1.0, *DEPTHS.values(), 0.01])
        self.ps = shares if side == "lower" else 1 - shares
        self.limit, *self.ys, end = (self.quantile(X, p) for p in self.ps)
        self.own = self.ys[2]

        # A mean is known within the own limits, and may be asked further out without them.
        middle = self.quantile(X, 0.95 if side == "lower" else 0.05)
        self.clips = {"own": sorted([self.own, middle]), "none": sorted([end, middle])}

    def cdf(self, rows, y):
        return CDF[self.link](np.subtract.outer(y, np.atleast_2d(rows) @ self.beta)).mean(axis=-1)

    def quantile(self, rows, p):
        return optimize.brentq(lambda y: self.cdf(rows, y) - p, -1e4, 1e4)

    def mean(self, rows, low, high):
        middles = low + (high - low) * (np.arange(2000) + 0.5) / 2000
        return high - (high - low) * self.cdf(rows, middles).mean()

    @functools.cache  # noqa: B019
    def answers(self, limit):
        """For one row, for another, and for the average of all."""
        ps, clip = self.cdf(ROW, np.array(self.ys)), self.clips[limit]
        return ps, [
            {
                "cdf": self.cdf(rows, np.array(self.ys)),
                "quantile": np.array([self.quantile(rows, p) for p in ps]),
                "mean": self.mean(rows, *clip),
            }
            for rows in (ROW, OTHER, X)
        ]


truth_of = functools.cache(Truth)


def fitted(rng, truth, side, past, limit, **options):
    y = X @ truth.beta + LAWS[truth.link].ppf(rng.random(N))
    limits = np.full(N, truth.limit)
    far = truth.own if limit == "own" else -np.inf if side == "lower" else np.inf
    limits[rng.choice(N, past, replace=False)] = far
    outcome = cpmcore.Outcome.from_limits(y, **{side: limits})
    return cpmcore.fit(X, outcome, link=truth.link, **options)


@as_columns
def single_rows(rng, past, side, limit, hidden=0.5, link="logit", slope=1.0):
    truth = truth_of(side, hidden, link, slope)
    result = fitted(rng, truth, side, past, limit)
    ps, (one, _, _) = truth.answers(limit)
    yield
    yield from each(result.cdf(ROW, truth.ys), [f"cdf {at}" for at in DEPTHS], one["cdf"])
    yield from each(result.quantile(ROW, ps), [f"quantile {at}" for at in DEPTHS], one["quantile"])


@as_columns
def summaries(rng, past, side, limit):
    """Means, averages and differences."""
    truth = truth_of(side, 0.5, "logit", 1.0)
    result = fitted(rng, truth, side, past, limit)
    (ps, (one, other, everyone)), y = truth.answers(limit), truth.ys[1]
    yield
    yield "averaged cdf", covers(result.cdf(X, y, average=True), everyone["cdf"][1])
    table = result.quantile(X, ps[0], average=True)
    yield "averaged quantile", covers(table, everyone["quantile"][0])
    table = result.difference(ROW, OTHER, cdf=y)
    yield "difference of cdfs", covers(table, other["cdf"][1] - one["cdf"][1])
    table = result.difference(ROW, OTHER, quantile=ps[1])
    yield "difference of quantiles", covers(table, other["quantile"][1] - one["quantile"][1])
    clip = truth.clips[limit]
    try:
        table = result.mean(ROW, clip=clip)
    except cpmcore.InputError:  # no row at all was seen past the limit
        return
    yield "clipped mean", covers(table, one["mean"])
    yield "averaged clipped mean", covers(result.mean(X, clip=clip, average=True), everyone["mean"])
    table = result.difference(ROW, OTHER, mean=True, clip=clip)
    yield "difference of clipped means", covers(table, other["mean"] - one["mean"])


SETTINGS = [
    {"past": past, "side": side, "limit": limit}
    for past in (1, 2, 3, 5, 10, 30)
    for side in ("lower", "upper")
    for limit in ("own", "none")
]
HARDER = [
    {"past": past, "side": "lower", "limit": "own", **other}
    for past in (3, 30)
    for other in ({"hidden": 0.9}, {"slope": 3.0}, {"link": "probit"}, {"link": "cloglog"})
]
QUICK = {"past": 3, "side": "lower", "limit": "own"}
STUDIES = [
    *(Study(single_rows, s, 300, 100 * (s == QUICK)) for s in SETTINGS + HARDER),
    # The logit's two tails mirror each other, so each kind of limit takes one of them.
    *(
        Study(summaries, s, 150)
        for s in SETTINGS
        if (s["side"] == "lower") == (s["limit"] == "own")
    ),
]
