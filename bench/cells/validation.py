"""`validate` against a large fresh sample, and the intervals of `plots.calibration`."""

import numpy as np
from scipy import special

import cpmcore
from cells import Study, covers, errs
from cells._records import as_columns, fitted, recorded
from cpmcore.plots import _calibration as plot

BETA = np.r_[np.full(5, 0.45), np.zeros(20)]


@as_columns
def optimism(rng, n, censored):
    """25 slopes, of which five act. The bias is against 5,000 fresh rows."""
    X, fresh = rng.normal(size=(n, 25)), rng.normal(size=(5000, 25))
    result = fitted(rng, X, X @ BETA, censored=censored)
    judged = fitted(rng, fresh @ result.beta, fresh @ BETA, censored=censored)
    table = result.validate(10, seed=rng)
    for k, (name, truth) in enumerate(
        [("concordance", judged.concordance()), ("slope", *judged.beta)]
    ):
        yield f"apparent {name}", errs(table["apparent"][k], truth)
        yield f"corrected {name}", errs(table["corrected"][k], truth)


def observed_share(rng, n, y, clusters=0, weights=False, **record):
    """One bin of n rows. A cluster's results have a normal correlation of 0.4."""
    noise, cluster = rng.normal(size=n), np.arange(n) * clusters // n
    if clusters:
        noise = 0.4**0.5 * rng.normal(size=clusters)[cluster] + 0.6**0.5 * noise
    outcome = recorded(rng, special.logit(special.ndtr(noise)), **record)
    outcome = outcome if record else cpmcore.Outcome(outcome)
    w = rng.lognormal(0, 0.5 * weights, n)
    seen = plot.Seen(outcome, w, bool(clusters or weights), cluster if clusters else None)
    yield "the share over y", covers(tuple(plot._observed(seen, y, 0.95)[1:]), special.expit(-y))


STUDIES = [
    *(Study(optimism, {"n": 250, "censored": share}, 100) for share in (0, 0.5)),
    *(Study(observed_share, {"n": n, "y": y}, 400, 50 * (n == 25)) for n, y in ((25, 0), (50, 3))),
    *(
        Study(observed_share, {"n": n, "y": -0.5, "censored": 0.4, "limits": "several"}, 400)
        for n in (25, 200)
    ),
    Study(observed_share, {"n": 100, "y": 1, "clusters": 20}, 400),
    Study(observed_share, {"n": 50, "y": 1, "weights": True}, 400),
]
