"""Rubin's rules for predictions, whose intervals may be skewed, open, or stop at a limit.

Each end of a fit's interval stands for a standard error on that side of the estimate, and each side
is pooled with its own. Where some fit has no number to offer, the interval is the *hull* of all.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from cpmcore import _tidy as tidy
from cpmcore._core import links
from cpmcore._errors import InputError
from cpmcore._pooling import rubin
from cpmcore._predictions import quantiles
from cpmcore._predictions.newrows import NewRows
from cpmcore._typing import Array, Bools, Floats

Columns = dict[str, Array]  # of one table; or stacked, with a row for each fit
_NUMBERS = ("estimate", "conf_low", "conf_high")


class Rules(NamedTuple):
    level: Any
    complete_df: float  # were nothing missing
    student: bool  # whether the fits' own intervals took that many degrees of freedom

    def sides(self, t: Floats, error: Floats | None = None) -> tuple[Floats, rubin.Combined]:
        """From the fits' estimates and ends, (3, fits, answers), to the pooled ones. Where a fit
        gives no standard error, that of its interval's shorter side decides the df."""
        own = tidy.critical_values(
            self.level, np.array(self.complete_df if self.student else np.inf)
        )
        errors = np.abs(t[1:] - t[0]) / own
        stand_in = np.where(
            np.isfinite(errors).all(axis=0), errors.mean(axis=0), errors.min(axis=0)
        )
        error = stand_in if error is None else np.where(np.isfinite(error), error, stand_in)
        found = rubin.combine(t[0], error, self.complete_df)
        reach = [rubin.combine(t[0], side, self.complete_df).error for side in errors]
        down, up = tidy.critical_values(self.level, found.df) * np.array(reach)
        return np.array([found.estimate, found.estimate - down, found.estimate + up]), found


class Scale(NamedTuple):
    """One on which estimates are nearly normal."""

    onto: Callable[[Floats], Floats]
    back: Callable[[Floats], Floats]
    per_step: Callable[[Floats], Any] = np.ones_like  # of the table's standard error, at a place

    @classmethod
    def of_link(cls, link: str) -> Scale:
        return cls(*(partial(f, link) for f in (links.quantile, links.cdf, links.density)))


AS_IT_IS, LOG = Scale(np.asarray, np.asarray), Scale(np.log, np.exp)


def stacked(tables: Sequence[Any]) -> Columns:
    if len(sizes := {len(table["estimate"]) for table in tables}) > 1:
        raise InputError(
            f"The copies give {min(sizes)} to {max(sizes)} answers. Give each the same rows."
        )
    return {key: np.array([np.asarray(table[key]) for table in tables]) for key in tables[0]}


def probabilities(fits: Columns, link: str, rules: Rules) -> Columns:
    """The interval is even on the link's scale, but no shorter than the mean of the fits' own,
    which reach further where few rows are at risk."""
    P, low, high = (fits[key] for key in _NUMBERS)
    inside = ((P > 0) & (P < 1)).all(axis=0)
    t, t_low, t_high = links.quantile(link, np.where(inside, [P, low, high], 0.5))
    errors = fits["std_error"] / np.maximum(links.density(link, t), 1e-300)
    found = rubin.combine(t, errors, rules.complete_df)
    reach = tidy.critical_values(rules.level, found.df) * found.error
    plain = rubin.combine(P, fits["std_error"], rules.complete_df)
    ends = (
        np.minimum(found.estimate - reach, _mean_end(t_low, found.estimate, low > 0)),
        np.maximum(found.estimate + reach, _mean_end(t_high, found.estimate, high < 1)),
    )
    pairs = {
        "estimate": (links.cdf(link, found.estimate), plain.estimate),
        "std_error": (links.density(link, found.estimate) * found.error, plain.error),
        "conf_low": (links.cdf(link, ends[0]), low.min(axis=0)),
        "conf_high": (links.cdf(link, ends[1]), high.max(axis=0)),
    }
    pooled = {key: np.where(inside, *pair) for key, pair in pairs.items()}
    return _first(fits) | pooled | _df_and_fmi(found, inside, rules)


def _mean_end(ends: Floats, estimate: Floats, inside: Bools) -> Floats:
    """An end that was rounded to 0 or 1 has no place on the link's scale. A NaN stays one."""
    return np.where(inside | np.isnan(ends), ends, estimate).mean(axis=0)


def numbers(fits: Columns, scale: Scale, rules: Rules, bounds: tuple[float, float]) -> Columns:
    """Means, differences and indices. No end is taken past `bounds` unless a fit's own is."""
    given = np.array([fits[key] for key in _NUMBERS])
    with np.errstate(all="ignore"):
        t = scale.onto(given)
        pooled, found = rules.sides(t, fits["std_error"] / scale.per_step(t[0]))
        estimate, low, high = scale.back(pooled)
        error = np.where(np.isnan(fits["std_error"]).any(axis=0), np.nan, found.error)
        error *= scale.per_step(found.estimate)
    exact = np.isfinite(t[0]).all(axis=0) & ~np.any(fits.get("estimate_side", False), axis=0)
    least, most = given[1].min(axis=0), given[2].max(axis=0)
    low = np.where(exact & ~np.isnan(low), low.clip(min=np.fmin(least, bounds[0])), least)
    high = np.where(exact & ~np.isnan(high), high.clip(max=np.fmax(most, bounds[1])), most)
    columns = (
        _middle(fits) if "label" in fits else _first(fits) | {"estimate": given[0].mean(axis=0)}
    )
    columns["estimate"] = np.where(exact, estimate, columns["estimate"])
    columns |= {"std_error": np.where(exact, error, np.nan), "conf_low": low, "conf_high": high}
    if "label" in fits:
        columns["label"][exact] = quantiles.number_labels(estimate[exact])
        columns["conf_low_side"] = fits["conf_low_side"].min(axis=0)
        columns["conf_high_side"] = fits["conf_high_side"].max(axis=0)
    return columns | _df_and_fmi(found, exact, rules)


def of_quantiles(sets: Sequence[NewRows], p: Floats, method: str, rules: Rules) -> Columns:
    """On the scale of places among the anchors, which no transformation of the outcome changes."""
    fits = stacked([quantiles.find(new, p, method, rules.level)._asdict() for new in sets])
    first = sets[0]
    if first.share is None and any(not np.array_equal(new.stratum, first.stratum) for new in sets):
        raise InputError("The copies put a row in different strata. Impute covariates only.")
    parts = [(np.arange(len(p)), np.unique(np.concatenate([new.stratum for new in sets])))]
    if first.share is None:
        places = np.arange(len(first) * len(p)).reshape(len(first), len(p))
        parts = [(places[rows].ravel(), first.stratum[rows[:1]]) for rows, _, _ in first.chains()]
    columns = _middle(fits) | {
        key: np.full(first.n_answers * len(p), np.nan) for key in ("df", "fmi")
    }
    for answers, strata in parts:
        chains = [new.model.chains[k] for new in sets for k in strata]
        values = np.unique(np.concatenate([np.append(a.values, a.ends) for a in chains]))
        part = {key: column[:, answers] for key, column in fits.items()}
        for key, column in _on_places(
            part, values[np.isfinite(values)], chains[0].discrete, rules
        ).items():
            columns[key][answers] = column
    del columns["least"], columns["most"]
    return {"row": first.pairs(len(p)), "p": np.tile(p, first.n_answers)} | columns


def _on_places(fits: Columns, values: Floats, discrete: bool, rules: Rules) -> Columns:
    """Where every fit gives an anchor itself, as for titres, the pooled answer is one too."""
    places = np.arange(len(values))
    t = np.interp([fits[key] for key in _NUMBERS], values, places)
    with np.errstate(all="ignore"):
        pooled, found = rules.sides(t)
    stepped, exact = (t % 1 == 0).all(axis=1), (fits["least"] == fits["most"]).all(axis=0)
    columns, moved = _middle(fits), exact & ~stepped[0]
    columns["estimate"][moved] = np.interp(pooled[0, moved], places, values)
    columns["label"][moved] = quantiles.number_labels(columns["estimate"][moved])
    for k, way in ((1, -1), (2, 1)):
        key, side = _NUMBERS[k], f"{_NUMBERS[k]}_side"
        hull = np.lexsort((way * fits[side], way * fits[key]), axis=0)[-1:]
        outermost, its_side = (np.take_along_axis(fits[c], hull, 0)[0] for c in (key, side))
        end = np.where(stepped[k], np.round(pooled[k]), pooled[k])
        ruled = exact & (its_side == 0) & ~np.isnan(end)
        past = way * (way * end >= way * places[-(way > 0)]) * (not discrete)
        columns[key] = np.where(ruled, np.interp(end, places, values), outermost)
        columns[side] = np.where(ruled, past, its_side)
    return columns | _df_and_fmi(found, exact, rules)


def _first(fits: Columns) -> Columns:
    return {key: column[0] for key, column in fits.items()}


def _middle(fits: Columns) -> Columns:
    """For each answer, all that the fit with the median estimate says; of two, the lower."""
    order = np.lexsort((fits["estimate_side"], fits["estimate"]), axis=0)
    middle = order[[(len(order) - 1) // 2]]
    found = {key: np.take_along_axis(column, middle, 0)[0] for key, column in fits.items()}
    return found | {"label": found["label"].astype(object)}


def _df_and_fmi(found: rubin.Combined, where: Any, rules: Rules) -> Columns:
    where = where & (rules.level is not None)
    return {"df": np.where(where, found.df, np.nan), "fmi": np.where(where, found.fmi, np.nan)}
