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
from .clock import Clock
from .exporters import Exporter, squeezed
from .numbers import NumberColumn, is_missing
from .options import ProfileFile
from .plausible import MeterSigns, meter_signs
from .sheet import Cells, Sheet, is_text
from .units import Implied, Unit, find_column, parse_unit, unit_in
from .zones import HOUR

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
    implied: Implied | None = None  # if its unit stands elsewhere in the file, or is known of its maker
    unit_given: bool = False  # by the study
    meter: MeterSigns = "none"
    doubt: str | None = None  # a warning for when it is used

    def why_no_number(self, position: int) -> str:
        cell = str(self.cells[position]).strip()
        if not cell or cell == "nan":
            return "the value is missing"
        if self.implied and self.implied.row_factors is not None and np.isnan(self.implied.row_factors[position]):
            return f"the row is not in {self.unit.text if self.unit else 'the unit of the rest'} or a like unit"
        marked = self.decimal and not is_missing(cell) and re.fullmatch(r"[-+\d.,' ]+", cell)
        return f'"{cell:.40}" is not a number' + (f' with the decimal mark "{self.decimal}"' if marked else "")


def read_columns(
    sheet: Sheet, clock: Clock, step: int, options: ProfileFile, exporter: Exporter
) -> dict[str, Readings]:
    """Every column but those of the clock, by its name in the study. `step` is the length of a row, in seconds."""
    kept = [at for at, cells in enumerate(sheet.columns) if at not in clock.columns and not isinstance(cells, pd.Index)]
    texts = {at: NumberColumn(sheet.columns[at]) for at in kept if is_text(sheet.columns[at])}
    shown = {column.decimal for column in texts.values()} - {None}
    file_decimal = shown.pop() if len(shown) == 1 else None if shown else exporter.decimal
    headers, namesakes = _distinct_headers(sheet, kept)
    renamed = _by_column(options.rename, list(headers.values()), f"{sheet.title}, rename")
    names = {at: renamed.get(header, header) for at, header in headers.items()}
    read = {}
    for at, name in names.items():
        header = sheet.names[at]
        cells = sheet.columns[at]
        unit = unit_in(header) or unit_in(name)
        if exporter.price_columns and re.fullmatch(exporter.price_columns, squeezed(header)):
            unit = None
        if at in texts:
            read[at] = _read_text(sheet, at, texts[at], unit, options.decimal or texts[at].decimal or file_decimal)
        else:
            read[at] = Readings(header, cells, cells, unit)
    _add_implied_units(sheet, read, exporter)

    counts = Counter(name for name, _ in {(name, headers[at]) for at, name in names.items()})
    columns = {}
    for at, name in names.items():
        fault = f'{sheet.title}: {counts[name]} columns are named "{name}". Give each its own name with rename.'
        columns[name] = read[at] if counts[name] == 1 else replace(read[at], fault=fault)
    columns = _apply_options(sheet, columns, options, exporter, step, clock.wall[0] > clock.wall[-1])
    for header, positions in namesakes.items():
        choices = " or ".join(f'"{names[at]}"' for at in positions[:5])
        fault = f'{sheet.title}: {len(positions)} columns are named "{header}". Call the one you mean {choices}.'
        columns.setdefault(header, replace(columns[names[positions[0]]], fault=fault))
    return columns


def _distinct_headers(sheet: Sheet, positions: list[int]) -> tuple[dict[int, str], dict[str, list[int]]]:
    """A name for each column, and the columns that share one. These are numbered, unless they also hold the same."""
    by_header: dict[str, list[int]] = {}
    for at in positions:
        by_header.setdefault(sheet.names[at], []).append(at)
    headers = {at: sheet.names[at] for at in positions}
    namesakes = {}
    for header, (first, *others) in by_header.items():
        if any(list(sheet.columns[at]) != list(sheet.columns[first]) for at in others):
            namesakes[header] = [first, *others]
            headers |= {at: f"{header} {number}" for number, at in enumerate(namesakes[header], 1)}
    return headers, namesakes


def _add_implied_units(sheet: Sheet, read: dict[int, Readings], exporter: Exporter) -> None:
    """Give the columns without a unit the one that the rest of the file, or else its maker, implies."""
    bare = [at for at, column in read.items() if column.unit is None or column.unit.kind == "money"]
    stated = {}
    if bare and (sheet.margins or any(np.isnan(column.values[0]) for column in read.values())):
        from .implied_units import implied_units  # a table of nothing but numbers is spared the search

        stated = implied_units(sheet, {at: column.values for at, column in read.items()}, bare)
    for at in bare:
        column = read[at]
        known = _exporters_unit(sheet, column.header, exporter)
        implied = Implied(known) if known else stated.get(at)
        if implied is None or (column.unit and not (implied.unit and implied.unit.kind == "price")):
            continue
        read[at] = replace(column, unit=implied.unit, implied=implied)


def _exporters_unit(sheet: Sheet, header: str, exporter: Exporter) -> Unit | None:
    if exporter.day_unit and header in sheet.cell_columns:
        return parse_unit(exporter.day_unit)
    if exporter.price_columns and re.fullmatch(exporter.price_columns, squeezed(header)):
        return parse_unit("USD/MWh")
    for pattern, unit in exporter.units.items():
        if re.fullmatch(pattern, squeezed(header) if exporter.columns else header, re.IGNORECASE):
            return parse_unit(unit)
    return None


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
    sheet: Sheet, columns: dict[str, Readings], options: ProfileFile, exporter: Exporter, step: int, newest_first: bool
) -> dict[str, Readings]:
    names = list(columns)
    units = _by_column(options.units, names, f"{sheet.title}, units")
    scales = _by_column(options.scale, names, f"{sheet.title}, scale")
    bases = _by_column(options.base, names, f"{sheet.title}, base")
    meters = _by_column(dict.fromkeys(options.cumulative or ()), names, f"{sheet.title}, cumulative")
    labels = " ".join(
        column.cells[0]
        for column in columns.values()
        if is_text(column.cells) and column.cells[0].startswith("sensor.")
    )
    for name, column in columns.items():
        scale = scales.get(name, 1.0)
        if name in units:
            column = replace(column, unit=parse_unit(units[name]), unit_given=True)
        else:
            column = _reconcile_scale(_with_implied(sheet, name, column), name, scale, step)
        unit = column.unit
        cumulative = name in meters
        fault = column.fault
        signs: MeterSigns = "none"
        if options.cumulative is None:
            cumulative = bool(exporter.meters and re.fullmatch(exporter.meters, column.header, re.IGNORECASE))
            in_order = column.values[::-1] if newest_first else column.values
            if not cumulative and (unit is None or unit.kind == "energy"):
                signs = meter_signs(in_order, f"{column.header} {labels}")
            if not cumulative and unit and unit.kind == "energy" and _only_rises(in_order):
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
        columns[name] = replace(
            column, values=column.values * scale, fault=fault, cumulative=cumulative, base=bases.get(name), meter=signs
        )
    return columns


def _with_implied(sheet: Sheet, name: str, column: Readings) -> Readings:
    """Where the study gives no unit, the file's word holds, with its rows in other units and its contradictions."""
    implied = column.implied
    if implied is None:
        return column
    if implied.fault:
        fault = f'{sheet.title}, column "{column.header}": {implied.fault}. Choose with units = {{ "{name}" = "..." }}.'
        return replace(column, fault=column.fault or fault)
    return column if implied.row_factors is None else replace(column, values=column.values * implied.row_factors)


def _reconcile_scale(column: Readings, name: str, scale: float, step: int) -> Readings:
    """A `scale` of 0.001 on a price per MWh is itself the conversion, which must not be made twice."""
    unit = column.unit
    if unit is None or scale == 1:
        return column
    conversion = unit.factor * (HOUR / step if unit.kind in ("energy", "irradiation") else 1)
    # A price's scale may hold a tax or an exchange rate too.
    most_ratio = 2.0 if unit.kind == "price" and column.implied else 1 + 1e-9
    if unit.factor == conversion == 1 or not 1 / most_ratio < scale / conversion < most_ratio:
        return column
    if column.implied:
        return replace(column, unit=None)
    doubt = (
        f"is converted from {unit.text}, and its scale of {scale:g} does the same once more. Leave out scale, or "
        f'confirm both with units = {{ "{name}" = "{unit.text}" }}'
    )
    return replace(column, doubt=doubt)


def _only_rises(values: RealArray) -> bool:
    """Whether a column rises too often, and never falls, for the energy of each row."""
    steps = np.diff(values[np.isfinite(values)])
    return bool((steps >= 0).all() and (steps > 0).sum() >= 12)
