"""Search the columns beside an outcome for what its own column does not say.

Real exports keep the mark of a non-detect, its sign and its unit in other columns, and a fit that
overlooks them is wrong. A cell alone proves little, since ND is also a state and U an unknown sex.
So a column is judged by its name, by its other cells, and by the results in the rows that it marks.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from cpmcore._censoring import MEASURED, is_under
from cpmcore._columns import read as read_column
from cpmcore._errors import listed
from cpmcore._labtext.lexicon import BLANKS, DOWN, UP, Claim, word_key
from cpmcore._labtext.shapes import distinct_texts, scan
from cpmcore._labtext.units import known_unit, scale_of
from cpmcore._labtext.words import Vocabulary
from cpmcore._typing import Array, Bools, Codes, Floats, Ints

# Patterns for a column's name, once it is in lower case with a space between its words.
_REMARK = r"\b(q|qual\w*|flags?|remarks?|rmk|signs?|operator|condition|notes?|comments?|status)\b"
_CENSORED = r"cens|\bcen\b|\b(non|not|un) ?detect|below|\b(nd|bdl|blq|bloq|bql|lt)\b|\blod\b"
_DETECTED = r"\bdetect(s|ed)?\b"
_UNIT = r"units?\b|\buom\b|resu$"
_DETECTION = r"\b(l?lod|mdl|dl)\b|lloq|\bloq\b|detection limit|limit of detection"
_LIMIT = rf"{_DETECTION}|limit|\b(rl|mrl|pql)\b"
_ANALYTE = (
    r"^(analyte|parameter|param|parm|characteristic|compound|chemical|constituent|determinand|"
    r"biomarker|(lb|pc)test|paramcd)( ?(name|nm|code|cd|id|label))?$"
)
_PERSONAL = r"\b(state|sex|gender|country|province|region|race|specimen|matrix)\b"
_FILLER = re.compile(
    rf"{_REMARK}|{_LIMIT}|{_UNIT}|\b(cen|censor\w*|non|not|(non|un)?detect\w*|below|nd|bdl|blq|"
    r"code|cd|text|value|val|va|result|conc|concentration|is)\b"
)
_AMBIGUOUS = {"below", "above", "over", "undetermined", "notpresent", "bld", "tnd", "overflow"}
_YES, _NO = {"1", "1.0", "true", "t", "y", "yes"}, {"0", "0.0", "false", "f", "n", "no"}
_FEW = 40  # distinct cells, in a column of codes
_ABOUT = "|".join((_REMARK, _CENSORED, _DETECTED, _UNIT, _LIMIT))  # what describes another column
_WORDS = Vocabulary()


class Finding(NamedTuple):
    """What an unused column holds, and the options that would use it, each with its value."""

    sentence: str
    options: list[tuple[str, str]]


def could_matter(name: str, sample: Sequence[object]) -> bool:
    """Whether a column is worth reading in full, by its name and some of its cells."""
    if _named(name, f"{_ABOUT}|{_ANALYTE}"):
        return True
    cells = set(sample)
    texts = all(isinstance(cell, str) and not re.match(r"[-+]?\.?\d", cell) for cell in cells)
    return texts and len(cells) <= _FEW


def search(
    outcome: str,
    values: Floats,
    kind: Codes,
    columns: Mapping[str, Array],
    names: Sequence[str],
    used: Mapping[str, Sequence[str]],
    groups: Sequence[Ints],
) -> list[Finding]:
    """What the unused `columns` say about an outcome, which was read as `values` and `kind`.

    `names` are all the table's columns. `used` holds the columns given as "limit" and "units";
    the latter are among `columns` too. Results are compared only within `groups` of rows.
    """
    near = _Neighbours(outcome, values, kind, columns, names, used)
    return [*near.marks(), *near.units(groups), *near.raw_readings(), *near.analytes(groups)]


def dropped_marks(
    outcome: str,
    values: Floats,
    names: Sequence[str],
    used: Collection[str],
    read: Callable[[str], Array],
) -> list[str]:
    """Warnings for `cpm`, where another column marks rows without a value as past a limit."""
    blank = np.isnan(values)
    if not blank.any():
        return []
    columns = {}
    for name in names:
        if name != outcome and name not in used:
            cells = read(name)
            some = cells[np.flatnonzero(blank)[:200]]
            some = some[~read_column(some, name).missing]
            if len(some) and could_matter(name, list(map(str, some))):
                columns[name] = cells
    near = _Neighbours(outcome, values, np.zeros(len(values), np.int8), columns, names, {})
    return [f"{f.sentence} {_in_python(outcome, f.options)}" for f in near.marks(among=blank)]


def _in_python(outcome: str, options: list[tuple[str, str]]) -> str:
    words = dict(value.split("=") for option, value in options if option == "vocabulary")
    given = [(option, value) for option, value in options if option != "vocabulary"]
    if given[0][0] != "remarks":
        return f"Pass {', '.join(f'{o}={v!r}' if v else f'{o}=' for o, v in given)}."
    parts = [f"{option}=data[{value!r}]" if value else f"{option}=" for option, value in given]
    parts += [f"vocabulary={words}"] * bool(words)
    return f"Make the outcome with Outcome.parse(data[{outcome!r}], {', '.join(parts)})."


def _spaced(name: str) -> str:
    return " ".join(
        re.findall(r"[a-z]+|\d+", re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", name).lower())
    )


def _named(name: str, pattern: str) -> bool:
    return re.search(pattern, _spaced(name)) is not None


def _stem(name: str) -> frozenset[str]:
    """The words that say what a column is about: zinc, of both zinc_flag and "Zinc (mg/L)"."""
    spaced = re.sub(r"res[unc]?$", "", _spaced(re.sub(r"[(\[][^)\]]*/.*", "", name)))
    return frozenset(_FILLER.sub(" ", re.sub(r"^[pr] (?=\d{5}$)", "", spaced)).split())


def _rows(count: int) -> str:
    return f"{count:,} row{'' if count == 1 else 's'}"


class _Neighbours:
    def __init__(
        self,
        outcome: str,
        values: Floats,
        kind: Codes,
        columns: Mapping[str, Array],
        names: Sequence[str],
        used: Mapping[str, Sequence[str]],
    ) -> None:
        self.outcome, self.values, self.columns, self.used = outcome, values, columns, used
        self.blank, self.plain = np.isnan(values), kind == MEASURED
        self._coded: dict[str, tuple[Ints, list[str]]] = {}
        spent = {name for group in used.values() for name in group}
        self.unused = [name for name in columns if name not in spent]
        subjects = Counter(_stem(n) for n in names if self.unused and not _named(n, _ABOUT))
        del subjects[_stem(outcome)], subjects[frozenset()]
        # zinc_flag and dose_unit describe other columns. No column is its own subject.
        self.own = [n for n in self.unused if subjects[_stem(n)] <= (not _named(n, _ABOUT))]

    def coded(self, name: str) -> tuple[Ints, list[str]]:
        if name not in self._coded:
            codes, texts = distinct_texts(self.columns[name])
            self._coded[name] = codes, ["" if text.lower() in BLANKS else text for text in texts]
        return self._coded[name]

    def marks(self, among: Bools | None = None) -> Iterator[Finding]:
        """Columns that mark rows which were read as measured, or as missing."""
        open_rows = self.plain if among is None else among
        found = [(name, self._remarks(name) or self._flags(name)) for name in self.own]
        marking = [(name, *mark) for name, mark in found if mark is not None]
        for name, rows, options in sorted(marking, key=lambda mark: -mark[1].sum()):
            if not (rows := rows & open_rows).any():
                continue
            open_rows = open_rows & ~rows
            codes, texts = self.coded(name)
            lost = rows & self.blank
            fate = f"{self.outcome!r} is read as measured there"
            if lost.any():
                fate = f"{lost.sum():,} with no value of {self.outcome!r} would be dropped"
                options += [] if self.used.get("limit") else [("limit", self._limit_of(lost))]
            shown = listed(dict.fromkeys(texts[code] for code in np.unique(codes[rows])), 3)
            yield Finding(
                f"Column {name!r} was not used, but it marks {_rows(rows.sum())} as past a limit "
                f"({shown}), and {fate}. That biases the fit.",
                options,
            )

    def _remarks(self, name: str) -> tuple[Bools, list[tuple[str, str]]] | None:
        codes, texts = self.coded(name)
        if len(texts) > _FEW and not _named(name, _REMARK):
            return None
        claims = [_WORDS.read_remark(text) for text in texts]
        marking = [bool(c & (DOWN | UP)) and not c & Claim.NUMBERLESS for c in claims]
        rows = np.array(marking, dtype=bool)[codes]
        others = [text for text, c in zip(texts, claims, strict=True) if Claim.UNKNOWN in c]
        if not rows.any() or any(re.match(r"[<>=≤≥ ]*-?[.,]?\d[\d.,]*$", text) for text in others):
            return None  # with numbers, it holds the results of something else
        keys = [word_key(text) for text, marks in zip(texts, marking, strict=True) if marks]
        upward = all(c & UP for c, marks in zip(claims, marking, strict=True) if marks)
        hinted = _named(name, f"{_REMARK}|{_CENSORED}|{_DETECTED}|range")
        if any(not key.isalpha() for key in keys):  # a sign
            believed = True
        elif any(len(key) > 2 and key not in _AMBIGUOUS for key in keys):
            believed = hinted or self._look_censored(rows, upward)
        elif _named(name, _PERSONAL):
            believed = False
        else:
            believed = hinted or (
                not others and not rows.all() and self._look_censored(rows, upward)
            )
        return (rows, [("remarks", name)]) if believed else None

    def _flags(self, name: str) -> tuple[Bools, list[tuple[str, str]]] | None:
        censored = _named(name, _CENSORED)
        if not (censored or _named(name, _DETECTED)):
            return None
        codes, texts = self.coded(name)
        if not {text.lower() for text in texts} <= _YES | _NO | {""}:
            return None
        marking = _YES if censored else _NO
        rows = np.array([text.lower() in marking for text in texts])[codes]
        if not rows.any() or rows.all():
            return None
        if self._look_censored(rows, upward=False):
            words = [f"{t}={'below' if t.lower() in _NO else 'measured'}" for t in texts if t]
            taught = [("remarks", name), *(("vocabulary", word) for word in words)]
            return rows, [("below", name)] if censored else taught
        return (rows, [("above", name)]) if censored and self._look_censored(rows, True) else None

    def _look_censored(self, rows: Bools, upward: bool) -> bool:
        """Whether these rows' results are mostly blank, or lie at one end as limits do."""
        if 2 * self.blank[rows].sum() > rows.sum():
            return True
        sign = -1 if upward else 1
        marked, others = (sign * self.values[part & ~self.blank] for part in (rows, ~rows))
        if not len(marked) or not len(others):
            return False
        piled = len(np.unique(marked)) < len(marked) and np.median(marked) < np.median(others)
        share = len(np.unique(marked)) / len(marked)
        return bool(marked.max() <= others.min() or (piled and share <= 2 / 3))

    def _numbers(self, name: str) -> Floats:
        codes, texts = self.coded(name)
        found = scan(np.array(texts, dtype=object), _WORDS)
        by_point, by_comma = found.readings
        numbers = np.where(np.isnan(by_point), by_comma, by_point)
        return np.where(found.claims & ~int(Claim.UNIT) == Claim.NUMBER, numbers, np.nan)[codes]

    def _limit_of(self, rows: Bools) -> str:
        """The column that has limits for most of these rows, or "" if none has."""
        named = [name for name in self.own if _named(name, _LIMIT)]
        filled = {name: np.isfinite(self._numbers(name)[rows]).sum() for name in named}
        return max((name for name in named if filled[name]), key=filled.__getitem__, default="")

    def units(self, groups: Sequence[Ints]) -> Iterator[Finding]:
        """A column with several units, or one that puts the limits in a unit of their own."""
        given = list(self.used.get("units", ()))
        holding = [name for name in self.unused if self._holds_units(name)]
        for_results = [n for n in holding if n in self.own and not _named(n, _LIMIT)]
        for_limits = [n for n in holding if _named(n, _LIMIT) and self.used.get("limit")]
        for name in given[:1] or for_results:
            limits = [] if len(given) > 1 else for_limits[:1]
            found = (self._mixture(name, limits, rows) for rows in groups)
            yield from islice(filter(None, found), 1)

    def _mixture(self, name: str, limits: list[str], rows: Ints) -> Finding | None:
        results = self._spellings(name, rows[~self.blank[rows] & self.plain[rows]])
        censored = rows[~self.plain[rows]]
        stated = self._spellings(name, censored)
        every, beside = results | stated, stated or results
        apart = self._spellings(limits[0], censored) if limits else {}
        mend = [("units", column) for column in (name, *limits[: bool(apart)])]
        if len(every) > 1 and not self.used.get("units"):
            return Finding(
                f"Column {name!r} was not used, but it holds {len(every)} units, "
                f"{listed(every.values())}, and the results are compared as they stand.",
                mend,
            )
        if apart and beside and apart.keys() != beside.keys():
            return Finding(
                f"Column {limits[0]!r} was not used, but it gives the limits in "
                f"{listed(apart.values())}, beside results in {listed(beside.values())}.",
                mend,
            )
        return None

    def _holds_units(self, name: str) -> bool:
        texts = [text for text in self.coded(name)[1] if text]
        # The first word, since more may follow, as in "mg/L as N".
        known = [bool(known_unit(text) or known_unit(text.split()[0])) for text in texts[:_FEW]]
        if _named(name, _UNIT):  # which may be a hospital's
            return any(known)
        return all(known) and any("/" in text for text in texts)

    def _spellings(self, name: str, rows: Ints) -> dict[object, str]:
        """One spelling of each unit in these rows."""
        codes, texts = self.coded(name)
        present = [texts[code] for code in np.unique(codes[rows])]
        return {scale_of(text): text for text in present if text}

    def raw_readings(self) -> Iterator[Finding]:
        """A column of detection limits that some measured values lie under."""
        for name in [] if self.used.get("limit") or not self.plain.all() else self.own:
            if _named(name, _DETECTION) and self._flags(name) is None:
                limits = self._numbers(name)
                under = is_under(self.values, limits)
                if under.any() and set(np.unique(limits)) != {0, 1}:
                    yield Finding(
                        f"Column {name!r} was not used, but {self.outcome!r} lies under it in "
                        f"{_rows(under.sum())}, and is read as measured there.",
                        [("limit", name), ("censor", "")],
                    )
                    return

    def analytes(self, groups: Sequence[Ints]) -> Iterator[Finding]:
        """A column that names several analytes, whose results would be pooled."""
        for name in (name for name in self.unused if _named(name, _ANALYTE)):
            codes, texts = self.coded(name)
            for rows in groups:
                own = np.unique(codes[rows[~self.blank[rows]]])
                present = [texts[code] for code in own if texts[code]]
                if len(present) > 1:
                    yield Finding(
                        f"Column {name!r} was not used, but it names {len(present):,} analytes, "
                        f"{listed(present, 3)}, and their results are fitted as one.",
                        [("by", name)],
                    )
                    return
