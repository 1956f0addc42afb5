"""From what a study names as its profiles to one table."""

import numbers
import os
import warnings
from collections.abc import Mapping
from dataclasses import replace
from datetime import UTC
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..errors import EmsWarning, InputError
from .align import Placed, align
from .clock import calendar_of
from .frames import read_frame
from .limits import check_periods
from .local_time import warn_of_end_stamps, warn_of_utc_days
from .options import ProfileFile
from .sheet import Sheet
from .source import Source, read_sheet, understand, whole_seconds
from .span import Moment, read_moment
from .table import Column, Profiles
from .timeline import Timeline, midnight_before, on_local_clock, repeat_yearly
from .zones import DAY, HOUR, MINUTE, Zone, as_index, fixed, show

Group = list[Placed]  # files with the same columns, one after another in time
_MOST_TYPICAL_YEARS = 50


def read_profiles(
    sources: Any, *, folder: Path, step_minutes: float | None = None, start: Any = None, end: Any = None
) -> Profiles:
    """Read files and DataFrames, and put them on the periods from `start` up to, but without, `end`.

    The defaults are the time that all sources cover and the longest step that divides all their rows.
    """
    if isinstance(step_minutes, bool) or not isinstance(step_minutes, numbers.Real | None):
        raise InputError(f"step_minutes must be a number, not {step_minutes!r:.60}.")
    step = None if step_minutes is None else whole_seconds(float(step_minutes), "study")
    first = read_moment("start", start)
    last = read_moment("end", end)
    read = [understand(sheet, options, step) for sheet, options in _sheets(sources, Path(folder))]
    read = _lend_implied_zone(read)
    for source in read:
        warn_of_end_stamps(source)
    zone = _study_zone(read, first)
    dated = any(source.clock.calendar in ("dated", "typical year") for source in read) or bool(first and first.dated)
    if last and last.dated and not dated:
        raise InputError("end is a date, but the profiles have no dates. Set start too: the date of their first row.")

    groups, begin, finish = _lay_out(read, zone, first, last, step or HOUR)
    warn_of_utc_days(read, zone, first, begin, finish)
    step = step or _common_step(groups, begin, finish)
    periods, rest = divmod(finish - begin, step)
    if rest:
        cause = f"{(finish - begin) / MINUTE:g} minutes are no whole number of steps of {step / MINUTE:g} minutes"
        if last or not periods:
            raise InputError(f"profiles: {cause}. Change start, end or step_minutes.")
        warnings.warn(f"profiles: {cause}. The last {rest / MINUTE:g} minutes are left out.", EmsWarning, stacklevel=2)
    check_periods(periods, sum(len(group[0].values) for group in groups))
    edges = begin + step * np.arange(periods + 1)
    columns = _merge(groups, edges)
    minutes = step // MINUTE if step % MINUTE == 0 else step / MINUTE
    if dated:
        return Profiles(periods, minutes, columns, as_index(edges[:-1], zone).as_unit("ns"))
    return Profiles(periods, minutes, columns, start_minutes=begin / MINUTE)


def _sheets(sources: Any, folder: Path) -> list[tuple[Sheet, ProfileFile]]:
    listed = [] if sources is None else list(sources) if isinstance(sources, list | tuple) else [sources]
    sheets = []
    for number, source in enumerate(listed, 1):
        title = "profiles" if len(listed) == 1 else f"profiles {number}"
        if isinstance(source, str | os.PathLike):
            source = ProfileFile(path=Path(source))
        elif isinstance(source, Mapping) and any(isinstance(value, str | os.PathLike) for value in source.values()):
            source = ProfileFile(**{str(key): value for key, value in source.items()})
        if isinstance(source, ProfileFile):
            sheets.append((read_sheet(source, folder), source))
        else:
            sheets += [(read_frame(title, frame), ProfileFile(path=Path(title))) for frame in _frames(source, title)]
    return sheets


def _frames(source: Any, title: str) -> list[pd.DataFrame]:
    if isinstance(source, pd.DataFrame):
        return [source]
    if isinstance(source, pd.Series):
        if source.name is None:
            raise InputError(f'{title}: the Series has no name to call it by. Give it one with .rename("price").')
        return [source.to_frame()]
    if not isinstance(source, Mapping):
        raise InputError(
            f"{title}: must be a path, a ProfileFile, a DataFrame, a dict of columns or a list of these, "
            f"not {source!r:.60}."
        )
    timed = {
        name: cells for name, cells in source.items() if isinstance(getattr(cells, "index", None), pd.DatetimeIndex)
    }
    plain = {}
    for name, cells in source.items():
        if (
            not isinstance(cells, list | tuple | range | np.ndarray | pd.Series | pd.Index)
            or getattr(cells, "ndim", 1) != 1
        ):
            raise InputError(f'{title}: column "{name}" must be a list of numbers, not {cells!r:.60}.')
        if name not in timed:
            plain[name] = pd.Series(cells).reset_index(drop=True)
    if len({len(cells) for cells in plain.values()}) > 1:
        lengths = ", ".join(f'"{name}" has {len(cells)}' for name, cells in plain.items())
        raise InputError(f"{title}: the columns must have the same number of values, but {lengths}.")
    return [cells.to_frame(name) for name, cells in timed.items()] + ([pd.DataFrame(plain)] if plain else [])


def _lend_implied_zone(sources: list[Source]) -> list[Source]:
    """Where no file's times state a zone, those that have none are likely on the clock that another's maker keeps."""
    zoned = [source for source in sources if source.local_zone is not None]
    if not zoned or not all(source.zone_implied for source in zoned):
        return sources
    zone = zoned[0].local_zone
    lent = []
    for source in sources:
        if source.local_zone is None and source.clock.calendar in ("dated", "typical year"):
            warnings.warn(
                f"profiles: {source.title} does not say its time zone, and is read in {zone}, like {zoned[0].title}. "
                "Give it a timezone to say which it is.",
                EmsWarning,
                stacklevel=3,
            )
            source = replace(source, clock=replace(source.clock, zone=zone), local_zone=zone, zone_implied=True)
        lent.append(source)
    return lent


def _study_zone(sources: list[Source], start: Moment | None) -> Zone | None:
    """The first zone that the study gives, else the first local one of a file."""
    zoned = [source for source in sources if source.local_zone is not None]
    dated = [source for source in sources if source.clock.calendar in ("dated", "typical year")]
    if not zoned:
        return fixed(start.offset) if start and start.offset is not None and not dated else None

    def rank(source: Source) -> tuple[bool, ...]:
        standard_time_only = source.zone_implied and not isinstance(source.local_zone, str)
        return source.local_zone is UTC, source.options.timezone is None, standard_time_only

    chief = min(zoned, key=rank)
    for source in dated:
        if source.local_zone is None:
            raise InputError(
                f"{source.title} does not say its time zone, so it cannot be aligned with {chief.title}, which is in "
                f'{chief.local_zone}. Say which it is: {{ path = "{source.title}", timezone = "{chief.local_zone}" }}, '
                "or tz_localize for a DataFrame."
            )
    return chief.local_zone


def _lay_out(
    sources: list[Source], zone: Zone | None, first: Moment | None, last: Moment | None, default_step: int
) -> tuple[list[Group], int, int]:
    """Put every source on real time, and settle the study's range. Sources with dates decide for those without."""
    with_dates = [source for source in sources if source.clock.calendar == "dated" and not source.typical]
    groups = _join([Placed.of(source, source.timeline(), zone) for source in with_dates])
    typical = [source for source in sources if source.typical]
    if typical:
        groups += _lay_typical_years(typical, zone, groups, first, last)
    earliest = max((group[0].start for group in groups), default=None)
    midnight = first.wall // DAY * DAY if first and first.dated else midnight_before(earliest or 0, zone)
    for source in sources:
        if source.clock.calendar == "times of day":
            groups.append([Placed.of(source, _lay_times_of_day(source, midnight, zone), zone)])

    begin = first.instant(zone, midnight) if first else max((group[0].start for group in groups), default=0)
    # Rows without times begin with the study; a start that is only a time of day picks among them.
    first_row = begin if groups or not first or first.dated else midnight
    untimed = [
        Placed.of(each, each.timeline().shifted(first_row), zone) for each in sources if each.clock.calendar == "none"
    ]
    covered = [group[-1].end for group in groups] or [piece.end for piece in untimed[:1]] or [begin + default_step]
    finish = last.instant(zone, midnight) if last else min(covered)
    if last and finish <= begin and (first or not groups):
        raise InputError(
            f"end, {show(finish, zone)}, must be after start, {show(begin, zone)}. A date means its 00:00."
        )
    _check_cover(groups, begin, finish)
    _warn_of_unused_time(groups, begin if not first else None, finish if not last else None)
    for piece in untimed:
        if piece.end < finish or (piece.end > finish and (groups or not last)):
            source = piece.source
            raise InputError(
                f"{source.title} has no times, and its {len(source.sheet.rows)} rows of {source.step / MINUTE:g} "
                f"minutes last {(piece.end - piece.start) / HOUR:g} hours, but the study lasts "
                f"{(finish - first_row) / HOUR:g}. Give the file a time column or its own step_minutes, or change "
                "start and end."
            )
    return groups + [[piece] for piece in untimed], begin, finish


def _lay_times_of_day(source: Source, midnight: int, study_zone: Zone | None) -> Timeline:
    zone = source.clock.zone or study_zone
    clock = replace(source.clock, wall=source.clock.wall + midnight, zone=None)
    on_the_wall = replace(source, clock=clock).timeline()
    # A file that skips or repeats an hour itself was written for this very day.
    for_any_day = not len(on_the_wall.breaks) and not any(column.cumulative for column in source.columns.values())
    if zone is not None and clock.offsets is None and for_any_day:
        return on_local_clock(on_the_wall, zone)
    return replace(source, clock=replace(clock, zone=zone)).timeline()


def _lay_typical_years(
    sources: list[Source], zone: Zone | None, dated: list[Group], first: Moment | None, last: Moment | None
) -> list[Group]:
    """Lay typical years on the years of the study, or leave them on their own if nothing names one."""
    begins = [first.wall] if first and first.dated else [max(group[0].start for group in dated)] if dated else []
    ends = [last.wall - 1] if last and last.dated else [min(group[-1].end for group in dated) - 1] if dated else []
    timelines = [source.timeline() for source in sources]
    named = begins + ends or [int(np.median(timelines[0].starts))]
    years = calendar_of(np.array(named))[0]
    if np.ptp(years) > _MOST_TYPICAL_YEARS:
        raise InputError(f"{sources[0].title}: a typical year is repeated at most {_MOST_TYPICAL_YEARS} times.")
    # An offset from UTC carries the first or last hours into the neighbouring year.
    span = range(years.min() - bool(begins), years.max() + 1 + bool(ends))
    groups = []
    for source, timeline in zip(sources, timelines, strict=True):
        if source.clock.calendar == "times of day" or timeline.ends[-1] - timeline.starts[0] > 366 * DAY:
            raise InputError(f"{source.title}: a typical year needs dates, and at most a year of them.")
        check_periods(len(timeline.starts) * max(len(span) - 2, 1), len(source.columns))
        groups.append([Placed.of(source, repeat_yearly(timeline, source.clock.zone, span), zone)])
    return groups


def _join(pieces: list[Placed]) -> list[Group]:
    alike: dict[frozenset[Any], Group] = {}
    for piece in pieces:
        key = frozenset((name, column.unit, column.base) for name, column in piece.source.columns.items())
        alike.setdefault(key, []).append(piece)
    groups = []
    for group in alike.values():
        group.sort(key=lambda piece: piece.start)
        in_turn = all(earlier.end <= later.start for earlier, later in pairwise(group))
        groups += [group] if in_turn else [[piece] for piece in group]
    return groups


def _extent(group: Group) -> str:
    titles = " with ".join(piece.source.title for piece in group)
    return f"{titles} covers {group[0].show(group[0].start)} to {group[0].show(group[-1].end)}"


def _check_cover(groups: list[Group], begin: int, finish: int) -> None:
    if groups and max(group[0].start for group in groups) >= min(group[-1].end for group in groups):
        raise InputError(
            f"profiles: the files have no time in common: {'; '.join(map(_extent, groups))}. "
            "To use a file for another year, set its typical_year = true."
        )
    for group in groups:
        for key, time, inside in (
            ("start", begin, group[0].start <= begin < group[-1].end),
            ("end", finish, group[0].start < finish <= group[-1].end),
        ):
            if not inside:
                raise InputError(f"profiles: the study's {key} is {group[0].show(time)}, but {_extent(group)}.")
        for piece in group:
            piece.check_unbroken(begin, finish)
        for earlier, later in pairwise(group):
            if earlier.end < later.start and earlier.end < finish and later.start > begin:
                raise InputError(
                    f"profiles: there is a gap from {earlier.show(earlier.end)}, where {earlier.source.title} ends, to "
                    f"{later.show(later.start)}, where {later.source.title} begins."
                )


def _warn_of_unused_time(groups: list[Group], begin: int | None, finish: int | None) -> None:
    """`begin` and `finish` are None where the study chose them."""
    for group in groups:
        piece = group[0]
        cuts = [f"begins at {piece.show(begin)}"] if begin is not None and piece.start < begin else []
        cuts += [f"ends at {piece.show(finish)}"] if finish is not None and group[-1].end > finish else []
        if cuts and not piece.source.typical:
            message = f"{_extent(group)}, but the study {' and '.join(cuts)}, as another file does"
            warnings.warn(f"profiles: {message}. Set start and end to choose.", EmsWarning, stacklevel=4)


def _common_step(groups: list[Group], begin: int, finish: int) -> int:
    lengths = [
        (piece.timeline.ends - piece.timeline.starts)[piece.rows_within(begin, finish)]
        for group in groups
        for piece in group
    ]
    return int(np.gcd.reduce(np.concatenate(lengths))) if lengths else HOUR


def _merge(groups: list[Group], edges: np.ndarray) -> dict[str, Column]:
    columns: dict[str, Column] = {}
    owners: dict[str, str] = {}
    for group in groups:
        title = group[0].source.title
        for name, column in align(group, edges).items():
            if name in columns:
                fault = f'both {owners[name]} and {title} have a column "{name}". Give one another name with rename.'
                column = Column(column.values, fault)
            columns[name] = column
            owners[name] = title
    return columns
