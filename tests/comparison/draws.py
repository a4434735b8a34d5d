"""A seed's options and data. To add an option, give it a line in OPTIONS and one where it acts."""

import warnings
from bisect import bisect
from contextlib import ExitStack, contextmanager, suppress
from hashlib import sha256
from itertools import accumulate
from types import SimpleNamespace
from unittest import mock

import numpy as np

import cpmcore
from comparison.dense import LAWS, Dense, Rows
from cpmcore._core import links

# Each value has its weight. Slopes lie on both sides of the kernels' widths, of the blocks of 48 in
# which matrices are factored, and of 64, from which a factor serves for several steps. Rows lie on
# both sides of the batches that threads share.
OPTIONS = {
    "link": dict.fromkeys(LAWS, 1),
    "slopes": {0: 40, 1: 40, 2: 30, 3: 15, 4: 10, 5: 10}
    | dict.fromkeys([6, 7, 8, 9, 11, 12, 13], 4)
    | dict.fromkeys([15, 16, 17, 23, 24, 25, 32, 33, 47, 48, 49, 63, 64, 65], 0.5),
    "rows": {12: 4, 25: 15, 50: 40, 90: 30, 160: 7, 600: 2, 1300: 1, 2600: 0.5},
    "values": {2: 1, 3: 1, 6: 2, 25: 3, "distinct": 5},
    "lower_limits": {0: 3, 1: 2, 3: 2, "own": 1},
    "upper_limits": {0: 5, 1: 2, 2: 2, "own": 1},
    "intervals": {None: 12, "brackets": 1, "some": 2, "all": 1},
    "weights": {None: 6, "counts": 2, "with zeros": 1, "fractions": 2},
    "offset": {False: 3, True: 1},
    "penalty": {None: 8, "one": 1, "each": 1},
    "strata": {1: 7, 2: 2, 4: 1},
    "scale": {0: 14, 1: 1, 2: 1},
    "effects": {0: 70, 1: 9, 2: 1},
    "group_sd": {0.0: 1, 0.7: 3, 1.5: 2},
    "cov": {"model": 2, "sandwich": 1, "jackknife": 1},
    "clusters": {None: 2, 5: 1, 12: 1, 40: 1},
    "levels": {0: 25, 3: 2, 7: 2, 22: 1},
    "formula": {False: 9, True: 1},
    "units": {"standard": 2, "mixed": 1},
    "given": {"population": 2, "typical": 1, "group": 1},
    "start": {False: 9, True: 1},
    "saved": {False: 4, True: 1},
    "portable": {False: 2, True: 1},
    "threads": {1: 1, 2: 1},
    "large": {False: 1, True: 1},
}

# With `large`, each of these has an even chance to be set so that small data take the path of large
# data. They are the only private names that the comparison knows, apart from the choice of kernels.
THRESHOLDS = {
    "_threads.threads._SERIAL_UNDER": 0,
    "_core.newton._SETTLE_FROM": 2,
    "_core.start._THIN_FROM": 100,
    "_core.start._THIN_STRATA_FROM": 50,
    "_core.springs._BAND_WORK": 0,
    "_core.block_inverse._LEAST": 2,
    "_covariance.cluster_squares._NUMBERS": 64,
    "_solver._FEW_SPANS": 0,
    "_core.border.WIDE": 0,
    "_formula.design._MANY_LEVELS": 2,
    "_covariance.inverse.LARGE": 0,
    "_covariance.arrays.BLOCK": 64,
    "_covariance.leverage._MANY": 0,
    "_groups.lanczos._LUMP_FROM": 0,
    "_groups.misfit._ENOUGH_ROWS": 0,
    "_covariance.interface._PAIRS_FROM": 0,
    "_predictions.mixtures._TABLE_FROM": 100,
    "_predictions.quantiles._SECANT_FROM": 0,
    "_predictions.means._MANY": 0,
    "_predictions.means._LARGE": 0,
    "_predictions.chebyshev._SAVING": 0,
    "_predictions.quantiles._STRIDE_FROM": 0,
}
N_NEW = 3


def uniform(seed, name):
    """Each choice has its own, so that a new option leaves the others of every seed as they are."""
    return int.from_bytes(sha256(f"{seed} {name}".encode()).digest()[:6], "big") / 2**48


def stream(seed, name):
    return np.random.default_rng(int(2**48 * uniform(seed, name)))


def choose(seed):
    chosen = {}
    for name, weights in OPTIONS.items():
        ends = list(accumulate(weights.values()))
        chosen[name] = list(weights)[bisect(ends, ends[-1] * uniform(seed, name))]
    return chosen


def reconciled(o):
    """Options that go together, at a size that the dense fit can afford."""
    o.scale *= not o.effects
    o.rows = max(o.rows, 4 * (o.slopes + o.levels), 8 * o.strata, 25 * o.effects, 25 * o.scale)
    if o.effects == 2:
        o.rows, o.slopes = min(o.rows, 50), min(o.slopes, 5)
        o.levels, o.values = min(o.levels, 3), 12 if o.values == "distinct" else o.values
    if o.scale:
        o.cov = "sandwich" if o.cov == "jackknife" else o.cov
        o.values = 4 if o.values in (2, 3) else o.values
    o.formula |= o.levels > 0
    if o.rows > 300 and o.values == "distinct":
        o.values = 100 // o.strata
    if o.cov == "model":
        o.clusters = None
    if o.effects:
        o.weights = "counts" if o.weights == "fractions" else o.weights
    else:
        o.given = "population"
    return o


class Draw:
    """`given` holds the rows that the library is given, and `rows` those that have weight."""

    def __init__(self, seed, **fixed):
        self.seed = seed
        self.options = o = reconciled(SimpleNamespace(**choose(seed) | fixed))
        self.thresholds = {
            name: value
            for name, value in THRESHOLDS.items()
            if o.large and uniform(seed, name) < 0.5
        }
        rng = stream(seed, "data")
        n = o.rows + rng.integers(8)
        self.given, latent = self._covariates(rng, n)
        self._observe(rng, latent)
        self.rows = self.given[self.given.weight > 0]
        p = self.given.X.shape[1]
        each = rng.choice([0.0, 0.5, 8.0], p)
        self.penalty = {None: 0.0, "one": rng.choice([0.1, 3.0]), "each": each}[o.penalty]
        self.new = self.rows[rng.choice(len(self.rows), N_NEW)]
        self.new.X[:, : o.slopes] += (
            0.3 * rng.normal(size=(N_NEW, o.slopes)) * self.rows.X[:, : o.slopes].std(axis=0)
        )

    def __repr__(self):
        return f"Draw({self.seed}): {vars(self.options)}, {self.thresholds}"

    def _covariates(self, rng, n):
        """The rows without their results, and the latent outcome."""
        o = self.options
        group = np.arange(n)
        if o.effects:
            count = n // rng.choice([2, 4, 7] if o.effects == 1 else [4, 7])
            group = rng.choice(count, n, p=rng.dirichlet(np.full(count, 4.0)))
        X = rng.normal(size=(n, o.slopes))
        X[:, 1::4] = X[:, 1::4] > 0.3
        X[:, 2::4] = X[group, 2::4]  # the same within a group
        level = rng.permutation(n) % max(o.levels, 1)
        X = np.c_[X, level[:, None] == np.arange(1, o.levels)]
        R = np.c_[np.ones(n), rng.uniform(-1, 1.5, n)][:, : o.effects]
        S = stream(self.seed, "spreads").normal(size=(n, o.scale))
        S[:, :1] = np.where(S[:, :1] > 0, 1.0, 0.0)
        offset = o.offset * (rng.normal(size=n) * 0.6 + rng.choice([0, 5]))
        effects = o.group_sd * rng.normal(size=(n, o.effects)) * [1, 0.7][: o.effects]
        latent = X @ rng.normal(size=X.shape[1]) * 0.8 / np.sqrt(max(o.slopes, 1)) + offset
        latent += (R * effects[group]).sum(axis=1)
        latent += np.exp(S @ [0.5, -0.3][: o.scale]) * LAWS[o.link].ppf(rng.random(n))
        if o.units == "mixed":
            shift, unit = rng.choice([0, 3, -20], o.slopes), 10.0 ** rng.integers(-3, 4, o.slopes)
            X[:, : o.slopes] = (X[:, : o.slopes] + shift) * unit
            R[:, 1:] = 30 * (R[:, 1:] + 2)
            S = (S + 1) * [0.01, 50][: o.scale]
        weight = {
            None: np.ones(n),
            "counts": rng.choice([1.0, 1.0, 2.0, 3.0], n),
            "with zeros": rng.choice([0.0, 1.0, 1.0, 1.0, 2.0], n),
            "fractions": rng.lognormal(0, 0.6, n),
        }[o.weights]
        stratum = rng.permutation(n) % o.strata
        for labels in (stratum, level):  # each keeps a row
            weight[np.unique(labels, return_index=True)[1]] += o.weights == "with zeros"
        cluster = group if o.clusters is None else rng.integers(o.clusters, size=n)[group]
        return Rows(X, S, R, offset, weight, stratum, group, cluster, *np.empty((2, n))), latent

    def _observe(self, rng, latent):
        """Results on a scale of whole numbers, so that limits and ends meet measured values."""
        o, n = self.options, len(latent)
        top = n if o.values == "distinct" else o.values
        y = 1.0 + latent.argsort().argsort() * top // n

        def limits(count, shares, none):
            if count == 0:
                return np.full(n, none)
            found = 1 + np.round(top * rng.uniform(*shares, n if count == "own" else count))
            return rng.choice(np.append(found, [none] * rng.integers(2)), n)

        lower = limits(o.lower_limits, (0.05, 0.6), -np.inf)
        upper = np.maximum(limits(o.upper_limits, (0.45, 0.95), np.inf), lower)
        below, above = y < lower, y > upper
        low, high = y.clip(lower, upper), y.clip(lower, upper)
        if o.intervals:
            width = max(top // 8, 1)
            ranged = ~below & ~above & (rng.random(n) < (1 if o.intervals == "all" else 0.4))
            start = y - (
                y % width if o.intervals == "brackets" else rng.integers(width + 1, size=n)
            )
            end = (
                start + width if o.intervals == "brackets" else y + 1 + rng.integers(width, size=n)
            )
            low, high = np.where(ranged, start, low), np.where(ranged, end, high)
        self.y, self.below, self.above = low, below, above
        self.low, self.high = np.where(below, -np.inf, low), np.where(above, np.inf, high)
        strictly_above = above & (o.intervals is None)
        self.given.least = np.where(strictly_above, np.nextafter(low, np.inf), self.low)
        open_end = np.isfinite(self.high) & (self.low < self.high)
        self.given.greatest = np.where(open_end, np.nextafter(high, -np.inf), self.high)

    def dense(self):
        return Dense(self.rows, self.options.link, self.penalty)

    # The same, in the library's terms

    def outcome(self, rows=slice(None)):
        if self.options.intervals:
            return {"y": cpmcore.Outcome.from_intervals(self.low[rows], self.high[rows])}
        return {"y": self.y[rows], "below": self.below[rows], "above": self.above[rows]}

    def covariates(self, rows):
        o = self.options
        if not o.formula:
            return rows.X if rows.X.size or rows is not self.given else None
        columns = {f"x{k}": rows.X[:, k] for k in range(o.slopes)}
        columns |= {f"z{k}": rows.S[:, k] for k in range(o.scale)}
        columns |= {"time": rows.R[:, -1]} if o.effects == 2 else {}
        level = (rows.X[:, o.slopes :] @ np.arange(1, max(o.levels, 1))).astype(int)
        return columns | {"level": np.array([f"L{code:02}" for code in level])}

    def about(self, rows):
        """The arguments that go with the covariates, in a fit and in a prediction."""
        o = self.options
        return present(
            offset=(o.offset, rows.offset),
            strata=(o.strata > 1, rows.stratum),
            scale=(o.scale and not o.formula, rows.S),
            random_slope=(o.effects == 2 and not o.formula, rows.R[:, 1:].ravel()),
        )

    def fit(self):
        o, rows = self.options, self.given
        arguments = self.about(rows) | self.outcome()
        arguments |= present(
            weights=(o.weights, rows.weight),
            penalty=(o.penalty, self.penalty),
            groups=(o.effects, rows.group),
            cluster=(o.clusters, rows.cluster),
            start=(o.start, 0.3 / rows.X.std(axis=0).clip(1e-4) / np.sqrt(rows.X.shape[1] + 1)),
        )
        arguments |= {"link": o.link, "cov": o.cov, "n_threads": o.threads}
        if not o.formula:
            return cpmcore.fit(self.covariates(rows), **arguments)
        terms = [f"x{k}" for k in range(o.slopes)] + ["level"] * (o.levels > 0)
        arguments |= present(scale=(o.scale, "~ " + " + ".join(f"z{k}" for k in range(o.scale))))
        arguments |= present(random_slope=(o.effects == 2, "time"))
        data = dict(self.covariates(rows), y=arguments.pop("y"))
        return cpmcore.cpm(f"y ~ {' + '.join(terms) or 1}", data, **arguments)

    @contextmanager
    def paths(self):
        """Set the kernels and the thresholds, and collect the warnings."""
        with ExitStack() as stack:
            stack.callback(links.use_portable, links.instruction_set() == "portable")
            links.use_portable(self.options.portable)
            for name, value in self.thresholds.items():
                with suppress(AttributeError, ImportError):  # so that other releases can be run
                    stack.enter_context(mock.patch(f"cpmcore.{name}", value))
            caught = stack.enter_context(warnings.catch_warnings(record=True))
            warnings.simplefilter("always")
            warnings.filterwarnings("error", category=RuntimeWarning)
            warnings.filterwarnings("ignore", category=RuntimeWarning, module="comparison")
            yield caught


def present(**arguments):
    return {name: value for name, (wanted, value) in arguments.items() if wanted}
