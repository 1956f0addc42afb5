"""A header that names the times of a day: 00:00, 00:30, ... or HE01, HE02, ..."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..errors import InputError
from .shapes import shape_of
from .stamps import is_stamp, parse_stamps
from .zones import DAY

_MOST_CELLS = 1600
_FEWEST_TIMES = 4
_PER_DAY = (24, 48, 96, 144, 288)
_UNIT = r"(?P<unit>\b[kmg]?wh?(?![a-z])|[\[(][^\[\]()]+[\])])"
_NUMBERED = (
    r"(?P<word>(?:h|he|hr|hh|hour(?:[ _]?ending)?|stunde|hora|heure|period|interval|p|q|t)?)[ _]?"
    r"(?P<number>\d{1,3})(?:\.0)?h?[ _]?(?P<again>dst|[abx*])?"
)


@dataclass(frozen=True)
class DayHeader:
    positions: list[int]
    name: str  # of the column that the labels make: "time", "hour", "hour ending" or "period"
    labels: list[str]
    spare: list[bool]  # the columns that only a day of 25 hours fills
    unit: str = ""
    bare_numbers: bool = False  # which might as well name houses


def read_day_header(names: Sequence[str]) -> DayHeader | None:
    if not _FEWEST_TIMES < len(names) <= _MOST_CELLS:
        return None
    plain = {at: name for at, name in enumerate(names) if re.search(r"\d", name)}
    if len(plain) < _FEWEST_TIMES:
        return None
    units = {}
    for at, name in plain.items():
        unit = re.search(_UNIT, name, re.IGNORECASE)
        units[at] = unit[0].strip("[]()") if unit else ""
        plain[at] = re.sub(_UNIT, "", name, flags=re.IGNORECASE).strip(" _'")
    return _clock_times(plain, units) or _numbered(plain, units)


def _clock_times(names: dict[int, str], units: dict[int, str]) -> DayHeader | None:
    # A spreadsheet gives 24:00 as the midnight of its second day.
    names = {at: re.sub(r"^1900-01-01 00:00:00$|^1 day, 0:00:00$", "24:00", name) for at, name in names.items()}
    labels = {at: name for at, name in names.items() if re.match(r"\d\d?(?:[:h]\d| ?[ap]m)", name, re.IGNORECASE)}
    labels = {at: name for at, name in labels.items() if is_stamp(shape_of(name))}
    if len(labels) < _FEWEST_TIMES or len({units[at] for at in labels}) > 1:
        return None
    texts = list(labels.values())
    try:
        stamps = parse_stamps(texts, str)
    except InputError:
        return None
    assert stamps.seconds is not None
    seconds = stamps.seconds.tolist()
    if seconds[-1] == 0 and stamps.end_seconds is None:  # after 23:30 it can only end the row's day
        texts[-1] = "24:00"
        seconds[-1] = DAY
    spare = [second in seconds[:slot] for slot, second in enumerate(seconds)]
    if (np.diff(np.array(seconds)[~np.array(spare)]) <= 0).any():
        return None
    return DayHeader(list(labels), "time", texts, spare, units[next(iter(labels))])


def _numbered(names: dict[int, str], units: dict[int, str]) -> DayHeader | None:
    matches = {at: re.fullmatch(_NUMBERED, name, re.IGNORECASE) for at, name in names.items()}
    labels = {at: match for at, match in matches.items() if match}
    numbers = [int(match["number"]) for match in labels.values()]
    distinct = list(dict.fromkeys(numbers))
    per_day = next((count for count in _PER_DAY if len(distinct) in (count, count * 25 // 24)), None)
    if per_day is None or distinct[0] > 1 or distinct != list(range(distinct[0], distinct[0] + len(distinct))):
        return None
    words = {(match["word"].casefold(), units[at]) for at, match in labels.items()}
    if len(words) > 1 or len(numbers) > per_day * 25 // 24:
        return None
    word, unit = words.pop()
    spare = [number in numbers[:slot] or number - distinct[0] >= per_day for slot, number in enumerate(numbers)]
    name = "period" if per_day > 24 else "hour ending" if distinct[0] else "hour"
    return DayHeader(list(labels), name, [str(number) for number in numbers], spare, unit, word in ("", "p", "q", "t"))
