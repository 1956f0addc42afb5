"""Units in column names, and the ways to name a column."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

from ..errors import InputError, some_of, suggest
from .shapes import tidy

Kind = Literal["price", "power", "energy", "emissions", "share", "irradiance", "money", "other"]


@dataclass(frozen=True)
class Unit:
    text: str
    kind: Kind
    factor: float = 1.0  # to money per kWh, kW, kWh, kg per kWh, or a share


SHARE = Unit("pu", "share")

_KILO = {"": 1e-3, "k": 1.0, "m": 1e3, "g": 1e6}
_KG = {"g": 1e-3, "kg": 1.0, "t": 1e3, "lb": 0.45359237}
_MASS = r"(?:k?g|t|lb)s?(?:[\s_/]?co2(?:-?eq?)?)?"
_CENTS = r"ct|cts|c|¢|p|pence|(?:euro?|€|us)?cents?|c€|€c|ct€|rp|rappen|öre|øre|ore|gr"
_MONEY = (
    r"[a-z]{0,2}[$€£¥₹]|euros?|dollars?|kr|zł"
    r"|eur|usd|gbp|chf|aud|cad|nzd|dkk|nok|sek|pln|czk|huf|ron|bgn|jpy|cny|inr|brl|zar|try|uah|rsd|mxn|krw|sgd"
)
_OTHER = r"°[cf]?|deg(?:rees?)?(?:c|f|celsius)?|c|k|m/s|km/h|k?v|k?a|hz|h?pa|mbar|k?wh/m\^?2|.+/[km]w(?:/h)?"
_BRACKETS = re.compile(r"[\[(]([^\[\]()]*)[\])]")
_BEFORE = r"(?:^|[\s_,/(\[-]+)(?:in[\s_])?"
_PER_ENERGY = rf"(?:(?:{_CENTS}|{_MONEY}|{_MASS})(?:[\s_]?/[\s_]?|[\s_]per[\s_]|_)|per[\s_])[kmg]?wh(?:el?)?"
_BARE_UNITS = (
    re.compile(rf"{_BEFORE}({_PER_ENERGY})(?![^\W_])", re.IGNORECASE),
    re.compile(rf"{_BEFORE}([kmg]?wh?|[kmg] wh|[km]var?|k?w[/_]m\^?[2²]|%|pct|percent|pu)$", re.IGNORECASE),
    re.compile(rf"(?<!\d){_BEFORE}([kmg]wh?)(?=[\s_,](?!per|m2))", re.IGNORECASE),
)
_PRICE_WORD = re.compile(r"price|preis|prix|precio|prezzo|prijs|tarif|cost|lmp", re.IGNORECASE)


@lru_cache(maxsize=4096)
def parse_unit(text: str) -> Unit | None:
    """The unit that `text` spells, in any letter case, or None."""
    text = text.strip(" []()")
    plain = tidy(text).casefold()
    plain = re.sub(r"(?:^|[\s_])(?:per|pro)[\s_]|_", "/", plain).replace(" ", "")
    plain = re.sub(r"(?:(?<=w)|(?<=wh))/?el?$", "", plain)  # MWe and MWh_el are electric
    if match := re.fullmatch(r"([kmg]?)(?:w|wh/h|var?)", plain):
        return Unit(text, "power", _KILO[match[1]])
    if match := re.fullmatch(r"([kmg]?)(?:wh|varh)(?:/\d+min)?", plain):
        return Unit(text, "energy", _KILO[match[1]])
    if plain in ("%", "pct", "percent"):
        return Unit(text, "share", 0.01)
    if plain in ("pu", "p.u.", "-", "kw/kwp", "kw/kw"):
        return Unit(text, "share")
    if match := re.fullmatch(r"(k?)w/m\^?2", plain):
        return Unit(text, "irradiance", _KILO[match[1]])  # panels are rated at 1 kW/m²
    if match := re.fullmatch(rf"(?=(k?g|t|lb)){_MASS}/([kmg]?)wh", plain):
        return Unit(text, "emissions", _KG[match[1]] / _KILO[match[2]])
    if match := re.fullmatch(r"([^/\d]{0,9})/([kmg]?)wh", plain):
        if re.fullmatch(_CENTS, match[1]):
            return Unit(text, "price", 0.01 / _KILO[match[2]])
        # A wrong code page turns the euro sign into any other, but no price per MWh is in cents.
        garbled = match[2] == "m" and re.fullmatch(r"[^a-z]+", match[1])
        if garbled or re.fullmatch(rf"{_MONEY}|currency|", match[1]):
            return Unit(text, "price", 1 / _KILO[match[2]])
        return Unit(text, "other")
    if re.fullmatch(_MONEY, plain):
        return Unit(text, "money")
    return Unit(text, "other") if re.fullmatch(_OTHER, plain) else None


@lru_cache(maxsize=4096)
def _find_unit(name: str) -> tuple[Unit, int, int] | None:
    # A lone letter in brackets is as often a phase or a plane, as in "load (a)" and "G(h)".
    bracketed = [match for match in _BRACKETS.finditer(name) if len(match[1]) > 1 or match[1] not in "aAcCkKvV"]
    for match in (*reversed(bracketed), *(pattern.search(name) for pattern in _BARE_UNITS)):
        if match and (unit := parse_unit(match[1])):
            if unit.kind == "energy" and _PRICE_WORD.search(name):
                unit = Unit(f"per {unit.text}", "price", 1 / unit.factor)
            return unit, match.start(), match.end()
    return None


def unit_in(name: str) -> Unit | None:
    """The unit in a header such as "Price [EUR/MWh]", "Output (W)" or "demand_kWh"."""
    found = _find_unit(name)
    return found[0] if found else None


def _loose(name: str) -> str:
    name = tidy(name).casefold()
    return " ".join(re.sub(r"[_\[\]()]|(?<=\w)-(?=\w)", " ", name).split())


@lru_cache(maxsize=65536)
def _spellings(name: str) -> tuple[set[str], set[str]]:
    """The name in full, and its short forms."""
    found = _find_unit(name)
    if found is None:
        return {_loose(name)}, set()
    _, start, end = found
    return {_loose(name)}, {_loose(name[:start]), _loose(name[:end]), _loose(f"{name[:start]} {name[end:]}")}


def find_column(wanted: str, names: Iterable[str], owner: str) -> str:
    """The one of `names` that `wanted` means: in any letter case, with or without the unit."""
    names = list(names)
    if wanted in names:
        return wanted
    loose = _loose(wanted)
    for form in (0, 1):
        alike = [name for name in names if loose in _spellings(name)[form]]
        if len(alike) == 1:
            return alike[0]
        if alike:
            choices = some_of(f'"{name}"' for name in alike)
            raise InputError(f'{owner}: "{wanted}" fits several profile columns: {choices}. Write the name in full.')
    partial = [name for name in names if loose and loose in _loose(name)]
    advice = f' Did you mean "{partial[0]}"?' if len(partial) == 1 else suggest(wanted, names)
    raise InputError(
        f'{owner}: there is no profile column "{wanted}".{advice if names else " The study has no profiles."}'
    )
