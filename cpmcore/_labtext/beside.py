"""Search the columns beside an outcome for what its own column does not say.

Real exports keep the mark of a non-detect, its sign and its unit in other columns, and a fit that
overlooks them is wrong. A cell alone proves little, since ND is also a state and U an unknown sex.
So a column is judged by its name, by its other cells, and by the results in the rows that it marks.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from itertools import compress, islice
from typing import NamedTuple

import numpy as np

from cpmcore._censoring import MEASURED, is_under
from cpmcore._columns import read as read_column
from cpmcore._errors import listed
from cpmcore._labtext.headings import Heading
from cpmcore._labtext.lexicon import BLANKS, DOWN, FILLERS, UP, Claim, word_key
from cpmcore._labtext.shapes import distinct_texts, scan
from cpmcore._labtext.units import known_unit, scale_of
from cpmcore._labtext.words import Vocabulary
from cpmcore._typing import Array, Bools, Codes, Floats, Ints

_AMBIGUOUS = {"below", "above", "over", "undetermined", "notpresent", "bld", "tnd", "overflow"}
# Marks that the vocabulary lacks. They are believed only with more to go on.
_COMPOUND = re.compile(r"[A-Z*+]{0,2}U[A-Z*+ -]{0,3}")  # such as UB and U*
_PHRASE = re.compile(
    r"(?i)<\s*[a-z]+|.*\b((not|non)[ -]?detect|undetect|(below|under|less than) .*(limit|lo[dq])).*"
)
_NEGATIVE = re.compile(r"(?i)neg(ative)?|absent|non-?reactive|no growth|n\.n\.")
_UNUSUAL = ("x", "*", "left", "censored", "none")  # flags that below= does not take
_YES = {"1", "1.0", "true", "t", "y", "yes", "x", "*", "left", "censored"}
_NO = {"0", "0.0", "false", "f", "n", "no", "none"}
_FEW = 40  # distinct cells, in a column of codes
_WORDS = Vocabulary()

Options = list[tuple[str, str]]  # each with its value, or "" if that is for the user to find


class Finding(NamedTuple):
    """What an unused column holds, and the options that would use it, if any would."""

    sentence: str
    options: Options


class _Marks(NamedTuple):
    rows: Bools
    options: Options
    upward: bool = False


def could_matter(name: str, sample: Sequence[object], outcome: str, own: Sequence[object]) -> bool:
    """Whether a column is worth reading in full, by its name and its first cells. `own` are the
    outcome's."""
    heading = Heading.of(name, outcome)
    if (
        heading.describes
        or heading.names_analytes
        or heading.subject == Heading.of(outcome).subject
    ):
        return True
    numbered = [not isinstance(cell, str) or bool(re.match(r"[-+]?\.?\d", cell)) for cell in sample]
    if not any(numbered):
        return len(set(sample)) <= _FEW
    same = [cell == other for cell, other in compress(zip(sample, own, strict=False), numbered)]
    return 2 * sum(same) > len(same)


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
    limits = list(near.marks()) or near.raw_readings()
    return [*limits, *near.units(groups), *near.analytes(groups)]


def limit_columns(outcome: str, names: Sequence[str]) -> list[str]:
    """Those that may hold the outcome's limits, by their names."""
    own = Heading.of(outcome)
    headings = {name: Heading.of(name, outcome) for name in _describing(outcome, names, names)}
    return [n for n, its in headings.items() if its.may_be("limit", own) and not its.surely("unit")]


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
            if len(some) and could_matter(name, list(map(str, some)), outcome, ()):
                columns[name] = cells
    near = _Neighbours(outcome, values, np.zeros(len(values), np.int8), columns, names, {})
    return [f.sentence + _in_python(outcome, f.options) for f in near.marks(among=blank)]


def _in_python(outcome: str, options: Options) -> str:
    if not options:
        return ""
    words = dict(value.rsplit("=", 1) for option, value in options if option == "vocabulary")
    given = [(option, value) for option, value in options if option != "vocabulary"]
    if given[0][0] != "remarks":
        return f" Pass {', '.join(f'{o}={v!r}' if v else f'{o}=' for o, v in given)}."
    parts = [f"{option}=data[{value!r}]" if value else f"{option}=" for option, value in given]
    parts += [f"vocabulary={words}"] * bool(words)
    return f" Make the outcome with Outcome.parse(data[{outcome!r}], {', '.join(parts)})."


def _describing(outcome: str, some: Iterable[str], names: Sequence[str]) -> list[str]:
    """Those of `some` columns that are not about another one, as zinc_flag is beside zinc."""
    own = Heading.of(outcome)
    headings = {name: Heading.of(name, outcome) for name in names}
    subjects = Counter(its.subject for its in headings.values() if not its.describes)
    del subjects[own.subject], subjects[frozenset()]
    return [
        name
        for name in some
        if subjects[(its := headings[name]).subject] <= (not its.describes)  # itself aside
        and not its.is_elsewhere(own)
    ]


def _rows(count: int) -> str:
    return f"{count:,} row{'' if count == 1 else 's'}"


def _agree(these: Bools, those: Bools) -> bool:
    """Whether two sets of rows are much the same, and not all the rows."""
    return bool((these & those).sum() > 0.8 * (these | those).sum() and not these.all())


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
        self.own = _describing(outcome, self.unused, names) if self.unused else []

    def _is(self, name: str, job: str, surely: bool = False) -> bool:
        heading = Heading.of(name, self.outcome)
        return heading.surely(job) if surely else heading.may_be(job, Heading.of(self.outcome))

    def coded(self, name: str) -> tuple[Ints, list[str]]:
        if name not in self._coded:
            codes, texts = distinct_texts(self.columns[name])
            self._coded[name] = codes, ["" if text.lower() in BLANKS else text for text in texts]
        return self._coded[name]

    def _where(self, name: str, test: Callable[[str], object]) -> Bools:
        codes, texts = self.coded(name)
        return np.array([bool(test(text)) for text in texts], dtype=bool)[codes]

    def _texts(self, name: str, rows: Bools) -> list[str]:
        codes, texts = self.coded(name)
        return list(dict.fromkeys(texts[code] for code in np.unique(codes[rows]) if texts[code]))

    def marks(self, among: Bools | None = None) -> Iterator[Finding]:
        """Columns that mark rows which were read as measured, or as missing."""
        open_rows = self.plain if among is None else among
        found = {n: self._flags(n) or self._remarks(n) or self._twin(n) for n in self.own}
        marking = [(name, marks) for name, marks in found.items() if marks is not None]
        marking.sort(key=lambda pair: (not pair[1].options, -pair[1].rows.sum()))
        for name, (rows, options, upward) in marking:
            if not (rows := rows & open_rows).any():
                continue
            open_rows = open_rows & ~rows
            lost = rows & self.blank
            fate = f"{self.outcome!r} is read as measured there"
            if lost.any():
                fate = f"{lost.sum():,} with no value of {self.outcome!r} would be dropped"
            options = options and options + self._limits_for(rows, upward, options[0][0])
            yield Finding(
                f"Column {name!r} was not used, but it marks {_rows(rows.sum())} as past a limit "
                f"({listed(self._texts(name, rows), 3)}), and {fate}. That biases the fit."
                + f" Make {name!r} the outcome."
                * (not options),
                options,
            )
        yield from self._lone_limits(open_rows & self.blank)

    def _limits_for(self, rows: Bools, upward: bool, option: str) -> Options:
        """What more is needed where these rows hold no number, or only a filler."""
        fillers = [filler for filler in FILLERS if (self.values[rows] == filler).any()]
        found = [("vocabulary", f"{filler}=missing") for filler in fillers if option == "remarks"]
        limit = "upper_limit" if upward else "limit"
        if (fillers or self.blank[rows].any()) and not self.used.get(limit):
            found.append((limit, "" if upward else self._limit_of(rows)))
        return found

    def _remarks(self, name: str) -> _Marks | None:
        """Signs, codes and words."""
        texts, hinted = self.coded(name)[1], self._is(name, "remark")
        if len(texts) > _FEW and not hinted:
            return None
        hinted |= self._is(name, "censored") or self._is(name, "detected")
        claims = {text: _WORDS.read_remark(text) for text in texts}
        others = [text for text in texts if Claim.UNKNOWN in claims[text]]
        if any(re.match(r"[<>=≤≥ ]*-?[.,]?\d[\d.,]*$", text) for text in others):
            return None  # with numbers, it holds results
        sure = self._is(name, "remark", surely=True) or self._is(name, "censored", surely=True)
        taught = [text for text in others if self._is_unlisted_mark(name, text, sure)]
        known = [t for t, c in claims.items() if c & (DOWN | UP) and Claim.NUMBERLESS not in c]
        if not (marking := {*known, *taught}):
            return None
        rows, keys = self._where(name, marking.__contains__), list(map(word_key, known))
        upward = not taught and all(claims[text] & UP for text in known)
        if sure or taught or any(not key.isalpha() for key in keys):  # the last is a sign
            believed = True
        elif any(len(key) > 2 and key not in _AMBIGUOUS for key in keys):
            believed = hinted or self._look_censored(rows, upward)
        else:
            downward = self._where(name, lambda text: text in marking and claims[text] & DOWN)
            one_way = upward or not (rows & ~downward).any()
            foreign = Heading.of(name, self.outcome).describes and not hinted
            believed = one_way and not foreign and (hinted or not others)
            believed = believed and self._look_censored(rows, upward, surely=bool(others))
        words = [("vocabulary", f"{text}=below") for text in taught[:5]]
        return _Marks(rows, [("remarks", name), *words], upward) if believed else None

    def _is_unlisted_mark(self, name: str, text: str, sure: bool) -> bool:
        if sure and _COMPOUND.fullmatch(text):
            return True
        if _PHRASE.fullmatch(text[:300]):
            return self._look_censored(self._where(name, text.__eq__))
        # A negative test may be of anything, unless its rows are just those without a value.
        return bool(_NEGATIVE.fullmatch(text)) and _agree(
            self._where(name, text.__eq__), self.blank
        )

    def _flags(self, name: str) -> _Marks | None:
        """Yes or no, to the question that the column's name asks."""
        censored = self._is(name, "censored")
        if not (censored or self._is(name, "detected")):
            return None
        texts = [text for text in self.coded(name)[1] if text]
        if not {text.lower() for text in texts} <= _YES | _NO:
            return None
        marking = _YES if censored else _NO
        rows = self._where(name, lambda text: text.lower() in marking)
        if not rows.any() or rows.all():
            return None
        upward = censored and not self._look_censored(rows) and self._look_censored(rows, True)
        its_own = Heading.of(name, self.outcome).subject <= Heading.of(self.outcome).subject
        if not (upward or self._look_censored(rows) or (its_own and self._lowness(rows) > 0.5)):
            return None
        side = "above" if upward else "below"
        plain = not self._where(name, lambda text: text.lower() in ("", *_UNUSUAL)).any()
        if censored and plain:
            return _Marks(rows, [(side, name)], upward)
        words = [f"{text}={side if text.lower() in marking else 'measured'}" for text in texts]
        return _Marks(rows, [("remarks", name), *(("vocabulary", w) for w in words)], upward)

    def _twin(self, name: str) -> _Marks | None:
        """The same results as text, with the signs and words that the numbers have lost."""
        codes, texts = self.coded(name)
        marked = scan(np.array(texts, dtype=object), _WORDS).has(DOWN | UP)[codes]
        if not marked.any():
            return None
        numbers = self._numbers(name)
        both = np.isfinite(numbers) & ~self.blank
        same = np.isclose(numbers[both], self.values[both], rtol=1e-6, atol=0)
        return _Marks(marked, []) if len(same) > 1 and same.mean() > 0.9 else None

    def _lone_limits(self, lost: Bools) -> Iterator[Finding]:
        """Some exports mark a non-detect only by giving its limit in place of its value."""
        for name in [name for name in self.own if self._is(name, "limit")] * bool(lost.any()):
            stated = np.isfinite(self._numbers(name))
            if _agree(stated, self.blank) and (stated & lost).any():
                yield Finding(
                    f"Column {name!r} has a limit just where {self.outcome!r} has no value, in "
                    f"{_rows((stated & lost).sum())} that would be dropped. If those are "
                    "non-detects, that biases the fit: write ND there, and pass limit=.",
                    [],
                )
                return

    def _lowness(self, rows: Bools) -> float:
        """The chance that a value in these rows is under one in the others. NaN if either lack."""
        marked, others = (np.sort(self.values[part & ~self.blank]) for part in (rows, ~rows))
        if not len(marked) or not len(others):
            return np.nan
        over = others.searchsorted(marked, "left") + others.searchsorted(marked, "right")
        return float(1 - over.mean() / (2 * len(others)))

    def _look_censored(self, rows: Bools, upward: bool = False, surely: bool = False) -> bool:
        """Whether these rows' results are mostly blank, or lie at one end as limits do. To be
        sure of that, they must also share a few values."""
        if 2 * self.blank[rows].sum() > rows.sum() and not rows.all():
            return True
        lowness, marked = self._lowness(rows), self.values[rows & ~self.blank]
        lowness = 1 - lowness if upward else lowness
        piled = 3 * len(np.unique(marked)) <= 2 * len(marked)
        return lowness > 0.7 if piled else lowness > 0.9 and not surely

    def _numbers(self, name: str) -> Floats:
        codes, texts = self.coded(name)
        found = scan(np.array(texts, dtype=object), _WORDS)
        by_point, by_comma = found.readings
        numbers = np.where(np.isnan(by_point), by_comma, by_point)
        return np.where(found.claims & ~int(Claim.UNIT) == Claim.NUMBER, numbers, np.nan)[codes]

    def _limit_of(self, rows: Bools) -> str:
        """The column that has limits for most of these rows, or "" if none has."""
        named = [name for name in self.own if self._is(name, "limit")]
        filled = {name: np.isfinite(self._numbers(name)[rows]).sum() for name in named}
        return max((name for name in named if filled[name]), key=filled.__getitem__, default="")

    def units(self, groups: Sequence[Ints]) -> Iterator[Finding]:
        """A column with several units, or one that puts the limits in a unit of their own."""
        given = list(self.used.get("units", ()))
        holding = [name for name in self.unused if self._holds_units(name)]
        for_results = [n for n in holding if n in self.own and not self._is(n, "limit")]
        for_limits = [n for n in holding if self._is(n, "limit") and self.used.get("limit")]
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
        if self._is(name, "unit"):  # which may be a hospital's
            return any(known) or any(re.match(r"(?i)deg|°|log|\w{1,4}/", text) for text in texts)
        return all(known) and any(re.search(r"/|^pp[mb]$", text) for text in texts)

    def _spellings(self, name: str, rows: Ints) -> dict[object, str]:
        """One spelling of each unit in these rows."""
        codes, texts = self.coded(name)
        present = [texts[code] for code in np.unique(codes[rows])]
        return {scale_of(text): text for text in present if text.lower() not in ("", "none")}

    def raw_readings(self) -> Iterator[Finding]:
        """A column of detection limits that some measured values lie under."""
        for name in [] if self.used.get("limit") or not self.plain.all() else self.own:
            if self._is(name, "detection limit") and self._flags(name) is None:
                limits = self._numbers(name)
                under = is_under(self.values, limits)
                if under.any() and not under.all() and set(np.unique(limits)) != {0, 1}:
                    yield Finding(
                        f"Column {name!r} was not used, but {self.outcome!r} lies under it in "
                        f"{_rows(under.sum())}, and is read as measured there.",
                        [("limit", name), ("censor", "")],
                    )
                    return

    def analytes(self, groups: Sequence[Ints]) -> Iterator[Finding]:
        """A column that names several analytes, whose results would be pooled."""
        for name in (name for name in self.unused if Heading.of(name).names_analytes):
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
