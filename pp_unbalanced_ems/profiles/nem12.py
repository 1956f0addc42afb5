"""NEM12, the interval meter data of Australia: a record 200 opens a channel, and each record 300 holds a day."""

import math
import re
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ..errors import InputError
from ..feeder.arrays import IntArray, RealArray
from .limits import check_table
from .numbers import NumberColumn
from .sheet import Row, Sheet, kind_of
from .stamps import parse_stamps
from .units import parse_unit
from .zones import DAY, HOUR, MINUTE, as_index, fixed

_DAY_MINUTES = DAY // MINUTE
_WESTERN_POWER = "WPNTK"  # sends Western Australia's data, which is not on the time of the eastern market


@dataclass
class _Day:
    number: int  # of its row, from 1
    date: str
    values: RealArray  # in the unit of its channel
    updated: str


@dataclass
class _Channel:
    unit: str
    days: list[_Day] = field(default_factory=list)


def read_nem12(title: str, rows: list[Row]) -> Sheet:
    """A column for each channel, named by its suffix, on the longest step that divides those of all channels."""
    channels = {key: channel for key, channel in _read_channels(title, rows).items() if channel.days}
    every_day = [day for channel in channels.values() for day in channel.days]
    if not every_day:
        raise InputError(f"{title}: the file has no record 300 under a record 200, so no readings.")
    stamps = parse_stamps(
        [day.date for day in every_day], lambda at: f"{title}, row {every_day[at].number}", None, "dmy"
    )
    if stamps.days is None:
        raise InputError(f'{title}, row {every_day[0].number}: "{every_day[0].date}" is not a date.')
    dates = np.unique(stamps.days)
    places = dict(zip((day.date for day in every_day), np.searchsorted(dates, stamps.days), strict=True))
    step_minutes = math.gcd(*(_DAY_MINUTES // len(day.values) for day in every_day))
    per_day = _DAY_MINUTES // step_minutes
    check_table(title, len(dates) * per_day, len(channels))

    first_rows = np.zeros(len(dates), int)
    for day in reversed(every_day):
        first_rows[places[day.date]] = day.number
    several_meters = len({meter for meter, _ in channels}) > 1
    columns = {}
    cell_rows = {}
    for (meter, suffix), channel in channels.items():
        name = f"{meter} {suffix}" if several_meters else suffix
        name += f" [{channel.unit}]" if channel.unit else ""
        values, numbers = _on_grid(title, channel, places, first_rows, per_day)
        columns[name] = values.ravel()
        cell_rows[name] = np.repeat(numbers, per_day)
    wall = (dates[:, None] * DAY + np.arange(per_day) * step_minutes * MINUTE).ravel()
    western = any(row[0].strip() == "100" and _WESTERN_POWER in "".join(row).upper() for row in rows[:10] if row)
    return Sheet(
        title,
        ["time", *columns],
        [pd.DatetimeIndex(as_index(wall, None)), *columns.values()],
        np.repeat(first_rows, per_day),
        layout="NEM12 meter data",
        zone=fixed((8 if western else 10) * HOUR),
        cell_rows=cell_rows,
    )


def _read_channels(title: str, rows: list[Row]) -> dict[tuple[str, str], _Channel]:
    channels: dict[tuple[str, str], _Channel] = {}
    channel = None
    per_day = 0
    factor = 1.0
    for number, row in enumerate(rows, 1):
        record = row[0].strip() if row else ""
        if record not in ("200", "300", "400"):
            continue
        cells = [*(cell.strip() for cell in row), *[""] * 9]
        place = f"{title}, row {number}"
        if record == "200":
            minutes = int(cells[8]) if cells[8].isdecimal() else 0
            if not minutes or _DAY_MINUTES % minutes:
                raise InputError(f'{place}: the ninth cell must be the minutes of an interval, not "{cells[8]:.20}".')
            per_day = _DAY_MINUTES // minutes
            channel = channels.setdefault((cells[1].upper(), cells[4].upper()), _Channel(cells[7]))
            factor = _conversion(place, cells[7], channel.unit)
        elif channel is None:
            raise InputError(f"{place}: a record {record} needs a record 200 above it, which names its channel.")
        elif record == "300":
            channel.days.append(_read_day(place, number, cells, per_day, factor))
        elif channel.days and cells[3].upper().startswith("N") and cells[1].isdecimal() and cells[2].isdecimal():
            channel.days[-1].values[max(int(cells[1]) - 1, 0) : int(cells[2])] = np.nan
    return channels


def _conversion(place: str, unit_text: str, channel_unit_text: str) -> float:
    """A channel goes on when its meter is replaced, and the new one may count in another unit."""
    if unit_text.casefold() == channel_unit_text.casefold():
        return 1.0
    unit = parse_unit(unit_text)
    channel_unit = parse_unit(channel_unit_text)
    if unit is None or channel_unit is None or unit.kind != channel_unit.kind:
        raise InputError(f'{place}: the channel changes from "{channel_unit_text}" to "{unit_text}". Split the file.')
    return unit.factor / channel_unit.factor


def _read_day(place: str, number: int, cells: list[str], per_day: int, factor: float) -> _Day:
    readings = cells[2 : 2 + per_day]
    quality, _, _, updated = [*cells[2 + per_day : 6 + per_day], "", "", "", ""][:4]
    too_few = len(readings) < per_day or any(re.fullmatch(r"[AEFNSV]\d{0,2}", cell) for cell in readings)
    if too_few or kind_of(quality) == "n":
        raise InputError(
            f"{place}: its record 200 gives intervals of {_DAY_MINUTES // per_day} minutes, so the day must have "
            f"{per_day} readings. Correct one or the other."
        )
    # The format has no thousands marks, so a comma is a spreadsheet's decimal mark.
    values = NumberColumn([cell.replace(",", ".") for cell in readings]).values(".") * factor
    if quality.upper().startswith("N"):  # null data, written as zeros
        values[:] = np.nan
    return _Day(number, cells[1], values, updated)


def _on_grid(
    title: str, channel: _Channel, places: dict[str, int], first_rows: IntArray, per_day: int
) -> tuple[RealArray, IntArray]:
    """The values, (days, intervals), and the row of each day. Of a day that is sent twice, the later update holds."""
    unit = parse_unit(channel.unit)
    values = np.full((len(first_rows), per_day), np.nan)
    numbers = first_rows.copy()
    placed: dict[int, _Day] = {}
    for day in sorted(channel.days, key=lambda day: day.updated):
        place = places[day.date]
        parts = per_day // len(day.values)
        spread = np.repeat(day.values, parts) / (parts if unit and unit.kind == "energy" else 1)
        earlier = placed.get(place)
        in_order = earlier is None or (day.updated.isdecimal() and day.updated > earlier.updated)
        differs = np.isfinite(spread) & np.isfinite(values[place]) & (spread != values[place])
        if earlier and not in_order and differs.any():
            raise InputError(
                f"{title}, row {day.number}: row {earlier.number} has other readings for the same channel and day. "
                "Delete one of them."
            )
        # When a meter is replaced, the old and the new one each give their part of the day.
        values[place] = np.where(np.isnan(spread), values[place], spread)
        numbers[place] = day.number
        placed[place] = day
    return values, numbers
