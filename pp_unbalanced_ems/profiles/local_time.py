"""Doubts about a file's times, and the local clock of files that are in UTC."""

import warnings
from datetime import UTC

import numpy as np

from ..errors import EmsWarning
from .source import Source
from .span import Moment
from .zones import DAY, HOUR, Zone, to_wall

_CHANGING_ZONES = ("Europe/London", "America/New_York", "Australia/Sydney")
_FEWEST_ROWS = 4


def stamps_may_end(source: Source) -> bool:
    """Rows from 00:30 to 00:00 more likely cover whole days than days that begin at 00:30."""
    clock = source.clock
    if source.options.stamps or clock.calendar == "none" or clock.counted or clock.marks_end:
        return False
    if clock.lengths is not None or source.step >= DAY / _FEWEST_ROWS or len(clock.wall) < _FEWEST_ROWS:
        return False
    if clock.wall.min() % DAY != source.step or clock.wall.max() % DAY:
        return False
    # A meter's reading is of an instant.
    return not all(column.cumulative or np.isnan(column.values).all() for column in source.columns.values())


def warn_of_end_stamps(source: Source) -> None:
    if not stamps_may_end(source):
        return
    warnings.warn(
        f"profiles: {source.title} runs from one step past midnight to midnight, so each time may end its row. "
        'They are read as starts. Set stamps = "end", or stamps = "start" to confirm.',
        EmsWarning,
        stacklevel=3,
    )


def warn_of_utc_days(sources: list[Source], zone: Zone | None, first: Moment | None, begin: int, finish: int) -> None:
    """A date as `start` is meant as a local day more often than not. Say so where the file or the date hints at it."""
    if zone is not UTC or first is None or not first.dated or first.offset is not None or first.wall % DAY:
        return
    if any(source.options.timezone for source in sources):
        return
    dated = [source for source in sources if source.clock.calendar == "dated" and not source.typical]
    if not dated:
        return
    edges = np.array([begin, finish])
    if any(np.ptp(to_wall(edges, local) - edges) for local in _CHANGING_ZONES):
        hint = "many countries change their clocks within the study"
    elif any(map(_holds_local_days, dated)):
        hint = "its days seem to begin at another midnight"
    else:
        return
    warnings.warn(
        f"profiles: {dated[0].title} is in UTC, so start and end are too, but {hint}. For local days, give the file "
        'a timezone such as "Europe/London". Set timezone = "UTC" to confirm.',
        EmsWarning,
        stacklevel=3,
    )


def _holds_local_days(source: Source) -> bool:
    wall = source.clock.wall
    start = int(wall.min()) - source.step * source.clock.marks_end
    return start % DAY != 0 and start % HOUR == 0 and (np.ptp(wall) + source.step) % DAY == 0
