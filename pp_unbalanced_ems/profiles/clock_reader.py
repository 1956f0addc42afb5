"""Which columns of a table give the time."""

import re
from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC

import numpy as np
import pandas as pd

from ..errors import InputError
from ..feeder.arrays import IntArray, RealArray
from .clock import Calendar, Clock, join_typical_months, typical_year_of
from .exporters import Exporter, column_like
from .numbers import NumberColumn
from .options import ProfileFile
from .shapes import tidy
from .sheet import Cells, Sheet, is_text, kind_of
from .stamps import Stamps, days_since_1970, parse_stamps
from .time_names import END_WORDS, PART_NAMES, TIME_WORDS, says, words_of
from .units import find_column
from .zones import DAY, HOUR, MINUTE, Zone, seconds_of, zone_in, zone_with

_SPREADSHEET_DAYS_TO_1970 = 25569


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
    chosen = column_like(exporter.time, sheet.names) if exporter.time else None
    if options.time is None and chosen:
        options = options.replace(time=chosen)
    if options.stamps is None and exporter.stamps:
        options = options.replace(stamps=exporter.stamps)
    reader = _ClockReader(sheet, options, exporter)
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
        clock = join_typical_months(clock, least_years=2 if exporter.name or options.typical_year else 3)
    flag = column_like("dstflag|repeated?hourflag", sheet.names)
    if flag:
        marks = sheet.columns[sheet.names.index(flag)]
        repeated = np.array([str(mark).strip().casefold() in ("y", "true", "1.0") for mark in marks])
        # Elsewhere such a flag is set all summer.
        if repeated.any() and len(np.unique(clock.wall[repeated] % DAY // HOUR)) == 1:
            clock = replace(clock, repeated=repeated)
    in_utc = zone is UTC or (clock.offsets is not None and not clock.offsets.any())
    return replace(clock, zone=zone, local_zone=reader.local_zone(clock) if in_utc else None)


class _ClockReader:
    def __init__(self, sheet: Sheet, options: ProfileFile, exporter: Exporter) -> None:
        self.sheet = sheet
        self.options = options
        self.exporter = exporter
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
            words = words_of(sheet.names[position])
            part = next((part for part, names in PART_NAMES.items() if re.fullmatch(names, words)), None)
            if stamps:
                self.stamps[position] = stamps
            elif part and not re.search(r"\d", sheet.names[position]):
                self.parts.setdefault(part, position)
        # A second column of times, such as the day of publication, may be as bad as it likes.
        complete = any(each.days is not None and each.seconds is not None for each in self._starts().values())
        if refusals and not complete:
            raise refusals[0][1]

    def _starts(self) -> dict[int, Stamps]:
        return {at: stamps for at, stamps in self.stamps.items() if not says(self.sheet.names[at], END_WORDS)}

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
        words = words_of(name).split()
        named = bool(self.options.time) or (
            bool(words) and all(re.fullmatch(f"{TIME_WORDS}|m?s|local", word) for word in words)
        )
        if kinds.count("t") > kinds.count("n") + kinds.count("x"):
            return parse_stamps(_fill_dates_down(cells), where, self.options.date_order, self.exporter.date_order)
        if kinds.count("x") > len(kinds) / 2:
            if says(name, PART_NAMES["hour"]) and re.fullmatch(r"\d\d? ?- ?\d\d?", tidy(cells[0]).strip()):
                return parse_stamps([re.sub(r"\d+", r"\g<0>:00", cell) for cell in cells], where)
            if re.search(r"\d\D+\d" if named else r"\d:\d\d", cells[0]):
                return parse_stamps(cells, where, self.options.date_order)  # refuses the spelling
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

    def local_zone(self, clock: Clock) -> Zone | None:
        """The zone of a second column of times that changes its clock, beside those of `clock`, which are in UTC."""
        for stamps in self._starts().values():
            if stamps.seconds is not None and stamps.offsets is None:
                offsets = (stamps.seconds - clock.wall + 11 * HOUR) % DAY - 11 * HOUR
                if np.ptp(offsets) == HOUR:
                    return zone_with(clock.wall, offsets)
        return None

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
        year = self._part("year", 1900, 2200) if "year" in self.parts else typical_year_of(month, day)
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
        unnamed = [at for at, name in enumerate(self.sheet.names) if re.fullmatch("time|zeit|uhrzeit", words_of(name))]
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
        from_one = number.min() > 0 and (number.max() * step >= DAY or part == "period" or says(name, END_WORDS))
        if number.min() > 0 and not from_one and self.options.stamps is None and not says(name, "beginning"):
            raise InputError(
                f"{self.sheet.where(0, name)}: hour {number[0]} may begin or end at {number[0]}:00. "
                'Set stamps = "start" or "end".'
            )
        counted = self._marks_end(from_one)
        clock = replace(clock, wall=clock.wall + (number - counted) * step, counted=counted)
        return self._divide_hours(clock) if part == "hour" and "period" in self.parts else clock

    def _divide_hours(self, clock: Clock) -> Clock:
        """Beside the hour, a column of intervals may number the parts of each."""
        position = self.parts["period"]
        numbers = _numbers(self.sheet.columns[position])
        per_hour = self.exporter.intervals_per_hour
        if per_hour is None:
            shares_hours = len(np.unique(clock.wall)) <= len(clock.wall) / 2
            if not shares_hours or numbers.min() != 1 or numbers.max() not in (2, 4, 6, 12):
                return clock
            per_hour = int(numbers.max())
        step = HOUR // per_hour
        wall = clock.wall + (self._part("period", 1, per_hour) - 1) * step
        return replace(clock, wall=wall, columns=(*clock.columns, position), lengths=np.full(len(wall), step))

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
