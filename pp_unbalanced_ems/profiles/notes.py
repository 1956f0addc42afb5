"""What the lines around a table say about it: units, the time zone, and which end of a row its time marks."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from .sheet import Row, kind_of
from .units import Unit, loose_name, parse_unit, unit_in
from .zones import HOUR, Zone, fixed, parse_zone

UNIT_WORDS = r"units?(?: of measure(?:ment)?)?|uom|(?:maß|mass)?einheit|unité|unite|unidad|unità|eenheid|enhet"
_GENERAL_SUBJECT = r"|all|data|values?|readings?|measurement|energy|power|usage|consumption|load|prices?"
_MOST_LINES = 100
_MOST_CELLS = 100
_ENDS = (
    r"\b(?:(?:hour|interval|period)[- ]ending|(?:method|convention|stamps?|times?)\W+(?:\w+ ){0,4}end[- ]of[- ]"
    r"(?:the |each |their |its )?(?:hour|interval|period))\b(?!\W*\d)"
)


@dataclass(frozen=True)
class StatedUnit:
    unit: Unit
    columns: tuple[str, ...]  # those that the line names; none if it speaks of the whole table


def _entries(margins: Sequence[Row]) -> Iterator[tuple[str, str]]:
    """Each key with the value that stands after its colon, beside it, or under it."""
    lines = [row[:_MOST_CELLS] for row in margins[:_MOST_LINES]]
    for row, below in zip(lines, [*lines[1:], ()], strict=False):
        for position, cell in enumerate(row):
            key, _, value = cell.lstrip("# ").replace("=", ":").partition(":")
            if value.strip():
                yield loose_name(key), value.strip()
            elif sum(map(bool, row)) > 2 and position < len(below):
                yield loose_name(key), below[position]
            elif position + 1 < len(row):
                yield loose_name(key), row[position + 1]


def stated_zone(margins: Sequence[Row]) -> Zone | None:
    """The zone in an entry such as "Time Zone, -7" or "Timezone: Europe/Berlin"."""
    for key, value in _entries(margins):
        if key in ("time zone", "timezone", "zeitzone") and (zone := hours_as_zone(value) or parse_zone(value)):
            return zone
    return None


def hours_as_zone(text: str) -> Zone | None:
    """The zone that is so many hours ahead of UTC."""
    if not re.fullmatch(r"[+-]?\d\d?(?:[.,]\d+)?", text.strip()):
        return None
    hours = float(text.replace(",", "."))
    return fixed(round(hours * HOUR)) if abs(hours) <= 14 else None


def says_stamps_end(margins: Sequence[Row]) -> bool:
    """Whether a line says that each time ends its row."""
    return any(re.search(_ENDS, " ".join(row[:_MOST_CELLS]), re.IGNORECASE) for row in margins[:_MOST_LINES])


def stated_units(margins: Sequence[Row], names: Sequence[str]) -> list[StatedUnit]:
    """The units in entries such as "GHI Units, W/m2", or else in titles such as "Prices in EUR/MWh"."""
    if not margins:
        return []
    by_loose_name = {loose_name(name): name for name in names}
    stated = []
    for key, value in _entries(margins):
        subject = re.fullmatch(rf"(.*?) ?\b(?:{UNIT_WORDS})(?: (?:of|for))? ?(.*)", key)
        unit = parse_unit(value) if subject and value != "-" else None
        if subject and unit:
            about = subject[1] or subject[2]
            if about in by_loose_name:
                stated.append(StatedUnit(unit, (by_loose_name[about],)))
            elif re.fullmatch(_GENERAL_SUBJECT, about):
                stated.append(StatedUnit(unit, ()))
    for clause in _clauses(margins):
        unit = _unit_of_clause(clause)
        if unit:
            stated.append(StatedUnit(unit, _columns_named(clause, by_loose_name)))
    return [each for each in stated if each.columns or each.unit.kind != "other"]


def _clauses(margins: Sequence[Row]) -> Iterator[str]:
    """The text that may speak of the table. "Capacity (kW)" with a number beside or under it speaks of that number."""
    lines = [row[:_MOST_CELLS] for row in margins[:_MOST_LINES]]
    for row, below in zip(lines, [*lines[1:], ()], strict=False):
        for position, cell in enumerate(row):
            neighbours = [*row[position + 1 : position + 2], *below[position : position + 1]]
            if not any(kind_of(neighbour) == "n" for neighbour in neighbours):
                yield from re.split(r"[;,] (?![\d\W])", cell)


def _unit_of_clause(clause: str) -> Unit | None:
    if re.search(r"[\])] *[:=] *[-+]?\d", clause):
        return None
    bracketed = re.findall(r"[\[(]([^\[\]()]{2,40})[\])]", clause)
    after_in = re.findall(r"\bin +(\S+(?: per \S+| hours?)?)", clause, re.IGNORECASE)
    for text in (*bracketed, *after_in):
        unit = parse_unit(text.rstrip(".:"))
        if unit and unit.kind not in ("other", "money"):
            return unit
    unit = unit_in(clause)
    is_a_rate = unit and re.search(r"/|per[ _]", unit.text) and unit.text in clause
    is_an_amount = unit and re.search(rf"\d ?{re.escape(unit.text)}", clause)
    return unit if unit and is_a_rate and not is_an_amount and unit.kind != "other" else None


def _columns_named(clause: str, by_loose_name: dict[str, str]) -> tuple[str, ...]:
    """A line on "Clear sky GHI" does not speak of "GHI"."""
    words = loose_name(clause)
    named = [name for name in by_loose_name if name in words and re.search(rf"(?<!\w){re.escape(name)}s?(?!\w)", words)]
    longest = [name for name in named if not any(name != other and name in other for other in named)]
    return tuple(by_loose_name[name] for name in longest)
