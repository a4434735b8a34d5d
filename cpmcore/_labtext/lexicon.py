"""The words that laboratories use, and what each claims about a result."""

from __future__ import annotations

import re
from collections.abc import Mapping
from enum import IntFlag, auto

from cpmcore._labtext.numerals import plain


class Claim(IntFlag):
    """What one part of a result says. A row's claims are those of its text and its remark."""

    NOTHING = 0
    NUMBER = auto()
    LESS = auto()
    AT_MOST = auto()
    GREATER = auto()
    AT_LEAST = auto()
    EQUAL = auto()
    UNDETECTED = auto()
    UNQUANTIFIED = auto()
    OVER_RANGE = auto()
    DETECTED = auto()
    NOTED = auto()  # a qualifier that leaves the number as it is, such as "estimated"
    VOID = auto()  # a result to leave out
    READING = auto()  # a number beside this word is a rough reading, and not the limit
    NUMBERLESS = auto()  # beside a number, this code means something else
    NO_CYCLE = auto()  # a PCR that never crossed its threshold
    TITRE = auto()  # the number is the 40 of 1:40
    LONE_U = auto()  # the U of "20 U", which is a flag or a unit
    UNIT = auto()
    UNKNOWN = auto()


DOWN = Claim.LESS | Claim.AT_MOST | Claim.UNDETECTED | Claim.UNQUANTIFIED
UP = Claim.GREATER | Claim.AT_LEAST | Claim.OVER_RANGE


def word_key(text: str) -> str:
    """A word without its case, spacing and punctuation: "N.D." and "n d" are both "nd"."""
    # Points and hyphens go only after a letter, since elsewhere they may belong to a number.
    word = "".join(plain(text).lower().split())
    word = re.sub(r"(?<=[a-z])(\.|[-_](?=[a-z]))", "", word)
    return re.sub(r"[()\[\];:]|,(?!\d)", "", word) or word


def _table(entries: Mapping[Claim, str]) -> dict[str, Claim]:
    return {word_key(word): claim for claim, words in entries.items() for word in words.split(",")}


def _phrases(sides: str, limits: str) -> str:
    return ",".join(side + limit for side in sides.split(",") for limit in limits.split(","))


_UNDER, _OVER = "<, below, below the, less than", ">, above, above the, greater than"
_DETECTION = "LOD, LLOD, LLD, LDL, DL, MDL, RL, detection, detection limit, limit of detection"
_REPORTING = (
    "reporting limit, reporting level, method detection limit, method reporting limit, MRL, LRL, "
    "LOR, limit of reporting, "
    "IDL, instrument detection limit, sample-specific detect limit, system detection limit, "
    "daily detection limit, long-term blank-basd dt limit, lower limit of detection, "
    "lower detection limit"
)
_CURVE = "fit curve range, detection range, standard range, curve range, curve, operating range"
_QUANTITATION = (
    "LOQ, LLOQ, LLQ, QL, quantitation limit, quantification limit, "
    "limit of quantitation, limit of quantification"
)
_UPPER = "ULOQ, ULQ, UDL, ULOD, range, upper limit, upper limit of quantitation"

BLANKS = frozenset(("", ".", "na", "n/a", "#n/a", "<na>", "nan", "null", "missing"))
# Numbers that stand where there is no value.
FILLERS = (0, -99, -777, -888, -999, -7777, -8888, -9999, -99999, -999999)
NO_ANSWER = re.compile(r"(?i)(don.?t|do not) know|refused|missing|unknown|not appl|no answer")
SIGNS = _table(
    {
        Claim.LESS: "<, less than, below, LT",
        Claim.AT_MOST: "<=, =<, ≤, </=, < or =, LE",
        Claim.GREATER: ">, greater than, more than, above, GT",
        Claim.AT_LEAST: ">=, =>, ≥, >/=, > or =, GE",
        Claim.EQUAL: "=, ==, EQ",
        Claim.NOTED: "~, ≈, ∼, *",
    }
)
# These need a number beside them: alone, a U may as well stand for "unknown".
FLAGS = _table(
    {
        Claim.UNDETECTED: "U, UJ",
        Claim.NOTED: "J, E, est, estimated",
        Claim.DETECTED: "detected, detect, detected and quantified",
    }
)
# These stand only in a column of remarks.
REMARKS = _table(
    {
        Claim.NOTED: "A, V, S, D, J+, J-, "  # an average, contaminated, most probable, diluted
        "value decensored, value affected by contamination, systematic contamination, "  # WQX
        "high moisture, reported in raw data (attached), "
        "in detection range, in range, within range, quantified, measured, OK, pass, valid, amp",
        Claim.UNQUANTIFIED | Claim.NUMBERLESS: "M",  # USGS: present, but not quantified
    }
)
WORDS = _table(
    {
        Claim.UNDETECTED: "ND, BDL, BLD, BLOD, TND, not detected, target not detected, "
        "none detected, non-detect, non-detected, not detectable, non-detectable, undetected, "
        "undetectable, OOR <, < OOR, below range," + _phrases(_UNDER, _DETECTION),
        Claim.UNDETECTED | Claim.AT_MOST: _phrases("<=, ≤", _DETECTION),
        Claim.UNQUANTIFIED: "BLQ, BLOQ, BQL, BLLOQ," + _phrases(_UNDER, _QUANTITATION),
        Claim.UNQUANTIFIED | Claim.AT_MOST: _phrases("<=, ≤", _QUANTITATION),
        Claim.OVER_RANGE: "ALQ, ALOQ, AQL, TNTC, too numerous to count, OOR >, > OOR, over range,"
        + _phrases(_OVER, _UPPER),
        Claim.OVER_RANGE | Claim.AT_LEAST: _phrases(">=, ≥", _UPPER),
        Claim.DETECTED | Claim.UNQUANTIFIED: "DNQ, detected not quantified, "
        "detected but not quantified, detected not quantifiable, detected but not quantifiable,"
        + _phrases("detected <, detected below", _QUANTITATION)
        + ", <LOQ detected, <LLOQ detected",
    }
)
WORDS |= _table(  # WQX's detection conditions, and CDISC's and plate readers' words
    {
        Claim.UNDETECTED: "<ND, <BDL, *non-detect, not present, no peak, N/F, N/D",
        Claim.UNDETECTED | Claim.READING: "<min, not detected at detection limit, "
        "not detected at reporting limit," + _phrases(_UNDER, f"{_REPORTING}, {_CURVE}"),
        Claim.UNQUANTIFIED: "<BLQ, <BLOQ, <BQL, NQ, not quantifiable, < titer min",
        Claim.UNQUANTIFIED | Claim.READING: "present below quantification limit, *present <QL,"
        + _phrases(_UNDER, "PQL, lower limit of quantitation, lower limit of quantification"),
        Claim.OVER_RANGE: ">ALQ, >ALOQ, >AQL, OVRFLW, overflow, OVER, #SAT, > titer max",
        Claim.OVER_RANGE | Claim.READING: ">max, present above quantification limit, *present >QL,"
        + _phrases(_OVER, f"{_CURVE}, quantification limit, upper limit of quantification"),
        Claim.OVER_RANGE | Claim.NO_CYCLE: "undetermined, undet, no Ct, no Cq, no amp, "
        "no amplification",
        Claim.DETECTED | Claim.UNQUANTIFIED: "between inst detect and quant limit",
        Claim.VOID: "not reported, *not reported, not reportable, not done, not analyzed, "
        "not analysed, no sample, QNS, unable to measure",
    }
)
MEANINGS = {
    "below": Claim.UNDETECTED,
    "above": Claim.OVER_RANGE,
    "between": Claim.DETECTED | Claim.UNQUANTIFIED,
    "measured": Claim.NOTED,
    "missing": Claim.VOID,
    "unit": Claim.UNIT,
}
