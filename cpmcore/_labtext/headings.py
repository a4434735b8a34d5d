"""What a column's name says of its job, and of the column that it describes.

`zinc_flag` has the job of a remark and the subject zinc. Some words name a job wherever they
stand. Others do so only with no subject but the outcome: `status` may hold remarks, and
`marital_status` does not.
"""

from __future__ import annotations

import re
from functools import lru_cache
from typing import NamedTuple

# Each job's sure words and its loose ones, as patterns for whole words in lower case.
_JOBS = {
    "remark": (
        r"q(?! \d)|qual|qualifiers?|flags?|remarks?|rmk",
        r"signs?|operator|op|modifier|condition|notes?|comments?|status|range|interp\w*|detection",
    ),
    "censored": (r"(?:left|right)?cens(?:or\w*)?|cen", r"imputed"),
    "nondetect": (
        r"(?:non|not|un|below) ?(?:detect|quantifi)\w*|(?:bdl|blo?q|bql)(?:f[ln])?",
        r"below|under|nd|lt|less than|l?lo[dq]",
    ),
    "detected": (r"detect(?:s|ed|able)?|quantifi(?:ed|able)|above l?lo[dq]", r"detection"),
    "unit": (r"units?|(?:result|conc)units?|uom", r"u"),
    "detection limit": (r"l?lo[dq]|mdl|detection limit|limit of detection", r"dl"),
    "limit": (r"u?l?lo[dq]|limits?|mdl|mrl|pql", r"dl|rl"),
}
_FILLER = (
    r"code|cd|text|txt|value|val|va|results?|conc|concentration|is|of|ind|indicator|lab|raw|"
    r"report(?:ed|ing)|numeric|num|char|type|name|quantitation|method|upper|lower|left|right"
)
_ANY_JOB = "|".join(words for pair in _JOBS.values() for words in pair)
_ANALYTE = re.compile(
    r"(analyte|parameter|param|parm|characteristic|compound|chemical|constituent|determinand|"
    r"biomarker|(lb|pc|is|mb)test|paramcd|(test|target)(?= name))"
    r"( ?(name|nm|code|cd|id|label))?"
)
# Subjects that are seldom the outcome under another name.
_ELSEWHERE = re.compile(
    r"state|sex|gender|country|province|region|race|specimen|matrix|dose|dosing|weight|wt|height|"
    r"age|depth|time|temp|temperature|volume|flow|distance|duration|speed"
)


class Heading(NamedTuple):
    words: str  # in lower case, with a space between them
    subject: frozenset[str]  # those that name no job

    @classmethod
    @lru_cache(maxsize=1 << 16)
    def of(cls, name: str, outcome: str = "") -> Heading:
        if outcome and re.fullmatch(rf"(?i){re.escape(outcome)}[a-z]+", name):  # as in tcecen
            name = f"{outcome} {name[len(outcome) :]}"
        if re.fullmatch(r"(LB|UR)D\w+LC", name):  # NHANES: LBDBPBLC flags LBXBPB
            name = f"{name[:2]}X{name[3:-2]} nondetect"
        if outcome and name.lower() == f"d_{outcome}".lower():  # ProUCL
            name = f"{outcome} detected"
        name = re.sub(r"[(\[][^)\]]*/.*", "", name)  # a unit, as in "Zinc (mg/dL)"
        words = re.findall(r"[a-z]+|\d+", re.sub(r"(?<=[a-zA-Z])(?=[A-Z][a-z])", " ", name).lower())
        text = re.sub(r"^[pr] (?=\d{5}$)", "", " ".join(words))  # USGS: r00618 remarks on p00618
        # CDISC: LBSTRESU is the unit of LBSTRESN, and LBSTRESC is the same result as text.
        text = re.sub(r"^(\w\w(?:or|st)res|aval)(?:[nc]|(u))$", _cdisc, text)
        return cls(text, frozenset(re.sub(rf"\b(?:{_ANY_JOB}|{_FILLER})\b", " ", text).split()))

    def _has(self, words: str) -> bool:
        return re.search(rf"\b(?:{words})\b", self.words) is not None

    def surely(self, job: str) -> bool:
        return self._has(_JOBS[job][0])

    def may_be(self, job: str, outcome: Heading) -> bool:
        return self.surely(job) or (self._has(_JOBS[job][1]) and self.subject <= outcome.subject)

    @property
    def describes(self) -> bool:
        """Whether it has any job, so that its subject is another column."""
        return self._has(_ANY_JOB)

    @property
    def names_analytes(self) -> bool:
        return _ANALYTE.fullmatch(self.words) is not None

    @property
    def is_duration(self) -> bool:
        return self._has(r"\w*time|days|weeks|months|years|surv\w*|follow ?up")

    def is_elsewhere(self, outcome: Heading) -> bool:
        return any(map(_ELSEWHERE.fullmatch, self.subject - outcome.subject))


def _cdisc(found: re.Match[str]) -> str:
    return found[1] + " unit" * bool(found[2])
