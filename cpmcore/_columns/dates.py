"""Dates from text, and as decimal years."""

from __future__ import annotations

import itertools
import re
from contextlib import suppress
from datetime import datetime
from functools import lru_cache

import numpy as np

from cpmcore._errors import DataWarning, InputError, listed, warn
from cpmcore._typing import Array, Floats

MOMENT = np.dtype("datetime64[us]")

# Formats of a date whose parts have been set apart by spaces.
_NAMED = ("%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y")
_CERTAIN = ("%Y %m %d", "%Y %b %d", "%Y %B %d", *_NAMED)
ORDERS = {
    "dmy": (*_CERTAIN, "%d %m %Y", "%d %m %y", "%d %b %y", "%d %B %y", "%b %d %y"),
    "mdy": (*_CERTAIN, "%m %d %Y", "%m %d %y", "%d %b %y", "%d %B %y", "%b %d %y"),
    "ymd": (*_CERTAIN, "%y %m %d", "%y %b %d"),
}
_ISO = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d(\.\d{1,6})?)?)?", re.ASCII)
_TIME = re.compile(
    r"[ T:,]+(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))? ?([ap]m)? ?(?:Z|UTC|[-+]\d\d(?::?\d\d)?)?$",
    re.ASCII | re.IGNORECASE,
)


def decimal_years(dates: Array) -> Floats:
    """The year, plus the share of it that has passed: 2021-07-02 12:00 is 2021.5."""
    years = dates.astype("datetime64[Y]")
    start, stop = years.astype(MOMENT), (years + np.timedelta64(1, "Y")).astype(MOMENT)
    return 1970 + years.astype(np.int64) + (dates - start) / (stop - start)


def is_date(text: str) -> bool:
    """Whether a text is a date under some order of day, month and year."""
    return any(_moment(text, order) is not None for order in ORDERS)


def day_order(texts: list[str]) -> str | None:
    """Of texts that are all dates: "dmy" or "mdy", if only that order reads them."""
    for text in itertools.filterfalse(_ISO.match, texts):
        for order, other in (("dmy", "mdy"), ("mdy", "dmy")):
            if _moment(text, other) is None:
                return order
    return None


def parse_dates(texts: list[str], name: str, order: str | None) -> Array:
    """One order of day, month and year must read all the texts, and no other read them apart."""
    if all(map(_ISO.fullmatch, texts)):
        with suppress(ValueError):
            return np.array(texts, MOMENT)
    orders = ["dmy", "mdy"] if order is None else [order]
    readings = [[_moment(text, one) for text in texts] for one in orders]
    fitting = [reading for reading in readings if None not in reading]
    if not fitting:
        best = min(readings, key=lambda reading: reading.count(None))
        odd = [text for text, moment in zip(texts, best, strict=True) if moment is None]
        raise InputError(
            f"{name} has {listed(odd, 3)}, which is not a date written like the rest. "
            "Write dates as 2021-07-02."
        )
    if doubtful := [t for t, a, b in zip(texts, fitting[0], fitting[-1], strict=True) if a != b]:
        raise InputError(
            f"{name} has dates such as {doubtful[0]!r}, whose day and month could be either way "
            "round. Give the order, as in decimal_year(date, 'dmy') or 'mdy', or write dates as "
            "2021-07-02."
        )
    if short := [text for text in texts if not re.search(r"\d{4}", _TIME.sub("", text))]:
        warn(
            f"{name} has years of two digits, as in {short[0]!r}, which is read as "
            f"{str(fitting[0][texts.index(short[0])])[:10]}. They are taken as 1969 to 2068.",
            DataWarning,
        )
    return np.array(fitting[0], MOMENT)


def _moment(text: str, order: str) -> np.datetime64 | None:
    text, seconds = text.strip(), 0.0
    if time := _TIME.search(text):
        hour, minute, second = int(time[1]), int(time[2]), float((time[3] or "0").replace(",", "."))
        if hour > (12 if time[4] else 24) or minute > 59 or second > 60:
            return None
        if time[4]:
            hour = hour % 12 + 12 * (time[4].lower() == "pm")
        text, seconds = text[: time.start()], 3600 * hour + 60 * minute + second
    day = _day(text, order)
    return None if day is None else np.datetime64(day) + np.timedelta64(round(1e6 * seconds), "us")


@lru_cache(maxsize=4096)
def _day(text: str, order: str) -> datetime | None:
    text = re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1 \2 \3", text)
    parts = re.findall(r"\d+|[A-Za-z]+", text)
    if len(parts) == 3 and re.fullmatch(r"[\w\s/.,-]+", text):
        for form in ORDERS[order]:
            with suppress(ValueError):
                return datetime.strptime(" ".join(parts), form)
    return None
