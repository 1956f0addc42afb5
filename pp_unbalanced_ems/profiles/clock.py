"""What the clock read in each row of a table."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from ..feeder.arrays import BoolArray, IntArray, RealArray
from .stamps import days_since_1970
from .zones import DAY, Zone

Calendar = Literal["dated", "typical year", "times of day", "none"]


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
    repeated: BoolArray | None = None  # the rows of a repeated hour's second coming, where the file marks them
    local_zone: Zone | None = None  # that a column of local times shows, beside times in UTC


def calendar_of(wall: IntArray) -> tuple[IntArray, IntArray, IntArray]:
    """Year, month and day."""
    days = (wall // DAY).astype("datetime64[D]")
    months = days.astype("datetime64[M]")
    count = months.astype(np.int64)
    return count // 12 + 1970, count % 12 + 1, (days - months).astype(np.int64) + 1


def typical_year_of(month: IntArray, day: IntArray) -> IntArray:
    return np.full(len(day), TYPICAL_LEAP_YEAR if ((month == 2) & (day == 29)).any() else TYPICAL_YEAR)


def join_typical_months(clock: Clock, least_years: int) -> Clock:
    """A typical meteorological year runs from January to December, but takes each month from another year."""
    year, month, day = calendar_of(clock.wall - clock.marks_end)
    if len(np.unique(year)) < least_years or ((np.diff(year) != 0) & (np.diff(month) == 0)).any():
        return clock
    shift = days_since_1970(typical_year_of(month, day), month, day)[0] - days_since_1970(year, month, day)[0]
    wall = clock.wall + shift * DAY
    return replace(clock, calendar="typical year", wall=wall) if (np.diff(wall) > 0).all() else clock
