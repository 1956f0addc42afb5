"""Rows of any length onto the study's periods, with energy kept."""

from dataclasses import dataclass, replace

import numpy as np

from ..errors import InputError
from ..feeder.arrays import IntArray, RealArray
from .plausible import Evidence, sizes_of
from .readings import Readings
from .source import Source
from .table import Column
from .timeline import Timeline
from .units import SHARE
from .zones import HOUR, Zone


@dataclass(frozen=True)
class Placed:
    """A source on real time."""

    source: Source
    timeline: Timeline  # of the rows that have a length; a meter's last reading only ends one
    zone: Zone | None
    values: dict[str, RealArray]  # by row of the timeline
    other_reading: IntArray  # for a meter: the position of the reading at the other end of each row

    @classmethod
    def of(cls, source: Source, timeline: Timeline, zone: Zone | None) -> "Placed":
        with_length = slice(None)
        other_end = slice(None)
        if any(column.cumulative for column in source.columns.values()):
            if len(timeline.starts) < 2:
                raise InputError(f"{source.title}: a meter needs at least two readings.")
            with_length = slice(1, None) if source.clock.marks_end else slice(-1)
            other_end = slice(-1) if source.clock.marks_end else slice(1, None)
        values = {}
        for name, column in source.columns.items():
            ordered = column.values[timeline.positions]
            values[name] = ordered[with_length]
            if column.cumulative:
                values[name] = np.diff(ordered)
                values[name][timeline.breaks] = np.nan
                values[name][values[name] < 0] = np.nan
        return cls(source, timeline.take(with_length), zone, values, timeline.positions[other_end])

    @property
    def start(self) -> int:
        return int(self.timeline.starts[0])

    @property
    def end(self) -> int:
        return int(self.timeline.ends[-1])

    def show(self, instant: int) -> str:
        return self.source.show(int(instant), self.zone)

    def rows_within(self, start: int, end: int) -> IntArray:
        return np.flatnonzero((self.timeline.ends > start) & (self.timeline.starts < end))

    def check_unbroken(self, start: int, end: int) -> None:
        breaks = self.timeline.breaks
        sides = np.array([self.timeline.ends[breaks], self.timeline.starts[breaks + 1]])
        inside = breaks[(sides.max(axis=0) > start) & (sides.min(axis=0) < end)]
        if len(inside):
            raise InputError(self.source.explain_break(self.timeline, int(inside[0]), self.zone))

    def fault(self, name: str, rows: IntArray) -> str | None:
        """Why a column cannot be used for these rows of the timeline."""
        column = self.source.columns[name]
        bad = np.isnan(self.values[name][rows])
        if column.fault or not bad.any():
            return column.fault
        first = int(bad.argmax())
        row = rows[first]
        ends = (int(self.timeline.positions[row]), int(self.other_reading[row]))
        position = next((at for at in ends if np.isnan(column.values[at])), None)
        if position is None:
            position = ends[1]
            reason = "the meter reading falls, or follows a gap"
        else:
            reason = column.why_no_number(position)
        time = self.show(self.timeline.starts[row])
        advice = "Correct it, or delete the row." if len(self.source.sheet.names) == 1 else "Correct it."
        if bad.all() and len(bad) > 1:
            advice = "The column has no numbers in the study's range."
        elif self.source.clock.calendar not in ("none", "times of day"):
            reason += f" (at {time})"
            if first:
                advice = f'Correct it, or stop before it with end = "{time}".'
            elif not bad.all():
                resumes = self.show(self.timeline.starts[rows[bad.argmin()]])
                advice = f'Correct it, or begin after it with start = "{resumes}".'
        return f"{self.source.sheet.where(position, column.header)}: {reason}. {advice}"

    def peak(self, name: str) -> float:
        """The largest size in the whole file; of an energy, per hour."""
        sizes = np.abs(self.values[name])
        if _is_energy(self.source.columns[name]):
            sizes = sizes * HOUR / (self.timeline.ends - self.timeline.starts)
        return float(np.nan_to_num(sizes).max())


def _is_energy(column: Readings) -> bool:
    return column.unit is not None and column.unit.kind in ("energy", "irradiation")


def align(pieces: list[Placed], edges: IntArray) -> dict[str, Column]:
    """The columns of files that follow each other in time, for the periods between `edges`.

    An energy is shared out over the periods that its row touches. Anything else is averaged over each period.
    """
    step = int(edges[1] - edges[0])
    periods = len(edges) - 1
    columns = pieces[0].source.columns
    totals = {name: np.zeros(periods) for name in columns}
    faults: dict[str, str | None] = dict.fromkeys(columns)
    for piece in pieces:
        rows = piece.rows_within(edges[0], edges[-1])
        if not len(rows):
            continue
        starts = piece.timeline.starts[rows]
        ends = piece.timeline.ends[rows]
        cuts = np.sort(np.concatenate([edges, starts, ends[-1:]]), kind="stable")
        cuts = cuts[(cuts >= max(edges[0], starts[0])) & (cuts <= min(edges[-1], ends[-1]))]
        seconds = np.diff(cuts)
        cuts = cuts[:-1][seconds > 0]
        seconds = seconds[seconds > 0]
        row = np.searchsorted(starts, cuts, "right") - 1
        period = (cuts - edges[0]) // step
        of_row = seconds / (ends - starts)[row]
        of_period = seconds / step
        for name, column in piece.source.columns.items():
            weights = of_row if _is_energy(column) else of_period
            totals[name] += np.bincount(period, piece.values[name][rows[row]] * weights, periods)
            faults[name] = faults[name] or piece.fault(name, rows)
    return {name: _column(pieces, name, totals[name], faults[name], step / HOUR) for name in columns}


def _column(pieces: list[Placed], name: str, values: RealArray, fault: str | None, step_hours: float) -> Column:
    source = pieces[0].source
    column = source.columns[name]
    unit = column.unit
    if unit and _is_energy(column):
        unit = replace(unit, factor=unit.factor / step_hours)
    if column.base == "peak":
        peak = max(piece.peak(name) for piece in pieces) * (step_hours if _is_energy(column) else 1.0)
        if not peak:
            fault = fault or f'{source.title}: column "{name}" is zero throughout, so it has no peak to divide by.'
        values = values / (peak or 1.0)
        unit = SHARE
    elif column.base is not None:
        to_kw = unit.factor if unit and unit.kind in ("power", "energy") else 1.0
        per_hour = step_hours if unit and unit.kind == "irradiation" else 1.0
        values = values * to_kw / per_hour / float(column.base)
        unit = SHARE
    evidence = Evidence(*sizes_of(values), column.meter, column.base, column.unit_given, column.doubt)
    return Column(values, fault, unit, name, source.title, evidence)
