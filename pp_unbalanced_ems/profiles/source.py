"""One file or DataFrame, understood but not yet put on the study's periods."""

from dataclasses import dataclass, replace
from datetime import UTC
from pathlib import Path, PureWindowsPath

import numpy as np

from ..errors import InputError, some_of, suggest
from ..feeder.arrays import BoolArray
from .clock import Clock
from .clock_reader import read_clock
from .day_header import read_day_header
from .delimited import read_delimited
from .exporters import Exporter, column_like, recognise
from .frames import read_parquet
from .limits import check_bytes
from .options import ProfileFile
from .readings import Readings, read_columns
from .sheet import Sheet, is_text
from .timeline import Timeline, place, usual_step, zone_by_clock_change
from .units import find_column
from .zones import DAY, HOUR, MINUTE, Zone, parse_zone, show, zone_in, zone_with

_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old or a password-protected workbook. Save it as xlsx or CSV, without a password",
    b"\x1f\x8b": "a gzip archive. Unpack it",
    b"%PDF": "a PDF document. Download the data as CSV or xlsx",
}


@dataclass(frozen=True)
class Source:
    sheet: Sheet
    options: ProfileFile
    exporter: Exporter
    clock: Clock
    columns: dict[str, Readings]
    step: int  # the usual length of a row, in seconds
    local_zone: Zone | None  # the clock on which to show its times
    zone_implied: bool = False  # by its maker or its margins, not by its times or the study

    @property
    def title(self) -> str:
        return self.sheet.title

    @property
    def typical(self) -> bool:
        by_itself = self.sheet.typical if self.options.typical_year is None else self.options.typical_year
        return self.clock.calendar == "typical year" or by_itself

    @property
    def blank(self) -> BoolArray:
        """The rows without any number."""
        blank = np.ones(len(self.sheet.rows), bool)
        for column in self.columns.values():
            blank &= np.isnan(column.values)
        return blank

    def timeline(self) -> Timeline:
        return place(self.sheet, self.clock, self.step, self.blank)

    def show(self, instant: int, zone: Zone | None) -> str:
        """A time, without the date of 1970 on which a study without dates is laid."""
        if self.clock.calendar in ("none", "times of day") and instant < 3650 * DAY:
            return (f"day {instant // DAY + 1} " if instant >= DAY else "") + show(instant, None)[11:]
        return show(instant, zone)

    def explain_break(self, timeline: Timeline, row: int, zone: Zone | None) -> str:
        """What is wrong between a row of the timeline and the next."""
        before, after = timeline.positions[row : row + 2]
        end = int(timeline.ends[row])
        start = int(timeline.starts[row + 1])
        place = self.sheet.where(after, self.sheet.names[self.clock.columns[0]])
        could_be_clock = self.clock.zone is None and self.clock.calendar == "dated"
        advice = ' If the clocks changed, set the timezone, such as "America/New_York".' if could_be_clock else ""
        if start > end:
            return (
                f"{place}: there is a gap from {self.show(end, zone)} to {self.show(start, zone)}. Fill it, or choose "
                f"a start and end that leave it out.{advice if start - end == HOUR else ''}"
            )
        if start != timeline.starts[row]:
            return (
                f"{place}: {self.show(start, zone)} lies within row {self.sheet.rows[before]}, which lasts until "
                f"{self.show(end, zone)}. Rows must be evenly spaced, or give their ends."
            )
        texts = [each for each in self.columns.values() if is_text(each.cells) and np.isnan(each.values).all()]
        differing = [column for column in texts if column.cells[before] != column.cells[after]]
        if differing:
            column = max(differing, key=lambda column: len(set(column.cells)))  # a node says more than its type
            advice = f' Choose the rows with where = {{ "{column.header}" = "{column.cells[before].strip():.60}" }}.'
        return f"{place}: {self.show(start, zone)} is also the time of row {self.sheet.rows[before]}.{advice}"


def read_sheet(options: ProfileFile, folder: Path) -> Sheet:
    """The table in a file. Its first bytes, not its name, say which reader to load."""
    title = str(options.path)
    try:
        path = folder / options.path.expanduser()
        if not path.exists():
            path = folder / title.replace("\\", "/")  # a study written on Windows
        if not path.is_file():
            beside = [other.name for other in path.parent.iterdir()] if path.parent.is_dir() else []
            cause = "is not a file." if path.exists() else f"does not exist.{suggest(path.name, beside)}"
            raise InputError(f"profiles: {path} {cause}")
        check_bytes(title, path.stat().st_size)
        data = path.read_bytes()
    except (OSError, RuntimeError) as error:
        raise InputError(f"profiles: {title} cannot be read: {getattr(error, 'strerror', error)}.") from None
    if data.startswith(b"PK\x03\x04"):
        from .archives import only_file

        unpacked = only_file(title, data)
        data = data if unpacked is None else unpacked
    if data.startswith(b"PK\x03\x04"):
        from .workbook import read_workbook

        return read_workbook(title, data, options.sheet)
    for mark, what in _OTHER_FORMATS.items():
        if data.startswith(mark):
            raise InputError(f"{title}: this is {what}.")
    if not data.startswith(b"PAR1"):
        return read_delimited(title, data, options.encoding, options.sheet)
    if options.sheet is not None:
        raise InputError(f"{title}: sheet is given, but the file is not a workbook.")
    return read_parquet(title, data)


def understand(sheet: Sheet, options: ProfileFile, study_step: int | None) -> Source:
    """`study_step`, in seconds, is the length of the rows where neither the table nor its options give one."""
    exporter = recognise(sheet)
    sheet = _select_usual_rows(_select_rows(sheet, options), exporter)
    day_header = None if options.time == () else read_day_header(sheet.names)
    if day_header:
        from .days import unfold_days

        sheet = unfold_days(sheet, day_header, PureWindowsPath(options.path).stem, options.time is not None)
    if options.time and sheet.cell_columns:
        options = options.replace(time=(*options.time, sheet.names[-1]))
    clock = read_clock(sheet, options, exporter)
    given_step = None if options.step_minutes is None else whole_seconds(options.step_minutes, sheet.title)
    step = given_step or study_step or HOUR
    if clock.calendar != "none":
        step = usual_step(clock.wall, step if clock.lengths is None else int(clock.lengths[0]))
    columns = read_columns(sheet, clock, step, options, exporter)
    if not columns:
        raise InputError(f"{sheet.title}: the table has times, but no column of values.")
    if clock.calendar == "none":
        for key in ("timezone", "stamps", "typical_year", "date_order"):
            if getattr(options, key):
                raise InputError(f"{sheet.title}: {key} is given, but no column holds times.")
        return Source(sheet, options, exporter, replace(clock, wall=clock.wall * step), columns, step, None)
    if given_step not in (None, step):
        raise InputError(
            f"{sheet.title}: its step_minutes is {options.step_minutes:g}, but its rows are {step / MINUTE:g} minutes "
            "apart. To change the step, set the study's step_minutes instead."
        )
    return _with_zone(Source(sheet, options, exporter, clock, columns, step, None))


def whole_seconds(step_minutes: float, owner: str) -> int:
    seconds = step_minutes * MINUTE
    if not 1 <= seconds <= 366 * DAY or abs(seconds - round(seconds)) > 1e-3:
        raise InputError(f"{owner}: step_minutes must be whole seconds, from a second to a year, not {step_minutes:g}.")
    return round(seconds)


def _select_rows(sheet: Sheet, options: ProfileFile) -> Sheet:
    for wanted, text in options.where.items():
        name = find_column(wanted, sheet.names, f"{sheet.title}, where")
        cells = _texts(sheet, name)
        chosen = np.flatnonzero([cell.casefold() == text.strip().casefold() for cell in cells])
        if not len(chosen):
            raise InputError(
                f'{sheet.title}: no row has "{text}" in column "{name}". It holds {some_of(dict.fromkeys(cells))}.'
            )
        sheet = sheet.take(chosen)
    return sheet


def _select_usual_rows(sheet: Sheet, exporter: Exporter) -> Sheet:
    """Leave out a price's parts and its superseded versions, unless the study has chosen just those."""
    for pattern, text in exporter.where.items():
        name = column_like(pattern, sheet.names)
        chosen = np.flatnonzero([cell.casefold() == text for cell in _texts(sheet, name)] if name else [])
        if 0 < len(chosen) < len(sheet.rows):
            sheet = sheet.take(chosen)
    return sheet


def _texts(sheet: Sheet, name: str) -> list[str]:
    cells = sheet.columns[sheet.names.index(name)]
    return [cell.strip() if isinstance(cell, str) else str(cell).removesuffix(".0") for cell in cells]


def _with_zone(source: Source) -> Source:
    """Settle on which clock the times are read, and on which they are shown."""
    clock = source.clock
    names = source.sheet.names
    given = None if source.options.timezone is None else parse_zone(source.options.timezone)
    implied = source.exporter.local_zone or clock.local_zone
    by_implication = clock.zone is None and clock.offsets is None and implied is not None
    zone = implied if by_implication else clock.zone
    # "CET" alone is written both for the local clock and for its winter time kept all year.
    if zone is None or (
        given
        and isinstance(zone, str)
        and zone_in(names[clock.columns[0]])
        and not _names_summer(names[clock.columns[0]])
    ):
        zone = given
    if clock.offsets is not None and zone is None:
        stated = np.flatnonzero(~np.isnan(clock.offsets))
        offsets = clock.offsets[stated].astype(np.int64)
        zone = zone_with(clock.wall[stated] - offsets, offsets)
        if len(stated) < len(clock.wall) and not isinstance(zone, str):
            row = int(np.isnan(clock.offsets).argmax())
            raise InputError(
                f"{source.sheet.where(row, names[clock.columns[0]])}: this time has no offset from UTC, though others "
                "have. Set the timezone."
            )
        if zone is None:
            raise InputError(
                f'{source.title}, column "{names[clock.columns[0]]}": the offsets from UTC change, but do not show '
                'which local clock is meant. Set the timezone, such as "Europe/Berlin" or "UTC".'
            )
    if zone is None and clock.calendar == "dated":
        zone = zone_by_clock_change(clock, source.step, source.blank)
    beside = [zone_in(names[position]) for position in clock.columns] if zone is UTC else []
    local = next((other for other in beside if other not in (None, UTC)), implied if zone is UTC else None)
    by_implication = by_implication or (implied is not None and source.exporter.time is not None)
    return replace(
        source,
        clock=replace(clock, zone=zone),
        local_zone=given or local or zone,
        zone_implied=by_implication and not given,
    )


def _names_summer(header: str) -> bool:
    return any(word in header.casefold() for word in ("cest", "mesz", "eest", "west", "bst", "ept", "/"))
