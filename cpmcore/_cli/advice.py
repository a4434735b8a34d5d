"""Warnings that the options given do not fit what the file holds."""

from __future__ import annotations

import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cpmcore._censoring import ABOVE, BELOW, MEASURED, is_under, label
from cpmcore._cli.console import flag
from cpmcore._cli.fit_columns import Study
from cpmcore._cli.options import as_number
from cpmcore._columns import Column
from cpmcore._errors import DataWarning, InputError, listed, rows_at, warn
from cpmcore._labtext import unused_columns
from cpmcore._labtext.lexicon import FILLERS, NO_ANSWER, Claim
from cpmcore._labtext.limits import limits_for
from cpmcore._labtext.mixtures import are_units
from cpmcore._labtext.neighbours import FEW, Finding, Neighbours
from cpmcore._labtext.scanning import scan
from cpmcore._labtext.unused_columns import count
from cpmcore._labtext.vocabulary import BUILT_IN
from cpmcore._typing import Array, Codes, Floats, Ints

HINTED = "needs a limit. Pass limit=", "has no unit, and the others", "Cannot read the result"
_GLANCE = 5000  # rows, which settle most columns of a long file


@dataclass
class Results:
    """The outcome as it was read. Results are compared only within `groups`."""

    study: Study
    values: Floats
    kind: Codes
    groups: Ints

    def beside(self, places: dict[str, int], rows: Ints | slice = slice(None)) -> Neighbours:
        study, options = self.study, self.study.options
        given = {name: [str(limit)] for name, limit in study.limits.items() if limit is not None}
        return Neighbours(
            study.parsed.outcome.variables[0],
            self.values[rows],
            self.kind[rows],
            study.cells(places, rows),
            [name for name in places if name not in study.used],
            self.groups[rows],
            given | {"units": options.units},
        )

    @cached_property
    def glance(self) -> Neighbours:
        """All the rows, or else some from all over, with blank ones and those at either end."""
        if (n := len(self.values)) <= 2 * _GLANCE:
            return self.beside(self.study.nearby())
        spread = np.random.default_rng(0).integers(n, size=_GLANCE)
        plain = np.where(self.kind == MEASURED, self.values, np.nan)
        odd = np.isnan(self.values), plain == np.fmin.reduce(plain), plain == np.fmax.reduce(plain)
        rows = np.concatenate([spread, *(np.flatnonzero(own)[:50] for own in odd)])
        return self.beside(self.study.nearby(), np.unique(rows))

    def findings(self) -> list[Finding]:
        """A long file is read in full only if a glance finds something, or could have missed it."""
        near, places = self.glance, self.study.nearby()
        found = unused_columns.search(near)
        if len(near.values) == len(self.values):
            return found
        units = self.study.options.units
        suspects = {name: places[name] for name in near.unused if _may_hide_marks(near, name)}
        if not found and (suspects or units):
            found = unused_columns.search(self.beside(suspects | {u: places[u] for u in units}))
        return found and unused_columns.search(self.beside(places))


def _may_hide_marks(near: Neighbours, name: str) -> bool:
    """Whether a column holds remarks or units, of which a rare one would matter."""
    texts = near.coded(name)[1]
    if near.hints(name, "remark", "analyte") or are_units(texts, name):
        return True
    return len(texts) <= FEW and all(Claim.UNKNOWN not in BUILT_IN.read_remark(t) for t in texts)


def on_results(results: Results) -> None:
    """Say what the unused columns and the results themselves show, and the options that mend it."""
    study, findings = results.study, results.findings()
    if not any("limit" in option for own in findings for option, _ in own.options):
        findings += _codes(results)
    for sentence, mend, sure in (*findings, *_limit_in_a_line(results), *_other_rows(results)):
        words = [
            flag(option, value or "LIMIT" * ("limit" in option))
            for option, value in mend
            if option != "units" or value not in study.options.units
        ]
        twice = any(study.names.count(value) > 1 for _, value in mend)
        verb = "If so: " * (not sure) + ("Give it a name of its own, and add" if twice else "Add")
        warn(" ".join([sentence, *[verb] * bool(words), *words]).strip(), DataWarning)


def _codes(results: Results) -> list[Finding]:
    """Numbers that stand for something else: -999, -0.5 for <0.5, or a Ct of 0."""
    outcome, found = results.study.outcome, []
    plain = results.values[results.kind == MEASURED]
    low, counts = np.unique(plain[plain <= 0], return_counts=True)
    if not len(low) or not len(positive := plain[plain > 0]):
        return []
    nines = np.array([bool(re.fullmatch(r"-99+(\.9+)?", f"{value:.10g}")) for value in low])
    nines |= np.isin(low, FILLERS[1:])
    others, times = -low[~nines], counts[~nines]
    # Limits repeat, and no result comes much nearer to zero. A survey's codes are small.
    surveyed = not (plain % 1).any() and (others < 10).all()
    apart = others.all() and 10 * positive.min() >= others.min(initial=np.inf)
    piled = 2 * len(others) <= times.sum() > 2 and len(np.unique(positive)) > 2 * len(others)
    if negated := apart and piled and not surveyed:
        fact = (
            f"{outcome!r} is negative in {times.sum():,} rows, at only "
            f"{', '.join(map(label, -others[::-1][:5]))}{' and a few more' * (len(others) > 5)}. "
            f"Only you can know whether {label(-others[-1])} stands for <{label(others[-1])}."
        )
        found.append(Finding(fact, [("negative", "below")], sure=False))
    is_ct = low.tolist() == [0] and re.search(r"(?i)(?<![a-z])c[tq](?![a-z])", outcome)
    far = negated or (others <= 0).all() or low[0] < 10 * -np.abs(plain[plain > low[0]]).max()
    codes = (nines & far) | bool(is_ct) | (low.tolist() == [-9])
    for code, rows in zip(map(label, low[codes]), counts[codes], strict=True):
        fact = (
            f"{outcome!r} is {code} in {rows:,} of its rows. Only you can know what that means. If "
            f"it is a code, add {flag('vocabulary', f'{code}=missing')}, or the same with "
            f"={'above' if is_ct else 'below'} and the limit."
        )
        found.append(Finding(fact, []))
    return found


def _limit_in_a_line(results: Results) -> list[Finding]:
    study = results.study
    if study.options.censor or study.options.blank or not (stated := study.stated_limit()):
        return []
    line, text = stated
    plain = results.kind == MEASURED
    under = plain & (results.values < (as_number(text) or -np.inf))
    blank = np.isnan(results.values) & plain.all() & (study.limits["limit"] is None)
    seen = [f"{count(under)} under that are read as measured"] * bool(under.any())
    seen += [f"{count(blank)} without a value would be dropped"] * bool(blank.any())
    fact = (
        f"Line {line} was left out, but it gives {study.outcome!r} the limit {text}, and "
        f"{', and '.join(seen)}. Only you can know whether all those are to be censored."
    )
    if len(seen) > 1:  # where low readings are kept, a blank may well be a lost sample
        return [
            Finding(f"{fact} With limit=, --censor takes the first, and --blank the others.", [])
        ]
    mend = ("censor", "") if under.any() else ("blank", "below")
    return [Finding(fact, [("limit", text), mend], sure=False)] * len(seen)


def _other_rows(results: Results) -> list[Finding]:
    """Rows that are no results, such as doses, hold a zero that no flag calls a non-detect."""
    study, plain = results.study, results.kind == MEASURED
    if study.limits["limit"] is None or not (results.kind == BELOW).any():
        return []
    rows = plain & np.isin(results.values, FILLERS) & (results.values < study.limit("limit"))
    if rows.sum() < 2:
        return []
    fact = (
        f"{study.outcome!r} is {label(results.values[rows][0])} in {count(rows)} that are not "
        "flagged, and is read as measured there, under its limit."
    )
    near = results.beside(study.nearby())
    for name in near.unused:
        own, others = near.texts(name, rows), near.texts(name, ~rows)
        if len(own) == 1 and own[0] not in others and near.where(name, bool)[rows].all():
            whole = len(others) == 1 and near.where(name, bool).all()
            keep = f"{name}={others[0]}" if whole else f"{name}!={own[0]}"
            fact += f" Column {name!r} is {own[0]!r} just there."
            fact += " Only you can know whether those rows are no results, as doses are not."
            return [Finding(fact, [("where", keep)], sure=False)]
    return [Finding(f"{fact} Only you can know whether to flag those rows or leave them out.", [])]


def on_levels(study: Study, y: Column) -> None:
    """Value labels make an outcome ordinal, with any label for no answer among its levels."""
    odd = [level for level in y.levels or () if NO_ANSWER.match(str(level))]
    if odd and not study.options.ordinal:
        leave = flag("where", f"{study.outcome}!={odd[0]}")
        warn(
            f"{listed(odd)} is ranked as a level of {study.outcome!r}. If it is none, add {leave}",
            DataWarning,
        )


def hint(study: Study, texts: Array, groups: Ints, error: str) -> str:
    """What the command line can add to an error in reading the results `texts`, which is one of
    those `HINTED`."""
    needs_limit, needs_unit, unreadable = (error == own for own in HINTED)
    if needs_limit or (needs_unit and len(study.options.units) == 1):
        values = scan(texts, BUILT_IN).plain_numbers()
        near = Results(study, values, np.zeros(len(values), np.int8), groups).glance
        if needs_limit:
            names = limits_for(near, near.blank) if near.blank.any() else []
            if len(names) == 1:
                return f" The file has {names[0]!r}."
            return f" Only you can know it{f', but see {listed(names)}' * bool(names)}."
        names = [n for n in near.unused if near.hints(n, "limit") and near.hints(n, "unit")]
        return "".join(f" For the limits' own units, add {flag('units', n)}" for n in names[:1])
    wordy = not any(char.isdigit() for text in texts[:1000] for char in str(text))
    return " Named grades need --ordinal." * (wordy and unreadable)


def on_idle_limits(study: Study, values: Floats, kind: Codes) -> None:
    """A limit censors no plain number unless --censor asks it to, and no blank without --blank."""
    options, blank = study.options, np.isnan(values)
    low, high = (study.limit(name) for name in ("limit", "upper_limit"))
    # A row's own limit is in its own unit, while the values may have been converted.
    converted = bool(options.units or options.unit)
    if low is not None and not kind.any() and (blank.any() or not options.censor):
        if not (converted and np.ndim(low)) and (under := is_under(values, low + 0 * values)).any():
            raise InputError(
                f"{study.outcome} is under --limit in {rows_at(under)}, but no row is flagged "
                "below. Pass --below, or censor those values with --censor."
            )
        warn(
            f"--limit has no effect, since no row of {study.outcome!r} is marked. Flag them by "
            f"--below{', or by --blank below if the blanks are non-detects' * bool(blank.any())}.",
            DataWarning,
        )
    if high is None:
        return
    over = (kind == MEASURED) & is_under(high + 0 * values, values)
    if over.any() and not (options.censor or (converted and np.ndim(high))):
        warn(
            f"{study.outcome} is over --upper-limit in {rows_at(over)}, and is read as measured "
            "there. Add --censor to censor those values.",
            DataWarning,
        )
    elif blank.any() and not (kind == ABOVE).any():
        warn(
            f"--upper-limit has no effect, and {study.outcome} has no value in {rows_at(blank)}. "
            "If those lie over the limit, add --blank above.",
            DataWarning,
        )
