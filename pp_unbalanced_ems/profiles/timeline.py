"""From clock readings to the stretch of real time that each row covers."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import pandas as pd

from ..errors import InputError
from ..feeder.arrays import BoolArray, IntArray
from .clock import Clock, calendar_of
from .sheet import Sheet
from .stamps import days_since_1970
from .zones import (
    DAY,
    EUROPEAN_ZONES,
    MINUTE,
    NO_TIME,
    Zone,
    show,
    standard_offset,
    to_instants,
    to_wall,
)


@dataclass(frozen=True)
class Timeline:
    """In order of time. Instants are in UTC where there is a zone."""

    positions: IntArray  # of the rows in their sheet
    starts: IntArray
    ends: IntArray

    @property
    def breaks(self) -> IntArray:
        """The rows after which there is a gap or an overlap."""
        return np.flatnonzero(self.ends[:-1] != self.starts[1:])

    def take(self, rows: IntArray | BoolArray | slice) -> "Timeline":
        return Timeline(self.positions[rows], self.starts[rows], self.ends[rows])

    def shifted(self, seconds: IntArray | int) -> "Timeline":
        return Timeline(self.positions, self.starts + seconds, self.ends + seconds)


def usual_step(times: IntArray, otherwise: int) -> int:
    steps = np.diff(np.sort(times))
    distinct, counts = np.unique(steps[steps > 0], return_counts=True)
    return int(distinct[counts.argmax()]) if len(distinct) else otherwise


def place(sheet: Sheet, clock: Clock, step: int, blank: BoolArray) -> Timeline:
    """Put the rows on real time. `blank` marks those without a number, which may stand for a skipped hour."""
    timeline, skipped = _place(clock, step, blank)
    if clock.marks_end and clock.offsets is None and (len(skipped) or len(timeline.breaks)):
        # Some meters stamp the end of the last row before a clock change by the old clock.
        other, other_skipped = _place(replace(clock, wall=clock.wall - step, marks_end=False), step, blank)
        if len(other_skipped) + len(other.breaks) < len(skipped) + len(timeline.breaks):
            timeline = other
            skipped = other_skipped
    if len(skipped):
        row = int(skipped[0])
        offset = standard_offset(clock.zone, int(clock.wall[row])) // MINUTE
        raise InputError(
            f"{sheet.where(row, sheet.names[clock.columns[0]])}: there is no {show(clock.wall[row], None)} in "
            f"{clock.zone}, where the clocks go forward. If the file keeps one clock all year, set "
            f'timezone = "UTC" or "UTC{"-" if offset < 0 else "+"}{abs(offset) // 60:02d}:{abs(offset) % 60:02d}".'
        )
    return timeline


def _place(clock: Clock, step: int, blank: BoolArray) -> tuple[Timeline, IntArray]:
    """The timeline, and the rows with numbers at times that the clock skips."""
    instants = _instants(clock, step)
    exists = instants != NO_TIME
    positions = np.flatnonzero(exists)
    positions = positions[np.argsort(instants[positions], kind="stable")]
    starts = instants[positions]
    wall = clock.wall[positions]
    lengths = np.full(len(starts), step) if clock.lengths is None else clock.lengths[positions]
    real = np.diff(starts)
    shown = np.diff(wall)
    for row in np.flatnonzero(real != shown):  # the clock changes within this row or at its end
        if clock.lengths is not None and row and real[row] == lengths[row - 1]:
            lengths[row] = real[row]  # exports disagree on how to write that end
        elif shown[row] == lengths[row] and not clock.counted and not clock.marks_end:
            lengths[row] = real[row]
    if clock.lengths is not None:
        for unit in (1, MINUTE):  # ends written as 00:14:59 or 00:14
            if len(real) and np.median(real - lengths[:-1]) == unit:
                lengths = lengths + unit * (lengths % (5 * unit) == 4 * unit)
    timeline = Timeline(positions, starts, starts + lengths)
    return timeline.shifted(-step * clock.marks_end), np.flatnonzero(~exists & ~blank)


def _instants(clock: Clock, step: int) -> IntArray:
    wall = clock.wall
    zone = clock.zone
    if clock.offsets is not None and not np.isnan(clock.offsets).any():
        return wall - clock.offsets.astype(np.int64)
    if zone is None:
        return wall
    if clock.calendar == "typical year":  # it has no summer time, whose dates differ from year to year
        return wall - standard_offset(zone, int(wall[0]))
    repeats = pd.Index(wall).duplicated("last" if wall[0] > wall[-1] else "first")
    instants = to_instants(wall, zone, ~(repeats if clock.repeated is None else clock.repeated))
    if clock.counted:
        instants = _count_from_midnight(wall, instants, zone, step)
    if clock.offsets is None:
        return instants
    return np.where(np.isnan(clock.offsets), instants, wall - np.nan_to_num(clock.offsets).astype(np.int64))


def _count_from_midnight(wall: IntArray, instants: IntArray, zone: Zone, step: int) -> IntArray:
    """On the day of a clock change, rows numbered 1 to 23 or 1 to 25 count real time since midnight."""
    instants = instants.copy()
    midnights = np.unique(wall // DAY) * DAY
    begins = to_instants(midnights, zone)
    finishes = to_instants(midnights + DAY, zone)
    for day in np.flatnonzero((finishes - begins != DAY) & (begins != NO_TIME) & (finishes != NO_TIME)):
        elapsed = np.arange(0, finishes[day] - begins[day], step)
        first = int(np.argmax(wall == midnights[day]))
        rows = slice(first, first + len(elapsed))
        if np.array_equal(wall[rows], midnights[day] + elapsed):
            instants[rows] = begins[day] + elapsed
    return instants


def zone_by_clock_change(clock: Clock, step: int, blank: BoolArray) -> Zone | None:
    """The one European zone whose clock changes explain the hours that a file skips or repeats."""
    fewest = len(_place(clock, step, blank)[0].breaks)
    if not fewest:
        return None
    fitting = []
    for zone in EUROPEAN_ZONES:
        timeline, skipped = _place(replace(clock, zone=zone), step, blank)
        if not len(skipped) and len(timeline.breaks) < fewest:
            fitting.append((len(timeline.breaks), zone))
    fitting.sort()
    return fitting[0][1] if len(fitting) == 1 or (fitting and fitting[0][0] < fitting[1][0]) else None


def repeat_yearly(timeline: Timeline, zone: Zone | None, years: range) -> Timeline:
    """The same rows on the same dates of each of `years`. A missing 29 February repeats the 28th."""
    standard = timeline.starts + standard_offset(zone, int(timeline.starts[0]))
    _, month, day = calendar_of(standard)
    stand_in = (month == 2) & (day == 28) & ~((month == 2) & (day == 29)).any()
    pieces = []
    for year in years:
        for rows, on_day in ((np.ones(len(day), bool), day), (stand_in, day + 1)):
            days, exists = days_since_1970(np.full(len(day), year), month, on_day)
            pieces.append(timeline.shifted((days - standard // DAY) * DAY).take(rows & exists))
    return _joined(pieces)


def on_local_clock(timeline: Timeline, zone: Zone) -> Timeline:
    """Rows that hold whenever the wall clock shows their time, as a tariff's do. It may skip or repeat an hour."""
    quarters = np.arange((timeline.starts[0] // DAY - 1) * DAY, timeline.ends[-1] + 2 * DAY, 15 * MINUTE)
    offsets = to_wall(quarters, zone) - quarters
    bounds = np.r_[0, np.flatnonzero(np.diff(offsets)) + 1, len(quarters) - 1]
    pieces = []
    for begin, end in pairwise(bounds):
        starts = np.maximum(timeline.starts - offsets[begin], quarters[begin])
        ends = np.minimum(timeline.ends - offsets[begin], quarters[end])
        pieces.append(Timeline(timeline.positions, starts, ends).take(ends > starts))
    return _joined(pieces)


def _joined(pieces: list[Timeline]) -> Timeline:
    joined = Timeline(
        *(np.concatenate([getattr(piece, part) for piece in pieces]) for part in ("positions", "starts", "ends"))
    )
    return joined.take(np.argsort(joined.starts, kind="stable"))


def midnight_before(instant: int, zone: Zone | None) -> int:
    """On the wall clock."""
    return int(to_wall(np.array([instant]), zone)[0]) // DAY * DAY
