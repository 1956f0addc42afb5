"""Dates, times of day and intervals, in their usual spellings."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ..errors import InputError
from ..feeder.arrays import BoolArray, IntArray, RealArray
from .shapes import LONGEST_VALUE, as_lines, group_by_shape
from .zones import ABBREVIATIONS, DAY, HOUR, MINUTE

# How each month begins in English, German, French, Spanish, Italian, Portuguese and Dutch.
_MONTHS = (
    "jan|jän|ene|gen",
    "feb|fév|fev",
    "mar|mär|mrz|maa|mrt",
    "apr|avr|abr",
    "may|mai|mag|mei",
    "jun|juin|giu",
    "jul|juil|lug",
    "aug|aoû|aou|ago",
    "sep|set",
    "oct|okt|ott|out",
    "nov",
    "dec|dez|déc|dic",
)
_MONTH = rf"(?:{'|'.join(_MONTHS)})[^\W\d]*"
_WEEKDAY = r"(?:(?:mo|tu|we|th|fr|sa|su|di|mi|do|so)[a-z]*\.?,? +)?"
_DATES = (
    r"(?P<year>1111)[-/.年] ?(?P<month>11?)[-/.月] ?(?P<day>11?)(?!1)[.日]?",
    r"(?P<first>11?)(?P<mark>[-/.]) ?(?P<second>11?)(?P=mark) ?(?P<last>1111|11)(?!1)\.?",
    rf"(?P<day>11?)(?:\.|st|nd|rd|th)?[-/ ]?(?P<name>{_MONTH})\.?[-/, ]*(?P<year>1111|11)(?![1:])",
    rf"(?P<name>{_MONTH})\.?[-/ ](?P<day>11?)(?:st|nd|rd|th)?[-/, ]+(?P<year>1111|11)(?![1:])",
    rf"(?P<year>1111)[-/ ](?P<name>{_MONTH})[-/ ](?P<day>11?)(?!1)",
    r"(?P<year>1111)(?P<month>11)(?P<day>11)",
)
_HALF = r" ?(?P<half>[ap])\.?m\b\.?"
_CLOCKS = (
    rf"(?P<hour>11?)[:h](?P<minute>11)(?::(?P<sec>11)(?:[.,](?P<tenth>1)1*)?)?(?:{_HALF}| ?uhr| ?h\b)?",
    rf"(?P<hour>11?){_HALF}",
)
_CLOCKS_AFTER_DATE = (
    *_CLOCKS,
    r"(?P<hour>11?)\.(?P<minute>11)(?:\.(?P<sec>11))?",
    r"(?P<hour>11)(?:(?P<minute>11)(?P<sec>11)?)?",
)
_NAMED_ZONE = rf" ?(?:\([a-z]+/[a-z]+\)|\(?(?P<zone>{'|'.join(ABBREVIATIONS)})\b\)?)"
_ZONES = (r" ?(?:utc|gmt)?(?P<sign>[+-])(?P<zone_hour>11?)(?::?(?P<zone_minute>11))?(?![1:./-])", _NAMED_ZONE)
_BETWEEN = re.compile(r" *(?:-|/|to|bis) *")

Fields = dict[str, tuple[int, int]]  # where each part of a time lies in its cell


def _take(patterns: Sequence[str], lead: str, shape: str, at: int, fields: Fields) -> int:
    """Add the fields of the first pattern that fits at `at`, and return where it ends."""
    for pattern in patterns:
        if match := re.compile(lead + pattern, re.IGNORECASE).match(shape, at):
            fields.update({name: match.span(name) for name, text in match.groupdict().items() if text})
            return match.end()
    return at


def _point(shape: str, start: int) -> tuple[Fields, int]:
    fields: Fields = {}
    at = _take(_DATES, _WEEKDAY, shape, start, fields)
    if at > start:
        at = _take(_CLOCKS_AFTER_DATE, r"(?:,? +(?:- )?|[T:_]|(?<=1{8}))", shape, at, fields)
        return fields, _take(_ZONES, "", shape, at, fields) if "hour" in fields else at
    at = _take(_CLOCKS, "", shape, start, fields)
    return fields, _take([_NAMED_ZONE], "", shape, at, fields) if fields else at


@lru_cache(maxsize=4096)
def _layout(shape: str) -> tuple[Fields, Fields] | None:
    """The fields of a time and, for an interval, those of its end."""
    if len(shape) > LONGEST_VALUE or "1" not in shape:
        return None
    stop = len(shape.rstrip())
    start, at = _point(shape, len(shape) - len(shape.lstrip(" '")))
    end: Fields = {}
    if start and (between := _BETWEEN.match(shape, at)):
        end, at = _point(shape, between.end())
        if not end:
            return None
    return (start, end) if start and at == stop else None


def is_stamp(shape: str) -> bool:
    """Whether cells of this shape are dates or times. Bare digits such as 20240131 need a header that says so."""
    return (
        re.search(r"[:/年]|1[-.] ?1+[-.]|[a-z]{2}|1[ht]1", shape, re.IGNORECASE) is not None
        and _layout(shape) is not None
    )


@dataclass(frozen=True)
class Stamps:
    """One column of times."""

    days: IntArray | None = None  # since 1970
    seconds: IntArray | None = None  # since midnight
    offsets: RealArray | None = None  # seconds ahead of UTC; NaN where a cell gives none
    end_seconds: IntArray | None = None  # the time of day at which an interval ends
    order: str | None = None  # of day, month and year, where the spelling leaves it open
    label: str = ""  # names the clock of the whole column, as in "00:00 - 01:00 (CET/CEST)"


def days_since_1970(year: IntArray, month: IntArray, day: IntArray) -> tuple[IntArray, BoolArray]:
    """The day numbers, and which of the dates exist."""
    months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    days = months.astype("datetime64[D]") + (day - 1).astype("timedelta64[D]")
    exists = (year >= 1900) & (year <= 2200) & (month >= 1) & (month <= 12) & (days.astype("datetime64[M]") == months)
    return days.astype(np.int64), exists


class _Parts:
    """The fields of every cell of a column, as numbers; -1 where a cell has no such field."""

    def __init__(self, count: int) -> None:
        self._count = count
        self._fields: dict[str, IntArray] = {}
        self.offsets = np.full(count, np.nan)
        self.marks: set[str] = set()

    def __contains__(self, name: str) -> bool:
        return name in self._fields

    def __getitem__(self, name: str) -> IntArray:
        return self._fields[name] if name in self else np.full(self._count, -1)

    def _set(self, name: str, rows: IntArray, values: IntArray | int) -> None:
        self._fields[name] = self[name]
        self._fields[name][rows] = values

    def fill(self, rows: IntArray, digits: np.ndarray, shape: str, fields: Fields) -> None:
        text = {name: shape[start:stop].lower() for name, (start, stop) in fields.items()}
        for name, (start, stop) in fields.items():
            if text[name][0] == "1":
                self._set(name, rows, digits[:, start:stop] @ 10 ** np.arange(stop - start - 1, -1, -1))
        if "name" in text:
            self._set("month", rows, next(n for n, month in enumerate(_MONTHS, 1) if re.match(month, text["name"])))
        if "half" in text:
            self._set("half", rows, 12 * (text["half"] == "p"))
        if "mark" in text:
            self.marks.add(text["mark"])
        if "zone" in text:
            self.offsets[rows] = ABBREVIATIONS[text["zone"]] * HOUR
        if "sign" in text:
            size = self["zone_hour"][rows] * HOUR + self["zone_minute"][rows].clip(0) * MINUTE
            self.offsets[rows] = size if text["sign"] == "+" else -size

    def seconds(self) -> tuple[IntArray, BoolArray]:
        hour, minute, second = (self[name].clip(0) for name in ("hour", "minute", "sec"))
        half = self["half"]
        seconds = np.where(half < 0, hour, hour % 12 + half) * HOUR + minute * MINUTE + second + (self["tenth"] >= 5)
        return seconds, (seconds <= DAY) & (minute < 60) & (second < 60) & ((half < 0) | (hour <= 12))

    def days(self, order: str) -> tuple[IntArray, BoolArray]:
        open_order = dict(zip(order, (self["first"], self["second"], self["last"]), strict=True))
        year, month, day = (np.maximum(self[name], open_order[name[0]]) for name in ("year", "month", "day"))
        year = np.where((year >= 0) & (year < 100), year + np.where(year < 69, 2000, 1900), year)
        return days_since_1970(year, month, day)

    def orders(self) -> list[str]:
        """The orders of day, month and year in which people write such dates."""
        if self.marks <= {"."}:
            return ["dmy"]
        return ["dmy", "mdy", "ymd"] if "-" in self.marks and self["last"].max() < 100 else ["dmy", "mdy"]


def parse_stamps(
    cells: Sequence[str], where: Callable[[int], str], order: str | None = None, usual_order: str | None = None
) -> Stamps:
    """Read a column of times. `where` names the place of a cell for an error.

    `usual_order`, that of the file's maker, holds only where the dates leave it open: a spreadsheet may respell them.
    """

    def refuse(good: BoolArray, reason: str) -> None:
        if not good.all():
            row = int(good.argmin())
            cell = cells[row].strip()
            raise InputError(f'{where(row)}: "{cell:.60}" {reason}' if cell else f"{where(row)}: the time is missing.")

    lines = as_lines(cells)
    shapes, codes = group_by_shape(lines)
    layouts = [_layout(shape) for shape in shapes]
    refuse(
        np.array([bool(layout) for layout in layouts])[codes], "is not a date or time. Write it like 2024-01-31 13:00."
    )
    characters = np.frombuffer(lines.encode("ascii", "replace"), np.uint8) - np.uint8(ord("0"))
    widths = np.array([len(shape) + 1 for shape in shapes])[codes]
    line_starts = np.cumsum(widths) - widths
    start = _Parts(len(cells))
    end = _Parts(len(cells))
    by_shape = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    for shape, layout, rows in zip(shapes, layouts, by_shape, strict=True):
        assert layout is not None
        digits = np.lib.stride_tricks.sliding_window_view(characters, len(shape))[line_starts[rows]]
        start.fill(rows, digits, shape, layout[0])
        end.fill(rows, digits, shape, layout[1])

    seconds, exists = start.seconds()
    refuse(exists, "is no time of day.")
    offsets = None if np.isnan(start.offsets).all() else start.offsets
    end_seconds = end.seconds()[0] if "hour" in end and (end["hour"] >= 0).all() else None
    if offsets is not None and (offsets <= 0).all() and len(np.unique(offsets)) > 2:
        # in "2024-01-31 13:00-14:00" no offset is meant
        end_seconds = (-start.offsets).astype(np.int64)
        offsets = None
    if offsets is not None:
        refuse(~(np.abs(offsets) > 14 * HOUR), "has an offset from UTC that no zone has.")
    named = re.search(r"\([a-z/]+\)", cells[0], re.IGNORECASE)
    label = named[0] if named and offsets is None else ""
    if "day" not in start and "first" not in start:
        return Stamps(None, seconds, offsets, end_seconds, label=label)

    readings = {each: start.days(each) for each in ([order] if order else start.orders())}
    most = max(exists.sum() for _, exists in readings.values())
    fitting = {each: days for each, (days, exists) in readings.items() if exists.sum() == most}
    settled = _unbroken_order(fitting) if len(fitting) > 1 else None
    settled = settled or (usual_order if usual_order in fitting else None)
    order = settled or next(iter(fitting))
    refuse(readings[order][1], f'is not a date in the order "{order}".' if "first" in start else "is not a date.")
    if not settled:
        choices = " or ".join(f'"{each}"' for each in fitting)
        agree = np.ptp(list(fitting.values()), axis=0) == 0
        refuse(agree, f"is ambiguous: the day or the month may come first. Set date_order = {choices}.")
    of_day = seconds if "hour" in start else None
    return Stamps(fitting[order], of_day, offsets, end_seconds, order if "first" in start else None, label)


def _unbroken_order(readings: dict[str, IntArray]) -> str | None:
    """The only order in which the rows run on from one day to the next.

    With one row a date this shows nothing, as the firsts of the months read as days too.
    """
    unbroken = []
    for order, days in readings.items():
        distinct = np.unique(days)
        if 1 < len(distinct) < len(days) and (np.diff(distinct) == 1).all():
            unbroken.append(order)
    return unbroken[0] if len(unbroken) == 1 else None
