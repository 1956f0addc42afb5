"""Units in column names, and the ways to name a column."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from itertools import chain
from typing import Literal

from ..errors import InputError, some_of, suggest
from ..feeder.arrays import RealArray
from .shapes import tidy

Kind = Literal["price", "power", "energy", "emissions", "share", "irradiance", "irradiation", "money", "other"]


@dataclass(frozen=True)
class Unit:
    text: str
    kind: Kind
    factor: float = 1.0  # to money per kWh, kW, kWh, kg per kWh, a share, kW/m2 or kWh/m2


@dataclass(frozen=True)
class Implied:
    """What a file says of a column's unit apart from the column itself."""

    unit: Unit | None
    row_factors: RealArray | None = None  # to that unit, where rows differ; NaN for a row of another quantity
    fault: str | None = None


SHARE = Unit("pu", "share")

_KILO = {"": 1e-3, "k": 1.0, "m": 1e3, "g": 1e6}
_KG = {"g": 1e-3, "kg": 1.0, "t": 1e3, "lb": 0.45359237}
_MASS = r"(?:k?g|t|lb)s?(?:[\s_/]?co2(?:-?eq?)?)?"
_CENTS = r"ct|cts|c|¢|p|pence|(?:euro?|€|us)?cents?|c€|€c|ct€|rp|rappen|öre|øre|ore|gr"
_MONEY = (
    r"[a-z]{0,2}[$€£¥₹]|\$(?:us|au|ca|nz)d?|euros?|(?:us)?dollars?|yen|yuan|rmb|rs\.?|kr\.?|zł"
    r"|eur|usd|gbp|chf|aud|cad|nzd|dkk|nok|sek|pln|czk|huf|ron|bgn|jpy|cny|inr|brl|zar|try|uah|rsd|mxn|krw|sgd"
)
_OTHER = r"°[cf]?|deg(?:rees?)?(?:c|f|celsius)?|c|k|m/s|km/h|k?v|k?a|hz|h?pa|mbar|therms?|[cm]cf|m\^?3|.+/[km]w"
_BRACKETS = re.compile(r"[\[(]([^\[\]()]*)[\])]")
_BEFORE = r"(?:^|[\s_,/(\[-]+)(?:in[\s_])?"
_WATT = r"(?:[kmg]?w|(?:kilo|mega|giga)?[ -]?watts?)"
_WATT_HOUR = rf"{_WATT}[ ·⋅*.-]?h(?:(?:ou)?rs?)?"
_PER_ENERGY = rf"(?:(?:{_CENTS}|{_MONEY}|{_MASS})(?:[\s_]?/[\s_]?|[\s_]per[\s_]|_)|per[\s_]){_WATT_HOUR}(?:el?)?"
_UNIT_LETTERS = re.compile(r"w|%|var?$|va[r\])]|pct|percent|pu", re.IGNORECASE)  # spares most names the patterns below
_BARE_UNITS = (
    rf"{_BEFORE}({_PER_ENERGY})(?![^\W_])",
    (
        rf"{_BEFORE}([kmg]?wh?|[kmg] wh|[kmg]w-?hrs?|(?:kilo|mega)?watts?(?:[ _-]?hours?)?|[km]var?"
        r"|k?wh?[/_]m\^?[2²]|%|pct|percent|pu)(?=[\])]?$)"
    ),
    rf"(?<!\d){_BEFORE}([kmg]wh?)(?=[\s_,](?!per|m2))",
)
PRICE_WORD = r"price|preis|prix|precio|prezzo|prijs|tarif|cost|lb?mp|rrp"
# In "SpotPriceEURMWh" and "$MWh" nothing parts the unit from the rest.
_RUN_TOGETHER = r"(?:(?:eur|usd|gbp|aud|dkk|nok|sek|[$€£]) ?(?:per|/)? ?|(?<=price)(?:per)?)([km]wh)r?(?![a-z])"


@lru_cache(maxsize=4096)
def parse_unit(text: str) -> Unit | None:
    """The unit that `text` spells, in any letter case, or None."""
    text = text.strip(" []()")
    plain = re.sub(r"(?<=[wh])\.$", "", tidy(text).casefold())
    plain = re.sub(r"(kilo|mega|giga)?[ -]?watts?", lambda match: (match[1] or "")[:1] + "w", plain)
    plain = re.sub(r"(?<=w)[ ·⋅*._-]?(?:hours?|hrs?|stunden?)\b|(?<=w)[·⋅*.-]h\b", "h", plain)
    plain = re.sub(r"(?:^|[\s_])(?:per|pro)[\s_]|_", "/", plain).replace(" ", "")
    plain = re.sub(r"(?<=/[km]w)/h$", "h", plain)  # a common slip for "per MWh"
    plain = re.sub(r"(?:(?<=w)|(?<=wh))/?el?$", "", plain)  # MWe and MWh_el are electric
    if match := re.fullmatch(r"([kmg]?)(?:w|wh/h|var?)", plain):
        return Unit(text, "power", _KILO[match[1]])
    if match := re.fullmatch(r"([kmg]?)(?:wh|var?h)(?:/\d+min)?", plain):
        return Unit(text, "energy", _KILO[match[1]])
    if plain in ("%", "pct", "percent"):
        return Unit(text, "share", 0.01)
    if plain in ("pu", "p.u.", "-", "kw/kwp", "kw/kw"):
        return Unit(text, "share")
    if match := re.fullmatch(r"(k?)w/m\^?2", plain):
        return Unit(text, "irradiance", _KILO[match[1]])  # panels are rated at 1 kW/m²
    if plain in ("wh/m2", "wh/m^2", "kwh/m2", "kwh/m^2"):
        return Unit(text, "irradiation", _KILO[plain.partition("wh")[0]])
    if match := re.fullmatch(rf"(?=(k?g|t|lb)){_MASS}/([kmg]?)wh", plain):
        return Unit(text, "emissions", _KG[match[1]] / _KILO[match[2]])
    if match := re.fullmatch(r"([^/\d(\[]{0,9})/([kmg]?)wh", plain):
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
    bare = (re.search(pattern, name, re.IGNORECASE) for pattern in _BARE_UNITS if _UNIT_LETTERS.search(name))
    for match in chain(reversed(bracketed), bare):
        if match and (unit := parse_unit(match[1])):
            if unit.kind == "energy" and re.search(PRICE_WORD, name, re.IGNORECASE):
                unit = per_energy(unit)
            return unit, match.start(), match.end()
    joined = re.search(_RUN_TOGETHER, name, re.IGNORECASE)
    if joined:
        return per_energy(Unit(joined[1], "energy", _KILO[joined[1][0].lower()])), joined.start(), joined.end()
    return None


def per_energy(unit: Unit) -> Unit:
    """The unit of a price for which only the energy is given."""
    return Unit(f"per {unit.text}", "price", 1 / unit.factor)


def unit_in(name: str) -> Unit | None:
    """The unit in a header such as "Price [EUR/MWh]", "Output (W)" or "demand_kWh"."""
    found = _find_unit(name)
    return found[0] if found else None


def loose_name(name: str) -> str:
    """A name without its letter case, brackets and underscores."""
    name = tidy(name).casefold()
    return " ".join(re.sub(r"[_\[\]()]|(?<=\w)-(?=\w)", " ", name).split())


@lru_cache(maxsize=65536)
def _spellings(name: str) -> tuple[set[str], set[str], set[str]]:
    """The name in full, without its unit, and what stands before or in brackets, as in "Irradiance (GHI)"."""
    found = _find_unit(name)
    start, end = found[1:] if found else (len(name), len(name))
    short = {loose_name(name[:start]), loose_name(name[:end]), loose_name(f"{name[:start]} {name[end:]}")}
    parts = {re.split(r"[\[(]", name)[0], *_BRACKETS.findall(name[:start])}
    return {loose_name(name)}, short, {loose_name(part) for part in parts if len(part) > 1}


def find_column(wanted: str, names: Iterable[str], owner: str) -> str:
    """The one of `names` that `wanted` means: in any letter case, with or without the unit."""
    names = list(names)
    if wanted in names:
        return wanted
    loose = loose_name(wanted)
    for form in range(3):
        alike = [name for name in names if loose in _spellings(name)[form]]
        if len(alike) == 1:
            return alike[0]
        if alike:
            choices = some_of(f'"{name}"' for name in alike)
            raise InputError(f'{owner}: "{wanted}" fits several profile columns: {choices}. Write the name in full.')
    partial = [name for name in names if loose and loose in loose_name(name)]
    advice = f' Did you mean "{partial[0]}"?' if len(partial) == 1 else suggest(wanted, names)
    raise InputError(
        f'{owner}: there is no profile column "{wanted}".{advice if names else " The study has no profiles."}'
    )
