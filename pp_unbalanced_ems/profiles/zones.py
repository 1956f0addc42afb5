"""Time zones. Times are whole seconds since 1970, on the wall clock or, as instants, in UTC."""

import re
import zoneinfo
from datetime import UTC, timedelta, timezone, tzinfo

import numpy as np
import pandas as pd

from ..feeder.arrays import BoolArray, IntArray

Zone = str | tzinfo  # pandas is much quicker with a zone's name than with its object

MINUTE = 60
HOUR = 3600
DAY = 86400
NO_TIME = np.iinfo(np.int64).min

CENTRAL_EUROPE = "Europe/Berlin"
# These change their clocks at the same instant, so the hour that a file skips or repeats tells them apart.
EUROPEAN_ZONES = (CENTRAL_EUROPE, "Europe/London", "Europe/Athens")
_COMMON_ZONES = (
    *EUROPEAN_ZONES,
    *(f"America/{city}" for city in ("New_York", "Chicago", "Denver", "Los_Angeles", "Anchorage", "Halifax")),
    *("America/St_Johns", "America/Santiago", "Australia/Sydney", "Australia/Adelaide", "Pacific/Auckland"),
)
# Hours ahead of UTC. CST, IST and the like are left out, since each names several zones.
ABBREVIATIONS = {
    **{"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2, "mez": 1, "mesz": 2},
    **{"eet": 2, "eest": 3, "est": -5, "edt": -4, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7},
    **{"aest": 10, "aedt": 11, "jst": 9},
}
_HEADER_ZONES = {
    "cet|cest|mez|mesz": CENTRAL_EUROPE,
    "wet|gmt bst": "Europe/London",
    "eet|eest": "Europe/Athens",
    "ept": "America/New_York",
}
_OFFSET = r"([+-])(\d\d?)(?::?([0-5]\d))?"


def fixed(offset_seconds: float) -> Zone:
    return timezone(timedelta(seconds=int(offset_seconds))) if offset_seconds else UTC


def parse_zone(text: str) -> Zone | None:
    """The zone that a study names, or None if there is no such zone."""
    text = text.strip()
    if text.upper() in ("UTC", "GMT", "Z"):
        return UTC
    if match := re.fullmatch(rf"(?:UTC|GMT)? ?{_OFFSET}", text, re.IGNORECASE):
        seconds = int(match[2]) * HOUR + int(match[3] or 0) * MINUTE
        return fixed(seconds if match[1] == "+" else -seconds) if seconds <= 14 * HOUR else None
    if text in _COMMON_ZONES:
        return text
    names = zoneinfo.available_timezones() - {"localtime", "Factory"}
    return next((name for name in names if name.casefold() == text.casefold()), None)


def zone_in(header: str) -> Zone | None:
    """The zone in a header such as "MTU (CET/CEST)", "time(UTC)" or "Date (GMT+1)"."""
    if match := re.search(rf"(?:UTC|GMT) ?{_OFFSET}", header, re.IGNORECASE):
        return parse_zone(match[0])
    if (match := re.search(r"[A-Z][a-z]+/[A-Z][A-Za-z_]+", header)) and (zone := parse_zone(match[0])):
        return zone
    words = " ".join(re.findall(r"^(?:gmt|utc)(?=interval|time|date)|[a-z]+", header.casefold()))
    for pattern, name in _HEADER_ZONES.items():
        if re.search(rf"\b(?:{pattern})\b", words):
            return name
    known = [word for word in words.split() if word in ABBREVIATIONS and word not in ("z", "west")]
    return fixed(ABBREVIATIONS[known[0]] * HOUR) if len(known) == 1 else None


def as_index(instants: IntArray, zone: Zone | None) -> pd.DatetimeIndex:
    index = pd.DatetimeIndex(instants.astype("datetime64[s]"))
    return index if zone is None else index.tz_localize(UTC).tz_convert(zone)


def seconds_of(index: pd.DatetimeIndex) -> IntArray:
    """The instants of times with a zone, the wall clock of those without."""
    return index.values.astype("datetime64[s]").astype(np.int64)


def to_wall(instants: IntArray, zone: Zone | None) -> IntArray:
    return instants if zone is None else seconds_of(as_index(instants, zone).tz_localize(None))


def to_instants(wall: IntArray, zone: Zone | None, first: BoolArray | None = None) -> IntArray:
    """`NO_TIME` where the clock skips a time. A time that it repeats is the earlier one where `first` is true."""
    if zone is None:
        return wall
    first = np.ones(len(wall), bool) if first is None else first
    return seconds_of(as_index(wall, None).tz_localize(zone, ambiguous=first, nonexistent="NaT"))


def standard_offset(zone: Zone | None, instant: int) -> int:
    """The zone's offset outside summer time, in seconds."""
    through_year = instant + np.arange(4) * 91 * DAY
    return int((to_wall(through_year, zone) - through_year).min())


def zone_with(instants: IntArray, offsets: IntArray) -> Zone | None:
    """A zone whose clock has these offsets at these instants."""
    changes = np.flatnonzero(np.diff(offsets))
    if not len(changes):
        return fixed(offsets[0])
    probes = np.r_[0, changes, changes + 1, -1]
    wall = instants[probes] + offsets[probes]
    return next((zone for zone in _COMMON_ZONES if (to_wall(instants[probes], zone) == wall).all()), None)


def show(instant: int, zone: Zone | None) -> str:
    """A time as messages show it, and as `start` and `end` take it."""
    time = as_index(np.array([instant]), zone)[0]
    return f"{time:%Y-%m-%d %H:%M:%S}".removesuffix(":00")
