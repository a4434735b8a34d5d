"""Intervals of predictions."""

import cpmcore
from cells import Study, covers


def contrasts(rng, n):
    x = rng.normal(size=n)
    result = cpmcore.fit(x, x + rng.logistic(size=n))
    yield
    yield "contrast", covers(result.contrast([0.0], [1.0]), 1.0)


STUDIES = [Study(contrasts, {"n": n}, quick=100 if n == 50 else 0) for n in (20, 50, 200)]
