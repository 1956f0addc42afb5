"""Which columns of a table give the time, and what the clock read in each row."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import UTC
from typing import Literal

import numpy as np
import pandas as pd

from ..errors import InputError
from ..feeder.arrays import IntArray, RealArray
from .exporters import Exporter
from .numbers import NumberColumn
from .options import ProfileFile
from .shapes import tidy
from .sheet import Cells, Sheet, is_text, kind_of
from .stamps import Stamps, days_since_1970, parse_stamps
from .units import find_column
from .zones import DAY, HOUR, MINUTE, Zone, seconds_of, zone_in

Calendar = Literal["dated", "typical year", "times of day", "none"]

_TIME_WORDS = (
    r"(?:start|end|local|unix)?(?:date|time|datetime|stamp|timestamps?)|datum|(?:uhr)?zeit|zeitstempel|zeitpunkt|fecha"
    r"|epoch|unix|utc|von|bis|start|end"
)
_END_WORDS = r"end|ending|ende|bis|to|until|fin|stop|he|endtime|enddate"
_PART_NAMES = {
    "year": r"year|jahr|année|año|anno|yyyy|yr",
    "month": r"month|monat|mois|mes|mese|mo",
    "day": r"day|tag|jour|día|dia|giorno|dy",
    "hour": r"(?:delivery )?(?:hours?|stunde|heure|h?ora|uur|hr|he)(?: (?:ending|beginning|of day|h|utc|cet))?|time h",
    "minute": r"minutes?",
    "period": r"(?:settlement |trading )?(?:period|periode|periodo|interval|quarter|viertelstunde)",
}
_SPREADSHEET_DAYS_TO_1970 = 25569
TYPICAL_YEAR = 2001
TYPICAL_LEAP_YEAR = 2000


@dataclass(frozen=True)
class Clock:
    calendar: Calendar
    wall: IntArray  # seconds since 1970, or since the first midnight where there are no dates
    columns: tuple[int, ...] = ()  # the positions of the columns that give the time, the chief one first
    zone: Zone | None = None  # of the times that have no offset
    offsets: RealArray | None = None
    lengths: IntArray | None = None  # of the rows on the wall clock, where the file gives their ends
    marks_end: bool = False
    counted: bool = False  # rows are numbered within their day, which may have 23 or 25 hours
    date_order: str | None = None


def _words(name: str) -> str:
    return " ".join(re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", name).casefold()))


def _says(name: str, words: str) -> bool:
    return re.search(rf"\b(?:{words})\b", _words(name)) is not None


def _numbers(cells: Cells) -> RealArray:
    if not is_text(cells):
        return np.asarray(cells, float)
    column = NumberColumn(cells)
    return column.values(column.decimal or ".")


def _fill_dates_down(cells: Sequence[str]) -> Sequence[str]:
    """A spreadsheet may give a date only in the first row of its day."""
    if all(cells) or not cells[0] or any(":" in cell for cell in cells):
        return cells
    return pd.Series([cell or None for cell in cells]).ffill().tolist()


def read_clock(sheet: Sheet, options: ProfileFile, exporter: Exporter) -> Clock:
    if options.time is None and exporter.time in sheet.names:
        options = options.replace(time=exporter.time)
    reader = _ClockReader(sheet, options, options.date_order or exporter.date_order)
    clock = reader.read()
    if options.time and clock.calendar == "none":
        raise InputError(f'{sheet.title}: column "{options.time[0]}" holds no times. Write them like 2024-01-31 13:00.')
    if clock.calendar == "none":
        return clock
    stated = [zone_in(sheet.names[position]) for position in clock.columns[:2]]
    zone = clock.zone or next((zone for zone in stated if zone), exporter.zone)
    if exporter.stamps_within_hour and len(np.unique(clock.wall % HOUR)) == 1:
        clock = replace(clock, wall=clock.wall - clock.wall % HOUR)
    if clock.calendar == "dated" and options.typical_year is not False and clock.offsets is None:
        clock = _join_typical_months(clock, least_years=2 if exporter.name or options.typical_year else 3)
    return replace(clock, zone=zone)


def calendar_of(wall: IntArray) -> tuple[IntArray, IntArray, IntArray]:
    """Year, month and day."""
    days = (wall // DAY).astype("datetime64[D]")
    months = days.astype("datetime64[M]")
    count = months.astype(np.int64)
    return count // 12 + 1970, count % 12 + 1, (days - months).astype(np.int64) + 1


def _typical_year(month: IntArray, day: IntArray) -> IntArray:
    return np.full(len(day), TYPICAL_LEAP_YEAR if ((month == 2) & (day == 29)).any() else TYPICAL_YEAR)


def _join_typical_months(clock: Clock, least_years: int) -> Clock:
    """A typical meteorological year runs from January to December, but takes each month from another year."""
    year, month, day = calendar_of(clock.wall - clock.marks_end)
    if len(np.unique(year)) < least_years or ((np.diff(year) != 0) & (np.diff(month) == 0)).any():
        return clock
    shift = days_since_1970(_typical_year(month, day), month, day)[0] - days_since_1970(year, month, day)[0]
    wall = clock.wall + shift * DAY
    return replace(clock, calendar="typical year", wall=wall) if (np.diff(wall) > 0).all() else clock


class _ClockReader:
    def __init__(self, sheet: Sheet, options: ProfileFile, date_order: str | None) -> None:
        self.sheet = sheet
        self.options = options
        self.date_order = date_order
        positions: range | list[int] = range(len(sheet.names))
        if options.time is not None:
            positions = [sheet.names.index(find_column(name, sheet.names, sheet.title)) for name in options.time]
        self.stamps: dict[int, Stamps] = {}
        self.parts: dict[str, int] = {}
        refusals = []
        for position in positions:
            try:
                stamps = self._read_stamps(position)
            except InputError as refusal:
                refusals.append((position, refusal))
                continue
            words = _words(sheet.names[position])
            part = next((part for part, names in _PART_NAMES.items() if re.fullmatch(names, words)), None)
            if stamps:
                self.stamps[position] = stamps
            elif part and not re.search(r"\d", sheet.names[position]):
                self.parts.setdefault(part, position)
        # A second column of times, such as the day of publication, may be as bad as it likes.
        complete = any(each.days is not None and each.seconds is not None for each in self._starts().values())
        if refusals and not complete:
            raise refusals[0][1]

    def _starts(self) -> dict[int, Stamps]:
        return {at: stamps for at, stamps in self.stamps.items() if not _says(self.sheet.names[at], _END_WORDS)}

    def _read_stamps(self, position: int) -> Stamps | None:
        name = self.sheet.names[position]
        cells = self.sheet.columns[position]

        def where(row: int) -> str:
            return self.sheet.where(row, name)

        if isinstance(cells, pd.DatetimeIndex):
            if cells.hasnans:
                raise InputError(f"{where(int(cells.isna().argmax()))}: the time is missing.")
            wall = seconds_of(cells.tz_localize(None).round("s"))
            offsets = (
                None if cells.tz is None else (seconds_of(cells.tz_localize(None)) - seconds_of(cells)).astype(float)
            )
            return Stamps(wall // DAY, wall % DAY if (wall % DAY).any() or cells.tz else None, offsets)
        kinds = [kind_of(cell) for cell in cells[:: len(cells) // 20 + 1]] if is_text(cells) else ["n"]
        words = _words(name).split()
        named = bool(self.options.time) or (
            bool(words) and all(re.fullmatch(f"{_TIME_WORDS}|m?s|local", word) for word in words)
        )
        if kinds.count("t") > kinds.count("n") + kinds.count("x"):
            return parse_stamps(_fill_dates_down(cells), where, self.date_order)
        if kinds.count("x") > len(kinds) / 2:
            if _says(name, _PART_NAMES["hour"]) and re.fullmatch(r"\d\d? ?- ?\d\d?", tidy(cells[0]).strip()):
                return parse_stamps([re.sub(r"\d+", r"\g<0>:00", cell) for cell in cells], where)
            if re.search(r"\d\D+\d" if named else r"\d:\d\d", cells[0]):
                return parse_stamps(cells, where, self.date_order)  # refuses the spelling
        if not named:
            return None
        numbers = _numbers(cells)
        known = numbers[np.isfinite(numbers)]
        if not len(known) or (not 10_000 < np.median(known) < 1e14) or np.abs(known).min() < 1:
            return None
        self._require(position, np.isfinite(numbers), "a date or time")
        return self._read_numeric_stamps(position, numbers)

    def _read_numeric_stamps(self, position: int, numbers: RealArray) -> Stamps | None:
        """Spreadsheet day numbers, digits such as 202401311300, and Unix time."""
        name = self.sheet.names[position]
        middle = np.sort(numbers)[len(numbers) // 2]
        if middle < 80_000:
            self._require(position, (numbers > 10_000) & (numbers < 80_000), "a date or time")
            exact = (numbers - _SPREADSHEET_DAYS_TO_1970) * DAY
            minutes = np.round(exact / MINUTE) * MINUTE  # a day number with four decimals is off by up to 4.3 s
            wall = (minutes if np.abs(minutes - exact).max() < 4.5 else np.round(exact)).astype(np.int64)
            return Stamps(wall // DAY, wall % DAY if (wall % DAY).any() else None)
        if re.fullmatch(r"(?:199|20\d)\d[01]\d[0-3]\d(?:\d\d){0,3}", f"{middle:.0f}"):
            return parse_stamps([f"{number:.0f}" for number in numbers], lambda row: self.sheet.where(row, name))
        seconds = numbers / 1000 if middle > 1e11 else numbers
        if not 3e8 < np.median(seconds) < 4e9:
            return None
        self._require(position, (seconds > 3e8) & (seconds < 4e9), "a date or time")
        wall = np.round(seconds).astype(np.int64)
        return Stamps(wall // DAY, wall % DAY, np.zeros(len(wall)))

    def _require(self, position: int, good: np.ndarray, what: str) -> None:
        if not good.all():
            row = int(good.argmin())
            place = self.sheet.where(row, self.sheet.names[position])
            raise InputError(f'{place}: "{self.sheet.columns[position][row]}" is not {what}.')

    def _part(self, part: str, least: int, most: int) -> IntArray:
        numbers = _numbers(self.sheet.columns[self.parts[part]])
        good = (numbers >= least) & (numbers <= most) & (numbers == np.round(numbers))
        self._require(self.parts[part], good, f"a whole {part} from {least} to {most}")
        return numbers.astype(np.int64)

    def read(self) -> Clock:
        starts = self._starts()
        ends = {at: stamps for at, stamps in self.stamps.items() if at not in starts}
        dates = [at for at, stamps in (*starts.items(), *ends.items()) if stamps.days is not None]
        times = [at for at, stamps in starts.items() if stamps.seconds is not None]
        end_times = [at for at, stamps in ends.items() if stamps.seconds is not None]
        if complete := [at for at in times if at in dates]:
            times, later = self._choose(complete)
            end_times += later
        if not times and not end_times:
            return self._read_parts(dates[0] if dates else None)

        chief = (times or end_times)[0]
        stamps = self.stamps[chief]
        assert stamps.seconds is not None
        days, calendar, date_columns = self._read_days(chief if chief in dates else dates[0] if dates else None)
        if days is None:
            days = _count_days(stamps.seconds)
        end_seconds = self.stamps[end_times[0]].seconds if times and end_times else stamps.end_seconds
        lengths = None if end_seconds is None else (end_seconds - stamps.seconds - 1) % DAY + 1
        if lengths is not None and (lengths == DAY).all():
            lengths = None  # of whole days, which the starts show better
        runs_to_midnight = stamps.seconds.max() == DAY and stamps.seconds.min() > 0
        marks_end = self._marks_end(not times or runs_to_midnight) and lengths is None
        cells = self.sheet.columns[chief]
        zone = cells.tz if isinstance(cells, pd.DatetimeIndex) else zone_in(stamps.label)
        columns = tuple(dict.fromkeys([chief, *date_columns, *self.stamps]))
        order = self.stamps[dates[0]].order if dates else None
        wall = days * DAY + stamps.seconds
        return Clock(calendar, wall, columns, zone, stamps.offsets, lengths, marks_end, date_order=order)

    def _marks_end(self, by_itself: bool) -> bool:
        return by_itself if self.options.stamps is None else self.options.stamps == "end"

    def _choose(self, complete: list[int]) -> tuple[list[int], list[int]]:
        """Of several columns with date and time: the one to go by, and those that give the ends of the rows."""
        if len(complete) == 1:
            return complete, []
        names = self.sheet.names
        stamps = self.stamps
        wall = {at: np.asarray(stamps[at].days) * DAY + np.asarray(stamps[at].seconds) for at in complete}
        moving = [at for at in complete if len(np.unique(wall[at])) > len(wall[at]) / 2] or complete
        with_offsets = [at for at in moving if np.any(stamps[at].offsets)]
        absolute = with_offsets + [at for at in moving if stamps[at].offsets is not None or zone_in(names[at]) is UTC]
        first, *others = sorted(moving, key=lambda at: wall[at][0])
        later = [at for at in others if len(wall[at]) < 2 or np.median(wall[at][:-1] - wall[first][1:]) == 0]
        zones = {str(zone_in(names[at])) for at in moving}
        if absolute and (len(zones) > 1 or not later):
            return absolute[:1], []
        if all(at in later or (wall[at] == wall[first]).all() for at in others):
            return [first], later
        raise InputError(
            f'{self.sheet.title}: both "{names[first]}" and "{names[others[0]]}" hold times. '
            f'Choose with time = "{names[first]}".'
        )

    def _read_days(self, date: int | None) -> tuple[IntArray | None, Calendar, list[int]]:
        if date is not None:
            return self.stamps[date].days, "dated", [date]
        if not {"month", "day"} <= self.parts.keys():
            return None, "times of day", []
        month = self._part("month", 1, 12)
        day = self._part("day", 1, 31)
        year = self._part("year", 1900, 2200) if "year" in self.parts else _typical_year(month, day)
        days, exists = days_since_1970(year, month, day)
        self._require(self.parts["day"], exists, "a day of its month")
        columns = [self.parts[part] for part in ("day", "month", "year") if part in self.parts]
        return days, "dated" if "year" in self.parts else "typical year", columns

    def _read_parts(self, date: int | None) -> Clock:
        """The time where no column spells a time of day: from a date and numbered hours, or from neither."""
        days, calendar, columns = self._read_days(date)
        if days is None:
            return self._read_elapsed_hours()
        order = None if date is None else self.stamps[date].order
        clock = Clock(calendar, days * DAY, (*columns, *self.stamps), date_order=order)
        unnamed = [at for at, name in enumerate(self.sheet.names) if re.fullmatch("time|zeit|uhrzeit", _words(name))]
        if not self.parts.keys() & {"hour", "period"} and (others := [at for at in unnamed if at not in self.stamps]):
            shares = _numbers(self.sheet.columns[others[0]])
            if ((shares >= 0) & (shares <= 1)).all():  # a spreadsheet's time of day
                wall = clock.wall + np.round(shares * DAY / MINUTE).astype(np.int64) * MINUTE
                return replace(clock, wall=wall, columns=(others[0], *clock.columns), marks_end=self._marks_end(False))
            self.parts["hour"] = others[0]
        part = next((part for part in ("hour", "period") if part in self.parts), None)
        if part is None:
            return replace(clock, marks_end=self._marks_end(False))
        position = self.parts[part]
        name = self.sheet.names[self.parts[part]]
        clock = replace(clock, columns=(position, *clock.columns))
        number = self._part(part, 0, 25 if part == "hour" else 1500)
        if part == "hour" and "minute" in self.parts and (minute := self._part("minute", 0, 59)).any():
            within = minute * MINUTE if len(np.unique(minute)) > 1 else 0  # one minute throughout marks the middle
            clock = replace(clock, wall=clock.wall + within)
        if "minute" in self.parts:
            clock = replace(clock, columns=(*clock.columns, self.parts["minute"]))
        step = HOUR if part == "hour" else self._period_length(days, position)
        from_one = number.min() > 0 and (number.max() * step >= DAY or part == "period" or _says(name, _END_WORDS))
        if number.min() > 0 and not from_one and self.options.stamps is None and not _says(name, "beginning"):
            raise InputError(
                f"{self.sheet.where(0, name)}: hour {number[0]} may begin or end at {number[0]}:00. "
                'Set stamps = "start" or "end".'
            )
        counted = self._marks_end(from_one)
        return replace(clock, wall=clock.wall + (number - counted) * step, counted=counted)

    def _period_length(self, days: IntArray, position: int) -> int:
        if self.options.step_minutes:
            return round(self.options.step_minutes * MINUTE)
        most = np.unique(days, return_counts=True)[1].max()
        for per_day in (24, 48, 96, 144, 288, 1440):
            if most in (per_day, per_day * 23 // 24, per_day * 25 // 24):
                return DAY // per_day
        raise InputError(
            f'{self.sheet.title}: column "{self.sheet.names[position]}" does not show how long a period is. '
            "Give the file its step_minutes."
        )

    def _read_elapsed_hours(self) -> Clock:
        """A lone column of hours, from 0 or from 1, says how long the rows are."""
        count = len(self.sheet.rows)
        if "hour" not in self.parts or count < 2:
            return Clock("none", np.arange(count))
        position = self.parts["hour"]
        hours = _numbers(self.sheet.columns[position])
        self._require(position, (hours >= 0) & (hours < 1e6), "an hour")
        seconds = np.round(hours * HOUR / MINUTE).astype(np.int64) * MINUTE
        if "minute" in self.parts:
            seconds += self._part("minute", 0, 59) * MINUTE
        elif seconds[1] == seconds[0]:  # the hour in which each shorter row lies
            return Clock("none", np.arange(count))
        wall = seconds + _count_days(seconds) * DAY if seconds.max() <= DAY else seconds
        return Clock("times of day", wall, (position,), marks_end=self._marks_end(wall[0] == wall[1] - wall[0]))


def _count_days(seconds: IntArray) -> IntArray:
    """Times of day without dates pass midnight where they jump back by half a day or more."""
    return np.r_[0, np.cumsum(np.diff(seconds) <= -DAY // 2)]
