"""Tables with a row for each day and a column for each time, unfolded to a row for each time."""

import re
from dataclasses import replace

import numpy as np

from .day_header import DayHeader
from .frames import cell_text
from .numbers import is_missing
from .sheet import Cells, Sheet, is_text, kind_of
from .units import unit_in

_DATE_NAMES = r"date|day|datum|tag|fecha|jour"
_OF_THE_DAY = r"total|sum|gesamt|average|avg|mean|min|max|peak|daily"
_LAST_HOUR_OF_A_CHANGE = 4


def unfold_days(sheet: Sheet, header: DayHeader, name: str, time_is_given: bool) -> Sheet:
    """The same sheet if its rows are not days. The series is called `name`."""
    if time_is_given and header.bare_numbers:
        return sheet
    others = [at for at in range(len(sheet.names)) if at not in header.positions]
    if not any(_holds_dates(sheet, at) for at in others) or any(_holds_clock(sheet.columns[at]) for at in others):
        return sheet
    grid = np.empty((len(sheet.rows), len(header.positions)), dtype=object)
    for slot, at in enumerate(header.positions):
        cells = sheet.columns[at]
        grid[:, slot] = cells if is_text(cells) else ["" if np.isnan(cell) else cell_text(cell) for cell in cells]
    days, slots = np.nonzero(_existing(grid, header))
    kept = [at for at in others if not _sums_up_the_day(sheet, at)]
    by_day = replace(sheet, columns=[sheet.columns[at] for at in kept]).take(days)
    labels = np.array(header.labels, dtype=object)
    name = f"{name} [{header.unit}]" if header.unit and unit_in(name) is None else name
    return replace(
        by_day,
        names=[name, *(sheet.names[at] for at in kept), header.name],
        columns=[grid[days, slots].tolist(), *by_day.columns, labels[slots].tolist()],
        form=f"{sheet.form}, with a row for each day",
        cell_columns={name: np.array([sheet.names[at] for at in header.positions], dtype=object)[slots]},
    )


def _holds_dates(sheet: Sheet, position: int) -> bool:
    cells = sheet.columns[position]
    if is_text(cells) and kind_of(cells[0]) == "t":
        return True
    is_index = not is_text(cells) and not isinstance(cells, np.ndarray)
    return is_index or re.fullmatch(_DATE_NAMES, sheet.names[position], re.IGNORECASE) is not None


def _holds_clock(cells: Cells) -> bool:
    """Whether rows are parts of days already, so that the numbers in the header must name something else."""
    if is_text(cells):
        times = [re.search(r"\d\d?:\d\d", cell) for cell in cells[:3] if kind_of(cell) == "t"]
        return len({time[0] for time in times if time}) > 1
    return not isinstance(cells, np.ndarray) and len(set(cells[:3].time)) > 1


def _sums_up_the_day(sheet: Sheet, position: int) -> bool:
    name = sheet.names[position]
    cells = sheet.columns[position]
    numeric = kind_of(cells[0]) == "n" if is_text(cells) else isinstance(cells, np.ndarray)
    return numeric and bool(unit_in(name) or re.search(rf"\b(?:{_OF_THE_DAY})", name, re.IGNORECASE))


def _existing(grid: np.ndarray, header: DayHeader) -> np.ndarray:
    """Which cells stand for a time. The columns for a day of 25 hours, and a skipped hour, may be empty."""
    signs = {cell for cell in set(grid.ravel().tolist()) if is_missing(cell)}
    blank = np.array([cell in signs for cell in grid.ravel()]).reshape(grid.shape)
    spare = np.array(header.spare)
    exists = ~(blank & spare)
    regular = np.flatnonzero(~spare)
    per_hour = len(regular) // 24
    for day in np.flatnonzero(blank[:, regular].sum(axis=1) == per_hour) if per_hour else ():
        empty = np.flatnonzero(blank[day, regular])
        at_night = empty[-1] < _LAST_HOUR_OF_A_CHANGE * per_hour
        counted_short = header.name != "time" and empty[-1] == len(regular) - 1
        inside = (day > 0 or empty[0] > 0) and (day < len(grid) - 1 or at_night or spare.any())
        if np.ptp(empty) == per_hour - 1 and (at_night or counted_short) and inside:
            exists[day, regular[empty]] = False
    return exists
