"""What was understood of a profile file, for people."""

from pathlib import Path
from typing import Any

import numpy as np

from ..errors import some_of
from .align import Placed
from .local_time import stamps_may_end
from .options import ProfileFile
from .source import read_sheet, understand
from .zones import MINUTE, to_wall

_MOST_LISTED = 5
_USES = {
    "price": "a price",
    "power": "a power",
    "energy": "the energy of each row",
    "emissions": "emissions",
    "share": "a share",
    "irradiance": "a share of 1000 W/m2",
    "irradiation": "the irradiation of each row",
}
_ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}


def describe(path: Path | str, **options: Any) -> str:
    """The layout, times and columns of a file, with its gaps and bad cells. `options` are those of `ProfileFile`."""
    file = ProfileFile(path=Path(path), **options)
    source = understand(read_sheet(file, Path()), file, None)
    placed = Placed.of(source, source.timeline(), source.local_zone)
    sheet = source.sheet
    facts = [
        (
            "File",
            ", ".join(filter(None, [sheet.title, sheet.form, source.exporter.name and f"from {source.exporter.name}"])),
        )
    ]
    outside = f"; {len(sheet.margins)} title and footer lines are left out" if sheet.margins else ""
    facts.append(("Rows", f"{len(sheet.rows)}, from row {sheet.rows[0]} to row {sheet.rows[-1]}{outside}"))
    if marks := sorted({f'"{column.decimal}"' for column in source.columns.values() if column.decimal}):
        facts.append(("Decimal mark", " and ".join(marks)))
    facts += _times(placed)
    lines = [f"{label + ':':<14}{text}" for label, text in facts]
    lines.append("Columns:")
    for name in source.columns:
        lines += _column(placed, name)
    # A file's names and cells must not drive the terminal.
    return "\n".join("".join(each if each.isprintable() else " " for each in line) for line in lines)


def _times(placed: Placed) -> list[tuple[str, str]]:
    source = placed.source
    timeline = placed.timeline
    clock = source.clock
    if clock.calendar == "none":
        step = source.options.step_minutes
        return [
            (
                "Time",
                "no column; each row lasts "
                + (f"{step:g} minutes" if step else "the study's step_minutes, 60 by default"),
            )
        ]
    how = [some_of(f'"{source.sheet.names[position]}"' for position in dict.fromkeys(clock.columns))]
    how += [_ORDERS[clock.date_order]] if clock.date_order else []
    how += ["each time ends its row"] if clock.marks_end or clock.counted else []
    how += ["each row stands for the hour in which its time lies"] if source.exporter.stamps_within_hour else []
    lengths = some_of(f"{length / MINUTE:g}" for length in np.unique(timeline.ends - timeline.starts))
    typical = "; a typical year, laid on the years of the study" if source.typical else ""
    facts = [
        ("Time", ", ".join(how)),
        ("Range", f"{placed.show(placed.start)} to {placed.show(placed.end)}{typical}"),
        ("Step", f"{lengths} minutes"),
        ("Time zone", "not stated" if placed.zone is None else str(placed.zone)),
    ]
    if stamps_may_end(source):
        facts.append(
            ("Problem", 'it runs from one step past midnight to midnight; if times end rows, set stamps = "end"')
        )
    changes = np.diff(to_wall(timeline.starts, placed.zone) - timeline.starts)
    for row in np.flatnonzero(changes)[:_MOST_LISTED]:
        way = "forward" if changes[row] > 0 else "back"
        facts.append(("Clock change", f"{way} to {placed.show(timeline.starts[row + 1])}"))
    breaks = timeline.breaks
    facts += [("Problem", source.explain_break(timeline, int(row), placed.zone)) for row in breaks[:_MOST_LISTED]]
    if len(breaks) > _MOST_LISTED:
        facts.append(("Problem", f"and {len(breaks) - _MOST_LISTED} more gaps or overlaps"))
    return facts


def _column(placed: Placed, name: str) -> list[str]:
    column = placed.source.columns[name]
    values = placed.values[name]
    known = values[np.isfinite(values)]
    if not len(known):
        return [f'  "{name}": no numbers']
    if column.fault:
        return [f'  "{name}": cannot be used', f"    {column.fault}"]
    unit = column.unit
    use = "meter readings, shown as the energy of each row" if column.cumulative else unit and _USES.get(unit.kind)
    summary = f"{known.min():.6g} to {known.max():.6g}, mean {known.mean():.6g}"
    lines = [f'  "{name}": {summary}' + (f" {unit.text}" if unit else "") + (f", {use}" if use else "")]
    if column.meter == "clear":
        lines.append("    It may be the running total of a meter. If so, name it in cumulative.")
    if fault := placed.fault(name, np.arange(len(values))):
        lines.append(f"    No number in {len(values) - len(known)} of the rows. The first: {fault}")
    return lines
