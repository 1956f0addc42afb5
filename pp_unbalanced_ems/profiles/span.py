"""A study's `start` and `end`."""

import datetime
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import InputError
from .stamps import parse_stamps
from .zones import DAY, NO_TIME, Zone, show, to_instants


@dataclass(frozen=True)
class Moment:
    key: str
    wall: int  # seconds since 1970, or since midnight where there is no date
    dated: bool
    offset: int | None

    def instant(self, zone: Zone | None, midnight: int) -> int:
        """`midnight`, on the wall clock, begins the day of a moment that has no date."""
        wall = self.wall if self.dated else midnight + self.wall
        if self.offset is not None:
            if zone is None:
                raise InputError(
                    f"{self.key} has an offset from UTC, but the profiles do not say their time zone. "
                    "Leave the offset out, or give the file its timezone."
                )
            return wall - self.offset
        earlier, later = to_instants(np.array([wall, wall]), zone, np.array([True, False]))
        if earlier == NO_TIME:
            raise InputError(f"{self.key}: there is no {show(wall, None)} in {zone}, where the clocks go forward.")
        if earlier != later:
            offsets = (datetime.timezone(datetime.timedelta(seconds=int(wall - each))) for each in (earlier, later))
            choices = " or ".join(f'"{show(wall, None)}{str(offset)[3:] or "Z"}"' for offset in offsets)
            raise InputError(f"{self.key}: {show(wall, None)} comes twice in {zone}. Write {choices}.")
        return int(earlier)


def read_moment(key: str, value: Any) -> Moment | None:
    if value is None:
        return None
    if not isinstance(value, str | datetime.date | datetime.time | np.datetime64):
        raise InputError(f'{key} must be a date or time such as "2024-01-31 13:00", not {value!r:.60}.')
    try:
        stamps = parse_stamps([str(value)], lambda _: key)
    except InputError as error:
        advice = re.sub(
            "Set date_order.*", "Write it like 2024-01-31.", str(error)
        )  # start and end have no such option
        raise InputError(advice) from None
    if stamps.end_seconds is not None:
        raise InputError(f'{key} must be one time, not the interval "{value}".')
    wall = (0 if stamps.days is None else stamps.days[0] * DAY) + (0 if stamps.seconds is None else stamps.seconds[0])
    return Moment(key, int(wall), stamps.days is not None, None if stamps.offsets is None else int(stamps.offsets[0]))
