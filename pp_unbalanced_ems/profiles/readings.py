"""The columns of values in a table: their numbers, names and units."""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
import pandas as pd

from ..errors import InputError
from ..feeder.arrays import RealArray
from .exporters import Exporter
from .numbers import NumberColumn, is_missing
from .options import ProfileFile
from .sheet import Cells, Sheet, is_text
from .units import Unit, find_column, parse_unit, unit_in

Setting = TypeVar("Setting")


@dataclass(frozen=True)
class Readings:
    header: str
    cells: Cells
    values: RealArray  # (rows,), NaN where a cell is no number
    unit: Unit | None = None
    fault: str | None = None  # why no row can be used
    decimal: str | None = None
    cumulative: bool = False
    base: float | str | None = None

    def why_no_number(self, position: int) -> str:
        cell = str(self.cells[position]).strip()
        if not cell or cell == "nan":
            return "the value is missing"
        marked = self.decimal and not is_missing(cell) and re.fullmatch(r"[-+\d.,' ]+", cell)
        return f'"{cell:.40}" is not a number' + (f' with the decimal mark "{self.decimal}"' if marked else "")


def read_columns(sheet: Sheet, skip: tuple[int, ...], options: ProfileFile, exporter: Exporter) -> dict[str, Readings]:
    """Every column but those in `skip`, by its name in the study."""
    kept = [at for at, cells in enumerate(sheet.columns) if at not in skip and not isinstance(cells, pd.Index)]
    texts = {at: NumberColumn(sheet.columns[at]) for at in kept if is_text(sheet.columns[at])}
    shown = {column.decimal for column in texts.values()} - {None}
    file_decimal = shown.pop() if len(shown) == 1 else None if shown else exporter.decimal
    headers = [sheet.names[at] for at in kept]
    renamed = _by_column(options.rename, headers, f"{sheet.title}, rename")
    names = [renamed.get(header, header) for header in headers]
    counts = Counter(names)
    columns = {}
    for at, header, name in zip(kept, headers, names, strict=True):
        cells = sheet.columns[at]
        unit = unit_in(header) or unit_in(name) or _exporters_unit(header, exporter)
        if at in texts:
            column = _read_text(sheet, at, texts[at], unit, options.decimal or texts[at].decimal or file_decimal)
        else:
            column = Readings(header, cells, cells, unit)
        if counts[name] > 1:
            column = replace(
                column, fault=f'{sheet.title}: {counts[name]} columns are named "{name}". Rename them in the file.'
            )
        columns[name] = column
    return _apply_options(sheet, columns, options, exporter)


def _exporters_unit(header: str, exporter: Exporter) -> Unit | None:
    units = (unit for pattern, unit in exporter.units.items() if re.fullmatch(pattern, header, re.IGNORECASE))
    return next(map(parse_unit, units), None)


def _read_text(sheet: Sheet, position: int, text: NumberColumn, unit: Unit | None, decimal: str | None) -> Readings:
    header = sheet.names[position]
    cells = sheet.columns[position]
    fault = None
    doubt = text.first_doubt
    if decimal is None and doubt is not None and (sheet.decimal is None or "," in cells[doubt]):
        fault = (
            f'{sheet.where(doubt, header)}: "{cells[doubt].strip()}" is ambiguous: its mark may part decimals or '
            'thousands. Set decimal = "." or ",".'
        )
    typed = text.unit
    if typed and unit and typed.kind != "money" and (typed.kind, typed.factor) != (unit.kind, unit.factor):
        fault = f'{sheet.title}, column "{header}": the header says {unit.text}, but the cells say {typed.text}.'
    return Readings(header, cells, text.values(decimal or "."), unit or typed, fault, decimal)


def _by_column(settings: Mapping[str, Setting], names: list[str], owner: str) -> dict[str, Setting]:
    found = {find_column(wanted, names, owner): setting for wanted, setting in settings.items()}
    if len(found) < len(settings):
        raise InputError(f"{owner}: one column is named twice.")
    return found


def _apply_options(
    sheet: Sheet, columns: dict[str, Readings], options: ProfileFile, exporter: Exporter
) -> dict[str, Readings]:
    names = list(columns)
    units = _by_column(options.units, names, f"{sheet.title}, units")
    scales = _by_column(options.scale, names, f"{sheet.title}, scale")
    bases = _by_column(options.base, names, f"{sheet.title}, base")
    meters = _by_column(dict.fromkeys(options.cumulative or ()), names, f"{sheet.title}, cumulative")
    for name, column in columns.items():
        unit = parse_unit(units[name]) if name in units else column.unit
        cumulative = name in meters
        fault = column.fault
        if options.cumulative is None:
            cumulative = bool(exporter.meters and re.fullmatch(exporter.meters, column.header, re.IGNORECASE))
            if not cumulative and unit and unit.kind == "energy" and _only_rises(column.values):
                fault = fault or (
                    f'{sheet.title}, column "{column.header}": the values never fall, like those of a meter. Set '
                    f'cumulative = ["{name}"] if they are meter readings, or cumulative = [] if each is the energy '
                    "of its row."
                )
        if cumulative and (unit is None or unit.kind != "energy"):
            raise InputError(
                f'{sheet.title}: the meter readings in "{name}" need a unit of energy. '
                f'Set units = {{ "{name}" = "kWh" }}.'
            )
        values = column.values * scales.get(name, 1.0)
        columns[name] = replace(
            column, values=values, unit=unit, fault=fault, cumulative=cumulative, base=bases.get(name)
        )
    return columns


def _only_rises(values: RealArray) -> bool:
    """Whether a column rises too often, and never falls, for the energy of each row."""
    steps = np.diff(values[np.isfinite(values)])
    return bool((steps >= 0).all() and (steps > 0).sum() >= 12)
