"""What a column's name hints at. A hint breaks a tie, or lowers the evidence asked of the rows."""

from __future__ import annotations

import re
from functools import lru_cache

# Words that hint wherever they stand, and those that do so only as the whole name.
_HINTS = {
    "undetected": (
        r"(non|not|un|below) ?(detect|quantifi)\w*|(bdl|blo?q|bql)(f[ln])?|(below|lt) l?lo[dq]"
        r"|(lb|ur)d\w+lc",
        r"below|nd|l?lo[dq]",
    ),
    "censored": (r"(left|right)?cens(or\w*)?|cen", r"above"),
    "detected": (r"detect(s|ed|able)?|quantifi(ed|able)|above l?lo[dq]", r"d"),
    "remark": (r"qual|qualifiers?|flags?|remarks?|rmk", r"q|signs?|notes?|comments?|status"),
    "limit": (r"l?lo[dq]|mdl|mrl|pql|detection( \w+)? limit|limit of", r"([dr]l|limit)( units?)?"),
    "unit": (r"units?|uom", r"u"),
    "analyte": (
        r"(lb|pc|is|mb)test(cd)?|paramcd",
        r"analyte|param(eter)?|parm|characteristic|compound|chemical|constituent|determinand|biomarker",
    ),
}
_ANY = re.compile(rf"\b({'|'.join(words for pair in _HINTS.values() for words in pair)})\b")
_IDLE = {"code", "cd", "id", "name", "nm", "text", "value", "va", "result", "is", "reporting"}


@lru_cache(maxsize=1 << 12)
def _words(name: str) -> list[str]:
    name = re.sub(r"[(\[][^)\]]*/.*", "", name)  # a unit, as in "Zinc (mg/dL)"
    words = re.findall(r"[^\W\d_]+|\d+", re.sub(r"(?<=[a-zA-Z])(?=[A-Z][a-z])", " ", name).lower())
    return [word for word in words if word not in _IDLE]


def _beyond(name: str, outcome: str) -> str:
    """The words of a name that are not the outcome's: "cen" of `tcecen`, or of `tce_cen`."""
    if outcome and name.lower().startswith(outcome.lower()) and name.isalpha():
        name = name[len(outcome) :]
    return " ".join(word for word in _words(name) if word not in _words(outcome))


def hints(name: str, role: str, outcome: str = "") -> bool:
    anywhere, alone = _HINTS[role]
    return re.search(rf"\b({anywhere})\b|^({alone})$", _beyond(name, outcome)) is not None


def is_plain(name: str) -> bool:
    """Whether a name hints at nothing, and so may be what another column describes."""
    return not _ANY.search(_beyond(name, ""))


def subject(name: str, outcome: str = "") -> frozenset[str]:
    """What else than the outcome a name is about: zinc, for `zinc_lod`."""
    return frozenset(_ANY.sub(" ", _beyond(name, outcome)).split())
