"""A confounder that has a detection limit of its own, and an exposure that has no effect."""

import numpy as np
from scipy import special

import cpmcore
from cells import Study, covers, rejects
from cells._records import as_columns, recorded, row


@as_columns
def hidden_confounder(rng, n, hidden):
    """The confounder's logarithm is standard normal, has a slope of 1.5, and has a correlation of
    0.7 with the exposure. Its limit hides the share `hidden`. The outcome's hides about 30%."""
    z, noise = rng.normal(size=(2, n))
    exposure, y = (
        0.7 * z + 0.714 * noise,
        recorded(rng, 1.5 * z + rng.logistic(size=n), censored=0.3),
    )
    limit = special.ndtri(hidden)
    detected = z >= limit
    filled = np.c_[exposure, np.where(detected, z, limit - np.log(2))]
    for name, X in {"half the limit": filled, "and an indicator": np.c_[filled, detected]}.items():
        p = cpmcore.fit(X, y).tidy()["p_value"][0]
        yield name, rejects(p)._replace(measure="false alarms")  # reported, not judged
    table = cpmcore.fit(filled[detected], y[detected]).tidy()
    yield "rows where it was detected", rejects(table["p_value"][0])
    yield "its own slope in those rows", covers(row(table, 1), 1.5)


STUDIES = [
    Study(hidden_confounder, {"n": n, "hidden": hidden}, 1000, 50 if n == 500 else 0)
    for n, hidden in ((500, 0.4), (5000, 0.1), (5000, 0.4))
]
