"""`score_scan` on simulated variants. A replication is one fit, scanned with many variants."""

import numpy as np
from scipy import sparse, special

import cpmcore
from cells import Study, asked, detects, rejects
from cells._records import OTHER_LINKS, fitted

CARRIERS = {"1": [1], "2 to 5": [2, 3, 4, 5], "6 to 20": [6, 8, 10, 15, 20]}


def null_fit(rng, n, effect=0.0, **setting):
    X = rng.normal(size=(n, 2))
    return X, fitted(rng, X, X @ [0.8, 0.6] + effect, **setting)


def carried(rng, n, carriers, count):
    """A row that is drawn twice has two copies."""
    starts = np.append(0, np.cumsum(np.resize(carriers, count)))
    rows = rng.integers(n, size=starts[-1])
    return sparse.csc_array((np.ones(len(rows), np.int8), rows, starts), (n, count))


def rare_variants(rng, n, **setting):
    _, result = null_fit(rng, n, **setting)
    yield
    for name, carriers in CARRIERS.items():
        variants = carried(rng, n, carriers, 5000)
        if not asked(f"{name} carriers"):
            continue
        p = result.score_scan(variants, n_jobs=1)["p_value"]
        yield f"{name} carriers, at 0.05", rejects(p)
        yield f"{name} carriers, at 1e-4", rejects(p, 1e-4, most=3e-4)


def a_million_variants(rng, n, **setting):
    """50 fits of 20,000 variants each, with 1 to 20 carriers."""
    _, result = null_fit(rng, n, **setting)
    p = result.score_scan(carried(rng, n, np.arange(1, 21), 20_000), n_jobs=1)["p_value"]
    yield "at 5e-8", rejects(p, 5e-8, most=1e-6)
    yield "at 1e-4", rejects(p, 1e-4, most=3e-4)


def common_variants(rng, n, effect, **setting):
    """One variant acts. Its power is set beside that of a refit's likelihood-ratio test."""
    G = rng.binomial(2, 0.2, (n, 101)).astype(np.int8)
    state = rng.bit_generator.state
    X, result = null_fit(rng, n, effect * (G[:, 0] - 0.4), **setting)
    p = result.score_scan(G, n_jobs=1)["p_value"].to_numpy()
    rng.bit_generator.state = state  # the same outcomes again
    X = rng.normal(size=(n, 2))
    refit = fitted(rng, np.c_[X, G[:, 0]], X @ [0.8, 0.6] + effect * (G[:, 0] - 0.4), **setting)
    yield "no effect, at 0.05", rejects(p[1:])
    yield "at 1e-4", detects(p[0], 1e-4)
    yield (
        "at 1e-4, by refitting",
        detects(special.chdtrc(1, 2 * (refit.loglik - result.loglik)), 1e-4),
    )


def carriers_in_a_batch(rng, effect):
    """A tenth of 2,000 rows are a batch whose limit hides 92% of its results, and it holds all 40
    carriers of each variant. The other rows' limit hides 10%. One variant acts."""
    batch, x = np.arange(2000) < 200, rng.normal(size=2000)
    G = np.zeros((2000, 51), np.int8)
    G[:200] = rng.permuted(np.tile(np.arange(200)[:, None] < 40, 51), axis=0)
    latent = x + effect * G[:, 0] + rng.logistic(size=2000)
    y = cpmcore.Outcome.from_limits(latent, lower=np.where(batch, 2.85, -2.55))
    fits = {
        "the batch left out": (x, None),
        "the batch as a covariate": (np.c_[x, batch], None),
        "the batch as strata": (x, batch),
    }
    for name, (X, strata) in fits.items():
        result, refit = (cpmcore.fit(own, y, strata=strata) for own in (X, np.c_[X, G[:, 0]]))
        p = result.score_scan(G, n_jobs=1)["p_value"].to_numpy()
        by_refitting = special.chdtrc(1, 2 * (refit.loglik - result.loglik))
        yield f"{name}, at 0.001", detects(p[0], 1e-3)
        yield f"{name}, at 0.001, by refitting", detects(by_refitting, 1e-3)
        if not effect:
            yield f"{name}, no effect, at 0.05", rejects(p)


STUDIES = [
    *(
        Study(rare_variants, {"n": n, "censored": share}, 20, 2 if (n, share) == (200, 0.5) else 0)
        for n in (200, 2000)
        for share in (0, 0.5, 0.95)
    ),
    Study(rare_variants, {"n": 50, "censored": 0.5}, 20),
    Study(rare_variants, {"n": 1000, "censored": 0.9, "limits": "both"}, 20),
    Study(
        rare_variants, {"n": 1000, "censored": 0.8, "limits": "several", "outcome": "twofold"}, 20
    ),
    *(
        Study(rare_variants, {"n": 1000, "censored": share, "link": link}, 10)
        for link in OTHER_LINKS
        for share in (0, 0.95)
    ),
    *(Study(a_million_variants, {"n": 2000, "censored": share}, 50) for share in (0, 0.95)),
    *(
        Study(common_variants, {"n": 2000, "effect": effect, "censored": share}, 300)
        for effect, share in ((0.3, 0), (0.65, 0.95))
    ),
    Study(carriers_in_a_batch, {"effect": 0.0}, 40),
    Study(carriers_in_a_batch, {"effect": 2.0}, 300),
]
