"""Units that stand apart from a column's name: in a column of their own, or in the lines around the table."""

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from ..feeder.arrays import RealArray
from .notes import UNIT_WORDS, stated_units
from .numbers import is_missing
from .sheet import Sheet, is_text
from .units import PRICE_WORD, Implied, Unit, loose_name, parse_unit, per_energy

_SORTS_BY_NAME = {
    "other": (
        r"\b(?:id|no|nr|num|number|index|code|channel|version|duration|length|interval|quality|status|flag|costs?"
        r"|temp|temperature|humidity|wind speed|voltage|share|scale|available|availability|factor|soc|column \d+)\b"
    ),
    "emissions": r"co2|carbon|emission",
    "price": PRICE_WORD,
    "irradiance": r"\b(?:ghi|dni|dhi|poa)\b|radia|strahlung",
    "power": r"load|demand|usage|consum|volume|import|export|generat|deliver|receiv|energy|power|verbrauch|leistung",
}
_SORTS_BY_KIND = {"energy": "power", "irradiation": "irradiance"}


def implied_units(sheet: Sheet, numbers: Mapping[int, RealArray], bare: list[int]) -> dict[int, Implied]:
    """By position, for the columns in `bare`, which have no unit themselves. `numbers` are those of every column."""
    numeric = [at for at, values in numbers.items() if not np.isnan(values).all()]
    bare = sorted(set(bare) & set(numeric))
    if not bare:
        return {}
    texts = sorted(set(numbers) - set(numeric))
    return _from_margins(sheet, bare) | _from_columns(sheet, numbers, texts, bare)


def _sort_of(name: str) -> str | None:
    words = loose_name(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))
    return next((sort for sort, pattern in _SORTS_BY_NAME.items() if re.search(pattern, words)), None)


def _fitting(sheet: Sheet, positions: list[int], unit: Unit) -> list[int]:
    """The columns whose names do not show another quantity: "kWh" is not meant for a meter's number or a price."""
    sorts = {at: _sort_of(sheet.names[at]) for at in positions}
    sort = _SORTS_BY_KIND.get(unit.kind, unit.kind)
    alike = [at for at in positions if sorts[at] == sort]
    if sort in ("price", "emissions", "irradiance") and alike:
        return alike
    if sort == "other":  # such as therms
        return [at for at in positions if sorts[at] in (None, "power")]
    if len(positions) == 1 and (sorts[positions[0]] != "other" or sort == "share"):
        return positions
    return [at for at in positions if sorts[at] in (None, sort)]


def _for_column(unit: Unit, name: str) -> Unit:
    return per_energy(unit) if unit.kind == "energy" and _sort_of(name) == "price" else unit


def _from_margins(sheet: Sheet, bare: list[int]) -> dict[int, Implied]:
    named: dict[int, list[Unit]] = {}
    general: dict[int, list[Unit]] = {}
    for stated in stated_units(sheet.margins, sheet.names):
        for at in bare:
            if sheet.names[at] in stated.columns:
                named.setdefault(at, []).append(stated.unit)
        if not stated.columns:
            for at in _fitting(sheet, bare, stated.unit):
                general.setdefault(at, []).append(stated.unit)
    implied = {}
    for at, (unit, *others) in (general | named).items():
        other = next((each for each in others if (each.kind, each.factor) != (unit.kind, unit.factor)), None)
        if other is None:
            implied[at] = Implied(_for_column(unit, sheet.names[at]))
        else:
            implied[at] = Implied(None, fault=f"the lines around the table give both {unit.text} and {other.text}")
    return implied


def _from_columns(
    sheet: Sheet, numbers: Mapping[int, RealArray], texts: list[int], bare: list[int]
) -> dict[int, Implied]:
    by_position = {at: _read_unit_column(sheet, at) for at in texts}
    unit_columns = {at: units for at, units in by_position.items() if units}
    by_loose_name = {loose_name(sheet.names[at]): at for at in bare}
    first = min(unit_columns, default=0)
    follow_values = first - 1 in numbers and first - 1 not in texts and _sort_of(sheet.names[first - 1]) != "other"
    implied = {}
    for at, units in unit_columns.items():
        assert units.unit is not None
        subject = re.sub(rf" ?\b(?:{UNIT_WORDS})\b ?", "", loose_name(sheet.names[at]))
        before = max((other for other in unit_columns if other < at), default=-1)
        after = min((other for other in unit_columns if other > at), default=len(sheet.names))
        left = [other for other in bare if before < other < at]
        right = [other for other in bare if at < other < after]
        if subject in by_loose_name:
            meant = [by_loose_name[subject]]
        elif len(unit_columns) > 1:
            meant = _fitting(sheet, left if follow_values else right, units.unit)
        elif follow_values and len(np.unique(numbers[at - 1][:1000])) > 1:
            meant = _fitting(sheet, left, units.unit)
            sort = _SORTS_BY_KIND.get(units.unit.kind, units.unit.kind)
            meant += [other for other in right if _sort_of(sheet.names[other]) == sort]
        else:
            meant = _fitting(sheet, left + right, units.unit)
        for other in meant:
            implied[other] = Implied(_for_column(units.unit, sheet.names[other]), units.row_factors)
            if units.row_factors is not None and implied[other].unit != units.unit:
                implied[other] = Implied(implied[other].unit, 1 / units.row_factors)  # a price per that unit
    return implied


def _read_unit_column(sheet: Sheet, position: int) -> Implied | None:
    cells = sheet.columns[position]
    if not is_text(cells):
        return None
    headed = re.search(rf"\b(?:{UNIT_WORDS})\b|uom$|unit$", loose_name(sheet.names[position]))
    if not headed and parse_unit(cells[0]) is None:
        return None
    codes, spellings = pd.factorize(np.array(cells, dtype=object))
    units = [None if is_missing(text) else parse_unit(text) for text in spellings]
    # "A" and "K" are more often marks of quality, and a currency alone says nothing of the amount that it buys.
    known = [unit for unit in units if unit and unit.kind != "money" and len(unit.text.strip("aAcCkKvV")) > 0]
    if not known or (not headed and known[0].kind == "other"):
        return None
    chief = known[0]
    factors = np.full(len(units), np.nan)
    for code, (text, unit) in enumerate(zip(spellings, units, strict=True)):
        if is_missing(text) and len({(each.kind, each.factor) for each in known}) == 1:
            factors[code] = 1.0
        elif unit and unit.kind == chief.kind:
            factors[code] = unit.factor / chief.factor
    return Implied(chief, None if (factors == 1).all() else factors[codes])
